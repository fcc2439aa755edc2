"""Denoise IMU recordings with L1-regularised non-stationary Gaussian processes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import wrapt

from rnsgp_pipe.errors import ConvergenceWarning, InputError, RnsgpError
from rnsgp_pipe.models import (
    ADMM,
    L1,
    BatchNSGP,
    Derivative,
    Difference,
    Outliers,
    Process,
    SparseGP,
    StateSpaceNSGP,
    StationaryGP,
    Subgradient,
    load_model,
    save_model,
)
from rnsgp_pipe.version import __version__

if TYPE_CHECKING:
    from rnsgp_pipe.pipeline.events import events
    from rnsgp_pipe.pipeline.results import open_results
    from rnsgp_pipe.pipeline.running import run
    from rnsgp_pipe.pipeline.simulate import simulate
    from rnsgp_pipe.pipeline.smooth import smooth
    from rnsgp_pipe.readers.labelled import read
    from rnsgp_pipe.report.epochs import epochs
    from rnsgp_pipe.report.export import export
    from rnsgp_pipe.report.figures import plot, plot_history
    from rnsgp_pipe.report.page import write_report
    from rnsgp_pipe.solvers.calibrate import calibrate
    from rnsgp_pipe.solvers.covariance import covariance
    from rnsgp_pipe.solvers.fit import Fit
    from rnsgp_pipe.solvers.learn import learn
    from rnsgp_pipe.solvers.predict import Prediction, predict
    from rnsgp_pipe.solvers.sample import Draws, sample
    from rnsgp_pipe.solvers.solve import solve

# `.rnsgp` is registered once xarray is loaded, by whoever loads it, so that `rnsgp --help` need not.
wrapt.register_post_import_hook(lambda xarray: import_module(f"{__name__}.pipeline.accessor"), "xarray")

# Numba, Dask and Matplotlib take seconds to import, so what needs them loads on first use.
_LAZY = {
    "Draws": "solvers.sample",
    "sample": "solvers.sample",
    "covariance": "solvers.covariance",
    "learn": "solvers.learn",
    "Prediction": "solvers.predict",
    "predict": "solvers.predict",
    "calibrate": "solvers.calibrate",
    "events": "pipeline.events",
    "smooth": "pipeline.smooth",
    "write_report": "report.page",
    "export": "report.export",
    "epochs": "report.epochs",
    "open_results": "pipeline.results",
    "run": "pipeline.running",
    "solve": "solvers.solve",
    "simulate": "pipeline.simulate",
    "plot_history": "report.figures",
    "plot": "report.figures",
    "read": "readers.labelled",
    "Fit": "solvers.fit",
}

__all__ = [
    "ADMM",
    "L1",
    "BatchNSGP",
    "ConvergenceWarning",
    "Derivative",
    "Difference",
    "Draws",
    "Fit",
    "InputError",
    "Outliers",
    "Prediction",
    "Process",
    "RnsgpError",
    "SparseGP",
    "StateSpaceNSGP",
    "StationaryGP",
    "Subgradient",
    "__version__",
    "calibrate",
    "covariance",
    "epochs",
    "events",
    "export",
    "learn",
    "load_model",
    "open_results",
    "plot",
    "plot_history",
    "predict",
    "read",
    "run",
    "sample",
    "save_model",
    "simulate",
    "smooth",
    "solve",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
