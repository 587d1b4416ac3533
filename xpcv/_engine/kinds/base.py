"""What the rest of xpcv may know of a kind of model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._ground.libraries import Array, Namespace
from ..._ground.spelling import ArgumentError, spelt
from ..linalg import identity
from ..recurrence import Rule
from ..space import Space


@dataclass(frozen=True)
class Settings:
    """How all models of a batch are fitted, whatever their kind."""

    components: int
    scale_y: bool = False
    modes: tuple[int, ...] = ()  # the shape of a sample
    one_hot: bool = False  # whether the responses stand for classes
    mean_only: bool = False  # A model of no components is fitted as one whose only one is dropped.
    keeps_weights: bool = False
    keeps_mixing: bool = True  # which makes rotations of the weights
    fixed_shapes: bool = False  # as in ``ScoreStack``
    passes: int = 1  # of Gram-Schmidt
    effort: int = 0  # one of ``Kind.efforts``
    provisional: bool = False  # whether doubtful models can be refitted in float64
    looks_ahead: bool = False  # whether the audit wants the lengths of one component more
    refit: bool = False  # whether a quicker way has failed on these models
    # Whether a condition holds for all models, which lets an iteration end early. It waits for
    # the device. Without it an iteration takes ``effort`` steps.
    all_settled: Callable[[Array], bool] | None = None


class Kind:
    """A kind of model. The defaults are those of PLS."""

    name: str  # The value of ``model=``.
    supervised = True  # whether it takes a y
    principal = False  # whether its scores are principal components, which ignore y
    separate = False  # whether it takes responses apart, and models each alone
    weighs_responses = True  # whether the sizes of the responses are part of the model
    crosses_responses = False  # whether it needs ``Space.y_cross``
    multiway = False  # whether it keeps the shape of a sample, which must then have one
    needs_variables = False  # whether X X' is not enough to fit it
    has_threshold = False  # whether a small change in X can make it jump
    has_pv_set = True
    takes_gaps = False  # whether NIPALS over the observed cells fits it
    orthogonalises = False  # whether a fitted model parts its components as OPLS does
    needs_options = False  # whether it is only complete once it is ``configured``
    most_components: int | None = None

    def configured(self, keep: Any, keep_y: Any, p: int, r: int, classes: bool) -> "Kind":
        """With the options that only some kinds take, checked against the sizes of X and y."""
        for name, value in (("keep", keep), ("keep_y", keep_y)):
            if value is not None:
                raise ArgumentError(
                    name,
                    value,
                    f"does not apply to {spelt('model', self.name)}; drop it, or pass "
                    f"{spelt('model', 'spls')}.",
                )
        return self

    def for_two_classes(self) -> "Kind":
        """The simplest kind that it then equals, if it is centred."""
        return self

    def keeping(self, keep: Any) -> "Kind":
        """With the counts that a search has chosen: a tuple, or (S, A) for each split its own."""
        raise NotImplementedError

    def with_options(self, change: Callable[[Array], Array]) -> "Kind":
        """With ``change`` made to each option that has a row for each split."""
        return self

    def rule(self, space: Space, settings: Settings) -> Rule:
        raise NotImplementedError

    def products(self, responses: int) -> int:
        """Products with X X' that a component takes."""
        return min(responses, 2)

    def tolerates_squaring(self, responses: int) -> bool:
        """Whether the audit can tell what squaring X does to it."""
        return True

    def needs_float64(self, responses: int, is_steep: Callable[[], bool]) -> bool:
        """Whether float32 would cost it digits that the audit does not see, given a test of whether
        X's singular values fall steeply."""
        return False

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
