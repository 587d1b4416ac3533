"""Pairing the rows of X with other rows of y, whole groups at a time."""

import math

import numpy as np

from .._batch.problem import Problem
from .._ground import checks
from .._ground.alerts import DataWarning, warn

_ENOUGH_ARRANGEMENTS = 20.5  # With fewer, p stays at 0.05 or above.


class Shuffler:
    """Draws the row of y that each row of X is paired with."""

    def __init__(self, problem: Problem) -> None:
        self.rng, n = problem.rng, problem.table.n
        # Rows with no weight take no part, so their y stays where it is.
        self.n, self.active = n, np.flatnonzero(problem.listed_rows())
        groups = np.arange(n) if problem.rows.groups is None else problem.rows.groups
        _, first, self.groups, sizes = np.unique(
            groups[self.active], return_index=True, return_inverse=True, return_counts=True
        )
        y = problem.y[self.active]
        self.members = np.argsort(self.groups, kind="stable")
        self.starts = np.cumsum(sizes) - sizes
        self.within = np.zeros(len(y), np.int64)
        self.kinds = np.zeros_like(sizes)  # Groups trade only with their own kind.
        if (y != y[first][self.groups]).any():
            self.kinds = sizes
            self.within[self.members] = np.arange(len(y)) - np.repeat(self.starts, sizes)
            if len(np.unique(sizes)) == len(sizes):
                raise ValueError(
                    f"groups has {len(sizes)} groups, all of different sizes and with y varying "
                    "inside them, so none can trade places; average y within groups."
                )
        self._warn_if_few(y[first], sizes)

    def _warn_if_few(self, first_y: np.ndarray, sizes: np.ndarray) -> None:
        """From each group's first row of y, and its size."""

        def log_orders(labels: np.ndarray) -> float:
            counts = np.unique(labels, axis=0, return_counts=True)[1]
            return sum(math.lgamma(count + 1) for count in counts.tolist())

        # Where y is constant within groups, those with the same y trade to no effect.
        logarithm = log_orders(self.kinds) - (0 if self.kinds.any() else log_orders(first_y))
        alone = np.bincount(self.kinds)[self.kinds] == 1
        if logarithm < math.log(_ENOUGH_ARRANGEMENTS):
            count = round(math.exp(logarithm))
            ways = checks.counted(count, "way")
            cause = f"y can be arranged in only {ways}, so p cannot fall much below {1 / count:.2g}"
        elif 2 * sizes[alone].sum() > sizes.sum():
            kept = f"{sizes[alone].sum():,} of {sizes.sum():,} rows"
            cause = f"{kept} keep their y in every permutation, so p will be large"
        else:
            return
        fix = "Use more samples."
        if self.kinds.any():
            fix = "Only groups of one size trade; average y within groups, and any two can."
        warn(f"{cause}, however good the model is. {fix}", DataWarning)

    def draw(self, count: int) -> np.ndarray:
        keys = self.rng.random((count, len(self.kinds))) + self.kinds
        donors = np.empty(keys.shape, np.int64)
        donors[:, np.argsort(self.kinds, kind="stable")] = np.argsort(keys, axis=1)
        orders = np.tile(np.arange(self.n), (count, 1))
        taken = self.members[self.starts[donors][:, self.groups] + self.within]
        orders[:, self.active] = self.active[taken]
        return orders
