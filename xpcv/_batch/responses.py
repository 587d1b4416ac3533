"""The responses of a batch, arranged for the engine."""

import math
from dataclasses import dataclass

import numpy as np

from .problem import Problem


@dataclass(frozen=True)
class Responses:
    """``values`` is (P, C, r, n): P versions of y (permutations), each modelled as C separate
    sets of r joint responses. Column j of y is taken less ``origin[j]``, over ``unit[j]``."""

    values: np.ndarray  # in float64, which a refit may need
    unit: np.ndarray  # (C * r,) powers of two, so that squares stay in range at no cost in digits
    origin: np.ndarray | None  # (C * r,), or None for zeros
    # The audit's errors are relative to y as it is fitted. Uncentred, that is so many of its sds.
    size_in_sds: float

    @classmethod
    def of(cls, problem: Problem, orders: np.ndarray | None = None) -> "Responses":
        """``orders`` (P, n) gives the row of y that each row of X is paired with."""
        y, origin, size_in_sds = problem.y, None, 1.0
        if not problem.goal.one_hot and problem.kind.supervised:
            if not problem.center:
                mean, sd = problem.y_moments()
                size_in_sds = math.hypot(1, np.max(abs(mean) / np.where(sd > 0, sd, np.inf)))
            elif problem.runtime.itemsize == 4:
                origin = _baseline(y if problem.weights is None else y[problem.weights > 0])
                y = y - origin
        magnitudes = abs(y)
        if problem.kind.weighs_responses and not problem.scale_y:  # Sizes are part of the model.
            sizes = [float(magnitudes.max())] * y.shape[1]
        else:
            sizes = magnitudes.max(axis=0).tolist()
        unit = np.array([math.ldexp(0.5, math.frexp(size)[1]) for size in sizes])
        columns = np.ascontiguousarray((y / unit).T)
        values = columns[None] if orders is None else columns[:, orders].transpose(1, 0, 2)
        values = values[:, :, None, :] if problem.kind.separate else values[:, None, :, :]
        return cls(values, unit, origin, size_in_sds)

    def as_measured(self, fitted: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """Predictions or means (..., columns) in y's own units."""
        out = fitted * self.unit[columns]
        return out if self.origin is None else out + self.origin[columns]


def _baseline(y: np.ndarray) -> np.ndarray:
    """(r,) the point of each column's range that is nearest zero. Taking it off makes no value
    larger, and leaves float32's digits to what varies. A constant is left as it is, or its rounding
    errors would pass for variation."""
    low, high = y.min(axis=0), y.max(axis=0)
    nearest = np.maximum(low, np.minimum(high, 0))
    return nearest * (high - low > 2.0**-50 * abs(nearest))
