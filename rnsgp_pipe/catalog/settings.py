"""The sections of a catalog that hold settings, and how each layer overrides the one below."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rnsgp_pipe.catalog import document as catalog_yaml
from rnsgp_pipe.catalog.document import YamlNode
from rnsgp_pipe.catalog.search import read_text
from rnsgp_pipe.catalog.specs import JOBQUEUE_OPTIONS, TLS, ClusterSettings, JobQueue, ModelSettings, Output
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, locate
from rnsgp_pipe.models import ADMM, Algorithm, Calibration, StateSpaceNSGP, Windows, from_mapping, to_mapping
from rnsgp_pipe.models.serialise import from_document
from rnsgp_pipe.readers import OPTIONS, ReadOptions

SECTIONS = ("model", "algorithm", "windows", "output", "read", "metadata", "storage_options", "join")

_SHELL_SAFE = re.compile(r"[\w/.][\w.,:=+@%/-]*")


@dataclass(frozen=True)
class Settings:
    """What `defaults`, an entry and the caller can each set. Only the caller sets the last two."""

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
    """`base`, with each key that the sections give put in its place. An empty one gets the built-in default."""
    changes: dict[str, Any] = {}
    for name, node in sections.items():
        if name in SECTIONS and node.is_null:
            changes[name] = getattr(Settings(), name)
        elif name == "join":
            changes[name] = node.flag()
        elif name == "model":
            changes[name] = _model(base.model, node, catalog)
        elif name == "algorithm":
            changes[name] = pinned(base.algorithm, _typed(node), node.where)
            if not isinstance(changes[name], Algorithm):
                raise InputError(f"{node.where}: the algorithm's type must be ADMM or Subgradient")
        elif name in ("windows", "output"):
            changes[name] = with_fields(getattr(base, name), node)
        elif name == "read":
            changes[name] = _read_options(base.read, node)
        elif name in ("metadata", "storage_options"):
            changes[name] = {**getattr(base, name), **{key: each.data() for key, each in node.mapping().items()}}
    return replace(base, **changes)


def with_fields(settings: Any, node: YamlNode) -> Any:
    """A frozen type whose fields are numbers and flags, with those that `node` gives. An empty one is reset."""
    defaults = {each.name: each.default for each in dataclasses.fields(settings)}
    for name, each in node.fields(defaults).items():
        value = defaults[name] if each.is_null and defaults[name] is not dataclasses.MISSING else _typed(each)
        settings = built(each.where, replace, settings, **{name: value})
    return settings


def built(where: str, build: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """The result of `build`, whose refusal starts with `where`."""
    try:
        return build(*arguments, **keywords)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def pinned(settings: Any, pins: Any, where: str) -> Any:
    """A model or algorithm with some fields replaced. Pins that name a `type` replace all of it."""
    if not isinstance(pins, Mapping):
        raise InputError(f"{where}: expected `key: value` lines, not {pins!r}")
    if isinstance(pins.get("outliers"), bool):
        pins = {**pins, "outliers": {} if pins["outliers"] else None}
    if "type" in pins:
        return from_mapping(pins, where)
    if isinstance(settings, Mapping):
        return {channel: pinned(each, pins, where) for channel, each in settings.items()}
    # An empty value stands for the default, except where None is itself a setting.
    reset = {each.name for each in dataclasses.fields(settings) if "None" not in str(each.type)}
    given = to_mapping(settings) | dict(pins)
    merged = {key: each for key, each in given.items() if each is not None or key not in reset}
    return from_mapping(merged, where) if pins else settings


def checked_model(model: Any, where: str) -> ModelSettings:
    """`model`, if the windowed pipeline can run it."""
    for each in model.values() if isinstance(model, Mapping) and model else [model]:
        if not isinstance(each, Calibration | StateSpaceNSGP):
            raise InputError(f"{where}: a run takes a StateSpaceNSGP or settings to pin, not {type(each).__name__}")
    return dict(model) if isinstance(model, Mapping) else model


def model_file(location: Location) -> ModelSettings:
    document = load_yaml(location, []).data()
    return checked_model(from_document(document, str(location)), str(location))


def path_in(node: YamlNode, catalog: Location, storage_options: Mapping[str, Any] | None = None) -> Location:
    """A path relative to the catalog, which may have been written on Windows."""
    if node.is_null:
        raise node.refusal("a path")
    text = node.text() if "://" in node.text() else node.text().replace("\\", "/")
    return built(node.where, locate, text, storage_options or {}, catalog)


def _model(base: ModelSettings, node: YamlNode, catalog: Location) -> ModelSettings:
    if isinstance(node.value, dict):
        return checked_model(pinned(base, _typed(node), node.where), node.where)
    if node.text().lower() == "auto":
        return Calibration()
    return built(node.where, model_file, path_in(node, catalog))


def _typed(node: YamlNode) -> Any:
    """Data in which every scalar that can be a number or a flag is one, and keys are in lower case."""
    if isinstance(node.value, dict):
        return {name: _typed(each) for name, each in node.fields(None).items()}
    if isinstance(node.value, list):
        return [_typed(each) for each in node.value]
    for convert in (node.number, node.flag):
        try:
            return convert()
        except InputError:
            continue
    return None if node.is_null else node.value


def _read_options(base: ReadOptions, node: YamlNode) -> ReadOptions:
    for name, each in node.fields([option.name for option in OPTIONS]).items():
        value = _typed(each) if name == "sample_rate" else _as_text(each)
        base = built(each.where, replace, base, **{name: None if each.is_null else value})
    return base


def _as_text(node: YamlNode) -> Any:
    if isinstance(node.value, dict):
        return {name: each.text() for name, each in node.value.items()}
    return [each.text() for each in node.value] if isinstance(node.value, list) else node.value


def cluster_settings(node: YamlNode, catalog: Location) -> ClusterSettings:
    readers: dict[str, Callable[[YamlNode], Any]] = {
        "scheduler": YamlNode.text,
        "workers": YamlNode.number,
        "patience": YamlNode.number,
        "host": _shell_safe,
        "jobqueue": _jobqueue,
        "tls": lambda tls: _tls(tls, catalog),
    }
    given = {name: readers[name](each) for name, each in node.fields(readers).items() if not each.is_null}
    return built(node.where, ClusterSettings, **given)


def _jobqueue(node: YamlNode) -> JobQueue:
    for name, each in node.fields(None).items():
        if re.search("prologue|epilogue|extra|command|python|shebang|scheduler_options", name):
            raise InputError(
                f"{each.where}: {name} can run commands, and nothing in a catalog is executed; "
                "set it in Dask's own jobqueue.yaml"
            )
    given = node.fields(("kind", "jobs", *JOBQUEUE_OPTIONS))
    if "kind" not in given:
        raise InputError(f"{node.where}: jobqueue needs a kind, such as slurm, pbs or sge")
    kind = given.pop("kind").text().lower()
    jobs = given.pop("jobs").number() if "jobs" in given else 1
    counts = ("cores", "death_timeout", "job_cpu", "ncpus", "processes")
    readers = dict.fromkeys(counts, YamlNode.number) | dict.fromkeys(("local_directory", "log_directory"), _job_folder)
    options = {name: readers.get(name, _shell_safe)(each) for name, each in given.items()}
    return built(node.where, JobQueue, kind, jobs, options)


def _shell_safe(node: YamlNode) -> str:
    """Text that goes into a job script, where it must stay one word of data."""
    text = re.sub(r"(?i)(?<=\d) (?=[kmgt]i?b$)", "", node.text())
    if not _SHELL_SAFE.fullmatch(text):
        raise node.refusal("one word of letters, digits and . , : = + @ % / - _")
    return text


def _job_folder(node: YamlNode) -> str:
    """A path that goes into a job script in quotes, so it may hold spaces."""
    if not _SHELL_SAFE.fullmatch(node.text().replace(" ", "_")):
        raise node.refusal("a path of letters, digits, spaces and . , : = + @ % / - _")
    return node.text()


def _tls(node: YamlNode, catalog: Location) -> TLS:
    given = node.fields(("ca_file", "cert", "key"))
    if not {"ca_file", "cert"} <= set(given):
        raise InputError(f"{node.where}: tls needs ca_file and cert, and key unless the certificate holds it")
    paths = {name: path_in(each, catalog).url for name, each in given.items()}
    for name, path in paths.items():
        if not os.path.isfile(path):
            raise InputError(f"{given[name].where}: {name} must be the path of a PEM file on this machine")
    return TLS(**paths)
