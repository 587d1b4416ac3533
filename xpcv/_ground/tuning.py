"""Every number that is there for speed. None changes a result beyond its rounding.

The code is the same on every device; only its profile differs. ``python -m bench.tune`` measures a
profile's prices, and times the other numbers against their neighbours.
"""

import math
import operator
from typing import NamedTuple


class Work(NamedTuple):
    """What a job takes, or in a profile what one of each costs."""

    multiply_adds: float = 0.0  # in matrix products
    vector_reads: float = 0.0  # elements read by matrix-vector products
    elementwise: float = 0.0  # elements of element-wise passes
    eigh: float = 0.0  # k**3, summed over eigendecompositions
    calls: float = 0.0  # array operations, however small
    svds: float = 0.0  # of matrices too large for a GPU's batched routine, so one call each

    def priced(self, prices: "Work") -> float:
        return sum(map(operator.mul, self, prices))

    def widened(self) -> "Work":
        """The prices of float64, if these are float32's. Only a call costs no more."""
        return Work(*(2 * price for price in self))._replace(calls=self.calls)


class Profile(NamedTuple):
    prices: Work  # in multiply-adds of a large matrix product
    block_bytes: int  # of X, in one step of a pass over it
    score_bytes: float  # of a chunk's scores: they should stay in cache, yet dwarf a call's cost
    chunk_bytes: float  # Larger chunks gain nothing, unless they share a still larger matrix.
    blended_rows: float  # at once in an elimination. BLAS clears a product before it adds to it.

    def for_threads(self, threads: int) -> "Profile":
        """Each array call ends in a queue for the interpreter, so more threads need longer calls,
        even if those leave the cache."""
        growth = max(1, threads / UNCROWDED)
        return self._replace(
            score_bytes=self.score_bytes * growth, chunk_bytes=self.chunk_bytes * growth
        )


# For a core with AVX-512. On one with slower products, the other prices are up to three times
# lower.
CPU = Profile(
    Work(multiply_adds=1, vector_reads=10, elementwise=24, eigh=13, calls=6e4),
    block_bytes=2 << 20,
    score_bytes=10 << 20,
    chunk_bytes=48 << 20,
    blended_rows=16,
)
# Measured on NVIDIA H100 80GB HBM3.
GPU = Profile(
    Work(multiply_adds=1, vector_reads=120, elementwise=240, eigh=1100, calls=3.5e8, svds=5.2e10),
    block_bytes=256 << 20,
    score_bytes=math.inf,
    chunk_bytes=math.inf,
    blended_rows=math.inf,
)
WORTH_A_GPU = 2.3e7  # multiply-adds, below which ``"auto"`` stays on the host
WORTH_STARTING = 2e10  # The same until CuPy is imported, as that and the device take a second.

# Matrix products
FEWEST_ROWS = 10  # A product with fewer takes as long as one with this many.
FULL_ROWS = 128  # With a large matrix, it needs this many to run near full speed.
CACHED = 2**19  # elements. A larger matrix is fetched and packed anew for each thin product.
SVD = 2.3  # One of (m, k) costs this many eigendecompositions of k x k, times m / k.
SPARSE_PENALTY = 150  # A multiply-add in a sparse product costs this many in a dense one.
SCATTERED_READ = 8  # Looking up one cell of a large matrix costs this many element-wise ones.
MOST_SQUARED = 64  # responses. For more, ``eigh`` is no slower than squaring.
# Recipes go in one batch up to so many cells of their kernels, and so many rows for each column.
LARGEST_STACKED, TALLEST_STACKED = 2**21, 4
BAND_RUN = 32  # A filter makes so many columns in one product.
SHORTEST_RUN = 4  # Kernels of runs of columns are summed if a subset has this many for each run.

# CuPy
LONGEST_IN_A_BLOCK = 1 << 15  # A block of threads takes a vector of up to this times their number.
JACOBI_SIZE = 32  # Stacks of k x k go to Jacobi's method if they hold over (k / this)**2 matrices.

# Threads
WORTH_THREADS = 1.5e8  # multiply-adds, from which a batch is shared out
LONG_CALL = 4e5  # multiply-adds. In shorter array calls threads mostly wait for the interpreter.
UNCROWDED = 4  # So many threads hardly queue for it.
QUEUED_CALL = 2e5  # multiply-adds, for which each call of more threads holds up all the others
# While X's shorter side is no longer than this, all large work is shared out over xpcv's own
# threads. BLAS's would gain little on the rest, and spin for a while after each product.
SHARED_OUT_UP_TO = 768
NEVER_THREADED = 20_000  # Cells of an X that BLAS would not share out anyway.

# Passes over X
SMALL_SQUARE = 1024  # Up to this side, each thread adds up a Gram matrix of its own.
SMALL_TABLE = 1 << 16  # Cells. So small an X is adjusted once, and looked at in one transfer.
FEW_ROWS = 16  # Products with fewer very long rows are slow.
DASK_BLOCKS = 32  # Dask schedules and reads whole chunks, so its blocks are this much larger.
# The sketch mixes so many of X's rows or columns at most; of a large X, so many for each of its
# own columns; and of columns, whose cells lie apart, so many cells but no fewer columns than this.
SKETCHED, SKETCHED_FOR_EACH, SCATTERED_CELLS, FEWEST_SCATTERED = 1024, 24, 1 << 16, 128

# On the host
HOST_BYTES = 64 << 20  # of the splits and errors that are listed at a time
HOST_BLOCK = 1 << 15  # values that are sorted or summed at a time, in the cache
HOST_SHARE = 1 << 18  # values that are worth handing to a thread
MOST_SETS = 512  # that search at a time. More gain nothing, and leave a progress bar still.
WORTH_A_BATCH = 4e7  # multiply-adds on padding that pay for the calls of one more batch
# glibc gives freed memory back to the system, and the next chunk pays for each page again, until it
# has seen a block of this many bytes freed.
KEPT_BY_MALLOC = 1 << 24
