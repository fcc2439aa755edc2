"""Series of numbers in few bytes. `decode` in series.js is the inverse."""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The script holds a level in a double, which is exact for whole numbers up to 2**53.
_MOST_LEVELS = 2.0**50


class Packer:
    """Collects series of numbers in a form that compresses well.

    Each value is rounded to a whole number of steps, its level, and only the move from the previous level is kept. The
    lowest bytes of all moves come first, then the next bytes, and so on, since the higher ones are mostly zero.
    """

    def __init__(self) -> None:
        self._body = bytearray()

    def add(self, values: NDArray[Any], step: float, rounding: Any = np.rint) -> dict[str, Any]:
        """Keep `values` in multiples of `step`, and return the description from which the script decodes them."""
        known = np.isfinite(values)
        levels = np.clip(rounding(values[known] / step), -_MOST_LEVELS, _MOST_LEVELS).astype(np.int64)
        moves = np.diff(levels, prepend=levels[:1])
        # 0 is a missing value; 1, 2, 3, 4, ... are the moves 0, -1, 1, -2, ...
        codes = np.zeros(len(values), "<u8")
        codes[known] = ((moves << 1) ^ (moves >> 63)) + 1
        width = math.ceil(int(codes.max(initial=0)).bit_length() / 8)
        offset = len(self._body)
        self._body += codes.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes()
        first_level = int(levels[0]) if len(levels) else 0
        return {"at": offset, "count": len(values), "width": width, "level": first_level, "step": step}

    def packed(self, description: dict[str, Any]) -> bytes:
        """A line of JSON, and then the series that it refers to."""
        return json.dumps(description, allow_nan=False).encode() + b"\n" + self._body
