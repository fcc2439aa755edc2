"""The user's statement of the sensors' ranges, such as ``acc=8,gyr=2000``, and the channels that it concerns."""

import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from rnsgp_pipe.damage.units import one_degree_per_second_in, one_g_in
from rnsgp_pipe.errors import InputError

# The kinds of sensor. Naming a kind that a file lacks is no error, since one setting may serve a whole study.
KINDS = ("acc", "gyr", "mag")
# An accelerometer's range of up to this figure is taken to be in g, since none is so small in m/s² or mg.
_MOST_IN_G = 16.0
# A gyroscope's range of at least this figure is taken to be in deg/s, since none is so large in rad/s.
_LEAST_IN_DEG_PER_S = 100.0
# An error lists no more channels than this.
_MOST_LISTED = 24
_FORM = "must be a positive number or low:high, for all channels or by sensor, such as acc=8,gyr=2000"


def parse_ranges(given: Any) -> tuple[str, ...]:
    """The ranges that the user gave, as items of the form ``key=low:high``, in which the key ``*`` means all channels.

    `given` is a number, a mapping, text, or such items.
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, str) or (isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)):
        items = given.split(",") if isinstance(given, str) else given
        # What stands before and after the last "=". The key is empty if there is none.
        pairs = [item.rpartition("=")[::2] for item in items]
    else:
        pairs = [("", given)]
    if not pairs:
        raise InputError(_FORM)
    parsed = []
    for key, value in pairs:
        low, high = _ends(value)
        channels = str(key).strip() or "*"
        parsed.append(f"{channels}={low!r}:{high!r}")
    return tuple(parsed)


def _ends(value: Any) -> tuple[float, float]:
    """The lowest and highest value of a range that is given as r for ±r, as a pair, or as the text low:high."""
    parts = value.lstrip(" ±").split(":") if isinstance(value, str) else value
    try:
        ends = np.asarray(parts, np.float64).ravel().tolist()
        low, high = (-ends[0], ends[0]) if len(ends) == 1 else ends
    except (TypeError, ValueError):
        raise InputError(_FORM) from None
    if isinstance(value, bool) or not -math.inf < low < high < math.inf:
        raise InputError(_FORM)
    return low, high


def ranges_by_channel(items: Sequence[str], names: Sequence[str], units: Sequence[str]) -> dict[str, list[float]]:
    """The lowest and highest value of each channel that the `items` of `parse_ranges` name. A later item prevails."""
    ranges = {}
    for item in items:
        key, _, ends = item.rpartition("=")
        named = [(name, unit) for name, unit in zip(names, units, strict=True) if _is_named(key.lower(), name, unit)]
        if not named and key.lower() not in KINDS:
            raise InputError(
                f"sensor_range (--sensor-range): there is no channel {key!r}; name acc, gyr or mag, or give "
                f"a name or pattern that matches some of {', '.join(names[:_MOST_LISTED])}"
            )
        low, high = _ends(ends)
        for name, unit in named:
            scale = _data_sheet_scale(high, unit)
            ranges[name] = [scale * low, scale * high]
    return ranges


def _is_named(key: str, name: str, unit: str) -> bool:
    """Whether a lower-case `key` means this channel: as its kind of sensor, its name, its prefix, or a pattern."""
    if key in KINDS:
        has_its_unit = (key == "acc" and one_g_in(unit)) or (key == "gyr" and one_degree_per_second_in(unit))
        return bool(has_its_unit) or key in name.lower()
    return key == name.lower() or any(fnmatchcase(name.lower(), pattern) for pattern in (key, f"{key}_*"))


def _data_sheet_scale(high: float, unit: str) -> float:
    """Return the factor that converts a range to `unit`. It is 1 unless its top, `high`, must be in g or deg/s."""
    if (one_g := one_g_in(unit)) and high <= _MOST_IN_G:
        return one_g
    if (one_degree_per_second := one_degree_per_second_in(unit)) and high >= _LEAST_IN_DEG_PER_S:
        return min(one_degree_per_second, 1.0)
    return 1.0
