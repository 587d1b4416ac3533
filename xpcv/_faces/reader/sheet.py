"""Named columns with a row per sample, from a grid or from an array."""

import abc
import collections
import functools
import math
import re
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.threads import spans
from ..._inputs.axis import positions_of
from ..._inputs.inputs import first_true
from .cells import AS_NUMBER
from .grid import Grid
from .numbers import axis_value, loose_number
from .words import ERRORS, GAPS, NO_RESULT, fold

_HEADERS_AT_MOST = 6
_RECALCULATE = "open the workbook in a spreadsheet and save it, which stores the results"


def _holding(cell: str) -> str:
    if cell == NO_RESULT:
        return "has a formula with no stored value"
    return f"has {cell[:40]!r}" if cell else "has no value"


def name_key(name: str) -> Any:
    """Equal for two spellings of one name, or of one wavelength."""
    value = axis_value(name)
    return fold(name) if math.isnan(value) else value


def _pattern(name: str) -> str | None:
    """The name with its last number taken out: "NIR.900 nm" and "NIR.902 nm" have the same one."""
    if not math.isnan(axis_value(name)):
        return "#"
    name = re.sub(r"cm\W?-?1", "cm", fold(name))
    if re.fullmatch(r"m?[\d.]+([ /@t]+[\d.]+){1,2}", name):  # A mass, a time, maybe a number.
        return "#"
    number = r"\d+( \d{3}\b)*([.,]\d+)?(e[-+]?\d+)?(?=\D*$)"
    pattern, replaced = re.subn(number, "#", name, count=1)
    return re.sub(r" ?#( ?(nm|cm|ppm)$)?", "#", pattern) if replaced else None


