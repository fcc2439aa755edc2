"""The Kalman smoother for a sum of independent components, and the gradient in their magnitudes.

The state is some `blocks` of `size` numbers, and f is the sum of each block's first: f = hᵀx. The transition A is
block diagonal, so a step costs O(d²). With c = A P h and g = 1/(hᵀP h + R), the filter is

    m ← A m + c g v,        P ← A P Aᵀ − g c cᵀ + Q,        v = y − hᵀm,

and de Jong's backward recursion, with L = A − g c hᵀ, needs only c, g and v of each step:

    r ← Lᵀ r + h g v,       N ← Lᵀ N L + g h hᵀ.

The gradient of twice the negative log likelihood in a step's log magnitude is 2 (tr(N Q) − rᵀQ r), block by block.
Only the blocks of P and N on and below the diagonal are kept.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import Layout
from rnsgp_pipe.kernels.frame import Frame, Step
from rnsgp_pipe.kernels.gaussian import from_triangle, symmetric
from rnsgp_pipe.kernels.lanes import Traced, array, zeros
from rnsgp_pipe.kernels.tables import Index, LaneTable, loop


class SumsSpec(NamedTuple):
    """What a kernel is compiled for: a state of `blocks` components, each with `size` entries.

    `probes` counts further linear functions of the state whose posterior is wanted, such as f′.

    With `transfer`, the product of all steps' L is kept, which tells how a window's end depends on its start.
    """

    blocks: int
    size: int = 2
    probes: int = 0
    transfer: bool = False

    @property
    def layout(self) -> Layout:
        k, b, p = self.blocks, self.size, self.probes
        lane: dict[str, tuple[int, ...]] = dict.fromkeys(("mean", "r", "column", "product", "pending"), (k, b))
        lane |= dict.fromkeys(("covariance", "n", "transfer"), (k, k, b, b))
        cell: dict[str, tuple[int, ...]] = dict.fromkeys(("y", "precision", "information", "score", "noise_share"), ())
        cell |= dict.fromkeys(("signal", "spread", "error", "weight"), ())
        cell |= {"variance": (k,), "matrix": (k, b, b), "noise": (k, b * (b + 1) // 2), "gain": (k, b)}
        cell |= {"down": (k,), "up": (k,)}
        if p:
            lane |= {"probe": (p, k, b)}
            cell |= {"probe_gain": (p, k, b), "probe_mean": (p,), "probe_spread": (p,)}
            cell |= {"first_r": (b,), "first_n": (b, b), "first_product": (p, b)}
        return Layout(lane, cell)


def smooth(frame: Frame, spec: SumsSpec) -> None:
    """Filter from the lane's `mean` and `covariance`, then go back from its `r` and `n`. All four are overwritten.

    A cell gives y, its `precision` (zero if there is none), and for the step that follows each component's `matrix`,
    its `noise` at unit magnitude, and its `variance`. It receives the posterior `signal` and its variance `spread`;
    `down` = tr(N Q) and `up` = rᵀQ r; and `error` and `weight`, its entries of K⁻¹y and of the diagonal of K⁻¹.
    """
    lane = frame.lane
    covariance, column, pending = LaneTable(lane, "covariance"), LaneTable(lane, "column"), LaneTable(lane, "pending")
    first = array([1.0, *zeros(spec.size - 1)])
    _multiply(frame, spec, covariance, lambda _: first, column)
    frame.sweep(lambda at, _: _filter(frame, spec, at))

    def clear(i: Index, _: Traced) -> Traced:
        pending[i] = zeros(spec.size)
        return ()

    loop(frame, spec.blocks, clear)
    frame.sweep(lambda at, _: _retreat(frame, spec, at), backward=True)
    _settle(frame, spec)


def _multiply(frame: Frame, spec: SumsSpec, matrix: LaneTable, vector: Traced, result: LaneTable) -> None:
    """The product of a symmetric matrix and the vector whose block i is `vector(i)`."""

    def row(i: Index, _: Traced) -> Traced:
        own = vector(i)

        def block(j: Index, total: Traced) -> Traced:
            entries = matrix[i, j]
            result[j] = result[j] + own @ entries
            return total + entries @ vector(j)

        result[i] = loop(frame, i, block, matrix[i, i] @ own)
        return ()

    loop(frame, spec.blocks, row)


def _filter(frame: Frame, spec: SumsSpec, at: Step) -> Traced:
    lane, cell = frame.lane, at.cell
    mean, covariance, column = (LaneTable(lane, name) for name in ("mean", "covariance", "column"))
    matrix, noise, variance, gain = (LaneTable(cell, name) for name in ("matrix", "noise", "variance", "gain"))
    predicted, spread = loop(frame, spec.blocks, lambda i, sums: (sums[0] + mean[i, 0], sums[1] + column[i, 0]), (0, 0))
    noise_share = 1 / (1 + spread * cell.precision)
    information = cell.precision * noise_share
    score = (cell.y - predicted) * information
    cell.information, cell.score, cell.noise_share = information, score, noise_share
    cell.signal, cell.spread = predicted + spread * score, spread * noise_share
    for probe in range(spec.probes):
        _filter_probe(frame, spec, at, probe)

    def row(i: Index, _: Traced) -> Traced:
        left = matrix[i]
        own = left @ column[i]
        gain[i], mean[i], scaled = own, left @ mean[i] + own * score, own * information

        def block(j: Index, total: Traced) -> Traced:
            entries = left @ covariance[i, j] @ matrix[j].T - np.outer(scaled, gain[j])
            covariance[i, j], column[j] = entries, column[j] + entries[0]
            return total + entries[:, 0]

        entries = left @ covariance[i, i] @ left.T - np.outer(scaled, own) + from_triangle(noise[i]) * variance[i]
        covariance[i, i] = symmetric(entries)
        column[i] = loop(frame, i, block, entries[:, 0])
        return ()

    loop(frame, spec.blocks, row)
    if spec.transfer:
        _carry_transfer(frame, spec, at)
    return ()


def _filter_probe(frame: Frame, spec: SumsSpec, at: Step, number: int) -> None:
    """A probe's filtered mean and variance, and its covariance with the next state."""
    lane, cell = frame.lane, at.cell
    probe, product, column, mean = (LaneTable(lane, name) for name in ("probe", "product", "column", "mean"))
    _multiply(frame, spec, LaneTable(lane, "covariance"), lambda i: probe[number, i], product)

    def add(i: Index, sums: Traced) -> Traced:
        return sums + array([mean[i], product[i], column[i]]) @ probe[number, i]

    predicted, spread, shared = loop(frame, spec.blocks, add, zeros(3))
    LaneTable(cell, "probe_mean")[number] = predicted + shared * cell.score
    LaneTable(cell, "probe_spread")[number] = spread - shared * shared * cell.information

    def keep(i: Index, _: Traced) -> Traced:
        filtered = product[i] - column[i] * (shared * cell.information)
        LaneTable(cell, "probe_gain")[number, i] = LaneTable(cell, "matrix")[i] @ filtered
        return ()

    loop(frame, spec.blocks, keep)


