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
# A block holds as many whole scenes as fit into this many samples, and at least one.
BLOCK_SAMPLES = 2**18

# The largest value of each setting. The duration is in seconds and the rate in Hz; the others are shares.
_LIMITS = {"duration": 1e9, "rate": 1e4, "activity": 0.8, "dropouts": 0.5}
# The gap begins at this share of the recording.
_GAP_START = 0.55
# Every scene has three random streams, so that drawing the dropouts changes neither motion nor posture.
_MOTION_STREAM, _POSTURE_STREAM, _DROPOUT_STREAM = range(3)

# The numbers below only make the motion look plausible. Changing one changes every simulated recording.
_TURN_SECONDS = 1.5
_IMPACT_SECONDS = 0.5
_IMPACT_CHANCE = 0.5  # in a scene
_IMPACT_DECAY_SECONDS = 0.06
_IMPACT_FREQUENCY_RANGE = (9.0, 14.0)  # Hz
_IMPACT_SIZE_RANGE = (1.0, 2.5)  # g, vertical
_IMPACT_FORWARD_STD = 0.4  # as a share of the vertical
_IMPACT_SIDEWAYS_STD = 0.3
_LONGEST_WALK = 24.0  # seconds
_WALK_LENGTH_RANGE = (0.6, 1.4)  # times the mean length
_WALK_RAMP_SECONDS = 0.7
_CADENCE_RANGE = (0.93, 1.07)  # times the setting
# Within a walk, the phase and the vigour wander as slow sine waves, whose angular frequencies are in rad/s.
_PHASE_WANDER = 0.08  # steps
_PHASE_WANDER_RANGE = (0.5, 1.5)
_VIGOUR_WANDER = 0.15  # as a share
_VIGOUR_WANDER_RANGE = (0.7, 2.0)
# The Dirichlet weights by which the four rests of a scene share its spare time.
_REST_WEIGHTS = (3.0, 3.0, 3.0, 3.0)
# The scatter of gravity's direction about upright: forward, sideways and vertical.
_POSTURE_STD = (0.35, 0.12, 0.05)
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
        for name, limit in _LIMITS.items():
            if getattr(self, name) > limit:
                raise checks.refusal(self, name, f"at most {limit:g}")

    def to_mapping(self) -> dict[str, Any]:
        """The settings that decide the values, so that damage which is switched off leaves a fingerprint alone."""
        settings = asdict(self)
        if not self.dropouts:
            del settings["dropouts"], settings["dropout_length"]
        if self.saturation is None:
            del settings["saturation"]
        return settings

    @property
    def ticks(self) -> int:
        """The number of samples, counting those lost in the gap."""
        return max(1, round(self.duration * self.rate))

    @property
    def scene_ticks(self) -> int:
        """The number of samples in a scene."""
        return max(1, round(SCENE_SECONDS * self.rate))

    @property
    def lost(self) -> range:
        """The ticks of the gap, which takes at most a tenth of the recording."""
        first = round(_GAP_START * self.ticks)
        length = min(round(self.gap * self.rate), self.ticks // 10)
        return range(first, first + length)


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
        """Blocks of whole scenes, saturated and with their dropouts as NaN, and without the rows of the gap."""
        from rnsgp_pipe.readers import SampleBlock

        simulation = self.simulation
        lost = simulation.lost
        scene_ticks = simulation.scene_ticks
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
                elapsed_ns = np.rint(ticks * (1e9 / simulation.rate)).astype(np.int64)
                yield SampleBlock(START_NS + elapsed_ns, values)

    def attributes(self, subject: str | None = None) -> dict[str, Any]:
        """The attributes that a reader gives for a file, worked out from the settings."""
        rate = self.simulation.rate
        lost = len(self.simulation.lost)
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
        """The share of the samples that the dropouts and the gap take. A long gap is a break, and no loss."""
        simulation = self.simulation
        gap = simulation.lost
        scene_ticks = simulation.scene_ticks
        gap_is_a_loss = len(gap) + 1 <= LONGEST_LOSS_S * simulation.rate
        lost = float(len(gap) if gap_is_a_loss else 0)
        expected = simulation.ticks - len(gap) + lost
        if simulation.dropouts:
            for first in range(0, simulation.ticks, scene_ticks):
                ticks = np.arange(first, min(first + scene_ticks, simulation.ticks))
                dropped = _dropped(simulation, first // scene_ticks, scene_ticks)[: len(ticks)]
                outside_gap = (ticks < gap.start) | (ticks >= gap.stop)
                lost += int(dropped[outside_gap].sum())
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
    channels = np.array(stream.channels, object)
    units = np.array(stream.units, object)
    coords = {"time": time, "channel": channels, "units": ("channel", units)}
    return xr.DataArray(np.concatenate([block.values for block in blocks]), coords, ("time", "channel"))


def _scene(simulation: Simulation, index: int, ticks: int) -> Floats:
    """The noisy values of one scene, on (time, channel): a turn, a walk and perhaps an impact, with rests around."""
    time = np.arange(ticks) / simulation.rate
    rng = np.random.default_rng([simulation.seed, index, _MOTION_STREAM])
    walk_seconds = min(simulation.activity * SCENE_SECONDS * rng.uniform(*_WALK_LENGTH_RANGE), _LONGEST_WALK)
    rest_seconds = SCENE_SECONDS - _TURN_SECONDS - walk_seconds - _IMPACT_SECONDS
    rests = rng.dirichlet(_REST_WEIGHTS) * rest_seconds
    turn_start, walk_start, impact_start = np.cumsum(rests[:3] + np.array([0.0, _TURN_SECONDS, walk_seconds]))

    posture_before = _posture(simulation.seed, index)
    posture_after = _posture(simulation.seed, index + 1)
    values = _gravity(time - turn_start, posture_before, posture_after)
    walk = slice(*np.searchsorted(time, [walk_start, walk_start + walk_seconds]))
    values[walk] += simulation.vigour * _walking(time[walk] - walk_start, walk_seconds, simulation.cadence, rng)
    if rng.random() < _IMPACT_CHANCE:
        impact = slice(*np.searchsorted(time, [impact_start, impact_start + _IMPACT_SECONDS]))
        values[impact] += _impact(time[impact] - impact_start, rng)
    return values + simulation.noise * rng.standard_normal(values.shape)


def _dropped(simulation: Simulation, index: int, ticks: int) -> np.ndarray:
    """Which of a scene's samples are lost: one run at a random place in each of equal parts of it."""
    rng = np.random.default_rng([simulation.seed, index, _DROPOUT_STREAM])
    wanted_length = max(round(simulation.dropout_length * simulation.rate), 1)
    half_scene = max(ticks // 2, 1)
    length = min(wanted_length, half_scene)
    # Rounding at random keeps the share right even where a scene holds less than one run.
    runs = int(simulation.dropouts * ticks / length + rng.random())
    edges = np.linspace(0, ticks, runs + 1).astype(int)
    room = np.maximum(np.diff(edges) - length, 1)
    starts = edges[:-1] + rng.integers(room)
    return np.isin(np.arange(ticks), starts[:, None] + np.arange(length))


def _posture(seed: int, index: int) -> Floats:
    """Gravity in the sensor's frame at the start of a scene."""
    rng = np.random.default_rng([seed, index, _POSTURE_STREAM])
    upright = np.array([0.0, 0.0, 1.0])
    direction = upright + rng.normal(0.0, _POSTURE_STD)
    return direction / np.linalg.norm(direction)


def _gravity(time: Floats, before: Floats, after: Floats) -> Floats:
    """Gravity in g while the trunk turns from one posture to the next. The turn begins at `time` zero."""
    start, stop = np.searchsorted(time, [0.0, _TURN_SECONDS])
    progress = _ease(time[start:stop] / _TURN_SECONDS)
    turning = before + np.outer(progress, after - before)
    values = np.empty((len(time), 3))
    values[:start] = before
    values[start:stop] = turning / np.linalg.norm(turning, axis=1, keepdims=True)
    values[stop:] = after
    return values


def _walking(time: Floats, seconds: float, cadence: float, rng: np.random.Generator) -> Floats:
    """The accelerations of a walk that lasts so many `seconds`, at a vigour of 1: harmonics that fade in and out."""
    step_rate = cadence * rng.uniform(*_CADENCE_RANGE)
    steps = step_rate * time + _PHASE_WANDER * np.sin(rng.uniform(*_PHASE_WANDER_RANGE) * time)
    cycles = np.outer(steps, _GAIT_MULTIPLES) + rng.random(len(_GAIT_MULTIPLES))
    harmonics = np.sin(2 * np.pi * cycles)
    fade_in = _ease(time / _WALK_RAMP_SECONDS)
    fade_out = _ease((seconds - time) / _WALK_RAMP_SECONDS)
    vigour = 1 + _VIGOUR_WANDER * np.sin(rng.uniform(*_VIGOUR_WANDER_RANGE) * time)
    return np.einsum("t,th,hc->tc", fade_in * fade_out * vigour, harmonics, _GAIT_AMPLITUDES)


def _impact(time: Floats, rng: np.random.Generator) -> Floats:
    """The accelerations of a jolt, in g: a damped oscillation that is mostly vertical."""
    frequency = rng.uniform(*_IMPACT_FREQUENCY_RANGE)
    ringing = np.exp(-time / _IMPACT_DECAY_SECONDS) * np.sin(2 * np.pi * frequency * time)
    size = rng.uniform(*_IMPACT_SIZE_RANGE)
    direction = np.array([rng.normal(0.0, _IMPACT_FORWARD_STD), rng.normal(0.0, _IMPACT_SIDEWAYS_STD), 1.0])
    return np.outer(ringing, size * direction)


def _ease(progress: Floats) -> Floats:
    """The smoothstep function, which rises from 0 to 1 between those two, and is level at both ends."""
    progress = np.clip(progress, 0.0, 1.0)
    return progress * progress * (3 - 2 * progress)
