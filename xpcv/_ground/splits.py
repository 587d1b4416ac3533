"""Train and test rows of many models, as padded index arrays on the host.

A model is a row of a weight matrix, but that matrix is only ever built for one chunk: here
each model lists the few rows in which it differs from training on all of them. It may
have its own subset of the variables too, and its own order of y.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import memory
from .subsets import Subsets
from .threads import chunk_property

PAD = -1
_BY_SPLIT = ("counts", "repetitions", "subset_of", "order_of", "keeps", "components")


def padded(owners: np.ndarray, values: np.ndarray, size: int, fill: float = PAD) -> np.ndarray:
    """Deal values to ``size`` rows by their sorted owners, and pad the short rows."""
    return _dealt(values, np.bincount(owners, minlength=size), fill)


def _dealt(values: np.ndarray, lengths: np.ndarray, fill: float = PAD) -> np.ndarray:
    size, width = len(lengths), max(int(lengths[lengths.argmax()]), 1)
    if size * width == len(values):
        return values.reshape(size, width)
    memory.require_on_host("Listing the splits", 8.0 * size * width, "use fewer splits")
    out = np.full((size, width), fill, dtype=values.dtype)
    out[np.arange(width) < lengths[:, None]] = values
    return out


def _by_fold(labels: np.ndarray, folds: int) -> np.ndarray:
    """The rows in the order of their labels. Short integers are sorted in one pass."""
    return labels.astype(np.int16 if folds < 1 << 15 else np.intp).argsort(kind="stable")


def _extremes(sizes: np.ndarray) -> tuple[int, int]:
    return int(sizes[sizes.argmin()]), int(sizes[sizes.argmax()])  # Quicker than reductions.


def _members(mask: np.ndarray) -> np.ndarray:
    owners, rows = np.nonzero(mask)
    return padded(owners, rows, len(mask))


def _trimmed(positions: np.ndarray) -> tuple[np.ndarray, slice]:
    """Positions counted from the lowest, and the span of the table that they point into."""
    low = int(positions.min())
    return positions - low, slice(low, int(positions.max()) + 1)


def stack_padded(parts: Sequence[np.ndarray], fill: int = PAD) -> np.ndarray:
    width = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=fill) for part in parts]
    )


@dataclass
class Splits:
    n: int
    test: np.ndarray  # (S, m) rows to predict
    changed: np.ndarray  # (S, c) rows that are not in the training set exactly once
    counts: np.ndarray | None = None  # (S, c) how often they are in it; None for never
    fold_of: np.ndarray | None = None  # (n,) each row's split, if they are known to be K folds
    repetitions: np.ndarray | None = None  # (S,) which draw each belongs to, if there are several
    subsets: Subsets | None = None  # of the variables, which many splits share
    subset_of: np.ndarray | None = None  # (S,)
    orders: np.ndarray | None = None  # (V, n) the row of y that each row of X is paired with
    order_of: np.ndarray | None = None  # (S,)
    keeps: np.ndarray | None = None  # (S, A) the variables in each component of a sparse model
    components: np.ndarray | None = None  # (S,) for the tasks that take one count of each model

    @classmethod
    def all_rows(cls, n: int) -> "Splits":
        """One model that trains on every row."""
        nothing = np.full((1, 1), PAD)
        return cls(n, nothing, nothing)

    @classmethod
    def from_folds(cls, fold_of: np.ndarray, folds: int) -> "Splits":
        """A split for each fold of the rows, (n,) numbered from 0."""
        test = _dealt(_by_fold(fold_of, folds), np.bincount(fold_of, minlength=folds))
        return cls(len(fold_of), test, test, None, fold_of)

    @classmethod
    def from_labels(cls, labels: np.ndarray, folds: int) -> "Splits":
        """A split for each fold of each labelling (L, n). Rows labelled -1 take no part."""
        repeats, n = labels.shape
        if repeats == 1 and labels[0, labels.argmin()] >= 0:
            return cls.from_folds(labels[0], folds)
        order = _by_fold(labels, folds)  # The rows that take no part come first.
        owners = labels + (1 + (folds + 1) * np.arange(repeats)[:, None])
        sizes = np.bincount(owners.ravel(), minlength=repeats * (folds + 1)).reshape(repeats, -1)
        is_absent = np.arange(n) < sizes[:, :1]
        test = _dealt(order[~is_absent], sizes[:, 1:].ravel())
        changed, repetitions = test, np.repeat(np.arange(repeats), folds)
        if most_absent := int(sizes[:, 0].max()):
            absent = np.where(is_absent[:, :most_absent], order[:, :most_absent], PAD)
            width = test.shape[1]
            changed = np.empty((len(test), width + absent.shape[1]), np.int32)
            changed[:, :width] = test
            changed.reshape(repeats, folds, -1)[..., width:] = absent[:, None, :]
        return cls(n, test, changed, repetitions=repetitions)

    @classmethod
    def from_counts(cls, counts: np.ndarray, test: np.ndarray) -> "Splits":
        """From training counts (S, n) and a mask of test rows (S, n)."""
        owners, rows = np.nonzero(counts != 1)
        values = counts[owners, rows]
        repeated = padded(owners, values, len(counts), 0) if values.any() else None
        return cls(counts.shape[1], _members(test), padded(owners, rows, len(counts)), repeated)

    @classmethod
    def from_training_rows(cls, rows: np.ndarray) -> "Splits":
        """Models that train on a mask (S, n) of rows each, and are not tested."""
        return cls(rows.shape[1], np.full((len(rows), 1), PAD), _members(~rows))

    @classmethod
    def stack(cls, parts: Sequence["Splits"]) -> "Splits":
        """Each part becomes a repetition."""
        counts = None
        if any(part.counts is not None for part in parts):
            counts = stack_padded([part.changed_counts() for part in parts], 0)
        test = stack_padded([part.test for part in parts])
        changed = stack_padded([part.changed for part in parts])
        repetitions = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return cls(parts[0].n, test, changed, counts, repetitions=repetitions)

    def __len__(self) -> int:
        return len(self.test)

    def __getitem__(self, which: np.ndarray | slice) -> "Splits":
        test = self.test[which]
        changed = test if self.changed is self.test else self.changed[which]
        own = {name: getattr(self, name) for name in _BY_SPLIT}
        own = {name: values[which] for name, values in own.items() if values is not None}
        # Workers are sent only the subsets and orders that their splits use.
        if self.subsets is not None:
            own["subset_of"], used = _trimmed(own["subset_of"])
            own["subsets"] = self.subsets.part(used)
        if self.orders is not None:
            own["order_of"], used = _trimmed(own["order_of"])
            own["orders"] = self.orders[used]
        return Splits(self.n, test, changed, **own)

    def but(self, **changes: Any) -> "Splits":
        return dataclasses.replace(self, **changes)

    def on_subsets(self, masks: np.ndarray, subset_of: np.ndarray) -> "Splits":
        return self.but(subsets=Subsets.of(masks), subset_of=subset_of)

    def column_factors(self) -> np.ndarray | None:
        """(S, p), or None if every split takes the columns as they are."""
        return None if self.subsets is None else self.subsets.masks[self.subset_of]

    def subset_sizes(self) -> np.ndarray:
        assert self.subsets is not None
        return self.subsets.sizes[self.subset_of]

    def starts_of_training_sets(self) -> np.ndarray:
        """The splits whose training rows, or y, differ from those of the split before."""
        differs = np.ones(len(self), bool)
        differs[1:] = (self.changed[1:] != self.changed[:-1]).any(axis=1)
        if self.counts is not None:
            differs[1:] |= (self.counts[1:] != self.counts[:-1]).any(axis=1)
        if self.order_of is not None:
            differs[1:] |= self.order_of[1:] != self.order_of[:-1]
        return np.flatnonzero(differs)

    def bundle(self, by_rows: bool = False) -> int:
        """The most K such that each K splits in turn have one subset, or one training set."""
        if by_rows:
            starts = self.starts_of_training_sets()
        elif self.subset_of is None:
            return 1
        else:
            starts = np.flatnonzero(self.subset_of[1:] != self.subset_of[:-1]) + 1
        return int(np.gcd.reduce(starts, initial=len(self)))

    def bundled_subsets(self) -> Subsets:
        """One for each bundle."""
        assert self.subsets is not None and self.subset_of is not None
        return self.subsets.part(self.subset_of[:: self.bundle()])

    def y_orders(self) -> np.ndarray | None:
        """(S, n), or None if every split takes y as it is."""
        return None if self.orders is None else self.orders[self.order_of]

    def y_rows(self, rows: np.ndarray) -> np.ndarray:
        """The rows of y that go with each split's ``rows`` (S, .) of X. Padding gives any."""
        if self.orders is None or self.order_of is None:
            return np.maximum(rows, 0)
        return self.orders[self.order_of[:, None], rows]

    def repetition_of(self) -> np.ndarray:
        """(S,)"""
        return np.zeros(len(self), np.intp) if self.repetitions is None else self.repetitions

    def changed_counts(self) -> np.ndarray:
        return np.zeros_like(self.changed) if self.counts is None else self.counts

    def training_counts(self) -> np.ndarray:
        """How often each split trains on each row, (S, n)."""
        if self.fold_of is not None:
            counts = np.empty((len(self.test), self.n), np.int8)
            counts.fill(1)
            counts.put(self.test_cells, 0)
            return counts
        size = len(self) * (self.n + 1)  # Padding lands in the spare column of the row before.
        flat = np.empty(size, np.int8 if self.counts is None else np.int32)
        flat.fill(1)
        starts = np.arange(0, size, self.n + 1)[:, None]
        flat[starts + self.changed] = 0 if self.counts is None else self.counts
        return flat.reshape(len(self), -1)[:, :-1]

    @chunk_property
    def test_cells(self) -> np.ndarray:
        """(S, m) where the test rows lie in a flat (S, n). Padding repeats a split's first one."""
        test = self.test
        if self.fold_of is None or test.size != self.n:
            test = np.where(test == PAD, np.maximum(test[:, :1], 0), test)
        return test + np.arange(0, len(test) * self.n, self.n)[:, None]

    def removed_weights(self, weights: np.ndarray | None) -> np.ndarray:
        """How much weight each changed row loses, (S, c). It is negative for repeated rows."""
        lost = (self.changed != PAD) * (1.0 if self.counts is None else 1.0 - self.counts)
        return lost if weights is None else lost * weights[self.changed]

    def test_weights(self, weights: np.ndarray | None) -> np.ndarray:
        """(S, m), zero on padding."""
        return (self.test != PAD) * (1.0 if weights is None else weights[self.test])

    def training_sizes(self, weights: np.ndarray | None, distinct: bool) -> np.ndarray:
        """Training rows with positive weight, (S,), counting repeated draws or not."""
        if weights is None and self.counts is None:
            return self._unchanged
        counted = self.changed != PAD
        size = self.n
        if weights is not None:
            counted, size = counted & (weights[self.changed] > 0), int(np.count_nonzero(weights))
        if self.counts is not None:
            return size - (counted * (self.counts == 0 if distinct else 1 - self.counts)).sum(
                axis=1
            )
        return size - counted.sum(axis=1)

    def training_range(self, weights: np.ndarray | None) -> tuple[int, int]:
        """The fewest and the most distinct ``training_sizes``."""
        if weights is None:
            return self._unweighted_range
        return _extremes(self.training_sizes(weights, distinct=True))

    @chunk_property
    def _unchanged(self) -> np.ndarray:
        if self.fold_of is not None:
            return self.n - np.bincount(self.fold_of, minlength=len(self))
        return self.n - np.add.reduce(self.changed != PAD, 1)

    @chunk_property
    def _unweighted_range(self) -> tuple[int, int]:
        if self.fold_of is not None and self.test.size == self.n:  # Folds of one size.
            return (self.n - self.test.shape[1],) * 2
        return _extremes(self.training_sizes(None, distinct=True))

    def is_partition(self) -> bool:
        """Whether every row is tested exactly once."""
        if self.fold_of is not None:
            return True
        rows = self.test[self.test != PAD]
        return len(rows) == self.n and bool((np.bincount(rows, minlength=self.n) == 1).all())

    def held_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row and split of each prediction (m,), and its position by test slot (S, width).

        A partition's predictions are in row order, and all others' split by split.
        """
        if self.fold_of is not None:
            return np.arange(self.n), self.fold_of, self.test
        folds, slots = np.nonzero(self.test != PAD)
        rows = self.test[folds, slots]
        if self.is_partition():
            by_row = np.empty_like(folds)
            by_row[rows] = folds
            return np.arange(self.n), by_row, self.test
        position = np.full(self.test.shape, PAD)
        position[folds, slots] = np.arange(len(rows))
        return rows, folds, position
