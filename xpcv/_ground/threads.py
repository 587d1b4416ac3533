"""Running blocks of work on threads, with BLAS kept out of their way."""

import collections
import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class _BlasLimits:
    """BLAS thread limits are process-wide, so calls that overlap must share them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted: list[int] = []
        self._limit: int | None = None
        self._originals: list[tuple[Any, int]] = []
        self._pools: list[Any] = []
        self._modules_seen = 0

    def _apply(self) -> None:
        limit = min(self._wanted, default=None)
        if limit == self._limit:
            return
        self._limit = limit
        while self._originals:
            pool, threads = self._originals.pop()
            pool.set_num_threads(threads)
        if limit is not None:
            # Finding the loaded libraries takes milliseconds; only an import can add one.
            if self._modules_seen != len(sys.modules):
                from threadpoolctl import ThreadpoolController

                self._pools = ThreadpoolController().lib_controllers
                self._modules_seen = len(sys.modules)
            for pool in self._pools:
                self._originals.append((pool, pool.get_num_threads()))
                pool.set_num_threads(limit)

    @contextlib.contextmanager
    def __call__(self, threads: int | None) -> Iterator[None]:
        if threads is None:
            yield
            return
        try:
            with self._lock:
                self._wanted.append(threads)
                self._apply()
            yield
        finally:
            with self._lock:
                self._wanted.remove(threads)
                self._apply()


blas_limit = _BlasLimits()
_in_pool = contextvars.ContextVar("in_pool", default=False)  # A pool's threads start no more.


def in_pool() -> bool:
    return _in_pool.get()


def in_order(
    submit: Callable[[Item], Any], items: Iterable[Item], window: int
) -> Generator[Any, None, None]:
    """Results of futures in order, with at most ``window`` pending. Leaving cancels the rest."""
    pending: collections.deque[Any] = collections.deque()
    try:
        for item in items:
            if len(pending) == window:
                yield pending[0].result()
                pending.popleft()
            pending.append(submit(item))
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def map_threads(
    function: Callable[[Item], Outcome], items: Sequence[Item], workers: int
) -> Generator[Outcome, None, None]:
    """``map``, in order, on up to ``workers`` threads that each use one BLAS thread."""
    workers = min(workers, len(items))
    if workers <= 1 or in_pool():
        yield from map(function, items)
        return

    def run(item: Item) -> Outcome:
        _in_pool.set(True)
        return function(item)

    with blas_limit(1), ThreadPoolExecutor(workers) as pool:
        # The copied context carries NumPy's error state into the thread.
        yield from in_order(
            lambda item: pool.submit(contextvars.copy_context().run, run, item),
            items,
            2 * workers,
        )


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
