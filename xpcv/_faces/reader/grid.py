"""The cells of a text file or a worksheet, before any is given a meaning."""

import collections
import dataclasses
from dataclasses import dataclass

import numpy as np

from .numbers import Notation

MOST_CELLS = 30_000_000
_CELLS_SNIFFED = 200_000


@dataclass(frozen=True)
class Grid:
    """A rectangle with no empty rows or columns, and no title above it."""

    cells: np.ndarray  # of str
    values: np.ndarray  # of float, NaN where a cell is no number
    rows: list[str]  # Where each row is in the file, such as "line 3".
    columns: list[str]
    notes: list[str]

    @classmethod
    def of(
        cls,
        rows: list[tuple[int, list[str]]],
        form: str,
        decimal: str | None,
        usual: str | None,
        unit: str = "line",
    ) -> "Grid":
        """From numbered rows of cells. ``usual`` is as in ``Notation.of``."""
        rows = [(line, cells) for line, cells in rows if any(cells)]
        if not rows:
            raise ValueError("it is empty; pass a table with a row for each sample.")
        filled = [sum(map(bool, cells)) for _, cells in rows]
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
        _name_the_row_names(rows)
        width = max(len(cells) for _, cells in rows)
        if width * len(rows) > MOST_CELLS:
            raise ValueError(
                f"it has over {MOST_CELLS:,} cells, the limit for a table; save it as .npy."
            )
        cells = np.full((len(rows), width), "", dtype=object)
        for row, (_, own) in zip(cells, rows):
            row[: len(own)] = own
        used = np.flatnonzero((cells != "").any(axis=0))
        cells = cells[:, used]
        body = cells[1:].ravel()
        step = len(body) // _CELLS_SNIFFED + 1
        notation = Notation.of(
            body if step == 1 else np.random.default_rng(0).choice(body, _CELLS_SNIFFED),
            decimal,
            usual,
        )
        values = np.frompyfunc(notation.parse, 1, 1)(cells).astype(float)
        notes = [f"{form}, decimal {'point' if notation.decimal == '.' else 'comma'}"]
        if skipped:
            notes.append(f"title skipped, up to {unit} {skipped[-1][0]}")
        return cls(
            cells,
            values,
            [f"{unit} {line}" for line, _ in rows],
            [f"column {j + 1}" for j in used],
            notes,
        )

    def transposed(self) -> "Grid":
        notes = [*self.notes, "transposed: each column of the file is a sample"]
        return dataclasses.replace(
            self,
            cells=self.cells.T,
            values=self.values.T,
            rows=self.columns,
            columns=self.rows,
            notes=notes,
        )

    def where(self, row: int, column: int) -> str:
        """The cell's place in the file, line first."""
        return ", ".join(
            sorted([self.rows[row], self.columns[column]], key=lambda at: at.startswith("col"))
        )


def _name_the_row_names(rows: list[tuple[int, list[str]]]) -> None:
    """R writes no header cell above its row names; put an empty one there."""

    def length(cells: list[str]) -> int:
        return max(j for j, cell in enumerate(cells) if cell) + 1

    header = rows[0][1]
    lengths = collections.Counter(length(cells) for _, cells in rows[1:])
    if lengths and header[0] and lengths.most_common(1)[0][0] == length(header) + 1:
        header.insert(0, "")
