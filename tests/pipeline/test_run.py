"""What a run writes, for ordinary and for awkward input."""

import hashlib
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.calibration.calibrate import Choice
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.pipeline.stages import calibrating

RESULTS = ("signal", "signal_std", "length_scale", "magnitude")
FIXED = rp.StateSpaceNSGP(
    noise_variance=4e-4,
    mean=0.0,
    length_scale=rp.Process(0.0, 0.1, penalty=rp.L1(0.1)),
    magnitude=rp.Process(-2.0, 0.1, penalty=rp.L1(0.1)),
)


def only_recording(store):
    (dataset,) = integrity.recordings_in(rp.open_results(store)).values()
    return dataset


def summary(store):
    return rp.open_results(store, "summary").to_dataset().to_dataframe()


def test_the_store_holds_what_smooth_gives(reference):
    recording = rp.simulate(1, duration=100)
    expected = rp.smooth(recording, window=64, overlap=32)
    stored = max(reference.whole.values(), key=lambda dataset: dataset.sizes["time"])
    assert integrity.block_counts({"long": stored}) == {"long": 3}
    np.testing.assert_array_equal(stored.time, recording.time)
    np.testing.assert_array_equal(stored.observed, recording)
    for name in RESULTS:
        assert (abs(stored[name].values - expected[name].values) < 0.01 * stored.noise_std.values).all()
        np.testing.assert_allclose(stored[name], expected[name], rtol=1e-3, atol=1e-4 * (name == "signal"))
    assert stored.window_stop.values[-1] == stored.observed_samples.sum("window").values[0] == len(recording)


def test_plain_xarray_opens_the_store_without_a_warning(reference):
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(reference.store, engine="zarr", consolidated=False).load()
        xr.testing.assert_identical(tree, rp.open_results(reference.store))
    for dataset in integrity.recordings_in(tree).values():
        assert all({"units", "long_name"} <= set(variable.attrs) for variable in dataset.data_vars.values())
    assert sorted(path.name for path in reference.store.iterdir()) == ["subjects", "summary", "zarr.json"]


def test_the_real_cohort_needs_no_options(imu, store):
    assert rp.run(imu / "cohort", store) == (27, 0, {})
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(store, engine="zarr", consolidated=False)
    assert len(tree["subjects"].children) == 13
    for dataset in integrity.recordings_in(tree).values():
        assert np.isfinite(dataset.signal).all() and (dataset.signal_std > 0).all()


def test_attributes_and_summary_describe_the_source(write_csv, store):
    t = np.delete(np.arange(600) / 100, np.s_[200:300])
    rng = np.random.default_rng(0)
    file = write_csv("ann/walk.csv", t, **{"acc_x (g)": rng.normal(size=500), "gyr_x (deg/s)": rng.normal(size=500)})
    rp.run(file.parents[1], store)
    dataset, (row,) = only_recording(store), summary(store).itertuples()
    assert dataset.source_checksum == hashlib.sha256(file.read_bytes()).hexdigest()
    assert dataset.time.dtype == "timedelta64[ns]" and list(dataset.units.values) == ["g", "deg/s"]
    assert (dataset.signal.attrs["units"], dataset.length_scale.attrs["units"]) == ("see the units coordinate", "s")
    assert set(dataset.models) == {"acc_x", "gyr_x"}
    assert (row.subject, row.name, row.status, row.samples, row.gaps) == ("ann", "walk", "done", 500, 1)
    assert (row.duration, row.longest_gap, row.rate) == pytest.approx((5.99, 1.01, 100))


def test_degenerate_recordings_give_sensible_results(write_csv, store):
    noise = np.random.default_rng(0).normal(size=50)
    write_csv("one/a.csv", [0.0], acc_x=[2.5])
    file = write_csv("flat/a.csv", np.arange(50) / 100, acc_x=np.full(50, 9.81), acc_y=np.nan, acc_z=noise)
    assert rp.run(file.parents[1], store, channels="acc_*") == (2, 0, {})
    tree = rp.open_results(store)
    np.testing.assert_allclose(tree["subjects/one/a"].signal, 2.5, rtol=1e-6)
    np.testing.assert_allclose(tree["subjects/flat/a"].signal.sel(channel="acc_x"), 9.81, rtol=1e-6)
    assert tree["subjects/flat/a"].observed.sel(channel="acc_y").isnull().all()


