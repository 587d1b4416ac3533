"""The cells of a worksheet."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._ground import checks
from .grid import MOST_SLOW_CELLS, Row
from .words import NO_RESULT


@contextlib.contextmanager
def workbook(path: Path, values: bool = True) -> Iterator[Any]:
    """With the stored ``values`` of its formulas, or with the formulas."""
    openpyxl = checks.optional_module("openpyxl", "cli")
    with open(path, "rb") as file:
        yield openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _cells(path: Path, name: str, values: bool) -> Iterator[tuple[int, Any]]:
    with workbook(path, values) as book:
        sheet = book[name]
        sheet.reset_dimensions()  # The size that a file declares may be any.
        yield from enumerate(sheet.iter_rows(), 1)


def _text(value: Any) -> str:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return "" if value is None else str(int(value) if is_whole else value).strip()


def rows_of(path: Path, name: str) -> list[Row] | None:
    """Those that are not empty; None if they span too many cells."""
    rows, blank, width = {}, set(), 0
    for number, cells in _cells(path, name, values=True):
        texts = [_text(cell.value) for cell in cells]
        # A formula that gave "" has the type of text. One that was never worked out has none.
        stored = ((j, cell) for j, cell in enumerate(cells) if hasattr(cell, "row"))
        blank |= {(number, j) for j, cell in stored if cell.value is None and cell.data_type == "n"}
        if any(texts):
            rows[number] = texts[: max(j for j, text in enumerate(texts) if text) + 1]
            width = max(width, len(rows[number]))
        if max(len(rows) * width, len(blank)) > MOST_SLOW_CELLS:
            return None
    for number, cells in _cells(path, name, values=False) if blank else ():
        for j, cell in enumerate(cells):
            if cell.data_type == "f" and (number, j) in blank:
                row = rows.setdefault(number, [])
                row += [""] * (j + 1 - len(row))
                row[j] = NO_RESULT
    return sorted(rows.items())
