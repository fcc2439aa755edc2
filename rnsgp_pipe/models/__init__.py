"""Small immutable types that say what to compute."""

from rnsgp_pipe.models.algorithms import ADMM, Algorithm, Subgradient, checked_algorithm
from rnsgp_pipe.models.baselines import SparseGP, StationaryGP
from rnsgp_pipe.models.calibration import Calibration
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.components import Component, Oscillator
from rnsgp_pipe.models.nsgp import BatchNSGP, Outliers, StateSpaceNSGP
from rnsgp_pipe.models.penalties import L1, Derivative, Difference, ElasticNet, OneSidedL1, Penalty
from rnsgp_pipe.models.process import Process
from rnsgp_pipe.models.registry import Serialisable
from rnsgp_pipe.models.restorers import Janssen, Restorer, StraightLine
from rnsgp_pipe.models.serialise import from_mapping, load_model, save_model, to_mapping
from rnsgp_pipe.models.transforms import Transform
from rnsgp_pipe.models.windows import Windows

__all__ = [
    "ADMM",
    "L1",
    "Algorithm",
    "BatchNSGP",
    "Calibration",
    "Component",
    "Derivative",
    "Difference",
    "ElasticNet",
    "Floats",
    "Janssen",
    "OneSidedL1",
    "Oscillator",
    "Outliers",
    "Penalty",
    "Process",
    "Restorer",
    "Serialisable",
    "SparseGP",
    "StateSpaceNSGP",
    "StationaryGP",
    "StraightLine",
    "Subgradient",
    "Transform",
    "Windows",
    "checked_algorithm",
    "from_mapping",
    "load_model",
    "save_model",
    "to_mapping",
]
