"""Many rows as a stack of slabs, for their product with a thin matrix.

BLAS first copies its operands into an order of its own, which is half the time of so thin a
product. OpenBLAS on AVX-512 spares small products that copy. Elsewhere slabs cost next to nothing.
"""

import numpy as np

from .runtime import Runtime

_UNCOPIED = 1_000_000  # multiply-adds
_LOWEST = 64  # rows
_THIN = 6  # times as long as wide


def slab_count(rows: int, p: int, width: int, runtime: Runtime) -> int:
    """For so many rows times a matrix (p, width). It is 1 where slabs would gain nothing."""
    height = _UNCOPIED // (p * width)
    if height < _LOWEST or p < _THIN * width or runtime.place.library != "numpy":
        return 1
    return -(-rows // height)


def in_slabs(by_row: np.ndarray, count: int) -> np.ndarray:
    """(S, m) as (S, count, h). The last value is repeated to fill them."""
    height = -(-by_row.shape[1] // count)
    filled = by_row.take(np.arange(count * height), axis=1, mode="clip")
    return filled.reshape(len(by_row), count, height)
