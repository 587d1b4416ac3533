"""The form for an X with gaps: products with X and with its mask."""

import copy

import numpy as np

from ..._engine.gaps.space import DeflatedSpace, GappySpace
from ..._ground.libraries import Array, in_row_order
from ..._splitting.subsets import Subsets
from .. import routes
from ..batch import Batch
from ..fits import Chunk
from ..gappy_fits import GappyFits
from ..job import Job
from .by_rows import SampleForm


class GappyForm(SampleForm):
    method = "factor"
    takes = "gaps"
    table = None

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        table, observed, runtime = job.problem.table, job.problem.observed, self.runtime
        assert observed is not None
        self.passes, self.by_rows, self.principal = (
            1,
            routes.regresses_by_rows(job),
            job.problem.kind.principal,
        )
        self.observed = runtime.array(observed)
        self._space = DeflatedSpace if job.careful else GappySpace
        self._hold(table.block() * self.observed)
        table.require_finite(self.row_noise)
        self.learner, self.shift, self.factor = job.problem.learner, table.shift, table.factor
        self.baseline = table.baseline
        self.kept = job.problem.columns.kept
        self.gaps = Subsets.of(~observed if self.kept is None else ~observed & self.kept)

    def _hold(self, X: Array) -> None:
        xp = self.runtime.xp
        self.X, self.row_noise = X, xp.vecdot(X, X)
        self.transposes = tuple(in_row_order(xp, matrix.T) for matrix in (X, self.observed))

    def fit(self, chunk: Chunk) -> GappyFits:
        """With steps that learn, a chunk has one training set, and X is made anew for it."""
        if self.learner is None:
            return GappyFits(self, chunk)
        form, counts = copy.copy(self), chunk.batch[:1].training_weights()
        X = self.learner.stack(self.runtime, counts, self.weights, None)[0][0, ...]
        X = X if self.shift is None else X - self.shift
        X = X if self.factor is None else X * self.factor
        form._hold(self.runtime.xp.where(self.observed > 0, X, 0.0))
        return GappyFits(form, chunk)

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> GappySpace:
        runtime, training = self.runtime, self._training(batch, responses)
        space = self._space(runtime.xp, training, self.X, self.observed)
        factors, counts = self.column_factors(batch), None
        if self.kept is not None and factors.given is None:
            factors = factors._replace(given=runtime.array(self.kept))
        if self.scale:
            counts = batch.training_weights()
            counts = runtime.array(counts if self.weights is None else counts * (self.weights > 0))
        space.start(factors, counts, self.baseline, responses[0].shape[0])
        return space

    def to_variables(self, space: GappySpace, w: Array) -> Array:
        return w

    def rows_of(self, index: np.ndarray) -> tuple[Array, Array]:
        """X and its mask, each (S, m, p), at the rows ``index`` (S, m)."""
        xp, rows = self.runtime.xp, self.runtime.index(np.maximum(index, 0).ravel())
        x, mask = (xp.take(matrix, rows, axis=0) for matrix in (self.X, self.observed))
        return xp.reshape(x, (*index.shape, -1)), xp.reshape(mask, (*index.shape, -1))
