"""The errors of a batch of models: squared for a response, and wrong or right for classes."""

import abc
import functools
from typing import Any

import numpy as np

from .._engine.discriminant import discriminant
from .._ground.libraries import Array
from .._ground.memory import allocate
from .._splitting.splits import Splits
from .batch import Batch
from .decision import Decision
from .fits import Fits, Task
from .problem import Goal
from .responses import Responses
from .solver import Solver
from .tasks import columns_of
from .tiles import Tile


class Losses(abc.ABC):
    """Gathers what its ``task`` makes of each chunk. No prediction outlives its chunk.

    Each split's test rows are summed in ``segments`` equal runs.
    """

    task: Task

    def __init__(
        self, solver: Solver, splits: Splits, orders: np.ndarray | None = None, segments: int = 1
    ) -> None:
        self.solver, self.batch, self.segments = solver, Batch.of(splits), segments
        self.responses = Responses.of(solver.problem, orders)
        self._start(orders)

    @abc.abstractmethod
    def _start(self, orders: np.ndarray | None) -> None: ...

    @abc.abstractmethod
    def add(self, tile: Tile, values: tuple[np.ndarray, ...]) -> None: ...

    @abc.abstractmethod
    def sums(self) -> np.ndarray:
        """Weighted, (S, segments, P, A + 1, columns of y); for classes there is one column."""

    def gathered(self) -> "Losses":
        for tile, values in self.solver.stream(self.task, self.batch, self.responses):
            self.add(tile, values)
        return self


def _squared_errors(fits: Fits, segments: int) -> tuple[Array, ...]:
    xp = fits.xp
    errors = fits.predictions()
    errors -= fits.held_out_y()[:, :, None, ...]
    weights = fits.runtime.array(fits.batch.test_weights(fits.form.weights))
    weighted = errors * weights[:, None, None, None, :]
    shape = (*errors.shape[:-1], segments, -1)
    return (xp.vecdot(xp.reshape(errors, shape), xp.reshape(weighted, shape)),)


class SquaredErrors(Losses):
    def _start(self, orders: np.ndarray | None) -> None:
        versions, columns = len(self.responses.values), len(self.responses.unit)
        shape = (len(self.batch), self.segments, versions, self.solver.components + 1, columns)
        self._out = allocate("the errors", shape, np.dtype(float))
        self.task = functools.partial(_squared_errors, segments=self.segments)

    def add(self, tile: Tile, values: tuple[np.ndarray, ...]) -> None:
        sums = values[0].reshape(len(tile.splits), *tile.shape, *values[0].shape[2:])
        sums = sums.transpose(0, 5, 1, 3, 2, 4)  # (S, segments, P, A + 1, C, r)
        columns = columns_of(tile, self.responses)
        self._out[tile.splits, :, tile.versions, :, columns] = sums.reshape(*sums.shape[:4], -1)

    def sums(self) -> np.ndarray:
        return self._out * self.responses.unit**2


def class_values(fits: Fits, decision: Decision | None) -> Array:
    """(S, G, A + 1, r, m) of which the highest wins."""
    if decision is None:
        return fits.predictions()
    xp, moments = fits.xp, fits.class_moments()
    priors = None if decision.priors is None else fits.runtime.array(decision.priors)
    values = []
    for count, scores in enumerate(fits.scores_by_count()):
        slopes, levels = discriminant(xp, moments, count, decision.mahalanobis, priors)
        values.append(slopes.mT @ scores + levels[..., None])
    return xp.stack(values, axis=2)


def best_class(fits: Fits, values: Array) -> tuple[Array, Array]:
    """The highest of the ``class_values`` in a chunk, and its position: (S, P, A + 1, m)."""
    xp, (splits, _, count, r, m) = fits.xp, values.shape
    values = xp.reshape(values, (splits, *fits.shape, count, r, m))
    values = values[:, :, 0, ...] if r > 1 else xp.permute_dims(values[..., 0, :], (0, 1, 3, 2, 4))
    return xp.max(values, axis=3), xp.argmax(values, axis=3)


def _best_class(fits: Fits, decision: Decision | None) -> tuple[Array, ...]:
    return best_class(fits, class_values(fits, decision))


class WrongClasses(Losses):
    """Only the best class so far is kept from chunk to chunk. Ties go to the first."""

    @property
    def _classes(self) -> Any:
        return self.solver.problem.goal

    def _start(self, orders: np.ndarray | None) -> None:
        solver = self.solver
        self._codes = self._classes.codes[np.newaxis if orders is None else orders]
        shape = (
            len(self.batch),
            len(self._codes),
            solver.components + 1,
            self.batch.test.shape[1],
        )
        self._winner = allocate("the predicted classes", shape, np.dtype(np.int32))
        self._best = allocate("the best predictions", shape, solver.runtime.result_dtype)
        self._best[:] = -np.inf
        self.task = functools.partial(_best_class, decision=self._classes.decision)

    def add(self, tile: Tile, values: tuple[np.ndarray, ...]) -> None:
        models, value = (tile.splits, tile.versions), values[0].astype(self._best.dtype, copy=False)
        index = values[1] + columns_of(tile, self.responses).start
        winner, best = self._winner[models], self._best[models]
        wins = (value > best) | ((value == best) & (index < winner))
        self._winner[models], self._best[models] = (
            np.where(wins, index, winner),
            np.maximum(value, best),
        )

    def winners(self) -> np.ndarray:
        """The predicted classes, (S, P, A + 1, m)."""
        # With no components there is one guess for all. Each split's own largest class would be the
        # one that its test rows have least of, and so do worse than chance.
        self._winner[:, :, 0] = np.argmax(self._classes.shares(self.solver.problem))
        return self._winner

    def sums(self) -> np.ndarray:
        splits = self.batch
        truth = self._codes[:, splits.y_rows(splits.test)].swapaxes(0, 1)[:, :, None]
        wrong = (self.winners() != truth) * self._classes.costs(self.solver.problem)[truth]
        weights = splits.test_weights(self.solver.problem.weights)
        weights = weights.reshape(len(splits), self.segments, -1)
        wrong = wrong.reshape(*wrong.shape[:3], self.segments, -1)
        return np.einsum("spagm,sgm->sgpa", wrong, weights)[..., None]


def loss_sums(
    solver: Solver,
    splits: Splits,
    orders: np.ndarray | None = None,
    segments: int = 1,
    goal: Goal | None = None,
) -> np.ndarray:
    """``Losses.sums``, by the problem's own goal unless another is given."""
    learner, goal = solver.problem.learner, goal or solver.problem.goal
    if orders is None or learner is None or learner.is_batched:
        return goal.losses(solver, splits, orders, segments).gathered().sums()
    # These steps may learn from y, so each version of it has splits of its own.
    version, split = np.divmod(np.arange(len(orders) * len(splits)), len(splits))
    paired = Batch.of(splits[split], orders=orders, order_of=version)
    sums = goal.losses(solver, paired, None, segments).gathered().sums()[:, :, 0]
    return np.moveaxis(sums.reshape(len(orders), len(splits), *sums.shape[1:]), 0, 2)
