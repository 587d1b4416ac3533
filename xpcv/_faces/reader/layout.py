"""Which way a grid runs, which of its rows are headers, and which of its columns are X."""

import collections
import re

import numpy as np

from ..._ground import checks
from .grid import Grid
from .numbers import loose_number
from .sheet import GridSheet, Sheet, fold

_AXIS_WORDS = re.compile(r"wave|wellen|lambda|raman|shift|freq|m/z|\b(nm|[uμ]m|cm-?1|1/cm|ppm)\b")
_ID_WORDS = re.compile(r"\b(id|sample|name|product|index|no|nr)\b|^$|^unnamed")
_MISSING = {"", "na", "nan", "n/a", "#n/a", "-", "?", "null", "inf", "#div/0!", "#value!"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "stdev", "std"}
_LEAST_AXIS = 8  # Fewer values than this can be in order by chance.
_MOST_HEADERS = 4
_MOST_SET_ASIDE = 20


def _in_order(values: np.ndarray) -> np.ndarray:
    """Whether each row only rises or only falls. Rounding may leave a few steps at zero."""
    if values.shape[-1] < _LEAST_AXIS:
        return np.zeros(values.shape[:-1], bool)
    steps = np.diff(values, axis=-1)
    rising, falling = (steps >= 0).all(axis=-1), (steps <= 0).all(axis=-1)
    return (rising ^ falling) & ((steps != 0).mean(axis=-1) > 0.5)


def _counts_up(values: np.ndarray) -> bool:
    return len(values) > 2 and bool((np.diff(values) == 1).all())


def is_transposed(source: str, grid: Grid, wanted: list[str]) -> bool:
    """Whether the rows are variables. ``wanted`` are names that the user expects of columns."""
    if min(grid.cells.shape) < 3:
        return False
    across, down = ({fold(cell) for cell in line} for line in (grid.cells[0], grid.cells[:, 0]))
    names = {fold(name) for whole in wanted for name in whole.split(",")}
    if names & across:
        return False
    if names & down and not _counts_up(grid.values[1:, 0]):
        return True
    for j in range(2):
        values = grid.values[1:, j]
        values = values[np.isfinite(values)]
        if len(values) < max(_LEAST_AXIS, 0.7 * len(grid.cells)) or not _in_order(values):
            continue
        name = fold(grid.cells[0, j])
        if _AXIS_WORDS.search(name) and not re.search(r"\d\d", name):
            return True
        header = np.array([loose_number(cell) for cell in grid.cells[0, j + 1 :]])
        header = header[np.isfinite(header)]
        names_are_axis = _in_order(header) and not _counts_up(header) if len(header) > 1 else False
        steps = np.abs(np.diff(values))
        even = steps.max() < 1.5 * steps.min() and not (_counts_up(values) and values[0] <= 1)
        if j == 0 and even and not names_are_axis and (not name or not _ID_WORDS.search(name)):
            raise ValueError(
                f"{source}: {grid.columns[j]} runs evenly from {values[0]:g} to "
                f"{values[-1]:g}, so it "
                "could be wavelengths or sample ids; pass --transpose or --no-transpose."
            )
    return False


