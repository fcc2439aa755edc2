"""`rnsgp restore`, and whose recordings a flat folder holds."""

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.settings import Settings
from rnsgp_pipe.catalog.study import files_of, load_study
from tests.readers.devices import gt3x, gt3x_record


def write_dot(path, device, *, status="Synced", clock=50.0, started="10:45:39", lost=()):
    """Five seconds of an Xsens DOT at 60 Hz, which begin at `clock` seconds."""
    header = (
        f"sep=,\nDeviceTag:,{device}\nSyncStatus:,{status}\nOutputRate:,60Hz\nStartTime:,2024-12-09 {started}.1\n\n"
    )
    count = np.arange(300)
    table = pd.DataFrame({"PacketCounter": count + 1, "SampleTimeFine": round(clock * 1e6) + 16667 * count})
    noise = np.random.default_rng(list(path.name.encode())).normal(0, 0.05, (300, 3))
    table[["Acc_X", "Acc_Y", "Acc_Z"]] = np.sin(count / 9)[:, None] + [0, 0, 9.8] + noise
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(header + table.drop(index=list(lost)).to_csv(index=False))


def test_restore_fills_joins_and_resumes_and_a_failure_leaves_the_others_their_tables(tmp_path, rnsgp):
    study, out = tmp_path / "study", tmp_path / "study/restored"
    write_dot(study / "ann/left_walk.csv", "L", lost=range(1, 299, 5))
    write_dot(study / "ann/right_walk.csv", "R", lost=range(1, 299, 10))
    (study / "bob").mkdir()
    (study / "bob/walk.csv").write_text("")

    code, printed, _ = rnsgp("restore", study, "-o", out)

    assert code == 1 and "failed: bob/walk" in printed
    result = rp.open_results(out / "results.zarr")["subjects/ann/walk"]
    assert result.sizes["time"] == 300
    assert int(result.bridged.sel(channel="left_acc_x").sum()) == 60
    assert int(result.bridged.sel(channel="right_acc_x").sum()) == 30
    for name in ("people.csv", "days.csv"):
        assert pd.read_csv(out / name).subject.tolist() == ["ann"]
    page = (out / "report.html").read_text("utf-8")
    assert "bob" in page and "<h1>restored</h1>" in page
    assert "left out 1 further recording" in " ".join((out / "methods.md").read_text("utf-8").split())

    (study / "bob/walk.csv").unlink()
    code, printed, _ = rnsgp("restore", study, "-o", out)
    assert code == 0 and "0 solved, 1 already current" in printed


def test_only_a_subject_without_any_accelerometer_is_warned_of(tmp_path, rnsgp):
    write_dot(tmp_path / "study/ann/walk.csv", "A")
    for seed, name in enumerate(("ann", "bob")):
        turning = pd.DataFrame(np.random.default_rng(seed).normal(size=(300, 3)), columns=["gyr_x", "gyr_y", "gyr_z"])
        (tmp_path / "study" / name).mkdir(exist_ok=True)
        turning.assign(time=np.arange(300) / 60).to_csv(tmp_path / "study" / name / "turn.csv", index=False)

    code, _, warned = rnsgp("restore", tmp_path / "study", "-o", tmp_path / "out")

    (line,) = [line for line in warned.splitlines() if "no accelerometer" in line]
    assert code == 0 and line.startswith("rnsgp: warning: bob: no ENMO")
    # The folder is easily mistaken for its store.
    assert "out/results.zarr" in rnsgp("status", tmp_path / "out").err.replace("\\", "/")


def test_idle_sleep_is_neither_tried_nor_marked_as_damage(tmp_path, rnsgp):
    counts = np.random.default_rng(0).normal([0, 0, 256], 3, (300, 30, 3)).astype("<i2")
    awake = [second for second in range(300) if second % 20 > 2 and not 100 < second < 150]
    (tmp_path / "ann.gt3x").write_bytes(gt3x(b"".join(gt3x_record(26, n, counts[n].tobytes()) for n in awake)))

    assert rnsgp("restore", tmp_path / "ann.gt3x", "-o", tmp_path / "out")[0] == 0

    assert pd.read_csv(tmp_path / "out/people.csv").lost_share.item() == 0
    (result,) = rp.open_results(tmp_path / "out/results.zarr")["subjects"].leaves
    assert result.holdout_error.isnull().all()
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "much bridged" not in page and "long gap" not in page


