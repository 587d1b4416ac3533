"""Wold's R and Eastment & Krzanowski's W. Both centre and scale once, on all rows."""

import functools
import itertools
import math

import numpy as np

from ..._batch.complete_fits import CompleteFits
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._engine import wold
from ..._engine.linalg import unit
from ..._ground.libraries import Array, to_host
from ..._ground.memory import allocate
from ..._ground.spelling import spelt
from ..._splitting.splits import Splits
from ..._table.table import Table
from ..model.latent import fit_latent

_STEPS_BETWEEN_CHECKS = 10
# Components of pure noise converge slowly, and their R is above 1 long before they do.
_MOST_STEPS = 500


def _whole_model(problem: Problem, count: int, quiet: bool) -> tuple[Array, Array, str]:
    """Centred X (n, p) in the table's units, its unit loadings (A, p), and the form used."""
    runtime, table = problem.runtime, problem.table
    runtime.require(
        "This scheme's dense copies of X", 4.0 * table.n * table.p, f"use {spelt('scheme', 'ekf')}"
    )
    latent, centre, form, *_ = fit_latent(problem, count, quiet)
    return table.recentred(runtime.array(centre)).block(), runtime.array(latent.weights[0]), form


def wold_groups(p: int) -> int:
    """About 7, and coprime with p so that each group cuts across rows and columns."""
    return next(
        g for g in itertools.chain((7, 8, 6, 9, 5), itertools.count(10)) if math.gcd(g, p) == 1
    )


def wold_press(problem: Problem, count: int) -> tuple[np.ndarray, np.ndarray, str]:
    """PRESS (A + 1, p), R (A + 1,), and the form used."""
    runtime, xp = problem.runtime, problem.runtime.xp
    x, loadings, form = _whole_model(problem, count, quiet=False)
    (n, p), groups = x.shape, wold_groups(x.shape[1])

    def by_class(matrix: Array) -> Array:
        rows = matrix.shape[0]
        matrix = xp.concat([matrix, runtime.zeros(rows, -p % groups)], axis=1)
        return xp.stack([matrix[:, start::groups] for start in range(groups)])

    cell_groups = (np.arange(n) * p + np.arange(groups)[:, None]) % groups  # (classes, n)
    kept = runtime.array(cell_groups[:, None, :] != np.arange(groups)[:, None])
    whole_scores, residual, axes = x @ loadings.T, by_class(x), by_class(loadings)
    press, left = [to_host(xp.sum(x * x, axis=0))], []
    for a in range(count):
        left.append(float(xp.sum(residual * residual)))
        scores = runtime.zeros(groups, 1) + unit(xp, whole_scores[:, a])
        for _ in range(_MOST_STEPS // _STEPS_BETWEEN_CHECKS):
            before = scores
            scores, fold_loadings = wold.refine(xp, residual, kept, scores, _STEPS_BETWEEN_CHECKS)
            if float(xp.max(xp.abs(scores - before))) < runtime.eps**0.6:
                break
        press.append(to_host(wold.press(xp, residual, kept, scores, fold_loadings)).T.ravel()[:p])
        residual = residual - whole_scores[:, a : a + 1] * axes[:, a : a + 1, :]
    table, before = np.array(press, float), np.array(left)
    # Once nothing is left to explain, a further component cannot be worth keeping.
    useful = before > (1e3 * runtime.eps) ** 2 * left[0]
    ratio = np.divide(table[1:].sum(axis=1), before, out=np.full(count, np.inf), where=useful)
    return table, np.append(np.nan, ratio), form


def _half_factors(fits: CompleteFits, whole: Array) -> Array:
    """Unit axes (S, A, .) times the roots of their singular values, signed as ``whole``."""
    xp = fits.xp
    axes, eigenvalues = (x[:, 0, ...] for x in fits.principal_axes())
    roots = eigenvalues**0.25
    return axes * xp.where(xp.vecdot(axes, whole) < 0, -roots, roots)[..., None]


def _column_task(fits: CompleteFits, whole: Array) -> tuple[Array]:
    return (_half_factors(fits, whole),)


def _row_task(fits: CompleteFits, whole: Array, scores: Array, group_of: Array) -> tuple[Array]:
    assert fits.form.table is not None
    xp, test = fits.xp, fits.batch.test
    loadings = _half_factors(fits, whole)
    weights = fits.runtime.array(fits.batch.test_weights(None))[..., None]
    of_tests = xp.take(scores, fits.runtime.index(np.maximum(test, 0).ravel()), axis=0)
    errors = fits.form.table.rows(test)  # (S, m, p)
    press = [xp.sum(errors * errors * weights, axis=1)]
    for a in range(loadings.shape[1]):
        by_cell = xp.reshape(xp.take(of_tests[:, a, :], group_of, axis=1), errors.shape)
        errors = errors - by_cell * loadings[:, a : a + 1, :]
        press.append(xp.sum(errors * errors * weights, axis=1))
    return (xp.stack(press, axis=1),)


def eastment_krzanowski_press(
    problem: Problem, rows: Splits, columns: Splits, count: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """PRESS (A + 1, p), W (A + 1,), and the form used."""
    runtime = problem.runtime
    x, loadings, _ = _whole_model(problem, count, quiet=True)
    n, p = x.shape
    # Leaving columns out of X is leaving rows out of X', whose loadings are X's scores.
    flipped = problem.replace(
        table=Table(x.T, runtime), y=np.zeros((p, 1)), center=False, scale=False
    )
    scores = allocate("the scores", (n, count, len(columns)), runtime.host_dtype)
    with Solver(flipped, count, coefficients=True, quiet=True) as solver:
        task = functools.partial(_column_task, whole=loadings @ x.T)
        for tile, (values,) in solver.stream(task, columns, Responses.of(flipped)):
            scores[:, :, tile.splits] = values.T
    press = np.zeros((count + 1, p))
    centred = problem.replace(table=Table(x, runtime), scale=False)
    with Solver(centred, count, coefficients=True) as solver:
        group_of = runtime.index(columns.held_out()[1])
        task = functools.partial(
            _row_task, whole=loadings, scores=runtime.array(scores), group_of=group_of
        )
        size = (count + 5.0) * rows.test.shape[1] * p
        for _, (values,) in solver.stream(task, rows, Responses.of(centred), size):
            press += values.sum(axis=0)
    total, a = press.sum(axis=1), np.arange(1, count + 1)
    gain = (total[:-1] - total[1:]) / (n + p - 2 * a)
    remaining = (n - problem.center - a) * (p - a)
    ratio = gain * remaining / np.where(total[1:] > 0, total[1:], np.inf)
    return press, np.append(np.nan, ratio), solver.method
