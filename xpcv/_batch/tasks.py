"""What the methods keep of a batch of models, in y's own units."""

import functools
from collections.abc import Iterator

import numpy as np

from .._ground.libraries import Array
from .._ground.threads import map_on_host, spans
from .._ground.tuning import HOST_SHARE
from .._splitting.splits import PAD, Splits
from .fits import Fits
from .responses import Responses
from .solver import Solver
from .tiles import Tile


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
    columns, where = columns_of(tile, responses), position.take(tile.splits, axis=0)
    values, is_used = values.transpose(2, 0, 4, 1, 3), where != PAD  # (counts, S, m, G, r)
    used = slice(None) if is_used.all() else is_used

    def place(counts: slice) -> None:
        part = values[counts].reshape(counts.stop - counts.start, *where.shape, -1)[:, used]
        out[counts, where[used], columns] = responses.as_measured(part, columns)

    map_on_host(place, spans(len(out), HOST_SHARE * len(out) // values.size))


def _linear(fits: Fits, predict: bool) -> tuple[Array, ...]:
    coef = fits.coefficients()  # (S, G, r, p)
    level = fits.space.y_mean - fits.xp.vecdot(coef, fits.x_mean())
    return (coef, level, fits.predictions()[:, :, -1:, ...]) if predict else (coef, level)


def linear_models(
    solver: Solver, splits: Splits, responses: Responses, held_out: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
    """Each split's model with all the solver's components, as ``(X - origin) @ coef + level``.

    Yields split numbers (S,), columns of y, coef (S, columns, p) and level (S, columns). For a
    partition, ``held_out`` (1, n, r) is filled with those models' predictions of their test rows.
    """
    table = solver.problem.table
    factor = solver.problem.coefficient_factor()
    task = functools.partial(_linear, predict=held_out is not None)
    for tile, (coef, level, *predicted) in solver.stream(task, splits, responses):
        if held_out is not None:
            place_predictions(held_out, predicted[0], tile, splits.test, responses)
        columns, count = columns_of(tile, responses), len(tile.splits)
        coef = coef.reshape(count, -1, table.p) * responses.unit[columns, None] * factor
        yield tile.splits, columns, coef, responses.as_measured(level.reshape(count, -1), columns)
