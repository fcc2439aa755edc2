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

# A series is reduced to about this many bins, several for each pixel of the figure's width.
BINS = 4000

# Up to this many points are drawn as dots, or with a thicker line. More would run together.
_FEW_POINTS = 500
# Each iteration of a solver's course gets a marker if there are fewer than this.
_FEW_ITERATIONS = 30
# The bar that marks a repair takes this share of its axes' height.
_BAR_HEIGHT = 0.03
# Where samples are missing the band can dwarf the data. It is shown up to this share of their range beyond them.
_BAND_REACH = 0.3
# A logarithmic axis spans at least this many decades, and has this share of its values' range as a margin.
_FEWEST_DECADES = 1.1
_LOG_MARGIN = 0.08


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
        # This allows plot(result, "acc_z").
        channel = t
        t = None
    series = _from_fit(result, t, y) if isinstance(result, Fit) else _one_channel(result, channel, (t, y))
    dim = str(series["signal"].dims[0])
    traces = Traces(series.compute() if is_deferred(series) else series, dim)
    data, fitted = envelopes(traces, BINS)
    data = _without_empty_bins(data, traces.channel_steps[0])
    scale, time_unit = time_scale(fitted.last[-1] - fitted.first[0])

    figure = figure or plt.figure(figsize=(11, 7.5), layout="constrained")
    axes = figure.subplots(4, sharex=True, height_ratios=(2, 3, 1.4, 1.4))
    _draw(axes[0], data, "observed", scale)
    _draw_signal(axes[1], data, fitted, scale)
    _mark_repairs(axes[1], "bridged", fitted, fitted, scale)
    _mark_repairs(axes[1], "rebuilt", data, fitted, scale)
    axes[1].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5, frameon=False, borderaxespad=0)
    axes[0].sharey(axes[1])
    for ax, name in zip(axes[2:], ("length_scale", "magnitude"), strict=True):
        _draw(ax, fitted, name, scale)
        _make_logarithmic(ax, fitted.low[name], fitted.high[name])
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
            marker = "." if len(values) < _FEW_ITERATIONS else ""
            ax.plot(np.arange(1, len(values) + 1), values, style, marker=marker, label=label)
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
    """A solver's fit and the data that it came from, as a Dataset like that of `smooth`."""
    if t is None or y is None or not np.shape(t) == np.shape(y) == fit.signal.shape:
        raise InputError(f"a Fit is drawn by plot(fit, t, y), with the {len(fit.signal)} times and values it came from")
    variables = {name: ("time", getattr(fit, name)) for name in FITTED}
    return xr.Dataset({"observed": ("time", np.asarray(y, dtype=np.float64)), **variables}, {"time": np.asarray(t)})


def _one_channel(result: object, channel: Any, unused: tuple[object, ...]) -> xr.Dataset:
    """The one series of a result that is to be drawn. `unused` are the arguments that only a Fit may come with."""
    dataset = result.to_dataset() if isinstance(result, xr.DataTree) else result
    if isinstance(dataset, xr.Dataset):
        require_stored(dataset, ["observed", *FITTED], "a plot")
    if not isinstance(dataset, xr.Dataset) or not {"observed", *FITTED} <= set(dataset.data_vars):
        raise InputError("plot takes a Fit, the Dataset from smooth, or one recording of a store such as tree[path]")
    if any(argument is not None for argument in unused):
        raise InputError("a Dataset holds its own times and values; call plot(result, channel=...)")
    has_channels = "channel" in dataset.coords or "channel" in dataset.dims
    names = np.atleast_1d(dataset["channel"].values).tolist() if has_channels else []
    if channel is not None and channel not in names:
        raise InputError(f"no channel {channel!r}; the channels are: {', '.join(map(str, names)) or 'none'}")
    if "channel" in dataset.dims:
        dataset = dataset.isel(channel=0 if channel is None else names.index(channel))
    if dataset["signal"].ndim > 1:
        # Dimensions of length one are dropped, but never time: the one so called, or else the longest.
        sizes = dataset["signal"].sizes
        *other_dims, _ = sorted(sizes, key=lambda dim: (dim == "time", sizes[dim]))
        dataset = dataset.squeeze([dim for dim in other_dims if sizes[dim] == 1])
    if dataset["signal"].ndim != 1:
        raise InputError(f"plot draws one series, but the signal is on {dataset['signal'].dims}; pick one with .sel")
    return dataset


def _without_empty_bins(data: Envelope, step: float) -> Envelope:
    """Drop the bins without a measured value, and keep a gap where they stand for a loss.

    Empty bins between the samples of a slower sensor, whose usual `step` is in seconds, are no gap.
    """
    kept = np.flatnonzero(np.isfinite(data.low["observed"][0]))
    first = data.first[kept]
    last = data.last[kept]
    is_loss = (np.diff(kept) > 1) & (first[1:] - last[:-1] > LOSS * step)
    had_gap = np.diff(np.cumsum(data.after_gap)[kept]) > 0
    after_gap = np.r_[False, is_loss | had_gap][: len(kept)]
    low = {name: values[:, kept] for name, values in data.low.items()}
    high = {name: values[:, kept] for name, values in data.high.items()}
    return Envelope(data.size, first, last, after_gap, low, high)


