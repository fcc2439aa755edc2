"""Build an Axivity .cwa file of three axes at 100 Hz from real recordings and rests.

    python -m benchmarks.wrist_day OUT.cwa [--hours 24]

The wearer sleeps from 23:00 to 07:00. By day, real recordings alternate with rests. A rest keeps the last posture,
under white noise. As in a real AX3, values are whole counts, and the clock is a little off its rate and wanders.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import signals
from rnsgp_pipe.models import Floats

RATE = 100
SAMPLES_IN_BLOCK = 120
COUNTS_IN_G = 256
START = np.datetime64("2024-03-01T12:00:00")

# In g. A still AX3 scatters by one or two counts.
_REST_NOISE = 0.006
_BEDTIME_HOUR = 23
_RISING_HOUR = 7
# The recordings last about 150 s, so some two fifths of the waking day are real.
_MEAN_REST_SECONDS = 240
_MEAN_SLEEP_POSTURE_SECONDS = 1800
_TRUE_RATE = 99.4
# How far a block's length strays from the usual, in seconds. The device counts time in ticks.
_BLOCK_JITTER = 1e-4
_TICKS_IN_SECOND = 32768
_BLOCKS_AT_ONCE = 3000


def write_wrist_cwa(path: Path, hours: float = 24.0, seed: int = 0) -> int:
    """Write the file in bounded memory, and return its number of samples."""
    generator = np.random.default_rng(seed)
    blocks = round(hours * 3600 * _TRUE_RATE / SAMPLES_IN_BLOCK)
    lengths = generator.normal(SAMPLES_IN_BLOCK / _TRUE_RATE, _BLOCK_JITTER, blocks)
    starts = np.cumsum(lengths) - lengths[0]
    stretches = _stretches(generator)
    waiting = np.empty((0, 3))
    with path.open("wb") as file:
        file.write(_header())
        for first in range(0, blocks, _BLOCKS_AT_ONCE):
            own_starts = starts[first : first + _BLOCKS_AT_ONCE]
            samples = len(own_starts) * SAMPLES_IN_BLOCK
            while len(waiting) < samples:
                waiting = np.vstack([waiting, next(stretches)])
            file.write(cwa_blocks(waiting[:samples], own_starts, first))
            waiting = waiting[samples:]
    return blocks * SAMPLES_IN_BLOCK


def _stretches(generator: np.random.Generator) -> Iterator[Floats]:
    """Recordings and rests without end, on (time, axis) in g."""
    import rnsgp_pipe as rp

    recordings = [rp.read(path).values for path in signals.cohort_files() if "100.000Hz" in path.name]
    start_hour = (START - START.astype("M8[D]")) / np.timedelta64(1, "h")
    samples = 0
    while True:
        hour = (start_hour + samples / _TRUE_RATE / 3600) % 24
        is_awake = _RISING_HOUR <= hour < _BEDTIME_HOUR
        recording = recordings[generator.integers(len(recordings))]
        # A sleeper only turns over, which takes a few seconds.
        movement = recording if is_awake else recording[len(recording) // 2 :][: 5 * RATE]
        seconds = generator.exponential(_MEAN_REST_SECONDS if is_awake else _MEAN_SLEEP_POSTURE_SECONDS)
        posture = movement[-RATE:].mean(axis=0)
        rest = generator.normal(posture / np.linalg.norm(posture), _REST_NOISE, (round(seconds * RATE), 3))
        samples += len(movement) + len(rest)
        yield np.vstack([movement, rest])


def _header() -> bytes:
    header = bytearray(b"MD\xfc\x03".ljust(64, b"\0").ljust(1024, b"\xff"))
    header[36] = 0x4A  # 100 Hz and ±8 g
    return bytes(header)


def cwa_blocks(acceleration: Floats, starts: Floats, first_number: int = 0) -> bytes:
    """Blocks of 256 words for `acceleration` in g, which begin so many seconds after `START`."""
    seconds, ticks = np.divmod(np.rint(starts * _TICKS_IN_SECOND).astype(np.int64), _TICKS_IN_SECOND)
    words = np.zeros((len(starts), 256), "<u2")
    words[:, :2] = int.from_bytes(b"AX", "little"), 508
    words[:, 2] = 0x8000 | ticks
    words[:, 5:7] = _two_words(first_number + np.arange(len(starts)))
    words[:, 7:9] = _two_words(_packed_dates(START + seconds))
    words[:, 9:11] = 300, 256  # the light, and 25 °C
    words[:, 12] = 0x304A  # three axes in 32 bits, 100 Hz and ±8 g
    # The firmware moves the stamped sample back by the whole samples in the fraction of a second.
    words[:, 13] = -(ticks * RATE // _TICKS_IN_SECOND) & 0xFFFF
    words[:, 14] = SAMPLES_IN_BLOCK
    words[:, 15:255] = _packed_samples(acceleration).view("<u2").reshape(len(starts), -1)
    words[:, 255] = -words.sum(axis=1, dtype=np.int64) & 0xFFFF
    return words.tobytes()


def _packed_samples(acceleration: Floats) -> np.ndarray:
    """Ten bits for each axis, and two for the exponent that they share."""
    counts = np.clip(np.rint(acceleration * COUNTS_IN_G), -2048, 2047).astype(np.int64)
    largest = np.maximum(counts, -1 - counts).max(axis=1)
    exponent = np.searchsorted([512, 1024], largest, side="right")
    mantissas = (counts >> exponent[:, None]) & 0x3FF
    return ((mantissas << np.array([0, 10, 20])).sum(axis=1) | exponent << 30).astype("<u4")


def _packed_dates(moments: np.ndarray) -> np.ndarray:
    """The bit fields YYYYYYMM MMDDDDDh hhhhmmmm mmssssss."""
    months = moments.astype("M8[M]")
    days = moments.astype("M8[D]")
    year, month = np.divmod(months.astype(np.int64), 12)
    day = (days - months).astype(np.int64)
    minutes, second = np.divmod((moments - days).astype(np.int64), 60)
    hour, minute = np.divmod(minutes, 60)
    return (year - 30) << 26 | (month + 1) << 22 | (day + 1) << 17 | hour << 12 | minute << 6 | second


def _two_words(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype("<u4")[:, None].view("<u2")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--hours", type=float, default=24.0)
    arguments = parser.parse_args()
    samples = write_wrist_cwa(arguments.path, arguments.hours)
    print(f"{arguments.path}: {samples:,} samples in {arguments.path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
