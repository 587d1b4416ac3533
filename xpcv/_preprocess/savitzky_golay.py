"""Savitzky-Golay smoothing and derivatives."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.libraries import Array
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .._inputs.axis import positions_of
from .base import Step

_UNEVEN = 1.2  # The widest step of an axis over its narrowest, beyond its labels' rounding.


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class SavitzkyGolay(Step):
    """A smoothed spectrum or derivative, equal to ``scipy.signal.savgol_filter(mode="interp")``.

    Columns whose labels hold wavelengths are taken in rising order, however they are stored.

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
    _spelling = "sg:WINDOW,ORDER[,DERIVATIVE]"

    def __post_init__(self) -> None:
        if checks.count("window", self.window) % 2 == 0:
            raise ArgumentError("window", self.window, "has no middle point; pass an odd number.")
        checks.count("polyorder", self.polyorder, 0, self.window - 1)
        checks.count("deriv", self.deriv, 0, self.polyorder)
        if checks.non_negative("delta", self.delta) == 0:
            raise ValueError("delta=0 is no spacing; pass a positive number.")

    def _apply(self, x: Array, runtime: Runtime, names: Any, weights: Array) -> tuple[Array, Array]:
        xp, order = runtime.xp, _along_axis(names)
        if order is not None:
            x = xp.take(x, runtime.index(order), axis=-1)
        if self.window > x.shape[-1]:
            raise ArgumentError(
                "window",
                self.window,
                f"is wider than the {x.shape[-1]} columns of X; use at most {x.shape[-1]}.",
            )
        taps = self._taps()
        out, size = self._filtered(x, taps, runtime), self._filtered(abs(x), abs(taps), runtime)
        if order is None:
            return out, size
        back = runtime.index(np.argsort(order))
        return xp.take(out, back, axis=-1), xp.take(size, back, axis=-1)

    def _filtered(self, x: Array, taps: np.ndarray, runtime: Runtime) -> Array:
        p, window, half = x.shape[-1], self.window, self.window // 2
        middle = float(taps[half, 0]) * x[..., : p - window + 1]
        for i in range(1, window):
            middle += float(taps[half, i]) * x[..., i : p - window + 1 + i]
        if self.deriv == self.polyorder:  # Each end is level, to the last bit, so that it ties.
            left, right = [middle[..., :1]] * half, [middle[..., -1:]] * half
        else:
            left = [x[..., :window] @ runtime.array(taps[:half].T)]
            right = [x[..., p - window :] @ runtime.array(taps[half + 1 :].T)]
        return runtime.xp.concat([*left, middle, *right], axis=-1)

    def _taps(self) -> np.ndarray:
        """Row i evaluates the window's polynomial at its point i; the ends use the outer rows.

        Powers of the position lose all digits in a long window, and Legendre polynomials none.
        """
        legendre, half = np.polynomial.legendre, max(self.window // 2, 1)
        points = (np.arange(self.window) - self.window // 2) / half
        derivatives = legendre.legder(
            np.eye(self.polyorder + 1), self.deriv, 1 / (half * self.delta)
        )
        fit = np.linalg.pinv(legendre.legvander(points, self.polyorder))
        return legendre.legval(points, derivatives).T @ fit


_positions = functools.lru_cache(maxsize=4)(positions_of)  # Each block of rows asks.


def _along_axis(names: Any) -> np.ndarray | None:
    """The order of columns that makes their wavelengths rise, or None to leave them as they are."""
    positions = None if names is None else _positions(tuple(names))
    if positions is None or len(positions) < 3:
        return None
    order = np.argsort(positions, kind="stable")
    steps = np.diff(positions[order])
    # Labels that were rounded make steps differ by their last digit.
    digit = next(
        (
            d
            for d in 10.0 ** -np.arange(6)
            if np.allclose(positions / d, np.round(positions / d), 0, 1e-3)
        ),
        0,
    )
    allowed = _UNEVEN * steps.min() + (1.001 * digit if steps.min() > 1.5 * digit else 0)
    if steps.max() > allowed or not steps.all():
        warn(
            f"The columns of X are from {steps.min():g} to {steps.max():g} apart, but "
            "Savitzky-Golay takes them as evenly spaced. Interpolate X onto an even axis, or treat "
            "each range apart; X.to_numpy() goes by position.",
            DataWarning,
        )
        # Ranges of two detectors may overlap, and must not be shuffled together.
        order = np.arange(len(order))[:: 1 if np.median(np.diff(positions)) >= 0 else -1]
    return None if (np.diff(order) > 0).all() else order
