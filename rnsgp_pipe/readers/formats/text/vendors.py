"""What particular devices' exports say, or leave unsaid, beyond the table itself. One function a vendor."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.names import sensor_named
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import Floats, Hints
from rnsgp_pipe.readers.time import dates

_ACC = ["acc_x", "acc_y", "acc_z"]
_GYR = ["gyr_x", "gyr_y", "gyr_z"]
_RATE = re.compile(
    r"(?:(?:sampl\w*|output|update|data|measurement)[ _]?(?:rate|freq\w*)|^\W*(?:rate|frequency|fs|odr)|sampled at)"
    r"(?:[ _]?[(\[]?hz[)\]]?)?[\s:=,;|\"]+(\d+(?:[.,]\d+)?)[ ,;\t\"]*(khz|hz|$)",
    re.IGNORECASE | re.MULTILINE,
)

# A number between these, from the year 2001 to 2096, is taken for seconds since 1970.
_EARLIEST_UNIX_SECONDS = 1e9
_LATEST_UNIX_SECONDS = 4e9
# The export of epochs from GENEActiv has so many columns.
_GENEACTIV_EPOCH_COLUMNS = 12
# Between 10 and 1,000 Hz, a step of SampleTimeFine exceeds so many ticks in microseconds, but not in tenths of a ms.
_XSENS_STEP_TICKS = 1000
# A larger number in the second row, in Hz, is not taken for Empatica's rate.
_EMPATICA_HIGHEST_RATE = 1024
# activPAL counts days as spreadsheets do. These are the years 1982 and 2119, and a step between rows of 8.64 s.
_EARLIEST_SERIAL_DAY = 30_000
_LATEST_SERIAL_DAY = 80_000
_LONGEST_STEP_DAYS = 1e-4
# Axivity's widest range, in g. A median above the second figure speaks for another unit, such as m/s2.
_AXIVITY_RANGE_G = 16
_HIGHEST_MEDIAN_G = 2


@dataclass(frozen=True)
class Head:
    """The top of a text file."""

    file_name: str
    preamble: str  # the lines above the header
    names: list[str]
    cells: list[str]  # of the first row
    numbers: Floats  # the first rows, with NaN for what is not a number

    @property
    def unnamed(self) -> bool:
        return not any(self.names)

    def search(self, pattern: str) -> str | None:
        """The first group of `pattern` in the preamble, whatever its case."""
        match = re.search(pattern, self.preamble, re.IGNORECASE | re.MULTILINE)
        return match[1] if match else None

    def has(self, pattern: str) -> bool:
        """Whether the whole name of a column matches `pattern`, whatever its case."""
        return any(re.fullmatch(pattern, name, re.IGNORECASE) for name in self.names)


@dataclass(frozen=True)
class Vendor:
    """What knowing the device adds to a table."""

    hints: Hints
    names: list[str] | None = None
    header_rows: int = 0  # that look like data


def stated_rate(text: str) -> float | None:
    """The sample rate in Hz that a preamble states, unless that is zero."""
    match = _RATE.search(text)
    if not match:
        return None
    number, unit = match.groups()
    rate = float(number.replace(",", ".")) * (1000 if unit.lower() == "khz" else 1)
    return rate or None


def stated_offset(text: str) -> str | None:
    """The time zone that a preamble states, as an offset from UTC such as +01:00."""
    match = re.search(r"time ?zone\W+?(?:GMT|UTC)? ?([-+]?)(\d\d?)(?::(\d\d))?", text, re.IGNORECASE)
    if not match:
        return None
    sign, hours, minutes = match.groups()
    return f"{sign or '+'}{int(hours):02}:{minutes or '00'}"


def stated_ranges(text: str) -> dict[str, tuple[float, float]]:
    """The sensors' full scales in a preamble, by sensor and unit."""
    ranges = {}
    for key, unit in (("acc g", r"g\b"), ("gyr deg/s", "(?:dps|deg/s|°/s)")):
        if match := re.search(rf"(?i)(?:range|full.?scale)\W{{1,8}}?(?:±|\+/?-)? ?(\d{{1,4}}) ?{unit}", text):
            ranges[key] = (-float(match[1]), float(match[1]))
    if match := re.search(r"(?m)^(?:Accelerometer )?Range\W+?(-\d{1,2}) to (\d{1,2})\b", text):
        ranges["acc g"] = (float(match[1]), float(match[2]))
    if "gyr deg/s" in ranges:
        ranges["gyr dps"] = ranges["gyr °/s"] = ranges["gyr deg/s"]
    return ranges


