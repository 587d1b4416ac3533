"""Small batched building blocks. Lost rank is handled with masks, never with branches."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._ground.libraries import Array, Namespace, device

# The error of a corrected eigenvector over the square of its correction; see bench/audit.py.
REFINEMENT_GROWTH = 4.0
# Close eigenvalues magnify an error. The audit's constants already allow for this much of that.
GAP_ALLOWANCE = 4.0


def epsilon(xp: Namespace, x: Array) -> float:
    return float(xp.finfo(x.dtype).eps)


def zeros(xp: Namespace, like: Array, *shape: int) -> Array:
    return xp.zeros(shape, dtype=like.dtype, device=device(like))


def identity(xp: Namespace, like: Array, size: int) -> Array:
    return xp.eye(size, dtype=like.dtype, device=device(like))


def reciprocal(xp: Namespace, x: Array, keep: Array = None) -> Array:
    """1 / x where ``keep`` (by default where x > 0), and 0 elsewhere."""
    return 1 / xp.where(x > 0 if keep is None else keep, x, xp.inf)


def root(xp: Namespace, x: Array) -> Array:
    """The square root of something that only rounding can make negative."""
    return xp.sqrt(xp.where(x > 0, x, 0.0))


def unit(xp: Namespace, x: Array) -> Array:
    """Rows scaled to length 1. Zero rows stay zero."""
    return x * reciprocal(xp, xp.sqrt(xp.vecdot(x, x)))[..., None]


def flat(xp: Namespace, product: Any, stack: Array) -> Array:
    """Apply a 2-D product to all rows of a stack at once: one GEMM, not one per model."""
    shape = stack.shape
    return xp.reshape(product(xp.reshape(stack, (-1, shape[-1]))), (*shape[:-1], -1))


def times(xp: Namespace, stack: Array, matrix: Array) -> Array:
    """By one matrix, or by a matrix (B, ., .) for each bundle of splits."""
    shape = stack.shape
    rows = xp.reshape(stack, (*matrix.shape[:-2], -1, shape[-1]))
    return xp.reshape(rows @ matrix, (*shape[:-1], -1))


def rows_at(xp: Namespace, x: Array, index: Array) -> Array:
    """(S, m, k) the rows ``index`` (S, m) of a matrix (n, k), or of each split's bundle's."""
    rows = index
    if x.ndim == 3:
        bundles, n, k = x.shape
        starts = xp.arange(0, bundles * n, n, dtype=index.dtype, device=device(index))
        x, rows = xp.reshape(x, (-1, k)), xp.reshape(index, (bundles, -1)) + starts[:, None]
    return xp.reshape(xp.take(x, xp.reshape(rows, (-1,)), axis=0), (*index.shape, -1))


def solve(xp: Namespace, matrices: Array, right: Array) -> Array:
    """For stacks (..., k, k) and (..., k, m) that broadcast, which CuPy's own does not do."""
    stack = xp.broadcast_arrays(matrices[..., 0, 0], right[..., 0, 0])[0].shape
    matrices, right = (
        xp.broadcast_to(array, (*stack, *array.shape[-2:])) for array in (matrices, right)
    )
    return xp.linalg.solve(matrices, right)


def descending_eigh(xp: Namespace, symmetric: Array) -> tuple[Array, Array]:
    """Eigenvalues (..., k), largest first, and eigenvectors as rows (..., k, k)."""
    values, vectors = xp.linalg.eigh(symmetric)
    return xp.flip(values, axis=-1), xp.flip(vectors.mT, axis=-2)


def svd(xp: Namespace, matrix: Array) -> tuple[Array, Array, Array]:
    try:
        left, values, right = xp.linalg.svd(matrix, full_matrices=False)
    except Exception as error:  # Each library has its own kind.
        if "converge" not in str(error):
            raise
        # LAPACK now and then gives up on a rank-deficient matrix. Its transpose takes another path.
        right, values, left = xp.linalg.svd(matrix.mT, full_matrices=False)
        return left.mT, values, right.mT
    return left, values, right