def count_headers(source: str, grid: Grid) -> int:
    """Leading rows of text, or of numbers that are an axis rather than a sample."""
    numeric = np.isfinite(grid.values[len(grid.values) // 2 :]).mean(axis=0) >= 0.5
    most = min(_MOST_HEADERS, len(grid.values) - 1)
    if most == 0 or not numeric.any():
        return 1
    if not (_has_names(grid, numeric) or _is_header(source, grid, 0, numeric)):
        return 0
    return next((i for i in range(1, most) if not _is_header(source, grid, i, numeric)), most)


def _has_names(grid: Grid, numeric: np.ndarray) -> bool:
    """Whether the first row has a word above numbers, or a corner that is no sample's id."""
    corner = fold(grid.cells[0, 0])
    words = {fold(cell) for cell in grid.cells[0, numeric] if np.isnan(loose_number(cell))}
    words = {word for word in words if any(map(str.isalpha, word))} - _MISSING
    return bool(words) or bool(_ID_WORDS.search(corner) and not re.search(r"\d", corner))


def _is_header(source: str, grid: Grid, row: int, numeric: np.ndarray) -> bool:
    cells, values = grid.cells[row, numeric], grid.values[row, numeric]
    values = np.where(np.isnan(values), [loose_number(cell) for cell in cells], values)
    known = np.isfinite(values)
    words = ~known & [fold(cell) not in _MISSING for cell in cells]
    if words.mean() > 0.5 and (row == 0 or words.sum() > 1):
        return True
    samples = grid.values[max(row + 1, min(_MOST_HEADERS, len(grid.values) // 2)) :]
    samples, values = samples[:, numeric][:, known], values[known]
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
    if _AXIS_WORDS.search(fold(grid.cells[row, 0])) or _counts_up(values[middle]):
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
    source: str, grid: Grid, transpose: bool | None, header_rows: int | None, wanted: list[str]
) -> GridSheet:
    if is_transposed(source, grid, wanted) if transpose is None else transpose:
        grid = grid.transposed()
    headers = count_headers(source, grid) if header_rows is None else header_rows
    # A row of bare positions, as pandas writes for an index, names less than the row below it.
    positions = headers > 1 and not grid.cells[0, 0] and _counts_up(grid.values[0, 1:])
    sheet = GridSheet(source, grid, headers, int(positions))
    sheet.require_no_stray_cells()
    for row in range(max(headers, len(grid.cells) - 4), len(grid.cells)):
        if fold(grid.cells[row, 0]).rstrip(":") in _SUMMARIES:
            raise ValueError(
                f"{source}: {grid.rows[row]} ({grid.cells[row, 0]}) looks like a summary of the "
                "samples, not like one; remove it, or rename it if it is a sample."
            )
    return sheet


def id_column(sheet: Sheet, taken: set[int]) -> int | None:
    """The first column, if it is free and is text or is headed like an id."""
    if 0 in taken or len(sheet.names) < 2:
        return None
    is_text = 0 not in sheet.numeric_columns()
    name = fold(sheet.names[0])
    # A corner cell may name the axis that runs along the header instead.
    corner = _AXIS_WORDS.search(name) and not re.search(r"\d\d", name)
    return 0 if is_text or (sheet.has_header and (_ID_WORDS.search(name) or corner)) else None


def _pattern(name: str) -> str | None:
    """The name with its last number taken out: "NIR.900 nm" and "NIR.902 nm" have the same one."""
    if not np.isnan(loose_number(name)):
        return "#"
    pattern, found = re.subn(
        r"\d+([.,]\d+)?(?=\D*(cm-?1\W*)?$)", "#", re.sub(r"cm\W?-?1", "cm", fold(name)), count=1
    )
    return pattern if found else None


def x_columns(sheet: Sheet, taken: set[int]) -> list[int]:
    """The one run of columns that are named alike. Anything less clear is for the user to say."""
    free = [j for j in sheet.numeric_columns() if j not in taken]
    if not free:
        raise ValueError(
            f"{sheet.source}: no column of numbers is left for X; check --separator and --decimal."
        )
    fix = f"name them with --x, as in --x '{sheet.label(free[0])}:{sheet.label(free[-1])}'"
    if not sheet.has_header:
        return _headless_columns(sheet, free, taken, fix)
    families: dict[str, list[int]] = collections.defaultdict(list)
    for j, name in enumerate(sheet.names):
        if j not in taken and (pattern := _pattern(name)):
            families[pattern].append(j)
    best, second, *_ = sorted([*families.values(), [], []], key=len, reverse=True)
    aside = [sheet.label(j) for j in sorted(set(free) - set(best))]
    if len(best) < 2 or len(aside) > min(len(best), _MOST_SET_ASIDE) or len(second) > 4:
        raise ValueError(
            f"{sheet.source}: the headers do not show which columns are X and which are ids or "
            f"other responses ({checks.listing(aside, 5)}); {fix}, or pass --x rest."
        )
    if gaps := sorted(set(range(best[0], best[-1])) - set(best) - taken):
        raise ValueError(
            f"{sheet.source}: {sheet.label(gaps[0])!r} stands among the variables but is not named "
            f"like them; if it is one, or to leave it out, {fix}."
        )
    for edge, outer in ((best[0], best[0] - 1), (best[-1], best[-1] + 1)):
        if outer in free and _continues(sheet, edge, outer):
            raise ValueError(
                f"{sheet.source}: {sheet.label(outer)!r} looks like one of the "
                "variables but is not "
                f"named like them; correct its header, or {fix}."
            )
    return best


def _continues(sheet: Sheet, edge: int, outer: int) -> bool:
    """Whether the column beside the last variable has a damaged header, not another meaning."""
    assert isinstance(sheet, GridSheet)
    inside, beside = sheet.grid.values[sheet.start :, [edge, outer]].T
    alike = np.abs(beside - inside).max() < 0.2 * np.ptp(inside)
    return fold(sheet.names[outer]) in _MISSING or bool(alike)


def _headless_columns(sheet: Sheet, free: list[int], taken: set[int], fix: str) -> list[int]:
    if taken & set(sheet.numeric_columns()):
        raise ValueError(
            f"{sheet.source}: with no header, nothing says that all other columns are X; {fix}."
        )
    columns = [j for j in range(free[0], free[-1] + 1) if j not in taken]
    if isinstance(sheet, GridSheet) and len(columns) > 2:
        values = sheet.numbers(columns)
        whole = (values == values.round()).all(axis=0)
        for edge in (0, -1):
            if _counts_up(values[:, edge]) or (whole[edge] and whole.mean() < 0.5):
                raise ValueError(
                    f"{sheet.source}: it has no header, and {sheet.label(columns[edge])} "
                    "holds whole "
                    f"numbers, like an id or a year; say which columns are X: {fix}."
                )
    return columns
