"""The forms that square nothing: two products a component, with X or with an n x n factor of it."""

import numpy as np

from ..._engine.sample_space import FactorSpace, Operator
from ..._ground.libraries import Array
from ..._table.table import Table
from .. import routes
from ..batch import Batch
from ..factors import baseline_noise, compact_factor, row_baseline_noise, singular_axes
from ..job import Job
from ..spectrum import passes
from .by_rows import SampleForm


class FactorForm(SampleForm):
    """Products with X itself."""

    method = "factor"
    table: Table

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem, table = job.problem, job.problem.table
        self.passes = passes(job, None)  # A sketch would cost more than it saves.
        self.by_svd = problem.kind.principal and routes.by_svd(job)
        self.table, norms = self._factor(job)
        self.row_noise = norms + row_baseline_noise(table)
        self.near_centre: Operator | None = None
        if job.has_column_factors:
            self.near_centre, self.baseline = self.table, table.baseline
            self.column_noise = baseline_noise(table)
            if self.scale and not self.center:
                self.near_centre = centred = table.recentred(table.typical_row())
                self.baseline, self.column_noise = centred.baseline, centred.baseline**2

    def _factor(self, job: Job) -> tuple[Table, Array]:
        """The matrix to multiply by, and what each of its rows is rounded relative to."""
        table = job.problem.table.held()
        norms = table.row_norms()
        job.problem.table.require_finite(norms)
        return table, norms

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> FactorSpace:
        space = FactorSpace(self.runtime.xp, self._training(batch, responses), self.table)
        space.by_svd = self.by_svd
        if self.near_centre is not None:
            factors = self.column_factors(batch)
            space.multiply_columns(factors, self.near_centre, self.baseline, self.column_noise)
        return space

    def to_variables(self, space: FactorSpace, w: Array) -> Array:
        return w


class CompactForm(FactorForm):
    """For wide X, an accurate n x n factor of its kernel stands in for it. Where results are
    wanted in X's variables the factor only finds principal components.

    If each split leaves out one row, they all come from one decomposition, by the secular equation.
    """

    @classmethod
    def supports(cls, job: Job) -> bool:
        problem, table = job.problem, job.problem.table
        useful = problem.kind.principal or not job.coefficients
        return useful and table.p >= table.n and not job.needs_variables

    def __init__(self, job: Job) -> None:
        self.compact = compact_factor(job.problem.table, job.components)
        super().__init__(job)
        self.poles: Array = None
        if routes.is_compact_secular(job):
            self._rotate_to_singular_vectors(job)

    def _factor(self, job: Job) -> tuple[Table, Array]:
        xp = self.runtime.xp
        norms = xp.vecdot(self.compact, self.compact)
        table = job.problem.table if job.coefficients else Table(self.compact, self.runtime)
        # The factor's rounding errors are spread over all rows.
        return table.held(), norms + xp.mean(norms)

    def _rotate_to_singular_vectors(self, job: Job) -> None:
        xp, factor = self.runtime.xp, self.compact
        weights = self.runtime.array(job.problem.row_weights())
        if self.center:
            factor = factor - (weights @ factor) / xp.sum(weights)
        weighted, magnitude = xp.sqrt(weights)[:, None] * factor, xp.vecdot(weights, self.row_noise)
        _, axes, self.poles = singular_axes(job.problem.table, weighted, magnitude)
        self.rank = self.poles.shape[0]
        self.compact = factor @ axes[:, : self.rank]

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> FactorSpace:
        runtime, space = self.runtime, super().space(batch, responses)
        space.compact = self.compact
        if self.poles is not None:
            weight = runtime.array(batch.removed_weights(self.weights))  # (S, 1)
            if self.center:  # The new mean lies along the same row.
                weight = weight * (1 + weight / space.total[:, 0, :])
            index = runtime.index(np.maximum(batch.changed[:, 0], 0))
            removed = runtime.xp.take(self.compact, index, axis=0)
            space.leave_one_out = self.poles, runtime.xp.sqrt(weight) * removed
        return space
