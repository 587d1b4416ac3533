"""Limiting the threads of BLAS, for calls that may overlap."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any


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

    def after_fork(self) -> None:
        """A child inherits the lock and the wishes of threads that it does not have."""
        self._lock, self._wanted = threading.Lock(), {}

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
        token, by_thread = object(), list[tuple[Any, int]]()
        try:
            with self._lock:
                self._find_pools()
                self._wanted[token] = threads
                self._apply()
            _limit(self._by_thread if in_this_thread else [], threads, by_thread)
            yield
        finally:
            _restore(by_thread)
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
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=blas_limit.after_fork)
