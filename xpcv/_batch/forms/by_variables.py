"""What the covariance forms share: sums over all rows, less each split's changed rows."""

import abc
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._engine.linalg import graded_factor, times
from ..._engine.variable_space import Covariance, Sums, VariableSpace
from ..._ground.caching import cached
from ..._ground.libraries import Array, Namespace
from ..._ground.threads import map_threads, spans
from ..._table.table import Table
from ..._table.tiles import total
from ..batch import Batch
from ..factors import row_baseline_noise
from ..job import Job
from ..spectrum import ONE_EIGH, SQUARABLE, Spectrum, passes
from .base import Form

Block = tuple[slice, slice]  # of splits, and of their slots


def _swapped(xp: Namespace, x: Array) -> Array:
    return xp.permute_dims(x, (1, 0, *range(2, x.ndim)))


class CovarianceForm(Form):
    method = "covariance"
    # Sums over many rows are rounded far more than is usual beside one large row. And their errors
    # lie along X's smallest directions too, where a test row with a wrong cell meets them.
    float32_fall = SQUARABLE[4]
    table: Table
    shared: Covariance

    @classmethod
    def supports(cls, job: Job) -> bool:
        return not job.has_orders

    @classmethod
    def suits(cls, job: Job) -> bool:
        return job.problem.table.p < job.problem.table.n and not job.careful

    def __init__(self, job: Job, on_mean: bool) -> None:
        """With ``on_mean`` X is centred before it is squared, which takes a pass of its own."""
        super().__init__(job)
        problem, self.table = job.problem, job.problem.table
        self.needs_variables, self.crossed = job.needs_variables, problem.kind.crosses_responses
        self.total_weight = float(self.table.n if self.weights is None else self.weights.sum())
        self.on_mean = on_mean
        self.mean = self.table.mean(problem.device_weights()) if on_mean or self.scale else None
        self.centred = self.table.recentred(self.mean) if on_mean else self.table
        spectrum = Spectrum.of(self.table, job.components, by_rows=False)
        self.passes = passes(job, spectrum)
        self.by_svd = job.careful or spectrum.exceeds(ONE_EIGH)
        self.squares: Array = None  # (p,) about the mean of all rows
        if self.scale:
            self.squares = self._squares_of(self.table.recentred(self.mean))

    def _squares_of(self, table: Table) -> Array:
        return table.left(self._row_weights()[None, :], squared=True)[0, :]

    @cached
    def _column_squares(self) -> Array:
        return self._squares_of(self.centred)

    def _magnitude(self, gram: Array) -> Array:
        xp = self.runtime.xp
        baseline = self.total_weight * row_baseline_noise(self.centred)
        return xp.sum(xp.linalg.diagonal(gram)) + baseline

    def _rotated(self, x: Array) -> Array:
        return x if self.shared.basis is None else times(self.runtime.xp, x, self.shared.basis)

    def _unrotated(self, x: Array) -> Array:
        return x if self.shared.basis is None else times(self.runtime.xp, x, self.shared.basis.T)

    def _blocks(self, index: np.ndarray) -> Iterator[tuple[slice, Array]]:
        """The rows ``index`` (S, c), a few columns of the index at a time."""
        for part in spans(index.shape[1], self.table.block_size // (len(index) * self.table.p)):
            yield part, self.centred.rows(index[:, part])

    def _row_weights(self) -> Array:
        return self.runtime.array(np.ones(self.table.n) if self.weights is None else self.weights)

    @abc.abstractmethod
    def _part_sums(self, y: Array) -> Sums:
        """Sums over disjoint parts that hold all rows, for centred y (G, r, n).

        X'y must agree with X'X as that was rounded, or it loses the digits that X'X keeps.
        """

    def prepare(self, y: Array) -> tuple[Array, ...]:
        """Centred y and its offset (G, r), then the parts' sums of y, xy and yy: (G, K, ...)."""
        xp, weights = self.runtime.xp, self._row_weights()
        offset = self.runtime.zeros(*y.shape[:2])
        for _ in range(2 if self.center else 0):  # The second mean is the first's rounding error.
            mean = xp.vecdot(y, weights) / self.total_weight
            y, offset = y - mean[..., None], offset + mean
        sums = self._part_sums(y)
        self._of_x = sums.weight, sums.x
        return y, offset, *(_swapped(xp, by_part) for by_part in (sums.y, sums.xy, sums.yy))

    def _responses_at(self, y: Array, index: np.ndarray) -> Array:
        """(S, G, r, c) at the rows ``index`` (S, c)."""
        xp = self.runtime.xp
        taken = xp.take(y, self.runtime.index(np.maximum(index, 0).ravel()), axis=2)
        return xp.permute_dims(xp.reshape(taken, (*y.shape[:2], *index.shape)), (2, 0, 1, 3))

    @abc.abstractmethod
    def _changes(
        self, batch: Batch, y: Array, by_part: Sums
    ) -> tuple[Sums, tuple[Array, Array] | None]:
        """``removed`` and ``changed``, as ``VariableSpace`` takes them."""

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> VariableSpace:
        xp, (y, offset, *of_y) = self.runtime.xp, responses
        by_part = Sums(*self._of_x, *(_swapped(xp, by_set) for by_set in of_y))
        removed, changed = self._changes(batch, y, by_part)
        whole = by_part.combined(lambda sums: xp.sum(sums, axis=0, keepdims=True))
        rows = self.training_rows(batch)
        space = VariableSpace(xp, self.shared, whole, removed, changed, rows, offset, self.center)
        space.unrotate, space.by_svd = self.needs_variables, self.by_svd
        if self.has_column_factors:
            squares = self._own_squares(space, batch) if self.scale else None
            space.multiply_columns(self.column_factors(batch), squares, self.squares)
        return space

    def _own_squares(self, space: VariableSpace, batch: Batch) -> Array:
        """(S, 1, p) each split's sums of squares about its own mean."""
        weights = self.runtime.array(batch.removed_weights(self.weights))[:, None, :]
        first = second = 0.0
        for at, rows in self._blocks(batch.changed):
            deviations = rows if self.on_mean else rows - self.mean
            first = first + weights[..., at] @ deviations
            second = second + weights[..., at] @ (deviations * deviations)
        return self.squares - second - first**2 / space.total

    def held_out_scores(self, space: VariableSpace, scores: Array, batch: Batch) -> Array:
        xp, test, (size, sets, count, _) = self.runtime.xp, batch.test, scores.shape
        vectors = xp.reshape(self._unrotated(scores), (size, sets * count, -1))
        of_mean = xp.reshape(scores @ space.x_mean.mT[:, None, ...], (size, -1, 1))

        def product(block: Block) -> Array:
            products = vectors[block[0], ...] @ self.centred.rows(test[block]).mT
            products -= of_mean[block[0], ...]
            return products

        by_span = self._over_blocks(
            product, test.shape, lambda blocks: xp.concat(list(blocks), axis=2)
        )
        return xp.reshape(xp.concat(by_span), (size, sets, count, -1))

    def _over_blocks(
        self,
        function: Callable[[Block], Any],
        shape: tuple[int, ...],
        join: Callable[[Iterator[Any]], Any],
        least: int = 1,
    ) -> list[Any]:
        """``function`` of an index (S, c) in blocks, with room for at ``least`` so many rows. The
        results are joined over the slots, for each span of the splits."""
        table = self.table
        rows = max(table.block_size // table.p, least)
        groups, slots = spans(shape[0], rows // shape[1]), spans(shape[1], rows)
        workers = self.runtime.workers
        if len(groups) % workers == 0:  # Threads can join as they go, and none is left idle.
            return list(
                table.map(lambda group: join(function((group, at)) for at in slots), groups)
            )
        blocks = list(itertools.product(groups, slots))
        with contextlib.closing(map_threads(function, blocks, workers)) as parts:
            return [join(itertools.islice(parts, len(slots))) for _ in groups]

    def to_variables(self, space: VariableSpace, w: Array) -> Array:
        return w if space.unrotate else self._unrotated(w)

    def x_mean(self, space: VariableSpace) -> Array:
        mean = self._unrotated(space.x_mean)[:, None, ...]
        return mean + self.mean if self.on_mean else mean

    def x_loadings(self, space: VariableSpace, scores: Array) -> Array:
        return self._unrotated(space.metric(scores))

    def column_squares(self, space: VariableSpace, batch: Batch) -> Array:
        weights = self.runtime.array(batch.removed_weights(self.weights))[:, None, :]
        removed = total(
            weights[..., at] @ (rows * rows) for at, rows in self._blocks(batch.changed)
        )
        of_mean = space.total * self._unrotated(space.x_mean) ** 2
        return (self._column_squares - removed - of_mean)[:, None, ...]

    def training_factor(self, space: VariableSpace) -> Array:
        return self._unrotated(graded_factor(self.runtime.xp, space.gram()))
