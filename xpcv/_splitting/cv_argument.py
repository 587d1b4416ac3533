"""Every kind of ``cv=`` argument, turned into checked splits."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.libraries import to_host
from .._ground.spelling import ArgumentError
from .._inputs import inputs
from .rows import Rows
from .splits import PAD, Splits
from .splitters import KFold, Partitioner, Splitter

DEFAULT_FOLDS = 10
_KINDS = 'pass a number of folds, "loo", a label per row, a splitter, or (train, test) pairs'


def make_splits(cv: Any, rows: Rows, seed: checks.Seed, name: str = "cv") -> Splits:
    if rows.units < 2:
        raise ValueError(f"{name} cannot split {rows.describe()}; at least 2 are needed.")
    if cv is None:
        cv = min(DEFAULT_FOLDS, rows.units)
    if checks.is_count(cv):
        cv = KFold(checks.count(name, cv, 2), stratify=rows.classes)
    if isinstance(cv, Partitioner) and (folds := rows.fewer_if_found(cv.k)) < cv.k:
        cv = dataclasses.replace(cv, k=folds)  # type: ignore[type-var]
    if isinstance(cv, Splitter):
        return cv._draw(rows, seed.generator if cv.rng is None else checks.generator(cv.rng), name)
    if isinstance(cv, str):
        if cv != "loo":
            raise ArgumentError(name, cv, f"is not a kind of split; {_KINDS}.")
        return each_in_turn(Rows(rows.n, rows.given_groups))
    if hasattr(cv, "split") and hasattr(cv, "get_n_splits"):
        splits = _from_pairs(
            cv.split(np.zeros((rows.n, 1)), rows.target, rows.given_groups), rows.n, name
        )
    elif hasattr(cv, "shape") or isinstance(cv, Iterable):
        items: Any = cv if hasattr(cv, "shape") else list(cv)
        if isinstance(items, list) and all(_is_pair(item) for item in items[:1]):
            splits = _from_pairs(items, rows.n, name)
        else:
            splits = _from_labels(items, rows, name)
    else:
        raise ArgumentError(name, cv, f"is not a kind of split; {_KINDS}.")
    require_whole_groups(splits, rows.given_groups, name)
    return splits


def each_in_turn(rows: Rows) -> Splits:
    """Leave out each row, or each group."""
    return Splits.from_folds(rows.spread(np.arange(rows.units)), rows.units)


def is_given(cv: Any) -> bool:
    """Whether ``cv`` lists its folds, as labels or as pairs, and is no recipe for them."""
    is_recipe = cv is None or checks.is_count(cv) or isinstance(cv, str)
    return not (is_recipe or hasattr(cv, "get_n_splits"))


def _is_pair(item: Any) -> bool:
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    return all(isinstance(part, list | tuple | range) or getattr(part, "ndim", 0) for part in item)


def _from_labels(labels: Any, rows: Rows, name: str) -> Splits:
    distinct, codes = inputs.row_labels(name, labels, rows.n, rows.labels)
    if len(distinct) < 2:
        raise ValueError(
            f"{name} puts every row in the one fold {distinct.tolist()[0]!r}, which leaves nothing "
            "to train on; use at least 2 labels."
        )
    return Splits.from_folds(codes, len(distinct))


def _row_numbers(part: Any, n: int, where: str) -> np.ndarray:
    index = to_host(part)
    if index.dtype == bool and index.shape == (n,):
        index = np.flatnonzero(index)
    if index.size == 0:
        raise ValueError(f"{where} is empty; give it at least one row.")
    if index.ndim != 1 or index.dtype.kind not in "iu":
        raise ValueError(
            f"{where} has dtype {index.dtype} and shape {index.shape}; pass row numbers, or a "
            f"mask of length {n}."
        )
    outside = index[(index < 0) | (index >= n)]
    if len(outside):
        raise ValueError(f"{where} names row {outside[0]}; row numbers run from 0 to {n - 1}.")
    return index.astype(np.int64)


def _from_pairs(pairs: Iterable[Any], n: int, name: str) -> Splits:
    parts = []
    for number, pair in enumerate(pairs):
        if not _is_pair(pair):
            raise ValueError(f"{name} has {pair!r} as split {number}; {_KINDS}.")
        train = _row_numbers(pair[0], n, f"The training set of split {number} of {name}")
        test = _row_numbers(pair[1], n, f"The test set of split {number} of {name}")
        counts = np.bincount(train, minlength=n)
        if counts[test].any():
            raise ValueError(
                f"Split {number} of {name} has row {test[counts[test] > 0][0]} in both "
                "its training "
                "and its test set; keep them apart."
            )
        split = Splits.from_weights(counts[None, :], np.zeros((1, n), bool))
        parts.append(Splits(n, test[None, :], split.changed, split.weights))
    if not parts:
        raise ValueError(f"{name} holds no splits; {_KINDS}.")
    return Splits.stack(parts)


def redrawing(cv: Any, seed: checks.Seed) -> tuple[Any, checks.Seed]:
    """``cv`` and a seed with which each call of ``make_splits`` draws anew.

    A splitter with a seed of its own would start from it each time. Its first draw stays the same.
    """
    if isinstance(cv, Splitter) and cv.rng is not None:
        return dataclasses.replace(cv, rng=None), checks.Seed(cv.rng)  # type: ignore[type-var]
    if checks.is_count(getattr(cv, "random_state", None)):
        cv = copy.copy(cv)
        cv.random_state = np.random.RandomState(cv.random_state)
    return list(cv) if isinstance(cv, Iterator) else cv, seed


def parted(splits: Splits, groups: np.ndarray) -> np.ndarray:
    """For each test row of each split in turn, whether others of its group are trained on."""
    sizes = np.bincount(groups)
    keys = len(sizes) * np.arange(len(splits))[:, None]  # One key for each (split, group).
    absent = tested = (keys + groups[splits.test])[splits.test != PAD]
    if splits.changed is not splits.test:
        left_out = (splits.changed != PAD) & (splits.changed_weights() == 0)
        absent = (keys + groups[splits.changed])[left_out]
    absent = np.sort(absent)
    rows_absent = absent.searchsorted(tested, "right") - absent.searchsorted(tested)
    return rows_absent < sizes[tested % len(sizes)]


def require_whole_groups(splits: Splits, groups: np.ndarray | None, name: str) -> None:
    """Refuse a split that trains on one row of a group and tests on another."""
    if groups is not None and (leaks := parted(splits, groups)).any():
        split, slot = np.argwhere(splits.test != PAD)[np.argmax(leaks)]
        raise ValueError(
            f"Split {split} of {name} tests row "
            f"{splits.test[split, slot]} but trains on other rows of its group; keep "
            f"each group on one side, or pass a number of folds as {name}."
        )


def require_partition(splits: Splits, purpose: str) -> Splits:
    """Refuse splits unless each row is tested once, by a model of all the other folds."""
    sizes = splits.training_sizes(None, distinct=False) + (splits.test != PAD).sum(axis=1)
    if not splits.is_partition():
        times = np.bincount(splits.test[splits.test != PAD], minlength=splits.n)
        row = int(np.argmax(times != 1))
        cause = f"tests row {row} {checks.counted(int(times[row]), 'time')}"
    elif splits.weights is not None or (sizes != splits.n).any():
        cause = "does not train each model on all the other folds"
    else:
        return splits
    raise ValueError(
        f"cv {cause}, but {purpose} needs a partition, with one fold model for each row; pass a "
        'number of folds, "loo", Venetian(k) or a label per row.'
    )


def distinct_partitions(labels: np.ndarray) -> np.ndarray:
    """The first of each set of rows of (repeats, n) that part the rows alike, in order."""
    firsts = np.stack([np.unique(label, return_index=True)[1][label] for label in labels])
    return np.sort(np.unique(firsts, axis=0, return_index=True)[1])
