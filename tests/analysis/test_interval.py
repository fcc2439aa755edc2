import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.restoration.intervals import value_at_score

RAIL = 1.2
SCORES = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


@pytest.fixture(scope="module")
def recording():
    return rp.simulate(seed=1, duration=20, gap=0, saturation=RAIL)


@pytest.fixture(scope="module")
def result(recording):
    return rp.smooth(recording)


@pytest.mark.parametrize(("signal", "rail"), [(9.5, 8.0), (-9.5, -8.0), (0.2, 0.5), (8.6, np.nan)])
def test_scores_give_the_signals_mean_and_standard_deviation(signal, rail):
    values = value_at_score(SCORES, signal, 0.25, rail)
    assert (values.mean(), values.std()) == pytest.approx((signal, 0.25), abs=1e-3)
    assert (np.diff(values) > 0).all()


def test_the_excess_is_one_sided_with_a_long_tail():
    np.testing.assert_allclose(value_at_score(SCORES, 10, 1, 8), stats.gamma(4, 8, 0.5).ppf(stats.norm.cdf(SCORES)))
    assert value_at_score([-40, 40], -8.1, 3, -8).tolist() == pytest.approx([-113, -8], abs=0.1)


def test_a_sample_left_at_its_rail_has_an_exponential_excess():
    assert value_at_score(0, [8, -8], 2, [8, -8]) == pytest.approx([8 + 2 * np.log(2), -8 - 2 * np.log(2)])


def test_the_rail_of_a_value_that_wrapped_is_on_the_other_side():
    assert value_at_score(-5, 2300, 400, -1998) == pytest.approx(1998, abs=0.01)


def test_the_interval_is_gaussian_but_at_the_rails(result):
    band, clipped = rp.interval(result, 0.9), result.clipped.values
    assert band.low.dims == result.signal.dims
    np.testing.assert_allclose(
        (band.high - result.signal).values[~clipped], 1.6449 * result.signal_std.values[~clipped], rtol=1e-3
    )
    assert clipped.sum() > 20
    assert band.low.values[clipped].min() >= RAIL
    assert ((band.high - result.signal) > (result.signal - band.low)).values[clipped].all()


@pytest.mark.parametrize("options", [{}, {"rate": 130.0}, {"fill": True}])
def test_lazy_and_stored_results_give_the_same_interval(options, recording, tmp_path):
    recording = recording[np.arange(recording.sizes["time"]) % 37 != 5]
    expected = rp.interval(rp.smooth(recording, **options))
    lazy = rp.smooth(recording.chunk(time=700), **options).chunk(time=300)
    recording.to_pandas().to_parquet(tmp_path / "walk.parquet")
    rp.run(tmp_path / "walk.parquet", tmp_path / "out.zarr", workers=1, units="g", **options)
    (stored,) = integrity.recordings_in(rp.open_results(tmp_path / "out.zarr")).values()
    for deferred in (lazy, stored):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("nothing may be computed yet")):
            band = rp.interval(deferred)
        for name in ("low", "high"):
            np.testing.assert_allclose(band[name].transpose("time", "channel"), expected[name], atol=2e-3)


def test_on_a_grid_it_is_one_sided_between_two_saturated_samples(recording):
    result = rp.smooth(recording, rate=330.0).sel(channel="acc_z")
    measured, grid = (result[name].values.astype("int64") for name in ("observed_time", "time"))
    is_inside = np.interp(grid - grid[0], measured - grid[0], result.clipped.values) == 1
    band = rp.interval(result)
    skew = ((band.high - result.signal) - (result.signal - band.low)).values
    assert is_inside.sum() > 20
    assert band.low.values[is_inside].min() >= RAIL
    np.testing.assert_array_equal(skew > 1e-5, is_inside)


@pytest.mark.parametrize("level", [0, 95, "0.95", np.nan])
def test_a_level_that_is_no_probability_is_refused(level, result):
    with pytest.raises(rp.InputError, match="between 0 and 1"):
        rp.interval(result, level)


def test_what_is_no_result_is_refused(result):
    for given in (result.signal, xr.DataTree(), "out.zarr"):
        with pytest.raises(rp.InputError, match="one recording"):
            rp.interval(given)
