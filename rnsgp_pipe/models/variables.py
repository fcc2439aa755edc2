"""The name, meaning and unit of every output variable."""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import StateSpaceNSGP


class Variable(NamedTuple):
    """`units` is a template in which {} stands for the unit of the data."""

    long_name: str
    units: str


VARIABLES = {
    "observed": Variable("measured value", "{}"),
    "signal": Variable("posterior mean of the signal", "{}"),
    "signal_std": Variable("posterior standard deviation of the signal", "{}"),
    "length_scale": Variable("length-scale of the step to the next sample", "s"),
    "magnitude": Variable("magnitude of the step to the next sample", "{}"),
    "derivative": Variable("posterior mean of the signal's time derivative", "({})/s"),
    "derivative_std": Variable("posterior standard deviation of the signal's time derivative", "({})/s"),
    "signal_map": Variable("MAP signal under the penalty on f", "{}"),
    "outlier": Variable("sample was down-weighted as wild or clipped", "1"),
    "converged": Variable("the window's solver met its tolerance", "1"),
    "iterations": Variable("iterations of the window's solver", "1"),
    "widened": Variable("the window was solved again with more overlap", "1"),
    "seam_disagreement": Variable("disagreement with the next window, in standard deviations of the noise", "1"),
    "whiteness": Variable("lag-one correlation of the standardised innovations", "1"),
    "nu": Variable("Matérn smoothness of the signal", "1"),
    "noise_std": Variable("standard deviation of the measurement noise", "{}"),
    "baseline_length_scale": Variable("length-scale where u is zero", "s"),
    "baseline_magnitude": Variable("magnitude where u is zero", "{}"),
}


def attributes(name: str, unit: str) -> dict[str, str]:
    """The `long_name` and `units` of a variable, for data in `unit`."""
    variable = VARIABLES[name]
    return {"long_name": variable.long_name, "units": variable.units.format(unit)}


def model_values(model: StateSpaceNSGP) -> dict[str, float]:
    """The variables that a result holds once for each channel."""
    return {
        "nu": model.nu,
        "noise_std": float(np.sqrt(np.mean(model.noise_variance))),
        "baseline_length_scale": float(model.length_scale.value()),
        "baseline_magnitude": float(model.magnitude.value()),
    }
