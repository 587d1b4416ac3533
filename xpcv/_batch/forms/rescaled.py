"""The forms for MSC and the linear steps after it. A split's X is one matrix with its rows
rescaled, but for a constant row; so all splits share that matrix, or its kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.linalg import flat
from ..._ground.libraries import Array, to_host
from ..._preprocess.scatter import only_rescales
from ..._table.table import Table
from ..batch import Batch
from ..job import Job
from .base import Form
from .factor import FactorForm
from .kernel import KernelForm

_HUGE = 100.0  # times the usual length


def _tables(job: Job) -> tuple[Table, Table]:
    """``Learner.rescaled_rows``, made once. The second is in the units of the problem's table."""
    problem, runtime = job.problem, job.problem.runtime
    assert problem.learner is not None
    if "rescaled" not in problem.table.derived:
        shapes, rows = problem.learner.rescaled_rows(runtime)
        shared, size = Table(rows, runtime), Table(shapes, runtime)
        size.condition(center=False, by_column=False)
        if problem.table.factor is not None:
            shared = shared.rescaled(problem.table.factor)
        problem.table.derived["rescaled"] = size.held() if size.factor is not None else size, shared
    return problem.table.derived["rescaled"]


def _has_huge_row(table: Table) -> bool:
    if "huge row" not in table.derived:
        rows = table.block()
        squares = to_host(table.runtime.xp.vecdot(rows, rows))
        table.derived["huge row"] = bool(squares.max() > _HUGE**2 * np.median(squares))
    return table.derived["huge row"]


class _Rescaled(Form):
    takes = "preprocessing that learns"

    @classmethod
    def supports(cls, job: Job) -> bool:
        problem = job.problem
        assert problem.learner is not None
        in_variables = job.needs_variables or job.coefficients or job.residuals
        is_plain = problem.center and not (in_variables or problem.kind.principal or job.careful)
        is_plain &= problem.learner.remainder is None
        return is_plain and only_rescales(problem.learner.steps) and problem.runtime.itemsize == 8

    @classmethod
    def suits(cls, job: Job) -> bool:
        """The shared matrix is not centred, and a huge test row would magnify what that costs."""
        return super().suits(job) and not _has_huge_row(_tables(job)[0])

    def __init__(self, job: Job) -> None:
        self.shapes, shared = _tables(job)
        super().__init__(replace(job, problem=job.problem.replace(table=shared, learner=None)))

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> Any:
        space: Any = super().space(batch, responses)  # type: ignore[safe-super]
        shapes = self.shapes
        space.multiply_rows(flat(space.xp, lambda W: shapes.right(shapes.left(W)), space.W))
        return space


class RescaledKernelForm(_Rescaled, KernelForm):
    pass


class RescaledFactorForm(_Rescaled, FactorForm):
    pass
