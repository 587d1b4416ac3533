"""The backend selector, memory budgets and threads."""

import contextlib
import functools
import sys
import types

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import xpcv
from xpcv._batch import chunks
from xpcv._ground import progress

from .helpers import assert_close, peak_bytes, regression

X, y = regression(40, 12)


def test_a_named_backend_does_the_work_and_results_come_home(on, monkeypatch):
    if on.name == "strict":
        pytest.skip("array-api-strict is not a backend that can be named")
    expected, used, fit = xpcv.cross_validate(X, y, 3).predictions, [], chunks._fit
    monkeypatch.setattr(
        chunks,
        "_fit",
        lambda form, chunk: used.append(form.runtime.place.library) or fit(form, chunk),
    )
    there = xpcv.cross_validate(X[::-1][::-1], on(y), 3, backend=on.name).predictions
    assert isinstance(there, np.ndarray)
    assert_close(there, expected)
    assert_close(on.back(xpcv.cross_validate(on(X), y, 3, backend="numpy").predictions), expected)
    assert used == [on.name, "numpy"]
    assert xpcv.backends()[on.name]


def test_a_model_answers_in_the_library_of_the_new_rows(on):
    expected = xpcv.fit(X, y, 3).predict(X)
    assert_close(on.back(xpcv.fit(X, y, 3).predict(on(X))), expected)
    assert_close(xpcv.fit(on(X), y, 3).predict(X), expected)


def test_dtype_follows_x_unless_it_is_set(on):
    def dtype(X, backend=None):
        return on.back(xpcv.cross_validate(on(X), y, 2, backend=backend).predictions).dtype

    assert (
        dtype(X.astype(np.int32))
        == dtype(X.astype(np.float32), xpcv.Backend(dtype="float64"))
        == np.float64
    )
    assert dtype(X.astype(np.float32)) == dtype(X, xpcv.Backend(dtype=np.float32)) == np.float32


def test_float32_never_needs_float64():
    import array_api_strict as xp

    narrow = xp.asarray(X.astype(np.float32), device=xp.Device("no_float64"))
    results = [
        xpcv.cross_validate(narrow, y, 3, scale=True).rmse,
        xpcv.cross_validate(narrow, y, 3, model="pcr", cv="loo", method="covariance").rmse,
        xpcv.fit(narrow, y, 3).prediction_interval(narrow).low,
        xpcv.pv_set(narrow, y, 3).X,
        xpcv.pca_cross_validate(narrow, 3, imputation="tsr").press,
    ]
    assert all(result.dtype == xp.float32 for result in results)
    with pytest.raises(ValueError, match=r"float64.*float32"):
        xpcv.cross_validate(narrow, y, 3, backend=xpcv.Backend(dtype="float64"))


def test_a_backend_that_cannot_run_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"backend='cupy'.*pip install \"\.\[cuda12\]\""):
        xpcv.cross_validate(X, y, 2, backend="cupy")
    status = xpcv.backends()
    assert status["numpy"].available
    assert not status["cupy"]
    assert "cuda12" in str(status["cupy"])
    monkeypatch.setattr("xpcv._ground.tuning.WORTH_A_GPU", 0)
    assert isinstance(xpcv.cross_validate(X, y, 2, backend="auto").rmse, np.ndarray)


@pytest.mark.parametrize("is_imported", [False, True])
def test_auto_counts_searches_responses_and_the_start_of_a_gpu(monkeypatch, is_imported):
    class Chosen(Exception):
        pass

    def opened(*_):
        raise Chosen

    monkeypatch.setattr("xpcv._ground.runtime.open_place", opened)
    monkeypatch.setitem(sys.modules, "cupy", types.SimpleNamespace(ndarray=Chosen))
    if not is_imported:
        monkeypatch.delitem(sys.modules, "cupy")
    (X, y), Y = regression(60, 80), regression(60, 80, 2000)[1]
    double = functools.partial(xpcv.repeated_double_cv, X, y, 2, backend="auto")
    xpcv.cross_validate(X, y, 2, backend="auto")
    double(repeats=2)
    for call in (
        lambda: xpcv.cross_validate(X, Y, 2, model="pls1", backend="auto"),
        lambda: xpcv.cross_validate(X, y, 2, cv=xpcv.KFold(repeats=600), backend="auto"),
        lambda: xpcv.cross_validate(*regression(300, 310), 2, cv=np.arange(300), backend="auto"),
        lambda: double(repeats=2, select=xpcv.selectors.Intervals(2)),
    ):
        with pytest.raises(Chosen) if is_imported else contextlib.nullcontext():
            call()
    with pytest.raises(Chosen):
        double(repeats=500, preprocess="auto")


