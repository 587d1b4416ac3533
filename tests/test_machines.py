"""Containers, threads that overlap, Ctrl-C, and models that move between machines."""

import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import CancelledError
from pathlib import PurePosixPath

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import xpcv
from xpcv._batch import chunks, tiles
from xpcv._batch.gappy_fits import GappyFits
from xpcv._ground import alerts, backend, machine, runtime, threads
from xpcv.sklearn import PLSRegressionCV

from .helpers import assert_close, peak_bytes, regression

X, y = regression(40, 12)
MIB = 1 << 20


@pytest.fixture
def container(monkeypatch):
    """Stands in for the files of a host with 256 GiB, by path below the control groups' root."""

    def enter(membership, files):
        texts = {str(PurePosixPath("/sys/fs/cgroup", name)): text for name, text in files.items()}
        texts |= {"/proc/self/cgroup": membership, "/proc/meminfo": f"MemAvailable: {256 << 20} kB"}
        monkeypatch.setattr(machine, "_words", lambda path: str(texts.get(str(path), "")).split())

    return enter


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        ("0::/", {"memory.max": "max"}, 256 << 10),
        ("0::/", {"memory.max": 1024 * MIB, "memory.current": 900 * MIB}, 124),
        (
            "0::/",
            {
                "memory.max": 1024 * MIB,
                "memory.current": 900 * MIB,
                "memory.stat": f"anon 5\ninactive_file {60 * MIB}\nactive_file {40 * MIB}",
            },
            224,
        ),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": 500 * MIB,
                "job/memory.current": 100 * MIB,
            },
            400,
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/",
            {"memory/memory.limit_in_bytes": 64 * MIB, "memory/memory.usage_in_bytes": 4 * MIB},
            60,
        ),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": 64 * MIB,
                "memory/memory.usage_in_bytes": 63 * MIB,
                "memory/memory.stat": f"active_file 1\ntotal_active_file {50 * MIB}",
            },
            51,
        ),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 256 << 10),
        ("0::/", {"memory.max": MIB, "memory.current": 2 * MIB}, 0),
    ],
)
def test_free_memory_is_the_containers(container, membership, files, free):
    container(membership, files)
    assert machine.free_memory() == free * MIB


def test_free_memory_without_linuxs_files(monkeypatch):
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr(machine, "_words", lambda path: [])
    assert 0 < machine.free_memory() <= psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("0::/job", {"job/cpu.max": "400000 100000", "cpu.max": "150000 100000"}, 1.5),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": 200000, "cpu,cpuacct/cpu.cfs_period_us": 100000},
            2,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, np.inf),
    ],
)
def test_a_cpu_quota_is_found(container, membership, files, cores):
    container(membership, files)
    assert machine.cpu_quota() == cores


def thread_limits():
    """Of BLAS, and of the OpenMP that scikit-learn loads."""
    return [pool["num_threads"] for pool in threadpool_info()]


def test_calls_that_overlap_leave_every_limit_as_it_was():
    second_is_in, first_is_out, seen = threading.Event(), threading.Event(), []

    def splits(step):
        step()
        yield np.arange(30), np.arange(30, 40)

    def second_call():
        def step():
            second_is_in.set()
            first_is_out.wait(20)

        before = thread_limits()
        xpcv.cross_validate(X, y, 2, cv=splits(step), backend=xpcv.Backend(threads=1))
        seen.append(min(thread_limits()) >= min(before))

    def start_second():
        other.start()
        second_is_in.wait(20)

    other = threading.Thread(target=second_call)
    with threadpool_limits(2):
        before = thread_limits()
        xpcv.cross_validate(X, y, 2, cv=splits(start_second), backend=xpcv.Backend(threads=1))
        first_is_out.set()
        other.join()
        assert (thread_limits(), seen) == (before, [True])


def test_other_threads_can_still_set_limits_after_a_call():
    xpcv.cross_validate(X, y, 2, backend=xpcv.Backend(threads=1))
    seen = []

    def limit():
        for wanted in (1, 2):
            with threadpool_limits(wanted, "blas"):
                seen.extend(
                    pool["num_threads"] == wanted
                    for pool in threadpool_info()
                    if pool["user_api"] == "blas"
                )

    other = threading.Thread(target=limit)
    other.start()
    other.join()
    assert all(seen)


def test_threads_do_each_item_once_and_never_run_far_ahead():
    begun = []
    for read, _ in enumerate(threads.map_threads(begun.append, range(2000), 3)):
        assert len(begun) <= read + 6
    assert sorted(begun) == list(range(2000))


