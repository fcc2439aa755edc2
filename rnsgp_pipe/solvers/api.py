"""The generic functions. Each checks its input, and hands it to the method that is registered for the model's type.

A method has the signature of its function. It gets times as increasing floats in seconds, values as floats, and of the
keyword options only those that differ from their defaults.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale.
"""

import warnings
from collections.abc import Callable
from functools import singledispatch
from numbers import Integral
from typing import Any, ParamSpec, Protocol, TypeVar, cast

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import ConvergenceWarning, InputError
from rnsgp_pipe.models import Algorithm, Floats, registry
from rnsgp_pipe.solvers.fit import Draws, Estimate, Fit, Prediction
from rnsgp_pipe.solvers.series import check_times, checked_series, seconds

# The most times that `covariance` accepts. A matrix of this size takes 200 MB.
MAX_COVARIANCE_TIMES = 5000

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)
Method = TypeVar("Method", bound=Callable[..., Any])


class GenericFunction(Protocol[Arguments, Result]):
    """A function to which a method can be added for each type of model."""

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result: ...

    def register(self, kind: type) -> Callable[[Method], Method]:
        """Return a decorator that registers a method for `kind` and its subclasses.

        Model files can then refer to `kind` by name.
        """

    def dispatch(self, kind: type) -> Callable[..., Result]:
        """Return the method that is registered for the model type `kind`."""


def _generic(function: Callable[Arguments, Result]) -> GenericFunction[Arguments, Result]:
    """Add the `register` and `dispatch` of `functools.singledispatch` to `function`, without wrapping it.

    A call still runs the body of `function`, which checks the input and then calls `dispatch` itself. Registering a
    method also adds the model's type to `registry`, so that model files can refer to the type by name.
    """
    name = function.__name__

    @singledispatch
    def methods(model: object, *arguments: object, **options: object) -> Any:
        """Raise the error for a type of model that has no registered method."""
        known = " or ".join(f"a {kind.__name__}" for kind in methods.registry if kind is not object)
        raise InputError(
            f"expected a model that {name} has a method for, not a {type(model).__name__}: it takes {known}, or a type "
            f"that is added with @{name}.register. If you need a StateSpaceNSGP, calibrate(t, y) makes one"
        )

    def register(kind: type, method: Callable[..., Any] | None = None) -> Any:
        """Register a method for the type `kind`, in any of the ways that `functools.singledispatch` allows."""

        def add(method: Callable[..., Any]) -> Any:
            return methods.register(kind, method)

        if not isinstance(kind, type):
            # Used as a bare decorator: `kind` is the method, and the annotation of its first argument gives the type.
            known_types = set(methods.registry)
            methods.register(kind)
            for new_type in set(methods.registry) - known_types:
                registry.register(new_type)
            return kind
        if kind is not object:
            registry.register(kind)
        return add if method is None else add(method)

    # These become attributes of the function itself, as in `solve.register`.
    vars(function).update(register=register, dispatch=methods.dispatch, registry=methods.registry)
    return cast(GenericFunction[Arguments, Result], function)


def _changed(function: Any, **options: Any) -> dict[str, Any]:
    """Return the `options` whose values differ from the keyword-only defaults of `function`."""
    defaults = function.__kwdefaults__
    return {name: value for name, value in options.items() if name not in defaults or value != defaults[name]}