def _bin_times(envelope: Envelope) -> Floats:
    """Where to draw each bin: at its middle, or at the very end of a stretch, so that no gap looks wider than it is."""
    begins_stretch = np.r_[True, envelope.after_gap[1:]]
    ends_stretch = np.roll(begins_stretch, -1)
    middle = (envelope.first + envelope.last) / 2
    return np.select([begins_stretch, ends_stretch], [envelope.first, envelope.last], middle)


def _with_gaps(envelope: Envelope, values: Floats) -> Floats:
    """Values by bin with NaN in each gap, where Matplotlib lifts its pen."""
    return np.insert(values, np.flatnonzero(envelope.after_gap), np.nan)


def _mark_repairs(ax: Axes, name: str, flagged: Envelope, fitted: Envelope, scale: float) -> None:
    """Mark each repair of the kind `name`, however short, with a bar: below the signal if bridged, and else above.

    Where single samples are drawn, the signal gets the bar's colour too. `scale` is the axis's unit in seconds.
    """
    flags = flagged.high[name][0]
    if not flags.any():
        return
    firsts, stops = runs_of(flags).T
    start = flagged.first[firsts]
    end = flagged.last[stops - 1]
    foot = 0.0 if name == "bridged" else 1 - _BAR_HEIGHT
    bars = list(zip(start / scale, (end - start) / scale, strict=True))
    ax.broken_barh(bars, (foot, _BAR_HEIGHT), transform=ax.get_xaxis_transform(), color=COLOURS[name], label=name)
    if fitted.size != 1:
        return

    # One sample more on each side joins the repair to the rest of the signal.
    t = fitted.first
    first_rows = np.maximum(np.searchsorted(t, start) - 1, 0)
    stop_rows = np.minimum(np.searchsorted(t, end, "right") + 1, len(t))
    begun_less_ended = np.zeros(len(t) + 1, int)
    np.add.at(begun_less_ended, first_rows, 1)
    np.add.at(begun_less_ended, stop_rows, -1)
    is_in_repair = np.cumsum(begun_less_ended[:-1]) > 0
    signal = np.where(is_in_repair, fitted.low["signal"][0], np.nan)
    width = 1.0 if len(signal) > _FEW_POINTS else 1.8
    ax.plot(_with_gaps(fitted, t) / scale, _with_gaps(fitted, signal), color=COLOURS[name], linewidth=width, zorder=3)


def _draw(ax: Axes, envelope: Envelope, name: str, scale: float, **style: Any) -> None:
    """Draw one variable as dots, as a line, or as the area between its bounds. `scale` is the time unit in seconds."""
    x = _with_gaps(envelope, _bin_times(envelope)) / scale
    low = _with_gaps(envelope, envelope.low[name][0])
    high = _with_gaps(envelope, envelope.high[name][0])
    is_sparse = len(x) <= _FEW_POINTS
    style = {"color": COLOURS[name], "linewidth": 1.2 if is_sparse else 0.7, **style}
    if name == "observed" and is_sparse:
        ax.plot(x, low, ".", markersize=3, **style)
    elif envelope.size == 1 and name != "band":
        ax.plot(x, low, **style)
    else:
        ax.fill_between(x, low, high, **style)

    # A line would not show a point that has a gap on both sides.
    is_drawn = np.r_[False, np.isfinite(low), False]
    is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    if is_alone.any() and name != "band":
        ax.plot(x[is_alone], low[is_alone], ".", markersize=2, color=style["color"])


def _draw_signal(ax: Axes, data: Envelope, fitted: Envelope, scale: float) -> None:
    """Draw the signal and its band over the data, with limits that suit the data and the signal."""
    grey = "#c8c8c8" if len(data.first) > _FEW_POINTS else "#888888"
    _draw(ax, data, "observed", scale, label="data", color=grey, zorder=1)
    _draw(ax, fitted, "band", scale, label="95% band", alpha=0.8, zorder=1.5)
    _draw(ax, fitted, "signal", scale, label="signal", zorder=2)
    values = np.hstack([data.low["observed"], data.high["observed"], fitted.low["signal"], fitted.high["signal"]])
    values = values[np.isfinite(values)]
    if len(values) and np.ptp(values) > 0:
        reach = _BAND_REACH * np.ptp(values)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, values.min() - reach), min(top, values.max() + reach))


def _make_logarithmic(ax: Axes, low: Floats, high: Floats) -> None:
    """Give the axes a logarithmic scale of at least a decade, so that it has ticks and a constant looks constant."""
    values = np.r_[low, high]
    values = values[np.isfinite(values) & (values > 0)]
    if len(values):
        least = np.log10(values.min())
        most = np.log10(values.max())
        decades = most - least
        margin = max(_LOG_MARGIN * decades, (_FEWEST_DECADES - decades) / 2)
        ax.set_ylim(10 ** (least - margin), 10 ** (most + margin))
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if decades < 2 else (1,), numticks=6))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())


def _label(axes: Any, series: xr.Dataset, time: str, title: str | None) -> None:
    """Label the four axes with their units, and title the figure. `time` is the label of the time axis."""
    unit = str(series["units"].values) if "units" in series.coords else series["signal"].attrs.get("units", "")
    suffix = f" ({unit})" if unit else ""
    length_unit = series["length_scale"].attrs.get("units")
    length_suffix = f" ({length_unit})" if length_unit else ""
    labels = (f"data{suffix}", f"signal{suffix}", f"ℓ(t){length_suffix}", f"σ(t){suffix}")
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
