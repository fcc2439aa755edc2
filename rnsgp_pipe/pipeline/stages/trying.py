"""The stage in which a recording that lost samples checks its own restoration.

That check is the trial. A sensor is a group of channels that share their time stamps, and a unit is a recording with
the number of one of its sensors. `recording.call(f)` is `f` itself, or for a lazy recording, which Dask backs, a
deferred `f`.
"""

from collections.abc import Iterable

import numpy as np

from rnsgp_pipe.damage.losses import LossCount, pattern_of
from rnsgp_pipe.damage.pages import GAP_PAGE
from rnsgp_pipe.inference.channels import try_restoration
from rnsgp_pipe.pipeline.products import LOSSES, TRIALS, BlockLosses, SensorTrial
from rnsgp_pipe.pipeline.stages.excerpt import Excerpt, read_for_restoring
from rnsgp_pipe.pipeline.stages.recording import Recording, Sensor, Units
from rnsgp_pipe.restoration.holdout import trial_starts


def hold_out(units: Units) -> None:
    """Hide stretches of some sensors' samples in the pattern of their real losses, restore them, and compare."""
    for recording, number in units:
        sensor = recording.sensors[number]
        rows = sensor.tiling.rows
        losses = [recording.load(LOSSES, block) for block in recording.blocks_of(sensor)]
        longest_hidden_gap = _gap_limit(recording, sensor)
        restores = any(setting.restore for setting in sensor.select(recording.settings))
        starts = trial_starts(rows) if restores else []
        # The trial goes in rounds, one at each of `starts`. A round hides gaps in `GAP_PAGE` (4,096) samples, since
        # real gaps are restored in stretches of that length too. Those are read only if their round is reached, unless
        # the recording is lazy: Dask must know all its inputs beforehand.
        excerpts = (read_for_restoring(recording, sensor, start, min(start + GAP_PAGE, rows)) for start in starts)
        rounds = list(excerpts) if recording.is_lazy else excerpts
        trial = recording.call(_try)(rounds, losses, longest_hidden_gap, rows)
        recording.save(TRIALS, number, trial)


def _gap_limit(recording: Recording, sensor: Sensor) -> float:
    """Return the length, in samples, at or above which a sensor's gaps are left out of its trial."""
    limit = np.inf
    if recording.is_resampled and sensor.rate:
        # A longer gap is left missing in a resampled result, and so is no part of what is being checked.
        limit = recording.max_gap(sensor) * sensor.rate
    if recording.sleeps and sensor.rate:
        # The device stops recording while idle, for a second or more at a time. Such gaps are not lost samples.
        limit = min(limit, round(sensor.rate))
    return limit


def _try(excerpts: Iterable[Excerpt], losses: list[BlockLosses], longest: float, rows: int) -> SensorTrial:
    """Run the trial on a sensor that has `rows` samples, hiding gaps like its `losses` of under `longest` samples."""
    pattern = pattern_of(LossCount(**vars(block)) for block in losses)
    # `pattern.gaps` counts the gaps of each length, with the length as its second index.
    gap_lengths = np.arange(pattern.gaps.shape[1])
    pattern.gaps[:, gap_lengths >= longest] = 0
    trials = try_restoration((excerpt.channel_blocks() for excerpt in excerpts), pattern, rows)
    # `pattern.groups` is empty if nothing was lost. `blends` are the weights of the methods that bridge gaps.
    return SensorTrial(
        has_losses=bool(pattern.groups),
        error=np.array([trial.error for trial in trials]),
        coverage=np.array([trial.coverage for trial in trials]),
        blends=[trial.blends for trial in trials],
    )
