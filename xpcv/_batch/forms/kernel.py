"""The kernel form: one peeled X X' serves every model, and p drops out."""

import itertools
import math

from ..._engine.linalg import flat
from ..._engine.sample_space import KernelSpace
from ..._ground.libraries import Array
from ..batch import Batch
from ..factors import kernel_of, row_baseline_noise
from ..job import Job
from ..spectrum import ONE_EIGH, Spectrum, passes
from .by_rows import SampleForm


class KernelForm(SampleForm):
    method = "kernel"
    remakes_weights = True
    float32_fall = math.inf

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

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        table = job.problem.table
        self.kernel = kernel_of(table, job.components)
        self.row_noise = self.kernel.norms + row_baseline_noise(table)
        self.table = table if job.coefficients else None
        self.passes = passes(job, Spectrum.of(table, job.components, by_rows=True))
        self.magnifies_rounding = self.kernel.leading is not None
        is_provisional = job.settings.provisional
        self.lone_rows = self.kernel.lone_rows(self.runtime.xp) if is_provisional else None

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> KernelSpace:
        space = KernelSpace(self.runtime.xp, self._training(batch, responses), self.kernel)
        space.lone_rows = self.lone_rows
        return space

    def to_variables(self, space: KernelSpace, w: Array) -> Array:
        assert self.table is not None
        return flat(self.runtime.xp, self.table.left, w)

    def in_variables(
        self, space: KernelSpace, batch: Batch, weights: Array, scores: Array = None
    ) -> tuple[Array, ...]:
        assert self.table is not None
        xp, size, total = self.runtime.xp, space.W.shape[0], space.total[..., None]
        parts = [weights, space.W * (float(self.center) / total)]
        parts += [] if scores is None else [space.metric(scores)]
        rows = [xp.reshape(part, (size, -1, part.shape[3])) for part in parts]
        U = xp.reshape(xp.concat(rows, axis=1), (-1, self.table.n))
        together = xp.reshape(self.table.left(U), (size, -1, self.table.p))
        stops = itertools.accumulate(row.shape[1] for row in rows)
        products = tuple(
            xp.reshape(together[:, stop - flattened.shape[1] : stop, :], (*part.shape[:3], -1))
            for part, flattened, stop in zip(parts, rows, stops)
        )
        if scores is None:
            return products
        squares = self.table.left(space.W[:, 0, 0, :], squared=True)
        return *products, squares[:, None, None, :] - total * products[1] ** 2

    def residuals_of_all_rows(self, space: KernelSpace, scores: Array) -> Array:
        return space.residual_squares(scores)
