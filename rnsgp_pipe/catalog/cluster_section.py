"""Read a catalog's `cluster` section. Its values go into job scripts, so none may be able to run a command."""

import os
import re
from collections.abc import Callable
from typing import Any

from rnsgp_pipe.catalog.document import YamlNode
from rnsgp_pipe.catalog.settings import built, path_in
from rnsgp_pipe.catalog.specs import JOBQUEUE_OPTIONS, TLS, ClusterSettings, JobQueue
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location

# One word with no character that a shell acts on, and no dash at its start that would make it an option.
_SHELL_SAFE = re.compile(r"[\w/.][\w.,:=+@%/-]*")
# As in `16 GB`.
_SPACE_BEFORE_BYTE_UNIT = re.compile(r"(?i)(?<=\d) (?=[kmgt]i?b$)")

# These are found in the names of dask-jobqueue's options that hold shell commands or name code to load.
_RUNS_COMMANDS = re.compile("prologue|epilogue|extra|command|python|shebang|scheduler_options")
_NUMBER_OPTIONS = ("cores", "death_timeout", "job_cpu", "ncpus", "processes")
_FOLDER_OPTIONS = ("local_directory", "log_directory")


def cluster_settings(node: YamlNode, catalog: Location) -> ClusterSettings:
    """The settings in the `cluster` section. A key that is left empty keeps its default."""
    readers: dict[str, Callable[[YamlNode], Any]] = {
        "scheduler": YamlNode.text,
        "workers": YamlNode.number,
        "patience": YamlNode.number,
        "host": _shell_safe,
        "jobqueue": _jobqueue,
        "tls": lambda tls: _tls(tls, catalog),
    }
    values = {name: readers[name](child) for name, child in node.fields(readers).items() if not child.is_null}
    return built(node.where, ClusterSettings, **values)


def _jobqueue(node: YamlNode) -> JobQueue:
    """The `jobqueue` key: the kind of batch system, the number of jobs, and dask-jobqueue's harmless options."""
    for name, child in node.fields(None).items():
        if _RUNS_COMMANDS.search(name):
            raise InputError(
                f"{child.where}: {name} can run commands, and nothing in a catalog is executed; "
                "set it in Dask's own jobqueue.yaml"
            )
    keys = node.fields(("kind", "jobs", *JOBQUEUE_OPTIONS))
    if "kind" not in keys:
        raise InputError(f"{node.where}: jobqueue needs a kind, such as slurm, pbs or sge")
    kind = keys.pop("kind").text().lower()
    jobs = keys.pop("jobs").number() if "jobs" in keys else 1
    options = {name: _job_option(name, child) for name, child in keys.items()}
    return built(node.where, JobQueue, kind, jobs, options)


def _job_option(name: str, node: YamlNode) -> int | float | str:
    """The value of one of dask-jobqueue's options, in a form that is safe in a job script."""
    if name in _NUMBER_OPTIONS:
        return node.number()
    if name in _FOLDER_OPTIONS:
        return _job_folder(node)
    return _shell_safe(node)


def _shell_safe(node: YamlNode) -> str:
    """Text that goes into a job script, where it must stay one word of data."""
    text = _SPACE_BEFORE_BYTE_UNIT.sub("", node.text())
    if not _SHELL_SAFE.fullmatch(text):
        raise node.refusal("one word of letters, digits and . , : = + @ % / - _")
    return text


def _job_folder(node: YamlNode) -> str:
    """A path that goes into a job script in quotes, so it may hold spaces."""
    if not _SHELL_SAFE.fullmatch(node.text().replace(" ", "_")):
        raise node.refusal("a path of letters, digits, spaces and . , : = + @ % / - _")
    return node.text()


def _tls(node: YamlNode, catalog: Location) -> TLS:
    """The `tls` key: the PEM files that encrypt the cluster's connections, which must exist on this machine."""
    keys = node.fields(("ca_file", "cert", "key"))
    if "ca_file" not in keys or "cert" not in keys:
        raise InputError(f"{node.where}: tls needs ca_file and cert, and key unless the certificate holds it")
    paths = {name: path_in(child, catalog).url for name, child in keys.items()}
    for name, path in paths.items():
        if not os.path.isfile(path):
            raise InputError(f"{keys[name].where}: {name} must be the path of a PEM file on this machine")
    return TLS(**paths)
