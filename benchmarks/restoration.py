"""Take samples out of real recordings, restore them with no settings, and compare with what was there.

`python -m benchmarks.restoration [gaps neighbours cost]` prints the tables of docs/accuracy-gaps.md, and the cost in
docs/performance.md. With no argument it goes on to saturation, the intervals of a study's figures, and noise.
"""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import rnsgp_pipe as rp
from benchmarks import earlier, restorers
from benchmarks.recordings import IMU, REAL_PATTERNS, WholeRecording, legs, loss_pattern, whole_recordings
from benchmarks.tables import markdown
from rnsgp_pipe.models import Floats

LOSSES = (*REAL_PATTERNS, "50 ms", "200 ms", "500 ms")
JANSSEN_ORDERS = (8, 32, 128)


def smoothed(recording: WholeRecording, y: Floats) -> xr.Dataset:
    labelled = xr.DataArray(y, {"time": recording.t, "channel": recording.channels}, ("time", "channel"))
    with warnings.catch_warnings(action="ignore"):
        return rp.smooth(labelled)


def geometric_mean(values: Floats | pd.Series) -> float:
    return float(np.exp(np.mean(np.log(values))))


def crps(error: Floats, std: Floats) -> Floats:
    """The continuous ranked probability score of a Gaussian. For a bare guess it is the absolute error."""
    z = error / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


class Comparison:
    """A recording whose first channels lost some rows. Errors are over a straight line's, averaged over channels."""

    def __init__(self, recording: WholeRecording, lost: np.ndarray, channels: int) -> None:
        self.recording, self.lost, self.channels = recording, lost, channels
        self.damaged = recording.y.copy()
        self.damaged[lost, :channels] = np.nan

    def errors(self, signal: Floats) -> Floats:
        return (signal - self.recording.y[:, : signal.shape[1]])[self.lost, : self.channels]

    def line_errors(self) -> Floats:
        lines = [restorers.straight_line(self.recording.t, y) for y in self.damaged.T[: self.channels]]
        return self.errors(np.column_stack(lines))

    def ratio(self, signal: Floats) -> float:
        squares = np.mean(self.errors(signal) ** 2, axis=0) / np.mean(self.line_errors() ** 2, axis=0)
        return geometric_mean(np.sqrt(squares))


def _scores(comparison: Comparison) -> dict[str, float]:
    recording, channels = comparison.recording, comparison.channels
    result = smoothed(recording, comparison.damaged)
    errors = comparison.errors(result.signal.values)
    std = result.signal_std.values[comparison.lost, :channels]
    error = comparison.ratio(result.signal.values)
    scores = {
        "error": error,
        "covered": np.mean(np.abs(errors) < 1.96 * std),
        "crps": geometric_mean(crps(errors, std).mean(axis=0) / np.abs(comparison.line_errors()).mean(axis=0)),
        "miss": abs(geometric_mean(result.holdout_error.values[:channels]) / error - 1),
    }
    for order in JANSSEN_ORDERS:
        signal = restorers.janssen(recording.t, comparison.damaged[:, :channels], order)
        scores[f"Janssen {order}"] = comparison.ratio(signal)
    return scores


def _table_of(comparisons: list[Comparison]) -> pd.DataFrame:
    """A row of scores for each comparison."""
    with ProcessPoolExecutor() as pool:
        scores = pd.DataFrame(pool.map(_scores, comparisons))
    before = earlier.signals_of_release([(own.damaged, own.recording.rate) for own in comparisons])
    scores["before"] = np.nan if before is None else list(map(Comparison.ratio, comparisons, before))
    scores["is_held_out"] = [comparison.recording.is_held_out for comparison in comparisons]
    return scores


def _row(scores: pd.DataFrame) -> dict[str, str]:
    """Geometric means over recordings. Janssen's method gets the order that does best in this row."""
    janssen = {order: geometric_mean(scores[f"Janssen {order}"]) for order in JANSSEN_ORDERS}
    order = min(janssen, key=janssen.__getitem__)
    return {
        "error": f"{geometric_mean(scores.error):.3f}",
        "worst recording": f"{scores.error.max():.2f}",
        f"over {earlier.RELEASE}": f"{geometric_mean(scores.error / scores.before):.3f}",
        "Janssen": f"{janssen[order]:.3f}",
        "its order": str(order),
        "band covers": f"{scores.covered.mean():.1%}",
        "CRPS": f"{geometric_mean(scores.crps):.3f}",
        "holdout_error is off by": f"{scores.miss.median():.0%}",
    }


def gaps() -> pd.DataFrame:
    """All axes of a sensor are lost together."""
    rows = []
    for loss in LOSSES:
        comparisons = [
            Comparison(recording, loss_pattern(loss, recording, seed), len(recording.channels))
            for seed, recording in enumerate(whole_recordings())
        ]
        scores = _table_of(comparisons)
        rows.append({"recordings": "held out", "loss": loss, **_row(scores[scores.is_held_out])})
        rows.append({"recordings": "tuning", "loss": loss, **_row(scores[~scores.is_held_out])})
    return pd.DataFrame(rows).sort_values("recordings", kind="stable")


def neighbours() -> pd.DataFrame:
    """A shank's sensor is lost while those on the thigh and the foot go on. Each walk is damaged in five ways."""
    held_out = {recording.name for recording in whole_recordings() if recording.is_held_out}
    rows = []
    for walk in legs():
        for loss, share in (("200 ms", 0.1), ("2 s", 0.2)):
            comparisons = [Comparison(walk, loss_pattern(loss, walk, seed, share), len(IMU)) for seed in range(5)]
            label = "held out" if walk.name in held_out else "tuning"
            rows.append({"recordings": label, "loss": loss, **_row(_table_of(comparisons))})
    return pd.DataFrame(rows).sort_values("recordings", kind="stable")


def cost() -> pd.DataFrame:
    """The processor time of `smooth`, on the cohort's recordings end to end and on the first five minutes of that."""
    cohort = [recording for recording in whole_recordings() if recording.source == "cohort" and recording.rate == 100]
    y = np.vstack([recording.y for recording in cohort])
    columns = {f"{len(part) / 6000:.0f} minutes": _costs(cohort[0]._replace(y=part)) for part in (y, y[:30_000])}
    return pd.DataFrame(columns).rename_axis("cost over a whole recording's").reset_index()


def _costs(recording: WholeRecording) -> dict[str, str]:
    """The least of three turns for each kind of loss, over that for the whole recording."""
    patterns = {"whole": np.zeros(len(recording.y), bool), "DOT, 23% lost": loss_pattern("DOT, 23% lost", recording, 0)}
    patterns |= {f"a fifth lost, in runs of {loss}": loss_pattern(loss, recording, 0, 0.2) for loss in LOSSES[-3:]}
    seconds = dict.fromkeys(patterns, np.inf)
    for _ in range(3):
        for name, lost in patterns.items():
            y = np.where(lost[:, None], np.nan, recording.y)
            start = time.process_time()
            smoothed(recording, y)
            seconds[name] = min(seconds[name], time.process_time() - start)
    whole = seconds.pop("whole")
    return {name: f"{own / whole:.1f}" for name, own in seconds.items()}


if __name__ == "__main__":
    for table in (gaps, neighbours, cost):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"### {table.__name__}\n\n{markdown(table())}\n", flush=True)
    for name in () if sys.argv[1:] else ("saturation", "figures", "noise"):
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
