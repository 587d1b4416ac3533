"""Chunks on other processes. Every worker here is started by the test, on this machine."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import xpcv
from xpcv._batch import tasks
from xpcv._ground import executors, progress

from .helpers import assert_close, classes, regression

X, y = regression(40, 60)
SMALL = 300_000  # A budget that makes many chunks.
# On the emulated GPU, workers need the routine that it lacks too.
PRELOAD = [name for name in ("tests.emulated",) if name in sys.modules]
# Dask's own sockets and deprecations are not under test.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::DeprecationWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)


def preload(modules):
    for name in modules:
        importlib.import_module(name)


def start_cluster():
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        preload=PRELOAD,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    )


@pytest.fixture(scope="module")
def client():
    with start_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), preload, (PRELOAD,)) as pool:
        yield pool


@pytest.fixture(params=["client", "processes", "threads"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        yield request.getfixturevalue(request.param)


@pytest.mark.parametrize(
    "call",
    [
        lambda b: xpcv.repeated_double_cv(X, y, 4, repeats=3, backend=b).predictions,
        lambda b: xpcv.cross_validate(X, y, 4, cv="loo", scale=True, backend=b).predictions,
        lambda b: xpcv.cross_validate(*regression(300, 8), 4, cv="loo", backend=b).predictions,
        lambda b: xpcv.cross_validate_classes(*classes(), 3, backend=b).predictions,
        lambda b: xpcv.pca_cross_validate(X, 3, backend=b).press,
        lambda b: xpcv.pv_set(X[:20], y[:20], 3, backend=b).X,
    ],
)
def test_results_equal_local_ones(executor, call):
    assert_close(call(xpcv.Backend(executor=executor, memory=SMALL)), call(None))


class Counted:
    """Notes each time that it arrives in a process."""

    def __init__(self, log):
        self.log = log

    def __setstate__(self, state):
        self.__dict__.update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)


def _process_id(shared, chunk):
    time.sleep(0.01)
    return os.getpid()


@pytest.mark.parametrize("kind", ["client", "processes"])
def test_the_shared_part_reaches_each_worker_once(request, kind, tmp_path):
    log = tmp_path / "log"
    executor = request.getfixturevalue(kind)
    with contextlib.ExitStack() as stack:
        if kind == "client":  # Dask's memory manager drops copies, and later fetches them again.
            executor.amm.stop()
            stack.callback(executor.amm.start)
        run = stack.enter_context(executors.sharing(executor, Counted(log)))
        workers = set(run(_process_id, range(40)))
    arrivals = [int(line) for line in log.read_text().split()]
    assert os.getpid() not in workers
    assert all(arrivals.count(worker) == 1 for worker in workers)


def test_a_worker_that_cannot_see_the_file_is_sent_its_contents(monkeypatch):
    class Elsewhere:
        """Runs work in this process, but as if on a machine with other disks."""

        _max_workers, sent = 1, 0

        def submit(self, function, *arguments):
            self.sent += arguments[2] is not None
            with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
                patch.setattr(os.path, "exists", lambda path: False)
                return pool.submit(function, *arguments)

    remote = Elsewhere()
    with executors.sharing(remote, 10) as run:
        assert list(run(int.__add__, range(20))) == list(range(10, 30))
    assert remote.sent == 1


def _fail(fits):
    raise ArithmeticError("from a worker")


def test_a_workers_error_reaches_the_caller(executor, monkeypatch):
    monkeypatch.setattr(tasks, "_predict", _fail)
    with pytest.raises(ArithmeticError, match="from a worker"):
        xpcv.cross_validate(X, y, 3, backend=xpcv.Backend(executor=executor))


def test_the_job_outlives_a_worker(monkeypatch):
    with start_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        steps, advance = [], progress.Progress.advance

        def close_one(self, count):
            steps.append(count)
            if len(steps) == 2:
                cluster.sync(next(iter(cluster.workers.values())).close)
            advance(self, count)

        monkeypatch.setattr(progress.Progress, "advance", close_one)
        found = xpcv.repeated_double_cv(
            X, y, 4, repeats=10, backend=xpcv.Backend(executor=client, memory=SMALL)
        )
        assert len(client.nthreads()) == 1
        assert len(steps) > 10
    assert_close(found.predictions, xpcv.repeated_double_cv(X, y, 4, repeats=10).predictions)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGKILL")
def test_the_job_outlives_the_last_worker_that_held_its_data(monkeypatch):
    """Two seconds into a job, Dask starts dropping the spare copies of what was scattered."""
    with start_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        steps, advance, process_ids = [], progress.Progress.advance, client.run(os.getpid)

        def kill_the_holder(self, count):
            steps.append(count)
            if len(steps) == 10:
                time.sleep(2.5)
                [holders] = [own for key, own in client.who_has().items() if "Form" in str(key)]
                for holder in holders:
                    os.kill(process_ids[holder], signal.SIGKILL)
            advance(self, count)

        monkeypatch.setattr(progress.Progress, "advance", kill_the_holder)
        found = xpcv.repeated_double_cv(
            X, y, 4, repeats=10, backend=xpcv.Backend(executor=client, memory=SMALL)
        )
        assert len(steps) > 15
        assert set(client.run(os.getpid).values()) != set(process_ids.values())
    assert_close(found.predictions, xpcv.repeated_double_cv(X, y, 4, repeats=10).predictions)


def test_the_job_outlives_a_worker_that_dies_as_its_data_are_sent(monkeypatch):
    with start_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        victims, scatter = list(client.run(os.getpid).values())[:1], client.scatter

        def kill_then_scatter(*arguments, **options):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)
            return scatter(*arguments, **options)

        monkeypatch.setattr(client, "scatter", kill_then_scatter)
        result = xpcv.cross_validate(X, y, 4, backend=xpcv.Backend(executor=client))
    assert not victims
    assert_close(result.predictions, xpcv.cross_validate(X, y, 4).predictions)


def _slow(fits):
    time.sleep(0.3)
    return (fits.predictions(),)


@pytest.fixture
def _interruptible():
    """A process started in the background inherits a SIGINT that is ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
@pytest.mark.skipif(sys.platform == "win32", reason="it signals itself")
def test_ctrl_c_cancels_what_is_queued(executor, monkeypatch):
    futures, submit = [], executor.submit

    def record(*arguments, **options):
        futures.append(submit(*arguments, **options))
        if len(futures) == 4:  # The queue is now full, and the caller about to wait.
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        return futures[-1]

    monkeypatch.setattr(executor, "submit", record)
    monkeypatch.setattr(tasks, "_predict", _slow)
    with pytest.raises(KeyboardInterrupt):
        xpcv.cross_validate(
            X,
            y,
            3,
            cv=xpcv.KFold(10, repeats=200),
            backend=xpcv.Backend(executor=executor, memory=SMALL),
        )
    assert len(futures) < 10
    # A process pool hands its workers' next chunks over early, and those cannot be called back.
    assert all(future.cancelled() or future.done() or future.running() for future in futures)
    assert isinstance(executor, ProcessPoolExecutor) or futures[-1].cancelled()


def test_an_x_on_disk_is_not_shipped(processes, tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped, backend = np.load(tmp_path / "X.npy", mmap_mode="r"), xpcv.Backend(executor=processes)
    assert_close(
        xpcv.cross_validate(mapped, y, 3, method="kernel", backend=backend).rmse,
        xpcv.cross_validate(X, y, 3).rmse,
    )
    with pytest.raises(ValueError, match="drop executor="):
        xpcv.cross_validate(mapped, y, 3, method="covariance", backend=backend)
