"""PLS in plain NumPy, with no checks, audit or statistics, for ``bench_floor``."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.linalg

from xpcv._engine.linalg import leading_by_squaring
from xpcv._ground.backend import cpu_count
from xpcv._ground.namespaces import namespace

SPLIT = 14  # directions, as many as xpcv takes off smooth data


@functools.cache
def pool():
    """With so small a buffer NumPy does not copy a tile's rows before it adds them."""
    return ThreadPoolExecutor(cpu_count(), initializer=np.setbufsize, initargs=(512,))


def bare_loop(product, y, count, W):
    """Predictions (A, S, n) of the models with training weights W (S, n)."""
    total = W.sum(axis=1, keepdims=True)
    fitted = (W @ y)[:, None] / total
    residual, stack = W * (y - fitted), np.empty((count + 1, *W.shape))
    stack[0], by_model, gains = total**-0.5, stack.swapaxes(0, 1), np.empty((count, len(W), 1))
    for a in range(count):
        t, earlier = product(residual), by_model[:, : a + 1]
        t -= ((W * t)[:, None] @ earlier.mT @ earlier)[:, 0]
        dual = W * t
        size = np.vecdot(t, dual)[:, None] ** -0.5
        gains[a] = np.vecdot(residual, np.multiply(t, size, out=stack[a + 1]))[:, None]
        dual *= gains[a] * size
        residual -= dual
    return fitted + np.cumsum(stack[1:] * gains, axis=0)


def two_products(X):
    X = X - X.mean(axis=0)
    return lambda u: (u @ X) @ X.T


def plain_kernel(X):
    """Only for data that keep their digits with no shift and no split."""
    kernel = X @ X.T
    return lambda u: u @ kernel


