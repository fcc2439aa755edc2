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
    """Tells whether a summary row belongs to this shard (own), to another shard (foreign), or to neither."""

    def is_own(self, row: Row) -> bool: ...

    def is_foreign(self, row: Row) -> bool: ...


class SharedStore(Store):
    """A `Store` that one shard writes while other shards do too. Open it with `shared_store`.

    The constructor acquires the turn, and `end_turn` releases it.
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
        """Wait for the turn, then reload the other shards' rows from the summary, keeping this shard's own rows."""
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
        """Release the turn, so that another shard can change the summary."""
        self._turn_lease = None
        self._turn.close()

    def begin_last_turn(self) -> None:
        """Take the turn and write the summary. If no other shard is left, read the whole store for `close`."""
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
        """Hold the turn within this context. If it was not already held, write the summary and release it on exit."""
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
        # Keep the turn if this shard is alone or the store has the old format: later shards rely on the first one to
        # have migrated and repaired the store.
        if self.is_alone or self._contents.format == 1:
            yield
            return
        self.end_turn()
        yield
        self.begin_turn()

    def _recover(self) -> None:
        """Complete interrupted changes, except to recordings while other shards may still be changing them."""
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
