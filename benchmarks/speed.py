"""The cost of `smooth` on one core, beside celerite2 and the paper's own recipe, and where that time goes.

python -m benchmarks.speed [--samples 1000000] [--repeats 5]

On a machine with AVX-512 it runs the first two comparisons again with the kernels held to AVX2.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import peers, signals
from benchmarks.plain_admm import PlainADMM
from rnsgp_pipe.calibration.sampling import sample_spans
from rnsgp_pipe.kernels.compiler import LANES, Workspace
from rnsgp_pipe.models import Floats
from rnsgp_pipe.pipeline.stages import calibrating

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
FIRST_CALL = """
import time, rnsgp_pipe as rp
recording = rp.simulate(seed=1, duration=60)
began = time.perf_counter()
rp.smooth(recording)
print(time.perf_counter() - began)
"""


@dataclass(frozen=True)
class BoundedL1(rp.Penalty):
    """The penalty of docs/extending.md."""

    strength: float
    bound: float

    def cost(self, x: Floats) -> float:
        return self.strength * np.abs(x).sum() if np.abs(x).max() <= self.bound else np.inf

    def prox(self, x: Floats, step: float) -> Floats:
        return np.sign(x) * np.clip(np.abs(x) - step * self.strength, 0, self.bound)


class Squareplus(rp.Transform):
    """The transform of docs/extending.md."""

    def value(self, u: Floats) -> Floats:
        return (u + np.sqrt(u**2 + 4)) / 2

    def log_slope(self, u: Floats) -> Floats:
        return 1 / np.sqrt(u**2 + 4)

    def log_curvature(self, u: Floats) -> Floats:
        return -u / (u**2 + 4) ** 1.5


class UntracedL1(rp.L1):
    """The same problem as L1, but its prox asks for a real array, which sends it to the general solver."""

    def prox(self, x: Floats, step: float) -> Floats:
        return super().prox(np.asarray(x), step)


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def race(repeats: int, *calls: Callable[[], object]) -> list[float]:
    """The median time of each call. They take turns, so that a slow period of the machine falls on all."""
    return [median(times) for times in zip(*([seconds(call) for call in calls] for _ in range(repeats)), strict=True)]


def step_series(samples: int) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(0)
    _, t, f = signals.steps(samples, rng)
    return t, f + rng.normal(0, signals.PAPER_NOISE_VARIANCE**0.5, samples)


def cohort_series(samples: int) -> tuple[Floats, Floats]:
    """The accelerometers' channels one after another, unmodified, as if at 100 Hz."""
    recordings = [rp.read(path).values for path in signals.cohort_files()]
    y = np.concatenate([values[:, axis] for axis in range(3) for values in recordings])
    return np.arange(samples) / 100, np.resize(y, samples)


def smoothing(t: Floats, y: Floats, model: rp.StateSpaceNSGP | None) -> Callable[[], object]:
    """The call to time, already run once so that its kernels are loaded."""
    recording = xr.DataArray(y, coords={"time": t})
    rp.smooth(recording, model)
    return lambda: rp.smooth(recording, model)


def print_shares(call: Callable[[], object]) -> None:
    """Calibration as a whole, and each kernel outside it."""
    spent, run, choose = defaultdict[str, float](float), Workspace.run, calibrating.choose_models

    def timed_run(space: Workspace, formula: Callable[..., Any], *rest: Any) -> None:
        spent[formula.__name__] += seconds(lambda: run(space, formula, *rest))

    def timed_choice(*given: Any) -> Any:
        began = time.perf_counter()
        with patch.object(Workspace, "run", run):
            models = choose(*given)
        spent["calibration"] += time.perf_counter() - began
        return models

    with patch.object(Workspace, "run", timed_run), patch.object(calibrating, "choose_models", timed_choice):
        whole = seconds(call)
    spent["NumPy, xarray and scalar loops"] = whole - sum(spent.values())
    largest = sorted((name for name in spent if spent[name] > whole / 200), key=lambda name: -spent[name])
    print("  time:", ", ".join(f"{name} {spent[name] / whole:.0%}" for name in largest))


def against_one_factorisation(samples: int, repeats: int) -> None:
    t, y = step_series(samples)
    call = smoothing(t, y, signals.paper_model())
    noise = signals.PAPER_NOISE_VARIANCE
    ours, theirs = race(3 * repeats, call, lambda: peers.celerite(t, 0.5, (2.0, 0.3, noise)).predict(y))
    print(
        f"Steps, the paper's settings: {1e9 * ours / samples:.0f} ns a sample with its standard deviation; "
        f"celerite2 factorisation and mean {1e9 * theirs / samples:.0f} ns: {ours / theirs:.2f} times the cost"
    )
    print_shares(call)


