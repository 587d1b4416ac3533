"""Trimmed score regression (Arteaga & Ferrer 2002): the scores of a row from its observed cells.

A row's trimmed scores are its cells' products with the rotations R, skipping its gaps. Cut in the
same way, the training rows would give ``T G + H``: G is the loadings' overlap with the cut R, and H
the training residuals times it. Regressing T on those gives ``G (G'G + H'H)^-1``. The residuals
differ with the count, so each count has a regression of its own.
"""

import abc
from collections.abc import Iterator
from typing import NamedTuple

from ..._ground.libraries import Array, Namespace, device, in_row_order
from ..linalg import epsilon, identity, reciprocal, right_singular, solve, times
from .nipals import GappyExtraction
from .space import GappySpace

SQUARING_GROWTH = 8.0  # The worst error of the normal equations over its estimate.
_REFINEMENTS = 3


class Terms(NamedTuple):
    """Of the regressions of some rows at one count."""

    overlap: Array  # G (..., a, a)
    noise: Array  # H'H (..., a, a)
    squares: Array  # (..., a) its diagonal, and that of any larger matrix that it was left of
    x_squares: Array  # (..., a) of the terms that H was left of


def _ridged(xp: Namespace, matrix: Array, ridge: Array) -> Array:
    """Components that are absent, or more than a row has cells, must not make it singular."""
    ridge = xp.where(ridge > 0, ridge, 1.0)[..., None]
    return matrix + identity(xp, matrix, matrix.shape[-1]) * ridge


def regress_quickly(xp: Namespace, terms: Terms, trimmed: Array) -> tuple[Array, Array]:
    """Unit scores (..., a, k) from trimmed ones by the normal equations, and (...) an estimate of
    the error that squaring G and H puts into the first column."""
    (overlap, noise, squares, x_squares), eps = terms, epsilon(xp, trimmed)
    gram = overlap.mT @ overlap + noise
    gram = _ridged(xp, gram, 4 * eps * xp.linalg.diagonal(gram))
    # How far an error in the Gram matrix moves the scores shows in a blend of all of them.
    sides = xp.concat([xp.sum(overlap, axis=-2)[..., None], trimmed], axis=-1)
    solved = solve(xp, gram, sides)
    scores = overlap @ solved
    # Solving again for what is left takes off the error of G'G, but for its square.
    change = overlap @ solve(xp, gram, sides - overlap.mT @ scores - noise @ solved)
    moved, size = (xp.sum(solution[..., :2] ** 2, axis=-2) for solution in (change, scores))
    of_overlap = xp.sqrt(moved[..., 1] * xp.sum(moved * reciprocal(xp, size), axis=-1))
    weighed = xp.stack([squares, x_squares], axis=-2) @ solved[..., :2] ** 2  # (..., 2, 2)
    products = weighed[..., 0, 0] * weighed[..., 0, 1]
    products += weighed[..., 1, 0] * size[..., 1] + weighed[..., 1, 1] * size[..., 0]
    of_noise = eps * xp.sqrt(products)
    return (scores + change)[..., 1:], SQUARING_GROWTH * (of_overlap + of_noise)


def regress(xp: Namespace, overlap: Array, H: Array, trimmed: Array) -> Array:
    """The same with all the digits that G (..., a, a) and H' (..., a, n) hold. A complete row has
    no H, and then has the scores that leave R no residual.

    Scores s and z solve ``s = G z`` and ``G's + H'H z = trimmed`` together, so G is not squared.
    What squaring H has cost is then found from H itself, and solved for again.
    """
    if not (count := overlap.shape[-1]):
        return trimmed
    eps, noise = epsilon(xp, overlap), 0 * overlap if H is None else H @ H.mT
    ridge = 4 * eps * xp.linalg.diagonal(noise) + eps**1.4 * xp.sum(overlap * overlap, axis=-2)
    upper = xp.concat([0 * overlap - identity(xp, overlap, count), overlap], axis=-1)
    lower = xp.concat([overlap.mT, _ridged(xp, noise, ridge)], axis=-1)
    system = xp.concat([upper, lower], axis=-2)
    both = solve(xp, system, xp.concat([0 * trimmed, trimmed], axis=-2))
    for _ in range(_REFINEMENTS):
        scores, z = both[..., :count, :], both[..., count:, :]
        left = trimmed - overlap.mT @ scores
        left = left if H is None else left - H @ (H.mT @ z)
        both = both + solve(xp, system, xp.concat([scores - overlap @ z, left], axis=-2))
    return both[..., :count, :]