def right_singular(xp: Namespace, matrix: Array) -> tuple[Array, Array]:
    """Singular values (..., k) and right vectors as rows. The longest columns are taken first,
    which keeps more digits of the short ones."""
    order = xp.argsort(-xp.sum(matrix * matrix, axis=-2, keepdims=True), axis=-1)
    _, values, right = svd(xp, xp.take_along_axis(matrix, order, axis=-1))
    return values, xp.take_along_axis(right, xp.argsort(order, axis=-1), axis=-1)


def leading_vector(xp: Namespace, symmetric: Array) -> Array:
    """The eigenvector of the largest eigenvalue, as a row (..., 1, k)."""
    return xp.linalg.eigh(symmetric)[1][..., -1:].mT


def leading_blend(xp: Namespace, rows: Array) -> Array:
    """The unit blend (..., 1, r) of ``rows`` (..., r, p) that is longest, by the smaller square."""
    if rows.shape[-2] <= rows.shape[-1]:
        return leading_vector(xp, rows @ rows.mT)
    return unit(xp, leading_vector(xp, rows.mT @ rows) @ rows.mT)


class Squared(NamedTuple):
    """What ``leading_by_squaring`` leaves to judge its vectors by, each (..., 1)."""

    before_shift: Array  # the trace of the power then
    trace: Array  # of the last power
    squares: Array  # of its cells

    def error(self, xp: Namespace, size: int) -> Array:
        """The relative error of vectors of that size."""
        before_shift, trace, squares = self
        tiny = float(xp.finfo(trace.dtype).smallest_normal)
        others = (trace * trace - squares) / (squares + tiny)  # Twice the other eigenvalues' share.
        return size * others * others + epsilon(xp, trace) * before_shift**2 / xp.sqrt(trace)

    def magnification(self, xp: Namespace) -> Array:
        """The first eigenvalue over its distance from the second, if that is within 2%; else 0."""
        excess = self.before_shift**2 / xp.sqrt(self.trace)  # About 1 + 3 times ``second``.
        second = (excess - 1) / (excess + 2)  # Over the first, to the 512th power.
        return xp.where(second > 1e-4, 512 / xp.abs(xp.log(second)), 0.0)


def leading_by_squaring(xp: Namespace, gram: Array) -> tuple[Array, Squared]:
    """``leading_vector`` of small Gram matrices in a fraction of the time, at a length of 1 or a
    little less.

    Nine squarings leave only eigenvalues within a few percent of the first. If there is one such,
    two traces give it, and a shift takes it away. Only three that nearly meet leave an error.
    """
    tiny, eps = float(xp.finfo(gram.dtype).smallest_normal), epsilon(xp, gram)
    *stack, _, size = gram.shape
    gram = xp.reshape(gram, (-1, size, size))
    count, on_diagonal = gram.shape[0], xp.reshape(identity(xp, gram, size), (-1, 1))

    def trace_of(matrices: Array) -> Array:
        """(B, 1, 1). One product is quicker than a sum for each short diagonal."""
        return (xp.reshape(matrices, (count, -1)) @ on_diagonal)[..., None]

    for squarings in (6, 3) if eps < 1e-10 else (4, 4, 1):  # More at a time could underflow.
        gram = gram / (trace_of(gram) + tiny)
        for _ in range(squarings):
            gram = gram @ gram
    shifted, both = gram @ gram, trace_of(gram)
    second = (both - root(xp, 2 * trace_of(shifted) - both * both)) / 2
    shifted -= second * gram
    gram = shifted @ shifted

    # What is left is v v' times the trace, and its row at v's largest entry has most digits.
    trace, cells = xp.abs(trace_of(gram)) + tiny, xp.reshape(gram, (count, -1))
    row = rows_at(xp, gram, xp.argmax(cells[:, :: size + 1], axis=1, keepdims=True))
    vector = xp.reshape(row / trace @ gram / trace, (*stack, 1, size))
    judged = (
        xp.reshape(summary, (*stack, 1)) for summary in (both, trace, xp.vecdot(cells, cells))
    )
    return vector, Squared(*judged)


