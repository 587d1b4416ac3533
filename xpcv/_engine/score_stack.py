"""The scores found so far, and orthogonalising against them."""

from typing import Any, NamedTuple

from .._ground.libraries import Array, Namespace, device
from .._ground.namespaces import primitive
from .linalg import identity
from .space import Space


class _Writable:
    """Stands in for one of JAX's arrays, which cannot be written to."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def __getitem__(self, place: Any) -> Array:
        return self._array[place]

    def __setitem__(self, place: Any, values: Array) -> None:
        self._array = self._array.at[place].set(values)


class Stacks(NamedTuple):
    """A score's metric is stored among the ``duals``, or else is ``weights`` times it."""

    scores: Array  # (S, G, components, d)
    divisors: Array  # (S, G, 1, components)
    duals: Array  # as the scores
    weights: Array  # (S, 1, 1, d)
    mixings: Array  # (S, G, components, A), or None


@primitive
def orthogonalised(
    xp: Namespace, t: Array, mixing: Array, stacks: Stacks, filled: int | None, passes: int
) -> tuple[Array, Array]:
    """Vectors (S, G, ., d) less their parts in the first ``filled`` scores; and a ``mixing`` (A,)
    less as much of those scores' own, unless it is None."""
    scores = stacks.scores[..., :filled, :]
    for _ in range(passes):
        if stacks.duals is None:
            parts = (stacks.weights * t) @ scores.mT  # (S, G, ., a)
        else:
            parts = t @ stacks.duals[..., :filled, :].mT
        parts /= stacks.divisors[..., :filled]
        # Over one earlier score a stack of matrix products is several times slower.
        t, before = parts * scores if filled == 1 else parts @ scores, t
        t += before  # In place, to stay in cache.
        if mixing is not None:
            mixing = mixing + parts @ stacks.mixings[..., :filled, :]
    return t, mixing


class ScoreStack:
    """Scores are stored at their own length, beside ``divisor`` = -length**2: scaling the few
    overlaps is cheaper than scaling the scores. If the space centres, the constant comes first.

    With ``fixed_shapes`` every product takes a whole stack, which is blank at first.
    """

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
        self.space, self.xp, self.keeps_weights = space, space.xp, keep_weights
        self.first = self._filled = int(space.has_constant)
        self._shape, self._fixed_shapes = (self.first + count, *batch), fixed_shapes
        self._passes, length = passes, space.residual.shape[3]
        self._stop = None if fixed_shapes else self.first  # of what products take
        self._scores = self._stack(length)
        self._divisors = self._stack(1, blank=1.0, order=(1, 2, 3, 0))  # (S, G, 1, components)
        # For coefficients, storing each score's metric is cheaper than applying it again.
        self._duals = None if space.by_rows else self._stack(length)
        self._weights: Array = None
        self._mixing: Array = None
        if keep_weights and keep_mixing:
            self._mixing = self._of_weights(count)
            self._unmixed = identity(self.xp, space.total, count)
        self._stacks = Stacks(self._scores, self._divisors, self._duals, space.W, self._mixing)
        if self.first:
            self._scores[..., 0, :] = 1.0
            self._divisors[..., 0] = -space.total

    def _stack(
        self, width: int, blank: float = 0.0, order: tuple[int, ...] = (1, 2, 0, 3)
    ) -> Array:
        """(S, G, components, width). Stored component first, each write is one contiguous block."""
        xp, like, shape = self.xp, self.space.total, (*self._shape, width)
        if not self._fixed_shapes:
            return xp.permute_dims(xp.empty(shape, dtype=like.dtype, device=device(like)), order)
        stack = xp.permute_dims(xp.full(shape, blank, dtype=like.dtype, device=device(like)), order)
        return _Writable(stack) if hasattr(stack, "at") else stack

    def _of_weights(self, width: int) -> Array:
        stack = self._stack(width)
        if self.first:
            stack[..., 0, :] = 0.0  # The constant is made of no variables.
        return stack

    def orthogonalise(self, t: Array, mixing: Array = None) -> tuple[Array, Array]:
        """Scores (S, G, ., d) less their parts in the earlier ones, and the same for a mixing."""
        if not self._filled:
            return t, mixing
        return orthogonalised(self.xp, t, mixing, self._stacks, self._stop, self._passes)

    def next_mixing(self) -> Array:
        """(A,) of a new score before it is orthogonalised, or None if no mixing is kept."""
        return None if self._mixing is None else self._unmixed[self._filled - self.first, :]

    def purged(self, residual: Array) -> Array:
        """Residuals (S, G, r, d) less what rounding has left in them of the earlier scores."""
        scores = self._scores[..., : self._stop, :]
        parts = (residual @ scores.mT) / self._divisors[..., : self._stop]
        if self._duals is None:
            return residual + self.space.metric(parts @ scores)
        return residual + parts @ self._duals[..., : self._stop, :]

    def keep(self, w: Array, mixing: Array, t: Array, dual: Array, divisor: Array) -> None:
        """The orthogonalised score t of weights w, with its metric and its divisor (S, G, 1)."""
        a, stop = self._filled, self._filled + 1
        if mixing is not None:
            self._mixing[..., a:stop, :] = mixing
        self._divisors[..., a] = divisor
        self._scores[..., a:stop, :] = t
        if self._duals is not None:
            self._duals[..., a:stop, :] = dual
        if self.keeps_weights:
            if self._weights is None:
                self._weights = self._of_weights(w.shape[3])
            self._weights[..., a:stop, :] = w
        self._filled, self._stop = stop, None if self._fixed_shapes else stop

    def contents(self) -> tuple[Array, Array, Array, Array]:
        """Scores, 1 / their squared lengths, and if they were kept, weights and their mixing."""
        real = (..., slice(self.first, None), slice(None))
        return (
            self._scores[real],
            -1.0 / self._divisors[:, :, 0, self.first :],
            None if self._weights is None else self._weights[real],
            None if self._mixing is None else self._mixing[real],
        )
