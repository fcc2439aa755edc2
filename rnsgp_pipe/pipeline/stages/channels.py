"""Smooth the rows of a (series, time) array, at once or as a Dask graph, by the same steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnsgp_pipe.models import Algorithm, Floats, StateSpaceNSGP, Windows
from rnsgp_pipe.models.variables import model_values
from rnsgp_pipe.solvers.calibration.calibrate import (
    PIECE,
    Settings,
    choose_model,
    sample_spans,
    spare_stretch,
    still_span,
)
from rnsgp_pipe.solvers.series import Series
from rnsgp_pipe.solvers.statespace.block_types import Arrays
from rnsgp_pipe.solvers.statespace.blocks import Block, Solved, scan, smooth_blocks, solve_blocks

_TASK_SAMPLES = 1 << 18
PER_SERIES = {
    **dict.fromkeys(
        ("nu", "noise_std", "baseline_length_scale", "baseline_magnitude", "seam_disagreement"), np.float64
    ),
    "converged": np.bool_,
}


@dataclass(frozen=True)
class Task:
    """What is the same for every row. `names` are the variables to give for each sample."""

    plan: Windows
    algorithm: Algorithm
    names: tuple[str, ...]


def block_length(plan: Windows) -> int:
    return max(_TASK_SAMPLES // plan.window, 8) * plan.window


def rows_per_task(samples: int) -> int:
    return max(_TASK_SAMPLES // samples, 1)


def smooth_rows(
    values: Any, steps: Floats, settings: Sequence[Settings], task: Task, call: Callable[..., Any]
) -> tuple[Any, list[tuple[slice, Any]]]:
    """The variables of each row, and for each block its samples and variables. `call(f)(...)` runs or defers f."""
    n, plan = len(steps), task.plan
    stills = [still_span(each, steps) for each in settings]
    models = call(_choose)(
        settings,
        [(steps[span], values[:, span]) for span in sample_spans(n)],
        [span and (steps[span], values[row, span]) for row, span in enumerate(stills)],
        [call(_spares)(steps[at : at + PIECE], values[:, at : at + PIECE]) for at in range(0, n, PIECE)],
    )
    cores = [slice(start, min(start + block_length(plan), n)) for start in range(0, n, block_length(plan))]
    solved = []
    for core in cores:
        padded = slice(max(core.start - plan.halo, 0), core.stop + plan.halo)
        solved.append(call(_solve)(models, task, steps[padded], values[:, padded], core, core.start - padded.start))
    scanned = call(_scan)(models, [call(_windows)(each) for each in solved])
    blocks = [
        (core, call(_smooth)(models, task, steps[core], values[:, core], core, each, scanned))
        for core, each in zip(cores, solved, strict=True)
    ]
    return call(_per_series)(models, scanned), blocks


def _series(steps: Floats, y: np.ndarray) -> Series:
    return Series(np.append(0.0, np.cumsum(steps[:-1])), np.asarray(y, dtype=np.float64))


def _spares(steps: Floats, y: np.ndarray) -> list[Series]:
    return [spare_stretch(steps, row) for row in y]


def _choose(
    settings: Sequence[Settings], stretches: list[Any], stills: list[Any], spares: list[list[Series]]
) -> list[StateSpaceNSGP]:
    return [
        choose_model(
            each,
            [_series(steps, y[row]) for steps, y in stretches],
            stills[row] and _series(*stills[row]),
            [piece[row] for piece in spares],
        )
        for row, each in enumerate(settings)
    ]


def _blocks(
    models: list[StateSpaceNSGP], task: Task, steps: Floats, y: np.ndarray, core: slice, lead: int
) -> list[Block]:
    rows = np.ascontiguousarray(y, dtype=np.float64)
    return [
        Block(model, task.plan, steps, row, core.start, core.stop, lead)
        for model, row in zip(models, rows, strict=True)
    ]


def _solve(
    models: list[StateSpaceNSGP], task: Task, steps: Floats, y: np.ndarray, core: slice, lead: int
) -> list[Solved]:
    return solve_blocks(_blocks(models, task, steps, y, core, lead), task.algorithm)


def _windows(solved: list[Solved]) -> list[Arrays]:
    return [each.windows for each in solved]


def _scan(models: list[StateSpaceNSGP], windows: list[list[Arrays]]) -> list[Arrays]:
    return [
        scan(model, np.concatenate([block[row]["summary"] for block in windows]))
        | {"converged": np.concatenate([block[row]["converged"] for block in windows])}
        for row, model in enumerate(models)
    ]


def _smooth(
    models: list[StateSpaceNSGP],
    task: Task,
    steps: Floats,
    y: np.ndarray,
    core: slice,
    solved: list[Solved],
    scanned: list[Arrays],
) -> dict[str, list[np.ndarray]]:
    windows = slice(core.start // task.plan.window, task.plan.count(core.stop))
    results = smooth_blocks(
        _blocks(models, task, steps, y, core, 0),
        [each.samples for each in solved],
        [each["boundary"][windows] for each in scanned],
        derivative="derivative" in task.names,
    )
    # Rows may differ in their models, so one may lack a variable that another has.
    rows = [{"outlier": np.zeros(len(steps), bool), "signal_map": each["signal"], **each} for each, _ in results]
    return {name: [row[name] for row in rows] for name in task.names}


def _per_series(models: list[StateSpaceNSGP], scanned: list[Arrays]) -> dict[str, list[Any]]:
    rows = [
        {
            **model_values(model),
            "converged": each["converged"].all(),
            "seam_disagreement": each["seam_disagreement"].max(),
        }
        for model, each in zip(models, scanned, strict=True)
    ]
    return {name: [row[name] for row in rows] for name in PER_SERIES}
