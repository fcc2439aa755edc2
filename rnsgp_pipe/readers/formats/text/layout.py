"""From the first lines of a text file: its delimiter, and where the data begin."""

import re
import statistics
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.text.cells import COMMENT, is_missing, is_text, is_value, split, trimmed
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell

_DELIMITERS = "\t;|, "  # in order of preference, where two explain the lines equally well
# Excel reads a first line such as sep=; as the delimiter.
_DECLARED = re.compile(r'"?sep=(.|\\t)"?\W*', re.IGNORECASE)

# Each delimiter is tried on about so many lines. Where lines are long there are fewer, to keep within the characters.
_PROBE_LINES = 48
_FEWEST_PROBE_LINES = 4
_PROBE_CHARACTERS = 200_000

# About one random byte in ten is such a control character. A file is taken for binary if its first lines have more
# than one in twenty, and more than a stray few.
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x1f]")
_BINARY_PROBE_LINES = 2000
_CHARACTERS_PER_CONTROL = 20
_STRAY_CONTROLS = 20

# A line of numbers may be metadata above the real header. That header is looked for in the next few filled lines, or
# in more of them if the line has a label. Data must follow it within the filled lines that are looked at.
_LINES_AHEAD = 40
_FILLED_LINES_AHEAD = 18
_HEADER_REACH = 5
_HEADER_REACH_AFTER_LABEL = 15
# A header within so many lines above the numbers shows them to be data after all.
_LINES_BEHIND = 3


@dataclass(frozen=True)
class Body:
    """The shape of the data rows."""

    delimiter: str
    width: int  # cells in a row, empty ones at the end included
    values: frozenset[int]  # the columns of numbers and time stamps
    typical: float  # how many of them a row fills
    rows: list[list[str]]  # some rows from all over the first lines
    margin: int | None = None  # the empty column beyond which there are only notes

    def tally(self, cells: list[str]) -> tuple[int, int]:
        """How many of the value columns hold a value, and how many hold text."""
        value_cells = [cells[index] for index in self.values if index < len(cells)]
        return sum(map(is_value, value_cells)), sum(map(is_text, value_cells))

    def is_data(self, line: str) -> bool:
        """Whether a line is a row of samples: wide enough, no comment, and with at least half the usual values."""
        cells = split(line, self.delimiter)
        values, texts = self.tally(cells)
        fits = len(cells) > max(self.values) or 2 * len(cells) > self.width
        return fits and values > texts and 2 * values >= self.typical and not COMMENT.match(line)

    def is_all_text(self, cells: list[str]) -> bool:
        """Whether every value column holds text, as in a header."""
        return self.tally(cells) == (0, len(self.values))


class _DelimiterTrial(NamedTuple):
    """What one delimiter makes of some lines."""

    width: int  # the number of cells in the rows that hold most of the values
    score: int  # how many characters it turns into values, in rows of any width
    rows: list[list[str]]  # those of that width


