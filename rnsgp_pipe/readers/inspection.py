"""What a reader understood of a file, before anything is run."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import Stream, open_recording
from rnsgp_pipe.readers.table import SampleBlock

# An inspection shows this many rows from the start of a recording, and as many from its end.
_SHOWN_ROWS = 3
_LABEL_WIDTH = 10
# True rates scatter by a few per cent around the nominal one. Two rates within the first ratio are alike, and a rate
# is odd if it is further than the second from the usual one.
_ALIKE_RATE_RATIO = 1.05
_ODD_RATE_RATIO = 1.08
_Row = tuple[int, list[float]]  # a time in ns, and the values


def inspect(
    source: object, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Read a whole file, keeping only a JSON-ready account of it.

    A recording's own figures are at the top level, or for a long table under `subjects`, by name.
    """
    with open_recording(source, options, storage_options) as stream:
        return inspect_stream(stream)


def inspect_stream(stream: Any) -> dict[str, Any]:
    """What `inspect` gives, for a stream that is already open. It may be a simulation's."""
    previews: dict[str | None, _Preview] = {}
    for block in stream:
        if block.restart or block.subject not in previews:
            previews[block.subject] = _Preview(len(stream.channels))
        previews[block.subject].add(block)
    accounts = {subject: stream.attributes(subject) | preview.account(stream) for subject, preview in previews.items()}

    readings = stream.readings if isinstance(stream, Stream) else []
    layout: dict[str, Any] = {}
    # Where the tables differ, the first one's layout is shown.
    for reading in reversed(readings):
        layout.update(reading.table.layout)
    unused = [name for reading in readings for name in reading.unused + reading.left_out]
    inspection = {
        "source": getattr(stream, "name", "simulation"),
        "format": next(iter(accounts.values()))["format"],
        "layout": layout,
        "time": "; ".join(dict.fromkeys(reading.clock.description for reading in readings)),
        "channels": list(stream.channels),
        "units": list(stream.units),
        "columns": [column.index for reading in readings for column in reading.channels],
        "unused_columns": list(dict.fromkeys(unused)),
    }
    if stream.has_subjects:
        subject_column = ",".join(column.name for column in readings[0].subjects)
        return inspection | {"subject_column": subject_column, "subjects": accounts}
    return inspection | accounts[None]


class _Preview:
    """Keeps the first and last rows of a recording, and counts its missing values, block after block."""

    def __init__(self, channels: int) -> None:
        self._first: list[_Row] = []
        self._last: list[_Row] = []
        self._missing = np.zeros(channels, np.int64)

    def add(self, block: SampleBlock) -> None:
        """Take note of the next block."""

        def rows(part: slice) -> list[_Row]:
            return list(zip(block.time[part].tolist(), block.values[part].tolist(), strict=True))

        head = slice(_SHOWN_ROWS)
        tail = slice(-_SHOWN_ROWS, None)
        self._first = (self._first + rows(head))[head]
        self._last = (self._last + rows(tail))[tail]
        self._missing += np.isnan(block.values).sum(axis=0)

    def account(self, stream: Stream) -> dict[str, Any]:
        """The duration, the counts of missing values and the rows that were kept, ready for JSON."""

        def shown(row: _Row) -> dict[str, Any]:
            nanoseconds, values = row
            time = str(np.datetime64(nanoseconds, "ns")) if stream.absolute else nanoseconds / 1e9
            return {"time": time, "values": [None if math.isnan(value) else value for value in values]}

        start, _ = self._first[0]
        end, _ = self._last[-1]
        return {
            "duration_s": (end - start) / 1e9,
            "missing": self._missing.tolist(),
            "first_rows": [shown(row) for row in self._first],
            "last_rows": [shown(row) for row in self._last],
        }


def _accounts(inspection: Mapping[str, Any]) -> Mapping[str | None, Mapping[str, Any]]:
    """The figures of every recording in a file, by subject. The only one of a plain file is under None."""
    return inspection.get("subjects", {None: inspection})


