"""What only CuPy has. These run on a GPU, or on an emulated one, which also counts launches."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import dask.array
import numpy as np
import pytest

import xpcv
from xpcv._batch import chunks
from xpcv._ground import memory
from xpcv._ground.namespaces import namespace
from xpcv.selectors import UVE, Subsets
from xpcv.sklearn import PLSRegressionCV

from .conftest import has_gpu
from .helpers import assert_close, regression, smooth

if not has_gpu():
    pytest.skip("CuPy has no device", allow_module_level=True)

import cupy

X, y = regression(40, 12)


@pytest.mark.skipif(cupy.cuda.runtime.getDeviceCount() < 2, reason="it needs two devices")
@pytest.mark.parametrize(("home", "work"), [(0, 1), (1, 0), (1, None)])
def test_results_come_back_to_the_device_of_x(home, work):
    def calls(X, backend):
        model = xpcv.fit(X, y, 3, backend=backend)
        return [
            xpcv.cross_validate(X, y, 3, backend=backend).predictions,
            xpcv.pv_set(X, y, 3, backend=backend).X,
            model.distances(X).q,
            model.prediction_interval(X).low,
            xpcv.repeated_double_cv(X, y, 3, repeats=2, rng=0, backend=backend).residuals,
        ]

    with cupy.cuda.Device(home):
        strided = cupy.asarray(np.repeat(X, 2, axis=1))[:, ::2]
    for found, expected in zip(calls(strided, xpcv.Backend("cupy", device=work)), calls(X, None)):
        assert found.device.id == home
        assert_close(found.get(), expected)
    assert cupy.cuda.Device().id == 0


def test_a_scalar_on_the_device_is_a_count():
    best = xpcv.cross_validate(cupy.asarray(X), y, 4).rmse.argmin()
    assert xpcv.fit(X, y, best).n_components == int(best)


@pytest.mark.parametrize(
    "wrap", [list, lambda x: dask.array.from_array(x, chunks=(7, -1), asarray=False)]
)
def test_rows_and_chunks_on_the_device(wrap):
    found = xpcv.cross_validate(wrap(cupy.asarray(X)), y, 3).rmse
    assert_close(cupy.asnumpy(found), xpcv.cross_validate(X, y, 3).rmse)


def test_splitters_and_estimators_take_arrays_on_the_device():
    there = cupy.asarray(X), cupy.asarray(y)
    for found, expected in zip(xpcv.KFold(4).split(*there), xpcv.KFold(4).split(X, y), strict=True):
        np.testing.assert_array_equal(found[1], expected[1])
    found = PLSRegressionCV(4).fit(*there).predict(there[0])
    assert_close(cupy.asnumpy(found), PLSRegressionCV(4).fit(X, y).predict(X))


def test_a_result_too_large_for_the_device_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(chunks, "_fit", None)
    monkeypatch.setattr(memory, "free_on", lambda place: 100_000)
    with pytest.raises(MemoryError, match=r"on the GPU needs .* pass X on the host"):
        xpcv.cross_validate(cupy.asarray(X), y, 5, cv=xpcv.KFold(4, repeats=200, rng=0))


def test_a_pool_that_forks_is_refused():
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match=r"get_context\('spawn'\)"):
        xpcv.cross_validate(X, y, 2, backend=xpcv.Backend("cupy", executor=forking))


def test_tf32_is_warned_about(monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    # As an error, so that no product is made: CuPy would remember the setting.
    with pytest.raises(xpcv.AccuracyWarning, match="CUPY_TF32 is set"):
        xpcv.cross_validate(cupy.asarray(X, "float32"), y, 2)


def test_a_first_call_says_that_it_waits_for_kernels(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "kernels"))
    for _ in range(2):
        namespace.__wrapped__("cupy")
        (tmp_path / "kernels").mkdir(exist_ok=True)
        (tmp_path / "kernels" / "one.cubin").touch()
        assert caplog.text.count("compiling its GPU kernels") == 1


def counted(function, X, *arguments, **options):
    emulator, there = pytest.importorskip("cupy_on_cpu"), cupy.asarray(X)
    function(there, *arguments, **options)
    with emulator.count() as counts:
        function(there, *arguments, **options)
    return counts


def launches(counts):
    return counts.calls["kernel"] + counts.calls["blas"] + counts.calls["d2d"]


@pytest.mark.parametrize("data", ["uniform", "tecator"])
def test_launches_for_each_component(tecator, data):
    rows = tecator.X if data == "tecator" else np.random.default_rng(0).random((215, 700))
    few, many = (launches(counted(xpcv.cross_validate, rows, tecator.y, A)) for A in (10, 20))
    assert 0 < (many - few) / 10 <= 8


@pytest.mark.parametrize(("dtype", "components"), [("float64", 20), ("float32", 15)])
def test_launches_and_waits_of_a_whole_call(tecator, dtype, components):
    counts = counted(xpcv.cross_validate, tecator.X.astype(dtype), tecator.y, components)
    assert 0 < launches(counts) <= 260
    assert counts.stalls <= 3


def test_scaled_leave_one_out_pcr_decomposes_its_folds_together(tecator):
    options = {"cv": "loo", "scale": True, "model": "pcr"}
    assert counted(xpcv.cross_validate, tecator.X, tecator.y, 20, **options).calls["solver"] <= 6


@pytest.mark.parametrize("kind", ["subsets", "draws", "calibration sets", "permutations with gaps"])
def test_launches_do_not_grow_with_the_candidates(kind):
    (X, y), rng = regression(24, 60), np.random.default_rng(0)

    def count(size):
        masks = np.tile(np.arange(60) < 30, (size, 1))  # The first wins, for one final model.
        masks[1:, :5], masks[1:, 5:] = (
            False,
            rng.permuted(np.tile(np.arange(55) < 30, (size - 1, 1)), axis=1),
        )
        if kind == "permutations with gaps":
            options = {"n_permutations": size, "cv": 3, "missing": "skip"}
            return counted(xpcv.permutation_test, np.where(X > 2, np.nan, X), y, 2, **options)
        if kind == "calibration sets":
            options = {"select": Subsets(np.tri(3, 60, 40, bool)), "outer": 2, "inner": 2}
            return counted(xpcv.repeated_double_cv, X, y, 2, repeats=size, **options)
        selector = Subsets(masks) if kind == "subsets" else UVE(10 * size)
        return counted(xpcv.select_variables, X, y, selector, 2, cv=3)

    assert 0 < launches(count(30)) <= 1.15 * launches(count(3))


def test_launches_of_local_models_do_not_grow_with_the_rows():
    X, y = xpcv.datasets.simulate_library(240, 40)
    model = xpcv.fit_local(X, y, 3, k=20, h=2, n_scores=3, cv=2)
    few, many = (launches(counted(model.predict, X[:size] + 0.01)) for size in (3, 90))
    assert 0 < many <= 1.15 * few
    few, many = (
        launches(counted(xpcv.fit_local, X[:size], y[:size], 3, k=k, h=h, n_scores=3, cv=3))
        for size, k, h in ((120, 12, 2), (240, (12, 15, 20), (1, 2, 4)))
    )
    assert 0 < many <= 1.15 * few


def test_launches_do_not_grow_with_the_recipes():
    (X, y), steps = smooth(24, 60, 1e-2), xpcv.preprocess

    def count(windows):
        filters = [steps.SavitzkyGolay(window, 2, deriv) for window in windows for deriv in (0, 1)]
        scatter = [steps.SNV(), steps.MSC()]
        recipes = steps.grid([None, *scatter], filters) | steps.grid(filters, scatter)
        counts = counted(xpcv.search_preprocessing, X, y, recipes, 3)
        return launches(counts)

    assert 0 < count(range(5, 21, 2)) <= 1.15 * count([5, 7])
