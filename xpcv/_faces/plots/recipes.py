"""Figures of many recipes for preprocessing."""

from typing import Any

import numpy as np

from ..._ground.libraries import to_host
from .parts import MOST_BARS, shortened


def _bars(ax: Any, names: list[Any], errors: Any, notes: list[str], marked: Any) -> None:
    """Of the best, and of the ``marked`` one wherever it ranks."""
    shown = [at for at, name in enumerate(names) if at < MOST_BARS or name == marked]
    colours = ["C1" if names[at] == marked else "C0" for at in shown]
    bars = ax.barh(range(len(shown)), np.take(errors, shown), color=colours)
    ax.bar_label(bars, [notes[at] for at in shown], padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), [shortened(names[at]) for at in shown], fontsize="small")
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.14, y=0.02)
    if len(shown) < len(names):
        ax.set_ylabel(f"the best of {len(names):,}")


def ranking(result: Any, ax: Any) -> None:
    notes = [f"a = {count}" for count in to_host(result.n_components)]
    _bars(ax, list(result.names), to_host(result.score), notes, result.best)
    ax.set_xlabel(f"RMSE at the count a that {result.rule} chose")


def nested_ranking(result: Any, ax: Any) -> None:
    errors, shares = result._ranking.errors, result.preprocess_frequency
    notes = [f"{shares[name]:.0%}" * bool(shares[name]) for name in errors]
    _bars(ax, list(errors), list(errors.values()), notes, result.preprocess_final)
    ax.set_xlabel("error in the inner folds, and how often it was chosen")


def parts(result: Any, ax: Any) -> None:
    """Each recipe is a point in each part's colour."""
    by_part, labels = result._ranking.by_part(), list[str]()
    for colour, role in enumerate(result._ranking.effects()):
        for choice, errors in by_part[role].items():
            ax.plot(errors, [len(labels)] * len(errors), ".", color=f"C{colour}", alpha=0.4)
            ax.plot(np.median(errors), len(labels), "k|", markersize=9, markeredgewidth=1.6)
            labels.append(shortened(f"{role}: {choice}"))
    if not labels:  # No part varies.
        ax.plot(list(result._ranking.errors.values()), [0] * len(result._ranking.errors), ".")
    ax.set_yticks(range(len(labels)), labels, fontsize="x-small")
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("error of each recipe, and the median")
