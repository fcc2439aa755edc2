"""The registry of output variables. Attributes, rounding, the store, export and the docs' table all follow it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.models import StateSpaceNSGP

# A variable's axis. MEASURED is the input's time stamps, which differ from TIME only beside an even grid.
TIME = "time"
MEASURED = "observed_time"
WINDOW = "window"
CHANNEL = "channel"
# The attribute that lists the variables which a run computed for each sample, but was told not to store.
NOT_STORED = "not_stored"
MIXED_UNITS = "see the units coordinate"
# The largest rounding error, as a share of the noise's standard deviation.
TOLERANCE = 1 / 512
# In a lean store. Spread evenly, such errors add about 0.002% to the noise's variance.
LEAN_TOLERANCE = 1 / 128

# Those of a double.
_MANTISSA_BITS = 52
# Values are rounded only if at least so many of their bits lie below the allowed error.
_LEAST_SPARE_BITS = 3


class Condition(NamedTuple):
    """When a result has a variable: in words, and as a test of one channel's model or calibration settings."""

    words: str
    holds: Callable[[Any], Any]


_ALWAYS = Condition("", lambda settings: True)
_ON_REQUEST = Condition("`--derivative`", lambda settings: False)
_STORED = Condition("a store", lambda settings: False)
_RESTORING = Condition("restoration", lambda settings: settings.restore)
_OUTLIERS = Condition("restoration or `--outliers`", lambda settings: settings.screens_values)
_PENALTY_ON_F = Condition("a penalty on f", lambda settings: getattr(settings, "penalises_f", False))


class Variable(NamedTuple):
    """One output. In the template `units`, {} stands for the unit of the data. `given` says when a result has it.

    A stored float is within `TOLERANCE` of the noise, and also keeps `bits` of its mantissa. With None it is exact.
    In a lean store it keeps only `lean_bits`, or with 0 is within `LEAN_TOLERANCE`. With None it is as in any store.
    """

    long_name: str
    units: str = "1"
    axis: str = TIME
    dtype: type = np.float64
    bits: int | None = None
    given: Condition = _ALWAYS
    is_coordinate: bool = False
    lean_bits: int | None = None

    @property
    def blank(self) -> Any:
        """The value where there is none."""
        return np.nan if self.dtype is np.float64 else self.dtype()


VARIABLES = {
    "observed": Variable("measured value", "{}", MEASURED),
    "signal": Variable("posterior mean of the signal", "{}", bits=0, lean_bits=0),
    "signal_std": Variable("posterior standard deviation of the signal", "{}", bits=12, lean_bits=6),
    # Events are told from these two by their distance from the baseline, which needs more digits.
    # A lean store has them to 3%, which is finer than a plot on a logarithmic axis shows.
    "length_scale": Variable("length-scale of the step to the next sample", "s", bits=20, lean_bits=4),
    "magnitude": Variable("magnitude of the step to the next sample", "{}", bits=20, lean_bits=4),
    "derivative": Variable("posterior mean of the signal's time derivative", "({})/s", bits=12, given=_ON_REQUEST),
    "derivative_std": Variable(
        "posterior standard deviation of the signal's time derivative", "({})/s", bits=12, given=_ON_REQUEST
    ),
    "signal_map": Variable("MAP signal under the penalty on f", "{}", MEASURED, bits=0, given=_PENALTY_ON_F),
    "outlier": Variable("sample was down-weighted as wild", "1", MEASURED, np.bool_, given=_OUTLIERS),
    "clipped": Variable("measured sample was saturated", "1", MEASURED, np.bool_),
    "bridged": Variable("time lies in a loss of samples", dtype=np.bool_, given=_RESTORING),
    "rhythmic": Variable("a rhythmic component is on", dtype=np.bool_, given=_RESTORING),
    "frequency": Variable("cadence of the rhythm, where there is one", "Hz", given=_RESTORING),
    "channel": Variable("name of the channel", "", CHANNEL, object, is_coordinate=True),
    "units": Variable("unit of the channel", "", CHANNEL, object, is_coordinate=True),
    "nu": Variable("Matérn smoothness of the signal", "1", CHANNEL),
    "noise_std": Variable("standard deviation of the measurement noise", "{}", CHANNEL),
    "baseline_length_scale": Variable("length-scale where u is zero", "s", CHANNEL),
    "baseline_magnitude": Variable("magnitude where u is zero", "{}", CHANNEL),
    "holdout_error": Variable(
        "error in hidden gaps over a straight line's; NaN if too little was lost or left", "1", CHANNEL
    ),
    "holdout_coverage": Variable("share of the hidden samples that the 95% band covered", "1", CHANNEL),
    "gravity_gain": Variable("accelerometer's gain: measured = gain × true + offset", "1", CHANNEL, given=_STORED),
    "gravity_offset": Variable("accelerometer's offset", "{}", CHANNEL, given=_STORED),
    "gravity_error_before": Variable("rms distance from 1 g when still, as measured", "g", CHANNEL, given=_STORED),
    "gravity_error_after": Variable(
        "rms distance from 1 g when still, once calibrated; NaN if declined", "g", CHANNEL, given=_STORED
    ),
    "window_start": Variable("first sample of the window's core", "1", WINDOW, np.int64, is_coordinate=True),
    "window_stop": Variable("sample after the last of the window's core", "1", WINDOW, np.int64, is_coordinate=True),
    "converged": Variable("the window's solver met its tolerance", "1", WINDOW, np.bool_),
    "iterations": Variable("iterations of the window's solver", "1", WINDOW, np.int64),
    "widened": Variable("the window was solved again with more overlap", "1", WINDOW, np.bool_),
    "seam_disagreement": Variable(
        "disagreement with the next window, in standard deviations of the noise", "1", WINDOW
    ),
    "whiteness": Variable("lag-one correlation of the standardised innovations", "1", WINDOW),
    "observed_samples": Variable("samples of the window's core that are not missing", "1", WINDOW, np.int64),
    "active_samples": Variable("samples of the window's core that lie in an event", "1", WINDOW, np.int64),
}


