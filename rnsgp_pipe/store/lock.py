"""One run at a time in a store, on any file system, with no lock left behind by a dead run.

Each run writes a claim of its own and then lists the claims. Of two that start together, at least one sees the other.
A claim is dead when its process is gone or, on another machine, when its heartbeat has stopped. No clocks are compared.
Tasks check their run's claim before they write, so the stragglers of a run that was taken over stop.

The shards of a job array hold their claims side by side, and use the same method to take turns at the summary.

A claim is a small file that names a process, and its heartbeat is the regular rewriting of that file. A lease is the
handle by which a run and its tasks check their claim. A shard is one of several runs that divide a study among them,
and its seat says which one it is. A rival is a claim beside which a run may not write.
"""

import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import psutil

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import WORK, Folder, StoreError, to_json

# The interval at which a run rewrites its claim.
HEARTBEAT_SECONDS = 2.0
# A claim from another machine counts as dead once it has stayed unchanged for this long.
SILENCE_SECONDS = 30.0
# A reader cannot wait for a heartbeat, and treats another machine's claim as dead if its time stamp is this old. That
# compares two machines' clocks, but affects only what is shown to the user.
LONG_SILENCE_SECONDS = 300.0

# The folder of claims on the store.
CLAIMS = f"{WORK}/claims"
# The folder of claims on the turn, which is the lock that a shard holds while changing the summary.
TURNS = f"{WORK}/turns"
# The folder with an empty file for each task whose lease has been revoked.
REVOKED = f"{WORK}/revoked"

# Runs that claim the store at the same moment all withdraw. Each makes this many attempts.
_ATTEMPTS = 3
# The upper limit of the random pause between attempts.
_LONGEST_RETRY_SECONDS = 0.5
# Process ids are reused, so a process matches a claim only if the start times also agree to within this tolerance.
_START_TOLERANCE_SECONDS = 2
# How many times per heartbeat interval another machine's claim is read, while waiting for it to change.
_LOOKS_PER_HEARTBEAT = 4
# The pause between two looks at the turn grows, so that thousands of waiting shards do not swamp a file server.
_FIRST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 3.0
_PAUSE_GROWTH = 1.5
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lease:
    """The right to write to a store, which lasts while the claim's file, at `key`, exists.

    A lease that names a `task` can also be revoked for that task alone.
    """

    folder: Folder
    key: str
    task: str | None = None

    def revoke(self, task: str) -> None:
        """Revoke the lease of a reassigned task, so that its original worker cannot write if that worker resumes."""
        self.folder.write({f"{REVOKED}/{task}": b""})

    def check(self) -> None:
        """Raise a `StoreError` if the right to write has been lost. Call this before each write."""
        if self.task is not None and self.folder.exists(f"{REVOKED}/{self.task}"):
            raise StoreError(f"{self.folder.location}: this task has been given to another worker")
        if not self.folder.exists(self.key):
            raise StoreError(
                f"{self.folder.location}: this run's lock is not there, as seen from {socket.gethostname()}. Either "
                "another run has taken over, or a worker does not share this path: use a shared file system or a URL"
            )


class Seat(NamedTuple):
    """A shard's place in a job array. Shards with the same `array` and different numbers may write at the same time."""

    array: str
    number: int


@contextmanager
def locked(folder: Folder, seat: Seat | None = None) -> Iterator[Lease]:
    """Claim the store, or refuse if another run has it. Without a `seat`, the run must have the store to itself."""
    # The seat is in the claim's name, so that one listing tells a shard its rivals.
    prefix = "" if seat is None else f"{seat.array}-{seat.number}-"
    lease = Lease(folder, f"{CLAIMS}/{prefix}{uuid.uuid4().hex}")
    with _held(lease, partial(_acquire, lease, seat)):
        yield lease


