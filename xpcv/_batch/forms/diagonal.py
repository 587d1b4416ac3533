"""The covariance form for splits that change few rows. On X's singular vectors X'X is diagonal, so
a component costs no matrix product but with those rows. For a few components, a product with X'X
as it is costs less than finding those vectors; and on the steepest spectra it keeps more digits."""

import numpy as np

from ..._engine.linalg import descending_eigh, flat, graded_factor, identity, times
from ..._engine.variable_space import Covariance, Sums, VariableSpace, row_sums, y_products
from ..._ground.libraries import Array
from .. import routes
from ..batch import Batch
from ..factors import graded_rows, singular_axes
from ..job import Job
from .by_variables import CovarianceForm

# Of X's sum of squares. It keeps a fit to the large directions, whose coefficients are small.
_RIDGE = 1e-6


class DiagonalForm(CovarianceForm):
    @classmethod
    def suits(cls, job: Job) -> bool:
        if not super().suits(job):
            return False
        # Where the audit is blind, X'y must not start out far larger than it ends.
        return job.problem.tolerates_squaring or (
            job.problem.center and not routes.is_too_steep(job)
        )

    def __init__(self, job: Job) -> None:
        super().__init__(job, on_mean=job.problem.center)
        xp, table, weights = self.runtime.xp, self.centred, job.problem.device_weights()
        exacting = routes.is_exacting(job)
        rotation = None if exacting else routes.variable_spectrum(job).rotation()
        gram, poles = table.gram(weights, None if rotation is None else rotation.of), None
        magnitude = self._magnitude(gram)
        if not routes.rotates(job):
            frame = None if rotation is None else rotation.matrix(xp)
            self.shared = Covariance(gram, xp.linalg.diagonal(gram) * 1.0, magnitude, frame)
            return
        if exacting:
            values, axes, poles = singular_axes(table, graded_rows(table, weights, gram), magnitude)
            self.rank, unresolved = poles.shape[0], 0.0
            if not self.needs_variables:  # Their weights leave the span of X's rows.
                values, axes = poles, axes[:, : self.rank]
        elif rotation is None:
            values, rows = descending_eigh(xp, gram)
            axes, unresolved = rows.T, values[0]
        else:
            factor = graded_factor(xp, gram) @ rotation.matrix(xp).T
            values, axes, _ = singular_axes(table, factor, magnitude)
            of_rest = xp.sort(xp.linalg.diagonal(gram))[: table.p - rotation.left.shape[1]]
            unresolved = xp.sum(of_rest) / table.p
        self.shared = Covariance(values * 1.0, unresolved, magnitude, axes * 1.0, poles)

    def _part_sums(self, y: Array) -> Sums:
        xp, weights = self.runtime.xp, self._row_weights()
        weighted, xy = y * weights, self._covariances(y, weights)
        of_y = xp.sum(weighted, axis=2), xy, y_products(xp, weighted, y, self.crossed)
        whole = xp.sum(weights)[None], self.runtime.zeros(1, 1, xy.shape[2])  # Only means need x.
        return Sums(*whole, *(sums[None, ...] for sums in of_y))

    def _covariances(self, y: Array, weights: Array) -> Array:
        """X'y (G, r, k), in step with the X'X that is kept.

        The two are rounded apart, and a small direction would take the difference for covariance.
        So y is parted as X b + e: then X'y = X'X b + X'e, where only the small e meets X itself.
        Any b will do, but the rounding error of X b grows with it.
        """
        xp, table, gram = self.runtime.xp, self.centred, self.shared.gram
        xy = self._rotated(flat(xp, table.left, y * weights))
        if self.shared.basis is None:  # So gentle a spectrum has no small direction.
            return xy
        squares = xp.abs(gram if gram.ndim == 1 else xp.linalg.diagonal(gram))
        ridge = xp.sum(squares) * _RIDGE + float(xp.finfo(y.dtype).smallest_normal)
        if gram.ndim == 1:
            b = xy / (squares + ridge)
            of_fit = b * gram
        else:
            damped = gram + ridge * identity(xp, gram, gram.shape[0])
            b = flat(xp, lambda rows: xp.linalg.solve(damped, rows.T).T, xy)
            of_fit = times(xp, b, gram)
        e = y - flat(xp, table.right, self._unrotated(b))
        return of_fit + self._rotated(flat(xp, table.left, e * weights))

    def _changes(self, batch: Batch, y: Array, by_part: Sums) -> tuple[Sums, tuple[Array, Array]]:
        rows, changed_y = (
            self._rotated(self.centred.rows(batch.changed)),
            self._responses_at(y, batch.changed),
        )
        poles = self.shared.poles
        if poles is not None and poles.shape[0] < rows.shape[-1]:
            # Past X's rank a row is rounding error, which would make a split's X'X indefinite.
            rows = rows * self.runtime.array(np.arange(rows.shape[-1]) < poles.shape[0])
        weights = self.runtime.array(batch.removed_weights(self.weights))
        return row_sums(self.runtime.xp, rows, changed_y, weights, weights, self.crossed), (
            rows,
            weights,
        )

    def held_out_scores(self, space: VariableSpace, scores: Array, batch: Batch) -> Array:
        rows = space.changed
        if batch.test is not batch.changed:
            if batch.test.shape[1] > scores.shape[1] * scores.shape[2]:
                return super().held_out_scores(space, scores, batch)
            rows = self._rotated(self.centred.rows(batch.test))
        return scores @ (rows - space.x_mean).mT[:, None, ...]
