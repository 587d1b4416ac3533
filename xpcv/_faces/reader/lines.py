"""The records of delimited text, and a sample of those of a large file."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)")
_BLOCK = 1 << 18  # bytes
_FULL_ROWS_FIRST = 6  # They hold any headers, and are read cell by cell.


def records(text: str, separator: str) -> list[tuple[int, list[str]]]:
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


def _lines_from(text: str, start: int) -> Iterator[str]:
    for match in _LINE.finditer(text, start):
        yield match[0]


def sampled(text: str, separator: str) -> tuple[str, list[list[str]]] | None:
    """The first lines, and rows from all over the rest; None if there is no rest to speak of."""
    sample: list[list[str]] = []
    count = max(4, min(40, len(text) // 50_000))
    for start in range(len(text) // 2 // count, len(text), len(text) // count):
        whole = itertools.islice(_lines_from(text, start), 1, 6)
        closed = (line for line in whole if line.count('"') % 2 == 0)
        filled = (cells for line in closed for _, cells in records(line, separator) if any(cells))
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


def line_count(text: str) -> int:
    return text.count("\n" if "\n" in text else "\r")


def abridged(path: Path) -> tuple[bytes, int, int]:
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
