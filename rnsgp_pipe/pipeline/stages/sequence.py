"""The stages between a recording's samples and its results, in their order.

`rp.smooth` and a run's short recordings walk this table in `run_stages`. For a long recording the scheduler walks it,
with a few blocks in each task.

A sensor is a group of channels that share their time stamps, and a block is a run of windows. A unit is one piece of a
stage's work: a recording, with the number of a block or a sensor. A product is what a stage saves for later ones, and a
filler is a value that stands in for a lost sample.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from rnsgp_pipe.models.variables import MEASURED, TIME
from rnsgp_pipe.pipeline.products import (
    DIAGNOSTICS,
    EDGES,
    ESTIMATES,
    FILLERS,
    FLAGGED,
    LOSSES,
    MODELS,
    SMOOTHED,
    SUMMARIES,
    SURVEYS,
    TRIALS,
    Product,
)
from rnsgp_pipe.pipeline.stages.recording import Recording, Units


class Division(NamedTuple):
    """How a stage's work is cut into units.

    `count` gives a recording's number of units. `is_by_block` says that a unit covers one block, rather than a whole
    sensor.
    """

    count: Callable[[Recording], int]
    is_by_block: bool


def _resampled_input_blocks(recording: Recording) -> int:
    """Return the number of units of the flag stage, which is one for each block of the input.

    The number is 0 if the results are not resampled, since the smoothing stage then writes the flags itself.
    """
    return recording.tiling(MEASURED).shards if recording.is_resampled else 0


SENSORS = Division(lambda recording: len(recording.sensors), is_by_block=False)
SENSOR_BLOCKS = Division(lambda recording: len(recording.blocks), is_by_block=True)
OUTPUT_BLOCKS = Division(lambda recording: recording.tiling(TIME).shards, is_by_block=True)
RESAMPLED_INPUT_BLOCKS = Division(_resampled_input_blocks, is_by_block=True)


class Stage(NamedTuple):
    """The function called `name` in a `module` of this folder, which takes many units at once.

    It loads the products that it `needs`, and saves those that it `makes`. `cost` is its rough share of a run's time.
    """

    name: str
    module: str
    over: Division
    needs: tuple[Product[Any], ...]
    makes: tuple[Product[Any], ...]
    cost: float = 0.0

    @property
    def marker(self) -> Product[Any]:
        """The product that each unit writes last, under its own number, and whose file thus shows that it is done."""
        return self.makes[-1]

    def function(self) -> Callable[[Units], None]:
        """Import and return the stage's function.

        The import is put off until needed, as Numba takes seconds to load.
        """
        return getattr(import_module(f"{__package__}.{self.module}"), self.name)


STAGES = (
    # Find the fillers, and note the extreme values of every block, since saturation may lie anywhere.
    Stage("survey", "surveying", SENSOR_BLOCKS, needs=(), makes=(FILLERS, LOSSES, SURVEYS), cost=0.02),
    # Each channel's model comes from a bounded number of its samples.
    Stage("calibrate", "calibrating", SENSORS, needs=(FILLERS, SURVEYS), makes=(MODELS,), cost=0.03),
    # Hide intact stretches in the pattern of the real losses and restore them, to measure the error and set the band.
    Stage("hold_out", "trying", SENSORS, needs=(FILLERS, LOSSES, MODELS), makes=(TRIALS,)),
    # ADMM finds ℓ(t) and σ(t) in each overlapping window, and sums the window up in a few numbers.
    Stage("solve", "solving", SENSOR_BLOCKS, needs=(FILLERS, MODELS), makes=(ESTIMATES, SUMMARIES), cost=0.55),
    # One pass over those summaries gives every window its exact boundary conditions.
    Stage("scan", "solving", SENSORS, needs=(MODELS, SUMMARIES), makes=(EDGES, DIAGNOSTICS)),
    # The smoother gives the signal and its uncertainty, at the samples or on a grid, and restores what was damaged.
    Stage(
        "smooth",
        "smoothing",
        OUTPUT_BLOCKS,
        needs=(FILLERS, MODELS, TRIALS, ESTIMATES, EDGES),
        makes=(SMOOTHED,),
        cost=0.29,
    ),
    # For a resampled result, write the flags of the measured samples on the input's own time stamps.
    Stage("flag", "flagging", RESAMPLED_INPUT_BLOCKS, needs=(MODELS, ESTIMATES), makes=(FLAGGED,)),
)


def run_stages(recordings: Sequence[Recording]) -> None:
    """Run all the stages in order, each on the units of all these recordings at once."""
    for stage in STAGES:
        units = []
        for recording in recordings:
            units += [(recording, number) for number in range(stage.over.count(recording))]
        if units:
            # `function()` imports the stage's function and returns it.
            stage.function()(units)
