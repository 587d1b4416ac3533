"""A form holds what all models share, and builds the engine's space for a chunk of them."""

import abc
import functools
from typing import Any

import numpy as np

from ..._engine.linalg import flat
from ..._engine.recurrence import Space
from ..._engine.sample_space import FactorSpace, KernelSpace, SampleSpace
from ..._ground.libraries import Array
from ..._ground.splits import Splits
from ..._ground.table import Table
from ..problem import Problem
from .factors import baseline_noise, compact_factor, kernel_of, principal_axes


class Form(abc.ABC):
    """Forms are sent to workers, so each keeps X only if its chunks need it."""

    name: str
    table: Table | None  # X, where results are wanted in its variables

    def __init__(self, problem: Problem) -> None:
        self.runtime = problem.runtime
        self.weights, self.center = problem.weights, problem.center
        self.rank = min(problem.table.n, problem.table.p)  # An upper bound.

    def prepare(self, y: Array) -> tuple[Array, ...]:
        """What ``space`` needs of the responses (G, r, n), each with that leading axis G."""
        return (y,)

    @abc.abstractmethod
    def space(self, splits: Splits, responses: tuple[Array, ...]) -> Space: ...

    @abc.abstractmethod
    def held_out_scores(self, space: Any, scores: Array, test: np.ndarray) -> Array:
        """(S, G, A, m) at the rows ``test`` (S, m)."""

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
    def column_squares(self, space: Any, splits: Splits) -> Array:
        """(S, 1, 1, p) the diagonal of each split's X'X, in the table's units."""

    @abc.abstractmethod
    def training_factor(self, space: Any) -> Array:
        """F (S, 1, ., p) for which F'F is each split's X'X, in the table's units."""

    def training_rows(self, splits: Splits) -> Array:
        return self.runtime.array(splits.training_sizes(self.weights, distinct=False))


class SampleForm(Form):
    def _arguments(
        self, splits: Splits, responses: tuple[Array, ...]
    ) -> tuple[Any, Array, Array, Array, bool]:
        W = self.runtime.array(splits.training_weights(self.weights, self.runtime.host_dtype))
        return self.runtime.xp, W, self.training_rows(splits), responses[0], self.center

    def held_out_scores(self, space: SampleSpace, scores: Array, test: np.ndarray) -> Array:
        xp, (splits, sets, count, n) = self.runtime.xp, scores.shape
        # One flat take for all models is several times faster than a take along an axis.
        starts = n * np.arange(splits * sets).reshape(splits, sets, 1)
        index = self.runtime.index((starts + np.maximum(test, 0)[:, None, :]).ravel())
        by_component = xp.reshape(xp.permute_dims(scores, (2, 0, 1, 3)), (count, -1))
        taken = xp.reshape(xp.take(by_component, index, axis=1), (count, splits, sets, -1))
        return xp.permute_dims(taken, (1, 2, 0, 3))

    def x_mean(self, space: SampleSpace) -> Array:
        assert self.table is not None
        if self.center:
            return space.x_mean(self.table)
        return self.runtime.zeros(space.W.shape[0], 1, 1, self.table.p)

    def x_loadings(self, space: SampleSpace, scores: Array) -> Array:
        assert self.table is not None
        return flat(self.runtime.xp, self.table.left, space.metric(scores))

    def column_squares(self, space: SampleSpace, splits: Splits) -> Array:
        assert self.table is not None
        squares = flat(self.runtime.xp, functools.partial(self.table.left, squared=True), space.W)
        return squares - space.total[..., None] * self.x_mean(space) ** 2

    def training_factor(self, space: SampleSpace) -> Array:
        assert self.table is not None
        return self.runtime.xp.sqrt(space.W).mT * (self.table.block() - self.x_mean(space))


class KernelForm(SampleForm):
    name = "kernel"

    def __init__(self, problem: Problem, keep_table: bool) -> None:
        super().__init__(problem)
        self.kernel = kernel_of(problem.table)
        self.table = problem.table if keep_table else None

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> Space:
        return KernelSpace(*self._arguments(splits, responses), kernel=self.kernel)

    def to_variables(self, space: KernelSpace, w: Array) -> Array:
        assert self.table is not None
        return flat(self.runtime.xp, self.table.left, w)


class FactorForm(SampleForm):
    """With ``compact`` an n x n factor stands in for X, unless ``keep_table`` asks for results in
    X's variables: it then only finds principal components. ``axes`` says how: by "svd", by a
    corrected "eigh", or for single left-out rows from one decomposition, by the "secular"
    equation."""

    name = "factor"
    table: Table

    def __init__(self, problem: Problem, keep_table: bool, compact: bool, axes: str) -> None:
        super().__init__(problem)
        self.refine = axes == "eigh"
        runtime, xp, table = self.runtime, self.runtime.xp, problem.table
        self.compact: Array = compact_factor(table) if compact else None
        self.table = table.held() if keep_table or not compact else Table(self.compact, runtime)
        norms = xp.vecdot(self.compact, self.compact) if compact else self.table.row_norms()
        if compact:  # The factor's rounding errors are spread over all rows.
            norms = norms + xp.mean(norms)
        self.row_noise = norms + xp.sum(baseline_noise(table))
        self.poles: Array = None
        if axes == "secular":
            self._rotate_compact(problem)
        self.near_centre: Table | None = None
        if problem.scale:
            self.near_centre, self.column_noise = self.table, baseline_noise(table)
            if not self.center:
                self.near_centre = self.table.recentred(self.table.mean())
                self.column_noise = self.near_centre.baseline**2

    def _rotate_compact(self, problem: Problem) -> None:
        xp, factor = self.runtime.xp, self.compact
        weights = self.runtime.array(problem.row_weights())
        if self.center:
            factor = factor - (weights @ factor) / xp.sum(weights)
        magnitude = float(xp.vecdot(weights, self.row_noise))
        weighted = xp.sqrt(weights)[:, None] * factor
        self.poles, axes = principal_axes(problem.table, weighted, magnitude)
        self.rank = self.poles.shape[0]
        self.compact = factor @ axes[:, : self.rank]

    def space(self, splits: Splits, responses: tuple[Array, ...]) -> Space:
        runtime = self.runtime
        arguments = self._arguments(splits, responses)
        space = FactorSpace(*arguments, X=self.table, row_noise=self.row_noise)
        space.compact, space.refine = self.compact, self.refine
        if self.near_centre is not None:
            space.scale(self.near_centre, self.near_centre.baseline, self.column_noise)
        if self.poles is not None:
            weight = runtime.array(splits.removed_weights(self.weights))  # (S, 1)
            if self.center:  # The new mean lies along the same row.
                weight = weight * (1 + weight / space.total[:, 0, :])
            index = runtime.index(np.maximum(splits.changed[:, 0], 0))
            removed = runtime.xp.take(self.compact, index, axis=0)
            space.leave_one_out = self.poles, runtime.xp.sqrt(weight) * removed
        return space

    def to_variables(self, space: FactorSpace, w: Array) -> Array:
        return w
