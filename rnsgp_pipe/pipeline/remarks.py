"""Gather what was noted about a run's finished recordings into a few lines for the user.

A row is a recording's line in the store's summary.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from rnsgp_pipe.damage.shares import percent
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.store.summary import DONE, Row
from rnsgp_pipe.store.writer import Store

# A remark's text, and the name of its warning class. The class is None for readers' notes and for advice.
Remark = tuple[str, str | None]

# Matches the parts in which a reader's remarks of one kind differ: a leading file name, and everything from a count
# onwards. Removing these parts lets similar remarks be grouped.
_PARTICULARS = re.compile(r"^[^:]+\.\w+: |: \d+( \(first: .*\))?$|: \d+ (row|sample|time)s?[ ;].*$")
# A remark names this many columns, and counts the rest.
_COLUMNS_SHOWN = 5


class _Mention(NamedTuple):
    recording: str
    text: str


def remarks(rows: Iterable[Row], store: Store) -> list[Remark]:
    """Return the remarks on the finished recordings, with similar ones merged into one line and warnings first."""
    finished = [row for row in rows if row.status == DONE]
    unfilled_shares = {row.key: row.figures["lost"] for row in finished if _lacks_rows(row, store)}
    most_lost = percent(max(unfilled_shares.values(), default=0.0))
    if len(unfilled_shares) > 1:
        most_lost = f"up to {most_lost}"

    mentions: dict[Remark, list[_Mention]] = defaultdict(list)
    for row in finished:
        lost = most_lost if row.key in unfilled_shares else None
        for text, category in _remarks_on(row, store, lost):
            gist = text if category else _PARTICULARS.sub("", text)
            mentions[gist, category].append(_Mention(f"{row.subject}/{row.name}", text))

    warnings_first = sorted(mentions, key=lambda remark: remark[1] is None)
    return [(_in_one_line(mentions[gist, category]), category) for gist, category in warnings_first]


def _remarks_on(row: Row, store: Store, lost: str | None) -> list[Remark]:
    """Collect the remarks on one recording: warnings, columns left out, lost samples and failed convergence.

    `lost` is the percentage of lost samples to quote, or None if filling would add no rows.
    """
    attributes = store.recordings[row.path].attributes
    reader = attributes["reader"]
    noted = list(zip(attributes.get("warnings", ()), attributes.get("warning_categories", ()), strict=True))
    noted += [(text, None) for text in reader.get("warnings", ())]
    if left_out := reader.get("left_out"):
        names = ", ".join(left_out[:_COLUMNS_SHOWN])
        if len(left_out) > _COLUMNS_SHOWN:
            names += f" and {len(left_out) - _COLUMNS_SHOWN} more, which `rnsgp inspect FILE` lists"
        remedy = f"to restore them too, list all the columns that you want in {spell('channels')}"
        noted.append((f"numeric columns left out: {names}; {remedy}", None))
    if lost is not None:
        noted.append((f"{lost} of the samples are lost; --fill (fill=True) puts the absent rows back", None))
    unconverged_share = 1 - row.figures["converged"]
    if unconverged_share > 0:
        noted.append((f"{100 * unconverged_share:.2g}% of the windows did not converge", None))
    return noted


def _in_one_line(mentions: list[_Mention]) -> str:
    """Merge all mentions of one kind of remark into a line that quotes the first and counts the other recordings."""
    first, *others = mentions
    more_recordings = len({other.recording for other in others} - {first.recording})
    if all(other.text == first.text for other in others):
        and_more = f" and {more_recordings} more" if more_recordings else ""
        return f"{first.recording}{and_more}: {first.text}"
    if more_recordings:
        elsewhere = f"{more_recordings} more recording{'s' if more_recordings > 1 else ''}"
    else:
        elsewhere = "this recording's other files"
    return f"{first.recording}: {first.text}; a similar warning applies to {elsewhere}"


def _lacks_rows(row: Row, store: Store) -> bool:
    """Decide whether samples were lost in gaps for which the result has no rows."""
    attributes = store.recordings[row.path].attributes
    is_resampled_or_filled = "rate" in attributes or "filled_up_to" in attributes
    return not is_resampled_or_filled and row.figures.get("gaps", 0) > 0 and row.figures.get("lost", 0) > 0
