"""Penalties, transforms and models that are defined outside the package."""

import sys
from dataclasses import dataclass, field, replace

import cloudpickle
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import rnsgp_pipe as rp
from rnsgp_pipe.models import from_mapping, to_mapping
from rnsgp_pipe.models.sde import MaternSDE
from tests.paper import cases, reference
from tests.solvers import series

pytestmark = pytest.mark.filterwarnings("ignore::rnsgp_pipe.SlowSolverWarning")


@dataclass(frozen=True)
class Lasso(rp.Penalty):
    weight: float
    operator: rp.Difference | None = None

    def cost(self, x):
        return self.weight * np.abs(x).sum()

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.weight, 0)


class Capped(rp.L1):
    def prox(self, x, step):
        return np.clip(super().prox(x, step), -0.25, 0.25)


class Group(rp.Penalty):
    def cost(self, x):
        return np.linalg.norm(x)

    def prox(self, x, step):
        return x * max(0, 1 - step / max(np.linalg.norm(x), 1e-300))


class Softplus(rp.Transform):
    def value(self, u):
        return np.log1p(np.exp(u))

    def log_slope(self, u):
        return 1 / (1 + np.exp(-u)) / self.value(u)

    def log_curvature(self, u):
        return self.log_slope(u) * (1 / (1 + np.exp(u)) - self.log_slope(u))


@dataclass(frozen=True)
class Level:
    spread: float = 1.0


@rp.solve.register(Level)
def _(model, t, y, algorithm=None, shift=0.0):
    return rp.Fit(signal=np.full(len(t), np.nanmean(y) + shift), signal_std=np.full(len(t), model.spread))


def with_penalty(penalty, kind=cases.STATE_SPACE, **fields):
    return cases.model(kind, magnitude={"penalty": penalty}, objective="marginal", **fields)


@pytest.mark.parametrize("penalty", [rp.L1(0.7), rp.ElasticNet(0.7, 1.3), rp.OneSidedL1(0.7)])
def test_the_proximal_step_minimises_what_it_should(penalty):
    x = np.random.default_rng(0).normal(0, 1, 12)
    bounds = (0 if isinstance(penalty, rp.OneSidedL1) else -5, 5)

    def best(value):
        return minimize_scalar(lambda w: penalty.cost(np.array([w])) + (w - value) ** 2 / 1.2, bounds=bounds).x

    np.testing.assert_allclose(penalty.prox(x, 0.6), [best(value) for value in x], atol=1e-4)


@pytest.mark.parametrize("kind", cases.CONSTRUCTIONS)
@pytest.mark.parametrize("operator", [None, rp.Difference()])
def test_a_users_own_l1_gives_the_result_of_ours(kind, operator):
    mine, ours = (
        rp.solve(with_penalty(each(0.4, operator), kind), *cases.data(), cases.TIGHT) for each in (Lasso, rp.L1)
    )
    assert np.ptp(ours.u_magnitude) > 0.1
    np.testing.assert_allclose(cases.u_of(mine), cases.u_of(ours), atol=1e-4)


def test_a_penalty_on_f_sees_f_in_the_datas_units():
    models = (cases.model(cases.STATE_SPACE, penalty=each(9.0, rp.Difference())) for each in (Lasso, rp.L1))
    mine, ours = (rp.solve(model, *cases.data(), cases.TIGHT) for model in models)
    assert series.rms(ours.signal_map - ours.signal) > 0.005
    np.testing.assert_allclose(mine.signal_map, ours.signal_map, atol=1e-5)


@pytest.mark.parametrize("penalty", [rp.ElasticNet(0.3, 2.0), rp.OneSidedL1(0.3), Capped(0.3), Group()])
def test_the_solution_is_a_fixed_point_of_the_penaltys_own_step(penalty):
    model, (t, y) = with_penalty(penalty, length=cases.HELD), cases.data()
    u = rp.solve(model, t, y, cases.TIGHT).u_magnitude
    gradient = reference.slopes(lambda row: series.data_term(model, t, y, np.array([0 * row, row])), u)
    gradient += 2 * np.linalg.solve(reference.matern(0.5, t, t, 0.3, 0.6), u)
    np.testing.assert_allclose(penalty.prox(u - 0.1 * gradient, 0.1), u, atol=1e-4)
    assert np.isfinite(penalty.cost(u))
    assert np.abs(u - rp.solve(with_penalty(rp.L1(0.3), length=cases.HELD), t, y).u_magnitude).max() > 0.05


