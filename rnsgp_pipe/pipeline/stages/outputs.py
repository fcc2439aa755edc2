"""Write one block of a recording's result variables."""

from collections.abc import Sequence

import numpy as np

from rnsgp_pipe.models.variables import round_result
from rnsgp_pipe.pipeline.work import Arrays, Job
from rnsgp_pipe.store.arrays import Tiling

# These describe measured samples, so beside an even grid they keep the input's time stamps, as `observed` does.
OF_MEASURED_SAMPLES = ("outlier", "signal_map")


def blank(values: np.ndarray) -> bool | float:
    return False if values.dtype == bool else np.nan


def kinds_of(channels: Sequence[Arrays]) -> Arrays:
    """An empty array of the stored type for each variable that any channel has."""
    examples = {name: values for samples in channels for name, values in samples.items()}
    return {name: np.empty(0, bool if values.dtype == bool else np.float64) for name, values in examples.items()}


def write_block(job: Job, tiling: Tiling, block: int, channels: Sequence[Arrays]) -> None:
    """A variable that only some channels' models give is blank in the others."""
    noise = [float(np.sqrt(np.min(model.noise_variance))) for model in job.models()]
    start, stop = tiling.span(block)
    for name, kind in kinds_of(channels).items():
        table = np.empty((len(channels), stop - start), kind.dtype)
        for row, samples, noise_std in zip(table, channels, noise, strict=True):
            row[:] = samples.get(name, blank(kind))
            if kind.dtype != bool:
                round_result(name, row, noise_std)
        job.write(job.array(name, kind.dtype, tiling, len(channels)).encode(block, table))
