"""A store as one shard of a job array sees it, while other shards write to it too.

Each recording has one shard, which alone touches its files. The summary belongs to all, so they take turns at it.

A shard is one of several runs that divide a study among them, and its seat says which one it is. Its claim is its share
in the store's lock, which it holds throughout. The turn is a second lock, on the summary alone, which one shard holds
at a time.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Protocol

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store import journal, lock
from rnsgp_pipe.store.journal import Step
from rnsgp_pipe.store.nodes import SUMMARY
from rnsgp_pipe.store.root import FORMAT_VERSION, Contents
from rnsgp_pipe.store.summary import Row
from rnsgp_pipe.store.writer import Store


class Ownership(Protocol):
    """Whose a row is: this shard's, another's, or neither."""

    def is_own(self, row: Row) -> bool: ...

    def is_foreign(self, row: Row) -> bool: ...


class SharedStore(Store):
    """A `Store` that one shard writes beside others. Use it through `shared_store`.

    It is opened with the turn at the summary in hand, and gives that up at `end_turn`.
    """

    def __init__(self, folder: Folder, seat: lock.Seat, ownership: Ownership, cleanup: ExitStack) -> None:
        self._ownership = ownership
        self._claim = cleanup.enter_context(ExitStack())
        self._turn = cleanup.enter_context(ExitStack())
        self._turn_lease: lock.Lease | None = self._turn.enter_context(lock.turn(folder))
        self.lease = self._claim.enter_context(lock.locked(folder, seat))
        self.is_alone = lock.is_alone(self.lease)
        super().__init__(folder)

    def begin_turn(self) -> None:
        """Wait for the turn, and learn what the other shards have done to the summary since the last one."""
        self._turn_lease = self._turn.enter_context(lock.turn(self.folder))
        self.lease.check()
        own_rows = {key: row for key, row in self.rows.items() if self._ownership.is_own(row)}
        self._contents = Contents(self.folder, FORMAT_VERSION)
        self._recover_summary()
        self._is_summary_whole = False
        self._read_summary()
        other_rows = {key: row for key, row in self.rows.items() if not self._ownership.is_own(row)}
        self.rows = other_rows | own_rows

    def end_turn(self) -> None:
        """Let the next shard at the summary."""
        self._turn_lease = None
        self._turn.close()

    def begin_last_turn(self) -> None:
        """Take the turn and commit. A shard that is left alone then reads the whole store, in order to close it."""
        self.begin_turn()
        self.commit()
        self.is_alone = lock.is_alone(self.lease)
        if self.is_alone:
            # Opening the store anew now reads the other shards' recordings too.
            super().__init__(self.folder)

    def leave(self) -> None:
        """Give up the claim before the turn, so that of two shards that end together the second is alone."""
        self._claim.close()
        self.end_turn()

    @contextmanager
    def in_turn(self) -> Iterator[None]:
        """Hold the turn. If it had to be taken for this, the rows are committed before it is given up again."""
        if self._turn_lease is not None:
            yield
            return
        self.begin_turn()
        try:
            yield
            self.commit()
        finally:
            self.end_turn()

    @contextmanager
    def out_of_turn(self) -> Iterator[None]:
        """Give up the turn during slow work that does not concern the summary, and take it again afterwards."""
        # A shard that came first keeps the turn: the others count on it to have migrated and mended the store.
        if self.is_alone or self._contents.format == 1:
            yield
            return
        self.end_turn()
        yield
        self.begin_turn()

    def _recover(self) -> None:
        """Complete interrupted changes. Those to recordings may be another shard's work in progress, and are left."""
        if self.is_alone:
            super()._recover()
        else:
            self._recover_summary()

    def _recover_summary(self) -> None:
        """Complete the interrupted changes to what all shards share: the root and the summary."""
        for path in ("", SUMMARY):
            journal.recover(self.folder, path)

    def _read_recordings(self) -> None:
        """Read only the recordings that are not another shard's, unless the whole store needs mending or migrating."""
        if self.is_alone or not self._is_summary_whole or self._contents.format == 1:
            super()._read_recordings()
            return
        # Other shards' recordings may be changing, and reading thousands of them would keep everyone waiting.
        paths = sorted(row.path for row in self.rows.values() if not self._ownership.is_foreign(row))
        for path in paths:
            journal.recover(self.folder, path)
        self._read_recordings_at(paths)

    def _commit(self, before: list[Step], after: list[Step], renamed: Mapping[str, str]) -> None:
        assert self._turn_lease is not None, "the summary is written only in turn"
        self._turn_lease.check()
        super()._commit(before, after, renamed)


@contextmanager
def shared_store(folder: Folder, seat: lock.Seat, ownership: Ownership) -> Iterator[SharedStore]:
    """Open the store for the shard in this `seat`, and give up its claim and its turn at the end."""
    # Waiting to see whether the claim of an earlier attempt is dead must not hold up the other shards.
    lock.refuse_rivals(folder, seat)
    with ExitStack() as cleanup:
        yield SharedStore(folder, seat, ownership, cleanup)
