"""Keeping some ranges of the axis."""

import contextlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._ground.libraries import Array
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .axis import Axis
from .base import Given, Made, Step, spelt_number


@public("xpcv.preprocess")
@dataclass(init=False)
class Cut(Step):
    """Keep the columns from low to high, both included: ``Cut((1100, 1350), (1550, 1850))``.

    The bounds are wavelengths if X has labels, and otherwise the columns' numbers from 0. A later
    filter treats each range apart.
    """

    ranges: Any

    _tag, _keys, _spelling = "cut", ("ranges",), "cut:LOW,HIGH[,LOW,HIGH...]"
    _role, _is_linear, _takes_gaps, _needs_wavelengths = "axis", True, True, True

    def __init__(self, *kept: tuple[float, float], ranges: Any = ()) -> None:
        self.ranges = kept or ranges
        self._bounds()

    def __repr__(self) -> str:
        return f"Cut({', '.join(map(str, self.ranges))})"

    def __hash__(self) -> int:
        return hash(self._bounds().tobytes())

    def _bounds(self) -> np.ndarray:
        """(k, 2), each rising."""
        with contextlib.suppress(TypeError, ValueError):
            bounds = np.array(self.ranges, float)
            if bounds.ndim == 2 and bounds.shape[1] == 2 and not np.isnan(bounds).any():
                return np.sort(bounds)
        raise ArgumentError(
            "ranges", self.ranges, "are no ranges; pass pairs, as in Cut((900, 1300))."
        )

    def _saved(self) -> dict[str, Any]:
        return {"ranges": self._bounds()}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        return cls(*map(tuple, saved["ranges"].tolist()))

    @classmethod
    def _from_words(cls, words: list[str]) -> Self:
        if not words or len(words) % 2:
            raise ValueError(f"it is spelt {cls._spelling}")
        numbers = [int(word) if word.isdecimal() else float(word) for word in words]
        return cls(*zip(numbers[::2], numbers[1::2]))

    def _words(self) -> list[str]:
        return list(map(spelt_number, self._bounds().ravel()))

    def _columns(self, axis: Axis) -> np.ndarray:
        positions, bounds = axis.require_positions(self), self._bounds()
        is_within = (bounds[:, :1] <= positions) & (positions <= bounds[:, 1:])
        for low, high in bounds[~is_within.any(axis=1)]:
            by_number = ", by number, as X has no labels" * (axis.names is None)
            raise ValueError(
                f"{self!r} has no column from {low:g} to {high:g}: they run from "
                f"{positions.min():g} to {positions.max():g}{by_number}. Give ranges within those."
            )
        return np.flatnonzero(is_within.any(axis=0))

    def _axis_after(self, axis: Axis) -> Axis:
        return axis.part(self._columns(axis))

    _takes_pairs = True

    def _apply(self, x: Array, given: Given) -> Made:
        columns = given.runtime.index(self._columns(given.axis))
        return Made(given.runtime.xp.take(x, columns, axis=x.ndim - 1))

    def _refused(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.zeros(after.shape, bool)
