"""A delimited text file as a grid of cells."""

import contextlib
import itertools
import math
import re
from pathlib import Path

from .decoding import decode
from .grid import MOST_CELLS, MOST_SLOW_CELLS, Body, Grid, Rest, require_cells
from .large_text import read_body
from .lines import abridged, line_count, records, sampled
from .numbers import Notation, loose_number

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_LINES_SNIFFED = 12
LARGE = 200_000  # characters, from which most of a file is left to pandas


def _guess_separator(text: str, decimal: str | None) -> str:
    """The separator under which the last lines are most like numbers."""
    lines = (line for line in reversed(text[-(1 << 22) :].splitlines()) if re.search(r"\d", line))
    sample = "\n".join(line[:4000] for line in itertools.islice(lines, _LINES_SNIFFED))

    def likeness(separator: str) -> float:
        if separator not in sample:
            return 0.0
        try:
            cells = [cell for _, row in records(sample, separator) for cell in row if cell]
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


def read_text(path: Path, encoding: str | None, separator: str | None, decimal: str | None) -> Grid:
    given = encoding, separator, decimal
    raw, left_out, whole = abridged(path)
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
        text, codec, encoding = decode(raw, encoding)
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
    parts = sampled(text, separator) if len(text) > LARGE else None
    if left_out and (parts is None or len(parts[0].encode()) > whole):
        raise _Irregular
    if parts:
        (head, sample), lines = parts, line_count(text) + left_out
        require_cells(lines * max(map(len, sample)), MOST_CELLS)
        text = head

        def read(notation: Notation, height: int, width: int) -> Body:
            body = read_body(path, codec, separator, notation, len(rows), (height, width), sample)
            if body is None:
                require_cells(lines * width, MOST_SLOW_CELLS)
                raise _Irregular
            return body

        rest = Rest(line_count(head) + 1, sample, read)
    elif len(text) > 2 * MOST_SLOW_CELLS:
        require_cells(text.count(separator), MOST_SLOW_CELLS)
    rows = records(text, separator)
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
        text = decode(path.read_bytes(), codec)[0][hint.end() if hint else 0 :]
        return Grid.of(records(text, separator), form, decimal, usual)
