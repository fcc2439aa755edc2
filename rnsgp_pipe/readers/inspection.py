"""What a reader understood of a file, before anything is run."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rnsgp_pipe.readers.formats.source import describe
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import Block, Stream, open_recording

_SHOWN_ROWS = 3
_Row = tuple[int, list[float]]


def inspect(
    source: object, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Read a whole file, keeping only a JSON-ready account of it.

    A recording's own figures are at the top level, or for a long table under `subjects`, by name.
    """
    tallies: dict[str | None, _Tally] = {}
    with open_recording(source, options, storage_options) as stream:
        for block in stream:
            if block.restart or block.subject not in tallies:
                tallies[block.subject] = _Tally(len(stream.channels))
            tallies[block.subject].add(block)
    reading = stream.reading
    found = {
        "source": describe(source),
        "format": reading.table.hints.format,
        "layout": dict(reading.table.layout),
        "time": reading.clock.description,
        "channels": list(stream.channels),
        "units": list(stream.units),
        "columns": [column.index for column in reading.channels],
        "unused_columns": reading.unused,
    }
    accounts = {subject: stream.attributes(subject) | tally.account(stream) for subject, tally in tallies.items()}
    if reading.subjects:
        return found | {"subject_column": ",".join(column.name for column in reading.subjects), "subjects": accounts}
    return found | accounts[None]


class _Tally:
    def __init__(self, channels: int) -> None:
        self._first: list[_Row] = []
        self._last: list[_Row] = []
        self._missing = np.zeros(channels, np.int64)

    def add(self, block: Block) -> None:
        def rows(part: slice) -> list[_Row]:
            return list(zip(block.time[part].tolist(), block.values[part].tolist(), strict=True))

        self._first = (self._first + rows(slice(_SHOWN_ROWS)))[:_SHOWN_ROWS]
        self._last = (self._last + rows(slice(-_SHOWN_ROWS, None)))[-_SHOWN_ROWS:]
        self._missing += np.isnan(block.values).sum(axis=0)

    def account(self, stream: Stream) -> dict[str, Any]:
        def shown(row: _Row) -> dict[str, Any]:
            time = str(np.datetime64(row[0], "ns")) if stream.absolute else row[0] / 1e9
            return {"time": time, "values": [None if math.isnan(value) else value for value in row[1]]}

        return {
            "duration_s": (self._last[-1][0] - self._first[0][0]) / 1e9,
            "missing": self._missing.tolist(),
            "first_rows": [shown(row) for row in self._first],
            "last_rows": [shown(row) for row in self._last],
        }


def render_inspection(found: Mapping[str, Any]) -> str:
    """The result of `inspect` as plain text, with no control character of the file's left in it."""
    channels = [
        f"{name} [{unit}]" if unit else name for name, unit in zip(found["channels"], found["units"], strict=True)
    ]
    lines = [
        *_fact("file", found["source"]),
        *_fact("format", found["format"]),
        *_fact("layout", ", ".join(f"{key}={value!r}" for key, value in found["layout"].items())),
        *_fact("time", found["time"]),
        *_fact("channels", ", ".join(channels)),
        *_fact("not read", ", ".join(found["unused_columns"])),
    ]
    for subject, account in found.get("subjects", {None: found}).items():
        lines += [] if subject is None else ["", *_fact("subject", subject)]
        lines += _account_lines(account, found["channels"])
    return "\n".join("".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in lines)


def _fact(label: str, text: str) -> list[str]:
    return [f"{label:<10}{text}"] if text else []


def _account_lines(account: Mapping[str, Any], channels: list[str]) -> Iterator[str]:
    dated = isinstance(account["first_rows"][0]["time"], str)
    offset = f", stated as UTC{account['utc_offset']}" if account["utc_offset"] else ""
    yield from _fact("clock", account["time_zone"] or (f"the device's own{offset}" if dated else "elapsed seconds"))
    yield from _fact(
        "samples", f"{account['samples']:,} from {account['rows']:,} rows, over {account['duration_s']:g} s"
    )
    nominal = f" (nominal {account['nominal_rate']:g} Hz)" if account["nominal_rate"] else ""
    yield from _fact("rate", f"{account['sample_rate']:.6g} Hz{nominal}" if account["sample_rate"] else "")
    yield from _fact(
        "gaps", f"{account['gaps']:,}, the longest {account['longest_gap_s']:g} s" if account["gaps"] else "none"
    )
    missing = (f"{name} {count:,}" for name, count in zip(channels, account["missing"], strict=True) if count)
    yield from _fact("missing", ", ".join(missing))
    yield from _fact("repairs", ", ".join(f"{name} {count:,}" for name, count in account["repairs"].items()) or "none")
    for warning in account["warnings"]:
        yield from _fact("warning", warning)
    yield ""
    yield from _row_lines(account, channels)


def _row_lines(account: Mapping[str, Any], channels: list[str]) -> Iterator[str]:
    def cells(row: Mapping[str, Any]) -> list[str]:
        return [str(row["time"]), *("NaN" if value is None else f"{value:.8g}" for value in row["values"])]

    hidden = account["samples"] - 2 * _SHOWN_ROWS
    table = [
        ["time", *channels],
        *map(cells, account["first_rows"]),
        *([["..."] * (len(channels) + 1)] if hidden > 0 else []),
        *map(cells, account["last_rows"][max(0, -hidden) :] if account["samples"] > _SHOWN_ROWS else []),
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
