"""The algorithms that Liland et al. compare, one fold at a time, in plain NumPy.

Each takes (X, y, A), does what all folds share, and returns a function from (train, test) to the
predictions (A, len(test)[, r]) for 1 to A components.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.blas import get_blas_funcs


def _centred(fit):
    """From ``fit(X, Y, new, A)`` on centred copies, giving test scores (A, m) and y-loadings (A,
    r)."""

    def prepare(X, y, count):
        Y = y.reshape(len(y), -1)

        def fold(train, test):
            own, y_mean = X[train], Y[train].mean(axis=0)
            x_mean = own.mean(axis=0)
            own -= x_mean
            return _predictions(*fit(own, Y[train] - y_mean, X[test] - x_mean, count), y_mean, y)

        return fold

    return prepare


def _predictions(scores, loadings, y_mean, y):
    out = np.cumsum(scores[:, :, None] * loadings[:, None, :], axis=0) + y_mean
    return out.reshape(*scores.shape, *y.shape[1:])


def _dominant(gram):
    return np.linalg.eigh(gram)[1][:, -1]


@_centred
def nipals(X, Y, new, count):
    update = get_blas_funcs("ger", (X,))  # Deflates in place, with no temporary of X's size.
    scores, loadings = np.empty((count, len(new))), np.empty((count, Y.shape[1]))
    for a in range(count):
        S = Y.T @ X
        w = S[0] if len(S) == 1 else _dominant(S @ S.T) @ S
        t = X @ w
        length = np.sqrt(t @ t)
        t /= length
        p, scores[a], loadings[a] = t @ X, new @ w / length, t @ Y
        if a + 1 < count:
            X = update(-1.0, p, t, a=X.T, overwrite_a=True).T
            new = new - scores[a][:, None] * p
            Y = Y - t[:, None] * loadings[a]
    return scores, loadings


@_centred
def bidiag2(X, Y, new, count):
    """Golub-Kahan bidiagonalisation with reorthogonalisation (Björck & Indahl 2017)."""
    W, T = np.empty((count, X.shape[1])), np.empty((count, X.shape[0]))
    scores, w, theta = np.empty((count, len(new))), Y[:, 0] @ X, 0.0
    for a in range(count):
        if a:
            w = T[a - 1] @ X - rho * W[a - 1]  # noqa: F821
            w -= (W[:a] @ w) @ W[:a]
        theta = np.sqrt(w @ w)
        W[a] = w / theta
        t, held = X @ W[a], new @ W[a]
        if a:
            t -= theta * T[a - 1]
            t -= (T[:a] @ t) @ T[:a]
            held -= theta * scores[a - 1]
        rho = np.sqrt(t @ t)
        T[a], scores[a] = t / rho, held / rho
    return scores, T @ Y


def _kernel_pls(C, cross, Y, count):
    """The paper's eq. 9 on the centred kernel C, and its eq. 8 for the test rows ``cross``."""
    T, U, raw = (np.empty((count, len(C))) for _ in range(3))
    loadings = np.empty((count, Y.shape[1]))
    for a in range(count):
        product = Y.T @ C
        v = np.ones(1) if len(product) == 1 else _dominant(product @ Y)
        U[a], raw[a] = Y @ v, v @ product
        t = raw[a] - (T[:a] @ raw[a]) @ T[:a]
        T[a] = t / np.sqrt(t @ t)
        loadings[a] = T[a] @ Y
        Y = Y - T[a][:, None] * loadings[a]
    return scipy.linalg.solve_triangular(
        raw @ T.T, U @ cross.T, lower=True, check_finite=False
    ), loadings


@_centred
def pkpls(X, Y, new, count):
    """PKPLS with ordinary cross-validation: a new kernel for each fold."""
    return _kernel_pls(X @ X.T, new @ X.T, Y, count)


def _looked_up(fit):
    """The paper's quick cross-validation: each fold's centred kernel from one X X' (eq. 5, 6)."""

    def prepare(X, y, count):
        Y, C = y.reshape(len(y), -1), X @ X.T
        sums = C.sum(axis=1)

        def fold(train, test):
            means = (sums - C[:, test].sum(axis=1)) / len(train)  # Each row times the fold's mean.
            means -= means[train].mean() / 2
            own = C.take(train, axis=0).take(train, axis=1)
            own -= means[train]
            own -= means[train, None]
            cross = C[test][:, train] - means[train] - means[test, None]
            y_mean = Y[train].mean(axis=0)
            return _predictions(*fit(own, cross, Y[train] - y_mean, count), y_mean, y)

        return fold

    return prepare


lookups = _looked_up(_kernel_pls)


@_looked_up
def pcr_by_kernel(C, cross, Y, count):
    """One ``eigh`` of the kernel for each fold (eq. 12)."""
    values, vectors = (x[..., : -count - 1 : -1] for x in np.linalg.eigh(C))
    return (cross @ vectors / values).T, vectors.T @ Y


@_centred
def pcr_by_svd(X, Y, new, count):
    U, s, V = np.linalg.svd(X, full_matrices=False)
    return V[:count] @ new.T / s[:count, None], U[:, :count].T @ Y


def ekf(X, _, count):
    """One SVD for each fold, then the closed form of trimmed-score errors; gives (A, m) sums."""

    def fold(train, test):
        mean = X[train].mean(axis=0)
        x, P = X[test] - mean, np.linalg.svd(X[train] - mean, full_matrices=False)[2][:count, None]
        errors = x - np.cumsum((P @ x.T).mT * P, axis=0) + np.cumsum(P * P, axis=0) * x
        return (errors**2).sum(axis=2)

    return fold


def implicit_pls1(X, y, count):
    """One-response PLS that centres X implicitly, so that a sparse X stays sparse."""

    def fold(train, test):
        own, new = X[train], X[test]
        across = own.T.tocsr()
        T, held = np.empty((count, len(train))), np.empty((count, len(test)))
        residual, loadings = y[train] - y[train].mean(), np.empty((count, 1))
        for a in range(count):
            w = across @ residual
            t, h = own @ w, new @ w
            t, h = t - t.mean(), h - t.mean()
            overlap = T[:a] @ t
            t, h = t - overlap @ T[:a], h - overlap @ held[:a]
            T[a], held[a] = t / np.sqrt(t @ t), h / np.sqrt(t @ t)
            loadings[a] = T[a] @ residual
            residual = residual - loadings[a] * T[a]
        return _predictions(held, loadings, y[train].mean(), y)

    return fold
