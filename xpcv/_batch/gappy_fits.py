"""One chunk of models of an X with gaps. Test rows are scored anew for each count."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._engine.discriminant import ClassMoments
from .._engine.gaps import trimmed
from .._engine.gaps.nipals import nipals
from .._ground.libraries import Array
from .._ground.threads import chunk_property, spans
from .fits import Fits
from .forms.gappy import GappyForm


class _Verdict(NamedTuple):
    error: Array
    ran_out: Array


class GappyFits(Fits):
    form: GappyForm
    space: Any

    def _fit(self) -> None:
        recipe, settings = self.recipe, self.recipe.settings(self.form, self.splits, 1)
        path = nipals(self.space, settings, recipe.kind.supervised, self._ranks(recipe))
        self.path, self.components, self.audit = path, path, _Verdict(path.error, path.ran_out)  # type: ignore[assignment]

    @chunk_property
    def test_rows(self) -> tuple[Array, Array]:
        """Centred and scaled with zero in the gaps, and their mask; each (S, 1, m, p)."""
        x, mask = (own[:, None, ...] for own in self.form.rows_of(self.splits.test))
        return (x - self.space.centre) * self.space.column_factor * mask, mask

    def _gaps(self, test: np.ndarray) -> tuple[Array, Array]:
        """The columns (S, m, g) of each row's gaps, and 0 where those are only padding."""
        columns, p = self.form.gaps.part(test.ravel()).columns(), self.form.X.shape[1]
        columns = columns.reshape(*test.shape, -1)
        return self.runtime.index(columns % p), self.runtime.array(columns < p)

    def regressions(self) -> Iterator[tuple[Array, Array]]:
        """G and H'H (S, m, G, a, a) of each test row's trimmed score regression, for a from 1."""
        xp, form, path, test = self.xp, self.form, self.path, np.maximum(self.splits.test, 0)
        (size, sets, count, n), gaps = path.scores.shape, form.gaps.widest
        shared: trimmed.Regressions
        if form.by_rows:
            shared = trimmed.ThroughRows(self.space, path, form.transposes)
            each = 6 * sets * count * gaps + 2 * (sets * count + gaps) * n
        else:
            shared = trimmed.ThroughVariables(self.space, path)
            each = sets * gaps * (count * (count + 10) + 2 * gaps)
        some_rows = spans(test.shape[1], self.runtime.block_size // (size * each))
        overlaps, by_part = zip(*(shared.of(*self._gaps(test[:, some])) for some in some_rows))
        overlap, noises = (
            xp.concat(overlaps, axis=1),
            [xp.concat(own, axis=1) for own in zip(*by_part)],
        )
        in_model = xp.astype(self.space.column_factor > 0, overlap.dtype)
        has_gaps = xp.vecdot(1 - self.test_rows[1], in_model)[:, 0, :, None, None, None] > 0
        for a, noise in enumerate(noises, 1):
            yield overlap[..., :a, :a], xp.where(has_gaps, noise, 0.0)

    @chunk_property
    def unit_scores_by_count(self) -> list[Array]:
        """The test rows', (S, G, a, m), for a from 0."""
        xp, cut = self.xp, self.path.rotations @ self.test_rows[0].mT  # (S, G, A, m)
        out, by_row = [cut[:, :, :0, :]], xp.permute_dims(cut, (0, 3, 1, 2))[..., None]
        for a, (overlap, noise) in enumerate(self.regressions(), 1):
            scores = trimmed.regress(xp, overlap, noise, by_row[..., :a, :])
            out.append(xp.permute_dims(scores[..., 0], (0, 2, 3, 1)))
        return out

    def held_out_scores(self) -> Array:
        return self.unit_scores_by_count[-1]

    def scores_of(self, rows: np.ndarray) -> Array:
        """Right for training rows only."""
        return self.xp.take(self.path.scores, self.runtime.index(rows), axis=3)

    def predictions(self) -> Array:
        by_count = enumerate(self.unit_scores_by_count)
        gains = [self.path.y_loadings[:, :, :a, :].mT @ scores for a, scores in by_count]
        return self.xp.stack(gains, axis=2) + self.space.y_mean[:, :, None, :, None]

    def held_out_distances(self, others: np.ndarray) -> tuple[Array, ...]:
        xp, (x, mask), by_count = self.xp, self.test_rows, self.unit_scores_by_count
        in_model = xp.astype(self.space.column_factor > 0, x.dtype)
        q = [
            trimmed.residual_size(xp, x - own.mT @ self.path.loadings[:, :, :a, :], mask, in_model)
            for a, own in enumerate(by_count)
        ]
        squares = [xp.sum(own * own, axis=2) for own in by_count]
        x, mask = (own[:, None, ...] for own in self.form.rows_of(others[None, :]))
        left, scores = (x - self.space.centre) * self.space.column_factor, self.scores_of(others)
        fits = (scores[:, :, :a, :].mT @ self.path.loadings[:, :, :a, :] for a in range(len(q)))
        of_others = [trimmed.residual_size(xp, left - own, mask, in_model) for own in fits]
        return xp.stack(squares, axis=2), xp.stack(q, axis=2), xp.stack(of_others, axis=2)

    def class_moments(self) -> ClassMoments:
        space, scores = self.space, self.path.scores * self.path.lengths[..., None]
        one_hot, duals = space.deviations + space.y_mean[..., None], space.metric(scores)
        return ClassMoments(space.y_mean * space.total, duals @ one_hot.mT, duals @ scores.mT)

    def scores_by_count(self) -> Iterator[Array]:
        lengths = self.path.lengths[..., None]
        return (own * lengths[:, :, :a, :] for a, own in enumerate(self.unit_scores_by_count))

    def own_coefficients(self) -> Array:
        """Those of a complete row."""
        xp, path, used = self.xp, self.path, self._components_in_use()
        overlap = (path.loadings @ path.rotations.mT) * used * used.mT
        rotations = trimmed.regress(xp, overlap, 0.0, path.rotations * used.mT)
        return self.form.own_columns(self.splits, self.scaled(path.y_loadings.mT @ rotations))
