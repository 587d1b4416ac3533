"""Pairing the rows of X with other rows of y, between blocks and within them."""

import collections
import math

import numpy as np

from .._batch.problem import Problem
from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.spelling import spelt

_ENOUGH_ARRANGEMENTS = 20.5  # With fewer, p stays at 0.05 or above.


def _log_orders(counts: collections.Counter) -> float:
    return sum(math.lgamma(count + 1) for count in counts.values())


def _period(values: np.ndarray) -> int:
    """How many distinct rotations they have."""
    size = len(values)
    divisors = (step for step in range(1, size + 1) if size % step == 0)
    return next(step for step in divisors if (values == np.roll(values, step)).all())


class Shuffler:
    """Draws the row of y that each row of X is paired with.

    A block is rotated and not shuffled, so that its neighbours in time stay as alike as they are.
    """

    def __init__(self, problem: Problem, blocks: np.ndarray | None, rotate: bool) -> None:
        self.rng, n = problem.rng, problem.table.n
        # Rows with no weight take no part, so their y stays where it is.
        self.n, self.active = n, np.flatnonzero(problem.listed_rows())
        blocks = np.arange(n) if blocks is None else blocks
        _, first, self.blocks, sizes = np.unique(
            blocks[self.active], return_index=True, return_inverse=True, return_counts=True
        )
        y = np.unique(problem.y[self.active], axis=0, return_inverse=True)[1].ravel()
        self.members = np.argsort(self.blocks, kind="stable")
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes
        self.within = np.zeros(len(y), np.int64)
        self.kinds = np.zeros_like(sizes)  # Blocks trade only with their own kind.
        self.stride = 0  # of a rotation, in rows
        if (y == y[first][self.blocks]).all():
            ways = math.lgamma(len(sizes) + 1) - _log_orders(collections.Counter(y[first].tolist()))
            self._warn_if_few(ways, "Use more samples.")
            return
        self.kinds, y = sizes, y[self.members]
        self.within[self.members] = np.arange(len(y)) - np.repeat(self.starts, sizes)
        if rotate:  # Scans that follow one another with the same y move together.
            changes = np.flatnonzero(y[1:] != y[:-1]) + 1
            self.stride = int(np.gcd.reduce(np.concatenate([changes, sizes])))
        elif len(np.unique(sizes)) == len(sizes):
            raise ValueError(
                f"groups has {len(sizes)} groups, all of different sizes and with y varying inside "
                f"them, so none can trade places; pass {spelt('rotate', True)}, or average y "
                "within them."
            )
        self._check_freedom(np.split(y, self.starts[1:]))

    def _check_freedom(self, by_block: list[np.ndarray]) -> None:
        """Blocks whose y is the same, or the same once it is rotated, trade to no effect."""
        rotates = bool(self.stride)
        patterns = [(np.sort(values) if rotates else values).tobytes() for values in by_block]
        periods = np.array(
            [_period(values[:: self.stride]) if rotates else 1 for values in by_block]
        )
        ways = _log_orders(collections.Counter(self.sizes.tolist())) + np.log(periods).sum()
        fix = "Only groups of one size trade; average y within groups, and any two can."
        fix = fix if rotates else f"Pass {spelt('rotate', True)}. {fix}"
        stuck = self.sizes[(np.bincount(self.sizes)[self.sizes] == 1) & (periods == 1)].sum()
        is_few = self._warn_if_few(ways - _log_orders(collections.Counter(patterns)), fix)
        if not is_few and 2 * stuck > len(self.active):
            warn(
                f"{stuck:,} of {len(self.active):,} rows keep their y in every permutation, so p "
                f"will be large, however good the model is. {fix}",
                DataWarning,
            )

    @staticmethod
    def _warn_if_few(log_ways: float, fix: str) -> bool:
        if is_few := log_ways < math.log(_ENOUGH_ARRANGEMENTS):
            count = round(math.exp(log_ways))
            warn(
                f"y can be arranged in only {checks.counted(count, 'way')}, so p cannot fall much "
                f"below {1 / count:.2g}, however good the model is. {fix}",
                DataWarning,
            )
        return is_few

    def draw(self, count: int) -> np.ndarray:
        keys = self.rng.random((count, 1 + bool(self.stride), len(self.kinds)))
        donors = np.empty((count, len(self.kinds)), np.int64)
        donors[:, np.argsort(self.kinds, kind="stable")] = np.argsort(keys[:, 0] + self.kinds)
        within = self.within
        if self.stride:
            offsets = (keys[:, 1] * (self.sizes // self.stride)).astype(np.int64) * self.stride
            within = (within + offsets[:, self.blocks]) % self.sizes[self.blocks]
        orders = np.tile(np.arange(self.n), (count, 1))
        taken = self.members[self.starts[donors][:, self.blocks] + within]
        orders[:, self.active] = self.active[taken]
        return orders
