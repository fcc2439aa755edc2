"""Section 5.1 of Zhao, Gao and Särkkä (arXiv:2105.09695): Table 1 beside the paper's, and the figures.

python -m pipelines.paper_table [--runs 100] [--causes] [-o FOLDER]
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

import rnsgp_pipe as rp

Floats = NDArray[np.float64]

NOISE_VARIANCE = 0.002
TIMES = np.arange(1, 101) / 100
TRUTH = np.select([TIMES < 1 / 3, TIMES < 2 / 3], [0.0, 1.0], 0.5)


def hierarchical(construction: Any, strength: float | None) -> Any:
    """A batch or state-space NSGP with the settings of section 5.1, and an L1 penalty of `strength` if given."""
    penalty = None if strength is None else rp.L1(strength)
    return construction(
        nu=0.5,
        noise_variance=NOISE_VARIANCE,
        objective="joint",
        length_scale=rp.Process(baseline=2.0, length_scale=0.01, magnitude=3.0, penalty=penalty),
        magnitude=rp.Process(baseline=-1.0, length_scale=0.01, magnitude=3.0, penalty=penalty),
    )


METHODS: dict[str, tuple[Any, rp.ADMM | rp.Subgradient | None]] = {
    "GP": (rp.StationaryGP(noise_variance=NOISE_VARIANCE), None),
    "SGP FIC": (rp.SparseGP(noise_variance=NOISE_VARIANCE, approximation="fic", inducing=50), None),
    "SGP DTC": (rp.SparseGP(noise_variance=NOISE_VARIANCE, approximation="dtc", inducing=50), None),
    "NSGP": (hierarchical(rp.BatchNSGP, None), None),
    "R-NSGP GD": (hierarchical(rp.BatchNSGP, 18.0), rp.Subgradient()),
    "R-NSGP ADMM": (hierarchical(rp.BatchNSGP, 18.0), rp.ADMM(rho=150.0)),
    "SS-NSGP": (hierarchical(rp.StateSpaceNSGP, None), None),
    "R-SS-NSGP GD": (hierarchical(rp.StateSpaceNSGP, 8.0), rp.Subgradient()),
    "R-SS-NSGP ADMM": (hierarchical(rp.StateSpaceNSGP, 8.0), rp.ADMM(rho=50.0)),
}

MEASURES = ("RMSE ×10⁻², without uncertainty", "RMSE ×10⁻², with uncertainty", "NLPD")
# The mean and standard deviation of each measure, as printed in the paper's Table 1.
PUBLISHED = {
    "GP": ((3.99, 0.25), (3.99, 0.25), (-139.84, 6.44)),
    "SGP FIC": ((8.34, 0.28), (8.34, 0.28), (-119.00, 5.15)),
    "SGP DTC": ((3.47, 0.28), (3.47, 0.28), (-133.52, 4.66)),
    "NSGP": ((4.43, 0.31), (4.43, 0.31), (-134.90, 7.05)),
    "R-NSGP GD": ((3.69, 0.28), (3.69, 0.28), (-141.05, 8.96)),
    "R-NSGP ADMM": ((3.56, 0.32), (3.56, 0.32), (-143.17, 8.79)),
    "SS-NSGP": ((3.79, 0.26), (4.09, 0.25), (-136.68, 6.58)),
    "R-SS-NSGP GD": ((1.67, 0.28), (6.24, 0.16), (-116.05, 10.41)),
    "R-SS-NSGP ADMM": ((1.63, 0.25), (6.25, 0.16), (-116.14, 10.46)),
}


class Run(NamedTuple):
    """Two independent measurements of the signal: one to fit, one for the NLPD."""

    y: Floats
    test: Floats

    @classmethod
    def seeded(cls, seed: int) -> "Run":
        noise = np.random.default_rng(seed).normal(0.0, NOISE_VARIANCE**0.5, (2, len(TIMES)))
        return cls(y=TRUTH + noise[0], test=TRUTH + noise[1])


def rmse(signal: Floats) -> float:
    """The root-mean-square error, in the table's unit of 10⁻²."""
    return 100 * float(np.sqrt(np.mean((signal - TRUTH) ** 2)))


def nlpd(signal: Floats, signal_std: Floats, test: Floats) -> float:
    """The negative log predictive density of the second measurement, summed over the samples."""
    variance = signal_std**2 + NOISE_VARIANCE
    return float(np.sum(np.log(2 * np.pi * variance) + (test - signal) ** 2 / variance) / 2)


def fitted(name: str, y: Floats, **changes: Any) -> rp.Fit:
    model, algorithm = METHODS[name]
    return rp.solve(replace(model, **changes), TIMES, y, algorithm)


