"""Sparse, memory-mapped and Dask X give what dense X does."""

import dask.array
import numpy as np
import pytest
import scipy.sparse

import xpcv
from xpcv._ground import tuning
from xpcv._table.table import Table

from .helpers import assert_close, ill_conditioned, peak_bytes, regression

CALLS = {
    "kernel": lambda X, y, **k: xpcv.cross_validate(X, y, 4, method="kernel", **k).predictions,
    "factor": lambda X, y, **k: xpcv.cross_validate(X, y, 4, method="factor", **k).predictions,
    "covariance": lambda X, y, **k: (
        xpcv.cross_validate(X, y, 4, cv=3, method="covariance", **k).predictions
    ),
    "scaled": lambda X, y, **k: xpcv.cross_validate(X, y, 4, scale=True, **k).predictions,
    "scaled only": lambda X, y, **k: (
        xpcv.cross_validate(X, y, 3, center=False, scale=True, **k).predictions
    ),
    "pcr": lambda X, y, **k: xpcv.cross_validate(X, y, 4, model="pcr", cv="loo", **k).predictions,
    "classes": lambda X, y, **k: (
        xpcv.cross_validate_classes(X, y > np.median(y), 3, **k).predictions
    ),
    "classifier": lambda X, y, **k: xpcv.fit_classifier(
        X, y > np.median(y), 3, **k
    ).decision_function(X),
    "fit": lambda X, y, **k: xpcv.fit(X, y, 3, scale=True, **k).predict(X),
    "intervals": lambda X, y, **k: xpcv.cv_plus(X, y, 3, **k).prediction_interval(X, 0.8).low,
    "distances": lambda X, y, **k: xpcv.fit(X, None, 3, model="pca", **k).distances(X).q,
    "double": lambda X, y, **k: xpcv.repeated_double_cv(X, y, 3, repeats=1, **k).sep,
    "pv_set": lambda X, y, **k: xpcv.pv_set(X, y, 3, **k).X,
    "ekf": lambda X, y, **k: xpcv.pca_cross_validate(X, 3, cv=4, imputation="tsr", **k).press,
}


def counts(n, p):
    """Mostly zeros, with an empty column and a full one that has a large baseline."""
    rng = np.random.default_rng(0)
    X = rng.poisson(2, (n, p)) * (rng.random((n, p)) < 0.2)
    X[:, 0], X[:, 1] = 0, 100 + rng.poisson(3, n)
    return X, X[:, 1:9] @ rng.normal(size=8) + rng.normal(size=n)


