"""Scores as a value per row: the kernel and factor forms."""

from typing import Protocol

from .._ground.libraries import Array, Namespace
from . import secular
from .linalg import (
    descending_eigh,
    epsilon,
    flat,
    left_singular,
    reciprocal,
    refined_left_singular,
    root,
    times,
    zeros,
)
from .recurrence import Axes, Space

# A score must be this many times longer than its rounding error to count.
_KERNEL_MARGIN = 64.0
_FACTOR_MARGIN = 4.0
# The worst prediction's error over the first-order estimate, on real and simulated spectra.
_KERNEL_ERROR_GROWTH = 600.0
_FACTOR_ERROR_GROWTH = 2.0


class Operator(Protocol):
    """A matrix X (n, p) that is known by its products."""

    def left(self, U: Array, squared: bool = False) -> Array: ...
    def right(self, V: Array) -> Array: ...
    def block(self) -> Array: ...


def inverse_sd(xp: Namespace, squares: Array, noise: Array, total: Array, rows: Array) -> Array:
    """1 / sd (ddof=1) from weighted sums of squares about the mean; 0 where they are noise."""
    variance = squares / total * rows * reciprocal(xp, rows - 1)
    return reciprocal(xp, root(xp, variance), (squares > noise) & (variance > 0))


def gap_magnification(xp: Namespace, values: Array, count: int) -> Array:
    """An eigenvector's error grows as its eigenvalue (..., k) nears the next one."""
    following = xp.concat([values[..., 1:], 0 * values[..., :1]], axis=-1)
    gap = (values - following + epsilon(xp, values) * values)[..., :count]
    return values[..., :count] * reciprocal(xp, gap)


class SampleSpace(Space):
    """``W`` (S, n) holds the training weights, ``y`` is (G, r, n), and ``rows`` (S,) counts the
    training rows."""

    errors_spread = True

    def __init__(self, xp: Namespace, W: Array, rows: Array, y: Array, center: bool) -> None:
        self.xp, self.center = xp, center
        self.W = W[:, None, None, :]
        self.total = xp.sum(self.W, axis=-1)  # (S, 1, 1)
        self.rows = rows[:, None, None]
        self._y = y
        if center:
            self.y_mean, deviations = self._centred(y)
            self.constant = zeros(xp, W, *self.W.shape) + 1 / xp.sqrt(self.total)[..., None]
        else:
            self.y_mean, deviations = zeros(xp, W, W.shape[0], *y.shape[:2]), y
        self.residual = self.W * deviations
        self.y_squares = xp.vecdot(self.residual, deviations)
        self._deviations = deviations

    def _centred(self, values: Array) -> tuple[Array, Array]:
        """Centre twice: the second mean is the rounding error of the first."""
        mean = self.xp.vecdot(self.W, values) / self.total
        values = values - mean[..., None]
        error = self.xp.vecdot(self.W, values) / self.total
        return mean + error, values - error[..., None]

    def _as_residual(self, u: Array) -> Array:
        """Make weighted values sum to zero, so that X's own centre drops out of products."""
        if not self.center:
            return u
        return u - self.W * (self.xp.sum(u, axis=-1) / self.total)[..., None]

    def metric(self, t: Array) -> Array:
        return self.W * t

    def y_cross(self) -> Array:
        return self.residual @ self._deviations.mT

    def y_inverse_sd(self) -> Array:
        xp = self.xp
        mean, deviations = self._centred(self._y)
        noise = self.total * (2 * epsilon(xp, mean) * mean) ** 2
        squares = xp.vecdot(self.W * deviations, deviations)
        return inverse_sd(xp, squares, noise, self.total, self.rows)

    def x_mean(self, X: Operator) -> Array:
        """(S, 1, 1, p)"""
        return flat(self.xp, X.left, self.W) / self.total[..., None]


