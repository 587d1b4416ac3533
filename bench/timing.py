"""Clocks, and the check that two answers agree."""

import math
import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from xpcv._ground.backend import cpu_count
from xpcv._ground.libraries import to_host

# A shared machine is slow for a while at a time, so a short call needs many rounds.
MOST_ROUNDS = 150
LONGEST_REPEATED = 2.5  # seconds


@dataclass(frozen=True)
class Timing:
    seconds: float
    error: float = 0.0  # The largest difference from xpcv's answer, over sd(y).
    extrapolated: bool = False
    again: Callable[[float], "Timing"] | None = None  # Times it anew, for so many seconds.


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
    again = (lambda seconds: whole(run, seconds)) if min(times) < LONGEST_REPEATED else None
    return Timing(min(times), check(answer), again=again)


def limited(threads, measure, seconds):
    """``measure(seconds)`` with so many BLAS threads, also when it is taken again."""
    with threadpool_limits(threads):
        found = measure(seconds)
    return replace(found, again=found.again and (lambda own: limited(threads, measure, own)))


def with_best_threads(measure, seconds):
    """The better of one BLAS thread and all, also when it is taken again: threads that wake on
    one core can stall for a whole turn."""
    found = [limited(threads, measure, seconds) for threads in sorted({1, cpu_count()})]
    best = min(found, key=lambda own: own.seconds)
    return replace(best, again=best.again and (lambda own: with_best_threads(measure, own / 2)))


def in_turns(timings, turns, seconds):
    """Each one's geometric mean over turns of its best time. A machine's slow spells last longer
    than a turn, so they drop out of the ratios."""
    times = {name: [] for name in timings}
    for _ in range(turns):
        for name, own in timings.items():
            if turns > 1:
                settle()
            times[name].append(own.again(seconds / turns).seconds)
    return {name: statistics.geometric_mean(own) for name, own in times.items()}


def by_folds(X, y, count, pair, folds, expected, seconds, prepare):
    """Time a loop over folds with one BLAS thread and with all, and keep the better.

    ``expected`` is (A + 1, n[, r]), or a function of the fold's number and test rows. Only the
    folds are extrapolated, not what they share.
    """

    def measure(budget):
        found, spent = [], 0.0
        while not found or (spent < budget and len(found) < MOST_ROUNDS):
            own, elapsed = _one_loop(X, y, count, pair, folds, expected, budget, prepare)
            found.append(own)
            spent += elapsed
        best = min(found, key=lambda own: own.seconds)
        return replace(best, again=measure if elapsed < LONGEST_REPEATED else None)

    return with_best_threads(measure, seconds / 2)


def _one_loop(X, y, count, pair, folds, expected, seconds, prepare):
    start = time.perf_counter()
    fold = prepare(X, y, count)
    shared, spent, answers = time.perf_counter() - start, 0.0, []
    for k in range(folds):
        train, test = pair(k)
        start = time.perf_counter()
        answers.append((test, fold(train, test)))
        spent += time.perf_counter() - start
        if spent > seconds:
            break
    error = 0.0
    for k, (test, found) in enumerate(answers):  # Between the folds this would cool their caches.
        wanted = expected(k, test) if callable(expected) else expected[:, test]
        error = max(error, difference(found, wanted[-len(found) :], y.std()))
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
