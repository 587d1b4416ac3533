"""What the rest of xpcv may know of a kind of model."""

from typing import Any, NamedTuple

from ..._ground.libraries import Array, Namespace
from ..linalg import identity
from ..recurrence import Rule
from ..space import Space


class Settings(NamedTuple):
    """What a rule is told of one batch."""

    components: int
    scale_y: bool
    modes: tuple[int, ...]  # the shape of a sample
    effort: int  # one of ``Kind.efforts``
    careful: bool  # whether digits are short


class Kind:
    """A kind of model. The defaults are those of PLS."""

    name: str  # The value of ``model=``.
    supervised = True  # whether it takes a y
    principal = False  # whether its scores are principal components, which ignore y
    separate = False  # whether it takes responses apart, and models each alone
    weighs_responses = True  # whether the sizes of the responses are part of the model
    multiway = False  # whether it keeps the shape of a sample, which must then have one
    needs_variables = False  # whether X X' is not enough to fit it
    has_pv_set = True

    def rule(self, space: Space, settings: Settings) -> Rule:
        raise NotImplementedError

    def products(self, responses: int) -> int:
        """Products with X X' that a component takes."""
        return min(responses, 2)

    def tolerates_squaring(self, responses: int) -> bool:
        """Whether the audit can tell what squaring X does to it."""
        return True

    def efforts(self, modes: tuple[int, ...], responses: int) -> tuple[int, ...]:
        """Lengths of its inner iteration, each for the models that the last left unconverged."""
        return (0,)

    def score_mixing(self, xp: Namespace, weights: Array, loadings: Array) -> Array:
        """(G, A, A) that takes a fitted model's unit scores to those that it reports, from its
        unit weights and the unit scores' loadings, each (G, A, p). By default NIPALS's."""
        return identity(xp, weights, weights.shape[1]) * xp.vecdot(loadings, weights)[:, None, :]

    def attributes(self, xp: Namespace, weights: Array, modes: tuple[int, ...]) -> dict[str, Any]:
        """What it adds to a fitted model, by name: arrays, or tuples of them."""
        return {}
