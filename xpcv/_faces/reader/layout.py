"""Which way a grid runs, and which of its rows are headers."""

import dataclasses
import re

import numpy as np

from . import words
from .containers import by_sample
from .grid import Grid
from .numbers import axis_value, loose_number
from .sheet import GridSheet, name_key
from .words import AXIS_WORDS, ID_WORDS, NO_VALUE, counts_up, fold

_LEAST_AXIS = 8  # Fewer values than this can be in order by chance.
_MOST_HEADERS = 4
_MASS_AND_TIME = re.compile(r"\d+\.\d+( ?[/@ ] ?)\d+(\.\d+)?|m\d+(\.\d+)?t\d+(\.\d+)?( \d+)?")
_MOST_LOOKED_AT = 400  # rows, or names


def _in_order(values: np.ndarray) -> np.ndarray:
    """Whether each row only rises or only falls. Rounding may leave a few steps at zero."""
    if values.shape[-1] < _LEAST_AXIS:
        return np.zeros(values.shape[:-1], bool)
    steps = np.diff(values, axis=-1)
    rising, falling = (steps >= 0).all(axis=-1), (steps <= 0).all(axis=-1)
    return (rising ^ falling) & ((steps != 0).mean(axis=-1) > 0.5)


def _share(pattern: re.Pattern[str], cells: np.ndarray) -> float:
    return float(np.mean([bool(pattern.fullmatch(fold(cell))) for cell in cells[:_MOST_LOOKED_AT]]))


def _has_samples_across(source: str, grid: Grid) -> bool:
    """As omics tables are often kept, MetaboAnalyst's among them."""
    across, down, corner = grid.cells[0, 1:], grid.cells[1:, 0], fold(grid.cells[0, 0])
    if _share(words.SAMPLE_NAMES, down) > 0.5 or np.isfinite(grid.values[0, 1:]).mean() > 0.5:
        return False
    if _share(words.SAMPLE_NAMES, across) > 0.5 or _share(_MASS_AND_TIME, down) > 0.5:
        return True
    is_text = np.isnan(grid.values[1, 1:]).all() and 1 < len(set(grid.cells[1, 1:])) < len(across)
    if is_text and words.LABEL_ROWS.fullmatch(fold(down[0])) and not _orange_headers(grid):
        return True
    is_named = np.isnan(grid.values[1:, 0]).mean() > 0.5
    by_corner = bool(words.VARIABLE_WORDS.fullmatch(corner)) or corner == "samples"
    by_names = (
        _share(words.PERHAPS_SAMPLES, across) > 0.8 and _share(re.compile(r"\D*\d+"), down) < 0.5
    )
    if is_named and (by_corner or by_names):
        raise ValueError(
            f"{source}: its columns, such as {across[0]!r}, could be samples, and its rows, such "
            f"as {down[0]!r}, variables; pass --transpose if so, or --no-transpose."
        )
    return False


