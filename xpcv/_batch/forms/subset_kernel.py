"""The kernel form for subsets: one peeled kernel for each, which all its splits share."""

import numpy as np

from ..._engine.peeled import PeeledGram, PeeledKernel
from ..._engine.sample_space import KernelSpace
from ..._engine.stacked import by_split
from ..._ground.libraries import Array
from ..._ground.threads import map_threads, spans
from ..._splitting.subsets import Subsets, even_edges, run_columns
from .. import routes
from ..batch import Batch
from ..factors import column_rows, row_baseline_noise
from ..job import Job
from ..spectrum import Spectrum, passes
from .by_rows import SampleForm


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
        """(B, k + n, k + n) of the peeled columns (B, width)."""
        runtime, xp = self.runtime, self.runtime.xp

        def of(span: slice) -> Array:
            taken = xp.take(self.columns, runtime.index(columns[span].ravel()), axis=0)
            stack = xp.reshape(taken, (*columns[span].shape, -1))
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

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> KernelSpace:
        xp, size, subsets = self.runtime.xp, len(batch), batch.bundled_subsets()
        adds_up = routes.adds_up_runs(subsets, self.n)
        grams = self._summed(subsets) if adds_up else self._grams(subsets.columns())
        if self.basis is None:
            kernel = PeeledKernel.plain(xp, grams)
        else:
            kernel = PeeledKernel.of(
                xp, PeeledGram.of_whole(grams, self.basis.shape[1]), self.basis
            )
            kernel = kernel._replace(error=by_split(xp, kernel.error, size)[:, 0, 0, 0])
        noise = by_split(xp, kernel.norms, size) + self.baseline_noise
        kernel = kernel._replace(rest_norms=by_split(xp, kernel.rest_norms, size))
        return KernelSpace(xp, self._training(batch, responses, noise), kernel)

    def to_variables(self, space: KernelSpace, w: Array) -> Array:
        raise NotImplementedError  # It supports no job that asks.
