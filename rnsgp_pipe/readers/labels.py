"""Labels, such as those of subjects and groups, that look the same on a screen."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

# A soft hyphen, a space without width, marks of direction, a word joiner and a byte order mark.
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def plain_label(label: str) -> str:
    """The spelling that all look-alikes of a label share.

    macOS spells é in a file name as two characters and editors as one, and pasted text brings no-break spaces.
    """
    visible = _INVISIBLE.sub("", label)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def first_spellings(labels: Iterable[str]) -> dict[str, str]:
    """For each label, the first of the labels that looks like it."""
    first: dict[str, str] = {}
    return {label: first.setdefault(plain_label(label), label) for label in labels}


def differing_in_case(labels: Iterable[str]) -> list[str]:
    """Each set of labels that differ only in upper and lower case, as text such as "Control and control"."""
    spellings = defaultdict(set)
    for label in map(plain_label, set(labels)):
        spellings[label.casefold()].add(label)
    return sorted(" and ".join(sorted(alike)) for alike in spellings.values() if len(alike) > 1)
