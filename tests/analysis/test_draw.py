"""Draws: their marginals, their correlation against real errors, and the ways of asking for them."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import signal as filters

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import enmo_interval
from rnsgp_pipe.restoration.draws import DRAW_PAGE

RATE, GAP = 100, 12
AXES = ["acc_x", "acc_y", "acc_z"]


def motion(rows, seed=0):
    """Smooth random motion in g, of which the first two axes share the most."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(rows, 3)) @ [[1, 0.9, 0], [0, 0.3, 0], [0, 0, 1]]
    return (
        filters.lfilter([0.02], [1, -1.7, 0.75], shocks, axis=0) + np.array([0, 0, 1]) + rng.normal(0, 1e-3, (rows, 3))
    )


def labelled(y):
    return xr.DataArray(y, {"time": np.arange(len(y)) / RATE, "channel": AXES}, attrs={"units": "g"})


def with_gaps(y, starts):
    gaps = np.add.outer(starts, np.arange(GAP))
    y = y.copy()
    y[gaps] = np.nan
    return labelled(y), gaps


@pytest.fixture(scope="module")
def bridged():
    """The truth, a result, and the rows of its gaps. One of them lies across the edge of a page."""
    truth = motion(9000)
    given, gaps = with_gaps(truth, np.arange((DRAW_PAGE - GAP // 2) % 80 + 80, 8900, 80))
    return truth, rp.smooth(given), gaps


@pytest.fixture(scope="module")
def draws(bridged):
    return rp.draw(bridged[1], 200, seed=0)


def scores(draws, result):
    return ((draws - result.signal) / result.signal_std).values


def test_the_mean_over_a_gap_errs_as_much_as_the_draws_say(bridged, draws):
    truth, result, gaps = bridged
    real = scores(labelled(truth), result)[gaps]
    drawn = scores(draws, result)[:, gaps]
    # Over the samples' own spread, so that the correlation is tested and not the width of the band.
    assert drawn.mean(axis=2).std() / drawn.std() == pytest.approx(real.mean(axis=1).std() / real.std(), rel=0.2)


def test_channels_err_together_as_they_really_do(bridged, draws):
    truth, result, gaps = bridged
    real = np.corrcoef((result.signal.values - truth)[gaps.ravel()].T)
    drawn = np.corrcoef((draws - result.signal).values[:, gaps.ravel()].reshape(-1, 3).T)
    assert real[0, 1] > 0.8
    np.testing.assert_allclose(drawn, real, atol=0.2)


def test_a_gap_across_the_edge_of_a_page_is_like_any_other(bridged, draws):
    drawn = scores(draws, bridged[1])
    assert bridged[1].bridged[DRAW_PAGE - 1 : DRAW_PAGE + 1].all()
    assert np.mean(drawn[:, DRAW_PAGE - 1] * drawn[:, DRAW_PAGE]) > 0.8
    np.testing.assert_allclose(drawn[:, :8800].reshape(200, -1, 400, 3).std(axis=(0, 2, 3)), 1, atol=0.03)


def test_restored_peaks_err_together_and_other_samples_do_not(bridged, draws):
    result = bridged[1]
    drawn, height = scores(draws, result)[..., 2], result.signal.values[:, 2] - 1
    is_bridged = result.bridged.values[:, 2]
    high, low = (drawn[:, is_bridged & (side * height > 1.5 * height.std())].mean(axis=1) for side in (1, -1))
    assert np.corrcoef(high, low)[0, 1] < -0.6
    assert drawn[:, is_bridged].mean(axis=1).std() < 0.2


def test_measured_samples_keep_the_error_of_the_noises_mean():
    t = np.arange(4000) / RATE
    noisy = np.sin(t) + np.random.default_rng(0).normal(0, 0.1, len(t))
    means = rp.draw(rp.smooth(noisy, sample_rate=RATE), 200, seed=0).mean("time")
    assert means.std() == pytest.approx(0.1 / np.sqrt(len(t)), rel=0.25)


@pytest.mark.parametrize("options", [{}, {"rate": 50}, {"rate": 330}], ids=str)
def test_each_sample_is_drawn_as_its_interval_says(options):
    given, _ = with_gaps(motion(1500).clip(max=1.25), np.arange(50, 1400, 100))
    given[700:900] = np.nan
    result = rp.smooth(given, **options)
    drawn, band = rp.draw(result, 300, seed=1), rp.interval(result, 0.8)
    assert (drawn.isnull() == result.signal.isnull()).all()
    assert result.clipped.any()
    is_peak = result.signal > 1.26
    for where in (result.bridged, is_peak, ~result.bridged & result.signal.notnull()):
        assert (drawn < band.low).where(where).mean() == pytest.approx(0.1, abs=0.02)
        assert (drawn > band.high).where(where).mean() == pytest.approx(0.1, abs=0.02)


def test_a_finer_grid_and_a_joined_sensor_leave_the_spread_of_a_gap_as_it_is(tmp_path):
    given, gaps = with_gaps(motion(3000), np.arange(50, 2900, 100))
    table = given.to_pandas().rename_axis("time (s)")
    table.to_csv(tmp_path / "acc.csv")
    other = labelled(motion(3000, seed=1)).to_pandas().set_axis(["gyr_x", "gyr_y", "gyr_z"], axis=1)
    other.set_axis(table.index + 0.003).to_csv(tmp_path / "gyr.csv")

    def coherence(result):
        """The variance of a gap's mean score, which is 1 if its samples err as one."""
        drawn = scores(rp.draw(result, 50, seed=0), result)[..., 0]
        seconds = result.time.values / (np.timedelta64(1, "s") if result.time.dtype.kind == "m" else 1)
        rows = np.searchsorted(seconds, (gaps[:, [0, -1]] + [-0.1, 0.1]) / RATE)
        return np.mean([drawn[:, first:stop].mean(axis=1) ** 2 for first, stop in rows])

    plain = coherence(rp.smooth(given))
    assert coherence(rp.smooth(given, rate=400)) == pytest.approx(plain, rel=0.15)
    joined = rp.smooth(rp.read([tmp_path / "acc.csv", tmp_path / "gyr.csv"]))
    assert coherence(joined) == pytest.approx(plain, rel=0.15)


def refuse_to_compute(*arguments, **options):
    raise AssertionError("computed")


def test_lazy_draws_are_the_same_whatever_the_chunks_and_their_number(bridged):
    short = bridged[1][["signal", "signal_std", "bridged", "observed", "clipped", "noise_std"]]
    result = short.isel(time=np.arange(45_000) % 9000).assign_coords(time=np.arange(45_000) / RATE)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = rp.draw(result.chunk(time=7001, channel=2), 3, seed=4)
    assert len(lazy.chunksizes["time"]) > 1
    np.testing.assert_allclose(lazy[:2], rp.draw(result, 2, seed=4), rtol=1e-12)


def test_a_store_is_drawn_from_by_its_recordings_name(tmp_path):
    for name in ("walk", "run"):
        given = with_gaps(motion(600, seed=len(name)), [100, 300])[0]
        given.to_pandas().rename_axis("time (s)").to_csv(tmp_path / f"{name}.csv")
    store = tmp_path / "out.zarr"
    rp.run(str(tmp_path / "*.csv"), store, subject_from="file")
    drawn = rp.draw(store, 2, seed=0, recording="walk")
    assert drawn.chunks is not None
    [stored] = [node for node in rp.open_results(store).leaves if node.name == "walk"]
    np.testing.assert_allclose(drawn, rp.draw(stored.to_dataset().compute(), 2, seed=0))
    with pytest.raises(rp.InputError, match="choose with subject= and recording="):
        rp.draw(store)


def test_other_dimensions_are_kept_and_drawn_apart(bridged):
    part = bridged[1].isel(time=slice(500))
    drawn = rp.draw(xr.concat([part, part], "subject", data_vars="all").transpose("channel", ...), 2, seed=0)
    assert drawn.dims == ("draw", "time", "subject", "channel")
    assert (drawn[:, :, 0] != drawn[:, :, 1]).all()


@pytest.mark.parametrize("rows", [0, 1, 5, 20, 200])
def test_a_few_rows_or_few_variables_can_be_drawn(bridged, rows):
    part = bridged[1][["signal", "signal_std", "bridged"]].isel(time=slice(bridged[2][0, 0], None))
    drawn = rp.draw(part.isel(time=slice(rows)), 2)
    assert drawn.shape == (2, rows, 3)
    assert np.isfinite(drawn).all()


def test_misuse_is_refused(bridged):
    result = bridged[1]
    for arguments, options, message in [
        ((result, 0), {}, "draws must be"),
        ((result,), {"seed": "a"}, "seed must be"),
        ((result,), {"recording": "walk"}, "choose from a store"),
        ((result.signal,), {}, "not a DataArray"),
        ((result.drop_vars("signal_std"),), {}, "signal_std"),
        ((result[["signal", "signal_std"]],), {}, "bridged"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            rp.draw(*arguments, **options)


def test_sample_agrees_with_solve_in_gaps_and_at_rails():
    t = np.arange(1500) / RATE
    y = (np.sin(9 * t) * (1 + 0.3 * np.sin(t)) + np.random.default_rng(0).normal(0, 0.01, len(t))).clip(max=1.0)
    y[540:570] = np.nan
    model = rp.calibrate(t, y)
    fit, drawn = rp.solve(model, t, y), rp.sample(model, t, y, draws=400, seed=0).signal
    assert fit.signal[fit.clipped].max() > 1.15
    assert drawn[:, fit.clipped].min() >= 1.0
    for where in (fit.bridged, fit.signal > 1.1):
        assert np.abs((drawn.mean(axis=0) - fit.signal) / fit.signal_std)[where].max() < 0.3
        np.testing.assert_allclose(drawn.std(axis=0)[where], fit.signal_std[where], rtol=0.25)


def bounds(result):
    return rp.summarise(result, gravity_calibration=False)[["enmo_mg_low", "enmo_mg", "enmo_mg_high"]].to_numpy()[0]


def test_a_whole_recordings_enmo_has_no_doubt_and_costs_no_draws(monkeypatch):
    monkeypatch.setattr(enmo_interval, "_damage_by_stretch", None)
    low, enmo, high = bounds(rp.smooth(labelled(motion(1000))))
    assert low == enmo == high


def test_enmos_interval_is_that_of_whole_draws(bridged, draws):
    result = bridged[1]
    drawn = 1000 * (np.linalg.norm(draws.where(result.bridged, result.signal), axis=-1) - 1).clip(0).mean(axis=1)
    low, enmo, high = bounds(result)
    assert (enmo - low) / drawn.std() == pytest.approx(2, rel=0.2)
    assert (high - drawn.mean()) / drawn.std() == pytest.approx(2, rel=0.2)


def test_a_sample_of_stretches_stands_for_all(bridged, monkeypatch):
    result = bridged[1].isel(time=np.arange(36_000) % 9000).assign_coords(time=np.arange(36_000) / RATE)
    low, enmo, high = bounds(result)
    monkeypatch.setattr(enmo_interval, "_MOST_STRETCHES", 5)
    np.testing.assert_allclose(bounds(result) - enmo, [low - enmo, 0, high - enmo], rtol=0.3)


def test_enmos_interval_is_nan_without_the_band(bridged):
    assert np.isnan(bounds(bridged[1].drop_vars("signal_std"))).tolist() == [True, False, True]


def test_an_interval_that_knows_nothing_of_absent_rows_is_warned_of():
    lossy = labelled(motion(1000))[np.arange(1000) % 10 > 1]
    with pytest.warns(UserWarning, match="too narrow.*--fill"):
        bounds(rp.smooth(lossy))
    with warnings.catch_warnings(action="error"):
        bounds(rp.smooth(lossy, fill=True))


def test_slight_damage_gets_a_bound_that_holds_what_draws_would_give(monkeypatch):
    from rnsgp_pipe.analysis import enmo_interval

    recording = rp.simulate(seed=2, duration=3000, rate=25, gap=0, noise=0.005, activity=0.1)
    recording[40_000, 2] = np.nan
    result = rp.smooth(recording)

    def width():
        row = rp.summarise(result, gravity_calibration=False).iloc[0]
        return row.enmo_mg_high - row.enmo_mg_low

    with monkeypatch.context() as patch:
        patch.delattr(enmo_interval, "_drawn_changes")
        bounded = width()
    monkeypatch.setattr(enmo_interval, "_SLIGHT_DAMAGE", 0.0)
    assert 0 < width() < bounded < 0.01
