"""The cells of a text file or a worksheet, before any is given a meaning."""

import collections
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .numbers import Notation
from .words import GAPS

MOST_CELLS = 120_000_000
MOST_SLOW_CELLS = 30_000_000  # in a workbook, or in text that has to be read cell by cell
AS_NUMBER = "\0"  # In place of the text of a cell that was read straight to a number.
_CELLS_SNIFFED = 30_000
_MOST_HEADERS = 6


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
    """The rest of a large file."""

    values: np.ndarray  # (lines, width)
    texts: dict[int, np.ndarray]  # of the columns that are not just numbers and gaps


class Rest(NamedTuple):
    """How to read what follows the first rows."""

    first_line: int
    sample: list[list[str]]  # of its rows
    read: Callable[[Notation, int], Body]  # given the width


@dataclass(frozen=True)
class Grid:
    """A rectangle with no empty rows or columns, and no title above it."""

    cells: np.ndarray  # of str
    values: np.ndarray  # of float, NaN where a cell is no number
    gaps: np.ndarray  # of bool: cells that are empty, or say NA or the like
    rows: Places
    columns: Places
    notes: list[str]
    is_transposed: bool = False

    @classmethod
    def of(
        cls,
        rows: list[tuple[int, list[str]]],
        form: str,
        decimal: str | None,
        usual: str | None,
        unit: str = "line",
        rest: Rest | None = None,
    ) -> "Grid":
        """From numbered rows of cells. ``usual`` is as in ``Notation.of``."""
        rows = [(line, cells) for line, cells in rows if any(cells)]
        if not rows:
            raise ValueError("it is empty; pass a table with a row for each sample.")
        filled = [
            sum(map(bool, cells))
            for cells in [own for _, own in rows] + (rest.sample if rest else [])
        ]
        typical = collections.Counter(filled[len(filled) // 2 :]).most_common(1)[0][0]
        # A header may have an empty corner, but a title fills only a few cells.
        start = next(
            i for i, count in enumerate(filled) if count >= min(typical - 1, typical // 2 + 1)
        )
        if (
            typical == 2
            and start == 0
            and filled[:2] == [1, 2]
            and rows[0][1][0]
            and not any(map(str.isdigit, "".join(rows[1][1])))
        ):
            start = 1
        skipped, rows = rows[:start], rows[start:]
        sample = [] if rest is None else rest.sample
        _name_the_row_names(rows[0][1], [cells for _, cells in rows[1:]] + sample)
        width = max(map(len, [cells for _, cells in rows] + sample))
        require_cells(width * len(rows), MOST_SLOW_CELLS)
        cells = np.full((len(rows), width), "", dtype=object)
        for row, (_, own) in zip(cells, rows):
            row[: len(own)] = own
        body = np.concatenate([cells[1:].ravel(), *(np.array(own, object) for own in sample)])
        if len(body) > _CELLS_SNIFFED:
            body = np.random.default_rng(0).choice(body, _CELLS_SNIFFED)
        notation = Notation.of(body, decimal, usual)
        values = np.frompyfunc(notation.parse, 1, 1)(cells).astype(float)
        lines, is_filled = np.array([line for line, _ in rows]), cells != ""
        gaps = _gaps(cells, values)
        if rest is not None:
            more = rest.read(notation, width)
            lines = np.concatenate([lines, rest.first_line + np.arange(len(more.values))])
            cells, values, gaps, is_filled = _joined(cells, values, gaps, more)
        used_rows, used = is_filled.any(axis=1), is_filled.any(axis=0)
        if not used_rows.all():
            cells, values, gaps, lines = (own[used_rows] for own in (cells, values, gaps, lines))
        if not used.all():
            cells, values, gaps = (own[:, used] for own in (cells, values, gaps))
        notes = [f"{form}, decimal {'point' if notation.decimal == '.' else 'comma'}"]
        if skipped:
            notes.append(f"title skipped, up to {unit} {skipped[-1][0]}")
        return cls(
            cells,
            values,
            gaps,
            Places(unit, lines),
            Places("column", 1 + np.flatnonzero(used)),
            notes,
        )

    def transposed(self) -> "Grid":
        notes = [*self.notes, "transposed: each column of the file is a sample"]
        headers = self.cells[:, :_MOST_HEADERS]  # They need their text after all.
        is_number = headers == np.array(AS_NUMBER, object)
        headers[is_number] = [f"{own:.15g}" for own in self.values[:, :_MOST_HEADERS][is_number]]
        return dataclasses.replace(
            self,
            cells=self.cells.T,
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


def _gaps(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    gaps = np.isnan(values)
    gaps[gaps] = [cell.lower() in GAPS for cell in cells[gaps].tolist()]
    return gaps


def _joined(
    cells: np.ndarray, values: np.ndarray, gaps: np.ndarray, body: Body
) -> tuple[np.ndarray, ...]:
    """Cells, values, gaps, and which cells are filled: of the first rows and then the body."""
    head, shape = len(cells), (len(cells) + len(body.values), cells.shape[1])
    out = [np.empty(shape, dtype, "F") for dtype in (object, float, bool, bool)]
    no_number = ~np.isfinite(body.values)
    for whole, first, rest in zip(
        out, (cells, values, gaps, cells != ""), (AS_NUMBER, body.values, no_number, ~no_number)
    ):
        whole[:head], whole[head:] = first, rest
    cells, values, gaps, is_filled = (own[head:] for own in out)
    for j in np.flatnonzero(no_number.any(axis=0)).tolist():
        is_infinite = np.isinf(values[:, j])
        cells[no_number[:, j], j], values[is_infinite, j] = "", np.nan
        cells[is_infinite, j], gaps[is_infinite, j] = "inf", False
    for j, texts in body.texts.items():
        cells[:, j], is_filled[:, j] = texts, texts != ""
        gaps[:, j] = _gaps(texts, values[:, j])
    return tuple(out)


def _name_the_row_names(header: list[str], rows: list[list[str]]) -> None:
    """R writes no header cell above its row names; put an empty one there."""

    def length(cells: list[str]) -> int:
        return next(len(cells) - j for j, cell in enumerate(reversed(cells)) if cell)

    lengths = collections.Counter(length(cells) for cells in rows)
    if lengths and header[0] and lengths.most_common(1)[0][0] == length(header) + 1:
        header.insert(0, "")
