"""Turn a formula over lanes into a cached Numba function that releases the GIL."""

import hashlib
import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from filelock import FileLock
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from rnsgp_pipe.kernels.frame import RUN, Fields, Frame, record_type, records
from rnsgp_pipe.kernels.lanes import INT32, Lane


def _has_avx512() -> bool:
    """Whether the code that Numba writes may use AVX-512. NUMBA_CPU_FEATURES can take that away."""
    chosen = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return bool(binding.get_host_cpu_features().get("avx512f")) if chosen is None else "+avx512f" in chosen


# One register of doubles. Eight lanes on AVX2 run out of registers; no result depends on the width.
LANES = 8 if _has_avx512() else 4

_IS_X86 = binding.get_process_triple().startswith("x86")
_LOG = logging.getLogger("rnsgp_pipe.kernels")
# Each row is contiguous, but there may be space between one and the next.
_VECTOR, _ROWS = numba.float64[::1], numba.float64[:, :]
_SIGNATURE = (_VECTOR, _VECTOR, _ROWS, _ROWS, numba.int64)
_COMPILING = threading.RLock()
_compiled: dict[tuple[Any, ...], Any] = {}

Result = TypeVar("Result")


class Layout(NamedTuple):
    """The fields of the record for each lane, and of the scratch record for each step."""

    lane: Fields
    cell: Fields


class Workspace:
    """The memory of one group of lanes. Kernels that share a layout can work on it in turn.

    With `dtype` float32 they compute in single precision, and `width` must be even. The rows are always doubles.
    """

    def __init__(self, layout: Layout, steps: int, width: int = LANES, dtype: type = np.float64) -> None:
        self.width, self.dtype = width, dtype
        self._lanes = records(1, record_type({**RUN, **layout.lane}, width, dtype))
        self.cells = records(steps if layout.cell else 1, record_type(layout.cell or {"unused": ()}, width, dtype))
        self.lane = {name: self._lanes[name][0] for name in self._lanes.dtype.names or ()}
        self.lane["length"][:] = 1
        self._memory = self._lanes.view(np.float64), self.cells.view(np.float64)

    def run(self, formula: Callable[..., Lane | None], spec: tuple, inputs: np.ndarray, outputs: np.ndarray) -> None:
        """Run `formula(frame, spec)`, and again for as long as it returns a set mask."""
        function = self.compiled(formula, spec)
        for rows in (inputs, outputs):
            assert rows.dtype == np.float64 and (rows.strides[1] == 8 or rows.shape[1] < 2)
        steps = int(max(self.lane["length"].tolist()))
        function(*self._memory, inputs, outputs, steps)

    def compiled(self, formula: Callable[..., Lane | None], spec: tuple) -> Any:
        key = (formula, spec, self.width, self.dtype)
        if (function := _compiled.get(key)) is not None:
            return function
        with _COMPILING:
            if key not in _compiled:
                _compiled[key] = _load_or_compile(define(formula, spec, self), formula.__name__)
        return _compiled[key]


def _kernel(lane: np.ndarray, cells: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, steps: int) -> None:
    # Python compiles the condition of a loop twice, and Numba would then emit the formula twice.
    while True:
        if not traced(lane, cells, inputs, outputs, steps):  # type: ignore[name-defined]  # noqa: F821
            break


@contextmanager
def _without_subnormals(builder: ir.IRBuilder) -> Iterator[None]:
    """Have the processor round subnormal numbers to zero. A state decays to them in any long gap, and they are slow."""
    place, kind = cgutils.alloca_once(builder, INT32), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])

    def control(name: str) -> None:
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])

    control("stmxcsr")
    before = builder.load(place)
    builder.store(builder.or_(before, INT32(0x8040)), place)
    control("ldmxcsr")
    yield
    builder.store(before, place)
    control("ldmxcsr")


def define(formula: Callable[..., Lane | None], spec: tuple, space: Workspace) -> Any:
    """A Numba function, not yet compiled, whose body is the code that `formula` emits."""
    lane_type, cell_type = space._lanes.dtype, space.cells.dtype

    def emit(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, v) for kind, v in zip(_SIGNATURE[:4], values, strict=False)
        ]
        with _without_subnormals(builder) if space.dtype is np.float32 and _IS_X86 else nullcontext():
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
    identity = str(
        [_source_digest(formula.__module__), formula.__module__, formula.__name__, spec, lane_type, cell_type]
    )
    function.__qualname__ = f"{formula.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    return numba.njit(nogil=True, no_cfunc_wrapper=True)(function)  # type: ignore[call-overload]


@cache
def _source_digest(module: str = "admm") -> str:
    """A hash of this file, of a module of kernels, and of the kernels and the models' formulas that either imports."""
    package = Path(__file__).parents[1]
    sources = {path.stem: path.read_bytes() for path in package.glob("kernels/*.py")}
    needed = ["compiler", module.rpartition(".")[2]]
    for name in needed:
        imports = b" ".join(re.findall(rb"^from rnsgp_pipe\.kernels.*", sources.get(name, b""), re.M)).decode()
        needed += sorted(set(re.findall(r"\w+", imports)) & sources.keys() - set(needed))
    text = b"".join(sources.get(name, b"") for name in needed)
    for name in sorted(set(re.findall(rb"^from rnsgp_pipe\.models\.(\w+)", text, re.M))):
        text += (package / "models" / f"{name.decode()}.py").read_bytes()
    return hashlib.sha256(text).hexdigest()[:16]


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
    compile_cached(function, _SIGNATURE, name, marker=f"{_source_digest()}.warm").disable_compile()
    return function


def compile_cached(function: Any, signature: tuple[Any, ...], name: str, marker: str | None = None) -> Any:
    """Compile a Numba function through its cache, which may be unwritable, full, damaged or in use by others."""
    try:
        function.enable_caching()
    except RuntimeError:
        _LOG.info("compiling the %s kernel; set NUMBA_CACHE_DIR to a writable folder to keep it", name)
        function.compile(signature)
        return function
    folder, stem = Path(function.stats.cache_path), function.py_func.__qualname__
    with _cache_lock(folder / f"{stem}.lock"):
        if not any(folder.glob(f"*.{stem}-*.nbc")):
            _LOG.info("compiling the %s kernel; later runs use the cache", name)
        try:
            function.compile(signature)
        except Exception:
            # A full disk stops only the saving. A damaged file can raise anything, and a true fault will come again.
            if not function.signatures:
                _compile_afresh(function, signature, list(folder.glob(f"*.{stem}-*.nb[ic]")))
        with suppress(OSError):
            if marker:
                (folder / marker).touch()
    return function


def _compile_afresh(function: Any, signature: tuple[Any, ...], cached: list[Path]) -> None:
    try:
        for path in cached:
            path.unlink()
        function.compile(signature)
    except OSError:
        function._cache.disable()
        function.compile(signature)


def scalar_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Like `numba.njit(cache=True)` for a plain loop, but through `compile_cached` and on first use."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)

    known: set[tuple[Any, ...]] = set()

    @wraps(function)
    def call(*arguments: Any) -> Result:
        # `numba.typeof` takes longer than many of these loops.
        kinds = tuple((x.dtype, x.ndim, x.flags.num) if isinstance(x, np.ndarray) else type(x) for x in arguments)
        if kinds not in known:
            with _COMPILING:
                if (signature := tuple(map(numba.typeof, arguments))) not in compiled.overloads:
                    compile_cached(compiled, signature, function.__name__)
                known.add(kinds)
        return compiled(*arguments)

    return call
