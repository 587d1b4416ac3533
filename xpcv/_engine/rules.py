"""How each model picks the weights of its next component."""

from .._ground.libraries import Array
from .linalg import leading_by_squaring, leading_vector, whitener, zeros
from .rank_one import outer, rank_one
from .recurrence import Lengths, Path, Rule
from .score_stack import ScoreStack
from .space import Space

_RENEWED_EVERY = 4  # components
_MOST_SQUARED = 64  # responses; for more, ``eigh`` is no slower than squaring
# Close eigenvalues magnify an error. The audit's constants already allow for this much of that.
GAP_ALLOWANCE = 8.0


class OneResponse(Rule):
    """PLS of one response: the weights whose score covaries most with its residual."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        return self.space.weights(residual)

    def lengths(self, path: Path, unexplained: Array) -> Lengths:
        # |w|**2 = u'X w is the covariance, as the residual u has no part in the earlier scores.
        covariances = self.space.xp.abs(path.covariances[..., 0])
        return Lengths(covariances, unexplained[..., 0], self.space.y_squares)


class _Blending(Rule):
    """A rule whose weights are those of a blend of the responses' residuals."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.blends: list[Array] = []  # (S, G, 1, r) for each component

    def lengths(self, path: Path, unexplained: Array) -> Lengths:
        xp = self.space.xp
        blends = xp.concat(self.blends, axis=2)  # (S, G, A, r)
        squares = blends * blends
        return Lengths(
            xp.abs(xp.vecdot(blends, path.covariances)),
            xp.vecdot(squares, unexplained),
            xp.vecdot(squares, self.space.y_squares[:, :, None, :]),
        )


class SeveralResponses(_Blending):
    """PLS2: the weights whose score covaries most with the responses' residuals.

    The best blend of them needs X times each residual. Those products are made once, and then
    deflated along with the residuals. So a component takes two products, whatever r is. Their
    first rounding errors are not deflated, so a ``careful`` fit renews them now and then.
    """

    def __init__(self, space: Space, scale_y: bool, careful: bool) -> None:
        super().__init__(space)
        self.y_factor = space.y_inverse_sd()[:, :, None, :] if scale_y else None
        self.careful = careful
        self.image: Array = None
        self.errors: list[Array] = []  # (S, G, 1) of each component's blend
        self.pending: tuple[Array, Array] | None = None

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        space = self.space
        if self.pending is None or (self.careful and len(self.blends) % _RENEWED_EVERY == 0):
            self.image = space.image(residual) * 1.0
        else:
            step, dual = self.pending
            self.image += step * space.image(dual)
        covariances = space.covariances(residual, self.image)
        if self.y_factor is not None:
            covariances *= self.y_factor * self.y_factor.mT
        if self.careful or covariances.shape[-1] > _MOST_SQUARED:
            blend = leading_vector(space.xp, covariances)
        else:
            blend, error = leading_by_squaring(space.xp, covariances)
            self.errors.append(error)
        if self.y_factor is not None:
            blend = blend * self.y_factor
        self.blends.append(blend)
        return space.weights(blend @ residual)

    def follow(self, covariance: Array, step: Array, dual: Array) -> None:
        self.pending = step, dual  # After the last component there is no call for its product.

    def solver_error(self) -> Array:
        return self.space.xp.concat(self.errors, axis=2) if self.errors else None


