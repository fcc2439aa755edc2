"""The last stage: write the small arrays, describe all of them, and publish the recording.

A job is the recording to be done. A node describes its result: the attributes, the arrays and their checksums. A tiling
says how an array's rows are cut into files, and the grid is the even times of a resampled result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnsgp_pipe import version
from rnsgp_pipe.damage.shares import changed_share
from rnsgp_pipe.models import StateSpaceNSGP, to_mapping, variables
from rnsgp_pipe.pipeline.fingerprint import describe, size
from rnsgp_pipe.pipeline.products import Arrays
from rnsgp_pipe.pipeline.stages.stored import Result
from rnsgp_pipe.pipeline.work import Job
from rnsgp_pipe.store.arrays import Array
from rnsgp_pipe.store.nodes import Node
from rnsgp_pipe.store.packing import packed_array, packed_files
from rnsgp_pipe.store.publish import publish
from rnsgp_pipe.store.verify import check_files

# The non-index coordinates. xarray recognises them only if each variable lists them in its attributes.
_CHANNEL_COORDINATES = ("units",)
_COORDINATES = (*_CHANNEL_COORDINATES, "window_start", "window_stop")


def finish(job: Job, result: Result) -> Node:
    """Publish a recording whose samples have all been written, and return the abridged node that the run keeps."""
    attributes = _provenance(job, result.models) | {"summary": _figures(job, result)} | result.attributes
    node = Node(attributes, arrays={}, checksums={})
    _describe_samples(job, result, node)
    _write_small(job, result, node)
    if result.summing is not None:
        result.summing.add_to(node)

    if job.source_facts.tiling.shards > 1:
        # A recording of several blocks may have been resumed after a kill, so verify the files written earlier.
        check_files(job.folder, job.path, node)
    publish(job.folder, job.path, node._replace(arrays=dict(sorted(node.arrays.items()))))
    return node.brief()


def _describe_samples(job: Job, result: Result, node: Node) -> None:
    """Add the arrays that have a row for each time to `node`, and list the variables that are not stored."""
    input_tiling = job.source_facts.tiling
    output_tiling = input_tiling if result.grid is None else result.grid.tiling
    channels = len(job.source_facts.channels)
    stamps, observed = job.inputs(input_tiling, channels)
    # The name of the input's time axis. Without a grid it is "time", and the first two keys below coincide.
    input_time = stamps.path.rpartition("/")[2]
    arrays = {
        input_time: (stamps, [input_time], _time_attributes(job)),
        "time": (job.blocks("time", np.int64, output_tiling), ["time"], _time_attributes(job)),
        "observed": (observed, [input_time, "channel"], _attributes(job, "observed")),
    }
    for name in result.names:
        variable = variables.VARIABLES[name]
        is_on_input = variable.axis == variables.MEASURED
        tiling = input_tiling if is_on_input else output_tiling
        time = input_time if is_on_input else "time"
        arrays[name] = (job.blocks(name, variable.dtype, tiling, channels), [time, "channel"], _attributes(job, name))

    for name, (blocks, dimensions, attributes) in arrays.items():
        if job.stores(name):
            array, checksums = _in_place(job, name, blocks, result.files)
            node.add(array, dimensions, attributes, checksums)
    not_stored = [name for name in ("observed", *result.names) if not job.stores(name)]
    if not_stored:
        node.attributes[variables.NOT_STORED] = not_stored


def _in_place(job: Job, name: str, blocks: Array, written: dict[str, str]) -> tuple[Array, dict[str, str]]:
    """Put an array in its final place, and return it with its files' checksums.

    `written` has the checksums of the files of `blocks`.

    Blocks that lie in the work folder are packed into fewer files at the array's final place. They stay in the work
    folder until the recording is published, so this can be repeated after a kill.
    """
    path = f"{job.path}/{name}"
    if blocks.path == path:
        return blocks, written
    packed = packed_array(blocks, path)
    checksums = {}
    for file in packed_files(job.folder, blocks, packed, written):
        job.write({file.key: file.data})
        checksums[file.key] = file.checksums
    return packed, checksums


def _write_small(job: Job, result: Result, node: Node) -> None:
    """Write the arrays that have a value for each channel or window, and add them to the `node`."""
    ingested = job.source_facts
    rows = ingested.tiling.rows
    window = job.spec.windows.window
    starts = np.arange(0, rows, window, dtype=np.int64)
    by_channel = {"channel": np.array(ingested.channels, object), "units": np.array(ingested.units, object)}
    by_channel |= result.by_channel
    by_window = {"window_start": starts, "window_stop": np.minimum(starts + window, rows)}
    by_dimensions = {("channel",): by_channel, ("window",): by_window, ("window", "channel"): result.windows}

    files: dict[str, bytes] = {}
    for dimensions, arrays in by_dimensions.items():
        for name, values in arrays.items():
            files |= node.add_whole(f"{job.path}/{name}", job.separator, values, dimensions, _attributes(job, name))
    job.write(files)


def _attributes(job: Job, name: str) -> dict[str, str]:
    """Return a variable's attributes: its meaning, its unit and, unless it is a coordinate, its coordinates."""
    attributes = variables.attributes(name, job.source_facts.units)
    if name not in ("channel", *_COORDINATES):
        is_on_windows = variables.VARIABLES[name].axis == variables.WINDOW
        attributes["coordinates"] = " ".join(_COORDINATES if is_on_windows else _CHANNEL_COORDINATES)
    return attributes


