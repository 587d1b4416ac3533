"""A deflated X with gaps, known by its products. No model holds a matrix of its own.

With M the mask of observed cells, what is left of X is ``M * (X * factor - T' P)``, where the
first row of T is ones and that of P the scaled means. So a product with it is one with X, and one
with M for each row of T: two large matrix products for the whole batch.
"""

from ..._ground.libraries import Array, Namespace
from ..._ground.moments import inverse_sd
from ..linalg import reciprocal, times
from ..sample_space import SampleSpace, Training
from ..space import Axes, ColumnFactors


class GappySpace(SampleSpace):
    """``X`` (n, p) is zero in its gaps, and ``observed`` is 0 there and 1 elsewhere."""

    squared = False

    def __init__(self, xp: Namespace, training: Training, X: Array, observed: Array) -> None:
        super().__init__(xp, training)
        self.X, self.observed = X, observed
        self.seen = times(xp, self.W, observed)  # (S, 1, 1, p) each column's training weight
        self._mean = times(xp, self.W, X) * reciprocal(xp, self.seen)
        self._raw_squares = times(xp, self.W, X * X)
        self.centre = self._mean * float(self.center)
        self.T: Array = None  # (S, G, a + 1, n)
        self.P: Array = None  # (S, G, a + 1, p)

    def start(self, factors: ColumnFactors, counts: Array, baseline: Array, sets: int) -> None:
        """``counts`` (S, n) say how often each row is trained on, whatever its weight."""
        xp, raw, inverse = self.xp, self._raw_squares, None
        if factors.scale:
            noise = (8 + self.W.shape[3] ** 0.5) * self.eps * raw
            noise += self.seen * (2 * self.eps * (self._mean + baseline)) ** 2
            rows = times(xp, counts[:, None, None, :], self.observed)
            inverse = inverse_sd(xp, raw - self.seen * self._mean**2, noise, self.seen, rows)
        is_seen = xp.astype(self.seen > 0, raw.dtype)
        given = factors.with_sds(xp, inverse)
        self.column_factor = is_seen if given is None else is_seen * given
        self.x_noise = xp.vecdot(raw + self.seen * baseline**2, self.column_factor**2) * self.eps**2
        self.column_squares = raw * self.column_factor**2  # (S, 1, 1, p)
        shape = (self.W.shape[0], sets, 1)
        self.T = xp.broadcast_to(1 + 0 * self.W, (*shape, self.W.shape[3]))
        self.P = xp.broadcast_to(self.centre * self.column_factor, (*shape, raw.shape[3]))

    def deflate(self, t: Array, p: Array) -> None:
        self.T, self.P = self.xp.concat([self.T, t], axis=2), self.xp.concat([self.P, p], axis=2)

    def over_rows(self, u: Array) -> Array:
        """(..., p) the sums of u (..., n) over each column's observed cells."""
        return times(self.xp, u, self.observed)

    def weights(self, residual: Array) -> Array:
        """(S, G, r, p) for weighted rows (S, G, r, n)."""
        xp = self.xp
        taken = self.over_rows(self.T[:, :, None, ...] * residual[..., None, :])
        taken *= self.P[:, :, None, ...]
        return times(xp, residual, self.X) * self.column_factor - xp.sum(taken, axis=3)

    def product(self, w: Array) -> tuple[Array, Array]:
        """(S, G, 1, n) each: what is left of X times w, and w's squares over each row's cells."""
        xp = self.xp
        sums = times(xp, xp.concat([self.P, w], axis=2) * w, self.observed.T)
        product = times(xp, w * self.column_factor, self.X.T)
        product -= xp.sum(sums[:, :, :-1, :] * self.T, axis=2, keepdims=True)
        return product, sums[:, :, -1:, :]

    def score(self, w: Array) -> Array:
        """Each row's slope on w. One that has only cells of no weight says nothing."""
        product, squares = self.product(w)
        return product * reciprocal(self.xp, squares, squares > self.eps**2)

    def loading(self, t: Array) -> Array:
        """Each column's slope on t."""
        dual = self.metric(t)
        return self.weights(dual) * reciprocal(self.xp, self.over_rows(dual * t))

    def principal(self, count: int) -> Axes:
        raise NotImplementedError  # With gaps they are found one at a time.


class DeflatedSpace(GappySpace):
    """For a refit: each model does hold what is left of X, (S, G, n, p).

    A huge row is nearly all in the first component. Products with X itself then give it an error
    that is far larger than the rest of it, and so does the rounding of that component's loading.
    """

    def start(self, factors: ColumnFactors, counts: Array, baseline: Array, sets: int) -> None:
        super().start(factors, counts, baseline, sets)
        self.left = (self.X - self.centre) * self.column_factor * self.observed

    def deflate(self, t: Array, p: Array) -> None:
        self.left = self.left - t.mT * p * self.observed
        missed = self.loading(t)
        self.left -= t.mT * missed * self.observed
        super().deflate(t, p + missed)

    def weights(self, residual: Array) -> Array:
        return residual @ self.left

    def product(self, w: Array) -> tuple[Array, Array]:
        return w @ self.left.mT, times(self.xp, w * w, self.observed.T)