@pytest.mark.parametrize("kind", cases.CONSTRUCTIONS)
def test_a_users_own_softplus_gives_the_result_of_ours(kind):
    models = (cases.model(kind, *[{"transform": each}] * 2, objective="marginal") for each in (Softplus(), "softplus"))
    mine, ours = (rp.solve(model, *cases.data(), cases.TIGHT, uncertainty="laplace") for model in models)
    np.testing.assert_allclose([mine.magnitude, mine.signal_std], [ours.magnitude, ours.signal_std], rtol=1e-5)


class UntracedSoftplus(Softplus):
    def value(self, u):
        return super().value(np.asarray(u))


def test_the_general_solver_is_announced():
    model = cases.model(cases.STATE_SPACE, {"transform": UntracedSoftplus()}, {"penalty": Group()})
    t, y = cases.data()
    with pytest.warns(rp.SlowSolverWarning, match=r"Group or UntracedSoftplus.*general solver"):
        fit = rp.solve(model, t, y)
    with pytest.warns(rp.SlowSolverWarning, match="general solver"):
        np.testing.assert_allclose(rp.smooth(series.labelled(t, y), model).signal, fit.signal, atol=1e-6)
    assert "Capped(strength=3.0" in str(with_penalty(Capped(3.0)))


def test_calibration_keeps_a_pinned_process_with_a_users_penalty():
    process, (t, _, y) = rp.Process(-2.0, penalty=Lasso(0.1)), series.bursts(300)
    assert rp.calibrate(t, y, nu=0.5, magnitude=process).magnitude == process


def test_a_model_of_ones_own_is_solved_predicted_and_saved(tmp_path):
    t, y = np.array(["2020-01-01T00:00:00", "2020-01-01T00:00:01"], "M8[s]"), [1, 2]
    assert rp.solve(Level(), t, y, shift=1.0).signal.tolist() == [2.5, 2.5]
    at = t[0] + np.array([60_000, 500], "m8[ms]")
    np.testing.assert_array_equal(rp.predict(Level(), t, y, at).signal, [np.nan, 1.5])
    rp.save_model(Level(2.0), tmp_path / "level.yaml")
    assert rp.load_model(tmp_path / "level.yaml") == Level(2.0)


@pytest.mark.parametrize(("name", "arguments"), [("predict", 3), ("sample", 1), ("covariance", 1), ("learn", 2)])
def test_each_generic_function_takes_methods(name, arguments):
    class Other:
        pass

    function, given = getattr(rp, name), [[0.0, 1.0]] * arguments
    with pytest.raises(rp.InputError, match=r"expected a model.*register"):
        function(Other(), *given)
    function.register(Other)(lambda model, t, *rest, **options: (t.tolist(), options))
    assert function(Other(), *given, colour="red") == ([0.0, 1.0], {"colour": "red"})


@dataclass(frozen=True)
class Holder(Lasso):
    weights: np.ndarray | None = None
    parts: tuple = field(default_factory=tuple)


def test_users_types_arrays_and_tuples_of_settings_come_back_from_a_file(tmp_path):
    penalty = Holder(0.5, weights=np.arange(3.0), parts=(rp.Process(1.0, penalty=Capped(2.0)), (1e-7, "a")))
    model = cases.model(cases.STATE_SPACE, {"transform": Softplus(), "penalty": Group()}, {"penalty": penalty})
    rp.save_model(model, tmp_path / "model.yaml")
    loaded = rp.load_model(tmp_path / "model.yaml")
    assert loaded == model and hash(loaded) == hash(model)
    assert isinstance(loaded.magnitude.penalty.weights, np.ndarray)


def test_a_users_type_with_one_of_our_names_takes_nothing_over():
    ours = to_mapping(rp.ElasticNet(1.0, 2.0))

    class ElasticNet(Group):
        pass

    assert from_mapping(ours, "") == rp.ElasticNet(1.0, 2.0)
    assert from_mapping(to_mapping(ElasticNet()), "") == ElasticNet()


def test_a_name_that_two_modules_use_must_be_spelt_out():
    first, second = (type("Twin", (Group,), {"__module__": name}) for name in ("lab_a", "lab_b"))
    assert [type(from_mapping(to_mapping(kind()), "")) for kind in (first, second)] == [first, second]
    with pytest.raises(rp.InputError, match=r"lab_a\.Twin or lab_b\.Twin"):
        from_mapping({"type": "Twin"}, "")


