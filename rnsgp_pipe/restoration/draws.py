"""Whole plausible recordings, drawn page by page so that no draw depends on how a recording is cut into blocks.

Each page has scores of its own, independent of all others. Over the last rows before a page its scores fade in as
those of the page before fade out, by a sine and a cosine. So the variance stays one, and a gap there stays continuous.

A page is a stretch of `DRAW_PAGE` rows, counted from the recording's first. A block is the part of a long recording
that is processed at once. A score is a standard normal number that says where in its distribution a sample is drawn,
and `Shocks` gives the independent random numbers that scores are made from.
"""

import numpy as np

from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.intervals import value_at_score
from rnsgp_pipe.restoration.scores import PEAK_REACH, Restored, Shocks, scores_of, shared_weights, with_shared_error

# The number of rows in a page.
DRAW_PAGE = 8192
# The number of rows over which one page fades into the next. This is much longer than most gaps: the fade lowers the
# correlation of errors 200 rows apart by only 5%.
_FADE = 1024
# A page's autoregression sees this many further rows on either side, so that gaps at its ends have their far side.
_CONTEXT = 256
# The rows that a block of whole pages needs on either side.
DRAW_HALO = DRAW_PAGE + _CONTEXT


def draw_rows(restored: Restored, shocks: Shocks, rows: slice | None = None, first_row: int = 0) -> Floats:
    """Draw plausible signals on (draw, time, channel) for `rows` of the recording, or for all of `restored` if None.

    `restored` begins at row `first_row` of the recording. It must extend `DRAW_HALO` rows beyond the pages that contain
    `rows`, or to the ends of the recording.
    """
    last_row = first_row + len(restored.time)
    start, stop = (first_row, last_row) if rows is None else (rows.start, rows.stop)
    scores = np.zeros((len(shocks.draws), stop - start, restored.signal.shape[1]))
    for page in range(start // DRAW_PAGE, (stop - 1 + _FADE) // DRAW_PAGE + 1):
        page_start = page * DRAW_PAGE - _FADE
        page_stop = (page + 1) * DRAW_PAGE
        # The rows that are asked for and that this page has a part in.
        low, high = max(page_start, start), min(page_stop, stop)
        if low < high:
            view = slice(max(page_start - _CONTEXT, 0), min(page_stop + _CONTEXT, last_row))
            stretch = restored.part(slice(view.start - first_row, view.stop - first_row))
            page_scores = scores_of(stretch, shocks.at(page))[low - view.start : high - view.start]
            page_rows = np.arange(low, high)
            page_scores *= (_faded(page_rows - page_start) * _faded(page_stop - page_rows))[:, None, None]
            scores[:, low - start : high - start] += page_scores.transpose(2, 0, 1)

    # Mix in the error that all restored peaks share. Its weights rest on a moving deviation from a moving mean, so they
    # need twice `PEAK_REACH` rows on either side.
    lead = min(2 * PEAK_REACH, start - first_row)
    around = restored.part(slice(start - first_row - lead, stop - first_row + 2 * PEAK_REACH))
    weights = shared_weights(around)[lead : lead + stop - start]
    is_shared = weights.any(axis=1)
    scores[:, is_shared] = with_shared_error(scores[:, is_shared], weights[is_shared], shocks)

    wanted = restored.part(slice(start - first_row, stop - first_row))
    # The scores are turned into values in place.
    for draw in scores:
        draw[:] = value_at_score(draw, wanted.signal, wanted.signal_std, wanted.rail)
    return scores


def _faded(rows_from_end: np.ndarray) -> Floats:
    """Return the weight of a page's scores: 0 at the page's edge, rising as a sine to 1 at `_FADE` rows inside."""
    return np.sin(np.pi / 2 * np.minimum(rows_from_end / _FADE, 1))
