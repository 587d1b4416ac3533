"""What rows that a model never saw say about its errors and distances.

Training residuals are shrunk by the fit, and for PLS by far more than its count of components
suggests. So limits and intervals come from the held-out rows of a cross-validation.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.fits import Fits, Task
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import place_predictions
from ..._batch.tiles import Tile
from ..._ground.libraries import Array
from ..._ground.memory import allocate
from ..._ground.storage import stored_part
from ..._inputs.weights import effective_size
from ..._splitting.cv_argument import make_splits
from ..._splitting.splits import PAD, Splits
from ..errors import importance
from ..selection import Curves, Rule
from .distances import Spread
from .fold_scores import FoldScores, means_by_row, some_rows, trained_on
from .latent import safe_ratio
from .widths import Trend, degrees_of_freedom

# Fewer groups than this are seasons or batches of many samples, and not replicates of one.
_FEWEST_SAMPLES = 10
_GAUGED_ROWS, _GAUGED_SPLITS = 32, 100  # With more splits than this, their models hardly differ.


@stored_part("held out")
@dataclass(frozen=True)
class HeldOut:
    q: Spread
    h: Spread
    variance: np.ndarray  # (A + 1, r) of a residual at no leverage, and the usual level of y
    residuals: np.ndarray  # (A + 1, n, r); the mean for a row tested often, NaN for one never
    # Models of release 0.2.0 lack the rest.
    trend: Trend | None = None  # (A + 1, r)
    freedom: np.ndarray | None = None  # (A + 1, r)
    leverage_factor: float | None = None  # Replicates lower the leverage, but not the error.
    groups: int | None = None
    scores: np.ndarray | None = None  # (n, G, A) on the axes that the model reports

    def with_residuals(self, problem: Problem, residuals: np.ndarray) -> "HeldOut":
        """With the residuals (A + 1, repeats, n, r) of other models in place of its own."""
        assert self.trend is not None
        known, weights = ~np.isnan(self.residuals), problem.row_weights()
        mine = np.where(known, self.residuals, 0)
        levelled = mine / self.trend.factors(problem.y - mine)
        deflation = safe_ratio(self.variance, weights @ levelled**2 / (weights @ known))
        rows = np.tile(np.arange(problem.table.n), residuals.shape[1])
        errors = residuals.reshape(len(residuals), len(rows), -1)
        widths = _widths(problem, rows, errors, 0.0)
        widths["variance"] *= np.where(deflation > 0, deflation, 1)
        return replace(self, residuals=np.where(known, residuals.mean(axis=1), np.nan), **widths)


def sample_codes(problem: Problem) -> np.ndarray | None:
    """(n,) the groups, if each is one sample."""
    return problem.rows.groups if problem.rows.units >= _FEWEST_SAMPLES else None


def independent_rows(problem: Problem, counted: np.ndarray) -> float:
    """How many samples the ``counted`` rows (n,) amount to."""
    return effective_size(1.0 * counted, float(counted.sum()), sample_codes(problem))


def _leverage_factor(problem: Problem) -> float:
    weights = problem.row_weights()
    return weights.sum() / effective_size(weights, weights.sum(), sample_codes(problem))


def _widths(
    problem: Problem, rows: np.ndarray, errors: np.ndarray, leverage: Any
) -> dict[str, Any]:
    """The fields of ``HeldOut`` that intervals take, from ``errors`` (A + 1, m, r) of ``rows``."""
    weights, predictions = problem.row_weights()[rows], problem.y[rows] - errors
    freedom = degrees_of_freedom(errors, rows, weights, problem.rows.groups)
    errors = errors / np.sqrt(1 + leverage)
    trend = Trend.of(predictions, errors, weights, independent_rows(problem, problem.listed_rows()))
    trend.slope[0] = trend.clarity[0] = 0  # The folds' means follow y backwards.
    errors /= trend.factors(predictions)
    return {"variance": weights @ errors**2 / weights.sum(), "trend": trend, "freedom": freedom}


class Tested(NamedTuple):
    """The m tests of a cross-validation."""

    rows: np.ndarray  # (m,)
    folds: np.ndarray  # (m,)
    errors: np.ndarray  # (A + 1, m, r) measured less predicted
    q: np.ndarray  # (m, G, A + 1)
    squares: np.ndarray  # (m, G, A + 1) of the unit scores
    totals: np.ndarray  # (m, 1, 1) the training weight behind each
    center: bool
    slack: np.ndarray  # (m, G, A + 1) the training q behind each, over that of the usual split
    scores: FoldScores | None = None

    @property
    def leverage(self) -> np.ndarray:
        """(A + 1, m, G)"""
        return (self.squares + self.center / self.totals).transpose(2, 0, 1)

    def cut(self, count: int) -> "Tested":
        counts = slice(count + 1)
        return self._replace(
            errors=self.errors[counts],
            q=self.q[..., counts],
            squares=self.squares[..., counts],
            slack=self.slack[..., counts],
        )

    def by_row(self, n: int) -> list[np.ndarray]:
        """Errors, q and leverage, each (A + 1, n, .). A split whose model misses a direction of X
        leaves all rows far from it, so q is discounted by as much."""
        q = self.q / np.maximum(self.slack, 1)
        stacks = self.errors, q.transpose(2, 0, 1), self.leverage
        return [means_by_row(stack.swapaxes(0, 1), self.rows, n).swapaxes(0, 1) for stack in stacks]

    def chosen_count(self, problem: Problem) -> int:
        """As ``CrossValidation.select`` has it by default."""
        weights, eps = problem.row_weights()[self.rows], problem.runtime.result_eps
        losses = self.errors**2 @ importance(problem)
        curves = Curves.of_tests(losses, self.rows, self.folds, weights, eps)
        return Rule("one-se" if np.count_nonzero(curves.weights) > 1 else "min").count(curves)

    def spreads(self, problem: Problem) -> dict[str, Any]:
        """Those of q and h, as fields of ``HeldOut``."""
        weights, h = problem.row_weights()[self.rows], self.squares * np.maximum(self.totals - 1, 1)
        return {"q": Spread.of(self.q, weights), "h": Spread.of(h, weights)}

    def summary(self, problem: Problem) -> HeldOut | None:
        weights, n = problem.row_weights()[self.rows], problem.table.n
        if not weights.any():
            return None
        residuals = means_by_row(self.errors.swapaxes(0, 1), self.rows, n).swapaxes(0, 1)
        if problem.unlabelled is not None:
            residuals = np.where(problem.unlabelled[:, None], np.nan, residuals)
        factor = _leverage_factor(problem)
        return HeldOut(
            **self.spreads(problem),
            residuals=residuals,
            leverage_factor=factor,
            groups=None if problem.rows.groups is None else problem.rows.units,
            **_widths(problem, self.rows, self.errors, self.leverage * factor),
        )


def _measure(fits: Fits, others: np.ndarray, of_scores: Task | None) -> tuple[Array, ...]:
    scores = () if of_scores is None else of_scores(fits)
    return fits.predictions(), *fits.held_out_distances(others), fits.space.total, *scores


class HeldOutRows:
    """Gathers each test row's predictions, leverage and residual q, from what its ``task`` makes
    of chunk after chunk. The solver must be made with ``residuals=True``."""

    def __init__(
        self,
        problem: Problem,
        splits: Splits,
        responses: Responses,
        count: int,
        scores: FoldScores | None,
    ) -> None:
        self.splits, self.responses, self.scores = splits, responses, scores
        self.gauged = some_rows(problem, _GAUGED_ROWS if len(splits) <= _GAUGED_SPLITS else 1)
        self.task = functools.partial(
            _measure, others=self.gauged, of_scores=None if scores is None else scores.task
        )
        self.rows, self.folds, self.position = splits.held_out()
        size, sets, real = len(self.rows), responses.values.shape[1], np.dtype(float)
        self.predictions = allocate("the predictions", (count + 1, size, len(responses.unit)), real)
        self.squares, self.q = (
            allocate("the distances", (size, sets, count + 1), real) for _ in "hq"
        )
        self.training_q = np.empty((len(splits), sets, count + 1, len(self.gauged)))
        self.totals = np.empty((size, 1, 1))  # The training weight behind each.

    def add(self, tile: Tile, values: tuple[np.ndarray, ...]) -> None:
        predictions, squares, q, self.training_q[tile.splits, tile.sets], totals = values[:5]
        if self.scores is not None:
            self.scores.add(tile, values[5:])
        place_predictions(self.predictions, predictions, tile, self.position, self.responses)
        where = self.position[tile.splits]
        used = where != PAD
        for whole, part in ((self.squares, squares), (self.q, q)):  # Each is (S, G, A + 1, m).
            whole[where[used], tile.sets] = part.transpose(0, 3, 1, 2)[used]
        self.totals[where[used]] = totals[np.nonzero(used)[0]]

    def _slack(self) -> np.ndarray:
        """(S, G, A + 1)"""
        if len(self.gauged) == 1:
            return np.ones(self.training_q.shape[:3])
        is_trained = trained_on(self.splits, self.gauged)[:, None, None]
        ranked = np.sort(np.where(is_trained, self.training_q, np.inf))
        medians = np.take_along_axis(ranked, is_trained.sum(axis=3, keepdims=True) // 2, 3)[..., 0]
        medians = np.nan_to_num(medians, posinf=0)
        return safe_ratio(medians, np.median(medians, axis=0))

    def tested(self, problem: Problem, errors: np.ndarray) -> Tested:
        """``errors`` (A + 1, m, r) are measured less ``predictions``, in y's own units."""
        distances = self.q * problem.x_unit**2, self.squares, self.totals
        return Tested(
            self.rows,
            self.folds,
            errors,
            *distances,
            problem.center,
            self._slack()[self.folds],
            self.scores,
        )


