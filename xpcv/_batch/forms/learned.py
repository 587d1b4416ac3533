"""The factor form for preprocessing that learns: each training set has an X of its own."""

from typing import Any

import numpy as np

from ..._engine.linalg import flat
from ..._engine.sample_space import FactorSpace
from ..._engine.stacked import StackedMatrix, by_split
from ..._ground.libraries import Array
from ..batch import Batch
from ..job import Job
from ..spectrum import passes
from .by_rows import SampleForm


class LearnedForm(SampleForm):
    method = "factor"
    takes = "preprocessing that learns"
    table = None

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem = job.problem
        assert problem.learner is not None
        self.learner, self.p, self.passes = problem.learner, problem.table.p, passes(job, None)
        self.rank = problem.table.n if problem.columns.kept is None else self.rank
        # Its matrices are in the table's units, but no sd has been taken out of them.
        self.pareto_sd = None if self.pareto_sd is None else np.ones(1)
        self.factor = np.full(1, problem.learned_unit)
        if problem.columns.kept is not None:
            self.factor = self.factor * problem.columns.kept
        self.by_position = problem.columns.kept is not None or job.coefficients

    def _matrices(self, batch: Batch) -> list[Array]:
        """(B, n, p), one for each bundle; and what rounding took off them, if that is known."""
        runtime, starts = self.runtime, batch.starts_of_training_sets()
        distinct = batch[starts]
        stack, remainder = self.learner.stack(
            runtime, distinct.training_weights(), self.weights, distinct.y_orders()
        )
        if (self.by_position or batch.subsets is not None) and stack.shape[2] != self.p:
            raise ValueError(
                f"preprocess gives {self.p} columns for all rows, but {stack.shape[2]} for some of "
                "them, so its variables have no fixed meaning; use steps that keep the same "
                "columns."
            )
        bundle, parts = batch.bundle(by_rows=True), [stack] + [remainder] * (remainder is not None)
        if bundle * len(starts) < len(batch):
            of_bundle = np.searchsorted(starts, np.arange(0, len(batch), bundle), "right") - 1
            parts = [runtime.xp.take(part, runtime.index(of_bundle), axis=0) for part in parts]
        if (self.factor != 1).any():
            parts = [part * runtime.array(self.factor) for part in parts]
        return parts

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> FactorSpace:
        xp, size, (stack, *remainder) = self.runtime.xp, len(batch), self._matrices(batch)
        W = self.training_weights(batch[:: size // stack.shape[0]])[:, None, :]
        mean = (W @ stack) / xp.sum(W, axis=-1, keepdims=True)  # (B, 1, p)
        centred = sum(remainder, stack - mean)
        stack, baseline = centred if self.center else stack, mean[:, 0, :]
        # The baseline was there while the step rounded.
        noise = baseline * baseline * (1 / stack.shape[1] + 1 / stack.shape[2])
        norms = xp.vecdot(stack, stack) + xp.sum(noise, axis=1, keepdims=True)
        training = self._training(batch, responses, by_split(xp, norms, size))
        space = FactorSpace(xp, training, StackedMatrix(xp, stack.mT))
        if self.has_column_factors:
            baseline, noise = by_split(xp, baseline, size), by_split(xp, noise, size)
            near_centre = StackedMatrix(xp, centred.mT)
            space.multiply_columns(self.column_factors(batch), near_centre, baseline, noise)
        return space

    def to_variables(self, space: FactorSpace, w: Array) -> Array:
        return w

    def x_mean(self, space: Any) -> Array:
        return space.x_mean(space.X) * float(self.center)

    def x_loadings(self, space: Any, scores: Array) -> Array:
        return flat(self.runtime.xp, space.X.left, space.metric(scores))

    def rows(self, space: FactorSpace, index: np.ndarray) -> Array:
        return space.rows_at(self.runtime.index(np.maximum(index, 0)))
