"""Whether 03/04/2024 is in March or in April."""

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import DAY, Table
from rnsgp_pipe.readers.time import dates

# An order stays possible if it makes valid dates of this share of as many stamps as the best one does.
_VALID_SHARE = 0.99


def date_order(table: Table, column: Column, kind: str, example: str, options: ReadOptions) -> str | None:
    """The order for stamps like `example`, or None if they need none. The file is read until its dates settle it."""
    fields = dates.fields(example)
    if "first" not in fields:
        return None
    if options.date_order:
        return options.date_order
    # With dots the day comes first, and only 24-03-04 may begin with its year.
    orders = ["dmy"] if fields["mark"] == "." else ["dmy", "mdy"]
    if len(fields["year"]) == 2 and fields["mark"] == "-" and len(fields["first"]) == 2:
        orders.append("ymd")
    if len(orders) == 1:
        return orders[0]
    for batch in table.batches({column.index: pa.string()}, Notes()):
        texts = pa.concat_arrays([pa.array([example]), batch[column.index]])
        orders, agree = _plausible_orders(texts, kind, orders)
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
    times = {}
    for order in orders:
        stamps = dates.parse(texts, kind, order)
        times[order] = stamps.ns[stamps.valid]
    most_valid = max(map(len, times.values()))
    times = {order: ns for order, ns in times.items() if len(ns) >= _VALID_SHARE * most_valid}

    day_steps = {order: np.diff(ns // DAY) for order, ns in times.items()}
    skip_no_day = [order for order, steps in day_steps.items() if np.abs(steps).max(initial=0) <= 1]
    # The first step leads from the example, which may stand anywhere in the file, so it shows no midnight.
    passes_midnight = any(day_steps[order][1:].any() for order in skip_no_day)
    if passes_midnight:
        times = {order: times[order] for order in skip_no_day}
    first, *others = times.values()
    return list(times), all(np.array_equal(first, ns) for ns in others)
