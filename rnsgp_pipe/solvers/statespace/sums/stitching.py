"""The posterior of a model with components once u is known: of whole series, and of windows stitched exactly.

The signal f is the paper's process plus components, such as oscillators. Each has a block of the state, and the paper's
process has the first. u holds the departures of their parameters from their baselines, with a row for the length-scale
ℓ, one for the magnitude σ, and one for each component's magnitude.

A window's summary is that of `kernels.smoother`: (A, b, C, η, J), here for a state of any size. Given the window's
first state x, the state after its last is N(A x + b, C), and its data have the log likelihood ηᵀx − ½ xᵀJ x.

A lane is one slot of the processor's vector registers, in which a compiled kernel works on a series of its own. r and N
are those of de Jong's backward recursion.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rnsgp_pipe.kernels.components import SumsSpec
from rnsgp_pipe.models import Floats, StateSpaceNSGP
from rnsgp_pipe.models.sde import NUMPY, Transition, stacked
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.interface import Given
from rnsgp_pipe.solvers.statespace.sums.smoother import Boundary, Smoother, System, in_lanes


class SumSeries(NamedTuple):
    """Consecutive samples and their u, as one table."""

    problem: Problem
    u: Floats


def windows_of(given: Given) -> list[SumSeries]:
    """Cut samples and their u into their windows."""
    u = np.vstack(list(given.u), dtype=np.float64)
    return [SumSeries(given.problem.part(window), u[:, window]) for window in given.windows]


def spec_of(model: StateSpaceNSGP) -> SumsSpec:
    """Return the kernel's specification: one block for the paper's process, and one for each component.

    All blocks have the size of the largest, and at least two entries.
    """
    component_sizes = [len(component.drift()) for component in model.components]
    return SumsSpec(blocks=1 + len(model.components), size=max(2, model.order, *component_sizes))


def _padded(blocks: Sequence[Floats], size: int) -> Floats:
    """Pad square matrices with zeros to `size`, and stack them with the axes (…, block, row, column)."""
    leading_shape = blocks[0].shape[:-2]
    result = np.zeros((*leading_shape, len(blocks), size, size))
    for number, block in enumerate(blocks):
        block_size = block.shape[-1]
        result[..., number, :block_size, :block_size] = block
    return result


def first_transition(series: SumSeries) -> Transition:
    """Return A, Q and their slopes for each step of the first block, the paper's process, at a magnitude of one."""
    model = series.problem.model
    rate = model.sde.rate(model.length_scale.value(series.u[0]))
    return model.sde.transition(series.problem.steps, rate, 1.0, NUMPY)


def start_covariance(model: StateSpaceNSGP, start_variance: float) -> Floats:
    """Return the prior covariance of each block's first state, with the axes (block, row, column)."""
    rate = model.sde.rate(float(model.length_scale.value()))
    blocks = [stacked(model.sde.stationary_covariance(rate, start_variance))]
    for component in model.components:
        blocks.append(component.stationary_covariance() * component.magnitude.value() ** 2)
    return _padded(blocks, spec_of(model).size)


def system_of(series: SumSeries) -> System:
    """Build the `System` that the smoother loads: the data, and every block's A and Q at a magnitude of one."""
    model, steps, y, noise_variance = series.problem
    transition = first_transition(series)
    matrices = [stacked(transition.matrix, steps.shape)]
    process_noises = [stacked(transition.noise, steps.shape)]
    # Most time steps are alike, so a component is discretised once for each distinct one.
    distinct_steps, step_numbers = np.unique(steps, return_inverse=True)
    for component in model.components:
        matrix, process_noise = component.discretised(distinct_steps)
        matrices.append(matrix[step_numbers])
        process_noises.append(process_noise[step_numbers])

    size = spec_of(model).size
    is_measured = ~np.isnan(y)
    return System(
        y=np.where(is_measured, y - (model.mean or 0.0), 0.0),
        precision=is_measured / noise_variance,
        matrix=_padded(matrices, size),
        noise=_padded(process_noises, size),
        start=start_covariance(model, series.problem.start_variance),
    )


