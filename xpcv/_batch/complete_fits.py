"""The ``Fits`` of an X with no gaps."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._engine.audit import reach
from .._engine.discriminant import ClassMoments
from .._engine.fit import fit
from .._engine.kinds.pls import OneResponse
from .._engine.linalg import flat, identity, reciprocal, unit
from .._engine.projection import residual_squares
from .._engine.rotations import last_of, realigned, summed_weights
from .._ground.caching import cached
from .._ground.libraries import Array
from .._ground.threads import spans
from .batch import Batch
from .fits import Chunk, Fits, Vectors

if TYPE_CHECKING:
    from .forms import Form


class CompleteFits(Fits):
    def __init__(self, form: "Form", chunk: Chunk) -> None:
        super().__init__(form, chunk)
        self.rule, self.audit = fit(self.space, self.kind, self.settings, self.ranks)
        self.components = self.audit.components
        self.error, self.ran_out = self.audit.error, self.audit.ran_out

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
        scores = self.components.scores
        if scores.shape[3] < self.batch.test.shape[1]:  # Scale the shorter vectors.
            held_out = self.form.held_out_scores(self.space, self.unit_scores(), self.batch)
        else:
            held_out = self._as_unit(self.form.held_out_scores(self.space, scores, self.batch))
        if self._minds_reach:
            self.error = self.audit.error * reach(self.space, held_out)
        return held_out

    @property
    def _minds_reach(self) -> bool:
        """Whether a refit would predict a far row better. By rows, its own score rides along."""
        return self.settings.provisional or not self.space.by_rows

    def scores_of(self, rows: np.ndarray) -> Array:
        return self.form.held_out_scores(self.space, self.unit_scores(), self._testing(rows))

    def _testing(self, rows: np.ndarray) -> Batch:
        return self.batch.replace(test=np.tile(rows, (len(self.batch), 1)))

    def predictions(self) -> Array:
        xp, (scores, to_unit, y_loadings, *_) = self.xp, self.components
        if y_loadings.shape[3] == 1 and scores.shape[3] < self.batch.test.shape[1]:
            # For so many rows a product sums the components fastest.
            each = y_loadings * identity(xp, scores, scores.shape[2])
            sums = xp.cumulative_sum(each, axis=2, include_initial=True)
            out = (sums @ self.held_out_scores())[..., None, :]
        else:
            if self._minds_reach:
                held_out = self.held_out_scores()
            else:  # Scale the loadings, which are fewer.
                y_loadings = y_loadings * to_unit
                held_out = self.form.held_out_scores(self.space, scores, self.batch)
            gains = y_loadings[..., None] * held_out[..., None, :]
            out = xp.cumulative_sum(gains, axis=2, include_initial=True)
        out += self.space.y_mean[:, :, None, :, None]
        return out

    def held_out_distances(self, others: np.ndarray) -> tuple[Array, ...]:
        scores = self.held_out_scores()
        squares = self.xp.cumulative_sum(scores * scores, axis=2, include_initial=True)
        return squares, *self._residuals([self.batch, self._testing(others)])

    def _residuals(self, testing: list[Batch]) -> list[Array]:
        xp, form, space, unit_scores = self.xp, self.form, self.space, self.unit_scores()
        if (of_all_rows := form.residuals_of_all_rows(space, unit_scores)) is not None:
            return [form.held_out_scores(space, of_all_rows.mT, tests) for tests in testing]
        loadings = self.x_loadings()
        gram, (size, sets, _, p) = loadings @ loadings.mT, loadings.shape

        def of_tests(batch: Batch) -> Array:
            scores = form.held_out_scores(space, unit_scores, batch)
            parts = [
                residual_squares(
                    xp, self._x_of(batch.test[:, span]), scores[..., span].mT, loadings, gram
                )
                for span in spans(batch.test.shape[1], self.runtime.block_size // (size * sets * p))
            ]
            return xp.concat(parts, axis=2).mT

        return list(map(of_tests, testing))

    @cached
    def _lengths(self) -> Array:
        """(S, G, A, 1) of the scores of unit weights, as in NIPALS."""
        components = self.components
        return reciprocal(self.xp, components.to_unit[..., 0] * components.weight_squares**0.5)[
            ..., None
        ]

    def class_moments(self) -> ClassMoments:
        """A one-hot response's covariance with a centred score is its sum over the class."""
        xp, lengths = self.xp, self._lengths
        sums, unit_gram = (
            self.components.y_loadings * lengths,
            identity(xp, lengths, lengths.shape[2]),
        )
        gram = xp.broadcast_to(unit_gram * lengths**2, (*sums.shape[:3], sums.shape[2]))
        return ClassMoments(self.space.y_mean * self.space.total, sums, gram)

    def scores_by_count(self) -> Iterator[Array]:
        scores = self.held_out_scores() * self._lengths
        return (scores[:, :, :count, :] for count in range(scores.shape[2] + 1))

    # The rest needs a solver made with ``coefficients=True``.

    @cached
    def scaled_rotations(self) -> Array:
        """(S, G, A, p) that give the unit scores from a split's centred and scaled X."""
        form, space = self.form, self.space
        if not form.remakes_weights:
            return form.to_variables(space, self.components.rotations)
        loadings = None if self.kind.principal else self.x_loadings()
        return self.rotations_of(form.to_variables(space, self.kept_weights()), loadings)

    def rotations_of(self, weights: Array, loadings: Array) -> Array:
        """``scaled_rotations`` from the kept weights and the loadings, in the variables.
        Principal components need no loadings."""
        mixing = self.components.mixing
        if self.form.remakes_weights:
            mixing = realigned(self.xp, mixing, weights, loadings)
        return mixing @ weights

    def coefficients(self) -> Array:
        xp, form, components = self.xp, self.form, self.components
        y_loadings = components.y_loadings.mT * self._components_in_use()
        if form.magnifies_rounding and form.passes > 1:  # Too much for the correction below.
            return y_loadings @ self.scaled(self.scaled_rotations)

        def summed(shares: Array) -> Array:
            # Summed first, the components make r rows to take to the variables, and not A.
            return form.to_variables(self.space, shares @ components.mixing @ components.weights)

        coef = summed(y_loadings)
        if form.magnifies_rounding:
            # X's largest directions magnify that product's rounding error. The fitted values show
            # how much of each score it added, and so small a correction is rounded far less.
            assert form.table is not None
            fitted = self.space.metric(flat(xp, form.table.right, coef))
            excess = fitted @ self.unit_scores().mT - y_loadings
            coef -= summed(xp.where(y_loadings != 0, excess, 0.0))
        return self.scaled(coef)

    @cached
    def _x_mean(self) -> Array:
        return self.form.x_mean(self.space)

    def x_mean(self) -> Array:
        return self._x_mean

    def held_out_x(self, slots: slice = slice(None)) -> Array:
        """(S, 1, m, p) test rows, centred and scaled as each split's training rows."""
        return self._x_of(self.batch.test[:, slots])

    def _x_of(self, index: np.ndarray) -> Array:
        return self.scaled(self.form.rows(self.space, index)[:, None, ...] - self._x_mean)

    def kept_weights(self) -> Array:
        """(S, G, A, .) as the rule gave them, and zero for components that were dropped."""
        return self.xp.where(self.components.to_unit > 0, self.components.weights, 0.0)

    def _in_variables(self) -> tuple[Array, ...]:
        """``Form.in_variables`` of the kept weights and the unit scores."""
        xp, weights, scores = self.xp, self.kept_weights(), self.unit_scores()
        of = functools.partial(self.form.in_variables, self.space, self.batch)
        if not (self.form.remakes_weights and isinstance(self.rule, OneResponse)):
            return of(weights, scores)
        kept = xp.astype(self.components.to_unit > 0, weights.dtype).mT  # (S, G, 1, A)
        last, x_mean, loadings, squares = of(last_of(xp, kept) @ weights, scores)
        y_loadings = self.components.y_loadings[..., :1].mT
        return summed_weights(xp, kept, last, y_loadings, loadings), x_mean, loadings, squares

    def principal_axes(self) -> tuple[Array, Array]:
        """Unit loadings (S, 1, A, p) and the sums of squares of their scores (S, 1, A)."""
        xp, rotations = self.xp, self.scaled_rotations
        return unit(xp, rotations), reciprocal(xp, xp.vecdot(rotations, rotations))

    def x_loadings(self) -> Array:
        """(S, G, A, p) of the unit scores, for a split's centred and scaled X."""
        return self.scaled(self.form.x_loadings(self.space, self.unit_scores()))

    def weights(self) -> Array:
        return self.form.to_variables(self.space, self.components.weights)

    def y_loadings(self) -> Array:
        return self.components.y_loadings

    def vectors(self) -> Vectors:
        form, space, scores = self.form, self.space, self.unit_scores()
        if self.kind.principal:
            weights, x_mean = form.in_variables(space, self.batch, self.kept_weights())
            rotations = self.rotations_of(weights, None)
            weights, loadings, squares = rotations * 1.0, rotations * 1.0, x_mean
        else:
            weights, x_mean, loadings, squares = self._in_variables()
            rotations = self.rotations_of(weights, loadings)
        q = form.residuals_of_all_rows(space, scores)
        vectors = (x_mean, squares, weights, rotations, loadings, self.y_loadings(), space.y_mean)
        return Vectors(*vectors, *(() if q is None else (scores, q)))
