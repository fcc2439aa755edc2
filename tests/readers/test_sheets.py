"""Workbooks as spreadsheet programs really save them, and headers with the unit after a comma."""

import io
import zipfile

import numpy as np
import pytest

import rnsgp_pipe as rp
from tests.readers import devices
from tests.readers.helpers import ACC, ROWS, VALUES, assert_whole, cells, read, table

HEADER = ["time", *ACC]
EMPTY_ROWS = (
    '<table:table-row table:number-rows-repeated="1048000">'
    '<table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
)


@pytest.mark.parametrize("counts_from_1904", [False, True])
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_times_of_day_run_on_past_midnight(order, counts_from_1904, tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    if counts_from_1904:
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(HEADER)
    for row in range(ROWS)[::order]:
        book.active.append([1 + (row - 150) / 100 / 86_400, *VALUES[row, :3].tolist()])
        book.active.cell(book.active.max_row, 1).number_format = "hh:mm:ss.000"
    book.save(tmp_path / "night.xlsx")
    recording = read(tmp_path / "night.xlsx")
    assert_whole(recording)
    assert recording.time.values[150] == np.timedelta64(24, "h")


def ods_with(ending):
    """A recording between two sheets of notes. Each sheet ends in `ending`."""
    rows = [HEADER, *([row / 100, *VALUES[row, :3].tolist()] for row in range(ROWS))]
    notes = [["a note", "b", "c", "d", "e", "f", "g"]]
    with zipfile.ZipFile(io.BytesIO(devices.ods(before=notes, walk=rows, after=notes))) as saved:
        members = {name: saved.read(name) for name in saved.namelist()}
    members["content.xml"] = members["content.xml"].replace(b"</table:table>", f"{ending}</table:table>".encode())
    return devices.archive(members)


def test_the_empty_rows_that_end_each_sheet_cost_nothing(tmp_path):
    (tmp_path / "walk.ods").write_bytes(ods_with(EMPTY_ROWS))
    assert_whole(read(tmp_path / "walk.ods"))


def test_a_value_below_those_rows_is_still_refused(tmp_path):
    stray = '<table:table-row><table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
    (tmp_path / "walk.ods").write_bytes(ods_with(EMPTY_ROWS + stray))
    with pytest.raises(rp.InputError, match="mostly empty cells"):
        read(tmp_path / "walk.ods")


@pytest.mark.parametrize(
    ("name", "channel", "unit"),
    [
        ("Hip Accel Sensor {},mG", "acc_x", "mG"),
        ("Hip Gyro {}, deg/s", "gyr_x", "deg/s"),
        ("Hip Magnetometer {},mGauss", "mag_x", "mGauss"),
        ("Acc, {}", "acc_x", ""),
    ],
)
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_a_unit_may_follow_a_comma(name, channel, unit, delimiter, tmp_path):
    names = ["Time,ms", *(name.format(axis) for axis in "XYZ")]
    header = delimiter.join(f'"{name}"' if delimiter == "," else name for name in names)
    (tmp_path / "walk.csv").write_text(table(header, lambda row: f"{10 * row}{delimiter}{cells(row, 3, delimiter)}"))
    recording = read(tmp_path / "walk.csv")
    assert_whole(recording)
    assert recording.channel[0] == channel and list(recording.units) == [unit] * 3
