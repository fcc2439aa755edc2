"""One recording as people, Windows and spreadsheets save it. Each spelling must give the clean file's result."""

import codecs
import re

import numpy as np
import pytest

from rnsgp_pipe.errors import InputError
from tests.readers.helpers import ACC, EPOCH, ROWS, START, VALUES, assert_whole, cells, read, repairs, stamp, table

FILES = {
    "MetaBase": table(
        "epoch (ms),time (-13:00),elapsed (s),x-axis (g),y-axis (g),z-axis (g)",
        lambda n: f"{EPOCH * 1000 + 10 * n},{stamp(n, '%Y-%m-%dT%H:%M:%S.%f')},{n / 100:.3f},{cells(n)}",
    ),
    "plain": table("time (s),acc_x (g),acc_y (g),acc_z (g)", lambda n: f"{n / 100:.2f},{cells(n)}"),
}


@pytest.fixture(params=FILES)
def clean(request):
    return FILES[request.param]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def each_cell(change):
    return each_line(lambda line: ",".join(map(change, line.split(","))))


def each_number(change):
    return each_cell(lambda cell: change(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell)


def inserted(position, extra):
    """A line at `position`. If `extra` is a function, it makes that line from the header."""

    def insert(text):
        lines = text.splitlines()
        lines.insert(position, extra(lines[0]) if callable(extra) else extra)
        return "\n".join(lines) + "\n"

    return insert


def empty_row(header):
    return "," * header.count(",")


def unit_row(brackets):
    def move_units(text):
        header, _, body = text.partition("\n")
        units = ",".join(brackets.format(unit.strip("-:013")) for unit in re.findall(r"\((.*?)\)", header))
        return "\n".join([re.sub(r" \(.*?\)", "", header), units, body])

    return move_units


def reordered(order):
    return each_line(lambda line: ",".join(order(line.split(","))))


def with_decimal_commas(delimiter):
    return lambda text: text.replace(",", delimiter).replace(".", ",")


SPELLINGS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "spaces": lambda text: text.replace(",", " "),
    "aligned columns": each_line(lambda line: "".join(cell.rjust(26) for cell in line.split(","))),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "quotes": each_cell('"{}"'.format),
    "a sep= line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "decimal commas and semicolons": with_decimal_commas(";"),
    "decimal commas and tabs": with_decimal_commas("\t"),
    "decimal commas and spaces": with_decimal_commas(" "),
    "decimal commas in quotes": each_number(lambda cell: f'"{cell.replace(".", ",")}"'),
    "exponents": each_number(lambda cell: f"{float(cell):.12E}"),
    "exponents and decimal commas": lambda text: with_decimal_commas(";")(SPELLINGS["exponents"](text)),
    "plus signs": each_number(lambda cell: cell if cell[0] == "-" else "+" + cell),
    "typeset minus signs": each_number(lambda cell: cell.replace("-", "−")),
    "no leading zeros": each_number(lambda cell: re.sub(r"^(-?)0\.", r"\1.", cell)),
    "no trailing zeros": each_number(lambda cell: cell.rstrip("0").rstrip(".") if "." in cell else cell),
    "upper case": str.upper,
    "title case": str.title,
    "a title": inserted(0, "Walking trial 3, left wrist, 15 March 2024\n"),
    "a title padded with separators": inserted(0, lambda header: "Trial 3" + empty_row(header)),
    "settings above": inserted(0, "Device,MetaMotion R\nRange,16\nFirmware,1.5\n"),
    "comments above": inserted(0, "# exported by hand\n# 3 axes, 100 Hz"),
    "the header as a comment": lambda text: "# " + text,
    "a comment below the header": inserted(1, "# walking starts here"),
    "a comment among the rows": inserted(200, "# turned round, 2 times"),
    "a row of units": unit_row("{}"),
    "a row of units in brackets": unit_row("[{}]"),
    "the header again": inserted(200, lambda header: header),
    "empty lines above": inserted(0, "\n"),
    "an empty line after each": each_line("{}\n".format),
    "an empty row below the header": inserted(1, empty_row),
    "an empty row among the rows": inserted(200, empty_row),
    "empty rows below": inserted(ROWS + 1, lambda header: "\n".join([empty_row(header)] * 2000)),
    "an empty first column": each_line(",{}".format),
    "notes below": inserted(ROWS + 1, "\nNotes: strap loose after 2 min, 3 times\nchecked 2024-03-16"),
    "a total below": inserted(ROWS + 1, lambda header: "Total" + ",12.5" * header.count(",")),
    "trailing separators": each_line("{},".format),
    "trailing separators on the data only": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "a trailing separator on the header only": lambda text: text.replace("\n", ",\n", 1),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 100).replace("1\n", "1\r"),
    "no last line end": str.rstrip,
    "NUL bytes at the end": lambda text: text + "\0" * 512,
    "axes as z, x, y": reordered(lambda row: [*row[:-3], row[-1], *row[-3:-1]]),
    "all columns reversed": reordered(reversed),
}