def _is_unix_seconds(number: float) -> bool:
    return _EARLIEST_UNIX_SECONDS < number < _LATEST_UNIX_SECONDS


def _metabase(head: Head) -> Vendor | None:
    """MbientLab's MetaBase app, which puts the rate in the file's name."""
    if not (head.has(r"epoch? *\(ms\)") and head.has(r"elapsed *\(s\)")):
        return None
    # The offset in the header is often wrong, so it is not passed on.
    match = re.search(r"_(\d+\.\d+)Hz", head.file_name)
    rate = float(match[1]) if match else None
    return Vendor(Hints("MetaBase CSV", rate=rate or None))


def _actilife(head: Head) -> Vendor | None:
    """ActiGraph's ActiLife, whose preamble states the rate, the start and the order of a date's fields."""
    if not head.search(r"(created by actigraph)"):
        return None
    epoch = head.search(r"epoch period \(hh:mm:ss\)\W+(\d+:\d+:\d+)")
    if epoch and epoch.strip("0:"):
        seconds = sum(int(part) * scale for part, scale in zip(epoch.split(":"), (3600, 60, 1), strict=True))
        raise InputError(
            f"this ActiGraph file holds activity counts summed over epochs of {seconds} s, not raw acceleration, "
            "so there is no signal to smooth; export the raw data from ActiLife, or read the .gt3x file"
        )
    pattern = head.search(r"date format\W+([dmy]+\W+[dmy]+\W+[dmy]+)") or ""
    order = "".join(dict.fromkeys(re.findall("[dmy]", pattern.lower())))
    order_hint = order if order in ("dmy", "mdy", "ymd") else None
    day = head.search(r"start date\W+(\d+[-/.]\w+[-/.]\d+)")
    clock = head.search(r"start time\W+(\d+[:.]\d+[:.]\d+)")
    hints = Hints(
        "ActiLife CSV",
        rate=float(head.search(r"\bat\W+(\d+)\W+hz") or 0) or None,
        start=dates.parse_one(f"{day} {clock}", order_hint),
        date_order=order_hint,
        units={"acc": "g", "gyr": "deg/s", "mag": "uT"},
        sleeps=True,
    )
    if head.unnamed:
        names_by_width = {3: _ACC, 4: ["time", *_ACC]}
        return Vendor(hints, names_by_width.get(len(head.names)))
    return Vendor(hints, [re.sub(r"(?i)^axis ?[123]$", r"\g<0> (g)", name) for name in head.names])


def _geneactiv(head: Head) -> Vendor | None:
    """GENEActiv's CSV export, which has a long preamble but no names for its columns."""
    if not head.search(r"device type\W+(geneactiv)"):
        return None
    names = ["time", *_ACC, "light (lux)", "button", "temperature (°C)"]
    if len(head.names) == _GENEACTIV_EPOCH_COLUMNS and head.unnamed:
        raise InputError(
            "this GENEActiv file holds means over epochs, not raw acceleration; export the raw data, or read the .bin"
        )
    fits = head.unnamed and 4 <= len(head.names) <= len(names)
    return Vendor(Hints("GENEActiv CSV", units={"acc": "g"}), names[: len(head.names)] if fits else None)