def split(X):
    """The leading scores (n, k), and the kernel of the rest."""
    X = X - X.mean(axis=0)
    basis = np.linalg.qr(X[:: max(1, len(X) // 16)].T)[0]
    leading = X @ basis
    rest = X - leading @ basis.T
    return leading, rest @ rest.T


def split_kernel(X):
    leading, kernel = split(X)
    return lambda u: u @ kernel + (u @ leading) @ leading.T


def in_chunks(loop, W, chunk):
    parts = [W[i : i + chunk] for i in range(0, len(W), chunk)]
    return list((pool().map if len(parts) > 1 else map)(loop, parts))


def bare(X, y, count, W, prepare, chunk):
    return in_chunks(functools.partial(bare_loop, prepare(X), y, count), W, chunk)


def bare_responses(X, Y, count, W, chunk):
    """PLS2: for each chunk of models, the scores (A, S, n), their gains (A, S, r) and the means."""
    (leading, kernel), n, r = split(X), *Y.shape
    both, rank_one = np.hstack([kernel, leading]), namespace("numpy").multiply

    def loop(W):
        total = W.sum(axis=1, keepdims=True)
        means = W @ Y / total
        residual = W[:, None] * (Y.T - means[..., None])  # (S, r, n)
        image = (residual.reshape(-1, n) @ both).reshape(len(W), r, -1)
        stack, gains = np.empty((count + 1, *W.shape)), np.empty((count, len(W), r))
        stack[0], by_model = total**-0.5, stack.swapaxes(0, 1)
        for a in range(count):
            thin, earlier = image[..., n:], by_model[:, : a + 1]
            products = image[..., :n] @ residual.mT + thin @ thin.mT.copy()
            blended = (leading_by_squaring(namespace("numpy"), products)[0] @ image)[:, 0]
            t = blended[:, :n] + blended[:, n:] @ leading.T
            t -= ((W * t)[:, None] @ earlier.mT @ earlier)[:, 0]
            dual = W * np.multiply(t, np.vecdot(t, W * t)[:, None] ** -0.5, out=stack[a + 1])
            gains[a] = np.vecdot(residual, dual[:, None])
            if a + 1 < count:
                residual -= rank_one(gains[a][..., None], dual[:, None])
                image -= rank_one(gains[a][..., None], (dual @ both)[:, None])
        return stack[1:], gains, means

    return in_chunks(loop, W, chunk)


def bare_scaled(X, y, count, W, chunks, slabs):
    """In so many chunks of the models, on threads, and slabs of X's columns. OpenBLAS's kernels
    for AVX-512 multiply by a small slab without packing it."""
    parts = (X - X.mean(axis=0)).reshape(len(X), slabs, -1).swapaxes(0, 1).copy()
    squares, transposed = parts**2, parts.mT.copy()

    def fit(W):
        shares = W / W.sum(axis=1, keepdims=True)
        inverse_variances = 1 / (shares @ squares - (shares @ parts) ** 2)

        def product(u):
            w = u @ parts
            w *= inverse_variances
            return np.add.reduce(w @ transposed)

        return bare_loop(product, y, count, W)

    first, *others = np.array_split(W, chunks)
    futures = [pool().submit(fit, own) for own in others]
    return np.concatenate([fit(first), *(own.result() for own in futures)], axis=1)


def bare_search(X, y, labels, count, stages, intervals):
    """RMSE (A, subsets) for each stage's masks. Kernels are split; those of intervals add up."""
    centred, n = X - X.mean(axis=0), len(X)
    basis = np.linalg.qr(centred[:, :: X.shape[1] // 8])[0]
    leading, k = basis.T @ centred, basis.shape[1]
    columns, found = np.vstack([leading, centred - basis @ leading]).T, []
    if intervals:
        runs = columns.reshape(intervals, -1, k + n)
        parts = (runs.mT @ runs).reshape(intervals, -1)
    for masks in stages:
        if intervals:
            grams = masks[:, :: X.shape[1] // intervals] @ parts
        else:
            grams = np.array([own.T @ own for own in (columns[mask] for mask in masks)])
        grams = grams.reshape(len(masks), k + n, k + n)

        def product(u, grams=grams):
            both = np.hstack([u @ basis, u])
            both = (both.reshape(len(grams), -1, k + n) @ grams).reshape(both.shape)
            return both[:, k:] + both[:, :k] @ basis.T

        W = np.tile(1.0 * (labels != np.unique(labels)[:, None]), (len(masks), 1))
        fitted = bare_loop(product, y, count, W).reshape(count, len(masks), -1, n)
        found.append(np.sqrt(np.mean((fitted[:, :, labels, np.arange(n)] - y) ** 2, axis=2)))
    return found


def bare_tall(X, y, count, labels):
    """Predictions (A, n), from each fold's own X'X in coordinates that split it."""
    (n, p), folds = X.shape, [np.flatnonzero(labels == own) for own in np.unique(labels)]
    centre, deviations = X[:64].mean(axis=0), y - y.mean()
    left = np.eye(p, SPLIT) - np.linalg.qr((X[:: n // SPLIT][:SPLIT] - centre).T)[0]
    right = -np.linalg.solve(left[:SPLIT].T, left.T)

    def shifted(rows):
        block = X[rows]
        block -= centre
        return block

    def squares(rows):
        """Of [X | 1 | y]."""
        block, more = shifted(rows), np.stack([np.ones(len(rows)), deviations[rows]])
        block += (block @ left) @ right
        sums = np.stack([own @ block for own in more])
        return np.block([[block.T @ block, sums.T], [sums, more @ more.T]])

    grams = np.array(list(pool().map(squares, folds)))
    grams = grams.sum(axis=0) - grams
    means = grams[:, p] / grams[:, p, p, None]
    grams -= grams[:, p, :, None] * means[:, None]
    residual, grams = grams[:, -1:, :p].copy(), grams[:, :p, :p]
    scores, duals, gains = np.empty((3, len(folds), count, p))
    for a in range(count):
        t = residual - residual @ duals[:, :a].mT @ scores[:, :a]
        dual = t @ grams
        size = np.vecdot(t, dual)[..., None] ** -0.5
        scores[:, a : a + 1], duals[:, a : a + 1] = t, dual = t * size, dual * size
        gain = np.vecdot(residual, t)[..., None]
        residual -= gain * dual
        gains[:, a : a + 1] = gain * t
    coef, fitted = np.cumsum(gains, axis=1), np.empty((count, n))
    levels = y.mean() + means[:, -1:, None] - coef @ means[:, :p, None]

    def predict(rows, own, level):
        fitted[:, rows] = (own + own @ right.T @ left.T) @ shifted(rows).T + level

    list(pool().map(predict, folds, coef, levels))
    return fitted


def bare_tall_leave_one_out(X, y, count, chunk):
    """Predictions (A, n), on the singular vectors of X, where a row changes a diagonal X'X."""
    (n, p), deviations, rotated = X.shape, y - y.mean(), X - X.mean(axis=0)
    rotated = rotated @ np.linalg.eigh(rotated.T @ rotated)[1][:, ::-1]
    rotated = rotated @ np.linalg.svd(np.linalg.cholesky(rotated.T @ rotated).T)[2].T
    diagonal, sums = np.vecdot(rotated, rotated, axis=0), deviations @ rotated

    def predict(start):
        rows, own_y = rotated[start : start + chunk, None], deviations[start : start + chunk]
        held_out = rows * (n / (n - 1))  # About the mean of the others.
        residual, steps = sums - held_out * own_y[:, None, None], []
        scores, duals = np.empty((2, len(rows), count, p))
        for a in range(count):
            t = residual - residual @ duals[:, :a].mT @ scores[:, :a]
            place = np.vecdot(t, held_out)[..., None]
            dual = t * diagonal - place * rows
            size = np.vecdot(t, dual)[..., None] ** -0.5
            gain = np.vecdot(residual, np.multiply(t, size, out=scores[:, a : a + 1]))[..., None]
            residual -= gain * np.multiply(dual, size, out=duals[:, a : a + 1])
            steps.append((gain * place * size).ravel())
        return y.mean() - own_y / (n - 1) + np.cumsum(steps, axis=0)

    return np.hstack(list(pool().map(predict, range(0, n, chunk))))


def bare_wide(X, y, count, W):
    """Predictions (A, S, n). Then for the last model, the pass over X that gives its mean, loadings
    and each variable's sum of squares, the products that give its weights and rotations, and the
    user's own copies of the three matrices, with a row for each variable."""
    (n, p), width = X.shape, 2000
    basis = np.linalg.qr(np.column_stack([np.ones(n), X[:, :: p // SPLIT][:, :SPLIT]]))[0]
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: SPLIT + 1]
    places, others = pivots[1:], ~np.isin(np.arange(n), pivots)
    moves = -basis
    moves[places, np.arange(1, SPLIT + 1)] += 1
    blends, basis = moves @ np.linalg.inv(basis[pivots]), basis[:, 1:]
    blends = blends.reshape(-1, 20, SPLIT + 1)

    def squares(start):
        both = (blends @ X[pivots, start : start + width]).reshape(n, -1)
        both += X[:, start : start + width]
        return both @ both.T

    square = sum(pool().map(squares, range(0, p, width)))
    of_leading, cross = square[places][:, places], square[places] * others
    of_rest = square * others * others[:, None]

    def product(u):
        thin = u @ basis
        return u @ of_rest + thin @ cross + (thin @ of_leading + u @ cross.T) @ basis.T

    fitted, found = bare_loop(product, y, count, W), np.empty((count + 3, p))
    vectors = np.vstack([W[-1], y, np.diff(fitted[:, -1], axis=0, prepend=y.mean())])

    def read(start):
        some, sums = slice(start, start + width), 0
        for rows in (slice(first, first + 125) for first in range(0, n, 125)):
            block = X[rows, some] - X[0, some]
            sums += np.vstack([vectors[:, rows] @ block, np.einsum("ij,ij->j", block, block)])
        found[:, some] = sums

    list(pool().map(read, range(0, p, width)))
    weights = np.tri(count, count + 1) @ found[1:-1]
    matrices = weights, found[2:-1], np.linalg.pinv(weights @ found[2:-1].T) @ weights
    # What a pool's thread allocates, glibc keeps for the next call; a first call has no such pages.
    reported = [np.empty((p, count)) for _ in matrices]

    def report(some):
        for own, out in zip(matrices, reported):
            np.matmul(own[:, some].T, np.eye(count), out=out[some])

    list(pool().map(report, (slice(start, start + width) for start in range(0, p, width))))
    return fitted, matrices, reported
