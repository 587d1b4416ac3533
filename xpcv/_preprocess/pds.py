"""Piecewise direct standardisation (Wang, Veltkamp & Kowalski 1991)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground.storage import public
from .axis import Axis
from .banded import Band, Banded

HALF_WIDTH = 5


def _windows(axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns by wavelength; and for each, where its window starts among those, and (p, w)
    which of that window are near it and in its own range."""
    (order, spans, _), width = axis.ranges(), min(2 * HALF_WIDTH + 1, axis.size)
    every, ranges = (
        np.arange(axis.size),
        np.repeat(range(len(spans)), [s.stop - s.start for s in spans]),
    )
    first = np.clip(every - HALF_WIDTH, 0, axis.size - width)
    places = first[:, None] + np.arange(width)
    return (
        order,
        first,
        (abs(places - every[:, None]) <= HALF_WIDTH) & (ranges[places] == ranges[:, None]),
    )


@public("xpcv.preprocess")
@dataclass(eq=False, repr=False)
class PDS(Banded):
    """The filter that ``Model.transferred(method="pds")`` makes: each column of the master
    instrument from the eleven nearest of the second. Only that method makes one."""

    taps: Any

    _tag, _keys, _spelling, _role = "pds", ("taps",), "", "transfer"

    def __repr__(self) -> str:
        return f"PDS(<{len(self.taps):,} columns>)"

    def _spelt(self) -> str:
        return self._tag

    @classmethod
    def _fitted(cls, second: np.ndarray, master: np.ndarray, axis: Axis) -> "PDS":
        """From the standards (k, p). Each column's model is a PLS of one component; more fit the
        noise of so few rows."""
        order, first, is_near = _windows(axis)
        second, master = ((rows - rows.mean(axis=0)).T[order] for rows in (second, master))
        unit = abs(second).max() or 1.0
        windows = second[first[:, None] + np.arange(is_near.shape[1])] * (is_near[..., None] / unit)
        weights = np.vecdot(windows, master[:, None] / unit)  # (p, w)
        scores = np.einsum("pw,pwk->pk", weights, windows)
        squares = np.vecdot(scores, scores)
        return cls(
            weights * (np.vecdot(weights, weights) / np.where(squares > 0, squares, 1))[:, None]
        )

    def _require_width(self, columns: int) -> None:
        if np.shape(self.taps) != (columns, min(2 * HALF_WIDTH + 1, columns)):
            raise ValueError("its filter does not fit the rest")

    def _band(self, axis: Axis) -> Band:
        self._require_width(axis.size)
        order, first, _ = _windows(axis)
        return Band(order, first, np.arange(axis.size), self.taps, order)