def test_a_file_imports_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "unloaded.py").write_text("import rnsgp_pipe as rp\nclass Mine(rp.L1): pass\n")
    (tmp_path / "model.yaml").write_text("version: 1\nmodel: {type: unloaded.Mine, strength: 1}")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(rp.InputError, match=r"model\.yaml.*unloaded\.Mine.*import the module"):
        rp.load_model(tmp_path / "model.yaml")
    assert "unloaded" not in sys.modules


def test_a_class_that_travels_by_value_stays_whole():
    @dataclass(frozen=True)
    class Local(Group):
        weight: float

    mapping = to_mapping(Local(2.0))
    cloudpickle.loads(cloudpickle.dumps(Local))
    assert from_mapping(mapping, "").weight == 2.0
    sent = cloudpickle.dumps(Local(3.0))
    type("Local", (Group,), {"__module__": __name__, "stale": True})
    assert cloudpickle.loads(sent) == Local(3.0)
    assert from_mapping(mapping, "") == Local(2.0)


@dataclass(frozen=True)
class Doubled(MaternSDE):
    def stationary_covariance(self, rate, variance):
        return super().stationary_covariance(rate, 4 * variance)

    def transition(self, step, rate, variance, xp, costly=None):
        return super().transition(step, rate, 4 * variance, xp, costly)


class WithDoubledSDE(rp.StateSpaceNSGP):
    sde = Doubled(1)


def test_the_kernels_the_general_solver_stitching_and_sampling_all_follow_the_models_sde():
    (t, y), plain = series.uneven(40), series.model()
    changed = WithDoubledSDE(**vars(plain))
    same = replace(plain, initial_variance=12.0, magnitude=replace(plain.magnitude, baseline=np.log(2) - 0.2))
    for signal in (
        lambda model: rp.solve(model, t, y).signal,
        lambda model: rp.solve(model, t, y, rp.Subgradient(tolerance=0.2)).signal,
        lambda model: rp.smooth(series.labelled(t, y), model, window=8).signal.values,
        lambda model: rp.sample(model, t, seed=0).signal,
    ):
        np.testing.assert_allclose(signal(changed), signal(same), atol=1e-5)
        assert np.abs(signal(changed) - signal(plain)).max() > 0.01


class CostOnly(rp.L1):
    def cost(self, x):
        return np.sum(x**2)


class Unfinished(rp.Penalty):
    def cost(self, x):
        return 0.0


class Short(Group):
    def prox(self, x, step):
        return x[1:]


class Stateful(Group):
    def __init__(self, weight):
        self.weight = weight


class WrongSlope(Softplus):
    def log_slope(self, u):
        return 1 / (1 + np.exp(-u))


class Negative(Softplus):
    def value(self, u):
        return u


class OwnProcess(rp.Process):
    def value(self, u=0.0):
        return 1.0


class OwnModel(rp.StateSpaceNSGP):
    pass


rp.solve.register(OwnModel)(rp.solve.dispatch(Level))

REFUSED = {
    "inherits prox": lambda: with_penalty(CostOnly(1.0)),
    "without prox": lambda: with_penalty(Unfinished()),
    "must be a Penalty": lambda: with_penalty(np.abs),
    "finite number for each": lambda: rp.solve(with_penalty(Short()), *cases.data()),
    "L1 only, not of Capped": lambda: rp.solve(with_penalty(Capped(1.0)), *cases.data(), rp.Subgradient()),
    "ties samples together": lambda: rp.smooth(series.labelled(*cases.data()), with_penalty(Group()), window=8),
    "frozen dataclass": lambda: to_mapping(with_penalty(Stateful(1.0))),
    "holds a ufunc": lambda: to_mapping(Holder(1.0, parts=(np.abs,))),
    "derivative of log": lambda: rp.Process(0.0, transform=WrongSlope()),
    "positive number": lambda: rp.Process(-1.0, transform=Negative()),
    "without value": lambda: rp.Process(0.0, transform=rp.Transform()),
    "Transform instead": lambda: OwnProcess(0.0),
    "solve method of its own": lambda: rp.smooth(series.labelled(*cases.data()), OwnModel(**vars(series.model()))),
    "gives no derivative": lambda: rp.predict(Plain(), [0, 1], [1, 2], [0.5], derivative=True),
}


@dataclass(frozen=True)
class Plain:
    pass


rp.solve.register(Plain)(lambda model, t, y, algorithm, **options: rp.solve(Level(), t, y))


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused(message):
    with pytest.raises(rp.InputError, match=message):
        REFUSED[message]()
