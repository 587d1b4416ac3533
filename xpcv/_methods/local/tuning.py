"""Choosing a local model's settings, and the error of that choice on new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._batch.goals import Classes
from ..._batch.local.library import OpenLibrary
from ..._batch.problem import Problem
from ..._ground.alerts import RankWarning, muted
from ..._ground.libraries import to_host
from ..._ground.progress import Progress
from ..._ground.storage import stored_part
from ..._inputs.weights import effective_size
from ..._splitting.splits import PAD, Splits
from ..model.held_out import sample_codes
from ..model.widths import degrees_of_freedom
from ..nested.design import Inner, inner_design
from ..nested.loop import Alternatives
from ..nested.margins import paired_test, rmse_interval, share_interval
from ..nested.testing import nest
from ..selection import Curves, Rule
from .folds import Folds, Tests, library_weights, score_rotations
from .grid import Grid

DEFAULT_FOLDS = 10
_MOST_INNER_TESTS = 1000  # that an outer fold chooses by. More would hardly change the choice.
_GLOBAL_COMPONENTS = 30
_OWN_SHARE = 0.75  # of an interval's width that goes by the neighbours' errors, not by everyone's


@stored_part("tuned")
@dataclass(frozen=True)
class Tuned:
    """The local model of one response, or of the classes. Arrays are NaN on rows with no weight."""

    y: np.ndarray  # (n, r) with any stand-in on those rows
    weights: np.ndarray  # (n,) in the fits
    errors: np.ndarray  # in the shape of the grid, by cross-validation
    choice: tuple[int, ...]  # positions in it
    rotations: np.ndarray  # (a, p) of the neighbours' space
    scores: np.ndarray  # (n, a)
    predictions: np.ndarray  # (n,) nested ones; or the codes of classes
    error: float  # of those
    interval: np.ndarray  # (2,) about it
    global_error: float
    pvalue: float  # of their difference
    limits: np.ndarray  # (2,) of the neighbours' distance, and of the residual in X
    ratios: np.ndarray  # (n,) of each nested error to its ``widths``
    shares: np.ndarray  # (n,) of an independent sample
    freedom: float

    def widths(self, near: np.ndarray) -> np.ndarray:
        """(m,) the size of error to expect of rows with these neighbours (m, NEAR)."""
        return _widths(abs(self.y[:, 0] - self.predictions), self.weights, near)

    def factor(self, level: float) -> float:
        """On the ``widths``: a quantile of the ratios, as in conformal prediction."""
        from scipy.special import ndtri, stdtrit

        order = np.argsort(self.ratios)[: np.count_nonzero(self.shares)]
        below, tail = np.cumsum(self.shares[order]), (1 + level) / 2
        known = min(level, below[-1] / (below[-1] + 1))  # Past that the tail is taken as normal.
        at = min(np.searchsorted(below, known * (below[-1] + 1) * (1 - 1e-9)), len(order) - 1)
        few_groups = stdtrit(self.freedom, tail) / stdtrit(max(len(order) / 2, self.freedom), tail)
        return float(self.ratios[order[at]] * few_groups * ndtri(tail) / ndtri((1 + known) / 2))


def _widths(sizes: np.ndarray, weights: np.ndarray, near: np.ndarray) -> np.ndarray:
    usual = weights @ np.nan_to_num(sizes) / weights.sum()
    return _OWN_SHARE * sizes[near].mean(axis=1) + (1 - _OWN_SHARE) * usual


def _limit(values: np.ndarray, floor: float) -> float:
    """The 99.5% quantile of a log-normal that fits the bulk, so that ruined rows do not move it."""
    middle, high = np.quantile(values, [0.5, 0.9])
    return max(high**2 / middle if middle > floor else values.max(), floor)


def _losses(problem: Problem, rows: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Of ``guesses`` (m, ...) for these rows."""
    if problem.goal.one_hot:
        codes = problem.goal.codes[rows]
        return ((codes != guesses.T) * Classes.of(problem).costs(problem)[codes]).T
    return np.square(problem.y[rows, 0] - guesses.T).T


def _choose(sums: np.ndarray, grid: Grid, eps: float) -> np.ndarray:
    """Positions (...) in the flat grid, from sums of losses (..., N, V, slots)."""
    by_count = np.arange(np.prod(grid.shape)).reshape(-1, grid.shape[3]).T  # The fewest win a tie.
    places = (by_count if grid.average is None else by_count[-1]).ravel()
    curves = Curves(sums.reshape(*sums.shape[:-3], 1, -1)[..., places], np.ones(1), eps)
    return places[Rule("min").choose(curves)[0]]


def _inner_sums(problem: Problem, design: Inner, folds: Folds, is_tested: np.ndarray) -> np.ndarray:
    """(K, N, V, slots) the losses that each outer fold chooses by."""
    sets, (scores, k, h, slots) = design.sets(), folds.grid.shape
    test, weights = sets.inner.test, problem.row_weights()
    inner = sets.inner.replace(test=np.where((test != PAD) & is_tested[test], test, PAD))
    sums = np.zeros((len(inner) * sets.segments, scores, k * h, slots))
    for s, places, tests in folds.tests(inner):
        rows, segments = (
            test[s, places],
            s * sets.segments + places * sets.segments // test.shape[1],
        )
        np.add.at(sums, segments, (_losses(problem, rows, tests.guesses).T * weights[rows]).T)
    return np.einsum("ki,ki...->k...", sets.used * 1.0, sums[sets.folds])


