"""A large text file. Its layout is found on a sample of its lines, and pandas parses the rest."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._ground import checks
from .grid import AS_NUMBER, Body
from .numbers import Notation
from .words import GAPS

_MOST_AS_TEXT = 32  # columns of whole numbers. More than that are counts, not ids.


def _as_text(sample: list[list[str]], width: int, notation: Notation) -> set[int]:
    """The columns that may hold ids or labels, whose spelling matters: 007 is not 7."""
    whole = [j for j in range(width) if all(j >= len(row) or row[j].isdecimal() for row in sample)]
    whole = whole if len(whole) <= min(_MOST_AS_TEXT, width // 4) else [j for j in whole if j < 2]
    words = [
        j
        for j in range(width)
        if all(j < len(row) and np.isnan(notation.parse(row[j])) for row in sample)
    ]
    # A column in order may be the axis of a transposed table, and then gives the variables' labels.
    first = np.array([[notation.parse(own) for own in [*row, "", ""][:2]] for row in sample])
    steps = np.diff(first, axis=0)
    axes = np.flatnonzero(
        np.ravel((steps > 0).all(axis=0) | (steps < 0).all(axis=0))[:width]
    ).tolist()
    return {*whole, *words, *axes}


def read_body(
    path: Path,
    encoding: str,
    separator: str,
    notation: Notation,
    skipped: int,
    width: int,
    sample: list[list[str]],
) -> Body | None:
    """All records but the first ``skipped``, or None if one is not as the sample led to expect."""
    pandas = checks.optional_module("pandas", "cli")
    gaps = sorted({form for gap in GAPS for form in (gap, gap.upper())} | {"NaN"})
    as_text = _as_text(sample, width, notation)
    # Among labels, NA or a minus sign may be meant.
    na_values = {j: [""] if j in as_text else gaps for j in range(width)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of columns of mixed type, which are read below
            frame = pandas.read_csv(
                path,
                sep=r"\s+" if separator == " " else separator,
                decimal=notation.decimal if notation.decimal != separator else "\x01",
                encoding=encoding,
                header=None,
                names=range(width),
                skiprows=skipped,
                skip_blank_lines=False,
                skipinitialspace=True,
                dtype=dict.fromkeys(as_text, object) or None,
                keep_default_na=False,
                na_values=na_values,
            )
    except ValueError:
        return None
    if not isinstance(frame.index, pandas.RangeIndex):  # Its first row was too long.
        return None
    values = np.empty((width, len(frame))).T
    texts: dict[int, Any] = {}
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "iuf":
            values[:, j] = column.to_numpy()
            continue
        codes, distinct = pandas.factorize(column)  # A gap has the code -1.
        spelt = [
            AS_NUMBER if type(own) is float else str(own).strip(" \t\x1a")
            for own in distinct.tolist()
        ]
        parsed = [
            own if type(own) is float else notation.parse(text)
            for own, text in zip(distinct.tolist(), spelt)
        ]
        values[:, j], texts[j] = (
            np.array([*parsed, np.nan])[codes],
            np.array([*spelt, ""], object)[codes],
        )
    return Body(values, texts)