def render_inspection(inspection: Mapping[str, Any]) -> str:
    """The result of `inspect` as plain text, with no control character of the file's left in it."""
    channels = inspection["channels"]
    with_units = [_with_unit(name, unit) for name, unit in zip(channels, inspection["units"], strict=True)]
    lines = [
        *_fact("file", inspection["source"]),
        *_fact("format", inspection["format"]),
        *_fact("layout", ", ".join(f"{key}={value!r}" for key, value in inspection["layout"].items())),
        *_fact("time", inspection["time"]),
        *_fact("channels", ", ".join(with_units)),
        *_fact("not read", ", ".join(inspection["unused_columns"])),
    ]
    for subject, account in _accounts(inspection).items():
        if subject is not None:
            lines += ["", *_fact("subject", subject)]
        lines += _account_lines(account, channels)
    return "\n".join(map(_printable, lines))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _printable(line: str) -> str:
    """The line with its control characters written as escapes, so that a file cannot steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in line)


def _fact(label: str, text: str) -> list[str]:
    """A labelled line, or none if there is nothing to say."""
    return [f"{label:<{_LABEL_WIDTH}}{text}"] if text else []


def _account_lines(account: Mapping[str, Any], channels: list[str]) -> Iterator[str]:
    """The lines that describe one recording: its figures, repairs and warnings, and then its first and last rows."""
    yield from _fact("clock", _clock_text(account))
    size = f"{account['samples']:,} from {account['rows']:,} rows, over {account['duration_s']:g} s"
    yield from _fact("samples", size)

    if account["sample_rate"]:
        nominal = f" (nominal {account['nominal_rate']:g} Hz)" if account["nominal_rate"] else ""
        yield from _fact("rate", f"{account['sample_rate']:.6g} Hz{nominal}")
    channel_rates = account.get("channel_rates", {})
    yield from _fact("rates", ", ".join(f"{name} {rate:.6g} Hz" for name, rate in channel_rates.items() if rate))
    ranges = account.get("sensor_range", {})
    yield from _fact("range", ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in ranges.items()))

    gaps = f"{account['gaps']:,}, the longest {account['longest_gap_s']:g} s" if account["gaps"] else "none"
    yield from _fact("gaps", gaps)
    yield from _fact("lost", _lost_text(account))
    # In a union of clocks, most NaN only mean that another sensor took a sample.
    if not channel_rates:
        missing = zip(channels, account["missing"], strict=True)
        yield from _fact("missing", ", ".join(f"{name} {count:,}" for name, count in missing if count))

    repairs = ", ".join(f"{name} {count:,}" for name, count in account["repairs"].items())
    yield from _fact("repairs", repairs or "none")
    for warning in account["warnings"]:
        yield from _fact("warning", warning)
    yield ""
    yield from _row_lines(account, channels)


def _clock_text(account: Mapping[str, Any]) -> str:
    """What a recording's times are: UTC, the dates of the device's own clock, or elapsed seconds."""
    if account["time_zone"]:
        return account["time_zone"]
    has_dates = isinstance(account["first_rows"][0]["time"], str)
    if not has_dates:
        return "elapsed seconds"
    offset = f", stated as UTC{account['utc_offset']}" if account["utc_offset"] else ""
    return f"the device's own{offset}"


def _lost_text(account: Mapping[str, Any]) -> str:
    """The lost share of a recording, and that of its channels where they differ."""
    if not account["lost"]:
        return "none"
    shares = account.get("channel_lost", {})
    by_channel = ", ".join(f"{name} {_percent(share)}" for name, share in shares.items() if share)
    return f"{_percent(account['lost'])} of the samples" + (f" ({by_channel})" if by_channel else "")


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"


def _row_lines(account: Mapping[str, Any], channels: list[str]) -> Iterator[str]:
    """The first and last rows as an aligned table, with dots for those between."""

    def cells(row: Mapping[str, Any]) -> list[str]:
        values = ["NaN" if value is None else f"{value:.8g}" for value in row["values"]]
        return [str(row["time"]), *values]

    table = [["time", *channels]]
    table += map(cells, account["first_rows"])
    hidden_rows = account["samples"] - 2 * _SHOWN_ROWS
    if hidden_rows > 0:
        table.append(["..."] * (len(channels) + 1))
    if account["samples"] > _SHOWN_ROWS:
        already_shown = max(0, -hidden_rows)
        table += map(cells, account["last_rows"][already_shown:])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))


def overview_rows(name: str, inspection: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What an overview of a study keeps of one file's inspection: a row for each recording in it."""
    last_part = name.rpartition("/")[2]
    rows = []
    for subject, account in _accounts(inspection).items():
        row: dict[str, Any] = {"recording": name if subject is None else f"{subject}/{last_part}"}
        row |= {key: inspection[key] for key in ("source", "format", "channels", "units")}
        row |= {key: account[key] for key in ("samples", "duration_s", "sample_rate", "gaps", "lost", "warnings")}
        row["left_out"] = account.get("left_out", [])
        rows.append(row)
    return rows


