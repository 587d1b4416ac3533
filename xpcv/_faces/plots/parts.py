"""Pieces that several figures share."""

from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator, FuncFormatter, MaxNLocator, ScalarFormatter

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._inputs.axis import positions_of
from ..._inputs.inputs import Labels
from ..._inputs.labelled import index_of
from ..._inputs.responses import response_column

FAINT = {"color": "0.6", "linewidth": 0.6, "alpha": 0.5}
GUIDE = {"color": "0.35", "linewidth": 0.9, "linestyle": "--"}
MOST_NAMED = 10  # rows in one figure
MOST_BARS = 20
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


def is_spectrum(labels: Labels, mean: np.ndarray) -> bool:
    """Whether neighbouring variables belong together, so that a line may join them.

    Names that only count, such as M1, M2 and so on, do not say; then the mean row must be smooth.
    """
    names = labels.variables
    if names is None or getattr(names, "nlevels", 1) > 1:
        return True
    positions = positions_of(names)
    steps = None if positions is None else np.diff(positions)
    if steps is None or not ((steps > 0).all() or (steps < 0).all()):
        return False
    only_counts = positions.min() < 100 and abs(steps).min() == 1  # type: ignore[union-attr]
    return not only_counts or np.sum(np.diff(mean) ** 2) <= 0.5 * np.sum((mean - mean.mean()) ** 2)


def sorted_bars(
    ax: Any, labels: Labels, values: np.ndarray, what: str, top: int, series: Any = None
) -> None:
    """Of the ``top`` variables by size. ``values`` is (p,), or (p, k) with names for the k."""
    values, top = values.reshape(len(values), -1), checks.count("top", top)
    shown = np.argsort(-np.abs(values).max(axis=1), kind="stable")[:top]
    shown = shown[np.argsort(-values[shown, 0], kind="stable")] if series is None else shown
    height, names = 0.8 / values.shape[1], index_of(labels.variables, len(values))
    for k, column in enumerate(values[shown].T):
        label = None if series is None else plain(series[k])
        ax.barh(np.arange(len(shown)) - 0.4 + height * (k + 0.5), column, height, label=label)
    ax.set_yticks(range(len(shown)), [shortened(names[j]) for j in shown], fontsize="small")
    ax.set(xlabel=what, ylim=(len(shown) - 0.4, -0.6))
    if len(shown) < len(values):
        ax.set_ylabel(f"the largest {len(shown)} of {len(values):,} variables")


def shortened(label: Any, most: int = 32) -> str:
    text = str(label)
    return plain(text if len(text) <= most else f"{text[: most - 1]}…")


def name_points(ax: Any, x: np.ndarray, y: np.ndarray, ranked: Any, names: Any) -> None:
    """Name the first few of the ``ranked`` points, but none that would cover another's name."""
    spans = np.array([np.ptp(x) or 1.0, np.ptp(y) or 1.0])
    taken: list[np.ndarray] = []
    for at in list(ranked)[: 3 * MOST_NAMED]:
        point, text = np.array([x[at], y[at]]), shortened(at if names is None else names[at], 24)
        room = np.array([0.015 * (len(text) + 1), 0.04])
        if len(taken) < MOST_NAMED and all(
            (np.abs(point - other) / spans > room).any() for other in taken
        ):
            taken.append(point)
            side = -1 if point[0] > x.min() + 0.8 * spans[0] else 1
            style = {"fontsize": "small", "ha": "left" if side > 0 else "right"}
            ax.annotate(text, tuple(point), (4 * side, 3), textcoords="offset points", **style)


def against_measured(ax: Any, measured: np.ndarray, name: str, margin: float | None = None) -> None:
    ends = np.array([np.nanmin(measured), np.nanmax(measured)])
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


def tidy(axes: Any) -> None:
    """A derivative's values have many zeros, and their labels would run into each other."""
    for ax in np.ravel(axes):
        for axis in (ax.xaxis, ax.yaxis):
            if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
                formatter.set_powerlimits((-3, 5))
                formatter.set_useMathText(True)
        if type(locator := ax.xaxis.get_major_locator()) is AutoLocator:
            locator.set_params(nbins=6)
