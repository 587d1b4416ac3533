"""Savitzky-Golay smoothing and derivatives."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._ground import checks
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .axis import Axis
from .banded import Band, Banded


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class SavitzkyGolay(Banded):
    """A smoothed spectrum or derivative, equal to ``scipy.signal.savgol_filter(mode="interp")``.

    Columns whose labels hold wavelengths are taken in rising order, however they are stored.
    Ranges with a hole between them are filtered apart.

    Parameters
    ----------
    window : int
        An odd number of points.
    polyorder : int
    deriv : int, default 0
    delta : float, default 1
        The spacing of the variables.
    """

    window: int
    polyorder: int
    deriv: int = 0
    delta: float = 1.0

    _tag, _keys = "savitzky-golay", ("window", "polyorder", "deriv", "delta")
    _spelling = "sg:WINDOW,ORDER[,DERIVATIVE,DELTA]"
    _at_holes = False  # A stored step that lacks it was fitted across any hole.

    def __post_init__(self) -> None:
        if checks.count("window", self.window) % 2 == 0:
            raise ArgumentError("window", self.window, "has no middle point; pass an odd number.")
        checks.count("polyorder", self.polyorder, 0, self.window - 1)
        checks.count("deriv", self.deriv, 0, self.polyorder)
        if checks.non_negative("delta", self.delta) == 0:
            raise ValueError("delta=0 is no spacing; pass a positive number.")
        self._at_holes = True

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"at_holes": self._at_holes}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        step = cls(*(saved[key] for key in cls._keys))
        step._at_holes = bool(saved.get("at_holes"))
        return step

    def _parts(self) -> dict[str, Any]:
        return {
            "filter": f"derivative {self.deriv}" if self.deriv else "smoothing",
            "window": self.window,
        }

    def _band(self, axis: Axis) -> Band:
        order, spans, _ = axis.even_ranges(self, self.window, self._at_holes)
        half, every = self.window // 2, np.arange(axis.size)
        first = np.concatenate(
            [np.clip(every[span] - half, span.start, span.stop - self.window) for span in spans]
        )
        # The highest derivative is level at each end, to the last bit, so that those columns tie.
        pattern = every - first if self.deriv < self.polyorder else np.full(axis.size, half)
        taps = _taps(self.window, self.polyorder, self.deriv) / self.delta**self.deriv
        return Band(order, first, pattern, taps, order)


@functools.lru_cache(maxsize=256)
def _taps(window: int, polyorder: int, deriv: int) -> np.ndarray:
    """Row i evaluates the window's polynomial at its point i; the ends use the outer rows.

    Powers of the position lose all digits in a long window, and Legendre polynomials none.
    """
    legendre, half = np.polynomial.legendre, max(window // 2, 1)
    points = (np.arange(window) - window // 2) / half
    derivatives = legendre.legder(np.eye(polyorder + 1), deriv, 1 / half)
    fit = np.linalg.pinv(legendre.legvander(points, polyorder))
    taps = legendre.legval(points, derivatives).T @ fit
    # A tap that should be zero would let a huge cell into that result, and a sum that should be
    # would let the baseline into a derivative.
    sizes = abs(taps)
    taps[sizes <= 8 * np.finfo(float).eps * sizes.max(axis=1, keepdims=True)] = 0
    excess = [math.fsum([*row, -(deriv == 0)]) for row in taps.tolist()]
    taps[np.arange(window), sizes.argmax(axis=1)] -= excess
    return taps