def mark_odd(rows: Sequence[dict[str, Any]]) -> None:
    """Give each row its `odd`: that it is refused, or how it differs from the usual recording of its sensors."""
    by_channels: dict[frozenset[str], list[dict[str, Any]]] = {}
    for row in rows:
        if "error" in row:
            row["odd"] = ["refused"]
        else:
            by_channels.setdefault(frozenset(row["channels"]), []).append(row)

    # A study may have a file for each sensor, so several sets of channels are usual if they are common and share none.
    commonest_first = sorted(by_channels, key=lambda channels: -len(by_channels[channels]))
    usual_sets: list[frozenset[str]] = []
    for channels in commonest_first:
        is_common = len(by_channels[channels]) > len(by_channels[commonest_first[0]]) / 2
        if is_common and all(map(channels.isdisjoint, usual_sets)):
            usual_sets.append(channels)
        nearest_set = next((usual for usual in usual_sets if usual & channels), channels)
        usual_units = _usual_units(by_channels[nearest_set])
        usual_rate = _usual_rate(by_channels[nearest_set])
        for row in by_channels[channels]:
            row["odd"] = []
            if channels not in usual_sets:
                row["odd"].append("channels")
            if any(unit != usual_units.get(channel, unit) for channel, unit in _channel_units(row)):
                row["odd"].append("unit")
            if usual_rate and not 1 / _ODD_RATE_RATIO < (row["sample_rate"] or 0) / usual_rate < _ODD_RATE_RATIO:
                row["odd"].append("rate")


def _channel_units(row: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    return zip(row["channels"], row["units"], strict=True)


def _usual_units(rows: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """The commonest unit of every channel."""
    counts = Counter(pair for row in rows for pair in _channel_units(row))
    units: dict[str, str] = {}
    for (channel, unit), _ in counts.most_common():
        units.setdefault(channel, unit)
    return units


def _usual_rate(rows: Sequence[Mapping[str, Any]]) -> float | None:
    """The rate that the most others are alike to; None if no recording has a rate."""
    rates = np.sort([row["sample_rate"] for row in rows if row["sample_rate"]])
    if not len(rates):
        return None
    alike = np.searchsorted(rates, _ALIKE_RATE_RATIO * rates) - np.searchsorted(rates, rates / _ALIKE_RATE_RATIO)
    return float(rates[alike.argmax()])


def render_overview(rows: Sequence[Mapping[str, Any]]) -> str:
    """One line a recording, with a mark before the odd ones, and a line of totals."""
    width = max(len(row["recording"]) for row in rows)
    lines = []
    for row in rows:
        mark = "!" if row["odd"] else " "
        lines.append(f"{mark} {row['recording']:<{width}}  {_overview_line(row)}")
    refused = sum("error" in row for row in rows)
    unlike = sum(bool(row["odd"]) for row in rows) - refused
    lines += ["", f"recordings: {len(rows):,}; unlike the rest: {unlike:,}; refused: {refused:,}"]
    if any(row.get("warnings") for row in rows):
        lines.insert(-1, "to read a recording's warnings, run `rnsgp inspect` on its file alone, or add --json")
    return "\n".join(map(_printable, lines))


def _overview_line(row: Mapping[str, Any]) -> str:
    """A recording's rate, length, gaps and channels, followed by whatever deserves a second look."""
    if "error" in row:
        return f"refused: {row['error']}"
    channel_groups = []
    for unit, pairs in itertools.groupby(_channel_units(row), lambda pair: pair[1]):
        names = ",".join(name for name, _ in pairs)
        channel_groups.append(_with_unit(names, unit))
    channels = " ".join(channel_groups)
    parts = [f"{row['sample_rate'] or 0:6.4g} Hz {row['duration_s']:9.1f} s {row['gaps']:4,} gaps  {channels}"]
    if row["odd"]:
        differences = " and ".join(row["odd"]).replace("channels", "set of channels")
        parts.append(f"another {differences} than the rest")
    if row["lost"]:
        parts.append(f"{_percent(row['lost'])} lost")
    if row["left_out"]:
        parts.append(f"not read: {', '.join(row['left_out'])}")
    if row["warnings"]:
        parts.append(f"warnings: {len(row['warnings'])}")
    return "; ".join(parts)
