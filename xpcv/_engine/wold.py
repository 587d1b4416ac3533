"""One NIPALS component with a group of cells missing, for all groups at once (Wold 1978).

Cell (i, j) of a matrix with p columns is in group (i p + j) mod G. So a row's cells in one group
are the columns of one class j mod G, and no mask of the matrix's size is needed: ``E`` is stored
by class, (G classes, n, width), and ``kept`` (G classes, G groups, n) is 0 where cells are out.
"""

from .._ground.libraries import Array, Namespace
from .linalg import reciprocal, unit


def refine(xp: Namespace, E: Array, kept: Array, scores: Array, steps: int) -> tuple[Array, Array]:
    """Unit scores (G groups, n) after more steps, and their loadings (G classes, G groups,
    width)."""

    def regress(scores: Array) -> Array:
        present = kept * scores
        return (present @ E) * reciprocal(xp, xp.vecdot(present, scores))[..., None]

    loadings = regress(scores)
    for _ in range(steps):
        squares = xp.sum(kept * xp.vecdot(loadings, loadings)[..., None], axis=0)
        scores = unit(xp, xp.sum(kept * (loadings @ E.mT), axis=0) * reciprocal(xp, squares))
        loadings = regress(scores)
    return scores, loadings


def press(xp: Namespace, E: Array, kept: Array, scores: Array, loadings: Array) -> Array:
    """Squared errors of the missing cells, summed over rows: (G classes, width)."""
    errors = E - ((1 - kept) * scores).mT @ loadings
    return xp.sum(errors * errors, axis=1)
