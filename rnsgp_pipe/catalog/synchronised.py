"""Find the files of sensors that say they were synchronised, and that were started together.

Overlapping time stamps alone prove nothing: two devices' own clocks may differ by seconds. Of the formats that we
read, only the Xsens DOT's states that its clock is shared.
"""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, file_system, reading

# The app starts its sensors one after another, which takes a few seconds over Bluetooth.
_STARTED_TOGETHER_SECONDS = 10.0
# The start of a file that is searched for the header and the first row.
_HEAD_BYTES = 2**12
# SampleTimeFine counts microseconds.
_TICKS_PER_SECOND = 1e6

_IS_SYNCED = re.compile(r"^\"?SyncStatus\W+Synced\b", re.MULTILINE)
_DEVICE = re.compile(r"^\"?DeviceTag:?\"?[,;\t]([^,;\t\r\n]*)", re.MULTILINE)
_STARTED = re.compile(r"^\"?StartTime\W+(\d{4}-\d\d-\d\d)[ _T](\d\d:\d\d:\d\d)", re.MULTILINE)
_FIRST_STAMP = re.compile(r"^\"?PacketCounter\W+SampleTimeFine.*\n\W*\d+\W+(\d+)", re.MULTILINE)


class SyncedStart(NamedTuple):
    """When a device began a file: by the host's calendar, and in seconds on the clock that the sensors share."""

    date: datetime
    clock: float
    device: str

    def goes_with(self, other: "SyncedStart") -> bool:
        """Whether `other` is another device's, and was started together with this one.

        The shared clock starts again whenever the sensors are switched on, so the dates must agree too.
        """
        by_date = abs((self.date - other.date).total_seconds())
        by_clock = abs(self.clock - other.clock)
        return self.device != other.device and max(by_date, by_clock) <= _STARTED_TOGETHER_SECONDS


def synced_start(location: Location) -> SyncedStart | None:
    """The start that a file's header states, or None unless it says that the sensor was synchronised."""
    if not re.search(r"\.(csv|txt)(\.\w+)?$", location.name.lower()):
        return None
    try:
        with reading(location):
            fs, path = file_system(location)
            with fs.open(path, "rb", compression="infer") as file:
                head = file.read(_HEAD_BYTES).decode("utf-8", "replace")
        device = _DEVICE.search(head)
        started = _STARTED.search(head)
        stamp = _FIRST_STAMP.search(head)
        if not (_IS_SYNCED.search(head) and device and started and stamp):
            return None
        date = datetime.fromisoformat(" ".join(started.groups()))
    except (InputError, ValueError):
        # The file then stays alone, and its reader says what is wrong with it.
        return None
    # Sensors that were never given a tag all have the same one, which then tells nothing.
    is_tagged = not re.fullmatch(r"(?i)((xsens|movella) dot)?", device[1].strip())
    device_name = device[1] if is_tagged else location.url
    return SyncedStart(date, int(stamp[1]) / _TICKS_PER_SECOND, device_name)


def started_together(starts: Sequence[SyncedStart | None]) -> list[list[int]]:
    """The places in `starts` of each set of two or more sensors that were started together."""
    in_order = sorted((start, place) for place, start in enumerate(starts) if start is not None)
    groups: list[dict[int, SyncedStart]] = []
    for start, place in in_order:
        if not groups or not all(start.goes_with(other) for other in groups[-1].values()):
            groups.append({})
        groups[-1][place] = start
    return [sorted(group) for group in groups if len(group) > 1]
