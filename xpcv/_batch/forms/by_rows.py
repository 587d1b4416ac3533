"""What the forms share whose scores are a value per row."""

import functools

import numpy as np

from ..._engine.linalg import flat
from ..._engine.sample_space import SampleSpace, Training
from ..._ground.libraries import Array
from ..batch import Batch
from .base import Form


class SampleForm(Form):
    row_noise: Array  # (n,) as in ``Training``

    def _training(
        self, batch: Batch, responses: tuple[Array, ...], row_noise: Array = None
    ) -> Training:
        xp, y, orders = self.runtime.xp, responses[0], batch.y_orders()
        if orders is not None:
            y = xp.take(y, self.runtime.index(orders.ravel()), axis=2)
            y = xp.permute_dims(xp.reshape(y, (*y.shape[:2], *orders.shape)), (2, 0, 1, 3))
        most = batch.training_range(self.weights)[1]
        noise = self.row_noise if row_noise is None else row_noise
        W, rows = self.training_weights(batch), self.training_rows(batch)
        return Training(W, rows, most, y, self.center, noise)

    def held_out_scores(self, space: SampleSpace, scores: Array, batch: Batch) -> Array:
        xp, (size, sets, count, n) = self.runtime.xp, scores.shape
        # One flat take for all models is several times faster than a take along an axis.
        cells = batch.test_cells
        if sets > 1:
            models = np.arange(size * sets).reshape(size, sets) - np.arange(size)[:, None]
            cells = cells[:, None, :] + n * models[..., None]
        index = self.runtime.index(cells.ravel())
        by_component = xp.reshape(xp.permute_dims(scores, (2, 0, 1, 3)), (count, -1))
        taken = xp.reshape(xp.take(by_component, index, axis=1), (count, size, sets, -1))
        return xp.permute_dims(taken, (1, 2, 0, 3))

    def x_mean(self, space: SampleSpace) -> Array:
        assert self.table is not None
        if self.center:
            return space.x_mean(self.table)
        return self.runtime.zeros(space.W.shape[0], 1, 1, self.table.p)

    def x_loadings(self, space: SampleSpace, scores: Array) -> Array:
        assert self.table is not None
        return flat(self.runtime.xp, self.table.left, space.metric(scores))

    def column_squares(self, space: SampleSpace, batch: Batch) -> Array:
        assert self.table is not None
        squares = flat(self.runtime.xp, functools.partial(self.table.left, squared=True), space.W)
        return squares - space.total[..., None] * self.x_mean(space) ** 2

    def training_factor(self, space: SampleSpace) -> Array:
        assert self.table is not None
        return self.runtime.xp.sqrt(space.W).mT * (self.table.block() - self.x_mean(space))
