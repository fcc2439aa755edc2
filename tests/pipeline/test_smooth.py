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
    xr.testing.assert_equal(result.sel(subject="b"), rp.smooth(study.sel(subject="b")))
    # Rhythm is the sensor's as a whole.
    one, sensors = {"subject": "b", "channel": "acc_x"}, ["rhythmic", "frequency"]
    xr.testing.assert_equal(result.sel(one).drop_vars(sensors), rp.smooth(study.sel(one)).drop_vars(sensors))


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


@pytest.fixture(scope="module")
def frame():
    columns = {name: series.bursts(400, seed)[2] for seed, name in enumerate(["acc_x", "gyr_x"])}
    return pd.DataFrame(columns, pd.date_range("2024-03-01", periods=400, freq="10ms", name="time"))


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda frame: frame.assign(note="walk"), {}),
        (lambda frame: frame.astype("Float64").rename_axis("stamp"), {}),
        (lambda frame: frame.reset_index(), {}),
        (lambda frame: frame.set_axis(np.arange(400) / 100), {}),
        (lambda frame: frame.reset_index(drop=True), {"sample_rate": 100}),
        (lambda frame: frame.to_xarray().assign(mass=70.0), {}),
        (lambda frame: frame.to_xarray().chunk(time=150), {}),
        (lambda frame: frame.to_xarray().rename(time="when"), {}),
        (lambda frame: xr.DataArray(frame, dims=["time", "channel"]).to_dataset(name="imu"), {}),
        (lambda frame: frame.to_numpy(), {"sample_rate": 100}),
        (lambda frame: frame.to_numpy().tolist(), {"sample_rate": 100}),
    ],
)
def test_variables_and_columns_become_channels(frame, convert, options):
    given = convert(frame)
    result = rp.smooth(given, series.model(), **options)
    assert result.signal.dims == ("when" if "when" in getattr(given, "dims", ()) else "time", "channel")
    assert result.channel.values.tolist() == ([0, 1] if isinstance(given, list | np.ndarray) else list(frame))
    for k, name in enumerate(frame):
        expected = rp.solve(series.model(), np.arange(400) / 100, frame[name]).signal
        np.testing.assert_allclose(result.signal[:, k], expected, atol=1e-6)


def test_a_series_or_a_vector_gives_a_vector(frame):
    labelled, bare = (
        rp.smooth(frame.acc_x, series.model()),
        rp.smooth(frame.acc_x.values, series.model(), sample_rate=100),
    )
    assert labelled.signal.dims == bare.signal.dims == ("time",) and labelled.channel == "acc_x"
    np.testing.assert_allclose(labelled.signal, bare.signal, atol=1e-6)
    assert labelled.indexes["time"].equals(frame.index) and bare.time[-1] == 3.99


def test_a_dataset_keeps_its_units_and_what_is_not_a_series(frame):
    acc = xr.DataArray(frame.values, {"time": frame.index, "axis": ["x", "y"]}, attrs={"units": "g"})
    dataset = xr.Dataset({"acc": acc, "heat": acc.isel(axis=0, drop=True).assign_attrs(units="K"), "mass": 70.0})
    result = rp.smooth(dataset.assign(label=("time", ["walk"] * 400)), series.model())
    assert result.channel.values.tolist() == ["acc_x", "acc_y", "heat"] and result.mass == 70 and "label" in result
    assert result.units.values.tolist() == ["g", "g", "K"]
    assert result.signal.attrs["units"] == result.observed.attrs["units"] == "see the units coordinate"
    assert result.length_scale.attrs["units"] == "s"


@pytest.mark.parametrize(
    ("convert", "options", "message"),
    [
        (lambda frame: frame.values, {"rate": 50}, "sample_rate="),
        (lambda frame: frame.values.T, {"sample_rate": 100}, "transpose"),
        (lambda frame: frame.values, {"sample_rate": 0}, "positive"),
        (lambda frame: frame, {"sample_rate": 100}, "times of its own"),
        (lambda frame: frame, {"max_gap": 2}, "give rate="),
        (lambda frame: frame.acc_x.reset_index(drop=True), {}, "holds no times"),
        (lambda frame: frame.set_axis(["a", "a"], axis=1), {}, "several columns are named 'a'"),
        (lambda frame: frame.astype(str).to_xarray(), {}, "no numeric variable"),
        (lambda frame: frame.set_axis(["observed", "signal"], axis=1).to_xarray(), {}, "already a result"),
    ],
)
def test_input_that_cannot_be_meant_is_refused(frame, convert, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.smooth(convert(frame), series.model(), **options)


@pytest.mark.parametrize("rate", [None, 40])
def test_a_lazy_result_has_the_inputs_chunks(study, rate):
    given = study.rename(time="when")
    lazy = rp.smooth(given.chunk(when=400, channel=1), series.model(), rate=rate)
    assert lazy.chunks["observed_when" if rate else "when"] == (400, 400, 400, 300) and lazy.chunks["channel"] == (1, 1)
    doubled = lazy.map_blocks(lambda part: 2 * part.signal, template=lazy.signal) if rate is None else 2 * lazy.signal
    xr.testing.assert_equal(doubled.compute(), 2 * rp.smooth(given, series.model(), rate=rate).signal)
