"""Figures of rows against a model: their distances, grades and intervals."""

from typing import Any

import numpy as np

from ..._ground.checks import counted
from ..._ground.libraries import to_host
from ..._inputs import inputs
from .parts import GUIDE, against_measured, count_or, name_points, named_ticks, one_response, plain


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
    name_points(ax, h, q, np.argsort(-excess)[: min(5, outside.sum())], names)
    ax.set(
        xlabel="score distance h", ylabel="residual distance q", title=counted(count, "component")
    )
    ax.legend()


def outliers(result: Any, ax: Any) -> None:
    x, y = to_host(result.x_distance), to_host(result.y_distance)
    labels = {"xlabel": "distance in X, from q and h", "ylabel": "held-out residual of y, squared"}
    unit = "chi-square units"
    if not result._by_sum:
        labels, unit = labels | {"ylabel": "held-out residual of y"}, "sds of the sound rows"
        if result.residual is None:
            x, y, labels = np.arange(len(x)), x, {"ylabel": labels["xlabel"]}
            ax.set_xlabel("row")
    elif result.residual is None:  # The sum is linear in h and q, which gives each one's part.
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
        outline = ([0, limit], [limit, 0])
        if not result._by_sum:
            edge = len(x) - 1 if result.residual is None else limit
            outline = ([0, edge, edge], [limit, limit, 0 if result.residual is not None else limit])
        ax.plot(*outline, **GUIDE | {"linestyle": style})
    name_points(ax, x, y, [*result.rows("outlier"), *result.rows("extreme")], result._labels.rows)
    ax.set(**{axis: f"{text} ({unit})" for axis, text in labels.items()})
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
    ax.hist(values[~np.isnan(values)], bins=30)
    ax.set(xlabel=f"held-out residual of {name}", ylabel="rows")


def margins(result: Any, ax: Any) -> None:
    values, codes = to_host(result.margins), np.where(result._shares > 0, result._codes, -1)
    edges = np.histogram_bin_edges(values[codes >= 0], 30)
    for code, name in enumerate(result.classes[:10]):
        ax.hist(values[codes == code], edges, alpha=0.6, label=plain(name))
    ax.axvline(0, **GUIDE)
    ax.set(xlabel="held-out lead of the true class", ylabel="rows")
    ax.legend()
