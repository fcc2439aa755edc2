"""One recording, reduced to what the report's script draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.envelope import Envelope, envelopes
from rnsgp_pipe.analysis.events import events
from rnsgp_pipe.analysis.selection import texts
from rnsgp_pipe.analysis.times import origin_of, seconds_after, time_label, time_scale
from rnsgp_pipe.models import Floats

_LEVELS = 2**16
_NOISE_STEP = 0.125
_LOG_STEP = 0.01
_LISTED_EVENTS = 5


def view(result: xr.Dataset, bins: int) -> dict[str, Any]:
    data, fitted = envelopes(result, bins)
    origin, found = origin_of(result), events(result)
    for side in ("start", "end"):
        found[side] = seconds_after(found[side].to_numpy(), origin) if len(found) else np.empty(0)
    span = float(fitted.last[-1] - fitted.first[0])
    scale, unit = time_scale(span)
    channels = []
    for index, name in enumerate(texts(result["channel"])):
        noise = float(result["noise_std"].values[index])
        channels.append(
            {
                "name": name,
                "unit": texts(result["units"])[index],
                "model": _model(result.isel(channel=index)),
                "series": _series(data, index, noise) | _series(fitted, index, noise),
                "events": _events(found[found["channel"] == name], span / bins, bins // 100),
            }
        )
    return {
        "axis": {"scale": scale, "unit": unit, "label": time_label(result, "time", unit)},
        "times": {"data": _times(data), "fitted": _times(fitted)},
        "samplesPerBin": fitted.size,
        "channels": channels,
        "facts": _facts(result.attrs),
    }


def _coded(values: Floats, step: float, rounding: Any = np.rint) -> dict[str, Any]:
    """Whole steps from one value to the next, which compress well. None is a value that is not there."""
    known = np.isfinite(values)
    moves = np.full(len(values), None)
    moves[known] = [int(move) for move in np.diff(rounding(values[known] / step), prepend=0.0)]
    return {"step": step, "moves": moves.tolist()}


def _times(envelope: Envelope) -> dict[str, Any]:
    times = envelope.times()
    return _coded(envelope.opened(times), float(np.median(np.diff(times))) / 20 if len(times) > 1 else 1e-3)


def _series(envelope: Envelope, channel: int, noise: float) -> dict[str, Any]:
    """Bounds are rounded outwards, so that no peak is cut. ℓ and σ are given as logarithms to the base 10."""
    series = {}
    for name in envelope.low:
        low, high = (envelope.opened(side[name][:, channel]) for side in (envelope.low, envelope.high))
        if name in ("length_scale", "magnitude"):
            with np.errstate(divide="ignore", invalid="ignore"):
                low, high, step = np.log10(low), np.log10(high), _LOG_STEP
        else:
            step = _step(np.r_[low, high], noise, is_band=name == "band")
        if np.array_equal(low, high, equal_nan=True):
            series[name] = [_coded(low, step)]
        else:
            series[name] = [_coded(low, step, np.floor), _coded(high, step, np.ceil)]
    return series


def _step(values: Floats, noise: float, is_band: bool) -> float:
    """A small share of the noise, unless that would take more levels than any zoom could show."""
    values = values[np.isfinite(values)]
    # A band may be huge across missing samples, which must not coarsen the rest of it.
    spread = float(np.ptp(np.percentile(values, [25, 75]) if is_band else values)) if len(values) else 0.0
    return max(_NOISE_STEP * noise if np.isfinite(noise) else 0.0, spread / _LEVELS, 1e-30)


def _events(table: pd.DataFrame, resolution: float, listed: int) -> dict[str, Any]:
    """Events closer than `resolution` seconds are drawn as one, which bounds their number."""
    table = table.sort_values("start")
    start, end = table["start"].to_numpy(float), table["end"].to_numpy(float)
    opens = start - np.r_[-np.inf, end][:-1] > resolution
    longest = np.argsort(start - end, kind="stable")[: min(listed, _LISTED_EVENTS)]
    return {
        "count": len(table),
        "edges": _coded(np.c_[start[opens], end[np.roll(opens, -1)]].ravel(), max(resolution / 20, 1e-9)),
        "longest": np.c_[start, end][longest].round(3).tolist(),
    }


def _model(channel: xr.Dataset) -> str:
    nu, noise, length, magnitude = (
        float(channel[name].values) for name in ("nu", "noise_std", "baseline_length_scale", "baseline_magnitude")
    )
    unit = f" {channel['units'].values}".rstrip()
    return f"ν = {nu:g}, noise {noise:.3g}{unit}; at baseline ℓ = {length:.3g} s and σ = {magnitude:.3g}{unit}"


def _facts(attributes: dict[str, Any]) -> list[tuple[str, str]]:
    repairs = ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in attributes["repairs"].items())
    warnings = [("Warning", text) for text in attributes["reader"].get("warnings", [])]
    return [("Source", attributes["source"]), ("Repairs", repairs or "none"), *warnings]
