"""Running chunks on a user's executor, with the large shared part sent once per worker."""

import contextlib
import os
import pickle
import tempfile
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from .backend import cpu_count
from .libraries import Place
from .threads import in_order

Function = Callable[[Any, Any], Any]  # (shared, chunk) -> result
Mapper = Callable[[Function, Any], Generator[Any, None, None]]

# In a worker process: the shared parts of the latest jobs, by the path they were saved under.
_received: dict[str, Any] = {}
_JOBS_KEPT = 2
_MOST_SENDS = 10  # A job that loses its workers more often than this is what kills them.
_NEWS_SECONDS = 2.0


class _NotReceived(Exception):
    """The worker is on another machine and has not been sent the shared part yet."""


def _run_in_worker(function: Function, path: str, pickled: bytes | None, chunk: Any) -> Any:
    shared = _received.get(path)
    if shared is None:
        if pickled is not None:
            shared = pickle.loads(pickled)
        elif os.path.exists(path):
            with open(path, "rb") as file:
                shared = pickle.load(file)
        else:
            raise _NotReceived
        for old in list(_received)[: 1 - _JOBS_KEPT]:
            _received.pop(old, None)
        _received[path] = shared
    return function(shared, chunk)


class _Delivery:
    """A future that sends the shared part along if its worker turns out to lack it."""

    def __init__(
        self, executor: Any, function: Function, path: str, chunk: Any, sent: list[int]
    ) -> None:
        self._submit = lambda pickled: executor.submit(
            _run_in_worker, function, path, pickled, chunk
        )
        self._path, self._sent = path, sent  # How often the job has sent it, in a shared list.
        self._sent_before = sent[0]
        self._future = self._submit(None)

    def result(self) -> Any:
        with contextlib.suppress(_NotReceived):
            return self._future.result()
        if self._sent[0] > self._sent_before:  # The worker may have been sent it since.
            self._future = self._submit(None)
            with contextlib.suppress(_NotReceived):
                return self._future.result()
        self._sent[0] += 1
        with open(self._path, "rb") as file:
            self._future = self._submit(file.read())
        return self._future.result()

    def cancel(self) -> None:
        self._future.cancel()


class _Parcel:
    """Hides a chunk from Dask, which would otherwise search it for keys and collections."""

    def __init__(self, function: Function, chunk: Any) -> None:
        self.function, self.chunk = function, chunk


def _open_parcel(shared: Any, parcel: _Parcel) -> Any:
    return parcel.function(shared, parcel.chunk)


class _Scattered:
    """The shared part on a Dask cluster. Dask drops spare copies within seconds and cannot make
    scattered data again, so it is lost with its last holder, and must then be sent anew."""

    def __init__(self, client: Any, shared: Any) -> None:
        self.client, self._shared, self._sends = client, shared, 0
        self.send()

    def send(self) -> None:
        """To each worker in turn, as Dask's own broadcast never returns if one dies meanwhile."""
        key, copies = f"{type(self._shared).__name__}-{uuid.uuid4().hex}", list[Any]()
        while not copies:
            self._sends += 1
            for worker in list(self.client.nthreads()) or [None]:
                try:
                    copies.append(self.client.scatter({key: self._shared}, worker)[key])
                except (OSError, KeyError, ValueError):  # What Dask raises for a dead worker.
                    if self._sends >= _MOST_SENDS:
                        raise
                    time.sleep(_NEWS_SECONDS / 4)
        self.remote = copies[-1]

    def replace(self, lost: Any) -> bool:
        """Whether there is now a copy other than ``lost``."""
        if lost is self.remote and lost.status != "finished" and self._sends < _MOST_SENDS:
            self.send()
        return lost is not self.remote

    def release(self) -> None:
        self.remote.release()


class _Resubmitted:
    """A Dask future that is submitted again if the shared part was lost under it."""

    def __init__(self, scattered: _Scattered, parcel: _Parcel) -> None:
        self._scattered, self._parcel = scattered, parcel
        self._submit()

    def _submit(self) -> None:
        self._remote = self._scattered.remote
        self._future = self._scattered.client.submit(
            _open_parcel, self._remote, self._parcel, pure=False
        )

    def result(self) -> Any:
        while True:
            try:
                return self._future.result()
            except CancelledError:
                # Word of the loss can come just after word of what it cancelled.
                deadline = time.monotonic() + _NEWS_SECONDS
                while not self._scattered.replace(self._remote):
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.05)
                self._submit()

    def cancel(self) -> None:
        self._future.cancel()


def require_usable(executor: Any, place: Place) -> None:
    """A process that has used a GPU leaves it unusable in its forks."""
    context = getattr(executor, "_mp_context", None)
    forks = context is not None and context.get_start_method() == "fork"
    if place.on_gpu and forks and not getattr(executor, "_processes", None):
        raise ValueError(
            "executor starts its workers by fork, and a forked process cannot use the GPU; pass "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def worker_count(executor: Any) -> int:
    if hasattr(executor, "scatter"):
        return max(1, sum(executor.nthreads().values()))
    return int(getattr(executor, "_max_workers", None) or cpu_count())


@contextlib.contextmanager
def sharing(executor: Any, shared: Any) -> Iterator[Mapper]:
    """Give the workers ``shared``, and yield an ordered ``map(function, chunks)`` over them."""
    with contextlib.ExitStack() as stack:
        if isinstance(executor, ThreadPoolExecutor):

            def submit(function: Function, chunk: Any) -> Any:
                return executor.submit(function, shared, chunk)

        elif hasattr(executor, "scatter"):
            scattered = _Scattered(executor, shared)
            stack.callback(scattered.release)

            def submit(function: Function, chunk: Any) -> Any:
                return _Resubmitted(scattered, _Parcel(function, chunk))

        else:
            # A plain executor cannot address one worker, so each reads a private file once.
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="xpcv-"))
            path = os.path.join(folder, uuid.uuid4().hex)
            with open(path, "wb") as file:
                pickle.dump(shared, file, pickle.HIGHEST_PROTOCOL)
            sent = [0]

            def submit(function: Function, chunk: Any) -> Any:
                return _Delivery(executor, function, path, chunk, sent)

        window = 2 * worker_count(executor)
        yield lambda function, chunks: in_order(
            lambda chunk: submit(function, chunk), chunks, window
        )
