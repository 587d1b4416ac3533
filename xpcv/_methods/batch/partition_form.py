"""The covariance form for a few folds that partition the rows: X'X is the sum of the folds' own."""

import numpy as np

from ..._engine.recurrence import Space
from ..._engine.variable_space import Sums, VariableSpace
from ..._ground.libraries import Array
from ..._ground.splits import PAD, Splits
from ..._ground.table import Table
from ..._ground.threads import spans
from ..problem import Problem
from .covariance_form import CovarianceForm


class PartitionForm(CovarianceForm):
    """It squares each row once, where the general form does so for all rows and again by fold."""

    def __init__(self, problem: Problem, partition: Splits) -> None:
        self.partition, self.fold_of = partition, partition.held_out()[1]
        super().__init__(problem, "own")

    def _whole_gram(self, table: Table, weights: Array) -> Array:
        runtime, xp = self.runtime, self.runtime.xp
        size = max(table.block_size // table.p, 4 * table.p)
        folds = [rows[rows != PAD] for rows in self.partition.test]
        blocks = [rows[part] for rows in folds for part in spans(len(rows), size)]

        def square(index: np.ndarray) -> Array:
            rows = table.rows(index)
            if self.weights is not None:
                rows *= runtime.array(np.sqrt(self.weights[index, None]))
            return rows.T @ rows

        grams: list[Array] = [0.0] * len(folds)
        for index, gram in zip(blocks, table.map(square, blocks), strict=True):
            grams[self.fold_of[index[0]]] += gram
        self.grams = xp.stack(grams)  # (K, p, p)
        whole = xp.sum(self.grams, axis=0)
        table.require_finite(xp.linalg.diagonal(whole))
        return whole

    def prepare(self, y: Array) -> tuple[Array, ...]:
        """y's offset (G, r), then each fold's sums of x, y, xy and yy, each (G, K, ...)."""
        xp, (sets, r, n), folds = self.runtime.xp, y.shape, len(self.partition)
        y, offset = self._centred_responses(y)
        members = self.fold_of == np.arange(folds)[:, None]
        W = self.runtime.array(members if self.weights is None else members * self.weights)
        weighted = y[:, None, ...] * W[:, None, :]  # (G, K, r, n)
        sums = self.table.left(xp.concat([W, xp.reshape(weighted, (-1, n))]))
        x_sums = xp.broadcast_to(sums[:folds, :], (sets, folds, self.table.p))
        xy = xp.reshape(sums[folds:, :], (sets, folds, r, -1))
        return offset, x_sums, xp.sum(weighted, axis=-1), xy, weighted @ y.mT[:, None, ...]

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> Space:
        runtime, xp, size = self.runtime, self.runtime.xp, len(splits)
        offset, *by_fold = responses
        own = runtime.index(self.fold_of[splits.changed[:, 0]])
        x, y, xy, yy = (xp.sum(part, axis=1) for part in by_fold)
        whole = Sums(
            self.total_weight, x[0, :], xp.reshape(y, (-1, 1)), xp.reshape(xy, (-1, x.shape[1])), yy
        )
        x, y, xy, yy = (xp.moveaxis(xp.take(part, own, axis=1), 1, 0) for part in by_fold)
        removed = Sums(
            runtime.array(splits.removed_weights(self.weights).sum(axis=1)),
            x[:, :1, :],
            xp.reshape(y, (size, -1, 1)),
            xp.reshape(xy, (size, -1, x.shape[2])),
            yy,
            xp.take(self.grams, own, axis=0),
        )
        rows = self.training_rows(splits)
        return VariableSpace(xp, self.shared, whole, removed, None, rows, offset, self.center)
