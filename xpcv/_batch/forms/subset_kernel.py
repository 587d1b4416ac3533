"""The kernel form for subsets: one split kernel for each, which all its splits share."""

import numpy as np

from ..._engine.sample_space import KernelSpace
from ..._engine.split import SplitGram, SplitKernel
from ..._engine.stacked import by_split
from ..._ground.libraries import Array
from ..._ground.splits import Splits
from ..._ground.subsets import Subsets, even_edges, run_columns
from ..._ground.threads import map_threads, spans
from ..costs import Footprint, Work, model_size, recurrence_work, stacked_work
from ..factors import column_rows, row_baseline_noise
from ..job import Job
from ..spectrum import Spectrum, passes
from .by_rows import SampleForm

# Runs are added up only if a subset has this many times as many variables as there are runs.
_SHORTEST_RUN = 4


def _adds_up(subsets: Subsets, n: int) -> bool:
    """The kernels of runs of columns, such as intervals, are made once and then only summed."""
    runs, p = len(subsets.edges) - 1, subsets.edges[-1]
    return _SHORTEST_RUN * runs <= subsets.widest and runs * n <= max(8 * p, 2**21 // n)


class SubsetKernelForm(SampleForm):
    method = "kernel"
    table = None

    @classmethod
    def supports(cls, job: Job) -> bool:
        kind = job.problem.kind
        in_variables = job.problem.scale or job.coefficients or job.residuals
        return job.has_subsets and not (in_variables or kind.needs_variables or kind.principal)

    @classmethod
    def suits(cls, job: Job) -> bool:
        assert job.subsets is not None
        is_wide = job.subsets.sizes.min() >= job.problem.table.n  # As for ``KernelForm``.
        return is_wide and job.problem.tolerates_squaring and not job.careful

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        assert job.subsets is not None
        table, n, width = job.problem.table, job.problem.table.n, job.widest
        squaring = Work(job.bundles * n * n * width, elementwise=job.bundles * n * width)
        if _adds_up(job.subsets, n):
            squaring = Work(job.bundles * n * n * len(job.subsets.edges))
        finishing = Work(elementwise=4 * job.bundles * n * n + table.n * table.p, calls=80)
        return [squaring, finishing, recurrence_work(job, n), stacked_work(job, n * n)]

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        assert job.subsets is not None
        table, size = job.problem.table, job.problem.table.n + job.components
        shared, bundle = 2.0 * size * table.p, 3.0 * size * size
        if _adds_up(job.subsets, table.n):
            shared += 4.0 * len(job.subsets.edges) * size * size
        else:
            bundle += size * job.widest
        model = model_size(job, table.n, table.n)
        return Footprint(shared, 7.0 * table.n, model, table.n, 0, bundle)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        table = job.problem.table
        spectrum = Spectrum.of(table, job.components, by_rows=True)
        self.passes, self.basis = passes(job, spectrum), spectrum.leading()
        self.columns = column_rows(table, self.basis, job.components)
        self.baseline_noise = row_baseline_noise(table)
        self.n = table.n
        self._runs: tuple[np.ndarray, Array] | None = None  # Their edges and Gram matrices.

    def _grams(self, columns: np.ndarray) -> Array:
        """(B, k + n, k + n) of the split columns (B, width)."""
        runtime, xp = self.runtime, self.runtime.xp

        def of(some: slice) -> Array:
            taken = xp.take(self.columns, runtime.index(columns[some].ravel()), axis=0)
            stack = xp.reshape(taken, (*columns[some].shape, -1))
            return stack.mT @ stack

        most = runtime.block_size // (columns.shape[1] * self.columns.shape[1])
        return xp.concat(list(map_threads(of, spans(len(columns), most), runtime.workers)))

    def _summed(self, subsets: Subsets) -> Array:
        xp, runs = self.runtime.xp, self._runs
        if runs is None or not set(runs[0].tolist()).issuperset(subsets.edges.tolist()):
            edges = even_edges(subsets.edges)
            self._runs = runs = edges, self._grams(run_columns(edges))
        edges, grams = runs
        held = self.runtime.array(subsets.masks[:, edges[:-1]])
        return xp.reshape(held @ xp.reshape(grams, (grams.shape[0], -1)), (-1, *grams.shape[1:]))

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> KernelSpace:
        xp, size, subsets = self.runtime.xp, len(splits), splits.bundled_subsets()
        adds_up = _adds_up(subsets, self.n)
        grams = self._summed(subsets) if adds_up else self._grams(subsets.columns())
        if self.basis is None:
            kernel = SplitKernel.plain(xp, grams)
        else:
            kernel = SplitKernel.of(xp, SplitGram.of_whole(grams, self.basis.shape[1]), self.basis)
            kernel = kernel._replace(error=by_split(xp, kernel.error, size)[:, 0, 0, 0])
        noise = by_split(xp, kernel.norms, size) + self.baseline_noise
        kernel = kernel._replace(rest_norms=by_split(xp, kernel.rest_norms, size))
        return KernelSpace(xp, self._training(splits, responses, noise), kernel)

    def to_variables(self, space: KernelSpace, w: Array) -> Array:
        raise NotImplementedError  # It supports no job that asks.
