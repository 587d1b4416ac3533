"""Weighted means and standard deviations. Every sd in xpcv is ``standard_deviation``."""

import numpy as np

from .libraries import Array, Namespace


def standard_deviation(squares: Array, total: Array, rows: Array) -> Array:
    """With ddof=1, from the weighted sum of squares about the mean of so many ``rows``, whose
    weights sum to ``total``. Each is a number, or an array of any library."""
    freedom = (rows + abs(rows - 2)) / 2  # max(rows - 1, 1): one row has no spread.
    return (abs(squares) * (rows / (freedom * total))) ** 0.5


def inverse_sd(xp: Namespace, squares: Array, noise: Array, total: Array, rows: Array) -> Array:
    """1 / sd, or 0 where the sum of squares is no more than its rounding error ``noise``."""
    sd = standard_deviation(squares, total, rows)
    return 1 / xp.where((squares > noise) & (sd > 0), sd, xp.inf)


def mean_and_sd(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Of each column of (n, k) on the host; the sd of a constant one is 0.

    The weights must sum to the number of rows that they stand for.
    """
    if weights is None:
        weights, total = np.ones(len(values)), float(len(values))
    else:
        values, weights, total = values[weights > 0], weights[weights > 0], float(weights.sum())
    deviations = values - values[0]
    shift = weights @ deviations / total
    deviations -= shift
    mean, size = values[0] + shift, np.maximum.reduce(np.abs(deviations))
    varies = size > 2.0**-51 * np.abs(mean)
    deviations /= size + ~varies  # So that squares stay in range.
    sd = standard_deviation(weights @ (deviations * deviations), total, total)
    return mean, sd * (size * varies)