def is_transposed(source: str, grid: Grid, wanted: list[str], ids: list[str]) -> bool:
    """Whether the rows are variables. ``wanted`` are names that the user expects of columns, and
    ``ids`` those expected of samples."""
    if min(grid.cells.shape) < 2:
        return False
    names = {name_key(name) for whole in wanted for name in (whole, *whole.split(","))}
    across = {name_key(cell) for cell in grid.cells[0]}
    if 2 * len(names & across) > len(names) or (names & across and len(wanted) < _LEAST_AXIS):
        return False
    down = {name_key(cell) for cell in grid.cells[1:, 0]} if names or ids else set()
    if names & down and (len(names & down) > 2 or not counts_up(grid.values[1:, 0])):
        return True
    if min(grid.cells.shape) < 3:
        return False
    known = {name_key(sample) for sample in ids}
    if len(known & across) > max(len(known & down), len(across) // 2):
        return True
    if 2 * len(known & down) > len(grid.cells):
        return False
    if _has_samples_across(source, grid):
        return True
    for j in range(2):
        values = grid.values[1:, j]
        values = values[np.isfinite(values)]
        if len(values) < max(_LEAST_AXIS, 0.7 * len(grid.cells)) or not _in_order(values):
            continue
        name = fold(grid.cells[0, j])
        if AXIS_WORDS.search(name) and not re.search(r"\d\d", name):
            return True
        header = np.array([loose_number(cell) for cell in grid.cells[0, j + 1 :]])
        header = header[np.isfinite(header)]
        names_are_axis = _in_order(header) and not counts_up(header) if len(header) > 1 else False
        steps = np.abs(np.diff(values))
        even = steps.max() < 1.5 * steps.min() and not (counts_up(values) and values[0] <= 1)
        if j == 0 and even and not names_are_axis and (not name or not ID_WORDS.search(name)):
            raise ValueError(
                f"{source}: {grid.columns[j]} runs evenly from {values[0]:g} to "
                f"{values[-1]:g}, so it "
                "could be wavelengths or sample ids; pass --transpose or --no-transpose."
            )
    return False


def _orange_headers(grid: Grid) -> int:
    """Orange writes names, types and flags, but a row with no flags is empty. 0 for other files."""
    if (
        len(grid.cells) < 3
        or np.mean([cell in words.ORANGE_TYPES for cell in grid.cells[1]]) <= 0.5
    ):
        return 0
    return 2 if np.isfinite(grid.values[2]).any() else 3


def count_headers(source: str, grid: Grid) -> int:
    """Leading rows of text, or of numbers that are an axis rather than a sample."""
    numeric = (
        np.isfinite(grid.values[len(grid.values) // 2 :][:_MOST_LOOKED_AT]).mean(axis=0) >= 0.5
    )
    most = min(_MOST_HEADERS, len(grid.values) - 1)
    if most == 0 or not numeric.any():
        return 1
    if not (_has_names(grid, numeric) or _is_header(source, grid, 0, numeric)):
        return 0
    return next((i for i in range(1, most) if not _is_header(source, grid, i, numeric)), most)


def _has_names(grid: Grid, numeric: np.ndarray) -> bool:
    """Whether the first row has a word above numbers, or a corner that is no sample's id."""
    corner = fold(grid.cells[0, 0])
    names = {fold(cell) for cell in grid.cells[0, numeric] if np.isnan(loose_number(cell))}
    names = {name for name in names if any(map(str.isalpha, name))} - NO_VALUE
    return bool(names) or bool(ID_WORDS.search(corner) and not re.search(r"\d", corner))


def _is_header(source: str, grid: Grid, row: int, numeric: np.ndarray) -> bool:
    cells, values = grid.cells[row, numeric], grid.values[row, numeric]
    values = values.copy()
    values[np.isnan(values)] = [axis_value(cell) for cell in cells[np.isnan(values)]]
    known = np.isfinite(values)
    texts = sum(fold(cell) not in NO_VALUE for cell in cells[~known])
    if 2 * texts > len(cells) and (row == 0 or texts > 1):
        return True
    samples = grid.values[max(row + 1, min(_MOST_HEADERS, len(grid.values) // 2)) :]
    samples, values = (
        samples[:: 1 + len(samples) // _MOST_LOOKED_AT, numeric][:, known],
        values[known],
    )
    samples = samples[np.isfinite(samples).all(axis=1)]
    if not samples.size:
        return False
    low, high = samples.min(axis=0), samples.max(axis=0)
    far = len(samples) > 1 and np.mean(np.abs(values - (low + high) / 2) > 5 * (high - low)) > 0.7
    if len(values) < _LEAST_AXIS:
        return row == 0 and len(values) > 1 and far and bool((np.diff(values) > 0).all())
    # Responses may stand beside the variables, so judge the row by its middle.
    edge = min(len(values) // 4, (len(values) - _LEAST_AXIS) // 2)
    middle = slice(edge, len(values) - edge)
    if not _in_order(values[middle]):
        return False
    if AXIS_WORDS.search(fold(grid.cells[row, 0])) or counts_up(values[middle]):
        return True
    if _in_order(samples[:, middle]).mean() > 0.1:  # These spectra rise as an axis does.
        # One extreme sample must not pass for a header, so it takes more than being far.
        if not far:
            return False
        if row == 0:
            return True
    elif far:
        return True
    raise ValueError(
        f"{source}: {grid.rows[row]} has numbers in order, and could be an axis or a sample; pass "
        f"--header-rows {row + 1} if it is a header, or --header-rows {row} if it is a sample."
    )


def as_sheet(
    source: str,
    grid: Grid,
    transpose: bool | None,
    header_rows: int | None,
    wanted: list[str],
    ids: list[str],
) -> GridSheet:
    if transpose is not False and (features := by_sample(grid)) is not None:
        grid, transpose = features, False
    if transpose is None:
        transpose = not grid.is_all_x and is_transposed(source, grid, wanted, ids)
    if transpose:
        grid = dataclasses.replace(grid.transposed(), header_rows=None, left_out=None)
    header_rows = grid.header_rows if header_rows is None else header_rows
    headers = _orange_headers(grid) if header_rows in (None, 3) else 0
    # With few samples a row of numbers could be anything, unless it holds the names expected.
    is_named = len({name_key(label) for label in wanted} & set(map(name_key, grid.cells[0]))) > 2
    if is_named and header_rows is None and len(grid.cells) <= _MOST_HEADERS:
        header_rows = 1 + (len(grid.cells) > 2 and not np.isfinite(grid.values[1]).any())
    headers = headers or (
        max(count_headers(source, grid), is_named) if header_rows is None else header_rows
    )
    # A row of bare positions, as pandas writes for an index, names less than the row below it.
    positions = headers > 1 and not grid.cells[0, 0] and counts_up(grid.values[0, 1:])
    sheet = GridSheet(source, grid, headers, int(positions))
    sheet.find_slipped_rows()
    return sheet