def scores(name: str, runs: Sequence[Run]) -> tuple[Floats, int]:
    """The three measures in each run, and the number of runs that did not converge. Those count like the others."""
    rows = []
    unconverged = 0
    for run in runs:
        fit = fitted(name, run.y)
        rows.append((rmse(fit.signal_map), rmse(fit.signal), nlpd(fit.signal, fit.signal_std, run.test)))
        unconverged += not fit.converged
    return np.array(rows), unconverged


def spread(mean: float, std: float) -> str:
    return f"{mean:.2f} ± {std:.2f}"


def verdict(ours: float, mean: float, std: float) -> str:
    """How our mean compares with the paper's `mean`, give or take two of its `std`. Lower is better."""
    if abs(ours - mean) <= 2 * std:
        return "within"
    return "better" if ours < mean else "worse"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def table(runs: Sequence[Run]) -> str:
    """Table 1 in Markdown, with the paper's figure beside every one of ours."""
    rows = []
    unconverged = []
    for name in METHODS:
        print(f"solving {name}", file=sys.stderr, flush=True)
        measured, unconverged_runs = scores(name, runs)
        cells = []
        verdicts = []
        for mean, std, published in zip(measured.mean(axis=0), measured.std(axis=0), PUBLISHED[name], strict=True):
            cells += [spread(mean, std), spread(*published)]
            verdicts.append(verdict(mean, *published))
        rows.append([name, *cells, ", ".join(verdicts)])
        if unconverged_runs:
            unconverged.append(f"{name} ({unconverged_runs})")

    header = ["method"]
    for measure in MEASURES:
        header += [measure, "paper"]
    header.append("against two of the paper's sd")
    footer = f"Runs: {len(runs)}. Not converged: {', '.join(unconverged) or 'none'}."
    return f"{markdown(header, rows)}\n\n{footer}"


def posterior(fit: rp.Fit) -> tuple[Floats, Floats]:
    return fit.signal, fit.signal_std


def with_u_shifted(y: Floats, by: int) -> tuple[Floats, Floats]:
    """GP regression under Lemma 1's covariance, with the estimate of u moved by whole samples."""
    fit = fitted("R-SS-NSGP ADMM", y)
    u = np.roll([fit.u_length_scale, fit.u_magnitude], by, axis=1)
    prior = rp.covariance(METHODS["R-SS-NSGP ADMM"][0], TIMES, *u)
    gain = np.linalg.solve(prior + NOISE_VARIANCE * np.eye(len(y)), prior).T
    return gain @ y, np.sqrt(np.diag(prior - gain @ prior))


def dtc_with_exact_settings(y: Floats) -> tuple[Floats, Floats]:
    exact = rp.learn(METHODS["GP"][0], TIMES, y)
    return posterior(fitted("SGP DTC", y, length_scale=exact.length_scale, magnitude=exact.magnitude))


def level_means(y: Floats) -> tuple[Floats, Floats]:
    """The mean of the data on each of the signal's three levels, and its standard error."""
    same_level = TRUTH[:, None] == TRUTH
    counts = same_level.sum(axis=1)
    return same_level @ y / counts, np.sqrt(NOISE_VARIANCE / counts)


EXPERIMENTS: dict[str, Callable[[Floats], tuple[Floats, Floats]]] = {
    "the data as they are": lambda y: (y, np.full_like(y, NOISE_VARIANCE**0.5)),
    "the mean of each level, with the jumps known": level_means,
    "SGP DTC with the exact GP's ℓ and σ": dtc_with_exact_settings,
    "R-SS-NSGP, smoothed with u in place": lambda y: with_u_shifted(y, 0),
    "R-SS-NSGP, smoothed with u one sample late": lambda y: with_u_shifted(y, 1),
    "R-SS-NSGP, Euler–Maruyama": lambda y: posterior(fitted("R-SS-NSGP ADMM", y, discretisation="euler")),
    "R-SS-NSGP, Taylor moment expansion": lambda y: posterior(fitted("R-SS-NSGP ADMM", y, discretisation="tme2")),
}


def causes(runs: Sequence[Run]) -> str:
    """Experiments that bear on the differences from the paper, on the same runs."""
    rows = []
    for name, estimate in EXPERIMENTS.items():
        print(f"solving {name}", file=sys.stderr, flush=True)
        measured = []
        for run in runs:
            signal, std = estimate(run.y)
            measured.append((rmse(signal), nlpd(signal, std, run.test), 100 * std.mean()))
        rows.append([name, *map(spread, np.mean(measured, axis=0), np.std(measured, axis=0))])
    return markdown(["experiment", "RMSE ×10⁻²", "NLPD", "mean `signal_std` ×10⁻²"], rows)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(3.6 * columns, 6), 2.9 * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[-1]:
        ax.set_xlabel("t")
    return figure, axes


