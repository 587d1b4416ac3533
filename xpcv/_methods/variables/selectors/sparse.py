"""Tuning sparse PLS, one component after another."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...._ground import checks
from ...._ground.spelling import ArgumentError
from ...._ground.storage import public
from ..trials import Path, Scores, Trials


@public("xpcv.selectors")
@dataclass(frozen=True)
class Sparse:
    """Choose ``keep`` of ``model="spls"``: for each component in turn, with the earlier choices
    fixed, the value with the lowest error. The subsets are the variables of 1 to A components.

    Parameters
    ----------
    grid : sequence of int
        The numbers of variables to try. Among equals the smallest wins.
    """

    grid: Any
    model: ClassVar[str] = "spls"

    def __post_init__(self) -> None:
        if np.ndim(self.grid) != 1 or not len(self.grid):
            raise ArgumentError("grid", self.grid, "lists no counts; pass some, like [5, 10, 50].")
        grid = sorted({checks.count("grid", value) for value in self.grid})
        object.__setattr__(self, "grid", tuple(grid))

    def search(self, trials: Trials) -> Path:
        """One batch for each component."""
        checks.count("grid", self.grid[-1], 1, int(trials.allowed.sum()))
        grid, count = np.array(self.grid), trials.n_components
        keep, error = np.empty((trials.n_sets, count), np.int64), np.empty((trials.n_sets, count))
        for a in range(count):
            candidates = np.repeat(keep[:, None, : a + 1], len(grid), axis=1)
            candidates[..., a] = grid
            errors = trials.score_sparse(candidates)
            keep[:, a], error[:, a] = grid[np.argmin(errors, axis=1)], errors.min(axis=1)
        counts = np.tile(np.arange(1, count + 1), (trials.n_sets, 1))
        return Path(trials.sparse_subsets(keep), Scores(error, counts), keep=keep)
