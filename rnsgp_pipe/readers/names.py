"""What a column's header says: its label and unit, and which sensor, axis or other role that implies."""

import functools
import re
import unicodedata
from dataclasses import dataclass

SENSORS = ("acc", "gyr", "mag")

_TIME_UNITS = {
    "s": r"s|с|сек|秒|secs?|seconds?|sek|sekunden?",
    "ms": r"ms|мс|msecs?|millis|millisec(ond)?s?",
    "us": r"[uμ]s|[uμ]secs?|micros|microsec(ond)?s?",
    "ns": r"ns|nsecs?|nanos|nanosec(ond)?s?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "days": r"d|days?",
}
_SENSOR_UNITS = {
    "acc": r"m?g|g's|m/?\(?s(ec)?(\^|\*\*)?-?2\)?|m/s/s|mps2|mss",
    "gyr": r"(deg(rees?)?|°|o|rad(ians?)?)(/s(ec(ond)?)?|s\^?-1|ps|s)|m?dps|rps",
    "mag": r"[uμnm]?t|(micro)?tesla|microt|m?gauss|local_flux",
}
_OTHER_UNITS = r"[hk]?pa|m?bar|[uμm]?v|[cm]?m|m/s|°c?|deg\.?c?|c|k|rad|lu?x|%|hz|a\.?u\.?|lsb|counts?|n|-|no_units|utc"
# Only the letter case of a unit is put right; its spelling stays the file's.
_CASES = {unit.lower(): unit for unit in ("T", "uT", "μT", "nT", "mT", "Pa", "hPa", "kPa", "mV")}

_SENSOR_WORDS = {
    "acc": r"acc|accl|ac?cel\w*|accél\w*|acce|beschleunigung|versnelling|kiihtyvyys|gforce|ускорение|加速度",
    "gyr": r"gyr|g[iy]ro\w*|omega|angvel|drehrate|гироскоп|角速度",
    "mag": r"mag|magn|magnet\w*|magnét\w*|compass|磁场",
}
_SENSOR_LETTERS = {"a": "acc", "g": "gyr", "w": "gyr", "ω": "gyr", "m": "mag", "b": "mag"}
_PHRASES = (
    (r"\b(angular|ang|rotation|rot) (velocity|vel|rate|speed)\b|\brate of turn\b", "gyro"),
    (r"\bspecific force\b", "acc"),
    (r"^ac(?= [xyz]$)", "acc"),
    (r"^gy(?= [xyz]$)", "gyr"),
    (r"\bg force\b|\bg f(?=[xyz]$)", "gf acc "),
    (r"\b(free|lin|linear|user|raw|body)(?=acc|gyr|mag)", r"\1 "),
    (r"\b(acc|acce?l|gyro?|magn?|accelerometer|acceleration|gyroscope|magnetometer)([xyz])\b", r"\1 \2"),
    (r"\b([xyz])(acc|acce?l|gyro?|magn?|axis)\b", r"\1 \2"),
    (r"(?<!\S)([agwωm])([xyz])(?!\S)", r"\1 \2"),
    (r"^([bf])([xyz])$", r"\1 \2"),
)
_FILLER = {"axis", "achse", "field", "cal", "ln", "value", "values", "data"}
_NOT_A_READING = {
    *("angular", "ang", "std", "sd", "var", "cov", "covariance", "bias", "offset", "accuracy", "error"),
    *("dt", "clipping", "calibration", "range", "scale"),
}
_TIME = re.compile(
    r"\b(t|ts|time|times|timestamps?|timestampms|stamp|datetime|date|epoch?|unix|unixtime|utc|elapsed|uptime|clock"
    r"|zeit|zeitstempel|uhrzeit|datum|temps|tiempo|tempo|tijd|tid|aika|czas|время|时间|時間)\b"
)
_NOT_A_CLOCK = re.compile(r"\b(zone|offset|delta|diff|step|interval|duration|birth|start|end|since last)\b")
_COUNTER = re.compile(
    r"((packet|sample|frame|row|record|seq|sequence) ?(counter|count|number|num|no|nr|index|idx|id)?s?"
    r"|counter|count|index|idx|n|no|nr|i|k|unnamed 0|.*\bseq|index level 0)"
)
_SUBJECT = re.compile(
    r"(subject|subj|participant|patient|user|person|volunteer|proband|animal) ?(id|code|name|no|nr|number)?|pid"
)
_AUXILIARY = re.compile(
    r"\b(labels?|class|activity|annotation|notes?|comments?|marker|events?|flags?|status|state|id|trial|session|group"
    r"|light|lux|button|battery|batt|temp|temperature|rssi|steps|accuracy|age"
    r"|magnitude|norm|absolute|abs|total|resultant|vm|svm|enmo|(acc|accel|gyro?) mag)\b"
)
_BRACKETS = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})")
_SUFFIX = re.compile(r"(.+?)(?:\s+in\s+|\s*/\s*|[\s_,]+)((?:m_|deg_|rad_)?[^\s_]+)")


