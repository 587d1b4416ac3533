"""How far rows lie from a model, and how far is too far."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._ground.libraries import Array, to_host
from ..._ground.moments import mean_and_sd
from ..._ground.storage import public, stored_part
from ..._inputs.inputs import Labels
from ..._inputs.labelled import index_of
from ..result import Columns, Result, by_response


def over_limit(distances: np.ndarray, limit: Any) -> np.ndarray:
    """Past a limit of zero, any distance is far."""
    with np.errstate(over="ignore"):
        return np.minimum(distances.astype(float) / np.maximum(np.float64(1e-300), limit), 1e30)


@stored_part("spread")
@dataclass(frozen=True)
class Spread:
    """The mean and variance of a distance over some rows, each (G, A + 1)."""

    mean: np.ndarray
    relative_variance: np.ndarray  # over mean**2

    @classmethod
    def of(cls, distances: np.ndarray, weights: np.ndarray) -> "Spread":
        """From distances (n, G, A + 1)."""
        mean, sd = mean_and_sd(distances.reshape(len(distances), -1), weights)
        relative = np.square(sd / np.where(mean > 0, mean, 1))
        return cls(mean.reshape(distances.shape[1:]), relative.reshape(distances.shape[1:]))

    def limit(self, level: float) -> np.ndarray:
        """The quantile of the scaled chi-squared distribution that has these two moments."""
        from scipy.special import chdtri

        freedom = 2 / np.clip(self.relative_variance, 2 / 250, 2)
        return self.mean * chdtri(freedom, 1 - level) / freedom

    def at_least(self, other: "Spread", level: float) -> "Spread":
        """For each count, whichever of the two has the higher limit."""
        is_lower = self.limit(level) < other.limit(level)
        return Spread(
            np.where(is_lower, other.mean, self.mean),
            np.where(is_lower, other.relative_variance, self.relative_variance),
        )


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Distances(Result):
    """Distances of rows from a model with 0 to A components. It unpacks as ``q, h``.

    For ``"pls1"`` with 2-D y each array has a last axis r. Plot kinds: ``"distances"``, or
    for an image ``"map"``.

    Attributes
    ----------
    q : array (A + 1, m)
        The squared length of the residual, in centred and scaled units.
    h : array (A + 1, m)
        The squared Mahalanobis distance of the scores.
    q_limit, h_limit : array (A + 1,)
        Critical values at ``level``, from a scaled chi-squared distribution with the mean and
        variance of the held-out (or the training) rows' distances.
    outside : bool array (A + 1, m)
        Whether either distance is past its limit. An outlier in the calibration can bend the model
        towards itself, so with held-out limits a row must also fit the model without outliers.
    level : float
    """

    q: Array
    h: Array
    q_limit: Array
    h_limit: Array
    outside: Array
    level: float
    _labels: Labels = field(kw_only=True)
    _map_shape: tuple[int, ...] = field(kw_only=True, default=())  # if the rows are an image's
    _BY_ROW = dict.fromkeys(("q", "h", "outside"), 1)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.q, self.h))

    def _title(self) -> str:
        return f"Distances at {self.q.shape[0] - 1} components; limits at {self.level:.4g}"

    def _columns(self) -> Columns:
        axes, size = len(self._map_shape) or 1, math.prod(self._map_shape or self.q.shape[1:2])
        columns: Columns = {"row": index_of(self._labels.rows, size)}
        for name in ("q", "h", "outside"):
            values = to_host(getattr(self, name))[-1]
            columns |= by_response(name, values.reshape(size, *values.shape[axes:]), self._labels)
        return columns
