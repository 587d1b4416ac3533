"""A delimited text file as a grid of cells."""

import codecs
import csv
import io
import math
import re
from pathlib import Path

from ..._ground import checks
from .grid import Grid
from .numbers import loose_number

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINES_SNIFFED = 12


def _guess_encoding(raw: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is certain."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name, True
    start = raw[:4096]
    if start.count(0) > len(start) / 3:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"), True
    try:
        raw.decode("utf-8")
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


def _decode(raw: bytes, given: str | None) -> tuple[str, str]:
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
    return text.lstrip("\ufeff").rstrip("\x1a"), name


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
    lines = [line for line in text[-(1 << 22) :].splitlines() if re.search(r"\d", line)]
    sample = "\n".join(lines[-_LINES_SNIFFED:])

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


def read_text(path: Path, encoding: str | None, separator: str | None, decimal: str | None) -> Grid:
    text, encoding = _decode(path.read_bytes(), encoding)
    if hint := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):  # Excel's own line.
        text, separator = text[hint.end() :], separator or hint[1]
    guessed = separator is None
    separator = separator or _guess_separator(text, decimal)
    rows = _rows(text, separator)
    widths = [len(cells) for _, cells in rows if any(cells)]
    digits_only = all(re.fullmatch(r"-?\d+", c) for _, cells in rows[1:] for c in cells if c)
    if guessed and separator == "," and widths[:1] == [1] and max(widths) == 2 and digits_only:
        raise ValueError(
            "its commas could part two columns or be decimal marks; pass --decimal , or "
            "--separator ,"
        )
    name = SEPARATORS.get(separator, repr(separator))
    usual = None if separator == ";" else "."
    return Grid.of(rows, f"{encoding}, {name}-separated", decimal, usual)
