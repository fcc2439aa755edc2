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
        match = re.search(pattern, self.preamble, re.IGNORECASE | re.MULTILINE)
        return match[1] if match else None

    def has(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, name, re.IGNORECASE) for name in self.names)


@dataclass(frozen=True)
class Vendor:
    """What knowing the device adds to a table."""

    hints: Hints
    names: list[str] | None = None
    header_rows: int = 0  # that look like data


def stated_rate(text: str) -> float | None:
    match = _RATE.search(text)
    return (float(match[1].replace(",", ".")) * (1000 if match[2].lower() == "khz" else 1) or None) if match else None


def stated_offset(text: str) -> str | None:
    match = re.search(r"time ?zone\W+?(?:GMT|UTC)? ?([-+]?)(\d\d?)(?::(\d\d))?", text, re.IGNORECASE)
    return f"{match[1] or '+'}{int(match[2]):02}:{match[3] or '00'}" if match else None


def stated_ranges(text: str) -> dict[str, tuple[float, float]]:
    """The sensors' full scales in a preamble, by sensor and unit."""
    ranges = {}
    for key, unit in (("acc g", r"g\b"), ("gyr deg/s", "(?:dps|deg/s|°/s)")):
        if match := re.search(rf"(?i)(?:range|full.?scale)\W{{1,8}}?(?:±|\+/?-)? ?(\d{{1,4}}) ?{unit}", text):
            ranges[key] = (-float(match[1]), float(match[1]))
    if match := re.search(r"(?m)^(?:Accelerometer )?Range\W+?(-\d{1,2}) to (\d{1,2})\b", text):
        ranges["acc g"] = (float(match[1]), float(match[2]))
    return ranges | {f"gyr {unit}": ranges["gyr deg/s"] for unit in ("dps", "°/s") if "gyr deg/s" in ranges}


def _metabase(head: Head) -> Vendor | None:
    if not (head.has(r"epoch? *\(ms\)") and head.has(r"elapsed *\(s\)")):
        return None
    # The offset in the header is often wrong, so it is not passed on.
    rate = re.search(r"_(\d+\.\d+)Hz", head.file_name)
    return Vendor(Hints("MetaBase CSV", rate=float(rate[1]) or None if rate else None))


def _actilife(head: Head) -> Vendor | None:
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
    day, clock = head.search(r"start date\W+(\d+[-/.]\w+[-/.]\d+)"), head.search(r"start time\W+(\d+[:.]\d+[:.]\d+)")
    hints = Hints(
        "ActiLife CSV",
        rate=float(head.search(r"\bat\W+(\d+)\W+hz") or 0) or None,
        start=dates.parse_one(f"{day} {clock}", order_hint),
        date_order=order_hint,
        units={"acc": "g", "gyr": "deg/s", "mag": "uT"},
        sleeps=True,
    )
    if head.unnamed:
        return Vendor(hints, {3: _ACC, 4: ["time", *_ACC]}.get(len(head.names)))
    return Vendor(hints, [re.sub(r"(?i)^axis ?[123]$", r"\g<0> (g)", name) for name in head.names])


def _geneactiv(head: Head) -> Vendor | None:
    if not head.search(r"device type\W+(geneactiv)"):
        return None
    names = ["time", *_ACC, "light (lux)", "button", "temperature (°C)"]
    if len(head.names) == 12 and head.unnamed:
        raise InputError(
            "this GENEActiv file holds means over epochs, not raw acceleration; export the raw data, or read the .bin"
        )
    fits = head.unnamed and 4 <= len(head.names) <= len(names)
    return Vendor(Hints("GENEActiv CSV", units={"acc": "g"}), names[: len(head.names)] if fits else None)


def _xsens(head: Head) -> Vendor | None:
    if not (head.has("sample ?time ?fine") or (head.has("(packet)?counter") and head.search(r"^\"?(//)"))):
        return None
    fine = [index for index, name in enumerate(head.names) if re.fullmatch("(?i)sample ?time ?fine", name)]
    # DOT sensors count microseconds, and the others tenths of a millisecond. Without a preamble, the step tells.
    slow = bool(fine) and 2 * (np.abs(np.diff(head.numbers[:, fine[0]])) > 1000).sum() >= len(head.numbers) - 1
    dot = head.search("(devicetag|outputrate)") or (slow and not head.search(r"^\"?(//)"))
    names = [f"{name} ({'us' if dot else '100us'})" if i in fine else name for i, name in enumerate(head.names)]
    units = {"acc": "m/s2", "gyr": "deg/s" if dot else "rad/s", "mag": "a.u."}
    return Vendor(Hints("Xsens DOT CSV" if dot else "Xsens text", units=units), names)