@_generic
def solve(
    model: Any,
    t: ArrayLike,
    y: ArrayLike,
    algorithm: Algorithm | None = None,
    *,
    uncertainty: str = "marginal",
    derivative: bool = False,
    history: bool = False,
    **options: Any,
) -> Fit:
    """Estimate the signal behind one series.

    Parameters
    ----------
    model : StateSpaceNSGP, BatchNSGP, StationaryGP or SparseGP
        Or any type with a method: ``@rp.solve.register(MyModel)``.
    t : array_like
        Increasing times: seconds, datetimes or timedeltas.
    y : array_like
        A value for each time. NaN is a missing sample.
    algorithm : ADMM or Subgradient, optional
        By default ``ADMM()``.
    uncertainty : {"marginal", "laplace"}
        The standard deviation of f given u; or that of the Laplace approximation, with those of both u.
    derivative : bool
        Also give f′ (state-space models with ν ≥ 3/2).
    history : bool
        Also give the objective and the residuals of each iteration.
    **options
        Passed on to a method of your own.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> t = np.arange(100) / 100
    >>> y = (t >= 0.5) + np.random.default_rng(0).normal(0, 0.04, 100)
    >>> model = rp.StateSpaceNSGP(
    ...     noise_variance=0.002,
    ...     objective="joint",
    ...     length_scale=rp.Process(2.0, length_scale=0.01, magnitude=3.0, penalty=rp.L1(8.0)),
    ...     magnitude=rp.Process(-1.0, length_scale=0.01, magnitude=3.0, penalty=rp.L1(8.0)),
    ... )
    >>> np.flatnonzero(rp.solve(model, t, y).u_magnitude)  # the one step that jumps
    array([49])
    """
    if uncertainty not in ("marginal", "laplace"):
        raise InputError(f"uncertainty must be 'marginal' or 'laplace', not {uncertainty!r}")
    options |= _changed(solve, uncertainty=uncertainty, derivative=derivative, history=history)
    fit = solve.dispatch(type(model))(model, *checked_series(t, y), algorithm, **options)
    if isinstance(fit, Fit):
        warn_unless_converged(fit)
    return fit


def warn_unless_converged(result: Fit | Estimate, stacklevel: int = 2) -> None:
    """Issue a `ConvergenceWarning` if the solver stopped at its limit of iterations."""
    if not result.converged:
        message = f"not converged after {result.iterations} iterations; raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


@_generic
def predict(
    model: Any,
    t: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    algorithm: Algorithm | None = None,
    *,
    max_gap: float | None = None,
    derivative: bool = False,
    **options: Any,
) -> Prediction:
    """Estimate the signal behind one series at the times `at`.

    A model with no method of its own is solved with the new times as missing samples.

    Parameters
    ----------
    model, t, y, algorithm
        As in `solve`.
    at : array_like
        Times of the same kind as `t`, in any order.
    max_gap : float, optional
        Times inside a gap of more than this many seconds, or further than that beyond the data, are left as NaN. The
        default is one second, or ten typical steps if that is longer; ``math.inf`` fills everything.
    derivative : bool
        Also give f′.
    **options
        Passed on to a method of your own.

    Returns
    -------
    Prediction

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> t = np.arange(100) / 100
    >>> model = rp.StationaryGP(nu=0.5, length_scale=1.0, magnitude=1.0, noise_variance=1e-4)
    >>> rp.predict(model, t, t**2, at=[0.505, 5.0]).signal.round(3)
    array([0.255,   nan])
    """
    series = checked_series(t, y)
    times = seconds(at, "at", like=t)
    if not np.isfinite(times).all():
        raise InputError(f"at[{np.argmin(np.isfinite(times))}] is not finite; drop that time")
    if max_gap is not None and not max_gap > 0:
        raise InputError(f"max_gap must be a positive number of seconds, not {max_gap!r}")
    options |= _changed(predict, max_gap=max_gap, derivative=derivative)
    return predict.dispatch(type(model))(model, *series, times, algorithm, **options)


