"""The cells of a text file or a worksheet, before any is given a meaning."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._ground import checks
from .cells import Cells
from .numbers import Notation
from .words import GAPS

MOST_CELLS = 120_000_000
MOST_SLOW_CELLS = 30_000_000  # in a workbook
_MOST_HEADERS = 6

Row = tuple[int, list[str]]  # Its number in the file, and its cells.


def require_cells(count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"it has about {count:,} cells, over the limit of {most:,} for such a table; save the "
            "numbers as .npy, which is read from disk in blocks."
        )


@dataclass(frozen=True)
class Places:
    """Where each row, or each column, is in the file: "line 3"."""

    unit: str
    numbers: np.ndarray

    def __getitem__(self, position: int) -> str:
        return f"{self.unit} {self.numbers[position]}"


class Body(NamedTuple):
    """The rows that follow the first ones."""

    frame: Any  # of pandas, with columns from 0 that hold numbers, or else anything
    lines: np.ndarray


@dataclass(frozen=True)
class Grid:
    """A rectangle with no empty rows or columns, and no title above it."""

    cells: Cells
    values: np.ndarray  # of float, NaN where a cell is no number
    gaps: np.ndarray  # of bool: cells that are empty, or say NA or the like
    rows: Places
    columns: Places
    notes: list[str]
    is_transposed: bool = False
    # What a format may settle by itself.
    header_rows: int | None = None
    is_all_x: bool = False  # whether each row is a sample, and each column of numbers a variable
    left_out: np.ndarray | None = None  # the samples that the file marks as excluded

    @classmethod
    def of(
        cls, head: list[Row], body: Body | None, notation: Notation, form: str, unit: str = "line"
    ) -> "Grid":
        cells, values, gaps, is_empty = _parsed(head, body, notation)
        lines = np.array([line for line, _ in head] + ([] if body is None else body.lines.tolist()))
        filled = np.count_nonzero(~is_empty, axis=1)
        if not len(rows := np.flatnonzero(filled)):
            raise ValueError("it is empty; pass a table with a row for each sample.")
        notes = [f"{form}, decimal {'point' if notation.decimal == '.' else 'comma'}"]
        if title := _title_rows(filled[rows], cells[rows[:2]]):
            notes.append(f"title skipped, up to {unit} {lines[rows[title - 1]]}")
        rows = rows[title:]
        lengths = (is_empty.shape[1] - np.argmin(is_empty[:, ::-1], axis=1))[rows]
        if len(rows) > 1 and not is_empty[rows[0], 0] and _commonest(lengths[1:]) == lengths[0] + 1:
            # R writes no header cell above its row names.
            for array in (cells.codes, values, gaps, is_empty):
                array[rows[0]] = np.roll(array[rows[0]], 1)
        columns = Places("column", 1 + np.arange(values.shape[1]))
        grid = cls(cells, values, gaps, Places(unit, lines), columns, notes)
        return grid.part(_as_run(rows), _as_run(np.flatnonzero(~is_empty[rows].all(axis=0))))

    def part(self, rows: Any, columns: Any) -> "Grid":
        return dataclasses.replace(
            self,
            cells=self.cells.part(rows).part(np.s_[:, columns]),
            values=self.values[rows][:, columns],
            gaps=self.gaps[rows][:, columns],
            rows=Places(self.rows.unit, self.rows.numbers[rows]),
            columns=Places(self.columns.unit, self.columns.numbers[columns]),
        )

    def write(self, where: Any, names: list[str]) -> None:
        self.cells.codes[where], self.values[where] = self.cells.add(names), np.nan
        self.gaps[where] = False

    def transposed(self) -> "Grid":
        notes = [*self.notes, "transposed: each column of the file is a sample"]
        headers = self.cells.codes[:, :_MOST_HEADERS]  # They need their text after all.
        numbers = self.values[:, :_MOST_HEADERS][headers == 0].tolist()
        headers[headers == 0] = self.cells.add([f"{number:.15g}" for number in numbers])
        return dataclasses.replace(
            self,
            cells=self.cells.transposed(),
            values=self.values.T,
            gaps=self.gaps.T,
            is_transposed=True,
            rows=self.columns,
            columns=self.rows,
            notes=notes,
        )

    def where(self, row: int, column: int) -> str:
        """The cell's place in the file, line first."""
        return ", ".join(
            sorted([self.rows[row], self.columns[column]], key=lambda at: at.startswith("col"))
        )


def _as_run(positions: np.ndarray) -> Any:
    """A slice if they have no gap, which takes no copy."""
    is_run = positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if is_run else positions


def _commonest(counts: np.ndarray) -> int:
    """Among equals, the first."""
    return int(counts[np.argmax(np.bincount(counts)[counts])])


def usual_width(widths: np.ndarray) -> int:
    """Of a sample's row. It is among the later ones, which a long title may outnumber."""
    later = widths[len(widths) // 2 :]
    return int(np.argmax(np.bincount(later, later**2.0)))


def _title_rows(filled: np.ndarray, first_two: np.ndarray) -> int:
    """Given each row's count of cells. A header may have an empty corner, but a title fills only a
    few cells."""
    typical = usual_width(filled)
    if typical == 2 and filled[:2].tolist() == [1, 2] and first_two[0, 0]:
        return int(not any(map(str.isdigit, "".join(first_two[1]))))
    return int(np.argmax(filled >= min(typical - 1, typical // 2 + 1)))


def _parsed(
    head: list[Row], body: Body | None, notation: Notation
) -> tuple[Cells, np.ndarray, np.ndarray, np.ndarray]:
    """Cells, values, gaps, and which cells are empty."""
    pandas, top = checks.optional_module("pandas", "cli"), len(head)
    frame = pandas.DataFrame() if body is None else body.frame
    width = max(frame.shape[1], 1, *(len(cells) for _, cells in head))
    values = np.empty((top + len(frame), width), order="F")
    values[:top] = values[:, frame.shape[1] :] = np.nan
    is_number = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], bool)
    for j, column in frame.items():
        values[top:, j] = column.to_numpy(float) if is_number[j] else 0
    in_words = ~is_number | np.isinf(values[top:, : len(is_number)]).any(axis=0)
    first = np.full((top, width), "", object)
    for row, (_, heading) in zip(first, head):
        row[: len(heading)] = heading
    later = frame.iloc[:, in_words].to_numpy(object, na_value="")
    codes, distinct = pandas.factorize(np.concatenate([[""], first.ravel(), later.ravel()]))
    texts = pandas.Series(distinct, dtype=object).astype(str).str.strip()
    is_gap, parsed = texts.str.lower().isin(GAPS).to_numpy(), notation.parse_all(texts)
    cells, gaps = Cells.numbers(values.shape), np.isnan(values)
    added, is_blank = cells.add(texts.to_numpy(object)), (texts == "").to_numpy()
    cells.codes[gaps], is_empty = added[0], gaps.copy("K")
    of_first, of_later = np.split(codes[1:], [first.size])
    for where, at in (
        (np.s_[:top], of_first.reshape(first.shape)),
        (np.s_[top:, np.flatnonzero(in_words)], of_later.reshape(later.shape)),
    ):
        cells.codes[where], values[where] = added[at], parsed[at]
        gaps[where], is_empty[where] = is_gap[at], is_blank[at]
    return cells, values, gaps, is_empty
