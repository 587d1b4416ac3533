"""Filling the gaps that lie below a limit of detection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.libraries import Array, Namespace
from .._ground.spelling import spelt
from .._ground.storage import public
from .axis import Axis
from .base import Given, Made
from .chain import flattened
from .learning import Learning


def least_positive(x: Array, weights: Array, xp: Namespace) -> Array:
    """(S, 1, p) among the rows with ``weights`` (S, 1, n); infinite if there is none."""
    return xp.min(xp.where((x > 0) & (weights.mT > 0), x, xp.inf), axis=-2, keepdims=True)


@public("xpcv.preprocess")
@dataclass(eq=False)
class HalfMinimum(Learning):
    """Each gap gets half of its column's least positive value in the training rows.

    A column that they never detect gets the least fill of the others, and so is constant in them.

    Parameters
    ----------
    zeros : bool, default False
        Take 0 for a gap too.
    """

    zeros: bool = False

    _tag, _keys, _spelling = "half-minimum", ("zeros",), "halfmin[:zeros]"
    _role, _takes_gaps = "filling", True
    _fix = "it needs finite concentrations, so put it before any logarithm or centring"

    def __post_init__(self) -> None:
        checks.flag("zeros", self.zeros)

    def _learn(self, x: Array, weights: Array, xp: Namespace) -> Array:
        least, is_negative = (
            least_positive(x, weights, xp),
            least_positive(-x, weights, xp) < xp.inf,
        )
        of_any = xp.min(least, axis=-1, keepdims=True)
        return xp.where((least < xp.inf) | is_negative, least, of_any) / 2

    def _apply(self, x: Array, given: Given) -> Made:
        xp = given.runtime.xp
        is_gap = (xp.isnan(x) | (x == 0)) if self.zeros else xp.isnan(x)
        return Made(xp.where(is_gap, self._reference(x, given), x))

    def _refused(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return ~np.isfinite(after)

    def _problem(self, row: np.ndarray, column: int, axis: Axis) -> str:
        if np.isinf(row[column]):
            return super()._problem(row, column, axis)
        return f"has a gap in {axis.column(column)}, where HalfMinimum has seen no positive value"


def fills_gaps(recipe: Any) -> bool:
    return recipe is not None and any(isinstance(step, HalfMinimum) for step in flattened(recipe))


def filling_advice() -> str:
    return (
        "or if they lie below a limit of detection, fill them by "
        f"{spelt('preprocess', HalfMinimum())}"
    )