def test_the_error_of_the_earliest_item_is_raised_whichever_thread_fails_first():
    second_has_begun, third_has_failed = threading.Event(), threading.Event()

    def fail(item):
        if item == 0:
            return second_has_begun.wait(20)
        if item == 1:
            second_has_begun.set()
            third_has_failed.wait(20)
        third_has_failed.set()
        raise ValueError(f"item {item}")

    results = threads.map_threads(fail, range(3), 2)
    assert next(results)
    with pytest.raises(ValueError, match="item 1"):
        next(results)


@pytest.mark.parametrize("items", [2, 50])
def test_a_kept_traceback_of_ctrl_c_keeps_no_threads_or_limits(items):
    def interrupted():
        with runtime.Runtime.choose(X, xpcv.Backend(threads=2)).active():
            results = threads.map_threads(abs, range(items), 2)
            next(results)
            raise KeyboardInterrupt

    with threadpool_limits(2):
        before = thread_limits(), threading.active_count()
        with pytest.raises(KeyboardInterrupt) as kept:
            interrupted()
        assert kept.traceback
        assert (thread_limits(), threading.active_count()) == before


def test_leaving_a_map_waits_for_the_items_that_have_begun():
    has_begun, finished = threading.Event(), []

    def work(item):
        if item == 0:
            has_begun.wait(20)
            raise KeyboardInterrupt
        has_begun.set()
        time.sleep(0.05)
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        list(threads.map_threads(work, range(2), 2))
    assert finished == [1]


@pytest.mark.host
def test_threads_do_not_take_turns_at_their_chunks(monkeypatch):
    """Each waits for the other inside the longest step, so a lock around it breaks the barrier."""
    both, regressions = threading.Barrier(2, timeout=20), GappyFits.regressed

    def meet(fits):
        both.wait()
        return regressions(fits)

    monkeypatch.setattr(GappyFits, "regressed", meet)
    monkeypatch.setattr(tiles, "_shares", lambda *_: 2)
    X, y = regression(30, 8)
    X[::5, 2] = np.nan
    found = xpcv.cross_validate(X, y, 2, cv=2, missing="skip", backend=xpcv.Backend(threads=2))
    assert np.isfinite(found.predictions).all()


@pytest.mark.host
def test_a_batch_is_cut_for_as_many_threads_as_gain(monkeypatch):
    def count(n, p, threads, **options):
        sizes.clear()
        xpcv.cross_validate(*regression(n, p), 20, backend=xpcv.Backend(threads=threads), **options)
        return len(sizes)

    sizes, fit = [], chunks._fit
    monkeypatch.setattr(chunks, "_fit", lambda *own: sizes.append(0) or fit(*own))
    assert count(60, 100, 16, cv="loo") == 1
    assert 2 == count(250, 500, 2, cv="loo") <= count(250, 500, 16, cv="loo") <= 4
    assert count(6000, 600, 16, method="factor") == 1  # Its products are shared out instead.


@pytest.mark.parametrize("model", ["pls", "pls1"])
def test_threads_gather_the_same_predictions_and_errors(monkeypatch, model):
    X, Y = regression(43, 12, 5)
    expected = xpcv.cross_validate(X, Y, 6, model=model, backend=xpcv.Backend(threads=1))
    for module in ("_batch.tasks", "_methods.errors"):
        monkeypatch.setattr(f"xpcv.{module}.HOST_SHARE", 500)
    found = xpcv.cross_validate(X, Y, 6, model=model, backend=xpcv.Backend(threads=3))
    for name in ("predictions", "press", "bias", "sep"):
        assert_close(getattr(found, name), getattr(expected, name))


def test_a_warning_is_muted_in_one_thread_only():
    other = threading.Thread(target=alerts.warn, args=("heard", xpcv.RankWarning))
    with pytest.warns(xpcv.RankWarning) as heard, alerts.muted(xpcv.RankWarning):
        alerts.warn("muted", xpcv.RankWarning)
        other.start()
        other.join()
    assert [str(own.message) for own in heard] == ["heard"]


def test_estimators_leave_the_warning_filters_alone(monkeypatch):
    seen, fit, before = [], chunks._fit, list(warnings.filters)
    monkeypatch.setattr(chunks, "_fit", lambda *own: seen.append(warnings.filters[:]) or fit(*own))
    PLSRegressionCV(4).fit(X, y)
    assert seen
    assert all(filters == before for filters in seen)


def test_a_model_needs_no_library_but_that_of_its_arrays(on, monkeypatch):
    if on.name in ("numpy", "strict"):
        pytest.skip("It is always installed, or cannot be named")
    saved = pickle.dumps(xpcv.fit(X, y, 2, backend=on.name))
    monkeypatch.setitem(sys.modules, on.name, None)
    model = pickle.loads(saved)
    assert_close(model.predict(X), xpcv.fit(X, y, 2).predict(X))
    assert_close(model.distances(X).q, xpcv.fit(X, y, 2).distances(X).q)


