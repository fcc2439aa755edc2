"""What the solvers return.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.models import Floats

# Marks a field of `Fit` that was not given, until it is filled in with an array like the signal.
_ABSENT = np.empty(0)


class SlowSolverWarning(UserWarning):
    """Warns that the fast compiled solver cannot take a penalty or a transform, so the general solver is used.

    Examples
    --------
    >>> import warnings
    >>> import rnsgp_pipe as rp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", rp.SlowSolverWarning)
    """


@dataclass(frozen=True)
class History:
    """The course of a solve, with one value for each iteration.

    Attributes
    ----------
    objective, lagrangian : ndarray
        Twice the negative log posterior with the penalties, and the ADMM's augmented form of it.
    primal_residual, dual_residual : ndarray
        How far u is from its sparse copy, and how far it moved.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> model = rp.BatchNSGP(noise_variance=0.01, length_scale=rp.Process(0.0), magnitude=rp.Process(0.0))
    >>> fit = rp.solve(model, [0.0, 0.1, 0.2], [1.0, 1.1, 0.9], history=True)
    >>> len(fit.history.objective) == fit.iterations
    True
    """

    objective: Floats
    lagrangian: Floats
    primal_residual: Floats
    dual_residual: Floats


@dataclass(frozen=True, kw_only=True)
class Fit:
    """One solved series. Every array is like y; the fields that default to None are there when asked for.

    Parameters
    ----------
    signal, signal_std : ndarray
        The posterior mean and standard deviation of f given u, and the restorer's where `bridged` or `clipped` is
        true. A method of your own need give only these.
    signal_map : ndarray
        The f of the MAP estimate, which differs from `signal` only under a penalty on f.
    length_scale, magnitude : ndarray
        ℓ and σ; entry k governs the step from sample k to k + 1. NaN if the model has none.
    u_length_scale, u_magnitude : ndarray
        The processes behind them. Zero if the model has none.
    converged : bool
        Whether the solver met its tolerance.
    iterations : int
        How many it took.
    derivative, derivative_std : ndarray, optional
        The posterior of f′.
    u_length_scale_std, u_magnitude_std : ndarray, optional
        From the Laplace approximation.
    outlier : ndarray of bool, optional
        The samples that were down-weighted.
    history : History, optional
        The course of the solve.
    u_components : ndarray, optional
        A row for the process behind each component's magnitude.
    clipped, bridged, rhythmic : ndarray of bool, optional
        The samples that were saturated, that were lost, and that lie in a rhythm. The last two need `restore`.
    frequency : ndarray, optional
        The cadence of the rhythm in Hz, and NaN where there is none.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> rp.Fit(signal=np.ones(2), signal_std=np.full(2, 0.1)).signal_map
    array([1., 1.])
    """

    signal: Floats
    signal_std: Floats
    signal_map: Floats = field(default_factory=lambda: _ABSENT)
    length_scale: Floats = field(default_factory=lambda: _ABSENT)
    magnitude: Floats = field(default_factory=lambda: _ABSENT)
    u_length_scale: Floats = field(default_factory=lambda: _ABSENT)
    u_magnitude: Floats = field(default_factory=lambda: _ABSENT)
    converged: bool = True
    iterations: int = 0
    derivative: Floats | None = None
    derivative_std: Floats | None = None
    u_length_scale_std: Floats | None = None
    u_magnitude_std: Floats | None = None
    outlier: NDArray[np.bool_] | None = None
    history: History | None = None
    u_components: Floats | None = None
    clipped: NDArray[np.bool_] | None = None
    bridged: NDArray[np.bool_] | None = None
    rhythmic: NDArray[np.bool_] | None = None
    frequency: Floats | None = None

    def __post_init__(self) -> None:
        """Fill each array field that the caller left out with its default, in the shape of `signal`."""
        fills = {
            "signal_map": self.signal,
            "length_scale": np.nan,
            "magnitude": np.nan,
            "u_length_scale": 0.0,
            "u_magnitude": 0.0,
        }
        for name, fill in fills.items():
            if getattr(self, name) is _ABSENT:
                object.__setattr__(self, name, np.full(np.shape(self.signal), fill))


@dataclass(frozen=True)
class Prediction:
    """The posterior at the times that were asked for; NaN inside long gaps.

    Parameters
    ----------
    signal, signal_std : ndarray
        The mean and standard deviation of f.
    derivative, derivative_std : ndarray, optional
        Those of f′, when asked for.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> model = rp.StationaryGP(length_scale=1.0, magnitude=1.0, noise_variance=1.0)
    >>> rp.predict(model, [0.0], [2.0], at=[0.0]).signal
    array([1.])
    """

    signal: Floats
    signal_std: Floats
    derivative: Floats | None = None
    derivative_std: Floats | None = None


@dataclass(frozen=True)
class Draws:
    """Random draws, as arrays of shape (draws, times).

    Parameters
    ----------
    signal : ndarray
        f, without the measurement noise.
    length_scale, magnitude, u_length_scale, u_magnitude : ndarray
        As in `Fit`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.sample(rp.StationaryGP(length_scale=2.0, magnitude=1.0), [0.0, 1.0], seed=0).length_scale
    array([[2., 2.]])
    """

    signal: Floats
    length_scale: Floats
    magnitude: Floats
    u_length_scale: Floats
    u_magnitude: Floats


class Request(NamedTuple):
    """The optional outputs of `solve`."""

    uncertainty: str = "marginal"
    derivative: bool = False
    history: bool = False


class Estimate(NamedTuple):
    """The MAP parameter processes of a state-space model, before any smoothing.

    `u` has a row for ℓ, one for σ, and one for the magnitude of each of the model's components.
    `signal_map` includes the model's mean, and is there only under a penalty on f.
    `probed` is the signal, less the mean, at the few samples where it was asked for, to compare neighbouring windows.
    """

    u: Floats
    converged: bool
    iterations: int
    signal_map: Floats | None = None
    history: History | None = None
    probed: Floats | None = None
