"""Divide a study among the tasks of a job array, which write to one store at once.

Each of those runs is a shard. A key is a pair (subject, recording name), a row is a recording's line in the store's
summary, and "foreign" means another shard's.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from rnsgp_pipe.catalog.specs import RecordingSpec
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.fingerprint import SIMULATED, describe
from rnsgp_pipe.store.lock import Seat
from rnsgp_pipe.store.nodes import Key, digest, printable
from rnsgp_pipe.store.summary import PENDING, Row

# The prefix of a pending row's `reason` that names the responsible shard, as in "left to shard 2/8".
_LEFT_TO = "left to shard "
# Shards check that they divide the study alike by comparing this many digits of a digest of the division.
_DIVISION_DIGITS = 16


class Shard(NamedTuple):
    """One of `total` parts of a study. `number` counts from 1."""

    number: int
    total: int

    @classmethod
    def parse(cls, given: str | Sequence[int]) -> Self:
        """Parse a shard given as "2/8" or (2, 8)."""
        text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"shard (--shard) must be I/N with I from 1 to N, such as 2/8, not {given!r}")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def awaited_by(cls, row: Row) -> Self | None:
        """Return the shard that is to do a pending row's recording, or None if the row names no shard."""
        if row.status == PENDING and row.reason.startswith(_LEFT_TO):
            return cls.parse(row.reason.removeprefix(_LEFT_TO))
        return None

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


class Share:
    """Decides which of a study's recordings a run does itself. A run that is not a shard does all of them.

    A shard takes a contiguous range of the sorted recordings. Recordings from one file go to the same shard, so a
    summary row's source identifies its shard, even for the subjects of a long table.
    """

    def __init__(self, recordings: Sequence[RecordingSpec], shard: Shard | None) -> None:
        self.shard = shard
        self.specs: dict[Key, RecordingSpec] = {}
        for spec in recordings:
            key = printable(spec.subject), printable(spec.name)
            self.specs[key] = replace(spec, subject=key[0], name=key[1])
        self._shard_of_key: dict[Key, Shard] = {}
        self._shard_of_source: dict[str, Shard] = {}
        if shard is not None:
            self._divide(shard.total)

    def own_specs(self) -> dict[Key, RecordingSpec]:
        return {key: spec for key, spec in self.specs.items() if not self.is_foreign_key(key)}

    def is_foreign_key(self, key: Key) -> bool:
        """Decide whether the study's recording with this key belongs to another shard."""
        return self._shard_of_key.get(key) not in (None, self.shard)

    def is_foreign(self, row: Row) -> bool:
        """Decide whether a row belongs to another shard. A row that the study does not name belongs to no shard."""
        return self._shard_of(row) not in (None, self.shard)

    def is_own(self, row: Row) -> bool:
        return self._shard_of(row) == self.shard

    def pending_row(self, spec: RecordingSpec, path: str) -> Row:
        """Build the summary's row for a recording that is yet to be done."""
        row = Row(subject=spec.subject, name=spec.name, path=path, source=describe(spec.source), metadata=spec.metadata)
        return self.with_shard_named(row)

    def with_shard_named(self, row: Row) -> Row:
        """Return a pending row with its `reason` set to name the shard that will do it, if there is one."""
        shard = self._shard_of(row)
        return row if shard is None else replace(row, reason=f"{_LEFT_TO}{shard}")

    def seat(self) -> Seat | None:
        """Return this shard's identity in the store's shared lock, or None if the run is not a shard.

        Shards may write side by side only if they divide the same recordings in the same way.
        """
        if self.shard is None:
            return None
        division = digest([list(self._shard_of_key.items()), self._shard_of_source, self.shard.total])
        return Seat(division[:_DIVISION_DIGITS], self.shard.number)

    def _shard_of(self, row: Row) -> Shard | None:
        return self._shard_of_key.get(row.key) or self._shard_of_source.get(row.source)

    def _divide(self, total: int) -> None:
        """Assign each of `total` shards a contiguous, nearly equal range of the sources. A simulation is one source."""
        keys_by_source: dict[str | Key, list[Key]] = {}
        for key, spec in self.specs.items():
            source = describe(spec.source)
            keys_by_source.setdefault(key if source == SIMULATED else source, []).append(key)
        for position, (origin, keys) in enumerate(keys_by_source.items()):
            shard = Shard(1 + position * total // len(keys_by_source), total)
            self._shard_of_key |= dict.fromkeys(keys, shard)
            if isinstance(origin, str):
                self._shard_of_source[origin] = shard