@pytest.mark.parametrize("samples", [255, 256, 257, 513])
def test_lengths_at_the_edges_of_blocks(write_csv, store, samples):
    file = write_csv("a.csv", np.cumsum(np.random.default_rng(1).integers(8, 13, samples)) / 1000)
    rp.run(file, store, model=FIXED, window=4, overlap=8)
    stored, expected = only_recording(store), rp.smooth(rp.read(file), FIXED, window=4, overlap=8)
    np.testing.assert_array_equal(stored.observed, expected.observed)
    np.testing.assert_allclose(stored.signal, expected.signal, atol=2e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:.*rows were sorted")
def test_rows_out_of_order_are_stored_sorted(write_csv, store):
    file = write_csv("a.csv", np.roll(np.arange(2000) / 100, 700))
    rp.run(file, store, window=4, overlap=4, model=FIXED, backward_time="sort")
    np.testing.assert_array_equal(only_recording(store).observed, rp.read(file, backward_time="sort"))
    assert summary(store).repairs.item() > 0


def test_derivative_outliers_and_a_model_file(write_csv, store, tmp_path):
    t = np.arange(1000) / 100
    y = np.sin(t) + np.random.default_rng(0).normal(0, 0.01, 1000)
    y[500] += 5
    smooth = rp.StateSpaceNSGP(nu=1.5, noise_variance=1e-4, length_scale=rp.Process(1.5), magnitude=rp.Process(0.0))
    rp.save_model({"acc_x": smooth, "acc_y": replace(smooth, nu=2.5)}, tmp_path / "model.yaml")
    rp.run(
        write_csv("a.csv", t, acc_x=y, acc_y=y), store, model=tmp_path / "model.yaml", derivative=True, outliers=True
    )
    stored = only_recording(store)
    assert stored.nu.values.tolist() == [1.5, 2.5]
    assert np.flatnonzero(stored.outlier.sel(channel="acc_x")).tolist() == [500]
    assert np.abs(stored.derivative.sel(channel="acc_x") - np.cos(t)).mean() < 0.1
    with pytest.warns(UserWarning, match="no model for the channel 'acc_z'"):
        rp.run(write_csv("b.csv", t, acc_z=y), store, model=tmp_path / "model.yaml")


def with_penalty(on, penalty, **changes):
    model = replace(FIXED, objective="joint", **changes)
    return (
        replace(model, penalty=penalty)
        if on == "f"
        else replace(model, **{on: replace(getattr(model, on), penalty=penalty)})
    )


@pytest.mark.parametrize(
    ("model", "algorithm"),
    [
        (with_penalty("f", rp.L1(20.0, rp.Difference(1))), None),
        (with_penalty("f", rp.L1(0.5, rp.Derivative(1)), nu=1.5), None),
        (with_penalty("f", rp.L1(0.5, np.array([[0.0, 1.0]]), rho=5.0), nu=1.5), None),
        (with_penalty("magnitude", rp.L1(2.0, rp.Difference(1))), None),
        (with_penalty("length_scale", None), None),
        (replace(FIXED, magnitude=rp.Process(-2.0, 0.1, penalty=rp.L1(0.1), nu=1.5, transform="softplus")), None),
        (FIXED, rp.Subgradient(max_iterations=50)),
    ],
    ids=["variation of f", "derivative of f", "matrix", "variation of u", "none", "smooth u", "subgradient"],
)
@pytest.mark.filterwarnings("ignore::rnsgp_pipe.ConvergenceWarning")
def test_every_penalty_runs_from_a_model_file_as_it_does_in_memory(write_csv, store, tmp_path, model, algorithm):
    t = np.arange(300) / 100
    file = write_csv("a.csv", t, acc_x=0.3 * (t > 1.2) + np.random.default_rng(0).normal(0, 0.02, len(t)))
    rp.save_model(model, tmp_path / "model.yaml")
    options = {"algorithm": algorithm, "window": 128, "overlap": 32}
    assert rp.run(file, store, model=tmp_path / "model.yaml", **options) == (1, 0, {})
    assert rp.run(file, store, model=model, **options) == (0, 1, {})
    stored, expected = only_recording(store), rp.smooth(rp.read(file), model, **options)
    assert ("signal_map" in stored) == (model.penalty is not None)
    for name in {*RESULTS, "signal_map"} & set(stored):
        np.testing.assert_allclose(stored[name], expected[name], rtol=1e-3, atol=2e-4)


def test_settings_are_pinned_by_keyword(write_csv, store):
    rp.run(write_csv("a.csv"), store, nu=2.5, noise_variance=0.01, units="g")
    stored = only_recording(store)
    assert (stored.nu.item(), stored.noise_std.item(), stored.units.item()) == (2.5, pytest.approx(0.1), "g")
    with pytest.raises(rp.InputError, match="nearest is 'noise_variance'"):
        rp.run(write_csv("a.csv"), store, noise_varianse=0.01)


def test_events_from_the_store_are_whole_across_windows_and_blocks(write_csv, store):
    y = np.random.default_rng(0).normal(0, 0.02, 1500)
    y[960:1100] *= 50
    file, plan = write_csv("a.csv", np.arange(1500) / 100, acc_x=y), {"window": 16, "overlap": 64}
    rp.run(file, store, model=FIXED, **plan)
    stored = only_recording(store)
    assert integrity.block_counts({"a": stored}) == {"a": 2}
    found, expected = rp.events(stored), rp.events(rp.smooth(rp.read(file), FIXED, **plan))
    pd.testing.assert_frame_equal(found[["start", "end", "channel"]], expected[["start", "end", "channel"]])
    np.testing.assert_allclose(found.peak, expected.peak, atol=1e-3)
    (burst,) = found.itertuples()
    assert (burst.start.total_seconds(), burst.end.total_seconds()) == pytest.approx((9.6, 11.0), abs=0.1)


def test_broken_and_diverging_recordings_fail_alone(write_csv, store, monkeypatch):
    for name, samples in ("good", 300), ("also good", 310), ("diverges", 320), ("crashes", 330):
        folder = write_csv(f"{name}/a.csv", np.arange(samples) / 100).parents[1]
    write_csv("empty/a.csv").write_text("")
    smooth_blocks = blocks.smooth_blocks

    def unreliable(given, *rest, **named):
        if any(block.stop == 330 for block in given):
            raise ZeroDivisionError("in a kernel")
        results = smooth_blocks(given, *rest, **named)
        for block, result in zip(given, results, strict=True):
            result.samples["signal"][7] *= np.nan if block.stop == 320 else 1
        return results

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="3 of 5 recordings failed"):
        patch.setattr(blocks, "smooth_blocks", unreliable)
        rp.run(folder, store, threads=1)
    reasons = summary(store).set_index("subject").reason
    assert "empty/a.csv" in reasons["empty"] and "diverged" in reasons["diverges"] and "kernel" in reasons["crashes"]
    assert sorted(path.name for path in (store / "subjects").iterdir()) == ["also good", "good", "zarr.json"]

    (folder / "empty/a.csv").unlink()
    assert rp.run(folder, store) == (2, 2, {})
    assert set(summary(store).status) == {"done"}