@dataclass(frozen=True)
class Meaning:
    """What a header says of its column."""

    label: str  # the header without a unit in brackets
    unit: str
    role: str  # motion, time, counter, subject, auxiliary or other
    words: str
    sensor: str | None = None
    axis: str | None = None
    qualifier: str = ""  # what tells two sensors of a kind apart, such as "left"


def _lookup(patterns: dict[str, str], text: str) -> str | None:
    return _first_match(tuple(patterns.items()), text)


@functools.lru_cache(maxsize=4096)
def _first_match(patterns: tuple[tuple[str, str], ...], text: str) -> str | None:
    text = unicodedata.normalize("NFKC", text).lower().replace(" ", "").replace("−", "-")
    return next((key for key, pattern in patterns if re.fullmatch(pattern, text)), None)


def time_unit(unit: str) -> str | None:
    return _lookup(_TIME_UNITS, unit)


def is_unit(text: str) -> bool:
    bracketed = text[:1] in ("(", "[") and text[-1:] in (")", "]")
    return bracketed or bool(_lookup(_TIME_UNITS | _SENSOR_UNITS | {"other": _OTHER_UNITS}, text))


def _words(text: str) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z]{2})(?=\d)|(?<=[xyzXYZ])(?=\d)|(?<=\d)(?=[xyzXYZ]\b)", " ", text)
    text = re.sub(r"(?<=[^\x00-\x7f])(?=[XYZ]$)", " ", text)
    # These stand apart also in a name that has lost its capitals.
    text = re.sub(
        r"(?:accelerometer|acceleration|gyroscope|magnetometer)s?|timestamp(?:s|ms)?", r" \g<0> ", text.lower()
    )
    return " ".join(re.findall(r"[^\W_]+", text))


@functools.lru_cache(maxsize=4096)
def sensor_named(text: str) -> str | None:
    """The one sensor that a file's name or a title mentions."""
    found = {_lookup(_SENSOR_WORDS, word) for word in _words(text).split()} - {None}
    return found.pop() if len(found) == 1 else None


def without_time_words(words: str) -> list[str]:
    """What the words of a time column's name say besides the time, such as whose it is."""
    rest = re.sub(r"\b(since \w+|series)\b", "", _TIME.sub("", words))
    return [word for word in rest.split() if not time_unit(word)]


def sensor_measured(meaning: Meaning) -> str | None:
    """The sensor whose readings a column holds, by its name alone."""
    return None if _NOT_A_READING.intersection(meaning.words.split()) else sensor_named(meaning.words)


