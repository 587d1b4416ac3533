"""One chunk of models, and what methods can ask of it once it is fitted."""

import abc
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._engine.discriminant import ClassMoments
from .._engine.kinds import Settings
from .._ground.libraries import Array
from .batch import Batch
from .tiles import Tile

if TYPE_CHECKING:
    from .forms import Form

# Reduces ``Fits`` to arrays with a leading axis S. It must pickle, for executors.
Task = Callable[[Any], tuple[Array, ...]]


class Chunk(NamedTuple):
    tile: Tile
    batch: Batch
    settings: Settings
    task: Task
    y: Array  # (G, r, n)
    prepared: tuple[Array, ...]  # by the form, each (G, ...)

    def part(self, tile: Tile) -> "Chunk":
        whole = self.tile
        if tile is whole:
            return self
        start = (tile.versions.start - whole.versions.start) * whole.shape[1]
        start += tile.sets.start - whole.sets.start
        sets = slice(start, start + math.prod(tile.shape))
        y, *prepared = (x[sets, ...] for x in (self.y, *self.prepared))
        at = np.searchsorted(whole.splits, tile.splits)
        is_run = at[-1] - at[0] == len(at) - 1  # Then its splits are views.
        batch = self.batch[slice(at[0], at[-1] + 1) if is_run else at]
        return Chunk(tile, batch, self.settings, self.task, y, tuple(prepared))


class Vectors(NamedTuple):
    """What makes a fitted model, each (S, G, ...) or (S, 1, ...)."""

    x_mean: Array
    column_squares: Array
    weights: Array
    rotations: Array
    loadings: Array
    y_loadings: Array
    y_mean: Array
    scores: Array = None  # They and q come only if they take no pass over X.
    q: Array = None
    lengths: Array = None  # of the scores, if X has gaps


class Fits(abc.ABC):
    """S splits x G response sets. Values are in the units of ``form.table`` and ``Responses``.

    G is ``shape`` = (P, C) flattened. All that the fit needs is put on the device here.
    """

    error: Array  # (S,) the bound on each split's error over sd(y). A task may add to it.
    ran_out: Array  # (S,) whether a model holds fewer components than were asked for

    def __init__(self, form: "Form", chunk: Chunk) -> None:
        assert chunk.batch.kind is not None
        self.form, self.batch, self.y, self.shape = form, chunk.batch, chunk.y, chunk.tile.shape
        self.runtime, self.xp = form.runtime, form.runtime.xp
        self.settings = replace(chunk.settings, passes=form.passes_for(self.batch))
        self.kind = chunk.batch.kind.with_options(self.runtime.index)
        self.space: Any = form.space(self.batch, chunk.prepared)
        self.ranks = self._ranks()

    def _ranks(self) -> Array:
        """(S, 1, 1) the most components that each split can hold, or None if all hold enough."""
        form, batch, settings = self.form, self.batch, self.settings
        # What float32 finds to be X's rank is no bound on what float64 will find.
        of_x = settings.components if settings.provisional else form.rank
        of_x = fewest = 0 if settings.mean_only else of_x
        if batch.subsets is not None:
            of_x = np.minimum(of_x, batch.subset_sizes())
            fewest = int(np.min(of_x))
        if min(fewest, batch.training_range(form.weights)[0] - form.center) >= settings.components:
            return None
        of_rows = batch.training_sizes(form.weights, distinct=True) - form.center
        return self.runtime.array(np.minimum(of_rows, of_x)[:, None, None])

    def held_out_y(self) -> Array:
        """(S, G, r, m)"""
        xp, test = self.xp, self.batch.test
        y = xp.take(self.y, self.runtime.index(self.batch.y_rows(test).ravel()), axis=2)
        return xp.permute_dims(xp.reshape(y, (*y.shape[:2], *test.shape)), (2, 0, 1, 3))

    def scaled(self, x: Array) -> Array:
        """Rows (S, G, ., p) times each split's column factors, if there are any."""
        return x if self.space.column_factor is None else x * self.space.column_factor

    def _components_in_use(self) -> Array:
        """(S, 1, 1, A) ones up to each split's own count, if it has one."""
        most, counts = self.settings.components, self.batch.components
        counts = np.full(len(self.batch), most) if counts is None else counts
        return self.runtime.array(np.arange(most) < counts[:, None, None, None])

    @abc.abstractmethod
    def predictions(self) -> Array:
        """(S, G, A + 1, r, m)"""

    @abc.abstractmethod
    def held_out_scores(self) -> Array:
        """(S, G, A, m), of unit length on the training rows."""

    @abc.abstractmethod
    def scores_of(self, rows: np.ndarray) -> Array:
        """(S, G, A, k) the same, of k rows under every split that trains on them."""

    @abc.abstractmethod
    def held_out_distances(self, others: np.ndarray) -> tuple[Array, ...]:
        """(S, G, A + 1, m) each: the test rows' squared unit scores, and squared residuals in X;
        and those residuals (S, G, A + 1, k) for k ``others``, which should be training rows.

        It needs a solver made with ``residuals=True``.
        """

    @abc.abstractmethod
    def class_moments(self) -> ClassMoments:
        """For one-hot responses."""

    @abc.abstractmethod
    def scores_by_count(self) -> Iterator[Array]:
        """The test rows' scores (S, G, a, m) at their NIPALS lengths, for a from 0 to A."""

    # The rest needs a solver made with ``coefficients=True``.

    @abc.abstractmethod
    def x_mean(self) -> Array:
        """(S, 1, 1, p)"""

    @abc.abstractmethod
    def coefficients(self) -> Array:
        """(S, G, r, p) for a complete row in the table's units, at each split's own count."""

    @abc.abstractmethod
    def vectors(self) -> Vectors: ...

    @abc.abstractmethod
    def weights(self) -> Array:
        """(S, G, A, p) of any length. Those of components that were dropped may hold anything."""

    @abc.abstractmethod
    def y_loadings(self) -> Array:
        """(S, G, A, r) of the unit scores."""

    def explained_squares(self) -> Array:
        """(S, G, A) of y by each component, summed over the responses as the model weighs them."""
        loadings = self.y_loadings()
        if self.settings.scale_y and loadings.shape[3] > 1:
            loadings = loadings * self.space.y_inverse_sd()[:, :, None, :]
        return self.xp.vecdot(loadings, loadings)
