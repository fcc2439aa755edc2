"""Section 5.2 of Zhao, Gao and Särkkä (arXiv:2105.09695), on any recording: a stationary GP against the R-SS-NSGP.

python -m pipelines.human_motion RECORDING [--channel acc_x] [--start S] [--end S] [--read NAME=VALUE] [-o FOLDER]
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import rnsgp_pipe as rp

Floats = NDArray[np.float64]

DISCLAIMER = (
    "The paper's own recording is not public, so this is its experiment on other data.\n"
    "The paper states no unit. Its noise variance of 0.1 suggests m/s², not g."
)
GRAVITY = 9.80665
TO_METRES_PER_SECOND_SQUARED = {"g": GRAVITY, "mg": GRAVITY / 1000}
HELD_OUT_EVERY = 10
FEWEST_SAMPLES = 5 * HELD_OUT_EVERY


class Channel(NamedTuple):
    name: str
    unit: str
    t: Floats
    y: Floats


class Method(NamedTuple):
    model: Any
    algorithm: rp.ADMM | None = None


def papers_settings(t: Floats, y: Floats) -> dict[str, Method]:
    """Section 5.2 does not give the length-scale and magnitude of the u processes, so they are those of 5.1."""
    hierarchical = rp.StateSpaceNSGP(
        nu=0.5,
        noise_variance=0.1,
        objective="joint",
        length_scale=rp.Process(baseline=2.0, length_scale=0.01, magnitude=3.0, penalty=rp.L1(2.0)),
        magnitude=rp.Process(baseline=-1.0, length_scale=0.01, magnitude=3.0, penalty=rp.L1(2.0)),
    )
    stationary = rp.learn(rp.StationaryGP(nu=0.5, noise_variance=0.1), t, y)
    return {"GP": Method(stationary), "R-SS-NSGP": Method(hierarchical, rp.ADMM(rho=50.0))}


def calibrated_settings(t: Floats, y: Floats) -> dict[str, Method]:
    """The GP learns its noise and mean too, and takes the ν that best predicts samples held out from these."""

    def stationary(nu: float, y: Floats) -> Method:
        return Method(rp.learn(rp.StationaryGP(nu=nu, mean=None), t, y))

    hidden = held_out(y, offset=0)
    rest = np.where(hidden, np.nan, y)
    nu = min((0.5, 1.5, 2.5), key=lambda nu: scores(stationary(nu, rest), t, y, hidden)[0])
    return {"GP": stationary(nu, y), "R-SS-NSGP": Method(rp.calibrate(t, y))}


SETTINGS: dict[str, Callable[[Floats, Floats], dict[str, Method]]] = {
    "paper": papers_settings,
    "calibrated": calibrated_settings,
}


def held_out(y: Floats, offset: int = HELD_OUT_EVERY // 2) -> NDArray[np.bool_]:
    """A mask of the samples to hide from a fit. Another `offset` gives a set that shares none with it."""
    return (np.arange(len(y)) % HELD_OUT_EVERY == offset) & np.isfinite(y)


def scores(method: Method, t: Floats, y: Floats, hidden: NDArray[np.bool_]) -> tuple[float, float, float]:
    """How a fit without the hidden samples predicts them: RMSE, NLPD per sample, and the share in the 95% band."""
    fit = rp.solve(method.model, t, np.where(hidden, np.nan, y), method.algorithm)
    squares = (y - fit.signal)[hidden] ** 2
    variance = fit.signal_std[hidden] ** 2 + method.model.noise_variance
    nlpd = np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2
    covered = np.mean(squares < 1.96**2 * variance)
    return math.sqrt(squares.mean()), float(nlpd), float(covered)


def load(path: str, name: str | None, start: float, end: float, options: dict[str, Any]) -> Channel:
    """One channel from `start` to `end` seconds after its first sample, in m/s² if it is in g."""
    recording = rp.read(path, **options)
    if "subject" in recording.dims:
        raise rp.InputError(
            f"{path} holds several subjects; pick one with --read subject={recording.subject[0].item()}"
        )
    names = recording["channel"].values.tolist()
    name = name or ("acc_x" if "acc_x" in names else names[0])
    if name not in names:
        raise rp.InputError(f"{path} has no channel {name!r}; give --channel one of {', '.join(names)}")
    series = recording.sel(channel=name)
    t = (series["time"].values - series["time"].values[0]) / np.timedelta64(1, "s")
    y = series.values.astype(np.float64)
    unit = str(series["units"].item())
    kept = (start <= t) & (t <= end)
    count = np.isfinite(y[kept]).sum()
    if count < FEWEST_SAMPLES:
        raise rp.InputError(
            f"{path} has {count} samples of {name} between --start and --end, and {FEWEST_SAMPLES} are needed; "
            f"it lasts {t[-1]:.4g} s"
        )
    if unit in TO_METRES_PER_SECOND_SQUARED and not name.startswith("mag"):
        y = y * TO_METRES_PER_SECOND_SQUARED[unit]
        unit = "m/s²"
    return Channel(name, unit or "unit unknown", t[kept], y[kept])


def figure_of(channel: Channel, fits: dict[str, rp.Fit], title: str) -> Figure:
    """The paper's Figure 7: the data, both estimates, and both u."""
    figure = Figure(figsize=(12, 10), layout="constrained")
    axes = figure.subplots(5, sharex=True, height_ratios=(2, 2, 2, 1, 1))
    axes[0].plot(channel.t, channel.y, color="#555555", linewidth=0.5)
    axes[0].set(ylabel=f"data ({channel.unit})", title=title)
    axes[0].set_ylim(axes[0].get_ylim())
    for ax, (name, fit) in zip(axes[1:3], fits.items(), strict=True):
        low = fit.signal - 1.96 * fit.signal_std
        high = fit.signal + 1.96 * fit.signal_std
        ax.plot(channel.t, channel.y, color="#bbbbbb", linewidth=0.5, zorder=0, label="data")
        ax.fill_between(channel.t, low, high, alpha=0.3, linewidth=0, label="95% band")
        ax.plot(channel.t, fit.signal, color="C0", linewidth=0.7, label="estimate")
        ax.set(ylabel=f"{name} ({channel.unit})", ylim=axes[0].get_ylim())
    axes[1].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False, borderaxespad=0)
    hierarchical = fits["R-SS-NSGP"]
    processes = {r"$u^\ell$": hierarchical.u_length_scale, r"$u^\sigma$": hierarchical.u_magnitude}
    for ax, (label, u) in zip(axes[3:], processes.items(), strict=True):
        ax.plot(channel.t, u, color="C1", linewidth=0.6)
        ax.set(ylabel=label, ylim=(min(1.1 * u.min(), 0.0) - 0.2, max(1.1 * u.max(), 0.0) + 0.2))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0.005)
    axes[-1].set_xlabel("t (s)")
    figure.align_ylabels(axes)
    return figure


