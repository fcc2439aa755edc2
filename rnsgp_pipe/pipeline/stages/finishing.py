"""The last stage: write the small arrays, describe all of them, and publish the recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnsgp_pipe import version
from rnsgp_pipe.damage.shares import changed_share
from rnsgp_pipe.models import StateSpaceNSGP, to_mapping, variables
from rnsgp_pipe.pipeline.fingerprint import describe, size
from rnsgp_pipe.pipeline.stages.stored import Result
from rnsgp_pipe.pipeline.work import Job
from rnsgp_pipe.store.arrays import Array
from rnsgp_pipe.store.nodes import Node
from rnsgp_pipe.store.packing import packed_array, packed_files
from rnsgp_pipe.store.publish import publish
from rnsgp_pipe.store.verify import check_files

_COORDINATES = ("units", "window_start", "window_stop")


def finish(job: Job, result: Result) -> Node:
    """Publish a recording whose samples have all been written, and return it in brief."""
    found, models, grid = job.found, result.models, result.grid
    tiling = found.tiling if grid is None else grid.tiling
    node = Node(_provenance(job, models) | {"summary": _figures(job, result)} | result.attributes, {}, {})

    stamps, observed = job.inputs(found.tiling, len(found.channels))
    own_time = stamps.path.rpartition("/")[2]
    on_samples = {
        own_time: (stamps, [own_time], _time_attributes(job)),
        "time": (job.blocks("time", np.int64, tiling), ["time"], _time_attributes(job)),
        "observed": (observed, [own_time, "channel"], _attributes(job, "observed")),
    }
    for name in result.names:
        kind = variables.VARIABLES[name]
        own_tiling, dimension = (found.tiling, own_time) if kind.axis == variables.MEASURED else (tiling, "time")
        array = job.blocks(name, kind.dtype, own_tiling, len(models))
        on_samples[name] = (array, [dimension, "channel"], _attributes(job, name))
    for name, (blocks, dimensions, attributes) in on_samples.items():
        if job.stores(name):
            array, files = _in_place(job, name, blocks, result.files)
            node.add(array, dimensions, attributes, files)
    if not_stored := [name for name in ("observed", *result.names) if not job.stores(name)]:
        node.attributes[variables.NOT_STORED] = not_stored
    _write_small(job, result, node)
    if result.summing is not None:
        result.summing.add_to(node)

    if found.tiling.shards > 1:
        # Its first blocks may have been written long ago, by a run that was killed.
        check_files(job.folder, job.path, node)
    publish(job.folder, job.path, node._replace(arrays=dict(sorted(node.arrays.items()))))
    return node.brief()


def _in_place(job: Job, name: str, blocks: Array, written: dict[str, str]) -> tuple[Array, dict[str, str]]:
    """The array as it is published, and its files' checksums. Blocks that lie in the work are packed into it.

    They stay there until the recording is published, so this can be repeated after a kill.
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
    found, windows, window = job.found, result.windows, job.spec.windows.window
    starts = np.arange(0, found.tiling.rows, window, dtype=np.int64)
    by_channel = {"channel": np.array(found.channels, object), "units": np.array(found.units, object)}
    by_channel |= result.by_channel
    by_window = {"window_start": starts, "window_stop": np.minimum(starts + window, found.tiling.rows)}

    files: dict[str, bytes] = {}
    for dimensions, group in ((["channel"], by_channel), (["window"], by_window), (["window", "channel"], windows)):
        for name, values in group.items():
            files |= node.add_whole(f"{job.path}/{name}", job.separator, values, dimensions, _attributes(job, name))
    job.write(files)


def _attributes(job: Job, name: str) -> dict[str, str]:
    attributes = variables.attributes(name, job.found.units)
    if name not in ("channel", *_COORDINATES):
        is_on_windows = variables.VARIABLES[name].axis == variables.WINDOW
        attributes["coordinates"] = " ".join(_COORDINATES if is_on_windows else _COORDINATES[:1])
    return attributes


def _time_attributes(job: Job) -> dict[str, str]:
    if not job.found.absolute:
        return {"long_name": "elapsed time", "units": "nanoseconds", "dtype": "timedelta64[ns]"}
    zone = job.found.reader.get("time_zone")
    encoding = {"units": "nanoseconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
    return {"long_name": "time", **encoding} | ({"time_zone": zone} if zone else {})


def _provenance(job: Job, models: Sequence[StateSpaceNSGP]) -> dict[str, Any]:
    spec, found = job.spec, job.found
    table = {} if job.part is None else {"table": {"key": list(job.part.table), "subjects": job.part.subjects}}
    return {
        "subject": spec.subject,
        "recording": spec.name,
        "source": describe(spec.source),
        "source_checksum": found.source_checksum,
        "source_stamp": found.source_stamp,
        "source_size": size(spec.source),
        "metadata": dict(spec.metadata),
        "models": {name: to_mapping(model) for name, model in zip(found.channels, models, strict=True)},
        "algorithm": to_mapping(spec.algorithm),
        "window": spec.windows.window,
        "overlap": spec.windows.overlap,
        "repairs": found.reader["repairs"],
        "reader": {name: value for name, value in found.reader.items() if name != "repairs"},
        "rnsgp_version": version.__version__,
        "results_version": version.RESULTS_VERSION,
        "fingerprint": job.fingerprint,
        **table,
    }


def _figures(job: Job, result: Result) -> dict[str, Any]:
    found, models, windows = job.found, result.models, result.windows
    totals = result.totals
    values = totals["samples"].sum()
    pairs = zip(models, found.units, strict=True)
    noise = [variables.model_values(model)["noise_std"] for model, unit in pairs if unit == found.units[0]]
    weights = np.where(np.isfinite(windows["whiteness"]), windows["observed_samples"], 0)
    whiteness = (np.nan_to_num(windows["whiteness"]) * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
    figures: dict[str, Any] = {
        "samples": found.tiling.rows,
        "channels": len(models),
        "duration": (found.end - found.starts[0]) / 1e9,
        "rate": found.reader["sample_rate"],
        "gaps": found.reader["gaps"],
        "longest_gap": found.reader["longest_gap_s"],
        "missing": 1 - windows["observed_samples"].sum() / values,
        "lost": found.reader.get("lost"),
        **{name: _over_channels(result.by_channel[name]) for name in ("holdout_error", "holdout_coverage")},
        "repairs": sum(found.reader["repairs"].values()),
        "noise_std": np.median(noise),
        "active": windows["active_samples"].sum() / values,
        "converged": windows["converged"].mean(),
        "seam_disagreement": np.fmax.reduce(windows["seam_disagreement"], axis=None, initial=0.0),
        "whiteness": whiteness[np.argmax(np.abs(whiteness))] if weights.any() else None,
        "changed": changed_share(totals["residual"], totals["spread"]),
        **{name: totals[name].sum() for name in ("bridged", "clipped") if name in totals},
    }
    # JSON has no NaN.
    plain = {name: float(value) for name, value in figures.items() if value is not None and np.isfinite(value)}
    return plain | {"units": found.units[0]}


def _over_channels(figures: np.ndarray) -> float | None:
    """The mean of a figure over the channels that have it."""
    return float(np.nanmean(figures)) if np.isfinite(figures).any() else None
