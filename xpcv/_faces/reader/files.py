"""Opening a file as named parts: its worksheets, its variables, or just itself."""

import contextlib
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._ground import checks
from . import containers, formats, worksheet
from .grid import MOST_CELLS, MOST_SLOW_CELLS, Grid, require_cells
from .numbers import Notation
from .request import TextOptions
from .text import read_text
from .words import fold

MB = 1_000_000
MOST_TEXT_BYTES = 1000 * MB
MOST_WORKBOOK_BYTES = 200 * MB  # once unpacked
MOST_ARRAY_BYTES = 2000 * MB  # For .mat and .npz, once unpacked. A .npy is mapped, and has none.
_WORKBOOKS = (".xlsx", ".xlsm")


def _limit(size: float, most: int) -> None:
    if size > most:
        raise ValueError(
            f"it holds {size / MB:,.0f} MB, over the limit of {most // MB:,} MB for its format; "
            "save the numbers as .npy, which is read from disk in blocks."
        )


def _unpacked_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


@contextlib.contextmanager
def _as(kind: str) -> Iterator[None]:
    """Readers of damaged files fail in many ways, and some warn of styles that do not matter."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"it cannot be read as {kind} ({error}); save it again, or as CSV."
        ) from None


class Source:
    """A file's parts by name. Each is read only when asked for, as a Grid or an array."""

    def __init__(self, path: Path, options: TextOptions) -> None:
        self.path, self.options = path, options
        self._read: dict[str, Any] = {}
        if not path.is_file():
            raise ValueError(
                f"{path}: {'it is a folder' if path.is_dir() else 'there is no such file'}; "
                "check the path."
            )
        with self._naming(str(path)):
            self.parts = self._list_parts(path.suffix.lower())

    @staticmethod
    @contextlib.contextmanager
    def _naming(source: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None

    def _list_parts(self, suffix: str) -> dict[str, Callable[[str], Any]]:
        path = self.path
        if suffix == ".npy":
            return {"": self._npy}
        if suffix == ".mat":
            import scipy.io

            _limit(path.stat().st_size, MOST_ARRAY_BYTES)
            with _as("a MATLAB file of version 7 or older"):
                variables = scipy.io.whosmat(path)
            _limit(sum(8.0 * math.prod(shape) for _, shape, _ in variables), MOST_ARRAY_BYTES)
            return {name: self._mat for name, _, _ in variables}
        if suffix not in (".npz", *_WORKBOOKS):
            _limit(path.stat().st_size, MOST_TEXT_BYTES)
            with open(path, "rb") as file:
                start = file.read(4096)
            if start.startswith(b"PAR1") and b"\0" in start:
                return {"": self._parquet}
            formats.refuse_if_no_text(path, start)
            return {"": lambda _: read_text(path, **vars(self.options))}
        with _as(suffix):
            size = _unpacked_size(path)
        _limit(size, MOST_ARRAY_BYTES if suffix == ".npz" else MOST_WORKBOOK_BYTES)
        if suffix == ".npz":
            with _as(suffix), np.load(path) as archive:
                return dict.fromkeys(archive.files, self._npz)
        with _as("xlsx"), worksheet.workbook(path) as book:
            return {sheet.title: self._worksheet for sheet in book.worksheets}

    def _npy(self, _: str) -> np.ndarray:
        with _as(".npy"):
            return np.load(self.path, mmap_mode="r")

    def _npz(self, name: str) -> np.ndarray:
        with _as(".npz"), np.load(self.path) as archive:
            return archive[name]

    def _mat(self, name: str) -> Grid | np.ndarray:
        import scipy.io

        with _as("a MATLAB file"):
            array = scipy.io.loadmat(self.path, variable_names=[name])[name]
        if array.dtype.names is not None:
            return containers.of_struct(array)
        return array.toarray() if hasattr(array, "toarray") else array

    def _parquet(self, _: str) -> Grid:
        parquet = checks.optional_module("pyarrow.parquet", "cli")
        with _as("Parquet"):
            about = parquet.read_metadata(self.path)
        require_cells(about.num_rows * about.num_columns, MOST_CELLS)
        with _as("Parquet"):
            frame = parquet.read_table(self.path).to_pandas(integer_object_nulls=True)
        return containers.of_frame(frame, self.options, "Parquet")

    def _worksheet(self, name: str) -> Grid:
        with _as("xlsx"):
            rows = worksheet.rows_of(self.path, name)
        if rows is None:
            raise ValueError(
                f"it spans over {MOST_SLOW_CELLS:,} cells, the limit; clear any stray cells."
            )
        cells = (cell for _, row in rows[1:] for cell in row)
        notation = Notation.of(cells, self.options.decimal, ".")
        return Grid.of(rows, None, notation, "worksheet", unit="row")

    def named(self, name: str) -> str | None:
        """The part with that name, whatever its case."""
        alike = [part for part in self.parts if part and fold(part) == fold(name)]
        return name if name and name in self.parts else alike[0] if alike else None

    def choose(self, option: str, given: str | None, usual: str) -> str:
        parts = self.named(usual if given is None else given)
        if parts is None and given is None and len(self.parts) == 1:
            [parts] = self.parts
        if parts is not None:
            return parts
        if "" in self.parts:
            raise ValueError(f"{self.path}: it has no sheets or variables; drop {option}.")
        lacks = f"it has no {given!r}, only" if given else "it holds"
        raise ValueError(
            f"{self.path}: {lacks} {checks.listing(self.parts) or 'nothing'}; name one "
            f"with {option}."
        )

    def title(self, part: str) -> str:
        return f"{self.path}[{part}]" if part else str(self.path)

    def read(self, part: str) -> Any:
        if part not in self._read:
            with self._naming(self.title(part)):
                self._read[part] = self.parts[part](part)
        return self._read[part]

    def sheets_with(self, names: list[str], numbers: int) -> list[str]:
        """The worksheets that have so many columns of numbers, and one of the names if any are
        given, along their top or their side."""
        holding, wanted = (
            [],
            {fold(piece) for name in names for piece in (name, *re.split("[,:]", name))},
        )
        for part in self.parts if self.path.suffix.lower() in _WORKBOOKS else ():
            try:
                grid = self.read(part)
            except ValueError:  # It is empty, or no table.
                continue
            edges = {fold(cell) for cell in (*grid.cells[:2].ravel(), *grid.cells[:, 0])}
            is_table = (
                np.count_nonzero(np.isfinite(grid.values[1:]).mean(axis=0) >= 0.5) >= numbers
                if len(grid.cells) > 1
                else False
            )
            if is_table and (not names or wanted & edges):
                holding.append(part)
        return holding
