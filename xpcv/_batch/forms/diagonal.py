"""The covariance form for splits that change few rows. On X's singular vectors X'X is diagonal, so
a component costs no matrix product but with those rows. For a few components, a product with X'X
as it is costs less than finding those vectors; and on the steepest spectra it keeps more digits."""

import numpy as np

from ..._engine.linalg import descending_eigh, flat, identity, times
from ..._engine.variable_space import Covariance, Sums, VariableSpace, row_sums
from ..._ground.libraries import Array
from ..._ground.splits import Splits
from ..costs import (
    FEWEST_ROWS,
    REFIT_SVDS,
    SECULAR_CALLS,
    SECULAR_PASSES,
    SVD,
    Footprint,
    Work,
    prices_of,
)
from ..factors import factor_of, graded_rows, singular_axes
from ..job import Job
from ..spectrum import DIAGONALISABLE, ONE_EIGH, Spectrum
from .by_variables import CovarianceForm, covariance_model_size, covariance_work

# Of X's sum of squares. It keeps a fit to the large directions, whose coefficients are small.
_RIDGE = 1e-6


def _is_secular(job: Job) -> bool:
    return job.problem.kind.principal and job.removes_one and not job.has_column_factors


def _rotating(job: Job) -> Work:
    """Of finding the singular vectors, taking each split's rows to them, and refining X'y."""
    n, p = job.problem.table.n, job.problem.table.p
    return Work(job.splits * job.changed * p * p, elementwise=2 * n * p, eigh=2 * p**3)


def _unrotated(job: Job) -> Work:
    """Of a product with X'X as it is for each component."""
    rows = job.components * max(job.splits * job.sets, FEWEST_ROWS)
    return Work(rows * job.problem.table.p**2)


def _repays_rotating(job: Job) -> bool:
    return _rotating(job).priced(prices_of(job)) < _unrotated(job).priced(prices_of(job))


def _is_exacting(job: Job) -> bool:
    """Whether it needs every singular value to its last digit, and not only the leading ones."""
    return job.careful or job.problem.kind.principal or not job.problem.tolerates_squaring


def _spectrum(job: Job) -> Spectrum:
    return Spectrum.of(job.problem.table, job.components, by_rows=False)


def _is_too_steep(job: Job) -> bool:
    return _spectrum(job).exceeds(DIAGONALISABLE)


def _rotates(job: Job) -> bool:
    if _is_exacting(job):
        return True
    return not _is_too_steep(job) and (_spectrum(job).split_size > 0 or _repays_rotating(job))


class DiagonalForm(CovarianceForm):
    @classmethod
    def suits(cls, job: Job) -> bool:
        if not super().suits(job):
            return False
        # Where the audit is blind, X'y must not start out far larger than it ends.
        return job.problem.tolerates_squaring or (job.problem.center and not _is_too_steep(job))

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        n, p = job.problem.table.n, job.problem.table.p
        metrics = job.components * job.splits * max(job.sets, FEWEST_ROWS)
        parts = [
            *covariance_work(job),
            # Asking takes a sketch, which is wasted if another form wins, as one does on few folds.
            _unrotated(job) if job.removes_one and not _rotates(job) else _rotating(job),
            Work(multiply_adds=metrics * 2 * (job.changed + 2) * p),
        ]
        if _is_secular(job):
            passes = SECULAR_PASSES * job.splits * job.components * p
            parts.append(Work(2 * n * p * p, 0, passes, eigh=SVD * p**3, calls=SECULAR_CALLS))
        elif job.problem.kind.principal:
            svds = job.splits * (job.careful or _spectrum(job).exceeds(ONE_EIGH))
            parts.append(
                Work(2 * n * p * p, eigh=(job.splits + SVD * svds) * p**3, svds=svds or REFIT_SVDS)
            )
        return parts

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        table = job.problem.table
        p = table.p
        shared = 7.0 * p * p + 2.0 * min(table.n * p, table.block_size)
        split = job.changed * (4.0 + 3.0 * p)
        if job.problem.kind.principal:
            split += 8.0 * job.components * p if _is_secular(job) else 7.0 * p * p
        operand = p * p if job.needs_variables else 0
        return Footprint(shared, split, covariance_model_size(job), p, operand)

    def __init__(self, job: Job) -> None:
        super().__init__(job, on_mean=job.problem.center)
        xp, table, weights = self.runtime.xp, self.centred, job.problem.device_weights()
        exacting = _is_exacting(job)
        rotation = None if exacting else _spectrum(job).rotation()
        gram, poles = table.gram(weights, None if rotation is None else rotation.of), None
        magnitude = self._magnitude(gram)
        if not _rotates(job):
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
            factor = factor_of(gram, self.runtime) @ rotation.matrix(xp).T
            values, axes, _ = singular_axes(table, factor, magnitude)
            of_rest = xp.sort(xp.linalg.diagonal(gram))[: table.p - rotation.left.shape[1]]
            unresolved = xp.sum(of_rest) / table.p
        self.shared = Covariance(values * 1.0, unresolved, magnitude, axes * 1.0, poles)

    def _part_sums(self, y: Array) -> Sums:
        xp, weights = self.runtime.xp, self._row_weights()
        weighted, xy = y * weights, self._covariances(y, weights)
        of_y = xp.sum(weighted, axis=2), xy, weighted @ y.mT
        whole = xp.sum(weights)[None], self.runtime.zeros(1, 1, xy.shape[2])  # Only means need x.
        return Sums(*whole, *(own[None, ...] for own in of_y))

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

    def _changes(self, splits: Splits, y: Array, by_part: Sums) -> tuple[Sums, tuple[Array, Array]]:
        rows, own_y = (
            self._rotated(self.centred.rows(splits.changed)),
            self._responses_at(y, splits.changed),
        )
        poles = self.shared.poles
        if poles is not None and poles.shape[0] < rows.shape[-1]:
            # Past X's rank a row is rounding error, which would make a split's X'X indefinite.
            rows = rows * self.runtime.array(np.arange(rows.shape[-1]) < poles.shape[0])
        weights = self.runtime.array(splits.removed_weights(self.weights))
        return row_sums(self.runtime.xp, rows, own_y, weights, weights), (rows, weights)

    def held_out_scores(self, space: VariableSpace, scores: Array, splits: Splits) -> Array:
        rows = space.changed
        if splits.test is not splits.changed:
            if splits.test.shape[1] > scores.shape[1] * scores.shape[2]:
                return super().held_out_scores(space, scores, splits)
            rows = self._rotated(self.centred.rows(splits.test))
        return scores @ (rows - space.x_mean).mT[:, None, ...]
