import dataclasses

import numpy as np
import pytest
import yaml

import rnsgp_pipe as rp
from rnsgp_pipe.models import Calibration, to_mapping
from tests.solvers import series

VERSION_1 = """
version: 1
model:
  type: StateSpaceNSGP
  nu: 1.5
  noise_variance: 1e-2
  objective: marginal
  length_scale: {baseline: -0.3, length_scale: 0.3, magnitude: 0.6, penalty: {strength: 1.0}, nu: 0.5, transform: exp}
  magnitude: {baseline: -0.2, length_scale: 0.1, magnitude: 1.2, penalty: {strength: 1.0}, nu: 0.5, transform: exp}
  mean: 2.5
  discretisation: exact
  initial_variance: 3.0
  outliers: {threshold: 5.0, clip_high: 8.0}
"""


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda: series.model(nu=1.0), "nu"),
        (lambda: series.model(noise_variance=0.0), "noise_variance"),
        (lambda: series.model(noise_variance=[1.0, -1.0]), "noise_variance"),
        (lambda: series.model(objective="map"), "objective"),
        (lambda: series.model(penalty=rp.L1(1.0)), "objective"),
        (lambda: series.model(magnitude=1.0), "magnitude"),
        (lambda: rp.Process(np.nan), "baseline"),
        (lambda: rp.Process(0.0, length_scale=0.0), "length_scale"),
        (lambda: rp.Process(0.0, transform="square"), "transform"),
        (lambda: rp.L1(-1.0), "strength"),
        (lambda: rp.ADMM(rho=0.0), "rho"),
        (lambda: rp.ADMM(max_iterations=2.5), "max_iterations"),
        (lambda: rp.Outliers(clip_low=1.0, clip_high=0.0), "clip_high"),
    ],
)
def test_an_impossible_setting_is_refused_by_name(build, field):
    with pytest.raises(rp.InputError, match=field):
        build()


def test_a_model_cannot_be_changed_even_through_its_arrays():
    variances = np.ones(3)
    model = series.model(noise_variance=variances)
    variances[0] = 5
    assert model.noise_variance[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.nu = 1.5


def test_models_come_back_from_yaml_exactly(tmp_path):
    general = series.model(1.5, "joint", mean=None, noise_variance=[0.1, 1 / 3], penalty=rp.L1(2.0, [[0.0, 1.0]]))
    models = {"acc_x": rp.calibrate(*series.bursts(600)[::2], outliers=True), "ünï: code": general}
    rp.save_model(models, tmp_path / "all.yaml")
    rp.save_model(models["acc_x"], tmp_path / "one.yaml")
    loaded = rp.load_model(tmp_path / "all.yaml")
    assert {name: to_mapping(each) for name, each in loaded.items()} == {k: to_mapping(v) for k, v in models.items()}
    assert rp.load_model(tmp_path / "one.yaml") == models["acc_x"]


def test_a_version_1_model_file_opens(tmp_path):
    (tmp_path / "model.yaml").write_text(VERSION_1)
    assert rp.load_model(tmp_path / "model.yaml") == series.model(1.5, outliers=rp.Outliers(5.0, clip_high=8.0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VERSION_1.replace("version: 1", "version: 2"), "version 2"),
        (VERSION_1.replace("  mean:", "  meen:"), "nearest is 'mean'"),
        (VERSION_1.replace("0.3, mag", "-0.3, mag"), r"model\.length_scale.*length_scale"),
        ("!!python/name:builtins.print", "not a YAML model"),
        ("", "no version"),
    ],
)
def test_a_bad_model_file_is_named_with_the_place(tmp_path, text, message):
    (tmp_path / "model.yaml").write_text(text)
    with pytest.raises(rp.InputError, match=rf"model\.yaml.*{message}"):
        rp.load_model(tmp_path / "model.yaml")


def test_a_model_prints_in_its_own_units():
    text = str(series.model(1.5))
    assert "ν = 1.5" in text and "noise std     0.1" in text and "0.7408 s at baseline" in text


@pytest.mark.parametrize(
    "build",
    [
        lambda values: series.model(noise_variance=values),
        lambda values: series.model(magnitude=rp.Process(0.0, penalty=rp.L1(1.0, [values]))),
        lambda values: rp.SparseGP(inducing=values),
        lambda values: Calibration(noise_variance=values),
    ],
)
def test_models_that_hold_arrays_compare_and_hash_by_value(build):
    assert build([1.0, 2.0]) == build([1.0, 2.0])
    assert build([1.0, 2.0]) not in (build([1.0, 3.0]), build([1.0, 2.0, 3.0]), None)
    assert len({build([1.0, 2.0]), build([1.0, 2.0])}) == 1


def test_a_model_with_no_new_setting_is_written_as_the_first_release_wrote_it():
    written = yaml.safe_load(VERSION_1.replace("1e-2", "0.01"))["model"]
    assert to_mapping(series.model(1.5, outliers=rp.Outliers(5.0, clip_high=8.0))) == written
