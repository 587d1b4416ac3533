"""Telling which rows are of one sample. Tested against its own replicate, a model can fit noise
and pass."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._table.table import Table
from .copies import find_copies

_FEWEST_SAMPLES = 4  # Fewer labels than this name classes or batches.
_FEWEST_LEVELS = 8  # of y. A value that fills over one in so many rows is a level, or a floor.
_MOST_SCANS = 10  # More rows with one stem and unequal y are a batch, as in plate1_01 to plate1_96.
_PROBES, _PROBED_COLUMNS = 400, 32
# A stem, and then the number or letter of a scan: S1_2, S1-rep2, S1 (2), S1b, S1_2.spc.
_SCAN = re.compile(
    r"(.+?)(?:[ _.#(-]+(?:(?:rep|replicate|scan|r)[ _.-]?)?(\d{1,3})\)?|(?:[ _.-]|(?<=\d))([a-z]))"
    r"(?:\.[a-z]{2,4})?"
)


class SampleIds(NamedTuple):
    """A ``groups`` argument that leaves them to be found, from callers whose X has lost its ids."""

    columns: list[Any]  # Each has a label for every row.


class Replicates(NamedTuple):
    codes: np.ndarray  # (n,) from 0, in the order of each sample's first row
    reasons: tuple[str, ...]
    certain: np.ndarray  # (n,) the same, less any ties in y that may well be by chance


def _in_order(keys: Any) -> np.ndarray:
    """Codes (n,) for hashable keys. A key of None is like no other."""
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(object() if key is None else key, len(seen)) for key in keys])


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes (n,) for the rows that either set of codes links, in the order of their first rows."""
    lowest, n = np.arange(len(first)), len(first)
    while True:
        before = lowest
        for codes in (first, second):
            of_code = np.full(codes.max() + 1, n)
            np.minimum.at(of_code, codes, lowest)
            lowest = of_code[codes]
        lowest = lowest[lowest]
        if (lowest == before).all():
            return np.unique(lowest, return_inverse=True)[1]


def _id_key(label: Any) -> Any:
    if isinstance(label, str):
        return label.strip().casefold() or None
    return None if type(label).__name__ == "NAType" or label != label else label


def stem_and_scan(label: Any) -> tuple[Any, int]:
    """The sample that an id names, and which scan of it this is; 0 if the id does not say."""
    label = _id_key(label)
    if isinstance(label, tuple) and len(label) > 1:
        return label[:-1], 1
    if not isinstance(label, str) or (match := _SCAN.fullmatch(label)) is None:
        return label, 0
    return match[1], int(match[2]) if match[2] else ord(match[3]) - ord("a") + 1


def _by_id(ids: Any) -> np.ndarray | None:
    return None if getattr(ids, "is_unique", False) else _in_order(map(_id_key, ids))


def _by_stem(ids: Any, y: np.ndarray | None) -> np.ndarray | None:
    """``y`` (n, r) is None for classes, which a whole batch may share."""
    if getattr(getattr(ids, "dtype", None), "kind", "O") not in "OUT":
        return None
    stems, scans = zip(*map(stem_and_scan, ids))
    codes = _in_order(stems)
    sizes, firsts = np.bincount(codes), np.unique(codes, return_index=True)[1]
    lowest = np.full(len(sizes), max(scans))
    np.minimum.at(lowest, codes, scans)
    # Scans are counted anew for each sample, where dates and running numbers go on.
    if not (several := sizes > 1).any() or np.mean(lowest[several] <= 1) < 0.5:
        return None
    shares_y = y is not None and np.mean((y == y[firsts][codes]).all(axis=1)) > 0.9
    return codes if shares_y or np.median(sizes[several]) <= _MOST_SCANS else None