def _xsens(head: Head) -> Vendor | None:
    """Xsens DOT sensors, whose SampleTimeFine counts microseconds, and the others, which count tenths of a ms."""
    has_slashed_preamble = head.search(r"^\"?(//)")
    if not (head.has("sample ?time ?fine") or (head.has("(packet)?counter") and has_slashed_preamble)):
        return None
    clock_columns = [index for index, name in enumerate(head.names) if re.fullmatch("(?i)sample ?time ?fine", name)]
    is_dot = bool(head.search("(devicetag|outputrate)"))
    if not is_dot and not has_slashed_preamble and clock_columns:
        # Without a preamble, the step tells.
        steps = np.abs(np.diff(head.numbers[:, clock_columns[0]]))
        is_dot = bool(2 * (steps > _XSENS_STEP_TICKS).sum() >= len(steps))
    tick = "us" if is_dot else "100us"
    names = [f"{name} ({tick})" if index in clock_columns else name for index, name in enumerate(head.names)]
    units = {"acc": "m/s2", "gyr": "deg/s" if is_dot else "rad/s", "mag": "a.u."}
    return Vendor(Hints("Xsens DOT CSV" if is_dot else "Xsens text", units=units), names)


def _shimmer(head: Head) -> Vendor | None:
    """Shimmer puts the device's name before each column's. With only one device, that prefix is dropped."""
    prefixes = [match[1] for name in head.names if (match := re.fullmatch(r"(?i)(.+_)timestamp\w*_(?:un)?cal", name))]
    if not prefixes:
        return None
    names = [name.removeprefix(prefixes[0]) for name in head.names] if len(set(prefixes)) == 1 else None
    return Vendor(Hints("Shimmer CSV"), names)


def _mhealth(head: Head) -> Vendor | None:
    """The mHealth format, whose columns X, Y and Z are acceleration in g."""
    return Vendor(Hints("mHealth CSV", sensor="acc", units={"acc": "g"})) if head.has("header.time.stamp") else None


def _sensor_logger(head: Head) -> Vendor | None:
    """The Sensor Logger app, which writes a file for each sensor and states no units."""
    if not (head.has("time") and head.has("seconds.elapsed")):
        return None
    units = {"gyr": "rad/s", "mag": "uT"}
    # The uncalibrated accelerometer is in g on iOS unless a switch was set, so its unit is left open.
    name = head.file_name.lower()
    if re.search("accelerometer|totalacceleration", name) and "uncalibrated" not in name:
        units["acc"] = "m/s2"
    return Vendor(Hints("Sensor Logger CSV", units=units))


def _labview(head: Head) -> Vendor | None:
    """A LabVIEW measurement file, whose X_Value is time in seconds unless the preamble says otherwise."""
    if not head.search(r"^(labview measurement)") or head.search(r"^x_dimension\W+(?!time)(\w)"):
        return None
    return Vendor(Hints("LabVIEW text"), ["time (s)" if name == "X_Value" else name for name in head.names])


def _delsys(head: Head) -> Vendor | None:
    """Trigno Discover names each sensor two lines above its first column."""
    if not head.search(r"(trigno discover)"):
        return None
    lines = head.preamble.splitlines()
    mode_line = next((index for index, line in enumerate(lines) if index and "sensor mode" in line.lower()), None)
    sensor_cells = []
    if mode_line is not None:
        sensor_cells = [cell.strip(' "') for cell in re.split(r"[,;\t]", lines[mode_line - 1])]
    has_several_sensors = sum(map(bool, sensor_cells)) > 1
    names = []
    sensor = ""
    for name, cell in zip(head.names, sensor_cells + [""] * len(head.names), strict=False):
        # A sensor's name ends in a number in brackets, and holds until the next name.
        sensor = re.sub(r"\s*\(\d+\)$", "", cell) or sensor
        names.append(f"{sensor} {name}" if name and has_several_sensors else name)
    return Vendor(Hints("Delsys Trigno CSV"), names)


