"""A delimited text file as a grid of cells."""

import codecs
import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._ground import checks
from .grid import MOST_CELLS, MOST_SLOW_CELLS, Body, Grid, Rest, require_cells
from .large_text import read_body
from .numbers import Notation, loose_number

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)")
_LINES_SNIFFED = 12
LARGE = 200_000  # characters, from which most of a file is left to pandas
_BLOCK = 1 << 18  # bytes
_FULL_ROWS_FIRST = 6  # They hold any headers, and are read cell by cell.


def _guess_encoding(raw: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is certain."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name, True
    start = raw[:4096]
    if start.count(0) > len(start) / 3:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"), True
    try:
        raw.isascii() or raw.decode("utf-8")
    except UnicodeDecodeError:
        damaged = raw.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", damaged)) > damaged.count("\ufffd"):
            return "utf-8", True  # With a stray byte, which decoding will point to.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
            return "cp1252", False  # A few accents are too little to tell code pages apart.
        # The numbers say nothing of the code page, and would drown out the few words that do.
        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[: 1 << 20]))
        matches = checks.optional_module("charset_normalizer", "cli").from_bytes(words)
        fitting = [name for match in matches for name in match.could_be_from_charset]
        fitting = [name for name in fitting if not name.startswith("utf")]
        return ("cp1252" if "cp1252" in fitting or not fitting else fitting[0]), False
    return "utf-8", True


def _decode(raw: bytes, given: str | None) -> tuple[str, str, str]:
    """The text, its encoding, and how to describe that."""
    encoding, certain = (given, True) if given else _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known; try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding} text; name the file's --encoding."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} has a NUL byte, so this is no text table; remove it, or save the table "
            "as CSV, xlsx, .mat, .npy or .npz."
        )
    name = encoding.removesuffix("-sig") + ("" if certain else " (a guess; see --encoding)")
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding, name


def _rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each record's cells, with the line it starts on."""
    stream = io.StringIO(text, newline=None)
    lines = (line.strip() for line in stream) if separator == " " else stream
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"line {line} has an endless cell; close its quote, or pass --separator."
        ) from None
    return rows


def _guess_separator(text: str, decimal: str | None) -> str:
    """The separator under which the last lines are most like numbers."""
    lines = (line for line in reversed(text[-(1 << 22) :].splitlines()) if re.search(r"\d", line))
    sample = "\n".join(line[:4000] for line in itertools.islice(lines, _LINES_SNIFFED))

    def likeness(separator: str) -> float:
        if separator not in sample:
            return 0.0
        try:
            cells = [cell for _, row in _rows(sample, separator) for cell in row if cell]
        except ValueError:
            return 0.0
        numeric = [
            c
            for c in cells
            if not math.isnan(loose_number(re.sub(r"[.,\s'](?=\d{3}\b)", "", c, count=3)))
        ]
        return sum(map(len, numeric)) / sum(map(len, cells)) if cells else 0.0

    scores = {separator: likeness(separator) for separator in SEPARATORS}
    if decimal == "," and '"' not in sample:
        scores[","] = 0.0
    best = max(scores.values())
    if best == 0:  # One column, or no numbers to go by.
        return next((s for s in "\t;|," if s in text[:10_000] and s != decimal), "\t")
    # Spaces and commas also stand inside cells, so the rarer separators win a close call.
    return next(separator for separator, score in scores.items() if score > 0.8 * best)


class _Irregular(Exception):
    """The rest of a large file is not as its sample was."""


def _lines_from(text: str, start: int) -> Iterator[str]:
    for match in _LINE.finditer(text, start):
        yield match[0]