class Sheet(abc.ABC):
    source: str  # The file, and the sheet or variable in it.
    names: list[str]  # Empty where a column has no header.
    notes: list[str]
    n: int
    has_header: bool
    is_all_x = False  # as in ``Grid``
    left_out: np.ndarray | None = None

    @abc.abstractmethod
    def problems(self, columns: list[int], rows: np.ndarray, gaps: bool | None) -> dict[int, str]:
        """Of the ``rows`` that ``numbers`` would refuse: each one's position, and why."""

    @abc.abstractmethod
    def numbers(
        self, columns: list[int], rows: np.ndarray, gaps: bool | None, role: str = ""
    ) -> np.ndarray:
        """(rows, columns), or an error that names the first bad cell.

        ``gaps`` says whether those are allowed; it is None where no option would allow them.
        """

    @abc.abstractmethod
    def texts(self, column: int) -> list[str]: ...

    @abc.abstractmethod
    def numeric_columns(self) -> list[int]: ...

    def label(self, column: int) -> str:
        return self.names[column] or f"@{column + 1}"

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def _where(self, row: int, column: int) -> str:
        return self.place(row)

    def labels_of(self, column: int, rows: np.ndarray, gaps: bool | None, exact: bool) -> list[Any]:
        """None stands for a gap. If labels are ``exact``, only an empty cell is one."""
        texts = self.texts(column)
        texts = [texts[row] for row in rows.tolist()]
        for row, text in zip(rows, texts):
            if text == NO_RESULT or (text[:1] == "#" and text.lower() in ERRORS and not exact):
                fix = _RECALCULATE if text == NO_RESULT else "correct the cell"
                where = f"{self._where(row, column)} ({self.label(column)})"
                raise ValueError(f"{self.source}: {where} {_holding(text)}, not a label; {fix}.")
        marks = {""} if exact else GAPS - ({"-"} if "+" in texts else set())
        lacking = [i for i, text in enumerate(texts) if text.lower() in marks]
        if lacking and not gaps:
            first = texts[lacking[0]]
            fix = "fill them in" if gaps is None else "fill them in, or pass --missing skip"
            raise ValueError(
                f"{self.source}: {self._where(rows[lacking[0]], column)} ({self.label(column)}) "
                f"{f'has {first!r}' if first else 'is empty'}, but must be a label. It lacks one "
                f"for {checks.counted(len(lacking), 'sample')}; {fix}."
                + f" If {first!r} is a label, pass --exact-labels."
                * bool(first)
            )
        return [None if text.lower() in marks else text for text in texts]

    @functools.cached_property
    def patterns(self) -> list[str | None]:
        return [_pattern(name) for name in self.names]

    def families(self, taken: set[int]) -> list[list[int]]:
        """Columns that are named alike but for a number, the most first."""
        positions: dict[str, list[int]] = collections.defaultdict(list)
        for j, pattern in enumerate(self.patterns):
            if pattern and j not in taken:
                positions[pattern].append(j)
        return sorted(positions.values(), key=len, reverse=True)

    @functools.cached_property
    def _by_name(self) -> tuple[dict[Any, list[int]], ...]:
        exact, alike = collections.defaultdict(list), collections.defaultdict(list)
        for j, name in enumerate(self.names):
            exact[name].append(j)
            alike[name_key(name)].append(j)
        return exact, alike

    def matches(self, name: str) -> list[int]:
        name = name.strip()
        if name.startswith("@") and name[1:].isdecimal():
            return [int(name[1:]) - 1] if 1 <= int(name[1:]) <= len(self.names) else []
        return (
            (self._by_name[0].get(name) or self._by_name[1].get(name_key(name), [])) if name else []
        )

    def find(self, option: str, name: str) -> int:
        positions = self.matches(name)
        if len(positions) == 1:
            return positions[0]
        if positions:
            places = " or ".join(f"@{j + 1}" for j in positions[:4])
            raise ValueError(
                f"{self.source}: {option} {name!r} names {len(positions)} columns; pass {places}."
            )
        known = checks.listing([self.label(j) for j in range(len(self.names))], 12)
        raise ValueError(f"{self.source}: {option} {name!r} is not a column; there are {known}.")

    def _by_wavelength(self, option: str, first: str, last: str) -> list[int]:
        axis = next(iter(self.families(set())), [])
        positions = positions_of([self.names[j] for j in axis])
        low, high = sorted(
            (axis_value(first) if first else -math.inf, axis_value(last) if last else math.inf)
        )
        if positions is None or len(axis) < 2:
            return [self.find(option, end) for end in (first, last) if end]  # It refuses.
        if not (within := (low <= positions) & (positions <= high)).any():
            raise ValueError(
                f"{self.source}: {option} {first}:{last} holds no column; they run from "
                f"{positions.min():g} to {positions.max():g}."
            )
        return np.array(axis)[within].tolist()

    def _range(self, option: str, first: str, last: str) -> list[int]:
        ends = [end for end in (first, last) if end]
        if not all(map(self.matches, ends)) and not any(
            math.isnan(axis_value(end)) for end in ends
        ):
            return self._by_wavelength(option, first, last)
        start = self.find(option, first) if first else 0
        stop = self.find(option, last) if last else len(self.names) - 1
        return list(range(min(start, stop), max(start, stop) + 1))

    def _named_range(self, text: str) -> tuple[str, str] | None:
        """Its ends, if it parts at some colon into two names, which may hold commas and colons."""
        pairs = ((text[: at.start()], text[at.end() :]) for at in re.finditer(":", text))
        return next(
            (pair for pair in pairs if all(self.matches(end) or not end for end in pair)), None
        )

    def select(self, option: str, specifications: list[str]) -> list[int]:
        """Columns by name, by ``@position``, by ``first:last``, or by lists of those."""
        columns: list[int] = []
        for whole in specifications:
            is_one = self.matches(whole) or self._named_range(whole)
            for part in [whole] if is_one else whole.split(","):
                if ":" not in part or self.matches(part):
                    columns.append(self.find(option, part))
                else:
                    columns += self._range(option, *(self._named_range(part) or part.split(":", 1)))
        return list(dict.fromkeys(columns))


