"""YAML as plain text with line numbers. The key that a value stands under decides its type, not YAML's guesses."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models.serialise import unknown_key

# Limits that keep a wrong or hostile file from exhausting the memory or the stack. They apply once
# aliases are expanded, since a few lines of nested aliases can stand for billions of values.
MAX_BYTES = 16 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 2_000_000

# How much of a wrong value an error message quotes.
_QUOTED_CHARACTERS = 80

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# Any 18 digits fit a 64-bit integer. A longer whole number is read as a float.
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,3})?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(e[-+]?[0-9]{1,3})?", re.IGNORECASE)
# 1,500 may mean 1500 or 1.5.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# Digits that are a label rather than a quantity: with a leading zero, or more than a float is sure to keep.
_IDENTIFIER = re.compile(r"0[0-9]+|[0-9]{16,}")
_CURLY_QUOTES = re.compile(r"[“„”‘‚’](.*)[”“’‘]")


@dataclass(frozen=True)
class YamlNode:
    """A mapping, list or scalar of a YAML file. Its methods read it as one type, or refuse it with its place.

    `where` names the file and the line. `size` counts the values in the node and `height` the levels
    of nesting under it, both with aliases expanded.
    """

    value: "dict[str, YamlNode] | list[YamlNode] | str"
    where: str
    quoted: bool = False
    size: int = 1
    height: int = 0

    def refusal(self, wanted: str) -> InputError:
        """The error to raise when this node is not what is `wanted`, such as "a number"."""
        if isinstance(self.value, dict):
            actual = "`key: value` lines"
        elif isinstance(self.value, list):
            actual = "a list"
        else:
            actual = repr(self.value)[:_QUOTED_CHARACTERS]
        return InputError(f"{self.where}: expected {wanted}, not {actual}")

    @property
    def is_null(self) -> bool:
        return isinstance(self.value, str) and not self.quoted and self.value.lower() in _NULLS

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.refusal("text (in quotes if it starts with { or [)")
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, str) or self.value.lower() not in _FLAGS:
            raise self.refusal("true or false")
        return _FLAGS[self.value.lower()]

    def number(self) -> int | float:
        """A number, which may have a typographic minus, or a decimal comma that cannot be a thousands separator."""
        text = self.value.replace("−", "-") if isinstance(self.value, str) else ""
        if _DECIMAL_COMMA.fullmatch(text) and not _THOUSANDS.fullmatch(text):
            text = text.replace(",", ".")
        if not _REAL.fullmatch(text):
            raise self.refusal("a number, with no unit and no thousands separator")
        return int(text) if _INTEGER.fullmatch(text) else float(text)

    def mapping(self) -> "dict[str, YamlNode]":
        """A mapping whose keys the user chooses, such as the names of entries. They stay as written."""
        if self.is_null:
            return {}
        if not isinstance(self.value, dict):
            raise self.refusal("`key: value` lines")
        return self.value

    def fields(self, known: Collection[str] | None) -> "dict[str, YamlNode]":
        """A mapping whose keys are names of settings, which are put in lower case and with underscores.

        A key that is not `known` is refused. With None, the caller checks the keys itself.
        """
        fields: dict[str, YamlNode] = {}
        for key, node in self.mapping().items():
            name = re.sub(r"[-\s]", "_", key.lower())
            if known is not None and name not in known:
                raise unknown_key(key, known, node.where)
            if name in fields:
                raise InputError(f"{node.where}: the key {name!r} is given twice; keep one")
            fields[name] = node
        return fields

    def items(self) -> "list[YamlNode]":
        """A list, for which a lone value may stand."""
        if isinstance(self.value, list):
            return self.value
        return [] if self.is_null else [self]

    def data(self) -> Any:
        """JSON-ready data where no type is expected: 1e-3 is a number, while 007, `no` and dates stay text."""
        if isinstance(self.value, dict):
            return {key: node.data() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.data() for node in self.value]
        return self.value if self.quoted else plain_value(self.value)


def plain_value(text: str) -> Any:
    """What unquoted text stands for: None, True, False, a number, or else the text itself."""
    if text.lower() in _NULLS:
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not _REAL.fullmatch(text) or _IDENTIFIER.fullmatch(text) or abs(float(text)) == float("inf"):
        return text
    return int(text) if _INTEGER.fullmatch(text) else float(text)


def parse(text: str, name: str) -> YamlNode:
    """The one YAML document in `text`. Error messages call the file `name`."""
    text = _with_plain_spaces(text)
    try:
        events = yaml.parse(text, Loader=_LOADER)
        builder = _Builder(events, name)
        documents = [builder.node(next(events), 0) for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, name) from None
    except yaml.YAMLError as error:
        raise InputError(f"{name}: not a YAML text file ({str(error).splitlines()[0]})") from None
    documents = [document for document in documents if not document.is_null]
    if len(documents) > 1:
        raise InputError(f"{documents[1].where}: a second YAML document starts here; remove the `---` above it")
    return documents[0] if documents else YamlNode("", name)


def _syntax_error(error: yaml.MarkedYAMLError, text: str, name: str) -> InputError:
    """The parser's complaint, with its line and the likeliest remedy."""
    index = error.problem_mark.line if error.problem_mark else 0
    where = f"{name}, line {index + 1}"
    lines = text.split("\n")
    if index < len(lines) and re.match(r" *\t", lines[index]):
        return InputError(f"{where}: indented with a tab among spaces; use spaces only")
    return InputError(
        f"{where}: not valid YAML ({error.problem}); check the indentation, and put single "
        "quotes around values that hold * { [ \\ or a colon"
    )


