import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import envelope

MODEL = rp.StateSpaceNSGP(noise_variance=0.01, length_scale=rp.Process(0.0), magnitude=rp.Process(0.0))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def result_of(t, y):
    ones = np.ones_like(y)
    variables = {"observed": y, "signal": y, "signal_std": ones, "length_scale": ones, "magnitude": ones}
    return xr.Dataset({name: ("time", values) for name, values in variables.items()}, {"time": t})


def strokes(ax):
    """The vertices of everything that is drawn without lifting the pen."""
    lines = [line.get_xydata() for line in ax.lines if line.get_linestyle() != "None"]
    parts = [part for line in lines for part in np.split(line, np.flatnonzero(np.isnan(line[:, 0])))]
    return parts + [path.vertices for each in ax.collections for path in each.get_paths()]


@given(st.integers(1, 400), st.integers(1, 50), st.integers(5, 500), st.integers(0, 2**16))
@settings(max_examples=50)
def test_each_bin_holds_the_extremes_of_its_samples(samples, bins, block, seed):
    rng = np.random.default_rng(seed)
    t = np.cumsum(np.where(rng.random(samples) < 0.02, 1000.0, 1.0))
    y = np.where(rng.random(samples) < 0.2, np.nan, rng.normal(size=samples))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(envelope, "BLOCK_SAMPLES", block)
        data, fit = envelope.envelopes(envelope.Traces(result_of(t, y).assign(bridged=("time", np.isnan(y)))), bins)
    members = [y[(t >= first) & (t <= last)] for first, last in zip(data.first, data.last, strict=True)]
    assert sum(map(len, members)) == samples
    assert len(members) <= 3 * bins
    np.testing.assert_array_equal(data.low["observed"][0], [np.fmin.reduce(each) for each in members])
    np.testing.assert_array_equal(data.high["observed"][0], [np.fmax.reduce(each) for each in members])
    np.testing.assert_array_equal(fit.high["bridged"][0], [np.isnan(each).any() for each in members])
    assert max(map(len, members)) <= data.size


@pytest.mark.parametrize("samples", [60, 3000, 1_000_000])
def test_a_peak_survives_and_no_stroke_crosses_a_gap(samples):
    t, y = np.linspace(0, 10, samples), np.zeros(samples)
    t[samples // 2 :] += 5
    y[samples // 3] = 7
    figure = rp.plot(result_of(t, y).chunk(time=300_000))
    assert max(np.nanmax(each[:, 1]) for each in strokes(figure.axes[1])) == pytest.approx(7 + 1.96, abs=1e-3)
    for ax in figure.axes:
        assert sum(map(len, strokes(ax))) < 30_000
        assert not any((each[:, 0] < 7).any() and (each[:, 0] > 8).any() for each in strokes(ax))


def test_a_fit_and_its_history():
    t = np.arange(100) / 100
    y = (t > 0.5) + np.random.default_rng(0).normal(0, 0.1, 100)
    fit = rp.solve(MODEL, t, y, history=True)
    axes = rp.plot(fit, t, y).axes
    for ax, values in zip(axes, (y, fit.signal, fit.length_scale, fit.magnitude), strict=True):
        np.testing.assert_array_equal(ax.lines[-1].get_xydata(), np.c_[t, values])
    np.testing.assert_array_equal(rp.plot_history(fit).axes[0].lines[0].get_ydata(), fit.history.objective)
    with pytest.raises(rp.InputError, match=r"plot\(fit, t, y\)"):
        rp.plot(fit)
    with pytest.raises(rp.InputError, match="history=True"):
        rp.plot_history(rp.solve(MODEL, t, y))


def test_a_channel_of_a_stored_recording(store, results):
    node = rp.open_results(store, "subjects/grid/simulated")
    axes = rp.plot(node, channel="acc_z").axes
    assert (axes[0].get_title("left"), axes[1].get_ylabel()) == ("grid · simulated · acc_z", "signal (g)")
    assert np.nanmax(axes[0].lines[0].get_ydata()) == results["grid"].observed.sel(channel="acc_z").max()
    assert rp.plot(node.to_dataset().isel(time=slice(100))).axes[0].get_xlim()[1] < 5.1
    with pytest.raises(rp.InputError, match="acc_x, acc_y, acc_z"):
        rp.plot(node, channel="gyr_x")


@pytest.mark.parametrize("y", [[1.0], [2.0] * 9, [np.nan] * 9])
def test_odd_series_and_names_still_draw(y):
    result = result_of(np.arange(len(y)) * np.timedelta64(1, "s"), np.array(y))
    figure = rp.plot(result.assign_coords(channel=r"$\nope{$", units="$_$"))
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[0].get_title("left") == r"$\nope{$"


def bars(ax, label):
    (found,) = (each for each in ax.collections if each.get_label() == label)
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in found.get_paths()]


@pytest.mark.parametrize("samples", [1000, 100_000])
@pytest.mark.parametrize("is_stored", [True, False])
def test_bridged_and_rebuilt_samples_are_marked(samples, is_stored):
    """A result from an earlier release has no `bridged`, and the time dimension may have any name."""
    t = np.linspace(0, 10, samples)
    lost, clipped = (t > 2) & (t < 2.5), np.arange(samples) == samples * 7 // 10
    result = result_of(t, np.sin(t)).assign(observed=("time", np.where(lost, np.nan, 0)), clipped=("time", clipped))
    result = result.assign(bridged=("time", lost)) if is_stored else result
    data, signal = rp.plot(result.rename(time="t")).axes[:2]
    np.testing.assert_allclose(bars(signal, "bridged"), [(2, 2.5)], atol=0.011)
    np.testing.assert_allclose(bars(signal, "rebuilt"), [(7, 7)], atol=0.011)
    assert not any((each[:, 0] < 2).any() and (each[:, 0] > 2.5).any() for each in strokes(data))


def test_a_slower_sensor_is_drawn_as_a_line_and_is_not_bridged():
    t = np.arange(3000) / 100
    result = result_of(t, np.sin(t)).assign(observed=("time", np.where(np.arange(3000) % 5, np.nan, np.sin(t))))
    data, signal = rp.plot(result).axes[:2]
    assert [len(each) for each in strokes(data)] == [600]
    assert signal.get_legend_handles_labels()[1] == ["data", "95% band", "signal"]


@given(st.integers(1, 60), st.floats(0.2, 5), st.integers(0, 2**16))
@settings(max_examples=20)
def test_beside_a_grid_each_measured_sample_is_read_once(block, step, seed):
    rng = np.random.default_rng(seed)
    own, grid = np.cumsum(rng.uniform(0.9, 1.1, 80)), np.arange(10, 60, step)
    result = result_of(grid, 3 * grid).assign(observed=xr.DataArray(3 * own + 1, {"observed_time": own}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(envelope, "BLOCK_SAMPLES", block)
        data, fit = zip(*envelope.Traces(result), strict=True)
    t, residual = np.hstack([each.t for each in data]), np.hstack([each.values["residual"][0] for each in data])
    np.testing.assert_array_equal(np.hstack([each.t for each in fit]), grid)
    np.testing.assert_array_equal(t[1:-1], own[(own >= 10) & (own <= grid[-1])])
    np.testing.assert_allclose(residual[1:-1], 1)
