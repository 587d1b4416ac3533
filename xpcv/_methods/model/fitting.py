"""Fitting one model to all rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._batch.ladder import for_new_rows
from ..._batch.problem import Problem
from ..._ground.libraries import to_host
from ..._splitting.splits import Splits
from ..._table.table import Table
from ..errors import importance
from ..new_rows import Schema, map_rows
from ..result import provenance
from .calibration import FLAG_LEVEL, Calibration, score_distances
from .distances import Spread
from .fold_scores import FoldScores
from .gappy_rows import Residuals, scaled_rows
from .held_out import HeldOut, Tested, hold_out
from .impute import TrainingRows
from .latent import Latent, fit_latent, inverse_of_triangle, safe_ratio
from .model import Model
from .orthogonal import Orthogonal
from .screening import screen


def centred_table(problem: Problem, centre: np.ndarray) -> Table:
    """X less its centre, in raw units."""
    table, runtime = problem.table, problem.runtime
    table = table.recentred(runtime.array(centre))
    if table.factor is None:
        return table
    return table.rescaled(1 / runtime.xp.where(table.factor > 0, table.factor, np.inf))


def fit_model(
    problem: Problem, count: int | None, splits: Splits | None, quiet: bool = False, most: int = 0
) -> Model:
    """``splits`` are those whose held-out rows calibrate it. They try up to ``most`` components, if
    that is more than ``count``; with no count, they choose one."""
    problem = for_new_rows(problem, max(count or 0, most))
    if splits is None:
        return _of_all_rows(problem, count or 0, quiet)
    # The folds go first: the model of all rows can use their kernel, but would not make one.
    tested = hold_out(problem, splits, max(count or 0, most), problem.kind.supervised)
    count = tested.chosen_count(problem) if count is None else count
    return calibrated(_of_all_rows(problem, count, quiet), problem, splits, tested)


def calibrated(model: Model, problem: Problem, splits: Splits, tested: Tested) -> Model:
    """With what its folds say of errors, limits and outliers."""
    count, screening, core = model.n_components, None, None
    if (held_out := tested.cut(count).summary(problem)) is None:
        return model
    if (screened := screen(problem, splits, tested, count)) is not None:
        screening, last_pass, outliers = screened
        if outliers.any():
            sound = problem.refitted_without(outliers)
            held_out = dataclasses.replace(held_out, **tested.cut(count).spreads(sound))
            without = _of_all_rows(sound, screening.count, quiet=True)
            if (limits := last_pass.cut(screening.count).summary(sound)) is not None:
                # The folds lacked the suspects too. Where those take a component of this model,
                # even its own rows lie further from it than new ones did from the folds.
                own_q = without._calibration.q
                limits = dataclasses.replace(limits, q=limits.q.at_least(own_q, FLAG_LEVEL))
            core = dataclasses.replace(
                without._calibration,
                held_out=limits,
                offset=without._schema.origin_less(model._schema),
                row_q=None,
                row_scores=None,
            )
    held_out = _with_scores(held_out, model, tested.scores)
    calibration = dataclasses.replace(
        model._calibration, held_out=held_out, screening=screening, core=core
    )
    return dataclasses.replace(model, _calibration=calibration, **provenance(problem, splits))


def _with_scores(held_out: HeldOut, model: Model, fold_scores: FoldScores | None) -> HeldOut:
    count, latent = model.n_components, model._calibration.latent
    if fold_scores is None:
        return held_out
    fitted = to_host(model.scores).astype(float)
    fitted = fitted.swapaxes(1, 2) if model._has_sets else fitted[:, None]  # (n, G, A)
    # Components of like size trade places, as do the first ones of several equal classes.
    reach = np.maximum(np.arange(count) + 1, max(latent.y_loadings.shape[2] - 1, 2))
    if not count:
        return dataclasses.replace(held_out, scores=fitted)
    if model._orthogonal is not None:  # The predictive score is the fit of y, but for its size.
        y, predictive = fold_scores.measured[:, -1] - latent.y_mean[-1], fitted[:, 0, 0]
        weighted = predictive * model._calibration.row_weights
        fitted[:, 0, 0], reach[0] = y * safe_ratio(weighted @ predictive, weighted @ y), count
    scores = fold_scores.aligned(fitted, reach + count * model._kind.principal)
    return dataclasses.replace(held_out, scores=scores)


def with_nested_errors(
    model: Model, problem: Problem, predictions: np.ndarray | None, fold_scores: FoldScores | None
) -> Model:
    """With the outer folds of a double cross-validation in place of its own, which would flatter
    it if they chose its variables or its step. ``predictions`` of y are (A + 1, repeats, n, r)."""
    if (held_out := model._calibration.held_out) is None:
        return model
    if predictions is not None:
        counts = np.minimum(np.arange(model.n_components + 1), len(predictions) - 1)
        held_out = held_out.with_residuals(problem, problem.y - predictions[counts])
    held_out = _with_scores(held_out, model, fold_scores)
    calibration = dataclasses.replace(model._calibration, held_out=held_out)
    return dataclasses.replace(model, _calibration=calibration)


def _of_all_rows(problem: Problem, count: int, quiet: bool) -> Model:
    whole = fit_latent(problem, count, quiet)
    latent, centre, kind = whole.latent, whole.centre, problem.kind
    runtime, weights = problem.runtime, problem.row_weights()
    scores, q = whole.projection or _training_projection(problem, centre, latent)
    rows, x_rows = (
        float(weights.sum()),
        scaled_rows(problem, centre) if problem.skips_gaps else None,
    )
    y_squares, spread = _residual_squares(problem, latent, scores), Spread.of(q, weights)
    calibration = Calibration(
        latent,
        rows,
        problem.center,
        runtime.result_eps,
        y_squares,
        importance(problem),
        spread,
        Spread.of(score_distances(scores, rows), weights),
        None,
        problem.rows_per_sample(),
        q.astype(runtime.result_dtype),
        weights,
        scores,
        whole.column_squares,
        None if x_rows is None else Residuals(x_rows, scores, weights),
        FLAG_LEVEL,
    )
    has_sets = kind.separate and not problem.y_is_vector

    def public(x: np.ndarray) -> Any:
        """From (G, A, size) to (size, A[, G])."""
        return problem.export(np.ascontiguousarray(x.T if has_sets else x[0].T))

    orthogonal, reported = None, _reported(problem, latent, scores, spread, x_rows)
    if kind.orthogonalises and count:
        orthogonal, own_scores = Orthogonal.of(
            problem, latent, scores, x_rows, whole.column_squares
        )
        reported = _reported_as_opls(problem, latent, orthogonal, own_scores, whole.column_squares)
    y_loadings = reported.y_loadings.mT.reshape(len(latent.y_mean), count)
    explained_y = _explained(y_squares.T).T
    attributes = kind.attributes(np, latent.weights, problem.table.sample_shape)
    extras: dict[str, Any] = {"mode_weights": None} | _exported(problem, attributes)
    schema, supervised = Schema.of(problem, centre), kind.supervised
    is_imputer = not supervised and problem.observed is None
    return Model(
        kind.name,
        whole.method,
        count,
        scores=public(reported.scores),
        loadings=public(reported.loadings),
        weights=public(reported.weights),
        rotations=public(reported.rotations),
        y_loadings=problem.export(y_loadings[0] if problem.y_is_vector else y_loadings)
        if supervised
        else None,
        **extras,
        x_mean=problem.export(schema.origin.copy()),
        x_scale=problem.export(1 / np.where(latent.x_factor > 0, latent.x_factor, 0.0)),
        explained_variance=problem.export(
            reported.explained.T if has_sets else reported.explained[0]
        ),
        explained_variance_y=problem.export(explained_y, by_response=True) if supervised else None,
        _schema=schema,
        _calibration=calibration,
        _training=TrainingRows.of(problem, centred_table(problem, centre)) if is_imputer else None,
        **provenance(problem, None),
        _n_variables=problem.n_variables,
        _orthogonal=orthogonal,
        _measured=problem.measured().astype(float)
        if supervised and not problem.goal.one_hot
        else None,
    )


class _Reported(NamedTuple):
    """A model's matrices as users see them, each (G, A, .)."""

    scores: np.ndarray
    loadings: np.ndarray
    weights: np.ndarray
    rotations: np.ndarray
    y_loadings: np.ndarray
    explained: np.ndarray  # (G, A + 1) the share of X


