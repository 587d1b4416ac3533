"""The factor form for preprocessing that learns: each training set has an X of its own."""

from typing import Any

import numpy as np

from ..._engine.linalg import flat
from ..._engine.sample_space import FactorSpace
from ..._engine.stacked import StackedMatrix, by_split
from ..._ground.libraries import Array
from ..._ground.splits import Splits
from ..costs import Footprint, Work, model_size
from ..job import Job
from ..spectrum import passes
from .by_rows import SampleForm

_COPIES = 8  # that a step makes of its matrix


class LearnedForm(SampleForm):
    method = "factor"
    takes = "preprocessing that learns"
    table = None

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        table = job.problem.table
        return [Work(elementwise=job.splits * (job.components + _COPIES) * table.n * table.p)]

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        problem = job.problem
        assert problem.learner is not None
        n, p = problem.table.n, max(problem.table.p, problem.learner.x.shape[1])
        split = 6.0 * n + 8.0 * p * job.has_column_factors + 5.0 * n * p * problem.kind.principal
        split += 3.0 * job.tested * p * job.residuals
        return Footprint(n * p, split, model_size(job, n, p), n, 0, _COPIES * n * p)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem = job.problem
        assert problem.learner is not None
        self.learner, self.p, self.passes = problem.learner, problem.table.p, passes(job, None)
        self.rank = problem.table.n if problem.columns.kept is None else self.rank
        # Its matrices are in the table's units, but no sd has been taken out of them.
        is_pareto = self.pareto_sd is not None
        self.pareto_sd = np.ones(1) if is_pareto else None
        self.factor = np.full(1, problem.x_unit ** -(1 + is_pareto))
        if problem.columns.kept is not None:
            self.factor = self.factor * problem.columns.kept
        self.by_position = problem.columns.kept is not None or job.coefficients

    def _matrices(self, splits: Splits) -> Array:
        """(B, n, p), one for each bundle."""
        runtime, starts = self.runtime, splits.starts_of_training_sets()
        own = splits[starts]
        stack = self.learner.stack(runtime, own.training_counts(), self.weights, own.y_orders())
        if (self.by_position or splits.subsets is not None) and stack.shape[2] != self.p:
            raise ValueError(
                f"preprocess gives {self.p} columns for all rows, but {stack.shape[2]} for some of "
                "them, so variables cannot be chosen; use steps that keep the same columns."
            )
        bundle = splits.bundle(by_rows=True)
        if bundle * len(starts) < len(splits):
            of_bundle = np.searchsorted(starts, np.arange(0, len(splits), bundle), "right") - 1
            stack = runtime.xp.take(stack, runtime.index(of_bundle), axis=0)
        return stack * runtime.array(self.factor) if (self.factor != 1).any() else stack

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> FactorSpace:
        xp, size, stack = self.runtime.xp, len(splits), self._matrices(splits)
        W = self.training_weights(splits[:: size // stack.shape[0]])[:, None, :]
        mean = (W @ stack) / xp.sum(W, axis=-1, keepdims=True)  # (B, 1, p)
        centred = stack - mean
        stack, baseline = centred if self.center else stack, mean[:, 0, :]
        # The baseline was there while the step rounded.
        noise = baseline * baseline * (1 / stack.shape[1] + 1 / stack.shape[2])
        norms = xp.vecdot(stack, stack) + xp.sum(noise, axis=1, keepdims=True)
        training = self._training(splits, responses, by_split(xp, norms, size))
        space = FactorSpace(xp, training, StackedMatrix(xp, stack.mT))
        if self.has_column_factors:
            baseline, noise = by_split(xp, baseline, size), by_split(xp, noise, size)
            near_centre = StackedMatrix(xp, centred.mT)
            space.multiply_columns(self.column_factors(splits), near_centre, baseline, noise)
        return space

    def to_variables(self, space: FactorSpace, w: Array) -> Array:
        return w

    def x_mean(self, space: Any) -> Array:
        return space.x_mean(space.X) * float(self.center)

    def x_loadings(self, space: Any, scores: Array) -> Array:
        return flat(self.runtime.xp, space.X.left, space.metric(scores))

    def rows(self, space: FactorSpace, index: np.ndarray) -> Array:
        return space.rows_at(self.runtime.index(np.maximum(index, 0)))
