"""The covariance form for splits that change many rows: each has an X'X of its own."""

import numpy as np

from ..._engine.variable_space import Covariance, Sums, row_sums
from ..._ground.libraries import Array
from ..._ground.slabs import in_slabs, slab_count
from ..._ground.splits import Splits
from ..._ground.tiles import total
from ..costs import FEWEST_ROWS, REFIT_SVDS, SVD, Footprint, Work
from ..job import Job
from ..spectrum import ONE_EIGH, Spectrum
from .by_variables import Block, CovarianceForm, covariance_model_size, covariance_work


def _few_folds(job: Job) -> Splits | None:
    """The splits, if they are a few folds that partition the rows. X'X is then the sum of the
    folds' own, and each row is squared once."""
    splits = job.only_batch
    if splits is None or splits.changed is not splits.test or 4 * job.changed < job.problem.table.p:
        return None
    return splits if splits.is_partition() else None


class GramForm(CovarianceForm):
    @classmethod
    def supports(cls, job: Job) -> bool:
        return super().supports(job) and not job.careful

    @classmethod
    def suits(cls, job: Job) -> bool:
        return super().suits(job) and job.problem.tolerates_squaring

    @classmethod
    def work(cls, job: Job) -> list[Work]:
        table = job.problem.table
        p, squares = table.p, job.splits * table.p**2
        metrics = job.components * squares * max(job.sets, FEWEST_ROWS)
        parts = [*covariance_work(job), Work(metrics, elementwise=6 * squares)]
        if _few_folds(job) is None:
            parts.append(Work(multiply_adds=squares * job.changed / 2))
        if job.problem.kind.principal:
            steep = Spectrum.of(table, job.components, by_rows=False).exceeds(ONE_EIGH)
            svds = job.splits if steep else REFIT_SVDS
            parts.append(Work(eigh=squares * p * (1 + SVD * steep), svds=svds))
        return parts

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        table = job.problem.table
        n, p, square = table.n, table.p, table.p**2
        shared = 3.0 * square + 2.0 * min(n * p, table.block_size)
        split = (11.0 if job.problem.kind.principal else 4.0) * square + 4.0 * job.changed
        if _few_folds(job) is None:
            split += 3.0 * p * min(job.changed, 4 * p)
        else:  # Their rows are squared before any chunk begins.
            shared += job.splits * 2.0 * (square + job.sets * job.responses * p)
            shared += 3.0 * p * min(job.changed, 4 * p)
        return Footprint(shared, split, covariance_model_size(job), p, 0)

    def __init__(self, job: Job) -> None:
        # A split's own X'X can be centred afterwards, which saves a pass over X.
        super().__init__(job, on_mean=job.problem.center and job.problem.scale)
        self.rotation = Spectrum.of(self.table, job.components, by_rows=False).rotation()
        folds, self.fold_of = _few_folds(job), None
        if folds is None:
            every_row = np.arange(self.table.n)[None, :]
            folds = Splits(self.table.n, every_row, every_row)
        else:
            self.fold_of = folds.held_out()[1]
        self.parts, self.part_grams = folds, None

    def _rotated_rows(self, index: np.ndarray, roots: np.ndarray) -> Array:
        """(S, c, p) the rows ``index`` (S, c) times ``roots`` (S, c)."""
        runtime, (size, c), p, slabs = self.runtime, index.shape, self.table.p, 1
        if self.rotation is not None:
            slabs = slab_count(c, p, self.rotation.left.shape[1], runtime)
        if slabs > 1:
            index, roots = in_slabs(index, slabs), in_slabs(roots, slabs)
        rows = self.centred.rows(index)
        if (roots != 1).any():
            rows *= runtime.array(roots[..., None])
        if self.rotation is not None:
            rows = self.rotation.of(rows)
        return runtime.xp.reshape(rows, (size, -1, p))[:, :c, :]

    def _sums(self, splits: Splits, y: Array, squares: bool = True) -> Sums:
        """Over each split's changed rows, in rotated coordinates."""
        runtime, xp = self.runtime, self.runtime.xp
        removed = splits.removed_weights(self.weights)

        def of_block(block: Block) -> Sums:
            index, weights = splits.changed[block], removed[block]
            roots, signs = np.sqrt(np.abs(weights)), np.sign(weights)
            rows = self._rotated_rows(index, roots)
            own_y, lacking = self._responses_at(y, index), runtime.array(signs * roots)
            sums = row_sums(xp, rows, own_y, runtime.array(weights), lacking)
            if not squares:
                return sums
            # BLAS halves its work on a matrix times its own transpose.
            signed = rows * runtime.array(signs[..., None]) if (signs < 0).any() else rows
            return sums._replace(xx=rows.mT @ signed)

        # A block that adds a p x p array for each split should hold a few times p rows.
        by_span = self._over_blocks(of_block, removed.shape, total, 4 * self.table.p)
        if len(by_span) == 1:
            return by_span[0]
        return by_span[0].combined(lambda *own: xp.concat(own), *by_span[1:])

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

    def _changes(self, splits: Splits, y: Array, by_part: Sums) -> tuple[Sums, None]:
        if self.fold_of is None:
            return self._sums(splits, y), None
        by_fold = by_part._replace(xx=self.part_grams)
        if splits is self.parts:
            return by_fold, None
        xp, own = self.runtime.xp, self.runtime.index(self.fold_of[splits.changed[:, 0]])
        return by_fold.combined(lambda sums: xp.take(sums, own, axis=0)), None
