"""One chunk of fitted models, on the device, and what methods can ask of it."""

import functools
from typing import NamedTuple

import numpy as np

from .._engine.audit import audit
from .._engine.kinds import Kind, Settings
from .._engine.linalg import reciprocal, unit
from .._engine.projection import residual_squares
from .._engine.recurrence import Rule, extract
from .._engine.space import Space
from .._ground.libraries import Array
from .._ground.splits import Splits
from .._ground.threads import spans
from .forms import Form


class Recipe(NamedTuple):
    """The model to fit."""

    kind: Kind
    components: int
    scale_y: bool
    modes: tuple[int, ...]
    coefficients: bool
    effort: int = 0
    provisional: bool = False  # Whether doubtful models can be refitted in float64.
    mean_only: bool = False

    def rule(self, space: Space, passes: int) -> Rule:
        settings = Settings(self.components, self.scale_y, self.modes, self.effort, passes > 1)
        return self.kind.rule(space, settings)


class Fits:
    """S splits x G response sets. Values are in the units of ``form.table`` and ``Responses``.

    G is ``shape`` = (P, C) flattened.
    """

    def __init__(
        self,
        form: Form,
        recipe: Recipe,
        splits: Splits,
        y: Array,
        prepared: tuple[Array, ...],
        shape: tuple[int, int],
    ) -> None:
        self.form, self.splits, self.y, self.shape = form, splits, y, shape
        self.runtime, self.xp = form.runtime, form.runtime.xp
        self.space = form.space(splits, prepared)
        count, rule = recipe.components, recipe.rule(self.space, form.passes)
        ranks = self._ranks(recipe)
        # The check on a single pass needs a residual that only real components have deflated.
        passes = form.passes if ranks is None and rule.supervised else 2
        path = extract(
            self.space, rule, count, passes, recipe.coefficients, self.runtime.fixed_shapes
        )
        self.audit = audit(self.space, rule, path, ranks, recipe.provisional)
        self.components = self.audit.components

    def _ranks(self, recipe: Recipe) -> Array:
        """(S, 1, 1) the most components that each split can hold, or None if all hold enough."""
        form, splits = self.form, self.splits
        ranks = splits.training_sizes(form.weights, distinct=True) - form.center
        if splits.subsets is not None:
            ranks = np.minimum(ranks, splits.subset_sizes())
        # What float32 finds to be X's rank is no bound on what float64 will find.
        of_x = recipe.components if recipe.provisional else form.rank
        of_x = 0 if recipe.mean_only else of_x
        if min(of_x, np.minimum.reduce(ranks)) >= recipe.components:
            return None
        return self.runtime.array(np.minimum(ranks, of_x)[:, None, None])

    def _as_unit(self, scores: Array) -> Array:
        to_unit = self.components.to_unit
        if self.space.by_rows:
            return scores * to_unit
        # Here a false score can have a negative squared length, and the next ones overflow.
        return self.xp.where(to_unit > 0, scores * to_unit, 0.0)

    def unit_scores(self) -> Array:
        """(S, G, A, d) in the space's own coordinates."""
        return self._as_unit(self.components.scores)

    def held_out_scores(self) -> Array:
        """(S, G, A, m)"""
        scores = self.components.scores
        return self._as_unit(self.form.held_out_scores(self.space, scores, self.splits))

    def predictions(self) -> Array:
        """(S, G, A + 1, r, m)"""
        gains = self.components.y_loadings[..., None] * self.held_out_scores()[..., None, :]
        out = self.xp.cumulative_sum(gains, axis=2, include_initial=True)
        out += self.space.y_mean[:, :, None, :, None]
        return out

    def held_out_y(self) -> Array:
        """(S, G, r, m)"""
        xp, test = self.xp, self.splits.test
        y = xp.take(self.y, self.runtime.index(np.maximum(test, 0).ravel()), axis=2)
        return xp.permute_dims(xp.reshape(y, (*y.shape[:2], *test.shape)), (2, 0, 1, 3))

    def held_out_residuals(self, scores: Array) -> Array:
        """(S, G, A + 1, m) the test rows' squared residuals in X, given ``held_out_scores``.

        It needs a solver made with ``residuals=True``.
        """
        xp, test, unit_scores = self.xp, self.splits.test, self.unit_scores()
        of_all_rows = self.form.residuals_of_all_rows(self.space, unit_scores)
        if of_all_rows is not None:
            return self.form.held_out_scores(self.space, of_all_rows.mT, self.splits)
        loadings = self.x_loadings()
        gram, (size, sets, _, p) = loadings @ loadings.mT, loadings.shape
        parts = [
            residual_squares(xp, self.held_out_x(some), scores[..., some].mT, loadings, gram)
            for some in spans(test.shape[1], self.runtime.block_size // (size * sets * p))
        ]
        return xp.concat(parts, axis=2).mT

    # The rest needs a solver made with ``coefficients=True``.

    @functools.cached_property
    def scaled_rotations(self) -> Array:
        """(S, G, A, p) that give the unit scores from a split's centred and scaled X."""
        return self.form.to_variables(self.space, self.components.rotations)

    def rotations(self) -> Array:
        """(S, G, A, p) that give the unit scores from the table less ``x_mean``."""
        return self.scaled(self.scaled_rotations)

    def scaled(self, x: Array) -> Array:
        """Rows (S, G, ., p) times each split's column factors, if there are any."""
        return x if self.space.column_factor is None else x * self.space.column_factor

    @functools.cached_property
    def x_mean(self) -> Array:
        return self.form.x_mean(self.space)

    def held_out_x(self, slots: slice = slice(None)) -> Array:
        """(S, 1, m, p) test rows, centred and scaled as each split's training rows."""
        assert self.form.table is not None
        return self.scaled(
            self.form.table.rows(self.splits.test[:, slots])[:, None, ...] - self.x_mean
        )

    def principal_axes(self) -> tuple[Array, Array]:
        """Unit loadings (S, 1, A, p) and the sums of squares of their scores (S, 1, A)."""
        xp, rotations = self.xp, self.scaled_rotations
        return unit(xp, rotations), reciprocal(xp, xp.vecdot(rotations, rotations))

    def x_loadings(self) -> Array:
        """(S, G, A, p) of the unit scores, for a split's centred and scaled X."""
        return self.scaled(self.form.x_loadings(self.space, self.unit_scores()))
