"""A BIDS-Motion file: a table of numbers with no header, whose columns, rate and start its sidecars give."""

import datetime
import math
import re
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.encoding import detect_encoding
from rnsgp_pipe.readers.formats.bids_sidecars import Sidecars
from rnsgp_pipe.readers.formats.text import table as text
from rnsgp_pipe.readers.formats.text.cells import is_missing, is_text, is_value
from rnsgp_pipe.readers.names import Meaning, time_unit
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Hints, Table

Channel = dict[str, str]

_SENSOR_OF_TYPE = {"ACCEL": "acc", "GYRO": "gyr", "MAGN": "mag"}
# ANGVEL and ANGACC are from the first version of the specification.
_OTHER_MOTION_TYPES = ("POS", "VEL", "ORNT", "JNTANG", "ANGACCEL", "ANGACC", "ANGVEL")
# The years that the reader's clock holds. To hide who was recorded, studies move their dates as far back as 1800.
_YEARS = range(1825, 2115)
# The first line is looked for in so much of the file.
_HEAD_BYTES = 1 << 16


def open_table(file: IO[bytes], name: str, sidecars: Sidecars, options: ReadOptions, stack: ExitStack) -> Table:
    """Read a motion file as a text table, and give its columns the names and meanings in its `sidecars`."""
    stated: dict[str, Any] = {"subject_column": "none", "time_column": "none", **_missing_code(sidecars)}
    text_options = options.or_else(stated | _layout(file, sidecars, options))
    [table] = text.open_tables(file, name, text_options, stack)
    warnings = list(table.hints.warnings)
    channels = _in_order_of_columns(table, sidecars.channels, warnings)
    meanings = [_meaning(channel, warnings) for channel in channels]

    latencies = [index for index, meaning in enumerate(meanings) if meaning.role == "time"]
    timed = [index for index in latencies if len(table.sample[index].drop_null().unique()) > 1]
    if timed:
        unit = time_unit(meanings[timed[0]].unit) or "s"
        stated |= {"time_column": timed[0], "time_unit": unit, "time_origin": "elapsed"}
    elif latencies:
        warnings.append("the LATENCY channel does not advance, so the rate tells the time")
    rate = _rate(sidecars, is_nominal=bool(timed))
    if not (timed or rate or options.sample_rate or options.time_column):
        raise InputError("there is no LATENCY channel, and no _motion.json with a SamplingFrequency; add one of them")

    hints = Hints(
        "BIDS-Motion",
        rate=rate,
        has_empty_cells=True,
        meanings=tuple(meanings),
        stated_options=stated | _start(sidecars, warnings),
        warnings=tuple(warnings),
    )
    return replace(table, names=[channel["name"] for channel in channels], units=[""] * len(channels), hints=hints)


def _layout(file: IO[bytes], sidecars: Sidecars, options: ReadOptions) -> dict[str, Any]:
    """The options that tell the text reader where the samples begin, and what their columns are called.

    A first line of numbers is a sample, even if it reads 0, 1, 2 or is mostly missing. Some files have a header.
    """
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    head_text = head.decode(options.encoding or detect_encoding(head), "replace").lstrip("\ufeff")
    first_line = re.split(r"[\r\n]", head_text)[0]
    cells = first_line.rstrip("\t").split("\t")
    names = {"names": [channel["name"] or "unnamed" for channel in sidecars.channels] or None}
    is_heading = len(cells) < len(sidecars.channels) or sum(map(is_text, cells)) > sum(map(is_value, cells))
    if options.skip_rows or is_heading:
        return names
    return names | {"delimiter": "tab", "skip_rows": 0, "header_rows": 0}


def _in_order_of_columns(table: Table, channels: list[Channel], warnings: list[str]) -> list[Channel]:
    """A channel for each column. An empty column after a trailing tab has one with no name."""
    empty_at_end = 0
    while empty_at_end < len(table.names) - len(channels):
        if len(table.sample[-1 - empty_at_end].drop_null()):
            break
        empty_at_end += 1
    header = table.names[: len(table.names) - empty_at_end]
    if len(header) != len(channels):
        raise InputError(
            f"it has {len(header)} columns, but its _channels.tsv lists {len(channels)} channels; "
            "give that a row for each column, in their order"
        )
    by_name = {channel["name"]: channel for channel in channels}
    if len(by_name) == len(channels) and by_name.keys() == set(header):
        channels = [by_name[name] for name in header]
    elif any(header):
        warnings.append("its header differs from the names in _channels.tsv, whose rows were taken in their order")
    return channels + [{"name": "", "type": "", "units": ""}] * empty_at_end


def _meaning(channel: Channel, warnings: list[str]) -> Meaning:
    """What a row of channels.tsv says that its column is. Anything odd about the row is added to `warnings`."""
    name = channel["name"]
    unit = channel["units"]
    kind = channel["type"].upper()
    axis = channel.get("component", "").lower()
    if channel.get("status", "").lower() == "bad":
        warnings.append(f"_channels.tsv marks {excerpt(name)} as bad")
    if kind == "LATENCY":
        return Meaning(name, unit, "time", "latency")
    if kind in _SENSOR_OF_TYPE and axis in ("x", "y", "z"):
        point = "_".join(re.findall(r"[^\W_]+", channel.get("tracked_point", "")))
        return Meaning(name, unit, "motion", "", _SENSOR_OF_TYPE[kind], axis, point)
    if kind in _SENSOR_OF_TYPE:
        warnings.append(f"_channels.tsv gives {excerpt(name)} no component x, y or z, so it keeps its name")
        return Meaning(name, unit, "motion", "")
    if kind not in (*_OTHER_MOTION_TYPES, "MISC", ""):
        warnings.append(f"_channels.tsv has the type {excerpt(kind)}, which BIDS does not know; such channels are MISC")
    return Meaning(name, unit, "other" if kind in _OTHER_MOTION_TYPES else "auxiliary", "")


def _rate(sidecars: Sidecars, is_nominal: bool) -> float | None:
    """The rate in Hz that motion.json states. The measured one comes first, unless the nominal one is wanted."""
    keys = ("SamplingFrequency", "SamplingFrequencyEffective")
    for key in keys if is_nominal else keys[::-1]:
        value = sidecars.fields.get(key)
        if value is None or (isinstance(value, str) and is_missing(value)):
            continue
        try:
            rate = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            rate = math.nan
        if not 0 < rate < math.inf:
            raise InputError(f"{key} in its _motion.json must be a positive number of Hz, not {excerpt(value)}")
        return rate
    return None


def _missing_code(sidecars: Sidecars) -> dict[str, Any]:
    """The option for the code with which motion.json says that missing values are marked.

    A code of 0 is passed over, since it is a true reading too. Rows of zeros are found as in any file.
    """
    code = str(sidecars.fields.get("MissingValues", "")).strip()
    return {} if is_missing(code) or re.fullmatch(r"[-+]?[0.]*", code) else {"missing": [code]}


def _start(sidecars: Sidecars, warnings: list[str]) -> dict[str, Any]:
    """The option for the start time that scans.tsv states, if it states one that the clock can hold."""
    if sidecars.acquired is None:
        return {}
    try:
        moment = datetime.datetime.fromisoformat(sidecars.acquired)
    except ValueError:
        raise InputError(
            f"its acq_time in _scans.tsv must be like 2024-03-01T09:30:00, not {excerpt(sidecars.acquired)}"
        ) from None
    if moment.year in _YEARS:
        return {"start_time": moment.isoformat()}
    warnings.append(f"its acq_time lies in the year {moment.year}, which cannot be held, so the time counts from zero")
    return {}
