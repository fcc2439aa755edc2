"""The last stage before publication: the small arrays, and the metadata that will describe all the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnsgp_pipe.models import StateSpaceNSGP, to_mapping, variables
from rnsgp_pipe.pipeline.fingerprint import describe
from rnsgp_pipe.pipeline.stages.stored import Result
from rnsgp_pipe.pipeline.work import Job
from rnsgp_pipe.store.arrays import Array, Document
from rnsgp_pipe.store.nodes import Node
from rnsgp_pipe.version import RESULTS_VERSION, __version__

_COORDINATES = ("units", "window_start", "window_stop")


def finish(job: Job, result: Result) -> Node:
    found, models, grid = job.found, result.models, result.grid
    tiling = found.tiling if grid is None else grid.tiling

    arrays = _write_small(job, result)
    stamps, observed = job.inputs(found.tiling, len(found.channels))
    own_time = stamps.path.rpartition("/")[2]
    arrays[own_time] = stamps.document([own_time], _time_attributes(job))
    arrays["time"] = job.array("time", np.int64, tiling).document(["time"], _time_attributes(job))
    arrays["observed"] = _document(job, observed, [own_time, "channel"])
    for name in result.names:
        kind = variables.VARIABLES[name]
        own_tiling, dimension = (found.tiling, own_time) if kind.axis == variables.MEASURED else (tiling, "time")
        arrays[name] = _document(job, job.array(name, kind.dtype, own_tiling, len(models)), [dimension, "channel"])

    attributes = _provenance(job, models) | {"summary": _figures(job, result)} | result.attributes
    return Node(attributes, dict(sorted(arrays.items())))


def _write_small(job: Job, result: Result) -> dict[str, Document]:
    found, windows, window = job.found, result.windows, job.spec.windows.window
    starts = np.arange(0, found.tiling.rows, window, dtype=np.int64)
    by_channel = {"channel": np.array(found.channels, object), "units": np.array(found.units, object)}
    by_channel |= result.by_channel
    by_window = {"window_start": starts, "window_stop": np.minimum(starts + window, found.tiling.rows)}

    files: dict[str, bytes] = {}
    documents = {}
    for dimensions, group in ((["channel"], by_channel), (["window"], by_window), (["window", "channel"], windows)):
        for name, values in group.items():
            array = Array.whole(f"{job.path}/{name}", job.slot, values)
            files |= array.encode(0, values)
            documents[name] = _document(job, array, dimensions)
    job.write(files)
    return documents


def _document(job: Job, array: Array, dimensions: list[str]) -> Document:
    name = array.path.rpartition("/")[2]
    attributes = variables.attributes(name, job.found.units)
    if name not in ("channel", *_COORDINATES):
        attributes["coordinates"] = " ".join(_COORDINATES if "window" in dimensions else _COORDINATES[:1])
    return array.document(dimensions, attributes)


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
        "metadata": dict(spec.metadata),
        "models": {name: to_mapping(model) for name, model in zip(found.channels, models, strict=True)},
        "algorithm": to_mapping(spec.algorithm),
        "window": spec.windows.window,
        "overlap": spec.windows.overlap,
        "repairs": found.reader["repairs"],
        "reader": {name: value for name, value in found.reader.items() if name != "repairs"},
        "rnsgp_version": __version__,
        "results_version": RESULTS_VERSION,
        "fingerprint": job.fingerprint,
        **table,
    }


def _figures(job: Job, result: Result) -> dict[str, Any]:
    found, models, windows = job.found, result.models, result.windows
    values = result.totals["samples"].sum()
    pairs = zip(models, found.units, strict=True)
    noise = [variables.model_values(model)["noise_std"] for model, unit in pairs if unit == found.units[0]]
    weights = np.where(np.isfinite(windows["whiteness"]), windows["observed_samples"], 0)
    whiteness = (np.nan_to_num(windows["whiteness"]) * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
    figures = {
        "samples": found.tiling.rows,
        "channels": len(models),
        "duration": (found.end - found.starts[0]) / 1e9,
        "rate": found.reader["sample_rate"],
        "gaps": found.reader["gaps"],
        "longest_gap": found.reader["longest_gap_s"],
        "missing": 1 - windows["observed_samples"].sum() / values,
        "repairs": sum(found.reader["repairs"].values()),
        "noise_std": np.median(noise),
        "active": windows["active_samples"].sum() / values,
        "converged": windows["converged"].mean(),
        "seam_disagreement": np.fmax.reduce(windows["seam_disagreement"], axis=None, initial=0.0),
        "whiteness": whiteness[np.argmax(np.abs(whiteness))] if weights.any() else None,
    }
    # JSON has no NaN.
    plain = {name: float(value) for name, value in figures.items() if value is not None and np.isfinite(value)}
    return plain | {"units": found.units[0]}
