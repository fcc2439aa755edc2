"""The methods that people use instead, each at its best."""

from collections.abc import Callable, Iterable

import celerite2
import numpy as np
import pywt
from celerite2 import terms
from scipy import linalg, optimize, signal

from rnsgp_pipe.models import Floats


def rmse(estimate: Floats, truth: Floats) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def nlpd(y: Floats, mean: Floats, variance: Floats) -> Floats:
    return 0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)


def celerite(t: Floats, nu: float, setting: Iterable[float], mean: float = 0.0) -> celerite2.GaussianProcess:
    """A factorised celerite2 GP; `setting` is ℓ, σ and the noise variance."""
    length_scale, magnitude, noise = setting
    if nu == 0.5:
        term = terms.RealTerm(a=magnitude**2, c=1 / length_scale)
    else:
        term = terms.Matern32Term(sigma=magnitude, rho=length_scale, eps=1e-3 / length_scale)
    return celerite2.GaussianProcess(term, t, mean=mean, diag=np.broadcast_to(noise, t.shape), quiet=True)


def celerite_fit(
    t: Floats, y: Floats, nu: float, noise: float | None = None, starts: Iterable[int] = (3, 100)
) -> Floats:
    """ℓ, σ and, unless given, the noise variance by maximum likelihood, from each of `starts` (ℓ in samples)."""
    step = np.median(np.diff(t))
    spread = y.std()
    mean = y.mean()
    # The second differences of white noise have six times its variance.
    rough = np.mean(np.diff(y, 2) ** 2) / 6
    noise_bounds = (rough * 1e-6, 4 * spread**2) if noise is None else (noise, noise)

    def cost(logs: Floats) -> float:
        return min(-celerite(t, nu, np.exp(logs), mean=mean).log_likelihood(y) / len(y), 1e6)

    bounds = np.log([(step / 10, step * 1e5), (spread / 100, spread * 100), noise_bounds])
    firsts = [np.log([start * step, spread, noise or rough / 2]) for start in starts]
    fits = (optimize.minimize(cost, first, bounds=bounds) for first in firsts)
    best = min(fits, key=lambda fit: fit.fun)
    return np.exp(best.x)


def stationary_gp(t: Floats, y: Floats, truth: Floats, noise: float) -> Floats:
    """The best of four fits: Matérn 1/2 and 3/2, each with the noise variance learnt and with the true one."""
    fits = ((nu, celerite_fit(t, y, nu, given)) for nu in (0.5, 1.5) for given in (None, noise))
    return _best((celerite(t, nu, setting, mean=y.mean()).predict(y) for nu, setting in fits), truth)


def stationary_gp_held_out(t: Floats, y: Floats, held: np.ndarray, nu: float) -> float:
    """The mean NLPD of the samples in the mask `held`."""
    setting = celerite_fit(t[~held], y[~held], nu)
    gp = celerite(t[~held], nu, setting, mean=y[~held].mean())
    mean, variance = gp.predict(y[~held], t=t[held], return_var=True)
    return float(nlpd(y[held], mean, np.maximum(variance, 0) + setting[2]).mean())


def _best(estimates: Iterable[Floats], truth: Floats) -> Floats:
    return min(estimates, key=lambda estimate: rmse(estimate, truth))


def butterworth(y: Floats, truth: Floats) -> Floats:
    """Zero-phase, with the order and cut-off that come closest to the truth."""
    filters = (signal.butter(order, cut, output="sos") for order in (1, 2, 4) for cut in np.geomspace(0.002, 0.98, 40))
    return _best((signal.sosfiltfilt(sections, y, padtype="even") for sections in filters), truth)


def savitzky_golay(y: Floats, truth: Floats) -> Floats:
    lengths = {2 * int(half) + 1 for half in np.geomspace(1, min(200, len(y) // 2 - 1), 30)}
    return _best((signal.savgol_filter(y, n, degree) for n in lengths for degree in (0, 2, 4) if degree < n), truth)


def _total_variation(y: Floats, weight: float) -> Floats:
    """Minimise ‖x − y‖²/2 + weight·‖Dx‖₁ by an interior-point method on the dual, whose Hessian is tridiagonal."""
    z = np.zeros(len(y) - 1)
    slopes = np.diff(y) / weight
    bands = np.full((2, len(y) - 1), -1.0)
    upper, lower = np.ones_like(z), np.ones_like(z)
    while (gap := np.mean(upper * (1 - z) + lower * (1 + z))) > 1e-8:
        centre = 0.05 * gap
        bands[0] = 2 + upper / (1 - z) + lower / (1 + z)
        pull = slopes + np.diff(z, 2, prepend=0, append=0) - centre / (1 - z) + centre / (1 + z)
        dz = linalg.solveh_banded(bands, pull, lower=True)
        d_upper = (centre + upper * dz) / (1 - z) - upper
        d_lower = (centre - lower * dz) / (1 + z) - lower
        worst = max((dz / (1 - z)).max(), (-dz / (1 + z)).max(), (-d_upper / upper).max(), (-d_lower / lower).max())
        size = 1 / max(1.0, worst / 0.99)
        z, upper, lower = z + size * dz, upper + size * d_upper, lower + size * d_lower
    return y + weight * np.diff(z, prepend=0, append=0)


def total_variation(y: Floats, truth: Floats) -> Floats:
    noise = rmse(y, truth)
    error: Callable[[float], float] = lambda log: rmse(_total_variation(y, noise * np.exp(log)), truth)  # noqa: E731
    best = optimize.minimize_scalar(error, bounds=(-5, 4), options={"xatol": 0.05})
    return _total_variation(y, noise * np.exp(best.x))


def wavelets(y: Floats, noise_std: float) -> Floats:
    """Translation-invariant BayesShrink with sym4, told the true noise level."""
    levels = min(7, int(np.log2(len(y))) - 2)
    margin = 4 << levels
    padded = np.pad(y, (margin, margin + -len(y) % (1 << levels)), mode="symmetric")
    coarse, *details = pywt.swt(padded, "sym4", level=levels, trim_approx=True)
    spreads = [np.sqrt(max(np.mean(detail**2) - noise_std**2, 1e-30)) for detail in details]
    shrunk = [pywt.threshold(detail, noise_std**2 / spread) for detail, spread in zip(details, spreads, strict=True)]
    return pywt.iswt([coarse, *shrunk], "sym4")[margin : margin + len(y)]
