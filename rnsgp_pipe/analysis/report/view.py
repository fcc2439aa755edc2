"""One recording, reduced to what the report's script draws: an overview, and single samples around its repairs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.analysis.envelope import GAP_STEPS, Z_95, Envelope, Samples, Traces, band_of, joined_in_time
from rnsgp_pipe.analysis.lost import lost_by_day
from rnsgp_pipe.analysis.report import facts
from rnsgp_pipe.analysis.report.changes import (
    KINDS,
    LISTED,
    Changes,
    MarkedStretches,
    Repair,
    largest_repairs,
    shares_of,
)
from rnsgp_pipe.analysis.report.coding import Packer
from rnsgp_pipe.analysis.report.days import Days, LocalTime
from rnsgp_pipe.analysis.report.notes import reader_findings
from rnsgp_pipe.analysis.report.spans import Spans, merged
from rnsgp_pipe.analysis.selection import texts
from rnsgp_pipe.analysis.times import first_and_last, time_label
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.activity import activity

# A recording of up to `MOST_SAMPLES` is shown sample by sample, if the page has the room. Any other gets an overview
# of up to `MOST_BINS`, and close-ups of its largest repairs, whose lengths in samples lie between these two.
MOST_BINS = 20_000
MOST_SAMPLES = 150_000
SHORTEST_CLOSE_UP = 400
LONGEST_CLOSE_UP = 6000
# From these durations on, in seconds, the time axis shows the clock, and the page has a row for each day.
CLOCK_FROM = 1200.0
DAYS_FROM = 6 * 3600.0

# Below this share of repaired samples, the first channel is as good a start as any.
_FEW_REPAIRED = 0.01
# A link to a repair shows at least this many samples to each side of it.
_LEAST_MARGIN_SAMPLES = 40

# Most series are packed in steps that divide each of these scales into at least so many: the noise, the series' own
# spread, and its largest value. The residual has one number for the first two.
_STEPS_IN_NOISE = 24
_STEPS_IN_SPREAD = 64
_STEPS_IN_LARGEST = 256
_STEPS_IN_RESIDUAL = 8
# Steps finer than this share of the data's spread would only take room. One wild sample inflates the spread, so for
# this bound it counts as no more than so many times the noise.
_FINEST_SHARE = 2.0**-14
_MOST_SPREAD_OVER_NOISE = 1e3
# These are packed as decimal logarithms, in steps of 2.3%. The floor keeps the logarithm of zero finite.
_LOGARITHMIC = ("signal_std", "length_scale", "magnitude")
_LOG_STEP = 0.01
_LOG_FLOOR = 1e-30
# Cadences are packed in steps of this many Hz, finer than the two decimals that the page shows.
_CADENCE_STEP = 0.002

_MODEL = ("nu", "noise_std", "baseline_length_scale", "baseline_magnitude")
_TRIAL = ("holdout_error", "holdout_coverage")


class View:
    """Reads a recording once, and keeps what the page shows of it.

    `room` is how many samples of each channel the page has for it. A bin of the overview takes two, for its least and
    greatest value. `advance` is called with the share of the recording that has been read.
    """

    def __init__(self, result: xr.Dataset, room: int, advance: Callable[[float], None]) -> None:
        self._result = result
        self._room = room
        self._traces = traces = Traces(result)
        self._duration = traces.end - traces.start
        self._channels = _reported_channels(result)

        rows = max(len(traces), traces.result.sizes[traces.data_dim])
        self._is_whole = rows <= min(room, MOST_SAMPLES)
        self._whole: list[tuple[Samples, Samples]] = []
        # An overview takes up to two thirds of the room, and leaves the rest to the close-ups.
        self._bins = MOST_SAMPLES if self._is_whole else min(room // 3, MOST_BINS)
        self._data_binning, self._fit_binning = traces.binnings(self._bins)

        self._clock = LocalTime.of(result, traces)
        first_unit = self._channels[0].unit
        in_first_unit = [number for number, channel in enumerate(self._channels) if channel.unit == first_unit]
        self._days = Days(self._clock, GAP_STEPS * traces.step, moving=in_first_unit)

        # Bouts, non-wear and losses take passes of their own beside this one. An interrupt does not wait for them.
        beside = ThreadPoolExecutor(1)
        spans = beside.submit(Spans.of, result, traces.origin)
        losses = beside.submit(_losses, result)
        beside.shutdown(wait=False)
        for data, fit in traces:
            self._add(data, self._with_events(fit))
            advance((fit.row + len(fit.t)) / len(traces))
        self._spans = spans.result()
        self._lost, self._lost_by_channel = losses.result()

    def figures(self) -> dict[str, Any]:
        """The recording's figures for its row of the report's table."""
        shares = shares_of([channel.changes for channel in self._channels])
        figures = {
            "duration": self._duration,
            "rate": 1 / min(self._traces.channel_steps),
            "noise_std": self._channels[0].noise_std,
            "units": self._channels[0].unit,
            "results_version": self._result.attrs.get("results_version", np.nan),
            "changed": shares["changed"],
            "lost": self._lost,
        }
        for name in _TRIAL:
            by_channel = [getattr(channel, name) for channel in self._channels]
            tried = [value for value in by_channel if np.isfinite(value)]
            figures[name] = np.mean(tried) if tried else np.nan
        return figures | {"bridged_share": shares["bridged"], "rebuilt_share": shares["rebuilt"]}

    def packed(self) -> bytes:
        """All that the script draws and says of the recording, in the form that `unpackView` in series.js reads."""
        traces = self._traces
        packer = Packer()
        repairs = largest_repairs([channel.changes for channel in self._channels])
        if self._is_whole:
            data, fit = map(_joined, zip(*self._whole, strict=True))
            layers = [self._sample_layer(data, fit, packer)]
        else:
            repairs, close_ups = self._close_ups(repairs)
            layers = [self._overview_layer(packer)]
            for start, stop in close_ups:
                data, fit = traces.read(start, stop)
                layers.append(self._sample_layer(data, self._with_events(fit), packer))

        spans = self._spans.by_name()
        has_clock_axis = self._duration > CLOCK_FROM
        repairs_by_kind = sorted(repairs, key=lambda repair: KINDS.index(repair.kind))
        return packer.packed(
            {
                "range": [traces.start - traces.step / 2, traces.end + traces.step / 2],
                "step": traces.step,
                "longestStep": GAP_STEPS * traces.step,
                "z": Z_95,
                "clock": self._clock._asdict(),
                "hasClockAxis": has_clock_axis,
                "timeLabel": self._clock.label if has_clock_axis else time_label(self._result, "time", "s"),
                "layers": layers,
                "spans": {name: self._packed_spans(rows, packer) for name, rows in spans.items()},
                "channels": [self._channel_entry(number) for number in range(len(self._channels))],
                "mostDamaged": self._most_damaged(),
                "repairs": [self._repair_entry(repair) for repair in repairs_by_kind],
                "days": self._days.rows(self._result, spans, packer) if self._duration >= DAYS_FROM else [],
                "facts": [*facts.of_spans(self._spans), *facts.of_recording(self._result.attrs, traces.on_grid)],
            }
        )

    def _add(self, data: Samples, fit: Samples) -> None:
        """Hand one block to everything that is gathered while the recording is read."""
        if self._is_whole:
            self._whole.append((data, fit))
        else:
            self._data_binning.add(data)
            self._fit_binning.add(fit)
        if self._duration >= DAYS_FROM:
            self._days.add(data, fit)
        for channel, in_event in zip(self._channels, fit.values["events"], strict=True):
            channel.changes.add(data, fit)
            channel.events.add(fit.t, in_event, fit)

    def _with_events(self, fit: Samples) -> Samples:
        """The fit with one more flag, `events`, which is set where a sample lies in an event."""

        def in_event(length_scale: Floats, magnitude: Floats, channel: facts.ReportedChannel) -> NDArray[np.bool_]:
            log_length_ratio = np.log(length_scale / channel.baseline_length_scale, dtype=np.float32)
            log_magnitude_ratio = np.log(magnitude / channel.baseline_magnitude, dtype=np.float32)
            return activity(channel.nu, log_length_ratio, log_magnitude_ratio) > 0

        with np.errstate(all="ignore"):
            events = list(map(in_event, fit.values["length_scale"], fit.values["magnitude"], self._channels))
        return fit._replace(values={**fit.values, "events": np.array(events)})

    def _close_ups(self, repairs: list[Repair]) -> tuple[list[Repair], list[tuple[int, int]]]:
        """The first of the `repairs`, as many as there is room for, and the ranges of the fit's rows around them."""
        traces = self._traces
        room = min(self._room - 2 * self._bins, LONGEST_CLOSE_UP * LISTED * len(KINDS))
        repairs = repairs[: max(1, room // SHORTEST_CLOSE_UP)]
        samples_per_repair = min(room // max(len(repairs), 1), LONGEST_CLOSE_UP)
        # Beside a coarse grid the data have more rows than the fit, and they too must fit in the room.
        width = samples_per_repair * min(1.0, traces.data_step / traces.step)

        ranges: list[tuple[int, int]] = []
        for stretch in sorted((repair.stretch for repair in repairs), key=lambda stretch: stretch.row):
            # A repair is centred, but one that is too long for that begins a tenth of the way in.
            repaired_rows = (stretch.end - stretch.start) / traces.step
            start = stretch.row - int(max((width - repaired_rows) / 2, width / 10))
            stop = min(max(start + int(width), stretch.row + 2), len(traces))
            start = max(start, 0)
            if ranges and start <= ranges[-1][1]:
                previous_start, previous_stop = ranges.pop()
                start = min(start, previous_start)
                stop = max(stop, previous_stop)
            ranges.append((start, stop))
        return repairs, ranges

    def _overview_layer(self, packer: Packer) -> dict[str, Any]:
        """Pack the whole recording as the least and greatest value of each bin."""
        data = self._data_binning.envelope()
        fit = self._fit_binning.envelope()
        channels = [
            self._packed_bounds(data, channel, packer) | self._packed_bounds(fit, channel, packer)
            for channel in range(len(self._channels))
        ]
        return self._layer([data.first, data.last], [fit.first, fit.last], channels, packer)

    def _packed_bounds(self, envelope: Envelope, channel: int, packer: Packer) -> dict[str, list[Any]]:
        """Pack one channel of an envelope. Bounds are rounded outwards, so that no peak is cut."""
        bounds: dict[str, list[Any]] = {}
        for name, high in envelope.high.items():
            bounds[name] = []
            if name in envelope.low:
                bounds[name].append(self._packed_series(name, channel, envelope.low[name][channel], packer, np.floor))
            bounds[name].append(self._packed_series(name, channel, high[channel], packer, np.ceil))
        return bounds

    def _sample_layer(self, data: Samples, fit: Samples, packer: Packer) -> dict[str, Any]:
        """Pack a stretch of the recording sample by sample, leaving out what the script can work out."""
        values = data.values | fit.values
        # The data are the signal plus the residual, if they share its stamps and have a residual everywhere.
        if not self._traces.on_grid and np.array_equal(np.isnan(values["observed"]), np.isnan(values["residual"])):
            del values["observed"]
        # The band follows from `signal_std`, which takes less room, unless it is skewed at a rail.
        sides_by_name = {name: [series] for name, series in values.items() if name != "rail"}
        if "rail" in values:
            sides_by_name["band"] = list(band_of(values))
            del sides_by_name["signal_std"]

        channels = []
        for channel in range(len(self._channels)):
            packed = {}
            for name, sides in sides_by_name.items():
                packed[name] = [self._packed_series(name, channel, side[channel], packer) for side in sides]
            channels.append(packed)
        return self._layer([data.t], [fit.t], channels, packer)

    def _layer(
        self, data_times: list[Floats], fit_times: list[Floats], channels: list[Any], packer: Packer
    ) -> dict[str, Any]:
        """Complete a layer with its times, to a hundredth of a step. The data have their own only beside a grid."""
        time_step = min(self._traces.step, self._traces.data_step) / 100
        layer = {"fit": [packer.add(t, time_step) for t in fit_times]}
        if self._traces.on_grid:
            layer["data"] = [packer.add(t, time_step) for t in data_times]
        return layer | {"channels": channels}

    def _packed_series(
        self, name: str, channel: int, values: Any, packer: Packer, rounding: Any = np.rint
    ) -> dict[str, Any]:
        """Pack one channel's values of the variable `name`, as finely as a plot of it needs."""
        if values.dtype == bool:
            return packer.add(values.astype(float), 1.0)
        if name in _LOGARITHMIC:
            return packer.add(np.log10(np.maximum(values, _LOG_FLOOR)), _LOG_STEP, rounding)
        step = _rounding_step(values, self._channels[channel], is_residual=name == "residual")
        return packer.add(values, step, rounding)

    def _packed_spans(self, spans: Floats, packer: Packer) -> list[dict[str, Any]]:
        """Pack bouts or non-wear, merged into about one group for every two bins at most."""
        start, end, seconds, count, cadence = merged(spans, self._bins // 2)
        time_step = self._traces.step / 2
        times = [packer.add(values, time_step) for values in (start, end, seconds)]
        return [*times, packer.add(count, 1.0), packer.add(cadence, _CADENCE_STEP)]

    def _most_damaged(self) -> int:
        """The number of the channel with the most repaired samples, which the page shows first."""
        stretches = [channel.changes.stretches for channel in self._channels]
        repaired = [by_kind["bridged"].samples + by_kind["rebuilt"].samples for by_kind in stretches]
        return int(np.argmax(repaired)) if max(repaired) > _FEW_REPAIRED * len(self._traces) else 0

    def _channel_entry(self, number: int) -> dict[str, Any]:
        """A channel's labels, and the words beside its plot."""
        traces = self._traces
        channel = self._channels[number]
        return {
            "name": channel.name,
            "unit": channel.unit,
            "step": traces.channel_steps[number],
            "done": list(facts.what_was_done(channel, self._lost_by_channel[number], traces.step, traces.on_grid)),
            "facts": list(facts.of_channel(channel, traces.step)),
        }

    def _repair_entry(self, repair: Repair) -> dict[str, Any]:
        """A link to a repair: its words, and the range of time that it zooms to."""
        kind, channel, stretch = repair
        longer_step = max(self._traces.step, self._traces.channel_steps[channel])
        margin = max(stretch.end - stretch.start, _LEAST_MARGIN_SAMPLES * longer_step)
        return {
            "kind": kind,
            "text": facts.of_repair(repair, self._channels[channel], self._traces.step),
            "channel": channel,
            "at": stretch.start,
            "range": [stretch.start - margin, stretch.end + margin],
        }


def _reported_channels(result: xr.Dataset) -> list[facts.ReportedChannel]:
    """Each channel's labels and model, with its counts still empty. A figure that the result lacks is NaN."""
    channels = []
    for number, (name, unit) in enumerate(zip(texts(result["channel"]), texts(result["units"]), strict=True)):
        model = {key: float(result[key].values[number]) if key in result else np.nan for key in (*_MODEL, *_TRIAL)}
        changes = Changes(number, model["noise_std"])
        channels.append(facts.ReportedChannel(name, unit, **model, changes=changes, events=MarkedStretches()))
    return channels


def _rounding_step(values: Floats, channel: facts.ReportedChannel, is_residual: bool) -> float:
    """The step to which a series is rounded for the page. Coarser steps take less room, but must not show in a plot."""
    if is_residual:
        by_noise = channel.noise_std / _STEPS_IN_RESIDUAL
        by_spread = channel.changes.change / _STEPS_IN_RESIDUAL
    else:
        by_noise = channel.noise_std / _STEPS_IN_NOISE
        by_spread = channel.changes.spread / _STEPS_IN_SPREAD
    by_largest = float(np.fmax.reduce(np.abs(values), initial=0.0)) / _STEPS_IN_LARGEST
    usable = [step for step in (by_noise, by_spread, by_largest) if 0 < step < np.inf]

    bounded_spread = np.fmin(channel.changes.spread, _MOST_SPREAD_OVER_NOISE * channel.noise_std)
    finest = _FINEST_SHARE * float(np.nan_to_num(bounded_spread))
    return max(min(usable, default=1.0), finest)


def _joined(blocks: tuple[Samples, ...]) -> Samples:
    """All of a recording's blocks as one."""
    t = np.concatenate([block.t for block in blocks])
    return Samples(0, t, joined_in_time([block.values for block in blocks]))


def _losses(result: xr.Dataset) -> tuple[float, list[float]]:
    """The share of its samples that the recording lost, and that of each channel.

    The channels' shares are the reader's. They are used only if its total agrees, which it may not for a part of a
    recording. Otherwise they are NaN, unless nothing was lost.
    """
    first, last = first_and_last(result)
    counts = lost_by_day(result, np.array([first, last + 1]))
    whole = float(counts["lost"][0] / counts["due"][0]) if counts["due"][0] > 0 else np.nan
    reader = reader_findings(result.attrs)
    by_name = reader.get("channel_lost")
    if not isinstance(by_name, dict) or not np.isclose(whole, reader.get("lost") or 0.0):
        by_name = {}
    otherwise = 0.0 if whole == 0 else np.nan
    return whole, [otherwise if by_name.get(name) is None else by_name[name] for name in texts(result["channel"])]
