"""What the solver and the planner ask of every form."""

import abc
from typing import Any, ClassVar

import numpy as np

from ..._engine.space import ColumnFactors, Space
from ..._ground.libraries import Array
from ..._table.table import Table
from ..batch import Batch
from ..complete_fits import CompleteFits
from ..fits import Chunk, Fits
from ..job import Job
from ..spectrum import ONE_PASS, Spectrum


class Form(abc.ABC):
    """Forms are sent to workers, so each keeps X only if its chunks need it."""

    method: ClassVar[str]  # The value of ``method=`` that names it.
    takes: ClassVar[str | None] = None  # What it alone can fit, as ``Problem.needs`` names it.
    remakes_weights: ClassVar = False  # Whether ``to_variables`` is a new product with X.
    # The steepest spectrum on which the audit can vouch for it in float32. On a steeper one, a
    # wrong cell that hardly lengthens a test row still dwarfs what the last components are made of.
    float32_fall: ClassVar[float] = ONE_PASS[4]
    magnifies_rounding = False  # Whether that loses more digits than the audit allows for.
    table: Table | None  # X, where results are wanted in its variables
    passes: int  # of Gram-Schmidt

    def __init__(self, job: Job) -> None:
        problem = job.problem
        self.runtime = problem.runtime
        self.weights, self.center = problem.weights, problem.center
        self.scale, self.pareto_sd = problem.scale, problem.columns.pareto_sd
        self.has_column_factors = job.has_column_factors
        self._takes_sds = problem.scale or problem.scale_y
        self.rank = min(problem.table.n, problem.n_variables)  # An upper bound.

    @classmethod
    @abc.abstractmethod
    def supports(cls, job: Job) -> bool:
        """Whether it can do the job at all."""

    @classmethod
    def suits(cls, job: Job) -> bool:
        """Whether ``method="auto"`` may take it: whether it can be expected to pass the audit."""
        return True

    @classmethod
    def needs_float64(cls, job: Job) -> bool:
        """Whether the job is in float32 and need not be, and that would cost digits unseen."""
        if not job.settings.provisional:
            return False
        return Spectrum.of(job.problem.table, job.components).fall > cls.float32_fall

    def fit(self, chunk: Chunk) -> Fits:
        return CompleteFits(self, chunk)

    def passes_for(self, batch: Batch) -> int:
        return self.passes

    def prepare(self, y: Array) -> tuple[Array, ...]:
        """What ``space`` needs of the responses (G, r, n), each with that leading axis G."""
        return (y,)

    @abc.abstractmethod
    def space(self, batch: Batch, responses: tuple[Array, ...]) -> Space: ...

    @abc.abstractmethod
    def held_out_scores(self, space: Any, scores: Array, batch: Batch) -> Array:
        """(S, G, A, m) at each split's test rows."""

    @abc.abstractmethod
    def to_variables(self, space: Any, w: Array) -> Array:
        """Weights in the space's coordinates as weights of the scaled variables, (..., p)."""

    @abc.abstractmethod
    def x_mean(self, space: Any) -> Array:
        """(S, 1, 1, p) training means of the table's columns; zero if not centring."""

    @abc.abstractmethod
    def x_loadings(self, space: Any, scores: Array) -> Array:
        """(S, G, A, p) in the table's units."""

    @abc.abstractmethod
    def column_squares(self, space: Any, batch: Batch) -> Array:
        """(S, 1, 1, p) the diagonal of each split's X'X, in the table's units."""

    @abc.abstractmethod
    def training_factor(self, space: Any) -> Array:
        """F (S, 1, ., p) for which F'F is each split's X'X, in the table's units."""

    def rows(self, space: Any, index: np.ndarray) -> Array:
        """(S, m, p) each split's rows ``index`` (S, m) of the table."""
        assert self.table is not None
        return self.table.rows(index)

    def own_columns(self, batch: Batch, x: Array) -> Array:
        """Vectors (S, G, ., p) in the variables, at the ``columns`` of each split's subset."""
        if batch.subsets is None or batch.subset_of is None:
            return x
        xp, (size, sets, count, p) = self.runtime.xp, x.shape
        bundles = batch.bundled_subsets().columns()
        columns = np.repeat(bundles, size // len(bundles), axis=0)[:, None, :]
        # One flat take for all models is several times faster than a take along an axis.
        cells = columns % p + np.arange(0, size * sets * p, p).reshape(size, sets, 1)
        by_vector = xp.reshape(xp.permute_dims(x, (2, 0, 1, 3)), (count, -1))
        taken = xp.take(by_vector, self.runtime.index(cells.ravel()), axis=1)
        taken = xp.reshape(taken, (count, *cells.shape))
        if (bundles == p).any():
            taken *= self.runtime.array(columns < p)
        return xp.permute_dims(taken, (1, 2, 0, 3))

    def in_variables(
        self, space: Any, batch: Batch, weights: Array, scores: Array = None
    ) -> tuple[Array, ...]:
        """``to_variables`` of the ``weights``, and ``x_mean``; if there are scores, then their
        ``x_loadings`` and the ``column_squares``. A form may find all in one pass over X."""
        vectors = self.to_variables(space, weights), self.x_mean(space)
        if scores is None:
            return vectors
        return *vectors, self.x_loadings(space, scores), self.column_squares(space, batch)

    def residuals_of_all_rows(self, space: Any, scores: Array) -> Array:
        """(S, G, n, A + 1) each row's squared residual, or None if that takes a pass over X."""
        return None

    def column_factors(self, batch: Batch) -> ColumnFactors:
        given, array = batch.column_factors(), self.runtime.array
        return ColumnFactors(
            None if given is None else array(given[:, None, None, :]),
            self.scale,
            None if self.pareto_sd is None else array(self.pareto_sd),
        )

    def training_weights(self, batch: Batch) -> Array:
        """(S, n). Zeros and ones travel as bytes, and become floats on the device."""
        runtime = self.runtime
        W = batch.training_weights()
        W = runtime.array(runtime.place.put(W) if batch.weights is None else W)
        return W if self.weights is None else W * runtime.array(self.weights)

    def training_rows(self, batch: Batch) -> Array:
        """(S, 1, 1) with repeated draws counted, or None if no sd will call for it."""
        if not self._takes_sds:
            return None
        return self.runtime.array(batch.training_sizes(self.weights, distinct=False)[:, None, None])
