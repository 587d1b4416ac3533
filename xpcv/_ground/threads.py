"""Running blocks of work on threads, with BLAS kept out of their way."""

import collections
import contextlib
import contextvars
import itertools
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class chunk_property(Generic[Outcome]):
    """A cached property of something that only one thread uses. Before Python 3.12 the standard
    one holds a lock for all instances at once, so threads would take turns at their own chunks."""

    def __init__(self, compute: Callable[[Any], Outcome]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Outcome:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        # Going through ``vars`` would slow every later use of the instance's attributes.
        object.__setattr__(instance, self._compute.__name__, value)
        return value


class _BlasLimits:
    """OpenBLAS's thread limit is process-wide, so calls that overlap must share it. That of OpenMP
    or MKL belongs to the calling thread, and only that thread can restore it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted: dict[object, int] = {}
        self._limit: int | None = None
        self._originals: list[tuple[Any, int]] = []
        self._shared: list[Any] = []
        self._by_thread: list[Any] = []
        self._modules_seen = 0

    def _find_pools(self) -> None:
        # Finding the loaded libraries takes milliseconds; only an import can add one.
        if self._modules_seen != len(sys.modules):
            from threadpoolctl import ThreadpoolController

            pools = ThreadpoolController().lib_controllers
            self._by_thread = [pool for pool in pools if _is_by_thread(pool)]
            self._shared = [pool for pool in pools if not _is_by_thread(pool)]
            self._modules_seen = len(sys.modules)

    def _apply(self) -> None:
        limit = min(self._wanted.values(), default=None)
        if limit is None or limit != self._limit:
            self._limit = None
            self._let_any_thread_set()
            _restore(self._originals)
            if limit is not None:
                _limit(self._shared, limit, self._originals)
            self._let_any_thread_set()
            self._limit = limit

    def _let_any_thread_set(self) -> None:
        """From 3.8, threadpoolctl ignores all threads but the first to have set a shared limit."""
        for pool in self._shared:
            if hasattr(pool, "clear_controlling_thread"):
                pool.clear_controlling_thread(force=True)

    @contextlib.contextmanager
    def __call__(self, threads: int, in_this_thread: bool = True) -> Iterator[None]:
        token, own = object(), list[tuple[Any, int]]()
        try:
            with self._lock:
                self._find_pools()
                self._wanted[token] = threads
                self._apply()
            _limit(self._by_thread if in_this_thread else [], threads, own)
            yield
        finally:
            _restore(own)
            with self._lock:
                self._wanted.pop(token, None)
                self._apply()


def _is_by_thread(pool: Any) -> bool:
    return (
        pool.internal_api in ("openmp", "mkl") or getattr(pool, "threading_layer", "") == "openmp"
    )


def _limit(pools: list[Any], threads: int, originals: list[tuple[Any, int]]) -> None:
    for pool in pools:
        originals.append((pool, pool.get_num_threads()))
        pool.set_num_threads(threads)


def _restore(originals: list[tuple[Any, int]]) -> None:
    while originals:  # Each is dropped only once it is restored, in case of Ctrl-C.
        pool, threads = originals[-1]
        pool.set_num_threads(threads)
        originals.pop()


blas_limit = _BlasLimits()
_open_maps: contextvars.ContextVar[list[Any]] = contextvars.ContextVar("open_maps")
_in_pool = contextvars.ContextVar("in_pool", default=False)  # A pool's threads start no more.
# By their number of workers. To start and end a thread takes three times as long as to wake one.
_idle_pools: dict[int, ThreadPoolExecutor] = {}


def end_idle_threads() -> None:
    with contextlib.suppress(KeyError):  # Another thread may take the last one first.
        while True:
            _idle_pools.popitem()[1].shutdown()


if hasattr(os, "register_at_fork"):  # A child would have the pools, but not their threads.
    os.register_at_fork(before=end_idle_threads, after_in_child=_idle_pools.clear)


def in_pool() -> bool:
    return _in_pool.get()


def map_threads(
    function: Callable[[Item], Outcome], items: Sequence[Item], workers: int
) -> Generator[Outcome, None, None]:
    """``map``, in order, on up to ``workers`` threads that each use one BLAS thread."""
    if min(workers, len(items)) <= 1 or in_pool():
        return (function(item) for item in items)
    results = _on_pool(function, items, workers)
    _open_maps.get([]).append(results)
    return results


def _on_pool(
    function: Callable[[Item], Outcome], items: Sequence[Item], workers: int
) -> Generator[Outcome, None, None]:
    """The calling thread is one of the workers. That is one fewer to start, and no result wakes a
    thread that has no core to run on."""

    def run(item: Item) -> Outcome:
        _in_pool.set(True)
        with blas_limit(1):
            return function(item)

    def take_one() -> bool:
        """Do the first item that no thread has begun, if there is one."""
        for at, (item, future) in enumerate(pending):
            if future.cancel():
                pending[at] = item, (own := Future[Outcome]())
                try:
                    own.set_result(contextvars.copy_context().run(run, item))
                except Exception as error:  # An earlier item's error must come first.
                    own.set_exception(error)
                return True
        return False

    later = iter(items)
    pending = collections.deque([(next(later), Future[Outcome]())])
    with blas_limit(1, in_this_thread=False):
        if (pool := _idle_pools.pop(workers, None)) is None:
            end_idle_threads()
            pool = ThreadPoolExecutor(workers - 1, "xpcv")
        try:
            for _ in items:
                for item in itertools.islice(later, 2 * workers - len(pending)):
                    # The copied context carries NumPy's error state into the thread.
                    pending.append((item, pool.submit(contextvars.copy_context().run, run, item)))
                while not pending[0][1].done() and take_one():
                    pass
                yield pending[0][1].result()
                pending.popleft()
        finally:
            # Only a map that was read to its last item leaves its threads for the next.
            is_idle = len(pending) <= 1 and all(future.done() for _, future in pending)
            if not (is_idle and _idle_pools.setdefault(workers, pool) is pool):
                pool.shutdown(cancel_futures=True)


class MapScope:
    """Leaving it ends the threads of any map that was left half read. A traceback that is kept,
    as a REPL keeps one after Ctrl-C, would otherwise keep them too."""

    def __enter__(self) -> None:
        self._maps: list[Any] = []
        self._token = _open_maps.set(self._maps)

    def __exit__(self, *_: object) -> None:
        _open_maps.reset(self._token)
        for results in self._maps:
            results.close()


def spans(total: int, most: int, multiple_of: int = 1) -> list[slice]:
    """Cut ``range(total)`` into even slices of at most ``most``.

    If several are needed, their number is a multiple of ``multiple_of``, so that no thread idles.
    """
    if 0 < total <= most:
        return [slice(0, total)]
    pieces = -(-total // max(most, 1))
    if pieces > 1:
        pieces = min(total, -(-pieces // multiple_of) * multiple_of)
    return [slice(total * i // pieces, total * (i + 1) // pieces) for i in range(pieces)]
