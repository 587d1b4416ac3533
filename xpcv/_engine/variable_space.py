"""Scores as coefficients of the variables: the covariance form, for many more rows than those.

Each split's X'X is that of all rows less what its changed rows add. X and y are near their
centres beforehand, and a split's own centring is one more rank-one change. X may be rotated onto k
principal axes first, which makes X'X diagonal, or at least keeps the digits of small components.
"""

from dataclasses import dataclass

from .._ground.libraries import Array, Namespace
from . import secular
from .linalg import descending_eigh, epsilon, graded_factor, identity, svd, times, zeros
from .recurrence import Axes, Space
from .sample_space import gap_magnification, inverse_sd

# A score's squared length must be this many times its rounding error to count.
_MARGIN = 16.0
# The worst prediction's error over the first-order estimate, on real and simulated spectra.
_ERROR_GROWTH = 10.0


@dataclass(frozen=True)
class Sums:
    """Weighted sums over rows: of all of them, or (with a leading axis S) of those removed."""

    weight: Array  # (S,)
    x: Array  # (S, 1, k)
    y: Array  # (S, G * r, 1)
    xy: Array  # (S, G * r, k)
    yy: Array  # (S, G, r, r)
    xx: Array = None  # (S, k, k)

    def __add__(self, other: "Sums") -> "Sums":
        pairs = zip(vars(self).values(), vars(other).values())
        return Sums(*(None if mine is None else mine + theirs for mine, theirs in pairs))


def removed_sums(xp: Namespace, rows: Array, y: Array, weights: Array, xx: Array) -> Sums:
    """Sums over rows (S, c, k) with responses y (S, G, r, c) and weights (S, c)."""
    splits, sets, responses, c = y.shape
    weighted_y = y * weights[:, None, None, :]
    flat_y = xp.reshape(weighted_y, (splits, sets * responses, c))
    both = xp.concat([weights[:, None, :], flat_y], axis=1) @ rows
    return Sums(
        xp.sum(weights, axis=-1),
        both[:, :1, :],
        xp.sum(flat_y, axis=-1, keepdims=True),
        both[:, 1:, :],
        weighted_y @ y.mT,
        xx,
    )


@dataclass(frozen=True)
class Covariance:
    """What all splits share."""

    gram: Array  # X'X (k, k), or its diagonal (k,) if that is all there is
    noise: Array  # (k,) or () t' gram t is uncertain by eps * sum(noise * t**2)
    magnitude: float  # X's sum of squares, with an allowance for its baseline
    basis: Array = None  # (p, k) if X is rotated
    poles: Array = None  # (k,) eigenvalues as accurate as an SVD's, strictly decreasing


