"""How each model picks the weights of its next component."""

from .._ground.libraries import Array
from .linalg import leading_vector, whitener, zeros
from .rank_one import outer, rank_one
from .recurrence import Rule, Space, Step


class Covariance(Rule):
    """PLS: the weights whose score covaries most with the response residuals."""

    def __init__(self, space: Space, scale_y: bool) -> None:
        self.space = space
        several = space.residual.shape[2] > 1
        self.y_factor = space.y_inverse_sd()[..., None] if scale_y and several else None

    def candidates(self, residual: Array) -> Array:
        """(S, G, r, .) the weights that each response would pick alone."""
        w = self.space.weights(residual)
        return w if self.y_factor is None else w * self.y_factor

    def __call__(self, step: Step) -> Array:
        w = self.candidates(step.residual)
        if w.shape[2] == 1:
            return w
        return leading_vector(self.space.xp, self.space.weight_gram(w)) @ w


class Canonical(Rule):
    """Canonical PLS (Indahl et al. 2009): among combinations of the responses' own weights, the
    one whose score has the highest canonical correlation with the responses."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.y_whitener = whitener(space.xp, space.y_cross(), balance=True)

    def __call__(self, step: Step) -> Array:
        space, xp = self.space, self.space.xp
        residual = self.y_whitener @ step.residual
        w = space.weights(residual)
        # Whitening w before its scores keeps each Gram matrix to one power of X's condition.
        w = whitener(xp, space.weight_gram(w)) @ w
        t = step.deflate(space.score(w))  # (S, G, r, d)
        mixing = whitener(xp, t @ space.metric(t).mT)
        correlation = mixing @ (t @ residual.mT)  # (S, G, r, r)
        return (leading_vector(xp, correlation @ correlation.mT) @ mixing) @ w


class Multilinear(Covariance):
    """N-PLS (Bro 1996): PLS weights held to an outer product of one vector per mode."""

    def __init__(self, space: Space, scale_y: bool, modes: tuple[int, ...], sweeps: int) -> None:
        super().__init__(space, scale_y)
        self.modes, self.sweeps = modes, sweeps
        self.changes: list[Array] = []  # (S, G) for each component, in its last sweep

    def _start(self, step: Step) -> Array:
        """The first principal axis of the response residuals. The sweeps can end in a local
        optimum; starting where the N-way Toolbox starts leads to the one it finds."""
        xp, cross = self.space.xp, self.space.y_cross()
        if step.y_loadings:
            explained = xp.stack(step.y_loadings, axis=-1)
            cross = cross - explained @ explained.mT
        if self.y_factor is not None:
            cross = cross * self.y_factor * self.y_factor.mT
        return leading_vector(xp, cross)

    def __call__(self, step: Step) -> Array:
        xp = self.space.xp
        w = self.candidates(step.residual)
        *batch, responses, p = w.shape
        modes, start = self.modes, None
        if responses > 1:
            modes, start = (responses, *modes), xp.reshape(self._start(step), (-1, responses))
        vectors, change = rank_one(xp, xp.reshape(w, (-1, *modes)), self.sweeps, start)
        self.changes.append(xp.reshape(change, tuple(batch)))
        direction = xp.reshape(outer(xp, vectors[-len(self.modes) :]), (*batch, 1, p))
        # With no covariance left there is no direction either.
        return xp.where(xp.any(w != 0, axis=(2, 3), keepdims=True), direction, 0.0)

    def error(self, of_space: Array) -> Array:
        # The sweeps converge linearly, so more is left to go than the last one moved.
        return of_space + 10 * self.space.xp.stack(self.changes, axis=-1)


class Principal(Rule):
    """PCA and PCR: the directions of largest variance, whatever the responses."""

    supervised = False

    def __init__(self, space: Space, count: int) -> None:
        self.xp, self.count = space.xp, count
        self.axes = space.principal(count)
        self.weights = self._padded(self.axes.weights)

    def _padded(self, x: Array) -> Array:
        """Zeros along axis 2 for the components that the space is too small to hold."""
        lacking = zeros(self.xp, x, *x.shape[:2], self.count - x.shape[2], *x.shape[3:])
        return self.xp.concat([x, lacking], axis=2)

    def __call__(self, step: Step) -> Array:
        done = len(step.y_loadings)
        return self.weights[..., done : done + 1, :]

    def error(self, of_space: Array) -> Array:
        if self.axes.magnification is not None:
            of_space = of_space * self._padded(self.axes.magnification)
        return of_space if self.axes.error is None else of_space + self._padded(self.axes.error)