def cut_terms(xp: Namespace, R: Array, P: Array, F: Array, observed: Array) -> tuple[Array, Array]:
    """G (..., m, a, a) and H' (..., m, a, k) of rows with the masks ``observed`` (..., m, p), from
    R and P (..., a, p) and any F (..., k, p) that has the residuals' cross-product."""
    cut = R[..., None, :, :] * observed[..., None, :]
    H = xp.reshape(cut, (*cut.shape[:-3], -1, cut.shape[-1])) @ F.mT
    return P[..., None, :, :] @ cut.mT, xp.reshape(H, (*cut.shape[:-1], -1))


def residual_factor(space: GappySpace, count: int) -> Array:
    """(S, G, k, p) with the cross-product of the training rows' residuals at that count."""
    xp, residuals = space.xp, _residuals(space, count)
    if residuals.shape[2] <= 2 * residuals.shape[3]:
        return residuals
    sizes, axes = right_singular(xp, residuals)
    return sizes[..., None] * axes


def _residuals(space: GappySpace, count: int) -> Array:
    """(S, G, n, p) weighted, and zero in the gaps."""
    residuals = space.T[:, :, : count + 1, :].mT @ space.P[:, :, : count + 1, :]
    residuals -= space.X * space.column_factor
    residuals *= space.observed * space.xp.sqrt(space.W).mT
    return residuals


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

    def __init__(
        self, space: GappySpace, extraction: GappyExtraction, vectors: list[Array]
    ) -> None:
        """``vectors``, each (S, G, ., p), are what H'H needs at each row's gaps."""
        self.xp, xp, R = space.xp, space.xp, extraction.rotations
        splits, self.sets, self.count, self.p = R.shape
        self.x_squares = xp.vecdot(R * R, space.column_squares)[:, None, ...]  # the terms of X R
        self.whole_overlap = (extraction.loadings @ R.mT)[:, None, ...]
        stack = self.xp.permute_dims(self.xp.concat([R, space.P, *vectors], axis=2), (0, 3, 2, 1))
        self.by_column = self.xp.reshape(stack, (splits * self.p, -1))

    def of(self, columns: Array, real: Array, has_gaps: Array) -> Iterator[Terms]:
        """(S, m, G, ...) for each count from 1, of rows whose gaps are at ``columns`` (S, m, g).
        ``real`` is 1, or 0 where those are padding. Only those that ``has_gaps``
        (S, m, 1, 1) in the model's variables take any noise."""
        xp, count, (splits, m, g) = self.xp, self.count, columns.shape
        starts = xp.arange(0, splits * self.p, self.p, dtype=columns.dtype, device=device(columns))
        taken = xp.take(self.by_column, xp.reshape(columns + starts[:, None, None], (-1,)), axis=0)
        taken = xp.reshape(taken, (splits, m, g, -1, self.sets)) * real[..., None, None]
        R, P = taken[..., :count, :], taken[..., count : 2 * count + 1, :]
        by_set = self._by_set(xp.concat([R, P[..., 1:, :]], axis=3))
        overlap = self.whole_overlap - by_set[..., count:, :] @ by_set[..., :count, :].mT
        for a, noise in enumerate(self._noises(columns, R, P, taken[..., 2 * count + 1 :, :]), 1):
            noise = xp.where(has_gaps[..., None], noise, 0.0)
            squares = xp.abs(xp.linalg.diagonal(noise)) + self._whole_squares(a)
            sizes = (xp.where(has_gaps, size, 0.0) for size in (squares, self.x_squares[..., :a]))
            yield Terms(overlap[..., :a, :a], noise, *sizes)

    def _by_set(self, in_gaps: Array) -> Array:
        """(S, m, G, ., g) from (S, m, g, ., G), and in row order, for BLAS."""
        return in_row_order(self.xp, self.xp.permute_dims(in_gaps, (0, 1, 4, 3, 2)))

    @abc.abstractmethod
    def _noises(self, columns: Array, R: Array, P: Array, vectors: Array) -> Iterator[Array]:
        """H'H. The last three are (S, m, g, ., G): at the gaps, and 0 in the padding."""

    def _whole_squares(self, count: int) -> Array:
        """(S, 1, G, count) the diagonal of an H'H that the gaps' part is taken off, if any is."""
        return 0.0


