"""Named columns with a row per sample, from a grid or from an array."""

import abc
import math
import unicodedata

import numpy as np

from ..._ground import checks
from ..._ground.inputs import first_true
from .grid import Grid
from .numbers import loose_number


def fold(name: str) -> str:
    """A name without its case, its spacing, or the way its accents were typed."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class Sheet(abc.ABC):
    source: str  # The file, and the sheet or variable in it.
    names: list[str]  # Empty where a column has no header.
    notes: list[str]
    n: int
    has_header: bool

    @abc.abstractmethod
    def numbers(self, columns: list[int]) -> np.ndarray:
        """(n, len(columns)), or an error that names the first bad cell."""

    @abc.abstractmethod
    def texts(self, column: int) -> list[str]: ...

    @abc.abstractmethod
    def numeric_columns(self) -> list[int]: ...

    def label(self, column: int) -> str:
        return self.names[column] or f"@{column + 1}"

    def labels_of(self, column: int) -> list[str]:
        """A column of labels, none of them missing."""
        return self.texts(column)

    def matches(self, name: str) -> list[int]:
        name = name.strip()
        if name.startswith("@") and name[1:].isdecimal():
            return [int(name[1:]) - 1] if 1 <= int(name[1:]) <= len(self.names) else []
        found = [j for j, own in enumerate(self.names) if own == name]
        found = found or [j for j, own in enumerate(self.names) if fold(own) == fold(name)]
        if not found and not math.isnan(value := loose_number(name)):
            found = [j for j, own in enumerate(self.names) if loose_number(own) == value]
        return found if name else []

    def find(self, option: str, name: str) -> int:
        found = self.matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            places = " or ".join(f"@{j + 1}" for j in found[:4])
            raise ValueError(
                f"{self.source}: {option} {name!r} names {len(found)} columns; pass {places}."
            )
        known = checks.listing([self.label(j) for j in range(len(self.names))], 12)
        raise ValueError(f"{self.source}: {option} {name!r} is not a column; there are {known}.")

    def select(self, option: str, specifications: list[str]) -> list[int]:
        """Columns by name, by ``@position``, by ``first:last``, or by lists of those."""
        columns: list[int] = []
        for whole in specifications:
            for part in [whole] if self.matches(whole) else whole.split(","):
                first, colon, last = part.partition(":")
                if not colon or self.matches(part):
                    columns.append(self.find(option, part))
                    continue
                start = self.find(option, first) if first else 0
                stop = self.find(option, last) if last else len(self.names) - 1
                columns += range(min(start, stop), max(start, stop) + 1)
        return list(dict.fromkeys(columns))


class GridSheet(Sheet):
    def __init__(self, source: str, grid: Grid, header_rows: int, names_row: int) -> None:
        self.source, self.grid, self.start = source, grid, header_rows
        self.has_header, self.n = header_rows > 0, len(grid.cells) - header_rows
        self.names = [""] * grid.cells.shape[1]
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

    def _refuse(self, row: int, column: int, wanted: str) -> ValueError:
        cell = self.grid.cells[self.start + row, column]
        what = f"has {cell[:40]!r}" if cell else "is empty"
        return ValueError(
            f"{self.source}: {self.grid.where(self.start + row, column)} ({self.label(column)}) "
            f"{what}, but must be {wanted}; correct the cell or remove the sample."
        )

    def numbers(self, columns: list[int]) -> np.ndarray:
        values = self.grid.values[self.start :, columns]
        if not np.isfinite(values).all():
            row, column = first_true(~np.isfinite(values))
            raise self._refuse(row, columns[column], "a number")
        return values

    def texts(self, column: int) -> list[str]:
        return list(self.grid.cells[self.start :, column])

    def labels_of(self, column: int) -> list[str]:
        texts = self.texts(column)
        if "" in texts:
            raise self._refuse(texts.index(""), column, "a label")
        return texts

    def numeric_columns(self) -> list[int]:
        return np.flatnonzero(
            np.isfinite(self.grid.values[self.start :]).mean(axis=0) >= 0.5
        ).tolist()

    def require_no_stray_cells(self) -> None:
        """A cell beyond the header means that its row has slipped out of line."""
        body = self.grid.cells[self.start :] != ""
        for column in np.flatnonzero(body.mean(axis=0) < 0.5):
            if not self.names[column] and column > 0 and body[:, column].any():
                where = self.grid.where(self.start + int(np.argmax(body[:, column])), int(column))
                raise ValueError(
                    f"{self.source}: {where} is a cell that most rows lack and no header names; "
                    "remove it, or look for a stray separator."
                )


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

    def numbers(self, columns: list[int]) -> np.ndarray:
        if self.array.dtype.kind not in "biuf":
            raise ValueError(
                f"{self.source}: it holds {self.array.dtype} values; pass real numbers."
            )
        # Whole, a memory-mapped array stays on disk, and the library itself names bad cells.
        return self.array if columns == list(range(len(self.names))) else self.array[:, columns]

    def texts(self, column: int) -> list[str]:
        cells = self.array[:, column].tolist()
        return [
            f"{cell:.15g}" if isinstance(cell, float) else str(np.squeeze(cell)) for cell in cells
        ]

    def numeric_columns(self) -> list[int]:
        return list(range(len(self.names)))