def _carry_transfer(frame: Frame, spec: SumsSpec, at: Step) -> None:
    transfer, matrix, gain = LaneTable(frame.lane, "transfer"), LaneTable(at.cell, "matrix"), LaneTable(at.cell, "gain")

    def column(j: Index, _: Traced) -> Traced:
        seen = loop(frame, spec.blocks, lambda i, total: total + transfer[i, j, 0], zeros(spec.size))
        seen = seen * at.cell.information

        def block(i: Index, _: Traced) -> Traced:
            # The small number keeps what decays from becoming subnormal, which is slow.
            transfer[i, j] = matrix[i] @ transfer[i, j] - np.outer(gain[i], seen) + 1e-150
            return ()

        return loop(frame, spec.blocks, block)

    loop(frame, spec.blocks, column)


def _less_pending(entries: Traced, left: Traced, right: Traced) -> Traced:
    """A block of N − z hᵀ − h zᵀ. A step leaves that term, z, pending, which saves it a second pass over N."""
    entries = entries.copy()
    entries[:, 0] = entries[:, 0] - left
    entries[0] = entries[0] - right
    return entries


def _settle(frame: Frame, spec: SumsSpec) -> None:
    n, pending = LaneTable(frame.lane, "n"), LaneTable(frame.lane, "pending")

    def row(i: Index, _: Traced) -> Traced:
        def block(j: Index, _: Traced) -> Traced:
            n[i, j] = _less_pending(n[i, j], pending[i], pending[j])
            return ()

        block(i, ())
        return loop(frame, i, block)

    def clear(i: Index, _: Traced) -> Traced:
        pending[i] = zeros(spec.size)
        return ()

    loop(frame, spec.blocks, row)
    loop(frame, spec.blocks, clear)


