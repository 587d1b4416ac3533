"""A backend resolved for one call: the library, device, dtype and resources in use."""

import contextlib
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from . import memory, threads
from .backend import Backend, as_backend, cpu_count, open_place
from .libraries import Array, Place, is_sparse, library_of, to_host
from .precision import exact_products

Opened = TypeVar("Opened")

# Multiply-adds below which start-up and transfers are expected to outweigh a GPU's gain.
_WORTH_A_GPU = 2e10
_BLOCK_BYTES = 2 << 20
# While X's shorter side is no longer than this, all large work is shared out over xpcv's own
# threads. BLAS's would gain little on the rest, and spin for a while after each product.
_OWN_THREADS_UP_TO = 768
_NEVER_THREADED = 20_000  # Cells of an X that BLAS would not share out anyway.
# To broadcast rows of under half its buffer, NumPy copies them there. Only short ones gain.
_UFUNC_BUFFER = 512
_FLOATS = {name: (np.dtype(name), float(np.finfo(name).eps)) for name in ("float32", "float64")}


class _Active(Generic[Opened]):
    """The scope of every public call: its device, precision and threads.

    Overflow is found in results, not warned about.
    """

    def __init__(self, runtime: "Runtime", begin: Callable[[], Opened]) -> None:
        self._wanted: list[Any] = [np.errstate(all="ignore")]
        place, self._begin = runtime.place, begin
        if place.library != "numpy":
            self._wanted.append(place.active())
            self._wanted += exact_products(place.library, place.device, runtime.itemsize)
        if runtime.blas_threads is not None:
            self._wanted.append(threads.blas_limit(runtime.blas_threads))
        self._wanted.append(threads.MapScope())
        self._open: list[Any] = []

    def __enter__(self) -> Opened:
        try:
            for context in self._wanted:
                context.__enter__()
                self._open.append(context)
            np.setbufsize(_UFUNC_BUFFER)  # Leaving ``errstate`` restores it.
            return self._begin()
        except BaseException:
            self.__exit__(None, None, None)
            raise

    def __exit__(self, *_: object) -> None:
        try:
            while self._open:
                self._open.pop().__exit__(None, None, None)
        finally:
            if self._open:  # A second Ctrl-C came while threads were being waited for.
                self.__exit__()


class Runtime:
    def __init__(self, place: Place, dtype: str, backend: Backend) -> None:
        if dtype == "float64" and not place.has_float64():
            raise ValueError(
                f"The work is in float64, which this {place.library} device does not offer; pass "
                "float32 X or Backend(dtype='float32'), or for JAX turn on jax_enable_x64."
            )
        self.place = place
        self.backend = backend
        self._on_host = place.library == "numpy"
        self.xp = place.xp
        self.host_dtype, self.eps = _FLOATS[dtype]
        self.dtype = self.host_dtype if self._on_host else getattr(self.xp, dtype)
        self.result_dtype = self.host_dtype
        self.itemsize = self.host_dtype.itemsize
        self.threads = backend.threads or cpu_count()
        self.blas_threads = backend.threads
        # NumPy is the one library that leaves element-wise work on a single core.
        self.workers = self.threads if place.library == "numpy" else 1
        # JAX compiles anew for each shape.
        self.fixed_shapes = place.library == "jax" or _copies_sliced_stacks(place)

    @classmethod
    def choose(
        cls, X: Any, backend: Backend | str | None, work: float = 0.0, squares: bool = True
    ) -> "Runtime":
        """The runtime for checked X. ``work`` counts multiply-adds, for ``"auto"``. A job that
        ``squares`` nothing, on an X of one block, is thin products that BLAS shares out best."""
        backend = as_backend(backend)
        place = Place.of(X)
        if backend.name == "auto":
            if work >= _WORTH_A_GPU and not place.on_gpu:
                with contextlib.suppress(ImportError, RuntimeError):
                    place = open_place("cupy", backend.device)
        elif backend.device is not None or backend.name not in (None, place.library):
            place = open_place(backend.name or place.library, backend.device)
        single = _is_single(X.dtype)
        runtime = cls(place, backend.dtype or ("float32" if single else "float64"), backend)
        n, p = X.shape[0], math.prod(X.shape[1:])
        fewest = _NEVER_THREADED if squares else _BLOCK_BYTES // runtime.itemsize
        if place.library == "numpy" and min(n, p) <= _OWN_THREADS_UP_TO and n * p > fewest:
            runtime.blas_threads = 1
        return runtime

    def widened(self) -> "Runtime":
        """For work in float64 with results as they were, if the device has that and no dtype was
        asked for."""
        if self.itemsize == 8 or self.backend.dtype is not None or not self.place.has_float64():
            return self
        wide = Runtime(self.place, "float64", self.backend)
        wide.blas_threads, wide.result_dtype = self.blas_threads, self.result_dtype
        return wide

    @property
    def result_eps(self) -> float:
        return float(np.finfo(self.result_dtype).eps)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker runs one chunk at a time. PyTorch's tensors arrive on the device that they left,
        # and other libraries' arrays on the worker's own.
        device = str(self.place.device) if self.place.library == "torch" else None
        return _reopen, (self.place.library, device, self.host_dtype.name, self.backend.memory)

    @threads.chunk_property
    def budget(self) -> int:
        return self.backend.memory or memory.free_on(self.place) // 2

    @threads.chunk_property
    def block_size(self) -> int:
        """Elements in one block of a pass over X: a few such blocks fit the budget."""
        most = _BLOCK_BYTES * (128 if self.place.on_gpu else 1)
        return max(1, min(most, self.budget // (8 * self.workers)) // self.itemsize)

    def require(self, what: str, elements: float, fix: str) -> None:
        fix = f"raise Backend(memory=...), or {fix}"
        memory.require(what, elements * self.itemsize, self.budget, fix)

    def active(self) -> _Active[None]:
        return _Active(self, lambda: None)

    def opening(self, begin: Callable[[], Opened]) -> _Active[Opened]:
        """``active``, for a ``with`` block that is given what ``begin`` makes inside it."""
        return _Active(self, begin)

    def array(self, x: Any) -> Array:
        if self._on_host and type(x) is np.ndarray:
            return x if x.dtype is self.dtype else x.astype(self.dtype, copy=False)
        return self.place.put(x, self.dtype)

    def index(self, x: np.ndarray) -> Array:
        if self._on_host:
            return x
        wide = self.place.library != "jax"  # JAX has no int64 unless it is turned on.
        return self.place.put(np.asarray(x, dtype=np.int64 if wide else np.int32))

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.place.device)

    def sparse(self, matrix: Any) -> Any:
        """A SciPy matrix, moved to the GPU if this is CuPy."""
        if self.place.library != "cupy":
            return matrix
        return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)

    def sparse_product(self, matrix: Any, dense: Array) -> Array:
        on_host = is_sparse(matrix) and library_of(matrix) == "numpy"
        return self.array(matrix @ (to_host(dense) if on_host else dense))


def _copies_sliced_stacks(place: Place) -> bool:
    """Before 14.3, CuPy copied a sliced stack for each product."""
    if place.library != "cupy":
        return False
    major, minor = sys.modules["cupy"].__version__.split(".")[:2]
    return (int(major), int(minor)) < (14, 3)


def _is_single(dtype: Any) -> bool:
    if isinstance(dtype, np.dtype):  # Its name takes long to make.
        return dtype.char == "f"
    return str(dtype).endswith("float32")


def _reopen(library: str, device: str | None, dtype: str, budget: int | None) -> Runtime:
    return Runtime(open_place(library, device), dtype, Backend(memory=budget, threads=1))
