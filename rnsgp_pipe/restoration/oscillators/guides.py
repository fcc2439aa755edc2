"""What other samples say about a gap: those of stretches that look alike, and those of the other channels.

A guide is a series that is known where the channel is not. The smoother is run on it as if it had the same damage, and
what the smoother misses of the guide is, in some share, what it misses of the channel.
"""

import numpy as np
from scipy import ndimage

from rnsgp_pipe.damage.pages import REACH
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.oscillators.series import Filled

# Analogues are looked for in gaps of at least this many samples.
_SHORTEST = 4
_ANALOGUES = 12
_CONTEXT_SECONDS = 0.05


def analogues(series: Filled, bridged: Floats, runs: np.ndarray, span: slice) -> tuple[list[Floats], np.ndarray]:
    """Two guides over `span`, each from half of every gap's analogues, and the runs that they serve.

    `bridged` is the series with straight lines through its gaps.
    """
    unknown = np.isnan(series.y) | (series.side != 0)
    losses = np.concatenate([[0], np.cumsum(np.isnan(series.y))])
    runs = runs[losses[runs[:, 1]] - losses[runs[:, 0]] >= _SHORTEST]
    if not len(runs):
        return [], runs
    # Single precision is twice as fast, and holds enough digits once the level is taken off.
    values = ((bridged - bridged.mean()) / (bridged.std() + 1e-300)).astype(np.float32)
    lags, weights = np.zeros((len(runs), _ANALOGUES), np.int64), np.zeros((len(runs), _ANALOGUES))
    _match(values, unknown, np.ascontiguousarray(runs), int(_CONTEXT_SECONDS / series.step), lags, weights)
    found = weights[:, 1] > 0
    runs, lags, weights = runs[found], lags[found], weights[found]
    if not len(runs):
        return [], runs
    index = np.arange(span.start, span.stop)
    nearest = np.searchsorted((runs[1:, 0] + runs[:-1, 1]) // 2, index, side="right")
    guides = []
    for half in (0, 1):
        own = (np.arange(_ANALOGUES) + 1) // 2 % 2 == half
        shares = weights[:, own] / weights[:, own].sum(axis=1, keepdims=True)
        values = bridged.take(index[:, None] + lags[:, own][nearest], mode="clip")
        rises = np.diff(np.einsum("ij,ij->i", values, shares[nearest]), prepend=0.0)
        # Where one gap's analogues give way to the next one's, the guide must not jump.
        guides.append(np.cumsum(np.where(np.diff(nearest, prepend=-1), 0.0, rises)))
    return guides, runs


@scalar_kernel
def _match(y: np.ndarray, unknown: np.ndarray, runs: np.ndarray, least: int, lags: np.ndarray, weights: Floats) -> None:
    """For each run, the lags at which the samples around it recur most nearly, but for a constant."""
    counted = np.zeros(len(y) + 1, np.int64)
    for k in range(len(y)):
        counted[k + 1] = counted[k] + unknown[k]
    for run in range(len(runs)):
        start, stop = runs[run, 0], runs[run, 1]
        length, context = stop - start, stop - start + least
        low, high = max(start - 3 * context, 0), min(stop + 3 * context, len(y))
        first, count = max(-REACH, -low), min(REACH, len(y) - high) - max(-REACH, -low) + 1
        if 4 * (counted[high] - counted[low] - length) > high - low - length:
            continue
        mean, square, total = np.zeros(count, np.float32), np.zeros(count, np.float32), 0.0
        for k in range(low, high):
            if not unknown[k]:
                weight, own = np.float32(np.exp(-max(start - k, k - stop + 1) / context)), y[k]
                others, total = y[k + first : k + first + count], total + float(weight)
                for i in range(count):
                    difference = own - others[i]
                    mean[i] += weight * difference
                    square[i] += weight * difference * difference
        for i in range(count):
            square[i] -= mean[i] * mean[i] / np.float32(total)

        candidates, found = np.empty(count, np.int64), 0
        for i in range(1, count - 1):
            lag = first + i
            is_dip = square[i] < square[i - 1] and square[i] <= square[i + 1]
            if is_dip and abs(lag) >= length and counted[stop + lag] - counted[start + lag] <= 0.3 * length:
                candidates[found], found = i, found + 1
        for rank in range(lags.shape[1]):
            best, distance = -1, np.inf
            for j in range(found):
                if square[candidates[j]] < distance:
                    best, distance = candidates[j], square[candidates[j]]
            if best < 0:
                break
            lags[run, rank], weights[run, rank] = first + best, (max(distance, 0.0) + 1e-9) ** -2
            square[max(best - length // 2, 0) : best + length // 2 + 1] = np.inf


def from_analogues(missed: list[Floats], variance: Floats, runs: np.ndarray) -> Floats:
    """The mean of what was missed of both guides, in each run as far as the two agree."""
    mean, correction = (missed[0] + missed[1]) / 2, np.zeros(len(variance))
    for start, stop in runs:
        own, doubt = mean[start:stop], 0.3 * variance[start:stop].sum()
        agreement = missed[0][start:stop] @ missed[1][start:stop]
        correction[start:stop] = own * max(agreement + 0.3 * doubt, 0.0) / (own @ own + doubt)
    return correction


def from_siblings(missed: list[Floats], innovations: list[Floats]) -> Floats:
    """A local ridge regression of the channel's innovations, the first, on those of the other channels."""
    table = np.array(innovations)
    table /= np.sqrt(np.mean(table**2, axis=1, keepdims=True)) + 1e-150
    scales = np.sqrt(np.mean(np.square(innovations), axis=1)) + 1e-150
    table /= np.sqrt(1 + ndimage.uniform_filter1d(np.mean(table[1:] ** 2, axis=0), 16))
    starts = np.arange(0, table.shape[1], 8)
    moments = ndimage.gaussian_filter1d(np.add.reduceat(table[:, None] * table, starts, axis=2), 4.0, axis=2).T
    ridge = np.eye(len(missed)) * (0.1 * max(len(missed), 2) * moments[:, 1:, 1:] + 1e-9)
    shares = np.linalg.solve(moments[:, 1:, 1:] + ridge, moments[:, 1:, :1])[..., 0] * (scales[0] / scales[1:])
    return np.sum(np.repeat(shares.T, 8, axis=1)[:, : table.shape[1]] * missed, axis=0)
