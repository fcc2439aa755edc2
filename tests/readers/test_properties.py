"""Random recordings come back exactly, and damaged ones give a sound result or our own error.

A failure prints its seed. RNSGP_SEEDS=10000 tries that many of each kind.
"""

import functools
import io
import json
import os
import random
import re
import resource
import signal
import traceback
import zipfile
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.text import lines
from tests.readers import devices
from tests.readers.dialects import awkward, written
from tests.readers.helpers import read

SEEDS = range(int(os.environ.get("RNSGP_SEEDS", 100)))
MAIN = re.compile(r"log\.bin|sheet1\.xml$|content\.xml")
JUNK = (
    b"\0" * 9,
    b"\xff\xfe",
    b'"',
    b"\n",
    b"\r",
    b",",
    b";",
    b" ",
    b"-",
    b".",
    b"e999",
    b"9" * 30,
    b"#",
    "٣²".encode(),
)


@contextmanager
def case(label):
    """Name the case in any failure, and fail if it takes 30 s of processor time or 2 GB more address space."""
    limit = resource.getrlimit(resource.RLIMIT_AS)
    if psutil.LINUX and limit[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (2 << 30), limit[1]))
    previous = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("the reader hangs"))
    signal.setitimer(signal.ITIMER_VIRTUAL, 30)
    try:
        yield
    except BaseException as error:
        error.add_note(label)
        raise
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limit)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def check_round_trip(draw, seed, write):
    file = draw(seed)
    with case(f"seed {seed}: {file}"):
        recording = read(write(file.to_bytes()))
        assert list(recording.channel.values) == file.channels
        np.testing.assert_array_equal(recording.time.values.view(np.int64), file.time)
        np.testing.assert_array_equal(recording.values, file.values)


@pytest.mark.parametrize("draw", [written, awkward])
def test_a_random_recording_in_a_random_dialect_comes_back_exactly(draw, write, monkeypatch):
    for seed in SEEDS:
        monkeypatch.setattr(lines, "CHUNK_BYTES", 1 << 20 if seed % 2 else 1001)
        check_round_trip(draw, seed, write)


def damaged(data, choose):
    for _ in range(choose.choice([1, 1, 3, 20])):
        # The start of a file decides most, so it is hit more often.
        at = choose.randint(0, choose.choice([len(data), min(len(data), 400)]))
        end, other = at + choose.choice([0, 1, 1, 8, 200]), choose.randint(0, len(data))
        filling = choose.choice([b"", choose.choice(JUNK), choose.randbytes(end - at), data[other : other + 300]])
        data = data[:at] + filling + data[end:]
    return data[: choose.randint(0, len(data))] if choose.random() < 0.15 else data


def sound_or_refused(path):
    """The recording, or None if it was refused for a reason that the reader knew."""
    try:
        recording = read(path)
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
        # The reader wraps whatever a decoder raises, which must not hide a slip of its own.
        if error.__cause__ and "damaged or cut short" not in str(error):
            raise AssertionError("".join(traceback.format_exception(error.__cause__))) from None
        return None
    assert recording.size
    assert (np.diff(recording.time.values.view(np.int64)) > 0).all()
    assert not np.isinf(recording.values).any()
    json.dumps(recording.attrs, allow_nan=False)
    return recording


