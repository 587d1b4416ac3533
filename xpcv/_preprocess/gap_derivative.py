"""Norris' gap-segment derivative."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .axis import Axis
from .banded import Band, Banded


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class GapDerivative(Banded):
    """Differences between the means of segments that lie a gap apart, as in R's ``prospectr``.

    Each end of each range loses ``(order * (gap + segment) + segment - 1) / 2`` columns.

    Parameters
    ----------
    order : int, default 1
    gap, segment : int, default 1
        Odd numbers of points.
    delta : float, default 1
        The spacing of the variables.
    """

    order: int = 1
    gap: int = 1
    segment: int = 1
    delta: float = 1.0

    _tag, _keys = "gap-derivative", ("order", "gap", "segment", "delta")
    _spelling = "gap[:ORDER,GAP,SEGMENT,DELTA]"

    def __post_init__(self) -> None:
        checks.count("order", self.order)
        for name in ("gap", "segment"):
            if checks.count(name, size := getattr(self, name)) % 2 == 0:
                raise ArgumentError(name, size, "has no middle point; pass an odd number.")
        if checks.non_negative("delta", self.delta) == 0:
            raise ValueError("delta=0 is no spacing; pass a positive number.")

    @property
    def _window(self) -> int:
        return self.order * (self.gap + self.segment) + self.segment

    def _parts(self) -> dict[str, Any]:
        return {"filter": f"gap derivative {self.order}", "window": self._window}

    def _centres(self, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
        """The order of the columns, and the places in it that keep a value."""
        (order, spans, _), half = axis.even_ranges(self, self._window), self._window // 2
        return order, np.concatenate(
            [np.arange(span.start + half, span.stop - half) for span in spans]
        )

    def _axis_after(self, axis: Axis) -> Axis:
        order, centres = self._centres(axis)
        return axis.part(np.sort(order[centres]))

    def _band(self, axis: Axis) -> Band:
        (order, centres), reach = self._centres(axis), self.gap + self.segment
        taps = np.zeros((1, self._window))
        for k in range(self.order + 1):
            taps[0, k * reach :][: self.segment] = (-1) ** (self.order - k) * math.comb(
                self.order, k
            )
        taps /= self.segment * (reach * self.delta) ** self.order
        places = np.argsort(np.argsort(order[centres]))
        return Band(order, centres - self._window // 2, 0 * centres, taps, places)
