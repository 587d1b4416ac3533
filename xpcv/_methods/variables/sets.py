"""Calibration sets whose searches advance together, each with its own inner folds."""

from typing import NamedTuple

import numpy as np

from ..._batch.problem import Problem
from ..._ground.splits import PAD, Splits, stack_padded


class Sets(NamedTuple):
    """C sets. Those that differ only in their order of y share one of the D designs."""

    outer: Splits  # (D,) each trains on a set's rows, and tests the others
    inner: Splits
    folds: np.ndarray  # (D, K) positions in ``inner``
    used: np.ndarray  # (D, K) False where a design with fewer folds repeats its first
    design_of: np.ndarray  # (C,)
    numbers: np.ndarray  # (C,) which random draws each gets
    orders: np.ndarray | None = None  # (V, n) as in ``Splits``
    order_of: np.ndarray | None = None  # (C,)

    @classmethod
    def of_all_rows(cls, splits: Splits) -> "Sets":
        folds, first = np.arange(len(splits))[None, :], np.zeros(1, np.intp)
        return cls(Splits.all_rows(splits.n), splits, folds, folds >= 0, first, first)

    @property
    def size(self) -> int:
        return len(self.design_of)

    def part(self, which: slice | np.ndarray) -> "Sets":
        order_of = None if self.order_of is None else self.order_of[which]
        return self._replace(
            design_of=self.design_of[which], numbers=self.numbers[which], order_of=order_of
        )

    def and_all_rows(self, splits: Splits) -> "Sets":
        """With one more set, which holds every row and has these inner splits."""
        own = len(self.inner) + np.arange(len(splits))[None, :]
        folds = stack_padded([np.where(self.used, self.folds, PAD), own])
        return Sets(
            Splits.stack([self.outer, Splits.all_rows(splits.n)]),
            Splits.stack([self.inner, splits]),
            np.where(folds == PAD, folds[:, :1], folds),
            folds != PAD,
            np.append(self.design_of, len(self.outer)),
            np.append(self.numbers, self.size),
        )

    def permuted(self, orders: np.ndarray, first: int) -> "Sets":
        """Each set with each order of y. ``first`` numbers the first order among all."""
        order_of, own = np.divmod(np.arange(len(orders) * self.size), self.size)
        numbers = self.numbers[own] + (first + order_of) * self.size
        return self._replace(
            design_of=self.design_of[own], numbers=numbers, orders=orders, order_of=order_of
        )

    def paired(self, splits: Splits, owners: np.ndarray) -> Splits:
        """With the y of each split's set."""
        if self.order_of is None:
            return splits
        return splits.but(orders=self.orders, order_of=self.order_of[owners])

    def outer_splits(self, owners: np.ndarray) -> Splits:
        return self.paired(self.outer[self.design_of[owners]], owners)

    def inner_splits(self, owners: np.ndarray, folds: np.ndarray) -> Splits:
        return self.paired(self.inner[self.folds[self.design_of[owners], folds]], owners)

    def row_weights(self, problem: Problem) -> np.ndarray:
        """(C, n), zero outside each set."""
        return self.outer[self.design_of].training_counts() * problem.row_weights()

    def fold_weights(self, problem: Problem) -> np.ndarray:
        """(C, K) of each inner fold's test rows."""
        tested = self.inner.test_weights(problem.weights).sum(axis=1)
        return (tested[self.folds] * self.used)[self.design_of]

    def importance(self, problem: Problem) -> np.ndarray:
        """(C, columns of a loss)"""
        if problem.classes is not None or not problem.scale_y:
            return np.ones((self.size, 1 if problem.classes is not None else problem.y.shape[1]))
        orders = None if self.orders is None else self.orders[self.order_of]
        return inverse_variances(problem.y, self.row_weights(problem), orders)


def inverse_variances(y: np.ndarray, W: np.ndarray, orders: np.ndarray | None = None) -> np.ndarray:
    """(C, r) within each set of weights (C, n), so that its test rows have no say in a choice."""
    y = np.broadcast_to(y, (len(W), *y.shape)) if orders is None else y[orders]
    deviations = y - y[np.arange(len(W)), np.argmax(W > 0, axis=1)][:, None, :]
    total = W.sum(axis=1)[:, None]
    deviations -= (W[:, None, :] @ deviations) / total[..., None]
    squares = (W[:, None, :] @ deviations**2)[:, 0]
    return np.maximum(total - 1, 1) / np.where(squares > 0, squares, np.inf)
