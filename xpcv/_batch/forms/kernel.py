"""The kernel form: one split X X' serves every model, and p drops out."""

import itertools

from ..._engine.linalg import flat
from ..._engine.sample_space import KernelSpace
from ..._ground.libraries import Array
from ..._ground.splits import Splits
from ..._ground.table import Table
from ..costs import FEWEST_ROWS, REFIT_SVDS, Footprint, Work, model_size, recurrence_work
from ..factors import has_kernel, kernel_of, row_baseline_noise
from ..job import Job
from ..spectrum import ONE_EIGH, Spectrum, passes
from .by_rows import SampleForm


def kernel_work(job: Job) -> Work:
    """Sketching and squaring X, unless that has been done."""
    table = job.problem.table
    if has_kernel(table, job.components):
        return Work()
    cells = table.product_cost
    # A sparse X is no longer sparse once it is split.
    if cells < table.n * table.p and Spectrum.of(table, job.components, by_rows=True).split_size:
        cells = table.n * table.p
    return Work(multiply_adds=cells * (table.n / 2 + job.components), elementwise=cells, calls=120)


class KernelForm(SampleForm):
    method = "kernel"
    remakes_weights = True

    @classmethod
    def supports(cls, job: Job) -> bool:
        return not job.needs_variables

    @classmethod
    def suits(cls, job: Job) -> bool:
        problem, table = job.problem, job.problem.table
        # With more rows than variables the residual ends up in the kernel's null space, where its
        # rounding errors are all that a product finds.
        if job.careful or table.p < table.n or not problem.tolerates_squaring:
            return False
        return not (problem.kind.principal and Spectrum.of(table, job.components).exceeds(ONE_EIGH))

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        table = job.problem.table
        n, rows = table.n, job.components * max(job.products, FEWEST_ROWS)
        products = Work(multiply_adds=rows * n * n, vector_reads=job.components * n * n)
        parts = [kernel_work(job), recurrence_work(job, n), products]
        if job.coefficients:
            vectors = job.splits * job.sets * job.components
            parts.append(Work(3 * vectors * table.product_cost, elementwise=table.product_cost))
        if job.problem.kind.principal:
            cells = job.splits * n * n
            parts.append(Work(eigh=cells * n, elementwise=6 * cells, svds=REFIT_SVDS))
        return parts

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        table = job.problem.table
        n = table.n
        shared = 2.0 * n * n + min(n * table.p, table.block_size)
        split = 6.0 * n * n if job.problem.kind.principal else 4.0 * n
        return Footprint(shared, split, model_size(job, n, n), n, n * n)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        table = job.problem.table
        self.kernel = kernel_of(table, job.components)
        self.row_noise = self.kernel.norms + row_baseline_noise(table)
        self.table = table if job.coefficients else None
        self.passes = passes(job, Spectrum.of(table, job.components, by_rows=True))
        self.magnifies_rounding = self.kernel.leading is not None

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> KernelSpace:
        return KernelSpace(self.runtime.xp, self._training(splits, responses), self.kernel)

    def to_variables(self, space: KernelSpace, w: Array) -> Array:
        assert self.table is not None
        return flat(self.runtime.xp, self.table.left, w)

    def in_variables(
        self, space: KernelSpace, splits: Splits, weights: Array, scores: Array = None
    ) -> tuple[Array, ...]:
        assert isinstance(self.table, Table)
        xp, size, total = self.runtime.xp, space.W.shape[0], space.total[..., None]
        parts = [weights, space.W * (self.center / total)]
        parts += [] if scores is None else [space.metric(scores)]
        rows = [xp.reshape(part, (size, -1, part.shape[3])) for part in parts]
        U = xp.reshape(xp.concat(rows, axis=1), (-1, self.table.n))
        if scores is None:
            together = self.table.left(U)
        else:
            together, squares = self.table.left_and_squares(U, space.W[:, 0, 0, :])
        together = xp.reshape(together, (size, -1, self.table.p))
        stops = itertools.accumulate(own.shape[1] for own in rows)
        found = tuple(
            xp.reshape(together[:, stop - own.shape[1] : stop, :], (*part.shape[:3], -1))
            for part, own, stop in zip(parts, rows, stops)
        )
        if scores is None:
            return found
        return *found, squares[:, None, None, :] - total * found[1] ** 2

    def residuals_of_all_rows(self, space: KernelSpace, scores: Array) -> Array:
        return space.residual_squares(scores)