def _time_attributes(job: Job) -> dict[str, str]:
    """Return the attributes by which xarray decodes the stored nanoseconds, as dates or else as elapsed times."""
    if not job.source_facts.absolute:
        return {"long_name": "elapsed time", "units": "nanoseconds", "dtype": "timedelta64[ns]"}
    attributes = {
        "long_name": "time",
        "units": "nanoseconds since 1970-01-01 00:00:00",
        "calendar": "proleptic_gregorian",
    }
    if zone := job.source_facts.reader.get("time_zone"):
        attributes["time_zone"] = zone
    return attributes


def _provenance(job: Job, models: Sequence[StateSpaceNSGP]) -> dict[str, Any]:
    """Return the attributes that say where a result came from, and with what settings and models it was made."""
    spec = job.spec
    ingested = job.source_facts
    attributes = {
        "subject": spec.subject,
        "recording": spec.name,
        "source": describe(spec.source),
        "source_checksum": ingested.source_checksum,
        "source_stamp": ingested.source_stamp,
        "source_size": size(spec.source),
        "metadata": dict(spec.metadata),
        "models": {name: to_mapping(model) for name, model in zip(ingested.channels, models, strict=True)},
        "algorithm": to_mapping(spec.algorithm),
        "window": spec.windows.window,
        "overlap": spec.windows.overlap,
        "repairs": ingested.reader["repairs"],
        "reader": {name: value for name, value in ingested.reader.items() if name != "repairs"},
        "rnsgp_version": version.__version__,
        "results_version": version.RESULTS_VERSION,
        "fingerprint": job.fingerprint,
    }
    if job.part is not None:
        attributes["table"] = {"key": list(job.part.table), "subjects": job.part.subjects}
    return attributes


def _figures(job: Job, result: Result) -> dict[str, Any]:
    """Compute the recording's row of the summary, leaving out unknown figures. `store.summary` explains the columns."""
    ingested = job.source_facts
    windows = result.windows
    totals = result.totals
    value_count = totals["samples"].sum()
    figures: dict[str, Any] = {
        "samples": ingested.tiling.rows,
        "channels": len(result.models),
        "duration": (ingested.end - ingested.starts[0]) / 1e9,
        "rate": ingested.reader["sample_rate"],
        "gaps": ingested.reader["gaps"],
        "longest_gap": ingested.reader["longest_gap_s"],
        "missing": 1 - windows["observed_samples"].sum() / value_count,
        "lost": ingested.reader.get("lost"),
        "holdout_error": _over_channels(result.by_channel["holdout_error"]),
        "holdout_coverage": _over_channels(result.by_channel["holdout_coverage"]),
        "repairs": sum(ingested.reader["repairs"].values()),
        "noise_std": _median_noise(result.models, ingested.units),
        "active": windows["active_samples"].sum() / value_count,
        "converged": windows["converged"].mean(),
        "seam_disagreement": np.fmax.reduce(windows["seam_disagreement"], axis=None, initial=0.0),
        "whiteness": _worst_whiteness(windows),
        "changed": changed_share(totals["residual"], totals["spread"]),
    }
    for flag in ("bridged", "clipped"):
        if flag in totals:
            figures[flag] = totals[flag].sum()
    # JSON has no NaN.
    known = {name: float(value) for name, value in figures.items() if value is not None and np.isfinite(value)}
    return known | {"units": ingested.units[0]}


def _median_noise(models: Sequence[StateSpaceNSGP], units: Sequence[str]) -> float:
    """Return the median standard deviation of the noise, over the channels that have the first one's unit."""
    comparable = [model for model, unit in zip(models, units, strict=True) if unit == units[0]]
    return float(np.median([variables.model_values(model)["noise_std"] for model in comparable]))


def _worst_whiteness(windows: Arrays) -> float | None:
    """Return the lag-one correlation of the innovations in the channel where it is furthest from zero.

    A channel's correlation is the mean over its windows, weighted by their counts of measured samples. The result is
    None if no window has a correlation.
    """
    weights = np.where(np.isfinite(windows["whiteness"]), windows["observed_samples"], 0)
    if not weights.any():
        return None
    weighted_sums = (np.nan_to_num(windows["whiteness"]) * weights).sum(axis=1)
    by_channel = weighted_sums / np.maximum(weights.sum(axis=1), 1)
    return by_channel[np.argmax(np.abs(by_channel))]


def _over_channels(figures: np.ndarray) -> float | None:
    """Return the mean of one figure over the channels, ignoring NaN, or None if no channel has the figure."""
    return float(np.nanmean(figures)) if np.isfinite(figures).any() else None