def _shimmer(head: Head) -> Vendor | None:
    prefixes = [match[1] for name in head.names if (match := re.fullmatch(r"(?i)(.+_)timestamp\w*_(?:un)?cal", name))]
    if not prefixes:
        return None
    names = [name.removeprefix(prefixes[0]) for name in head.names] if len(set(prefixes)) == 1 else None
    return Vendor(Hints("Shimmer CSV"), names)


def _mhealth(head: Head) -> Vendor | None:
    return Vendor(Hints("mHealth CSV", sensor="acc", units={"acc": "g"})) if head.has("header.time.stamp") else None


def _sensor_logger(head: Head) -> Vendor | None:
    if not (head.has("time") and head.has("seconds.elapsed")):
        return None
    units = {"gyr": "rad/s", "mag": "uT"}
    # The uncalibrated accelerometer is in g on iOS unless a switch was set, so its unit is left open.
    name = head.file_name.lower()
    if re.search("accelerometer|totalacceleration", name) and "uncalibrated" not in name:
        units["acc"] = "m/s2"
    return Vendor(Hints("Sensor Logger CSV", units=units))


def _labview(head: Head) -> Vendor | None:
    if not head.search(r"^(labview measurement)") or head.search(r"^x_dimension\W+(?!time)(\w)"):
        return None
    return Vendor(Hints("LabVIEW text"), ["time (s)" if name == "X_Value" else name for name in head.names])


def _delsys(head: Head) -> Vendor | None:
    """Trigno Discover names each sensor two lines above its first column."""
    if not head.search(r"(trigno discover)"):
        return None
    lines = head.preamble.splitlines()
    above = next((n - 1 for n, line in enumerate(lines) if n and "sensor mode" in line.lower()), None)
    cells = [] if above is None else [cell.strip(' "') for cell in re.split(r"[,;\t]", lines[above])]
    names, sensor = [], ""
    for name, cell in zip(head.names, cells + [""] * len(head.names), strict=False):
        sensor = re.sub(r"\s*\(\d+\)$", "", cell) or sensor
        names.append(f"{sensor} {name}" if name and sum(map(bool, cells)) > 1 else name)
    return Vendor(Hints("Delsys Trigno CSV"), names)


def _empatica(head: Head) -> Vendor | None:
    """The first row is the start and the second the rate, once for each column."""
    if not head.unnamed or len(head.numbers) < 3 or len(head.names) not in (1, 3):
        return None
    start, rate = head.numbers[:2]
    stamp = dates.parse_one(head.cells[0]) if len(set(head.cells)) == 1 else None
    if stamp is None and 1e9 < start[0] < 4e9 and (start == start[0]).all():
        stamp = round(start[0] * 1e6) * 1000
    if stamp is None or not (0 < rate[0] <= 1024 and (rate == rate[0]).all()):
        return None
    hints = Hints("Empatica E4 CSV", rate=float(rate[0]), start=stamp, utc=True, units={"acc": "1/64 g"})
    return Vendor(hints, _ACC if len(start) == 3 else None, header_rows=2)


def _activpal(head: Head) -> Vendor | None:
    if not head.unnamed or len(head.names) != 4:
        return None
    days, counts = head.numbers[:, 0], head.numbers[:, 1:]
    days, counts = days[np.isfinite(days)], counts[np.isfinite(counts)]
    if not (len(days) and len(counts) and 30_000 < days[0] < 80_000 and 0 <= days[-1] - days[0] < 1e-4 * len(days)):
        return None
    if not ((counts == np.rint(counts)) & (counts >= 0) & (counts < 1024)).all():
        return None
    unit = "8-bit ADC" if counts.max() < 256 else "10-bit ADC"
    return Vendor(Hints("activPAL CSV", units={"acc": unit}), ["time", *_ACC])


def _axivity(head: Head) -> Vendor | None:
    """No header: a date or Unix seconds, acceleration in g, and from an AX6 the gyroscope."""
    if not head.unnamed or len(head.names) not in (4, 7) or sensor_named(head.file_name) in ("gyr", "mag"):
        return None
    dated = dates.kind_of(head.cells[0]) == "local" or 1e9 < head.numbers[0, 0] < 4e9
    sizes = np.abs(head.numbers[:, 1:4]).max(axis=1)
    sizes = sizes[np.isfinite(sizes)]
    if not dated or not len(sizes) or sizes.max() > 16 or np.median(sizes) > 2:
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
    """The first description that fits, with the rate and the zone that any preamble may state."""
    guessing = (_activpal, _axivity) if named_by_user else ()
    found = (describe(head) for describe in _VENDORS if describe not in guessing)
    vendor = next(filter(None, found), Vendor(Hints("text")))
    rate = vendor.hints.rate or stated_rate(head.preamble)
    stated = {"utc_offset": stated_offset(head.preamble), "ranges": stated_ranges(head.preamble)}
    return replace(vendor, hints=replace(vendor.hints, rate=rate, **stated))  # type: ignore[arg-type]
