"""The words beside a recording's plot."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.analysis.report.changes import Changes, MarkedStretch, MarkedStretches, Repair, shares_of
from rnsgp_pipe.analysis.report.table import spell_duration, spell_share
from rnsgp_pipe.models import Floats
from rnsgp_pipe.version import RESULTS_VERSION

Facts = Iterator[tuple[str, str]]


class ReportedChannel(NamedTuple):
    """A channel's labels and model, and what is found of it as the recording is read."""

    name: str
    unit: str
    nu: float
    noise_std: float
    baseline_length_scale: float
    baseline_magnitude: float
    changes: Changes
    events: MarkedStretches

    def amount(self, value: float) -> str:
        return f"{value:,.0f} {self.unit}".rstrip() if 100 <= value < 1e6 else f"{value:.2g} {self.unit}".rstrip()


def what_was_done(channel: ReportedChannel, step: float, on_grid: bool) -> Facts:
    """`step` is the usual time between the fit's samples."""
    changes, shares = channel.changes, shares_of([channel.changes])
    changed = f"{channel.amount(changes.change)} rms" if np.isfinite(changes.change) else "there are no data"
    if np.isfinite(shares["changed"]):
        changed = f"{spell_share(shares['changed'])} of the data's spread: {changed}"
    yield "Changed", changed + ", with the move to an even grid" * on_grid
    for kind in ("bridged", "rebuilt"):
        found, text = changes.stretches[kind], "nothing"
        if found.count:
            places = "one place" if found.count == 1 else f"{found.count:,} places"
            most = _extent(kind, found.largest()[0], channel, step).replace(" ", " up to ", 1)
            text = f"{spell_share(shares[kind])} of the samples: {found.samples:,} in {places}, {most}"
        yield kind.capitalize(), text


def of_repair(repair: Repair, channel: ReportedChannel, step: float) -> str:
    return f"{channel.name} {repair.kind} {_extent(repair.kind, repair.stretch, channel, step)}"


def of_channel(channel: ReportedChannel, step: float) -> Facts:
    if np.isfinite(channel.nu):
        longest = f", the longest {_length(channel.events.largest()[0], step)}" if channel.events.count else ""
        yield "Events", f"{channel.events.count:,}{longest}"
        baseline = f"ℓ = {channel.baseline_length_scale:.2g} s and σ = {channel.amount(channel.baseline_magnitude)}"
        yield "Model", f"ν = {channel.nu:g}, noise {channel.amount(channel.noise_std)}; at baseline {baseline}"


def of_recording(attributes: Mapping[str, Any], spans: Mapping[str, Floats], on_grid: bool) -> Facts:
    """A stored recording nests what its reader found; a result in memory has it among its own attributes."""
    reader = attributes["reader"] if isinstance(attributes.get("reader"), Mapping) else attributes
    for name, found in spans.items():
        total = f"{found.shape[1]:,}, {spell_duration(np.sum(found[1] - found[0]))} in all"
        if np.isfinite(found[2:]).any():
            total += f", mostly near {np.nanmedian(found[2]):.2f} Hz"
        yield name.capitalize(), total if found.size else "none" if name == "bouts" else "never"
    if reader.get("gaps") and not on_grid:
        yield "Gaps", f"{reader['gaps']} in the time stamps, left open; an even grid (--rate) bridges short ones"
    if isinstance(repairs := attributes.get("repairs"), Mapping) and repairs:
        yield "Reader", ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in repairs.items())
    if isinstance(warnings := reader.get("warnings"), list):
        yield from (("Warning", str(text)) for text in warnings)
    if (version := attributes.get("results_version", RESULTS_VERSION)) != RESULTS_VERSION:
        yield "Method", f"version {version}, not this release's {RESULTS_VERSION}; a run with --overwrite renews it"
    if "source" in attributes:
        yield "Source", str(attributes["source"])


def _extent(kind: str, stretch: MarkedStretch, channel: ReportedChannel, step: float) -> str:
    return f"for {_length(stretch, step)}" if kind == "bridged" else f"by {channel.amount(stretch.size)}"


def _length(stretch: MarkedStretch, step: float) -> str:
    return spell_duration(stretch.end - stretch.start + step)
