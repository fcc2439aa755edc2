"""Matplotlib figures of one result and of a solver's course."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from rnsgp_pipe.analysis.envelope import COLOURS, FITTED, Envelope, Traces, envelopes
from rnsgp_pipe.analysis.needs import require_stored
from rnsgp_pipe.analysis.times import is_deferred, time_label, time_scale
from rnsgp_pipe.damage.runs import LOSS, runs_of
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.fit import Fit

BINS = 4000


def plot(
    result: Fit | xr.Dataset | xr.DataTree,
    t: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    channel: Any = None,
    title: str | None = None,
    figure: Figure | SubFigure | None = None,
) -> Any:
    """Draw the data, the signal with its 95% band, ℓ(t) and σ(t) above one another.

    Samples that were bridged or rebuilt are marked in colour. A long recording is read in blocks and drawn by the
    least and greatest value of each bin, so peaks survive.

    Parameters
    ----------
    result : Dataset, DataTree or Fit
        What `smooth` returned, one recording of a store, or what `solve` returned.
    t, y : array_like, optional
        With a Fit, the times and values that it came from.
    channel : str, optional
        The channel to draw; by default the first.
    title : str, optional
        In place of the subject's, the recording's and the channel's name.
    figure : Figure or SubFigure, optional
        An empty one to draw in.

    Returns
    -------
    matplotlib.figure.Figure
        With four axes.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> result = rp.smooth(rp.simulate(duration=5))
    >>> figure = rp.plot(result, channel="acc_z")
    >>> figure.axes[1].get_ylabel()
    'signal (g)'
    """
    if isinstance(t, str) and channel is None:
        t, channel = None, t
    series = _from_fit(result, t, y) if isinstance(result, Fit) else _one_channel(result, channel, (t, y))
    dim = str(series["signal"].dims[0])
    traces = Traces(series.compute() if is_deferred(series) else series, dim)
    data, fitted = envelopes(traces, BINS)
    data = _measured(data, traces.channel_steps[0])
    scale, time_unit = time_scale(fitted.last[-1] - fitted.first[0])

    figure = figure or plt.figure(figsize=(11, 7.5), layout="constrained")
    axes = figure.subplots(4, sharex=True, height_ratios=(2, 3, 1.4, 1.4))
    _draw(axes[0], data, "observed", scale)
    _draw_signal(axes[1], data, fitted, scale)
    _mark(axes[1], "bridged", fitted, fitted, scale)
    _mark(axes[1], "rebuilt", data, fitted, scale)
    axes[1].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5, frameon=False, borderaxespad=0)
    axes[0].sharey(axes[1])
    for ax, name in zip(axes[2:], ("length_scale", "magnitude"), strict=True):
        _draw(ax, fitted, name, scale)
        _logarithmic(ax, fitted.low[name], fitted.high[name])
    _label(axes, series, time_label(series, dim, time_unit), title)
    return figure


def plot_history(fit: Fit, *, figure: Figure | SubFigure | None = None) -> Any:
    """Draw a solver's course: the objective, the Lagrangian and both residuals at each iteration.

    Parameters
    ----------
    fit : Fit
        What ``solve(..., history=True)`` returned.
    figure : Figure or SubFigure, optional
        An empty one to draw in.

    Returns
    -------
    matplotlib.figure.Figure
        With two axes.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> t = np.arange(100) / 100
    >>> model = rp.StateSpaceNSGP(noise_variance=0.01, length_scale=rp.Process(0.0), magnitude=rp.Process(0.0))
    >>> fit = rp.solve(model, t, np.sin(6 * t), history=True)
    >>> rp.plot_history(fit).axes[0].get_xlabel()
    'iteration'
    """
    history = getattr(fit, "history", None)
    if history is None:
        raise InputError("this fit has no history; get it from solve(..., history=True)")
    figure = figure or plt.figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    curves = (
        (left, "objective", history.objective, "-"),
        (left, "augmented Lagrangian", history.lagrangian, "--"),
        (right, "primal residual", np.where(history.primal_residual > 0, history.primal_residual, np.nan), "-"),
        (right, "dual residual", np.where(history.dual_residual > 0, history.dual_residual, np.nan), "--"),
    )
    for ax, label, values, style in curves:
        if np.isfinite(values).any():
            ax.plot(np.arange(1, len(values) + 1), values, style, marker="." if len(values) < 30 else "", label=label)
    if right.lines:
        right.set_yscale("log")
    for ax in (left, right):
        ax.set_xlabel("iteration")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.spines[["top", "right"]].set_visible(False)
        if ax.lines:
            ax.legend(frameon=False)
    figure.suptitle(f"{'converged' if fit.converged else 'not converged'} after {fit.iterations} iterations")
    return figure


def _from_fit(fit: Fit, t: ArrayLike | None, y: ArrayLike | None) -> xr.Dataset:
    if t is None or y is None or not np.shape(t) == np.shape(y) == fit.signal.shape:
        raise InputError(f"a Fit is drawn by plot(fit, t, y), with the {len(fit.signal)} times and values it came from")
    variables = {name: ("time", getattr(fit, name)) for name in FITTED}
    return xr.Dataset({"observed": ("time", np.asarray(y, dtype=np.float64)), **variables}, {"time": np.asarray(t)})


def _one_channel(result: object, channel: Any, unused: tuple[object, ...]) -> xr.Dataset:
    dataset = result.to_dataset() if isinstance(result, xr.DataTree) else result
    if isinstance(dataset, xr.Dataset):
        require_stored(dataset, ["observed", *FITTED], "a plot")
    if not isinstance(dataset, xr.Dataset) or not {"observed", *FITTED} <= set(dataset.data_vars):
        raise InputError("plot takes a Fit, the Dataset from smooth, or one recording of a store such as tree[path]")
    if any(each is not None for each in unused):
        raise InputError("a Dataset holds its own times and values; call plot(result, channel=...)")
    names = np.atleast_1d(dataset["channel"].values).tolist() if "channel" in {*dataset.coords, *dataset.dims} else []
    if channel is not None and channel not in names:
        raise InputError(f"no channel {channel!r}; the channels are: {', '.join(map(str, names)) or 'none'}")
    if "channel" in dataset.dims:
        dataset = dataset.isel(channel=0 if channel is None else names.index(channel))
    if dataset["signal"].ndim > 1:
        sizes = dataset["signal"].sizes
        dims = sorted(sizes, key=lambda dim: (dim == "time", sizes[dim]))[:-1]
        dataset = dataset.squeeze([dim for dim in dims if sizes[dim] == 1])
    if dataset["signal"].ndim != 1:
        raise InputError(f"plot draws one series, but the signal is on {dataset['signal'].dims}; pick one with .sel")
    return dataset


def _measured(data: Envelope, step: float) -> Envelope:
    """Without the empty bins. Those between the samples of a slower sensor are no gap; those in a loss are one."""
    kept = np.flatnonzero(np.isfinite(data.low["observed"][0]))
    first, last = data.first[kept], data.last[kept]
    is_loss = (np.diff(kept) > 1) & (first[1:] - last[:-1] > LOSS * step)
    after_gap = np.r_[False, is_loss | (np.diff(np.cumsum(data.after_gap)[kept]) > 0)][: len(kept)]
    low, high = ({name: values[:, kept] for name, values in side.items()} for side in (data.low, data.high))
    return Envelope(data.size, first, last, after_gap, low, high)


def _times(envelope: Envelope) -> Floats:
    """Where to draw each bin. Those at the ends of a stretch sit on its ends, so that no gap looks wider."""
    starts = np.r_[True, envelope.after_gap[1:]]
    middle = (envelope.first + envelope.last) / 2
    return np.where(starts, envelope.first, np.where(np.roll(starts, -1), envelope.last, middle))


def _opened(envelope: Envelope, values: Floats) -> Floats:
    """Values by bin with NaN in each gap, where Matplotlib lifts its pen."""
    return np.insert(values, np.flatnonzero(envelope.after_gap), np.nan)


def _mark(ax: Axes, name: str, flagged: Envelope, fitted: Envelope, scale: float) -> None:
    """A bar under each repair, however short, and where single samples are drawn the signal in the same colour."""
    flags = flagged.high[name][0]
    if not flags.any():
        return
    firsts, stops = runs_of(flags).T
    start, end = flagged.first[firsts], flagged.last[stops - 1]
    foot = 0.0 if name == "bridged" else 0.97
    bars = list(zip(start / scale, (end - start) / scale, strict=True))
    ax.broken_barh(bars, (foot, 0.03), transform=ax.get_xaxis_transform(), color=COLOURS[name], label=name)
    if fitted.size == 1:
        # One sample more on each side joins the repair to the rest of the signal.
        changes = np.zeros(len(fitted.first) + 1, int)
        np.add.at(changes, np.maximum(np.searchsorted(fitted.first, start) - 1, 0), 1)
        np.add.at(changes, np.minimum(np.searchsorted(fitted.first, end, "right") + 1, len(fitted.first)), -1)
        signal = np.where(np.cumsum(changes[:-1]) > 0, fitted.low["signal"][0], np.nan)
        x, width = _opened(fitted, fitted.first) / scale, 1.0 if len(signal) > 500 else 1.8
        ax.plot(x, _opened(fitted, signal), color=COLOURS[name], linewidth=width, zorder=3)


def _draw(ax: Axes, envelope: Envelope, name: str, scale: float, **style: Any) -> None:
    x = _opened(envelope, _times(envelope)) / scale
    low, high = _opened(envelope, envelope.low[name][0]), _opened(envelope, envelope.high[name][0])
    style = {"color": COLOURS[name], "linewidth": 0.7 if len(x) > 500 else 1.2, **style}
    if name == "observed" and len(x) <= 500:
        ax.plot(x, low, ".", markersize=3, **style)
    elif envelope.size == 1 and name != "band":
        ax.plot(x, low, **style)
    else:
        ax.fill_between(x, low, high, **style)
    drawn = np.r_[False, np.isfinite(low), False]
    alone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
    if alone.any() and name != "band":
        ax.plot(x[alone], low[alone], ".", markersize=2, color=style["color"])


def _draw_signal(ax: Axes, data: Envelope, fitted: Envelope, scale: float) -> None:
    _draw(ax, data, "observed", scale, label="data", color="#c8c8c8" if len(data.first) > 500 else "#888888", zorder=1)
    _draw(ax, fitted, "band", scale, label="95% band", alpha=0.8, zorder=1.5)
    _draw(ax, fitted, "signal", scale, label="signal", zorder=2)
    # Where samples are missing the band can dwarf the data, so it may take only so much of the height.
    values = np.hstack([data.low["observed"], data.high["observed"], fitted.low["signal"], fitted.high["signal"]])
    values = values[np.isfinite(values)]
    if len(values) and (spread := np.ptp(values)) > 0:
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, values.min() - 0.3 * spread), min(top, values.max() + 0.3 * spread))


def _logarithmic(ax: Axes, low: Floats, high: Floats) -> None:
    """A logarithmic axis of at least a decade, so that it has ticks and a constant looks constant."""
    values = np.r_[low, high]
    values = values[np.isfinite(values) & (values > 0)]
    if len(values):
        least, most = np.log10(values.min()), np.log10(values.max())
        margin = max(0.08 * (most - least), (1.1 - (most - least)) / 2)
        ax.set_ylim(10 ** (least - margin), 10 ** (most + margin))
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if most - least < 2 else (1,), numticks=6))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())


def _label(axes: Any, series: xr.Dataset, time: str, title: str | None) -> None:
    unit = str(series["units"].values) if "units" in series.coords else series["signal"].attrs.get("units", "")
    suffix = f" ({unit})" if unit else ""
    seconds = series["length_scale"].attrs.get("units")
    labels = (f"data{suffix}", f"signal{suffix}", f"ℓ(t) ({seconds})" if seconds else "ℓ(t)", f"σ(t){suffix}")
    for ax, label in zip(axes, labels, strict=True):
        ax.set_ylabel(label, parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0.005)
    axes[-1].set_xlabel(time)
    names = [series.attrs.get("subject"), series.attrs.get("recording")]
    names.append(series["channel"].values if "channel" in series.coords else None)
    heading = " · ".join(str(name) for name in names if name is not None) if title is None else title
    axes[0].set_title(heading, loc="left", parse_math=False)
    axes[0].figure.align_ylabels(axes)
