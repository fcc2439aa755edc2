"""Settings as plain mappings, and models as YAML files."""

import dataclasses
import difflib
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import registry
from rnsgp_pipe.models.nsgp import Outliers, Process
from rnsgp_pipe.models.penalties import L1

MODEL_FILE_VERSION = 1

# Fields that are younger than the format. Left out while at their default, they keep older readers and digests valid.
_ADDED = ("fill", "lean", "restore", "components", "follow_noise", "error_floor")
# The type that a field holds when its mapping names none.
_IMPLIED: dict[str, type] = {"length_scale": Process, "magnitude": Process, "penalty": L1, "outliers": Outliers}
# YAML 1.1 reads 1e-3 as text.
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")


def unknown_key(key: object, known: Iterable[str], where: str) -> InputError:
    """The error for a key that is not in `known`, naming the nearest that is."""
    names = sorted(known)
    if not names:
        return InputError(f"{where}: unknown key {key!r}; this takes none")
    nearest = difflib.get_close_matches(str(key).lower(), names, n=1, cutoff=0.0)[0]
    return InputError(f"{where}: unknown key {key!r}; the nearest is {nearest!r} (known: {', '.join(names)})")


def to_mapping(settings: Any) -> dict[str, Any]:
    """Any of the frozen types as JSON-ready data, which `from_mapping` reads back exactly."""
    kind = type(settings)
    if not (_is_settings(settings) and registry.has_only_fields(kind)):
        raise InputError(f"a {kind.__name__} cannot be saved, as its settings are unknown; make it a frozen dataclass")
    if isinstance(settings, registry.Serialisable):
        registry.register(kind)
    mapping: dict[str, Any] = {"type": registry.name_of(kind)}
    for field in registry.fields_of(kind):
        value = getattr(settings, field.name)
        is_unset = value is None and field.default is None
        is_unused_addition = field.name in _ADDED and value == field.default
        if is_unset or is_unused_addition:
            continue
        mapping[field.name] = _plain(value, f"{kind.__name__}.{field.name}")
        if type(value) is _IMPLIED.get(field.name):
            del mapping[field.name]["type"]
    return mapping


def _is_settings(value: object) -> bool:
    return isinstance(value, registry.Serialisable) or dataclasses.is_dataclass(type(value))


def _plain(value: object, where: str) -> Any:
    """A field's value as numbers, text, lists and mappings. `where` names the field in the error."""
    if _is_settings(value):
        return to_mapping(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist()
    if isinstance(value, tuple | list):
        return [_plain(entry, where) for entry in value]
    if not isinstance(value, bool | int | float | str | None):
        raise InputError(
            f"{where} holds a {type(value).__name__}, which cannot be saved; use numbers, text, arrays and tuples"
        )
    return value


def from_mapping(mapping: object, where: str, default: type | None = None) -> Any:
    """Build the type that `mapping` names under "type", or else `default`. Errors start with `where`."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"{where}: expected `key: value` settings, not {mapping!r}")
    arguments = dict(mapping)
    names_its_type = "type" in arguments
    kind = default if default and not names_its_type else registry.named(arguments.pop("type", None), where)

    fields = {field.name: field for field in registry.fields_of(kind)}
    for key, value in arguments.items():
        if key not in fields:
            raise unknown_key(key, fields, where)
        arguments[key] = _rebuilt(value, f"{where}.{key}", fields[key])
    missing = [key for key, field in fields.items() if _is_required(field) and key not in arguments]
    if missing:
        raise InputError(f"{where}: {kind.__name__} needs {', '.join(missing)}")
    try:
        return kind(**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: {error}") from None


def _is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _rebuilt(value: object, where: str, field: dataclasses.Field[Any]) -> Any:
    """A field's value from plain data. A list becomes what the field's annotation says, and by default a tuple."""
    if isinstance(value, Mapping):
        return from_mapping(value, where, _IMPLIED.get(field.name))
    if isinstance(value, list):
        if re.search("ndarray|Floats", str(field.type), re.I):
            with suppress(TypeError, ValueError):
                return np.array(value, dtype=np.float64)
        items = [_rebuilt(entry, f"{where}[{index}]", field) for index, entry in enumerate(value)]
        return items if "list" in str(field.type) else tuple(items)
    return float(value) if isinstance(value, str) and _EXPONENT.fullmatch(value) else value


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model as YAML.

    Parameters
    ----------
    model : model or mapping
        One model, or a mapping from channel names to models. Types of your own are saved by their class name.
    path : str or path
        The file to write.

    Examples
    --------
    >>> from pathlib import Path
    >>> import rnsgp_pipe as rp
    >>> rp.save_model(rp.StationaryGP(nu=1.5), "model.yaml")
    >>> print(Path("model.yaml").read_text(), end="")
    version: 1
    model:
      type: StationaryGP
      nu: 1.5
      mean: 0.0
    """
    if isinstance(model, Mapping):
        body = {"channels": {str(name): to_mapping(channel_model) for name, channel_model in model.items()}}
    else:
        body = {"model": to_mapping(model)}
    text = yaml.safe_dump({"version": MODEL_FILE_VERSION, **body}, sort_keys=False, allow_unicode=True)
    Path(path).write_text(text, encoding="utf-8")


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read what `save_model` wrote. Nothing that the file names is imported, so define your own types first.

    Parameters
    ----------
    path : str or path
        The model file.

    Returns
    -------
    model or dict
        A model, or a dict from channel names to models.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.save_model({"acc_x": rp.StationaryGP(nu=1.5)}, "models.yaml")
    >>> rp.load_model("models.yaml")["acc_x"].nu
    1.5
    """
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
        return {str(name): from_mapping(mapping, f"{where}: {name}") for name, mapping in document["channels"].items()}
    raise InputError(f"{where}: expected the keys version and either model or channels, not {list(document)}")
