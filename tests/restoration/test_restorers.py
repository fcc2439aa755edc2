"""The door through which any restorer comes, and the two simple ones that the package ships."""

from dataclasses import dataclass

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import rnsgp_pipe as rp
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.default import LearningRestorer


@dataclass(frozen=True)
class Constant(rp.Restorer):
    """Gives each sample its channel's number plus a constant, so that a test can see where the answers went."""

    level: float = 40.0

    def restore(self, window):
        assert np.allclose(np.diff(window.t), 0.01)
        return np.zeros(window.y.shape) + self.level + np.arange(window.y.shape[1]), 0.5 + np.abs(window.side)


@pytest.fixture(scope="module")
def damaged():
    return rp.simulate(seed=2, duration=50, dropouts=0.05, saturation=1.25)


def test_only_the_damaged_samples_take_a_restorers_answer(damaged):
    result, default = rp.smooth(damaged, restore=Constant()), rp.smooth(damaged)
    is_damaged = (result.bridged | result.clipped).values
    assert result.bridged.sum() > 100 and result.clipped.sum() > 10
    expected = np.where(is_damaged, 40.0 + np.arange(3), default.signal.values)
    np.testing.assert_array_equal(result.signal.values, expected)
    np.testing.assert_array_equal(result.signal_std.values[is_damaged], 0.5 + result.clipped.values[is_damaged])


def test_a_restorer_sees_absent_rows_as_lost_and_serves_solve_and_predict(damaged):
    t, y = np.arange(damaged.sizes["time"]) / 100, damaged.values[:, 0]
    lost = np.isnan(y)
    model = rp.calibrate(t, y, restore=Constant(7.0))
    assert (rp.solve(model, t, y).signal[lost] == 7.0).all()
    assert (rp.predict(model, t[~lost], y[~lost], t[lost], max_gap=5.0).signal == 7.0).all()


def test_a_restorer_is_saved_by_its_name(tmp_path, damaged):
    for restorer in (Constant(3.0), rp.Janssen(order=16), rp.StraightLine()):
        model = rp.calibrate(damaged.time[:500], damaged[:500, 0], restore=restorer)
        rp.save_model(model, tmp_path / "model.yaml")
        assert rp.load_model(tmp_path / "model.yaml").restore == restorer


def test_an_answer_of_nan_keeps_the_papers_process(damaged):
    assert np.isfinite(rp.smooth(damaged, restore=Constant(np.nan)).signal).all()


def test_misuse_is_named(damaged):
    class Idle(rp.Restorer):
        pass

    class Transposed(rp.Restorer):
        def restore(self, window):
            return window.y.T, window.y.T

    for restore, words in (("yes", "True, False or a Restorer"), (Idle(), "without restore"), (Transposed(), "shape")):
        with pytest.raises(rp.InputError, match=words):
            rp.smooth(damaged, restore=restore)


def test_the_straight_line_is_numpys(damaged):
    result, rows = rp.smooth(damaged, restore=rp.StraightLine()), np.arange(damaged.sizes["time"])
    for y, signal in zip(damaged.values.T, result.signal.values.T, strict=True):
        lost = np.isnan(y)
        np.testing.assert_allclose(signal[lost], np.interp(rows[lost], rows[~lost], y[~lost]), atol=1e-9)


@pytest.mark.parametrize(("restorer", "memory"), [(rp.StraightLine(), [1.0]), (rp.Janssen(order=4), [1.8, -0.95])])
def test_the_simple_restorers_bands_hold_under_their_own_models(restorer, memory):
    from scipy.signal import lfilter

    truth = lfilter([1], [1, *-np.array(memory)], np.random.default_rng(0).normal(size=(20_000, 1)), axis=0)
    lost = (np.arange(len(truth)) % 50 // 6 == 4)[:, None]
    blank = np.zeros(truth.shape)
    signal, std = restorer.restore(Window(np.arange(len(truth)) / 100, np.where(lost, np.nan, truth), blank, blank))
    assert 0.9 < np.std(((signal - truth) / np.where(lost, std, 1))[lost]) < 1.15


def test_the_default_restorer_answers_for_a_window_like_any_other():
    t = np.arange(1500) / 100
    truth = np.column_stack([np.sin(9 * t), np.cos(14 * t)]) + np.random.default_rng(0).normal(0, 0.01, (1500, 2))
    y = truth.copy()
    y[700:730] = np.nan
    signal, _ = LearningRestorer().restore(Window(t, y, np.zeros(y.shape, np.int8), np.full(y.shape, 1e-4)))
    line, _ = rp.StraightLine().restore(Window(t, y, np.zeros(y.shape, np.int8), np.full(y.shape, 1e-4)))
    assert np.abs(signal - truth)[700:730].max() < 0.2 * np.abs(line - truth)[700:730].max()


def test_calibrations_switches_can_be_set_apart_from_restore(damaged):
    t, y = damaged.time, damaged[:, 2]
    switches = dict.fromkeys(("review_noise", "firm_penalty", "floor_error", "quick_search"), True)
    plain = rp.calibrate(t, y, restore=False, outliers=True, **switches)
    assert plain.error_floor > 0
    assert plain == rp.StateSpaceNSGP(**vars(rp.calibrate(t, y, outliers=True)) | {"restore": False})
    assert rp.calibrate(t, y, restore=False).error_floor == 0


def test_a_negligible_component_does_not_switch_the_restorer_off():
    t = np.arange(1500) / 100
    truth = np.sin(9 * t) + 0.5 * np.sin(23 * t)
    y = truth + np.random.default_rng(0).normal(0, 0.02, len(t))
    y[700:740] = np.nan
    negligible = rp.Oscillator(30.0, magnitude=rp.Process(-15.0, magnitude=0.0))
    signal = rp.smooth(y, sample_rate=100, components=(negligible,)).signal.values
    assert np.abs(signal - truth)[700:740].max() < 0.15


def test_a_restorer_runs_on_one_thread_of_linear_algebra_and_the_users_setting_comes_back(damaged):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen = set()

    class Counting(rp.StraightLine):
        def restore(self, window):
            seen.update(threads())
            return super().restore(window)

    with threadpool_limits(2, "blas"):
        before = threads()
        rp.smooth(damaged[:1000], restore=Counting())
        assert threads() == before
    assert seen == ({1} if before else set())
