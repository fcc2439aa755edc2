"""What a column's header says: its label and unit, and which sensor, axis or other role that implies."""

import functools
import re
import unicodedata
from dataclasses import dataclass

SENSORS = ("acc", "gyr", "mag")

# A longer header is prose, and is not searched for a meaning.
_LONGEST_HEADER = 200
# The answers that each cached function keeps. The files of a study repeat the same headers.
_CACHE_SIZE = 4096

# The tables of units and words give a pattern of spellings for each key. `_lookup` searches them.
_TIME_UNITS = {
    "s": r"s|с|сек|秒|secs?|seconds?|sek|sekunden?",
    "ms": r"ms|мс|msecs?|millis|millisec(ond)?s?",
    "us": r"[uμ]s|[uμ]secs?|micros|microsec(ond)?s?",
    "ns": r"ns|nsecs?|nanos|nanosec(ond)?s?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "days": r"d|days?",
}
_SECOND_AND_BELOW = ("s", "ms", "us", "ns")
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
# Replacements, made in this order, that turn the words of a header into a sensor's word and an axis of its own.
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
# Words that say nothing of which channel a column is.
_FILLER = {"axis", "achse", "field", "cal", "ln", "value", "values", "data"}
# Words that mark a column as a figure about a sensor, or as another quantity, although it names a sensor and an axis.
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
# A label, and then its unit in [], () or {}. Round brackets may hold another pair, as in (m/(s^2)).
_BRACKETS = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})")
# A label, and then what may be its unit, as in "ax in g", "t / s" or "gyr_x_deg_s".
_SUFFIX = re.compile(r"(.+?)(?:\s+in\s+|\s*/\s*|[\s_,]+)((?:m_|deg_|rad_)?[^\s_]+)")
_AXIS_IN_WORDS = re.compile(r"\b[agm]?[xyz]\b|(acc|gyro?|mag)[xyz]\b")
# Where words meet with nothing between them: accX, acc1, x1 and 1x.
_WORD_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z]{2})(?=\d)|(?<=[xyzXYZ])(?=\d)|(?<=\d)(?=[xyzXYZ]\b)")
_AXIS_AFTER_OTHER_SCRIPT = re.compile(r"(?<=[^\x00-\x7f])(?=[XYZ]$)")
# These stand apart also in a name that has lost its capitals.
_LONG_WORDS = re.compile(r"(?:accelerometer|acceleration|gyroscope|magnetometer)s?|timestamp(?:s|ms)?")


@dataclass(frozen=True)
class Meaning:
    """What a header says of its column."""

    label: str  # the header without a unit in brackets
    unit: str
    role: str  # motion, time, counter, subject, auxiliary or other
    words: str  # of the label, in lower case and with one space between them
    sensor: str | None = None
    axis: str | None = None
    qualifier: str = ""  # what tells two sensors of a kind apart, such as "left"


def _lookup(patterns: dict[str, str], text: str) -> str | None:
    """The first key whose pattern matches the whole text, whatever its case and its spaces."""
    return _cached_lookup(tuple(patterns.items()), text)


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _cached_lookup(patterns: tuple[tuple[str, str], ...], text: str) -> str | None:
    text = unicodedata.normalize("NFKC", text).lower().replace(" ", "").replace("−", "-")
    return next((key for key, pattern in patterns if re.fullmatch(pattern, text)), None)


def time_unit(unit: str) -> str | None:
    """The standard name of a unit of time, such as "ms" for "millis"; None for any other text."""
    return _lookup(_TIME_UNITS, unit)


def is_unit(text: str) -> bool:
    """Whether a cell holds a known unit, or anything in brackets."""
    bracketed = text[:1] in ("(", "[") and text[-1:] in (")", "]")
    return bracketed or bool(_lookup(_TIME_UNITS | _SENSOR_UNITS | {"other": _OTHER_UNITS}, text))


def _words(text: str) -> str:
    """The words of a name, in lower case and with one space between them: "leftAcc_X" gives "left acc x"."""
    text = _WORD_BOUNDARY.sub(" ", text)
    text = _AXIS_AFTER_OTHER_SCRIPT.sub(" ", text)
    text = _LONG_WORDS.sub(r" \g<0> ", text.lower())
    return " ".join(re.findall(r"[^\W_]+", text))


@functools.lru_cache(maxsize=_CACHE_SIZE)
def sensor_named(text: str) -> str | None:
    """The one sensor that a file's name or a title mentions; None if it mentions none, or several."""
    sensors = {_lookup(_SENSOR_WORDS, word) for word in _words(text).split()} - {None}
    return sensors.pop() if len(sensors) == 1 else None


def without_time_words(words: str) -> list[str]:
    """What the words of a time column's name say besides the time, such as whose it is."""
    rest = re.sub(r"\b(since \w+|series)\b", "", _TIME.sub("", words))
    return [word for word in rest.split() if not time_unit(word)]


def sensor_measured(meaning: Meaning) -> str | None:
    """The sensor whose readings a column holds, by its name alone."""
    return None if _NOT_A_READING.intersection(meaning.words.split()) else sensor_named(meaning.words)


def _in_brackets(match: re.Match[str]) -> str:
    """The text in whichever kind of brackets `_BRACKETS` has matched."""
    return (match[2] or match[3] or match[4] or "").strip()


