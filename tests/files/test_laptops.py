"""What Windows and macOS do to files and processes, played by stand-ins on any system."""

import errno
import ntpath
import os
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.files import busy, location
from rnsgp_pipe.files import folder as storage
from rnsgp_pipe.files.folder import StoreError, folder_at
from rnsgp_pipe.files.output import published
from rnsgp_pipe.pipeline.fingerprint import checksum
from rnsgp_pipe.store import lock

APPLE_DOUBLE = b"\x00\x05\x16\x07\x00\x02\x00\x00Mac OS X        \x00\x02\xb0\xff"


def access_denied(*arguments, **options):
    raise PermissionError(errno.EACCES, "Access is denied")


@pytest.fixture
def pauses(monkeypatch):
    """The waits for busy files, which take no time here."""
    seconds = []
    monkeypatch.setattr(busy, "sleep", seconds.append)
    return seconds


@pytest.fixture
def scanner(monkeypatch, tmp_path, pauses):
    """Each file is busy the first two times that it is replaced, deleted or read. Counts the refusals."""
    tries = Counter()
    refusals = Counter()

    def hold(owner, name, position):
        operation = getattr(owner, name)

        def held(*arguments, **options):
            path = str(arguments[position])
            if path.startswith((str(tmp_path), tmp_path.as_posix())):
                tries[name, path] += 1
                if tries[name, path] <= 2:
                    refusals[name] += 1
                    access_denied()
            return operation(*arguments, **options)

        monkeypatch.setattr(owner, name, held)

    hold(os, "replace", 1)
    hold(os, "remove", 0)
    hold(storage, "_read_part", 0)
    return refusals


def litter(folder):
    """Leave what Finder leaves on an exFAT drive."""
    for path in [folder, *folder.rglob("*")]:
        if path.is_dir():
            (path / ".DS_Store").write_bytes(b"\x00\x00\x00\x01Bud1\xff")
        if path != folder:
            path.with_name(f"._{path.name}").write_bytes(APPLE_DOUBLE)


@pytest.fixture
def exfat(monkeypatch):
    """Each file and folder that is written gets its `._` file at once, and there are no hard links."""
    replace, mkdir = os.replace, os.mkdir

    def accompany(path):
        folder, name = os.path.split(path)
        if ".zarr" in folder:
            with open(os.path.join(folder, f"._{name}"), "wb") as file:
                file.write(APPLE_DOUBLE)

    def replace_and_accompany(source, target, **options):
        replace(source, target, **options)
        accompany(target)

    def mkdir_and_accompany(path, *arguments, **options):
        mkdir(path, *arguments, **options)
        accompany(path)

    monkeypatch.setattr(os, "replace", replace_and_accompany)
    monkeypatch.setattr(os, "mkdir", mkdir_and_accompany)
    monkeypatch.setattr(os, "link", access_denied)


@pytest.fixture
def study(tmp_path):
    for seed, subject in enumerate(["ann", "zoë"]):
        (tmp_path / "study" / subject).mkdir(parents=True)
        table = rp.simulate(seed=seed, duration=4).transpose("time", "channel").to_pandas()
        table.add_suffix(" (g)").to_csv(tmp_path / "study" / subject / "walk.csv", float_format="%.4f")
    return tmp_path / "study"


def assert_holds_the_study(store, study, rnsgp):
    assert rnsgp("verify", store).code == 0
    assert rnsgp("status", store).code == 0
    subjects = rp.open_results(store)["subjects"]
    assert len(subjects.children) == 2
    stored = subjects["ann/walk"]["observed"]
    assert (stored.values == rp.read(study / "ann/walk.csv").values).all()


def test_a_run_outlasts_busy_files(study, tmp_path, pinned, scanner, rnsgp):
    rp.run(study, tmp_path / "out.zarr", model=pinned, threads=1)
    assert_holds_the_study(tmp_path / "out.zarr", study, rnsgp)
    assert scanner.keys() == {"replace", "remove", "_read_part"}


def test_an_export_outlasts_a_busy_file(tmp_path, scanner):
    with published(location.locate(tmp_path / "people.csv")) as partial, open(partial, "wb") as file:
        file.write(b"new")
    assert (tmp_path / "people.csv").read_bytes() == b"new"
    assert scanner["replace"] == 2


