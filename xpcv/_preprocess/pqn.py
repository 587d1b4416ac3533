"""Probabilistic quotient normalisation (Dieterle et al. 2006)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground.libraries import Array, Namespace
from .._ground.storage import public
from .axis import Axis
from .base import Given, Made
from .learning import Learning


def _median(values: Array, weights: Array, xp: Namespace) -> Array:
    """Along the last axis, of the finite values with a weight; NaN if there is none. Where the
    weight parts evenly between two values it is their mean."""
    is_finite = xp.isfinite(values)
    values = xp.where(is_finite, values, xp.inf)
    order, weights = xp.argsort(values, axis=-1), xp.where(is_finite, weights, 0.0)
    rising = xp.take_along_axis(values, order, axis=-1)
    order = xp.broadcast_to(order, weights.shape)
    below = xp.cumulative_sum(xp.take_along_axis(weights, order, axis=-1), axis=-1)
    half, slack = below[..., -1:] / 2, 64 * float(xp.finfo(values.dtype).eps)
    low, high = (
        xp.min(xp.where(below > half * bound, rising, xp.inf), axis=-1)
        for bound in (1 - slack, 1 + slack)
    )
    return xp.where(high < xp.inf, (low + high) / 2, xp.nan)


@public("xpcv.preprocess")
@dataclass(eq=False)
class PQN(Learning):
    """Each row over the median of its quotients to a reference, which undoes a dilution.

    Only finite and positive quotients count. Gaps stay.

    Parameters
    ----------
    reference : array (p,), optional
        By default each column's median over the training rows, as in ``MSC``.
    """

    reference: Any = None

    _tag = _spelling = "pqn"
    _role, _takes_gaps = "dilution", True

    def _learn(self, x: Array, weights: Array, xp: Namespace) -> Array:
        return _median(x.mT if x.ndim == 3 else x.T[None, ...], weights, xp)[:, None, :]

    def _apply(self, x: Array, given: Given) -> Made:
        xp = given.runtime.xp
        quotients = x / self._reference(x, given)
        return Made(x / _median(quotients, xp.astype(quotients > 0, x.dtype), xp)[..., None])

    def _problem(self, row: np.ndarray, column: int, axis: Axis) -> str:
        if np.isinf(row[column]):
            return super()._problem(row, column, axis)
        return "has no positive quotient to the reference for PQN to divide by"
