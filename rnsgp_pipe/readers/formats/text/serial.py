"""What a microcontroller prints, as a plain table: without the serial monitor's arrows, and with labels as a header.

10:00:00.020 -> 0.02,0.28,1.30              a stamp before each line
ax:0.02 ay:0.28 az:1.30                     a label before each value
Acc: 0.02, 0.28, 1.30                       a label before three, perhaps with a line for each sensor
"""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.text.cells import is_value, split, trimmed
from rnsgp_pipe.readers.formats.text.layout import find_body
from rnsgp_pipe.readers.names import is_unit
from rnsgp_pipe.readers.options import ReadOptions

# The monitor's stamp and arrow, perhaps after an opening quote.
_STAMP = re.compile(r'\s*("?)(\d\d:\d\d:\d\d[.,:]\d{3}) ?-?> ?')
# A label with the start of its number, as in ax:0 or Acc = (-1.
_LABELLED = re.compile(r"(?<!\w)[^\W\d][\w\])]* ?[:=]\s*[(\[]?[-+]?\.?\d")
_TIME = r"(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?"
# For each decimal mark, a time, a number that is no part of a label or unit, or what Arduino prints in place of one.
_VALUES = {
    mark: re.compile(
        rf"(?<![\w^./])({_TIME}|[-+]?(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?(?![\d.]* ?[:=]|\d)"
        r"|(?:nan|ovf|inf)\b)",
        re.IGNORECASE,
    )
    for mark, point in ((".", r"\."), (",", ","))
}
# The label at the end of the text before a value.
_LABEL = re.compile(r"([^,;|\t]*?[^\W\d][^,;|\t]*?)\s*[:=]\s*[(\[]?\s*$")
# A labelled number with just one comma in it.
_DECIMAL_COMMA = re.compile(r"[:=]\s*[-+]?\d+,\d+(?![\d.]|,\d)")
_RECEIVED = "received time"
# What the values after one label are, by their number.
_AXES = {1: ("",), 3: ("x", "y", "z"), 4: ("w", "x", "y", "z")}

# A glance at a few lines rules out most files. The others are judged by more lines, each cut to this length.
_GLANCE_LINES = 16
_PROBE_LINES = 200
_PROBE_CHARACTERS = 2000
# A kind of line belongs to the samples if it recurs, and has at least this share of the commonest kind's count.
_USUAL_SHARE = 1 / 4

Shape = tuple[str, ...]  # the text between a line's values
Rewrite = Callable[[Iterable[str]], Iterator[str]]


@dataclass
class _LabelledValues:
    """A label in a line, and the unit after each of its values, which is empty if there is none."""

    label: str
    units: list[str]


def rewriter(lines: list[str], options: ReadOptions) -> Rewrite | None:
    """How to make a plain table of a file that begins with `lines`; None if it needs nothing."""
    if not any(">" in line or _LABELLED.search(line[:_PROBE_CHARACTERS]) for line in lines[-_GLANCE_LINES:]):
        return None
    probe = [_unstamped(line[:_PROBE_CHARACTERS]) for line in lines[-_PROBE_LINES:] if line.strip()]
    stamped = _most([stamp for stamp, _ in probe])
    texts = [text for _, text in probe if text.strip()]
    if _most([_LABELLED.search(text) for text in texts]):
        opening = [_unstamped(line[:_PROBE_CHARACTERS])[1] for line in lines[:_PROBE_LINES]]
        if labelled := _labelled_rewriter(texts, opening, stamped):
            return labelled
    if not stamped:
        return None
    try:
        body = find_body([_unstamped(line)[1] for line in lines], options)
    except InputError:
        return None
    return functools.partial(_stamps_as_a_column, delimiter=body.delimiter, width=len(trimmed(body.rows[-1])))


def _most(conditions: list[object]) -> bool:
    """Whether more than half of the conditions hold."""
    return 2 * sum(map(bool, conditions)) > len(conditions)


def _unstamped(line: str) -> tuple[str, str]:
    """The monitor's stamp, which is empty if there is none, and the rest of the line."""
    match = _STAMP.match(line)
    if not match:
        return "", line
    quote, stamp = match.groups()
    return stamp.replace(",", "."), quote + line[match.end() :]


def _stamps_as_a_column(lines: Iterable[str], delimiter: str, width: int) -> Iterator[str]:
    """The lines with their stamps as a first cell. A header of `width` names gets a name for that column."""
    for stamp, text in map(_unstamped, lines):
        cells = [] if re.match(r"\s*[-+]?\.?\d", text) else trimmed(split(text, delimiter))
        if not text.strip() or (cells and not any(map(is_value, cells))):
            stamp = f'"{_RECEIVED}"' if len(cells) == width else ""
        yield stamp + delimiter + text if stamp else text


def _parts(text: str, decimal: str) -> tuple[Shape, list[str]]:
    """A line's shape and its values."""
    parts = _VALUES[decimal].split(text)
    shape = tuple(part.strip() for part in parts[::2])
    return shape, parts[1::2]


