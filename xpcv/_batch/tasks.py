"""What the methods keep of a batch of models, in y's own units."""

import functools
from collections.abc import Iterator

import numpy as np

from .._ground.libraries import Array, to_host
from .._ground.memory import allocate
from .._ground.splits import PAD, Splits
from .chunks import Tile
from .fits import Fits
from .responses import Responses
from .solver import Solver


def columns_of(tile: Tile, responses: Responses) -> slice:
    """The columns of y that a tile models."""
    r = responses.values.shape[2]
    return slice(tile.sets.start * r, tile.sets.stop * r)


def _predict(fits: Fits) -> tuple[Array, ...]:
    return (fits.predictions(),)


def predict_into(
    out: np.ndarray, solver: Solver, splits: Splits, position: np.ndarray, responses: Responses
) -> None:
    """Write each test slot's predictions to ``out[:, position[split, slot], :]``."""
    for tile, (values,) in solver.stream(_predict, splits, responses):
        place_predictions(out, values, tile, position, responses)


def place_predictions(
    out: np.ndarray, values: np.ndarray, tile: Tile, position: np.ndarray, responses: Responses
) -> None:
    """For one tile's ``Fits.predictions``, or its last few counts."""
    columns, where = columns_of(tile, responses), position[tile.splits].ravel()
    unit = responses.unit[columns]
    values = values.transpose(2, 0, 4, 1, 3).reshape(len(out), where.size, -1) * unit
    used = slice(None) if np.minimum.reduce(where) > PAD else where != PAD
    out[:, where[used], columns] = values[:, used]


def _squared_errors(fits: Fits, segments: int) -> tuple[Array, ...]:
    xp = fits.xp
    errors = fits.predictions()
    errors -= fits.held_out_y()[:, :, None, ...]
    weights = fits.runtime.array(fits.splits.test_weights(fits.form.weights))
    weighted = errors * weights[:, None, None, None, :]
    shape = (*errors.shape[:-1], segments, -1)
    return (xp.vecdot(xp.reshape(errors, shape), xp.reshape(weighted, shape)),)


def squared_errors(
    solver: Solver, splits: Splits, responses: Responses, segments: int = 1
) -> np.ndarray:
    """Weighted sums of squared test errors, (S, segments, P, A + 1, columns of y).

    Each split's test rows are summed in ``segments`` equal runs. No prediction outlives its chunk.
    """
    shape = (len(splits), segments, len(responses.values), solver.components + 1)
    out = allocate("the errors", (*shape, len(responses.unit)), np.dtype(float))
    task = functools.partial(_squared_errors, segments=segments)
    for tile, (values,) in solver.stream(task, splits, responses):
        values = values.reshape(len(values), *tile.shape, *values.shape[2:])
        values = values.transpose(0, 5, 1, 3, 2, 4)  # (S, segments, P, A + 1, C, r)
        columns = columns_of(tile, responses)
        out[tile.splits, :, tile.versions, :, columns] = values.reshape(*values.shape[:4], -1)
    out *= responses.unit**2
    return out


def _linear(fits: Fits, predict: bool) -> tuple[Array, ...]:
    found = fits.components
    # Summed first, the components make r rows to take to the variables, and not A.
    coef, x_mean = fits.form.in_variables(
        fits.space, (found.y_loadings.mT @ found.rotations,), None
    )
    coef = fits.scaled(coef)  # (S, G, r, p)
    level = fits.space.y_mean - fits.xp.vecdot(coef, x_mean)
    return (coef, level, fits.predictions()[:, :, -1:, ...]) if predict else (coef, level)