@pytest.fixture(params=["csr", "csc", "memmap", "dask"])
def stored(request, tmp_path):
    def store(X):
        if request.param == "memmap":
            np.save(tmp_path / "X.npy", X)
            return np.load(tmp_path / "X.npy", mmap_mode="r")
        if request.param == "dask":
            return dask.array.from_array(X, chunks=[-(-size // 3) for size in X.shape])
        return {"csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_matrix}[request.param](X)

    return store


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("shape", [(24, 60), (70, 14)])
def test_equals_dense(stored, shape, name):
    X, y = counts(*shape)
    assert_close(CALLS[name](stored(X), y), CALLS[name](X, y), 1e-8)


def test_a_multiway_dask_array_is_unfolded():
    X, y = regression(24, 60)
    X = X.reshape(24, 6, 10)
    found = xpcv.cross_validate(dask.array.from_array(X, chunks=8), y, 3, model="npls")
    assert_close(found.predictions, xpcv.cross_validate(X, y, 3, model="npls").predictions)


@pytest.mark.parametrize("shape", [(40, 8000), (8000, 80)])
@pytest.mark.parametrize("options", [{}, {"scale": True}, {"model": "pcr"}])
def test_a_budget_smaller_than_x(stored, shape, options):
    X, y = ill_conditioned(*shape, 9)
    backend = xpcv.Backend(memory=X.nbytes * (2 if "scale" in options else 1) - 1)
    found = xpcv.cross_validate(stored(X), y, 8, cv=3, backend=backend, **options)
    assert_close(found.predictions, xpcv.cross_validate(X, y, 8, cv=3, **options).predictions, 1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(61, 97), (97, 61)])
def test_tiles_that_cut_both_axes(monkeypatch, shape, order):
    X, y = regression(*shape)
    X = np.asarray(X + 100, order=order)
    expected = [CALLS[name](X, y) for name in ("factor", "scaled", "fit", "intervals")]
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(block_bytes=8 * 20 * 20))
    monkeypatch.setattr(Table, "_can_hold", lambda *_: False)
    for name, own in zip(("factor", "scaled", "fit", "intervals"), expected):
        assert_close(CALLS[name](X, y), own)


@pytest.mark.host
def test_an_x_with_no_room_for_a_copy_is_squared_sooner():
    """Its products must shift each cell anew, so one pass for the kernel beats two a component."""
    X, y = regression(1200, 1500)
    forms = [
        xpcv.cross_validate(X + 100, y, 6, cv=5, backend=xpcv.Backend(memory=size)).method
        for size in (20 * X.nbytes, int(3.9 * X.nbytes))
    ]
    assert forms == ["factor", "kernel"]


def test_host_data_stream_to_another_library(on):
    if on.name == "strict":
        pytest.skip("array-api-strict is not a backend that can be named")
    X, y = counts(20, 3000)
    backend = xpcv.Backend(on.name, memory=400_000)
    expected = xpcv.cross_validate(X, y, 3).predictions
    assert_close(xpcv.cross_validate(X, y, 3, backend=backend).predictions, expected)
    sparse = xpcv.cross_validate(scipy.sparse.csr_array(X), y, 3, backend=on.name, method="factor")
    assert_close(sparse.predictions, expected)


def test_a_sparse_matrix_on_the_gpu(on):
    if on.name != "cupy":
        pytest.skip("only CuPy has sparse matrices of its own")
    import cupyx.scipy.sparse

    X, y = counts(24, 60)
    matrix = cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(X.astype(float)))
    for name in ("kernel", "scaled", "fit"):
        assert_close(on.back(CALLS[name](matrix, y)), CALLS[name](X, y), 1e-8)


@pytest.mark.parametrize("scale", [False, True])
def test_sparse_x_is_never_dense_as_a_whole(scale):
    X = scipy.sparse.random_array((400, 100_000), density=0.002, random_state=0, format="csr")
    labels = np.arange(400) % 2
    assert (
        peak_bytes(lambda: xpcv.cross_validate_classes(X, labels, 2, cv=2, scale=scale))
        < 400 * 100_000 * 8 / 5
    )


def test_a_bad_cell_is_named(stored):
    X, y = counts(30, 50)
    X = X.astype(float)
    X[27, 45] = np.inf
    with pytest.raises(ValueError, match="inf at row 27, column 45"):
        xpcv.cross_validate(stored(X), y, 2)


def test_sparse_input_is_left_unchanged():
    X = scipy.sparse.csr_array(
        ([1.0, 2, 3, 4, 5, 7], [1, 0, 1, 0, 1, 0], [0, 3, 4, 5, 6]), shape=(4, 2)
    )
    xpcv.cross_validate(X, [1, 2, 4, 3], 1, scale=True)
    assert (X.data.tolist(), X.indices.tolist()) == ([1, 2, 3, 4, 5, 7], [1, 0, 1, 0, 1, 0])


def test_what_needs_a_dense_x_says_so(stored):
    X, y = counts(100, 5000)
    with pytest.raises(MemoryError, match="scaled principal components need a dense X"):
        xpcv.cross_validate(
            stored(X), y, 2, model="pcr", scale=True, backend=xpcv.Backend(memory=3_000_000)
        )


@pytest.mark.host
@pytest.mark.parametrize("method", ["kernel", "factor"])
@pytest.mark.parametrize("view", [np.s_[:, ::2], np.s_[::-1, :20_000]], ids=["stepped", "reversed"])
def test_a_view_that_blas_cannot_take_is_read_in_small_blocks(monkeypatch, view, method):
    """NumPy would copy a large one inside the product, where no budget sees it."""
    rng, sizes, read = np.random.default_rng(0), [], Table._read
    X, y = rng.normal(size=(60, 40_000))[view], rng.normal(size=60)
    expected = xpcv.cross_validate(X.copy(), y, 2, method=method).predictions

    def watched(table, rows, columns):
        block = read(table, rows, columns)
        sizes.append(block.size)
        return block

    monkeypatch.setattr(Table, "_read", watched)
    found = xpcv.cross_validate(X, y, 2, method=method, backend=xpcv.Backend(memory=16e6))
    assert_close(found.predictions, expected)
    assert max(sizes) < X.size / 4
