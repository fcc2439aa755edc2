"""Given u: summarise windows, chain the summaries, and smooth each window between its boundary conditions.

A summary says that the state after a window is A·x + b + noise, x being the state at its start, and that the window's
data have the likelihood exp(ηᵀx − xᵀJx/2) (Särkkä and García-Fernández, "Temporal Parallelization of Bayesian
Smoothers"). With the chain's results as boundaries, the windows together equal one smoother over the recording.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels import gaussian, likelihood
from rnsgp_pipe.kernels.compiler import Layout
from rnsgp_pipe.kernels.frame import PRECISION, RATE, STEP, VARIANCE, Frame, Step, Y
from rnsgp_pipe.kernels.gaussian import Factor, Gaussian, factorise, from_triangle, pack, packed_size, triangle, unpack
from rnsgp_pipe.kernels.lanes import Traced, array, elementwise, where, zeros
from rnsgp_pipe.kernels.sde import LaneTransition, stationary_factor
from rnsgp_pipe.models.sde import SDE


class SmootherSpec(NamedTuple):
    """What a kernel is compiled for. With `explicit`, the RATE and VARIANCE rows hold a and Q of a scalar state."""

    sde: SDE
    explicit: bool = False

    @property
    def order(self) -> int:
        return self.sde.size

    @property
    def summary_size(self) -> int:
        return self.order**2 + 2 * packed_size(self.order)

    @property
    def layout(self) -> Layout:
        state = (packed_size(self.order),)
        lane = {"incoming": state, "following": state, "summary": (self.summary_size,), "whiteness": ()}
        return Layout(lane, {"filtered": state, "matrix": (self.order, self.order), "noise": (state[0] - self.order,)})


def _transition(at: Step, spec: SmootherSpec) -> tuple[Traced, Factor]:
    if spec.explicit:
        return array([[at.read(RATE)]]), factorise(array([[at.read(VARIANCE)]]))
    step = LaneTransition(spec.sde, at.read(STEP), at.read(RATE), at.read(VARIANCE))
    return step.matrix, factorise(step.noise)


def summarise(frame: Frame, spec: SmootherSpec) -> None:
    """Filter from a start x that is known exactly, carrying the mean as the columns [A b] of a function of x."""
    n = spec.order

    def advance(at: Step, carry: Traced) -> Traced:
        state, eta, information = carry
        precision = at.read(PRECISION)
        filtered, innovation, noise_share = gaussian.measure(state, array([*zeros(n), at.read(Y)]), precision)
        weighted = innovation[:n] * (precision * noise_share)
        mean, covariance = gaussian.predict(filtered, *_transition(at, spec))
        # A decays without end, and subnormal numbers are slow.
        mean[:, :n] = elementwise(lambda value: where(abs(value) < 1e-100, 0.0, value), mean[:, :n])
        information = information + triangle(np.outer(weighted, innovation[:n]))
        return where(at.inside, (Gaussian(mean, covariance), eta - weighted * innovation[n], information), carry)

    known = Gaussian(np.eye(n, n + 1).astype(object), Factor(zeros(n * (n - 1) // 2), zeros(n)))
    (mean, covariance), eta, information = frame.sweep(advance, (known, zeros(n), triangle(zeros(n, n))))
    frame.lane.summary = np.concatenate([mean[:, :n].ravel(), pack(Gaussian(mean[:, n], covariance)), eta, information])


def _condition(state: Gaussian, eta: Traced, information: Traced) -> Gaussian:
    """Multiply by exp(ηᵀx − xᵀJx/2). With P = S Sᵀ the new covariance is S (I + SᵀJS)⁻¹ Sᵀ."""
    root = state.covariance.lower * elementwise(lambda d: d.sqrt(), state.covariance.d)
    inner = factorise(np.eye(len(eta)).astype(object) + root.T @ information @ root)
    weights = elementwise(lambda d: 1 / where(d > 1.0, d, 1.0), inner.d)
    covariance = gaussian.orthogonalise(root @ gaussian.invert_unit_lower(inner.lower).T, weights)
    return Gaussian(state.mean + covariance.matrix @ (eta - information @ state.mean), covariance)


def chain(frame: Frame, spec: SmootherSpec) -> None:
    """Step through one channel's summaries, a window a step, from the prior in `incoming`.

    The output rows are each window's incoming prior, then the smoothed state at the start of the next window.
    """
    n, size = spec.order, packed_size(spec.order)

    def read(at: Step) -> Traced:
        values = array([at.read(row) for row in range(spec.summary_size)])
        matrix, ending, eta, information = np.split(values, np.cumsum([n * n, size, n]))
        return matrix.reshape(n, n), unpack(ending, n), eta, from_triangle(information)

    def advance(at: Step, prior: Gaussian) -> Gaussian:
        matrix, (offset, noise), eta, information = read(at)
        for row, value in enumerate(pack(prior)):
            at.write(row, value, at.inside)
        filtered = _condition(prior, eta, information)
        at.cell.filtered = pack(filtered)
        mean, covariance = gaussian.predict(filtered, matrix, noise)
        return Gaussian(mean + offset, covariance)

    def retreat(at: Step, following: Gaussian) -> Gaussian:
        matrix, (offset, noise), _, _ = read(at)
        for row, value in enumerate(pack(following), size):
            at.write(row, value, at.inside)
        shifted = Gaussian(following.mean - offset, following.covariance)
        return gaussian.smooth_back(unpack(at.cell.filtered, n), matrix, noise, shifted)

    frame.sweep(retreat, frame.sweep(advance, unpack(frame.lane.incoming, n)), backward=True)


def smooth(frame: Frame, spec: SmootherSpec) -> None:
    """Filter from `incoming` and smooth back from `following`.

    The output rows are the mean and standard deviation of f, and then of f′ if there are rows for them.
    """
    _smooth(frame, spec, components=1)


def smooth_with_derivative(frame: Frame, spec: SmootherSpec) -> None:
    _smooth(frame, spec, components=2)


def _smooth(frame: Frame, spec: SmootherSpec, components: int) -> None:
    n, lane = spec.order, frame.lane

    def advance(at: Step, carry: Traced) -> Traced:
        state, (previous, product, square) = carry
        precision, cell = where(at.inside, at.read(PRECISION), 0.0), at.cell
        filtered, innovation, noise_share = gaussian.measure(state, at.read(Y), precision)
        matrix, noise = _transition(at, spec)
        cell.filtered, cell.matrix, cell.noise = pack(filtered), matrix, np.concatenate(noise)
        standard = innovation * (precision * noise_share).sqrt()
        sums = where(precision > 0.0, standard, previous), product + standard * previous, square + standard * standard
        return gaussian.predict(filtered, matrix, noise), sums

    def retreat(at: Step, following: Gaussian) -> Gaussian:
        cell = at.cell
        following = where(at.has_next, following, unpack(lane.following, n))
        noise = Factor(cell.noise[:-n], cell.noise[-n:])
        state = gaussian.smooth_back(unpack(cell.filtered, n), cell.matrix, noise, following)
        for i in range(components):
            at.write(2 * i, state.mean[i], at.inside)
            at.write(2 * i + 1, state.covariance.matrix[i, i].sqrt(), at.inside)
        return state

    _, (_, product, square) = frame.sweep(advance, (unpack(lane.incoming, n), (0.0, 0.0, 0.0)))
    lane.whiteness = product / square
    frame.sweep(retreat, unpack(lane.following, n), backward=True)


STATIONARY = Layout(dict.fromkeys(("rate", "variance", "start_variance", "noise_scale", "cost"), ()), {})


def stationary_cost(frame: Frame, spec: SmootherSpec) -> None:
    """Twice the negative log likelihood of a stationary model, with the noise variances times `noise_scale`."""
    lane = frame.lane

    def advance(at: Step, carry: Traced) -> Traced:
        state, cost = carry
        precision = where(at.inside, at.read(PRECISION), 0.0) * (1 / lane.noise_scale)
        filtered, innovation, noise_share = gaussian.measure(state, at.read(Y), precision)
        step = LaneTransition(spec.sde, at.read(STEP), lane.rate, lane.variance)
        cost += likelihood.measurement_cost(innovation, precision, noise_share)
        return gaussian.predict(filtered, step.matrix, factorise(step.noise)), cost

    start = stationary_factor(spec.sde, lane.rate, lane.start_variance)
    lane.cost = frame.sweep(advance, (Gaussian(zeros(spec.order), start), 0.0))[1]
