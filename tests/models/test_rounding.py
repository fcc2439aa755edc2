import numpy as np
import pytest

from rnsgp_pipe.models.variables import round_result


@pytest.mark.parametrize("name", ["signal", "signal_std", "magnitude"])
@pytest.mark.parametrize("noise", [1e-30, 1e-9, 0.03, 1e6])
@pytest.mark.parametrize("level", [0.0, 1.0, 1e5, 1e11, 1e17])
def test_rounding_stays_far_below_the_noise(name, noise, level):
    exact = noise * (level + np.random.default_rng(0).normal(size=1000))
    exact[5] = np.nan
    rounded = exact.copy()
    round_result(name, rounded, noise)
    np.testing.assert_allclose(rounded, exact, rtol=0, atol=noise / 500)
    assert level > 1e11 or not np.array_equal(rounded, exact, equal_nan=True)
