"""Figures of a PV-set."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from ..._ground.libraries import to_host
from ..._inputs import inputs
from .parts import GUIDE, MOST_LINES, variable_axis


def spectra(result: Any, ax: Any, source: Any = None) -> None:
    """Rows less the model's mean, coloured by the first response."""
    labels, n = result.model._schema.labels, result.X.shape[0]
    panels = {"PV-set": result.X}
    if source is not None:
        source = inputs.aligned(
            "source", inputs.aligned("source", source, labels.rows), labels.variables, 1
        )
        panels = {"source": inputs.predictors(source, "source")} | panels
        if tuple(panels["source"].shape) != tuple(result.X.shape) or np.size(ax) != 2:
            raise ValueError(
                f"source must have shape {tuple(result.X.shape)}, and ax be None or a pair of axes."
            )
    rank = np.arange(n) if result._y is None else np.argsort(np.argsort(result._y))
    shown = np.unique(np.linspace(0, n - 1, MOST_LINES).astype(int))
    for panel, (title, X) in zip(np.ravel(ax), panels.items()):
        centred = to_host(X).reshape(n, -1)[shown] - to_host(result.model.x_mean)
        panel.set_prop_cycle(color=colormaps["viridis"](rank[shown] / (n - 1)))
        panel.plot(variable_axis(panel, labels, centred.shape[1]), centred.T, linewidth=0.6)
        panel.set_title(title)
    np.ravel(ax)[0].set_ylabel("centred value")


def heatmap(result: Any, ax: Any) -> None:
    ratios = to_host(result.D)
    extent = (0.5, ratios.shape[1] + 0.5, len(ratios) - 0.5, -0.5)
    image = ax.imshow(
        ratios, cmap="RdBu_r", vmin=0, vmax=2, aspect="auto", extent=extent, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="D", extend="both")
    ax.set(xlabel="component", ylabel="fold")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def box(result: Any, ax: Any) -> None:
    ax.boxplot(to_host(result.D))
    ax.axhline(1, **GUIDE)
    ax.axhspan(0, 2, color="C0", alpha=0.08, linewidth=0)
    ax.set(xlabel="component", ylabel="D")
