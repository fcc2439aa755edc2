"""The paper's formulas, dense and slow, sharing no code with the solvers."""

from functools import cache
from math import comb

import numpy as np
from scipy import linalg, special

import rnsgp_pipe as rp

TRANSFORMS = {"exp": np.exp, "softplus": lambda u: np.log1p(np.exp(u)), "logistic": special.expit}


def parameter(process, u=0.0):
    return TRANSFORMS[process.transform](process.baseline + u)


def bessel_form(nu, s):
    apart = np.where(s > 0, s, 1.0)
    return np.where(s > 0, apart**nu * special.kv(nu, apart) / (special.gamma(nu) * 2 ** (nu - 1)), 1.0)


def matern(nu, t, other, length_scale, magnitude):
    return magnitude**2 * bessel_form(nu, np.sqrt(2 * nu) * np.abs(t[:, None] - other) / length_scale)


def paciorek(nu, t, length_scale, magnitude):
    total, scale = length_scale[:, None] + length_scale, magnitude * length_scale**0.25
    s = 2 * np.sqrt(nu * 2 * (t[:, None] - t) ** 2 / total)
    return np.outer(scale, scale) / np.sqrt(total / 2) * bessel_form(nu, s)


def sde(nu, length_scale, magnitude):
    """The drift matrix of a Matérn process, and the spectral density of the noise on its last entry."""
    order, rate = round(nu + 0.5), np.sqrt(2 * nu) / length_scale
    drift = np.eye(order, k=1)
    drift[-1] = [-comb(order, m) * rate ** (order - m) for m in range(order)]
    return drift, 2 * magnitude**2 * np.sqrt(np.pi) * rate ** (2 * nu) * special.gamma(nu + 0.5) / special.gamma(nu)


@cache
def stationary_state(nu, length_scale, magnitude):
    drift, density = sde(nu, length_scale, magnitude)
    noise = np.zeros_like(drift)
    noise[-1, -1] = density
    return linalg.solve_continuous_lyapunov(drift, -noise)


@cache
def exact_step(nu, step, length_scale, magnitude):
    """A and Q by Van Loan's matrix exponential."""
    drift, density = sde(nu, length_scale, magnitude)
    noise = np.zeros_like(drift)
    noise[-1, -1] = 1.0
    a, crossed = np.hsplit(linalg.expm(step * np.block([[drift, noise], [0 * drift, -drift.T]]))[: len(drift)], 2)
    return a, density * crossed @ a.T


def chain_energy(start, steps, states):
    """Twice the negative log density of `states`."""
    moves = [energy(q, after - a @ before) for (a, q), before, after in zip(steps, states, states[1:], strict=False)]
    return energy(start, states[0]) + sum(moves)


def response(steps):
    """Of each state's first entry to the innovations."""
    size, count = len(steps[0][0]), len(steps) + 1
    innovations = np.eye(size * count)
    for k, (a, _) in enumerate(steps):
        innovations[(k + 1) * size : (k + 2) * size, k * size : (k + 1) * size] = -a
    return np.linalg.inv(innovations)[::size]


def chain_covariance(start, steps, right=None):
    """Of the states' first entries. `right` are other steps for the transposed factor."""
    return response(steps) @ linalg.block_diag(start, *(q for _, q in steps)) @ response(right or steps).T


def signal_chain(model, t, u):
    lengths, magnitudes = (parameter(process, row) for process, row in zip(model.processes, u, strict=True))
    start = stationary_state(model.nu, parameter(model.length_scale), np.sqrt(model.initial_variance))
    return start, [exact_step(model.nu, *each) for each in zip(np.diff(t), lengths, magnitudes, strict=False)]


def signal_covariance(model, t, u):
    if isinstance(model, rp.BatchNSGP):
        return paciorek(model.nu, t, parameter(model.length_scale, u[0]), parameter(model.magnitude, u[1]))
    return chain_covariance(*signal_chain(model, t, u))


def energy(covariance, x):
    return x @ np.linalg.solve(covariance, x) + np.linalg.slogdet(2 * np.pi * covariance)[1]


