"""What rows that a model never saw say about its errors and distances.

Training residuals are shrunk by the fit, and for PLS by far more than its count of components
suggests. So limits and intervals come from the held-out rows of a cross-validation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._batch.chunks import Tile
from ..._batch.fits import Fits
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import place_predictions
from ..._ground.cv_argument import make_splits
from ..._ground.libraries import Array
from ..._ground.memory import allocate
from ..._ground.splits import PAD, Splits
from ..._ground.storage import stored_part
from .distances import Spread


@stored_part("held out")
@dataclass(frozen=True)
class HeldOut:
    q: Spread
    h: Spread
    variance: np.ndarray  # (A + 1, r) of a residual at no leverage
    residuals: np.ndarray  # (A + 1, n, r); the mean for a row tested often, NaN for one never

    def with_residuals(self, residuals: np.ndarray, weights: np.ndarray) -> "HeldOut":
        """With the residuals (A + 1, repeats, n, r) of other models in place of its own."""
        known = ~np.isnan(self.residuals)
        own = weights @ np.where(known, self.residuals, 0) ** 2 / (weights @ known)
        ratio = weights @ np.mean(residuals**2, axis=1) / weights.sum() / np.where(own > 0, own, 1)
        residuals = np.where(known, residuals.mean(axis=1), np.nan)
        return HeldOut(self.q, self.h, self.variance * ratio, residuals)

    def cut(self, count: int) -> "HeldOut":
        some = slice(count + 1)
        return HeldOut(
            self.q.cut(count), self.h.cut(count), self.variance[some], self.residuals[some]
        )


def measure(fits: Fits) -> tuple[Array, ...]:
    """What ``HeldOutRows.add`` takes. The solver must be made with ``residuals=True``."""
    return fits.predictions(), *fits.held_out_distances(), fits.space.total


class HeldOutRows:
    """Gathers each test row's predictions, leverage and residual q, from chunk after chunk."""

    def __init__(self, splits: Splits, responses: Responses, count: int) -> None:
        self.responses = responses
        self.rows, _, self.position = splits.held_out()
        size, sets, real = len(self.rows), responses.values.shape[1], np.dtype(float)
        self.predictions = allocate("the predictions", (count + 1, size, len(responses.unit)), real)
        self.squares, self.q = (
            allocate("the distances", (size, sets, count + 1), real) for _ in "hq"
        )
        self.totals = np.empty((size, 1, 1))  # The training weight behind each.

    def add(self, tile: Tile, values: tuple[np.ndarray, ...]) -> None:
        predictions, squares, q, totals = values
        place_predictions(self.predictions, predictions, tile, self.position, self.responses)
        where = self.position[tile.splits]
        used = where != PAD
        for whole, own in ((self.squares, squares), (self.q, q)):  # Each is (S, G, A + 1, m).
            whole[where[used], tile.sets] = own.transpose(0, 3, 1, 2)[used]
        self.totals[where[used]] = totals[np.nonzero(used)[0]]

    def summary(self, problem: Problem, errors: np.ndarray) -> HeldOut | None:
        """``errors`` (A + 1, m, r) are measured less ``predictions``, in y's own units."""
        weights, n = problem.row_weights()[self.rows], problem.table.n
        if not weights.any():
            return None
        leverage = (self.squares + problem.center / self.totals) * problem.rows_per_sample()
        leverage = np.repeat(leverage.transpose(2, 0, 1), errors.shape[2] // leverage.shape[1], 2)
        variance = weights @ (errors**2 / (1 + leverage)) / weights.sum()
        residuals, times = (
            np.zeros((len(errors), n, errors.shape[2])),
            np.bincount(self.rows, None, n),
        )
        if times.max() == 1:
            residuals[:, self.rows] = errors
        else:
            np.add.at(residuals.swapaxes(0, 1), self.rows, errors.swapaxes(0, 1))
        residuals /= np.where(times > 0, times, np.nan)[:, None]
        if problem.unlabelled is not None:
            residuals[:, problem.unlabelled] = np.nan
        q, h = self.q * problem.x_unit**2, self.squares * np.maximum(self.totals - 1, 1)
        return HeldOut(Spread.of(q, weights), Spread.of(h, weights), variance, residuals)


def calibration_splits(problem: Problem, cv: Any, warn: bool = True) -> Splits | None:
    """None if the default finds too few rows to hold any out. Twins ``warn`` only once a call."""
    if cv is not None:
        return problem.splits(cv)
    listed, rows = problem.listed_rows(), problem.rows
    # The folds are drawn as if rows with no weight were absent, so that those change nothing.
    present = rows if listed.all() else rows.subset(np.flatnonzero(listed))
    if present.units < 3:
        return None
    drawn = make_splits(None, present, problem.seed)
    units = rows.spread(np.arange(rows.units))
    fold_of_unit = np.zeros(rows.units, np.intp)
    fold_of_unit[units[listed]] = drawn.held_out()[1]
    splits = Splits.from_folds(fold_of_unit[units], len(drawn))
    if warn:
        problem.warn_of_twins(splits)
    return splits


def hold_out(problem: Problem, splits: Splits, count: int) -> HeldOut | None:
    problem, responses = problem.but(method="auto"), Responses.of(problem)
    gathered = HeldOutRows(splits, responses, max(count, 1))
    try:
        with Solver(problem, count, residuals=True, quiet=True) as solver:
            for tile, values in solver.stream(measure, splits, responses):
                gathered.add(tile, values)
    except MemoryError:
        if not problem.scale:
            raise
        # Scaling within folds can need a dense X for each. The sds of all rows are nearly the same.
        return hold_out(problem.but(scale=False), splits, count)
    found = gathered.summary(problem, problem.y[gathered.rows] - gathered.predictions)
    return found and found.cut(count)
