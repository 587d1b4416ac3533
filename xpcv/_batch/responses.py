"""The responses of a batch, arranged for the engine."""

import math
from dataclasses import dataclass

import numpy as np

from .problem import Problem


@dataclass(slots=True)
class Responses:
    """``values`` is (P, C, r, n): P versions of y (permutations), each modelled as C separate
    sets of r joint responses. Column j of y is divided by ``unit[j]``."""

    values: np.ndarray
    unit: np.ndarray  # (C * r,) powers of two, so that squares stay in range at no cost in digits

    @classmethod
    def of(cls, problem: Problem, orders: np.ndarray | None = None) -> "Responses":
        """``orders`` (P, n) gives the row of y that each row of X is paired with."""
        y, separate = problem.y, problem.kind.separate
        magnitudes = abs(y)
        if problem.kind.weighs_responses and not problem.scale_y:  # Sizes are part of the model.
            sizes = [magnitudes.item(magnitudes.argmax())] * y.shape[1]
        else:
            sizes = magnitudes.max(axis=0).tolist()
        unit = np.array([math.ldexp(0.5, math.frexp(size)[1]) for size in sizes])
        columns = np.ascontiguousarray((y / unit).T, problem.runtime.host_dtype)
        values = columns[None] if orders is None else columns[:, orders].transpose(1, 0, 2)
        return cls(values[:, :, None, :] if separate else values[:, None, :, :], unit)
