"""Slow, plain refits: textbook algorithms, one model at a time. They share no code with xpcv."""

import numpy as np
import scipy.linalg


def standardise(X, weights, center, scale):
    """The mean and divisor of each column. Constant columns get an infinite divisor."""
    mean = weights @ X / weights.sum()
    divisor = np.ones(X.shape[1], X.dtype)
    if scale:
        used = np.count_nonzero(weights)
        divisor = np.sqrt(weights @ (X - mean) ** 2 / weights.sum() * used / (used - 1))
        divisor[np.ptp(X[weights > 0], axis=0) == 0] = np.inf
    return mean * center, np.sqrt(divisor) if scale == "pareto" else divisor


def leading_left(matrix):
    """The first left singular vector, polished by power steps in the matrix's own precision."""
    size = np.abs(matrix).max()
    vector = np.linalg.svd((matrix / size).astype(float), full_matrices=False)[0][:, 0]
    for _ in range(3):
        vector = matrix @ (matrix.T @ vector) / size**2
        vector /= np.sqrt(vector @ vector)
    return vector


def pls_weights(X, Y, Y0):
    return leading_left(X.T @ Y)


def soft(v, keep):
    """Entries that tie with the last of those kept are kept too."""
    last = np.sort(np.abs(v))[-min(keep, len(v))]
    cut = np.abs(v)[np.abs(v) < last * (1 - 1e-9)].max(initial=0)
    v = np.sign(v) * np.maximum(np.abs(v) - cut, 0)
    return v / np.sqrt(v @ v)


def sparse_weights(keep, keep_y=None, stop=1e-28):
    """Chooses the weights of one sparse component after another."""
    keeps = iter(zip(keep, keep_y or [10**9] * len(keep)))

    def choose(X, Y, Y0):
        (of_x, of_y), S = next(keeps), X.T @ Y
        w = leading_left(S)
        v = soft(w @ S, 10**9)
        for _ in range(5000):
            before, w = (w, v), soft(S @ v, of_x)
            v = soft(w @ S, of_y)
            if max(np.sum((w - before[0]) ** 2), np.sum((v - before[1]) ** 2)) < stop:
                break
        return w

    return choose


def pca_weights(X, Y, Y0):
    # NumPy's driver can fail to converge on a deflated X, with its many tiny singular values.
    return scipy.linalg.svd(X.astype(float), full_matrices=False, lapack_driver="gesvd")[2][0]


def cpls_weights(X, Y, Y0):
    def basis(matrix):
        """The second SVD gives back the digits of the small directions."""
        mixing = np.eye(matrix.shape[1])
        for _ in range(2):
            _, values, right = np.linalg.svd(matrix.astype(float), full_matrices=False)
            keep = values > 1e-10 * values[0]
            turn = (right[keep].T / values[keep]).astype(matrix.dtype)
            matrix, mixing = matrix @ turn, mixing @ turn
        return matrix, mixing

    candidates = basis(X.T @ Y)[0]
    scores, mixing = basis(X @ candidates)
    w = candidates @ mixing @ leading_left(scores.T @ basis(Y0)[0])
    return w / np.linalg.norm(w)


def nipals(X, Y, count, choose=pls_weights):
    """Deflating NIPALS on preprocessed data: weights, rotations, loadings, y-loadings, scores."""
    Y0, size, found = Y, np.abs(X).max(), []
    for _ in range(count):
        if np.abs(X).max() < 1e-13 * size or not (choose is pca_weights or (X.T @ Y).any()):
            break
        w = choose(X, Y, Y0)
        t = X @ w
        p, q = X.T @ t / (t @ t), Y.T @ t / (t @ t)
        r = w - sum((old[2] @ w) * old[1] for old in found)
        X, Y = X - np.outer(t, p), Y - np.outer(t, q)
        found.append((w, r, p, q, t))
    sizes = (X.shape[1],) * 3 + (Y.shape[1], len(X))
    found += [tuple(np.zeros(size) for size in sizes)] * (count - len(found))
    return [np.array(part).T for part in zip(*found)]


