"""Figures of chosen variables."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from ..._ground.libraries import to_host
from .models import as_bars
from .parts import GUIDE, MOST_BARS, name_points, sorted_bars, variable_axis


def path(result: Any, ax: Any) -> None:
    (name, errors), sizes = result._errors(), np.count_nonzero(to_host(result.subsets), axis=1)
    steps = np.diff(sizes)
    is_path = (steps <= 0).all() or (steps >= 0).all()  # Given subsets have no order.
    ax.plot(sizes, errors, "o-" if is_path else "o", markersize=4, label="subsets")
    best = result.best
    ax.plot(
        sizes[best],
        errors[best],
        "*",
        color="C3",
        markersize=13,
        label=f"best: {sizes[best]:,} variables",
    )
    if sizes.min() > 0 and sizes.max() > 30 * sizes.min():
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=ScalarFormatter())
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    what = "RMSE" if name == "rmse" else "share classed wrongly"
    ax.set(xlabel="variables", ylabel=f"{what} (optimistic)")
    ax.legend()


def _cell_edges(positions: np.ndarray) -> np.ndarray:
    """Halfway between neighbours, so that one variable alone has a width."""
    if len(positions) == 1:
        return positions + np.array([-0.5, 0.5])
    middles = (positions[1:] + positions[:-1]) / 2
    return np.concatenate(
        [[2 * positions[0] - middles[0]], middles, [2 * positions[-1] - middles[-1]]]
    )


def bands(result: Any, ax: Any) -> None:
    support = to_host(result.support)
    positions = variable_axis(ax, result._labels, len(support))
    edges = _cell_edges(positions)[np.flatnonzero(np.diff(support, prepend=False, append=False))]
    spans = [(start, stop - start) for start, stop in edges.reshape(-1, 2)]
    style = {"color": "C1", "alpha": 0.35, "linewidth": 1.2, "label": f"chosen: {support.sum():,}"}
    ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **style)
    line = "." if as_bars(result._labels, result._mean, None) else "-"
    ax.plot(positions, result._mean, line, color="C0", label="mean of the rows")
    if line == ".":
        name_points(ax, positions, result._mean, np.flatnonzero(support), result._labels.variables)
    ax.set_ylabel("mean")
    ax.legend()


def _over_mean(result: Any, ax: Any, values: np.ndarray, what: str, style: Any, top: int) -> None:
    mean = result._mean
    if as_bars(result._labels, mean, style):
        return sorted_bars(ax, result._labels, values, what, top)
    positions = variable_axis(ax, result._labels, len(values))
    ax.stairs(values, _cell_edges(positions), fill=True, alpha=0.8, label=what)
    shape = (mean - mean.min()) / (np.ptp(mean) or 1) * (values.max() or 1)
    ax.plot(positions, shape, label="mean of the rows, rescaled", **GUIDE | {"linestyle": "-"})
    ax.set_ylabel(what)
    ax.set_ylim(0, 1.25 * (values.max() or 1))
    ax.legend(loc="upper center", ncols=2, fontsize="small")
    return None


def importance(result: Any, ax: Any, style: str | None = None, top: int = MOST_BARS) -> None:
    _over_mean(result, ax, to_host(result.importance), "importance", style, top)


def frequency(result: Any, ax: Any, style: str | None = None, top: int = MOST_BARS) -> None:
    _over_mean(
        result, ax, to_host(result.variable_frequency), "share of calibration sets", style, top
    )
