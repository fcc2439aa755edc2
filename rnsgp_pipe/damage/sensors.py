"""The one rule for which channels are the axes of a sensor.

A channel's stem is its name with a star for the axis, such as "acc_*".
"""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from rnsgp_pipe.damage.units import unit_key

# An axis in a channel's name: x, y or z, or the abbreviation of an anatomical direction as a separate word.
_LETTER = re.compile(r"[xyz]|(?<![a-z])(ap|ml|vt?|si)(?![a-z])")
# A number at the end of a name, which may also denote an axis.
_NUMBER = re.compile(r"\d+$")
_LETTER_ALONE = re.compile(r"(?<![a-z])[xyz](?![a-z])")


def sensors_of(names: Sequence[str], units: Sequence[str]) -> list[list[int]]:
    """Group the channel indices by sensor, in the order of each sensor's first channel.

    A sensor's channels have one unit, however it is spelt, and names that differ only in the axis. The channels whose
    names show no axis, or that have no names, are one sensor for each unit.
    """
    return [list(axes) for axes in _sensors_of(tuple(names), tuple(units))]


@functools.lru_cache(maxsize=256)
def _sensors_of(names: tuple[str, ...], units: tuple[str, ...]) -> list[list[int]]:
    """Group by unit and stem. An axis is named by a letter if possible, and else by a number."""
    keys = [unit_key(unit) for unit in units]
    names = tuple(name.lower() for name in names)
    stems_by_letter = _shared_stems(names, keys, _LETTER)
    unplaced = ["" if stem else name for name, stem in zip(names, stems_by_letter, strict=True)]
    stems_by_number = _shared_stems(unplaced, keys, _NUMBER)

    sensors = defaultdict(list)
    for number, name in enumerate(names):
        # A name that shows an axis, but shares its stem with no other, is a sensor by itself.
        lone_axis = name if _LETTER_ALONE.search(name) else ""
        stem = stems_by_letter[number] or lone_axis or stems_by_number[number]
        sensors[keys[number], stem].append(number)
    return list(sensors.values())


def _shared_stems(names: Sequence[str], unit_keys: Sequence[str], axis: re.Pattern[str]) -> list[str]:
    """Return each channel's stem, or "" if no other channel with the same unit shares that stem.

    The pattern `axis` may match a name in several places, as y does in "gyro_y". The match whose stem is shared by the
    most channels is taken.
    """
    candidates = []
    sharing: Counter[tuple[str, str]] = Counter()
    for name, unit in zip(names, unit_keys, strict=True):
        stems = [f"{name[: match.start()]}*{name[match.end() :]}" for match in axis.finditer(name)]
        candidates.append([(unit, stem) for stem in stems])
        sharing.update(candidates[-1])

    shared = []
    for channel_stems in candidates:
        likeliest = max(channel_stems, key=sharing.__getitem__, default=("", ""))
        shared.append(likeliest[1] if sharing[likeliest] > 1 else "")
    return shared
