"""The fold models of CV+, kept so that each can predict new rows."""

import contextlib
from typing import Any

import numpy as np

from .._batch.arguments import with_step
from .._batch.ladder import for_new_rows
from .._batch.problem import Problem
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._batch.tasks import linear_models
from .._ground import memory
from .._ground.alerts import DataWarning, muted
from .._ground.libraries import to_host
from .._ground.progress import Progress
from .._splitting.splits import PAD, Splits
from .._table.sparse_table import as_table
from .nested.testing import methods_for


def linear_folds(
    problem: Problem, splits: Splits, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As one batch: coefficients (r, K, p), levels (r, K) at the table's origin, and the held-out
    predictions (n, r)."""
    table, r = problem.table, problem.y.shape[1]
    coef = memory.allocate("the fold models", (r, len(splits), table.p), np.dtype(float))
    level, predictions = np.empty((r, len(splits))), np.empty((1, table.n, r))
    with Solver(for_new_rows(problem, count), count, coefficients=True) as solver:
        models = linear_models(solver, splits, Responses.of(problem), predictions)
        for folds, columns, fold_coef, fold_level in models:
            coef[columns, folds], level[columns, folds] = fold_coef.swapaxes(0, 1), fold_level.T
    return coef, level, predictions[0]


def outputs(model: Any, X: Any) -> np.ndarray:
    """(m, r) predictions, or a classifier's decision values."""
    with muted(DataWarning):  # The model of all rows gives them, once.
        values = to_host(getattr(model, "decision_function", model.predict)(X))
    return values.reshape(len(values), -1).astype(float)


def whole_folds(problem: Problem, splits: Splits, count: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """A whole model for each fold, and the held-out ``outputs`` (n, r).

    Coefficients are not enough where a fold has its own steps, its own way to fill the gaps of a
    new row, or its own rule for classes.
    """
    (n, p), (X, _, options) = (problem.table.n, problem.table.p), problem.source
    size = count * (8 * p + 4 * n) * problem.response_sets + n * p * problem.skips_gaps
    memory.require_on_host("Holding the fold models", 8.0 * size * len(splits), "use fewer folds")
    raw, models, held_out = as_table(X, problem.runtime), [], np.empty(problem.y.shape)
    with contextlib.closing(Progress(len(splits), problem.progress)) as bar, muted(DataWarning):
        for test in splits.test:
            rows = test[test != PAD]
            fold = problem.without(np.isin(np.arange(n), rows)).replace(progress=False)
            fold = with_step(fold, options.preprocess)
            models.append(methods_for(fold).fit(fold, count, None))
            held_out[rows] = outputs(models[-1], raw.rows(rows))
            bar.advance(1)
    return tuple(models), held_out
