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

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.text.cells import is_value, split, trimmed
from rnsgp_pipe.readers.formats.text.layout import find_body
from rnsgp_pipe.readers.names import is_unit
from rnsgp_pipe.readers.options import ReadOptions

_STAMP = re.compile(r'\s*("?)(\d\d:\d\d:\d\d[.,:]\d{3}) ?-?> ?')
_LABELLED = re.compile(r"(?<!\w)[^\W\d][\w\])]* ?[:=]\s*[(\[]?[-+]?\.?\d")
_TIME = r"(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?"
_VALUES = {
    mark: re.compile(
        rf"(?<![\w^./])({_TIME}|[-+]?(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?(?![\d.]* ?[:=]|\d)"
        r"|(?:nan|ovf|inf)\b)",
        re.IGNORECASE,
    )
    for mark, point in ((".", r"\."), (",", ","))
}
_LABEL = re.compile(r"([^,;|\t]*?[^\W\d][^,;|\t]*?)\s*[:=]\s*[(\[]?\s*$")
_RECEIVED = "received time"
_PROBE_LINES = 200
Shape = tuple[str, ...]  # the text between a line's values
Rewrite = Callable[[Iterable[str]], Iterator[str]]


def rewriter(lines: list[str], options: ReadOptions) -> Rewrite | None:
    """How to make a plain table of a file that begins with `lines`; None if it needs nothing."""
    if not any(">" in line or _LABELLED.search(line[:2000]) for line in lines[-16:]):
        return None
    probe = [_unstamped(line[:2000]) for line in lines[-_PROBE_LINES:] if line.strip()]
    stamped = 2 * sum(bool(stamp) for stamp, _ in probe) > len(probe)
    texts = [text for _, text in probe if text.strip()]
    if 2 * sum(bool(_LABELLED.search(text)) for text in texts) > len(texts):
        opening = [_unstamped(line[:2000])[1] for line in lines[:_PROBE_LINES]]
        if labelled := _labelled_rewriter(texts, opening, stamped):
            return labelled
    if not stamped:
        return None
    try:
        body = find_body([_unstamped(line)[1] for line in lines], options)
    except InputError:
        return None
    return functools.partial(_stamps_as_a_column, delimiter=body.delimiter, width=len(trimmed(body.rows[-1])))


def _unstamped(line: str) -> tuple[str, str]:
    match = _STAMP.match(line)
    return (match[2].replace(",", "."), match[1] + line[match.end() :]) if match else ("", line)


def _stamps_as_a_column(lines: Iterable[str], delimiter: str, width: int) -> Iterator[str]:
    for stamp, text in map(_unstamped, lines):
        cells = [] if re.match(r"\s*[-+]?\.?\d", text) else trimmed(split(text, delimiter))
        if not text.strip() or (cells and not any(map(is_value, cells))):
            stamp = f'"{_RECEIVED}"' if len(cells) == width else ""
        yield stamp + delimiter + text if stamp else text


def _parts(text: str, decimal: str) -> tuple[Shape, list[str]]:
    parts = _VALUES[decimal].split(text)
    return tuple(part.strip() for part in parts[::2]), parts[1::2]


def _labelled_rewriter(texts: list[str], opening: list[str], stamped: bool) -> Rewrite | None:
    commas = 2 * sum(bool(re.search(r"[:=]\s*[-+]?\d+,\d+(?![\d.]|,\d)", text)) for text in texts) > len(texts)
    decimal = "," if commas and not any(re.search(r"\d\.\d", text) for text in texts) else "."
    counts = Counter(_parts(text, decimal)[0] for text in texts)
    usual = {shape for shape, count in counts.items() if count >= max(2, max(counts.values()) / 4)}
    # A sample begins with the kind of line that comes first in the file.
    shapes = dict.fromkeys(shape for text in opening + texts if (shape := _parts(text, decimal)[0]) in usual)
    names = {shape: own for shape in shapes if (own := _names(shape))}
    if 2 * sum(counts[shape] for shape in names) <= len(texts) or sum(map(len, names.values())) < 2:
        return None
    return functools.partial(_labels_as_a_header, names=names, decimal=decimal, stamped=stamped)


def _names(shape: Shape) -> list[str] | None:
    """A name for each value of a line, or None if the labels do not account for them all."""
    groups: list[list[str]] = []  # a label, then the unit after each of its values
    for before, after in itertools.pairwise(shape):
        unit = re.match(r"[^\s,;|:=]*", after)[0]  # type: ignore[index]
        unit = unit if is_unit(unit) and not re.match(r"\s*[:=]", after[len(unit) :]) else ""
        last_unit = groups[-1][-1] if groups else ""
        if match := _LABEL.search(before.removeprefix(last_unit)):
            groups.append([match[1].strip(" \"'{(["), unit])
        elif groups and not re.search(r"\w", before.removeprefix(last_unit)):
            groups[-1].append(unit)
        elif not groups and not re.search(r"\w", before):
            groups.append(["time", unit])
        else:
            return None
    columns, sensor = [], ""
    for label, *units in groups:
        axes = {1: [""], 3: "xyz", 4: "wxyz"}.get(len(units))
        if axes is None:
            return None
        # In "Acceleration X: 1, Y: 2, Z: 3 g", the name reaches forward and the unit back.
        if label.lower() in ("y", "z"):
            label = sensor + label
        else:
            sensor = label[:-1] if label[-1:] in ("x", "X") else ""
        columns += [[f"{label} {axis}".strip(), unit] for axis, unit in zip(axes, units, strict=True)]
    for column, following in reversed(list(itertools.pairwise(columns))):
        if column[0][:-1] == following[0][:-1] and not column[1]:
            column[1] = following[1]
    if groups and groups[0][0] == "time" and len(groups) == 1:
        return None
    return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in columns]


@functools.lru_cache(maxsize=256)
def _squeezed(shape: Shape) -> Shape:
    return tuple("".join(part.lower().split()) for part in shape)


def _labels_as_a_header(
    lines: Iterable[str], names: dict[Shape, list[str]], decimal: str, stamped: bool
) -> Iterator[str]:
    order = {_squeezed(shape): number for number, shape in enumerate(names)}
    header = [_RECEIVED] * stamped + [name for own in names.values() for name in own]
    starts = list(itertools.accumulate(map(len, names.values()), initial=int(stamped)))
    yield "\t".join(name.replace('"', "") for name in header) + "\n"
    row, last = list[str](), len(names)
    for line in lines:
        stamp, text = _unstamped(line)
        shape, values = _parts(text, decimal)
        if (number := order.get(_squeezed(shape))) is None:
            # As a comment, it is counted among the lines that hold no sample.
            yield f"# {text.strip()}\n" * bool(len(values) > 1 or (row and text.strip()))
            continue
        if number <= last:
            yield "\t".join(row) + "\n" if row else ""
            row = [stamp] * stamped + [""] * (len(header) - stamped)
        row[starts[number] : starts[number + 1]], last = [value.replace(",", ".") for value in values], number
    yield "\t".join(row) + "\n"
