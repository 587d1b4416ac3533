"""The cells of a text file or a worksheet, before any is given a meaning."""

import collections
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .cells import AS_NUMBER, Cells
from .numbers import Notation
from .words import GAPS

MOST_CELLS = 120_000_000
MOST_SLOW_CELLS = 30_000_000  # in a workbook, or in text that has to be read cell by cell
_CELLS_SNIFFED = 3000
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

    values: np.ndarray  # (first rows + lines, width), with the first rows left to be filled
    # Of each column that is not just numbers and gaps: texts, and each line's position among them.
    texts: dict[int, tuple[list[str], np.ndarray]]


class Rest(NamedTuple):
    """How to read what follows the first rows."""

    first_line: int
    sample: list[list[str]]  # of its rows
    read: Callable[[Notation, int, int], Body]  # given the shape of the first rows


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
        if rest is not None or len(body) > 10 * _CELLS_SNIFFED:
            body = np.random.default_rng(0).choice(body, _CELLS_SNIFFED)
        notation = Notation.of(body, decimal, usual)
        values = np.frompyfunc(notation.parse, 1, 1)(cells).astype(float)
        lines = np.array([line for line, _ in rows])
        body_read = Body(values, {}) if rest is None else rest.read(notation, *cells.shape)
        if rest is not None:
            more = np.arange(len(body_read.values) - len(rows))
            lines = np.concatenate([lines, rest.first_line + more])
        texts, values, gaps, is_empty = _joined(cells, values, body_read)
        used_rows, used = ~is_empty.all(axis=1), ~is_empty.all(axis=0)
        if not used_rows.all():
            values, gaps, lines = (own[used_rows] for own in (values, gaps, lines))
            texts = texts.part(used_rows)
        if not used.all():
            texts, values, gaps = texts.part(np.s_[:, used]), values[:, used], gaps[:, used]
        notes = [f"{form}, decimal {'point' if notation.decimal == '.' else 'comma'}"]
        if skipped:
            notes.append(f"title skipped, up to {unit} {skipped[-1][0]}")
        return cls(
            texts,
            values,
            gaps,
            Places(unit, lines),
            Places("column", 1 + np.flatnonzero(used)),
            notes,
        )

    def transposed(self) -> "Grid":
        notes = [*self.notes, "transposed: each column of the file is a sample"]
        headers = self.cells.codes[:, :_MOST_HEADERS]  # They need their text after all.
        numbers = self.values[:, :_MOST_HEADERS][headers == 0].tolist()
        headers[headers == 0] = self.cells.add([f"{own:.15g}" for own in numbers])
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


def _are_gaps(texts: list[str]) -> np.ndarray:
    found = np.fromiter(map(len, texts), int, len(texts)) <= max(map(len, GAPS))
    found[found] = [texts[i].lower() in GAPS for i in np.flatnonzero(found).tolist()]
    return found


def _joined(
    first: np.ndarray, first_values: np.ndarray, body: Body
) -> tuple[Cells, np.ndarray, np.ndarray, np.ndarray]:
    """Cells, values, gaps, and which cells are empty: of the first rows and then the body."""
    head, values = len(first), body.values
    values[:head] = first_values
    cells, is_empty = Cells.numbers(values.shape), ~np.isfinite(values)
    gaps, codes = is_empty.copy("K"), cells.codes[head:]
    gaps[:head][is_empty[:head]] = _are_gaps(first[is_empty[:head]].tolist())
    is_empty[:head] = first == ""
    empty, infinite = cells.add(["", "inf"])
    for j in set(np.flatnonzero(is_empty[head:].any(axis=0)).tolist()) - set(body.texts):
        is_infinite = np.isinf(values[head:, j])
        codes[is_empty[head:, j], j], values[head:, j][is_infinite] = empty, np.nan
        codes[is_infinite, j], gaps[head:, j][is_infinite] = infinite, False
    start, every = len(cells.texts), [text for texts, _ in body.texts.values() for text in texts]
    given = cells.add(every)
    given[cells.texts[start:] == np.array(AS_NUMBER, object)] = 0
    is_gap, is_blank = _are_gaps(every), cells.texts[start:] == ""
    offset = 0
    for j, (texts, positions) in body.texts.items():
        codes[:, j] = given[offset:][positions]
        gaps[head:, j], is_empty[head:, j] = (
            is_gap[offset:][positions],
            is_blank[offset:][positions],
        )
        offset += len(texts)
    cells.codes[:head] = cells.add(first)
    return cells, values, gaps, is_empty


def _name_the_row_names(header: list[str], rows: list[list[str]]) -> None:
    """R writes no header cell above its row names; put an empty one there."""

    def length(cells: list[str]) -> int:
        return next(len(cells) - j for j, cell in enumerate(reversed(cells)) if cell)

    lengths = collections.Counter(length(cells) for cells in rows)
    if lengths and header[0] and lengths.most_common(1)[0][0] == length(header) + 1:
        header.insert(0, "")
