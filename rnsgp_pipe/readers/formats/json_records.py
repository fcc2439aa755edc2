"""The records of a JSON file, wherever in it their list lies, without holding the whole file."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import IO, Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.encoding import detect_encoding
from rnsgp_pipe.readers.names import interpret

Record = dict[str, Any]

NOT_RECORDS = 'this JSON is not a list of records such as {"time": 0.01, "x": 0.1}; save the samples as CSV'
# What may stand between two records.
_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")
# A key with its colon, and a look at the first character of its value.
_KEY = re.compile(r'"(?P<key>(?:[^"\\]|\\.){0,200})"\s*:\s*(?=(?P<opening>\S))')
_ENCODING_PROBE_BYTES = 4096
# Sensor Logger's HTTP push wraps its records in this, which names no sensor.
_PAYLOAD = "payload"
# Numbers stay text, so that they keep every digit.
_PARSER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def records(file: IO[bytes], warnings: dict[str, None]) -> Iterator[tuple[str, Record]]:
    """Each record of a list, or of a file with one on each line, after the key of the list that it lies in."""
    for key, is_listed, entry in _objects(file, warnings):
        if _is_wrapper(entry):
            yield from _unwrapped(entry)
        elif is_listed:
            yield key, entry


def time_key(record: Record) -> str | None:
    """The first field that holds a time stamp."""
    return next((key for key, value in record.items() if _is_stamp(key, value)), None)


def _is_stamp(key: str, value: Any) -> bool:
    return isinstance(value, str) and interpret(key).role == "time"


def _lists_of_objects(entry: Record) -> Iterator[tuple[str, list[Any]]]:
    """Each list of objects within `entry`, however deep among its objects, after its key."""
    for key, value in entry.items():
        if isinstance(value, dict):
            yield from _lists_of_objects(value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield key, value


def _is_stamped(entry: Record) -> bool:
    """Whether an object, or one within it, has a time stamp."""
    inner = (value for value in entry.values() if isinstance(value, dict))
    return time_key(entry) is not None or any(map(_is_stamped, inner))


def _is_wrapper(entry: Record) -> bool:
    """Whether an object only holds lists of records. A packet, whose samples share its stamp, is itself a record."""
    lists = dict(_lists_of_objects(entry))
    if not lists or _PAYLOAD in lists:
        return bool(lists)
    if any(interpret(key).role == "motion" for key in entry):
        return False
    return not _is_stamped(entry) or any(_is_stamped(items[0]) for items in lists.values())


def _unwrapped(wrapper: Record) -> Iterator[tuple[str, Record]]:
    """The records in a wrapper's lists, each after the key of its list."""
    for key, items in _lists_of_objects(wrapper):
        for item in items:
            if isinstance(item, dict) and _is_wrapper(item):
                yield from _unwrapped(item)
            elif isinstance(item, dict):
                yield "" if key == _PAYLOAD else key, item


def _objects(file: IO[bytes], warnings: dict[str, None]) -> Iterator[tuple[str, bool, Record]]:
    """Each object that is short enough to parse, with the last key before it and whether that key opened a list.

    A longer object can only be a wrapper, so it is entered, and its own plain fields are passed over.
    """
    file.seek(0)
    encoding = detect_encoding(file.read(_ENCODING_PROBE_BYTES))
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    file.seek(0)
    pending = ""  # the text that is read but not yet parsed
    passed = 0  # the number of characters before it
    depth = 0  # how many long wrappers have been entered
    key = ""
    is_listed = True
    is_read = False
    while not is_read:
        data = file.read(limits.LINE_BYTES)
        is_read = not data
        pending += decoder.decode(data)
        position = 0
        while (position := _BETWEEN.match(pending, position).end()) < len(pending):  # type: ignore[union-attr]
            is_overlong = len(pending) - position > limits.LINE_BYTES
            if depth and pending[position] == "}":
                depth -= 1
                position += 1
            elif depth and (field := _KEY.match(pending, position)):
                key = "" if field["key"] == _PAYLOAD else field["key"]
                is_listed = field["opening"] == "["
                position = field.end()
            elif parsed := _parse(pending, position):
                value, end = parsed
                if isinstance(value, dict):
                    yield key, is_listed, value
                elif not depth:
                    raise InputError(NOT_RECORDS)
                elif not is_read and not pending[end:].strip(": \t\r\n"):
                    # This may be a key whose value has not been read yet.
                    break
                position = end
            elif is_overlong and pending[position] == "{" and not (is_listed and passed + position):
                # A wrapper: it opens the file or is a field's value. An item of a list would be a record.
                depth += 1
                position += 1
            elif is_overlong:
                raise InputError(_not_json(passed + position))
            else:
                break
        pending = pending[position:]
        passed += position
    # Within a wrapper, a packet that is cut short has whole samples in it.
    is_only_cut = pending.count("{") > pending.count("}") if depth else "}" not in pending
    # No more than the opening bracket was understood.
    failed_at_once = passed < 2
    if pending and (failed_at_once or not is_only_cut):
        raise InputError(_not_json(passed))
    if pending or depth:
        warnings["the file ends in the middle of a record, which was dropped"] = None


def _parse(text: str, position: int) -> tuple[Any, int] | None:
    """The JSON value at `position`, and where it ends; None if it is incomplete or no JSON."""
    try:
        return _PARSER.raw_decode(text, position)
    except (json.JSONDecodeError, RecursionError):
        return None


def _not_json(character: int) -> str:
    return f"the record at character {character:,} is not JSON, or is too long for one sample; save the samples as CSV"