def _explained(squares: np.ndarray) -> np.ndarray:
    """Shares (., A + 1) from the sums of squares that are left."""
    return 1 - safe_ratio(squares, squares[:, :1]) - (squares[:, :1] == 0)


def _reported(
    problem: Problem, latent: Latent, scores: np.ndarray, q: Spread, rows: np.ndarray | None
) -> _Reported:
    mixing = latent.mixing(problem.kind)
    unmixing, left = inverse_of_triangle(mixing), q.mean
    if problem.observed is not None:  # Only cells that are there can be explained.
        residuals = Residuals(rows, scores, problem.row_weights())
        counts = range(latent.count + 1)
        left = np.stack([np.sum(residuals.factor(latent, a) ** 2, axis=(1, 2)) for a in counts], 1)
    return _Reported(
        mixing.mT @ scores.transpose(1, 2, 0),
        # Each is made in the order that it is reported in, which spares a copy.
        (latent.loadings.mT @ unmixing.mT).mT,
        latent.weights.mT.copy().mT,
        (latent.rotations_at(latent.count).mT @ mixing).mT,
        unmixing @ latent.y_loadings,
        _explained(left),
    )


def _reported_as_opls(
    problem: Problem, latent: Latent, parts: Orthogonal, scores: np.ndarray, column_squares: Any
) -> _Reported:
    weights, loadings, squares = parts.model(latent.count)
    y_loadings = np.zeros((latent.count, len(latent.y_mean)))
    covariance = (scores[0] * problem.row_weights()) @ (problem.y - latent.y_mean)
    y_loadings[0] = safe_ratio(covariance, squares[:1])
    explained = squares * np.vecdot(loadings, loadings)
    if problem.observed is not None:
        covered = (scores**2 * problem.row_weights()) @ problem.observed
        explained = np.vecdot(covered, loadings**2)
    explained = safe_ratio(np.cumulative_sum(explained, include_initial=True), column_squares.sum())
    matrices = scores, loadings, weights, parts.rotations(latent.count), y_loadings, explained
    return _Reported(*(matrix[None] for matrix in matrices))


def _exported(problem: Problem, values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(map(problem.export, value))
        if isinstance(value, tuple)
        else problem.export(value)
        for name, value in values.items()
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
