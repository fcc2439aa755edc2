"""The stages between reading and smoothing: choose the models, solve the windows, scan their summaries."""

import bisect
import functools
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import to_json
from rnsgp_pipe.models import Calibration, StateSpaceNSGP, to_mapping
from rnsgp_pipe.pipeline.stages.grid import neighbours, sightings
from rnsgp_pipe.pipeline.stages.outputs import write_block
from rnsgp_pipe.pipeline.work import Arrays, Job, Unit
from rnsgp_pipe.solvers.calibration.calibrate import PIECE, can_differentiate, choose_model, sample_spans, spare_stretch
from rnsgp_pipe.solvers.series import Series, check_noise, steps_of
from rnsgp_pipe.solvers.statespace import blocks


class Stretch(NamedTuple):
    """Samples `start` to `stop` of every channel, as the solver's blocks, and the time stamps of the same samples."""

    blocks: list[blocks.Block]
    time: np.ndarray


def load_stretch(job: Job, start: int, stop: int, halo: int = 0) -> Stretch:
    rows = job.found.tiling.rows
    low, high = max(0, start - halo), min(rows, stop + halo)
    # One more stamp on either side gives the steps that the whole recording would give.
    first = max(0, low - 1)
    time = job.time(first, min(rows, high + 1))
    steps = steps_of(time.view("timedelta64[ns]"))[low - first : high - first]
    channels = [
        blocks.Block(model, job.spec.windows, steps, y, start, stop, start - low)
        for model, y in zip(job.models(), job.observed(low, high), strict=True)
    ]
    return Stretch(channels, time[start - first : stop - first])


def sample_at(job: Job, time: int) -> int:
    """The number of the last sample at or before `time`, or -1."""
    if (block := bisect.bisect_right(job.found.starts, time) - 1) < 0:
        return -1
    start, stop = job.found.tiling.span(block)
    return start + int(np.searchsorted(job.time(start, stop), time, side="right")) - 1


def calibrate(unit: Unit) -> None:
    """Choose one channel's model."""
    job, channel = unit
    rows = job.found.tiling.rows
    settings = _settings(job, job.found.channels[channel])
    settings = can_differentiate(settings) if job.spec.output.derivative else settings
    check_noise(settings.noise_variance, rows)
    chunk = job.found.tiling.chunk

    # In a short recording, many spans fall into the same chunks.
    @functools.lru_cache(maxsize=1)
    def chunks(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return job.time(start, stop), job.observed(start, stop)[channel]

    def series(span: slice) -> Series:
        start, stop, _ = span.indices(rows)
        first = start // chunk * chunk
        time, y = (each[start - first : stop - first] for each in chunks(first, min(rows, -(-stop // chunk) * chunk)))
        return Series(np.append(0.0, np.cumsum(np.diff(time) / 1e9)), y.copy())

    still = series(_still_span(job, settings.still)) if isinstance(settings, Calibration) and settings.still else None
    pieces = (series(slice(start, start + PIECE)) for start in range(0, rows, PIECE))
    spares = (spare_stretch(piece.steps, piece.y) for piece in pieces)
    model = choose_model(settings, [series(span) for span in sample_spans(rows)], still, spares)
    job.write({f"{job.work}/calibrate.{channel}": to_json(to_mapping(model))})


def solve(units: Sequence[Unit]) -> list[None]:
    """Find u in every window of some blocks. They are solved in one call, so that short recordings share lanes."""
    for algorithm in {unit.job.spec.algorithm for unit in units}:
        alike = [unit for unit in units if unit.job.spec.algorithm == algorithm]
        stretches = [load_stretch(job, *job.found.tiling.span(k), job.spec.windows.halo) for job, k in alike]
        results = iter(blocks.solve_blocks([block for each in stretches for block in each.blocks], algorithm))
        for (job, number), stretch in zip(alike, stretches, strict=True):
            solved = list(islice(results, len(stretch.blocks)))
            job.save(f"u.{number}", [each.samples for each in solved])
            if job.spec.output.rate is not None:
                write_block(job, job.found.tiling, number, [_of_measured_samples(each.samples) for each in solved])
            job.save(f"solve.{number}", [each.windows | _seen(job, stretch, k) for k, each in enumerate(solved)])
    return [None] * len(units)


def scan(unit: Unit) -> None:
    """Give every window its boundary conditions, from the summaries of all the others."""
    job = unit.job
    tiling, plan = job.found.tiling, job.spec.windows
    solved = joined([job.load(f"solve.{block}") for block in range(tiling.shards)])
    edges, diagnostics = [], []
    for model, windows in zip(job.models(), solved, strict=True):
        scanned = blocks.scan(model, windows.pop("summary"))
        has_data = windows.pop("has_data")
        edges.append({"boundary": scanned.pop("boundary"), "has_data": np.full_like(has_data, has_data.any())})
        if "first_seen" in windows:
            edges[-1] |= neighbours(windows.pop("first_seen"), windows.pop("last_seen"))
        diagnostics.append(windows | scanned)
    for block in range(tiling.shards):
        own = slice(*(plan.count(sample) for sample in tiling.span(block)))
        job.save(f"edges.{block}", [{name: values[own] for name, values in each.items()} for each in edges])
    job.save("scan.0", diagnostics)


def joined(pieces: Sequence[list[Arrays]]) -> list[Arrays]:
    """Consecutive pieces of every channel's named arrays, end to end."""
    return [
        {name: np.concatenate([piece[name] for piece in channel]) for name in channel[0]}
        for channel in zip(*pieces, strict=True)
    ]


def _of_measured_samples(samples: Arrays) -> Arrays:
    """The results that the smoother gives only at its own times, and so cannot give beside a grid."""
    found = {"outlier": samples["outlier_variance"] > 0} if "outlier_variance" in samples else {}
    return found | ({"signal_map": samples["signal_map"]} if "signal_map" in samples else {})


def _seen(job: Job, stretch: Stretch, channel: int) -> Arrays:
    """Where a channel has values: on a grid, for finding gaps, and always, to tell no data from divergence."""
    block = stretch.blocks[channel]
    y = block.y[block.core]
    found = {"has_data": np.full(block.plan.count(len(y)), not np.isnan(y).all())}
    return found if job.spec.output.rate is None else found | sightings(stretch.time, y, block.plan.window)


def _settings(job: Job, channel: str) -> Calibration | StateSpaceNSGP:
    given: Any = job.spec.model
    if not isinstance(given, Mapping):
        return given
    if channel not in given:
        raise InputError(
            f"there is no model for the channel {channel!r}, only for {', '.join(given)}; "
            "add one, or choose the channels with --channels"
        )
    return given[channel]


def _still_span(job: Job, seconds: tuple[float, float]) -> slice:
    origin, end = job.found.starts[0], job.found.end
    span = slice(*(sample_at(job, min(origin + round(each * 1e9) - 1, end)) + 1 for each in seconds))
    if span.stop <= span.start:
        raise InputError(
            f"the still stretch from {seconds[0]:g} s to {seconds[1]:g} s holds no samples; "
            f"name one within the recording's {(end - origin) / 1e9:g} s"
        )
    return span
