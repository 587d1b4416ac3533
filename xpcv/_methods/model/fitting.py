"""Fitting one model to all rows."""

from typing import Any

import numpy as np

from ..._batch.arguments import Options, expected_fits, open_problem
from ..._batch.problem import Problem
from ..._engine.kinds import KINDS
from ..._ground.backend import Backend
from ..._ground.splits import Splits
from ..._ground.table import Table
from ..errors import importance
from ..new_rows import Schema, map_rows
from .calibration import Calibration, score_distances
from .distances import Spread
from .held_out import calibration_splits, hold_out
from .impute import TrainingRows
from .latent import Latent, fit_latent, inverse_of_triangle, safe_ratio
from .model import Model


def fit(
    X: Any,
    y: Any = None,
    n_components: int | None = None,
    *,
    model: str = "pls",
    cv: Any = None,
    variables: Any = None,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit one model to all rows.

    ``model`` is any that ``cross_validate`` takes, or ``"pca"``, which takes no y. The other
    arguments are as there. ``n_components`` may be 0, for the mean alone.

    The rows are also cross-validated, by ``cv`` and with ``groups`` kept together. Prediction
    intervals, the limits of distances and the grades of outliers come from those held-out rows.

    Examples
    --------
    >>> import xpcv
    >>> data = xpcv.datasets.load_tecator()
    >>> model = xpcv.fit(data.X[data.train], data.y[data.train], 14)
    >>> model.predict(data.X[~data.train]).shape
    (43,)
    """
    options = Options(
        center, scale, scale_y, sample_weight, groups, rng, method, backend, progress, variables
    )
    with open_problem(X, y, model, options, KINDS, fits=1 + expected_fits(X, cv)) as problem:
        count = problem.component_count(n_components, least=0)
        return fit_model(problem, count, calibration_splits(problem, cv))


def centred_table(problem: Problem, centre: np.ndarray) -> Table:
    """X less its centre, in raw units."""
    table, runtime = problem.table, problem.runtime
    table = table.recentred(runtime.array(centre))
    if table.factor is None:
        return table
    return table.rescaled(1 / runtime.xp.where(table.factor > 0, table.factor, np.inf))


def fit_model(problem: Problem, count: int, splits: Splits | None, quiet: bool = False) -> Model:
    """``splits`` are those whose held-out rows calibrate it."""
    # The folds go first: the model of all rows can use their kernel, but would not make one.
    held_out = None if splits is None else hold_out(problem, splits, count)
    latent, centre, method, projection = fit_latent(problem, count, quiet)
    runtime, weights, kind = problem.runtime, problem.row_weights(), problem.kind
    table = centred_table(problem, centre)
    training = TrainingRows.of(problem, table) if not kind.supervised else None
    scores, q = projection or _training_projection(problem, centre, latent)
    rows = float(weights.sum())
    y_squares = _residual_squares(problem, latent, scores)
    spread = Spread.of(q, weights)
    calibration = Calibration(
        latent,
        rows,
        problem.center,
        runtime.eps,
        y_squares,
        importance(problem),
        spread,
        Spread.of(score_distances(scores, rows), weights),
        held_out,
        problem.rows_per_sample(),
        q.astype(runtime.host_dtype),
        weights,
    )

    # Public scores are the unit scores times this triangular matrix, (G, A, A).
    mixing = kind.score_mixing(np, latent.weights, latent.loadings)
    unmixing = inverse_of_triangle(mixing)
    has_sets = kind.separate and not problem.y_is_vector

    def public(x: np.ndarray) -> Any:
        """From (G, A, size) to (size, A[, G])."""
        return problem.export(np.ascontiguousarray(x.T if has_sets else x[0].T))

    y_loadings = (
        (unmixing @ latent.y_loadings).transpose(0, 2, 1).reshape(len(latent.y_mean), count)
    )
    explained = 1 - safe_ratio(spread.mean, spread.mean[:, :1]) - (spread.mean[:, :1] == 0)
    explained_y = 1 - safe_ratio(y_squares, y_squares[:1]) - (y_squares[:1] == 0)
    supervised = kind.supervised
    extras = kind.attributes(np, latent.weights, problem.table.sample_shape)
    schema = Schema.of(problem, centre)
    return Model(
        kind.name,
        method,
        count,
        scores=public(mixing.mT @ scores.transpose(1, 2, 0)),
        loadings=public(unmixing @ latent.loadings),
        weights=public(latent.weights),
        rotations=public(mixing.mT @ latent.rotations),
        y_loadings=problem.export(y_loadings[0] if problem.y_is_vector else y_loadings)
        if supervised
        else None,
        **({"mode_weights": None} | _exported(problem, extras)),
        x_mean=problem.export(schema.origin.copy()),
        x_scale=problem.export(
            np.divide(1, latent.x_factor, out=np.full(table.p, np.inf), where=latent.x_factor > 0)
        ),
        explained_variance=problem.export(explained.T if has_sets else explained[0]),
        explained_variance_y=problem.export(explained_y, by_response=True) if supervised else None,
        _schema=schema,
        _calibration=calibration,
        _training=training,
        seed=problem.seed.number,
        _n_variables=problem.n_variables,
    )


def _exported(problem: Problem, values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(map(problem.export, own)) if isinstance(own, tuple) else problem.export(own)
        for name, own in values.items()
    }


def _training_projection(
    problem: Problem, centre: np.ndarray, latent: Latent
) -> tuple[np.ndarray, np.ndarray]:
    """Unit scores (n, G, A) and residuals q (n, G, A + 1), worked out in the table's safe units."""
    unit, runtime = problem.x_unit, problem.runtime
    rotations, loadings = latent.rotations * unit, latent.loadings / unit
    ones = np.ones(problem.table.p)
    in_table = Latent(ones, latent.y_mean, latent.weights, rotations, loadings, latent.y_loadings)
    table = problem.table.recentred(runtime.array(centre))
    scores, q = map_rows(table, in_table.projector(runtime), latent.row_width, finite=False)
    return scores.astype(float), q.astype(float) * unit**2


def _residual_squares(problem: Problem, latent: Latent, scores: np.ndarray) -> np.ndarray:
    """(A + 1, r)"""
    weights = problem.row_weights()
    residuals = (problem.y - latent.y_mean).reshape(len(weights), len(latent.weights), -1)
    squares = [np.tensordot(weights, residuals**2, 1)]
    for a in range(latent.count):
        residuals -= scores[:, :, a, None] * latent.y_loadings[:, a]
        squares.append(np.tensordot(weights, residuals**2, 1))
    return np.reshape(squares, (latent.count + 1, -1))