def test_a_pca_of_a_file_pickles_no_copy_of_it(tmp_path):
    big = regression(5000, 100)[0]
    np.save(tmp_path / "X.npy", big)
    model = xpcv.fit(np.load(tmp_path / "X.npy", mmap_mode="r"), None, 3, model="pca")
    saved, gappy = pickle.dumps(model), np.where(np.arange(100) == 3, np.nan, big[:2])
    assert len(saved) < big.nbytes / 4
    assert_close(pickle.loads(saved).impute(gappy, "tsr"), model.impute(gappy, "tsr"))


@pytest.mark.host
def test_no_more_threads_hold_a_chunk_than_the_budget_has_room_for(monkeypatch):
    rows, values = regression(150, 150)
    busy, fit = set(), chunks._fit
    monkeypatch.setattr(chunks, "_fit", lambda *job: busy.add(threading.get_ident()) or fit(*job))
    # Each fold's scaled principal components take five times X.
    options = {"model": "pcr", "scale": True, "cv": 16}
    backend = xpcv.Backend(memory=14 * rows.nbytes, threads=8)
    result = xpcv.cross_validate(rows, values, 2, backend=backend, **options)
    assert 1 <= len(busy) <= 2
    assert_close(result.rmse, xpcv.cross_validate(rows, values, 2, **options).rmse)


def test_a_sliced_three_way_x_is_not_copied():
    whole = np.random.default_rng(0).normal(size=(200, 60, 400))
    sliced, budget = whole[:, :, :300], xpcv.Backend(memory=8_000_000)

    def call():
        return xpcv.cross_validate(sliced, whole[:, 0, 0], 3, backend=budget).predictions

    assert peak_bytes(call) < sliced.nbytes / 2
    assert_close(call(), xpcv.cross_validate(sliced.copy(), whole[:, 0, 0], 3).predictions)


@pytest.mark.parametrize(
    ("factors", "scale"), [([1e-20] + [1] * 11, True), (1e37, False), (1e37, True), (1e-30, False)]
)
def test_float32_at_the_ends_of_its_range(on, factors, scale):
    extreme = (X * factors).astype(np.float32)
    expected = xpcv.cross_validate(extreme.astype(float), y, 4, scale=scale).rmse
    found = on.back(xpcv.cross_validate(on(extreme), y, 4, scale=scale).rmse)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(("value", "count"), [("3", 3), ("5,2", 5), (" 1 ", 1)])
def test_omp_num_threads_is_honoured(monkeypatch, value, count):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert runtime.Runtime.choose(X, None).threads == count
    assert runtime.Runtime.choose(X, xpcv.Backend(threads=2)).threads == 2


@pytest.mark.parametrize("value", ["", "0", "many"])
def test_an_omp_num_threads_that_is_no_count_is_ignored(monkeypatch, value):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = backend.cpu_count()
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert backend.cpu_count() == cores


def run_script(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_inherits_no_held_lock():
    code = """if True:
        import os, signal, numpy as np, xpcv
        from xpcv._ground.blas import blas_limit

        X = np.random.default_rng(0).normal(size=(30, 20))
        blas_limit._lock.acquire()  # As another thread's call would.
        if not (child := os.fork()):
            signal.alarm(30)
            xpcv.cross_validate(X, X[:, 0], 2, backend=xpcv.Backend(threads=1))
            os._exit(0)
        print(os.waitpid(child, 0)[1])
    """
    assert run_script(code) == ["0"]


def test_threads_work_after_the_main_one_has_ended():
    code = """if True:
        import atexit, threading
        from xpcv._ground.threads import map_threads

        def job():
            print(sum(map_threads(abs, range(10), 2)))

        threading.Thread(target=lambda: (threading.main_thread().join(), job())).start()
        atexit.register(job)
    """
    assert run_script(code) == ["45", "45"]


@pytest.mark.host
@pytest.mark.parametrize("options", [{"model": "spls", "keep": 3}, {"missing": "skip"}])
def test_ctrl_c_ends_the_iterations_of_other_threads(options):
    has_begun, endings = threading.Event(), []
    rows, responses = np.random.default_rng(0).normal(size=(2, 30, 8))
    rows[0, 0] = np.nan if "missing" in options else 0

    def work(item):
        if item == 0:
            has_begun.wait(20)
            raise KeyboardInterrupt
        has_begun.set()
        threads._abandoned.get().wait(20)
        try:
            xpcv.cross_validate(rows, responses, 2, **options)
        except CancelledError:
            endings.append("cancelled")

    with pytest.raises(KeyboardInterrupt):
        list(threads.map_threads(work, range(2), 2))
    assert endings == ["cancelled"]
