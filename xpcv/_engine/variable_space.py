"""Scores as coefficients of the variables: the covariance form, for many more rows than those.

Each split's X'X is that of all rows less what its changed rows add. X and y are near their
centres beforehand, and a split's own centring is one more rank-one change. X may be taken in k
other coordinates: peeled ones, which keep the digits of small components, or its singular vectors,
on which X'X is diagonal as well.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from .._ground.libraries import Array, Namespace
from .._ground.moments import inverse_sd
from . import secular
from .linalg import (
    gap_magnification,
    graded_factor,
    identity,
    refined_eigh,
    right_singular,
    times,
)
from .space import Axes, ColumnFactors, Space

# A sum of squares must be this many times its rounding error to give an sd.
_MARGIN = 16.0
_SWAMPED = 0.99  # Taking this share off a sum of squares costs two digits.


class Sums(NamedTuple):
    """Weighted sums over the rows of each of S parts of X."""

    weight: Array  # (S,)
    x: Array  # (S, 1, k)
    y: Array  # (S, G, r)
    xy: Array  # (S, G, r, k)
    yy: Array  # (S, G, r, r), or as (S, G, r, 1) only its diagonal
    xx: Array = None  # (S, k, k)

    def combined(self, combine: Callable[..., Array], *others: "Sums") -> "Sums":
        """``combine`` of each sum that is there, and the same sum of the others."""
        return Sums(*(None if sums[0] is None else combine(*sums) for sums in zip(self, *others)))

    def __iadd__(self, other: "Sums") -> "Sums":  # type: ignore[override,misc]
        return self.combined(operator.iadd, other)


def y_products(xp: Namespace, weighted: Array, y: Array, crossed: bool) -> Array:
    """``Sums.yy``"""
    return weighted @ y.mT if crossed else xp.vecdot(weighted, y)[..., None]


def row_sums(
    xp: Namespace, rows: Array, y: Array, weights: Array, row_weights: Array, crossed: bool
) -> Sums:
    """Over ``rows`` (S, c, k) with responses y (S, G, r, c).

    ``row_weights`` (S, c) is what the rows still lack of their ``weights`` (S, c).
    """
    splits, sets, responses, c = y.shape
    flat_y = xp.reshape(y * row_weights[:, None, None, :], (splits, sets * responses, c))
    # Over one row a stack of matrix products is several times slower.
    product = operator.mul if c == 1 else operator.matmul
    weighted_y = y * weights[:, None, None, :]
    return Sums(
        xp.sum(weights, axis=-1),
        product(row_weights[:, None, :], rows),
        xp.sum(weighted_y, axis=-1),
        xp.reshape(product(flat_y, rows), (splits, sets, responses, -1)),
        y_products(xp, weighted_y, y, crossed),
    )


class Covariance(NamedTuple):
    """What all splits share."""

    gram: Array  # X'X (k, k), or its diagonal (k,) if that is all there is
    noise: Array  # (k,), or () if it is diagonal: t' gram t is uncertain by eps * sum(noise * t**2)
    magnitude: Array  # () X's sum of squares, with an allowance for its baseline
    basis: Array = None  # (p, k) if X is in other coordinates
    poles: Array = None  # (k,) eigenvalues as accurate as an SVD's, strictly decreasing


class VariableSpace(Space):
    """``whole`` sums over all rows, as one part, and ``removed`` over each split's changes to them.

    If ``removed`` has no xx, ``changed`` gives those rows (S, c, k) and their weights (S, c):
    X'X is then never built for a split. That needs whole.x = 0.
    """

    by_rows = False
    by_svd = False  # Whether principal components come from an SVD, not a corrected ``eigh``.
    unrotate = False  # Whether weights must be in the original variables.

    def __init__(
        self,
        xp: Namespace,
        shared: Covariance,
        whole: Sums,
        removed: Sums,
        changed: tuple[Array, Array] | None,
        rows: Array,
        y_offset: Array,
        center: bool,
    ) -> None:
        super().__init__(xp, whole.xy)
        self.shared, self.center = shared, center
        self.total = (whole.weight - removed.weight)[:, None, None]  # (S, 1, 1)
        self.rows = rows
        self._y_sum = whole.y - removed.y
        self._yy_whole, self._yy = whole.yy, whole.yy - removed.yy
        self.x_mean = (whole.x - removed.x) / self.total if center else 0 * removed.x  # (S, 1, k)
        self.residual = whole.xy - removed.xy
        self.residual -= self._y_sum[..., None] * self.x_mean[:, None, ...]
        self._y_shift = self._y_sum / self.total if center else 0 * self._y_sum
        self.y_mean = y_offset + self._y_shift
        self.y_squares = self._diagonal(self._yy) - self._y_shift * self._y_sum
        self.x_noise = shared.magnitude * self.eps**2
        self._cancelled: Array = None
        self._own_gram: Array = None
        if changed is None:
            self._removed_squares = xp.linalg.diagonal(removed.xx)  # (S, k)
            self._own_gram = shared.gram - removed.xx
            self._own_gram -= (self.total * self.x_mean).mT * self.x_mean
            return
        self.changed, self._weights = changed[0], changed[1][:, None, :]  # (S, c, k), (S, 1, c)
        self._removed_squares = xp.sum(self.changed**2 * self._weights.mT, axis=1)
        self._single = self.changed.shape[1] == 1
        if self._single:
            if center:  # The new mean lies along the same row.
                self._weights = self._weights * (1 + self._weights / self.total)
            self._row = self.changed[:, None, ...]
            self._weighted_row = self._row * self._weights[..., None]

    def multiply_columns(self, factors: ColumnFactors, squares: Array, whole: Array) -> None:
        """If X is scaled, ``squares`` (S, 1, p) are each split's sums of squares about its mean,
        and ``whole`` (p,) those of all rows."""
        inverse = self._inverse_sd(squares, whole)[:, None, ...] if factors.scale else None
        self.column_factor = factors.with_sds(self.xp, inverse)
        self.x_noise = self.x_noise * self.xp.max(self.column_factor, axis=-1) ** 2
        self.unrotate = True

    def _inverse_sd(self, squares: Array, whole: Array) -> Array:
        xp, noise = self.xp, self.eps * whole
        # A variable that varies mostly in the removed rows is left with few digits.
        cancelled = noise / xp.where(squares > noise, squares, xp.where(noise > 0, noise, 1.0))
        worst = xp.max(cancelled, axis=(1, 2))
        self._cancelled = worst if self._cancelled is None else self._cancelled + worst
        return inverse_sd(xp, squares, _MARGIN * noise, self.total, self.rows)

    def y_cross(self) -> Array:
        return self._yy - self._y_shift[..., None] * self._y_sum[..., None, :]

    def y_inverse_sd(self) -> Array:
        squares = self._diagonal(self._yy) - self._y_sum**2 / self.total
        return self._inverse_sd(squares, self._diagonal(self._yy_whole))

    def _diagonal(self, yy: Array) -> Array:
        return yy[..., 0] if yy.shape[3] == 1 else self.xp.linalg.diagonal(yy)

    def weights(self, residual: Array) -> Array:
        w = residual
        if self.unrotate and self.shared.basis is not None:
            w = times(self.xp, w, self.shared.basis.T)
        return w if self.column_factor is None else w * self.column_factor

    def score(self, w: Array) -> Array:
        if self.column_factor is not None:
            w = w * self.column_factor
        if self.unrotate and self.shared.basis is not None:
            w = times(self.xp, w, self.shared.basis)
        return w

    def _of_all_rows(self, t: Array) -> Array:
        gram = self.shared.gram
        return t * gram if gram.ndim == 1 else times(self.xp, t, gram)

    def metric(self, t: Array) -> Array:
        xp, shape = self.xp, t.shape
        if self._own_gram is None and self._single:
            out = self._of_all_rows(t)
            out -= xp.vecdot(t, self._row)[..., None] * self._weighted_row
            return out
        t = xp.reshape(t, (shape[0], -1, shape[-1]))  # (S, G * vectors, k)
        if self._own_gram is not None:
            return xp.reshape(t @ self._own_gram, shape)
        scores = t @ self.changed.mT  # (S, G * vectors, c)
        if self.center:
            scores = scores + xp.vecdot(scores, self._weights)[..., None] / self.total
        return xp.reshape(self._of_all_rows(t) - (scores * self._weights) @ self.changed, shape)

    def squaring_error(self, scores: Array, inverse_sizes: Array, residuals: Array) -> Array:
        xp, noise = self.xp, self.shared.noise
        if self.shared.gram.ndim == 2:
            return xp.vecdot(scores * scores, noise + self._swamped()) * (inverse_sizes * self.eps)
        # The changed rows' part of each squared length was cancelled.
        of_changed = scores @ self.changed.mT[:, None, ...]  # (S, G, A, c)
        cancelled = xp.vecdot(of_changed * of_changed, xp.abs(self._weights)[:, None, ...])
        rounded = (noise + self._swamped()[..., 0]) * xp.vecdot(scores, scores)
        return (1 + (cancelled + rounded) * inverse_sizes) * self.eps

    def _swamped(self) -> Array:
        """(S, 1, 1, 1) the sum of squares of the coordinates that vary in little but the removed
        rows. Taking those off leaves an error there, which their own predictions then magnify."""
        gram = self.shared.gram
        whole = gram if gram.ndim == 1 else self.xp.linalg.diagonal(gram)
        left = whole - self._removed_squares - (self.total * self.x_mean**2)[:, 0, :]
        is_swamped = self.xp.astype(left < (1 - _SWAMPED) * whole, whole.dtype)
        return (is_swamped @ whole)[:, None, None, None]

    def scaling_error(self) -> Array:
        return self._cancelled

    def gram(self) -> Array:
        """Each split's own X'X, (S, 1, k, k)."""
        if self._own_gram is not None:
            return self._own_gram[:, None, ...]
        unit_vectors = identity(self.xp, self.total, self.residual.shape[-1])
        return self.metric(0 * self.total[..., None] + unit_vectors)

    def principal(self, count: int) -> Axes:
        xp, poles = self.xp, self.shared.poles
        count = min(count, self.residual.shape[-1])
        if poles is not None and self._single and self.column_factor is None:
            removed = (xp.sqrt(self._weights) * self.changed)[:, 0, :]
            return secular.axes(xp, poles, removed, count)
        if self.by_svd:
            singular, axes = right_singular(xp, self.weights(graded_factor(xp, self.gram())))
            return Axes(axes[..., :count, :], gap_magnification(xp, singular**2, count))
        rounded = self.weights(self.weights(self.gram()).mT)
        return Axes(
            *refined_eigh(xp, rounded, lambda w: self.weights(self.metric(self.score(w))), count)
        )
