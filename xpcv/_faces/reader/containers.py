"""Tables with a structure of their own: Parquet files, MATLAB's structs and MZmine's exports."""

import dataclasses
import re
from typing import Any

import numpy as np

from ..._ground import checks
from .grid import Body, Grid
from .numbers import Notation
from .request import TextOptions
from .words import fold

_PLAIN = Notation(".", False)
# The columns of the samples: as MZmine 2 and the exports for GNPS head them, or as MZmine 3 does.
_OF_SAMPLES = [
    re.compile(pattern.format(what), re.IGNORECASE)
    for what in ("area", "height")
    for pattern in (r"(.+?)(?: filtered)? peak {}", r"datafile:(.+):{}")
]
_OF_FEATURES = (("row id", "id"), ("row m/z", "mz"), ("row retention time", "rt"))


def of_frame(frame: Any, options: TextOptions, form: str) -> Grid:
    """A Parquet file's table. An index that was stored with it is its first column."""
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    head = [(0, [str(name).strip() for name in frame.columns])]
    frame = frame.set_axis(range(frame.shape[1]), axis=1)
    for j in options.spelt_columns(head, frame.shape[1]):
        if frame[j].dtype.kind in "iu":  # A long id would lose digits as a float.
            frame[j] = frame[j].astype(str)
    grid = Grid.of(head, Body(frame, 1 + np.arange(len(frame))), _PLAIN, form, "row")
    return dataclasses.replace(grid, notes=[form], header_rows=1)


def _of_mode(struct: Any, field: str, mode: int) -> np.ndarray:
    """A DataSet's field has a row for the samples and one for the variables, and the first set."""
    cells = struct[field] if field in struct.dtype.names else None
    if cells is None or cells.dtype != object or len(cells) <= mode or not cells[mode].size:
        return np.zeros(0)
    return np.ravel(cells[mode].flat[0])


def of_struct(array: np.ndarray) -> Grid | np.ndarray:
    """A struct with a field ``data``, as a DataSet of PLS_Toolbox is."""
    fields = array.dtype.names or ()
    if "data" not in fields or array.size != 1:
        what = f"{array.size:,} structs" if array.size != 1 else "a struct"
        raise ValueError(
            f"it is {what} with the fields {checks.listing(fields)}, not one with its numbers in "
            "'data'; save the matrix as a variable of its own."
        )
    struct = array.flat[0]
    data = struct["data"].toarray() if hasattr(struct["data"], "toarray") else struct["data"]
    if data.ndim != 2 or data.dtype.kind not in "biuf":
        return data
    (n, p), pandas = data.shape, checks.optional_module("pandas", "cli")
    ids, names = ([str(label).strip() for label in _of_mode(struct, "label", m)] for m in (0, 1))
    if len(names) != p:
        names = [f"{value:.15g}" for value in _of_mode(struct, "axisscale", 1).tolist()]
    listed = (_of_mode(struct, "include", mode) for mode in (0, 1))
    rows, columns = (
        np.isin(1 + np.arange(size), included) | (not included.size)
        for size, included in zip((n, p), listed)
    )
    if len(ids) != n and len(names) != p and rows.all() and columns.all():
        return data
    header = [names[j] if len(names) == p else f"V{j + 1}" for j in np.flatnonzero(columns)]
    frame = pandas.DataFrame(data[:, columns].astype(float))
    if len(ids) == n:
        frame.insert(0, "id", ids)
        header.insert(0, "id")
    body = Body(frame.set_axis(range(len(header)), axis=1), 1 + np.arange(n))
    grid = Grid.of([(0, header)], body, _PLAIN, "", "row")
    notes = [f"DataSet of shape {data.shape}"]
    if not (rows.all() and columns.all()):
        notes.append(f"it includes {rows.sum():,} samples and {columns.sum():,} variables")
    left_out = ~rows[grid.rows.numbers[1:] - 1]
    return dataclasses.replace(grid, notes=notes, header_rows=1, is_all_x=True, left_out=left_out)


def by_sample(grid: Grid) -> Grid | None:
    """If it is a feature table of MZmine: a row for each file, and its features' areas."""
    header = grid.cells[0].tolist()
    folded = list(map(fold, header)) if len(header) < 100_000 else []
    places = [
        next((folded.index(name) for name in names if name in folded), -1) for names in _OF_FEATURES
    ]
    if min(places[1:]) < 0:
        return None
    for pattern in _OF_SAMPLES:
        if files := {
            j: match[1] for j, text in enumerate(header) if (match := pattern.fullmatch(text))
        }:
            break
    else:
        return None
    numbers = [grid.values[1:, j] if j >= 0 else 1 + np.arange(len(grid.cells) - 1) for j in places]
    names = [f"{number:.0f}_{mass:.4f}_{time:.2f}" for number, mass, time in zip(*numbers)]
    grid = grid.part(slice(None), [places[1], *files])
    grid.write(np.s_[0, :], ["filename", *files.values()])
    grid.write(np.s_[1:, 0], names)
    notes = [*grid.notes, "MZmine feature table, with features named id_mass_time"]
    return dataclasses.replace(grid, notes=notes, header_rows=1, is_all_x=True).transposed()