@_generic
def sample(
    model: Any,
    t: ArrayLike,
    y: ArrayLike | None = None,
    algorithm: Algorithm | None = None,
    *,
    draws: int = 1,
    seed: int | Generator | None = None,
    **options: Any,
) -> Draws:
    """Draw from the prior of the whole hierarchy, or from the posterior of f.

    Parameters
    ----------
    model, t, algorithm
        As in `solve`.
    y : array_like, optional
        Without it, both u are drawn from their GP priors and f given them; the penalties take no part. With it, f is
        drawn given the data and the estimate of u: the posterior behind `solve`'s `signal` and `signal_std`. Lost and
        saturated samples are drawn as restored, in the way of `draw`, and so never lie inside a rail.
    draws : int
        How many.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
    **options
        Passed on to a method of your own.

    Returns
    -------
    Draws

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> model = rp.StateSpaceNSGP(noise_variance=0.01, length_scale=rp.Process(0.0), magnitude=rp.Process(0.0))
    >>> rp.sample(model, np.arange(50) / 10, draws=3, seed=0).signal.shape
    (3, 50)
    """
    if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < 1:
        raise InputError(f"draws must be a whole number of at least 1, not {draws!r}")
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, or a Generator, not {seed!r}") from None
    series = checked_series(t, np.full(np.size(t), np.nan) if y is None else y)
    if seed is not None:
        options["seed"] = seed
    options |= _changed(sample, draws=draws)
    values = None if y is None else series.y
    return sample.dispatch(type(model))(model, series.t, values, algorithm, **options)


@_generic
def covariance(
    model: Any, t: ArrayLike, u_length_scale: ArrayLike = 0.0, u_magnitude: ArrayLike = 0.0, **options: Any
) -> Floats:
    """Return the prior covariance matrix of f given u, without the measurement noise.

    For `StateSpaceNSGP` it is the paper's Lemma 1, with u[k] held from t[k] to t[k + 1]. f starts at t[0] with the
    model's `initial_variance`, or else with σ² at its baseline.

    It knows nothing of restoration. Conditioning it on the data gives `solve`'s posterior only where samples were
    measured: in gaps and at rails a restorer takes over, which has no prior covariance. Use `sample` or `draw` there.

    Parameters
    ----------
    model, t
        As in `solve`; at most 5,000 times.
    u_length_scale, u_magnitude : float or array_like
        One number, or one for each time.
    **options
        Passed on to a method of your own.

    Returns
    -------
    ndarray
        Of shape (times, times).

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.covariance(rp.StationaryGP(length_scale=1.0, magnitude=2.0), [0.0, 1.0]).round(2)
    array([[4.  , 1.47],
           [1.47, 4.  ]])
    """
    times = seconds(t, "t", like=t)
    check_times(times)
    if len(times) > MAX_COVARIANCE_TIMES:
        raise InputError(
            f"a covariance matrix is limited to {MAX_COVARIANCE_TIMES} times, not {len(times)}; take fewer"
        )
    for name, u in {"u_length_scale": u_length_scale, "u_magnitude": u_magnitude}.items():
        # A method gets only the options that differ from their defaults.
        is_default = isinstance(u, float) and u == 0
        if not is_default:
            options[name] = u
    return covariance.dispatch(type(model))(model, times, **options)


@_generic
def learn(model: Any, t: ArrayLike, y: ArrayLike, algorithm: Algorithm | None = None, **options: Any) -> Any:
    """Fill in a stationary model's open settings, by maximum likelihood with L-BFGS.

    Parameters
    ----------
    model : StationaryGP or SparseGP
        Or any type with a method: ``@rp.learn.register(MyModel)``.
    t, y
        As in `solve`.
    algorithm : ADMM or Subgradient, optional
        Lends the search its tolerance and iteration limit.
    **options
        Passed on to a method of your own.

    Returns
    -------
    StationaryGP or SparseGP
        The model that `solve` would use: with a value for each setting that was None, and the times of its inducing
        points. A `mean` of None becomes that of `y`.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> t = np.arange(300) / 100
    >>> y = np.sin(3 * t) + np.random.default_rng(0).normal(0, 0.1, 300)
    >>> round(rp.learn(rp.StationaryGP(nu=1.5), t, y).noise_variance ** 0.5, 1)
    0.1
    """
    return learn.dispatch(type(model))(model, *checked_series(t, y), algorithm, **options)