def compare(channel: Channel, folder: Path) -> str:
    """Draw a figure for each choice of settings, and return the table. No setting sees the held-out samples."""
    t, y = channel.t, channel.y
    hidden = held_out(y)
    header = ["settings", "model", "ν", "noise std", "held-out RMSE", "held-out NLPD", "in the 95% band", "u ≠ 0"]
    rows = [header, ["---"] * len(header)]
    for label, choose in SETTINGS.items():
        methods = choose(t, np.where(hidden, np.nan, y))
        fits = {name: rp.solve(model, t, y, algorithm) for name, (model, algorithm) in methods.items()}
        figure = figure_of(channel, fits, f"{channel.name}, {label} settings")
        figure.savefig(folder / f"human-motion-{label}.png", dpi=120)
        for name, method in methods.items():
            error, nlpd, covered = scores(method, t, y, hidden)
            active = np.mean((fits[name].u_length_scale != 0) | (fits[name].u_magnitude != 0))
            settings = [label, name, f"{method.model.nu:g}", f"{math.sqrt(method.model.noise_variance):.3g}"]
            rows.append([*settings, f"{error:.3g}", f"{nlpd:.2f}", f"{covered:.1%}", f"{active:.1%}"])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def reader_option(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as sample_rate=100")
    return name, value


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="The paper's section 5.2 on one channel of a recording.")
    parser.add_argument("recording", help="any file that rnsgp reads")
    parser.add_argument("--channel", help="default: acc_x, or else the first")
    parser.add_argument("--start", type=float, default=0.0, help="seconds after the first sample")
    parser.add_argument("--end", type=float, default=math.inf, help="seconds after the first sample")
    parser.add_argument(
        "--read",
        type=reader_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the reader, such as sample_rate=100 or units=g; may be repeated",
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("out-paper"), help="folder (default: out-paper)")
    options = parser.parse_args(arguments)
    try:
        channel = load(options.recording, options.channel, options.start, options.end, dict(options.read))
        options.output.mkdir(parents=True, exist_ok=True)
        print(f"{DISCLAIMER}\n\n{channel.name}: {len(channel.t)} samples, {np.ptp(channel.t):.1f} s, {channel.unit}.")
        if channel.unit not in ("m/s²", "m/s^2", "m/s2", "m/s/s"):
            print("The paper's settings may not suit this unit. If the data are in g, add --read units=g.")
        print(f"Every {HELD_OUT_EVERY}th sample is held out for the scores.\n", flush=True)
        print(compare(channel, options.output))
    except (rp.RnsgpError, OSError) as error:
        parser.error(str(error))
    print(f"\nThe figures are in {options.output}.")


if __name__ == "__main__":
    main()
