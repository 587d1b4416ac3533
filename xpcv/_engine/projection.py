"""Rows against a fitted model."""

from .._ground.libraries import Array, Namespace
from .linalg import root


def residual_squares(xp: Namespace, x: Array, scores: Array, loadings: Array, gram: Array) -> Array:
    """Squared lengths of the residuals after 0 to A components, (G, m, A + 1).

    x is (m, p), ``scores`` (G, m, A) and ``loadings`` (G, A, p), with ``gram`` (G, A, A). The last
    residual is formed outright and the others are built up from it, since subtracting from |x|**2
    would cancel.
    """
    residual = scores @ loadings
    residual -= x
    with_later = scores @ (xp.tril(gram) + xp.tril(gram, k=-1))
    gains = scores * (with_later - 2 * (residual @ loadings.mT))
    terms = xp.concat([gains, xp.vecdot(residual, residual)[..., None]], axis=-1)
    return root(xp, xp.flip(xp.cumulative_sum(xp.flip(terms, axis=-1), axis=-1), axis=-1)) ** 2
