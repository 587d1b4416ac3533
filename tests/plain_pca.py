"""Camacho & Ferrer's algorithms, loop for loop. They share no code with xpcv."""

import math

import numpy as np


def loadings(X, count):
    return np.linalg.svd(X, full_matrices=False)[2][:count].T


def impute(train, x, missing, count, method, steps=None):
    """x with its missing cells estimated from a model of the preprocessed training rows."""
    P, filled = loadings(train, count), np.where(missing, 0.0, x)
    seen = P[~missing]
    if method == "tri":
        steps = 1
    if method in ("tri", "iterative"):
        for _ in range(steps or 200_000):
            before = filled
            filled = np.where(missing, P @ (P.T @ filled), x)
            if steps is None and np.abs(filled - before).max() < 1e-15:
                break
        return filled
    if method == "pmp":
        scores = np.linalg.lstsq(seen, x[~missing])[0]
    else:
        scores = x[~missing] @ seen @ np.linalg.lstsq(train[:, ~missing] @ seen, train @ P)[0]
    return np.where(missing, P @ scores, x)


def estimate(train, x, missing, count, method, steps):
    P = loadings(train, count)
    if method == "rkf":
        return P @ (P.T @ x)
    if method in ("cekf", "cekf-meda"):
        extra = P if method == "cekf" else (P @ P.T)[:, missing]
        train, x = np.hstack([train, train @ extra]), np.append(x, x @ extra)
        return impute(train, x, np.append(missing, np.zeros(extra.shape[1], bool)), count, "tri")[
            : len(missing)
        ]
    return impute(train, x, missing, count, method, steps)


def press(X, count, method, rows, columns, scale=False, steps=None):
    """(count + 1, p), for a label per row (None to hold none out) and per column."""
    out = np.zeros((count + 1, X.shape[1]))
    everything = np.ones(len(X), bool)
    for train in [everything] if rows is None else [rows != k for k in np.unique(rows)]:
        x = (X - X[train].mean(axis=0)) / (X[train].std(axis=0, ddof=1) if scale else 1)
        for row in x if rows is None else x[~train]:
            out[0] += row**2
            for a in range(1, count + 1):
                for missing in (columns == h for h in np.unique(columns)):
                    out[a, missing] += (row - estimate(x[train], row, missing, a, method, steps))[
                        missing
                    ] ** 2
    return out


def wold(X, count):
    """R for 1 to count components."""
    E, (n, p), out = X - X.mean(axis=0), X.shape, []
    groups = next(g for g in (7, 8, 6, 9, 5) if math.gcd(g, p) == 1)
    for _ in range(count):
        axis, total = loadings(E, 1)[:, 0], 0.0
        for group in range(groups):
            seen = np.arange(n * p).reshape(n, p) % groups != group
            t = E @ axis
            for _ in range(500):
                v = t @ (E * seen) / (t**2 @ seen)
                t = (E * seen) @ v / (seen @ v**2)
            total += np.sum((E - np.outer(t, v))[~seen] ** 2)
        out.append(total / np.sum(E**2))
        E = E - np.outer(E @ axis, axis)
    return np.array(out)


def eastment_krzanowski(X, count, rows, columns):
    """PRESS for 0 to count components, and W for 1 to count."""
    X = X - X.mean(axis=0)
    (n, p), (U, _, V) = X.shape, np.linalg.svd(X, full_matrices=False)
    total = np.zeros(count + 1)
    for i, j in np.ndindex(n, p):
        u, s, _ = np.linalg.svd(X[:, columns != columns[j]], full_matrices=False)
        others = X[rows != rows[i]]
        _, d, v = np.linalg.svd(others - others.mean(axis=0), full_matrices=False)
        terms = [
            u[i, a] * v[a, j] * np.sqrt(s[a] * d[a]) * np.sign(u[:, a] @ U[:, a] * (v[a] @ V[a]))
            for a in range(count)
        ]
        total += (X[i, j] - np.cumsum([0, *terms])) ** 2
    a = np.arange(1, count + 1)
    return total, -np.diff(total) / (n + p - 2 * a) / (total[1:] / ((n - 1 - a) * (p - a)))
