import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import load_study
from rnsgp_pipe.pipeline.fingerprint import fingerprint

MODEL = rp.StateSpaceNSGP(
    noise_variance=4e-4,
    length_scale=rp.Process(-2.0),
    magnitude=rp.Process(-2.0, penalty=rp.L1(1.0, rp.Difference(1)), transform="softplus"),
)
# As release 0.1.0 computed them. If one changes, that release's stores are refused for "other settings".
RELEASED = {
    "283dacf1fd07": {},
    "14702f9d49d0": {"pins": {"outliers": True, "nu": 1.5, "still": (0, 1)}},
    "09463daa4819": {"model": MODEL},
    "cc76227a79ca": {"model": {"x": MODEL}, "pins": {"outliers": True}},
    "cd08c99364c0": {"algorithm": rp.Subgradient(max_iterations=5), "windows": {"window": 512}},
    "83ce9f060f29": {"output": {"rate": 25, "derivative": True}},
    "269a58df3c65": {"read": {"channels": "x", "sample_rate": 50, "units": "g"}},
}


@pytest.fixture
def spec(write_csv):
    file = write_csv("a.csv")
    return lambda settings: load_study(file, **settings).recordings[0]


def test_the_settings_of_an_earlier_release_keep_their_fingerprints(spec):
    assert [fingerprint(spec(settings), 1)[:12] for settings in RELEASED.values()] == list(RELEASED)


def test_every_kind_of_setting_changes_the_fingerprint(spec):
    settings = [
        {},
        {"read": {"units": "g"}},
        {"read": {"channels": "acc_x"}},
        {"pins": {"nu": 1.5}},
        {"pins": {"restore": False}},
        {"windows": {"overlap": 7}},
        {"algorithm": rp.ADMM(tolerance=0.1)},
        {"output": {"rate": 10}},
    ]
    assert len({fingerprint(spec(each)) for each in settings}) == len(settings)
    assert fingerprint(spec({}), 1) != fingerprint(spec({}), 2)