def parameters(model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> dict[str, Floats]:
    """Return ℓ and σ at each sample, by their field names in `Fit`."""
    return {"length_scale": model.length_scale.value(u[0]), "magnitude": model.magnitude.value(u[1])}


def variances(series: SumSeries) -> Floats:
    """Return the squared magnitude of every block, with the axes (sample, block)."""
    # The first process, and the first row of u, are the length-scale's.
    magnitudes = series.problem.model.all_processes[1:]
    return np.transpose([process.value(u) ** 2 for process, u in zip(magnitudes, series.u[1:], strict=True)])


def loaded(
    parts: Sequence[SumSeries], spec_for: Callable[[StateSpaceNSGP], SumsSpec]
) -> Iterator[tuple[Smoother, Sequence[int]]]:
    """Load the parts into a smoother in batches, with one part in each lane.

    `spec_for` returns the kernel that a model needs. For each batch, yield the smoother and the index of the part in
    each lane. The smoother is reused, so read its results before taking the next batch.
    """
    specs = [spec_for(part.problem.model) for part in parts]
    for shared_spec in dict.fromkeys(specs):
        alike = [number for number, spec in enumerate(specs) if spec == shared_spec]
        longest = max(parts[number].u.shape[1] for number in alike)
        smoother = Smoother(shared_spec, longest)
        for members in in_lanes(alike):
            smoother.load([system_of(parts[number]) for number in members])
            for lane, number in enumerate(members):
                smoother.put(lane, variance=variances(parts[number]))
            yield smoother, members


def summarise(windows: Sequence[SumSeries]) -> Floats:
    """Return the summary (A, b, C, η, J) of each window as a row. All windows must have the same model.

    Smoothing a window from a first state of exactly zero leaves b and C as the final state, and η and J as r and N.
    """
    summaries = []
    for smoother, members in loaded(windows, lambda model: spec_of(model)._replace(transfer=True)):
        state_size = smoother.spec.blocks * smoother.spec.size
        zero_vector = np.zeros(state_size)
        zero_matrix = np.zeros((state_size, state_size))
        known_start = Boundary(mean=zero_vector, covariance=zero_matrix, r=zero_vector, n=zero_matrix)
        smoother.run([known_start] * len(members))
        for lane in range(len(members)):
            transfer, ends = smoother.ends(lane)
            summaries.append(_as_row(transfer, *ends))
    return np.array(summaries)


def _as_row(*arrays: Floats) -> Floats:
    """Flatten the arrays and join them into one vector."""
    return np.concatenate([array.ravel() for array in arrays])


def _boundary(row: Floats, state_size: int) -> Boundary:
    """Unpack a row into the mean, the covariance, r and N of a `Boundary`."""
    square = (state_size, state_size)
    mean, covariance, r, n = np.split(row, np.cumsum([state_size, state_size**2, state_size]))
    return Boundary(mean, covariance.reshape(square), r, n.reshape(square))


class _FilteredWindow(NamedTuple):
    """What the filter over windows keeps of one of them for the way back.

    `mean` and `covariance` are the prior of its first state. `score` and `information` are its own
    data's terms of r and N, and `transfer` is the L that carries r and N back across it.
    """

    mean: Floats
    covariance: Floats
    score: Floats
    information: Floats
    transfer: Floats


def boundaries(model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
    """Return each window's `Boundary` as a row, from the summaries of all windows.

    A forward filter gives the prior of each window's first state, and a backward recursion gives the r and N of the
    later windows. Both treat a whole window as one step.
    """
    covariance = linalg.block_diag(*start_covariance(model, start_variance))
    r = np.zeros(len(covariance))
    n = np.zeros(covariance.shape)
    rows = []
    for window in reversed(_filter_windows(covariance, summaries)):
        rows.append(_as_row(window.mean, window.covariance, r, n))
        r = window.score + window.transfer.T @ r
        n = window.information + window.transfer.T @ n @ window.transfer
        n = (n + n.T) / 2
    return np.array(rows[::-1])


def _filter_windows(covariance: Floats, summaries: Floats) -> list[_FilteredWindow]:
    """Run a Kalman filter that treats each window as one step, starting from the state N(0, `covariance`)."""
    state_size = len(covariance)
    mean = np.zeros(state_size)
    # The state's entries are derivatives of very different sizes, which would mislead the pivoting in the inverse
    # below. So each entry is scaled by its initial standard deviation.
    start_variances = covariance.diagonal()
    scale = np.sqrt(np.where(start_variances > 0, start_variances, 1.0))[:, None]

    windows = []
    for summary in summaries:
        matrix = summary[: state_size**2].reshape(state_size, state_size)
        # After A, a summary has b, C, η and J, which have the shapes of a boundary's four fields.
        offset, noise, eta, information = _boundary(summary[state_size**2 :], state_size)
        # (I + J P)⁻¹, inverted in the scaled state.
        balanced = scale * (np.eye(state_size) + information @ covariance) / scale.T
        shrink = linalg.inv(balanced) * scale.T / scale
        score = shrink @ (eta - information @ mean)
        transfer = matrix @ shrink.T
        windows.append(_FilteredWindow(mean, covariance, score, shrink @ information, transfer))

        mean = offset + matrix @ (mean + covariance @ score)
        covariance = noise + transfer @ covariance @ matrix.T
        covariance = (covariance + covariance.T) / 2
    return windows


def smooth(windows: Sequence[SumSeries], boundary: Floats | None, derivative: bool) -> tuple[Floats, Floats]:
    """Smooth the windows, and return the posterior over all their samples and the whiteness of each window.

    The posterior has rows for the mean and the standard deviation of f minus the model's mean. With `derivative`, two
    more rows hold those of f′, which are NaN if any block has no derivative.

    `boundary` has a row from `boundaries` for each window. If it is None, each window is a series of its own.
    The whiteness is the lag-one correlation of a window's innovations.
    """
    model = windows[0].problem.model
    # The first row of a block's drift matrix gives the derivative of its first entry.
    drifts = [np.eye(model.order, k=1), *(np.asarray(component.drift()) for component in model.components)]
    # A spread is a variance. The probe is a linear function of the state, here the derivative.
    fields = ["signal", "spread"]
    if derivative:
        fields += ["probe_mean", "probe_spread"]

    moments = []
    whiteness = []
    for smoother, members in loaded(windows, lambda model: spec_of(model)._replace(probes=int(derivative))):
        if derivative:
            smoother.probe(_padded(drifts, smoother.spec.size)[None, :, 0])
        state_size = smoother.spec.blocks * smoother.spec.size
        smoother.run([] if boundary is None else [_boundary(boundary[number], state_size) for number in members])
        for lane in range(len(members)):
            moments.append([smoother.get(lane, name).ravel() for name in fields])
            whiteness.append(_whiteness(smoother, lane))

    result = np.concatenate(moments, axis=1)
    # Every second row is a variance.
    result[1::2] = np.sqrt(np.maximum(result[1::2], 0.0))
    is_differentiable = all(len(drift) > 1 for drift in drifts)
    if not is_differentiable:
        result[2:] = np.nan
    return result, np.array(whiteness)


def _whiteness(smoother: Smoother, lane: int) -> float:
    """Return the lag-one autocorrelation of a lane's standardised innovations, near zero if the model fits."""
    # For an innovation v with the variance S, "information" is 1/S (zero at a missing sample) and "score" is v/S.
    information = smoother.get(lane, "information")
    is_measured = information > 0
    innovations = smoother.get(lane, "score")[is_measured] / np.sqrt(information[is_measured])
    if not innovations.any():
        return np.nan
    return float(innovations[1:] @ innovations[:-1] / (innovations @ innovations))
