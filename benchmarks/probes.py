"""How far calibrated ENMO and MAD from a store's sums lie from those of the samples, on real recordings.

python -m benchmarks.probes

Each recording is given the errors of a poor sensor, which the calibration then takes out.
"""

import warnings

import numpy as np
import pandas as pd

from benchmarks.downstream import recordings
from benchmarks.tables import markdown
from rnsgp_pipe.activity import seconds
from rnsgp_pipe.activity.counted import SECOND, Accelerations
from rnsgp_pipe.models import Floats

GAIN = np.array([1.03, 0.97, 1.02])
OFFSET = np.array([0.03, -0.02, 0.04])


def epoch_errors(true: Floats, rate: float) -> pd.DataFrame:
    """For each whole epoch: its ENMO and MAD, and by how much the sums miss them, with and without the probes."""
    time = np.rint(np.arange(len(true)) * SECOND / rate).astype(np.int64)
    norms = pd.Series(np.linalg.norm(true, axis=1)).groupby(time // seconds.EPOCH)
    exact = {
        "ENMO": norms.agg(lambda norm: (norm - 1).clip(lower=0).mean()),
        "MAD": norms.agg(lambda norm: (norm - norm.mean()).abs().mean()),
    }
    measured = Accelerations(time, (GAIN * true + OFFSET).T, np.full(len(time), 1 / rate))
    table = seconds.by_second(measured, seconds.probes_at(rate))
    epoch = table[:, seconds.NUMBER].astype(np.int64) * SECOND // seconds.EPOCH
    plain = table[:, [seconds.EXCESS, seconds.DEVIATION]].T
    columns = {}
    for name, before, after in zip(exact, plain, seconds.calibrated(table, GAIN, OFFSET), strict=True):
        columns[name] = exact[name]
        columns[f"{name} uncalibrated"] = np.bincount(epoch, before) / norms.size() - exact[name]
        columns[f"{name} error"] = np.bincount(epoch, after) / norms.size() - exact[name]
    return 1000 * pd.DataFrame(columns)[:-1]


def main() -> None:
    warnings.simplefilter("ignore")
    parts = [epoch_errors(values[:, :3], rate).assign(place=place) for place, values, rate in recordings()]
    rows = []
    for place, epochs in pd.concat(parts).groupby("place", sort=False):
        for name in ("ENMO", "MAD"):
            error = epochs[f"{name} error"]
            rows.append(
                {
                    "sensor on": place,
                    "figure": name,
                    "epochs": len(epochs),
                    "mean": f"{epochs[name].mean():.0f}",
                    "rms error if uncalibrated": f"{np.sqrt(np.mean(epochs[f'{name} uncalibrated'] ** 2)):.1f}",
                    "rms error": f"{np.sqrt(np.mean(error**2)):.2f}",
                    "mean error": f"{error.mean():+.2f}",
                }
            )
    print("Epochs of 5 s, in mg\n")
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
