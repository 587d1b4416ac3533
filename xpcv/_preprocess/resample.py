"""Interpolating onto another axis."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._ground import checks
from .._ground.libraries import to_host
from .._ground.storage import public
from .._inputs.axis import positions_of
from .._inputs.labelled import AxisLabels
from .axis import Axis
from .banded import Band, Banded
from .base import spelt_number

_MOST_POINTS = 1_000_000  # that a spelling may ask for
_HOLE = 5
_ROUNDING = 1e-6  # of a step, by which a wavelength may lie past an end


def _wavelengths(name: str, values: Any) -> np.ndarray:
    is_text = np.asarray(to_host(values)).dtype.kind in "OUS" and np.ndim(values) == 1
    numbers = positions_of(values) if is_text else to_host(values)
    if np.ndim(numbers) != 1 or not len(numbers) or not np.isfinite(numbers).all():  # type: ignore[arg-type]
        raise ValueError(f"{name} is no list of wavelengths; pass finite numbers, in one axis.")
    if len(np.unique(numbers)) < len(numbers):  # type: ignore[arg-type]
        raise ValueError(f"{name} repeats a wavelength; give each once.")
    return np.asarray(numbers, float)


@public("xpcv.preprocess")
@dataclass(eq=False)
class Resample(Banded):
    """Linear interpolation onto other wavelengths. It never extrapolates, nor fills a hole.

    Parameters
    ----------
    axis : array (q,)
        The new wavelengths, which become the labels.
    source : array (p,), optional
        Those of X. By default its labels hold them; without labels they are 0, 1, 2 and so on.
    hold : float, default 0
        How far past either end of X a wavelength may lie. It gets the value at that end.
    """

    axis: Any
    source: Any = None
    hold: float = 0.0

    _tag, _spelling, _role = "resample", "resample:FIRST,LAST,STEP", "axis"
    _needs_wavelengths = True

    def __post_init__(self) -> None:
        checks.non_negative("hold", self.hold)
        self._saved()

    def __repr__(self) -> str:
        first, *_, last = np.tile(new := _wavelengths("axis", self.axis), 2)
        return f"Resample(<{len(new):,} from {first:g} to {last:g}>)"

    def _saved(self) -> dict[str, Any]:
        source = None if self.source is None else _wavelengths("source", self.source)
        labels = AxisLabels(self._axis_after(Axis(None, 0)).names)
        return {"axis": labels, "source": source, "hold": self.hold}

    @classmethod
    def _from_words(cls, words: list[str]) -> Self:
        if len(words) != 3:
            raise ValueError(f"it is spelt {cls._spelling}")
        first, last, step = map(float, words)
        if not (step and 0 <= (steps := (last - first) / step) < _MOST_POINTS):
            raise ValueError(
                f"its STEP must lead from FIRST to LAST in under {_MOST_POINTS:,} points"
            )
        return cls((first + step * np.arange(int(steps + _ROUNDING) + 1)).round(10))

    def _words(self) -> list[str]:
        new = _wavelengths("axis", self.axis)
        step = (new[-1] - new[0]) / (len(new) - 1) if len(new) > 1 else 1
        return list(map(spelt_number, (new[0], new[-1], step)))

    def _axis_after(self, axis: Axis) -> Axis:
        new = _wavelengths("axis", self.axis)
        if isinstance(next(iter(self.axis)), str):
            return Axis(tuple(map(str, self.axis)), len(new))
        return Axis(tuple((new.astype(int) if (new % 1 == 0).all() else new).tolist()), len(new))

    def _band(self, axis: Axis) -> Band:
        new = _wavelengths("axis", self.axis)
        source = None if self.source is None else _wavelengths("source", self.source)
        if source is not None and len(source) != axis.size:
            raise ValueError(
                f"source has {len(source):,} wavelengths, but X has "
                f"{checks.counted(axis.size, 'column')}; give one for each."
            )
        old = _wavelengths("X's axis", axis.require_positions(self)) if source is None else source
        order, places = np.argsort(old), np.argsort(new)
        old, new = old[order], new[places]
        first = np.clip(np.searchsorted(old, new) - 1, 0, max(len(old) - 2, 0))
        steps = np.diff(old) if len(old) > 1 else np.ones(1)
        share = (new - old[first]) / steps[first]
        # A step many times as long as the one before it and the one after is a hole.
        beside = np.pad(steps, 1, constant_values=steps.min())
        is_hole = (steps > _HOLE * np.maximum(beside[:-2], beside[2:]))[first]
        is_inside = (share > _ROUNDING) & (share < 1 - _ROUNDING)
        is_out = abs(new - new.clip(old[0], old[-1])) > self.hold + _ROUNDING * steps[first]
        if (lacking := new[is_out | (is_hole & is_inside)]).size:
            raise ValueError(
                f"{self!r} needs {lacking[0]:g}, but X has no columns there (it runs from "
                f"{old[0]:g} to {old[-1]:g}); keep within its ranges, or resample before a cut."
            )
        share = share.clip(0, 1)
        return Band(order, first, np.arange(len(new)), np.column_stack([1 - share, share]), places)
