"""Restore damaged IMU recordings, with error bars, by L1-regularised non-stationary Gaussian processes."""

from importlib import import_module

import lazy_loader
import wrapt

# Numba, Dask and Matplotlib take seconds to import, so each name of __init__.pyi loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `.rnsgp` is registered once xarray is loaded, by whoever loads it, so that `rnsgp --help` need not.
wrapt.register_post_import_hook(lambda xarray: import_module(f"{__name__}.accessor"), "xarray")
