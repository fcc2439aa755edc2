"""The measured values of a result. `observed` is as the file has it, and so may hold fillers for lost samples."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.analysis.times import blocks
from rnsgp_pipe.damage.fillers.finding import find_fillers, lost_together, without_fillers
from rnsgp_pipe.damage.shares import measured_only
from rnsgp_pipe.models import Floats


def measured_blocks(
    result: xr.Dataset, names: list[str], dim: str, size: int
) -> Iterator[tuple[NDArray[Any], dict[str, NDArray[Any]]]]:
    """As `blocks` gives the variables `names`, but with NaN for the fillers in `observed`."""
    has_fillers = "observed" in names and "bridged" in result
    is_marked = has_fillers and dim in result["bridged"].dims
    names_read = [*names, "bridged"] if is_marked else names
    for time, block in blocks(result[names_read], dim, size):
        if is_marked:
            block["observed"] = measured_only(block["observed"], block.pop("bridged") > 0)
        elif has_fillers:
            block["observed"] = measured_beside_grid(result, block["observed"].T).T
        yield time, block


def measured_beside_grid(result: xr.Dataset, observed: Floats) -> Floats:
    """Some of `observed` (channel, time) without its fillers. `bridged` is on the grid, so they are sought anew."""
    values = np.atleast_2d(observed)

    def labels(name: str) -> list[str]:
        if name not in result.coords:
            return [""] * len(values)
        return [str(label) for label in np.atleast_1d(result[name].values)]

    kinds = find_fillers(values, lost_together(labels("channel"), labels("units")), held=[1] * len(values))
    return without_fillers(values, kinds).reshape(observed.shape)
