"""The forms that square nothing: two products a component, with X or with an n x n factor of it."""

import numpy as np

from ..._engine.sample_space import FactorSpace, Operator
from ..._ground.libraries import Array
from ..._ground.splits import Splits
from ..._ground.table import SmallMatrix, Table
from ..costs import (
    CACHED,
    FEWEST_ROWS,
    REFIT_SVDS,
    SECULAR_CALLS,
    SECULAR_PASSES,
    STREAMED_PASSES,
    SVD,
    Footprint,
    Work,
    model_size,
    recurrence_work,
)
from ..factors import baseline_noise, compact_factor, row_baseline_noise, singular_axes
from ..job import Job
from ..spectrum import ONE_EIGH, Spectrum, passes
from .by_rows import SampleForm
from .kernel import kernel_work


def _by_svd(job: Job) -> bool:
    """Whether each split's principal components take an SVD, not a corrected ``eigh``."""
    table = job.problem.table
    return job.careful or table.p < table.n or Spectrum.of(table, job.components).exceeds(ONE_EIGH)


def _product_work(job: Job, cells: float, width: int) -> Work:
    """Of the loop, with a factor of so many cells and columns."""
    rows = 2 * job.components * max(job.products, FEWEST_ROWS)
    passes = (5 if job.coefficients else 2) * cells
    reads = 2 * job.components * cells  # BLAS packs the factor anew for each product.
    if cells > CACHED and job.splits > 1:
        passes, reads = passes + reads, 0
    if job.has_column_factors or job.coefficients:
        passes += 4 * job.splits * job.sets * job.components * width
    if job.has_subsets and job.coefficients:
        passes += 8 * job.splits * job.sets * job.components * width
    return Work(multiply_adds=rows * cells, vector_reads=reads, elementwise=passes)


def principal_work(job: Job, width: int) -> Work:
    """Of each split's own decomposition of an (n, width) factor."""
    n = job.problem.table.n
    squarings, decompositions, svds = 1, float(n**3), REFIT_SVDS
    if _by_svd(job):
        squarings, svds = 3 * (width > 2 * n), job.splits
        decompositions = SVD * n * min(n, width) ** 2 + 2 * n**3 * (width > 2 * n)
    cells = job.splits * n * width
    return Work(
        squarings * n * cells, elementwise=4 * cells, eigh=job.splits * decompositions, svds=svds
    )


class FactorForm(SampleForm):
    """Products with X itself."""

    method = "factor"
    table: Table | SmallMatrix

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        table = job.problem.table
        parts = [recurrence_work(job, table.n), _product_work(job, table.product_cost, table.p)]
        if table.n * table.p > CACHED and table.streams:
            parts.append(
                Work(elementwise=2 * job.components * STREAMED_PASSES * table.product_cost)
            )
        return [*parts, principal_work(job, table.p)] if job.problem.kind.principal else parts

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        problem, table = job.problem, job.problem.table
        n, p = table.n, table.p
        split = 4.0 * n + 8.0 * p * job.has_column_factors + 5.0 * n * p * problem.kind.principal
        shared = 2.0 * min(n * p, table.block_size)
        return Footprint(shared, split, model_size(job, n, p), n, table.product_cost)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem, table = job.problem, job.problem.table
        self.passes = passes(job, None)  # A sketch would cost more than it saves.
        self.by_svd = problem.kind.principal and _by_svd(job)
        self.table, norms = self._factor(job)
        self.row_noise = norms + row_baseline_noise(table)
        self.near_centre: Operator | None = None
        if job.has_column_factors:
            self.near_centre, self.baseline = self.table, table.baseline
            self.column_noise = baseline_noise(table)
            if self.scale and not self.center:
                self.near_centre = centred = table.recentred(table.typical_row())
                self.baseline, self.column_noise = centred.baseline, centred.baseline**2

    def _factor(self, job: Job) -> tuple[Table | SmallMatrix, Array]:
        """The matrix to multiply by, and what each of its rows is rounded relative to."""
        table = job.problem.table.for_products(job.components)
        norms = table.row_norms()
        job.problem.table.require_finite(norms)
        return table, norms

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> FactorSpace:
        space = FactorSpace(self.runtime.xp, self._training(splits, responses), self.table)
        space.by_svd = self.by_svd
        if self.near_centre is not None:
            factors = self.column_factors(splits)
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

    @staticmethod
    def _is_secular(job: Job) -> bool:
        return job.problem.kind.principal and job.removes_one and not job.careful

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        table = job.problem.table
        n, p = table.n, table.p
        cells, width = (table.product_cost, p) if job.coefficients else (n * n, n)
        parts = [recurrence_work(job, n), _product_work(job, cells, width)]
        if "compact" not in table.derived:
            parts.append(kernel_work(job))
            parts.append(Work(1.5 * n * n * p, elementwise=n * p, eigh=2 * n**3, calls=60))
        if cls._is_secular(job):
            passes = SECULAR_PASSES * job.splits * job.components * n
            parts.append(Work(elementwise=passes, eigh=SVD * n**3, calls=SECULAR_CALLS))
        elif job.problem.kind.principal:
            parts.append(principal_work(job, n))
        return parts

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        table = job.problem.table
        n = table.n
        cells, width = (table.product_cost, table.p) if job.coefficients else (n * n, n)
        shared, split = 8.0 * n * n + 2.0 * min(n * table.p, table.block_size), 4.0 * n
        if job.problem.kind.principal:
            split += 8.0 * job.components * n if cls._is_secular(job) else 5.0 * n * n
        return Footprint(shared, split, model_size(job, n, width), n, cells)

    def __init__(self, job: Job) -> None:
        self.compact = compact_factor(job.problem.table, job.components)
        super().__init__(job)
        self.poles: Array = None
        if self._is_secular(job):
            self._rotate_to_singular_vectors(job)

    def _factor(self, job: Job) -> tuple[Table | SmallMatrix, Array]:
        xp = self.runtime.xp
        norms = xp.vecdot(self.compact, self.compact)
        table = job.problem.table if job.coefficients else Table(self.compact, self.runtime)
        # The factor's rounding errors are spread over all rows.
        return table.for_products(job.components), norms + xp.mean(norms)

    def _rotate_to_singular_vectors(self, job: Job) -> None:
        xp, factor = self.runtime.xp, self.compact
        weights = self.runtime.array(job.problem.row_weights())
        if self.center:
            factor = factor - (weights @ factor) / xp.sum(weights)
        weighted, magnitude = xp.sqrt(weights)[:, None] * factor, xp.vecdot(weights, self.row_noise)
        _, axes, self.poles = singular_axes(job.problem.table, weighted, magnitude)
        self.rank = self.poles.shape[0]
        self.compact = factor @ axes[:, : self.rank]

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> FactorSpace:
        runtime, space = self.runtime, super().space(splits, responses)
        space.compact = self.compact
        if self.poles is not None:
            weight = runtime.array(splits.removed_weights(self.weights))  # (S, 1)
            if self.center:  # The new mean lies along the same row.
                weight = weight * (1 + weight / space.total[:, 0, :])
            index = runtime.index(np.maximum(splits.changed[:, 0], 0))
            removed = runtime.xp.take(self.compact, index, axis=0)
            space.leave_one_out = self.poles, runtime.xp.sqrt(weight) * removed
        return space
