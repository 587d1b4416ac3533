"""Weighted means and standard deviations. Every sd in xpcv comes from here."""

import numpy as np

from .libraries import Array, Namespace


def _per_square(total: Array, rows: Array) -> Array:
    freedom = (rows + abs(rows - 2)) / 2  # max(rows - 1, 1): one row has no spread.
    return rows / (freedom * total)


def standard_deviation(squares: Array, total: Array, rows: Array) -> Array:
    """With ddof=1, from the weighted sum of squares about the mean of so many ``rows``, whose
    weights sum to ``total``. Each is a number, or an array of any library."""
    return (abs(squares) * _per_square(total, rows)) ** 0.5


def inverse_variance(
    xp: Namespace, squares: Array, noise: Array, total: Array, rows: Array
) -> Array:
    """The square of ``inverse_sd``, with no root taken. ``noise`` must keep it from overflowing."""
    return 1 / _per_square(total, rows) / xp.where(squares > noise, squares, xp.inf)


def inverse_sd(xp: Namespace, squares: Array, noise: Array, total: Array, rows: Array) -> Array:
    """1 / sd, or 0 where the sum of squares is no more than its rounding error ``noise``."""
    sd = standard_deviation(squares, total, rows)
    return 1 / xp.where((squares > noise) & (sd > 0), sd, xp.inf)


def mean_and_extent(
    values: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and largest deviation from it, on the host; that is 0 if the column is
    constant but for rounding."""
    if weights is None:
        deviations = values - values[0]
        shift = np.add.reduce(deviations) / len(values)
    else:
        values, weights = values[weights > 0], weights[weights > 0]
        deviations = values - values[0]
        shift = weights @ deviations / weights.sum()
    mean, extent = values[0] + shift, np.maximum.reduce(np.abs(deviations - shift))
    return mean, extent * (extent > 2.0**-51 * np.abs(mean))


def mean_and_sd(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Of each column of (n, k) on the host; the sd of a constant one is 0.

    The weights must sum to the number of rows that they stand for.
    """
    mean, extent = mean_and_extent(values, weights)
    weights = np.ones(len(values)) if weights is None else weights
    # In units of the extent squares stay in range. The second mean is the first's rounding error.
    deviations = (values[weights > 0] - mean) / np.where(extent > 0, extent, np.inf)
    weights, total = weights[weights > 0], float(weights.sum())
    deviations -= weights @ deviations / total
    return mean, standard_deviation(weights @ (deviations * deviations), total, total) * extent
