"""The covariance form for splits that change many rows: each has an X'X of its own."""

import numpy as np

from ..._engine.variable_space import Covariance, Sums, row_sums
from ..._ground.libraries import Array
from ..._table.tiles import total
from .. import routes
from ..batch import Batch
from ..job import Job
from ..spectrum import Spectrum
from .by_variables import Block, CovarianceForm


class GramForm(CovarianceForm):
    @classmethod
    def supports(cls, job: Job) -> bool:
        return super().supports(job) and not job.careful

    @classmethod
    def suits(cls, job: Job) -> bool:
        return super().suits(job) and job.problem.tolerates_squaring

    def __init__(self, job: Job) -> None:
        # A split's own X'X can be centred afterwards, which saves a pass over X.
        super().__init__(job, on_mean=job.problem.center and job.problem.scale)
        self.rotation = Spectrum.of(self.table, job.components, by_rows=False).rotation()
        folds, self.fold_of = routes.few_folds(job), None
        if folds is None:
            every_row = np.arange(self.table.n)[None, :]
            folds = Batch(self.table.n, every_row, every_row)
        else:
            self.fold_of = folds.held_out()[1]
        self.parts, self.part_grams = folds, None

    def _rotated_rows(self, index: np.ndarray, roots: np.ndarray) -> Array:
        """(S, c, p) the rows ``index`` (S, c) times ``roots`` (S, c)."""
        rows = self.centred.rows(index)
        if (roots != 1).any():
            rows *= self.runtime.array(roots[..., None])
        return rows if self.rotation is None else self.rotation.of(rows)

    def _sums(self, batch: Batch, y: Array, squares: bool = True) -> Sums:
        """Over each split's changed rows, in rotated coordinates."""
        runtime, xp = self.runtime, self.runtime.xp
        removed = batch.removed_weights(self.weights)

        def of_block(block: Block) -> Sums:
            index, weights = batch.changed[block], removed[block]
            roots, signs = np.sqrt(np.abs(weights)), np.sign(weights)
            rows = self._rotated_rows(index, roots)
            changed_y, lacking = self._responses_at(y, index), runtime.array(signs * roots)
            sums = row_sums(xp, rows, changed_y, runtime.array(weights), lacking, self.crossed)
            if not squares:
                return sums
            # BLAS halves its work on a matrix times its own transpose.
            signed = rows * runtime.array(signs[..., None]) if (signs < 0).any() else rows
            return sums._replace(xx=rows.mT @ signed)

        # A block that adds a p x p array for each split should hold a few times p rows.
        by_span = self._over_blocks(of_block, removed.shape, total, 4 * self.table.p)
        if len(by_span) == 1:
            return by_span[0]
        return by_span[0].combined(lambda *sums: xp.concat(sums), *by_span[1:])

    def _part_sums(self, y: Array) -> Sums:
        """The first call also squares X, since one pass over it serves for both."""
        xp, sums = self.runtime.xp, self._sums(self.parts, y, squares=self.part_grams is None)
        if self.part_grams is None:
            self.part_grams, gram = sums.xx, xp.sum(sums.xx, axis=0)
            noise = xp.linalg.diagonal(gram) * 1.0
            self.table.require_finite(noise)
            frame = None if self.rotation is None else self.rotation.matrix(xp)
            self.shared = Covariance(gram, noise, self._magnitude(gram), frame)
        return sums

    def _changes(self, batch: Batch, y: Array, by_part: Sums) -> tuple[Sums, None]:
        if self.fold_of is None:
            return self._sums(batch, y), None
        by_fold = by_part._replace(xx=self.part_grams)
        if batch is self.parts:
            return by_fold, None
        xp, folds = self.runtime.xp, self.runtime.index(self.fold_of[batch.changed[:, 0]])
        return by_fold.combined(lambda sums: xp.take(sums, folds, axis=0)), None
