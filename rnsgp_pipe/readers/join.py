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
from rnsgp_pipe.readers.table import SECOND, Floats, Ints
from rnsgp_pipe.readers.time.clock import SAME_DEVICE, Clock

BLOCK_ROWS = 1 << 15
# A clock that shows less may have been started for this file alone.
_LONG_RUNNING = 60 * SECOND


def distinct_names(channels: Sequence[Sequence[str]], origins: Sequence[str]) -> list[str]:
    """All channels' names. Sensors that share one are told apart by the words in which their files' names differ."""
    counts = Counter(name for own in channels for name in own)
    names = []
    for number, own in enumerate(channels):
        rivals = [other for other, theirs in enumerate(channels) if not set(own).isdisjoint(theirs)]
        prefix = _telling_words([origins[other] for other in rivals])[rivals.index(number)]
        names += [f"{prefix}_{name}" if any(counts[each] > 1 for each in own) else name for name in own]
    return [name if name not in names[:position] else f"{name}_{position}" for position, name in enumerate(names)]


def _telling_words(origins: Sequence[str]) -> list[str]:
    """A word of each path that no other has there, sought in the file's name and then in the folders above it."""
    parts = [re.sub(r"(\.[a-zA-Z]\w{1,6}){1,2}$", "", origin).replace("\\", "/").split("/")[::-1] for origin in origins]
    for level in zip(*parts, strict=False):
        for words in zip(*(re.findall(r"[^\W_]+", part) for part in level), strict=False):
            if len({word.lower() for word in words}) == len(origins):
                return [f"sensor{word}" if word.isdigit() else word for word in words]
    return [f"sensor{number + 1}" for number in range(len(origins))]


def check_comparable(clocks: Sequence[Clock], origins: Sequence[str]) -> None:
    for kind, remedy in (
        ("absolute", f"has dates, but {{}} has only elapsed time; give {spell('start_time')} for that"),
        ("utc", f"is in UTC, but {{}} is on a local clock; give its {spell('time_zone')}"),
    ):
        found = {getattr(clock, kind): origin for clock, origin in zip(clocks, origins, strict=True)}
        if len(found) > 1:
            raise InputError(f"the sensors cannot be put on one time axis: {found[True]} {remedy.format(found[False])}")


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
    """The rows of all spills side by side, in time order, with NaN where one has no row."""
    done, edges = [0] * len(spills), np.cumsum([0, *(spill.channels for spill in spills)])
    while any(rows < spill.count for rows, spill in zip(done, spills, strict=True)):
        pieces = [spill.read(rows, rows + BLOCK_ROWS) for rows, spill in zip(done, spills, strict=True)]
        times = [piece["time"] + shift for piece, shift in zip(pieces, shifts, strict=True)]
        # Beyond the end of a full piece, that sensor's next rows are not known yet.
        until = min((own[-1] for own in times if len(own) == BLOCK_ROWS), default=np.iinfo(np.int64).max)
        times = [own[: np.searchsorted(own, until, side="right")] for own in times]
        time = np.sort(np.concatenate(times), kind="stable")
        time = time[np.diff(time, prepend=time[0] - 1) > 0]
        values = np.full((len(time), edges[-1]), np.nan)
        for number, (piece, own) in enumerate(zip(pieces, times, strict=True)):
            values[np.searchsorted(time, own), edges[number] : edges[number + 1]] = piece["values"][: len(own)]
            done[number] += len(own)
        yield time, values


def joint_attributes(each: Sequence[dict[str, Any]], samples: int) -> dict[str, Any]:
    """The attributes of a union, from those of its sensors."""

    def largest(key: str) -> Any:
        return max((own[key] for own in each if own[key] is not None), default=None)

    return {
        "format": " + ".join(dict.fromkeys(own["format"] for own in each)),
        "samples": samples,
        **{key: sum(own[key] for own in each) for key in ("rows", "gaps")},
        **{key: largest(key) for key in ("sample_rate", "longest_gap_s", "nominal_rate", "time_zone", "utc_offset")},
        "repairs": dict(sum((Counter(own["repairs"]) for own in each), Counter[str]())),
        "warnings": list(dict.fromkeys(warning for own in each for warning in own["warnings"])),
    }
