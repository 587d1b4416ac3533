"""The calibration rows' scores on two components."""

from typing import Any

import numpy as np

from ..._ground import checks
from ..._inputs import inputs
from ..._inputs.weights import is_listed
from .models import component_name, of_set
from .parts import GUIDE, name_points, named_ticks, one_response, plain

_MARKERS = "os^vDP<>X*"  # So that classes differ in more than colour.


def hotelling_limit(rows: float, level: float) -> float:
    """Of a new row's squared Mahalanobis distance on two components."""
    return (rows**2 - 1) / rows * ((1 - level) ** (-2 / (rows - 2)) - 1)


def _points(ax: Any, x: np.ndarray, y: np.ndarray, colour: Any, name: str) -> None:
    """``colour`` is None, numbers (n,), or classes with each row's code."""
    if colour is None:
        ax.plot(x, y, "o", markersize=4, alpha=0.7)
    elif isinstance(colour, tuple):
        classes, codes = colour
        for code, label in [*enumerate(classes), (-1, "no label")]:
            if (members := codes == code).any():
                style = {"color": "0.6"} if code < 0 else {}
                text = f"{plain(label)} ({members.sum():,})" if len(classes) <= 20 else None
                marker = _MARKERS[code % len(_MARKERS)]
                ax.plot(
                    x[members], y[members], marker, markersize=4.5, alpha=0.8, label=text, **style
                )
    else:
        known = ~np.isnan(colour)
        ax.plot(x[~known], y[~known], "o", markersize=4, color="0.7")
        ax.figure.colorbar(ax.scatter(x[known], y[known], 18, colour[known]), ax=ax, label=name)


def _given_colour(color: Any, model: Any) -> tuple[Any, str]:
    n, rows = model.scores.shape[0], model._schema.labels.rows
    classes, codes = inputs.row_labels("color", color, n, rows, gaps=True)
    name = plain(getattr(color, "name", None) or "")
    is_number = classes.dtype.kind == "f" or (classes.dtype.kind in "iu" and len(classes) > 20)
    return np.where(codes < 0, np.nan, classes[codes]) if is_number else (classes, codes), name


def _ellipse(ax: Any, model: Any, points: np.ndarray, level: float) -> None:
    weights = model._calibration.row_weights
    weights = (1.0 if weights is None else weights) * ~np.isnan(points[:, 0])
    points, rows = np.nan_to_num(points), float(weights.sum())
    if rows <= 3:
        return
    covariance = np.cov(points.T, aweights=weights)
    if np.linalg.det(covariance) <= 1e-12 * np.prod(np.diag(covariance)):
        return
    centre, root = weights @ points / rows, np.linalg.cholesky(covariance)
    limit, angles = hotelling_limit(rows, level), np.linspace(0, 2 * np.pi, 200)
    outline = centre[:, None] + limit**0.5 * root @ np.array([np.cos(angles), np.sin(angles)])
    ax.plot(*outline, label=f"{100 * level:.4g}% T² limit", **GUIDE)
    distances = np.sum(np.linalg.solve(root, (points - centre).T) ** 2, axis=0) * is_listed(weights)
    outside = np.argsort(-distances)[: np.count_nonzero(distances > limit)]
    name_points(ax, points[:, 0], points[:, 1], outside, model._schema.labels.rows)


def _draw(
    model: Any,
    ax: Any,
    components: Any,
    response: Any,
    level: float,
    fitted: bool,
    colour: Any,
    name: str,
) -> None:
    level, most = checks.fraction("level", level), model.n_components
    if not most:
        raise ValueError("This model has no component, so no scores; fit it with at least 1.")
    components = (1, 2)[:most] if components is None else components
    if np.ndim(components) != 1 or len(set(components)) != min(2, most):
        raise ValueError(f"components={components!r} is not a pair; pass two, such as (1, 3).")
    numbers = [checks.count("components", component, 1, most) for component in components]
    held_out = None if checks.flag("fitted", fitted) else model.held_out_scores
    shown = model.scores if held_out is None else held_out
    points = of_set(model, shown, response)[:, np.array(numbers) - 1].astype(float)
    if model._kind.supervised:
        ax.set_title("fitted scores" if held_out is None else "held-out scores")
    shares = np.diff(of_set(model, model.explained_variance, response))
    titles = [f"{component_name(model, a)} ({shares[a - 1]:.1%} of X)" for a in numbers]
    if most == 1:
        _points(ax, np.arange(len(points)), points[:, 0], colour, name)
        named_ticks(ax, model._schema.labels.rows)
        titles.insert(0, "row")
    else:
        _points(ax, points[:, 0], points[:, 1], colour, name)
        _ellipse(ax, model, points, level)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def scores(
    model: Any,
    ax: Any,
    response: Any = None,
    components: Any = None,
    color: Any = None,
    level: float = 0.95,
    fitted: bool = False,
) -> None:
    colour, name = None, ""
    if color is not None:
        colour, name = _given_colour(color, model)
    elif model._measured is not None:
        colour, name = one_response(model._measured, 1, response, model._schema.labels)
    _draw(model, ax, components, response, level, fitted, colour, name)


def class_scores(
    classifier: Any,
    ax: Any,
    response: Any = None,
    components: Any = None,
    color: Any = None,
    level: float = 0.95,
    fitted: bool = False,
) -> None:
    model, by_class = classifier._explained, ((classifier.classes, classifier._codes), "")
    _draw(
        model,
        ax,
        components,
        response,
        level,
        fitted,
        *(by_class if color is None else _given_colour(color, model)),
    )
    if model._has_sets:
        name = one_response(model.intercept(), 0, response, model._schema.labels)[1]
        ax.set_title(f"{ax.get_title()} in the model of {name} against the rest")
