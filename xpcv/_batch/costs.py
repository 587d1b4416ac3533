"""The terms in which forms state their costs, and what each term is worth."""

import operator
from typing import NamedTuple

from .job import Job

# A product with fewer rows than this takes as long as one with this many.
FEWEST_ROWS = 10
# An SVD of (m, k) costs this many eigendecompositions of k x k, times m / k.
SVD = 2.3
# The steps of the secular equation, in element-wise passes and in calls.
SECULAR_PASSES, SECULAR_CALLS = 40, 400
# A corrected ``eigh`` fails where two eigenvalues nearly meet, so expect to refit a split by SVD.
REFIT_SVDS = 1
# Elements; a larger matrix is fetched from memory and packed anew for each thin product.
CACHED = 2**19
# Element-wise passes that a product with X takes more, if there is no room for an adjusted copy.
STREAMED_PASSES = 3


class Work(NamedTuple):
    multiply_adds: float = 0.0  # in matrix products
    vector_reads: float = 0.0  # elements read by matrix-vector products
    elementwise: float = 0.0  # elements of element-wise passes
    eigh: float = 0.0  # k**3, summed over eigendecompositions
    calls: float = 0.0  # array operations, however small
    svds: float = 0.0  # of matrices too large for a GPU's batched routine, so one call each

    def priced(self, prices: "Work") -> float:
        return sum(map(operator.mul, self, prices))


# In multiply-adds of a large matrix product, against which the others were measured.
CPU_PRICES = Work(multiply_adds=1, vector_reads=10, elementwise=24, eigh=13, calls=6e4)
# Not measured. They suppose 2e12 multiply-adds and 1e11 elements a second, a launch in 10
# microseconds, eigenvectors at a hundredth of the product's rate, and an SVD's start in 5 ms.
GPU_PRICES = Work(multiply_adds=1, vector_reads=20, elementwise=60, eigh=100, calls=2e7, svds=1e10)


def prices_of(job: Job) -> Work:
    return GPU_PRICES if job.problem.runtime.place.on_gpu else CPU_PRICES


class Footprint(NamedTuple):
    """Memory, in array elements."""

    shared: float  # held for the whole job
    split: float  # for each split in a chunk
    model: float  # for each model in a chunk
    score: int  # the length of a score
    operand: float  # of the matrix that every chunk multiplies by, once a component
    bundle: float = 0.0  # for each bundle of splits in a chunk, if it has a matrix of its own

    @property
    def least(self) -> float:
        return self.shared + self.bundle + self.split + self.model


def recurrence_work(job: Job, score: int) -> Work:
    """All of the loop but its products with X, for scores of that length."""
    elements = job.components * job.scored_models * score
    return Work(
        vector_reads=elements * job.components,
        elementwise=elements * (4 + 4 * job.responses),
        calls=20 * job.components,
    )


def stacked_work(job: Job, cells: float) -> Work:
    """Of the loop's products, if each bundle of splits has so many cells of its own to read."""
    rows = max(job.products / job.bundles, FEWEST_ROWS)
    return Work(job.components * job.bundles * rows * cells, job.components * job.bundles * cells)


def model_size(job: Job, score: int, weights: int, variables: int | None = None) -> float:
    """Elements that one model holds, given the lengths of its scores and weights."""
    count, r, p = job.components + 1, job.responses, variables or job.problem.table.p
    size = (count + 4 + 5 * r) * score + 4 * r * weights + 4 * r * r + 12 * count * r
    if job.coefficients:
        size += count * (4 * weights + 4 * p) + r * p
    if job.residuals:
        size += count * (2 * weights + 8 * score + 6 * job.tested)
    return size + count * job.tested * (3 + 4 * r)