def _empatica(head: Head) -> Vendor | None:
    """The Empatica E4: the first row is the start and the second the rate, once for each column."""
    if not head.unnamed or len(head.numbers) < 3 or len(head.names) not in (1, 3):
        return None
    start, rate = head.numbers[:2]
    stamp = dates.parse_one(head.cells[0]) if len(set(head.cells)) == 1 else None
    if stamp is None and _is_unix_seconds(start[0]) and (start == start[0]).all():
        # In nanoseconds, by way of whole microseconds, which a float still holds exactly.
        stamp = round(start[0] * 1e6) * 1000
    if stamp is None or not (0 < rate[0] <= _EMPATICA_HIGHEST_RATE and (rate == rate[0]).all()):
        return None
    hints = Hints("Empatica E4 CSV", rate=float(rate[0]), start=stamp, utc=True, units={"acc": "1/64 g"})
    return Vendor(hints, _ACC if len(start) == 3 else None, header_rows=2)


def _activpal(head: Head) -> Vendor | None:
    """activPAL writes no header: a spreadsheet's serial day, then three axes in counts of 8 or 10 bits."""
    if not head.unnamed or len(head.names) != 4:
        return None
    days = head.numbers[:, 0]
    days = days[np.isfinite(days)]
    counts = head.numbers[:, 1:]
    counts = counts[np.isfinite(counts)]
    if not len(days) or not len(counts) or not _EARLIEST_SERIAL_DAY < days[0] < _LATEST_SERIAL_DAY:
        return None
    if not 0 <= days[-1] - days[0] < _LONGEST_STEP_DAYS * len(days):
        return None
    if not ((counts == np.rint(counts)) & (counts >= 0) & (counts < 2**10)).all():
        return None
    unit = "8-bit ADC" if counts.max() < 2**8 else "10-bit ADC"
    return Vendor(Hints("activPAL CSV", units={"acc": unit}), ["time", *_ACC])


def _axivity(head: Head) -> Vendor | None:
    """Axivity writes no header: a date or Unix seconds, acceleration in g, and from an AX6 the gyroscope."""
    if not head.unnamed or len(head.names) not in (4, 7) or sensor_named(head.file_name) in ("gyr", "mag"):
        return None
    is_dated = dates.kind_of(head.cells[0]) == "local" or _is_unix_seconds(head.numbers[0, 0])
    peaks = np.abs(head.numbers[:, 1:4]).max(axis=1)
    peaks = peaks[np.isfinite(peaks)]
    if not is_dated or not len(peaks) or peaks.max() > _AXIVITY_RANGE_G or np.median(peaks) > _HIGHEST_MEDIAN_G:
        return None
    names = ["time", *_ACC, *_GYR][: len(head.names)]
    warning = (
        f"the file has no header, and was read as Axivity writes it ({', '.join(names)}); "
        f"{spell('names')} and {spell('units')} override that"
    )
    return Vendor(Hints("Axivity CSV", units={"acc": "g", "gyr": "deg/s"}, warnings=(warning,)), names)


_VENDORS: tuple[Callable[[Head], Vendor | None], ...] = (
    _metabase,
    _actilife,
    _geneactiv,
    _xsens,
    _shimmer,
    _mhealth,
    _sensor_logger,
    _labview,
    _delsys,
    _empatica,
    _activpal,
    _axivity,
)


def identify(head: Head, named_by_user: bool) -> Vendor:
    """The first vendor that fits, with the rate, the zone and the ranges that any preamble may state."""
    # These two guess the columns from their values alone, which the user's names overrule.
    overruled = (_activpal, _axivity) if named_by_user else ()
    matches = (describe(head) for describe in _VENDORS if describe not in overruled)
    vendor = next(filter(None, matches), Vendor(Hints("text")))
    hints = replace(
        vendor.hints,
        rate=vendor.hints.rate or stated_rate(head.preamble),
        utc_offset=stated_offset(head.preamble),
        ranges=stated_ranges(head.preamble),
    )
    return replace(vendor, hints=hints)
