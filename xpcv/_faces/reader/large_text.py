"""A large text file. Its layout is found on a sample of its lines, and pandas parses the rest."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._ground import checks
from .cells import AS_NUMBER
from .grid import Body
from .numbers import Notation
from .words import GAPS

_BLANKS = " \t\x1a"
_MOST_AS_TEXT = 32  # columns of whole numbers. More than that are counts, not ids.


def _spelt_columns(sample: list[list[str]], width: int, notation: Notation) -> set[int]:
    """Columns of numbers that may be ids or labels, whose spelling matters: 007 is not 7."""
    whole = [j for j in range(width) if all(j >= len(row) or row[j].isdecimal() for row in sample)]
    whole = whole if len(whole) <= min(_MOST_AS_TEXT, width // 4) else [j for j in whole if j < 2]
    # A column in order may be the axis of a transposed table, and then gives the variables' labels.
    first = np.array([[notation.parse(own) for own in [*row, "", ""][:2]] for row in sample])
    steps = np.diff(first, axis=0)
    in_order = np.ravel((steps > 0).all(axis=0) | (steps < 0).all(axis=0))
    return {*whole, *np.flatnonzero(in_order[:width]).tolist()}


def _is_word(cell: str, notation: Notation) -> bool:
    return cell != "" and math.isnan(notation.parse(cell))


def _distinct(column: Any, notation: Notation) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The texts of a column, each row's position among them, and each row's value."""
    pandas = checks.optional_module("pandas", "cli")
    if column[:100].is_unique and not column.hasnans:  # Ids gain nothing from a search for repeats.
        positions, distinct = np.arange(len(column)), pandas.Index(column)
    else:
        positions, distinct = column.factorize()
    values = np.full(len(distinct) + 1, np.nan)
    if distinct.inferred_type == "string":  # They may be many, and few of them could be numbers.
        found = texts = [*distinct.str.strip(_BLANKS).tolist(), ""]
        numbers = np.flatnonzero(~distinct.str.match("[A-Za-z]")).tolist()
    else:
        found = [*distinct.tolist(), ""]
        texts = [AS_NUMBER if type(own) is float else str(own).strip(_BLANKS) for own in found]
        numbers = list(range(len(found)))
    values[numbers] = [
        found[i] if type(found[i]) is float else notation.parse(texts[i]) for i in numbers
    ]
    positions[positions < 0] = len(distinct)  # the gaps
    return texts, positions, values[positions]


def read_body(
    path: Path,
    encoding: str,
    separator: str,
    notation: Notation,
    skipped: int,
    shape: tuple[int, int],
    sample: list[list[str]],
) -> Body | None:
    """All records but the first ``skipped``, or None if one is not as the sample led to expect.

    ``shape`` is that of the first rows, for which the values leave room.
    """
    pandas, (head, width) = checks.optional_module("pandas", "cli"), shape

    def read(**options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of columns of mixed type, which are read below
            return pandas.read_csv(
                path,
                sep=r"\s+" if separator == " " else separator,
                decimal=notation.decimal if notation.decimal != separator else "\x01",
                encoding=encoding,
                header=None,
                names=range(width),
                skiprows=skipped,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                **options,
            )

    gaps = sorted({form for gap in GAPS for form in (gap, gap.upper())} | {"NaN"})
    spelt = _spelt_columns(sample, width, notation)
    words = {
        j
        for j in range(width)
        if all(j < len(row) and _is_word(row[j], notation) for row in sample)
    }
    try:
        frame = read(dtype=dict.fromkeys(spelt, object) or None, na_values=gaps)
        if not isinstance(frame.index, pandas.RangeIndex):  # Its first row was too long.
            return None
        kinds = [dtype.kind for dtype in frame.dtypes]
        columns = {j: frame[j] for j in range(width) if kinds[j] not in "iuf" or j in words}
        # Among labels, NA or a minus sign may be meant, and True is not TRUE.
        lost = [
            j
            for j in sorted(spelt | words)
            if columns[j].hasnans
            or not (j in spelt or pandas.api.types.is_string_dtype(columns[j]))
        ]
        if lost:
            columns |= read(usecols=lost, dtype=object, na_values=[""]).items()
    except ValueError:
        return None
    values, texts = np.empty((head + len(frame), width), order="F"), {}
    numbers = [j for j in range(width) if j not in columns]
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if numbers else ():
        values[head:, run[0] : run[-1] + 1] = frame.iloc[:, run[0] : run[-1] + 1].to_numpy()
    for j, column in columns.items():
        distinct, positions, values[head:, j] = _distinct(column, notation)
        texts[j] = distinct, positions
    return Body(values, texts)