class ThroughRows(Regressions):
    """Makes H itself, so each test row costs a pass over the training rows."""

    def __init__(
        self, space: GappySpace, extraction: GappyExtraction, transposes: tuple[Array, Array]
    ) -> None:
        """``transposes`` are those of X and of its mask."""
        xp, R, roots = space.xp, extraction.rotations, space.xp.sqrt(space.W)
        # H is a sum of terms: one for X, and one for the mean and each component. Each is a factor
        # for each training row, times a product with X or with its mask.
        terms = [
            R * -space.column_factor,
            *(R * space.P[:, :, a : a + 1, :] for a in range(R.shape[2] + 1)),
        ]
        super().__init__(space, extraction, terms[:1])
        self.transposes = transposes
        self.products = [
            xp.permute_dims(times(xp, term, transposes[min(i, 1)]), (0, 2, 1, 3))[:, None, ...]
            * 1.0
            for i, term in enumerate(terms)
        ]  # each (S, 1, A, G, n)
        scores = xp.permute_dims(space.T * roots, (2, 0, 1, 3))[:, :, None, None, ...] * 1.0
        self.factors = [roots[:, None, ...], *(scores[a, ...] for a in range(self.count + 1))]

    def _noises(self, columns: Array, R: Array, P: Array, vectors: Array) -> Iterator[Array]:
        xp, (splits, m, g) = self.xp, columns.shape
        of_x, of_mask = (
            xp.reshape(xp.take(transpose, xp.reshape(columns, (-1,)), axis=0), (splits, m, g, -1))
            for transpose in self.transposes
        )

        def term(i: int, in_gaps: Array, table: Array) -> Array:
            out = xp.reshape(in_gaps, (splits, m, g, -1)).mT @ table
            out = xp.reshape(out, (splits, m, self.count, self.sets, -1))
            out -= self.products[i]
            out *= self.factors[i]
            return out

        H = term(0, vectors, of_x)
        for a in range(self.count + 1):
            H += term(a + 1, R * P[..., a : a + 1, :], of_mask)
            if a:
                so_far = xp.permute_dims(H[:, :, :a, ...], (0, 1, 3, 2, 4))
                yield so_far @ so_far.mT


class ThroughVariables(Regressions):
    """Makes the residuals' cross-products C for each count. A test row then reads only those of
    its gaps with each other, so the work grows with the rows and not with their square."""

    def __init__(self, space: GappySpace, extraction: GappyExtraction) -> None:
        xp, R = space.xp, extraction.rotations
        self.crosses, self.wholes, images = [], [], []  # C, R C R' and R C
        for a in range(1, R.shape[2] + 1):
            residuals = _residuals(space, a)
            cross = residuals.mT @ residuals
            images.append(R[:, :, :a, :] @ cross)
            self.crosses.append(xp.reshape(cross, (-1,)))
            self.wholes.append((images[-1] @ R[:, :, :a, :].mT)[:, None, ...])
        super().__init__(space, extraction, images)

    def _whole_squares(self, count: int) -> Array:
        return self.xp.linalg.diagonal(self.wholes[count - 1])

    def _noises(self, columns: Array, R: Array, P: Array, vectors: Array) -> Iterator[Array]:
        xp, p = self.xp, self.p
        R, images = self._by_set(R), self._by_set(vectors)
        starts = xp.arange(
            0, self.crosses[0].shape[0], p * p, dtype=columns.dtype, device=device(columns)
        )
        rows = xp.reshape(starts, (-1, 1, self.sets, 1, 1)) + p * columns[:, :, None, :, None]
        pairs = rows + columns[:, :, None, None, :]  # (S, m, G, g, g)
        shape, pairs = pairs.shape, xp.reshape(pairs, (-1,))
        for a, (cross, whole) in enumerate(zip(self.crosses, self.wholes), 1):
            rotations, first = R[..., :a, :], a * (a - 1) // 2
            among_gaps = xp.reshape(xp.take(cross, pairs, axis=0), shape)
            change = (
                0.5 * (rotations @ among_gaps) - images[..., first : first + a, :]
            ) @ rotations.mT
            yield whole + change + change.mT
