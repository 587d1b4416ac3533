"""How many rows a set of weights stands for."""

import numpy as np

# A row counts in full unless its weight is under this share of a typical one.
_SLIGHT = 0.01


def presence(weights: np.ndarray) -> np.ndarray:
    """What each row counts for, from 0 to 1. It falls smoothly, so 1e-9 acts as 0 does."""
    typical = weights @ weights / weights.sum()
    return np.minimum(weights / (_SLIGHT * typical), 1)


def is_listed(weights: np.ndarray) -> np.ndarray:
    """The rows that belong in counts and lists."""
    return presence(weights) >= 0.5


def effective_size(weights: np.ndarray, total: float, groups: np.ndarray | None) -> float:
    """The number of equal, independent samples that would give as steady a mean (Kish's), from
    weights that sum to ``total``."""
    if groups is not None:
        weights = np.bincount(groups, weights)
    return total * total / float(weights.dot(weights))
