"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

_MINUS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
_SPACES = (
    " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
)
_LOOSE = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_UNIT = re.compile(r"[ _]*[(\[]?(nm|[uμ]m|cm\^?-?1|1/cm|ppm)[)\]]?$", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}


def _grouped(marks: str, decimal: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+([{decimal}]\d*)?", re.ASCII)


_BY_SPACES = {mark: _grouped(_SPACES, mark) for mark in _OTHER}
_BY_OTHER_MARK = {mark: _grouped(other, mark) for mark, other in _OTHER.items()}


def loose_number(cell: str) -> float:
    """The cell's value with either decimal mark, or NaN. Fit for headers and for sniffing."""
    cell = cell.translate(_MINUS)
    return float(cell.replace(",", ".")) if _LOOSE.fullmatch(cell) else math.nan


def axis_value(name: str) -> float:
    """The number that a header is, however it is spelt and with or without a unit; or NaN."""
    if not math.isnan(value := loose_number(name)):
        return value
    name = _UNIT.sub("", unicodedata.normalize("NFKC", name).translate(_MINUS).strip())
    return loose_number(re.sub(rf"(?<=\d)[{_SPACES}](?=\d{{3}}(\D|$))", "", name))


@dataclass(frozen=True)
class Notation:
    decimal: str
    grouped: bool  # Whether the other mark separates thousands.

    @classmethod
    def of(cls, cells: Iterable[str], given: str | None, usual: str | None) -> "Notation":
        """``usual`` is the mark to assume if the cells themselves allow both; None to refuse."""
        certain, both, unsure = {".": 0, ",": 0}, {".": 0, ",": 0}, {}
        for cell in cells:
            cell = cell.translate(_MINUS)
            for mark, other in _OTHER.items():
                if mark not in cell:
                    continue
                if other in cell:
                    both[mark] += bool(_BY_OTHER_MARK[mark].fullmatch(cell))
                elif _BY_OTHER_MARK[other].fullmatch(cell):  # Like 1,234.
                    unsure[mark] = cell
                else:
                    certain[mark] += bool(
                        _LOOSE.fullmatch(cell) or _BY_SPACES[mark].fullmatch(cell)
                    )
        votes = {mark: certain[mark] + both[mark] for mark in _OTHER}
        if given is not None:
            return cls(given, both[given] > 0 or not certain[_OTHER[given]])
        if any(votes.values()):
            decimal = max(votes, key=votes.__getitem__)
            return cls(decimal, both[decimal] > 0)
        for mark, cell in unsure.items():
            if mark != usual:
                raise ValueError(
                    f"{cell!r} could have a decimal mark or a thousands separator, and no cell "
                    "settles which; pass --decimal . or --decimal ,"
                )
        return cls(".", False)

    def parse_all(self, cells: Any) -> np.ndarray:
        """``parse`` of a pandas Series of text. One cell with both marks shows that they group."""
        mark = re.escape(self.decimal)
        is_plain = cells.str.fullmatch(
            rf"-?[0-9]+({mark}[0-9]*)?([eE][-+]?[0-9]{{1,2}})?"
        ).to_numpy()
        values = np.full(len(cells), np.nan)
        values[is_plain] = cells[is_plain].str.replace(",", ".").astype(float)
        others = cells[~is_plain & ~cells.str.match("[A-Za-z]").to_numpy()]
        both = (text for text in others if self.decimal in text)
        grouped = self.grouped or any(map(_BY_OTHER_MARK[self.decimal].fullmatch, both))
        values[others.index] = list(map(Notation(self.decimal, grouped).parse, others))
        return np.where(np.isinf(values), np.nan, values)

    def parse(self, cell: str) -> float:
        """The cell's value, or NaN if it is not a finite number."""
        if cell[:1].isalpha():  # Most ids and labels, and with them "inf" and "nan".
            return math.nan
        other = _OTHER[self.decimal]
        if other not in cell and "_" not in cell:
            try:
                value = float(cell.replace(",", "."))
            except ValueError:
                pass
            else:
                return value if math.isfinite(value) else math.nan
        cell = cell.translate(_MINUS)
        if _BY_SPACES[self.decimal].fullmatch(cell) or (
            self.grouped and _BY_OTHER_MARK[self.decimal].fullmatch(cell)
        ):
            cell = re.sub(f"[{_SPACES}{other}]", "", cell)
        return math.nan if other in cell else loose_number(cell)
