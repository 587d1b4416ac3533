"""Local PLS, one row at a time. It shares no code with xpcv."""

import numpy as np


def weighted_pls(X, Y, w, count):
    """Means, and rotations (a, p), loadings (a, p) and y-loadings (a, r). It stops at lost rank."""
    w = w / w.sum()
    E, F = X - w @ X, Y - w @ Y
    floor, V, P, C = 1e-22 * (w @ E**2).sum(), [], [], []
    for _ in range(count):
        S = E.T @ (w[:, None] * F)
        v = np.linalg.svd(S, full_matrices=False)[0][:, 0]
        t = E @ v
        if w @ t**2 <= floor or abs(S).max() < 1e-15 or np.ptp(Y, axis=0).max() == 0:
            break
        p, c = (w * t) @ E / (w @ t**2), (w * t) @ F / (w @ t**2)
        E, F = E - np.outer(t, p), F - np.outer(t, c)
        V, P, C = [*V, v], [*P, p], [*C, c]
    V, P = (np.reshape(rows, (-1, X.shape[1])) for rows in (V, P))
    return w @ X, w @ Y, np.linalg.solve(V @ P.T, V), P, np.reshape(C, (-1, Y.shape[1]))


def distances(X, Y, weights, new, distance, n_scores):
    if distance == "correlation":
        return (1 - np.corrcoef(new, X)[: len(new), len(new) :]) / 2
    if distance == "scores":
        mean, _, R, *_ = weighted_pls(X, Y, weights, n_scores)
        X, new = (X - mean) @ R.T, (new - mean) @ R.T
        sd = np.sqrt(weights @ X**2 / weights.sum())
        X, new = X / sd, new / sd
    return np.sqrt(np.square(new[:, None] - X).sum(axis=2))


def falling(d, h):
    spread = 1.4826 * np.median(abs(d - np.median(d)))
    if h is None or spread <= 1e-7 * np.median(d):
        return np.ones(len(d))
    u = np.exp(-(d - d.min()) / (h * spread)) * (d < np.median(d) + 4 * spread)
    return np.maximum(u / u.max(), 1e-5)


def predict(
    X, y, new, count, k, h, distance="scores", n_scores=15, average=None, weights=None, costs=1.0
):
    """(count + 1, m[, r]) predictions, or with ``average`` (m[, r]). ``costs`` weigh the rows in
    the local fits alone."""
    weights = np.ones(len(X)) if weights is None else weights
    Y, kept = y.reshape(len(y), -1), weights > 0
    X, Y, in_fits, weights = X[kept], Y[kept], (weights * costs)[kept], weights[kept]
    out = []
    for x, d in zip(new, distances(X, Y, weights, new, distance, n_scores)):
        rows = np.argsort(d.round(11), kind="stable")[:k]
        w = falling(d[rows], h) * in_fits[rows]
        mean, level, R, P, C = weighted_pls(X[rows], Y[rows], w, count)
        t = R @ (x - mean)
        path = np.array([level + t[:a] @ C[:a] for a in range(count + 1)])
        if average is not None:
            counts = range(average[0], average[1] + 1)
            sizes = [
                np.linalg.norm(x - mean - t[:a] @ P[:a]) * np.linalg.norm(R[:a].T @ C[:a])
                for a in counts
            ]
            blend = np.average(path[list(counts)], axis=0, weights=1 / np.array(sizes))
            path = np.clip(blend, Y[rows].min(axis=0), Y[rows].max(axis=0))
        out.append(path)
    out = np.array(out) if average is not None else np.swapaxes(out, 0, 1)
    return out[..., 0] if y.ndim == 1 else out


def held_out(X, y, folds, count, treat=None, **options):
    """(count + 1, n) each fold from the others. ``treat`` takes training rows and all rows."""
    out = np.empty((count + 1, len(y)))
    for fold in np.unique(folds):
        test = folds == fold
        Z = X if treat is None else treat(X[~test], X)
        out[:, test] = predict(Z[~test], y[~test], Z[test], count, **options)
    return out