def _retreat(frame: Frame, spec: SumsSpec, at: Step) -> Traced:
    lane, cell = frame.lane, at.cell
    r, n, product, pending = (LaneTable(lane, name) for name in ("r", "n", "product", "pending"))
    matrix, noise, variance, gain = (LaneTable(cell, name) for name in ("matrix", "noise", "variance", "gain"))
    if spec.probes:
        _settle(frame, spec)
        cell.first_r, cell.first_n = r[0], n[0, 0]
        for probe in range(spec.probes):
            _smooth_probe(frame, spec, at, probe)

    def row(i: Index, pulled: Traced) -> Traced:
        left, own, waiting, message = matrix[i].T, gain[i], pending[i], r[i]

        def block(j: Index, total: Traced) -> Traced:
            entries = _less_pending(n[i, j], waiting, pending[j])
            n[i, j], product[j] = left @ entries @ matrix[j], product[j] + own @ entries
            return total + entries @ gain[j]

        entries, driving = symmetric(_less_pending(n[i, i], waiting, waiting)), from_triangle(noise[i])
        LaneTable(cell, "down")[i] = np.sum(entries * driving) * variance[i]
        LaneTable(cell, "up")[i] = message @ driving @ message * variance[i]
        n[i, i] = symmetric(left @ entries @ left.T)
        product[i] = loop(frame, i, block, entries @ own)
        return pulled + own @ message

    pulled = loop(frame, spec.blocks, row, 0.0)
    known = loop(frame, spec.blocks, lambda i, total: total + gain[i] @ product[i], 0.0)
    information = cell.information
    error, weight = cell.score - information * pulled, information + information * information * known
    noise_share = cell.noise_share
    cell.signal, cell.spread = cell.signal + noise_share * pulled, cell.spread - noise_share * noise_share * known
    cell.error, cell.weight = error, weight
    first = array([1.0, *zeros(spec.size - 1)])

    def finish(i: Index, _: Traced) -> Traced:
        r[i] = r[i] @ matrix[i] + first * error
        pending[i] = product[i] @ matrix[i] * information - first * (0.5 * weight)
        return ()

    return loop(frame, spec.blocks, finish)


def _smooth_probe(frame: Frame, spec: SumsSpec, at: Step, number: int) -> None:
    lane, cell = frame.lane, at.cell
    gain, product, r = LaneTable(cell, "probe_gain"), LaneTable(lane, "product"), LaneTable(lane, "r")
    _multiply(frame, spec, LaneTable(lane, "n"), lambda i: gain[number, i], product)
    pulled, known = loop(frame, spec.blocks, lambda i, s: s + array([r[i], product[i]]) @ gain[number, i], zeros(2))
    mean, spread = LaneTable(cell, "probe_mean"), LaneTable(cell, "probe_spread")
    mean[number], spread[number] = mean[number] + pulled, spread[number] - known
    LaneTable(cell, "first_product")[number] = product[0]