def _split_unit(header: str) -> tuple[str, str, str]:
    """A header's label, the part of it that names the quantity, and its unit, which is "" if there is none."""
    if match := _BRACKETS.fullmatch(header):
        label = match[1]
        inside = _in_brackets(match)
        is_axis_or_index = inside.lower() in ("x", "y", "z") or inside.isdigit()
        if label and not is_axis_or_index:
            return label, label, inside
    quantity, comma, after_comma = (part.strip() for part in header.rpartition(","))
    if quantity and comma and is_unit(after_comma):
        return header, quantity, after_comma
    if match := _SUFFIX.fullmatch(header):
        quantity = match[1]
        unit = match[2].replace("_", "/")
        # A last word is a unit only if it suits the words before it.
        words = _words(quantity)
        suits_a_sensor = _AXIS_IN_WORDS.search(words) and _lookup(_SENSOR_UNITS, unit)
        suits_a_clock = time_unit(unit) and _TIME.search(words)
        if suits_a_sensor or suits_a_clock:
            return header, quantity, unit
    return header, header, ""


def _is_gauss(unit: str, sensor: str | None) -> bool:
    """Whether G or mG is a magnetometer's gauss, and not an accelerometer's g."""
    return sensor == "mag" and unit.lower() in ("g", "mg")


def _in_usual_case(unit: str, sensor: str | None) -> str:
    """A known unit with its usual capitals, such as "uT" for "UT" and "deg/s" for "DEG/S"."""
    if _is_gauss(unit, sensor):
        return unit
    if unit.lower() in _CASES:
        return _CASES[unit.lower()]
    known = _lookup(_SENSOR_UNITS, unit) or time_unit(unit)
    return unit.lower() if known and unit.isupper() else unit


def _motion_channel(words: str, unit: str) -> tuple[str | None, str, str] | None:
    """The sensor (None if only the axis is named), axis and qualifier of a motion channel; None for another column.

    The sensor is known by a word such as "gyro", else by its unit, and else by a letter such as the g of "gx".
    """
    for pattern, replacement in _PHRASES:
        words = re.sub(pattern, replacement, words)
    tokens = [token for token in words.split() if token not in _FILLER]
    axes = [token for token in tokens if token in ("x", "y", "z")]
    if len(axes) != 1 or _NOT_A_READING.intersection(tokens) or time_unit(unit) == "s":
        return None
    axis = axes[0]
    tokens.remove(axis)

    sensor_by_unit = _lookup(_SENSOR_UNITS, unit)
    sensor_words = [token for token in tokens if _lookup(_SENSOR_WORDS, token)]
    sensor_letters = [token for token in tokens[:1] + tokens[-1:] if token in _SENSOR_LETTERS]
    if sensor_words:
        sensor_token = sensor_words[-1]
        sensor = _lookup(_SENSOR_WORDS, sensor_token)
    elif sensor_letters:
        sensor_token = sensor_letters[0]
        sensor = _SENSOR_LETTERS[sensor_token]
        if sensor_by_unit and not _is_gauss(unit, sensor):
            sensor = sensor_by_unit
        elif not sensor_by_unit and re.fullmatch(r"[cm]?m|n ?m|m/s", unit.lower()):
            # A position, a velocity, or a moment such as the Mx of a force plate.
            return None
    elif sensor_by_unit or not tokens:
        return sensor_by_unit, axis, "_".join(tokens)
    else:
        return None
    tokens.remove(sensor_token)
    qualifier = "_".join(token for token in tokens if _lookup(_SENSOR_WORDS, token) != sensor)
    return sensor, axis, qualifier


def _role(words: str, unit: str) -> str:
    """The role of a column that is no motion channel: subject, time, counter, auxiliary or other."""
    if _SUBJECT.fullmatch(words):
        return "subject"
    names_time = _TIME.search(words) or time_unit(words) in _SECOND_AND_BELOW
    if names_time and not _NOT_A_CLOCK.search(words):
        # T may also be a temperature, in °C or K.
        measures_something_else = _lookup(_SENSOR_UNITS, unit) or re.fullmatch(r"°c|deg.*|k", unit.lower())
        return "other" if measures_something_else else "time"
    if _COUNTER.fullmatch(words):
        return "counter"
    return "auxiliary" if _AUXILIARY.search(words) else "other"


@functools.lru_cache(maxsize=_CACHE_SIZE)
def interpret(header: str, unit: str = "") -> Meaning:
    """The meaning of a header. `unit` is one stated apart from it, as in a row of units."""
    header = " ".join(header.split())
    # pandas numbers the columns that share a name, after their unit.
    header = re.sub(r"(?<=[\])])\.\d+$", "", header)
    normalised = unicodedata.normalize("NFKC", header)
    if len(normalised) > _LONGEST_HEADER:
        return Meaning(header, unit, "other", "")

    label, quantity, header_unit = _split_unit(normalised)
    # Where they can, the label and the unit keep the file's own characters, such as the ² that NFKC makes a 2.
    if not header_unit:
        label = header
    elif label != normalised and (original := _BRACKETS.fullmatch(header)):
        label = original[1]
        header_unit = _in_brackets(original)
    unit = unit or header_unit
    words = _words(quantity)

    if motion := _motion_channel(words, unit):
        sensor, axis, qualifier = motion
        return Meaning(label, _in_usual_case(unit, sensor), "motion", words, sensor, axis, qualifier)
    role = _role(words, unit)
    if role == "time" and not time_unit(unit):
        unit = next((word for word in words.split() if time_unit(word) in _SECOND_AND_BELOW), unit)
    return Meaning(label, _in_usual_case(unit, None), role, words)
