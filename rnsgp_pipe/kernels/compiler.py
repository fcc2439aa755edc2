"""Turn a formula over lanes into a cached Numba function that releases the GIL."""

import hashlib
import logging
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from filelock import FileLock
from llvmlite import binding
from numba.extending import intrinsic

from rnsgp_pipe.kernels.frame import RUN, Fields, Frame, record_type, records
from rnsgp_pipe.kernels.lanes import INT32, Lane

# One register of doubles. Eight lanes on AVX2 run out of registers; no result depends on the width.
LANES = 8 if binding.get_host_cpu_features().get("avx512f") else 4

_LOG = logging.getLogger("rnsgp_pipe.kernels")
_VECTOR, _ROWS = numba.float64[::1], numba.float64[:, ::1]
_SIGNATURE = (_VECTOR, _VECTOR, _ROWS, _ROWS, numba.int64)
_COMPILING = threading.RLock()
_compiled: dict[tuple[Any, ...], Any] = {}


class Layout(NamedTuple):
    """The fields of the record for each lane, and of the scratch record for each step."""

    lane: Fields
    cell: Fields


class Workspace:
    """The memory of one group of lanes. Kernels that share a layout can work on it in turn."""

    def __init__(self, layout: Layout, steps: int, width: int = LANES) -> None:
        self.width = width
        self._lanes = records(1, record_type({**RUN, **layout.lane}, width))
        self.cells = records(steps if layout.cell else 1, record_type(layout.cell or {"unused": ()}, width))
        self.lane = {name: self._lanes[name][0] for name in self._lanes.dtype.names or ()}
        self.lane["length"][:] = 1

    def run(self, formula: Callable[..., Lane | None], spec: tuple, inputs: np.ndarray, outputs: np.ndarray) -> None:
        """Run `formula(frame, spec)`, and again for as long as it returns a set mask."""
        function = self.compiled(formula, spec)
        steps = int(self.lane["length"].max())
        function(self._lanes.view(np.float64), self.cells.view(np.float64), inputs, outputs, steps)

    def compiled(self, formula: Callable[..., Lane | None], spec: tuple) -> Any:
        key = (formula, spec, self.width)
        if key not in _compiled:
            with _COMPILING:
                if key not in _compiled:
                    _compiled[key] = _load_or_compile(define(formula, spec, self), formula.__name__)
        return _compiled[key]


def _kernel(lane: np.ndarray, cells: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, steps: int) -> None:
    while traced(lane, cells, inputs, outputs, steps):  # type: ignore[name-defined]  # noqa: F821
        pass


def define(formula: Callable[..., Lane | None], spec: tuple, space: Workspace) -> Any:
    """A Numba function, not yet compiled, whose body is the code that `formula` emits."""
    lane_type, cell_type = space._lanes.dtype, space.cells.dtype

    def emit(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, v) for kind, v in zip(_SIGNATURE[:4], values, strict=False)
        ]
        again = formula(Frame(builder, lane_type, cell_type, [*arrays, values[4]]), spec)
        if again is None:
            return context.get_constant(numba.boolean, False)
        return builder.extract_element(again.value, INT32(0))

    @intrinsic
    def traced(typing_context: Any, lane: Any, cells: Any, inputs: Any, outputs: Any, steps: Any) -> Any:
        return numba.boolean(*_SIGNATURE), emit

    # Numba cannot cache a closure, and keys its cache by name without noticing edits to other files. So each kernel is
    # a copy of one function with globals of its own, named after everything that it depends on.
    function = FunctionType(_kernel.__code__, {"traced": traced, "__name__": __name__})
    identity = f"{_source_digest(formula.__module__)} {formula.__module__} {formula.__name__} {spec} {space.width}"
    function.__qualname__ = f"{formula.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    return numba.njit(nogil=True, no_cfunc_wrapper=True)(function)  # type: ignore[call-overload]


@cache
def _source_digest(module: str = "admm") -> str:
    """A hash of this file, of a module of kernels, and of those that either imports."""
    sources = {path.stem: path.read_bytes() for path in Path(__file__).parent.glob("*.py")}
    needed = ["compiler", module.rpartition(".")[2]]
    for name in needed:
        imports = b" ".join(re.findall(rb"^from rnsgp_pipe\.kernels.*", sources.get(name, b""), re.M)).decode()
        needed += sorted(set(re.findall(r"\w+", imports)) & sources.keys() - set(needed))
    return hashlib.sha256(b"".join(sources.get(name, b"") for name in needed)).hexdigest()[:16]


@cache
def _cache_folder() -> Path | None:
    """Where Numba keeps these kernels; None if it finds no folder to write to."""
    try:
        return Path(str(numba.njit(cache=True)(_kernel).stats.cache_path))
    except RuntimeError:
        return None


def is_cold() -> bool:
    """Whether no kernel of this version has been cached yet."""
    folder = _cache_folder()
    return folder is None or not (folder / f"{_source_digest()}.warm").exists()


@contextmanager
def _cache_lock(path: Path) -> Iterator[None]:
    """Numba's cache has no lock of its own. Some shared file systems have none either, and then we go without."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(path, timeout=120))
        yield


def _load_or_compile(function: Any, name: str) -> Any:
    folder = _cache_folder()
    if folder is None:
        _LOG.info("compiling the %s kernel; set NUMBA_CACHE_DIR to a writable folder to keep it", name)
        function.compile(_SIGNATURE)
        return function
    function.enable_caching()
    stem = function.py_func.__qualname__
    with _cache_lock(folder / f"{stem}.lock"):
        if not any(folder.glob(f"*{stem}*.nbc")):
            _LOG.info("compiling the %s kernel; later runs use the cache", name)
        try:
            function.compile(_SIGNATURE)
            os.close(os.open(folder / f"{_source_digest()}.warm", os.O_CREAT))
        except OSError:
            # A full disk stops the saving, not the compiling.
            if not function.signatures:
                raise
    return function