class GridSheet(Sheet):
    def __init__(self, source: str, grid: Grid, header_rows: int, names_row: int) -> None:
        self.source, self.grid, self.start = source, grid, header_rows
        self.has_header, self.n = header_rows > 0, len(grid.cells) - header_rows
        self.names, self.is_transposed = [""] * grid.cells.shape[1], grid.is_transposed
        self.is_all_x, self.left_out, self.slipped = grid.is_all_x, grid.left_out, dict[int, str]()
        if self.n < 1:
            raise ValueError(f"{source}: it has a header but no samples; add a row for each.")
        header = "no header"
        if self.has_header:
            # A column that the chosen row leaves unnamed may be named in another.
            rows = [names_row, *range(header_rows)]
            self.names = [next(filter(None, column), "") for column in grid.cells[rows].T]
            header = f"names in {grid.rows[names_row]}"
            if others := [grid.rows[i] for i in range(header_rows) if i != names_row]:
                header += f"; {', '.join(others)} taken as header too, not as a sample"
        self.notes = [*grid.notes, header]

    def place(self, row: int) -> str:
        return self.grid.rows[self.start + row]

    def _where(self, row: int, column: int) -> str:
        return self.grid.where(self.start + row, column)

    def _advice(self, row: int, column: int, role: str) -> str:
        """On a cell that is neither a number nor a gap, or on a row of gaps."""
        values, numeric = self.grid.values[self.start + row], self.numeric_columns()
        if self.grid.cells[self.start + row, column] == NO_RESULT:
            return _RECALCULATE
        if not math.isnan(loose_number(self.grid.cells[self.start + row, column])):
            return "its decimal mark is not that of the other cells, so make them the same"
        if role == "y" and column not in numeric:
            return "if these are class labels, pass --classes"
        if (
            self.start + row < _HEADERS_AT_MOST
            and row < self.n - 1
            and np.isnan(values[numeric]).all()
        ):
            first_full = int(
                np.argmax(np.isfinite(self.grid.values[self.start + row :, numeric]).any(axis=1))
            )
            return f"if the row is a header, pass --header-rows {self.start + row + first_full}"
        return ""

    def numbers(
        self, columns: list[int], rows: np.ndarray, gaps: bool | None, role: str = ""
    ) -> np.ndarray:
        is_run = columns == list(range(columns[0], columns[-1] + 1))  # Then it takes no copy.
        taken = slice(columns[0], columns[-1] + 1) if is_run else columns
        kept = slice(None) if len(rows) == self.n and (np.diff(rows) == 1).all() else rows
        values, is_gap = (x[self.start :, taken][kept] for x in (self.grid.values, self.grid.gaps))
        if not np.isnan(values.min(initial=0)):
            return values
        is_bad = np.isnan(values) & ~is_gap
        if not is_bad.any() and (gaps or not is_gap.any()):
            return values
        row, column = first_true(is_bad if is_bad.any() else is_gap)
        row, column = int(rows[row]), columns[column]
        cell, advice = self.grid.cells[self.start + row, column], self._advice(row, column, role)
        start = (
            f"{self.source}: {self._where(row, column)} ({self.label(column)}) "
            f"{_holding(cell)}, but must be a number"
        )
        if advice or is_bad.any():
            raise ValueError(f"{start}; {advice or 'correct the cell, or exclude the sample'}.")
        cells, samples = int(is_gap.sum()), int(is_gap.any(axis=1).sum())
        filling = "; or if they lie below a limit of detection, --preprocess halfmin" * (
            role != "y"
        )
        fix = (
            "to leave those samples out of the fit"
            if role == "y"
            else "to fit on the cells that are there"
        )
        raise ValueError(
            f"{start}. It lacks {checks.counted(cells, 'value')} in "
            f"{checks.counted(samples, 'sample')}; "
            + ("fill them in." if gaps is None else f"{fix}, pass --missing skip{filling}.")
        )

    def problems(self, columns: list[int], rows: np.ndarray, gaps: bool | None) -> dict[int, str]:
        where = np.ix_(self.start + rows, columns)
        is_bad = np.isnan(self.grid.values[where]) & ~(self.grid.gaps[where] & bool(gaps))
        slipped = {
            i: self.slipped[row] for i, row in enumerate(rows.tolist()) if row in self.slipped
        }
        for i in np.flatnonzero(is_bad.any(axis=1)).tolist():
            row, column = int(rows[i]), columns[np.argmax(is_bad[i])]
            holding = _holding(self.grid.cells[self.start + row, column])
            slipped.setdefault(i, f"{self._where(row, column)} ({self.label(column)}) {holding}")
        return slipped

    def texts(self, column: int) -> list[str]:
        cells = self.grid.cells[self.start :, column].tolist()
        if self.grid.cells.codes[self.start :, column].all():  # None is AS_NUMBER.
            return cells
        values = self.grid.values[self.start :, column].tolist()
        return [
            f"{value:.15g}" if cell == AS_NUMBER else cell for cell, value in zip(cells, values)
        ]

    @functools.cached_property
    def _numeric(self) -> list[int]:
        """Those with more numbers than text. Gaps have no say, unless there is nothing else."""
        numbers = np.count_nonzero(np.isfinite(self.grid.values[self.start :]), axis=0)
        filled = self.n - np.count_nonzero(self.grid.gaps[self.start :], axis=0)
        return np.flatnonzero((2 * numbers >= filled) & (numbers > 0)).tolist()

    def numeric_columns(self) -> list[int]:
        return self._numeric

    def find_slipped_rows(self) -> None:
        """A cell beyond the header means that its row has slipped out of line."""
        for column in (j for j, name in enumerate(self.names) if j and not name):
            is_filled = np.isfinite(self.grid.values[self.start :, column])
            if is_filled.mean() < 0.5:
                is_filled = self.grid.cells[self.start :, column] != ""
            for row in np.flatnonzero(is_filled & (is_filled.mean() < 0.5)).tolist():
                what = "is a cell that most rows lack and no header names"
                self.slipped.setdefault(row, f"{self._where(row, column)} {what}")

    def require_no_slipped_rows(self) -> None:
        for problem in self.slipped.values():
            raise ValueError(f"{self.source}: {problem}; remove it, or look for a stray separator.")


