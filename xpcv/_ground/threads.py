"""Running blocks of work on threads, with BLAS kept out of their way."""

import collections
import contextlib
import contextvars
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from .blas import blas_limit

Item = TypeVar("Item")
Value = TypeVar("Value")


class _Scope(contextlib.ExitStack):
    """One call's threads."""

    def __init__(self, threads: int = 1) -> None:
        super().__init__()
        self.threads = threads  # that the host may use
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def pool(self, workers: int) -> ThreadPoolExecutor:
        if workers not in self._pools:
            self._pools[workers] = self.enter_context(ThreadPoolExecutor(workers, "xpcv"))
        return self._pools[workers]


_scope: contextvars.ContextVar[_Scope] = contextvars.ContextVar("scope")
# In a pool's thread: it is set once the results are no longer wanted.
_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")


def in_pool() -> bool:
    return _abandoned.get(None) is not None


def stop_if_abandoned() -> None:
    """For long iterations, as Ctrl-C reaches only the main thread."""
    if in_pool() and _abandoned.get().is_set():
        raise CancelledError


def in_order(
    submit: Callable[[Any], Any], items: Iterable[Any], window: int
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
    function: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> Generator[Value, None, None]:
    """``map``, in order, on up to ``workers`` threads that each use one BLAS thread.

    Read it to the end, which a plain ``zip`` does not, or close it: otherwise it keeps its items,
    and BLAS's limit, until the ``thread_scope`` ends.
    """
    if min(workers, len(items)) <= 1 or in_pool():
        return (function(item) for item in items)
    if (scope := _scope.get(None)) is None:
        return _in_own_scope(function, items, workers)
    results = _on_pool(scope.pool(workers), function, items, workers)
    scope.callback(results.close)
    return results


def map_on_host(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """For NumPy's part in a call, which has all the call's threads whatever does the fits."""
    scope = _scope.get(None)
    return list(map_threads(function, items, 1 if scope is None else scope.threads))


def _in_own_scope(
    function: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> Generator[Value, None, None]:
    with _Scope() as scope:
        yield from _on_pool(scope.pool(workers), function, items, workers)


def _on_pool(
    pool: ThreadPoolExecutor, function: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> Generator[Value, None, None]:
    abandoned, latest = threading.Event(), collections.deque[Future[Value]](maxlen=2 * workers)

    def run(item: Item) -> Value:
        _abandoned.set(abandoned)
        with blas_limit(1):
            return function(item)

    def submit(item: Item) -> Future[Value]:
        context = contextvars.copy_context()  # It carries NumPy's error state into the thread.
        try:
            latest.append(pool.submit(context.run, run, item))
        except RuntimeError:  # Pools take no work once the main thread has ended.
            latest.append(Future())
            latest[-1].set_result(context.run(run, item))
        return latest[-1]

    with blas_limit(1, in_this_thread=False):
        try:
            yield from in_order(submit, items, 2 * workers)
        finally:
            abandoned.set()
            wait([future for future in latest if not future.cancel()])


@contextlib.contextmanager
def thread_scope(threads: int = 1) -> Iterator[None]:
    """Its maps share their threads. Leaving it ends those, also of a map that was left half read:
    a traceback that is kept, as a REPL keeps one after Ctrl-C, would otherwise keep them too."""
    with _Scope(threads) as scope:
        scope.callback(_scope.reset, _scope.set(scope))
        yield


def spans(total: int, most: int, multiple_of: int = 1) -> list[slice]:
    """Cut ``range(total)`` into even slices of at most ``most``.

    If several are needed, their number is a multiple of ``multiple_of``, so that no thread idles.
    """
    pieces = -(-total // max(most, 1))
    if pieces > 1:
        pieces = min(total, -(-pieces // multiple_of) * multiple_of)
    return [slice(total * i // pieces, total * (i + 1) // pieces) for i in range(pieces)]
