"""What differs between array libraries: namespaces, devices, transfers and sparse types."""

import contextlib
import sys
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from . import tuning
from .caching import cached
from .namespaces import Array as Array
from .namespaces import Namespace as Namespace
from .namespaces import namespace

INSTALL = {
    "cupy": 'in the xpcv checkout, run pip install ".[cuda12]" or ".[cuda13]" to match the driver',
    "torch": "run pip install torch",
    "jax": "run pip install jax",
}


def in_row_order(xp: Namespace, x: Array) -> Array:
    """A copy, if it is stored in another way."""
    return xp.reshape(xp.reshape(x, (-1,)), x.shape)


def is_sparse(x: Any) -> bool:
    name = "cupyx.scipy.sparse" if type(x).__module__.startswith("cupyx.") else "scipy.sparse"
    return name in sys.modules and bool(sys.modules[name].issparse(x))


def is_dask(x: Any) -> bool:
    return bool(compat.is_dask_array(x))


def is_pandas(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, (pandas.DataFrame, pandas.Series))


def library_of(x: Any) -> str:
    """The library that holds x. Lists, pandas, SciPy and Dask count as NumPy."""
    if isinstance(x, (np.ndarray, np.generic)):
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


def device(x: Array) -> Any:
    """Where an array is, as its own library's constructors take it."""
    return None if type(x) is np.ndarray else compat.device(x)


def to_host(x: Any) -> np.ndarray:
    """x as a NumPy array, with no copy if it is on the host already."""
    if type(x) is np.ndarray:
        return x
    if is_dask(x):  # Its chunks may be another library's.
        return to_host(x.compute())
    if isinstance(x, (list, tuple)) and x and library_of(x[0]) != "numpy":
        return np.array([to_host(item) for item in x])
    library = library_of(x)
    if library == "cupy":
        with Place.of(x).active():
            return x.get() if is_sparse(x) else np.asarray(x.get())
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
            return HOST
        where = compat.device(x.data if is_sparse(x) else x)
        if library == "jax" and hasattr(where, "device_set"):  # Sharded: it is gathered on one.
            where = min(where.device_set, key=lambda member: member.id)
        return cls(library, where)

    @property
    def xp(self) -> Namespace:
        return namespace(self.library)

    @cached
    def on_gpu(self) -> bool:
        if self.library == "torch":
            return self.device is not None and self.device.type != "cpu"
        if self.library == "jax":
            return getattr(self.device, "platform", "cpu") != "cpu"
        return self.library == "cupy"

    @property
    def profile(self) -> tuning.Profile:
        return tuning.GPU if self.on_gpu else tuning.CPU

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """Make the device current. CuPy's constructors ignore ``device=``."""
        if self.library == "cupy" and self.device is not None:
            # A fresh object each time: one Device cannot be entered from two threads.
            return type(self.device)(self.device.id)
        return _NOTHING

    def put(self, x: Any, dtype: Any = None) -> Array:
        """x in this library and on this device. It may share memory with x."""
        if self.library == "numpy":
            return np.asarray(to_host(x), dtype=dtype)
        x = x.compute() if is_dask(x) else x
        if library_of(x) != self.library:
            x = to_host(x)
            if self.library == "torch":  # It takes neither read-only memory nor negative strides.
                x = np.array(x, order="C")
        elif self.library == "torch":
            x = x.detach()
        elif self.library == "jax":
            x = sys.modules["jax"].device_put(x, self.device)
        elif self.library == "cupy" and x.device != self.device:
            with Place.of(x).active():  # Only contiguous arrays can go to another device.
                x = sys.modules["cupy"].ascontiguousarray(x) if x.ndim else x
        with self.active():
            return self.xp.asarray(x, dtype=dtype, device=self.device)

    def deliver(self, x: np.ndarray, dtype: np.dtype) -> Array:
        """A result from the host, with floats in ``dtype``."""
        if x.dtype != dtype and x.dtype.kind == "f":
            with np.errstate(over="ignore"):
                x = x.astype(dtype)
        if self.library == "numpy":
            return x[()] if x.ndim == 0 else x
        return self.put(x)

    def has_float64(self) -> bool:
        if self.library == "jax":
            return bool(sys.modules["jax"].config.jax_enable_x64)
        if self.library in ("numpy", "cupy"):
            return True
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)


HOST = Place()
_NOTHING = contextlib.nullcontext()
