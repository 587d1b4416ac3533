"""Calibration sets whose searches advance together, each with its own inner folds."""

from typing import NamedTuple

import numpy as np

from ..._batch.batch import Batch
from ..._batch.losses import loss_sums
from ..._batch.problem import Problem
from ..._batch.solver import Solver
from ..._ground.spelling import spelt
from ..._splitting.splits import PAD, Splits, stack_padded
from ..selection import Curves


class Sets(NamedTuple):
    """C sets. Those that differ only in their order of y share one of the D designs."""

    outer: Splits  # (D,) each trains on a set's rows, and tests the others
    inner: Splits
    folds: np.ndarray  # (D, K) positions among the segments of ``inner``
    used: np.ndarray  # (D, K) False where a design with fewer folds repeats its first
    design_of: np.ndarray  # (C,)
    numbers: np.ndarray  # (C,) which random draws each gets
    orders: np.ndarray | None = None  # (V, n) as in ``Batch``
    order_of: np.ndarray | None = None  # (C,)
    segments: int = 1  # Equal runs of each inner split's test slots that are separate folds.
    reuse: float | None = None  # How often a tested row is tested, if some rows never are.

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
        added = len(self.inner) + np.arange(len(splits))[None, :]
        folds = stack_padded([np.where(self.used, self.folds, PAD), added])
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
        order_of, original = np.divmod(np.arange(len(orders) * self.size), self.size)
        numbers = self.numbers[original] + (first + order_of) * self.size
        return self._replace(
            design_of=self.design_of[original], numbers=numbers, orders=orders, order_of=order_of
        )

    def paired(self, splits: Splits, owners: np.ndarray) -> Batch:
        """With the y of each split's set."""
        if self.order_of is None:
            return Batch.of(splits)
        return Batch.of(splits, orders=self.orders, order_of=self.order_of[owners])

    def outer_batch(self, owners: np.ndarray | None = None) -> Batch:
        owners = np.arange(self.size) if owners is None else owners
        return self.paired(self.outer[self.design_of[owners]], owners)

    def inner_batch(self, owners: np.ndarray, folds: np.ndarray) -> Batch:
        return self.paired(self.inner[self.folds[self.design_of[owners], folds]], owners)

    def row_weights(self, problem: Problem) -> np.ndarray:
        """(C, n), zero outside each set."""
        return self.outer[self.design_of].training_weights() * problem.row_weights()

    def importance(self, problem: Problem) -> np.ndarray:
        """(C, columns of a loss)"""
        return problem.goal.importance(problem, self.outer_batch())

    def curves(self, problem: Problem) -> Curves:
        """With the weights of the inner folds (C, K), but no sums yet."""
        tested = self.inner.test_weights(problem.weights)
        weights = (
            tested.reshape(len(tested) * self.segments, -1).sum(axis=1)[self.folds] * self.used
        )
        if not weights.any(axis=1).all():
            raise ValueError(
                f"{spelt('sample_weight')} is 0 for every test row; change the weights or the "
                "splits."
            )
        held = problem.row_weights().sum() - self.outer.removed_weights(problem.weights).sum(axis=1)
        reuse = weights.sum(axis=1) / held if self.reuse is None else np.full(len(held), self.reuse)
        eps, weighted = problem.runtime.result_eps, problem.weights is not None
        return Curves(np.empty(0), weights[self.design_of], eps, reuse[self.design_of], weighted)

    def curves_by_recipe(self, solver: Solver, stacked: int | None) -> Curves:
        """With sums (R, C, K, A + 1) for so many ``stacked`` recipes, or for the one problem. Sets
        share their inner models."""
        problem, batch = solver.problem, Batch.for_recipes(self.inner, stacked)
        curves, sums = self.curves(problem), loss_sums(solver, batch, self.orders, self.segments)
        versions = 0 if self.order_of is None else self.order_of[:, None]
        sums = sums.reshape(stacked or 1, -1, *sums.shape[2:])[
            :, self.folds[self.design_of], versions
        ]
        sums = np.einsum("rtkac,tc->rtka", sums, self.importance(problem))
        return curves._replace(sums=sums * self.used[self.design_of][..., None])

    def listed_bytes(self, problem: Problem, components: int) -> int:
        """That those take on the host for one recipe."""
        tested, versions = self.inner.test.shape[1], 1 if self.orders is None else len(self.orders)
        losses = (components + 1) * problem.goal.loss_size(problem, tested) * self.segments
        return (
            8
            * len(self.inner)
            * (3 * (self.inner.changed.shape[1] + tested) + 4 * losses * versions)
        )