def test_restore_keeps_a_table_that_it_did_not_write(tmp_path, rnsgp):
    write_dot(tmp_path / "ann/walk.csv", "L")
    (people := tmp_path / "people.csv").write_text(mine := "id,age\nann,30\nbob,40\n")
    code, _, complaint = rnsgp("restore", tmp_path / "ann", "-o", tmp_path)
    assert code == 1 and "people.csv was not written" in complaint
    assert people.read_text() == mine and (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("other", "is_joined"),
    [
        ({"device": "R", "clock": 50.05}, True),
        ({"device": "R", "status": "Un-synced"}, False),
        ({"device": "R", "clock": 90.0}, False),
        ({"device": "R", "started": "15:00:00"}, False),
        ({"device": "L", "clock": 56.0, "started": "10:45:45"}, False),
    ],
)
def test_only_files_started_together_on_one_clock_are_joined(tmp_path, other, is_joined):
    write_dot(tmp_path / "a_walk.csv", "L")
    write_dot(tmp_path / "b_walk.csv", **other)
    defaults = Settings(join=True, join_synchronised=True)
    names = [spec.name for spec in load_study(tmp_path, defaults=defaults).recordings]
    assert names == (["walk"] if is_joined else ["a_walk", "b_walk"])
    assert len(load_study(tmp_path, join=True).recordings) == 2
    assert len(load_study(tmp_path, defaults=defaults, join=False).recordings) == 2


def test_a_flat_folder_is_warned_of_and_its_results_are_renamed_without_solving(tmp_path, rnsgp):
    for name in ("P001", "P002"):
        write_dot(tmp_path / f"flat/{name}.csv", name)
    command = ("run", tmp_path / "flat", "-o", tmp_path / "out.zarr")
    assert "--subject-from file" in rnsgp(*command).err
    assert "--subject-from" not in rnsgp(*command, "--subject-from", "folder").err

    _, printed, complaint = rnsgp(*command, "--subject-from", "file")

    assert "0 solved" in printed and "--subject-from" not in complaint
    assert rp.open_results(tmp_path / "out.zarr")["summary"]["subject"].values.tolist() == ["P001", "P002"]


def test_a_subject_from_a_file_name_keeps_its_sensors_and_visits(tmp_path):
    for name in ("may/P1_acc", "may/P1_gyro", "june/P1", "june/P2"):
        write_dot(tmp_path / f"{name}.csv", name)
    specs = load_study(tmp_path, subject_from="file", join=True).recordings
    listed = [(spec.subject, spec.name, len(files_of(spec.source))) for spec in specs]
    assert listed == [("P1", "june_P1", 1), ("P1", "may_P1", 2), ("P2", "june_P2", 1)]
    with pytest.raises(rp.InputError, match="'folder' or 'file'"):
        load_study(tmp_path, subject_from="name")


def test_remarks_that_differ_only_in_their_counts_take_one_line(tmp_path, rnsgp):
    for repeats, name in enumerate(("ann", "bob", "cy"), start=1):
        write_dot(file := tmp_path / f"study/{name}/walk.csv", name)
        file.write_text(file.read_text() + "301,55000100\n" * repeats)
    printed = rnsgp("run", tmp_path / "study", "-o", tmp_path / "out.zarr", "--no-restore").out
    (line,) = [line for line in printed.splitlines() if "too few cells" in line]
    assert line.startswith("warning: ann/walk: ") and line.endswith("applies to 2 more recordings")


def test_remarks_that_name_an_option_take_one_line_too(tmp_path, rnsgp):
    study = tmp_path / "study"
    for swaps, name in enumerate(("ann", "bob"), start=1):
        time = np.arange(300) / 100
        for row in range(50, 50 + 50 * swaps, 50):
            time[[row, row + 1]] = time[[row + 1, row]]
        (study / name).mkdir(parents=True)
        walk = pd.DataFrame({"time": time, "acc_x": np.random.default_rng(swaps).normal(size=300)})
        walk.to_csv(study / name / "walk.csv", index=False)
    printed = rnsgp("run", study, "-o", tmp_path / "out.zarr", "--no-restore").out
    (line,) = [line for line in printed.splitlines() if "rows were sorted" in line]
    assert "sorted: 1 time; " in line and "(--backward-time continue)" in line and line.endswith("1 more recording")
