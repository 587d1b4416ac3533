"""The schemes that fit a model to some rows and then estimate cells of the others."""

import functools

import numpy as np

from ..._batch.complete_fits import CompleteFits
from ..._batch.gappy_fits import GappyFits
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._engine.imputation import press_by_cell, press_by_group
from ..._engine.linalg import identity
from ..._ground.libraries import Array
from ..._splitting.splits import PAD, Splits


def _press_with_gaps(fits: GappyFits, method: str) -> tuple[Array]:
    """Under "tri" a cell that is left out is set to the mean, while the gaps are skipped."""
    xp, extraction, (x, observed) = fits.xp, fits.extraction, fits.test_rows
    weights = fits.runtime.array(fits.batch.test_weights(fits.form.weights))[:, None, None, :]
    out = [weights @ (x * x)]
    for a, maps in enumerate(fits.regressed(identity(xp, x, extraction.scores.shape[2])), 1):
        cut = extraction.rotations[:, None, :, :a, :]
        # What each cell adds to each score, (S, m, a, p).
        shares = (maps[..., 1 : a + 1] @ cut)[:, :, 0, ...]
        loadings = extraction.loadings[:, :, :a, :]
        errors = x - xp.vecdot(shares, x[:, 0, :, None, :])[:, None, ...] @ loadings
        if method == "tri":
            errors += x * xp.sum(shares * loadings, axis=2)[:, None, ...]
        out.append(weights @ (errors * errors * observed))
    return (xp.concat(out, axis=2)[:, 0, ...],)


def _press(
    fits: CompleteFits, method: str, steps: int | None, members: np.ndarray | None
) -> tuple[Array]:
    xp, runtime, form = fits.xp, fits.runtime, fits.form
    loadings, eigenvalues = (x[:, 0, ...] for x in fits.principal_axes())
    x = fits.held_out_x()[:, 0, ...]
    weights = runtime.array(fits.batch.test_weights(form.weights))[..., None]
    spread = None
    if members is None:
        if method == "tsr":
            spread = fits.scaled(fits.scaled(form.column_squares(fits.space, fits.batch)))[
                :, 0, ...
            ]
        return (press_by_cell(xp, method, x, weights, loadings, eigenvalues, spread, steps),)
    index, used = runtime.index(np.maximum(members, 0).ravel()), runtime.array(members != PAD)

    def grouped(rows: Array) -> Array:
        """From (S, ., p) to (S, H, ., width)."""
        taken = xp.reshape(xp.take(rows, index, axis=2), (*rows.shape[:2], *members.shape))
        return xp.permute_dims(taken * used, (0, 2, 1, 3))

    if method == "tsr":
        spread = grouped(fits.scaled(form.training_factor(fits.space))[:, 0, ...])
    return (
        press_by_group(
            xp, method, grouped(x), weights, grouped(loadings), eigenvalues, spread, steps
        ),
    )


def press_by_rows(
    problem: Problem,
    splits: Splits,
    count: int,
    method: str,
    steps: int | None,
    columns: Splits | None,
) -> tuple[np.ndarray, str]:
    """PRESS (A + 1, p) in the table's units, and the form used."""
    (n, p), m = (problem.table.n, problem.table.p), splits.test.shape[1]
    members = None if columns is None or len(columns) == p or method == "rkf" else columns.test
    size = (10.0 * m + 2 * count) * p
    task = functools.partial(_press, method=method, steps=steps, members=members)
    if problem.observed is not None:
        task, size = functools.partial(_press_with_gaps, method=method), size + 3.0 * m * count * p
    if members is not None:
        rows = m + count + (min(n, 2 * p) if method == "tsr" else 0)
        size = 5.0 * rows * (members.size + len(members) * count)
    total: np.ndarray | float = 0.0
    with Solver(problem, count, coefficients=True) as solver:
        for _, (values,) in solver.stream(task, splits, Responses.of(problem), size):
            total = total + values.sum(axis=0, dtype=float)
    press = np.asarray(total)
    if members is None:
        return press, solver.method
    out = np.empty((count + 1, p))
    out[:, members[members != PAD]] = press[:, members != PAD]
    return out, solver.method
