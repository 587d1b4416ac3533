"""The standard normal variate."""

from dataclasses import dataclass

import numpy as np

from .._ground.libraries import Array
from .._ground.moments import standard_deviation
from .._ground.storage import public
from .axis import Axis
from .base import Given, Made, Step
from .scatter import cell_sizes, divisor


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class SNV(Step):
    """Standard normal variate: each row less its mean, over its sd (ddof=1)."""

    _tag = _spelling = "snv"
    _role, _takes_pairs = "scatter", True

    def _apply(self, x: Array, given: Given) -> Made:
        xp, p = given.runtime.xp, x.shape[-1]
        mean = xp.mean(x, axis=-1, keepdims=True)
        rows = x - mean
        sd = divisor(
            standard_deviation(xp.vecdot(rows, rows), p, p)[..., None], xp.abs(mean), given
        )
        rows /= sd
        return Made(rows, lambda: cell_sizes(given.runtime, x) / sd)

    def _problem(self, row: np.ndarray, column: int, axis: Axis) -> str:
        return "is constant, so SNV has no sd to divide it by"