def _balanced_eigh(xp: Namespace, gram: Array) -> tuple[Array, Array, Array]:
    """Lengths (..., 1, k), and the eigenpairs of the Gram matrix of the vectors made unit."""
    lengths = root(xp, xp.linalg.diagonal(gram))[..., None, :]
    inverse = reciprocal(xp, lengths)
    values, vectors = xp.linalg.eigh(gram * inverse * inverse.mT)
    return lengths, values[..., None], vectors.mT


def graded_factor(xp: Namespace, gram: Array) -> Array:
    """M with ``M.mT @ M == gram``, accurate relative to each column's own length.

    The Gram matrix of nearly orthogonal vectors keeps the digits of the short ones. So rotating
    by a first Gram matrix's eigenvectors and factoring a second one is as accurate as a QR
    decomposition, in passes of plain matrix products.
    """
    lengths, values, vectors = _balanced_eigh(xp, gram)
    return root(xp, values) * vectors * lengths


def whitener(xp: Namespace, gram: Array, balance: bool = False) -> Array:
    """M that makes vectors with this Gram matrix orthonormal; dependent ones become zero.

    With ``balance`` a short vector counts as much as a long one.
    """
    if balance:
        lengths, values, vectors = _balanced_eigh(xp, gram)
        vectors = vectors * reciprocal(xp, lengths)
    else:
        values, vectors = xp.linalg.eigh(gram)
        values, vectors = values[..., None], vectors.mT
    keep = values > 16 * gram.shape[-1] ** 0.5 * epsilon(xp, gram) * values[..., -1:, :]
    return reciprocal(xp, root(xp, values), keep & (values > 0)) * vectors


def row_basis(xp: Namespace, rows: Array) -> Array:
    """Orthonormal or zero rows with the span of these long ``rows`` (..., k, r). Two Gram matrices
    keep the digits that an SVD would, as in ``graded_factor``, in a quarter of its time."""
    rows = xp.linalg.eigh(rows @ rows.mT)[1].mT @ rows
    return whitener(xp, rows @ rows.mT, balance=True) @ rows


def gap_magnification(xp: Namespace, values: Array, count: int) -> Array:
    """An eigenvector's error grows as its eigenvalue (..., k) nears the next one."""
    following = xp.concat([values[..., 1:], 0 * values[..., :1]], axis=-1)
    gap = (values - following + epsilon(xp, values) * values)[..., :count]
    return values[..., :count] * reciprocal(xp, gap)


def refined_eigh(
    xp: Namespace, rounded: Array, apply: Callable[[Array], Array], count: int
) -> tuple[Array, Array, Array]:
    """Leading eigenvectors (..., count, k), the magnification of ``apply``'s own error by close
    eigenvalues (..., count), and the error that is left besides (..., count).

    ``rounded`` is the symmetric matrix, which has lost the digits of its small eigenvalues, and
    ``apply`` multiplies rows by it without that loss. That shows how far its eigenvectors are from
    true, and a first-order correction leaves only the square of that.
    """
    values, vectors = descending_eigh(xp, rounded)
    vectors, count = vectors * 1.0, min(count, vectors.shape[-1])  # Contiguous, for BLAS.
    leading = vectors[..., :count, :]
    others = 1 - identity(xp, values, values.shape[-1])[:count, :]
    overlaps = (apply(leading) @ vectors.mT) * others
    gaps = values[..., :count, None] - values[..., None, :]
    small = xp.abs(overlaps) < xp.abs(gaps)
    mixing = overlaps * reciprocal(xp, gaps, small)
    # Where the correction is not small it is no correction, and counts as a whole error.
    missed = xp.where(small, mixing, xp.sign(overlaps))
    error = REFINEMENT_GROWTH * xp.vecdot(missed, missed)
    return leading + mixing @ vectors, gap_magnification(xp, values, count), error


def left_singular(xp: Namespace, matrix: Array, count: int) -> tuple[Array, Array]:
    """The singular values of (..., n, k), and its leading left vectors as rows (..., count, n)."""
    n, k = matrix.shape[-2:]
    if k > 2 * n:
        basis = xp.linalg.eigh(matrix @ matrix.mT)[1]
        rotated = basis.mT @ matrix
        matrix = basis @ graded_factor(xp, rotated @ rotated.mT).mT
    left, values, _ = svd(xp, matrix)
    return values, left[..., : min(count, n, k)].mT