def test_short_recordings_share_a_call_of_the_solver(write_csv, store, monkeypatch):
    for k in range(12):
        folder = write_csv(f"S{k}/a.csv", seed=k).parents[1]
    sizes, solve_blocks = [], blocks.solve_blocks
    monkeypatch.setattr(blocks, "solve_blocks", lambda given, *a: sizes.append(len(given)) or solve_blocks(given, *a))
    rp.run(folder, store, threads=1, model=FIXED)
    assert sizes == [12]


@pytest.mark.parametrize("content", ["notes.txt", "zarr.json", ""])
def test_an_output_that_holds_something_else_is_left_alone(write_csv, store, content):
    (store / content).parent.mkdir(exist_ok=True)
    (store / content).write_text('{"attributes": {}}')
    before = integrity.file_digests(store.parent)
    with pytest.raises(rp.InputError, match="something other than rnsgp results"):
        rp.run(write_csv("a.csv"), store, overwrite=True)
    assert before.items() <= integrity.file_digests(store.parent).items() and not (store / ".work").exists()


@pytest.mark.parametrize(
    "wrong",
    [
        {"window": 0},
        {"rate": -1},
        {"workers": 0},
        {"workers": 1, "threads": 1},
        {"windw": 5},
        {"model": "no.yaml"},
        {"model": FIXED, "derivative": True},
    ],
)
def test_a_wrong_call_makes_no_store(write_csv, store, wrong):
    with pytest.raises(rp.InputError):
        rp.run(write_csv("a.csv"), store, **wrong)
    assert not store.exists()


