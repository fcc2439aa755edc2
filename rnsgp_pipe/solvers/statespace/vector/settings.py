"""Translate a model and an algorithm into the numbers that a lane of the ADMM kernel holds.

A lane is one slot of the processor's vector registers, in which a compiled kernel works on a series of its own. u
holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default on
a log scale. Each row of u is a process, which is free if its prior's magnitude is above zero, and otherwise held at
zero. λ is the strength of the penalty on u, and ρ is ADMM's weight on the distance between u and its sparse copy w. A
traced function is one whose operations were recorded, so that the kernel can compile them.
"""

import math
from typing import Any

import numpy as np

from rnsgp_pipe.kernels.admm import AdmmSpec
from rnsgp_pipe.kernels.splitting import most_constants
from rnsgp_pipe.kernels.transforms import most_transform_constants
from rnsgp_pipe.models import ADMM, Floats, Process, StateSpaceNSGP
from rnsgp_pipe.solvers.statespace.vector.penalties import prox_of, steepness_of
from rnsgp_pipe.solvers.statespace.vector.transforms import transform_of

# The default tolerance on u, which is about 1% of ℓ and σ. At that point the signal moves by far less than its standard
# deviation.
TOLERANCE = 1e-2

# The default ρ where w is zero, as a multiple of λ. It is large, to hold u close to zero there.
_RHO_WHERE_ZERO = 8.0
# The default ρ where w is not zero, as a multiple of λ. It is small, to let u and w move together.
_RHO_WHERE_FREE = 0.3

# The kernel always applies a prior and a penalty, so the three extreme settings below stand in for special cases. All
# are within the range of single precision. This one is the prior standard deviation of a process held at zero.
_LEAST_MAGNITUDE = 1e-9
# The penalty of a process that is held at zero.
_OVERWHELMING_PENALTY = {"strength": 1e30, "rho_zero": 1e30, "rho_free": 1e30}
# The penalty of a process that has none.
_NEGLIGIBLE_PENALTY = {"strength": 1e-30, "rho_zero": 1e-18, "rho_free": 1e-18}

# A λ up to this is weak: u then has few zeros, and converges long after the signal has stopped moving.
_WEAK_STRENGTH = 0.25
# Under a weak λ, stop once the signal's RMS change in an iteration is below this fraction of its standard deviation.
_SIGNAL_TOLERANCE = 3e-3

# The settings of the step in u, without acceleration. `momentum` is the fraction of the last step that is added to the
# next. `stiffness` scales the curvature in the Newton step, so that a value below one lengthens the step. `slack` is
# the fraction of σ's curvature that ℓ gets; see `kernels.likelihood.derivatives`.
_PLAIN_PACE = {"momentum": 0.0, "stiffness": 1.0, "slack": 0.1}
# The same settings with acceleration, for a weak λ.
_BOLD_PACE = {"momentum": 0.8, "stiffness": 0.65, "slack": 0.03}


def baseline_rate(model: StateSpaceNSGP) -> float:
    """Return the rate √(2ν)/ℓ of the signal's SDE at the baseline ℓ, in 1/s."""
    return model.sde.rate(float(model.length_scale.value()))


def lane_settings(model: StateSpaceNSGP, spec: AdmmSpec, algorithm: ADMM, dtype: type) -> dict[str, Any]:
    """Return the fields of a lane that do not depend on its data, by their names in `AdmmSpec.layout`."""
    if dtype is np.float32:
        # Single precision has a narrow range, so measure time in units of 1 / the baseline rate, and values in units of
        # the noise's smallest standard deviation.
        time_unit = 1 / baseline_rate(model)
        value_unit = math.sqrt(np.min(model.noise_variance))
    else:
        time_unit = value_unit = 1.0

    settings: dict[str, Any] = {
        # A factor for each input row: the time steps, the values, and their precisions.
        "scales": [1 / time_unit, 1 / value_unit, value_unit**2],
        "rate": baseline_rate(model) * time_unit,
        "variance": (float(model.magnitude.value()) / value_unit) ** 2,
        "tolerance": algorithm.tolerance or TOLERANCE,
    }
    settings |= _pace(model, algorithm)
    if spec.proxes:
        settings["constants"] = _prox_constants(model, spec)
    if spec.transforms:
        settings |= _transform_settings(model, spec)

    by_process = [_process_settings(model.processes[row], algorithm, time_unit) for row in spec.free]
    for name in by_process[0]:
        settings[name] = [process_settings[name] for process_settings in by_process]
    return settings


def _pace(model: StateSpaceNSGP, algorithm: ADMM) -> dict[str, float]:
    """Choose the settings of the step in u, and the tolerance on the signal's change (zero turns that test off).

    Acceleration and early stopping are used only under the marginal objective with weak penalties and the default ρ,
    where u has few zeros and converges slowly.
    """
    penalties = [process.penalty for process in model.processes if process.magnitude > 0 and process.penalty]
    is_strong = any(steepness_of(penalty) > _WEAK_STRENGTH for penalty in penalties)
    is_rho_given = any(penalty.rho or algorithm.rho for penalty in penalties)
    if model.objective == "joint" or is_strong or is_rho_given:
        return {**_PLAIN_PACE, "signal_tolerance": 0.0}
    signal_tolerance = 0.0 if algorithm.tolerance else _SIGNAL_TOLERANCE
    return {**_BOLD_PACE, "signal_tolerance": signal_tolerance}


def _process_settings(process: Process, algorithm: ADMM, time_unit: float) -> dict[str, float]:
    """Return the lane fields for one process: the prior of its u, and the λ and ρ of its penalty."""
    prior = {
        "u_rate": time_unit / process.length_scale,
        # The objective is twice a negative log density, so its curvature is twice the prior's precision.
        "u_precision": 2 / max(process.magnitude, _LEAST_MAGNITUDE) ** 2,
    }
    if process.magnitude == 0:
        return prior | _OVERWHELMING_PENALTY
    strength = steepness_of(process.penalty)
    if process.penalty is None or strength == 0:
        return prior | _NEGLIGIBLE_PENALTY
    given_rho = process.penalty.rho or algorithm.rho
    return prior | {
        "strength": strength,
        "rho_zero": given_rho or _RHO_WHERE_ZERO * strength,
        "rho_free": given_rho or _RHO_WHERE_FREE * strength,
    }


def _prox_constants(model: StateSpaceNSGP, spec: AdmmSpec) -> Floats:
    """Return a table of the constants in the traced proximal steps, with a zero-padded row for each free process."""
    width = most_constants(spec.proxes)
    table = np.zeros((len(spec.free), width))
    for table_row, process_row in zip(table, spec.free, strict=True):
        penalty = model.processes[process_row].penalty
        constants = prox_of(penalty).constants[:width]
        table_row[: len(constants)] = constants
    return table


def _transform_settings(model: StateSpaceNSGP, spec: AdmmSpec) -> dict[str, Any]:
    """Return the lane's fields for traced transforms, as `kernels.transforms.transform_fields` lists them."""
    processes = [model.processes[row] for row in spec.free]
    transforms = [transform_of(process) for process in processes]
    width = most_transform_constants(spec.transforms)
    # Each transform has three traces: of its value, its log slope and its log curvature.
    constants = np.zeros((len(processes), 3, width))
    for table, transform in zip(constants, transforms, strict=True):
        for row, trace in zip(table, transform.traces, strict=True):
            used = trace.constants[:width]
            row[: len(used)] = used
    return {
        "baseline": [process.baseline for process in processes],
        "log_at_baseline": [math.log(process.value()) for process in processes],
        "reach": [transform.reach for transform in transforms],
        "transform_constants": constants,
    }
