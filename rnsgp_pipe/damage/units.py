"""What a unit of acceleration or of angular rate means, however it is spelt."""

import functools
import math
import re
import unicodedata

STANDARD_GRAVITY = 9.80665

# The value of 1 g in each unit of acceleration, keyed by a pattern for the unit's spelling after `_plain`.
_ONE_G = {
    r"g|gs|g's|g-?force|g0|gn": 1.0,
    r"mg|milli-?g": 1000.0,
    r"m/?s(ec)?-?2|m/s/s|mps2|mss": STANDARD_GRAVITY,
    r"cm/?s(ec)?-?2|gal": 100 * STANDARD_GRAVITY,
    r"mm/?s(ec)?-?2": 1000 * STANDARD_GRAVITY,
    r"ft/?s(ec)?-?2": STANDARD_GRAVITY / 0.3048,
}
_PER_SECOND = r"([/_]s(ec(ond)?)?|s(ec)?-1|_?per_?s(ec(ond)?)?|ps|s)"
# Likewise, the value of 1 deg/s in each unit of angular rate.
_ONE_DEGREE_PER_SECOND = {
    rf"(deg(rees?)?|°|o){_PER_SECOND}|dps|d/s": 1.0,
    rf"mdeg{_PER_SECOND}|mdps": 1000.0,
    rf"rad(ians?)?{_PER_SECOND}": math.radians(1.0),
    rf"mrad{_PER_SECOND}": 1000 * math.radians(1.0),
    r"rpm": 1 / 6,
}


@functools.lru_cache(maxsize=256)
def one_g_in(unit: str) -> float | None:
    """What 1 g reads in a unit of acceleration, or None for any other unit."""
    plain = _plain(unit)
    # A unit such as "1/64g" or "g/64" is a fraction of g, in which 1 g reads 64.
    if fraction := re.fullmatch(r"1/([1-9]\d*)g|g/([1-9]\d*)", plain):
        return float(fraction[1] or fraction[2])
    return _look_up(_ONE_G, plain)


@functools.lru_cache(maxsize=256)
def one_degree_per_second_in(unit: str) -> float | None:
    """What 1 deg/s reads in a unit of angular rate, or None for any other unit."""
    return _look_up(_ONE_DEGREE_PER_SECOND, _plain(unit))


@functools.lru_cache(maxsize=256)
def unit_key(unit: str) -> str:
    """A text that all spellings of one unit share. It is empty where no unit is stated."""
    if size := one_g_in(unit):
        return f"g/{size}"
    if size := one_degree_per_second_in(unit):
        return f"deg/s/{size}"
    return "" if unit == "1" else _plain(unit)


def _plain(unit: str) -> str:
    """A unit in lower case, with superscripts as digits, and without spaces, brackets and signs of multiplication."""
    folded = unicodedata.normalize("NFKC", unit).lower().replace("−", "-")
    return re.sub(r"[\s()\[\]^*·.]", "", folded)


def _look_up(sizes: dict[str, float], plain: str) -> float | None:
    for pattern, size in sizes.items():
        if re.fullmatch(pattern, plain):
            return size
    return None
