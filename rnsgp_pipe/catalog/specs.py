"""What a run is asked to do, as frozen and picklable values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rnsgp_pipe.files.location import Location
from rnsgp_pipe.models import ADMM, Algorithm, Calibration, StateSpaceNSGP, Windows, checks, variables
from rnsgp_pipe.readers import ReadOptions
from rnsgp_pipe.readers.simulate import Simulation

# Settings to calibrate with, a finished model, or either of them for each channel.
ModelSettings = Calibration | StateSpaceNSGP | Mapping[str, Calibration | StateSpaceNSGP]
Metadata = Mapping[str, Any]

# A wireless sensor drops out for seconds at a time. A longer gap is more likely a pause, of which nothing can be said.
FILL_SECONDS = 10.0

JOBQUEUE_KINDS = ("slurm", "pbs", "sge", "lsf", "oar", "moab", "htcondor", "local")
# dask-jobqueue's other options are shell commands or can name code to load, and a catalog must execute nothing.
JOBQUEUE_OPTIONS = (
    "account", "constraint", "cores", "death_timeout", "disk", "interface", "job_cpu", "job_mem", "job_name",
    "local_directory", "log_directory", "memory", "ncpus", "parallel_environment", "processes", "project", "qos",
    "queue", "resource_spec", "walltime",
)  # fmt: skip


@dataclass(frozen=True)
class Joined:
    """The files of several sensors, worn together, that make one recording."""

    files: tuple[Location, ...]

    def __str__(self) -> str:
        return " + ".join(map(str, self.files))


Source = Location | Joined | Simulation


def files_of(source: Source) -> tuple[Location, ...]:
    """The files that a recording is read from. A simulation has none."""
    if isinstance(source, Joined):
        return source.files
    if isinstance(source, Location):
        return (source,)
    return ()


@dataclass(frozen=True)
class Output:
    """At which times a run gives its results, and which of them it stores.

    `rate` (Hz) asks for an even grid, and `fill` for the rows that a file lacks. With either, gaps longer than
    `max_gap` (seconds) stay missing. A store keeps only the `results` that are named for each sample, or by
    default all. If it is `lean`, it keeps fewer digits of them.
    """

    rate: float | None = None
    max_gap: float | None = None
    derivative: bool = False
    fill: bool = False
    results: Sequence[str] | None = None
    lean: bool = False

    def __post_init__(self) -> None:
        checks.number(self, "rate", above=0.0, optional=True)
        checks.number(self, "max_gap", above=0.0, optional=True)
        checks.instance(self, "derivative", bool)
        checks.instance(self, "fill", bool)
        checks.instance(self, "lean", bool)
        if self.results is not None:
            known = variables.FOR_EACH_SAMPLE
            names = variables.split_names(self.results) if isinstance(self.results, str) else self.results
            if not isinstance(names, list | tuple) or not names or any(name not in known for name in names):
                raise checks.refusal(self, "results", f"one or more of {', '.join(known)}")
            # In one order, so that the same choice has the same fingerprint.
            object.__setattr__(self, "results", tuple(name for name in known if name in names))

    @property
    def is_packed(self) -> bool:
        """Whether the store is to be small rather than quick to write: in few files, and compressed densely."""
        return self.lean or self.results is not None

    @property
    def longest_fill(self) -> float | None:
        """The longest gap, in seconds, whose rows are put back. None without `fill`, or on an even grid."""
        if not self.fill or self.rate is not None:
            return None
        return self.max_gap or FILL_SECONDS


@dataclass(frozen=True, kw_only=True)
class RecordingSpec:
    """One recording and everything that decides its result. `subject` and `name` are the user's own text.

    It is `from_catalog` if a catalog's entry asked for it, and `is_subject_chosen` if the user or a BIDS study
    said where subjects' names come from. Neither counts when two specs are compared.
    """

    subject: str
    name: str
    source: Source
    read: ReadOptions = field(default_factory=ReadOptions)
    model: ModelSettings = field(default_factory=Calibration)
    windows: Windows = field(default_factory=Windows)
    algorithm: Algorithm = field(default_factory=ADMM)
    output: Output = field(default_factory=Output)
    metadata: Metadata = field(default_factory=dict)
    from_catalog: bool = field(default=False, compare=False, repr=False)
    is_subject_chosen: bool = field(default=False, compare=False, repr=False)

    @property
    def channel_settings(self) -> list[Calibration | StateSpaceNSGP]:
        """The model settings of every channel, or the one that they all share."""
        return list(self.model.values()) if isinstance(self.model, Mapping) else [self.model]

    def stores(self, name: str) -> bool:
        """Whether the store keeps this variable of each sample, if the run computes it."""
        if name not in variables.FOR_EACH_SAMPLE:
            return True
        if self.output.results is not None:
            return name in self.output.results
        if self.output.lean and name == "outlier":
            # No table, draw or report reads it.
            return any(settings.outliers for settings in self.channel_settings)
        return True


@dataclass(frozen=True)
class JobQueue:
    """`jobs` batch jobs of a dask-jobqueue cluster, whose constructor takes `options` as keywords."""

    kind: str
    jobs: int = 1
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.choice(self, "kind", JOBQUEUE_KINDS)
        checks.count(self, "jobs", at_least=1)
        if "parallel_environment" in self.options and self.kind != "sge":
            raise checks.refusal(self, "kind", "sge when parallel_environment is given")
        for name in ("qos", "constraint"):
            if name in self.options and self.kind != "slurm":
                raise checks.refusal(self, "kind", f"slurm when {name} is given")


@dataclass(frozen=True)
class TLS:
    """Absolute paths of PEM files. `key` is None where `cert` holds the key too."""

    ca_file: str
    cert: str
    key: str | None = None


@dataclass(frozen=True, kw_only=True)
class ClusterSettings:
    """The Dask cluster on which a run computes.

    At most one of `scheduler`, `workers` and `jobqueue` is set. `host` is where a scheduler of ours listens.
    A run ends after `patience` seconds in which nothing has run and no job is known to be queued.
    """

    scheduler: str | None = None
    workers: int | None = None
    jobqueue: JobQueue | None = None
    host: str | None = None
    tls: TLS | None = None
    patience: float = 300.0

    def __post_init__(self) -> None:
        checks.count(self, "workers", at_least=1, optional=True)
        checks.number(self, "patience", above=0.0)
        chosen = [name for name in ("scheduler", "workers", "jobqueue") if getattr(self, name) is not None]
        if len(chosen) > 1:
            raise checks.refusal(self, chosen[1], f"left out when {chosen[0]} is given")


@dataclass(frozen=True)
class Study:
    """The recordings, sorted by subject and name, and `notes` on what was passed over or renamed."""

    recordings: tuple[RecordingSpec, ...]
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    notes: tuple[str, ...] = ()
    subjects: Mapping[str, Metadata] = field(default_factory=dict)
