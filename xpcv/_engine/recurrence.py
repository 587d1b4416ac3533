"""The one recurrence behind every model: extract a component for the whole batch, and repeat.

It is PKPLS (Liland et al. 2020) with an inner product in place of indexing. Held-out entries of a
score ride along when it is orthogonalised, so no coefficients are needed to predict them.

The loop asks no questions. A model that has run out of components goes on with scores that are
all rounding error; they cannot harm the earlier ones, and the audit finds and drops them.
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple

from .._ground.libraries import Array, Namespace
from .._ground.namespaces import primitive
from .score_stack import ScoreStack
from .space import Space


@dataclass
class Lengths:
    """Squared lengths, each (S, G, A) or a number, that set the rounding error of each score."""

    weights: Array  # of w
    responses: Array  # of the u for which w = X'u, before any deflation; 0 if w was not made so
    rivals: Array = None  # of all such u, if their rounding errors can sway the choice of one


class Rule(abc.ABC):
    """How a model picks the weights of its next component."""

    space: Space
    supervised = True

    @abc.abstractmethod
    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        """w (S, G, 1, .)"""

    def weights_and_score(self, residual: Array, earlier: ScoreStack) -> tuple[Array, Array]:
        """w and X w. A rule may know a shorter way to the score, and need then give w only if the
        ``earlier`` weights are kept."""
        w = self.weights(residual, earlier)
        return w, self.space.score(w)

    def blended(self, residual: Array) -> Array:
        """The u (S, G, 1, d) for which the last weights were X'u, as it is by now. None if they
        were not made so."""
        return None

    def follow(self, covariance: Array, step: Array, dual: Array) -> None:  # noqa: B027
        """Take note that the residual has gained ``step`` (S, G, r, 1) times ``dual``."""

    @abc.abstractmethod
    def lengths(self, extraction: "Extraction") -> Lengths: ...

    def deflated(self, lengths: Lengths, unexplained: Array) -> Array:
        """The squared length (S, G, A) of the u that went through the kernel, given each response's
        sum of squares (S, G, A, r) before each component."""
        return lengths.responses

    def error(self, of_space: Array) -> Array:
        """The relative error of each component (S, G, A), given the space's own."""
        return of_space

    def solver_error(self) -> Array:
        """The relative error (S, G, A) that an iteration left, or None if there is none."""
        return None


class Ahead(NamedTuple):
    """Squared lengths (S, G, 1) of the component that would come after the last."""

    weights: Array
    score: Array


@dataclass
class Extraction:
    """What the loop leaves, with scores at their own length and nothing dropped yet."""

    scores: Array  # (S, G, A, d)
    inverse_sizes: Array  # (S, G, A) 1 / their squared lengths on the training rows
    covariances: Array  # (S, G, A, r) of each score with the residual that it met
    residual: Array  # (S, G, r, d) after the last component
    passes: int  # of Gram-Schmidt
    weights: Array = None  # (S, G, A, .) as the rule gave them
    mixing: Array = None  # (S, G, A, A) of those weights that gives the scores from undeflated X
    ahead: Ahead | None = None


@primitive
def deflated(
    xp: Namespace, residual: Array, t: Array, dual: Array, tiny: float
) -> tuple[Array, Array, Array, Array]:
    """Residuals (S, G, r, d) less their projections on the scores t (S, G or 1, 1, d), whose metric
    is ``dual``. Then the covariances (S, G, r), the multiples (S, G, r, 1) of ``dual`` that were
    added, and the divisors (S, G or 1, 1)."""
    divisor = -tiny - xp.vecdot(t, dual)
    covariance = xp.vecdot(residual, t)
    step = (covariance / divisor)[..., None]
    out = step * dual
    out += residual
    return out, covariance, step, divisor


def extract(
    space: Space,
    rule: Rule,
    count: int,
    passes: int = 1,
    keep_weights: bool = False,
    fixed_shapes: bool = False,
    keep_mixing: bool = True,
    looks_ahead: bool = False,
) -> Extraction:
    """Fit ``count`` components. A second pass keeps digits when the first cancels most of a score.

    A rule that ignores the responses gives G = 1, and its scores then serve every response set.
    The mixing is kept only with the weights.
    """
    xp, residual = space.xp, space.residual
    splits, sets, responses, _ = residual.shape
    batch = (splits, sets if rule.supervised else 1)
    earlier = ScoreStack(space, batch, count, passes, keep_weights, keep_mixing, fixed_shapes)
    covariances = []
    for _ in range(count):
        # 1. The rule picks variable weights from the response residual.
        # 2. They give a score, for training and held-out rows alike.
        w, t = rule.weights_and_score(residual, earlier)
        # 3. It is orthogonalised against the earlier scores, in the training rows' inner product.
        t, mixing = earlier.orthogonalise(t, earlier.next_mixing())
        dual = space.metric(t)
        # 4. The residual loses its projection on the score.
        residual, covariance, step, divisor = deflated(xp, residual, t, dual, space.tiny)
        earlier.keep(w, mixing, t, dual, divisor)
        rule.follow(covariance, step, dual)
        covariances.append(covariance)

    by_component = xp.reshape(xp.concat(covariances, axis=2), (splits, sets, count, responses))
    scores, inverse_sizes, weights, mixing = earlier.contents()
    ahead = None
    if looks_ahead and (u := rule.blended(residual)) is not None:
        t = earlier.orthogonalise(space.score_of_residual(u))[0]
        ahead = Ahead(abs(xp.vecdot(u, t)), xp.vecdot(t, space.metric(t)))
    return Extraction(scores, inverse_sizes, by_component, residual, passes, weights, mixing, ahead)
