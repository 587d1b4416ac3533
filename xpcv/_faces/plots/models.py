"""Figures of a fitted model, and of new rows against it."""

from typing import Any

import numpy as np

from ..._ground import inputs
from ..._ground.checks import counted
from ..._ground.libraries import to_host
from .parts import (
    GUIDE,
    MOST_NAMED,
    against_measured,
    component_axis,
    count_or,
    named_ticks,
    one_response,
    plain,
    variable_axis,
)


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


def coefficients(
    model: Any, ax: Any, n_components: int | None = None, response: Any = None
) -> None:
    labels, shape = model._schema.labels, _sample_shape(model)
    values, name = one_response(model.coef(n_components), len(shape), response, labels)
    if _along_variables(ax, labels, values, shape, f"coefficient for {name}") is not None:
        ax.axhline(0, **GUIDE)
    ax.set_title(counted(model._count(n_components), "component"))


def _of_set(model: Any, values: Any, response: Any) -> np.ndarray:
    """One response's own model, if there is a model for each."""
    values = to_host(values)
    return (
        one_response(values, values.ndim - 1, response, model._schema.labels)[0]
        if model._has_sets
        else values
    )


def vip(model: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    values = _of_set(model, model.vip(n_components), response)
    if _along_variables(ax, model._schema.labels, values, _sample_shape(model), "VIP") is not None:
        ax.axhline(1, **GUIDE)
    ax.set_title(counted(model._count(n_components), "component"))


def loadings(model: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    count = count_or(n_components, min(3, model.n_components), model.n_components, 1)
    values = _of_set(model, model.loadings, response)[:, :count]
    positions = variable_axis(ax, model._schema.labels, len(values))
    for a, column in enumerate(values.T, 1):
        ax.plot(positions, column, label=f"component {a}")
    ax.set_ylabel("loading")
    ax.legend()


def scores(model: Any, ax: Any, response: Any = None) -> None:
    values = _of_set(model, model.scores, response)
    if model.n_components == 1:
        ax.plot(values, "o", markersize=3.5)
        named_ticks(ax, model._schema.labels.rows)
        ax.set(xlabel="row", ylabel="score 1")
    else:
        ax.plot(values[:, 0], values[:, 1], "o", markersize=3.5, alpha=0.7)
        ax.set(xlabel="score 1", ylabel="score 2")


def variance(model: Any, ax: Any) -> None:
    _, *columns = model._columns().items()
    for name, values in columns:
        ax.plot(values, "o-", markersize=4, label=plain(name))
    component_axis(ax, "share of variance explained")
    ax.legend()


def class_coefficients(classifier: Any, ax: Any) -> None:
    values = to_host(classifier.coef)
    positions = variable_axis(ax, classifier._schema.labels, len(values))
    for name, column in zip(classifier.classes[:10], values.T):
        ax.plot(positions, column, linewidth=1, label=plain(name))
    ax.set_ylabel("coefficient")
    ax.legend(title="class" if values.shape[1] <= 10 else "first 10 classes")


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


def distances(result: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    most = result.q.shape[0] - 1
    count, names = count_or(n_components, most, most, 1), result._labels.rows

    def pick(values: Any, axes: int) -> np.ndarray:
        several = values.ndim > axes
        return one_response(values, axes, response if several else None, result._labels)[0][count]

    q, h, outside = (pick(values, 2) for values in (result.q, result.h, result.outside))
    q_limit, h_limit = pick(result.q_limit, 1), pick(result.h_limit, 1)
    ax.plot(h[~outside], q[~outside], "o", markersize=3.5, alpha=0.7, label="within")
    ax.plot(h[outside], q[outside], "^", markersize=4.5, color="C3", label="outside")
    ax.axhline(q_limit, label=f"{100 * result.level:.4g}% limits", **GUIDE)
    ax.axvline(h_limit, **GUIDE)
    excess = np.maximum(q / (q_limit or 1), h / (h_limit or 1))
    for row in np.argsort(-excess)[: min(5, outside.sum())]:
        text = plain(row if names is None else names[row])
        ax.annotate(text, (h[row], q[row]), (4, 2), textcoords="offset points", fontsize="small")
    ax.set(
        xlabel="score distance h", ylabel="residual distance q", title=counted(count, "component")
    )
    ax.legend()


def outliers(result: Any, ax: Any) -> None:
    """A row's grade goes by the sum of the two axes, so the limits are straight lines."""
    x, y = to_host(result.x_distance), to_host(result.y_distance)
    labels = {"xlabel": "distance in X, from q and h", "ylabel": "held-out residual of y, squared"}
    if result.residual is None:  # The distance is linear in h and q, which gives each one's part.
        both = np.column_stack([to_host(result.h), to_host(result.q)])
        x, y = (both * np.linalg.lstsq(both, x)[0]).T
        labels = {"xlabel": "score distance h", "ylabel": "residual distance q"}
    for grade, marker, colour in (
        ("regular", "o", "C0"),
        ("extreme", "s", "C1"),
        ("outlier", "^", "C3"),
    ):
        if len(rows := result.rows(grade)):
            ax.plot(
                x[rows],
                y[rows],
                marker,
                color=colour,
                markersize=4,
                alpha=0.8,
                label=f"{grade}: {len(rows)}",
            )
    for limit, style in ((result.extreme_limit, "--"), (result.outlier_limit, ":")):
        ax.plot([0, limit], [limit, 0], **GUIDE | {"linestyle": style})
    names = result._labels.rows
    for row in [*result.rows("outlier"), *result.rows("extreme")][:MOST_NAMED]:
        text = plain(row if names is None else names[row])
        ax.annotate(text, (x[row], y[row]), (4, 2), textcoords="offset points", fontsize="small")
    ax.set(**{axis: f"{text} (chi-square units)" for axis, text in labels.items()})
    ax.set_title(counted(result.n_components, "component"))
    ax.legend()


def interval(result: Any, ax: Any, y: Any = None, response: Any = None) -> None:
    labels = result._labels
    centre, name = one_response(result.prediction, 1, response, labels)
    low, high = (one_response(bound, 1, response, labels)[0] for bound in result)
    if y is None:
        x = np.arange(len(centre))
        named_ticks(ax, labels.rows)
        ax.set(xlabel="row", ylabel=f"predicted {name}")
    else:
        measured = inputs.row_values(
            "y", inputs.aligned_responses(y, labels.responses), len(centre), labels.rows
        )
        x = measured if measured.ndim == 1 else one_response(measured, 1, response, labels)[0]
        against_measured(ax, x, name)
    outside = to_host(result.outside)
    for rows, colour, label in (
        (~outside, "C0", f"{100 * result.level:.4g}% interval"),
        (outside, "C3", "outside the calibration"),
    ):
        if rows.any():
            ax.vlines(x[rows], low[rows], high[rows], color=colour, linewidth=0.9)
            ax.plot(x[rows], centre[rows], "o", color=colour, markersize=3, label=label)
    ax.legend()


def residuals(result: Any, ax: Any, response: Any = None) -> None:
    values, name = one_response(result.residuals, 1, response, result.model._schema.labels)
    ax.hist(values, bins=30)
    ax.set(xlabel=f"held-out residual of {name}", ylabel="rows")