@pytest.mark.parametrize(
    "options",
    [
        {"name": "gpu"},
        {"dtype": "float16"},
        {"memory": "2GB"},
        {"memory": 0},
        {"threads": 0},
        {"executor": 4},
    ],
)
def test_bad_resources(options):
    [value] = options.values()
    with pytest.raises((ValueError, TypeError), match=f"={value!r}"):
        xpcv.Backend(**options)


def test_a_job_that_cannot_fit_is_refused_before_it_allocates():
    big, response = (
        np.broadcast_to(np.arange(200_000.0)[:, None], (200_000, 50)),
        np.arange(200_000.0),
    )
    with pytest.raises(
        MemoryError, match=r"needs [\d,]+ bytes.*raise Backend\(memory=.*method='auto'"
    ):
        xpcv.cross_validate(big, response, 2, method="kernel", backend=xpcv.Backend(memory=10**9))
    with pytest.raises(MemoryError, match="1,000 are available"):
        xpcv.cross_validate(X, y, 2, backend=xpcv.Backend(memory=1000))


@pytest.mark.parametrize("model", ["pls", "pls1"])
def test_chunks_are_halved_when_memory_runs_out(monkeypatch, model):
    Y = regression(40, 12, 3)[1]
    expected, sizes, fit = xpcv.cross_validate(X, Y, 3, model=model).predictions, [], chunks._fit

    def cramped(form, chunk):
        sizes.append(chunk.tile.size)
        if chunk.tile.size > most:
            raise MemoryError
        return fit(form, chunk)

    monkeypatch.setattr(chunks, "_fit", cramped)
    most = 2
    assert_close(xpcv.cross_validate(X, Y, 3, model=model).predictions, expected)
    assert sizes[1] == sizes[0] // 2
    most = 0
    with pytest.raises(MemoryError):
        xpcv.cross_validate(X, Y, 3, model=model)


@pytest.mark.host
def test_wide_data_need_no_square_of_the_variables():
    wide, response = regression(40, 50_000)
    for call in (
        lambda: xpcv.cross_validate(wide, response, 5, scale=True),
        lambda: xpcv.pv_set(wide, response, 3),
        lambda: xpcv.pca_cross_validate(wide, 2, imputation="tsr", cv=4),
    ):
        assert peak_bytes(call) < 50_000**2 * 8 / 50


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.host
def test_tall_leave_one_out_needs_no_square_of_the_rows(model):
    tall, response = regression(50_000, 20)
    assert (
        peak_bytes(lambda: xpcv.cross_validate(tall, response, 3, cv="loo", model=model))
        < 50_000**2 / 25
    )


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("interruption", [None, RuntimeError, KeyboardInterrupt])
@pytest.mark.host
def test_blas_is_limited_and_then_restored(monkeypatch, interruption, threads):
    seen, fit = set(), chunks._fit

    def watch(form, chunk):
        seen.update(blas_threads())
        if interruption:
            raise interruption
        return fit(form, chunk)

    monkeypatch.setattr(chunks, "_fit", watch)
    backend = xpcv.Backend(threads=threads, memory=50_000)  # Several chunks.
    with threadpool_limits(2):
        before, buffer = blas_threads(), np.getbufsize()
        if interruption:
            with pytest.raises(interruption):
                xpcv.cross_validate(X, y, 2, cv="loo", backend=backend)
        else:
            xpcv.cross_validate(X, y, 2, cv="loo", backend=backend)
        assert (seen, blas_threads(), np.getbufsize()) == ({1}, before, buffer)


def test_progress_shows_when_asked_or_on_a_slow_terminal(capsys, monkeypatch):
    def shown(**options):
        xpcv.cross_validate(X, y, 2, **options)
        return "model" in capsys.readouterr().err

    assert shown(progress=True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 1e9)
    assert not shown()
    monkeypatch.setattr(progress, "_DELAY_SECONDS", -1)
    assert shown()
    assert not shown(progress=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    assert not shown()
