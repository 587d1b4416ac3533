"""Shares of each row's total."""

from dataclasses import dataclass

import numpy as np

from .._ground.libraries import Array
from .._ground.storage import public
from .axis import Axis
from .base import Given, Made, Step
from .scatter import divisor


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class TotalSum(Step):
    """Each row over the sum of its cells. Gaps stay, and count for nothing."""

    _tag, _spelling, _role, _takes_gaps = "total-sum", "sum", "dilution", True

    def _apply(self, x: Array, given: Given) -> Made:
        xp = given.runtime.xp
        known = xp.where(xp.isnan(x), 0.0, x)
        total, size = (xp.sum(cells, axis=-1, keepdims=True) for cells in (known, xp.abs(known)))
        return Made(x / divisor(total, size, given))

    def _problem(self, row: np.ndarray, column: int, axis: Axis) -> str:
        return f"sums to {np.nansum(row):.3g}, which TotalSum cannot divide it by"
