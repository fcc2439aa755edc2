"""Peak memory of opening a day's and a week's .cwa file with xarray and taking a minute, beside `rp.read` of the day.

    python -m benchmarks.backend [--days 1 7]

Each runs in a process of its own, with its imports counted. Set TMPDIR to choose where the files are written.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.ingest import Measured, apart, timed
from benchmarks.tables import markdown

RATE = 100
SAMPLES_IN_BLOCK = 120
BLOCKS_IN_HOUR = 3600 * RATE // SAMPLES_IN_BLOCK
MINUTE = "2024-03-01T12:00"


def write_cwa(path: Path, days: int) -> None:
    """An AX3 at 100 Hz from 1 March 2024, with three axes packed in 32 bits. Each block is 256 words of 16 bits."""
    generator = np.random.default_rng(0)
    first_samples = np.arange(BLOCKS_IN_HOUR) * SAMPLES_IN_BLOCK
    with path.open("wb") as file:
        file.write(b"MD\xfc\x03".ljust(1024, b"\xff"))
        for hour in range(24 * days):
            minute, second = np.divmod(first_samples // RATE, 60)
            stamps = 24 << 26 | 3 << 22 | (1 + hour // 24) << 17 | hour % 24 << 12 | minute << 6 | second
            counts = generator.normal([0, 0, 256], 20, (BLOCKS_IN_HOUR, SAMPLES_IN_BLOCK, 3)).astype(np.int64)
            packed = ((counts & 0x3FF) << np.array([0, 10, 20])).sum(axis=2)
            words = np.zeros((BLOCKS_IN_HOUR, 256), "<u2")
            words[:, :2] = int.from_bytes(b"AX", "little"), 508
            words[:, 7:9] = stamps.astype("<u4")[:, None].view("<u2")
            words[:, 12] = 0x304A  # the packing, and the code for 100 Hz
            words[:, 13] = -(first_samples % RATE) & 0xFFFF  # the sample at which the stamp's second began
            words[:, 14] = SAMPLES_IN_BLOCK
            words[:, 15:255] = packed.astype("<u4").view("<u2")
            words[:, 255] = -words.sum(axis=1, dtype=np.int64) & 0xFFFF
            file.write(words.tobytes())


def with_xarray(path: Path) -> Measured:
    import xarray as xr

    from rnsgp_pipe.backend import RecordingBackend

    def count_rows() -> int:
        with xr.open_dataset(path, engine=RecordingBackend) as dataset:
            assert dataset.sel(time=MINUTE).load().sizes["time"] == 60 * RATE
            return dataset.sizes["time"]

    return timed(count_rows)


def with_read(path: Path) -> Measured:
    import rnsgp_pipe as rp

    return timed(lambda: len(rp.read(path)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, nargs="+", default=[1, 7], choices=range(1, 32), metavar="DAYS")
    lengths = parser.parse_args().days
    calls = [("xr.open_dataset", with_xarray, days) for days in lengths] + [("rp.read", with_read, min(lengths))]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for call, opener, days in calls:
            write_cwa(path := Path(folder) / "wrist.cwa", days)
            samples, _, cpu, peak = apart(opener, path)
            assert samples == days * 86_400 * RATE
            rows.append((f"`{call}`", days, round(path.stat().st_size / 1e6), round(peak / 1e6), cpu))
    print(markdown(pd.DataFrame(rows, columns=["call", "days", "file (MB)", "peak memory (MB)", "CPU time (s)"])))


if __name__ == "__main__":
    main()
