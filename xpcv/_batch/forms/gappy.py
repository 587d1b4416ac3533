"""The form for an X with gaps: products with X and with its mask."""

import numpy as np

from ..._engine.gaps.space import GappySpace
from ..._ground.libraries import Array, in_row_order
from ..._ground.splits import Splits
from ..._ground.subsets import Subsets
from ..costs import CPU_PRICES, Footprint, Work
from ..job import Job
from .by_rows import SampleForm


def _routes(job: Job) -> tuple[float, float]:
    """What the test rows' regressions cost a model: through the rows, and through the variables."""
    assert job.problem.observed is not None
    (n, p), count, m = job.problem.observed.shape, job.components, job.tested
    each, gaps = CPU_PRICES.elementwise, job.problem.most_gaps()
    by_rows = m * n * count * (count + 2) * (gaps + 3 * each)
    of_gaps = m * gaps * (2 * each * (gaps + count) + count * gaps)
    return by_rows, count * (p * (n * (0.7 * p + 3 * each) + 2 * each * p) + of_gaps)


def _by_rows(job: Job) -> bool:
    by_rows, by_variables = _routes(job)
    return by_rows <= by_variables


class GappyForm(SampleForm):
    method = "factor"
    takes = "missing='skip'"
    table = None

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        cells = job.problem.table.n * job.problem.table.p
        return [Work(job.splits * job.sets * (2 * job.components**2 * cells + min(_routes(job))))]

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        n, p, count, m = job.problem.table.n, job.problem.table.p, job.components + 1, job.tested
        model = count * ((8 + 2 * job.responses) * (n + p) + m * count * (count + 6) / 3)
        model += 3 * m * p * job.residuals + 3 * n * p * job.coefficients * (m == 1)
        split, gaps = 14.0 * p + 3 * m * p, job.problem.most_gaps()
        if job.careful:
            model += 5 * n * p
        elif _by_rows(job):  # A few test rows at a time; see ``GappyFits``.
            split, model = (
                split + 2 * gaps * n,
                model + count * ((count + 5) * n + (count + 6) * p + 8 * gaps),
            )
        else:
            split, model = (
                split + 2 * n * p,
                model + 2 * n * p + count * p * (p + 2 * count + 6) + 2 * gaps * (gaps + count**2),
            )
        return Footprint(6.0 * n * p, split, model, n + p, 0)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        table, observed, runtime = job.problem.table, job.problem.observed, self.runtime
        assert observed is not None
        self.passes, self.by_rows, self.principal = 1, _by_rows(job), job.problem.kind.principal
        self.observed = runtime.array(observed)
        self.X = table.block() * self.observed
        self.row_noise = runtime.xp.vecdot(self.X, self.X)
        table.require_finite(self.row_noise)
        self.baseline = table.baseline
        self.kept = job.problem.columns.kept
        self.gaps = Subsets.of(~observed if self.kept is None else ~observed & self.kept)
        self.transposes = tuple(in_row_order(runtime.xp, own.T) for own in (self.X, self.observed))

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> GappySpace:
        runtime, training = self.runtime, self._training(splits, responses)
        space = GappySpace(runtime.xp, training, self.X, self.observed)
        factors, counts = self.column_factors(splits), None
        if self.kept is not None and factors.given is None:
            factors = factors._replace(given=runtime.array(self.kept))
        if self.scale:
            counts = splits.training_counts()
            counts = runtime.array(counts if self.weights is None else counts * (self.weights > 0))
        space.start(factors, counts, self.baseline, responses[0].shape[0])
        return space

    def to_variables(self, space: GappySpace, w: Array) -> Array:
        return w

    def rows_of(self, index: np.ndarray) -> tuple[Array, Array]:
        """X and its mask, each (S, m, p), at the rows ``index`` (S, m)."""
        xp, rows = self.runtime.xp, self.runtime.index(np.maximum(index, 0).ravel())
        x, mask = (xp.take(own, rows, axis=0) for own in (self.X, self.observed))
        return xp.reshape(x, (*index.shape, -1)), xp.reshape(mask, (*index.shape, -1))
