"""The covariance form: one X'X for all rows, less each split's changed rows."""

import functools
import operator
from collections.abc import Iterator

import numpy as np

from ..._engine.linalg import descending_eigh, graded_factor, times
from ..._engine.recurrence import Space
from ..._engine.variable_space import Covariance, Sums, VariableSpace, removed_sums
from ..._ground.libraries import Array
from ..._ground.splits import PAD, Splits
from ..._ground.table import Table, total
from ..._ground.threads import spans
from ..problem import Problem
from .factors import baseline_noise, gram_axes
from .forms import Form


def keeps_rows(variant: str, changed: int, p: int) -> bool:
    """Whether a split applies its changed rows, rather than building its own X'X."""
    return changed <= max(1, p // 4) if variant == "graded" else variant != "own"


class CovarianceForm(Form):
    """The variants:

    - "own": each split builds its own X'X, which suits many changed rows;
    - "shared": splits apply their changed rows to the one X'X;
    - "diagonal": likewise, on the eigenvectors of X'X, which is cheapest for each model;
    - "graded": either way, on the singular vectors of X, so small components keep their digits.
    """

    name = "covariance"
    table: Table

    def __init__(self, problem: Problem, variant: str) -> None:
        super().__init__(problem)
        xp, weights, table = self.runtime.xp, problem.device_weights(), problem.table
        self.scale, self.multilinear = problem.scale, problem.model == "npls"
        self.total_weight = float(table.n if self.weights is None else self.weights.sum())
        self.table, self.variant = table, variant
        # A split's own X'X can be centred afterwards, which saves a pass over X.
        self.on_mean = self.center and (variant != "own" or self.scale)
        self.mean = table.mean(weights) if self.on_mean or self.scale else None
        self.centred = table = table.recentred(self.mean) if self.on_mean else table
        gram = self._whole_gram(table, weights)
        noise = self.diagonal = self.squares = xp.linalg.diagonal(gram)
        if self.scale and not self.center:
            self.squares = xp.linalg.diagonal(table.recentred(self.mean).gram(weights))
        magnitude = float(xp.sum(noise + self.total_weight * baseline_noise(table)))
        if variant in ("own", "shared"):
            self.shared = Covariance(gram, noise, magnitude)
        elif variant == "diagonal":
            values, vectors = descending_eigh(xp, gram)
            self.shared = Covariance(values, values[0], magnitude, vectors.T * 1.0)
        else:
            poles, axes = gram_axes(table, weights, gram, magnitude)
            self.rank = poles.shape[0]
            if not (self.scale or self.multilinear):  # Their weights leave the span of X's rows.
                axes = axes[:, : self.rank] * 1.0
            gram = table.gram(weights, axes)
            self.shared = Covariance(gram, xp.linalg.diagonal(gram), magnitude, axes, poles)

    def _whole_gram(self, table: Table, weights: Array) -> Array:
        return table.gram(weights)

    def _rotated(self, x: Array) -> Array:
        return x if self.shared.basis is None else times(self.runtime.xp, x, self.shared.basis)

    def _unrotated(self, x: Array) -> Array:
        return x if self.shared.basis is None else times(self.runtime.xp, x, self.shared.basis.T)

    def _blocks(self, index: np.ndarray, least: int = 1) -> Iterator[tuple[slice, Array]]:
        """The rows ``index`` (S, c), a few columns of the index at a time."""
        table = self.table
        width = max(table.block_size // (len(index) * table.p), least)
        # Only the last column or so of a partition's index is padding.
        whole = int(np.argmax(np.append((index == PAD).any(axis=0), True)))
        parts = spans(index.shape[1], width)
        if width <= whole < index.shape[1] < whole + width:
            parts = [*spans(whole, width), slice(whole, index.shape[1])]
        for part in parts:
            yield part, self.centred.rows(index[:, part])

    def _row_weights(self) -> Array:
        return self.runtime.array(np.ones(self.table.n) if self.weights is None else self.weights)

    def _centred_responses(self, y: Array) -> tuple[Array, Array]:
        xp, weights, offset = self.runtime.xp, self._row_weights(), self.runtime.zeros(*y.shape[:2])
        for _ in range(2 if self.center else 0):  # The second mean is the first's rounding error.
            mean = xp.vecdot(y, weights) / self.total_weight
            y, offset = y - mean[..., None], offset + mean
        return y, offset

    def prepare(self, y: Array) -> tuple[Array, ...]:
        xp, (sets, responses, n), weights = self.runtime.xp, y.shape, self._row_weights()
        y, offset = self._centred_responses(y)
        weighted = y * weights
        flat = xp.concat([xp.reshape(weighted, (-1, n)), weights[None, :]])
        table = self.centred
        if self.shared.poles is None:
            xy = self._rotated(table.left(flat))
        else:  # Rotating first gives X'y the same rounding errors as X'X, and they cancel.
            xy = total(
                flat[:, rows] @ self._rotated(table.block(rows)) for rows in table.row_spans()
            )
        x_sum = xp.broadcast_to(xy[-1:, :] * (0.0 if self.on_mean else 1.0), (sets, xy.shape[1]))
        xy = xp.reshape(xy[:-1, :], (sets, responses, -1))
        return y, offset, x_sum, xp.sum(weighted, axis=-1), xy, weighted @ y.mT

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> Space:
        runtime, xp = self.runtime, self.runtime.xp
        y, y_offset, x_sum, y_sum, xy, yy = responses
        flat_xy = xp.reshape(xy, (-1, xy.shape[-1]))
        whole = Sums(self.total_weight, x_sum[0, :], xp.reshape(y_sum, (-1, 1)), flat_xy, yy)
        removed = splits.removed_weights(self.weights)
        weights = runtime.array(removed)  # (S, c)
        keep = keeps_rows(self.variant, removed.shape[1], self.table.p)
        sums, kept, first, second = [], [], 0.0, 0.0
        # A block that adds a p x p array for each split should hold a few times p rows.
        for part, rows in self._blocks(splits.changed, 4 * self.table.p):
            if self.scale:
                deviations = rows if self.center else rows - self.mean
                first = first + weights[:, None, part] @ deviations
                second = second + weights[:, None, part] @ (deviations * deviations)
            rows = self._rotated(rows)
            index = splits.changed[:, part]
            own_y = xp.take(y, runtime.index(np.maximum(index, 0).ravel()), axis=2)
            own_y = xp.permute_dims(xp.reshape(own_y, (*y.shape[:2], *index.shape)), (2, 0, 1, 3))
            xx = None
            if not keep:  # BLAS halves its work on a matrix times its own transpose.
                plain = (removed[:, part] == 1).all()
                xx = rows.mT @ (rows if plain else rows * weights[:, part, None])
            sums.append(removed_sums(xp, rows, own_y, weights[:, part], xx))
            sums = [functools.reduce(operator.add, sums)]
            if keep:
                kept.append(rows)
        changed = (xp.concat(kept, axis=1), weights) if keep else None
        rows = self.training_rows(splits)
        space = VariableSpace(xp, self.shared, whole, sums[0], changed, rows, y_offset, self.center)
        space.unrotate = self.multilinear
        if self.scale:
            space.scale(self.squares - second - first**2 / space.total, self.squares)
        return space

    def held_out_scores(self, space: VariableSpace, scores: Array, test: np.ndarray) -> Array:
        xp = self.runtime.xp
        parts = [scores @ self._rotated(rows).mT[:, None, ...] for _, rows in self._blocks(test)]
        return xp.concat(parts, axis=3) - scores @ space.x_mean.mT[:, None, ...]

    def to_variables(self, space: VariableSpace, w: Array) -> Array:
        return w if space.unrotate else self._unrotated(w)

    def x_mean(self, space: VariableSpace) -> Array:
        mean = self._unrotated(space.x_mean)[:, None, ...]
        return mean + self.mean if self.on_mean else mean

    def x_loadings(self, space: VariableSpace, scores: Array) -> Array:
        return self._unrotated(space.metric(scores))

    def column_squares(self, space: VariableSpace, splits: Splits) -> Array:
        weights = self.runtime.array(splits.removed_weights(self.weights))[:, None, :]
        removed = total(
            weights[..., at] @ (rows * rows) for at, rows in self._blocks(splits.changed)
        )
        squares = self.diagonal - removed - space.total * self._unrotated(space.x_mean) ** 2
        return squares[:, None, ...]

    def training_factor(self, space: VariableSpace) -> Array:
        return self._unrotated(graded_factor(self.runtime.xp, space.gram()))
