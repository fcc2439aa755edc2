"""Penalties, and the linear operators inside them (the paper's Φ and Ψ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.registry import Serialisable


@dataclass(frozen=True)
class Difference(Serialisable):
    """The operator that takes differences of neighbouring samples.

    Parameters
    ----------
    order : int
        How often to take them. Order 1 makes an L1 penalty total variation.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.L1(2.0, rp.Difference(1)).operator
    Difference(order=1)
    """

    order: int = 1

    def __post_init__(self) -> None:
        checks.count(self, "order", at_least=1)


@dataclass(frozen=True)
class Derivative(Serialisable):
    """The operator that picks a time derivative from the state of a state-space process.

    Parameters
    ----------
    order : int
        Which derivative. It must be below the process's ν.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.Process(0.0, nu=1.5, penalty=rp.L1(2.0, rp.Derivative(1))).penalty.operator
    Derivative(order=1)
    """

    order: int = 1

    def __post_init__(self) -> None:
        checks.count(self, "order", at_least=1)


Operator = Difference | Derivative | Floats | None


class Penalty(Serialisable):
    """Base of the penalties: a term that is added to twice the negative log posterior.

    A new penalty is a frozen dataclass with the methods `cost` and `prox`. If it has the fields `operator` or `rho`,
    they mean what they do in `L1`. A `prox` of elementwise NumPy calls is compiled into the vector kernels, and
    any other runs on the general solver.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> @dataclass(frozen=True)
    ... class Ridge(rp.Penalty):
    ...     weight: float
    ...
    ...     def cost(self, x):
    ...         return self.weight * np.sum(x**2)
    ...
    ...     def prox(self, x, step):
    ...         return x / (1 + 2 * step * self.weight)
    >>> rp.Process(0.0, penalty=Ridge(0.5)).penalty
    Ridge(weight=0.5)
    """

    operator: Operator = None
    rho: float | None = None

    def cost(self, x: Floats) -> float:
        """The penalty's value.

        Parameters
        ----------
        x : ndarray
            The operator applied to the process, as one flat vector.

        Returns
        -------
        float
            Infinite where `x` is forbidden.
        """
        raise NotImplementedError

    def prox(self, x: Floats, step: float) -> Floats:
        """The proximal step: the w that minimises ``cost(w) + |w − x|² / (2 step)``.

        Parameters
        ----------
        x : ndarray
            A flat vector.
        step : float
            Positive; the ADMM's 1/ρ.

        Returns
        -------
        ndarray
            Like `x`.
        """
        raise NotImplementedError


def _soft_threshold(x: Floats, threshold: float) -> Floats:
    """Move each value toward zero by `threshold`, and no further than zero: equations (19) and (23) of the paper."""
    return x - np.clip(x, -threshold, threshold)


@dataclass(frozen=True)
class L1(Penalty):
    """The paper's penalty, ``strength · ‖operator · x‖₁``.

    Parameters
    ----------
    strength : float
        λ, at least 0.
    operator : Difference, Derivative or matrix, optional
        None is the identity. A matrix is Φ over the samples in a batch model, and Ψ over the state at each sample in a
        state-space model.
    rho : float, optional
        Overrides the ADMM's ρ for this term.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> rp.L1(2.0).prox(np.array([-3.0, 0.5, 3.0]), step=1.0)
    array([-1.,  0.,  1.])
    """

    strength: float
    operator: Operator = None
    rho: float | None = None

    def __post_init__(self) -> None:
        checks.number(self, "strength", at_least=0.0)
        _check_operator_and_rho(self)

    def cost(self, x: Floats) -> float:
        return self.strength * float(np.abs(x).sum())

    def prox(self, x: Floats, step: float) -> Floats:
        return _soft_threshold(x, step * self.strength)


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """``strength · ‖x‖₁ + ridge · ‖x‖₂²``: as sparse as `L1`, but harder on large values.

    Parameters
    ----------
    strength, ridge : float
        The weights of the two terms, at least 0.
    operator, rho : optional
        As in `L1`.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> rp.ElasticNet(2.0, ridge=0.5).prox(np.array([-3.0, 0.5, 3.0]), step=1.0)
    array([-0.5,  0. ,  0.5])
    """

    strength: float
    ridge: float
    operator: Operator = None
    rho: float | None = None

    def __post_init__(self) -> None:
        checks.number(self, "strength", at_least=0.0)
        checks.number(self, "ridge", at_least=0.0)
        _check_operator_and_rho(self)

    def cost(self, x: Floats) -> float:
        return float(self.strength * np.abs(x).sum() + self.ridge * np.square(x).sum())

    def prox(self, x: Floats, step: float) -> Floats:
        return _soft_threshold(x, step * self.strength) / (1 + 2 * step * self.ridge)


@dataclass(frozen=True)
class OneSidedL1(Penalty):
    """``strength · Σ x`` with no x below zero: on u^σ, the magnitude may rise above its baseline but never fall below.

    Parameters
    ----------
    strength : float
        λ, at least 0.
    operator, rho : optional
        As in `L1`.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> rp.OneSidedL1(2.0).prox(np.array([-3.0, 0.5, 3.0]), step=1.0)
    array([0., 0., 1.])
    """

    strength: float
    operator: Operator = None
    rho: float | None = None

    def __post_init__(self) -> None:
        checks.number(self, "strength", at_least=0.0)
        _check_operator_and_rho(self)

    def cost(self, x: Floats) -> float:
        return np.inf if (x < 0).any() else self.strength * float(x.sum())

    def prox(self, x: Floats, step: float) -> Floats:
        return np.maximum(x - step * self.strength, 0.0)


def _check_operator_and_rho(penalty: Penalty) -> None:
    """Check the two fields that any penalty may have. A matrix is stored as a read-only array."""
    checks.number(penalty, "rho", above=0.0, optional=True)
    if not isinstance(penalty.operator, Difference | Derivative | None):
        checks.frozen_array(penalty, "operator", ndim=2, wanted="None, a Difference, a Derivative or a finite matrix")


def check_penalty(owner: Any) -> None:
    """Check the `penalty` field of a process or a model, whatever its type leaves unchecked."""
    checks.instance(owner, "penalty", Penalty, optional=True)
    if owner.penalty is None:
        return
    kind = type(owner.penalty)
    checks.implements(owner.penalty, Penalty, "cost", "prox")
    if _depth(kind, "cost") < _depth(kind, "prox"):
        raise InputError(
            f"{kind.__name__} has a cost of its own but inherits prox, which the solver follows; define both"
        )
    _check_operator_and_rho(owner.penalty)


def _depth(kind: type, method: str) -> int:
    """How many base classes above `kind` a method is defined. Zero if `kind` defines it itself."""
    return next(depth for depth, base in enumerate(kind.__mro__) if method in vars(base))


def is_l1(penalty: Penalty | None) -> bool:
    """Whether this is `L1` with its own methods, which the vector kernels and the subgradient have built in."""
    return isinstance(penalty, L1) and type(penalty).prox is L1.prox and type(penalty).cost is L1.cost


def strength_of(penalty: Penalty | None, size: int = 1, scale: float = 1.0) -> float:
    """The λ of the L1 penalty that is as steep as this one between 0 and ±`scale`, for a vector of `size` values."""
    if penalty is None or is_l1(penalty):
        return getattr(penalty, "strength", 0.0)
    at_zero, above, below = (float(np.sum(penalty.cost(np.full(size, value)))) for value in (0.0, scale, -scale))
    # A side that the penalty forbids has no slope.
    rises = [abs(cost - at_zero) for cost in (above, below) if np.isfinite(cost - at_zero)]
    return max(rises, default=0.0) / (size * scale)


def is_separable(penalty: Penalty) -> bool:
    """Whether the penalty acts on the parts of a series independently, so that windows can be solved apart.

    It is put to the test: the proximal step of a trial vector must equal those of its two halves, joined.
    """
    # Values of both signs over six decades, at a stiff ρ and at a slack one.
    length = 120
    trial = np.sin(np.arange(length, dtype=float)) * np.geomspace(1e-3, 1e3, length)
    steps = (1e-3, 1.0)

    def prox_by_halves(step: float) -> Floats:
        return np.concatenate([penalty.prox(half.copy(), step) for half in np.split(trial, 2)])

    try:
        whole = [penalty.prox(trial.copy(), step) for step in steps]
        by_halves = [prox_by_halves(step) for step in steps]
        # The two may differ by rounding alone.
        return np.allclose(whole, by_halves, rtol=1e-7, atol=1e-12, equal_nan=True)
    except (ValueError, IndexError):
        # The penalty holds something for each sample of one particular series.
        return False
