"""Regression on principal components."""

from ..._ground.libraries import Array
from ..linalg import GAP_ALLOWANCE, zeros
from ..recurrence import Extraction, Lengths, Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Kind, Settings


class PCR(Kind):
    name = "pcr"
    principal = True
    weighs_responses = False

    def rule(self, space: Space, settings: Settings) -> Rule:
        return Principal(space, settings.components)

    def products(self, responses: int) -> int:
        return 1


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

    def lengths(self, extraction: Extraction) -> Lengths:
        if self.space.by_rows:  # w = X'u for a unit eigenvector u, so |w|**2 = |t|.
            return Lengths(extraction.inverse_sizes**-0.5, 1.0)
        return Lengths(1.0, 0.0)

    def error(self, of_space: Array) -> Array:
        return of_space * (1 + self._padded(self.axes.magnification) / GAP_ALLOWANCE)

    def solver_error(self) -> Array:
        return self._padded(self.axes.error)