@contextmanager
def turn(folder: Folder) -> Iterator[Lease]:
    """Wait until no other shard is changing the summary, and keep the others from it within this context."""
    lease = Lease(folder, f"{TURNS}/{uuid.uuid4().hex}")
    with _held(lease, partial(_wait_for_turn, lease)):
        yield lease


def is_alone(lease: Lease) -> bool:
    """Return whether every other claim is known to be dead, removing the dead claims that are found."""
    for key in _keys(lease.folder, CLAIMS):
        if key != lease.key:
            claim = _read_claim(lease.folder, key)
            if claim is not None and is_running(claim) is not False:
                return False
            lease.folder.remove([key])
    return True


def refuse_rivals(folder: Folder, seat: Seat | None) -> None:
    """Remove dead rival claims, and raise `InputError` if a rival is alive."""
    rival = _living_rival(folder, _rival_keys(folder, seat))
    if rival is None:
        return
    advice = "wait for it, or stop it"
    if seat is not None:
        advice += ". Shards write side by side only if they have the same sources, "
        advice += "the same N in --shard I/N, and a different I"
    raise InputError(
        f"{folder.location}: another run is writing to this store (process {rival['pid']} on {rival['host']}); {advice}"
    )


@contextmanager
def _held(lease: Lease, acquire: Callable[[], None]) -> Iterator[None]:
    """Acquire a lease, keep its heartbeat going on a thread, and give it up at the end, whatever happens."""
    folder = lease.folder
    released = threading.Event()
    heart = threading.Thread(target=_beat, args=(lease, released), daemon=True)
    try:
        acquire()
        heart.start()
        yield
    finally:
        released.set()
        was_held = heart.is_alive()
        if was_held:
            heart.join()
        with suppress(StoreError):
            folder.remove([lease.key])
            if was_held and not folder.names(CLAIMS):
                folder.prune(WORK)


def holders(folder: Folder) -> list[dict[str, Any]]:
    """Return the claims that seem alive, without waiting for a heartbeat."""
    claims = (folder.get_json(f"{CLAIMS}/{name}") for name in folder.names(CLAIMS))
    return [claim for claim in claims if claim and _seems_alive(claim)]


def _seems_alive(claim: dict[str, Any]) -> bool:
    """Whether a claim's process runs or, if it is on another machine, whether its last heartbeat was recent."""
    running = is_running(claim)
    if running is not None:
        return running
    return time.time() - claim["time"] < LONG_SILENCE_SECONDS


