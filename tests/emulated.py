"""The routine that the emulated device lacks. It must load before CuPy: as a pytest plugin, or
by ``python -m tests.emulated SCRIPT ARGUMENTS``."""

import ctypes
import runpy
import sys

import numpy as np
from cupy_on_cpu.binding import emulates, matrices, require_own_device, vector
from cupy_on_cpu.counters import record
from scipy.linalg import lu_solve


@emulates("cublas{}getrsBatched")
def solve_stack(dtype, handle, transposed, n, columns, A, lda, pivots, B, ldb, info, count):
    require_own_device(handle)
    record("solver", f"getrsBatched {count} x n={n}", count * n * (n + columns) * dtype.itemsize)
    orders = vector(pivots, "i4", count * n).reshape(count, n) - 1
    starts = (vector(own, np.uintp, count).tolist() for own in (A, B))
    for order, a, b in zip(orders, *starts):
        factors, right = matrices(a, dtype, n, n, lda)[0], matrices(b, dtype, n, columns, ldb)[0]
        right[...] = lu_solve((factors, order), right, transposed, check_finite=False)
    ctypes.c_int.from_address(info).value = 0  # This one is on the host.


if __name__ == "__main__":
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
