"""A backend resolved for one call: the library, device, dtype and resources in use."""

import contextlib
import importlib
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import memory, tuning
from .backend import Backend, as_backend, cpu_count, open_place
from .blas import blas_limit
from .caching import cached
from .libraries import Array, Place, is_sparse, library_of, to_host
from .precision import exact_products
from .threads import thread_scope

_FLOATS = {name: (np.dtype(name), float(np.finfo(name).eps)) for name in ("float32", "float64")}


class Runtime:
    def __init__(self, place: Place, dtype: str, backend: Backend) -> None:
        if dtype == "float64" and not place.has_float64():
            raise ValueError(
                f"The work is in float64, which this {place.library} device does not offer; pass "
                "float32 X or Backend(dtype='float32'), or for JAX turn on jax_enable_x64."
            )
        self.place = place
        self.backend = backend
        self.xp = place.xp
        self.host_dtype, self.eps = _FLOATS[dtype]
        self.dtype = getattr(self.xp, dtype)
        self.result_dtype = self.host_dtype
        self.itemsize = self.host_dtype.itemsize
        self.threads = backend.threads or cpu_count()
        self.blas_threads = backend.threads
        # NumPy is the one library that leaves element-wise work on a single core.
        self.workers = self.threads if place.library == "numpy" else 1
        self.profile = place.profile.for_threads(self.workers if backend.executor is None else 1)
        # JAX compiles anew for each shape.
        self.fixed_shapes = place.library == "jax"

    @classmethod
    def choose(
        cls, X: Any, backend: Backend | str | None, work: float = 0.0, squares: bool = True
    ) -> "Runtime":
        """The runtime for checked X. ``work`` counts multiply-adds, for ``"auto"``. A job that
        ``squares`` nothing, on an X of one block, is thin products that BLAS shares out best."""
        backend = as_backend(backend)
        place = Place.of(X)
        if backend.name == "auto":
            least = tuning.WORTH_A_GPU if "cupy" in sys.modules else tuning.WORTH_STARTING
            if work >= least and not place.on_gpu:
                with contextlib.suppress(ImportError, RuntimeError):
                    place = open_place("cupy", backend.device)
        elif backend.device is not None or backend.name not in (None, place.library):
            place = open_place(backend.name or place.library, backend.device)
        single = getattr(X.dtype, "char", "") == "f" or str(X.dtype).endswith("float32")
        runtime = cls(place, backend.dtype or ("float32" if single else "float64"), backend)
        n, p = X.shape[0], math.prod(X.shape[1:])
        fewest = (
            tuning.NEVER_THREADED if squares else runtime.profile.block_bytes // runtime.itemsize
        )
        if place.library == "numpy" and min(n, p) <= tuning.SHARED_OUT_UP_TO and n * p > fewest:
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

    @cached
    def budget(self) -> int:
        return self.backend.memory or memory.free_on(self.place) // 2

    @contextlib.contextmanager
    def holding(self, elements: int) -> Iterator[None]:
        """Work in here has less of the budget, as the caller keeps so many elements meanwhile.
        It is left at least half, without which it would crawl."""
        whole = self.budget
        self.budget = max(whole - elements * self.itemsize, whole // 2)
        try:
            yield
        finally:
            self.budget = whole

    @cached
    def block_size(self) -> int:
        """Elements in one block of a pass over X: a few such blocks fit the budget."""
        room = self.budget // (8 * self.workers)
        return max(1, min(self.profile.block_bytes, room) // self.itemsize)

    def require(self, what: str, elements: float, fix: str) -> None:
        fix = f"raise Backend(memory=...), or {fix}"
        memory.require(what, elements * self.itemsize, self.budget, fix)

    @property
    def host_room(self) -> int:
        """Bytes for the splits and errors that are listed at a time."""
        return min(self.budget // 8, tuning.HOST_BYTES)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The scope of every public call: its device, precision and threads.

        Overflow is found in results, not warned about.
        """
        memory.keep_freed_pages()
        with contextlib.ExitStack() as scope:
            scope.enter_context(np.errstate(all="ignore"))
            scope.enter_context(self.place.active())
            for context in exact_products(self.place.library, self.place.device, self.itemsize):
                scope.enter_context(context)
            if self.blas_threads is not None:
                scope.enter_context(blas_limit(self.blas_threads))
            scope.enter_context(thread_scope(self.threads))
            yield

    def array(self, x: Any) -> Array:
        return self.place.put(x, self.dtype)

    def index(self, x: np.ndarray) -> Array:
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


def _reopen(library: str, device: str | None, dtype: str, budget: int | None) -> Runtime:
    return Runtime(open_place(library, device), dtype, Backend(memory=budget, threads=1))