def is_running(claim: dict[str, Any]) -> bool | None:
    """Whether the claim's process is alive, or None if that cannot be told, as on another machine."""
    if claim["machine"] != _machine():
        return None
    try:
        process = psutil.Process(claim["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return abs(_start_of(process) - claim["started"]) < _START_TOLERANCE_SECONDS
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _acquire(lease: Lease, seat: Seat | None) -> None:
    """Write the lease's claim, and keep it if no rival has written one meanwhile. Raise if the store stays taken."""
    folder = lease.folder
    for _ in range(_ATTEMPTS):
        refuse_rivals(folder, seat)
        folder.write({lease.key: _claim(beat=0)})
        if _rival_keys(folder, seat) == [lease.key]:
            return
        folder.remove([lease.key])
        time.sleep(random.uniform(0.0, _LONGEST_RETRY_SECONDS))
    raise InputError(f"{folder.location}: another run is writing to this store; wait for it, or stop it")


def _wait_for_turn(lease: Lease) -> None:
    """Wait until the lease holds the only claim on the turn (the summary's lock), removing dead shards' claims."""
    folder = lease.folder
    pause = _FIRST_PAUSE_SECONDS
    last_claims: dict[str, dict[str, Any] | None] = {}
    changed_at: dict[str, float] = {}
    while True:
        keys = _keys(folder, TURNS)
        if not keys:
            folder.write({lease.key: _claim(beat=0)})
            if _keys(folder, TURNS) == [lease.key]:
                return
            folder.remove([lease.key])
        for key in keys:
            claim = _read_claim(folder, key)
            if key not in last_claims or last_claims[key] != claim:
                last_claims[key] = claim
                changed_at[key] = time.monotonic()
            is_silent = time.monotonic() > changed_at[key] + SILENCE_SECONDS
            running = False if claim is None else is_running(claim)
            if running is False or (running is None and is_silent):
                folder.remove([key])
        time.sleep(random.uniform(0.0, pause))
        pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE_SECONDS)


def _keys(folder: Folder, kind: str) -> list[str]:
    """The keys of all claims of one `kind`, which is `CLAIMS` or `TURNS`."""
    return [f"{kind}/{name}" for name in folder.names(kind)]


def _rival_keys(folder: Folder, seat: Seat | None) -> list[str]:
    """Return the keys of the claims that conflict with a run in `seat`, including the run's own claim."""
    keys = _keys(folder, CLAIMS)
    if seat is None:
        return keys
    same_array = f"{CLAIMS}/{seat.array}-"
    same_seat = f"{same_array}{seat.number}-"
    return [key for key in keys if key.startswith(same_seat) or not key.startswith(same_array)]


def _read_claim(folder: Folder, key: str) -> dict[str, Any] | None:
    """A claim, or None if it is gone or cannot be parsed."""
    try:
        return folder.get_json(key)
    except json.JSONDecodeError:
        return None


def _living_rival(folder: Folder, keys: list[str]) -> dict[str, Any] | None:
    """Return a living claim among `keys`, or None. Remove the dead claims that are found on the way."""
    elsewhere = {}
    for key in keys:
        claim = _read_claim(folder, key)
        running = False if claim is None else is_running(claim)
        if claim is None or running is False:
            folder.remove([key])
        elif running:
            return claim
        else:
            elsewhere[key] = claim
    if elsewhere and (rival := _first_heartbeat(folder, elsewhere)) is not None:
        return rival
    folder.remove(elsewhere)
    return None


def _first_heartbeat(folder: Folder, claims: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """Watch claims from other machines, and return the first that changes, or None if all stay silent.

    All are watched together, since a cancelled job array leaves a claim for each of its tasks.
    """
    host = next(iter(claims.values()))["host"]
    _logger.info("a run on %s holds the store; waiting up to %g s for a sign of life", host, SILENCE_SECONDS)
    deadline = time.monotonic() + SILENCE_SECONDS
    watched = dict(claims)
    while watched and time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / _LOOKS_PER_HEARTBEAT)
        for key, claim in list(watched.items()):
            latest = _read_claim(folder, key)
            if latest is None:
                del watched[key]
            elif latest != claim:
                return latest
    return None


def _beat(lease: Lease, released: threading.Event) -> None:
    """Write the lease's claim anew at every heartbeat, until it is `released`."""
    for beat in count(1):
        if released.wait(HEARTBEAT_SECONDS):
            return
        # The run itself notices a lost claim or a full disk.
        with suppress(StoreError):
            lease.check()
            lease.folder.write({lease.key: _claim(beat)})


def _claim(beat: int) -> bytes:
    """Return the content of this process's claim. The counter `beat` makes each rewrite differ from the last."""
    return to_json(
        {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": _start_of(psutil.Process()),
            "beat": beat,
            "time": time.time(),
        }
    )


def _start_of(process: psutil.Process) -> float:
    """Return a process's start time in seconds, in a form that adjusting the system clock does not change.

    The start time distinguishes processes that had the same id. Linux records it relative to the boot. Windows and
    macOS record an absolute time, while their boot time moves with the clock.
    """
    if psutil.LINUX:
        return process.create_time() - psutil.boot_time()
    return process.create_time()


def _machine() -> str:
    """Return a name for the space in which this process's id is valid: the boot id and PID namespace, or the host.

    The host name is only a fallback, because containers can share a host name without sharing process ids.
    """
    try:
        with open("/proc/sys/kernel/random/boot_id", encoding="ascii") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
