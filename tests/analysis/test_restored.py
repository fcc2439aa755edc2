"""A result as the arrays from which draws are made."""

import numpy as np

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.restored import restored_arrays, restored_variables


def test_the_short_cut_gives_the_values_of_the_variables():
    recording = rp.simulate(seed=1, duration=20, gap=0)
    recording = recording.clip(max=float(recording.sel(channel="acc_z").quantile(0.97)))
    recording[300:310] = np.nan
    result = rp.smooth(recording)
    assert result.bridged.any() and result.clipped.any()
    for values, variable in zip(restored_arrays(result, "time"), restored_variables(result, "time"), strict=True):
        np.testing.assert_array_equal(values, variable.values, strict=True)
