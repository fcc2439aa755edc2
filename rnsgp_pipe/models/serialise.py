"""Settings as plain mappings, and models as YAML files."""

import dataclasses
import difflib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models.algorithms import ADMM, Subgradient
from rnsgp_pipe.models.baselines import SparseGP, StationaryGP
from rnsgp_pipe.models.calibration import Calibration
from rnsgp_pipe.models.nsgp import BatchNSGP, Outliers, Process, StateSpaceNSGP
from rnsgp_pipe.models.penalties import L1, Derivative, Difference

MODEL_FILE_VERSION = 1

_MODELS = (StateSpaceNSGP, BatchNSGP, StationaryGP, SparseGP)
_PARTS = (Calibration, Process, Outliers, L1, Difference, Derivative, ADMM, Subgradient)
_TYPES: dict[str, type] = {kind.__name__: kind for kind in _MODELS + _PARTS}
# Where a field can hold only one type, its mapping need not name it.
_IMPLIED: dict[str, type] = {"length_scale": Process, "magnitude": Process, "penalty": L1, "outliers": Outliers}
# YAML 1.1 reads 1e-3 as text.
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")


def unknown_key(key: object, known: Iterable[str], where: str) -> InputError:
    """The error for a key that is not in `known`, naming the nearest that is."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(key).lower(), names, n=1, cutoff=0.0)[0]
    return InputError(f"{where}: unknown key {key!r}; the nearest is {nearest!r} (known: {', '.join(names)})")


def to_mapping(settings: Any) -> dict[str, Any]:
    """Any of the frozen types as JSON-ready data, which `from_mapping` reads back exactly."""
    mapping: dict[str, Any] = {"type": type(settings).__name__}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if (value is None and field.default is None) or (field.name == "restore" and value == field.default):
            continue
        if dataclasses.is_dataclass(value):
            value = to_mapping(value)
            if field.name in _IMPLIED:
                del value["type"]
        elif isinstance(value, np.ndarray | np.generic | tuple):
            value = np.asarray(value).tolist()
        mapping[field.name] = value
    return mapping


def from_mapping(mapping: object, where: str, default: type | None = None) -> Any:
    """Build the type that `mapping` names under "type", or else `default`. Errors start with `where`."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"{where}: expected `key: value` settings, not {mapping!r}")
    given = dict(mapping)
    name = given.pop("type", default and default.__name__)
    if not isinstance(name, str) or name not in _TYPES:
        raise InputError(f"{where}: type must be one of {', '.join(_TYPES)}, not {name!r}")
    fields = {field.name: field for field in dataclasses.fields(_TYPES[name])}
    for key, value in given.items():
        if key not in fields:
            raise unknown_key(key, fields, where)
        if isinstance(value, Mapping):
            given[key] = from_mapping(value, f"{where}.{key}", _IMPLIED.get(key))
        elif isinstance(value, str) and _EXPONENT.fullmatch(value):
            given[key] = float(value)
    if missing := [key for key, field in fields.items() if field.default is dataclasses.MISSING and key not in given]:
        raise InputError(f"{where}: {name} needs {', '.join(missing)}")
    try:
        return _TYPES[name](**given)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, or a mapping from channel names to models, as YAML."""
    if isinstance(model, Mapping):
        body = {"channels": {str(name): to_mapping(each) for name, each in model.items()}}
    else:
        body = {"model": to_mapping(model)}
    text = yaml.safe_dump({"version": MODEL_FILE_VERSION, **body}, sort_keys=False, allow_unicode=True)
    Path(path).write_text(text, encoding="utf-8")


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read what `save_model` wrote: a model, or a dict from channel names to models."""
    try:
        document = yaml.safe_load(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read the model file ({error.strerror}); check the path") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: not a YAML model file; write one with save_model ({error})") from None
    return from_document(document, str(path))


def from_document(document: object, where: str) -> Any:
    """The model, or the models by channel, in a parsed model file."""
    if not isinstance(document, Mapping) or "version" not in document:
        raise InputError(f"{where}: not a model file, as it has no version; write one with save_model")
    if document["version"] != MODEL_FILE_VERSION:
        raise InputError(
            f"{where}: model file version {document['version']!r}, but this release reads {MODEL_FILE_VERSION}; "
            "upgrade rnsgp-pipe"
        )
    if set(document) == {"version", "model"}:
        return from_mapping(document["model"], f"{where}: model")
    if set(document) == {"version", "channels"} and isinstance(document["channels"], Mapping):
        return {str(name): from_mapping(each, f"{where}: {name}") for name, each in document["channels"].items()}
    raise InputError(f"{where}: expected the keys version and either model or channels, not {list(document)}")
