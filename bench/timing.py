"""Clocks, and the check that two answers agree."""

import math
import time
import tracemalloc
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from xpcv._ground.backend import cpu_count
from xpcv._ground.libraries import to_host

# A shared machine is slow for a while at a time, so a short call needs many rounds.
MOST_ROUNDS = 150


@dataclass(frozen=True)
class Timing:
    seconds: float
    error: float = 0.0  # The largest difference from xpcv's answer, over sd(y).
    extrapolated: bool = False


def difference(found, expected, scale):
    error = float(np.abs(to_host(found) - expected).max() / scale)
    return error if math.isfinite(error) else 1e99


def settle():
    """BLAS threads spin for a moment after a call, and would slow whoever is timed next."""
    time.sleep(0.12)


def whole(run, seconds, check=lambda answer: 0.0):
    """The best of as many calls as fit in ``seconds``."""
    times = []
    while not times or (sum(times) < seconds and len(times) < MOST_ROUNDS):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return Timing(min(times), check(answer))


def by_folds(X, y, count, pair, folds, expected, seconds, prepare):
    """Time a loop over folds with one BLAS thread and with all, and keep the better.

    ``expected`` is (A + 1, n[, r]), or a function of the fold's number and test rows. Only the
    folds are extrapolated, not what they share.
    """
    best = None
    for threads in {1, cpu_count()}:
        with threadpool_limits(threads):
            spent = 0.0
            for _ in range(MOST_ROUNDS):
                own, elapsed = _one_loop(X, y, count, pair, folds, expected, seconds / 2, prepare)
                best = own if best is None or own.seconds < best.seconds else best
                if (spent := spent + elapsed) > seconds / 2:
                    break
    return best


def _one_loop(X, y, count, pair, folds, expected, seconds, prepare):
    start = time.perf_counter()
    fold = prepare(X, y, count)
    shared, spent, error = time.perf_counter() - start, 0.0, 0.0
    for k in range(folds):
        train, test = pair(k)
        start = time.perf_counter()
        found = fold(train, test)
        spent += time.perf_counter() - start
        wanted = expected(k, test) if callable(expected) else expected[:, test]
        error = max(error, difference(found, wanted[-len(found) :], y.std()))
        if spent > seconds:
            break
    return Timing(shared + spent * folds / (k + 1), error, k + 1 < folds), shared + spent


def peak_bytes(run, backend):
    """The most that a call allocates beyond its inputs. None where the library does not say."""
    if backend == "cupy":
        import cupy

        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        before = pool.total_bytes()
        run()
        return pool.total_bytes() - before
    if backend != "numpy":
        return None
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