def calibration_splits(problem: Problem, cv: Any, warn: bool = True) -> Splits | None:
    """None if the default finds too few rows to hold any out. Twins ``warn`` only once a call."""
    if cv is not None:
        return problem.splits(cv)
    listed, rows = problem.listed_rows(), problem.rows
    # The folds are drawn as if rows with no weight were absent, so that those change nothing.
    present = rows if listed.all() else rows.subset(np.flatnonzero(listed))
    if present.n < 3 or present.units < 2:
        return None
    drawn = make_splits(None, present, problem.seed)
    units = rows.spread(np.arange(rows.units))
    fold_of_unit = np.zeros(rows.units, np.intp)
    fold_of_unit[units[listed]] = drawn.held_out()[1]
    splits = Splits.from_folds(fold_of_unit[units], len(drawn))
    if warn:
        problem.warn_of_twins(splits)
    return splits


def hold_out(problem: Problem, splits: Splits, count: int, with_scores: bool = False) -> Tested:
    problem, responses, size = problem.replace(method="auto"), Responses.of(problem), max(count, 1)
    scores = FoldScores(problem, splits, size) if with_scores else None
    gathered = HeldOutRows(problem, splits, responses, size, scores)
    try:
        with Solver(problem, count, residuals=True, quiet=True) as solver:
            for tile, values in solver.stream(gathered.task, splits, responses):
                gathered.add(tile, values)
    except MemoryError:
        if not problem.scale:
            raise
        # Scaling within folds can need a dense X for each. The sds of all rows are nearly the same.
        return hold_out(problem.replace(scale=False), splits, count, with_scores)
    return gathered.tested(problem, problem.y[gathered.rows] - gathered.predictions).cut(count)
