"""What the steps share that correct each row's offset and slope."""

from typing import Any

import numpy as np

from .._ground import checks
from .._ground.libraries import Array, Namespace
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError
from .axis import Axis
from .base import Given, Made, Step
from .learning import Learning


def divisor(spread: Array, size: Array, given: Given) -> Array:
    """NaN where it is no more than the rounding error of terms of that ``size``."""
    xp = given.runtime.xp
    return xp.where(xp.abs(spread) > (given.margin * given.runtime.eps) * size, spread, xp.nan)


def cell_sizes(runtime: Runtime, x: Array) -> Array:
    """Of the terms of each cell less its row's trend."""
    sizes = runtime.xp.abs(x)
    return sizes + runtime.xp.mean(sizes, axis=-1, keepdims=True)


def detrended(x: Array, degree: int, given: Given) -> Array:
    """Each row less its polynomial in the wavelength."""
    xp, positions = given.runtime.xp, given.axis.positions() if degree else None
    x = x - xp.mean(x, axis=-1, keepdims=True)
    if positions is None:
        return x
    if (distinct := len(np.unique(positions))) < degree + 2:
        problem = f"would leave nothing of {checks.counted(distinct, 'column')}; use a lower one."
        raise ArgumentError("degree", degree, problem)
    scaled = np.interp(positions, [positions.min(), positions.max()], [-1, 1])
    basis = given.runtime.array(np.linalg.qr(np.polynomial.legendre.legvander(scaled, degree))[0])
    return x - (x @ basis) @ basis.mT


class Rescaling(Learning):
    """Each row is regressed on a reference and a polynomial, and loses that and its slope.

    So but for a constant row it only rescales ``_shapes``, which learn nothing.
    """

    _role, _takes_pairs = "scatter", True
    _degree: Any

    def _shapes(self, x: Array, given: Given) -> Array:
        return detrended(x, self._degree, given)

    def _learn(self, x: Array, weights: Array, xp: Namespace) -> Array:
        return (weights @ x) / xp.sum(weights, axis=-1, keepdims=True)

    def _apply(self, x: Array, given: Given) -> Made:
        xp, reference = given.runtime.xp, self._reference(x, given)  # (..., 1, p)
        shape, rows = self._shapes(reference, given), self._shapes(x, given)
        squares, trend = xp.vecdot(shape, shape)[..., None], reference - shape
        if bool(
            xp.any(squares <= (4 * given.runtime.eps) ** 2 * xp.vecdot(trend, trend)[..., None])
        ):
            raise ValueError("The reference spectrum is constant; pass a reference with a shape.")
        size = xp.sqrt(xp.vecdot(x, x)[..., None] / squares)
        slope = divisor((rows @ shape.mT) / squares, size, given)
        return Made(
            rows / slope + trend,
            lambda: cell_sizes(given.runtime, x) / xp.abs(slope) + xp.abs(trend),
        )

    def _problem(self, row: np.ndarray, column: int, axis: Axis) -> str:
        return f"has no slope on the reference for {type(self).__name__} to divide by"


def only_rescales(steps: list[Any]) -> bool:
    """Whether all that training rows teach these steps is a factor for each row."""
    first, *later = steps
    are_linear = all(isinstance(step, Step) and step._is_linear for step in later)
    return isinstance(first, Rescaling) and are_linear