def _global_guesses(problem: Problem, design: Inner) -> np.ndarray:
    """(n,) of one PLS model, whose count is chosen within the same folds."""
    rows = design.example().training_range(problem.weights)[0]
    count = max(1, min(_GLOBAL_COMPONENTS, rows - 1, problem.n_variables))
    with muted(RankWarning):
        run = nest(
            problem.replace(progress=False), design, Alternatives(), count, Rule("min"), None, False
        )
    counts = run.optima[0, design.outer[0]]
    return run.predictions[counts, 0, np.arange(len(counts))].reshape(-1)


def inner_tests(problem: Problem) -> np.ndarray:
    """(n,) the rows that the outer folds choose by: all, or in a large library so many of them."""
    listed = problem.listed_rows()
    return listed & (problem.rng.random(len(listed)) * listed.sum() < _MOST_INNER_TESTS)


def tune(
    problem: Problem, library: OpenLibrary, grid: Grid, fold_of: np.ndarray, bar: Progress
) -> Tuned:
    """``fold_of`` (n,) numbers the folds that choose the settings, and that test the choice."""
    n, count, listed = len(fold_of), int(fold_of.max()) + 1, problem.listed_rows()
    design = inner_design(problem, fold_of[None], "reuse" if 3 <= count <= DEFAULT_FOLDS else None)
    is_tested, eps = inner_tests(problem), problem.runtime.result_eps
    folds = Folds(problem, library, grid, int(listed.sum() + (count - 1) * is_tested.sum()), bar)
    chosen = _choose(_inner_sums(problem, design, folds, is_tested), grid, eps)[fold_of]

    outer, weights = Splits.from_folds(fold_of, count), problem.row_weights() * listed
    outer = outer.replace(test=np.where((outer.test != PAD) & listed[outer.test], outer.test, PAD))
    sums, guesses, parts, tested = np.zeros(grid.shape), np.full(n, np.nan), [], []
    for s, places, tests in folds.tests(outer):
        tested.append(rows := outer.test[s, places])
        sums += np.tensordot(weights[rows], _losses(problem, rows, tests.guesses), 1).reshape(
            sums.shape
        )
        guesses[rows] = tests.guesses.reshape(len(rows), -1)[np.arange(len(rows)), chosen[rows]]
        parts.append(tests[1:])
    rows, held_out = np.concatenate(tested), Tests(guesses, *map(np.concatenate, zip(*parts)))
    best = _choose(sums.reshape(len(sums), -1, sums.shape[3]), grid, eps)
    choice = tuple(int(at) for at in np.unravel_index(best, grid.shape))

    rotations, scores = np.zeros((0, library.p)), np.zeros((n, 0))
    with problem.runtime.holding(library.kernel_size):
        if n_scores := int(grid.n_scores[choice[0]]):
            rotations = score_rotations(problem, Splits.all_rows(n), n_scores)[0]
            scores = to_host(library.times(library.runtime.array(rotations))).T.astype(float)
        comparison = _against_global(problem, design, guesses, weights)
    residuals = held_out.residuals[:, choice[0], choice[1] * len(grid.h) + choice[2]]
    rounding = (1e4 * library.runtime.eps) * float(np.median(library.norms))
    return Tuned(
        problem.y.astype(float),
        library_weights(problem),
        problem.goal.error(problem, sums / weights.sum()),
        choice,
        rotations,
        scores,
        guesses,
        limits=np.array([_limit(held_out.reach[:, choice[0]], 0.0), _limit(residuals, rounding)]),
        **comparison,
        **_for_intervals(problem, guesses, rows, held_out.near[:, choice[0]]),
    )


def _against_global(
    problem: Problem, design: Inner, guesses: np.ndarray, weights: np.ndarray
) -> dict[str, Any]:
    every, sides = np.arange(len(guesses)), (guesses, _global_guesses(problem, design))
    ours, theirs = (np.where(weights > 0, _losses(problem, every, side), 0)[None] for side in sides)
    error, global_error = (
        float(problem.goal.error(problem, side[0] @ weights / weights.sum()))
        for side in (ours, theirs)
    )
    if problem.goal.one_hot:
        interval = share_interval(problem, error, Classes.of(problem).balanced)
    else:
        interval = rmse_interval(problem, np.nan_to_num(problem.y[:, 0] - guesses)[None, :, None])[
            :, 0
        ]
    pvalue = paired_test(ours, theirs, weights, sample_codes(problem), True)[1]
    return {"error": error, "interval": interval, "global_error": global_error, "pvalue": pvalue}


def _for_intervals(
    problem: Problem, guesses: np.ndarray, rows: np.ndarray, near: np.ndarray
) -> dict[str, Any]:
    """The tested ``rows`` have the neighbours ``near``."""
    errors, weights = problem.y[:, 0] - guesses, problem.row_weights() * ~np.isnan(guesses)
    ratios, widths = np.full(len(guesses), np.nan), _widths(abs(errors), weights, near)
    ratios[rows] = abs(errors[rows]) / np.where(widths > 0, widths, np.inf)
    total = float(weights.sum())
    shares = weights * (effective_size(weights, total, sample_codes(problem)) / total)
    groups = None if sample_codes(problem) is not None else problem.rows.groups
    freedom = degrees_of_freedom(errors[None, rows, None], rows, weights[rows], groups)
    return {"ratios": ratios, "shares": shares, "freedom": float(freedom[0, 0])}
