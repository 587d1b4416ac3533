"""Train and test rows of many models, as padded index arrays on the host.

A model is a row of a weight matrix, but that matrix is only ever built for one chunk: here
each model lists the few rows in which it differs from training on all of them.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._ground import memory
from .._ground.caching import cached

PAD = -1


def padded(owners: np.ndarray, values: np.ndarray, size: int, fill: float = PAD) -> np.ndarray:
    """Deal values to ``size`` rows by their sorted owners, and pad the short rows."""
    return _dealt(values, np.bincount(owners, minlength=size), fill)


def _dealt(values: np.ndarray, lengths: np.ndarray, fill: float = PAD) -> np.ndarray:
    size, width = len(lengths), max(int(lengths.max()), 1)
    if size * width == len(values):
        return values.reshape(size, width)
    memory.require_on_host("Listing the splits", 8.0 * size * width, "use fewer splits")
    out = np.full((size, width), fill, dtype=values.dtype)
    out[np.arange(width) < lengths[:, None]] = values
    return out


def _by_fold(labels: np.ndarray, folds: int) -> np.ndarray:
    """The rows in the order of their labels. Short integers are sorted in one pass."""
    return labels.astype(np.int16 if folds < 1 << 15 else np.intp).argsort(kind="stable")


def _members(mask: np.ndarray) -> np.ndarray:
    owners, rows = np.nonzero(mask)
    return padded(owners, rows, len(mask))


def stack_padded(parts: Sequence[np.ndarray], fill: int = PAD) -> np.ndarray:
    width = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=fill) for part in parts]
    )


@dataclass
class Splits:
    n: int
    test: np.ndarray  # (S, m) rows to predict
    changed: np.ndarray  # (S, c) rows whose weight in the training set is not 1
    weights: np.ndarray | None = None  # (S, c) theirs in it, such as 2 if drawn twice; None for 0
    repetitions: np.ndarray | None = None  # (S,) which draw each belongs to, if there are several

    @classmethod
    def all_rows(cls, n: int) -> "Splits":
        """One model that trains on every row."""
        nothing = np.full((1, 1), PAD)
        return cls(n, nothing, nothing)

    @classmethod
    def from_folds(cls, fold_of: np.ndarray, folds: int) -> "Splits":
        """A split for each fold of the rows, (n,) numbered from 0."""
        test = _dealt(_by_fold(fold_of, folds), np.bincount(fold_of, minlength=folds))
        return cls(len(fold_of), test, test)

    @classmethod
    def from_labels(cls, labels: np.ndarray, folds: int) -> "Splits":
        """A split for each fold of each labelling (L, n). Rows labelled -1 take no part."""
        repeats, n = labels.shape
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
    def from_weights(cls, weights: np.ndarray, test: np.ndarray) -> "Splits":
        """From training weights (S, n) and a mask of test rows (S, n)."""
        owners, rows = np.nonzero(weights != 1)
        values = weights[owners, rows].astype(float)
        listed = padded(owners, values, len(weights), 0) if values.any() else None
        return cls(weights.shape[1], _members(test), padded(owners, rows, len(weights)), listed)

    @classmethod
    def from_training_rows(cls, rows: np.ndarray) -> "Splits":
        """Models that train on a mask (S, n) of rows each, and are not tested."""
        return cls(rows.shape[1], np.full((len(rows), 1), PAD), _members(~rows))

    @classmethod
    def stack(cls, parts: Sequence["Splits"]) -> "Splits":
        """Each part becomes a repetition."""
        weights = None
        if any(part.weights is not None for part in parts):
            weights = stack_padded([part.changed_weights() for part in parts], 0)
        test = stack_padded([part.test for part in parts])
        changed = stack_padded([part.changed for part in parts])
        repetitions = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return cls(parts[0].n, test, changed, weights, repetitions)

    def __len__(self) -> int:
        return len(self.test)

    def __getitem__(self, which: np.ndarray | slice) -> Self:
        test = self.test[which]
        return self.replace(
            test=test,
            changed=test if self.changed is self.test else self.changed[which],
            weights=None if self.weights is None else self.weights[which],
            repetitions=None if self.repetitions is None else self.repetitions[which],
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def repetition_of(self) -> np.ndarray:
        """(S,)"""
        return np.zeros(len(self), np.intp) if self.repetitions is None else self.repetitions

    def changed_weights(self) -> np.ndarray:
        return np.zeros(self.changed.shape) if self.weights is None else self.weights

    def training_weights(self) -> np.ndarray:
        """(S, n), before any sample weights. Zeros and ones take a byte each."""
        # Padding lands in the spare column.
        out = np.ones((len(self), self.n + 1), np.int8 if self.weights is None else float)
        starts = np.arange(0, out.size, self.n + 1)[:, None]
        out.ravel()[starts + self.changed] = 0 if self.weights is None else self.weights
        return out[:, :-1]

    @cached
    def test_cells(self) -> np.ndarray:
        """(S, m) where the test rows lie in a flat (S, n). Padding repeats a split's first one."""
        test = np.where(self.test == PAD, np.maximum(self.test[:, :1], 0), self.test)
        return test + np.arange(0, len(test) * self.n, self.n)[:, None]

    def removed_weights(self, sample_weights: np.ndarray | None) -> np.ndarray:
        """How much weight each changed row loses, (S, c). It is negative for repeated rows."""
        lost = (self.changed != PAD) * (1.0 if self.weights is None else 1.0 - self.weights)
        return lost if sample_weights is None else lost * sample_weights[self.changed]

    def test_weights(self, sample_weights: np.ndarray | None) -> np.ndarray:
        """(S, m), zero on padding."""
        return (self.test != PAD) * (1.0 if sample_weights is None else sample_weights[self.test])

    def training_sizes(self, sample_weights: np.ndarray | None, distinct: bool) -> np.ndarray:
        """Training rows with a positive sample weight, (S,), counting repeated draws or not."""
        lost, size = self.changed != PAD, self.n
        if sample_weights is not None:
            lost &= sample_weights[self.changed] > 0
            size = int(np.count_nonzero(sample_weights))
        if self.weights is not None:
            lost = lost * (self.weights == 0 if distinct else 1 - self.weights)
        return size - lost.sum(axis=1)

    def training_range(self, sample_weights: np.ndarray | None) -> tuple[int, int]:
        """The fewest and the most distinct ``training_sizes``."""
        sizes = self.training_sizes(sample_weights, distinct=True)
        return int(sizes.min()), int(sizes.max())

    @cached
    def _split_of_row(self) -> np.ndarray | None:
        """(n,) if every row is tested exactly once."""
        if np.count_nonzero(self.test != PAD) != self.n:
            return None
        splits = np.full(self.n + 1, PAD)  # Padding lands in the spare place.
        splits[self.test] = np.arange(len(self))[:, None]
        return None if (splits[:-1] == PAD).any() else splits[:-1]

    def is_partition(self) -> bool:
        return self._split_of_row is not None

    def held_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row and split of each prediction (m,), and its position by test slot (S, width).

        A partition's predictions are in row order, and all others' split by split.
        """
        if self._split_of_row is not None:
            return np.arange(self.n), self._split_of_row, self.test
        folds, slots = np.nonzero(self.test != PAD)
        position = np.full(self.test.shape, PAD)
        position[folds, slots] = np.arange(len(folds))
        return self.test[folds, slots], folds, position
