"""The sections of a catalog that hold settings, and how each layer overrides the one below."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rnsgp_pipe.catalog import document as catalog_yaml
from rnsgp_pipe.catalog.document import YamlNode
from rnsgp_pipe.catalog.small_files import read_text
from rnsgp_pipe.catalog.specs import ModelSettings, Output
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, locate
from rnsgp_pipe.models import ADMM, Algorithm, Calibration, StateSpaceNSGP, Windows, from_mapping, to_mapping
from rnsgp_pipe.models.serialise import from_document
from rnsgp_pipe.readers import OPTIONS, ReadOptions

SECTIONS = ("model", "algorithm", "windows", "output", "read", "metadata", "storage_options", "join")


@dataclass(frozen=True)
class Settings:
    """What a catalog's `defaults`, an entry and the caller can each set.

    Only the caller sets `join_synchronised` and `subject_from`.
    """

    model: ModelSettings = field(default_factory=Calibration)
    algorithm: Algorithm = field(default_factory=ADMM)
    windows: Windows = field(default_factory=Windows)
    output: Output = field(default_factory=Output)
    read: ReadOptions = field(default_factory=ReadOptions)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    storage_options: Mapping[str, Any] = field(default_factory=dict)
    join: bool | None = None
    join_synchronised: bool = False
    subject_from: str | None = None


def load_yaml(location: Location, notes: list[str]) -> YamlNode:
    return catalog_yaml.parse(read_text(location, catalog_yaml.MAX_BYTES, notes), str(location))


def layered(base: Settings, sections: Mapping[str, YamlNode], catalog: Location) -> Settings:
    """`base`, with each key that the sections give put in its place. An empty section gets the built-in default."""
    changes: dict[str, Any] = {}
    for name, node in sections.items():
        if name in SECTIONS and node.is_null:
            changes[name] = getattr(Settings(), name)
        elif name == "join":
            changes[name] = node.flag()
        elif name == "model":
            changes[name] = _model(base.model, node, catalog)
        elif name == "algorithm":
            changes[name] = _algorithm(base.algorithm, node)
        elif name in ("windows", "output"):
            changes[name] = with_fields(getattr(base, name), node)
        elif name == "read":
            changes[name] = _read_options(base.read, node)
        elif name in ("metadata", "storage_options"):
            added = {key: value.data() for key, value in node.mapping().items()}
            changes[name] = {**getattr(base, name), **added}
    return replace(base, **changes)


def with_fields(settings: Any, node: YamlNode) -> Any:
    """A copy of the dataclass `settings`, with the fields that `node` gives. One left empty gets its default."""
    defaults = {setting.name: setting.default for setting in dataclasses.fields(settings)}
    # One at a time, so that a refusal names the line at fault.
    for name, child in node.fields(defaults).items():
        is_reset = child.is_null and defaults[name] is not dataclasses.MISSING
        value = defaults[name] if is_reset else _typed(child)
        settings = built(child.where, replace, settings, **{name: value})
    return settings


def built(where: str, build: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call `build`. If it refuses its input, put `where` (a file and a line) in front of its message."""
    try:
        return build(*arguments, **keywords)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def pinned(settings: Any, pins: Any, where: str) -> Any:
    """A model or algorithm with the fields in `pins` replaced. Pins that name a `type` replace all of it.

    If `settings` has a model for each channel, all of them get the pins.
    """
    if not isinstance(pins, Mapping):
        raise InputError(f"{where}: expected `key: value` lines, not {pins!r}")
    if isinstance(pins.get("outliers"), bool):
        # `true` is short for the outlier model with its default settings.
        pins = {**pins, "outliers": {} if pins["outliers"] else None}
    if "type" in pins:
        return from_mapping(pins, where)
    if isinstance(settings, Mapping):
        return {channel: pinned(model, pins, where) for channel, model in settings.items()}
    # An empty value stands for the default, except where None is itself a setting.
    never_none = {setting.name for setting in dataclasses.fields(settings) if "None" not in str(setting.type)}
    merged = to_mapping(settings) | dict(pins)
    kept = {key: value for key, value in merged.items() if value is not None or key not in never_none}
    return from_mapping(kept, where) if pins else settings


def checked_model(model: Any, where: str) -> ModelSettings:
    """`model`, which may be a mapping of models by channel, if the windowed pipeline can run it."""
    is_by_channel = isinstance(model, Mapping) and len(model) > 0
    channel_models = model.values() if is_by_channel else [model]
    for channel_model in channel_models:
        if not isinstance(channel_model, Calibration | StateSpaceNSGP):
            kind = type(channel_model).__name__
            raise InputError(f"{where}: a run takes a StateSpaceNSGP or settings to pin, not {kind}")
    return dict(model) if is_by_channel else model


def model_file(location: Location) -> ModelSettings:
    """The model, or the models by channel, that a file holds."""
    document = load_yaml(location, []).data()
    model = from_document(document, str(location))
    return checked_model(model, str(location))


def path_in(node: YamlNode, catalog: Location, storage_options: Mapping[str, Any] | None = None) -> Location:
    """A path relative to the catalog, which may have been written on Windows."""
    if node.is_null:
        raise node.refusal("a path")
    path = node.text()
    is_url = "://" in path
    if not is_url:
        path = path.replace("\\", "/")
    return built(node.where, locate, path, storage_options or {}, catalog)


def _model(base: ModelSettings, node: YamlNode, catalog: Location) -> ModelSettings:
    """The `model` section: settings to pin on `base`, the word `auto`, or the path of a model file."""
    if isinstance(node.value, dict):
        model = pinned(base, _typed(node), node.where)
        return checked_model(model, node.where)
    if node.text().lower() == "auto":
        return Calibration()
    return built(node.where, model_file, path_in(node, catalog))


def _algorithm(base: Algorithm, node: YamlNode) -> Algorithm:
    """The `algorithm` section: settings to change in `base`, or a `type` with its own."""
    algorithm = pinned(base, _typed(node), node.where)
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"{node.where}: the algorithm's type must be ADMM or Subgradient")
    return algorithm


def _typed(node: YamlNode) -> Any:
    """Data in which every scalar that can be a number or a flag is one, and keys are in lower case."""
    if isinstance(node.value, dict):
        return {name: _typed(child) for name, child in node.fields(None).items()}
    if isinstance(node.value, list):
        return [_typed(child) for child in node.value]
    for convert in (node.number, node.flag):
        try:
            return convert()
        except InputError:
            continue
    return None if node.is_null else node.value


def _read_options(base: ReadOptions, node: YamlNode) -> ReadOptions:
    """The `read` section. All but the sample rate stays text, since a column may be called `1` or `no`."""
    option_names = [option.name for option in OPTIONS]
    options = base
    for name, child in node.fields(option_names).items():
        if child.is_null:
            value = None
        elif name == "sample_rate":
            value = _typed(child)
        else:
            value = _as_text(child)
        options = built(child.where, replace, options, **{name: value})
    return options


def _as_text(node: YamlNode) -> Any:
    """Text, or a list or mapping of texts, with nothing read as a number or a flag."""
    if isinstance(node.value, dict):
        return {name: child.text() for name, child in node.value.items()}
    if isinstance(node.value, list):
        return [child.text() for child in node.value]
    return node.value
