"""NIPALS over the observed cells, and trimmed score regression, a model and a row at a time."""

from typing import NamedTuple

import numpy as np


def slope(E, v, weights=1.0):
    """Of each row of E on v, over the row's observed cells."""
    squares = ~np.isnan(E) @ (weights * v * v)
    return np.nan_to_num(E) @ (weights * v) / np.where(squares > 0, squares, np.inf)


def standardised(X, weights, scale):
    """Means and divisors from the observed cells. A column with no spread gets no weight."""
    seen = ~np.isnan(X) * weights[:, None]
    total, rows = np.maximum(seen.sum(axis=0), 1e-300), np.count_nonzero(seen, axis=0)
    mean = np.nansum(X * seen, axis=0) / total
    sd = np.sqrt(np.nansum((X - mean) ** 2 * seen, axis=0) / total * rows / np.maximum(rows - 1, 1))
    divisor = (
        np.where(sd > 1e-12, sd ** (0.5 if scale == "pareto" else 1), np.inf) if scale else 1.0
    )
    return mean, np.where(rows > 0, divisor, np.inf)


class Model(NamedTuple):
    mean: np.ndarray
    divisor: np.ndarray
    y_mean: np.ndarray
    W: np.ndarray
    T: np.ndarray
    P: np.ndarray
    C: np.ndarray
    sizes: np.ndarray  # of the scores
    residuals: list  # after each component, weighted and with 0 in the gaps


def fit(X, y, count, scale=False, sample_weight=None):
    """PLS, or with no y PCA."""
    weights = np.asarray(np.ones(len(X)) if sample_weight is None else sample_weight, X.dtype)
    mean, divisor = standardised(X, weights, scale)
    Y = np.zeros((len(X), 1)) if y is None else y.reshape(len(X), -1).astype(X.dtype)
    y_mean = weights @ Y / weights.sum()
    E, F, parts, residuals = (X - mean) / divisor, Y - y_mean, [], []
    for _ in range(count):
        u = F[:, 0]
        if y is None:
            u = np.linalg.svd(np.nan_to_num(E), full_matrices=False)[0][:, 0]
        elif F.shape[1] > 1:
            u = F @ np.linalg.svd((F.T * weights) @ np.nan_to_num(E), full_matrices=False)[0][:, 0]
        w = 0
        for _ in range(20_000):
            before, w = w, slope(E.T, u, weights)
            w /= np.sqrt(w @ w)
            t = slope(E, w)
            c = (weights * t) @ F / (weights @ t**2)
            u = t if y is None else F @ c
            if (y is not None and F.shape[1] == 1) or np.abs(w - before).max() < 1e-14:
                break
        p = slope(E.T, t, weights)
        E, F = E - np.outer(t, p), F - np.outer(t, c)
        parts.append((w, t, p, c, weights @ t**2))
        residuals.append(np.nan_to_num(E) * np.sqrt(weights)[:, None])
    return Model(mean, divisor, y_mean, *(np.array(own).T for own in zip(*parts)), residuals)


def orthonormal(A, B):
    """A M with orthonormal columns, and B M; by Gram-Schmidt, which takes extended precision."""
    both = np.vstack([A, B])
    for j in range(A.shape[1]):
        for _ in range(2):
            both[:, j] -= both[:, :j] @ (both[: len(A), j] @ both[: len(A), :j])
        both[:, j] /= np.sqrt(np.sum(both[: len(A), j] ** 2))
    return both[: len(A)], both[len(A) :]


def score_map(model, known, count):
    """(count, known cells) that gives a row's scores: the regression of the training scores on
    their trimmed ones, which are those of the fit plus those of the residuals."""
    W, lengths = model.W[known, :count], np.sqrt(model.sizes[:count])[:, None]
    is_complete = (known | np.isinf(model.divisor)).all()
    of_residuals = model.residuals[count - 1][:, known] @ W * (not is_complete)
    Q, turned = orthonormal(np.vstack([lengths * (model.P[known, :count].T @ W), of_residuals]), W)
    return lengths * Q[:count] @ turned.T


def scores(model, X, count):
    rows = (X - model.mean) / model.divisor
    return np.array([score_map(model, ~np.isnan(x), count) @ x[~np.isnan(x)] for x in rows])


def predict(model, X):
    """(A + 1, m, r)"""
    gains = [scores(model, X, a) @ model.C[:, :a].T for a in range(1, len(model.sizes) + 1)]
    return np.array([0 * gains[0], *gains]) + model.y_mean


def cross_validate(X, y, count, folds, sample_weight=None, **options):
    out = np.empty((count + 1, len(X), y.size // len(X)))
    for fold in np.unique(folds):
        train = folds != fold
        weights = None if sample_weight is None else sample_weight[train]
        model = fit(X[train], y[train], count, sample_weight=weights, **options)
        out[:, ~train] = predict(model, X[~train])
    return out.reshape(count + 1, *y.shape)


def with_gaps(X, share=0.05, seed=0):
    """The first rows stay complete."""
    gaps = np.random.default_rng(seed).random(X.shape) < share
    gaps[:3] = False
    return np.where(gaps, np.nan, X)
