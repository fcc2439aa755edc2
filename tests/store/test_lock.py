import os
import threading
from dataclasses import replace

import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.files import folder as storage
from rnsgp_pipe.store import lock


def test_a_second_run_is_refused_while_the_first_lives(lab):
    with lock.locked(storage.folder_at(lab.store)) as lease:
        with pytest.raises(rp.InputError, match=f"another run .* {os.getpid()}"):
            lab.run(lab.write("a.csv", 1))
        lease.check()


def test_runs_that_start_together_never_hold_the_lock_together(lab):
    inside, most, gate = [], [], threading.Barrier(6)

    def contend():
        gate.wait()
        try:
            with lock.locked(storage.folder_at(lab.store)):
                inside.append(1)
                threading.Event().wait(0.05)
                most.append(len(inside))
                inside.pop()
        except rp.InputError:
            pass

    for thread in (threads := [threading.Thread(target=contend) for _ in range(6)]):
        thread.start()
    for thread in threads:
        thread.join()
    assert set(most) == {1}


def test_a_lock_from_another_machine_holds_only_while_its_heart_beats(lab, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "is_running", lambda claim: None)
    folder = storage.folder_at(lab.store)
    with lock.locked(folder) as lease:
        claim = folder.read(lease.key)
        with pytest.raises(rp.InputError, match="another run"):
            lab.run(lab.write("a.csv", 1))
    folder.write({lease.key: claim})
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.2)
    assert lab.run(lab.write("a.csv", 1)) == (1, 0, {})
    with pytest.raises(rp.RnsgpError, match="taken over"):
        lease.check()


def test_a_task_that_was_given_to_another_worker_may_write_no_more(lab):
    with lock.locked(storage.folder_at(lab.store)) as lease:
        lease.revoke("first")
        replace(lease, task="second").check()
        with pytest.raises(rp.RnsgpError, match="given to another worker"):
            replace(lease, task="first").check()


def test_status_does_not_take_a_long_silent_run_elsewhere_for_alive(lab, monkeypatch):
    monkeypatch.setattr(lock, "is_running", lambda claim: None)
    folder = storage.folder_at(lab.store)
    with lock.locked(folder) as lease:
        (claim,) = lock.holders(folder)
    folder.write({lease.key: storage.to_json(claim | {"time": claim["time"] - 3600})})
    assert lock.holders(folder) == []
