"""Accuracy with no settings, beside the peers at their best. Prints one Markdown table and the checks on it.

python -m benchmarks.accuracy [--each] [--seed N]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import peers, signals
from benchmarks.signals import Signal
from benchmarks.tables import markdown
from rnsgp_pipe.models import Floats

NOISE_LEVELS = (0.01, 0.03, 0.1)
METHODS = ["rnsgp", "Butterworth", "Savitzky–Golay", "total variation", "wavelets"]


def smoothed(t: Floats, y: Floats) -> xr.Dataset:
    return rp.smooth(xr.DataArray(y, coords={"time": t}))


def compare(signal: Signal, noise_std: float, rng: np.random.Generator) -> dict[str, Any]:
    """Each method's RMSE over that of the stationary GP, and how much of the truth our 95% band covers."""
    _, t, f = signal
    y = f + noise_std * rng.standard_normal(len(f))
    ours = smoothed(t, y)
    estimates = (
        ours.signal.values,
        peers.butterworth(y, f),
        peers.savitzky_golay(y, f),
        peers.total_variation(y, f),
        peers.wavelets(y, noise_std),
    )
    baseline = peers.rmse(peers.stationary_gp(t, y, f, noise_std**2), f)
    return {
        "GP RMSE": baseline,
        **{name: peers.rmse(estimate, f) / baseline for name, estimate in zip(METHODS, estimates, strict=True)},
        "coverage": 100 * float((abs(ours.signal - f) <= 1.96 * ours.signal_std).mean()),
    }


def all_rows(rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    groups: list[tuple[str, list[Signal], tuple[float, ...]]] = []
    groups += [("cohort", signals.cohort(), NOISE_LEVELS), ("foot", signals.foot(), NOISE_LEVELS)]
    groups += [("rectangular", [signals.rectangular()] * 20, (signals.PAPER_NOISE_VARIANCE**0.5,))]
    groups += [(signal.name, [signal] * 5, (1.0,)) for signal in signals.donoho_johnstone()]
    groups += [("waist, held out", signals.waist(), NOISE_LEVELS)]
    for group, members, levels in groups:
        for level in levels:
            for signal in members:
                yield {"data": group, "noise": f"{level:.3g}", "signal": signal.name, **compare(signal, level, rng)}


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby(["data", "noise"], sort=False)
    table = groups[["GP RMSE", *METHODS]].agg(lambda values: np.exp(np.log(values).mean()))
    table["our worst"] = groups["rnsgp"].max()
    table["coverage"] = groups["coverage"].mean()
    table["least coverage"] = groups["coverage"].min()
    return table.reset_index()


def held_out(signal: Signal, rng: np.random.Generator) -> tuple[float, float]:
    """Our mean NLPD on a random tenth of a raw recording, and the better stationary GP's."""
    _, t, y = signal
    held = rng.random(len(y)) < 0.1
    ours = smoothed(t, np.where(held, np.nan, y)).isel(time=held)
    score = peers.nlpd(y[held], ours.signal.values, (ours.signal_std**2 + ours.noise_std**2).values).mean()
    return float(score), min(peers.stationary_gp_held_out(t, y, held, nu) for nu in (0.5, 1.5))


def rectangular_run(rng: np.random.Generator) -> tuple[float, bool]:
    """The RMSE, and whether the events are the two jumps and nothing else."""
    _, t, f = signals.rectangular()
    result = smoothed(t, f + signals.PAPER_NOISE_VARIANCE**0.5 * rng.standard_normal(len(f)))
    events = rp.events(result)
    jumps = np.flatnonzero(np.diff(f))
    is_exact = np.array_equal(events["start"], t[jumps]) and np.array_equal(events["end"], t[jumps + 1])
    return peers.rmse(result.signal.values, f), is_exact


def main() -> None:
    parser = argparse.ArgumentParser(description="Accuracy with no settings, beside the peers at their best.")
    parser.add_argument("--each", action="store_true", help="also print a row for each recording")
    parser.add_argument("--seed", type=int, default=0, help="of the added noise and the held-out samples")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    # The strongest added noise swamps the stillest recordings.
    warnings.simplefilter("ignore", rp.NoiseWarning)

    rows = pd.DataFrame(all_rows(rng))
    print("RMSE relative to the stationary GP (geometric means), and coverage of our 95% band in percent\n")
    print(markdown(summary(rows)))
    if options.each:
        print("\n" + markdown(rows))

    ours, theirs = np.transpose([held_out(signal, rng) for signal in signals.cohort()])
    print(f"\nRaw recordings, held-out NLPD: lower than the stationary GP's on {np.sum(ours < theirs)} of {len(ours)}")
    print(f"  mean {ours.mean():.2f} against {theirs.mean():.2f} nats a sample")
    errors, is_exact = np.transpose([rectangular_run(rng) for _ in range(100)])
    print(f"Rectangular signal, 100 runs: RMSE {errors.mean():.5f}; events are its two jumps in {is_exact.sum():.0f}")


if __name__ == "__main__":
    main()
