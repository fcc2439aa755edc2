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

# In u, so about 1% of ℓ and σ. By then the signal moves by far less than its standard deviation.
TOLERANCE = 1e-2

# The default ρ, as a multiple of λ. A large ρ holds u to its sparse copy w where that is zero;
# a small one lets the two move together where it is not.
_RHO_WHERE_ZERO = 8.0
_RHO_WHERE_FREE = 0.3

# The kernel always applies a prior and a penalty, so extreme values stand in for a process that is
# held and for one without a penalty. All of them are within the range of single precision.
_LEAST_MAGNITUDE = 1e-9
_OVERWHELMING_PENALTY = {"strength": 1e30, "rho_zero": 1e30, "rho_free": 1e30}
_NEGLIGIBLE_PENALTY = {"strength": 1e-30, "rho_zero": 1e-18, "rho_free": 1e-18}

# Under a λ up to this, u is dense and converges slowly, long after the signal has stopped moving.
_WEAK_STRENGTH = 0.25
# There it stops when the signal's RMS shift in an iteration is this share of its standard deviation.
_SIGNAL_TOLERANCE = 3e-3

# How boldly u steps. `momentum` is the share of the last step that is added to the next, and
# `stiffness` scales the curvature of the Newton step, so that less than one lengthens the step.
# `slack` is the share of σ's curvature that ℓ gets; see `kernels.likelihood.derivatives`.
_PLAIN_PACE = {"momentum": 0.0, "stiffness": 1.0, "slack": 0.1}
_BOLD_PACE = {"momentum": 0.8, "stiffness": 0.65, "slack": 0.03}


def baseline_rate(model: StateSpaceNSGP) -> float:
    """The rate √(2ν)/ℓ of f's SDE where u is zero, per second."""
    return model.sde.rate(float(model.length_scale.value()))


def lane_settings(model: StateSpaceNSGP, spec: AdmmSpec, algorithm: ADMM, dtype: type) -> dict[str, Any]:
    """The fields of a lane that do not depend on its data, by their names in `AdmmSpec.layout`."""
    if dtype is np.float32:
        # Single precision has a narrow range, so the units are the baseline's time scale and the noise.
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
    """How boldly to step and how early to stop. Only a u with few zeros, which converges slowly, is hurried."""
    penalties = [process.penalty for process in model.processes if process.magnitude > 0 and process.penalty]
    is_strong = any(steepness_of(penalty) > _WEAK_STRENGTH for penalty in penalties)
    is_rho_given = any(penalty.rho or algorithm.rho for penalty in penalties)
    if model.objective == "joint" or is_strong or is_rho_given:
        return {**_PLAIN_PACE, "signal_tolerance": 0.0}
    signal_tolerance = 0.0 if algorithm.tolerance else _SIGNAL_TOLERANCE
    return {**_BOLD_PACE, "signal_tolerance": signal_tolerance}


def _process_settings(process: Process, algorithm: ADMM, time_unit: float) -> dict[str, float]:
    """The prior of one process's u, and the λ and ρ of its penalty."""
    prior = {
        "u_rate": time_unit / process.length_scale,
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
    """The numbers that the traced proximal steps use, with a zero-padded row for each free process."""
    width = most_constants(spec.proxes)
    table = np.zeros((len(spec.free), width))
    for table_row, process_row in zip(table, spec.free, strict=True):
        penalty = model.processes[process_row].penalty
        constants = prox_of(penalty).constants[:width]
        table_row[: len(constants)] = constants
    return table


def _transform_settings(model: StateSpaceNSGP, spec: AdmmSpec) -> dict[str, Any]:
    """The lane's fields for traced transforms, as `kernels.transforms.transform_fields` lists them."""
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