def assert_same(recording, clean, rows=ROWS):
    assert list(recording.channel.values) == ACC
    assert list(recording.units.values) == ["g"] * 3
    assert_whole(recording, rows=rows)
    assert recording.time.values[0] == (START if clean is FILES["MetaBase"] else np.timedelta64(0))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_changes_nothing(spelling, clean, write, any_blocks):
    text = SPELLINGS[spelling](clean)
    assert text != clean
    assert_same(read(write(text)), clean)


@pytest.mark.parametrize(
    ("encoding", "mark"),
    [
        ("utf-8", codecs.BOM_UTF8),
        ("utf-16-le", codecs.BOM_UTF16_LE),
        ("utf-16-be", codecs.BOM_UTF16_BE),
        ("utf-32-le", codecs.BOM_UTF32_LE),
        *((encoding, b"") for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "cp1252", "cp850", "mac-roman")),
    ],
)
@pytest.mark.parametrize("title", ["", "Größe in µm, 20 °C\n"])
def test_an_encoding_changes_nothing(encoding, mark, title, clean, write, any_blocks):
    assert_same(read(write(mark + (title + clean).encode(encoding))), clean)


def test_a_name_that_depends_on_the_code_page_gives_a_warning(write):
    path = write(table("t,сила", lambda n: f"{n / 100},{cells(n, 1)}"), encoding="cp1251")
    assert "--encoding" in read(path).attrs["warnings"]
    recording = read(path, encoding="cp1251")
    assert (list(recording.channel.values), recording.attrs["warnings"]) == (["сила"], "")


@pytest.mark.parametrize("name", ["marche à pied (2).csv", "Müller [1] 100%.CSV", "歩行 #3.txt", "no suffix"])
def test_any_file_name(name, clean, write):
    assert_same(read(str(write(clean, name))), clean)


def test_a_last_line_cut_anywhere_is_dropped(clean, write):
    for lost in range(2, len(clean.splitlines()[-1]) + 1):
        recording = read(write(clean[:-lost]))
        assert_same(recording, clean, rows=ROWS - 1)
        assert "cut short" in recording.attrs["warnings"]


@pytest.mark.parametrize("cell", ["", " ", "NaN", "NA", "#N/A", "null", "-", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 200, ROWS - 1])
def test_a_cell_with_no_number_is_missing(cell, row, clean, write):
    lines, expected = [line.split(",") for line in clean.splitlines()], VALUES[:ROWS, :3].copy()
    lines[row + 1][-2], expected[row, 1] = cell, np.nan
    recording = read(write("".join(",".join(line) + "\n" for line in lines)))
    np.testing.assert_array_equal(recording, expected)
    assert repairs(recording) == ({"unreadable_cells": 1} if cell == "#DIV/0!" else {})


def test_a_mark_that_may_group_thousands_is_asked_for(write):
    path = write(table("time (ms)\tforce", lambda n: f"{10 * n}\t{n % 9 + 1},{n:03}"))
    with pytest.raises(InputError, match=r"may group thousands.*--decimal"):
        read(path)
    assert [read(path, decimal=mark).values[1, 0] for mark in ",."] == [2.001, 2001]


def test_decimal_commas_between_commas_are_refused(clean, write):
    with pytest.raises(InputError, match=r"names, but the rows have \d+ cells"):
        read(write(clean.replace(".", ",")))


def test_stamps_that_a_spreadsheet_rounded_give_way_to_a_finer_column(write):
    assert_whole(read(write(re.sub(r"(?m)^\d{13}", "1.7105E+12", FILES["MetaBase"]))))


def test_a_second_table_is_refused(clean, write):
    with pytest.raises(InputError, match=r"another table.*line 403"):
        read(write(clean + "\n" + table("time (s),gyr_x,gyr_y,gyr_z", lambda n: f"{n / 100},{cells(n)}")))
