"""The factor form for subsets: each takes its own columns out of X, so small ones cost less."""

from typing import Any

from ..._engine.sample_space import FactorSpace
from ..._engine.space import ColumnFactors
from ..._engine.stacked import StackedMatrix, by_split
from ..._ground.libraries import Array
from ..._splitting.subsets import Subsets
from ..batch import Batch
from ..factors import baseline_noise, column_rows, row_baseline_noise
from ..job import Job
from ..spectrum import passes
from .by_rows import SampleForm

# With fewer variables than this for each component, the last ones cancel most of their digits.
_ROOMY = 8


class GatheredForm(SampleForm):
    """Its variables are the columns of each split's own subset, in order and padded with zeros."""

    method = "factor"
    table = None

    @classmethod
    def supports(cls, job: Job) -> bool:
        problem = job.problem
        by_position = problem.kind.multiway or job.residuals
        return job.has_subsets and not by_position and (problem.center or not problem.scale)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        table, xp = job.problem.table, self.runtime.xp
        self.passes, self.components = passes(job, None), job.components
        self.columns = column_rows(table)
        self.squares = self.columns[:-1, :] ** 2 if table.n * table.p <= table.block_size else None
        self.baseline_noise = row_baseline_noise(table) / table.p  # for each column
        vectors = [table.baseline, baseline_noise(table)]
        vectors += [] if self.pareto_sd is None else [self.runtime.array(self.pareto_sd)]
        self.vectors = xp.concat([xp.stack(vectors), self.runtime.zeros(len(vectors), 1)], axis=1)

    def passes_for(self, batch: Batch) -> int:
        narrow = batch.subset_sizes().min() < _ROOMY * self.components
        return 2 if narrow else self.passes

    def _row_norms(self, subsets: Subsets, stack: Array) -> Array:
        """(B, n). For all but small subsets a product with X's squares takes less than a pass."""
        price = self.runtime.profile.prices.elementwise
        if self.squares is None or price * stack.shape[1] < self.squares.shape[0]:
            return self.runtime.xp.sum(stack * stack, axis=1)
        return self.runtime.array(subsets.masks) @ self.squares

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> FactorSpace:
        runtime, xp, size = self.runtime, self.runtime.xp, len(batch)
        columns = (subsets := batch.bundled_subsets()).columns()
        index = runtime.index(columns.ravel())
        stack = xp.reshape(xp.take(self.columns, index, axis=0), (*columns.shape, -1))
        norms = self._row_norms(subsets, stack) + self.baseline_noise * columns.shape[1]
        training = self._training(batch, responses, by_split(xp, norms, size))
        space = FactorSpace(xp, training, StackedMatrix(xp, stack))
        if self.scale:
            taken = xp.reshape(xp.take(self.vectors, index, axis=1), (-1, *columns.shape))
            baseline, noise, *sd = (
                by_split(xp, taken[i, ...], size) for i in range(taken.shape[0])
            )
            factors = ColumnFactors(None, True, sd[0] if sd else None)
            space.multiply_columns(factors, space.X, baseline, noise)
        return space

    def to_variables(self, space: FactorSpace, w: Array) -> Array:
        return w

    def own_columns(self, batch: Batch, x: Array) -> Array:
        return x

    def x_mean(self, space: Any) -> Array:
        return space.x_mean(space.X) * float(self.center)
