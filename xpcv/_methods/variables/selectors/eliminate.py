"""Recursive elimination by VIP rank, as in MUVR (Shi et al. 2019)."""

from dataclasses import dataclass

import numpy as np

from ...._ground import checks
from ...._ground.storage import public
from ..trials import Path, Scores, Trials
from .ranking import lowest, shrinking_sizes


@public("xpcv.selectors")
@dataclass(frozen=True)
class Eliminate:
    """Keep the variables with the best mean VIP rank over the folds, and repeat until two are left.

    Each subset is scored, and ranked, at the count of its lowest error pooled over the folds. A
    variable's ``importance`` is p + 1 less its mean rank in the last subset that held it.

    Parameters
    ----------
    ratio : float, default 0.75
        The share that each step keeps, rounded down.
    """

    ratio: float = 0.75

    def __post_init__(self) -> None:
        checks.fraction("ratio", self.ratio)

    def bytes_for_each_set(self, n: int, p: int) -> int:
        """The memory that its own arrays take."""
        return (2 * len(shrinking_sizes(p, self.ratio)) + 64) * p

    def search(self, trials: Trials) -> Path:
        """One batch for each size."""
        sizes = shrinking_sizes(int(trials.allowed.sum()), self.ratio)
        ranks = np.tile(np.where(trials.allowed, 0.0, np.inf), (trials.n_sets, 1))
        importance, subsets, scores = np.zeros(ranks.shape), [], []
        for size in sizes:
            subsets.append(lowest(ranks, size))
            scored, ranks = trials.vip_ranks(subsets[-1])
            scores.append(scored)
            np.subtract(sizes[0] + 1, ranks, out=importance, where=subsets[-1])
        joined = Scores(*(np.concatenate(field, axis=1) for field in zip(*scores)))
        return Path(np.stack(subsets, axis=1), joined, importance)
