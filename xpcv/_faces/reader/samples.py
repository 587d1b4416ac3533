"""Which rows are samples: leaving some out, refusing summaries, and noting those that repeat."""

import collections
import hashlib
import math
from typing import Any

import numpy as np

from ..._ground import checks
from .columns import spelt
from .numbers import loose_number
from .sheet import GridSheet, Sheet
from .words import PERHAPS_SUMMARIES, SAMPLE_IDS, SUMMARIES, fold

_ROWS_AT_EACH_END = 12  # in which summaries are looked for
_FEWEST_GROUPS = 4


def label_key(text: str) -> str:
    """Labels with the same key differ only in case, spacing, Unicode form or notation."""
    number = loose_number(text)
    return fold(text) if math.isnan(number) or len(text) > 15 else repr(number)


def one_spelling(labels: list[Any], what: str, lines: list[str]) -> list[Any]:
    """Each label in the commonest of its spellings."""
    counts = collections.Counter(own for own in labels if own is not None)
    usual: dict[str, str] = {}
    for label, _ in counts.most_common():
        usual.setdefault(label_key(label), label)
    spelling = {label: usual[label_key(label)] for label in counts}
    if changed := [f"{own!r} as {other!r}" for own, other in spelling.items() if own != other]:
        lines.append(
            f"note: {what} has labels that differ only in spelling, and takes "
            f"{checks.listing(changed, 5)}; to keep them apart, pass --exact-labels"
        )
    return [spelling.get(own) for own in labels]


def matching(texts: list[str], wanted: str) -> np.ndarray:
    """The rows that have the value as it is spelt, or failing that in any spelling."""
    exact = np.array([own == wanted.strip() for own in texts])
    keys = {own: label_key(own) for own in set(texts)}
    return (
        exact
        if exact.any()
        else np.array([keys[own] == label_key(wanted.strip()) for own in texts])
    )


def _is_statistic(values: np.ndarray, row: int) -> bool:
    """Whether the row holds the least, the most or the sd of the other rows, in most columns."""
    known = np.isfinite(values).all(axis=0)
    own, others = values[row, known], np.delete(values[:, known], row, axis=0)
    if not others.size:
        return False
    statistics = others.min(axis=0), others.max(axis=0), others.std(axis=0, ddof=len(others) > 1)
    return any(
        np.mean(np.isclose(own, other, rtol=0.03 if i == 2 else 1e-4)) > 0.7
        for i, other in enumerate(statistics)
    )


def refuse_summaries(sheet: Sheet, rows: np.ndarray, has_ids: bool) -> None:
    if not isinstance(sheet, GridSheet):
        return
    ends = np.unique(np.concatenate([rows[:_ROWS_AT_EACH_END], rows[-_ROWS_AT_EACH_END:]])).tolist()
    for column in range(min(3, len(sheet.names))):
        cells = sheet.grid.cells[sheet.start :, column]
        names = {row: fold(cells[row]) for row in ends}
        found = [
            row
            for row, name in names.items()
            if SUMMARIES.fullmatch(name) or PERHAPS_SUMMARIES.fullmatch(name)
        ]
        # A word that labels many rows, as "average" may a grade, is no summary.
        found = [row for row in found if np.count_nonzero(cells == cells[row]) == 1]
        if len(found) == 1 and not SUMMARIES.fullmatch(names[found[0]]):
            values = sheet.grid.values[sheet.start :, :200][rows]
            found *= _is_statistic(values, int(np.searchsorted(rows, found[0])))
        if found:
            prefix = "" if column == 0 and has_ids else f"@{column + 1}="
            listed = ",".join(cells[row] for row in found)
            raise ValueError(
                f"{sheet.source}: {sheet.place(found[0])} ({cells[found[0]]}) looks like a summary "
                "of the samples, not like one; rename it if it is a sample, or leave out such rows "
                f"with --exclude '{prefix}{listed}'."
            )


def _first_copies(X: np.ndarray) -> np.ndarray:
    """For each row, the first that is identical to it."""
    pandas, first = checks.optional_module("pandas", "cli"), np.arange(len(X))
    if X.dtype == float and not isinstance(X, np.memmap):
        # Sums of integers are the same in any order, and doubling drops the sign of a zero.
        few = pandas.Series(2 * X.view(np.uint64).sum(axis=1))
    else:
        few = pandas.DataFrame(np.array(X[:, :: -(-X.shape[1] // 8)]) + 0)
    seen: dict[bytes, int] = {}
    for row in np.flatnonzero(few.duplicated(keep=False)).tolist():
        digest = hashlib.blake2b(np.ascontiguousarray(X[row] + 0).tobytes()).digest()
        first[row] = seen.setdefault(digest, row)
    return first


def duplicates(X: np.ndarray, groups: Any, group_them: bool, lines: list[str]) -> Any:
    """Note identical spectra that a split could part, or group them if that was asked for."""
    first = _first_copies(X)
    repeats = first != np.arange(len(first))
    if group_them:
        lines.append(f"groups: identical spectra ({int(repeats.sum())} repeat another)")
        return first
    if groups is not None:
        repeats &= groups != groups[first]
    if repeats.any():
        lines.append(
            f"note: {int(repeats.sum())} of the spectra repeat another exactly, which makes errors "
            "look too small; keep them together with --group-duplicates, or name a column of groups"
        )
    return groups


def note_replicates(
    sheet: Sheet,
    rows: np.ndarray,
    id_column: int | None,
    unused: list[int],
    groups: Any,
    lines: list[str],
) -> None:
    """Rows that share an id are most likely scans of one sample."""
    named = [j for j in unused if SAMPLE_IDS.search(fold(sheet.names[j]))]
    for column in [*([] if id_column is None else [id_column]), *named[:4]]:
        texts, first = sheet.texts(column), dict[str, int]()
        if len(set(map(str.casefold, texts))) == len(texts):
            continue
        keys = [texts[row].casefold() or f"\n{row}" for row in rows.tolist()]
        firsts = np.array([first.setdefault(key, i) for i, key in enumerate(keys)])
        repeats = firsts != np.arange(len(keys)) if groups is None else groups != groups[firsts]
        if repeats.any() and len(first) >= _FEWEST_GROUPS:
            lines.append(
                f"note: ids repeat: {sheet.label(column)} has {len(first):,} values for "
                f"{len(keys):,} rows. If those are replicates, errors look too small; keep them "
                "together with "
                f"{spelt(sheet, '--groups', [column])}"
            )
            return
