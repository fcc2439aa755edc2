import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rnsgp_pipe as rp
from rnsgp_pipe.damage.extremes import Survey, coarse_survey, merge, survey
from rnsgp_pipe.damage.saturation import is_clipped, limits
from tests.solvers import series

T = np.arange(6000) / 100
NOISE = np.random.default_rng(0).standard_normal(len(T))
WALK = series.bursts(len(T), noise=0.005)[2]


@pytest.mark.parametrize("digits", [2, 3, 12])
@pytest.mark.parametrize("sides", [(0,), (1,), (0, 1)])
def test_peaks_that_were_cut_off_give_the_limits(digits, sides):
    y = WALK.round(digits)
    wanted = tuple(value if side in sides else None for side, value in enumerate(np.percentile(y, [2, 98])))
    assert limits(np.clip(y, *wanted)) == wanted


def test_one_saturated_impact_is_enough():
    y = WALK.round(3)
    y[1000:1008] = [2.1, 5.5, 8, 8, 8, 6.2, 3.0, 1.7]
    assert limits(y) == (None, 8)
    assert np.flatnonzero(is_clipped(y, (None, 8))).tolist() == [1002, 1003, 1004]


@pytest.mark.parametrize("wobble", [np.random.default_rng(1).integers(-2, 3, len(T)) / 1000, NOISE / 2000])
def test_a_limit_may_differ_by_a_few_counts(wobble):
    y = np.where(WALK > 1.45, 1.45 + wobble, WALK).round(5)
    clipped = is_clipped(y, limits(y))
    assert clipped[WALK > 1.45].mean() > 0.97
    assert WALK[clipped].min() > 1.44


@pytest.mark.parametrize("wild", [-32768, 32767, 9])
def test_wild_samples_are_no_limit_and_hide_none(wild):
    y = np.minimum(WALK, 1.45)
    y[[5, 700, 701, 3000, 4000]] = wild
    assert limits(y) == (None, 1.45)


NOT_SATURATED = {
    "walking": WALK,
    "a quantised plateau": (np.minimum(1 + np.sin(T), 1.8) * 32 + NOISE / 5).round(),
    "a quantised sine": (100 * np.sin(61.3 * T)).round(),
    "a slow quantised sine": (20 * np.sin(T)).round(),
    "a tone in step with the clock": np.sin(20 * np.pi * T + 0.3) + NOISE / 1000,
    "a value held at the top": np.where((T > 20) & (T < 22), WALK.max(), WALK),
    "a sensor that repeats itself": np.repeat(WALK[::7], 7),
    "a square wave": np.sign(np.sin(5 * T + 0.1)),
    "noisy pulses": (np.sin(5 * T) > 0.9) + (NOISE / 500).round(3),
    "a sensor laid on each face in turn": np.repeat([1, 0, 0, -1, 0, 0], 100) + NOISE[:600] / 500,
    "postures with quick turns": np.convolve(np.repeat([1, 0, 0, -1, 0] * 3, 100), [0.1] * 10) + NOISE[:1509] / 500,
    "a staircase": np.floor(T) % 12,
    "rest between exact movements": rp.simulate(1, noise=0).values[:, 2],
    "a constant": np.ones(100),
    "nothing": np.full(5, np.nan),
}


@pytest.mark.parametrize("name", NOT_SATURATED)
def test_other_flat_tops_are_not_saturation(name):
    assert limits(NOT_SATURATED[name]) == (None, None)


def test_the_header_and_the_user_can_name_a_limit():
    y = WALK.copy()
    y[1000] = 1.996
    assert (limits(y), limits(y, 2), limits(y, (-2, 2)), limits(y, 4)) == (
        (None, None),
        *[(None, 1.996)] * 2,
        (None, None),
    )
    assert limits(WALK, 1.0) == (None, None), "the values go well past that range, so it is wrong"
    assert limits(np.minimum(WALK, 1.45), 8, rp.Outliers(clip_low=0.5)) == (0.5, 1.45)


@given(st.lists(st.integers(0, len(T)), max_size=6), st.sampled_from([2, 12]))
def test_it_does_not_matter_where_a_channel_is_cut(cuts, digits):
    y = np.where(NOISE > 2, np.nan, WALK.clip(0.5, 1.45).round(digits))
    pieces = [Survey.from_array(survey(piece).to_array().tolist()) for piece in np.split(y, sorted(cuts))]
    np.testing.assert_allclose(merge(pieces).to_array(), survey(y).to_array(), atol=1e-9)


def test_real_saturation_is_found_and_nothing_else(imu):
    def saturated(path):
        recording = rp.read(imu / path)
        return {str(channel.channel.values) for channel in recording.T if limits(channel.values) != (None, None)}

    assert saturated("formats/ggirread/ax6_testfile.cwa") == {"acc_y", "acc_z", "gyr_x", "gyr_y", "gyr_z"}
    assert saturated("formats/shimmer_pyshimmer/triaxcal_calibrated.csv.gz") == {"acc_y", "gyr_x", "gyr_y", "gyr_z"}
    assert not saturated("formats/xio_fusion/sensor_data.csv")


@given(st.lists(st.integers(0, len(T)), max_size=6))
def test_nor_does_it_for_the_coarse_survey(cuts):
    whole = coarse_survey(WALK, 1.2).upper
    merged = merge(coarse_survey(piece, 1.2) for piece in np.split(WALK, sorted(cuts))).upper
    np.testing.assert_allclose(merged[:, merged[0] >= 1.2], whole, atol=1e-9)
    assert whole[1].sum() > 100
