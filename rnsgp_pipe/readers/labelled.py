"""A whole recording as a labelled array."""

from typing import Any

import numpy as np
import xarray as xr

from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import open_recording


def read(source: Any, **options: Any) -> xr.DataArray:
    with open_recording(source, ReadOptions.from_mapping(options)) as stream:
        blocks = list(stream)
    time = np.concatenate([block.time for block in blocks]).view("M8[ns]" if stream.absolute else "m8[ns]")
    coords = {"time": time, "channel": list(stream.channels), "units": ("channel", list(stream.units))}
    values = np.concatenate([block.values for block in blocks])
    return xr.DataArray(values, coords, ("time", "channel"), attrs=stream.attributes())