def _probe(lines: list[str]) -> list[str]:
    """Evenly spaced lines that are neither empty nor comments, counted back from the last."""
    useful = [line for line in lines if line[:1].isdigit() or (line.strip(' \t,;|"') and not COMMENT.match(line))]
    longest = max(map(len, useful), default=1)
    count = max(_FEWEST_PROBE_LINES, min(_PROBE_LINES, _PROBE_CHARACTERS // longest))
    # An odd stride, so that rows of two alternating kinds are both seen.
    stride = (len(useful) // count) | 1
    return useful[::-stride][::-1]


def _try_delimiter(probe: list[str], delimiter: str) -> _DelimiterTrial:
    """Split the lines at `delimiter`, and count the characters that become values."""
    covered: Counter[int] = Counter()
    rows: dict[int, list[list[str]]] = {}
    for line in probe:
        cells = split(line, delimiter)
        if len(cells) > limits.COLUMNS:
            raise InputError(
                f"a line has {len(cells):,} cells, more than the limit of {limits.COLUMNS:,} columns; "
                "write one sample a row"
            )
        if characters := sum(len(cell.rstrip(",;")) for cell in cells if is_value(cell)):
            covered[len(cells)] += characters
            rows.setdefault(len(cells), []).append(cells)
    if not covered:
        return _DelimiterTrial(0, 0, [])
    width = covered.most_common(1)[0][0]
    return _DelimiterTrial(width, covered.total(), rows[width])


def _has_spaced_values(rows: list[list[str]]) -> bool:
    """Whether most rows have a cell that is really several values with spaces between them."""

    def is_several(cell: str) -> bool:
        return not is_value(cell) and sum(map(is_value, cell.split())) > 1

    return 2 * sum(any(map(is_several, row)) for row in rows) > len(rows)


def _is_binary(lines: list[str]) -> bool:
    """Whether control characters are as common as in random bytes, among which a few digits would pass for data."""
    text = "".join(lines[:_BINARY_PROBE_LINES])[:_PROBE_CHARACTERS]
    controls = len(_CONTROL_CHARACTER.findall(text))
    return controls > max(_STRAY_CONTROLS, len(text) / _CHARACTERS_PER_CONTROL)


def find_body(lines: list[str], options: ReadOptions) -> Body:
    """The delimiter of a file that begins with `lines`, and which of its columns hold values."""
    if options.delimiter is None and _is_binary(lines):
        raise InputError(
            f"this is neither text nor a known binary format; if it is a recording, give {spell('format')}, "
            f"or for text {spell('encoding')}"
        )
    delimiter, trial = _best_delimiter(lines, options)
    rows = trial.rows
    # The first third may still be metadata.
    later_rows = rows[len(rows) // 3 :]
    columns = [list(cells) for cells in zip(*later_rows, strict=True)]
    values = frozenset(index for index, cells in enumerate(columns) if _is_mostly_values(cells))
    if not values:
        raise no_data(lines)

    margin = _margin(lines, delimiter, columns, values)
    if margin is not None:
        values = frozenset(index for index in values if index < margin)
        rows = [row[:margin] for row in rows]
    values_in_rows = [sum(is_value(row[index]) for index in values) for row in later_rows]
    return Body(delimiter, trial.width, values, statistics.median(values_in_rows), rows, margin)


def _is_mostly_values(cells: list[str]) -> bool:
    return sum(map(is_value, cells)) > sum(map(is_text, cells))


def _best_delimiter(lines: list[str], options: ReadOptions) -> tuple[str, _DelimiterTrial]:
    """The delimiter that turns the most characters into values. One that makes several columns comes first.

    A space wins over a mark such as the comma only if it does more than twice as well, or splits the mark's cells.
    """
    probe = _probe(lines)
    candidates = options.delimiter or _DELIMITERS + _declared_delimiter(lines)
    trials = {delimiter: _try_delimiter(probe, delimiter) for delimiter in candidates}

    preferred_score = trials[candidates[0]].score
    splitting = [mark for mark, trial in trials.items() if trial.width > 1 and 2 * trial.score >= preferred_score]
    # A lone "1,5" is two cells unless the user says that commas are decimal marks.
    if options.decimal == "," and "," in splitting and not any('"' in line for line in probe):
        splitting.remove(",")

    # A space splits a number off a label such as "trial 2", which makes it no better than the marks between the cells.
    space_score = trials[" "].score if " " in trials else 0
    marks = [mark for mark in splitting if mark != " " and 2 * trials[mark].score >= space_score]
    marks = [mark for mark in marks if not _has_spaced_values(trials[mark].rows)]
    best = max(marks or splitting or trials, key=lambda mark: trials[mark].score)
    return best, trials[best]


def _declared_delimiter(lines: list[str]) -> str:
    """The delimiter that the first line declares; empty if it declares none."""
    declared = _DECLARED.fullmatch(lines[0].strip("\r ")) if lines else None
    return declared[1].replace("\\t", "\t") if declared else ""


def _margin(lines: list[str], delimiter: str, columns: list[list[str]], values: frozenset[int]) -> int | None:
    """The empty column that parts the table from a spreadsheet's side notes, if there is one.

    It counts as such only if nothing stands beyond it in the header and in the first row of data.
    """
    for index in range(min(values) + 2, len(columns) - 1):
        if any(columns[index]) or not any(map(any, columns[index:])):
            continue
        values_before = [column for column in values if column < index]
        rows = (split(line, delimiter) for line in lines[: limits.HEADER_LINES])
        for above, row in pairwise(rows):
            if len(row) > index and all(is_value(row[column]) for column in values_before):
                if any(above[:index]) and not any(above[index:] + row[index:]):
                    return index
                break
    return None


def no_data(lines: list[str]) -> InputError:
    """The error for a file in whose first `lines` there is no row of samples."""
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        return InputError("the file is empty; export it again")
    within = f" within the limit of {limits.HEADER_LINES:,} header lines" if len(lines) > limits.HEADER_LINES else ""
    return InputError(
        f"no data rows were found{within}; the file begins {excerpt(first)}. "
        f"If it has some, give {spell('delimiter')} or {spell('skip_rows')}"
    )


def first_data_line(lines: list[str], body: Body) -> int:
    """The first data row that is not just a line of numbers above the header."""
    for index, line in enumerate(lines[: limits.HEADER_LINES + 1]):
        if body.is_data(line) and not _header_follows(lines, index, body):
            while index and _is_missing_sample(lines[index - 1], body):
                index -= 1
            return index
    raise no_data(lines)


def _header_follows(lines: list[str], index: int, body: Body) -> bool:
    """Whether the numbers in line `index` are metadata, as a header and then data come soon after them."""
    filled_lines = (line for line in lines[index + 1 : index + _LINES_AHEAD] if line.strip())
    following = list(islice(filled_lines, _FILLED_LINES_AHEAD))
    # A line such as "Samples,400,400,400" has a label where the data have a number.
    _, labels = body.tally(split(lines[index], body.delimiter))
    is_labelled = labels > 0
    reach = _HEADER_REACH_AFTER_LABEL if is_labelled else _HEADER_REACH
    for position, line in enumerate(following[:reach]):
        cells = split(line, body.delimiter)
        # LabVIEW names a last column for comments, which the rows leave out.
        fits = len(trimmed(cells)) <= body.width + is_labelled
        if body.is_all_text(cells) and fits and len(body.values) > 1:
            lines_above = lines[max(0, index - _LINES_BEHIND) : index]
            has_header_above = any(body.is_all_text(split(other, body.delimiter)) for other in lines_above)
            if (has_header_above and not is_labelled) or COMMENT.match(line):
                return False
            return any(map(body.is_data, following[position + 1 :]))
    return False


def _is_missing_sample(line: str, body: Body) -> bool:
    """Whether a line is a full row with a mark such as NaN, and no text. A lone dash may be an underline instead."""
    cells = split(line, body.delimiter)
    if len(cells) != body.width:
        return False
    _, texts = body.tally(cells)
    return not texts and any(len(cell) > 1 and is_missing(cell) for cell in cells)
