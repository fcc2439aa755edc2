"""A seeded recording of a trunk-worn accelerometer, of any length, in the readers' block form.

Time is cut into scenes of half a minute, each drawn from the seed and its own index: a change of posture, a bout of
walking and sometimes an impact, with rest between them. Memory does not grow with length.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rnsgp_pipe.damage.runs import LONGEST_LOSS_S
from rnsgp_pipe.models import Floats, checks

# Every command loads this module for `Simulation`, and most need neither xarray nor the readers.
if TYPE_CHECKING:
    import xarray as xr

    from rnsgp_pipe.readers import SampleBlock

START_NS = np.datetime64("2025-01-06T09:00:00", "ns").astype(np.int64)
SCENE_SECONDS = 30.0
BLOCK_SAMPLES = 2**18

_MAX_SECONDS = 1e9
_MAX_RATE = 1e4
_TURN_SECONDS = 1.5
_IMPACT_SECONDS = 0.5
_LONGEST_WALK = 24.0
# Forward, sideways and vertical amplitude at multiples of the step rate. The trunk sways once in two steps.
_GAIT_MULTIPLES = np.array([0.5, 1.0, 2.0, 3.0])
_GAIT_AMPLITUDES = np.array([[0.0, 0.35, 0.0], [0.55, 0.0, 1.0], [0.25, 0.1, 0.35], [0.1, 0.05, 0.15]])


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The settings of `simulate`, which describes them."""

    seed: int
    duration: float = 120.0
    rate: float = 100.0
    noise: float = 0.02
    activity: float = 0.3
    cadence: float = 1.8
    vigour: float = 0.3
    gap: float = 3.0
    dropouts: float = 0.0
    dropout_length: float = 0.2
    saturation: float | None = None

    def __post_init__(self) -> None:
        checks.count(self, "seed", at_least=0)
        for name in ("duration", "rate", "cadence", "dropout_length"):
            checks.number(self, name, above=0.0)
        for name in ("noise", "activity", "vigour", "gap", "dropouts"):
            checks.number(self, name, at_least=0.0)
        checks.number(self, "saturation", above=0.0, optional=True)
        for name, limit in (("duration", _MAX_SECONDS), ("rate", _MAX_RATE), ("activity", 0.8), ("dropouts", 0.5)):
            if getattr(self, name) > limit:
                raise checks.refusal(self, name, f"at most {limit:g}")

    def to_mapping(self) -> dict[str, Any]:
        """The settings that decide the values, so that damage which is switched off leaves a fingerprint alone."""
        unused = ["dropouts", "dropout_length"] * (not self.dropouts) + ["saturation"] * (self.saturation is None)
        return {name: value for name, value in asdict(self).items() if name not in unused}

    @property
    def ticks(self) -> int:
        """The number of samples, counting those lost in the gap."""
        return max(1, round(self.duration * self.rate))

    @property
    def lost(self) -> range:
        """The ticks of the gap."""
        first = round(0.55 * self.ticks)
        return range(first, first + min(round(self.gap * self.rate), self.ticks // 10))


@dataclass(frozen=True)
class SimulatedStream:
    """What `open_recording` gives for a file, for a simulation. With `noise=0` the values are the true signal."""

    simulation: Simulation
    channels = ("acc_x", "acc_y", "acc_z")
    units = ("g", "g", "g")
    absolute = True
    has_subjects = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __iter__(self) -> Iterator["SampleBlock"]:
        from rnsgp_pipe.readers import SampleBlock

        simulation, lost = self.simulation, self.simulation.lost
        scene_ticks = max(1, round(SCENE_SECONDS * simulation.rate))
        block_ticks = max(1, BLOCK_SAMPLES // scene_ticks) * scene_ticks
        for first in range(0, simulation.ticks, block_ticks):
            ticks = np.arange(first, min(first + block_ticks, simulation.ticks))
            scenes = range(first // scene_ticks, ticks[-1] // scene_ticks + 1)
            values = np.concatenate([_scene(simulation, index, scene_ticks) for index in scenes])[: len(ticks)]
            if simulation.saturation is not None:
                values = values.clip(-simulation.saturation, simulation.saturation)
            if simulation.dropouts:
                dropped = np.concatenate([_dropped(simulation, index, scene_ticks) for index in scenes])
                values[dropped[: len(ticks)]] = np.nan
            if lost.start <= ticks[-1] and lost.stop > first:
                kept = (ticks < lost.start) | (ticks >= lost.stop)
                ticks, values = ticks[kept], values[kept]
            if len(ticks):
                yield SampleBlock(START_NS + np.rint(ticks * (1e9 / simulation.rate)).astype(np.int64), values)

    def attributes(self, subject: str | None = None) -> dict[str, Any]:
        rate, lost = self.simulation.rate, len(self.simulation.lost)
        samples = self.simulation.ticks - lost
        return {
            "format": "simulated",
            "rows": samples,
            "samples": samples,
            "sample_rate": rate if samples > 1 else None,
            "nominal_rate": rate,
            "time_zone": "UTC",
            "utc_offset": None,
            "gaps": int(lost > 0),
            "longest_gap_s": (lost + 1) / rate if lost else 0.0,
            "lost": self._lost_share(),
            "repairs": {},
            "warnings": [],
        }

    def _lost_share(self) -> float:
        simulation = self.simulation
        gap = simulation.lost
        scene_ticks = max(1, round(SCENE_SECONDS * simulation.rate))
        lost = float(len(gap) if len(gap) + 1 <= LONGEST_LOSS_S * simulation.rate else 0)
        expected = simulation.ticks - len(gap) + lost
        for first in range(0, simulation.ticks, scene_ticks) if simulation.dropouts else ():
            ticks = np.arange(first, min(first + scene_ticks, simulation.ticks))
            dropped = _dropped(simulation, first // scene_ticks, scene_ticks)[: len(ticks)]
            lost += int(dropped[(ticks < gap.start) | (ticks >= gap.stop)].sum())
        return lost / expected


def simulate(seed: int = 0, **settings: float) -> "xr.DataArray":
    """A simulated accelerometer recording in memory, like the result of `read`.

    The same seed with `noise=0`, and without `dropouts` and `saturation`, gives the true signal at the same times.

    Parameters
    ----------
    seed : int
        Decides the motion, the noise and the places of the dropouts.
    **settings
        ``duration`` (120) and ``gap`` (3) in seconds. The one gap has no time stamps, and lasts at most a tenth of
        the recording. ``rate`` (100) and ``cadence`` (1.8 steps) in Hz. ``noise`` (0.02) and ``vigour`` (0.3) in g.
        ``activity`` (0.3), the share of time spent walking, up to 0.8. ``dropouts`` (0), the share of samples lost,
        up to 0.5; they are NaN on all axes, in runs of ``dropout_length`` (0.2) seconds. ``saturation`` (none), the
        sensor's range in g, at which values are cut off on either side.

    Returns
    -------
    xarray.DataArray
        Three axes in g, on (time, channel).

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> damaged = rp.simulate(1, duration=30, gap=0, dropouts=0.1, saturation=1.3)
    >>> truth = rp.simulate(1, duration=30, gap=0, noise=0)
    >>> float(damaged.isnull().mean()), float(damaged.max()), bool(truth.max() > 1.3)
    (0.1, 1.3, True)
    """
    import xarray as xr

    stream = SimulatedStream(Simulation(seed=seed, **settings))
    blocks = list(stream)
    time = np.concatenate([block.time for block in blocks]).view("datetime64[ns]")
    channels, units = np.array(stream.channels, object), np.array(stream.units, object)
    coords = {"time": time, "channel": channels, "units": ("channel", units)}
    return xr.DataArray(np.concatenate([block.values for block in blocks]), coords, ("time", "channel"))


def _scene(simulation: Simulation, index: int, ticks: int) -> Floats:
    t = np.arange(ticks) / simulation.rate
    rng = np.random.default_rng([simulation.seed, index, 0])
    walk = min(simulation.activity * SCENE_SECONDS * rng.uniform(0.6, 1.4), _LONGEST_WALK)
    rests = rng.dirichlet([3.0] * 4) * (SCENE_SECONDS - _TURN_SECONDS - walk - _IMPACT_SECONDS)
    turn_start, walk_start, impact_start = np.cumsum(rests[:3] + np.array([0.0, _TURN_SECONDS, walk]))

    values = _gravity(t - turn_start, _posture(simulation.seed, index), _posture(simulation.seed, index + 1))
    during = slice(*np.searchsorted(t, [walk_start, walk_start + walk]))
    values[during] += simulation.vigour * _walking(t[during] - walk_start, walk, simulation.cadence, rng)
    if rng.random() < 0.5:
        during = slice(*np.searchsorted(t, [impact_start, impact_start + _IMPACT_SECONDS]))
        values[during] += _impact(t[during] - impact_start, rng)
    return values + simulation.noise * rng.standard_normal(values.shape)


def _dropped(simulation: Simulation, index: int, ticks: int) -> np.ndarray:
    """Which of a scene's samples are lost: one run at a random place in each of equal parts of it."""
    rng = np.random.default_rng([simulation.seed, index, 2])
    length = min(max(round(simulation.dropout_length * simulation.rate), 1), max(ticks // 2, 1))
    # Rounding at random keeps the share right even where a scene holds less than one run.
    runs = int(simulation.dropouts * ticks / length + rng.random())
    edges = np.linspace(0, ticks, runs + 1).astype(int)
    starts = edges[:-1] + rng.integers(np.maximum(np.diff(edges) - length, 1))
    return np.isin(np.arange(ticks), starts[:, None] + np.arange(length))


def _posture(seed: int, index: int) -> Floats:
    """Gravity in the sensor's frame at the start of a scene."""
    direction = np.array([0.0, 0.0, 1.0]) + np.random.default_rng([seed, index, 1]).normal(0.0, [0.35, 0.12, 0.05])
    return direction / np.linalg.norm(direction)


def _gravity(t: Floats, before: Floats, after: Floats) -> Floats:
    first, last = np.searchsorted(t, [0.0, _TURN_SECONDS])
    turning = before + np.outer(_ease(t[first:last] / _TURN_SECONDS), after - before)
    values = np.empty((len(t), 3))
    values[:first], values[last:] = before, after
    values[first:last] = turning / np.linalg.norm(turning, axis=1, keepdims=True)
    return values


def _walking(t: Floats, length: float, cadence: float, rng: np.random.Generator) -> Floats:
    steps = cadence * rng.uniform(0.93, 1.07) * t + 0.08 * np.sin(rng.uniform(0.5, 1.5) * t)
    waves = np.sin(2 * np.pi * (np.outer(steps, _GAIT_MULTIPLES) + rng.random(len(_GAIT_MULTIPLES))))
    envelope = _ease(t / 0.7) * _ease((length - t) / 0.7) * (1 + 0.15 * np.sin(rng.uniform(0.7, 2.0) * t))
    return np.einsum("t,th,hc->tc", envelope, waves, _GAIT_AMPLITUDES)


def _impact(t: Floats, rng: np.random.Generator) -> Floats:
    ringing = np.exp(-t / 0.06) * np.sin(2 * np.pi * rng.uniform(9.0, 14.0) * t)
    return np.outer(ringing, rng.uniform(1.0, 2.5) * np.array([rng.normal(0.0, 0.4), rng.normal(0.0, 0.3), 1.0]))


def _ease(x: Floats) -> Floats:
    x = np.clip(x, 0.0, 1.0)
    return x * x * (3 - 2 * x)
