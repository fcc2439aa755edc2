"""One run at a time in a store, on any file system, with no lock left behind by a dead run.

Each run writes a claim of its own and then lists the claims. Of two that start together, at least one sees the other.
A claim is dead when its process is gone or, on another machine, when its heartbeat has stopped. No clocks are compared.
Tasks check their run's claim before they write, so the stragglers of a run that was taken over stop.
"""

import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import psutil

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import WORK, Folder, StoreError, to_json

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 30.0
# Only what is shown to the user rests on this, so clocks that differ by less do no harm.
LONG_SILENCE_SECONDS = 300.0

CLAIMS = f"{WORK}/claims"

_ATTEMPTS = 3
_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lease:
    """The right to write to a store."""

    folder: Folder
    key: str

    def check(self) -> None:
        if not self.folder.exists(self.key):
            raise StoreError(
                f"{self.folder.location}: this run's lock is not there, as seen from {socket.gethostname()}. Either "
                "another run has taken over, or a worker does not share this path: use a shared file system or a URL"
            )


@contextmanager
def locked(folder: Folder) -> Iterator[Lease]:
    lease = Lease(folder, f"{CLAIMS}/{uuid.uuid4().hex}")
    released = threading.Event()
    heart = threading.Thread(target=_beat, args=(lease, released), daemon=True)
    try:
        _acquire(lease)
        heart.start()
        yield lease
    finally:
        released.set()
        if held := heart.is_alive():
            heart.join()
        with suppress(StoreError):
            folder.remove([lease.key])
        if held:
            folder.prune(WORK)


def holders(folder: Folder) -> list[dict[str, Any]]:
    """The claims that seem alive, for a reader that cannot wait for a heartbeat."""
    claims = (folder.get_json(f"{CLAIMS}/{name}") for name in folder.names(CLAIMS))
    return [claim for claim in claims if claim and _seems_alive(claim)]


def _seems_alive(claim: dict[str, Any]) -> bool:
    running = is_running(claim)
    return time.time() - claim["time"] < LONG_SILENCE_SECONDS if running is None else running


def is_running(claim: dict[str, Any]) -> bool | None:
    """Whether the claim's process is alive, or None if it is on another machine."""
    if claim["machine"] != _machine():
        return None
    try:
        process = psutil.Process(claim["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(_age_at_boot(process) - claim["started"]) < 2
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _acquire(lease: Lease) -> None:
    folder = lease.folder
    for _ in range(_ATTEMPTS):
        if (rival := _living_rival(lease)) is not None:
            break
        folder.write({lease.key: _claim(0)})
        if folder.names(CLAIMS) == [lease.key.rpartition("/")[2]]:
            return
        folder.remove([lease.key])
        time.sleep(random.uniform(0.0, 0.5))
    where = "" if rival is None else f" (process {rival['pid']} on {rival['host']})"
    raise InputError(f"{folder.location}: another run is writing to this store{where}; wait for it, or stop it")


def _living_rival(lease: Lease) -> dict[str, Any] | None:
    """Remove dead claims, and return a living one if there is any."""
    folder = lease.folder
    for key in (f"{CLAIMS}/{name}" for name in folder.names(CLAIMS)):
        with suppress(json.JSONDecodeError):
            if (claim := folder.get_json(key)) is not None:
                running = is_running(claim)
                if running or (running is None and _has_heartbeat(folder, key, claim)):
                    return claim
        folder.remove([key])
    return None


def _has_heartbeat(folder: Folder, key: str, claim: dict[str, Any]) -> bool:
    _logger.info("a run on %s holds the store; waiting up to %g s for a sign of life", claim["host"], SILENCE_SECONDS)
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (latest := folder.get_json(key)) != claim:
            return latest is not None
    return False


def _beat(lease: Lease, released: threading.Event) -> None:
    for beat in count(1):
        if released.wait(HEARTBEAT_SECONDS):
            return
        # The run itself notices a lost claim or a full disk.
        with suppress(StoreError):
            lease.check()
            lease.folder.write({lease.key: _claim(beat)})


def _claim(beat: int) -> bytes:
    process = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
    return to_json(process | {"started": _age_at_boot(psutil.Process()), "beat": beat, "time": time.time()})


def _age_at_boot(process: psutil.Process) -> float:
    """With the process id, this tells one process from a later one, whatever happens to the clock."""
    return process.create_time() - psutil.boot_time()


def _machine() -> str:
    """Equal where process ids mean the same: containers can share a host name but not their processes."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
