"""Scores as a value per row: the kernel and factor forms."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._ground.caching import cached
from .._ground.libraries import Array, Namespace
from .._ground.moments import inverse_sd, inverse_variance
from . import secular
from .linalg import (
    flat,
    gap_magnification,
    left_singular,
    refined_eigh,
    rows_at,
    times,
    unit,
    zeros,
)
from .peeled import PeeledKernel
from .projection import residual_squares
from .space import Axes, ColumnFactors, Space

_USUAL_LENGTH = 4.0  # The most that a row has, in training rows.


class Operator(Protocol):
    """A matrix X (n, p) that is known by its products."""

    def left(self, U: Array, squared: bool = False) -> Array: ...
    def right(self, V: Array) -> Array: ...
    def block(self) -> Array: ...


class Training(NamedTuple):
    """The rows that each split is fitted to."""

    W: Array  # (S, n) their weights
    rows: Array  # (S, 1, 1) their number, repeated draws included; only sds need it
    most_rows: int  # the most distinct ones that a split has
    y: Array  # ([S,] G, r, n)
    center: bool
    row_noise: Array  # ([S, 1, 1,] n) each row's squared length, with an allowance for its baseline


class SampleSpace(Space):
    by_rows = True
    row_factor: Array = None  # (S, 1, 1, n) if each split multiplies X's rows by its own
    lone_rows: Array = None  # (n,) as ``PeeledKernel.lone_rows`` gives them

    def __init__(self, xp: Namespace, training: Training) -> None:
        W, rows, self.most_rows, y, center, row_noise = training
        super().__init__(xp, W)
        self.center, self.rows = center, rows
        self.W = W[:, None, None, :]
        self.total = xp.sum(self.W, axis=-1)  # (S, 1, 1)
        self.row_noise, self.x_noise = row_noise, xp.vecdot(self.W, row_noise) * self.eps**2
        self._y = y
        if center:
            self.y_mean, deviations = self._centred(y)
            self.has_constant = True
        else:
            self.y_mean, deviations = zeros(xp, W, W.shape[0], *y.shape[-3:-1]), y
        self.residual = self.W * deviations
        self.y_squares = xp.vecdot(self.residual, deviations)
        self.deviations = deviations

    def _centred(self, values: Array) -> tuple[Array, Array]:
        """Centre twice: the second mean is the rounding error of the first."""
        mean = self.xp.vecdot(self.W, values) / self.total
        values = values - mean[..., None]
        error = self.xp.vecdot(self.W, values) / self.total
        values -= error[..., None]
        return mean + error, values

    def _as_residual(self, u: Array) -> Array:
        """Make weighted values sum to zero, so that X's own centre drops out of products."""
        if not self.center:
            return u
        return u - self.W * (self.xp.sum(u, axis=-1) / self.total)[..., None]

    def multiply_rows(self, products: Array) -> None:
        """Divide each row by its slope on the training rows' mean, as MSC does. ``products``
        (S, 1, 1, n) are those of the rows with their weighted sum, before any linear step."""
        self.row_factor = (self.xp.vecdot(products, self.W) / self.total)[..., None] / products

    def _by_rows(self, values: Array) -> Array:
        return values if self.row_factor is None else values * self.row_factor

    def metric(self, t: Array) -> Array:
        return self.W * t

    def _squares_over_training(self, W: Array) -> Array:
        """(S, 1, 1) the sum of squares of rows with weights W (S, 1, 1, n), over that of the
        training rows; in the part of X whose rounding counts."""
        return self.xp.vecdot(W, self.row_noise) * self.eps**2 / (self.x_noise + self.tiny)

    def holds_out_far_row(self) -> Array:
        xp = self.xp
        is_out = xp.astype(self.W == 0, self.W.dtype)
        in_rows = self._squares_over_training(is_out) * self.total
        # One row may hold all that they have beyond twice their share.
        is_far = in_rows - 2 * xp.sum(is_out, axis=-1) > _USUAL_LENGTH**2
        if self.lone_rows is None:
            return is_far
        return is_far | (xp.vecdot(is_out, self.lone_rows) > 0)

    def y_cross(self) -> Array:
        return self.residual @ self.deviations.mT

    def y_inverse_sd(self) -> Array:
        xp = self.xp
        mean, deviations = self._centred(self._y)
        noise = self.total * (2 * self.eps * mean) ** 2
        squares = xp.vecdot(self.W * deviations, deviations)
        return inverse_sd(xp, squares, noise, self.total, self.rows)

    def x_mean(self, X: Operator) -> Array:
        """(S, 1, 1, p)"""
        return flat(self.xp, X.left, self.W / self.total[..., None])

    def _principal_of(
        self, kernel: Array, times_kernel: Callable[[Array], Array], count: int
    ) -> Axes:
        """From each split's centred and weighted ``kernel`` (S, 1, t, t) of its ``_fitted`` rows,
        as it was rounded, and an accurate product with the kernel of all rows."""
        xp, fitted = self.xp, self._order[:, None, None, : self.most_rows]

        def apply(vectors: Array) -> Array:
            t = times_kernel(self._on_all_rows(vectors))
            t = xp.sqrt(self.W) * (self._centred(t)[1] if self.center else t)
            return xp.take_along_axis(t, fitted, axis=3)

        vectors, magnification, error = refined_eigh(xp, kernel, apply, count)
        return Axes(self.weights(self._on_all_rows(vectors)), magnification, error)

    @cached
    def _order(self) -> Array:
        """(S, n) each split's training rows, and then the others."""
        return self.xp.argsort(-self.W[:, 0, 0, :], axis=1)

    def _fitted(self, x: Array) -> Array:
        """Rows ([B,] n, k) as (S, 1, t, k): each split's training rows, and a few others as
        padding. Decompositions take the cube of t, so leaving the rest out pays."""
        return rows_at(self.xp, x, self._order[:, : self.most_rows])[:, None, ...]

    def _on_all_rows(self, vectors: Array) -> Array:
        """Eigenvectors (S, 1, A, t) of the ``_fitted`` rows, as the u for which X'u are axes."""
        xp, lacking = self.xp, self.W.shape[3] - self.most_rows
        if lacking:
            vectors = xp.concat([vectors, zeros(xp, vectors, *vectors.shape[:3], lacking)], axis=3)
        back = xp.argsort(self._order, axis=1)[:, None, None, :]
        return self._as_residual(xp.take_along_axis(vectors, back, axis=3) * xp.sqrt(self.W))

    def _fitted_weights(self) -> Array:
        """(S, 1, 1, t)"""
        index = self._order[:, None, None, : self.most_rows]
        return self.xp.take_along_axis(self.W, index, axis=3)


