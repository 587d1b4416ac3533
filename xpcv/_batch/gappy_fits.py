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

    def regressed(self, others: Array = None) -> list[Array]:
        """(S, m, G, a, 1 + k) for a from 1: each test row's scores by trimmed score regression,
        and what that makes of k ``others`` (A, k) in place of its trimmed scores."""
        xp, (x, observed) = self.xp, self.test_rows
        in_model = xp.astype(self.space.column_factor > 0, x.dtype)
        has_gaps = xp.vecdot(1 - observed, in_model)[:, 0, :, None, None, None] > 0
        sides = xp.permute_dims(self.path.rotations @ x.mT, (0, 3, 1, 2))[..., None]
        if others is not None:
            sides = xp.concat([sides, 0 * sides + others], axis=4)
        return (self._carefully if self.form.is_refit else self._quickly)(sides, has_gaps)

    def _quickly(self, sides: Array, has_gaps: Array) -> list[Array]:
        """From what all test rows share. Its error goes into the audit."""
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
        by_part = [
            list(shared.of(*self._gaps(test[:, some]), has_gaps[:, some, :, :, 0]))
            for some in some_rows
        ]
        found, worst = [], self.audit.error
        for a, parts in enumerate(zip(*by_part), 1):
            terms = trimmed.Terms(*(xp.concat(own, axis=1) for own in zip(*parts)))
            scores, error = trimmed.regress_quickly(xp, terms, sides[..., :a, :])
            worst = xp.maximum(worst, xp.max(error * xp.sqrt(self.space.total), axis=(1, 2)))
            found.append(scores)
        self.audit = _Verdict(worst, self.audit.ran_out)  # type: ignore[assignment]
        return found

    def _carefully(self, sides: Array, has_gaps: Array) -> list[Array]:
        """From the training rows' residuals themselves."""
        xp, observed, found = self.xp, self.test_rows[1], []
        size, sets, count, p = self.path.rotations.shape
        each = size * sets * count * (p + 3 * min(self.path.scores.shape[3], 2 * p) + 12 * count)
        for a in range(1, count + 1):
            R, P = self.path.rotations[:, :, :a, :], self.path.loadings[:, :, :a, :]
            F, parts = trimmed.residual_factor(self.space, a), []
            for some in spans(sides.shape[1], self.runtime.block_size // each):
                terms = trimmed.cut_terms(xp, R, P, F, observed[:, :, some, :])
                overlap, H = (xp.permute_dims(own, (0, 2, 1, 3, 4)) for own in terms)
                H = xp.where(has_gaps[:, some, ...], H, 0.0)
                parts.append(trimmed.regress(xp, overlap, H, sides[:, some, :, :a, :]))
            found.append(xp.concat(parts, axis=1))
        return found

    @chunk_property
    def unit_scores_by_count(self) -> list[Array]:
        """The test rows', (S, G, a, m), for a from 0."""
        out = [self.xp.permute_dims(own[..., 0], (0, 2, 3, 1)) for own in self.regressed()]
        return [out[0][:, :, :0, :], *out]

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
        rotations = trimmed.regress(xp, overlap, None, path.rotations * used.mT)
        return self.form.own_columns(self.splits, self.scaled(path.y_loadings.mT @ rotations))
