import dask
import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import epochs

pytestmark = pytest.mark.filterwarnings("ignore:1 of 5 recordings")


def by_pandas(result, channel, seconds):
    names = ["signal", "signal_std", "length_scale", "magnitude"] + ["observed"] * ("observed_time" not in result)
    table = result[names].sel(channel=channel).to_dataframe()[names].astype(float).dropna()
    groups = table.groupby((table.index - result.time.values[0]).total_seconds() // seconds * seconds)
    return {
        "samples": groups.size(),
        "level": groups.signal.mean(),
        "spread": groups.signal.std(ddof=0),
        "minimum": groups.signal.min(),
        "maximum": groups.signal.max(),
        "uncertainty": groups.signal_std.mean(),
        "length_scale": np.exp(groups.length_scale.agg(lambda each: np.log(each).mean())),
        "magnitude": np.exp(groups.magnitude.agg(lambda each: np.log(each).mean())),
    }


@pytest.mark.parametrize("seconds", [2, 60])
def test_the_figures_match_pandas_across_tasks_and_blocks(store, results, monkeypatch, seconds):
    monkeypatch.setattr(epochs, "_TASK_NS", 50 * 10**9)
    monkeypatch.setattr(epochs, "BLOCK_SAMPLES", 2345)
    found = rp.epochs(store, seconds).compute().swap_dims(recording="subject")
    for subject, result in results.items():
        for channel in result.channel.values:
            ours = found.sel(subject=subject, channel=channel)
            for name, expected in by_pandas(result, channel, seconds).items():
                expected = expected.reindex(found.epoch, fill_value=0 if name == "samples" else np.nan)
                np.testing.assert_allclose(ours[name], expected, rtol=1e-7, atol=1e-12, err_msg=name)
    assert found.level.sel(subject="007", channel="acc_x").isnull().all()


def test_it_is_lazy_and_groups_by_metadata(store):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse), pytest.warns(UserWarning, match="1 of 5 recordings"):
        found = rp.epochs(store, "30s")
    assert found.level.dims == ("recording", "epoch", "channel")
    assert found.units.sel(channel="acc_x") == "g"
    counts = found.samples.isel(channel=found.units == "g").groupby("group").sum(["recording", "epoch"])
    np.testing.assert_array_equal(counts.sel(group="patient"), [4500 - 300] * 3)


@pytest.mark.parametrize("length", [0, -1, "soon", None, np.nan])
def test_a_length_must_be_a_time(store, length):
    with pytest.raises(rp.InputError, match="length must be"):
        rp.epochs(store, length)