def _resolutions(levels: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(r,) twice: the step that y is rounded to, as its tied values or its spacing show it; and
    the most that the step can be, as after a logarithm."""
    steps, tied = 10.0 ** -np.arange(13)[:, None, None], levels[sizes > 1][:_PROBES]
    is_whole = np.isclose(np.round(tied / steps) * steps, tied, 2e-7, 0).mean(axis=1) > 0.5
    decimal = np.max(steps[:, 0] * is_whole, axis=0)
    gaps = np.diff(np.sort(levels, axis=0), axis=0)
    gaps = np.where(gaps > 0, gaps, np.nan)
    central = np.fmin.reduce(gaps[len(gaps) // 4 : len(gaps) - len(gaps) // 4])
    gaps = np.sort(gaps, axis=0)[:10]
    is_even = np.mean(abs(gaps / gaps[0] - np.round(gaps / gaps[0])) < 0.01, axis=0) > 0.6
    return np.fmax(decimal, gaps[0] * is_even), np.fmax(decimal, central)


def _too_fine_for_chance(levels: np.ndarray, sizes: np.ndarray, resolution: np.ndarray) -> bool:
    """Of two normal values, one pair in 3.5 sds / resolution is equal."""
    sd = levels.std(axis=0)
    chances = np.minimum(resolution[sd > 0] / (3.5 * sd[sd > 0]), 1)
    return bool(10 * sizes.sum() ** 2 * chances.prod() < sizes @ (sizes - 1))


def _outnumber_chance(levels: np.ndarray, sizes: np.ndarray) -> bool:
    """Rounding makes about half as many pairs of rows equal as it leaves one step apart."""
    steps = np.diff(levels[:, -1])
    is_next = (levels[1:, :-1] == levels[:-1, :-1]).all(axis=1)
    is_next &= steps < 1.5 * np.diff(np.unique(levels[:, -1])).min(initial=np.inf)
    equal, apart = sizes @ (sizes - 1) / 2, (sizes[1:] * sizes[:-1]) @ is_next
    return bool(equal > apart + 2 * np.sqrt(equal + apart))


def _lie_together(x: np.ndarray, codes: np.ndarray) -> tuple[bool, bool]:
    """Whether rows are nearest in ``x`` (n, k) to those with their own y more often than to others
    of nearly that y; and whether most are. Both arguments are sorted by y."""
    n, sizes = len(x), np.bincount(codes)
    tied = np.flatnonzero(sizes[codes] > 1)
    probes, reach = tied[:: -(-len(tied) // _PROBES)], int(np.clip(sizes.max(), 4, 64))
    around = probes[:, None] + np.delete(np.arange(-reach, reach + 1), reach)
    exists, around = (around >= 0) & (around < n), around % n
    x = np.nan_to_num(x / np.fmax.reduce(abs(x), initial=0))
    x = np.nan_to_num(x / x.std(axis=0), posinf=0, neginf=0)
    distances = np.where(exists, np.square(x[around] - x[probes, None]).sum(axis=2), np.inf)
    shares_y = exists & (codes[around] == codes[probes, None])
    hits = shares_y[np.arange(len(probes)), distances.argmin(axis=1)].sum()
    chance = shares_y.sum(axis=1) / exists.sum(axis=1)
    # Two rows that are each other's nearest count twice, which doubles the variance.
    beyond_chance = bool(hits - 2 - chance.sum() > 3 * np.sqrt(2 * chance @ (1 - chance)))
    return beyond_chance, beyond_chance and 2 * hits > len(probes)


def _by_reference(
    y: np.ndarray, counted: np.ndarray, table: Table | None
) -> tuple[np.ndarray, bool] | None:
    """Rows with the same y, unless its rounding explains them; and whether it explains few."""
    rows = np.flatnonzero(counted)
    if len(np.unique(y[rows, 0])) == len(rows):
        return None
    levels, codes, sizes = np.unique(y[rows], axis=0, return_inverse=True, return_counts=True)
    codes, is_sample = codes.ravel(), sizes <= max(len(rows) / _FEWEST_LEVELS, 2)
    most_levels = 1 + np.count_nonzero(np.diff(np.sort(levels[is_sample].T), axis=1), axis=1).max()
    if most_levels < _FEWEST_LEVELS or sizes[is_sample].max() == 1:
        return None
    order = np.argsort(codes, kind="stable")
    order = order[is_sample[codes[order]]]
    rows, codes = rows[order], codes[order]
    counts = levels[is_sample], sizes[is_sample]
    is_likely, is_certain = (
        _too_fine_for_chance(*counts, resolution) for resolution in _resolutions(*counts)
    )
    if not is_certain and table is not None:
        x = table.sampled_columns(_PROBED_COLUMNS)[rows].astype(float)
        are_near, is_certain = _lie_together(x, codes)
        is_likely |= are_near
    if not (is_likely or _outnumber_chance(*counts)):
        return None
    out = len(levels) + np.arange(len(y))
    out[rows] = codes
    return out, is_certain


def _by_copy(table: Table, y: np.ndarray | None) -> np.ndarray | None:
    """The settings of a design, or indicators, can repeat in new samples. Such rows, known by
    their few distinct values, are copies only if their y is the same too."""
    if (codes := find_copies(table)) is None:
        return None
    example = table.host_rows(np.array([np.argmax(np.bincount(codes)[codes])]))
    if len(np.unique(example)) >= _FEWEST_LEVELS:
        return codes
    if y is not None:
        codes = np.unique(np.column_stack([codes, y]), axis=0, return_inverse=True)[1].ravel()
    return codes if np.bincount(codes).max() <= max(table.n / _FEWEST_LEVELS, 2) else None


def _leaves_enough(codes: np.ndarray, classes: np.ndarray | None) -> bool:
    """Whether they can be split. Ids that are the classes' own names fail this."""
    if codes.max() + 1 < _FEWEST_SAMPLES:
        return False
    if classes is None:
        return True
    samples = np.bincount(np.unique(np.stack([classes, codes]), axis=1)[0])
    is_whole = (samples == 1) & (np.bincount(classes) > 1)
    return bool(2 * is_whole.sum() < len(samples))


def find_replicates(
    ids: list[Any],
    table: Table | None,
    y: np.ndarray | None,
    classes: np.ndarray | None,
    counted: np.ndarray,
    only_copies: bool = False,
) -> Replicates | None:
    """From any columns of ``ids``, X, and either the responses ``y`` (n, r) or the codes of
    ``classes`` (n,). Only the ``counted`` rows (n,) have a y of their own."""

    codes, reasons = np.arange(len(counted)), []

    def add(reason: str, of_reason: np.ndarray | None) -> None:
        nonlocal codes
        merged = codes if of_reason is None else joined(codes, of_reason)
        if merged.max() < codes.max() and _leaves_enough(merged, classes):
            codes = merged
            reasons.append(reason)

    for column in ids:
        add("a repeated id", _by_id(column))
        add("ids that differ only in their ending", _by_stem(column, y))
    if table is not None:
        add("identical rows", _by_copy(table, classes if y is None else y))
    certain = codes
    if y is not None and not only_copies:
        # One row stands for each sample so far, or its replicates would speak for chance ties.
        if reasons:
            firsts = np.flatnonzero(counted)[np.unique(codes[counted], return_index=True)[1]]
            counted = np.isin(np.arange(len(codes)), firsts)
        if (ties := _by_reference(y, counted, table)) is not None:
            add("the same reference values", ties[0])
            certain = codes if ties[1] else certain
    return Replicates(codes, tuple(dict.fromkeys(reasons)), certain) if reasons else None
