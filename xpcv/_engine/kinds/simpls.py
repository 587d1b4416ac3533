"""SIMPLS (de Jong 1993). With one response it is PLS, and is fitted as that."""

from ..._ground.libraries import Array
from ..linalg import leading_vector, reciprocal
from ..recurrence import Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Settings
from .pls import PLS, Blending, response_span


class SIMPLS(PLS):
    name = "simpls"
    takes_gaps = False

    def rule_for_several(self, space: Space, settings: Settings) -> Rule:
        return OffLoadings(space, settings.scale_y)

    def products(self, responses: int) -> int:
        return responses + 2 * (responses > 1)

    def tolerates_squaring(self, responses: int) -> bool:
        return responses == 1  # The audit does not see what the projection cancels.


class OffLoadings(Blending):
    """The weights of largest covariance among those orthogonal to all earlier X loadings."""

    def __init__(self, space: Space, scale_y: bool) -> None:
        super().__init__(space)
        self.y_factor: Array = space.y_inverse_sd()[..., None] if scale_y else None
        self.span = response_span(space, None if self.y_factor is None else self.y_factor.mT)
        self.basis: Array = None  # (S, G, a, .) orthonormal, with the loadings' span

    def _off_basis(self, w: Array) -> Array:
        for _ in range(0 if self.basis is None else 2):  # Once loses digits.
            w = w - self.space.weight_products(w, self.basis) @ self.basis
        return w

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        # X'Y differs from this by loadings, which are taken off anyway.
        span, y_factor = self.span, self.y_factor if self.span is None else None
        w = self._off_basis(self.space.weights(residual if span is None else span @ residual))
        w = w if y_factor is None else w * y_factor
        blend = leading_vector(self.space.xp, self.space.weight_products(w, w))
        of_responses = blend if span is None else blend @ span
        self.blends.append(of_responses if y_factor is None else blend * y_factor.mT)
        return blend @ w

    def follow(self, covariance: Array, step: Array, dual: Array) -> None:
        space, xp = self.space, self.space.xp
        loading = self._off_basis(space.weights(dual))
        loading = loading * reciprocal(xp, xp.sqrt(space.weight_products(loading, loading)))
        self.basis = loading if self.basis is None else xp.concat([self.basis, loading], axis=2)
