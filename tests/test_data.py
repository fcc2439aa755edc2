"""`make data`, against a web server and a folder of wheels on this machine."""

import hashlib
import zipfile

import pytest

from benchmarks import data


def digest(content):
    return hashlib.sha256(content).hexdigest()


@pytest.fixture
def fetch(tmp_path, web_server):
    """Runs the command on a list of (file, source, path, content), and returns its exit status."""

    def fetch(*files):
        rows = [",".join([*row[:3], digest(row[3])]) for row in files]
        (tmp_path / "list.csv").write_text("\n".join(["file,source,path,sha256", *rows]))
        return data.main([str(tmp_path / "data"), "--server", web_server.url, "--list", str(tmp_path / "list.csv")])

    return fetch


def test_files_are_fetched_once_and_only_with_their_checksum(fetch, web_server, tmp_path, capsys):
    (served := web_server.root / "lab/walks/abc123/Raw Data").mkdir(parents=True)
    (served / "a.csv").write_bytes(b"right")
    (served / "b.csv").write_bytes(b"altered")
    good, *bad = ((f"cohort/{name}.csv", "lab/walks@abc123", f"Raw Data/{name}.csv", b"right") for name in "abc")
    assert fetch(good, *bad) == 1
    assert [path.name for path in (tmp_path / "data/cohort").iterdir()] == ["a.csv"]
    altered, absent = capsys.readouterr().err.splitlines()
    assert "b.csv" in altered and "does not match" in altered and "c.csv" in absent and "404" in absent

    (tmp_path / "data/cohort/a.csv").write_bytes(b"cut")
    assert fetch(good) == 0 and (tmp_path / "data/cohort/a.csv").read_bytes() == b"right"
    (served / "a.csv").unlink()
    assert fetch(good) == 0


def test_a_file_in_a_wheel(fetch, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "walks-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("walks/a.csv", "right")
        wheel.writestr("walks-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: walks\nVersion: 1.0\n")
        wheel.writestr("walks-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    assert fetch(("a.csv", "walks==1.0", "walks/a.csv", b"right"), ("b.csv", "walks==1.0", "walks/a.csv", b"no")) == 1
    assert {path.name: path.read_bytes() for path in (tmp_path / "data").iterdir()} == {"a.csv": b"right"}


def test_the_list_is_of_the_real_recordings(imu):
    rows = data.listed_files()
    assert rows and {row["file"]: row["sha256"] for row in rows} == {
        row["file"]: digest((imu / row["file"]).read_bytes()) for row in rows
    }