def _sampled(text: str, separator: str) -> tuple[str, list[list[str]]] | None:
    """The first lines, and rows from all over the rest; None if there is no rest to speak of."""
    sample: list[list[str]] = []
    count = max(4, min(40, len(text) // 50_000))
    for start in range(len(text) // 2 // count, len(text), len(text) // count):
        whole = itertools.islice(_lines_from(text, start), 1, 6)
        closed = (line for line in whole if line.count('"') % 2 == 0)
        filled = (cells for line in closed for _, cells in _rows(line, separator) if any(cells))
        sample += itertools.islice(filled, 1)
        if sum(map(len, sample)) > 100_000:
            break
    if len(sample) < 2:
        return None
    typical, head, full = sorted(map(len, sample))[len(sample) // 2], "", 0
    for line in itertools.islice(_lines_from(text, 0), 1000):
        head += line
        full += (
            len(line.strip(f"{separator} \r\n")) > typical and line.count(separator) >= typical // 2
        )
        if full >= _FULL_ROWS_FIRST and head.count('"') % 2 == 0:
            return (head, sample) if len(head) < len(text) // 2 else None
    return None


def _line_count(text: str) -> int:
    return text.count("\n" if "\n" in text else "\r")


def _abridged(path: Path) -> tuple[bytes, int, int]:
    """A file less most of its plain ASCII lines; how many lines that leaves out; and how many bytes
    at its start are as they were."""
    with open(path, "rb") as file:
        parts = [file.read(_BLOCK), *(file.readline() for _ in range(16))]
        whole, left_out = sum(map(len, parts)), 0
        block, every = bytearray(_BLOCK), max(1, path.stat().st_size // (40 * _BLOCK))
        for i, size in enumerate(iter(lambda: file.readinto(block), 0)):
            end, cut = file.readline(), 0
            if end and block.isascii() and 0 not in block:
                cut = block.rfind(b"\n", 0, size - (i % every == 0) * _BLOCK // 32) + 1
                left_out += int(np.count_nonzero(np.frombuffer(block, np.uint8, cut) == ord("\n")))
            parts += bytes(block[cut:size]), end
    return b"".join(parts), left_out, whole


def read_text(path: Path, encoding: str | None, separator: str | None, decimal: str | None) -> Grid:
    given = encoding, separator, decimal
    raw, left_out, whole = _abridged(path)
    if left_out:
        # Whatever is amiss is found again in the whole text, whose lines have the right numbers.
        with contextlib.suppress(_Irregular):
            return _read(path, raw, *given, left_out, whole)
        raw = path.read_bytes()
    return _read(path, raw, *given)


def _read(
    path: Path,
    raw: bytes,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    left_out: int = 0,
    whole: int = 0,
) -> Grid:
    try:
        text, codec, encoding = _decode(raw, encoding)
    except ValueError:
        if left_out:
            raise _Irregular from None
        raise
    if hint := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):  # Excel's own line.
        text, separator = text[hint.end() :], separator or hint[1]
    guessed = separator is None
    separator = separator or _guess_separator(text, decimal)
    form = f"{encoding}, {SEPARATORS.get(separator, repr(separator))}-separated"
    usual, rest = None if separator == ";" else ".", None
    parts = _sampled(text, separator) if len(text) > LARGE else None
    if left_out and (parts is None or len(parts[0].encode()) > whole):
        raise _Irregular
    if parts:
        (head, sample), lines = parts, _line_count(text) + left_out
        require_cells(lines * max(map(len, sample)), MOST_CELLS)
        text = head

        def read(notation: Notation, height: int, width: int) -> Body:
            body = read_body(path, codec, separator, notation, len(rows), (height, width), sample)
            if body is None:
                require_cells(lines * width, MOST_SLOW_CELLS)
                raise _Irregular
            return body

        rest = Rest(_line_count(head) + 1, sample, read)
    elif len(text) > 2 * MOST_SLOW_CELLS:
        require_cells(text.count(separator), MOST_SLOW_CELLS)
    rows = _rows(text, separator)
    widths = [len(cells) for _, cells in rows if any(cells)]
    digits_only = all(re.fullmatch(r"-?\d+", c) for _, cells in rows[1:] for c in cells if c)
    if guessed and separator == "," and widths[:1] == [1] and max(widths) == 2 and digits_only:
        raise ValueError(
            "its commas could part two columns or be decimal marks; pass --decimal , or "
            "--separator ,"
        )
    try:
        return Grid.of(rows, form, decimal, usual, rest=rest)
    except _Irregular:  # Cell by cell, the row at fault can be named.
        text = _decode(path.read_bytes(), codec)[0][hint.end() if hint else 0 :]
        return Grid.of(_rows(text, separator), form, decimal, usual)