def test_awkward_names_and_metadata_stay_text(tmp_path):
    (tmp_path / "c.yaml").write_text("""
version: 1
defaults: {metadata: {status: new, a/b: 1, Age: 2, age: 3, serial: 123456789012345678901}}
entries:
  a: {subject: "../<script>", recording: "zarr.json", simulated: {seed: 1, duration: 2}}
  b: {subject: Bob, recording: x, simulated: {seed: 2, duration: 2}}
  c: {subject: bob, recording: x, simulated: {seed: 3, duration: 2}}
""")
    store = tmp_path / "out [1].zarr"
    rp.run(tmp_path / "c.yaml", store)
    table, tree = summary(store), xr.open_datatree(store, engine="zarr")
    assert [tree[path].attrs["subject"] for path in table.path] == list(table.subject) == ["../<script>", "Bob", "bob"]
    assert len({path.lower() for path in table.path}) == 3
    columns = {v.metadata_key: v.values[0] for v in tree["summary"].data_vars.values() if "metadata_key" in v.attrs}
    assert columns == {"status": "new", "a/b": 1, "Age": 2, "age": 3, "serial": "123456789012345678901"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.yaml", store.name]


def test_a_long_table_becomes_a_recording_a_subject(write_csv, store):
    def table(*subjects):
        y = np.random.default_rng(0).normal(size=200 * len(subjects))
        t = np.repeat(np.arange(200) / 100, len(subjects))
        return write_csv("all.csv", t, subject=list(subjects) * 200, acc_x=y), y

    file, y = table("ann", "data", "cy")
    assert rp.run(file, store) == (3, 0, {})
    np.testing.assert_array_equal(rp.open_results(store)["subjects/data/all"].observed[:, 0], y[1::3])
    assert rp.run(file, store) == (0, 3, {})

    table("ann", "dee")
    with pytest.raises(rp.InputError, match="source has changed"):
        rp.run(file, store)
    assert rp.run(file, store, overwrite=True) == (2, 0, {})
    assert list(summary(store).subject) == ["ann", "dee"]
    assert sorted(path.name for path in (store / "subjects").iterdir()) == ["ann", "dee", "zarr.json"]


@pytest.mark.parametrize("switch", [{"outliers": True}, {"restore": True}])
def test_a_given_model_gets_its_limits_from_the_whole_recording(write_csv, stored, switch):
    t = np.arange(700) / 100
    y = np.minimum(np.where(t > 5, 3, 0.5) * np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.02, 700), 2.0)
    file, options = write_csv("a.csv", t, acc_x=y), {"model": FIXED, "window": 4, "overlap": 8, **switch}
    result = stored(file, **options)
    assert result.limits == {"acc_x": [None, 2.0]}
    if "outliers" in switch:
        assert result.models["acc_x"]["outliers"]["clip_high"] == 2.0
    else:
        on_grid = stored(file, rate=30, overwrite=True, **options)
        for each in result, on_grid, rp.smooth(rp.read(file), **options), rp.smooth(rp.read(file), rate=30, **options):
            np.testing.assert_array_equal(each.clipped[:, 0], y == 2.0)
            assert each.bridged.dims == each.rhythmic.dims == each.frequency.dims == ("time", "channel")