def check_damaged_bytes(seed, write):
    file = awkward(seed // 3) if seed % 3 == 2 else written(seed, rows=(2, 3, 10, 50))
    with case(f"seed {seed}: {file}"):
        return sound_or_refused(write(damaged(file.to_bytes(), random.Random(seed))))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damaged_bytes_give_a_sound_result_or_our_own_error(write):
    refused = [check_damaged_bytes(seed, write) is None for seed in SEEDS]
    assert 0.05 < np.mean(refused) < 0.6


def check_damaged_line(seed, write):
    file, choose = written(seed, rows=(50, 300)), random.Random(seed)
    row = choose.randrange(len(file.time))
    line = file.lines[file.first_row + row]
    spoilt = choose.choice(
        [
            "ERROR: buffer overrun",
            line[: line.index(file.delimiter)],
            line + file.delimiter + line,
            line.translate(str.maketrans("123456789", "§" * 9)),
        ]
    )
    with case(f"seed {seed}: {file}, row {row} as {spoilt!r}"):
        text = [spoilt if n == file.first_row + row else each for n, each in enumerate(file.lines)]
        recording = read(write(file.to_bytes(text)))
        assert recording.attrs["warnings"]
        others = recording.sel(time=np.delete(file.time, row).view(recording.time.dtype))
        np.testing.assert_array_equal(others, np.delete(file.values, row, axis=0))


def test_a_damaged_line_gives_a_warning_and_spares_the_others(write):
    for seed in SEEDS:
        check_damaged_line(seed, write)


def with_damaged_member(data, choose):
    """A zip archive that is itself sound, so that the damage reaches the decoder."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(copy, "w") as target:
        victim = choose.choice([name for name in source.namelist() for _ in range(5 if MAIN.search(name) else 1)])
        for name in source.namelist():
            target.writestr(name, damaged(source.read(name), choose) if name == victim else source.read(name))
    return copy.getvalue()


def with_sound_checksums(data, choose):
    """A .cwa file whose fields are changed and whose blocks still add up, so that the damage reaches the decoder."""
    blocks = np.frombuffer(data, np.uint8, offset=1024).reshape(-1, 512).copy()
    for _ in range(choose.choice([1, 3, 10])):
        blocks[choose.choice([slice(None), choose.randrange(len(blocks))]), choose.randrange(30)] = choose.randrange(
            256
        )
    words = blocks.view("<u2")
    words[:, -1] -= words.sum(axis=1, dtype=np.uint16)
    return data[:1024] + blocks.tobytes()


def with_odd_numbers(data, choose):
    """Fields of a header, each overwritten by an unlikely number."""
    numbers = list(re.finditer(rb"\d+", data[:6000]))
    for start in (choose.choice(numbers).start() for _ in range(choose.choice([1, 3]))):
        data = (
            data[:start]
            + choose.choice([b"0", b"-1", b"9" * 12, b"1e99", b"nan", b"7"]).ljust(8)[:8]
            + data[start + 8 :]
        )
    return data


@functools.cache
def valid_files(kind):
    counts = np.random.default_rng(0).integers(-2048, 2048, (300, 6))
    rows = [["time (s)", "ax", "ay", "az"], *([n / 100, *(counts[n, :3] / 1000).tolist()] for n in range(6))]
    signals = {"acc x": counts[:30, 0].reshape(3, 10), "gyro x": counts[:12, 1].reshape(3, 4)}
    logs = [devices.gt3x_log(counts[:90, :3], each) for each in (0, 26, 27)]
    return {
        "workbook": lambda: [devices.xlsx(data=rows), devices.ods(data=rows)],
        "edf": lambda: [
            devices.edf(signals),
            devices.edf(signals, [0, 1, 5]),
            devices.edf(signals, [0, 2, 3], bdf=True),
        ],
        "gt3x": lambda: [*map(devices.gt3x, logs), devices.gt3x(logs[0], "NEO", member="activity.bin")],
        "cwa": lambda: [
            devices.cwa(counts[:, :3]),
            devices.cwa(counts, 40, axes=6),
            devices.cwa(counts[:, :3], early_rate=100),
        ],
    }[kind]()


DAMAGE = {
    "workbook": [damaged, with_damaged_member, with_damaged_member],
    "edf": [damaged, damaged, with_odd_numbers],
    "gt3x": [damaged, with_damaged_member, with_damaged_member],
    "cwa": [damaged, with_sound_checksums],
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_binary_file_gives_a_sound_result_or_our_own_error(kind, write):
    refused = []
    for seed in SEEDS:
        choose = random.Random(seed)
        with case(f"seed {seed}"):
            data = choose.choice(DAMAGE[kind])(choose.choice(valid_files(kind)), choose)
            refused.append(sound_or_refused(write(data, f"walk.{kind.replace('workbook', 'xlsx')}")) is None)
    assert 0.02 < np.mean(refused) < 0.95


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [
        "ggirread/ax3_testfile.cwa",
        "ggirread/ax6_testfile.cwa",
        "ggirread/GENEActiv_testfile.bin",
        "ggir/actigraph_testfile.gt3x",
        "pygt3x/ISM_Enabled.gt3x",
        "flirt/empatica/ACC.csv",
        "mimsunit/actigraph_no_timestamp.csv",
        "xsens_dot_mtw/LFemur_20210820_202113_831.csv",
    ],
)
def test_a_damaged_device_file_gives_a_sound_result_or_our_own_error(imu, name, write):
    path = imu / "formats" / name
    for seed in SEEDS[::20]:
        damage = with_damaged_member if path.suffix == ".gt3x" and seed % 50 else damaged
        with case(f"seed {seed}"):
            sound_or_refused(write(damage(path.read_bytes(), random.Random(seed)), path.name))
