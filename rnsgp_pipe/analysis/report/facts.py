"""The words beside a recording's plot."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.analysis.report.changes import Changes, MarkedStretch, MarkedStretches, Repair, shares_of
from rnsgp_pipe.analysis.report.notes import reader_findings
from rnsgp_pipe.analysis.report.spans import Spans
from rnsgp_pipe.analysis.report.table import spell_duration, spell_share, spell_trial
from rnsgp_pipe.version import RESULTS_VERSION

# Each fact is a heading and its text.
Facts = Iterator[tuple[str, str]]


class ReportedChannel(NamedTuple):
    """A channel's labels and model, and what is found of it as the recording is read."""

    name: str
    unit: str
    nu: float
    noise_std: float
    baseline_length_scale: float
    baseline_magnitude: float
    holdout_error: float
    holdout_coverage: float
    changes: Changes
    events: MarkedStretches

    def amount(self, value: float) -> str:
        """A value with the channel's unit: whole from a hundred to a million, and else to two significant digits."""
        number = f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.2g}"
        return f"{number} {self.unit}".rstrip()


def what_was_done(channel: ReportedChannel, lost: float, step: float, on_grid: bool) -> Facts:
    """Say how much of a channel was lost, bridged, rebuilt and changed, and how well its gaps are bridged.

    `lost` is the share that the channel lost, and `step` the usual time between the fit's samples.
    """
    changes = channel.changes
    shares = shares_of([changes])
    if np.isfinite(lost):
        yield "Lost", f"{spell_share(lost)} of the samples" if lost else "nothing"
    for kind in ("bridged", "rebuilt"):
        stretches = changes.stretches[kind]
        text = "nothing"
        if stretches.count:
            places = "one place" if stretches.count == 1 else f"{stretches.count:,} places"
            largest = _extent(kind, stretches.largest()[0], channel, step).replace(" ", " up to ", 1)
            text = f"{spell_share(shares[kind])} of the samples: {stretches.samples:,} in {places}, {largest}"
        yield kind.capitalize(), text
    if np.isfinite([channel.holdout_error, channel.holdout_coverage]).all():
        yield "How well", f"hidden gaps are {spell_trial(channel.holdout_error, channel.holdout_coverage)}"
    changed = f"{channel.amount(changes.change)} rms" if np.isfinite(changes.change) else "there are no data"
    if np.isfinite(shares["changed"]):
        changed = f"{spell_share(shares['changed'])} of the data's spread: {changed}"
    if on_grid:
        changed += ", with the move to an even grid"
    yield "Changed", changed


def of_repair(repair: Repair, channel: ReportedChannel, step: float) -> str:
    """The words of a link to a repair, such as "acc_x bridged for 0.3 s"."""
    return f"{channel.name} {repair.kind} {_extent(repair.kind, repair.stretch, channel, step)}"


def of_channel(channel: ReportedChannel, step: float) -> Facts:
    """Say how many events a channel has and what its model is, if the result holds the model."""
    if np.isfinite(channel.nu):
        longest = f", the longest {_length(channel.events.largest()[0], step)}" if channel.events.count else ""
        yield "Events", f"{channel.events.count:,}{longest}"
        baseline = f"ℓ = {channel.baseline_length_scale:.2g} s and σ = {channel.amount(channel.baseline_magnitude)}"
        yield "Model", f"ν = {channel.nu:g}, noise {channel.amount(channel.noise_std)}; at baseline {baseline}"


def of_spans(spans: Spans) -> Facts:
    """Say how much of a recording lies in bouts, at what cadence, and how much was not worn."""
    if spans.bouts is not None:
        counted = f" ({spans.cadence_counts})" if spans.cadence_counts else ""
        cadence = f", mostly near {spans.cadence:.2f} Hz{counted}" if spans.cadence else ""
        yield "Bouts", _total(spans.bouts) + cadence if spans.bouts.size else "none"
    if spans.unworn is not None:
        yield "Not worn", _total(spans.unworn) if spans.unworn.size else "never"
    elif spans.has_accelerometer:
        yield "Not worn", "the recording is too short to judge"


def of_recording(attributes: Mapping[str, Any], on_grid: bool) -> Facts:
    """Say what a recording's attributes tell: its gaps, the reader's repairs, an earlier method, and its source."""
    reader = reader_findings(attributes)
    if reader.get("gaps") and not on_grid:
        is_filled = "filled_up_to" in attributes
        remedy = "the rows of short ones are put back" if is_filled else "--fill puts back the rows of short ones"
        yield "Gaps", f"{reader['gaps']} in the file's time stamps; {remedy}"
    if isinstance(repairs := attributes.get("repairs"), Mapping) and repairs:
        yield "Reader", ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in repairs.items())
    if isinstance(left_out := reader.get("left_out"), list) and left_out:
        yield "Left out", ", ".join(map(str, left_out))
    if (version := attributes.get("results_version", RESULTS_VERSION)) != RESULTS_VERSION:
        yield "Method", f"version {version}, not this release's {RESULTS_VERSION}; a run with --overwrite renews it"
    if "source" in attributes:
        yield "Source", str(attributes["source"])


def _total(spans: np.ndarray) -> str:
    """The number of some spans and their whole duration, in words."""
    return f"{spans.shape[1]:,}, {spell_duration(np.sum(spans[1] - spans[0]))} in all"


def _extent(kind: str, stretch: MarkedStretch, channel: ReportedChannel, step: float) -> str:
    """How large a repair is: "for" a time if it was bridged, and else "by" an amount."""
    return f"for {_length(stretch, step)}" if kind == "bridged" else f"by {channel.amount(stretch.size)}"


def _length(stretch: MarkedStretch, step: float) -> str:
    return spell_duration(stretch.end - stretch.start + step)
