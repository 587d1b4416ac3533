"""The ``Fits`` of an X with gaps. Test rows are scored anew for each count."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._engine.discriminant import ClassMoments
from .._engine.gaps import trimmed
from .._engine.gaps.nipals import nipals
from .._ground.caching import cached
from .._ground.libraries import Array
from .._ground.threads import spans
from .fits import Chunk, Fits, Vectors

if TYPE_CHECKING:
    from .forms import GappyForm


class GappyFits(Fits):
    form: "GappyForm"

    def __init__(self, form: "GappyForm", chunk: Chunk) -> None:
        super().__init__(form, chunk)
        self.extraction = nipals(self.space, self.settings, self.kind.supervised, self.ranks)
        self.error, self.ran_out = self.extraction.error, self.extraction.ran_out

    @cached
    def test_rows(self) -> tuple[Array, Array]:
        """Centred and scaled with zero in the gaps, and their mask; each (S, 1, m, p)."""
        x, mask = (rows[:, None, ...] for rows in self.form.rows_of(self.batch.test))
        return (x - self.space.centre) * self.space.column_factor * mask, mask

    def _gaps(self, test: np.ndarray) -> tuple[Array, Array]:
        """The columns (S, m, g) of each row's gaps, and 0 where those are only padding."""
        columns, p = self.form.gaps.part(test.ravel()).columns(), self.form.X.shape[1]
        columns = columns.reshape(*test.shape, -1)
        return self.runtime.index(columns % p), self.runtime.array(columns < p)

    def regressed(self, others: Array = None) -> list[Array]:
        """(S, m, G, a, 1 + k) for a from 1: each test row's scores by trimmed score regression,
        and what that makes of k ``others`` (A, k) in place of its trimmed scores."""
        xp, (x, observed) = self.xp, self.test_rows
        in_model = xp.astype(self.space.column_factor > 0, x.dtype)
        has_gaps = xp.vecdot(1 - observed, in_model)[:, 0, :, None, None, None] > 0
        sides = xp.permute_dims(self.extraction.rotations @ x.mT, (0, 3, 1, 2))[..., None]
        if others is not None:
            sides = xp.concat([sides, 0 * sides + others], axis=4)
        return (self._carefully if self.settings.refit else self._quickly)(sides, has_gaps)

    def _quickly(self, sides: Array, has_gaps: Array) -> list[Array]:
        """From what all test rows share. Its error goes into the audit."""
        xp, form, extraction, test = (
            self.xp,
            self.form,
            self.extraction,
            np.maximum(self.batch.test, 0),
        )
        (size, sets, count, n), gaps = extraction.scores.shape, form.gaps.widest
        shared: trimmed.Regressions
        if form.by_rows:
            shared = trimmed.ThroughRows(self.space, extraction, form.transposes)
            each = 6 * sets * count * gaps + 2 * (sets * count + gaps) * n
        else:
            shared = trimmed.ThroughVariables(self.space, extraction)
            each = sets * gaps * (count * (count + 10) + 2 * gaps)
        some_rows = spans(test.shape[1], self.runtime.block_size // (size * each))
        by_part = [
            list(shared.of(*self._gaps(test[:, span]), has_gaps[:, span, :, :, 0]))
            for span in some_rows
        ]
        by_count, worst = [], self.error
        for a, parts in enumerate(zip(*by_part), 1):
            terms = trimmed.Terms(*(xp.concat(term, axis=1) for term in zip(*parts)))
            scores, error = trimmed.regress_quickly(xp, terms, sides[..., :a, :])
            worst = xp.maximum(worst, xp.max(error * xp.sqrt(self.space.total), axis=(1, 2)))
            by_count.append(scores)
        self.error = worst
        return by_count

    def _carefully(self, sides: Array, has_gaps: Array) -> list[Array]:
        """From the training rows' residuals themselves."""
        xp, observed, by_count = self.xp, self.test_rows[1], []
        size, sets, count, p = self.extraction.rotations.shape
        each = (
            size * sets * count * (p + 3 * min(self.extraction.scores.shape[3], 2 * p) + 12 * count)
        )
        for a in range(1, count + 1):
            R, P = self.extraction.rotations[:, :, :a, :], self.extraction.loadings[:, :, :a, :]
            F, parts = trimmed.residual_factor(self.space, a), []
            for span in spans(sides.shape[1], self.runtime.block_size // each):
                terms = trimmed.cut_terms(xp, R, P, F, observed[:, :, span, :])
                overlap, H = (xp.permute_dims(term, (0, 2, 1, 3, 4)) for term in terms)
                H = xp.where(has_gaps[:, span, ...], H, 0.0)
                parts.append(trimmed.regress(xp, overlap, H, sides[:, span, :, :a, :]))
            by_count.append(xp.concat(parts, axis=1))
        return by_count

    @cached
    def unit_scores_by_count(self) -> list[Array]:
        """The test rows', (S, G, a, m), for a from 0."""
        out = [self.xp.permute_dims(scores[..., 0], (0, 2, 3, 1)) for scores in self.regressed()]
        return [out[0][:, :, :0, :], *out]

    def held_out_scores(self) -> Array:
        return self.unit_scores_by_count[-1]

    def scores_of(self, rows: np.ndarray) -> Array:
        return self.xp.take(self.extraction.scores, self.runtime.index(rows), axis=3)

    def predictions(self) -> Array:
        by_count = enumerate(self.unit_scores_by_count)
        gains = [self.extraction.y_loadings[:, :, :a, :].mT @ scores for a, scores in by_count]
        return self.xp.stack(gains, axis=2) + self.space.y_mean[:, :, None, :, None]

    def held_out_distances(self, others: np.ndarray) -> tuple[Array, ...]:
        xp, (x, mask), by_count = self.xp, self.test_rows, self.unit_scores_by_count
        in_model = xp.astype(self.space.column_factor > 0, x.dtype)
        q = [
            trimmed.residual_size(
                xp, x - scores.mT @ self.extraction.loadings[:, :, :a, :], mask, in_model
            )
            for a, scores in enumerate(by_count)
        ]
        squares = [xp.sum(scores * scores, axis=2) for scores in by_count]
        x, mask = (rows[:, None, ...] for rows in self.form.rows_of(others[None, :]))
        left, scores = (x - self.space.centre) * self.space.column_factor, self.scores_of(others)
        fits = (
            scores[:, :, :a, :].mT @ self.extraction.loadings[:, :, :a, :] for a in range(len(q))
        )
        of_others = [trimmed.residual_size(xp, left - fitted, mask, in_model) for fitted in fits]
        return xp.stack(squares, axis=2), xp.stack(q, axis=2), xp.stack(of_others, axis=2)

    def class_moments(self) -> ClassMoments:
        space, scores = self.space, self.extraction.scores * self.extraction.lengths[..., None]
        one_hot, duals = space.deviations + space.y_mean[..., None], space.metric(scores)
        return ClassMoments(space.y_mean * space.total, duals @ one_hot.mT, duals @ scores.mT)

    def scores_by_count(self) -> Iterator[Array]:
        lengths = self.extraction.lengths[..., None]
        return (scores * lengths[:, :, :a, :] for a, scores in enumerate(self.unit_scores_by_count))

    def coefficients(self) -> Array:
        xp, extraction, used = self.xp, self.extraction, self._components_in_use()
        overlap = (extraction.loadings @ extraction.rotations.mT) * used * used.mT
        rotations = trimmed.regress(xp, overlap, None, extraction.rotations * used.mT)
        return self.scaled(extraction.y_loadings.mT @ rotations)

    def x_mean(self) -> Array:
        return self.space.centre

    def weights(self) -> Array:
        return self.extraction.weights

    def y_loadings(self) -> Array:
        return self.extraction.y_loadings

    def vectors(self) -> Vectors:
        xp, space, observed = self.xp, self.space, self.form.observed
        weights, rotations, loadings, scores, y_loadings, lengths, *_ = self.extraction
        left, q = (self.form.X - space.centre) * space.column_factor * observed, []
        squares, in_model = space.W @ (left * left), xp.astype(space.column_factor > 0, left.dtype)
        for a in range(scores.shape[2] + 1):
            if a:
                left = left - scores[:, :, a - 1 : a, :].mT * loadings[:, :, a - 1 : a, :]
            q.append(trimmed.residual_size(xp, left, observed, in_model) + 0 * lengths[..., :1])
        vectors = weights, rotations, loadings, y_loadings, space.y_mean
        return Vectors(space.centre, squares, *vectors, scores, xp.stack(q, axis=3), lengths)
