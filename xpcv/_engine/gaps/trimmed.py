"""Trimmed score regression (Arteaga & Ferrer 2002): the scores of a row from its observed cells.

A row's trimmed scores are its cells' products with the rotations R, skipping its gaps. Cut in the
same way, the training rows would give ``T G + H``: G is the loadings' overlap with the cut R, and H
the training residuals times it. Regressing T on those gives ``G (G'G + H'H)^-1``. The residuals
differ with the count, so each count has a regression of its own.
"""

from typing import NamedTuple

from ..._ground.libraries import Array, Namespace, device
from ..linalg import epsilon, identity, reciprocal, times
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
    return overlap @ xp.linalg.solve(gram + identity(xp, gram, gram.shape[-1]) * ridge, trimmed)


def residual_size(xp: Namespace, residuals: Array, observed: Array, in_model: Array) -> Array:
    """q of rows (..., p) over their observed cells, made up to the whole of the model's columns so
    that a row's gaps do not bring it closer."""
    residuals = residuals * observed
    share = xp.sum(in_model, axis=-1) * reciprocal(xp, xp.vecdot(observed, in_model))
    return xp.vecdot(residuals, residuals) * share


class Gaps(NamedTuple):
    """Of some test rows (S, m)."""

    columns: Array  # (S, m, g) of each row's gaps, padded with any column
    real: Array  # (S, m, g) 1, or 0 on padding

    def of_vectors(self, xp: Namespace, vectors: Array) -> Array:
        """(S, m, G, A, g) from (S, G, A, p)."""
        (splits, sets, count, p), (_, m, g) = vectors.shape, self.columns.shape
        by_column = xp.reshape(xp.permute_dims(vectors, (0, 3, 1, 2)), (splits * p, -1))
        starts = xp.arange(0, splits * p, p, dtype=self.columns.dtype, device=device(vectors))
        taken = xp.take(by_column, xp.reshape(self.columns + starts[:, None, None], (-1,)), axis=0)
        taken = xp.reshape(taken, (splits, m, g, sets, count))
        return xp.permute_dims(taken, (0, 1, 3, 4, 2)) * self.real[:, :, None, None, :]

    def of_table(self, xp: Namespace, transposed: Array) -> Array:
        """(S, m, g, n) from (p, n)."""
        taken = xp.take(transposed, xp.reshape(self.columns, (-1,)), axis=0)
        return xp.reshape(taken, (*self.columns.shape, -1))


def overlaps(xp: Namespace, path: GappyPath, gaps: Gaps) -> Array:
    """G (S, m, G, A, A)"""
    cut = gaps.of_vectors(xp, path.loadings) @ gaps.of_vectors(xp, path.rotations).mT
    return (path.loadings @ path.rotations.mT)[:, None, ...] - cut


def noise_by_rows(
    space: GappySpace, path: GappyPath, gaps: Gaps, transposes: tuple[Array, Array]
) -> list[Array]:
    """H'H (S, m, G, a, a) for a from 1, through H itself: that of the whole R, less what the gaps
    add to it. ``transposes`` are those of X and of its mask."""
    xp, R, roots = space.xp, path.rotations, space.xp.sqrt(space.W)
    cut, cut_loadings = gaps.of_vectors(xp, R), gaps.of_vectors(xp, space.P)
    shape = (*cut.shape[:4], -1)

    def without_gaps(whole: Array, in_gaps: Array, table: Array, at_gaps: Array) -> Array:
        """(S, m, G, A, n), negated."""
        out = xp.reshape(xp.reshape(in_gaps, (*shape[:2], -1, cut.shape[4])) @ at_gaps, shape)
        out -= times(xp, whole, table)[:, None, ...]
        return out

    scaled, at_gaps = R * -space.column_factor, gaps.of_table(xp, transposes[0])
    H = without_gaps(scaled, gaps.of_vectors(xp, scaled), transposes[0], at_gaps)
    H *= roots[:, None, ...]
    at_gaps, scores, out = gaps.of_table(xp, transposes[1]), space.T * roots, []
    for a in range(R.shape[2] + 1):  # The mean is deflated first.
        own = slice(a, a + 1)
        step = without_gaps(
            R * space.P[:, :, own, :], cut * cut_loadings[..., own, :], transposes[1], at_gaps
        )
        step *= scores[:, None, :, own, :]
        H += step
        if a:
            out.append(H[..., :a, :] @ H[..., :a, :].mT)
    return out


def noise_by_variables(space: GappySpace, path: GappyPath, observed: Array) -> list[Array]:
    """The same from the residuals' cross-products, which is less work for many rows. ``observed``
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