def linear_models(
    solver: Solver, splits: Splits, responses: Responses, held_out: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
    """Each split's model with all the solver's components, as ``(X - origin) @ coef + level``.

    Yields split numbers (S,), columns of y, coef (S, columns, p) and level (S, columns). For a
    partition, ``held_out`` (1, n, r) is filled with those models' predictions of their test rows.
    """
    table = solver.problem.table
    factor = 1.0 if table.factor is None else to_host(table.factor).astype(float)
    task = functools.partial(_linear, predict=held_out is not None)
    for tile, (coef, level, *predicted) in solver.stream(task, splits, responses):
        if held_out is not None:
            place_predictions(held_out, predicted[0], tile, splits.test, responses)
        columns, count = columns_of(tile, responses), len(tile.splits)
        unit = responses.unit[columns]
        coef = coef.reshape(count, -1, table.p) * unit[:, None] * factor
        yield tile.splits, columns, coef, level.reshape(count, -1) * unit


def _best_class(fits: Fits) -> tuple[Array, ...]:
    xp, predictions = fits.xp, fits.predictions()
    splits, _, count, r, m = predictions.shape
    values = xp.reshape(predictions, (splits, *fits.shape, count, r, m))
    values = values[:, :, 0, ...] if r > 1 else xp.permute_dims(values[..., 0, :], (0, 1, 3, 2, 4))
    return xp.max(values, axis=3), xp.argmax(values, axis=3)  # (S, P, A + 1, m)


def predicted_classes(
    solver: Solver, splits: Splits, responses: Responses, codes: np.ndarray
) -> np.ndarray:
    """The class with the highest prediction, (S, P, A + 1, m), given the true ``codes`` (P, n).

    Only the best so far is kept from chunk to chunk. Ties go to the first class.
    """
    shape = (len(splits), len(codes), solver.components + 1, splits.test.shape[1])
    winner = allocate("the predicted classes", shape, np.dtype(np.int32))
    best = allocate("the best predictions", shape, solver.runtime.host_dtype)
    best[:] = -np.inf
    for tile, (value, index) in solver.stream(_best_class, splits, responses):
        own = (tile.splits, tile.versions)
        index = index + columns_of(tile, responses).start
        wins = (value > best[own]) | ((value == best[own]) & (index < winner[own]))
        winner[own], best[own] = np.where(wins, index, winner[own]), np.maximum(value, best[own])
    # With no components equal classes tie, and rounding must not pick among them: count instead.
    sizes = class_sizes(splits, codes, len(responses.unit), solver.problem.weights)
    winner[:, :, 0] = np.argmax(sizes, axis=2)[..., None]
    return winner


def class_sizes(
    splits: Splits, codes: np.ndarray, classes: int, weights: np.ndarray | None
) -> np.ndarray:
    """The training weight of each class, (S, P, classes)."""
    whole = np.stack([np.bincount(own, weights, classes) for own in codes])
    sizes = np.tile(whole.astype(float), (len(splits), 1, 1))
    where = (
        *np.ogrid[: len(splits), : len(codes), :1][:2],
        codes[:, splits.changed].swapaxes(0, 1),
    )
    np.subtract.at(sizes, where, splits.removed_weights(weights)[:, None, :])
    return sizes


def misclassified(
    solver: Solver, splits: Splits, responses: Responses, codes: np.ndarray, segments: int = 1
) -> np.ndarray:
    """The weight of wrongly classed test rows, shaped as ``squared_errors`` with one column."""
    truth = codes[:, splits.test].swapaxes(0, 1)[:, :, None, :]
    wrong = predicted_classes(solver, splits, responses, codes) != truth
    weights = splits.test_weights(solver.problem.weights).reshape(len(splits), segments, -1)
    wrong = wrong.reshape(*wrong.shape[:3], segments, -1)
    return np.einsum("spagm,sgm->sgpa", wrong, weights)[..., None]


def losses(
    solver: Solver, splits: Splits, orders: np.ndarray | None = None, segments: int = 1
) -> np.ndarray:
    """``squared_errors``, or ``misclassified`` if the problem has classes."""
    problem = solver.problem
    responses = Responses.of(problem, orders)
    if problem.classes is None:
        return squared_errors(solver, splits, responses, segments)
    codes = problem.codes[None] if orders is None else problem.codes[orders]
    return misclassified(solver, splits, responses, codes, segments)
