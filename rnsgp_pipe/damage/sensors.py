"""The one rule for which channels are the axes of a sensor.

A channel's stem is its name with a star for the axis, such as "acc_*".
"""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from rnsgp_pipe.damage.units import unit_key

# What may name an axis: x, y or z, an anatomical direction as a word, or a number at the end.
_LETTER = re.compile(r"[xyz]|(?<![a-z])(ap|ml|vt?|si)(?![a-z])")
_NUMBER = re.compile(r"\d+$")
_LETTER_ALONE = re.compile(r"(?<![a-z])[xyz](?![a-z])")


def sensors_of(names: Sequence[str], units: Sequence[str]) -> list[list[int]]:
    """The channels' numbers, sensor by sensor, in the order of each sensor's first channel.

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
    """Each name with a star for its axis, if another channel in its unit has the same stem, and else empty.

    A letter such as the y of "gyro_y" may stand in several places. The axis is where the most channels differ.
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