def against_maximum_likelihood(samples: int, repeats: int) -> None:
    t, y = cohort_series(samples)
    call = smoothing(t, y, None)

    # celerite2 is fitted on as many samples as our calibration sees, from one starting point. The number of its
    # evaluations varies fourfold with the samples, so it gets the quickest of three choices.
    seen = np.concatenate([np.arange(samples)[span] for span in sample_spans(samples)])
    choices = [(t[seen], y[seen]), (t[: len(seen)], y[seen]), (t[: len(seen)], y[: len(seen)])]
    fit = min((partial(peers.celerite_fit, *choice, 1.5, starts=(10,)) for choice in choices), key=seconds)

    def stationary() -> None:
        peers.celerite(t, 1.5, fit(), mean=y.mean()).predict(y)

    ours, theirs = race(repeats, call, stationary)
    print(
        f"Cohort, no settings: {1e9 * ours / samples:.0f} ns a sample with calibration and standard deviation; "
        f"celerite2 Matérn 3/2 fit on {len(seen):,} samples and mean of all {1e9 * theirs / samples:.0f} ns: "
        f"{ours / theirs:.2f} times the cost"
    )
    print_shares(call)


def against_the_papers_recipe(samples: int, repeats: int) -> None:
    model, short = signals.paper_model(), 1000
    plain = PlainADMM(model, *step_series(short))
    plain.solve(max_iterations=1)
    long, few, theirs = race(
        repeats, smoothing(*step_series(samples), model), smoothing(*step_series(short), model), plain.solve
    )
    print(
        f"ADMM with L-BFGS and a compiled gradient, {short:,} samples: {1e6 * theirs / short:.0f} µs a sample; ours is "
        f"{theirs / few:,.0f} times faster on that series, and {theirs / short * samples / long:,.0f} on {samples:,}"
    )


def with_penalty(model: rp.StateSpaceNSGP, penalty: rp.Penalty) -> rp.StateSpaceNSGP:
    return replace(model, magnitude=replace(model.magnitude, penalty=penalty))


def other_penalties(samples: int, repeats: int) -> None:
    """Traced penalties on u^σ, each as strong as the L1 that it replaces."""
    cohort = cohort_series(samples)
    cases = {
        "steps": (step_series(samples), signals.paper_model()),
        "cohort": (cohort, replace(rp.calibrate(*cohort), restore=False)),
    }
    for title, (series, model) in cases.items():
        assert isinstance(model.magnitude.penalty, rp.L1)
        strength = model.magnitude.penalty.strength
        others = rp.ElasticNet(strength, ridge=strength / 8), rp.OneSidedL1(strength), BoundedL1(strength, bound=1.5)
        calls = [smoothing(*series, with_penalty(model, penalty)) for penalty in others]
        plain, *times = race(repeats, smoothing(*series, model), *calls)
        ratios = (f"{type(penalty).__name__} {time / plain:.2f}" for penalty, time in zip(others, times, strict=True))
        print(f"Other penalties, {title}: {', '.join(ratios)} times the cost of L1")


def other_transform(samples: int, repeats: int) -> None:
    """A traced transform of u^σ, with the baseline that gives the same σ."""
    series = cohort_series(samples)
    model = replace(rp.calibrate(*series), restore=False)
    sigma = float(model.magnitude.value())
    other = replace(model, magnitude=replace(model.magnitude, baseline=sigma - 1 / sigma, transform=Squareplus()))
    plain, traced = race(repeats, smoothing(*series, model), smoothing(*series, other))
    print(f"Another transform, cohort: Squareplus {traced / plain:.2f} times the cost of exp")


def general_solver(samples: int, repeats: int) -> None:
    """The same problem on both solvers."""
    series, plain = step_series(min(samples, 32_768)), signals.paper_model()
    other = with_penalty(plain, UntracedL1(8.0))
    with warnings.catch_warnings(action="ignore", category=rp.SlowSolverWarning):
        vector, general = race(min(repeats, 3), smoothing(*series, plain), smoothing(*series, other))
    print(
        f"The general solver, {len(series[0]):,} samples: {general / vector:.0f} times the cost of the vector kernels"
    )


def first_calls() -> None:
    with tempfile.TemporaryDirectory() as cache:
        settings = {**os.environ, "NUMBA_CACHE_DIR": cache}
        cold, warm = (float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=settings)) for _ in "ab")
    print(f"A process's first call: {cold:.1f} s when it compiles, {warm:.1f} s from the cache")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--peers-only", action="store_true", help="only the two comparisons with celerite2")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("With AVX-512" if LANES == 8 else "Without AVX-512 (AVX2 on x86)", flush=True)
    against_one_factorisation(options.samples, options.repeats)
    against_maximum_likelihood(options.samples, options.repeats)
    if options.peers_only:
        return
    against_the_papers_recipe(options.samples, options.repeats)
    other_penalties(options.samples, options.repeats)
    other_transform(options.samples, options.repeats)
    general_solver(options.samples, options.repeats)
    first_calls()
    if LANES == 8:
        sys.stdout.flush()
        command = [sys.executable, "-m", "benchmarks.speed", "--peers-only", *sys.argv[1:]]
        subprocess.run(command, env=os.environ | AVX2, check=True)


if __name__ == "__main__":
    main()
