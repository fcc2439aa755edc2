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

_SHOWN_ROWS = 3
_Row = tuple[int, list[float]]


def inspect(
    source: object, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Read a whole file, keeping only a JSON-ready account of it.

    A recording's own figures are at the top level, or for a long table under `subjects`, by name.
    """
    with open_recording(source, options, storage_options) as stream:
        return inspect_stream(stream)


def inspect_stream(stream: Any) -> dict[str, Any]:
    """The same for a stream that is open, which may be a simulation's."""
    tallies: dict[str | None, _Preview] = {}
    for block in stream:
        if block.restart or block.subject not in tallies:
            tallies[block.subject] = _Preview(len(stream.channels))
        tallies[block.subject].add(block)
    accounts = {subject: stream.attributes(subject) | tally.account(stream) for subject, tally in tallies.items()}
    readings = stream.readings if isinstance(stream, Stream) else []
    unused = [name for reading in readings for name in reading.unused + reading.left_out]
    found = {
        "source": getattr(stream, "name", "simulation"),
        "format": next(iter(accounts.values()))["format"],
        "layout": {key: value for reading in readings[::-1] for key, value in reading.table.layout.items()},
        "time": "; ".join(dict.fromkeys(reading.clock.description for reading in readings)),
        "channels": list(stream.channels),
        "units": list(stream.units),
        "columns": [column.index for reading in readings for column in reading.channels],
        "unused_columns": list(dict.fromkeys(unused)),
    }
    if stream.has_subjects:
        return found | {"subject_column": ",".join(each.name for each in readings[0].subjects), "subjects": accounts}
    return found | accounts[None]


class _Preview:
    """The first and last rows of a recording, and its missing values."""

    def __init__(self, channels: int) -> None:
        self._first: list[_Row] = []
        self._last: list[_Row] = []
        self._missing = np.zeros(channels, np.int64)

    def add(self, block: SampleBlock) -> None:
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
    return "\n".join(map(_printable, lines))


def _printable(line: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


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
    rates = account.get("channel_rates", {})
    yield from _fact("rates", ", ".join(f"{name} {rate:.6g} Hz" for name, rate in rates.items() if rate))
    ranges = account.get("sensor_range", {})
    yield from _fact("range", ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in ranges.items()))
    yield from _fact(
        "gaps", f"{account['gaps']:,}, the longest {account['longest_gap_s']:g} s" if account["gaps"] else "none"
    )
    yield from _fact("lost", _lost_text(account))
    # In a union of clocks, most NaN only mean that another sensor took a sample.
    missing = (f"{name} {count:,}" for name, count in zip(channels, account["missing"], strict=True) if count)
    yield from _fact("missing", "" if rates else ", ".join(missing))
    yield from _fact("repairs", ", ".join(f"{name} {count:,}" for name, count in account["repairs"].items()) or "none")
    for warning in account["warnings"]:
        yield from _fact("warning", warning)
    yield ""
    yield from _row_lines(account, channels)


def _lost_text(account: Mapping[str, Any]) -> str:
    if not account["lost"]:
        return "none"
    shares = account.get("channel_lost", {})
    by_channel = ", ".join(f"{name} {_percent(share)}" for name, share in shares.items() if share)
    return f"{_percent(account['lost'])} of the samples" + (f" ({by_channel})" if by_channel else "")


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"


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


def overview_rows(name: str, found: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What an overview of a study keeps of one file's inspection: a row for each recording in it."""
    facts = ("samples", "duration_s", "sample_rate", "gaps", "lost", "warnings")
    return [
        {"recording": name if subject is None else f"{subject}/{name.rpartition('/')[2]}"}
        | {key: found[key] for key in ("source", "format", "channels", "units")}
        | {key: account[key] for key in facts}
        | {"left_out": account.get("left_out", [])}
        for subject, account in found.get("subjects", {None: found}).items()
    ]


def mark_odd(rows: Sequence[dict[str, Any]]) -> None:
    """Give each row its `odd`: that it is refused, or how it differs from the usual recording of its sensors."""
    by_channels: dict[frozenset[str], list[dict[str, Any]]] = {}
    for row in rows:
        row["odd"] = ["refused"] * ("error" in row)
        if "error" not in row:
            by_channels.setdefault(frozenset(row["channels"]), []).append(row)
    # A study may have a file for each sensor, so several sets of channels are usual if they are common and share none.
    ranked, usual = sorted(by_channels, key=lambda each: -len(by_channels[each])), list[frozenset[str]]()
    for channels in ranked:
        is_common = 2 * len(by_channels[channels]) > len(by_channels[ranked[0]])
        if is_common and all(map(channels.isdisjoint, usual)):
            usual.append(channels)
        peers = by_channels[next((each for each in usual if each & channels), channels)]
        units = Counter(pair for row in peers for pair in zip(row["channels"], row["units"], strict=True))
        usual_units, rate = dict(pair for pair, _ in units.most_common()[::-1]), _usual_rate(peers)
        for row in by_channels[channels]:
            pairs = zip(row["channels"], row["units"], strict=True)
            differs = {
                "channels": channels not in usual,
                "unit": any(unit != usual_units.get(channel, unit) for channel, unit in pairs),
                "rate": rate and not 1 / 1.08 < (row["sample_rate"] or 0) / rate < 1.08,
            }
            row["odd"] = [what for what, does in differs.items() if does]


def _usual_rate(rows: Sequence[Mapping[str, Any]]) -> float | None:
    """True rates scatter by a few per cent around the nominal one, so this is the rate with the most near it."""
    rates = np.sort([row["sample_rate"] for row in rows if row["sample_rate"]])
    near = np.searchsorted(rates, 1.05 * rates) - np.searchsorted(rates, rates / 1.05)
    return float(rates[near.argmax()]) if len(rates) else None


def render_overview(rows: Sequence[Mapping[str, Any]]) -> str:
    """One line a recording, with a mark before the odd ones, and a line of totals."""
    width = max(len(row["recording"]) for row in rows)
    lines = [f"{'!' if row['odd'] else ' '} {row['recording']:<{width}}  {_overview_line(row)}" for row in rows]
    refused, odd = sum("error" in row for row in rows), sum(bool(row["odd"]) for row in rows)
    lines += ["", f"recordings: {len(rows):,}; unlike the rest: {odd - refused:,}; refused: {refused:,}"]
    return "\n".join(map(_printable, lines))


def _overview_line(row: Mapping[str, Any]) -> str:
    if "error" in row:
        return f"refused: {row['error']}"
    by_unit = itertools.groupby(zip(row["channels"], row["units"], strict=True), lambda pair: pair[1])
    channels = " ".join(",".join(name for name, _ in own) + f" [{unit}]" * bool(unit) for unit, own in by_unit)
    remarks = [
        f"another {' and '.join(row['odd']).replace('channels', 'set of channels')} than the rest" * bool(row["odd"]),
        f"{_percent(row['lost'])} lost" * bool(row["lost"]),
        f"not read: {', '.join(row['left_out'])}" * bool(row["left_out"]),
        f"warnings: {len(row['warnings'])}" * bool(row["warnings"]),
    ]
    facts = f"{row['sample_rate'] or 0:6.4g} Hz {row['duration_s']:9.1f} s {row['gaps']:4,} gaps  {channels}"
    return "; ".join(filter(None, [facts, *remarks]))
