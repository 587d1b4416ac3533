"""Figures of local models, and of images."""

from typing import Any

import numpy as np

from ..._ground.libraries import to_host
from ..._inputs.responses import response_column
from .parts import (
    FAINT,
    MOST_LINES,
    against_measured,
    component_axis,
    confusion_matrix,
    one_response,
)


def _tuned(model: Any, response: Any) -> tuple[Any, str]:
    labels, count = model._schema.labels, len(model._tuned)
    name = one_response(np.zeros(count), 0, response, labels)[1]
    return model._tuned[response_column(response, count, labels) or 0], name


def grid(model: Any, ax: Any, response: Any = None) -> None:
    """A colour for each k, and a dash for each h, at the chosen number of scores."""
    (tuned, name), settings = _tuned(model, response), model._grid
    scores, *chosen, slot = tuned.choice
    for i, j in np.ndindex(settings.shape[1:3]):
        h = "equal weights" if np.isnan(settings.h[j]) else f"h = {settings.h[j]:g}"
        style = {"color": f"C{i}", "linestyle": ("-", "--", ":", "-.")[j % 4]}
        errors, width = tuned.errors[scores, i, j], 2.4 if [i, j] == chosen else 1.0
        ax.plot(
            errors[: settings.components + 1],
            linewidth=width,
            label=f"k = {settings.k[i]}, {h}",
            **style,
        )
        if settings.average is not None:
            ax.plot(settings.average, [errors[-1]] * 2, marker="|", linewidth=width, **style)
    ax.axhline(tuned.global_error, color="k", linewidth=0.9, label="one global model")
    label = f"RMSE of {name}" if model.classes is None else "share classed wrongly"
    component_axis(ax, label, None if settings.average else slot, "chosen")
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(tuned.global_error, tuned.error)) or 1)
    ax.legend(fontsize="x-small", ncols=2)


def predicted(model: Any, ax: Any, response: Any = None) -> None:
    tuned, name = _tuned(model, response)
    y, guesses = tuned.y[tuned.weights > 0], tuned.predictions[tuned.weights > 0]
    if model.classes is not None:
        counts = y.T @ (guesses[:, None] == np.arange(y.shape[1]))
        return confusion_matrix(ax, counts.astype(int), model.classes)
    ax.plot(y[:, 0], guesses, "o", markersize=3.5 if len(y) < 2000 else 1.5, alpha=0.6)
    against_measured(ax, y[:, 0], name, 2 * tuned.error)
    ax.set_title("nested predictions")
    return None


def neighbours(result: Any, ax: Any) -> None:
    distances = to_host(result.distances)[:MOST_LINES]
    ax.plot(np.arange(1, distances.shape[1] + 1), distances.T, **FAINT | {"color": "C0"})
    ax.set(xlabel="neighbour", ylabel="distance")


def _image(ax: Any, result: Any, values: np.ndarray, outside: np.ndarray, name: str) -> None:
    if len(result._map_shape) != 2:
        raise ValueError(
            f"The map has shape {result._map_shape}; only one of two axes can be drawn."
        )
    trusted = values[~outside] if (~outside).any() else values[~np.isnan(values)]
    low, high = np.quantile(trusted, [0.01, 0.99])
    image = ax.imshow(values, vmin=low, vmax=high, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=name)
    ax.imshow(
        (outside & ~np.isnan(values))[..., None] * np.array([1.0, 0, 0, 0.7]),
        interpolation="nearest",
    )
    ax.set_title("red: outside the calibration")


def prediction_map(result: Any, ax: Any, response: Any = None) -> None:
    values, name = one_response(result.prediction, len(result._map_shape), response, result._labels)
    _image(ax, result, values, to_host(result.outside), f"predicted {name}")


def distance_map(result: Any, ax: Any, response: Any = None) -> None:
    q, outside = (
        one_response(values, 1 + len(result._map_shape), response, result._labels)[0][-1]
        for values in (result.q, result.outside)
    )
    _image(ax, result, q, outside, "residual distance q")
