"""Monte Carlo elimination of uninformative variables (Cai et al. 2008)."""

from dataclasses import dataclass

import numpy as np

from ...._ground import checks
from ...._ground.storage import public
from ..trials import Path, Trials
from .ranking import places, shrinking_sizes

_RATIO = 0.75  # of each size that is tried to the one before


@public("xpcv.selectors")
@dataclass(frozen=True)
class UVE:
    """Keep the variables whose coefficients are steadiest over models of random rows.

    A variable's ``importance`` is its reliability: the size of the mean of its coefficients over
    their sd, for the response where that is largest. The models have ``n_components`` if the call
    gives it, and otherwise the count with the lowest error of all variables.

    Parameters
    ----------
    n_subsets : int, default 100
        The number of models.
    fraction : float, default 0.75
        The share of the rows, or of the groups, in each.
    keep : int, optional
        How many variables to keep. By default all are tried, then three quarters of them, and so
        on, and the error decides.
    """

    n_subsets: int = 100
    fraction: float = 0.75
    keep: int | None = None

    def __post_init__(self) -> None:
        checks.count("n_subsets", self.n_subsets, 2)
        checks.fraction("fraction", self.fraction)
        if self.keep is not None:
            checks.count("keep", self.keep)

    def bytes_for_each_set(self, n: int, p: int) -> int:
        """The memory that its own arrays take."""
        return 160 * p + 20 * self.n_subsets * n

    def search(self, trials: Trials) -> Path:
        """One batch of models of random rows, and one of the subsets."""
        size = int(trials.allowed.sum())
        sizes = shrinking_sizes(size, _RATIO)
        if self.keep is not None:
            sizes = [checks.count("keep", self.keep, 1, size)]
        rows = trials.subsamples(self.n_subsets, self.fraction)
        mean, sd = trials.coefficients(trials.default_counts(), rows=rows)
        reliability = np.max(np.abs(mean) / np.where(sd > 0, sd, np.inf), axis=1)
        order = places(np.where(trials.allowed, -reliability, np.inf))
        return Path(order[:, None, :] < np.array(sizes)[:, None], importance=reliability)
