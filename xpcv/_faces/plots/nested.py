"""Figures of repeated double cross-validation."""

from typing import Any

import numpy as np

from ..._ground.checks import counted
from ..._ground.libraries import to_host
from .parts import (
    FAINT,
    GUIDE,
    MOST_LINES,
    against_measured,
    component_axis,
    confusion_matrix,
    count_or,
    name_points,
    named_ticks,
    one_response,
)


def frequencies(result: Any, ax: Any) -> None:
    counts = to_host(result.frequencies)
    ax.bar(np.flatnonzero(counts), counts[counts > 0] / counts.sum())
    ax.set_xlim(-0.6, len(counts) - 0.4)
    component_axis(ax, "share of the optima", result.n_final, "final")


def _curves(result: Any, ax: Any, by_repeat: np.ndarray, label: str) -> None:
    ax.plot(by_repeat[:, :MOST_LINES], **FAINT)
    ax.plot(by_repeat.mean(axis=1), color="C0", linewidth=2, label="mean of the repetitions")
    component_axis(ax, label, result.n_final, "final")
    ax.set_ylim(bottom=0)


def sep(result: Any, ax: Any, response: Any = None) -> None:
    values, name = one_response(result.sep, 2, response, result._labels)
    _curves(result, ax, values, f"SEP of {name}")


def class_error(result: Any, ax: Any) -> None:
    _curves(result, ax, to_host(result.balanced_error_rate), "balanced error rate")


def confusion(result: Any, ax: Any, n_components: int | None = None) -> None:
    confusion_matrix(ax, to_host(result.confusion(n_components)), result.classes)


def _at_count(
    result: Any, ax: Any, n_components: Any, response: Any
) -> tuple[np.ndarray, np.ndarray, str]:
    """Measured values (n,), residuals (repeats, n), and the response's name."""
    count = count_or(n_components, result.n_final, result.predictions.shape[0] - 1)
    ax.set_title(counted(count, "component"))
    predictions, name = one_response(result.predictions[count, ...], 2, response, result._labels)
    measured = one_response(result._measured, 1, response, result._labels)[0]
    return measured, measured - predictions, name


def density(result: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    measured, residuals, name = _at_count(result, ax, n_components, response)
    residuals = residuals[:, ~np.isnan(measured)]
    width = 1.06 * (residuals.std() or 1.0) * residuals.shape[1] ** -0.2  # Silverman's rule.
    grid = np.linspace(residuals.min() - 2 * width, residuals.max() + 2 * width, 200)
    kernels = (
        np.exp(-0.5 * ((grid - repetition[:, None]) / width) ** 2) for repetition in residuals
    )
    curves = np.array([kernel.mean(axis=0) for kernel in kernels]) / (width * np.sqrt(2 * np.pi))
    ax.plot(grid, curves[:MOST_LINES].T, **FAINT)
    ax.plot(grid, curves.mean(axis=0), color="C0", linewidth=2, label="all repetitions")
    for end, label in zip(np.quantile(residuals, [0.025, 0.975]), ("middle 95%", None)):
        ax.axvline(end, label=label, **GUIDE)
    ax.set(xlabel=f"residual of {name}", ylabel="density")
    ax.legend()


def _cloud(ax: Any, x: np.ndarray, values: np.ndarray) -> None:
    shown = values[:MOST_LINES]
    ax.plot(
        np.tile(x, len(shown)),
        shown.ravel(),
        ".",
        color="0.75",
        markersize=2,
        label="each repetition",
        zorder=0,
    )
    ax.plot(x, values.mean(axis=0), "o", markersize=3, label="their mean")


def rows(result: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    _, residuals, name = _at_count(result, ax, n_components, response)
    names = result._labels.rows
    _cloud(ax, np.arange(residuals.shape[1]), residuals)
    for sign, label in ((1, "± 2 SEP"), (-1, None)):
        ax.axhline(2 * sign * np.nanstd(residuals, ddof=1), label=label, **GUIDE)
    means = np.nan_to_num(residuals.mean(axis=0))
    name_points(ax, np.arange(len(means)), means, result.hard_rows()[:5], names)
    named_ticks(ax, names)
    ax.set(xlabel="row", ylabel=f"residual of {name}")
    ax.legend()


def predicted(result: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    measured, residuals, name = _at_count(result, ax, n_components, response)
    _cloud(ax, measured, measured - residuals)
    against_measured(ax, measured, name, 2 * np.nanstd(residuals, ddof=1))


def comparison(result: Any, ax: Any) -> None:
    ax.boxplot([result.first, result.second], tick_labels=["first", "second"], widths=0.5)
    ax.set_ylabel("error of each repetition")
