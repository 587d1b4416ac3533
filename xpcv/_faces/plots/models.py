"""Figures of a fitted model's variables."""

from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.checks import counted
from ..._ground.libraries import to_host
from .parts import (
    GUIDE,
    MOST_BARS,
    component_axis,
    count_or,
    is_spectrum,
    name_points,
    one_response,
    plain,
    sorted_bars,
    variable_axis,
)

_MOST_CLASSES = 10


def as_bars(schema_labels: Any, mean: np.ndarray, style: str | None) -> bool:
    if style is None:
        return not is_spectrum(schema_labels, mean)
    return checks.choice("style", style, ("line", "bars")) == "bars"


def _along_variables(
    ax: Any, labels: Any, values: np.ndarray, shape: tuple[int, ...], what: str
) -> Any:
    """A line along the variables, or for a sample that is a matrix an image. Gives the
    positions."""
    if len(shape) == 2:
        size = np.abs(values).max()
        colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size} if values.min() < 0 else {}
        ax.figure.colorbar(
            ax.imshow(values.reshape(shape), aspect="auto", **colours), ax=ax, label=what
        )
        ax.set(xlabel="second mode", ylabel="first mode")
        return None
    positions = variable_axis(ax, labels, values.size)
    ax.plot(positions, values.ravel())
    ax.set_ylabel(what)
    return positions


def _sample_shape(model: Any) -> tuple[int, ...]:
    return model._schema.sample_shape if model._kind.multiway else (model.weights.shape[0],)


def _by_variable(
    model: Any, ax: Any, values: np.ndarray, what: str, guide: float, style: Any, top: int
) -> None:
    schema, shape = model._schema, _sample_shape(model)
    if len(shape) == 1 and as_bars(schema.labels, schema.origin, style):
        sorted_bars(ax, schema.labels, values, what, top)
        ax.axvline(guide, **GUIDE)
    elif _along_variables(ax, schema.labels, values, shape, what) is not None:
        ax.axhline(guide, **GUIDE)


def _several(
    schema: Any, ax: Any, values: Any, what: str, names: Any, style: Any, top: int
) -> None:
    if as_bars(schema.labels, schema.origin, style):
        sorted_bars(ax, schema.labels, values, what, top, names)
        ax.axvline(0, **GUIDE)
        return
    positions = variable_axis(ax, schema.labels, len(values))
    for name, column in zip(names, values.T):
        ax.plot(positions, column, linewidth=1.2, label=plain(name))
    ax.set_ylabel(what)


def coefficients(
    model: Any,
    ax: Any,
    n_components: int | None = None,
    response: Any = None,
    style: str | None = None,
    top: int = MOST_BARS,
) -> None:
    axes = len(_sample_shape(model))
    values, name = one_response(model.coef(n_components), axes, response, model._schema.labels)
    _by_variable(model, ax, values, f"coefficient for {name}", 0, style, top)
    ax.set_title(counted(model._count(n_components), "component"))


def of_set(model: Any, values: Any, response: Any) -> np.ndarray:
    """One response's own model, if there is a model for each."""
    values = to_host(values)
    return (
        one_response(values, values.ndim - 1, response, model._schema.labels)[0]
        if model._has_sets
        else values
    )


def vip(
    model: Any,
    ax: Any,
    n_components: int | None = None,
    response: Any = None,
    orthogonal: bool = False,
    style: str | None = None,
    top: int = MOST_BARS,
) -> None:
    values, what = of_set(model, model.vip(n_components, orthogonal=orthogonal), response), "VIP"
    if model._kind.orthogonalises:
        what = "orthogonal VIP" if orthogonal else "predictive VIP"
    elif model._has_sets:
        what = f"VIP for {one_response(model.intercept(), 0, response, model._schema.labels)[1]}"
    _by_variable(model, ax, values, what, 1, style, top)
    ax.set_title(counted(model._count(n_components), "component"))


def component_name(model: Any, number: int) -> str:
    if not model._kind.orthogonalises:
        return f"component {number}"
    return "predictive component" if number == 1 else f"orthogonal component {number - 1}"


def loadings(
    model: Any,
    ax: Any,
    n_components: int | None = None,
    response: Any = None,
    style: str | None = None,
    top: int = MOST_BARS,
) -> None:
    count = count_or(n_components, min(3, model.n_components), model.n_components, 1)
    names = [component_name(model, a) for a in range(1, count + 1)]
    values = of_set(model, model.loadings, response)[:, :count]
    _several(model._schema, ax, values, "loading", names, style, top)
    ax.legend()


def s_plot(model: Any, ax: Any, n_components: int | None = None) -> None:
    covariance, correlation = map(to_host, model.s_plot(n_components))
    ax.plot(covariance, correlation, "o", markersize=3.5, alpha=0.7)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ranked = np.argsort(-np.abs(covariance * correlation))[:12]
    name_points(ax, covariance, correlation, ranked, model._schema.labels.variables)
    ax.set(xlabel="covariance with the predictive score", ylabel="correlation with it")
    ax.set_ylim(-1.08, 1.08)


def variance(model: Any, ax: Any) -> None:
    _, *columns = model._columns().items()
    for name, values in columns[: 1 + _MOST_CLASSES]:
        ax.plot(values, "o-", markersize=4, label=plain(name))
    component_axis(ax, "share of variance explained")
    ax.legend()


def class_coefficients(
    classifier: Any, ax: Any, style: str | None = None, top: int = MOST_BARS
) -> None:
    values, classes, schema = to_host(classifier.coef), classifier.classes, classifier._schema
    if len(classes) == 2 and as_bars(schema.labels, schema.origin, style):
        what = f"coefficient for {plain(classes[1])}, less that for {plain(classes[0])}"
        sorted_bars(ax, schema.labels, values[:, 1] - values[:, 0], what, top)
        ax.axvline(0, **GUIDE)
        return
    shown = slice(_MOST_CLASSES)
    _several(schema, ax, values[:, shown], "coefficient", classes[shown], style, top)
    ax.legend(title="class" if len(classes) <= _MOST_CLASSES else f"first {_MOST_CLASSES} classes")


def jackknife(result: Any, ax: Any, response: Any = None) -> None:
    from scipy.special import stdtrit

    axes = result.coef.ndim - len(result._flat_shape) + 1
    values, name = one_response(result.coef, axes, response, result._labels)
    half = (
        stdtrit(result.degrees_of_freedom, 0.975)
        * one_response(result.standard_error, axes, response, result._labels)[0]
    )
    positions = _along_variables(
        ax, result._labels, values, values.shape, f"coefficient for {name}"
    )
    if positions is not None:
        low, high = (values - half).ravel(), (values + half).ravel()
        ax.fill_between(positions, low, high, alpha=0.25, linewidth=0, label="95% interval")
        ax.axhline(0, **GUIDE)
    else:
        rows, columns = np.nonzero(np.abs(values) < half)
        ax.plot(columns, rows, "x", color="0.3", markersize=3, label="95% interval holds 0")
    ax.legend()
