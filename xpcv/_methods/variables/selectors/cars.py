"""Competitive adaptive reweighted sampling (Li et al. 2009)."""

import math
from dataclasses import dataclass

import numpy as np

from ...._ground import checks
from ...._ground.storage import public
from ..trials import Path, Trials
from .ranking import lowest

_FRACTION = 0.9  # of the rows in each random run


@public("xpcv.selectors")
@dataclass(frozen=True)
class CARS:
    """Drop the variables with the smallest coefficients, run after run, until two are left.

    The subsets are those that enter each run, each at its lowest error. The runs' own models have
    ``n_components`` if the call gives it, and otherwise the count with the lowest error of all
    variables. Coefficients are in X's own units, even if it is scaled.

    Parameters
    ----------
    runs : int, default 50
    random : bool, default True
        Fit each run to a random 90% of the rows, and draw its survivors in proportion to their
        coefficients, as the paper does. Otherwise nothing is drawn.
    """

    runs: int = 50
    random: bool = True

    def __post_init__(self) -> None:
        checks.count("runs", self.runs, 2)
        checks.flag("random", self.random)

    def bytes_for_each_set(self, n: int, p: int) -> int:
        """The memory that its own arrays take."""
        return (3 * self.runs + 100) * p

    def search(self, trials: Trials) -> Path:
        """One batch for each run, and one of all the subsets."""
        size, counts = int(trials.allowed.sum()), trials.default_counts()
        subsets = [np.tile(trials.allowed, (trials.n_sets, 1))]
        for run in range(1, self.runs):
            rows = trials.subsamples(1, _FRACTION) if self.random else None
            weights = np.linalg.norm(trials.coefficients(counts, subsets[-1], rows)[0], axis=1)
            survivors = min(size, math.floor(size * (2 / size) ** (run / (self.runs - 1)) + 0.5))
            weights *= lowest(-weights, survivors)
            kept = _drawn(weights, trials.uniform(size)) if self.random else weights > 0
            subsets.append(kept)
        return Path(np.stack(subsets, axis=1))


def _drawn(weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """The variables (sets, p) that the draws hit. Each picks the first whose cumulative share of
    the weights exceeds it."""
    shares = np.cumsum(weights, axis=1)
    shares /= np.where(shares[:, -1:] > 0, shares[:, -1:], 1)
    # Sorted together, a variable is hit if a draw comes just before its share.
    order = np.argsort(np.concatenate([shares, uniform], axis=1), axis=1, kind="stable")
    is_share = order < weights.shape[1]
    follows_draw = np.concatenate([np.zeros((len(order), 1), bool), ~is_share[:, :-1]], axis=1)
    return follows_draw[is_share].reshape(weights.shape)
