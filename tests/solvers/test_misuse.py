import numpy as np
import pytest

import rnsgp_pipe as rp
from tests.solvers import series

T, Y, MODEL = np.arange(4.0), np.ones(4), series.model()

MISUSES = [
    (lambda: rp.solve(MODEL, [0, 2, 1, 3], Y), r"t\[2\].*sort"),
    (lambda: rp.solve(MODEL, [0, 1, 1, 3], Y), "strictly increasing"),
    (lambda: rp.solve(MODEL, [0, np.nan, 2, 3], Y), r"t\[1\].*finite"),
    (lambda: rp.solve(MODEL, T, [1, 1, np.inf, 1]), "sample 2 is infinite"),
    (lambda: rp.solve(MODEL, T, Y[:3]), "length 4.*length 3"),
    (lambda: rp.solve(MODEL, [], []), "empty"),
    (lambda: rp.solve(MODEL, T, np.ones((4, 2))), "one-dimensional"),
    (lambda: rp.solve(MODEL, T, list("abcd")), "real numbers"),
    (lambda: rp.solve("model", T, Y), "expected a model"),
    (lambda: rp.solve(MODEL, T, Y, "admm"), "algorithm must be"),
    (lambda: rp.solve(MODEL, T, Y, uncertainty="none"), "'marginal' or 'laplace'"),
    (lambda: rp.solve(MODEL, T, Y, derivative=True), "no derivative"),
    (lambda: rp.solve(series.model(noise_variance=np.ones(3)), T, Y), "3 values for 4 samples"),
    (lambda: rp.predict(MODEL, T, Y, [np.nan]), "not finite"),
    (lambda: rp.predict(MODEL, T, Y, T, max_gap=0), "max_gap"),
    (lambda: rp.calibrate(T, Y, nu=1.0), "nu"),
    (lambda: rp.calibrate(T, Y, still=(3, 1)), "still"),
    (lambda: rp.smooth(Y), "DataArray"),
    (lambda: rp.smooth(series.labelled(T, Y), dim="t"), "no dimension 't'"),
    (lambda: rp.smooth(series.labelled(T, Y).drop_vars("time")), "no coordinate"),
    (lambda: rp.smooth(series.labelled(T[::-1], Y)), "sort"),
    (lambda: rp.smooth(series.labelled(T, Y * np.inf)), "infinite"),
    (lambda: rp.smooth(series.labelled(T, Y), MODEL, nu=1.5), "leave one out"),
    (lambda: rp.smooth(series.labelled(T, Y), window=0), "window"),
    (lambda: rp.events(series.labelled(T, Y).to_dataset(name="signal")), "smoothed recording"),
]


@pytest.mark.parametrize(("misuse", "message"), MISUSES, ids=[message for _, message in MISUSES])
def test_misuse_is_named(misuse, message):
    with pytest.raises(rp.InputError, match=message):
        misuse()
