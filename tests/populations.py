"""Calibration sets with many new rows from the same population, to measure rates on."""

from typing import NamedTuple

import numpy as np

import xpcv

NEW = 300


class Draw(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    new_X: np.ndarray
    new_y: np.ndarray
    options: dict
    count: int | None = None  # By default the one that cross-validation chooses.


def factors(n, p, noise, seed, count=None, **options):
    """Six factors and white noise."""
    rng = np.random.default_rng(seed)
    T = rng.normal(size=(n + NEW, 6))
    P = rng.normal(size=(6, p)) * np.array([1, 0.5, 0.3, 0.2, 0.1, 0.05])[:, None]
    X = T @ P + noise * rng.normal(size=(n + NEW, p))
    y = T.sum(axis=1) + 0.2 * rng.normal(size=n + NEW)
    return Draw(X[:n], y[:n], X[n:], y[n:], options, count)


def weighted(seed):
    """Weights that span two decades, on rows that are all alike."""
    weights = 10 ** np.random.default_rng(seed).uniform(0, 2, 150)
    return factors(150, 40, 0.1, seed, sample_weight=weights)


def replicated(seed):
    """Forty samples, each scanned five times and measured once."""
    own, groups = factors(40, 60, 0.1, seed), np.arange(200) // 5
    rng = np.random.default_rng([seed, 1])
    X, new_X = (x + 0.01 * rng.normal(size=x.shape) for x in (own.X[groups], own.new_X))
    return Draw(X, own.y[groups], new_X, own.new_y, {"groups": groups})


SIMULATED = {
    "wide": lambda seed: factors(60, 400, 0.03, seed),
    "tall": lambda seed: factors(500, 20, 0.1, seed),
    "noisy": lambda seed: factors(80, 700, 0.3, seed),
    "overfitted": lambda seed: factors(50, 200, 0.1, seed, count=20),
    "rank-deficient": lambda seed: factors(40, 50, 0, seed, count=15),
    "scaled": lambda seed: factors(40, 100, 0.1, seed, scale=True),
    "weighted": weighted,
    "replicated": replicated,
}


def rates(draw):
    """The count; the shares of new rows inside 95% intervals, outside the 95% limits of distances
    and flagged by the interval; and the first two of those as the training rows would set them."""
    X, y, new_X, new_y, options, count = draw
    if count is None:
        count = xpcv.cross_validate(X, y, **options).select()
    model = xpcv.fit(X, y, count, **options)

    def shares(source):
        interval = model.prediction_interval(new_X, residuals=source)
        covered = np.mean((interval.low <= new_y) & (new_y <= interval.high))
        return (
            covered,
            model.distances(new_X, limits=source).outside[count].mean(),
            interval.outside.mean(),
        )

    return count, *shares("held-out"), *shares("training")[:2]