def _split_unit(header: str) -> tuple[str, str, str]:
    """The label, the part of it that names the quantity, and the unit."""
    if match := _BRACKETS.fullmatch(header):
        inside = (match[2] or match[3] or match[4] or "").strip()
        if match[1] and inside.lower() not in ("x", "y", "z") and not inside.isdigit():
            return match[1], match[1], inside
    quantity, comma, after_comma = (part.strip() for part in header.rpartition(","))
    if quantity and comma and is_unit(after_comma):
        return header, quantity, after_comma
    if match := _SUFFIX.fullmatch(header):
        unit = match[2].replace("_", "/")
        after_axis = re.search(r"\b[agm]?[xyz]\b|(acc|gyro?|mag)[xyz]\b", _words(match[1]))
        if (after_axis and _lookup(_SENSOR_UNITS, unit)) or (time_unit(unit) and _TIME.search(_words(match[1]))):
            return header, match[1], unit
    return header, header, ""


def _cased(unit: str, sensor: str | None) -> str:
    if sensor == "mag" and unit.lower() in ("g", "mg"):
        return unit
    known = _lookup(_SENSOR_UNITS, unit) or time_unit(unit)
    return _CASES.get(unit.lower(), unit.lower() if known and unit.isupper() else unit)


def _motion(words: str, unit: str) -> tuple[str | None, str, str] | None:
    """The sensor (None if only the axis is named), the axis and the qualifier."""
    for pattern, replacement in _PHRASES:
        words = re.sub(pattern, replacement, words)
    tokens = [token for token in words.split() if token not in _FILLER]
    axes = [token for token in tokens if token in ("x", "y", "z")]
    if len(axes) != 1 or _NOT_A_READING.intersection(tokens) or time_unit(unit) == "s":
        return None
    tokens.remove(axes[0])
    by_unit = _lookup(_SENSOR_UNITS, unit)
    if named := [(token, sensor) for token in tokens if (sensor := _lookup(_SENSOR_WORDS, token))]:
        token, sensor = named[-1]
    elif letters := [token for token in tokens[:1] + tokens[-1:] if token in _SENSOR_LETTERS]:
        token, sensor = letters[0], _SENSOR_LETTERS[letters[0]]
        if by_unit and not (sensor == "mag" and unit.lower() in ("g", "mg")):
            sensor = by_unit
        elif not by_unit and re.fullmatch(r"[cm]?m|n ?m|m/s", unit.lower()):
            return None
    else:
        return (by_unit, axes[0], "_".join(tokens)) if by_unit or not tokens else None
    tokens.remove(token)
    return sensor, axes[0], "_".join(token for token in tokens if _lookup(_SENSOR_WORDS, token) != sensor)


def _role(words: str, unit: str) -> str:
    if _SUBJECT.fullmatch(words):
        return "subject"
    if (_TIME.search(words) or time_unit(words) not in (None, "h", "days", "min")) and not _NOT_A_CLOCK.search(words):
        measures_something_else = _lookup(_SENSOR_UNITS, unit) or re.fullmatch(r"°c|deg.*|k", unit.lower())
        return "other" if measures_something_else else "time"
    if _COUNTER.fullmatch(words):
        return "counter"
    return "auxiliary" if _AUXILIARY.search(words) else "other"


@functools.lru_cache(maxsize=4096)
def interpret(header: str, unit: str = "") -> Meaning:
    """The meaning of a header. `unit` is one stated apart from it, as in a row of units."""
    # pandas numbers the columns that share a name, after their unit.
    header = re.sub(r"(?<=[\])])\.\d+$", "", " ".join(header.split()))
    plain = unicodedata.normalize("NFKC", header)
    if len(plain) > 200:
        return Meaning(header, unit, "other", "")
    label, quantity, stated = _split_unit(plain)
    if not stated:
        label = header
    elif label != plain and (original := _BRACKETS.fullmatch(header)):
        label, stated = original[1], (original[2] or original[3] or original[4]).strip()
    unit, words = unit or stated, _words(quantity)
    if motion := _motion(words, unit):
        return Meaning(label, _cased(unit, motion[0]), "motion", words, *motion)
    role = _role(words, unit)
    if role == "time" and not time_unit(unit):
        unit = next((word for word in words.split() if time_unit(word) in ("s", "ms", "us", "ns")), unit)
    return Meaning(label, _cased(unit, None), role, words)
