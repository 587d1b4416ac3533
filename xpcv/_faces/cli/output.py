"""Printing results, and writing files whole or not at all."""

import csv
import dataclasses
import io
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.files import replacing, require_writable
from ..._ground.libraries import to_host
from ..._methods.result import Columns
from ..reader.numbers import loose_number

_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14  # of a worksheet
_OTHER_FORMATS = ".xls .xlsm .xlsb .ods .mat .npy .npz .json .html .pdf .parquet .gz .zip .xpcv"


def printable(text: Any) -> str:
    """Control characters in a label must not drive the terminal."""
    return re.sub(
        r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]", "\N{REPLACEMENT CHARACTER}", str(text)
    )


def one_line(text: Any) -> str:
    return printable(" ".join(str(text).split()))


def fields_of(result: Any) -> dict[str, Any]:
    """A result's public fields by their own names."""
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    names += ["model"] if "model" not in names and hasattr(result, "model") else []
    return {name: getattr(result, name) for name in names}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those are None."""
    if dataclasses.is_dataclass(value):
        value = fields_of(value)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            value = np.where(np.isfinite(value), value, np.array(None))
        return value.tolist()
    if hasattr(value, "shape"):  # On another device.
        return _plain(to_host(value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(result: Any) -> str:
    return json.dumps(_plain(result), allow_nan=False)


class Heading(str):
    """The name of a column that another may share."""

    __eq__, __hash__ = object.__eq__, object.__hash__


def _as_text(label: Any) -> str:
    """A spreadsheet would run a label that starts like a formula."""
    text = str(label)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and math.isnan(loose_number(text)) else text


def _rows(columns: Columns) -> Iterator[list[Any]]:
    """The header, and then plain values with None for a gap."""
    yield list(map(str, columns))
    for row in zip(
        *(
            np.asarray(column, object if isinstance(column, list) else None).tolist()
            for column in columns.values()
        )
    ):
        yield [
            None
            if cell != cell
            else cell
            if cell is None or isinstance(cell, int | float)
            else str(cell)
            for cell in row
        ]


def _as_workbook(columns: Columns) -> bytes:
    openpyxl = checks.optional_module("openpyxl", "cli")
    size = len(next(iter(columns.values()))) + 1, len(columns)
    if size[0] > _MOST_ROWS or size[1] > _MOST_COLUMNS:
        raise ValueError(
            f"A table of {size[0]:,} x {size[1]:,} is too large for xlsx; write a .csv."
        )
    book, out = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("xpcv")

    def cell(value: Any) -> Any:
        if not isinstance(value, str) and not (isinstance(value, float) and math.isinf(value)):
            return value
        written = openpyxl.cell.WriteOnlyCell(sheet, printable(value))
        written.data_type = "s"  # Text, even if it starts like a formula.
        return written

    for row in _rows(columns):
        sheet.append(list(map(cell, row)))
    book.save(out)
    return out.getvalue()


def as_table_file(columns: Columns, path: Path) -> bytes:
    """In the format that the name promises."""
    if path.suffix.lower() == ".xlsx":
        return _as_workbook(columns)
    out = io.StringIO()
    delimiter = "\t" if path.suffix.lower() in (".tsv", ".tab") else ","
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    writer.writerows(
        [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in _rows(columns)
    )
    text = out.getvalue()  # Excel shows accents only after a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def check_targets(targets: dict[str, Path], inputs: list[Path], tables: list[str]) -> None:
    """Refuse, before any work is done, what could not or must not be written."""
    seen = [(path, "an input") for path in inputs]
    for option, path in targets.items():
        for other, role in seen:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(
                    f"{option} {path} is also {role}, and would overwrite it; choose another name."
                )
        if not path.resolve().parent.is_dir() or (path.exists() and not path.is_file()):
            raise ValueError(
                f"{option} {path} is not a file in a folder that exists; choose another name."
            )
        if option in tables and path.suffix.lower() in _OTHER_FORMATS.split():
            raise ValueError(
                f"{option} {path} names a format that is not written; use .csv, .tsv or .xlsx."
            )
        require_writable(path)
        seen.append((path, option))


def write_whole(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