class KernelSpace(SampleSpace):
    """Scores from the kernel X X'. Weights are combinations of rows, so p drops out."""

    image_holds_scores = True

    def __init__(self, xp: Namespace, training: Training, kernel: PeeledKernel) -> None:
        super().__init__(xp, training)
        self.kernel = kernel

    def weights(self, residual: Array) -> Array:
        return self._by_rows(residual)

    def score(self, w: Array) -> Array:
        return self._by_rows(self.kernel.times(self.xp, w))

    def weight_products(self, w: Array, others: Array) -> Array:
        products = times(self.xp, w, self.kernel.rest) @ others.mT
        if (leading := self.kernel.leading) is None:
            return products
        return products + times(self.xp, w, leading) @ times(self.xp, others, leading).mT

    def image(self, residual: Array) -> Array:
        """(..., n + k) its products with the kernel's rest, and with its leading scores."""
        residual = self._by_rows(residual)
        of_rest = times(self.xp, residual, self.kernel.rest)
        if self.kernel.leading is None:
            return of_rest
        return self.xp.concat([of_rest, times(self.xp, residual, self.kernel.leading)], axis=-1)

    def score_of_image(self, image: Array) -> Array:
        if self.kernel.leading is None:
            return self._by_rows(image)
        n = self.W.shape[3]
        return self._by_rows(
            image[..., :n] + times(self.xp, image[..., n:], self.kernel.leading.mT)
        )

    def covariances(self, residual: Array, image: Array) -> Array:
        n = self.W.shape[3]
        products = image[..., :n] @ self._by_rows(residual).mT
        if self.kernel.leading is not None:
            thin = image[..., n:]
            products += thin @ thin.mT
        return products

    def _squares_over_training(self, W: Array) -> Array:
        norms = self.kernel.rest_norms
        return self.xp.vecdot(W, norms) / (self.xp.vecdot(self.W, norms) + self.tiny)

    def squaring_error(self, scores: Array, inverse_sizes: Array, residuals: Array) -> Array:
        trace = self.xp.vecdot(self.W, self.kernel.rest_norms)  # (S, 1, 1)
        return self.xp.sqrt(residuals * inverse_sizes / self.total) * (trace * self.eps)

    def scaling_error(self) -> Array:
        return self.kernel.error

    def residual_squares(self, scores: Array) -> Array:
        """Each row's squared residual after 0 to A of the unit ``scores`` (S, G, A, n), as
        (S, G, n, A + 1). It takes no pass over X."""
        xp, kernel, W = self.xp, self.kernel, self.W
        constant = (0 * scores[:, :, :1, :] + float(self.center)) * self.total[..., None] ** -0.5
        basis = xp.concat([constant, scores], axis=2)  # (S, G, A + 1, n)
        of_rest = times(xp, basis * W, kernel.rest)
        between = of_rest @ (basis * W).mT
        with_earlier = (xp.tril(between) + xp.tril(between, k=-1)) @ basis
        changes = xp.cumulative_sum(basis * (with_earlier - 2 * of_rest), axis=2)
        squares = xp.abs(changes + xp.linalg.diagonal(kernel.rest)).mT
        if kernel.leading is None:
            return squares
        loadings = times(xp, basis * W, kernel.leading)
        gram = loadings @ loadings.mT
        return squares + residual_squares(xp, kernel.leading, basis.mT, loadings, gram)[..., 1:]

    def principal(self, count: int) -> Axes:
        xp, W, index = self.xp, self._fitted_weights(), self._order[:, : self.most_rows]
        cells = xp.reshape(index[:, :, None] * self.W.shape[3] + index[:, None, :], (-1,))
        kernel = xp.take(xp.reshape(self.kernel.rounded(), (-1,)), cells, axis=0)
        kernel = xp.reshape(kernel, (-1, 1, self.most_rows, self.most_rows))
        if self.center:
            share = W / self.total[..., None]
            means = share @ kernel  # (S, 1, 1, t)
            means = means - xp.vecdot(means, share)[..., None] / 2
            kernel -= means + means.mT
        roots = xp.sqrt(W)
        kernel *= roots.mT * roots
        return self._principal_of(kernel, self.score, count)


