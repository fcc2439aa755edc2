"""`recording.rnsgp.smooth()`."""

from typing import Any

import xarray as xr


@xr.register_dataarray_accessor("rnsgp")
class RnsgpAccessor:
    def __init__(self, recording: xr.DataArray) -> None:
        self._recording = recording

    def smooth(self, *args: Any, **options: Any) -> xr.Dataset:
        """`rnsgp_pipe.smooth` of this array."""
        from rnsgp_pipe.pipeline.smooth import smooth

        return smooth(self._recording, *args, **options)
