"""Pieces that several figures share."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..._ground import checks
from ..._ground.inputs import Labels
from ..._ground.labelled import positions_of
from ..._ground.libraries import to_host
from ..._methods.errors import response_column

FAINT = {"color": "0.6", "linewidth": 0.6, "alpha": 0.5}
GUIDE = {"color": "0.35", "linewidth": 0.9, "linestyle": "--"}
MOST_NAMED = 10  # rows in one figure
MOST_LINES = 200  # More lines than this only make a figure slow.


def plain(label: Any) -> str:
    """A user's label, kept from being read as mathematics or hidden from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def one_response(values: Any, axes: int, response: Any, labels: Labels) -> tuple[np.ndarray, str]:
    """The values of one response (by default the first), given their number of other axes."""
    values = to_host(values)
    if values.ndim == axes:
        values = values[..., None]
    column = response_column(response, values.shape[-1], labels) or 0
    unnamed = labels.responses is None and values.shape[-1] == 1
    return values[..., column], "y" if unnamed else plain(labels.response(column))


def count_or(n_components: Any, default: int, most: int, least: int = 0) -> int:
    return (
        default if n_components is None else checks.count("n_components", n_components, least, most)
    )


def component_axis(ax: Any, label: str, chosen: int | None = None, rule: str = "") -> None:
    ax.set(xlabel="components", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if chosen is not None:
        ax.axvline(chosen, label=f"{rule}: {chosen}", **GUIDE)
        ax.legend()


def named_ticks(ax: Any, names: Any) -> None:
    """Label whole positions along x with names."""
    if names is None:
        return ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.set_major_locator(MaxNLocator(min(len(names) + 1, 12), integer=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: plain(names[int(at)]) if 0 <= at < len(names) else "")
    )
    ax.tick_params(axis="x", labelrotation=45)
    return None


def variable_axis(ax: Any, labels: Labels, p: int) -> np.ndarray:
    """Positions of the variables: their wavelengths, if the labels hold those."""
    names = labels.variables
    ax.set_xlabel(plain(getattr(names, "name", None) or "variable"))
    positions = None if getattr(names, "nlevels", 1) > 1 else positions_of(names)
    if positions is not None:
        steps = np.diff(positions)
        if (steps > 0).all() or (steps < 0).all():
            ax.xaxis.set_inverted(bool(p > 1 and steps[0] < 0))
            return positions
    named_ticks(ax, names)
    return np.arange(p)


def against_measured(ax: Any, measured: np.ndarray, name: str, margin: float | None = None) -> None:
    ends = np.array([measured.min(), measured.max()])
    ax.plot(ends, ends, **GUIDE)
    if margin is not None:
        ax.fill_between(
            ends,
            ends - margin,
            ends + margin,
            color="C0",
            alpha=0.12,
            linewidth=0,
            label=f"± 2 SEP = {margin:.3g}",
        )
        ax.legend()
    ax.set(xlabel=f"measured {name}", ylabel=f"predicted {name}")


def confusion_matrix(ax: Any, counts: np.ndarray, classes: np.ndarray) -> None:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel="predicted class", ylabel="true class")
    if len(classes) > 20:
        ax.figure.colorbar(image, ax=ax, label="share of the true class")
        return
    names = [plain(name) for name in classes]
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right")
    ax.set_yticks(range(len(names)), names)
    for (i, j), count in np.ndenumerate(counts):
        ax.text(
            j, i, count, ha="center", va="center", color="white" if shares[i, j] > 0.5 else "black"
        )
