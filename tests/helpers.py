import tracemalloc

import numpy as np

PROMISES = {"float64": (30, 1e-8), "float32": (15, 5e-3)}  # components, and error over sd(y)


def regression(n, p, r=None, seed=0, noise=1.0):
    """X with a baseline and unequal columns, and y (n,) or (n, r) that depends on a few of them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * rng.uniform(0.5, 3, p) + 2
    used = min(p, 5)
    Y = X[:, :used] @ rng.normal(size=(used, r or 1)) + noise * rng.normal(size=(n, r or 1))
    return X, Y if r else Y[:, 0]


def ill_conditioned(n, p, decades, seed=0):
    """Singular values that fall evenly over so many decades, and y that needs the small ones."""
    rng, k = np.random.default_rng(seed), min(n, p)
    U, V = (np.linalg.qr(rng.normal(size=(size, k)))[0] for size in (n, p))
    y = U[:, :30] @ rng.normal(size=min(k, 30)) + 0.05 * rng.normal(size=n)
    return (U * np.logspace(0, -decades, k)) @ V.T + 1, y


def hardly_correlated(X, train, direction, share, seed=0):
    """Noise as y, with only that ``share`` left of its part along a singular direction of the
    training rows."""
    rows = X[train].astype(float)
    u = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[0][:, direction]
    y = np.random.default_rng(seed).normal(size=len(X))
    y[train] -= (u @ y[train] - share) * u
    return y


def well_fitted(X, responses, seed=0):
    """Responses whose residuals all fall, so that early rounding errors come to matter."""
    rng = np.random.default_rng(seed)
    Y = X @ rng.normal(size=(X.shape[1], responses))
    return (Y - Y.mean(axis=0)) / Y.std(axis=0) + 0.02 * rng.normal(size=Y.shape)


def classes(n=45, p=20, count=3, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(n) % count
    return rng.normal(size=(count, p))[codes] * spread + rng.normal(size=(n, p)), codes


def assert_close(actual, expected, tolerance=1e-9):
    """Equal in shape, and in value to a share of the largest expected one."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max() or 1.0
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * float(scale), equal_nan=False
    )


def assert_within(actual, expected, tolerance):
    """Equal in shape, and in value to an absolute tolerance."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def same_signs(actual, expected):
    """The columns of ``actual``, flipped to agree with those of ``expected``."""
    return actual * np.sign(np.sum(actual * expected, axis=0))


def lopsided(n, p, large, size, seed=0):
    """X with a few variables ``size`` times as large as the others, and y that needs them all."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = X @ rng.normal(size=p) + rng.normal(size=n)
    X[:, rng.choice(p, large, replace=False)] *= size
    return X, y


def smooth(n, p, noise=1e-5, seed=0):
    """Thirty overlapping bands with little noise, as NIR spectra are."""
    rng, axis, k = np.random.default_rng(seed), np.linspace(0, 1, p), 30
    bands = np.exp(-(((axis - rng.random((k, 1))) / (0.02 + 0.1 * rng.random((k, 1)))) ** 2))
    amounts = rng.random((n, k)) * 0.7 ** np.arange(k)
    X = amounts @ bands + 1 + noise * rng.normal(size=(n, p))
    return X, amounts[:, 3] + amounts[:, 8] + 0.003 * rng.normal(size=n)


def peak_bytes(call):
    call()  # Imports are not the job's memory.
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
