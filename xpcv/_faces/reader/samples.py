"""Which rows are samples: leaving some out, refusing summaries, and what shows replicates."""

import collections
import math
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.runtime import Runtime
from ..._splitting.copies import find_copies
from ..._table.sparse_table import as_table
from .numbers import loose_number
from .sheet import GridSheet, Sheet
from .words import PERHAPS_SUMMARIES, SAMPLE_IDS, SUMMARIES, fold

_ROWS_AT_EACH_END = 12  # in which summaries are looked for


def label_key(text: str) -> str:
    """Labels with the same key differ only in case, spacing, Unicode form or notation."""
    number = loose_number(text)
    return fold(text) if math.isnan(number) or len(text) > 15 else repr(number)


def one_spelling(labels: list[Any], what: str, lines: list[str]) -> list[Any]:
    """Each label in the commonest of its spellings."""
    counts = collections.Counter(label for label in labels if label is not None)
    usual: dict[str, str] = {}
    for label, _ in counts.most_common():
        usual.setdefault(label_key(label), label)
    spelling = {label: usual[label_key(label)] for label in counts}
    if changed := [f"{text!r} as {other!r}" for text, other in spelling.items() if text != other]:
        lines.append(
            f"note: {what} has labels that differ only in spelling, and takes "
            f"{checks.listing(changed, 5)}; to keep them apart, pass --exact-labels"
        )
    return [spelling.get(label) for label in labels]


def matching(texts: list[str], wanted: str) -> np.ndarray:
    """The rows that have the value as it is spelt, or failing that in any spelling."""
    exact = np.array([text == wanted.strip() for text in texts])
    keys = {text: label_key(text) for text in set(texts)}
    return (
        exact
        if exact.any()
        else np.array([keys[text] == label_key(wanted.strip()) for text in texts])
    )


def _is_statistic(values: np.ndarray, row: int) -> bool:
    """Whether the row holds the least, the most or the sd of the other rows, in most columns."""
    known = np.isfinite(values).all(axis=0)
    suspect, others = values[row, known], np.delete(values[:, known], row, axis=0)
    if not others.size:
        return False
    statistics = others.min(axis=0), others.max(axis=0), others.std(axis=0, ddof=len(others) > 1)
    return any(
        np.mean(np.isclose(suspect, other, rtol=0.03 if i == 2 else 1e-4)) > 0.7
        for i, other in enumerate(statistics)
    )


def refuse_summaries(sheet: Sheet, rows: np.ndarray, has_ids: bool) -> None:
    if not isinstance(sheet, GridSheet):
        return
    ends = np.unique(np.concatenate([rows[:_ROWS_AT_EACH_END], rows[-_ROWS_AT_EACH_END:]])).tolist()
    for column in range(min(3, len(sheet.names))):
        cells = sheet.grid.cells[sheet.start :, column]
        names = {row: fold(cells[row]) for row in ends}
        suspects = [
            row
            for row, name in names.items()
            if SUMMARIES.fullmatch(name) or PERHAPS_SUMMARIES.fullmatch(name)
        ]
        # A word that labels many rows, as "average" may a grade, is no summary.
        suspects = [row for row in suspects if np.count_nonzero(cells == cells[row]) == 1]
        if len(suspects) == 1 and not SUMMARIES.fullmatch(names[suspects[0]]):
            values = sheet.grid.values[sheet.start :, :200][rows]
            suspects *= _is_statistic(values, int(np.searchsorted(rows, suspects[0])))
        if suspects:
            prefix = "" if column == 0 and has_ids else f"@{column + 1}="
            listed = ",".join(cells[row] for row in suspects)
            raise ValueError(
                f"{sheet.source}: {sheet.place(suspects[0])} ({cells[suspects[0]]}) looks like a "
                "summary of the samples, not like one; rename it if it is a sample, or leave out "
                f"such rows with --exclude '{prefix}{listed}'."
            )


def duplicates(X: np.ndarray, lines: list[str]) -> np.ndarray:
    """For each row, the first that is identical to it."""
    first = find_copies(as_table(X, Runtime.choose(X, None)))
    first = np.arange(len(X)) if first is None else first
    repeats = np.count_nonzero(first != np.arange(len(X)))
    lines.append(f"groups: identical spectra ({repeats} repeat another)")
    return first


def other_ids(unused: list[tuple[Sheet, np.ndarray, int]]) -> list[list[str]]:
    """Of the ``unused`` (sheet, rows, column), those that are headed like a sample's or a subject's
    name. A row of -1 has none."""
    named = [column for column in unused if SAMPLE_IDS.search(fold(column[0].names[column[2]]))]
    columns = [([*sheet.texts(column), ""], rows) for sheet, rows, column in named[:4]]
    return [[texts[row] for row in rows.tolist()] for texts, rows in columns]