def simpls_coefficients(X, Y, count):
    """De Jong's SIMPLS; (count, p, r)."""
    S, basis, steps = X.T @ Y, np.zeros((X.shape[1], 0), X.dtype), []
    for _ in range(count):
        if basis.shape[1] == np.count_nonzero(X.any(axis=0)):  # No variable is left.
            steps.append(0 * steps[-1])
            continue
        r = leading_left(S)
        r = r / np.linalg.norm(X @ r)
        v = X.T @ (X @ r)
        for _ in range(2):
            v = v - basis @ (basis.T @ v)
        basis = np.column_stack([basis, v / np.linalg.norm(v)])
        S = S - basis @ (basis.T @ S)
        steps.append(np.outer(r, (X @ r) @ Y))
    return np.cumsum(steps, axis=0)


def npls_coefficients(X, Y, count, modes):
    """Bro's N-PLS, iterated to convergence; (count, p, r)."""
    residual, W, out = Y, [], []
    for _ in range(count):
        covariance = (residual.T @ X).astype(float).reshape(-1, *modes)
        vectors = [np.linalg.svd(residual.astype(float))[2][0]]
        rest = np.tensordot(vectors[0], covariance, 1)
        for size in modes:
            vectors.append(np.linalg.svd(rest.reshape(size, -1))[0][:, 0])
            rest = np.tensordot(vectors[-1], rest, 1)
        for _ in range(5000):
            before = np.concatenate(vectors)
            for m in range(covariance.ndim):
                vector = covariance
                for other in reversed(range(covariance.ndim)):
                    if other != m:
                        vector = np.tensordot(vector, vectors[other], (other, 0))
                vectors[m] = vector / np.linalg.norm(vector)
            if np.abs(np.concatenate(vectors) - before).max() < 1e-14:
                break
        w = np.ones(1)
        for vector in vectors[1:]:
            w = np.kron(w, vector)
        W.append(w)
        weights = np.array(W).T
        out.append(weights @ np.linalg.lstsq((X @ weights).astype(float), Y.astype(float))[0])
        residual = Y - X @ out[-1]
    return np.array(out)


def fit(
    X, y, count, model="pls", center=True, scale=False, scale_y=False, sample_weight=None, **sparse
):
    """Coefficients (count + 1, p, r), and the means of X and y, in extended precision."""
    modes = X.shape[1:]
    X = X.reshape(len(X), -1).astype(np.longdouble)
    Y = y.reshape(len(y), -1).astype(np.longdouble)
    weights = np.asarray(np.ones(len(X)) if sample_weight is None else sample_weight, X.dtype)
    x_mean, x_sd = standardise(X, weights, center, scale)
    y_mean, y_sd = standardise(Y, weights, center, scale_y)
    roots = np.sqrt(weights)[:, None]
    X, Y = roots * (X - x_mean) / x_sd, roots * (Y - y_mean) / y_sd

    def path(Y, choose):
        _, rotations, _, y_loadings, _ = nipals(X, Y, count, choose)
        return np.cumsum(rotations.T[:, :, None] * y_loadings.T[:, None, :], axis=0)

    if model == "pls1":
        coef = np.concatenate([path(column[:, None], pls_weights) for column in Y.T], axis=2)
    elif model == "simpls":
        coef = simpls_coefficients(X, Y, count)
    elif model == "spls":
        coef = path(Y, sparse_weights(**sparse))
    elif model == "npls":
        coef = npls_coefficients(X, Y, count, modes)
    else:
        coef = path(Y, {"pcr": pca_weights, "cpls": cpls_weights}.get(model, pls_weights))
    coef = coef / x_sd[:, None] * np.where(np.isinf(y_sd), 0, y_sd)
    return np.concatenate([np.zeros_like(coef[:1]), coef]), x_mean, y_mean


def predict(X, y, train, test, count, sample_weight=None, **options):
    """(count + 1, len(test)[, r]) from a model of the rows ``train``."""
    weights = None if sample_weight is None else sample_weight[train]
    coef, x_mean, y_mean = fit(X[train], y[train], count, sample_weight=weights, **options)
    out = ((X[test].reshape(len(test), -1) - x_mean) @ coef + y_mean).astype(float)
    return out[..., 0] if y.ndim == 1 else out


def cross_validate(X, y, count, folds, **options):
    """(count + 1, n[, r]) for a fold label per row."""
    out = np.empty((count + 1, *y.shape))
    for fold in np.unique(folds):
        train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        out[:, test] = predict(X, y, train, test, count, **options)
    return out
