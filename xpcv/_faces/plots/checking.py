"""Figures of a check on new samples, and of a calibration's own spectra."""

from typing import Any

import numpy as np

from ..._inputs.inputs import Labels
from ..._inputs.responses import response_column
from .parts import (
    FAINT,
    GUIDE,
    MOST_LINES,
    against_measured,
    name_points,
    plain,
    shortened,
    variable_axis,
)

_MOST_MARKED = 6  # outliers with a colour of their own


def check_of(result: Any, response: Any) -> Any:
    return result._checks[response_column(response, len(result._checks), result._labels) or 0]


def against_reference(check: Any, ax: Any) -> None:
    measured, predicted, figures = check.measured, check.predicted, check.figures()
    ax.plot(measured, predicted, "o", markersize=4, alpha=0.7)
    against_measured(ax, measured, plain(check.name))
    if np.isfinite(figures["slope"]):
        ends = np.array([predicted.min(), predicted.max()])
        line = measured.mean() + figures["slope"] * (ends - predicted.mean())
        ax.plot(line, ends, "C1", label=f"slope {figures['slope']:.2f}, bias {figures['bias']:.3g}")
        ax.legend()


def control_chart(check: Any, ax: Any) -> None:
    """The limits are the calibration's own."""
    errors, sd = check.measured - check.predicted, check.expected
    places = np.arange(1, len(errors) + 1)
    ax.plot(places, errors, "o-", markersize=4, linewidth=0.6)
    ax.axhline(0, **GUIDE | {"linestyle": "-"})
    ax.axhline(errors.mean(), color="C1", linewidth=1, label="their mean")
    if sd:
        for times, colour in ((2, "0.35"), (3, "C3")):
            style = GUIDE | {"color": colour}
            ax.axhline(times * sd, label=f"± {times} sd of the calibration", **style)
            ax.axhline(-times * sd, **style)
        worst = np.argsort(-abs(errors))[: min(5, np.count_nonzero(abs(errors) > 3 * sd))]
        name_points(ax, places, errors, worst, check.ids)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="tested row, in order", ylabel=f"measured less predicted {plain(check.name)}")
    ax.margins(y=0.15)
    ax.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def predicted(result: Any, ax: Any, response: Any = None) -> None:
    against_reference(check_of(result, response), ax)


def control(result: Any, ax: Any, response: Any = None) -> None:
    control_chart(check_of(result, response), ax)


def spectra(rows: np.ndarray, ax: Any, labels: Labels, marked: dict[int, str], what: str) -> None:
    """``marked`` gives the name and the reason of each outlier, the furthest first."""
    positions = variable_axis(ax, labels, rows.shape[1])
    ax.plot(positions, rows[:: -(-len(rows) // MOST_LINES)].T, **FAINT)
    for rank, (row, text) in enumerate(list(marked.items())[:MOST_LINES]):
        is_named, rest = rank < _MOST_MARKED, len(marked) - _MOST_MARKED
        label = shortened(text, 60) if is_named else f"and {rest:,} more" * (rank == _MOST_MARKED)
        colour = f"C{(3, 1, 4, 2, 0, 9)[rank]}" if is_named else "k"
        ax.plot(
            positions, rows[row], colour, linewidth=1.1 if is_named else 0.5, label=label or None
        )
    ax.set_ylabel(what)
    if marked:
        ax.legend(
            fontsize="x-small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
        )