class Canonical(_Blending):
    """Canonical PLS (Indahl et al. 2009): among combinations of the responses' own weights, the
    one whose score has the highest canonical correlation with the responses."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.y_whitener = whitener(space.xp, space.y_cross(), balance=True)

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        space, xp = self.space, self.space.xp
        residual = self.y_whitener @ residual
        w = space.weights(residual)
        # Whitening w before its scores keeps each Gram matrix to one power of X's condition.
        w_whitener = whitener(xp, space.weight_gram(w))
        w = w_whitener @ w
        t = earlier.orthogonalise(space.score(w))[0]  # (S, G, r, d)
        t_whitener = whitener(xp, t @ space.metric(t).mT)
        correlation = t_whitener @ (t @ residual.mT)  # (S, G, r, r)
        best = leading_vector(xp, correlation @ correlation.mT) @ t_whitener
        self.blends.append(best @ w_whitener @ self.y_whitener)
        return best @ w


class Multilinear(Rule):
    """N-PLS (Bro 1996): PLS weights held to an outer product of one vector per mode."""

    def __init__(self, space: Space, scale_y: bool, modes: tuple[int, ...], sweeps: int) -> None:
        self.space, self.modes, self.sweeps = space, modes, sweeps
        several = space.residual.shape[2] > 1
        self.y_factor = space.y_inverse_sd()[..., None] if scale_y and several else None
        self.residual_cross = space.y_cross() if several else None
        self.changes: list[Array] = []  # (S, G) for each component, in its last sweep

    def _start(self) -> Array:
        """The first principal axis of the response residuals. The sweeps can end in a local
        optimum; starting where the N-way Toolbox starts leads to the one it finds."""
        cross = self.residual_cross
        if self.y_factor is not None:
            cross = cross * self.y_factor * self.y_factor.mT
        return leading_vector(self.space.xp, cross)

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        xp, w = self.space.xp, self.space.weights(residual)
        if self.y_factor is not None:
            w = w * self.y_factor
        *batch, responses, p = w.shape
        modes, start = self.modes, None
        if responses > 1:
            modes, start = (responses, *modes), xp.reshape(self._start(), (-1, responses))
        vectors, change = rank_one(xp, xp.reshape(w, (-1, *modes)), self.sweeps, start)
        self.changes.append(xp.reshape(change, tuple(batch)))
        direction = xp.reshape(outer(xp, vectors[-len(self.modes) :]), (*batch, 1, p))
        # With no covariance left there is no direction either.
        return xp.where(xp.any(w != 0, axis=(2, 3), keepdims=True), direction, 0.0)

    def follow(self, covariance: Array, step: Array, dual: Array) -> None:
        if self.residual_cross is not None:
            self.residual_cross = self.residual_cross + step * covariance[:, :, None, :]

    def lengths(self, path: Path, unexplained: Array) -> Lengths:
        return Lengths(1.0, 0.0, 0.0)

    def solver_error(self) -> Array:
        # The sweeps converge linearly, so more is left to go than the last one moved.
        return 10 * self.space.xp.stack(self.changes, axis=-1)


class Principal(Rule):
    """PCA and PCR: the directions of largest variance, whatever the responses."""

    supervised = False

    def __init__(self, space: Space, count: int) -> None:
        self.space, self.count, self.done = space, count, 0
        self.axes = space.principal(count)
        self.directions = self._padded(self.axes.weights)

    def _padded(self, x: Array) -> Array:
        """Zeros along axis 2 for the components that the space is too small to hold."""
        if x is None or x.shape[2] == self.count:
            return x
        xp = self.space.xp
        lacking = zeros(xp, x, *x.shape[:2], self.count - x.shape[2], *x.shape[3:])
        return xp.concat([x, lacking], axis=2)

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        self.done += 1
        return self.directions[..., self.done - 1 : self.done, :]

    def lengths(self, path: Path, unexplained: Array) -> Lengths:
        if self.space.by_rows:  # w = X'u for a unit eigenvector u, so |w|**2 = |t|.
            return Lengths(path.inverse_sizes**-0.5, 1.0, 1.0)
        return Lengths(1.0, 0.0, 0.0)

    def error(self, of_space: Array) -> Array:
        magnification = self._padded(self.axes.magnification)
        return of_space if magnification is None else of_space * (1 + magnification / GAP_ALLOWANCE)

    def solver_error(self) -> Array:
        return self._padded(self.axes.error)
