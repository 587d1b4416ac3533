"""Applying a model to the pixels of an image, a few of its lines at a time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._ground import checks, memory, tuning
from .._ground.alerts import DataWarning, muted
from .._ground.libraries import Place, to_host
from .._ground.threads import spans
from .._inputs import inputs
from .._inputs.labelled import values_of
from .new_rows import Schema
from .result import Result

Method = TypeVar("Method", bound=Callable[..., Any])
_FLAT_FROM = 10  # bands. So many equal ones are a value for "no data", and no spectrum.


def _map_shape(X: Any, schema: Schema) -> tuple[int, ...] | None:
    """Of the axes before a sample's, if there are several."""
    shape, sample = tuple(getattr(X, "shape", ())), schema.sample_shape
    pixels = shape[: len(shape) - len(sample)]
    is_one_axis = len(pixels) < 2 or math.prod(shape[1:]) == math.prod(sample)
    return None if is_one_axis or shape[len(pixels) :] != sample else pixels


def _has_data(x: np.ndarray, takes_gaps: bool) -> np.ndarray:
    cells = x.reshape(len(x), -1)
    low, high = np.fmin.reduce(cells, axis=1), np.fmax.reduce(cells, axis=1)
    is_flat = (low == high) & ((low == 0) | (cells.shape[1] >= _FLAT_FROM))
    has_data = np.isfinite(low) & np.isfinite(high) & ~is_flat
    return has_data if takes_gaps else has_data & ~np.isnan(cells).any(axis=1)


def _by_pixel(result: Any) -> dict[str | None, int]:
    """The fields that have a value for each row, and on which axis; None for a plain array."""
    return result._BY_ROW if isinstance(result, Result) else {None: 0}


def _of_sound_pixels(
    apply: Callable[[Any], Any], x: np.ndarray, rows: np.ndarray
) -> tuple[Any, np.ndarray]:
    """A pixel that a step cannot take is left empty too."""
    while len(rows):
        try:
            return apply(x if len(rows) == len(x) else x[rows]), rows
        except inputs.BadRows as error:
            rows = np.delete(rows, error.rows)
    return None, rows


def _over_pixels(apply: Callable[[Any], Any], X: Any, shape: tuple[int, ...], model: Any) -> Any:
    schema = model._schema.raw or model._schema
    names = getattr(X, "indexes", {}).get(X.dims[-1]) if hasattr(X, "dims") else None  # xarray's
    X, line, p = values_of(X), math.prod(shape[1:]), math.prod(schema.sample_shape)
    home, room = Place.of(X), min(schema.backend.memory or math.inf, 8 * tuning.HOST_BYTES) / 8

    def on_rows(rows: np.ndarray) -> Any:
        if names is None or rows.ndim > 2:
            return apply(home.put(rows))
        return apply(checks.optional_module("pandas", "cli").DataFrame(rows, columns=names))

    result, out = None, dict[str | None, np.ndarray]()
    for lines in spans(shape[0], int(room // (8 * line * p))):
        x = to_host(inputs.unmasked(X[lines, ...])).reshape(-1, *schema.sample_shape)
        rows = np.flatnonzero(_has_data(x, model._schema.takes_gaps))
        with muted(DataWarning) if out else contextlib.nullcontext():
            part, rows = _of_sound_pixels(on_rows, x, rows)
        for name, axis in _by_pixel(part).items() if len(rows) else ():
            values = np.moveaxis(to_host(part if name is None else getattr(part, name)), axis, 0)
            if name not in out:
                out[name] = memory.allocate(
                    "the map", (math.prod(shape), *values.shape[1:]), values.dtype, home
                )
                out[name][...] = np.nan if values.dtype.kind == "f" else name in (None, "outside")
            out[name][lines.start * line + rows], result = values, part
    if result is None:
        raise ValueError(
            f"X is an image of shape {tuple(X.shape)} with no pixel that the model can take; check "
            "for gaps, and that the bands come last."
        )
    fields: dict[Any, Any] = {}
    for name, axis in _by_pixel(result).items():
        values = np.moveaxis(out[name], 0, axis)
        fields[name] = home.put(
            values.reshape(*values.shape[:axis], *shape, *values.shape[axis + 1 :])
        )
    if None in fields:
        return fields[None]
    labels = dataclasses.replace(result._labels, rows=None)
    return dataclasses.replace(result, **fields, _labels=labels, _map_shape=shape)


def maps(method: Method) -> Method:
    """Lets a model's method of rows X take an image (..., p), and give a map for each value.

    An empty pixel gives NaN, and is outside.
    """

    @functools.wraps(method)
    def of_rows_or_image(model: Any, X: Any, *arguments: Any, **options: Any) -> Any:
        def apply(rows: Any) -> Any:
            return method(model, rows, *arguments, **options)

        owner = model if hasattr(model, "_schema") else model.model  # CV+ has it there.
        shape = _map_shape(X, owner._schema.raw or owner._schema)
        return apply(X) if shape is None else _over_pixels(apply, X, shape, owner)

    return of_rows_or_image  # type: ignore[return-value]


def labels_of_highest(classes: np.ndarray, values: Any) -> np.ndarray:
    """From decision values (..., C). A map is a masked array, with its empty pixels masked."""
    values = to_host(values)
    labels = classes[np.argmax(values, axis=-1)]
    return labels if values.ndim == 2 else np.ma.masked_array(labels, np.isnan(values[..., 0]))