def test_the_solver_sees_a_recordings_channels_together_with_their_surroundings(write_csv, store, monkeypatch):
    rng, calls = np.random.default_rng(0), []
    columns = {"acc_x (g)": rng.normal(0, 0.02, 9000), "gyr_x (deg/s)": rng.normal(0, 0.02, 9000)}
    file = write_csv("a.csv", np.arange(9000) / 100, **columns)

    def watch(name, halo_of):
        real = getattr(blocks, name)

        def watched(given, *rest, **options):
            calls.append((given, halo_of(given[0].plan)))
            return real(given, *rest, **options)

        monkeypatch.setattr(blocks, name, watched)

    # Only smoothing restores, which needs the wider surroundings.
    watch("solve_blocks", blocks.solving_halo)
    watch("smooth_blocks", blocks.halo)
    rp.run(file, store, model=FIXED, window=32, overlap=8, threads=1)
    assert sum(len(given) for given, _ in calls) == 2 * 2 * 5
    for given, halo in calls:
        for first, second in zip(given[::2], given[1::2], strict=True):
            assert (first.unit, second.unit) == ("g", "deg/s") and first.recording == second.recording is not None
            assert first.lead == min(first.start, halo)
            assert len(first.y) - first.core.stop == min(9000 - first.stop, halo)


@pytest.mark.parametrize("window", [2, 4096], ids=["a long recording", "short ones side by side"])
def test_a_workers_warning_reaches_the_user_and_stays_with_its_recording(write_csv, store, monkeypatch, rnsgp, window):
    for name, samples in ("ann", 300), ("bob", 310), ("cy", 320):
        folder = write_csv(f"{name}/a.csv", np.arange(samples) / 100).parents[1]

    def doubtful(given, *rest, real=blocks.solve_blocks):
        if any(block.stop == 310 for block in given):
            warnings.warn("bob is odd", rp.ConvergenceWarning, stacklevel=2)
        return real(given, *rest)

    monkeypatch.setattr(blocks, "solve_blocks", doubtful)
    with pytest.warns(rp.ConvergenceWarning, match="^bob/a: bob is odd$"):
        assert rp.run(folder, store, model=FIXED, window=window, threads=1) == (3, 0, {})
    found = integrity.recordings_in(rp.open_results(store))
    assert [each.warnings for each in found.values()] == [[], ["bob is odd"], []]
    rp.save_model(FIXED, model := store.with_name("model.yaml"))
    assert "warning: bob/a: bob is odd" in rnsgp("run", folder, "-o", store, "--model", model, "--window", window)[1]


def test_calibrations_warning_names_the_channel_and_costs_no_second_try(write_csv, store, monkeypatch):
    for name in "ann", "bob":
        folder = write_csv(f"{name}/a.csv").parents[1]
    sizes = []

    def doubtful(samples):
        sizes.append(len(samples))
        return [[Choice(FIXED, "looks white" if k else None)] for k in range(len(samples))]

    monkeypatch.setattr(calibrating, "choose_models", doubtful)
    with pytest.warns(rp.NoiseWarning, match="^bob/a: acc_x: looks white$"):
        rp.run(folder, store, threads=1)
    assert sizes == [2]


def test_the_run_says_once_which_numeric_columns_it_left_out(write_csv, store, rnsgp, caplog):
    y = np.random.default_rng(0).normal(0, 0.02, 300)
    for name in "ann", "bob":
        folder = write_csv(f"{name}/a.csv", acc_x=y, acc_y=y, acc_z=y, battery=np.arange(300) % 7).parents[1]
    rp.save_model(FIXED, model := store.with_name("model.yaml"))
    said = "ann/a and 1 more: numeric columns left out: battery"
    assert said in rnsgp("run", folder, "-o", store, "--model", model)[1]
    rp.run(folder, store, model=model)
    assert caplog.text.count(said) == 1


def test_an_accelerometers_gain_and_offset_are_stored(write_csv, stored):
    rng = np.random.default_rng(0)
    postures = np.vstack([np.eye(3), -np.eye(3), rng.normal(size=(10, 3))])
    gravity = np.repeat(postures / np.linalg.norm(postures, axis=1, keepdims=True), 40, axis=0)
    measured = 1.03 * gravity + 0.04 + rng.normal(0, 0.002, gravity.shape)
    file = write_csv("a.csv", np.arange(640) / 10, **{f"acc_{a} (g)": measured[:, k] for k, a in enumerate("xyz")})
    result = stored(file, model=replace(FIXED, noise_variance=4e-6), window=4, overlap=8)
    np.testing.assert_allclose([result.gravity_gain, result.gravity_offset], [[1.03] * 3, [0.04] * 3], atol=2e-3)
    assert (result.gravity_error_after < 0.1 * result.gravity_error_before).all()
