"""Canonical PLS. With one response it is PLS."""

from collections.abc import Callable

from ..._ground.libraries import Array
from ..linalg import epsilon, leading_vector, whitener
from ..recurrence import Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Settings
from .pls import PLS, Blending

_REAL = 16.0  # A product with X counts if it is so many times its rounding error.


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
        return responses > 1  # Whitening in float32 drops short weights that are real.


class Canonical(Blending):
    """Canonical PLS (Indahl et al. 2009): among combinations of the responses' own weights, the
    one whose score has the highest canonical correlation with the responses."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.y_whitener = whitener(space.xp, space.y_cross(), balance=True)

    def _turn(self, gram: Array) -> Array:
        """Beside a huge row, X's products with unit vectors are parallel to more digits than a Gram
        matrix holds. So they are turned apart by one, and whitened by another."""
        return self.space.xp.linalg.eigh(gram)[1].mT

    def _whitener(self, gram: Array) -> Array:
        """Of products that have been turned."""
        xp = self.space.xp
        squares = xp.linalg.diagonal(gram)  # (S, G, r), rising
        # Once X has fewer directions left than there are responses, the others are noise: that of
        # the product, and what the earlier scores' own errors have left behind.
        of_earlier = epsilon(xp, gram) ** 1.2 * squares[..., -1:]
        is_real = squares > _REAL**2 * self.space.x_noise + of_earlier
        kept = xp.astype(is_real, gram.dtype)[..., None]
        return whitener(xp, gram * kept * kept.mT, balance=True)

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        return self.weights_and_score(residual, earlier)[0]

    def weights_and_score(self, residual: Array, earlier: ScoreStack) -> tuple[Array, Array]:
        """The blend is chosen for the scores as they were rounded, and made of those very ones. A
        new product would give a huge row an error that the choice has not allowed for."""
        space, xp = self.space, self.space.xp
        residual = self.y_whitener @ (earlier.purged(residual) if self.blends else residual)
        w = space.weights(residual)
        # Whitening w before its scores keeps each Gram matrix to one power of X's condition.
        turn = self._turn(space.weight_products(w, w))
        turned = turn @ w
        w_whitener = self._whitener(space.weight_products(turned, turned)) @ turn
        w = w_whitener @ w
        scores = space.score(w)  # (S, G, r, d)
        t = earlier.orthogonalise(scores)[0]
        turn = self._turn(t @ space.metric(t).mT)
        scores = turn @ scores
        t = earlier.orthogonalise(scores)[0]
        t_whitener = self._whitener(t @ space.metric(t).mT)
        correlation = t_whitener @ (t @ residual.mT)  # (S, G, r, r)
        best = leading_vector(xp, correlation @ correlation.mT) @ t_whitener
        self.blends.append(best @ turn @ w_whitener @ self.y_whitener)
        return best @ turn @ w, best @ scores