class ArraySheet(Sheet):
    has_header = False

    def __init__(self, source: str, array: np.ndarray, transpose: bool) -> None:
        if array.ndim == 0 or array.size == 0:
            raise ValueError(
                f"{source}: it has shape {array.shape}; pass an array with a row per sample."
            )
        self.notes = [f"{array.dtype} array of shape {array.shape}"]
        if transpose:
            array = np.moveaxis(array, -1, 0)
            self.notes.append("transposed: the last axis is the samples")
        self.source, self.whole, self.n = source, array, len(array)
        self.array = array.reshape(self.n, -1)
        self.names = [""] * self.array.shape[1]

    def numbers(
        self, columns: list[int], rows: np.ndarray, gaps: bool | None, role: str = ""
    ) -> np.ndarray:
        if self.array.dtype.kind not in "biuf":
            raise ValueError(
                f"{self.source}: it holds {self.array.dtype} values; pass real numbers."
            )
        # Whole, a memory-mapped array stays on disk, and the library itself names bad cells.
        values = self.array if columns == list(range(len(self.names))) else self.array[:, columns]
        return values if len(rows) == self.n and (np.diff(rows) == 1).all() else values[rows]

    def problems(self, columns: list[int], rows: np.ndarray, gaps: bool | None) -> dict[int, str]:
        values, reasons = self.numbers(columns, rows, gaps), {}
        for span in spans(len(values), (1 << 20) // len(columns)):
            is_bad = np.isinf(values[span]) if gaps else ~np.isfinite(values[span])
            for i in np.flatnonzero(is_bad.any(axis=1)).tolist():
                j = int(np.argmax(is_bad[i]))
                reasons[span.start + i] = f"column {columns[j] + 1} is {values[span.start + i, j]}"
        return reasons

    def texts(self, column: int) -> list[str]:
        cells = self.array[:, column].tolist()
        return [
            f"{cell:.15g}" if isinstance(cell, float) else str(np.squeeze(cell)) for cell in cells
        ]

    def numeric_columns(self) -> list[int]:
        return list(range(len(self.names)))
