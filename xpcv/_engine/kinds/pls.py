"""PLS as NIPALS fits it. Several responses are modelled jointly."""

from dataclasses import replace

from ..._ground.libraries import Array
from ..._ground.tuning import MOST_SQUARED
from ..linalg import GAP_ALLOWANCE, Squared, leading_by_squaring, leading_vector, row_basis
from ..recurrence import Extraction, Lengths, Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Kind, Settings

_FIRST_RENEWAL = 4  # components


class PLS(Kind):
    name = "pls"
    takes_gaps = True

    def rule(self, space: Space, settings: Settings) -> Rule:
        responses = space.residual.shape[2]
        # The centred responses of two classes are each other's negative.
        if responses == 1 or (responses == 2 and settings.one_hot and space.center):
            return OneResponse(space)
        return self.rule_for_several(space, settings)

    def rule_for_several(self, space: Space, settings: Settings) -> Rule:
        return SeveralResponses(space, settings)


class OneResponse(Rule):
    """PLS of one response: the weights whose score covaries most with its residual."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        return self.space.weights(self.blended(residual))

    def blended(self, residual: Array) -> Array:
        return residual if residual.shape[2] == 1 else residual[:, :, :1, :]

    def weights_and_score(self, residual: Array, earlier: ScoreStack) -> tuple[Array, Array]:
        if earlier.keeps_weights or residual.shape[2] > 1:
            return super().weights_and_score(residual, earlier)
        return None, self.space.score_of_residual(residual)

    def lengths(self, extraction: Extraction) -> Lengths:
        # |w|**2 = u'X w is the covariance, as the residual u has no part in the earlier scores.
        return Lengths(abs(extraction.covariances[..., 0]), self.space.y_squares[..., :1])

    def deflated(self, lengths: Lengths, unexplained: Array) -> Array:
        return unexplained[..., 0]


class Blending(Rule):
    """A rule whose weights are those of a blend of the responses' residuals."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.blends: list[Array] = []  # (S, G, 1, r) for each component

    def blended(self, residual: Array) -> Array:
        return self.blends[-1] @ residual

    def lengths(self, extraction: Extraction) -> Lengths:
        xp = self.space.xp
        blends = xp.concat(self.blends, axis=2)  # (S, G, A, r)
        responses = xp.vecdot(blends * blends, self.space.y_squares[:, :, None, :])
        return Lengths(abs(xp.vecdot(blends, extraction.covariances)), responses)

    def deflated(self, lengths: Lengths, unexplained: Array) -> Array:
        return self.space.xp.vecdot(self.space.xp.concat(self.blends, axis=2) ** 2, unexplained)


def response_span(space: Space, y_factor: Array) -> Array:
    """(S, G, d, r) that takes responses that outnumber a score's length d to d that have the same
    covariances, with their ``y_factor`` (S, G, 1, r) or None. It is None for fewer responses.

    Deflating never leads out of it, and the best blend takes the cube of their number.
    """
    if space.residual.shape[2] <= max(space.residual.shape[3], MOST_SQUARED):
        return None
    factor = 1.0 if y_factor is None else y_factor
    return row_basis(space.xp, space.residual.mT * factor) * factor


class SeveralResponses(Blending):
    """PLS2: the weights whose score covaries most with the responses' residuals.

    The best blend of them needs X times each residual. Those products are made once, and then
    deflated along with the residuals. So a component takes two products, whatever r is; or one,
    if the same blend of the products is its score.

    Deflating leaves the rounding errors of the first residuals behind, and X's largest directions
    magnify them. So a ``careful`` fit renews the products now and then, from purged residuals;
    as does one that is not centred, whose first residuals hold the responses' means.
    """

    def __init__(self, space: Space, settings: Settings) -> None:
        super().__init__(space)
        self.y_factor = space.y_inverse_sd()[:, :, None, :] if settings.scale_y else None
        self.span = response_span(space, self.y_factor)
        self.careful = settings.passes > 1 or not space.center
        self.by_eigh = settings.refit or space.residual.shape[2] > MOST_SQUARED
        self.minds_ties = settings.provisional  # Two blends that nearly tie magnify an error.
        self.scores_from_image = space.image_holds_scores and not self.careful
        # Residuals fall most at first, and if they are not centred, at once.
        self.renewal = _FIRST_RENEWAL if space.center else 1
        self.image: Array = None
        self.spanned: Array = None  # the residual in the coordinates of ``span``
        self.squared: list[Squared] = []  # for each component's blend
        self.pending: tuple[Array, Array] | None = None

    def _next_blend(self, residual: Array, earlier: ScoreStack) -> Array:
        """Of the rows of ``image``. That of the responses themselves is added to ``blends``."""
        space = self.space
        renews = self.careful and len(self.blends) == self.renewal
        if self.pending is None or renews:
            self.renewal *= 1 + renews
            self.spanned = residual = residual if self.span is None else self.span @ residual
            self.image = space.image(earlier.purged(residual) if renews else residual)
        else:
            step, dual = self.pending
            if self.span is not None:
                step = self.span @ step
                self.spanned = residual = self.spanned + step * dual
            self.image += step * space.image(dual)
        covariances = space.covariances(residual, self.image)
        y_factor = self.y_factor if self.span is None else None
        if y_factor is not None:
            covariances *= y_factor * y_factor.mT
        if self.by_eigh:
            blend = leading_vector(space.xp, covariances)
        else:
            blend, squared = leading_by_squaring(space.xp, covariances)
            self.squared.append(squared)
        if y_factor is not None:
            blend = blend * y_factor
        self.blends.append(blend if self.span is None else blend @ self.span)
        return blend

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        self._next_blend(residual, earlier)
        return self.space.weights(self.blended(residual))

    def weights_and_score(self, residual: Array, earlier: ScoreStack) -> tuple[Array, Array]:
        if not self.scores_from_image:
            return super().weights_and_score(residual, earlier)
        blend = self._next_blend(residual, earlier)
        w = self.space.weights(self.blended(residual)) if earlier.keeps_weights else None
        return w, self.space.score_of_image(blend @ self.image)

    def follow(self, covariance: Array, step: Array, dual: Array) -> None:
        self.pending = step, dual  # After the last component there is no call for its product.

    def lengths(self, extraction: Extraction) -> Lengths:
        lengths, squares = super().lengths(extraction), self.space.y_squares
        if self.careful:
            return lengths
        if self.y_factor is not None:
            squares = squares * self.y_factor[:, :, 0, :] ** 2
        return replace(lengths, rivals=self.space.xp.sum(squares, axis=2, keepdims=True))

    def deflated(self, lengths: Lengths, unexplained: Array) -> Array:
        if self.scores_from_image:  # They have the rounding error of the first residuals' products.
            return lengths.responses
        return super().deflated(lengths, unexplained)

    def _all_squared(self) -> Squared:
        return Squared(*(self.space.xp.concat(parts, axis=2) for parts in zip(*self.squared)))

    def error(self, of_space: Array) -> Array:
        if self.by_eigh or not self.minds_ties:
            return of_space
        return of_space * (1 + self._all_squared().magnification(self.space.xp) / GAP_ALLOWANCE)

    def solver_error(self) -> Array:
        if self.by_eigh:
            return None
        return self._all_squared().error(self.space.xp, self.space.residual.shape[2])
