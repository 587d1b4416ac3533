"""The fold models behind a PV-set, with their signs matched to the model of all rows."""

import functools
from dataclasses import dataclass

import numpy as np

from .._batch.complete_fits import CompleteFits
from .._batch.factors import compact_factor
from .._batch.fits import Task
from .._batch.problem import Problem
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._engine.linalg import reciprocal
from .._ground.libraries import Array, to_host
from .._splitting.splits import Splits
from .._table.table import Table
from .model.fold_scores import FoldScores
from .model.held_out import HeldOutRows, Tested
from .model.latent import fit_latent, safe_ratio
from .model.model import Model


@dataclass(frozen=True)
class FoldModels:
    scores: np.ndarray  # (S, A, m) of the held-out rows, of unit length on the training rows
    q: np.ndarray  # (S, m) their squared residuals
    lengths: np.ndarray  # (S, A) of the principal scores that unit loadings give
    y_loadings: np.ndarray  # (S, A, r) in y's own units
    y_mean: np.ndarray  # (S, r)
    y_factor: np.ndarray  # (S, 1, r) 1 / the sd that y was scaled by
    tested: Tested


def _held_out(
    fits: CompleteFits, reference: Array, scale_y: bool, measure: Task
) -> tuple[Array, ...]:
    xp, rotations = fits.xp, fits.scaled_rotations
    signs = xp.where(xp.vecdot(rotations, reference) > 0, 1.0, -xp.ones_like(rotations[..., 0]))
    scores = fits.held_out_scores()
    values = (
        scores * signs[..., None],
        xp.sqrt(reciprocal(xp, xp.vecdot(rotations, rotations))),
        fits.components.y_loadings * signs[..., None],
        fits.space.y_mean,
        fits.space.y_inverse_sd() if scale_y else fits.space.y_mean,
    )
    return *(value[:, 0, ...] for value in values), *measure(fits)


def uses_compact_factor(problem: Problem, scope: str) -> bool:
    """Scores and distances depend on X only through its kernel, unless folds rescale it."""
    return problem.table.p > problem.table.n and (scope == "global" or not problem.scale)


def _rotations_in_factor(problem: Problem, scores: np.ndarray) -> np.ndarray:
    """(A, n) the directions, in the factor's coordinates, that give the global scores (A, n)."""
    runtime, table, weighted = problem.runtime, problem.table, scores * problem.row_weights()
    loadings = to_host(
        table.left(runtime.array(safe_ratio(weighted, np.abs(weighted).max(axis=1, keepdims=True))))
    )
    if problem.kind.principal:
        return loadings
    rotations = fit_latent(problem, len(scores), quiet=True)[0].rotations[0]
    return rotations * np.sign(np.vecdot(rotations, loadings))[:, None]


def fit_fold_models(problem: Problem, splits: Splits, model: Model, scope: str) -> FoldModels:
    runtime, table, latent = problem.runtime, problem.table, model._calibration.latent
    fold_problem = problem if scope != "global" else problem.replace(scale=False)
    compact = uses_compact_factor(problem, scope)
    if compact:
        table = Table(compact_factor(table, latent.count), runtime)
    if scope == "global" and problem.center:
        table = table.recentred(table.mean(problem.device_weights()))
    fold_problem = fold_problem.replace(table=table)
    reference = latent.rotations[0]
    if compact:
        reference = _rotations_in_factor(
            fold_problem, to_host(model.scores).reshape(table.n, latent.count).T
        )
    reference = safe_ratio(reference, np.linalg.norm(reference, axis=1, keepdims=True))

    y_factor = (
        safe_ratio(1.0, problem.y_moments()[1]) if problem.scale_y else np.ones(problem.y.shape[1])
    )
    to_raw = np.ones_like(y_factor)
    if scope == "global":
        fold_problem = fold_problem.replace(
            center=False, scale_y=False, y=(problem.y - latent.y_mean) * y_factor
        )
        to_raw = safe_ratio(1.0, y_factor)
    responses = Responses.of(fold_problem)
    (size, m), count, r = splits.test.shape, latent.count, len(to_raw)
    shapes = ((count, m), (count,), (count, r), (r,), (r,))
    parts = [np.empty((size, *shape)) for shape in shapes]
    fold_scores = FoldScores(problem, splits, count) if problem.kind.supervised else None
    gathered = HeldOutRows(problem, splits, responses, count, fold_scores)
    with Solver(fold_problem, count, coefficients=True, residuals=True) as solver:
        task = functools.partial(
            _held_out,
            reference=runtime.array(reference),
            scale_y=fold_problem.scale_y,
            measure=gathered.task,
        )
        for tile, values in solver.stream(task, splits, responses):
            for whole, value in zip(parts, values):
                whole[tile.splits] = value
            gathered.add(tile, values[len(parts) :])
    tested = gathered.tested(
        problem, (fold_problem.y[gathered.rows] - gathered.predictions) * to_raw
    )
    q = gathered.q[gathered.position, 0, count]
    scores, lengths, y_loadings, y_mean, inverse_sd = parts
    factors = inverse_sd / responses.unit if fold_problem.scale_y else np.tile(y_factor, (size, 1))
    return FoldModels(
        scores,
        q * problem.x_unit**2,
        lengths * problem.x_unit,
        y_loadings * responses.unit * to_raw,
        responses.as_measured(y_mean),
        factors[:, None, :],
        tested,
    )