class KernelSpace(SampleSpace):
    """Scores from ``kernel`` = X X' (n, n). Weights are combinations of rows, so p drops out."""

    def __init__(
        self, xp: Namespace, W: Array, rows: Array, y: Array, center: bool, kernel: Array
    ) -> None:
        super().__init__(xp, W, rows, y, center)
        self.kernel = kernel
        trace = xp.vecdot(self.W, xp.linalg.diagonal(kernel))  # (S, 1, 1)
        self._noise = (_KERNEL_MARGIN * epsilon(xp, W) * trace) ** 2 / self.total

    def weights(self, residual: Array) -> Array:
        return residual

    def weight_gram(self, w: Array) -> Array:
        return self.score(w) @ w.mT

    def score(self, w: Array) -> Array:
        return times(self.xp, w, self.kernel)

    def floor(self, w: Array, t: Array) -> Array:
        return self._noise * self.xp.vecdot(w, w)

    def error(self, doubt: Array, unexplained: Array) -> Array:
        # A wrong score can only mispredict what is still unexplained.
        at_stake = self.xp.abs(unexplained) + 1e-10
        return self.xp.sqrt(doubt * at_stake) * (_KERNEL_ERROR_GROWTH / _KERNEL_MARGIN)

    def principal(self, count: int) -> Axes:
        xp, kernel = self.xp, self.kernel
        if self.center:
            share = self.W / self.total[..., None]
            means = self.score(share)  # (S, 1, 1, n)
            means = means - xp.vecdot(means, share)[..., None] / 2
            kernel = kernel - means - means.mT
        roots = xp.sqrt(self.W)
        values, vectors = descending_eigh(xp, roots.mT * kernel * roots)
        # The gaps account for most of the growth that ``error`` allows for.
        magnification = gap_magnification(xp, values, count) * (8 / _KERNEL_ERROR_GROWTH)
        return Axes(self._as_residual(vectors[..., :count, :] * roots), magnification)


class FactorSpace(SampleSpace):
    """Scores from two products with X, or with any matrix that has the same kernel.

    ``row_noise`` (n,) is each row's squared length, with an allowance for the baseline that was
    taken off it. Principal components come from ``compact`` (n, k), if X has such a factor; and
    if its columns are orthogonal, ``leave_one_out`` gives their squared lengths (k,) and the row
    that each split removes (S, k).
    """

    passes = 2
    squared = False
    refine = False  # Whether principal components come from a corrected ``eigh``, not an SVD.
    compact: Array = None
    leave_one_out: tuple[Array, Array] | None = None

    def __init__(
        self,
        xp: Namespace,
        W: Array,
        rows: Array,
        y: Array,
        center: bool,
        X: Operator,
        row_noise: Array,
    ) -> None:
        super().__init__(xp, W, rows, y, center)
        self.X = X
        self._unit_noise = (_FACTOR_MARGIN * epsilon(xp, W)) ** 2
        self._noise = self._unit_noise * xp.vecdot(self.W, row_noise)

    def scale(self, near_centre: Operator, baseline: Array, column_noise: Array) -> None:
        """Scale X by each split's own sd. ``near_centre`` is X less ``baseline`` (p,), and
        ``column_noise`` (p,) is what each column adds to ``row_noise`` beyond its values there."""
        xp, total = self.xp, self.total[..., None]
        eps, n = epsilon(xp, total), self.W.shape[-1]
        raw = flat(xp, lambda W: near_centre.left(W, squared=True), self.W)  # (S, 1, 1, p)
        mean = self.x_mean(near_centre)
        noise = (8 + n**0.5) * eps * raw + total * (2 * eps * (mean + baseline)) ** 2
        self.inverse_sd = inverse_sd(xp, raw - total * mean**2, noise, total, self.rows[..., None])
        self._noise = self._unit_noise * xp.vecdot(raw + total * column_noise, self.inverse_sd**2)

    def weights(self, residual: Array) -> Array:
        w = flat(self.xp, self.X.left, residual)
        return w if self.inverse_sd is None else w * self.inverse_sd

    def score(self, w: Array) -> Array:
        return flat(self.xp, self.X.right, w if self.inverse_sd is None else w * self.inverse_sd)

    def floor(self, w: Array, t: Array) -> Array:
        return self._noise * self.xp.vecdot(w, w)

    def error(self, doubt: Array, unexplained: Array) -> Array:
        return self.xp.sqrt(doubt) * _FACTOR_ERROR_GROWTH

    def principal(self, count: int) -> Axes:
        xp = self.xp
        if self.leave_one_out is not None:
            poles, removed = self.leave_one_out
            axes, error = secular.downdate(xp, poles, removed, min(count, poles.shape[0]))
            t = times(xp, axes[:, None, ...], self.compact.T)
            return Axes(self.weights(self._as_residual(self.W * t)), error=error[:, None, :])
        matrix = self.X.block() if self.compact is None else self.compact
        if self.center:
            matrix = matrix - times(xp, self.W, matrix) / self.total[..., None]
        roots = xp.sqrt(self.W)
        matrix = roots.mT * matrix  # (S, 1, n, k)
        if self.inverse_sd is not None:
            matrix = matrix * self.inverse_sd
        if not self.refine:
            return Axes(self.weights(self._as_residual(left_singular(xp, matrix, count) * roots)))
        vectors, error = refined_left_singular(xp, matrix, count)
        return Axes(self.weights(self._as_residual(vectors * roots)), error=100 * error)
