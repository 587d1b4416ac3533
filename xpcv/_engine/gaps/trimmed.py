"""Trimmed score regression (Arteaga & Ferrer 2002): the scores of a row from its observed cells.

A row's trimmed scores are its cells' products with the rotations R, skipping its gaps. Cut in the
same way, the training rows would give ``T G + H``: G is the loadings' overlap with the cut R, and H
the training residuals times it. Regressing T on those gives ``G (G'G + H'H)^-1``. The residuals
differ with the count, so each count has a regression of its own.
"""

from ..._ground.libraries import Array, Namespace, device
from ..linalg import epsilon, identity, reciprocal, solve, times
from .nipals import GappyPath
from .space import GappySpace


def regress(xp: Namespace, overlap: Array, noise: Array, trimmed: Array) -> Array:
    """Unit scores (..., a, k) from G and H'H, each (..., a, a), and trimmed scores (..., a, k).

    A complete row takes no noise, and then has the scores that leave R no residual.
    """
    if not overlap.shape[-1]:
        return trimmed
    gram = overlap.mT @ overlap + noise
    diagonal = xp.linalg.diagonal(gram)[..., None]
    # Components that are absent, or more than a row has cells, must not make it singular.
    ridge = xp.where(diagonal > 0, 4 * epsilon(xp, gram) * diagonal, 1.0)
    return overlap @ solve(xp, gram + identity(xp, gram, gram.shape[-1]) * ridge, trimmed)


def residual_size(xp: Namespace, residuals: Array, observed: Array, in_model: Array) -> Array:
    """q of rows (..., p) over their observed cells, made up to the whole of the model's columns so
    that a row's gaps do not bring it closer."""
    residuals = residuals * observed
    share = xp.sum(in_model, axis=-1) * reciprocal(xp, xp.vecdot(observed, in_model))
    return xp.vecdot(residuals, residuals) * share


class Regressions:
    """G and H'H for test rows, as those of the whole R less what each row's few gaps add to them.

    What all test rows share is made once. Rows are then taken a few at a time, to stay in cache.
    """

    def __init__(
        self, space: GappySpace, path: GappyPath, transposes: tuple[Array, Array] | None
    ) -> None:
        """``transposes`` are those of X and of its mask. Without them there is no H'H."""
        self.xp, self.transposes = space.xp, transposes
        xp, R, roots = space.xp, path.rotations, space.xp.sqrt(space.W)
        splits, sets, self.count, self.p = R.shape
        self.whole_overlap = (path.loadings @ R.mT)[:, None, ...]
        vectors = xp.concat([R, space.P, R * -space.column_factor], axis=2)
        self.by_column = xp.reshape(xp.permute_dims(vectors, (0, 3, 2, 1)), (splits * self.p, -1))
        if transposes is None:
            return
        # H is a sum of terms: one for X, and one for the mean and each component. Each is a factor
        # for each training row, times a product with X or with its mask.
        terms = [
            R * -space.column_factor,
            *(R * space.P[:, :, a : a + 1, :] for a in range(self.count + 1)),
        ]
        self.products = [
            xp.permute_dims(times(xp, own, transposes[min(i, 1)]), (0, 2, 1, 3))[:, None, ...] * 1.0
            for i, own in enumerate(terms)
        ]  # each (S, 1, A, G, n)
        scores = xp.permute_dims(space.T * roots, (2, 0, 1, 3))[:, :, None, None, ...] * 1.0
        self.factors = [roots[:, None, ...], *(scores[a, ...] for a in range(self.count + 1))]
        self.sets = sets

    def of(self, columns: Array, real: Array) -> tuple[Array, list[Array]]:
        """G (S, m, G, A, A), and H'H (S, m, G, a, a) for a from 1, of rows whose gaps are at
        ``columns`` (S, m, g). ``real`` is 1, or 0 where those are padding."""
        xp, count, (splits, m, g) = self.xp, self.count, columns.shape
        starts = xp.arange(0, splits * self.p, self.p, dtype=columns.dtype, device=device(columns))
        taken = xp.take(self.by_column, xp.reshape(columns + starts[:, None, None], (-1,)), axis=0)
        taken = xp.reshape(taken, (splits, m, g, 3 * count + 1, -1))
        R, P = taken[..., :count, :] * real[..., None, None], taken[..., count : 2 * count + 1, :]
        by_set = xp.permute_dims(xp.concat([R, P[..., 1:, :]], axis=3), (0, 1, 4, 3, 2))
        by_set = xp.reshape(xp.reshape(by_set, (-1,)), by_set.shape)  # In row order, for BLAS.
        overlap = self.whole_overlap - by_set[..., count:, :] @ by_set[..., :count, :].mT
        if self.transposes is None:
            return overlap, []
        of_x, of_mask = (
            xp.reshape(xp.take(own, xp.reshape(columns, (-1,)), axis=0), (splits, m, g, -1))
            for own in self.transposes
        )

        def term(i: int, in_gaps: Array, table: Array) -> Array:
            out = xp.reshape(in_gaps, (splits, m, g, -1)).mT @ table
            out = xp.reshape(out, (splits, m, count, self.sets, -1))
            out -= self.products[i]
            out *= self.factors[i]
            return out

        H, noises = term(0, taken[..., 2 * count + 1 :, :] * real[..., None, None], of_x), []
        for a in range(count + 1):
            H += term(a + 1, R * P[..., a : a + 1, :], of_mask)
            if a:
                own = xp.permute_dims(H[:, :, :a, ...], (0, 1, 3, 2, 4))
                noises.append(own @ own.mT)
        return overlap, noises


def noise_by_variables(space: GappySpace, path: GappyPath, observed: Array) -> list[Array]:
    """H'H from the residuals' cross-products, which is less work for many rows. ``observed``
    (S, m, p) is the mask of the test rows."""
    xp, R, roots = space.xp, path.rotations, space.xp.sqrt(space.W).mT
    residuals, out = space.X * space.column_factor - space.P[:, :, :1, :], []
    mask = space.observed * roots
    residuals *= mask
    for a in range(1, R.shape[2] + 1):
        step = space.T[:, :, a : a + 1, :].mT * space.P[:, :, a : a + 1, :]
        step *= mask
        residuals -= step
        cut = R[:, :, None, :a, :] * observed[:, None, :, None, :]  # (S, G, m, a, p)
        spread = xp.reshape(cut, (*cut.shape[:2], -1, cut.shape[4])) @ (residuals.mT @ residuals)
        out.append(xp.permute_dims(xp.reshape(spread, cut.shape) @ cut.mT, (0, 2, 1, 3, 4)))
    return out