def on_axes(*axes: str) -> list[str]:
    """The names of the data variables on any of `axes`, in the registry's order."""
    return [name for name, variable in VARIABLES.items() if variable.axis in axes and not variable.is_coordinate]


FOR_EACH_SAMPLE = tuple(on_axes(TIME, MEASURED))


def split_names(text: str) -> list[str]:
    """The names in a list such as "signal,signal_std"."""
    return [name.strip() for name in text.split(",") if name.strip()]


def outputs(settings: Sequence[Any], derivative: bool) -> list[str]:
    """The variables that are computed for each sample, when the channels have these models or calibration settings."""

    def is_given(condition: Condition) -> bool:
        if condition is _ON_REQUEST:
            return derivative
        return any(condition.holds(channel_settings) for channel_settings in settings)

    return [name for name in on_axes(TIME, MEASURED) if name != "observed" and is_given(VARIABLES[name].given)]


def attributes(name: str, units: str | Iterable[str]) -> dict[str, str]:
    """The `long_name` and `units` of a variable, for data in one unit or for channels in these `units`."""
    variable = VARIABLES[name]
    described = {"long_name": variable.long_name}
    if variable.units:
        data_units = [units] if isinstance(units, str) else units
        distinct = {variable.units.format(unit) for unit in data_units}
        described["units"] = distinct.pop() if len(distinct) == 1 else MIXED_UNITS
    return described


def model_values(model: StateSpaceNSGP) -> dict[str, float]:
    """The variables that a result holds once for each channel."""
    return {
        "nu": model.nu,
        "noise_std": float(np.sqrt(np.mean(model.noise_variance))),
        "baseline_length_scale": float(model.length_scale.value()),
        "baseline_magnitude": float(model.magnitude.value()),
    }


def round_result(name: str, values: np.ndarray, noise_std: float, lean: bool = False) -> None:
    """Zero, in place, the bits of one channel's values that mean nothing, so that they compress."""
    variable = VARIABLES[name]
    if variable.bits is None:
        return
    lean_bits = variable.lean_bits if lean else None
    allowed_error = (LEAN_TOLERANCE if lean_bits == 0 else TOLERANCE) * noise_std
    # The largest absolute value that is not NaN, without a temporary array.
    largest = max(np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0))
    if not 0 < largest < allowed_error * 2.0 ** (_MANTISSA_BITS - _LEAST_SPARE_BITS):
        return
    if variable.bits == 0:
        _round_to_grid(values, allowed_error)
    else:
        bits_for_error = math.ceil(math.log2(largest) - math.log2(allowed_error))
        _round_mantissa(values, lean_bits or max(variable.bits, bits_for_error))


def _round_to_grid(values: np.ndarray, allowed_error: float) -> None:
    """Round doubles in place to multiples of the largest power of two that is at most twice the allowed error."""
    # At the size of this number, doubles are spaced by just that power of two.
    shift = 1.5 * 2.0 ** (_MANTISSA_BITS + math.floor(math.log2(2 * allowed_error)))
    values += shift
    values -= shift


def _round_mantissa(values: np.ndarray, kept_bits: int) -> None:
    """Round doubles in place to the nearest that have only `kept_bits` in their mantissa."""
    dropped_bits = _MANTISSA_BITS - kept_bits
    bits = values.view(np.int64)
    # Add half of the last place that is kept, and then clear all below it.
    bits += 1 << (dropped_bits - 1)
    bits &= -1 << dropped_bits


def table() -> str:
    """The registry as the Markdown table of docs/results.md."""
    lines = ["| variable | along | unit | meaning | only with |", "|---|---|---|---|---|"]
    for name, variable in VARIABLES.items():
        along = "samples" if variable.axis == MEASURED else variable.axis
        unit = variable.units.replace("({})", "{}").format("data's")
        if variable.dtype is np.bool_:
            unit = "flag"
        elif unit == "1":
            unit = ""
        lines.append(f"| `{name}` | {along} | {unit} | {variable.long_name} | {variable.given.words} |")
    return "\n".join(lines)
