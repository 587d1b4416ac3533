"""The scores found so far, and orthogonalising against them."""

from .._ground.libraries import Array, Namespace, device
from .linalg import identity
from .space import Space


class _Stack:
    """Room for a vector (S, G, 1, d) per component, seen as (S, G, components, d).

    With ``fixed_shapes`` every product takes the whole stack, which is ``blank`` at first.
    """

    def __init__(
        self, xp: Namespace, like: Array, shape: tuple[int, ...], fixed_shapes: bool, blank: float
    ) -> None:
        self.fixed_shapes, self.filled = fixed_shapes, 0
        self.known: Array = None
        splits, sets, size, width = shape
        # Stored component first, each write is one contiguous block.
        shape, dtype = (size, splits, sets, width), like.dtype
        if fixed_shapes:
            store = xp.full(shape, blank, dtype=dtype, device=device(like))
        else:
            store = xp.empty(shape, dtype=dtype, device=device(like))
        self.whole = xp.permute_dims(store, (1, 2, 0, 3))

    def append(self, vector: Array) -> None:
        start = self.filled
        self.filled = stop = start + 1
        if self.fixed_shapes and hasattr(self.whole, "at"):  # JAX's arrays cannot be written to.
            self.whole = self.whole.at[..., start:stop, :].set(vector)
        else:
            self.whole[..., start:stop, :] = vector
        self.known = self.whole if self.fixed_shapes else self.whole[..., :stop, :]


class ScoreStack:
    """Scores are stored at their own length, beside ``divisor`` = -length**2: scaling the few
    overlaps is cheaper than scaling the scores. If the space centres, the constant comes first."""

    def __init__(
        self,
        space: Space,
        batch: tuple[int, int],
        count: int,
        passes: int,
        keep_weights: bool,
        keep_mixing: bool,
        fixed_shapes: bool,
    ) -> None:
        self.space, self.xp, self.passes = space, space.xp, passes
        self.first = int(space.has_constant)
        self._count, self._batch, self._fixed_shapes = count, batch, fixed_shapes
        length = space.residual.shape[3]
        self._scores, self._divisors = self._stack(length), self._stack(1, blank=1.0)
        # For coefficients, storing each score's metric is cheaper than applying it again.
        self._duals = None if space.by_rows else self._stack(length)
        self.keeps_weights = keep_weights
        self._weights: _Stack | None = None
        self._mixing: _Stack | None = None
        if keep_weights and keep_mixing:
            self._mixing = self._of_weights(count)
            self._unmixed = identity(self.xp, space.total, count)
        if self.first:
            self._scores.append(1.0)
            self._divisors.append(-space.total[..., None])

    def _stack(self, width: int, blank: float = 0.0) -> _Stack:
        shape = (*self._batch, self.first + self._count, width)
        return _Stack(self.xp, self.space.total, shape, self._fixed_shapes, blank)

    def _of_weights(self, width: int) -> _Stack:
        stack = self._stack(width)
        if self.first:
            stack.append(0.0)  # The constant is made of no variables.
        return stack

    def orthogonalise(self, t: Array, mixing: Array = None) -> tuple[Array, Array]:
        """Scores (S, G, ., d) less their parts in the earlier ones, and the same for a mixing."""
        known, divisors = self._scores.known, self._divisors.known
        for _ in range(0 if known is None else self.passes):
            if self._duals is None:
                parts = self.space.metric(t) @ known.mT  # (S, G, ., a)
            else:
                parts = t @ self._duals.known.mT
            parts /= divisors.mT
            # Over one earlier score a stack of matrix products is several times slower.
            t, before = parts * known if known.shape[2] == 1 else parts @ known, t
            t += before  # In place, to stay in cache.
            if mixing is not None:
                mixing = mixing + parts @ self._mixing.known  # type: ignore[union-attr]
        return t, mixing

    def purged(self, residual: Array) -> Array:
        """Residuals (S, G, r, d) less what rounding has left in them of the earlier scores."""
        parts = (residual @ self._scores.known.mT) / self._divisors.known.mT
        if self._duals is None:
            return residual + self.space.metric(parts @ self._scores.known)
        return residual + parts @ self._duals.known

    def add(self, t: Array, w: Array) -> tuple[Array, Array, Array]:
        """Orthogonalise and keep the score of weights w. Gives it, its metric and its divisor."""
        if self._mixing is None:
            t = self.orthogonalise(t)[0]
        else:
            t, mixing = self.orthogonalise(t, self._unmixed[self._mixing.filled - self.first, :])
            self._mixing.append(mixing)
        dual = self.space.metric(t)
        divisor = -self.space.tiny - self.xp.vecdot(t, dual)  # (S, G, 1)
        self._scores.append(t)
        self._divisors.append(divisor[..., None])
        if self._duals is not None:
            self._duals.append(dual)
        if self.keeps_weights:
            self._weights = self._weights or self._of_weights(w.shape[3])
            self._weights.append(w)
        return t, dual, divisor

    def contents(self) -> tuple[Array, Array, Array, Array]:
        """Scores, 1 / their squared lengths, and if they were kept, weights and their mixing."""
        own = (slice(None), slice(None), slice(self.first, None), ...)
        return (
            self._scores.whole[own],
            -1.0 / self._divisors.whole[:, :, self.first :, 0],
            self._weights and self._weights.whole[own],
            self._mixing and self._mixing.whole[own],
        )
