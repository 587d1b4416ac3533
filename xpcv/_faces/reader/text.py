"""A delimited text file as a grid. Its first lines, which hold any title and headers, show how it
is laid out; one call of pandas parses all the others."""

import csv
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..._ground import checks
from .grid import MOST_CELLS, Body, Grid, Row, require_cells, usual_width
from .numbers import Notation, loose_number
from .request import TextOptions
from .words import GAPS

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
# What spreadsheets and instruments write, the surest first. Among more, a few accents in a table of
# numbers would be left to chance.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
_LINES_SNIFFED = 12  # for the separator
_CELLS_SNIFFED = 4000  # for the decimal mark
_FULL_LINES_FIRST = 6
_READ_AT_ONCE = 1 << 18  # characters
_GAP_SPELLINGS = sorted({form for gap in GAPS for form in (gap, gap.upper())} | {"NaN"})


def _decoded(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and how to describe its encoding."""
    if encoding is not None:
        try:
            return raw.decode(encoding), encoding
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"--encoding {encoding} fails ({error}); try another.") from None
    normalizer = checks.optional_module("charset_normalizer", "cli")
    matches = normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    if (
        match := min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    ) is None:
        raise ValueError("it is not UTF-8, UTF-16 or Western text; name the file's --encoding.")
    guessed = " (a guess; see --encoding)" * (match.encoding == "cp1252")
    return str(match), match.encoding.replace("_", "-") + guessed


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, with the line it ends on."""
    ended = ((line.strip() if separator == " " else line) + "\n" for line in lines)
    reader, line = csv.reader(ended, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield (line := reader.line_num), [cell.strip() for cell in cells]
    except csv.Error:
        raise _open_quote(line + 1) from None


def _open_quote(line: int) -> ValueError:
    return ValueError(f"line {line} has an endless cell; close its quote, or pass --separator.")


def _cells(lines: Iterable[str], separator: str) -> list[str]:
    """Of lines that are each taken alone."""
    rows = (cells for line in lines for _, cells in _records([line], separator))
    return [cell for cells in rows for cell in cells if cell]


def _guess_separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which the last lines are most like numbers."""
    numeric = (line[:4000] for line in reversed(lines) if re.search(r"\d", line))
    sample = list(itertools.islice(numeric, _LINES_SNIFFED))

    def is_number(cell: str) -> bool:
        return not math.isnan(loose_number(re.sub(r"[.,\s'](?=\d{3}\b)", "", cell, count=3)))

    def likeness(separator: str) -> float:
        cells = _cells(sample, separator) if any(separator in line for line in sample) else []
        return sum(map(len, filter(is_number, cells))) / max(sum(map(len, cells)), 1)

    scores = {separator: likeness(separator) for separator in SEPARATORS}
    if decimal == "," and not any('"' in line for line in sample):
        scores[","] = 0.0
    best = max(scores.values())
    if best == 0:  # One column, or no numbers to go by.
        return next((s for s in "\t;|," if s in "".join(lines[:100]) and s != decimal), "\t")
    # Spaces and commas also stand inside cells, so the rarer separators win a close call.
    return next(separator for separator, score in scores.items() if score > 0.8 * best)


def _require_two_columns(lines: list[str]) -> None:
    header, *rest = list(filter(str.strip, lines)) or [""]
    are_digits = all(re.fullmatch(r" *-?\d+(,\d*)? *", line) for line in rest)
    if "," not in header and are_digits and any("," in line for line in rest):
        raise ValueError(
            "its commas could part two columns or be decimal marks; pass --decimal , or "
            "--separator ,"
        )


def _notation(lines: list[str], separator: str, width: int, decimal: str | None) -> Notation:
    """From lines all over the file; if those leave it open, from every line."""
    comma = '"' if separator == "," else ","
    marked = [line for line in lines if "." in line or comma in line]
    usual, step = None if separator == ";" else ".", 1 + len(marked) * width // _CELLS_SNIFFED
    try:
        return Notation.of(_cells(marked[step // 2 :: step], separator), decimal, usual)
    except ValueError:
        return Notation.of(_cells(marked, separator), decimal, usual)


def _head(lines: list[str], separator: str, widths: np.ndarray) -> tuple[list[Row], int]:
    """The records up to the first few that are as full as a sample's, and their lines."""
    rows, end, full, usual = [], 0, 0, usual_width(widths)
    for last, cells in _records(lines, separator):
        rows.append((end + 1, cells))
        if any("\n" in cell and 2 * cell.count(separator) > usual > 2 for cell in cells):
            raise _open_quote(end + 1)
        end, full = last, full + (2 * sum(map(bool, cells)) >= usual)
        if full >= _FULL_LINES_FIRST:
            break
    return rows, end


class _Stream(io.TextIOBase):
    """Lines as a file, with no copy of them all."""

    def __init__(self, lines: list[str]) -> None:
        self._lines, self._at_once = iter(lines), 1 + _READ_AT_ONCE // (1 + len(lines[0]) + 100)

    def read(self, size: int | None = -1) -> str:
        lines = list(itertools.islice(self._lines, self._at_once))
        return "\n".join([*lines, ""]) if lines else ""


def _as_written(cell: object, decimal: str) -> str:
    """pandas reads in parts, so a column with a word in one has numbers from the others."""
    return cell if isinstance(cell, str) else str(cell).replace(".", decimal)


def _body(
    lines: list[str], first_line: int, separator: str, decimal: str, width: int, spelt: list[int]
) -> Body:
    """The ``spelt`` columns stay text, as do those with a cell that is no number and no gap."""
    pandas = checks.optional_module("pandas", "cli")
    is_spelt = set(spelt)
    try:
        with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
            frame = pandas.read_csv(
                _Stream(lines),
                sep=r"\s+" if separator == " " else separator,
                decimal=decimal if decimal != separator else "\x01",
                header=None,
                names=range(width),
                converters=dict.fromkeys(spelt, "{} ".format),  # With a space, NA is no gap.
                na_values=_GAP_SPELLINGS,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pandas.errors.ParserError:
        frame = None
    for j in () if frame is None else set(np.flatnonzero(frame.dtypes == "object")) - is_spelt:
        frame[j] = frame[j].map(lambda cell: _as_written(cell, decimal), "ignore")
    if frame is not None and len(frame) == len(lines):
        return Body(frame, first_line + np.arange(len(lines)))
    # Some cells hold line breaks. Those that hold most of a row come from a stray quote.
    starts = [first_line]
    for last, cells in _records(lines, separator):
        if any("\n" in cell and 2 * cell.count(separator) >= width - 1 for cell in cells):
            raise _open_quote(starts[-1])
        starts.append(first_line + last)
    if frame is None or len(frame) != len(starts) - 1:
        raise _open_quote(starts[-2])
    return Body(frame, np.array(starts[:-1]))


def _names_a_row(lines: list[str], separator: str, options: TextOptions) -> bool:
    """As labels are named in a table with a sample in each column."""
    firsts = (line[: line.find(separator)].strip('"') for line in lines if not line[:1].isdigit())
    return bool(options.labels) and any(map(options.names_labels, firsts))


def read_text(
    path: Path,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    labels: frozenset[str] = frozenset(),
) -> Grid:
    """The arguments are the fields of ``TextOptions``."""
    options = TextOptions(encoding, separator, decimal, labels)
    text, encoding = _decoded(path.read_bytes(), encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} has a NUL byte; remove it, or if the file is UTF-16 with no byte-order "
            "mark, pass --encoding utf-16-le or utf-16-be."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    lines = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
    del text
    if hint := re.fullmatch(r'"?sep=(.)"?[ ,;\t]*', lines[0], re.IGNORECASE):  # Excel's own line.
        lines[0], separator = "", separator or hint[1]
    if separator is None:
        separator = _guess_separator(lines, decimal)
        if separator == ",":
            _require_two_columns(lines)
    # A separator within quotes adds a column that stays empty.
    if separator == " ":
        widths = np.fromiter((len(line.split()) for line in lines), int, len(lines))
    else:
        widths = 1 + np.array([line.count(separator) for line in lines])
    require_cells(len(lines) * int(widths.max()), MOST_CELLS)
    head, end = _head(lines, separator, widths)
    width = max(int(widths.max()), *(len(cells) for _, cells in head))
    first = next((i for i, line in enumerate(lines) if 2 * widths[i] > width), 0)
    notation = _notation(lines[first + 1 :], separator, width, options.decimal)
    rest, body = lines[end:], None
    if any(line.strip() for line in rest):
        is_across = _names_a_row(rest, separator, options)
        spelt = list(range(width)) if is_across else options.spelt_columns(head, width)
        body = _body(rest, end + 1, separator, notation.decimal, width, spelt)
    form = f"{encoding}, {SEPARATORS.get(separator, repr(separator))}-separated"
    return Grid.of(head, body, notation, form)
