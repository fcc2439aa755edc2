"""One recording, reduced to what the report's script draws: an overview, and single samples around its repairs."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.analysis.envelope import GAP_STEPS, Z_95, Envelope, Samples, Traces, band_of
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

MOST_BINS = 20_000
MOST_SAMPLES = 150_000
SHORTEST_CLOSE_UP = 400
LONGEST_CLOSE_UP = 6000
CLOCK_FROM = 1200.0
DAYS_FROM = 6 * 3600.0

_LOGARITHMIC = ("signal_std", "length_scale", "magnitude")
# Below this share of repaired samples, the first channel is as good a start as any.
_FEW_REPAIRED = 0.01
_LOG_STEP = 0.01
_MODEL = ("nu", "noise_std", "baseline_length_scale", "baseline_magnitude")
_TRIAL = ("holdout_error", "holdout_coverage")


class View:
    """Reads a recording once. `room` is how many samples of each channel the page has for it; a bin takes two."""

    def __init__(self, result: xr.Dataset, room: int, advance: Callable[[float], None]) -> None:
        self._result, self._room = result, room
        self._traces = traces = Traces(result)
        self._channels = _channels(result)
        self._is_whole = max(len(traces), traces.result.sizes[traces.data_dim]) <= min(room, MOST_SAMPLES)
        self._bins = MOST_SAMPLES if self._is_whole else min(room // 3, MOST_BINS)
        self._clock = LocalTime.of(result, traces)
        moving = [k for k, channel in enumerate(self._channels) if channel.unit == self._channels[0].unit]
        self._days = Days(self._clock, GAP_STEPS * traces.step, moving)
        self._binnings = traces.binnings(self._bins)
        self._whole: list[tuple[Samples, Samples]] = []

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
        """For the table's row."""
        shares = shares_of([channel.changes for channel in self._channels])
        found = {
            "duration": self._traces.end - self._traces.start,
            "rate": 1 / min(self._traces.channel_steps),
            "noise_std": self._channels[0].noise_std,
            "units": self._channels[0].unit,
            "results_version": self._result.attrs.get("results_version", np.nan),
            "changed": shares["changed"],
            "lost": self._lost,
        }
        for name in _TRIAL:
            tried = [value for channel in self._channels if np.isfinite(value := getattr(channel, name))]
            found[name] = np.mean(tried) if tried else np.nan
        return found | {f"{kind}_share": shares[kind] for kind in ("bridged", "rebuilt")}

    def packed(self) -> bytes:
        traces, packer = self._traces, Packer()
        repairs = largest_repairs([each.changes for each in self._channels])
        if self._is_whole:
            data, fit = map(_joined, zip(*self._whole, strict=True))
            layers = [self._samples(data, fit, packer)]
        else:
            close_ups = (traces.read(*rows) for rows in self._close_ups(repairs))
            layers = [self._overview(packer), *(self._samples(d, self._with_events(f), packer) for d, f in close_ups)]
        span, clock = traces.end - traces.start, self._clock
        return packer.packed(
            {
                "range": [traces.start - traces.step / 2, traces.end + traces.step / 2],
                "step": traces.step,
                "longestStep": GAP_STEPS * traces.step,
                "z": Z_95,
                "clock": clock._asdict(),
                "hasClockAxis": span > CLOCK_FROM,
                "timeLabel": clock.label if span > CLOCK_FROM else time_label(self._result, "time", "s"),
                "layers": layers,
                "spans": {name: self._packed_spans(each, packer) for name, each in self._spans.by_name().items()},
                "channels": [self._channel(channel) for channel in range(len(self._channels))],
                "mostDamaged": self._most_damaged(),
                "repairs": [self._repair(each) for each in sorted(repairs, key=lambda each: KINDS.index(each.kind))],
                "days": self._days.rows(self._result, self._spans.by_name(), packer) if span >= DAYS_FROM else [],
                "facts": [*facts.of_spans(self._spans), *facts.of_recording(self._result.attrs, traces.on_grid)],
            }
        )

    def _add(self, data: Samples, fit: Samples) -> None:
        if self._is_whole:
            self._whole.append((data, fit))
        else:
            self._binnings[0].add(data)
            self._binnings[1].add(fit)
        if self._traces.end - self._traces.start >= DAYS_FROM:
            self._days.add(data, fit)
        for channel, in_event in zip(self._channels, fit.values["events"], strict=True):
            channel.changes.add(data, fit)
            channel.events.add(fit.t, in_event, fit)

    def _with_events(self, fit: Samples) -> Samples:
        def in_event(length_scale: Floats, magnitude: Floats, channel: facts.ReportedChannel) -> NDArray[np.bool_]:
            ratios = (length_scale / channel.baseline_length_scale, magnitude / channel.baseline_magnitude)
            return activity(channel.nu, *(np.log(each, dtype=np.float32) for each in ratios)) > 0

        with np.errstate(all="ignore"):
            events = list(map(in_event, fit.values["length_scale"], fit.values["magnitude"], self._channels))
        return fit._replace(values={**fit.values, "events": np.array(events)})

    def _close_ups(self, repairs: list[Repair]) -> list[tuple[int, int]]:
        """Rows around as many of the repairs as there is room for; the others are dropped from `repairs`."""
        traces = self._traces
        room = min(self._room - 2 * self._bins, LONGEST_CLOSE_UP * LISTED * len(KINDS))
        del repairs[max(1, room // SHORTEST_CLOSE_UP) :]
        width = min(room // max(len(repairs), 1), LONGEST_CLOSE_UP) * min(1.0, traces.data_step / traces.step)
        found: list[tuple[int, int]] = []
        for repair in sorted(repairs, key=lambda each: each.stretch.row):
            rows = (repair.stretch.end - repair.stretch.start) / traces.step
            start = repair.stretch.row - int(max((width - rows) / 2, width / 10))
            start, stop = max(start, 0), min(max(start + int(width), repair.stretch.row + 2), len(traces))
            if found and start <= found[-1][1]:
                start, stop = min(start, found[-1][0]), max(stop, found.pop()[1])
            found.append((start, stop))
        return found

    def _overview(self, packer: Packer) -> dict[str, Any]:
        """Bounds are rounded outwards, so that no peak is cut."""
        data, fit = (each.envelope() for each in self._binnings)

        def bounds(envelope: Envelope, channel: int) -> Iterator[tuple[str, list[Any]]]:
            for name, high in envelope.high.items():
                low = [(envelope.low[name][channel], np.floor)] if name in envelope.low else []
                sides = [*low, (high[channel], np.ceil)]
                yield name, [self._series(name, channel, values, packer, rounding) for values, rounding in sides]

        channels = [dict([*bounds(data, k), *bounds(fit, k)]) for k in range(len(self._channels))]
        return self._layer([data.first, data.last], [fit.first, fit.last], channels, packer)

    def _samples(self, data: Samples, fit: Samples, packer: Packer) -> dict[str, Any]:
        values = data.values | fit.values
        if not self._traces.on_grid and np.array_equal(np.isnan(values["observed"]), np.isnan(values["residual"])):
            del values["observed"]
        # The script works out the band from `signal_std`, which takes less room, unless it is skewed at a rail.
        sides = {name: [series] for name, series in values.items() if name != "rail"}
        if "rail" in values:
            sides["band"] = list(band_of(values))
            del sides["signal_std"]
        channels = [
            {name: [self._series(name, channel, side[channel], packer) for side in sides[name]] for name in sides}
            for channel in range(len(self._channels))
        ]
        return self._layer([data.t], [fit.t], channels, packer)

    def _layer(self, data: list[Floats], fit: list[Floats], channels: list[Any], packer: Packer) -> dict[str, Any]:
        step = min(self._traces.step, self._traces.data_step) / 100
        times = {"fit": fit, "data": data} if self._traces.on_grid else {"fit": fit}
        return {name: [packer.add(t, step) for t in sides] for name, sides in times.items()} | {"channels": channels}

    def _series(self, name: str, channel: int, values: Any, packer: Packer, rounding: Any = np.rint) -> dict[str, Any]:
        if values.dtype == bool:
            return packer.add(values.astype(float), 1.0)
        if name in _LOGARITHMIC:
            return packer.add(np.log10(np.maximum(values, 1e-30)), _LOG_STEP, rounding)
        return packer.add(values, _step(values, self._channels[channel], name == "residual"), rounding)

    def _packed_spans(self, spans: Floats, packer: Packer) -> list[dict[str, Any]]:
        rows = merged(spans, self._bins // 2)
        time_step = self._traces.step / 2
        steps = (time_step, time_step, time_step, 1.0, 0.002)
        return [packer.add(values, step) for values, step in zip(rows, steps, strict=True)]

    def _most_damaged(self) -> int:
        """The channel that the page shows first."""
        repaired = [
            sum(channel.changes.stretches[kind].samples for kind in ("bridged", "rebuilt"))
            for channel in self._channels
        ]
        return int(np.argmax(repaired)) if max(repaired) > _FEW_REPAIRED * len(self._traces) else 0

    def _channel(self, number: int) -> dict[str, Any]:
        traces, channel = self._traces, self._channels[number]
        return {
            "name": channel.name,
            "unit": channel.unit,
            "step": traces.channel_steps[number],
            "done": list(facts.what_was_done(channel, self._lost_by_channel[number], traces.step, traces.on_grid)),
            "facts": list(facts.of_channel(channel, traces.step)),
        }

    def _repair(self, repair: Repair) -> dict[str, Any]:
        (kind, channel, stretch), step = repair, self._traces.step
        margin = max(stretch.end - stretch.start, 40 * max(step, self._traces.channel_steps[channel]))
        return {
            "kind": kind,
            "text": facts.of_repair(repair, self._channels[channel], step),
            "channel": channel,
            "at": stretch.start,
            "range": [stretch.start - margin, stretch.end + margin],
        }


def _channels(result: xr.Dataset) -> list[facts.ReportedChannel]:
    found = []
    for k, (name, unit) in enumerate(zip(texts(result["channel"]), texts(result["units"]), strict=True)):
        model = {key: float(result[key].values[k]) if key in result else np.nan for key in (*_MODEL, *_TRIAL)}
        found.append(
            facts.ReportedChannel(name, unit, **model, changes=Changes(k, model["noise_std"]), events=MarkedStretches())
        )
    return found


def _step(values: Floats, channel: facts.ReportedChannel, is_residual: bool) -> float:
    """What values are rounded to: a small share of the noise, and of their own spread if that is less."""
    spread = channel.changes.change if is_residual else channel.changes.spread / 8
    scales = (
        channel.noise_std / (8 if is_residual else 24),
        spread / 8,
        float(np.fmax.reduce(np.abs(values), initial=0.0)) / 256,
    )
    step = min((each for each in scales if 0 < each < np.inf), default=1.0)
    # Finer steps would only take room. One wild sample inflates the spread, so the noise bounds this too.
    return max(step, 2.0**-14 * float(np.nan_to_num(np.fmin(channel.changes.spread, 1e3 * channel.noise_std))))


def _joined(blocks: tuple[Samples, ...]) -> Samples:
    values = {name: np.hstack([each.values[name] for each in blocks]) for name in blocks[0].values}
    return Samples(0, np.concatenate([each.t for each in blocks]), values)


def _losses(result: xr.Dataset) -> tuple[float, list[float]]:
    """The lost share of the recording, and that of each channel, where the reader counted it in these very samples."""
    first, last = first_and_last(result)
    counts = lost_by_day(result, np.array([first, last + 1]))
    whole = float(counts["lost"][0] / counts["due"][0]) if counts["due"][0] > 0 else np.nan
    reader = reader_findings(result.attrs)
    by_name = reader.get("channel_lost")
    if not isinstance(by_name, dict) or not np.isclose(whole, reader.get("lost") or 0.0):
        by_name = {}
    otherwise = 0.0 if whole == 0 else np.nan
    return whole, [otherwise if by_name.get(name) is None else by_name[name] for name in texts(result["channel"])]
