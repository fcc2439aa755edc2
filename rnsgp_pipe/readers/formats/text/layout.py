"""From the first lines of a text file: its delimiter, and where the data begin."""

import re
import statistics
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.text.cells import COMMENT, is_missing, is_text, is_value, split, trimmed
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell

_DELIMITERS = "\t;|, "  # in order of preference, where two explain the lines equally well
_DECLARED = re.compile(r'"?sep=(.|\\t)"?\W*', re.IGNORECASE)
_PROBE_LINES = 48
_PROBE_CHARACTERS = 200_000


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
        own = [cells[index] for index in self.values if index < len(cells)]
        return sum(map(is_value, own)), sum(map(is_text, own))

    def is_data(self, line: str) -> bool:
        cells = split(line, self.delimiter)
        values, texts = self.tally(cells)
        fits = len(cells) > max(self.values) or 2 * len(cells) > self.width
        return fits and values > texts and 2 * values >= self.typical and not COMMENT.match(line)


def _probe(lines: list[str]) -> list[str]:
    useful = [line for line in lines if line[:1].isdigit() or (line.strip(' \t,;|"') and not COMMENT.match(line))]
    longest = max(map(len, useful), default=1)
    count = max(4, min(_PROBE_LINES, _PROBE_CHARACTERS // longest))
    # An odd stride, so that rows of two alternating kinds are both seen.
    return useful[:: -((len(useful) // count) | 1)][::-1]


def _dominant(probe: list[str], delimiter: str) -> tuple[int, int, list[list[str]]]:
    """The width whose rows hold the most characters in values, that number of characters, and those rows."""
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
        return 0, 0, []
    width = covered.most_common(1)[0][0]
    return width, covered.total(), rows[width]


def _has_spaced_values(rows: list[list[str]]) -> bool:
    spaced = (any(not is_value(cell) and sum(map(is_value, cell.split())) > 1 for cell in row) for row in rows)
    return 2 * sum(spaced) > len(rows)


def _is_binary(lines: list[str]) -> bool:
    """Whether control characters are as common as in random bytes, among which a few digits would pass for data."""
    text = "".join(lines[:2000])[:_PROBE_CHARACTERS]
    return len(re.findall(r"[\x01-\x08\x0e-\x1f]", text)) > max(20, len(text) / 20)


def find_body(lines: list[str], options: ReadOptions) -> Body:
    if options.delimiter is None and _is_binary(lines):
        raise InputError(f"this is neither text nor a known binary format; see {spell('format')}, {spell('encoding')}")
    probe = _probe(lines)
    declared = _DECLARED.fullmatch(lines[0].strip("\r ")) if lines else None
    candidates = options.delimiter or _DELIMITERS + (declared[1].replace("\\t", "\t") if declared else "")
    found = {delimiter: _dominant(probe, delimiter) for delimiter in candidates}
    # A lone "1,5" is two cells unless the user says that commas are decimal marks.
    several = [d for d in found if found[d][0] > 1 and 2 * found[d][1] >= found[candidates[0]][1]]
    if options.decimal == "," and "," in several and not any('"' in line for line in probe):
        several.remove(",")
    marked = [d for d in several if d != " " and 2 * found[d][1] >= found.get(" ", found[d])[1]]
    # A space splits a number off a label such as "trial 2", which makes it no better than the marks between the cells.
    marked = [d for d in marked if not _has_spaced_values(found[d][2])]
    delimiter = max(marked or several or found, key=lambda d: found[d][1])
    width, _, rows = found[delimiter]
    later = rows[len(rows) // 3 :]
    columns = [[row[index] for row in later] for index in range(width)]
    values = frozenset(i for i, cells in enumerate(columns) if sum(map(is_value, cells)) > sum(map(is_text, cells)))
    if not values:
        raise no_data(lines)
    if (margin := _margin(lines, delimiter, columns, values)) is not None:
        values, rows = frozenset(index for index in values if index < margin), [row[:margin] for row in rows]
    typical = statistics.median(sum(is_value(row[index]) for index in values) for row in later)
    return Body(delimiter, width, values, typical, rows, margin)


def _margin(lines: list[str], delimiter: str, columns: list[list[str]], values: frozenset[int]) -> int | None:
    """An empty column, with nothing beyond it beside the header and the first row: the rest is a sheet's side notes."""
    for index in range(min(values) + 2, len(columns) - 1):
        if any(columns[index]) or not any(map(any, columns[index:])):
            continue
        left = [each for each in values if each < index]
        rows = (split(line, delimiter) for line in lines[: limits.HEADER_LINES])
        for above, row in pairwise(rows):
            if len(row) > index and all(is_value(row[each]) for each in left):
                if any(above[:index]) and not any(above[index:] + row[index:]):
                    return index
                break
    return None


def no_data(lines: list[str]) -> InputError:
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
    following = list(islice((line for line in lines[index + 1 : index + 40] if line.strip()), 18))
    # A line such as "Samples,400,400,400" has a label where the data have a number.
    labelled = body.tally(split(lines[index], body.delimiter))[1] > 0
    for position, line in enumerate(following[: 15 if labelled else 5]):
        cells = split(line, body.delimiter)
        # LabVIEW names a last column for comments, which the rows leave out.
        fits = len(trimmed(cells)) <= body.width + labelled
        if body.tally(cells) == (0, len(body.values)) and fits and len(body.values) > 1:
            above = [split(other, body.delimiter) for other in lines[max(0, index - 3) : index]]
            has_header = any(body.tally(other) == (0, len(body.values)) for other in above)
            if (has_header and not labelled) or COMMENT.match(line):
                return False
            return any(map(body.is_data, following[position + 1 :]))
    return False


def _is_missing_sample(line: str, body: Body) -> bool:
    cells = split(line, body.delimiter)
    return len(cells) == body.width and any(len(c) > 1 and is_missing(c) for c in cells) and not body.tally(cells)[1]
