"""Trimmed score regression (Arteaga & Ferrer 2002): the scores of a row from its observed cells.

A row's trimmed scores are its cells' products with the rotations R, skipping its gaps. Cut in the
same way, the training rows would give ``T G + H``: G is the loadings' overlap with the cut R, and H
the training residuals times it. Regressing T on those gives ``G (G'G + H'H)^-1``. The residuals
differ with the count, so each count has a regression of its own.
"""

import abc

from ..._ground.libraries import Array, Namespace, device, in_row_order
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


class Regressions(abc.ABC):
    """G and H'H for test rows, as those of the whole R less what each row's few gaps add to them.

    What all test rows share is made once. Rows are then taken a few at a time, to stay in cache.
    """

    def __init__(self, space: GappySpace, path: GappyPath, vectors: list[Array]) -> None:
        """``vectors``, each (S, G, ., p), are what H'H needs at each row's gaps."""
        self.xp, R = space.xp, path.rotations
        splits, self.sets, self.count, self.p = R.shape
        self.whole_overlap = (path.loadings @ R.mT)[:, None, ...]
        stack = self.xp.permute_dims(self.xp.concat([R, space.P, *vectors], axis=2), (0, 3, 2, 1))
        self.by_column = self.xp.reshape(stack, (splits * self.p, -1))

    def of(self, columns: Array, real: Array) -> tuple[Array, list[Array]]:
        """G (S, m, G, A, A), and H'H (S, m, G, a, a) for a from 1, of rows whose gaps are at
        ``columns`` (S, m, g). ``real`` is 1, or 0 where those are padding."""
        xp, count, (splits, m, g) = self.xp, self.count, columns.shape
        starts = xp.arange(0, splits * self.p, self.p, dtype=columns.dtype, device=device(columns))
        taken = xp.take(self.by_column, xp.reshape(columns + starts[:, None, None], (-1,)), axis=0)
        taken = xp.reshape(taken, (splits, m, g, -1, self.sets)) * real[..., None, None]
        R, P = taken[..., :count, :], taken[..., count : 2 * count + 1, :]
        by_set = self._by_set(xp.concat([R, P[..., 1:, :]], axis=3))
        overlap = self.whole_overlap - by_set[..., count:, :] @ by_set[..., :count, :].mT
        return overlap, self._noises(columns, R, P, taken[..., 2 * count + 1 :, :])

    def _by_set(self, in_gaps: Array) -> Array:
        """(S, m, G, ., g) from (S, m, g, ., G), and in row order, for BLAS."""
        return in_row_order(self.xp, self.xp.permute_dims(in_gaps, (0, 1, 4, 3, 2)))

    @abc.abstractmethod
    def _noises(self, columns: Array, R: Array, P: Array, vectors: Array) -> list[Array]:
        """The last three are (S, m, g, ., G): at the gaps, and 0 in the padding."""


class ThroughRows(Regressions):
    """Makes H itself, so each test row costs a pass over the training rows."""

    def __init__(self, space: GappySpace, path: GappyPath, transposes: tuple[Array, Array]) -> None:
        """``transposes`` are those of X and of its mask."""
        xp, R, roots = space.xp, path.rotations, space.xp.sqrt(space.W)
        # H is a sum of terms: one for X, and one for the mean and each component. Each is a factor
        # for each training row, times a product with X or with its mask.
        terms = [
            R * -space.column_factor,
            *(R * space.P[:, :, a : a + 1, :] for a in range(R.shape[2] + 1)),
        ]
        super().__init__(space, path, terms[:1])
        self.transposes = transposes
        self.products = [
            xp.permute_dims(times(xp, own, transposes[min(i, 1)]), (0, 2, 1, 3))[:, None, ...] * 1.0
            for i, own in enumerate(terms)
        ]  # each (S, 1, A, G, n)
        scores = xp.permute_dims(space.T * roots, (2, 0, 1, 3))[:, :, None, None, ...] * 1.0
        self.factors = [roots[:, None, ...], *(scores[a, ...] for a in range(self.count + 1))]

    def _noises(self, columns: Array, R: Array, P: Array, vectors: Array) -> list[Array]:
        xp, (splits, m, g) = self.xp, columns.shape
        of_x, of_mask = (
            xp.reshape(xp.take(own, xp.reshape(columns, (-1,)), axis=0), (splits, m, g, -1))
            for own in self.transposes
        )

        def term(i: int, in_gaps: Array, table: Array) -> Array:
            out = xp.reshape(in_gaps, (splits, m, g, -1)).mT @ table
            out = xp.reshape(out, (splits, m, self.count, self.sets, -1))
            out -= self.products[i]
            out *= self.factors[i]
            return out

        H, noises = term(0, vectors, of_x), []
        for a in range(self.count + 1):
            H += term(a + 1, R * P[..., a : a + 1, :], of_mask)
            if a:
                own = xp.permute_dims(H[:, :, :a, ...], (0, 1, 3, 2, 4))
                noises.append(own @ own.mT)
        return noises


class ThroughVariables(Regressions):
    """Makes the residuals' cross-products C for each count. A test row then reads only those of
    its gaps with each other, so the work grows with the rows and not with their square."""

    def __init__(self, space: GappySpace, path: GappyPath) -> None:
        xp, R, roots = space.xp, path.rotations, space.xp.sqrt(space.W)
        scaled, scores = space.X * space.column_factor, space.T.mT
        mask = space.observed * roots.mT
        self.crosses, self.wholes, images = [], [], []  # C, R C R' and R C
        for a in range(1, R.shape[2] + 1):
            residuals = scores[..., : a + 1] @ space.P[:, :, : a + 1, :]
            residuals -= scaled
            residuals *= mask
            cross = residuals.mT @ residuals
            images.append(R[:, :, :a, :] @ cross)
            self.crosses.append(xp.reshape(cross, (-1,)))
            self.wholes.append((images[-1] @ R[:, :, :a, :].mT)[:, None, ...])
        super().__init__(space, path, images)

    def _noises(self, columns: Array, R: Array, P: Array, vectors: Array) -> list[Array]:
        xp, p, noises = self.xp, self.p, []
        R, images = self._by_set(R), self._by_set(vectors)
        starts = xp.arange(
            0, self.crosses[0].shape[0], p * p, dtype=columns.dtype, device=device(columns)
        )
        rows = xp.reshape(starts, (-1, 1, self.sets, 1, 1)) + p * columns[:, :, None, :, None]
        pairs = rows + columns[:, :, None, None, :]  # (S, m, G, g, g)
        shape, pairs = pairs.shape, xp.reshape(pairs, (-1,))
        for a, (cross, whole) in enumerate(zip(self.crosses, self.wholes), 1):
            own, first = R[..., :a, :], a * (a - 1) // 2
            among_gaps = xp.reshape(xp.take(cross, pairs, axis=0), shape)
            change = (0.5 * (own @ among_gaps) - images[..., first : first + a, :]) @ own.mT
            noises.append(whole + change + change.mT)
        return noises
