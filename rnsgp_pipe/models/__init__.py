"""Small immutable types that say what to compute."""

from rnsgp_pipe.models.algorithms import ADMM, Algorithm, Subgradient
from rnsgp_pipe.models.baselines import SparseGP, StationaryGP
from rnsgp_pipe.models.calibration import Calibration
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.nsgp import BatchNSGP, Outliers, Process, StateSpaceNSGP
from rnsgp_pipe.models.penalties import L1, Derivative, Difference
from rnsgp_pipe.models.serialise import from_mapping, load_model, save_model, to_mapping
from rnsgp_pipe.models.windows import Windows

Model = StateSpaceNSGP | BatchNSGP | StationaryGP | SparseGP

__all__ = [
    "ADMM",
    "L1",
    "Algorithm",
    "BatchNSGP",
    "Calibration",
    "Derivative",
    "Difference",
    "Floats",
    "Model",
    "Outliers",
    "Process",
    "SparseGP",
    "StateSpaceNSGP",
    "StationaryGP",
    "Subgradient",
    "Windows",
    "from_mapping",
    "load_model",
    "save_model",
    "to_mapping",
]
