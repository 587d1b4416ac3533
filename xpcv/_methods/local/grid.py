"""The settings that a local model chooses among."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._batch.local.search import DISTANCES
from ..._ground import checks
from ..._ground.spelling import ArgumentError
from ..._ground.storage import stored_part


def _several(name: str, value: Any) -> list[Any]:
    values = [value] if np.ndim(value) == 0 else list(value)
    if not values:
        raise ArgumentError(name, value, "is empty; pass one value, or several to choose among.")
    return values


def _counts(name: str, value: Any, least: int, most: int) -> np.ndarray:
    return np.unique([min(checks.count(name, item, least), most) for item in _several(name, value)])


def _sharpness(h: Any) -> float:
    if h is None:
        return math.nan
    if isinstance(h, bool) or not isinstance(h, numbers.Real) or not float(h) > 0:
        raise ArgumentError("h", h, "is out of range; pass a positive number, inf or None.")
    return float(h)


def _average(average: Any, count: int) -> tuple[int, int] | None:
    if average is None:
        return None
    is_pair = np.shape(average) == (2,) and all(map(checks.is_count, average))
    if not (is_pair and 1 <= average[0] <= average[1] <= count):
        raise ArgumentError(
            "average",
            average,
            f"is no range of counts; pass the first and the last, from 1 to {count}.",
        )
    return int(average[0]), int(average[1])


@stored_part("local grid")
@dataclass(frozen=True)
class Grid:
    """Settings run over ``n_scores``, then k, then h. Each has a slot for every count, and one more
    for their ``average``."""

    distance: str
    n_scores: np.ndarray  # 0 unless the distance is by scores
    k: np.ndarray
    h: np.ndarray  # NaN for equal weights
    components: int
    average: tuple[int, int] | None

    @classmethod
    def of(
        cls, distance: Any, n_scores: Any, k: Any, h: Any, average: Any, count: int, shape: Any
    ) -> "Grid":
        """From the arguments. What is more than a library of that ``shape`` holds is cut to it."""
        scores = _counts("n_scores", n_scores, 1, min(shape[0] - 1, shape[1]))
        if checks.choice("distance", distance, DISTANCES) != "scores":
            scores = np.zeros(1, int)
        sharpness = np.unique([_sharpness(value) for value in _several("h", h)])
        neighbours = _counts("k", k, 1, shape[0])
        return cls(distance, scores, neighbours, sharpness, count, _average(average, count))

    @property
    def shape(self) -> tuple[int, int, int, int]:
        slots = self.components + 1 + (self.average is not None)
        return len(self.n_scores), len(self.k), len(self.h), slots

    def only(self, choice: tuple[int, ...]) -> "Grid":
        """With the one setting at these positions."""
        scores, k, h = (values[[at]] for values, at in zip((self.n_scores, self.k, self.h), choice))
        return Grid(self.distance, scores, k, h, self.components, self.average)
