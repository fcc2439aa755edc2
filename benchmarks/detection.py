"""Losses in disguise: `python -m benchmarks.detection`, with RNSGP_DATA set to the folder of real recordings.

The first table counts what is flagged in whole recordings, and the second what is found of losses laid on them.
The third sets what is counted and filled in really damaged files beside what their own counters and stamps say.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.signals import data_folder
from benchmarks.tables import markdown
from rnsgp_pipe.damage.fillers.finding import FillerKind, find_fillers, lost_together
from rnsgp_pipe.readers.repair.held import held_rows

WHOLE = ("cohort", "formats", "studies", "damaged/sisfall_whole", "damaged/walking")
NO_RECORDINGS = ("LICENSE*", "README*", "*labels.txt", "sources.json")
LOSS_ROWS = (1, 5, 20, 100)
ROWS_TO_A_LOSS = 400
# A loss is amid motion if an axis of the accelerometer has this standard deviation in g, over the rows around it.
MOTION, AROUND = 0.05, 16
# The Shimmer files have no header. Their source states the rate and the columns.
SHIMMER_RATE, SHIMMER_AXES, SHIMMER_MILLISECONDS = 51.2, [1, 2, 3], 10


def recordings(data: Path, folder: str) -> Iterator[tuple[Path, xr.DataArray]]:
    """Every file that can be read. The rate matters to no rule, so any will do where a file states none."""
    for path in sorted((data / folder).rglob("*")):
        if not path.is_file() or any(path.match(pattern) for pattern in NO_RECORDINGS):
            continue
        try:
            yield path, rp.read(path)
        except rp.InputError:
            try:
                yield path, rp.read(path, sample_rate=100)
            except rp.InputError:
                print(f"not read: {path.relative_to(data)}")


def fillers_of(recording: xr.DataArray, values: np.ndarray) -> np.ndarray:
    """Each `FillerKind` on (time, channel), were these the recording's values."""
    channels = recording.channel.values.tolist()
    sensors = lost_together(channels, recording.units.values.tolist())
    kinds = find_fillers(values.T, sensors, held_rows(recording.attrs, channels, values.T))
    return np.zeros(values.shape, np.int8) if kinds is None else kinds.T


def false_alarms(data: Path) -> pd.DataFrame:
    rows = []
    for folder in WHOLE:
        flagged, values = [], []
        for path, recording in recordings(data, folder):
            kinds = fillers_of(recording, recording.values)
            flagged.append(np.count_nonzero(kinds))
            values.append(kinds.size)
            if kinds.any():
                names = ", ".join(FillerKind(kind).name.lower() for kind in np.unique(kinds[kinds > 0]))
                print(f"{path.relative_to(data)}: {kinds.any(axis=1).sum()} of {len(kinds)} rows ({names})")
        rows.append(
            {
                "folder": folder,
                "files": len(values),
                "files with a flag": np.count_nonzero(flagged),
                "flagged in a thousand": 1000 * sum(flagged) / sum(values),
                "in the worst file": 1000 * np.max(np.divide(flagged, values)),
            }
        )
    return pd.DataFrame(rows)


def disguises(y: np.ndarray, lost: np.ndarray) -> dict[str, np.ndarray]:
    table = pd.DataFrame(np.where(lost[:, None], np.nan, y))
    return {
        "zeros": table.fillna(0.0).to_numpy(),
        "repeats": table.ffill().to_numpy(),
        # To as many decimals as the files have.
        "lines": table.interpolate().round(3).to_numpy(),
        "sentinels": table.fillna(-32768.0).to_numpy(),
    }


def found_amid_motion(data: Path) -> pd.DataFrame:
    accelerometers = [recording for path, recording in recordings(data, "cohort") if "Accelerometer" in path.name]
    trials = []
    for recording in accelerometers:
        y = recording.values
        for length in LOSS_ROWS:
            lost = np.zeros(len(y), bool)
            for start in range(ROWS_TO_A_LOSS, len(y) - ROWS_TO_A_LOSS, ROWS_TO_A_LOSS):
                sides = y[start - AROUND : start], y[start + length :][:AROUND]
                lost[start : start + length] = all(side.std(axis=0).max() > MOTION for side in sides)
            for name, values in disguises(y, lost).items():
                hits = np.count_nonzero(fillers_of(recording, values)[lost].all(axis=1))
                trials.append({"rows lost": length, "disguise": name, "hits": hits, "lost": lost.sum()})
    totals = pd.DataFrame(trials).groupby(["rows lost", "disguise"], sort=False).sum()
    return (100 * totals["hits"] / totals["lost"]).unstack(sort=False).add_suffix(", %").reset_index()


def with_own_counts(data: Path) -> Iterator[tuple[Path, xr.DataArray, int, int]]:
    """Each DOT and Shimmer file, with the rows that it has and those that are due, both counted without the reader."""
    for path in sorted(data.glob("damaged/dot_*/*.csv")):
        lines = path.read_text("latin-1").splitlines()
        counter = [int(line.split(",")[0]) for line in lines if line[:1].isdigit()]
        yield path, rp.read(path), len(counter), counter[-1] - counter[0] + 1
    for path in sorted(data.glob("damaged/forth/*.csv")):
        stamps = pd.read_csv(path, header=None)[SHIMMER_MILLISECONDS].to_numpy()
        recording = rp.read(path, time_column=SHIMMER_MILLISECONDS, time_unit="ms", channels=SHIMMER_AXES)
        yield path, recording, len(stamps), round((stamps[-1] - stamps[0]) / 1000 * SHIMMER_RATE) + 1


def really_lost(data: Path) -> pd.DataFrame:
    rows = []
    for path, recording, present, due in with_own_counts(data):
        filled = rp.smooth(recording, fill=True).sizes["time"] - recording.sizes["time"]
        rows.append(
            {
                "file": f"{path.parent.name}/{path.stem.split('_')[0]}",
                "rows": f"{present:,}",
                "lost, by the file": f"{1 - present / due:.2%}",
                "`lost`": f"{recording.attrs['lost']:.2%}",
                "rows absent, by the file": f"{due - present:,}",
                "rows filled": f"{filled:,}",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    data = data_folder()
    warnings.simplefilter("ignore", rp.ReadWarning)
    print(f"\n{markdown(false_alarms(data))}\n")
    print(f"{markdown(found_amid_motion(data))}\n")
    print(markdown(really_lost(data)))


if __name__ == "__main__":
    main()