class VariableSpace(Space):
    """``whole`` sums over all rows, and ``removed`` over each split's changes to them.

    If ``removed`` has no xx, ``changed`` gives those rows (S, c, k) and their weights (S, c):
    X'X is then never built for a split, which suits few changed rows but needs whole.x = 0.
    """

    costly_metric = True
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
        self.xp, self.shared, self.center = xp, shared, center
        self.passes = 1 if shared.poles is None else 2
        splits, sets, responses, _ = removed.yy.shape
        self.total = (whole.weight - removed.weight)[:, None, None]  # (S, 1, 1)
        self.rows = rows[:, None, None]
        self._y_sum = xp.reshape(whole.y - removed.y, (splits, sets, responses))
        self._yy_whole, self._yy = whole.yy, whole.yy - removed.yy
        self.x_mean = (whole.x - removed.x) / self.total if center else 0 * removed.x  # (S, 1, k)
        xy = whole.xy - removed.xy - (whole.y - removed.y) * self.x_mean
        self.residual = xp.reshape(xy, (splits, sets, responses, -1))
        self._y_shift = self._y_sum / self.total if center else 0 * self._y_sum
        self.y_mean = y_offset + self._y_shift
        self.y_squares = xp.linalg.diagonal(self.y_cross())
        self._eps = epsilon(xp, xy)
        self._magnitude: Array = shared.magnitude
        self.cancelled: Array = zeros(xp, xy, splits)  # Relative error of the sds in use.
        self._own_gram: Array = None
        if changed is None:
            centring = self.total * self.x_mean.mT * self.x_mean
            self._own_gram = shared.gram - removed.xx - centring
            return
        self._changed, self._weights = changed[0], changed[1][:, None, :]  # (S, c, k), (S, 1, c)
        self._single = self._changed.shape[1] == 1
        if self._single and center:  # The new mean lies along the same row.
            self._weights = self._weights * (1 + self._weights / self.total)

    def scale(self, squares: Array, whole_squares: Array) -> None:
        """Scale X by each split's own sd, from sums of squares about its mean (S, 1, p)."""
        xp = self.xp
        self.inverse_sd = self._inverse_sd(squares, whole_squares)[:, None, ...]
        self._magnitude = self._magnitude * xp.max(self.inverse_sd, axis=-1) ** 2
        self.unrotate = True

    def _inverse_sd(self, squares: Array, whole: Array) -> Array:
        xp, noise = self.xp, self._eps * whole
        # A variable that varies mostly in the removed rows is left with few digits.
        cancelled = noise / xp.where(squares > noise, squares, xp.where(noise > 0, noise, 1.0))
        self.cancelled = self.cancelled + xp.max(cancelled, axis=(1, 2))
        return inverse_sd(xp, squares, _MARGIN * noise, self.total, self.rows)

    def y_cross(self) -> Array:
        return self._yy - self._y_shift[..., None] * self._y_sum[..., None, :]

    def y_inverse_sd(self) -> Array:
        diagonal = self.xp.linalg.diagonal
        squares = diagonal(self._yy) - self._y_sum**2 / self.total
        return self._inverse_sd(squares, diagonal(self._yy_whole))

    def weights(self, residual: Array) -> Array:
        w = residual
        if self.unrotate and self.shared.basis is not None:
            w = times(self.xp, w, self.shared.basis.T)
        return w if self.inverse_sd is None else w * self.inverse_sd

    def score(self, w: Array) -> Array:
        if self.inverse_sd is not None:
            w = w * self.inverse_sd
        if self.unrotate and self.shared.basis is not None:
            w = times(self.xp, w, self.shared.basis)
        return w

    def metric(self, t: Array) -> Array:
        xp, gram, shape = self.xp, self.shared.gram, t.shape
        t = xp.reshape(t, (shape[0], -1, shape[-1]))  # (S, G * vectors, k)
        if self._own_gram is not None:
            return xp.reshape(t @ self._own_gram, shape)
        out = t * gram if gram.ndim == 1 else times(xp, t, gram)
        if self._single:
            out -= (xp.vecdot(t, self._changed)[..., None] * self._weights) * self._changed
        else:
            scores = t @ self._changed.mT  # (S, G * vectors, c)
            if self.center:
                scores = scores + xp.vecdot(scores, self._weights)[..., None] / self.total
            out -= (scores * self._weights) @ self._changed
        return xp.reshape(out, shape)

    def floor(self, w: Array, t: Array) -> Array:
        xp = self.xp
        noise = self.shared.noise
        rounding = noise * xp.vecdot(t, t) if noise.ndim == 0 else xp.vecdot(t * t, noise)
        cancelled = _MARGIN * self._eps * self._magnitude * xp.vecdot(w, w)
        return _MARGIN * self._eps * (rounding + cancelled)

    def error(self, doubt: Array, unexplained: Array) -> Array:
        return doubt * (_ERROR_GROWTH / _MARGIN) + self.cancelled[:, None, None]

    def gram(self) -> Array:
        """Each split's own X'X, (S, 1, k, k)."""
        gram = self._own_gram
        if gram is None:
            unit_vectors = identity(self.xp, self.total, self.residual.shape[-1])
            gram = self.metric(0 * self.total + unit_vectors)
        return gram[:, None, ...]

    def principal(self, count: int) -> Axes:
        xp, poles = self.xp, self.shared.poles
        count = min(count, self.residual.shape[-1])
        if (
            self._own_gram is None
            and poles is not None
            and self._single
            and self.inverse_sd is None
        ):
            removed = (xp.sqrt(self._weights) * self._changed)[:, 0, :]
            axes, error = secular.downdate(xp, poles, removed, count)
            return Axes(axes[:, None, ...], error=error[:, None, :])
        gram = self.gram()
        if poles is not None:
            factor = self.weights(graded_factor(xp, gram))
            return Axes(svd(xp, factor)[2][..., :count, :])
        values, vectors = descending_eigh(xp, self.weights(self.weights(gram).mT))
        # An eigensolver's error is relative to the largest eigenvalue, whatever the columns' sizes.
        spread = values[..., :1] / xp.abs(values[..., :count])
        error = self._eps * spread * gap_magnification(xp, values, count)
        return Axes(vectors[..., :count, :], error=error)