def _labelled_rewriter(texts: list[str], opening: list[str], stamped: bool) -> Rewrite | None:
    """How to turn labels into a header; None unless they name the values of most `texts`, and two columns or more.

    `texts` are lines from well into the file, and `opening` its first lines, both without their stamps.
    """
    has_commas = _most([_DECIMAL_COMMA.search(text) for text in texts])
    has_points = any(re.search(r"\d\.\d", text) for text in texts)
    decimal = "," if has_commas and not has_points else "."

    counts = Counter(_parts(text, decimal)[0] for text in texts)
    fewest = max(2, _USUAL_SHARE * max(counts.values()))
    # A sample begins with the kind of line that comes first in the file.
    shapes_in_order = dict.fromkeys(_parts(text, decimal)[0] for text in opening + texts)
    names = {}
    for shape in shapes_in_order:
        if counts[shape] >= fewest and (line_names := _names(shape)):
            names[shape] = line_names

    named_lines = sum(counts[shape] for shape in names)
    column_count = sum(map(len, names.values()))
    if 2 * named_lines <= len(texts) or column_count < 2:
        return None
    return functools.partial(_labels_as_a_header, names=names, decimal=decimal, stamped=stamped)


def _names(shape: Shape) -> list[str] | None:
    """A name for each value of a line, or None if the labels do not account for them all."""
    groups = _labelled_values(shape)
    if groups is None or [group.label for group in groups] == ["time"]:
        return None

    # In "Acceleration X: 1, Y: 2, Z: 3 g", the name reaches forward and the unit back.
    names: list[str] = []
    units: list[str] = []
    sensor = ""
    for group in groups:
        axes = _AXES.get(len(group.units))
        if axes is None:
            return None
        label = group.label
        if label.lower() in ("y", "z"):
            label = sensor + label
        else:
            sensor = label[:-1] if label.endswith(("x", "X")) else ""
        names += [f"{label} {axis}".strip() for axis in axes]
        units += group.units
    for column in reversed(range(len(names) - 1)):
        is_same_sensor = names[column][:-1] == names[column + 1][:-1]
        if is_same_sensor and not units[column]:
            units[column] = units[column + 1]
    return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in zip(names, units, strict=True)]


def _labelled_values(shape: Shape) -> list[_LabelledValues] | None:
    """The values of a line, grouped under their labels; None if it has other words. Bare first values are "time"."""
    groups: list[_LabelledValues] = []
    previous_unit = ""
    for before, after in itertools.pairwise(shape):
        before = before.removeprefix(previous_unit)
        unit = _leading_unit(after)
        if match := _LABEL.search(before):
            groups.append(_LabelledValues(match[1].strip(" \"'{(["), [unit]))
        elif re.search(r"\w", before):
            return None
        elif groups:
            groups[-1].units.append(unit)
        else:
            groups.append(_LabelledValues("time", [unit]))
        previous_unit = unit
    return groups


def _leading_unit(text: str) -> str:
    """The unit that `text` begins with, or else nothing. A word before a colon is the next label, even if it is "g"."""
    word = re.split(r"[\s,;|:=]", text, maxsplit=1)[0]
    is_label = re.match(r"\s*[:=]", text[len(word) :])
    return word if is_unit(word) and not is_label else ""


@functools.lru_cache(maxsize=256)
def _squeezed(shape: Shape) -> Shape:
    """A shape without its case and spaces, which may vary from line to line."""
    return tuple("".join(part.lower().split()) for part in shape)


def _labels_as_a_header(
    lines: Iterable[str], names: dict[Shape, list[str]], decimal: str, stamped: bool
) -> Iterator[str]:
    """The lines of a tab-separated table. `names` has the columns of each kind of line, in their order in a sample."""
    kinds = {_squeezed(shape): kind for kind, shape in enumerate(names)}
    header = [_RECEIVED] if stamped else []
    first_columns = list(itertools.accumulate(map(len, names.values()), initial=len(header)))
    header += itertools.chain.from_iterable(names.values())
    yield "\t".join(name.replace('"', "") for name in header) + "\n"

    row: list[str] = []
    previous_kind = len(names)
    for line in lines:
        stamp, text = _unstamped(line)
        shape, values = _parts(text, decimal)
        kind = kinds.get(_squeezed(shape))
        if kind is None:
            if len(values) > 1 or (row and text.strip()):
                # As a comment, it is counted among the lines that hold no sample.
                yield f"# {text.strip()}\n"
            continue
        starts_a_sample = kind <= previous_kind
        if starts_a_sample:
            if row:
                yield "\t".join(row) + "\n"
            row = [""] * len(header)
            if stamped:
                row[0] = stamp
        row[first_columns[kind] : first_columns[kind + 1]] = [value.replace(",", ".") for value in values]
        previous_kind = kind
    yield "\t".join(row) + "\n"
