"""Small batched building blocks. Lost rank is handled with masks, never with branches."""

from typing import Any

from array_api_compat import device

from .._ground.libraries import Array, Namespace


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
    *batch, width = stack.shape
    out = product(xp.reshape(stack, (-1, width)))
    return xp.reshape(out, (*batch, out.shape[-1]))


def times(xp: Namespace, stack: Array, matrix: Array) -> Array:
    *batch, width = stack.shape
    return xp.reshape(xp.reshape(stack, (-1, width)) @ matrix, (*batch, matrix.shape[-1]))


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


def leading_vector(xp: Namespace, symmetric: Array) -> Array:
    """The eigenvector of the largest eigenvalue, as a row (..., 1, k)."""
    return xp.linalg.eigh(symmetric)[1][..., -1:].mT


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


def refined_left_singular(xp: Namespace, matrix: Array, count: int) -> tuple[Array, Array]:
    """``left_singular`` at half the cost, and each vector's remaining error (..., count).

    The kernel's eigenvectors lose digits to squaring. The matrix itself shows how far they are
    from orthogonalising it, and a first-order correction leaves only the square of that.
    """
    vectors = descending_eigh(xp, matrix @ matrix.mT)[1] * 1.0
    count = min(count, vectors.shape[-1])
    rotated = vectors @ matrix
    squares = xp.vecdot(rotated, rotated)
    gaps = squares[..., :count, None] - squares[..., None, :]
    others = 1 - identity(xp, gaps, gaps.shape[-1])[:count, :]
    overlaps = rotated[..., :count, :] @ rotated.mT * others
    small = xp.abs(overlaps) < xp.abs(gaps)
    mixing = overlaps * reciprocal(xp, gaps, small)
    # Where the correction is not small it is no correction, and counts as a whole error.
    missed = xp.where(small, mixing, xp.sign(overlaps))
    return vectors[..., :count, :] + mixing @ vectors, xp.vecdot(missed, missed)


def left_singular(xp: Namespace, matrix: Array, count: int) -> Array:
    """The leading left singular vectors of (..., n, k), as rows (..., count, n)."""
    n, k = matrix.shape[-2:]
    if k > 2 * n:
        basis = xp.linalg.eigh(matrix @ matrix.mT)[1]
        rotated = basis.mT @ matrix
        matrix = basis @ graded_factor(xp, rotated @ rotated.mT).mT
    return svd(xp, matrix)[0][..., : min(count, n, k)].mT