def _with_plain_spaces(text: str) -> str:
    """Undo what editors and web pages do to white space, where that leaves no doubt about the nesting."""
    # Empty the lines that hold only white space.
    text = re.sub(r"(?m)^[ \t\xa0]+$", "", text)
    # Replace the no-break spaces in an indentation, and after a colon or a dash.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:-])\xa0", lambda run: " " * len(run[0]), text)
    # YAML forbids indenting with tabs, but their meaning is clear if no line is indented with spaces.
    is_indented_with_spaces = re.search(r"(?m)^\t* +[^ #]", text)
    if not is_indented_with_spaces:
        text = re.sub(r"(?m)^\t+", lambda run: "    " * len(run[0]), text)
    return text


class _Builder:
    """Turns parser events into nodes. No tag is ever resolved, so no object is ever constructed."""

    def __init__(self, events: Iterator[Any], name: str) -> None:
        self.events = events
        self.name = name
        self.anchors: dict[str, YamlNode] = {}

    def node(self, event: Any, depth: int) -> YamlNode:
        """The node that starts with `event`, `depth` levels below the top. The events inside it are consumed."""
        where = f"{self.name}, line {event.start_mark.line + 1}"
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"{where}: no anchor &{event.anchor} ends above; put quotes around a glob")
            node = self.anchors[event.anchor]
        else:
            if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
                raise InputError(f"{where}: the tag {event.tag!r} is not allowed; write plain values")
            _check_limits(where, depth, 0)
            if isinstance(event, yaml.ScalarEvent):
                node = _scalar(event, where)
            else:
                node = self._collection(event, where, depth)
            if event.anchor:
                self.anchors[event.anchor] = node
        _check_limits(where, depth + node.height, node.size)
        return node

    def _collection(self, start: Any, where: str, depth: int) -> YamlNode:
        """The mapping or list that the event `start` opens."""
        children = []
        size = 1
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            child = self.node(event, depth + 1)
            children.append(child)
            size += child.size
            _check_limits(where, depth, size)
        height = 1 + max((child.height for child in children), default=0)
        value = _as_mapping(children) if isinstance(start, yaml.MappingStartEvent) else children
        return YamlNode(value, where, size=size, height=height)


def _check_limits(where: str, depth: int, size: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{where}: nested more than {MAX_DEPTH} levels deep; flatten it")
    if size > MAX_VALUES:
        raise InputError(f"{where}: more than {MAX_VALUES:,} values once aliases are expanded; use globs instead")


def _scalar(event: Any, where: str) -> YamlNode:
    """A single value. The curly quotes of a word processor count as quotes."""
    if event.style or event.tag:
        return YamlNode(event.value, where, quoted=True)
    text = event.value.strip()
    if curly := _CURLY_QUOTES.fullmatch(text):
        return YamlNode(curly[1], where, quoted=True)
    return YamlNode(text, where)


def _as_mapping(children: list[YamlNode]) -> dict[str, YamlNode]:
    """Pair up keys and values, which alternate. The keys written here override those merged in with `<<`."""
    written: dict[str, YamlNode] = {}
    merged: dict[str, YamlNode] = {}
    for key, node in zip(children[::2], children[1::2], strict=True):
        name = key.text()
        if name == "<<" and not key.quoted:
            for other in node.items():
                merged = other.mapping() | merged
        elif name in written:
            raise InputError(f"{key.where}: the key {name!r} is given twice; keep one")
        else:
            # An error about a value points to the line of its key.
            written[name] = YamlNode(node.value, key.where, node.quoted, node.size, node.height)
    return merged | written
