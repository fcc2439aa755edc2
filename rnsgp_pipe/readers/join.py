"""Several sensors, each with its own time stamps, as one recording on the union of those."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.spill import Spill
from rnsgp_pipe.readers.table import MINUTE, Floats, Ints
from rnsgp_pipe.readers.time.clock import SAME_DEVICE, Clock

# Rows that are read from every sensor at a time, when they are merged.
BLOCK_ROWS = 1 << 15
# A clock that shows less may have been started for this file alone.
_LONG_RUNNING = MINUTE
# One or two suffixes, such as .csv.gz.
_SUFFIXES = re.compile(r"(\.[a-zA-Z]\w{1,6}){1,2}$")


def distinct_names(channels: Sequence[Sequence[str]], origins: Sequence[str]) -> list[str]:
    """All channels' names. Sensors that share one are told apart by the words in which their files' names differ.

    `channels` has a list of names for every sensor, and `origins` its path.
    """
    counts = Counter(itertools.chain.from_iterable(channels))
    names: list[str] = []
    for sensor, sensor_names in enumerate(channels):
        # The sensor is among its own rivals.
        rivals = [other for other, other_names in enumerate(channels) if set(sensor_names) & set(other_names)]
        prefixes = _telling_words([origins[rival] for rival in rivals])
        prefix = prefixes[rivals.index(sensor)]
        if any(counts[name] > 1 for name in sensor_names):
            names += [f"{prefix}_{name}" for name in sensor_names]
        else:
            names += sensor_names
    return [f"{name}_{position}" if name in names[:position] else name for position, name in enumerate(names)]


def _telling_words(origins: Sequence[str]) -> list[str]:
    """A word of each path that no other has there, sought in the file's name and then in the folders above it."""
    paths = [_SUFFIXES.sub("", origin).replace("\\", "/") for origin in origins]
    parts_upwards = [path.split("/")[::-1] for path in paths]
    for parts_on_one_level in zip(*parts_upwards, strict=False):
        words_by_path = [re.findall(r"[^\W_]+", part) for part in parts_on_one_level]
        for words in zip(*words_by_path, strict=False):
            if len({word.lower() for word in words}) == len(origins):
                return [f"sensor{word}" if word.isdigit() else word for word in words]
    return [f"sensor{number + 1}" for number in range(len(origins))]


def check_comparable(clocks: Sequence[Clock], origins: Sequence[str]) -> None:
    """Refuse to join dates with elapsed time, or UTC with a local clock."""
    problem = "the sensors cannot be put on one time axis"
    dated = {clock.absolute: origin for clock, origin in zip(clocks, origins, strict=True)}
    if len(dated) > 1:
        raise InputError(
            f"{problem}: {dated[True]} has dates, but {dated[False]} has only elapsed time; "
            f"give its {spell('start_time')}"
        )
    in_utc = {clock.utc: origin for clock, origin in zip(clocks, origins, strict=True)}
    if len(in_utc) > 1:
        raise InputError(
            f"{problem}: {in_utc[True]} is in UTC, but {in_utc[False]} is on a local clock; "
            f"give its {spell('time_zone')}"
        )


def on_device_clocks(clocks: Sequence[Clock], channels: Sequence[Sequence[str]]) -> list[Clock]:
    """The clocks, with one date for those of one device, so that its sensors keep their true offsets.

    Clocks are one device's if they have run since the same moment, and time different channels.
    """
    clocks = list(clocks)
    running = [number for number, clock in enumerate(clocks) if clock.offset and clock.dated_at > _LONG_RUNNING]
    for earlier, later in itertools.combinations(running, 2):
        first = clocks[earlier]
        together = abs(clocks[later].offset - first.offset) < SAME_DEVICE
        if together and set(channels[earlier]).isdisjoint(channels[later]):
            clocks[later] = replace(clocks[later], offset=first.offset, dated_at=first.dated_at, drift=first.drift)
    return clocks


def merged(spills: Sequence[Spill], shifts: Sequence[int]) -> Iterator[tuple[Ints, Floats]]:
    """The rows of all spills side by side, in time order, with NaN where one has no row.

    `shifts` are the nanoseconds to add to each spill's times.
    """
    rows_done = [0] * len(spills)
    channel_edges = np.cumsum([0, *(spill.channels for spill in spills)])
    while any(done < spill.count for done, spill in zip(rows_done, spills, strict=True)):
        pieces = [spill.read(done, done + BLOCK_ROWS) for done, spill in zip(rows_done, spills, strict=True)]
        times = [piece["time"] + shift for piece, shift in zip(pieces, shifts, strict=True)]
        # Beyond the end of a full piece, that sensor's next rows are not known yet.
        ends_of_full_pieces = (time[-1] for time in times if len(time) == BLOCK_ROWS)
        until = min(ends_of_full_pieces, default=np.iinfo(np.int64).max)
        times = [time[: np.searchsorted(time, until, side="right")] for time in times]

        union = np.sort(np.concatenate(times), kind="stable")
        union = union[np.diff(union, prepend=union[0] - 1) > 0]
        values = np.full((len(union), channel_edges[-1]), np.nan)
        for sensor, (piece, time) in enumerate(zip(pieces, times, strict=True)):
            channels = slice(channel_edges[sensor], channel_edges[sensor + 1])
            values[np.searchsorted(union, time), channels] = piece["values"][: len(time)]
            rows_done[sensor] += len(time)
        yield union, values


def all_overlap(spills: Sequence[Spill], shifts: Sequence[int]) -> bool:
    """Whether there is a moment at which all the sensors that have samples were recording."""
    starts = []
    ends = []
    for spill, shift in zip(spills, shifts, strict=True):
        if spill.count:
            starts.append(spill.time_at(0) + shift)
            ends.append(spill.time_at(spill.count - 1) + shift)
    return max(starts) <= min(ends)


def joint_attributes(sensors: Sequence[dict[str, Any]], samples: int) -> dict[str, Any]:
    """The attributes of a union of so many `samples`, from those of its sensors."""
    joint: dict[str, Any] = {
        "format": " + ".join(dict.fromkeys(sensor["format"] for sensor in sensors)),
        "samples": samples,
    }
    for key in ("rows", "gaps"):
        joint[key] = sum(sensor[key] for sensor in sensors)
    for key in ("sample_rate", "longest_gap_s", "nominal_rate", "time_zone", "utc_offset"):
        joint[key] = max((sensor[key] for sensor in sensors if sensor[key] is not None), default=None)
    repairs: Counter[str] = Counter()
    warnings = []
    for sensor in sensors:
        repairs += Counter(sensor["repairs"])
        warnings += sensor["warnings"]
    return joint | {"repairs": dict(repairs), "warnings": list(dict.fromkeys(warnings))}
