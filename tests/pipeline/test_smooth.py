import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import events as events_module
from rnsgp_pipe.pipeline.stages import memory
from tests.solvers import series


@pytest.fixture(scope="module")
def study():
    values = [[series.bursts(1500, 2 * subject + axis)[2] for axis in range(2)] for subject in range(2)]
    coords = {
        "subject": ["a", "b"],
        "channel": ["acc_x", "acc_y"],
        "time": pd.date_range("2024-03-01", periods=1500, freq="10ms"),
    }
    array = xr.DataArray(values, coords, attrs={"device": "x"}).assign_coords(units=("channel", ["g", "g"]))
    return array.transpose("subject", "time", "channel")


def test_labels_are_kept_and_each_series_is_solved_on_its_own(study):
    result = study.rnsgp.smooth()
    assert result.signal.dims == study.dims and result.attrs["device"] == "x" and result.signal.attrs["units"] == "g"
    xr.testing.assert_equal(result.observed, study)
    xr.testing.assert_equal(
        result.sel(subject="b", channel="acc_x"), rp.smooth(study.sel(subject="b", channel="acc_x"))
    )


def test_dask_input_is_lazy_and_gives_the_same_bits(study, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    eager = rp.smooth(study, window=64, overlap=32, derivative=True, outliers=True)
    monkeypatch.setattr(memory, "_BLOCK_SAMPLES", 512)
    with dask.config.set(scheduler=refuse):
        lazy = study.chunk(time=333, subject=1).rnsgp.smooth(window=64, overlap=32, derivative=True, outliers=True)
    assert lazy.signal.chunks is not None
    xr.testing.assert_identical(lazy.compute(), eager)


def test_every_kind_of_time_gives_the_same_signal(study):
    one = study.isel(subject=0, channel=0)
    elapsed = one.time - one.time[0]
    for time in (elapsed.values, (elapsed / np.timedelta64(1, "s")).values, one.indexes["time"].tz_localize("UTC")):
        result = rp.smooth(one.assign_coords(time=time).rename(time="when"), dim="when")
        np.testing.assert_allclose(result.signal, rp.smooth(one).signal, rtol=1e-7)


def test_models_by_channel_name(study):
    models = {"acc_x": series.model(0.5), "acc_y": series.model(1.5)}
    assert rp.smooth(study, models).nu.values.tolist() == [[0.5, 1.5]] * 2
    with pytest.raises(rp.InputError, match="no model for the channels acc_y"):
        rp.smooth(study, {"acc_x": series.model()})


def test_an_event_is_whole_across_seams_and_pieces(monkeypatch):
    t, rng = np.arange(3000) / 100, np.random.default_rng(0)
    y = rng.normal(0, 0.01, 3000) + np.where((t >= 10) & (t < 11), rng.uniform(-1, 1, 3000), 0)
    y[1050] = 2
    result = rp.smooth(series.labelled(t, y).expand_dims(channel=["acc_z"]), window=32)
    [event] = (table := rp.events(result)).itertuples()
    assert (event.start, event.end, event.peak, event.peak_time) == pytest.approx((10, 11, 2, 10.5), abs=0.1)
    assert event.channel == "acc_z"
    monkeypatch.setattr(events_module, "_PIECE", 30)
    pd.testing.assert_frame_equal(rp.events(result), table)
