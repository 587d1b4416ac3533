"""Canonical PLS. With one response it is PLS."""

from collections.abc import Callable

from ..._ground.libraries import Array
from ..linalg import leading_vector, whitener
from ..recurrence import Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Settings
from .pls import PLS, Blending


class CanonicalPLS(PLS):
    name = "cpls"
    takes_gaps = False
    weighs_responses = False
    crosses_responses = True
    has_pv_set = False

    def rule_for_several(self, space: Space, settings: Settings) -> Rule:
        return Canonical(space)

    def products(self, responses: int) -> int:
        return responses + (responses > 1)

    def tolerates_squaring(self, responses: int) -> bool:
        return responses == 1  # Whitening squares the condition number once more.

    def needs_float64(self, responses: int, is_steep: Callable[[], bool]) -> bool:
        return responses > 1  # Whitening in float32 drops weights a 500th of the largest.


class Canonical(Blending):
    """Canonical PLS (Indahl et al. 2009): among combinations of the responses' own weights, the
    one whose score has the highest canonical correlation with the responses."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.y_whitener = whitener(space.xp, space.y_cross(), balance=True)

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        space, xp = self.space, self.space.xp
        residual = self.y_whitener @ (earlier.purged(residual) if self.blends else residual)
        w = space.weights(residual)
        # Whitening w before its scores keeps each Gram matrix to one power of X's condition.
        w_whitener = whitener(xp, space.weight_products(w, w))
        w = w_whitener @ w
        t = earlier.orthogonalise(space.score(w))[0]  # (S, G, r, d)
        t_whitener = whitener(xp, t @ space.metric(t).mT)
        nearly = t_whitener @ t  # A second pass gives back the digits that squaring took.
        t_whitener = whitener(xp, nearly @ space.metric(nearly).mT) @ t_whitener
        correlation = t_whitener @ (t @ residual.mT)  # (S, G, r, r)
        best = leading_vector(xp, correlation @ correlation.mT) @ t_whitener
        self.blends.append(best @ w_whitener @ self.y_whitener)
        return best @ w
