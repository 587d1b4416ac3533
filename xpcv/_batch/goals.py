"""The two goals of a model: to predict numbers, or to tell classes apart."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._splitting.splits import Splits
from .batch import Batch
from .decision import Decision
from .losses import SquaredErrors, WrongClasses
from .problem import Goal, Problem


class Regression(Goal):
    one_hot = False

    def losses(
        self, solver: Any, batch: Splits, orders: Any = None, segments: int = 1
    ) -> SquaredErrors:
        return SquaredErrors(solver, batch, orders, segments)

    def loss_size(self, problem: Problem, tested: int) -> int:
        return problem.y.shape[1]

    def importance(self, problem: Problem, sets: Batch) -> np.ndarray:
        if not problem.scale_y:
            return np.ones((len(sets), problem.y.shape[1]))
        W = sets.training_weights() * problem.row_weights()
        return _inverse_variances(problem.y, W, sets.y_orders())

    def error(self, problem: Problem, mean_loss: np.ndarray) -> np.ndarray:
        return np.sqrt(mean_loss / problem.y.shape[1])

    def check(self, problem: Problem, splits: Splits) -> None:
        """Any split shows it."""


def _inverse_variances(y: np.ndarray, W: np.ndarray, orders: np.ndarray | None) -> np.ndarray:
    """(C, r) within each set of weights (C, n)."""
    y = np.broadcast_to(y, (len(W), *y.shape)) if orders is None else y[orders]
    deviations = y - y[np.arange(len(W)), np.argmax(W > 0, axis=1)][:, None, :]
    total = W.sum(axis=1)[:, None]
    deviations -= (W[:, None, :] @ deviations) / total[..., None]
    squares = (W[:, None, :] @ deviations**2)[:, 0]
    return np.maximum(total - 1, 1) / np.where(squares > 0, squares, np.inf)


@dataclass
class Classes(Goal):
    labels: np.ndarray  # (C,) sorted
    codes: np.ndarray = field()  # (n,) positions among them
    decision: Decision | None  # None if the highest prediction wins
    balanced: bool  # whether every class counts the same in an error, whatever its size
    one_hot = True

    @staticmethod
    def of(problem: Problem) -> "Classes":
        assert isinstance(problem.goal, Classes)
        return problem.goal

    def shares(self, problem: Problem) -> np.ndarray:
        """(C,) of the weight of all rows."""
        sizes = np.bincount(self.codes, problem.weights, len(self.labels))
        return sizes / sizes.sum()

    def costs(self, problem: Problem) -> np.ndarray:
        """(C,) of classing a row wrongly, so that their mean over the rows is the error to choose
        by."""
        if not self.balanced:
            return np.ones(len(self.labels))
        is_present = self.counts(problem) > 0
        return 1 / np.where(is_present, self.shares(problem) * is_present.sum(), np.inf)

    def counts(self, problem: Problem) -> np.ndarray:
        """(C,) the rows of each class that have a weight."""
        return np.bincount(self.codes[problem.listed_rows()], minlength=len(self.labels))

    def guessing_values(self, problem: Problem) -> np.ndarray:
        """(C,) the decision values of a model with no components: the largest class wins."""
        shares = self.shares(problem)
        return shares if self.decision is None else np.log(np.maximum(shares, 1e-30))

    def losses(
        self, solver: Any, batch: Splits, orders: Any = None, segments: int = 1
    ) -> WrongClasses:
        return WrongClasses(solver, batch, orders, segments)

    def loss_size(self, problem: Problem, tested: int) -> int:
        return tested

    def importance(self, problem: Problem, sets: Batch) -> np.ndarray:
        return np.ones((len(sets), 1))

    def error(self, problem: Problem, mean_loss: np.ndarray) -> np.ndarray:
        return mean_loss

    def check(self, problem: Problem, splits: Splits) -> None:
        present = problem.listed_rows().astype(float)
        count = len(self.labels)
        cells = self.codes[splits.changed] + count * np.arange(len(splits))[:, None]
        lost = np.bincount(
            cells.ravel(), splits.removed_weights(present).ravel(), count * len(splits)
        )
        sizes = np.bincount(self.codes, present, count) - lost.reshape(-1, count)  # in training
        tested = self.codes[splits.test]
        unseen = (np.take_along_axis(sizes, tested, axis=1) == 0) & (
            splits.test_weights(present) > 0
        )
        if unseen.any():
            names = [repr(name) for name in self.labels[np.unique(tested[unseen])].tolist()]
            warn(
                f"Some splits test class {checks.listing(names)} but have no training row of it, "
                "so they cannot predict it. Add samples of it, or leave it out.",
                DataWarning,
            )
