"""Whether 03/04/2024 is in March or in April."""

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import DAY, Table
from rnsgp_pipe.readers.time import dates


def date_order(table: Table, column: Column, kind: str, example: str, options: ReadOptions) -> str | None:
    """The order for stamps like `example`, or None if they need none. The file is read until its dates settle it."""
    found = dates.fields(example)
    if "first" not in found:
        return None
    if options.date_order:
        return options.date_order
    orders = ["dmy"] if found["mark"] == "." else ["dmy", "mdy"]
    if len(found["year"]) == 2 and found["mark"] == "-" and len(found["first"]) == 2:
        orders.append("ymd")
    for batch in table.batches({column.index: pa.string()}, Notes()) if len(orders) > 1 else ():
        orders, agree = _plausible_orders(pa.concat_arrays([pa.array([example]), batch[column.index]]), kind, orders)
        if len(orders) == 1 or table.hints.date_order in orders:
            break
    if table.hints.date_order in orders:
        return table.hints.date_order
    if len(orders) > 1 and not agree:
        raise InputError(
            f"the order of day and month in {excerpt(example)} (column {excerpt(column.name)}) is ambiguous; "
            f"give {' or '.join(spell('date_order', order) for order in orders)}"
        )
    return orders[0]


def _plausible_orders(texts: pa.Array, kind: str, orders: list[str]) -> tuple[list[str], bool]:
    """The orders under which most dates exist and midnight leads to the next day, and whether they all agree."""
    readings = {order: dates.parse(texts, kind, order) for order in orders}
    most = max(stamps.valid.sum() for stamps in readings.values())
    times = {order: stamps.ns[stamps.valid] for order, stamps in readings.items() if stamps.valid.sum() >= 0.99 * most}
    unbroken = [order for order, ns in times.items() if np.abs(np.diff(ns // DAY)).max(initial=0) <= 1]
    if any(np.diff(times[order][1:] // DAY).any() for order in unbroken):
        times = {order: times[order] for order in unbroken}
    first, *others = times.values()
    return list(times), all(np.array_equal(first, ns) for ns in others)
