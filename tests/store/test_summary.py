"""The summary's figures, against the same figures taken from the stored samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe import version


def test_each_figure_is_what_its_name_says(lab, pinned):
    rng, t = np.random.default_rng(0), np.delete(np.arange(900) / 100, np.r_[200:300, 500:550])
    motion = np.sin(20 * t) * (t > 6)
    table = pd.DataFrame(
        {
            f"acc_{axis} (g)": size * motion + rng.normal(0, 0.02, 750)
            for axis, size in zip("xyz", (1, 2, 0), strict=True)
        }
    )
    table = (
        table.clip(-1.5, 1.5).assign(**{"gyr_x (deg/s)": rng.normal(0, 1, 750)}).set_axis(pd.Index(t, name="time (s)"))
    )
    table.iloc[100:130, 0] = np.nan
    (lab.study / "ann").mkdir(parents=True)
    table.iloc[np.r_[0:11, 10:750]].to_csv(lab.study / "ann/walk.csv")
    noise = {"acc_x": 0.01, "acc_y": 0.02, "acc_z": 0.05, "gyr_x": 1.0}
    rp.save_model(
        {name: replace(pinned, noise_variance=std**2, restore=True) for name, std in noise.items()}, lab.model
    )
    lab.run(window=128, overlap=16, algorithm=rp.ADMM(max_iterations=12))

    found, (row,) = lab.open("subjects/ann/walk").load(), lab.open("summary").to_dataframe().itertuples()
    in_events = sum(
        ((e.start <= found.time) & (found.time <= e.end)).sum().item() for e in rp.events(found).itertuples()
    )
    whiteness = found.whiteness.weighted(found.observed_samples).mean("window").values
    change = np.sqrt(((found.observed - found.signal) ** 2).mean("time")) / found.observed.std("time")
    expected = {
        "samples": 750,
        "channels": 4,
        "duration": 8.99,
        "rate": 100,
        "gaps": 2,
        "longest_gap": 1.01,
        "missing": 30 / 3000,
        "repairs": 1,
        "noise_std": 0.02,
        "active": found.active_samples.sum().item() / 3000,
        "converged": found.converged.mean().item(),
        "seam_disagreement": found.seam_disagreement.max().item(),
        "whiteness": whiteness[np.abs(whiteness).argmax()],
        "bridged": found.bridged.sum().item(),
        "clipped": found.clipped.sum().item(),
        "changed": change.mean().item(),
        "results_version": version.RESULTS_VERSION,
    }
    assert {name: getattr(row, name) for name in expected} == pytest.approx(expected, rel=1e-3)
    assert row.units == "g" and row.active == pytest.approx(in_events / 3000, abs=0.01)
    assert 0 < row.converged < 1 and row.active > 0 and row.clipped > 0
