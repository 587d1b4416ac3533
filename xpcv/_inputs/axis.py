"""Labels of variables that are places on an axis, such as wavelengths."""

import re
from typing import Any, NamedTuple

import numpy as np

_NUMBER = re.compile(r"(?<!\w)-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?|\d+(?:[.,]\d+)?")

# A space between thousands, and the 1 of an inverse centimetre.
_NOT_OF_THE_NUMBER = re.compile(r"(?<=\d)\s(?=\d{3}(?!\d))|cm\W?-?1\W*$|1/cm\W*$")
_FIRST_WAVELENGTH = 100  # Whole numbers that start lower may only count the variables.
_SINGLE = 2.0**-23  # An axis may have been stored in float32.


def positions_of(names: Any) -> np.ndarray | None:
    """The wavelength or other number that each label holds, or None if one holds none."""
    if names is None:
        return None
    numbers = [_NUMBER.findall(_NOT_OF_THE_NUMBER.sub("", str(name))) for name in names]
    return (
        np.array([float(digits[-1].replace(",", ".")) for digits in numbers])
        if all(numbers)
        else None
    )


class _Axis(NamedTuple):
    columns: np.ndarray  # of the labels that are on it
    positions: np.ndarray
    digit: float  # the last that any of them gives
    prefix: str
    unit: str


def _axes(names: Any) -> list[_Axis]:
    """The labels that have the same text around their number, for each such text."""
    by_wording: dict[tuple[str, str], list[tuple[int, float]]] = {}
    for j, name in enumerate(names):
        text = _NOT_OF_THE_NUMBER.sub(
            lambda wording: "cm" * ("cm" in wording[0]), str(name).lower()
        )
        if numbers := list(_NUMBER.finditer(text)):
            last = numbers[-1]
            around = text[: last.start()], re.sub(r"[\W_]", "", text[last.end() :])
            by_wording.setdefault(around, []).append((j, float(last[0].replace(",", "."))))
    axes = []
    for around, listed in by_wording.items():
        columns, positions = map(np.array, zip(*listed))
        decimals = next((d for d in range(12) if (positions.round(d) == positions).all()), 12)
        axes.append(_Axis(columns, positions, 10.0**-decimals, *around))
    return axes


def on_same_axis(have: Any, wanted: Any, needed: Any = None) -> tuple[np.ndarray, float] | None:
    """For labels that differ only in a prefix, or in the digits given: where each of the ``wanted``
    is among those that one has (-1 if it is not), and the largest difference over the spacing.
    None unless the wanted ones are one axis, and just one other agrees with most of it, or of the
    part that is ``needed`` (a mask)."""
    axes = _axes(wanted)
    if len(axes) != 1 or len((axis := axes[0]).columns) != len(wanted) or len(wanted) < 2:
        return None
    spacing = np.diff(np.sort(axis.positions)).min()
    only_counts = axis.digit == 1 and axis.positions.min() < _FIRST_WAVELENGTH
    matches = []
    for other in _axes(have):
        has_other_unit = axis.unit and other.unit and axis.unit != other.unit
        # Two prefixes with numbers in them, as excitations are, name two things.
        prefixes = {axis.prefix, other.prefix}
        is_other = len(prefixes) > 1 and (only_counts or re.search(r"\d", "".join(prefixes)))
        if has_other_unit or is_other or not spacing:
            continue
        order = np.argsort(other.positions)
        rising = other.positions[order]
        nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, axis.positions)
        gaps = abs(rising[nearest] - axis.positions)
        allowed = max(axis.digit, other.digit) / 2 + _SINGLE * abs(axis.positions)
        agrees = gaps <= np.minimum(allowed, 0.4 * spacing)
        is_single = np.searchsorted(rising, axis.positions + allowed) <= nearest + 1
        is_single &= np.searchsorted(rising, axis.positions - allowed, "right") >= nearest
        agrees &= is_single
        if np.mean(agrees if needed is None else agrees[needed]) > 0.5:
            places = np.where(agrees, other.columns[order][nearest], -1)
            matches.append((places, float(gaps[agrees].max() / spacing)))
    return matches[0] if len(matches) == 1 else None
