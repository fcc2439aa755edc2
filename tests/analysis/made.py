"""Results made by hand, so that a test knows every value and runs no solver."""

import numpy as np
import xarray as xr

START = np.datetime64("2025-01-06T09:00:00", "ns")
AXES = ("acc_x", "acc_y", "acc_z")


def stamps(count, rate, start=START):
    return start + np.rint(np.arange(count) * 1e9 / rate).astype("m8[ns]")


def result_of(values, time, channels=AXES, units="g", **variables):
    """`values` are both what was measured and the signal, unless `variables` say otherwise."""
    values = np.asarray(values, float)
    ones = np.ones_like(values)
    series = {"observed": values, "signal": values, "signal_std": ones / 100, "length_scale": ones, "magnitude": ones}
    series |= {"rhythmic": ones < 0, "frequency": ones * np.nan, "bridged": ones < 0, "clipped": ones < 0}
    data = {name: (("time", "channel"), each) for name, each in (series | variables).items()}
    data |= dict.fromkeys(("nu", "noise_std", "baseline_length_scale", "baseline_magnitude"), ("channel", ones[0]))
    units = [units] * len(channels) if isinstance(units, str) else units
    return xr.Dataset(data, {"time": time, "channel": list(channels), "units": ("channel", list(units))})


def moving(count, seed=0, size=0.2):
    return np.random.default_rng(seed).normal([0, 0, 1], size, (count, 3))


def postures(directions, seconds=3, rate=10, noise=0.003, seed=0):
    directions = np.asarray(directions, float)
    still = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).repeat(seconds * rate, axis=0)
    return still + np.random.default_rng(seed).normal(0, noise, still.shape)
