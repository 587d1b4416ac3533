"""The columns that a step is given: their labels, their order by wavelength, and their ranges."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._ground.alerts import DataWarning, warn
from .._inputs.axis import positions_of

_UNEVEN = 1.2  # The widest step of an axis over its narrowest, beyond its labels' rounding.
_MOST_HOLES = 0.2  # of the steps. An axis with more is irregular, and not cut.


class Ranges(NamedTuple):
    order: np.ndarray  # (p,) the columns, by rising wavelength
    spans: list[slice]  # of that order, with no hole in them
    spacings: tuple[float, float] | None  # the least and the most, if they differ within a span


_positions = functools.lru_cache(maxsize=8)(positions_of)  # Each block of rows asks.


def _ranges(positions: np.ndarray, order: np.ndarray, at_holes: bool) -> Ranges:
    steps = abs(np.diff(positions[order]))
    # Labels that were rounded make steps differ by their last digit.
    digits = 10.0 ** -np.arange(6)
    digit = next(
        (d for d in digits if np.allclose(positions / d, np.round(positions / d), 0, 1e-3)), 0
    )

    def allowed(step: Any) -> Any:
        return _UNEVEN * step + 1.001 * digit * (step > 1.5 * digit)

    beside = np.pad(steps, 1, constant_values=np.inf)
    is_hole = (steps > allowed(np.minimum(beside[:-2], beside[2:]))) & (at_holes and steps.all())
    is_hole &= is_hole.sum() <= max(1, _MOST_HOLES * len(steps))
    edges = [0, *(np.flatnonzero(is_hole) + 1).tolist(), len(order)]
    spans = list(map(slice, edges, edges[1:]))
    within = [steps[span.start : span.stop - 1] for span in spans if span.stop - span.start > 1]
    is_even = steps.all() and all(part.max() <= allowed(part.min()) for part in within)
    return Ranges(order, spans, None if is_even else (steps[~is_hole].min(), steps[~is_hole].max()))


@functools.lru_cache(maxsize=8)
def _ranges_of(names: tuple[Any, ...], at_holes: bool) -> Ranges:
    positions, stored = _positions(names), np.arange(len(names))
    if positions is None or len(names) < 3:
        return Ranges(stored, [slice(0, len(names))], None)
    rising = _ranges(positions, np.argsort(positions, kind="stable"), at_holes)
    if rising.spacings is None:
        return rising
    # Ranges of two detectors may overlap, and must not be shuffled together.
    order = stored[:: 1 if np.median(np.diff(positions)) >= 0 else -1]
    return _ranges(positions, order, at_holes)._replace(spacings=rising.spacings)


class Axis:
    def __init__(self, names: Any, size: int) -> None:
        self.names, self.size = names, size

    @functools.cached_property
    def _labels(self) -> tuple[Any, ...]:
        return tuple(self.names.tolist() if hasattr(self.names, "tolist") else self.names)

    @functools.cached_property
    def wavelengths(self) -> np.ndarray | None:
        """Those that the labels hold."""
        return None if self.names is None else _positions(self._labels)

    def positions(self) -> np.ndarray:
        """The wavelengths, or else the columns' numbers."""
        return np.arange(float(self.size)) if self.wavelengths is None else self.wavelengths

    def require_positions(self, step: Any) -> np.ndarray:
        if self.names is not None and self.wavelengths is None:
            raise ValueError(
                f"{step!r} goes by wavelength, but not all of X's column labels hold one; label "
                "them by wavelength, or pass X.to_numpy() to go by position."
            )
        return self.positions()

    def ranges(self, at_holes: bool = True) -> Ranges:
        if self.names is None:
            return Ranges(np.arange(self.size), [slice(0, self.size)], None)
        return _ranges_of(self._labels, at_holes)

    def even_ranges(self, step: Any, window: int, at_holes: bool = True) -> Ranges:
        """For a filter of so many points."""
        ranges = self.ranges(at_holes)
        short = min(ranges.spans, key=lambda span: span.stop - span.start)
        if (size := short.stop - short.start) < window:
            where = "of X"
            if len(ranges.spans) > 1:
                where = "from {:g} to {:g}".format(*self.positions()[ranges.order[short]][[0, -1]])
            raise ValueError(
                f"{step!r} takes {window} points, which is wider than the {size} columns {where}; "
                f"use at most {size}."
            )
        if ranges.spacings is not None:
            warn(
                "The columns of X are from {:g} to {:g} apart, but a filter takes them as evenly "
                "spaced. Resample X onto an even axis first; X.to_numpy() goes by "
                "position.".format(*ranges.spacings),
                DataWarning,
            )
        return ranges

    def part(self, columns: np.ndarray) -> "Axis":
        """Columns with no labels get their numbers, by which later steps see the holes."""
        if self.names is None or isinstance(self.names, list | tuple):
            names = range(self.size) if self.names is None else self.names
            return Axis(tuple(names[j] for j in columns.tolist()), len(columns))
        return Axis(self.names[columns], len(columns))

    def column(self, j: int) -> str:
        return f"column {j if self.names is None else repr(self._labels[j])}"