def draw_signal(ax: Axes, title: str, y: Floats, signal: Floats | None = None, std: Floats | None = None) -> None:
    ax.plot(TIMES, y, ".", color="#888888", markersize=3, label="data")
    ax.plot(TIMES, TRUTH, "--", color="black", linewidth=0.8, label="truth")
    if signal is not None:
        ax.plot(TIMES, signal, color="C0", linewidth=1.3, label="estimate")
        if std is not None:
            ax.fill_between(TIMES, signal - 1.96 * std, signal + 1.96 * std, alpha=0.25, linewidth=0, label="95% band")
    ax.set(title=title, ylim=(-0.45, 1.45))


def with_legend(figure: Figure, ax: Axes) -> Figure:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper right", ncols=5, frameon=False)
    return figure


def signal_figure(y: Floats) -> Figure:
    figure, [[ax]] = panels(1, 1)
    draw_signal(ax, "The rectangular signal", y)
    return with_legend(figure, ax)


def baselines_figure(y: Floats) -> Figure:
    figure, [axes] = panels(1, 3)
    for ax, name in zip(axes, ("GP", "SGP FIC", "SGP DTC"), strict=True):
        model = rp.learn(METHODS[name][0], TIMES, y)
        title = f"{name}: ℓ = {model.length_scale:.2f}, σ = {model.magnitude:.2f}"
        draw_signal(ax, title, y, *posterior(rp.solve(model, TIMES, y)))
        if isinstance(model, rp.SparseGP):
            ax.plot(model.inducing, np.full_like(model.inducing, -0.4), "x", color="C3", label="inducing points")
    return with_legend(figure, axes[-1])


def hierarchy_figure(y: Floats, *names: str) -> Figure:
    figure, axes = panels(len(names), 4)
    for row, name in zip(axes, names, strict=True):
        fit = fitted(name, y)
        draw_signal(row[0], f"{name}: MAP f", y, fit.signal_map)
        draw_signal(row[1], "f with uncertainty", y, *posterior(fit))
        processes = {r"$u^\ell$": fit.u_length_scale, r"$u^\sigma$": fit.u_magnitude}
        for ax, (title, u) in zip(row[2:], processes.items(), strict=True):
            ax.plot(TIMES, u, color="C1", linewidth=1.2)
            ax.set(title=title, ylim=(min(1.1 * u.min(), 0.0) - 0.2, max(1.1 * u.max(), 0.0) + 0.2))
    return with_legend(figure, axes[0, 1])


def figures(y: Floats) -> dict[str, Figure]:
    """The paper's Figures 1 to 6."""
    return {
        "1-signal": signal_figure(y),
        "2-gp-sgp": baselines_figure(y),
        "3-nsgp": hierarchy_figure(y, "NSGP"),
        "4-r-nsgp": hierarchy_figure(y, "R-NSGP GD", "R-NSGP ADMM"),
        "5-ss-nsgp": hierarchy_figure(y, "SS-NSGP"),
        "6-r-ss-nsgp": hierarchy_figure(y, "R-SS-NSGP GD", "R-SS-NSGP ADMM"),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Reproduce Table 1 and the figures of the paper's section 5.1.")
    parser.add_argument("--runs", type=int, default=100, help="Monte Carlo runs, seeded 0, 1, … (default: 100)")
    parser.add_argument("--causes", action="store_true", help="add experiments on the differences from the paper")
    parser.add_argument("-o", "--output", type=Path, default=Path("out-paper"), help="folder (default: out-paper)")
    options = parser.parse_args(arguments)
    if options.runs < 1:
        parser.error(f"--runs must be at least 1, not {options.runs}")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.output} ({error.strerror}); name another with -o")

    started = time.perf_counter()
    runs = [Run.seeded(seed) for seed in range(options.runs)]
    with warnings.catch_warnings(action="ignore", category=rp.ConvergenceWarning):
        text = table(runs)
    if options.causes:
        text += f"\n\n{causes(runs)}"
    print(text)
    (options.output / "table.md").write_text(f"{text}\n", encoding="utf-8")
    for name, figure in figures(runs[0].y).items():
        figure.savefig(options.output / f"figure-{name}.png", dpi=110)
    taken = f"{time.perf_counter() - started:.0f} s ({time.process_time():.0f} s of CPU)"
    print(f"wrote the table and six figures to {options.output} in {taken}", file=sys.stderr)


if __name__ == "__main__":
    main()