def regression(covariance, y, noise):
    """The posterior mean and covariance of a zero-mean GP; NaN is a missing sample."""
    seen = np.isfinite(y)
    gain = np.linalg.solve((covariance + noise * np.eye(len(y)))[np.ix_(seen, seen)], covariance[seen]).T
    return gain @ y[seen], covariance - gain @ covariance[seen]


def evidence(covariance, y, noise):
    seen = np.isfinite(y)
    return energy((covariance + noise * np.eye(len(y)))[np.ix_(seen, seen)], y[seen])


class Objective:
    """The smooth objective of a model over z: f's states if it is the joint one, then u in the solver's order."""

    def __init__(self, model, t, y):
        self.model, self.t, self.y, self.is_batch = model, t, y - model.mean, isinstance(model, rp.BatchNSGP)
        n, sizes = len(t), [1 if self.is_batch else round(each.nu + 0.5) for each in (model, *model.processes)]
        kept = [model.objective == "joint", *(process.magnitude > 0 for process in model.processes)]
        sizes = [size * keep for size, keep in zip(sizes, kept, strict=True)]
        self.split, self.size = n * sizes[0], n * sum(sizes)
        u = np.arange(self.split, self.size)
        u = u.reshape(-1, n).T if self.is_batch else u.reshape(n, -1)
        # Where in z the states of f, u^ℓ and u^σ are, with a row for each sample.
        self.places = [np.arange(self.split).reshape(n, -1), *np.hsplit(u, [sizes[1]])]

    def u(self, z):
        return np.array([z[place[:, 0]] if place.size else np.zeros(len(self.t)) for place in self.places[1:]])

    def __call__(self, z):
        model, t, u, f = self.model, self.t, self.u(z), z[self.places[0]]
        pairs = zip(model.processes, self.places[1:], strict=True)
        priors = sum(self._prior(process, z[place]) for process, place in pairs if place.size)
        if model.objective == "marginal":
            return priors + evidence(signal_covariance(model, t, u), self.y, model.noise_variance)
        misfit = np.nansum((self.y - f[:, 0]) ** 2 / model.noise_variance)
        if self.is_batch:
            return priors + misfit + energy(signal_covariance(model, t, u), f[:, 0])
        start, steps = signal_chain(model, t, u)
        return priors + misfit + chain_energy(start, steps, f) - energy(start, 0 * f[0])

    def _prior(self, process, states):
        settings = process.length_scale, process.magnitude
        if self.is_batch:
            return energy(matern(process.nu, self.t, self.t, *settings), states[:, 0])
        chain = stationary_state(process.nu, *settings), [exact_step(process.nu, s, *settings) for s in np.diff(self.t)]
        return chain_energy(*chain, states) - chain_energy(*chain, 0 * states)

    def penalties(self):
        """λ and the matrix over z of each penalty."""
        pick, found = np.eye(self.size), []
        for owner, place in zip((self.model, *self.model.processes), self.places, strict=True):
            if owner.penalty is None:
                continue
            operator, own = owner.penalty.operator, pick[place]
            if operator is None:
                rows = own[:, 0]
            elif isinstance(operator, rp.Difference):
                rows = np.diff(own[:, 0], operator.order, axis=0)
            elif isinstance(operator, rp.Derivative):
                rows = own[:, operator.order]
            elif self.is_batch:
                rows = operator @ own[:, 0]
            else:
                states = own if operator.shape[1] == place.shape[1] else pick[np.hstack(self.places)]
                rows = (operator @ states).reshape(-1, self.size)
            found.append((owner.penalty.strength, rows))
        return found


def slopes(function, x, nudge=1e-5):
    """Central differences, with the derivative in x[i] at index i."""
    return np.array([function(x + shift) - function(x - shift) for shift in nudge * np.eye(len(x))]) / (2 * nudge)


def hessian(function, x, nudge=1e-3):
    shifts, matrix = nudge * np.eye(len(x)), np.empty((len(x), len(x)))
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        same, opposed = shifts[i] + shifts[j], shifts[i] - shifts[j]
        change = function(x + same) + function(x - same) - function(x + opposed) - function(x - opposed)
        matrix[i, j] = matrix[j, i] = change / (4 * nudge**2)
    return matrix
