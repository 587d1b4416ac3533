"""Eilers' baseline by asymmetric least squares."""

from dataclasses import dataclass

import numpy as np

from .._ground import checks
from .._ground.libraries import Array, to_host
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .base import Given, Made, Step
from .scatter import cell_sizes

_MOST_PASSES = 50
_SMOOTHEST = 1e12  # Past this the weights are lost in the penalty's rounding.


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class AsymmetricBaseline(Step):
    """Each row less a smooth line that runs under its peaks. **It goes through the host**, for
    SciPy's banded solver. Ranges with a hole between them each have their own.

    Parameters
    ----------
    smoothness : float, default 1e6
        The penalty on the line's squared second differences.
    asymmetry : float, default 0.01
        The weight of a point above the line; one below it has 1 less that.
    """

    smoothness: float = 1e6
    asymmetry: float = 0.01

    _tag, _keys = "asymmetric-baseline", ("smoothness", "asymmetry")
    _spelling, _role = "als[:SMOOTHNESS,ASYMMETRY]", "baseline"

    def __post_init__(self) -> None:
        if not 0 < checks.non_negative("smoothness", self.smoothness) <= _SMOOTHEST:
            raise ArgumentError(
                "smoothness", self.smoothness, "is out of range; pass over 0, up to 1e12."
            )
        checks.fraction("asymmetry", self.asymmetry)

    def _above(self, x: np.ndarray) -> np.ndarray:
        """Rows (m, p) less their lines. They are the blocks of one banded system."""
        from scipy.linalg import solveh_banded

        x, p = x - x.mean(axis=1, keepdims=True), x.shape[1]
        penalty = np.zeros((3, p))  # The diagonals of D'D, for second differences D.
        for band, products in zip(penalty, ([1, 4, 1], [-2, -2, 0], [1, 0, 0])):
            band[:] = self.smoothness * np.convolve(np.ones(p - 2), products)
        out, weights, moving = np.empty_like(x), np.ones_like(x), np.arange(len(x))
        for _ in range(_MOST_PASSES):
            bands, rows, used = np.tile(penalty, len(moving)), x[moving], weights[moving]
            bands[0] += used.ravel()
            lines = solveh_banded(bands, (used * rows).ravel(), True, True, True, False)
            out[moving] = rows = rows - lines.reshape(rows.shape)
            weights[moving] = np.where(rows > 0, self.asymmetry, 1 - self.asymmetry)
            if not len(moving := moving[(weights[moving] != used).any(axis=1)]):
                break
        return out

    def _apply(self, x: Array, given: Given) -> Made:
        order, spans, _ = given.axis.even_ranges(self, 3)
        rows = to_host(x).astype(float).reshape(-1, x.shape[-1])
        for span in spans:
            rows[:, order[span]] = self._above(rows[:, order[span]])
        return Made(
            given.runtime.array(rows.reshape(x.shape)), lambda: cell_sizes(given.runtime, x)
        )
