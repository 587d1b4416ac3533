"""Searches for variables, one refit at a time. They share no code with xpcv."""

import numpy as np

from . import plain


def fold_losses(X, y, mask, count, folds, treat=None, classes=False, sample_weight=None, **options):
    """(K, A + 1) weighted sums of squared errors, or of wrong classes, for one subset."""
    weights, out = np.ones(len(X)) if sample_weight is None else sample_weight, []
    for fold in np.unique(folds):
        train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        found = predictions(X, y, mask, count, train, test, treat, sample_weight, **options)
        errors = (found - y[test]).reshape(count + 1, len(test), -1) ** 2
        if classes:
            errors = (found.argmax(axis=2) != y[test].argmax(axis=1))[..., None]
        out.append(errors.mean(axis=2) @ weights[test])
    return np.array(out)


def predictions(X, y, mask, count, train, test, treat=None, sample_weight=None, **options):
    """``treat(X, train)`` preprocesses all rows by what it learns from some."""
    X = X if treat is None else treat(X, train)
    own, most = X[:, mask], min(count, mask.sum())
    if not most:
        own, most, options = np.zeros((len(X), 1)), 1, options | {"model": "pls"}
    found = plain.predict(own, y, train, test, most, sample_weight, **options)
    return found[np.minimum(np.arange(count + 1), most)]


def score(X, y, mask, count, folds, first=False, **options):
    """The error of a subset, and its count."""
    weights = options.get("sample_weight")
    total = len(X) if weights is None else weights.sum()
    curve = fold_losses(X, y, mask, count, folds, **options).sum(axis=0) / total
    rises = np.flatnonzero(np.diff(curve[1:]) > 1e-14) if first else []
    best = (1 + np.argmin(curve[1 : 2 + rises[0] if len(rises) else None].round(13))) * mask.any()
    return curve[best] ** (1 if options.get("classes") else 0.5), best


def intervals(X, y, count, folds, parts, backward, **options):
    """The subsets of each step, with their errors and counts."""
    blocks = [
        np.isin(np.arange(X.shape[1]), own) for own in np.array_split(range(X.shape[1]), parts)
    ]
    current, path = np.full(X.shape[1], backward), []
    while len(blocks) > backward:
        scores = [score(X, y, current ^ own, count, folds, True, **options) for own in blocks]
        best = min(range(len(blocks)), key=lambda i: round(scores[i][0], 13))
        if path and scores[best][0] > path[-1][1] + 1e-13:
            break
        current = current ^ blocks.pop(best)
        path.append((current, *scores[best]))
    return [np.array(own) for own in zip(*path)]


def squared_vip(X, Y, count, scale=False):
    X = (X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if scale else 1)
    W, _, _, Q, T = plain.nipals(X, (Y - Y.mean(axis=0)).reshape(len(Y), -1), count)
    return W**2 @ ((T**2).sum(axis=0) * (Q**2).sum(axis=0))


def eliminate(X, y, count, folds, ratio, scale=False, classes=False):
    kept, path = np.arange(X.shape[1]), []
    while len(kept) > 1:
        mask = np.isin(np.arange(X.shape[1]), kept)
        path.append((mask, *score(X, y, mask, count, folds, scale=scale, classes=classes)))
        ranks = 0
        for fold in np.unique(folds):
            vip = squared_vip(X[folds != fold][:, kept], y[folds != fold], path[-1][2], scale)
            ranks = ranks + np.argsort(np.argsort(-vip))
        kept = np.sort(kept[np.argsort(ranks, kind="stable")[: int(ratio * len(kept) + 1e-9)]])
    return [np.array(own) for own in zip(*path)]


def msc(X, train):
    slope, offset = np.polyfit(X[train].mean(axis=0), X.T, 1)
    return ((X.T - offset) / slope).T
