"""Series of numbers in few bytes. `decode` in series.js is the inverse."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The script holds a level in a double.
_MOST_LEVELS = 2.0**50


class Packer:
    """Collects series as whole steps from each value to the next, one byte's place after another, which compresses."""

    def __init__(self) -> None:
        self._body = bytearray()

    def add(self, values: NDArray[Any], step: float, rounding: Any = np.rint) -> dict[str, Any]:
        """Keep `values` in multiples of `step`, and return what finds them again."""
        known = np.isfinite(values)
        levels = np.clip(rounding(values[known] / step), -_MOST_LEVELS, _MOST_LEVELS).astype(np.int64)
        moves = np.diff(levels, prepend=levels[:1])
        # 0 is a missing value; 1, 2, 3, 4, ... are the moves 0, -1, 1, -2, ...
        codes = np.zeros(len(values), "<u8")
        codes[known] = ((moves << 1) ^ (moves >> 63)) + 1
        width, at = -(-int(codes.max(initial=0)).bit_length() // 8), len(self._body)
        self._body += codes.view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes()
        return {"at": at, "count": len(values), "width": width, "level": int(levels[:1].sum()), "step": step}

    def packed(self, description: dict[str, Any]) -> bytes:
        """A line of JSON, and then the series that it refers to."""
        return json.dumps(description, allow_nan=False).encode() + b"\n" + self._body
