"""One chunk of fitted models, on the device, and what methods can ask of it."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._engine.audit import accept, prune, screen
from .._engine.discriminant import ClassMoments
from .._engine.kinds import Kind, Settings
from .._engine.kinds.pls import OneResponse
from .._engine.linalg import flat, identity, reciprocal, unit
from .._engine.projection import residual_squares
from .._engine.recurrence import extract
from .._engine.rotations import last_of, realigned, summed_weights
from .._ground.libraries import Array, holds_for_all
from .._ground.splits import Splits
from .._ground.threads import chunk_property, spans
from .._ground.tiles import in_strips
from .forms import Form


@dataclass(slots=True)
class Recipe:
    """The model to fit."""

    kind: Kind
    components: int
    scale_y: bool
    modes: tuple[int, ...]
    coefficients: bool
    classes: bool = False
    effort: int = 0
    provisional: bool = False  # Whether doubtful models can be refitted in float64.
    mean_only: bool = False
    rotations: bool = True  # Whether ``coefficients`` is more than the weights.

    def settings(self, form: Form, splits: Splits, passes: int) -> Settings:
        keeps = self.kind.keeps(self.components) if splits.keeps is None else splits.keeps
        return Settings(
            self.components,
            self.scale_y,
            self.modes,
            self.effort,
            passes > 1,
            self.classes,
            None if keeps is None else form.runtime.index(np.asarray(keeps)),
            holds_for_all,
            form.is_refit,
        )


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
        self.recipe = recipe
        self.runtime, self.xp = form.runtime, form.runtime.xp
        self.space = form.space(splits, prepared)
        self._fit()

    def _fit(self) -> None:
        recipe, passes = self.recipe, self.form.passes_for(self.splits)
        settings = recipe.settings(self.form, self.splits, passes)
        self.rule = rule = recipe.kind.rule(self.space, settings)
        count = recipe.components
        ranks = self._ranks(recipe)
        # The check on a single pass needs a residual that only real components have deflated.
        passes = passes if ranks is None and rule.supervised else 2
        fixed_shapes = self.runtime.fixed_shapes
        path = extract(
            self.space, rule, count, passes, recipe.coefficients, fixed_shapes, recipe.rotations
        )
        screened = screen(self.space, rule, path, recipe.provisional)
        # The usual batch drops no component and needs no masks, but asking would wait for a GPU.
        if ranks is None and not self.runtime.place.on_gpu and holds_for_all(screened.useful):
            self.audit = accept(self.space, screened)
        else:
            self.audit = prune(self.space, rule, screened, ranks)
        self.components = self.audit.components

    def _ranks(self, recipe: Recipe) -> Array:
        """(S, 1, 1) the most components that each split can hold, or None if all hold enough."""
        form, splits = self.form, self.splits
        # What float32 finds to be X's rank is no bound on what float64 will find.
        of_x = recipe.components if recipe.provisional else form.rank
        of_x = fewest = 0 if recipe.mean_only else of_x
        if splits.subsets is not None:
            of_x = np.minimum(of_x, splits.subset_sizes())
            fewest = int(np.min(of_x))
        if min(fewest, splits.training_range(form.weights)[0] - form.center) >= recipe.components:
            return None
        of_rows = splits.training_sizes(form.weights, distinct=True) - form.center
        return self.runtime.array(np.minimum(of_rows, of_x)[:, None, None])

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
        if scores.shape[3] < self.splits.test.shape[1]:  # Scale the shorter vectors.
            return self.form.held_out_scores(self.space, self.unit_scores(), self.splits)
        return self._as_unit(self.form.held_out_scores(self.space, scores, self.splits))

    def scores_of(self, rows: np.ndarray) -> Array:
        """(S, G, A, k) the unit scores of the same k rows under every split."""
        return self.form.held_out_scores(self.space, self.unit_scores(), self._testing(rows))

    def _testing(self, rows: np.ndarray) -> Splits:
        return self.splits.but(test=np.tile(rows, (len(self.splits), 1)), fold_of=None)

    def predictions(self) -> Array:
        """(S, G, A + 1, r, m)"""
        xp, (scores, to_unit, y_loadings, *_) = self.xp, self.components
        if y_loadings.shape[3] == 1 and scores.shape[3] < self.splits.test.shape[1]:
            # Coefficients are the shorter vectors to sum.
            sums = xp.cumulative_sum(y_loadings * self.unit_scores(), axis=2, include_initial=True)
            out = self.form.held_out_scores(self.space, sums, self.splits)[..., None, :]
        else:
            if self.space.by_rows:  # Scale the loadings, which are fewer.
                y_loadings = y_loadings * to_unit
                held_out = self.form.held_out_scores(self.space, scores, self.splits)
            else:
                held_out = self.held_out_scores()
            gains = y_loadings[..., None] * held_out[..., None, :]
            out = xp.cumulative_sum(gains, axis=2, include_initial=True)
        out += self.space.y_mean[:, :, None, :, None]
        return out

    def held_out_y(self) -> Array:
        """(S, G, r, m)"""
        xp, test = self.xp, self.splits.test
        y = xp.take(self.y, self.runtime.index(self.splits.y_rows(test).ravel()), axis=2)
        return xp.permute_dims(xp.reshape(y, (*y.shape[:2], *test.shape)), (2, 0, 1, 3))

    def held_out_distances(self, others: np.ndarray) -> tuple[Array, ...]:
        """(S, G, A + 1, m) each: the test rows' squared unit scores, and squared residuals in X;
        and those residuals (S, G, A + 1, k) for k ``others``, which should be training rows.

        It needs a solver made with ``residuals=True``.
        """
        scores = self.held_out_scores()
        squares = self.xp.cumulative_sum(scores * scores, axis=2, include_initial=True)
        return squares, *self._residuals([self.splits, self._testing(others)])

    def _residuals(self, testing: list[Splits]) -> list[Array]:
        xp, form, space, unit_scores = self.xp, self.form, self.space, self.unit_scores()
        if (of_all_rows := form.residuals_of_all_rows(space, unit_scores)) is not None:
            return [form.held_out_scores(space, of_all_rows.mT, own) for own in testing]
        loadings = self.x_loadings()
        gram, (size, sets, _, p) = loadings @ loadings.mT, loadings.shape

        def of_tests(splits: Splits) -> Array:
            scores = form.held_out_scores(space, unit_scores, splits)
            parts = [
                residual_squares(
                    xp, self._x_of(splits.test[:, some]), scores[..., some].mT, loadings, gram
                )
                for some in spans(
                    splits.test.shape[1], self.runtime.block_size // (size * sets * p)
                )
            ]
            return xp.concat(parts, axis=2).mT

        return list(map(of_tests, testing))

    @chunk_property
    def _lengths(self) -> Array:
        """(S, G, A, 1) of the scores of unit weights, as in NIPALS."""
        found = self.components
        return reciprocal(self.xp, found.to_unit[..., 0] * found.weight_squares**0.5)[..., None]

    def class_moments(self) -> ClassMoments:
        """For one-hot responses, whose covariance with a centred score is its sum over a class."""
        xp, lengths = self.xp, self._lengths
        sums, unit_gram = (
            self.components.y_loadings * lengths,
            identity(xp, lengths, lengths.shape[2]),
        )
        gram = xp.broadcast_to(unit_gram * lengths**2, (*sums.shape[:3], sums.shape[2]))
        return ClassMoments(self.space.y_mean * self.space.total, sums, gram)

    def scores_by_count(self) -> Iterator[Array]:
        """The test rows' scores (S, G, a, m) at those lengths, for a from 0 to A."""
        scores = self.held_out_scores() * self._lengths
        return (scores[:, :, :count, :] for count in range(scores.shape[2] + 1))

    # The rest needs a solver made with ``coefficients=True``.

    @chunk_property
    def scaled_rotations(self) -> Array:
        """(S, G, A, p) that give the unit scores from a split's centred and scaled X."""
        form, space = self.form, self.space
        if not form.remakes_weights:
            return form.to_variables(space, self.components.rotations)
        loadings = None if self.recipe.kind.principal else self.x_loadings()
        return self.rotations_of(form.to_variables(space, self.kept_weights()), loadings)

    def rotations_of(self, weights: Array, loadings: Array) -> Array:
        """``scaled_rotations`` from the kept weights and the loadings, in the variables.
        Principal components need no loadings."""
        mixing = self.components.mixing
        if self.form.remakes_weights:
            mixing = realigned(self.xp, mixing, weights, loadings)
        return in_strips(lambda some: mixing @ weights[..., some], weights, self.runtime)

    def coefficients(self, y_loadings: Array) -> Array:
        """(S, G, r, p) for the table's units, given (S, G, r, A) of the unit scores."""
        xp, form, found = self.xp, self.form, self.components
        if form.magnifies_rounding and form.passes > 1:  # Too much for the correction below.
            return y_loadings @ self.scaled(self.scaled_rotations)

        def summed(shares: Array) -> Array:
            # Summed first, the components make r rows to take to the variables, and not A.
            return form.to_variables(self.space, shares @ found.mixing @ found.weights)

        coef = summed(y_loadings)
        if form.magnifies_rounding:
            # X's largest directions magnify that product's rounding error. The fitted values show
            # how much of each score it added, and so small a correction is rounded far less.
            assert form.table is not None
            fitted = self.space.metric(flat(xp, form.table.right, coef))
            excess = fitted @ self.unit_scores().mT - y_loadings
            coef -= summed(xp.where(y_loadings != 0, excess, 0.0))
        return self.scaled(coef)

    def scaled(self, x: Array) -> Array:
        """Rows (S, G, ., p) times each split's column factors, if there are any."""
        return x if self.space.column_factor is None else x * self.space.column_factor

    @chunk_property
    def x_mean(self) -> Array:
        return self.form.x_mean(self.space)

    def held_out_x(self, slots: slice = slice(None)) -> Array:
        """(S, 1, m, p) test rows, centred and scaled as each split's training rows."""
        return self._x_of(self.splits.test[:, slots])

    def _x_of(self, index: np.ndarray) -> Array:
        return self.scaled(self.form.rows(self.space, index)[:, None, ...] - self.x_mean)

    def kept_weights(self) -> Array:
        """(S, G, A, .) as the rule gave them, and zero for components that were dropped."""
        return self.xp.where(self.components.to_unit > 0, self.components.weights, 0.0)

    def in_variables(self) -> tuple[Array, ...]:
        """``Form.in_variables`` of the kept weights and the unit scores."""
        xp, weights, scores = self.xp, self.kept_weights(), self.unit_scores()
        of = functools.partial(self.form.in_variables, self.space, self.splits)
        if not (self.form.remakes_weights and isinstance(self.rule, OneResponse)):
            return of(weights, scores)
        kept = xp.astype(self.components.to_unit > 0, weights.dtype).mT  # (S, G, 1, A)
        last, x_mean, loadings, squares = of(last_of(xp, kept) @ weights, scores)
        y_loadings = self.components.y_loadings[..., :1].mT

        def summed(some: slice) -> Array:
            return summed_weights(xp, kept, last[..., some], y_loadings, loadings[..., some])

        return in_strips(summed, loadings, self.runtime), x_mean, loadings, squares

    def own_weights(self, weights: Array) -> Array:
        """(S, G, A, w) from the rule's weights, in the columns of each split's own subset."""
        weights = self.form.to_variables(self.space, weights)
        return self.form.own_columns(self.splits, weights)

    def own_coefficients(self) -> Array:
        """(S, G, r, w) likewise, for the table's units, each at its split's own count."""
        y_loadings = self.components.y_loadings.mT * self._components_in_use()
        return self.form.own_columns(self.splits, self.coefficients(y_loadings))

    def _components_in_use(self) -> Array:
        """(S, 1, 1, A)"""
        counts = self.splits.components
        assert counts is not None
        return self.runtime.array(np.arange(self.recipe.components) < counts[:, None, None, None])

    def explained_squares(self) -> Array:
        """(S, G, A) of y by each component, summed over the responses as the model weighs them."""
        loadings = self.components.y_loadings
        if self.recipe.scale_y and loadings.shape[3] > 1:
            loadings = loadings * self.space.y_inverse_sd()[:, :, None, :]
        return self.xp.vecdot(loadings, loadings)

    def principal_axes(self) -> tuple[Array, Array]:
        """Unit loadings (S, 1, A, p) and the sums of squares of their scores (S, 1, A)."""
        xp, rotations = self.xp, self.scaled_rotations
        return unit(xp, rotations), reciprocal(xp, xp.vecdot(rotations, rotations))

    def x_loadings(self) -> Array:
        """(S, G, A, p) of the unit scores, for a split's centred and scaled X."""
        return self.scaled(self.form.x_loadings(self.space, self.unit_scores()))
