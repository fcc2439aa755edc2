"""One pass over a recording, in repaired blocks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import fsspec
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.options import ReadOptions


@dataclass(frozen=True)
class Block:
    time: NDArray[np.int64]
    values: NDArray[np.float64]
    subject: str | None = None
    restart: bool = False


class Stream:
    """A table with one header line, whose first column is epoch milliseconds or elapsed seconds."""

    has_subjects = False

    def __init__(self, source: Any, storage_options: Mapping[str, Any] | None) -> None:
        try:
            with fsspec.open(str(source), **(storage_options or {})) as file:
                table = pd.read_csv(file, float_precision="round_trip")
            self.absolute = table.columns[0].startswith("epoc")
            stamps = table.iloc[:, 0].to_numpy()
            self._time = stamps * 10**6 if self.absolute else np.rint(stamps * 1e9).astype(np.int64)
            table = table.iloc[:, 3 if self.absolute else 1 :]
            self._values = table.to_numpy(np.float64)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{source}: {error}") from None
        if len(table) == 0 or (np.diff(self._time) <= 0).any():
            raise InputError(f"{source}: no rows in time order")
        self.units = tuple(name.partition("(")[2].rstrip(")") for name in table.columns)
        sensors = {"g": "acc", "deg/s": "gyr", "T": "mag"}
        self.channels = tuple(
            f"{sensors[unit]}_{name[0]}" if "-axis" in name else name.partition(" (")[0]
            for name, unit in zip(table.columns, self.units, strict=True)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __iter__(self) -> Iterator[Block]:
        yield Block(self._time, self._values)

    def attributes(self, subject: str | None = None) -> dict[str, Any]:
        steps = np.diff(self._time) / 1e9
        gaps = steps[steps > 1.5 * np.median(steps)] if len(steps) else steps
        return {
            "format": "text",
            "rows": len(self._time),
            "samples": len(self._time),
            "sample_rate": float(1 / np.median(steps)) if len(steps) else None,
            "nominal_rate": None,
            "time_zone": "UTC" if self.absolute else None,
            "utc_offset": None,
            "gaps": len(gaps),
            "longest_gap_s": float(gaps.max(initial=0)),
            "repairs": {},
            "warnings": [],
        }


def open_recording(
    source: Any, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> Stream:
    return Stream(source, storage_options)
