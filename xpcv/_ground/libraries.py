"""What differs between array libraries: namespaces, devices, transfers and sparse types."""

import contextlib
import functools
import importlib
import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any

INSTALL = {
    "cupy": 'in the xpcv checkout, run pip install ".[cuda12]" or ".[cuda13]" to match the driver',
    "torch": "run pip install torch",
    "jax": "run pip install jax",
}
_MODULES = {
    "numpy": "numpy",
    "cupy": "array_api_compat.cupy",
    "torch": "array_api_compat.torch",
    "jax": "jax.numpy",
}


class _CupyNamespace:
    """CuPy's namespace, with a ``vecdot`` that is not a stack of tiny matrix products."""

    def __init__(self, module: Namespace) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)

    def vecdot(self, left: Array, right: Array) -> Array:
        return self._module.sum(left * right, axis=-1)


@functools.cache
def namespace(library: str) -> Namespace:
    module = importlib.import_module(_MODULES.get(library, library))
    return _CupyNamespace(module) if library == "cupy" else module


def is_sparse(x: Any) -> bool:
    name = "cupyx.scipy.sparse" if type(x).__module__.startswith("cupyx.") else "scipy.sparse"
    return name in sys.modules and bool(sys.modules[name].issparse(x))


def is_dask(x: Any) -> bool:
    return bool(compat.is_dask_array(x))


def is_pandas(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, pandas.DataFrame | pandas.Series)


def library_of(x: Any) -> str:
    """The library that holds x. Lists, pandas, SciPy and Dask count as NumPy."""
    if isinstance(x, np.ndarray | np.generic):
        return "numpy"
    if compat.is_cupy_array(x) or type(x).__module__.startswith("cupyx."):
        return "cupy"
    if compat.is_torch_array(x):
        return "torch"
    if compat.is_jax_array(x):
        return "jax"
    if hasattr(x, "__array_namespace__") and not is_dask(x):
        return str(x.__array_namespace__().__name__)
    return "numpy"


def to_host(x: Any) -> np.ndarray:
    """x as a NumPy array, with no copy if it is on the host already."""
    library = library_of(x)
    if library == "cupy":
        return np.asarray(x.get())
    if library == "torch":
        x = x.detach().cpu()
        return np.asarray(x.float() if x.dtype == namespace("torch").bfloat16 else x)
    if library not in ("numpy", "jax"):
        default = namespace(library).__array_namespace_info__().default_device()
        return np.from_dlpack(compat.to_device(x, default))
    return np.asarray(x)


def is_out_of_memory(error: BaseException) -> bool:
    # PyTorch and JAX raise plain runtime errors that only their text tells apart.
    marks = ("out of memory", "can't allocate memory", "resource_exhausted")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(mark in str(error).lower() for mark in marks)
    )


@dataclass(frozen=True)
class Place:
    """An array library and one of its devices (None for the current one)."""

    library: str = "numpy"
    device: Any = None

    @classmethod
    def of(cls, x: Any) -> "Place":
        library = library_of(x)
        if library == "numpy":
            return cls()
        return cls(library, compat.device(x.data if is_sparse(x) else x))

    @property
    def xp(self) -> Namespace:
        return namespace(self.library)

    @property
    def on_gpu(self) -> bool:
        if self.library == "torch":
            return self.device is not None and self.device.type != "cpu"
        if self.library == "jax":
            return getattr(self.device, "platform", "cpu") != "cpu"
        return self.library == "cupy"

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """Make the device current. CuPy's constructors ignore ``device=``."""
        if self.library == "cupy" and self.device is not None:
            # A fresh object each time: one Device cannot be entered from two threads.
            return type(self.device)(self.device.id)
        return contextlib.nullcontext()

    def put(self, x: Any, dtype: Any = None) -> Array:
        """x in this library and on this device. It may share memory with x."""
        if self.library == "numpy":
            return np.asarray(to_host(x), dtype=dtype)
        if library_of(x) != self.library:
            x = to_host(x)
            if self.library == "torch":  # It takes neither read-only memory nor negative strides.
                x = np.array(x, order="C")
        elif self.library == "torch":
            x = x.detach()
        with self.active():
            return self.xp.asarray(x, dtype=dtype, device=self.device)

    def deliver(self, x: np.ndarray, dtype: np.dtype) -> Array:
        """A result from the host, with floats in ``dtype``."""
        if x.dtype.kind == "f":
            with np.errstate(over="ignore"):
                x = x.astype(dtype, copy=False)
        if self.library == "numpy":
            return x[()] if x.ndim == 0 else x
        return self.put(x)

    def has_float64(self) -> bool:
        if self.library == "jax":
            return bool(sys.modules["jax"].config.jax_enable_x64)
        if self.library in ("numpy", "cupy"):
            return True
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)
