"""Each stated limit lets a file at it through and refuses one past it, and a wrong option is named."""

import gzip

import numpy as np
import pandas as pd
import pytest

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import OPTIONS, ReadOptions, limits, open_recording
from tests.readers.helpers import assert_whole, cells, read, table
from tests.readers.test_containers import TEXT, zipped


def test_line_length(write):
    assert_whole(read(write("#" * limits.LINE_BYTES + "\n" + TEXT)))
    for text in ("#" * (limits.LINE_BYTES + 1) + "\n" + TEXT, TEXT + "1" * 3 * limits.LINE_BYTES):
        with pytest.raises(InputError, match="longer than the limit of 1,048,576 bytes"):
            read(write(text))


def test_lines_above_the_data(write):
    assert_whole(read(write("# a remark\n" * (limits.HEADER_LINES - 1) + TEXT)))
    path = write("# a remark\n" * limits.HEADER_LINES + TEXT)
    with pytest.raises(InputError, match=r"limit of 10,000 header lines.*--skip-rows"):
        read(path)
    assert_whole(read(path, skip_rows=limits.HEADER_LINES))


def test_columns(write, monkeypatch):
    monkeypatch.setattr(limits, "COLUMNS", 50)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 51))).add_prefix("strain_")
    for saved in (lambda frame: frame, lambda frame: write(frame.to_csv(index=False))):
        assert read(saved(frame.iloc[:, :50]), sample_rate=1).shape == (20, 50)
        with pytest.raises(InputError, match="limit of 50"):
            read(saved(frame), sample_rate=1)


def test_subjects(write, monkeypatch):
    monkeypatch.setattr(limits, "SUBJECTS", 4)
    text = table("subject,t,ax,ay,az", lambda n: f"S{n // 100},{n % 100 / 100},{cells(n)}")
    assert read(write(text)).sizes["subject"] == 4
    # Opening refuses it, before any samples are worked on.
    with pytest.raises(InputError, match="limit of 4 subjects"):
        open_recording(write(f"{text}S4,0.0,{cells(0)}\n"))


def test_rows_on_one_stamp(write, monkeypatch):
    monkeypatch.setattr(limits, "ROWS_ON_ONE_STAMP", 100)
    assert_whole(read(write(table("time (s),ax,ay,az", lambda n: f"{n // 100},{cells(n)}"))))
    with pytest.raises(InputError, match="more than 100 rows share one time stamp"):
        read(write(table("time (s),ax,ay,az", lambda n: f"{n // 200},{cells(n)}")))


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(walk=data)], ids=["gzip", "zip"])
def test_unpacked_size(pack, write, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    assert_whole(read(write(pack(TEXT.encode()))))
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        open_recording(write(pack(TEXT.encode() + b"\n" * (8 << 20))))


@pytest.mark.parametrize("option", [option.name for option in OPTIONS])
def test_an_option_of_the_wrong_kind_is_named(option):
    with pytest.raises(InputError, match=f"^here: {option} must"):
        ReadOptions.from_mapping({option: {"a": []}}, "here")


def test_a_misspelt_option_gets_a_suggestion(write):
    with pytest.raises(InputError, match="sample_rate"):
        read(write(TEXT), samplerate=100)


def test_options_survive_being_stored():
    options = ReadOptions(delimiter="tab", channels="acc_*,7", units={"acc_*": "g"}, missing=[-9999, "ERR"])
    assert (options.delimiter, options.channels) == ("\t", ("acc_*", 7))
    assert ReadOptions.from_mapping(options.to_mapping()) == options
