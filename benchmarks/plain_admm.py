"""The paper's recipe for R-SS-NSGP with ν = 1/2: ADMM whose z-step is L-BFGS, here with a compiled gradient."""

import numba
import numpy as np
from scipy.optimize import minimize

import rnsgp_pipe as rp
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.penalties import strength_of


@numba.njit
def _smooth_part(z: Floats, steps: Floats, y: Floats, settings: Floats, noise: float, start: float) -> tuple:
    """The objective without penalties or constants, and its gradient. The rows of z are f, u^ℓ and u^σ."""
    f, slope = z[0], np.zeros_like(z)
    slope[0] = 2 * (f - y) / noise
    slope[0, 0] += 2 * f[0] / start
    value = np.sum((f - y) ** 2) / noise + f[0] ** 2 / start
    for k in range(len(steps)):
        x = steps[k] * np.exp(-settings[0, 0] - z[1, k])
        a = np.exp(-x)
        lost = -np.expm1(-2 * x)
        q = np.exp(2 * (settings[1, 0] + z[2, k])) * lost
        move = f[k + 1] - a * f[k]
        value += move * move / q + np.log(q)
        slope[0, k + 1] += 2 * move / q
        slope[0, k] -= 2 * a * move / q
        by_log_q = 1 - move * move / q
        slope[1, k] -= 2 * a * x * (move * f[k] / q + by_log_q * a / lost)
        slope[2, k] += 2 * by_log_q
    for row in (1, 2):
        u, (_, time_scale, magnitude) = z[row], settings[row - 1]
        value += (u[0] / magnitude) ** 2
        slope[row, 0] += 2 * u[0] / magnitude**2
        for k in range(len(steps)):
            a = np.exp(-steps[k] / time_scale)
            q = magnitude**2 * (1 - a * a)
            move = u[k + 1] - a * u[k]
            value += move * move / q
            slope[row, k + 1] += 2 * move / q
            slope[row, k] -= 2 * a * move / q
    return value, slope


class PlainADMM:
    def __init__(self, model: rp.StateSpaceNSGP, t: Floats, y: Floats) -> None:
        settings = np.array(
            [[process.baseline, process.length_scale, process.magnitude] for process in model.processes]
        )
        start = model.initial_variance or float(model.magnitude.value()) ** 2
        self.y = y
        self.given: tuple = (np.diff(t), y, settings, model.noise_variance, start)
        self.strengths = np.array([[strength_of(process.penalty)] for process in model.processes])

    def objective(self, z: Floats) -> float:
        return _smooth_part(z, *self.given)[0] + float(np.sum(self.strengths * np.abs(z[1:])))

    def solve(self, rho: float = 50.0, tolerance: float = 1e-3, max_iterations: int = 500) -> Floats:
        """f and the sparse copies of u, once no entry of u moves, or differs from its copy, by `tolerance`."""
        z = np.vstack([self.y, np.zeros((2, len(self.y)))])
        w, eta = np.zeros_like(z[1:]), np.zeros_like(z[1:])

        def lagrangian(flat: Floats) -> tuple[float, Floats]:
            point = flat.reshape(z.shape)
            value, slope = _smooth_part(point, *self.given)
            slack = point[1:] - w
            slope[1:] += eta + rho * slack
            return value + np.sum(slack * (eta + rho / 2 * slack)), slope.ravel()

        for _ in range(max_iterations):
            before = z
            z = minimize(lagrangian, z.ravel(), jac=True, method="L-BFGS-B").x.reshape(z.shape)
            shifted = z[1:] + eta / rho
            w[:] = np.sign(shifted) * np.maximum(np.abs(shifted) - self.strengths / rho, 0.0)
            eta += rho * (z[1:] - w)
            if max(np.abs(z[1:] - w).max(), np.abs(z - before)[1:].max()) < tolerance:
                break
        return np.vstack([z[0], w])