def test_a_file_that_stays_open_elsewhere_is_kept_and_named(tmp_path, monkeypatch, pauses):
    (tmp_path / "people.csv").write_bytes(b"old")
    monkeypatch.setattr(os, "replace", access_denied)
    with (
        pytest.raises(rp.RnsgpError, match=r"people\.csv.*close it"),
        published(location.locate(tmp_path / "people.csv")) as partial,
        open(partial, "wb") as file,
    ):
        file.write(b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    assert 1 < sum(pauses) < 5


def test_a_full_disk_is_not_waited_for(tmp_path, monkeypatch, pauses):
    def no_space(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", no_space)
    with pytest.raises(StoreError, match="the disk is full"):
        folder_at(tmp_path).write({"a": b""})
    assert not pauses


def test_a_folder_is_no_file_however_the_system_says_so(tmp_path, monkeypatch, pauses):
    (tmp_path / "subjects").mkdir()
    monkeypatch.setattr(storage, "_read_part", access_denied)
    assert folder_at(tmp_path).get("subjects") is None
    assert not pauses


def test_a_store_on_a_macs_exfat_drive(study, tmp_path, pinned, exfat, rnsgp):
    store = tmp_path / "out.zarr"
    litter(study)
    rp.run(study, store, model=pinned, threads=1)
    assert (store / "._zarr.json").exists()
    manifests = {path: path.read_bytes() for path in store.glob("subjects/*/*/zarr.json")}

    litter(store)
    rp.run(study, store, model=pinned, threads=1)
    assert manifests and all(path.read_bytes() == content for path, content in manifests.items())
    assert_holds_the_study(store, study, rnsgp)
    assert xr.open_dataset(store, group="subjects/ann/walk", engine="zarr").signal.notnull().all()

    assert rnsgp("merge", store, "-o", tmp_path / "merged.zarr").code == 0
    assert_holds_the_study(tmp_path / "merged.zarr", study, rnsgp)


def test_clutter_keeps_no_folder_alive(tmp_path):
    folder = folder_at(tmp_path)
    folder.write({"ann/walk/a": b"", "bob/walk/a": b"", "cy/walk/a": b""})
    litter(tmp_path)
    folder.remove(["ann/walk/a", "bob/walk/a"])
    folder.prune_above(["ann/walk/a"])
    folder.prune("bob")
    folder.prune("cy")
    assert folder.names() == [".work", "cy"]
    assert folder.walk("") == ["cy/walk/a"]


def test_a_look_in_finder_does_not_change_a_source(study):
    before = checksum(location.locate(study))
    litter(study)
    assert checksum(location.locate(study)) == before


def test_a_lock_holds_when_the_time_of_boot_moves(tmp_path, monkeypatch):
    """A laptop sets its clock on waking, and the date of a process's start stays as it was."""
    monkeypatch.setattr(psutil, "LINUX", False)
    folder = folder_at(tmp_path)
    with lock.locked(folder):
        boot = psutil.boot_time()
        monkeypatch.setattr(psutil, "boot_time", lambda: boot + 60)
        with pytest.raises(rp.InputError, match="another run is writing"), lock.locked(folder):
            pass


@pytest.mark.parametrize(
    ("given", "url"),
    [
        (r"C:\Users\Ann Lee\study\walk.csv", "C:/Users/Ann Lee/study/walk.csv"),
        (r"ann\walk.csv", "D:/study/ann/walk.csv"),
        (r"..\walk.csv", "D:/walk.csv"),
        (r"\\lab\share\walk.csv", "//lab/share/walk.csv"),
        ("file:///C:/study/walk.csv", "C:/study/walk.csv"),
    ],
)
def test_windows_paths(given, url, monkeypatch):
    monkeypatch.setattr(location, "os", SimpleNamespace(path=ntpath, sep="\\", fsdecode=os.fsdecode))
    located = location.locate(given, beside=location.Location("D:/study/catalog.yaml"))
    assert (located.url, located.name) == (url, "walk.csv")


WITHOUT_POSIX = """
import importlib, os, pkgutil, signal, sys, warnings
import dask.distributed, filelock, matplotlib.pyplot, numba, xarray, zarr
import rnsgp_pipe

for name in ("fcntl", "grp", "pwd", "resource", "termios"):
    sys.modules[name] = None
for name in ("SIGHUP", "SIGKILL"):
    vars(signal).pop(name, None)
for name in ("fork", "getuid", "killpg", "sched_getaffinity"):
    vars(os).pop(name, None)
warnings.filterwarnings("error", category=EncodingWarning, module="rnsgp_pipe")
for module in pkgutil.walk_packages(rnsgp_pipe.__path__, "rnsgp_pipe."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
sys.exit(sys.modules["rnsgp_pipe.cli"].main(sys.argv[1:]))
"""


def test_a_study_is_restored_without_posix_and_with_a_windows_code_page(study, tmp_path):
    (study / "ann").rename(study / "Łucja")
    command = [sys.executable, "-X", "warn_default_encoding", "-c", WITHOUT_POSIX]
    command += ["restore", study, "-o", tmp_path / "restored", "--threads", "1"]
    finished = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode("cp1252")
    assert "Łucja" in (tmp_path / "restored/people.csv").read_text("utf-8")
