"""How much memory is free, and refusing a job that needs more."""

import functools
import math
import sys
import time

import numpy as np

from . import machine
from .libraries import HOST, Place

ALWAYS_FREE = 1 << 24  # Bytes that the host is taken to have, without asking.
_WHEN_UNKNOWN = 4 << 30  # On a device whose library does not say.

# glibc gives freed memory back to the system, and the next chunk pays for each page again, until it
# has seen a larger block freed. This block is never written to, so it takes no memory.
np.empty(ALWAYS_FREE, np.uint8)


def free_on_host() -> int:
    # Asking takes as long as a small fit, so an answer serves for the rest of its second.
    return _free_on_host(int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _free_on_host(second: int) -> int:
    return machine.free_memory()


def free_on(place: Place) -> int:
    if not place.on_gpu:
        return free_on_host()
    library = sys.modules[place.library]
    if place.library == "cupy":
        with place.active():
            pool = library.get_default_memory_pool()
            free = library.cuda.Device().mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)
    if place.library == "torch" and place.device.type == "cuda":
        return int(library.cuda.mem_get_info(place.device)[0])
    if place.library == "jax" and (stats := place.device.memory_stats()):
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return _WHEN_UNKNOWN


def require(what: str, needed: float, available: float, fix: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} needs {int(needed):,} bytes, but {int(available):,} are available; {fix}."
        )


def require_on_host(what: str, needed: float, fix: str) -> None:
    """Refuse a result or an index that the host cannot hold, whatever the budget."""
    if needed > ALWAYS_FREE:
        require(what, needed, free_on_host(), fix)


def allocate(what: str, shape: tuple[int, ...], dtype: np.dtype, home: Place = HOST) -> np.ndarray:
    """An empty array on the host, which must also fit on the device that is its ``home``."""
    size = float(math.prod(shape)) * dtype.itemsize
    if size > ALWAYS_FREE or home.on_gpu:
        holding, fix = f"Holding {what} {shape}", "use fewer components or splits"
        require_on_host(holding, size, fix)
        if home.on_gpu:
            require(f"{holding} on the GPU", size, free_on(home), f"{fix}, or pass X on the host")
    return np.empty(shape, dtype)
