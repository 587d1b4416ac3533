"""Real and simulated inputs. Everything is seeded."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import xpcv
from tests.helpers import smooth as smooth


def uniform(n, p, responses=None, seed=0):
    """Liland et al.'s simulation, with a little noise: y is a random sum of the first 50
    columns."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, p))
    shape = () if responses is None else (responses,)
    return X, X[:, :50] @ rng.random((min(p, 50), *shape)) + 0.1 * rng.standard_normal((n, *shape))


def smooth_responses(n, p, responses):
    """``smooth`` X, and responses that are each a random blend of its bands, plus noise."""
    X, rng = smooth(n, p)[0], np.random.default_rng(1)
    Y = X[:, :: max(1, p // 12)] @ rng.standard_normal(
        (len(range(0, p, max(1, p // 12))), responses)
    )
    return X, Y / Y.std(axis=0) + 0.02 * rng.standard_normal(Y.shape)


def real_names():
    """Tecator ships with xpcv. The others are in the folder named by XPCV_REFERENCE."""
    folder = os.environ.get("XPCV_REFERENCE")
    return sorted(path.stem for path in Path(folder).glob("data/*.npz")) if folder else ["tecator"]


def real(name, all_responses=False):
    """X as a matrix, and its usual response or all of them."""
    if name == "tecator":
        own = xpcv.datasets.load_tecator()
        return own.X, own.Y if all_responses else own.y
    with np.load(Path(os.environ["XPCV_REFERENCE"], "data", f"{name}.npz")) as file:
        X, Y = file["X"], file["Y"] if "Y" in file else file["y"][:, None]
    return np.ascontiguousarray(X.reshape(len(X), -1)), (Y if all_responses else Y[:, 0]) * 1.0


def arrays(name):
    """Of a larger set in the reference folder."""
    if "XPCV_REFERENCE" not in os.environ:
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    with np.load(Path(os.environ["XPCV_REFERENCE"], "libraries", f"{name}.npz")) as file:
        return dict(file)


def library(name):
    """X, and Y with its gaps."""
    found = arrays(name)
    return found["X"].astype(float), found["Y"]


def spectra(n, p, noise=1e-3, seed=0):
    """Forty overlapping bands of falling weight, on a baseline: ill-conditioned, as spectra are."""
    rng = np.random.default_rng(seed)
    axis = np.linspace(0, 1, p)
    bands = np.exp(-0.5 * ((axis - rng.random((40, 1))) / rng.uniform(0.02, 0.15, (40, 1))) ** 2)
    amounts = rng.standard_normal((n, 40))
    X = 1 + (amounts * 0.85 ** np.arange(40)) @ bands + noise * rng.standard_normal((n, p))
    return X, amounts[:, :12] @ rng.standard_normal(12) + 0.1 * rng.standard_normal(n)


def kmers(n, k, classes, seed=0):
    """Counts of the k-mers of 1,400-letter sequences. Classes are mutants of one ancestor, and
    samples are mutants of their class."""
    rng = np.random.default_rng(seed)
    length = min(1400, 4**k // 8)

    def mutants(sequences, rate):
        changed = rng.random(sequences.shape) < rate
        return (sequences + changed * rng.integers(1, 4, sequences.shape)) % 4

    labels = np.arange(n) % classes
    genera = mutants(np.tile(rng.integers(0, 4, length), (classes, 1)), 0.05)
    windows = np.lib.stride_tricks.sliding_window_view(mutants(genera[labels], 0.08), k, axis=1)
    words = windows @ 4 ** np.arange(k)
    rows = np.repeat(np.arange(n), words.shape[1])
    return scipy.sparse.csr_array((np.ones(words.size), (rows, words.ravel())), (n, 4**k)), labels


def fold_labels(n, cv):
    return np.arange(n) if cv == "loo" else np.arange(n) * cv // n


def pairs(labels):
    """A function from a fold's number to its (train, test) rows, and the number of folds."""
    return lambda k: (np.flatnonzero(labels != k), np.flatnonzero(labels == k)), labels.max() + 1