class FactorSpace(SampleSpace):
    """Scores from two products with X, or with any matrix that has the same kernel.

    Principal components come from ``compact`` (n, k), if X has such a factor; and if its columns
    are orthogonal, ``leave_one_out`` gives their squared lengths (k,) and the row that each split
    removes (S, k).
    """

    squared = False
    by_svd = True  # Whether principal components come from an SVD, not a corrected ``eigh``.
    _squared_factor: Array = None
    compact: Array = None
    leave_one_out: tuple[Array, Array] | None = None

    def __init__(self, xp: Namespace, training: Training, X: Operator) -> None:
        super().__init__(xp, training)
        self.X = X

    def multiply_columns(
        self, factors: ColumnFactors, near_centre: Operator, baseline: Array, column_noise: Array
    ) -> None:
        """``near_centre`` is X less ``baseline`` (p,), and ``column_noise`` (p,) is what each
        column adds to ``row_noise`` beyond its values there."""
        xp, total, eps, n = self.xp, self.total[..., None], self.eps, self.W.shape[-1]
        self._near_centre = near_centre
        raw = self._column_squares(self.W)
        per_variance = None
        if factors.scale:
            about_mean = self.x_mean(near_centre) ** 2
            about_mean *= -total
            about_mean += raw
            noise = (8 + n**0.5) * eps * raw
            noise += total * ((2 * eps * baseline) ** 2 + self.tiny)
            per_variance = inverse_variance(xp, about_mean, noise, total, self.rows[..., None])
        self._squared_factor = squares = factors.squared(xp, per_variance)
        self.x_noise = eps**2 * (
            xp.vecdot(raw, squares) + self.total * xp.vecdot(squares, column_noise)
        )

    def _column_squares(self, W: Array) -> Array:
        """(S, 1, 1, p)"""
        return flat(self.xp, lambda rows: self._near_centre.left(rows, squared=True), W)

    def _squares_over_training(self, W: Array) -> Array:
        if self._squared_factor is None:
            return super()._squares_over_training(W)
        squares = self.xp.vecdot(self._column_squares(W), self._squared_factor)
        return squares * self.eps**2 / (self.x_noise + self.tiny)

    @cached
    def column_factor(self) -> Array:
        """Predictions of one response need only its square."""
        return None if self._squared_factor is None else self.xp.sqrt(self._squared_factor)

    def score_of_residual(self, residual: Array) -> Array:
        shape = residual.shape
        w = self.X.left(self.xp.reshape(self._by_rows(residual), (-1, shape[3])))
        if self._squared_factor is not None:
            w = self.xp.reshape(w, (*shape[:3], -1))
            w *= self._squared_factor
            w = self.xp.reshape(w, (-1, w.shape[3]))
        return self._by_rows(self.xp.reshape(self.X.right(w), shape))

    def weights(self, residual: Array) -> Array:
        w = flat(self.xp, self.X.left, self._by_rows(residual))
        if self.column_factor is not None:
            w *= self.column_factor
        return w

    def score(self, w: Array) -> Array:
        w = w if self.column_factor is None else w * self.column_factor
        return self._by_rows(flat(self.xp, self.X.right, w))

    def rows_at(self, index: Array) -> Array:
        """(S, m, p) of X."""
        return rows_at(self.xp, self.X.block(), index)

    def principal(self, count: int) -> Axes:
        xp = self.xp
        if self.leave_one_out is not None:
            poles, removed = self.leave_one_out
            axes = secular.axes(xp, poles, removed, count)
            t = times(xp, axes.weights, self.compact.T)
            return axes._replace(weights=self.weights(unit(xp, self._as_residual(self.W * t))))
        whole, W = self.X.block() if self.compact is None else self.compact, self._fitted_weights()
        matrix = self._fitted(whole)  # (S, 1, t, k)
        if self.center:
            matrix -= (W @ matrix) / self.total[..., None]
        matrix *= xp.sqrt(W).mT
        if self.column_factor is not None:
            matrix *= self.column_factor
        if self.by_svd:
            singular, vectors = left_singular(xp, matrix, count)
            magnification = gap_magnification(xp, singular**2, vectors.shape[2])
            return Axes(self.weights(self._on_all_rows(vectors)), magnification)
        return self._principal_of(matrix @ matrix.mT, lambda u: self.score(self.weights(u)), count)
