"""A GPU against all cores beside it, against ikpls on both, and against the least that it could
take.

With ``--size tiny`` any backend stands in for the GPU, as a check that the suite runs.
"""

import contextlib
import dataclasses
import functools
import os
import re
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest

import xpcv
from xpcv._batch import planner
from xpcv._batch.ladder import Attempt
from xpcv._ground.backend import cpu_count
from xpcv._ground.libraries import to_host
from xpcv._ground.runtime import Runtime
from xpcv._ground.tuning import Work

from . import data, peers, timing
from .cases import cases
from .large_jobs import jobs
from .report import duration

NAMES = [(name,) for name in jobs()]
_SMALLER = [case for case in NAMES if re.search("corn|Tecator|PAC| 500 x 1,000", *case)]
_SHARED_OUT = (
    "leave-one-out, 500 x 1,000",
    "leave-one-out, 20,000 x 500",
    "10-fold, 500 x 100,000",
    "10-fold, 20,000 x 2,000",
    "rdCV 100 x 4 x 7, Tecator",
    "rdCV 5 x 4 x 7 of CARS, corn",
    "9,999 permutations, corn",
)


def _job(race, name):
    job = jobs(100 if race.size == "tiny" else 1)[name]
    X, y = job.make()
    return job, race.host(X), y


def _require_gpu(race):
    if race.machine.backend != "cupy" and race.size != "tiny":
        pytest.skip("pass --backend cupy")


@contextlib.contextmanager
def _counting(counts):
    """Collect the work of each batch's first attempt, and what ``"auto"`` is told of the call."""
    first, choose = Attempt.first, Runtime.choose

    def planned(job):
        attempt = first(job)
        job, (form, _, footprint) = attempt.job, attempt.plan
        job = dataclasses.replace(job, splits=len(job.batch))  # It planned for later batches too.
        products = sum(part.multiply_adds for part in planner.FORMS[form][0](job))
        # On average the stack is half full, and each component reads it twice.
        stacks = job.scored_models * job.components**2 * footprint.score
        counts["work"].append(Work(products, stacks))
        return attempt

    def chosen(X, backend, work=0.0, squares=True):
        counts["guess"] = counts["guess"] or work
        return choose(X, backend, work, squares)

    with mock.patch.object(Attempt, "first", planned), mock.patch.object(Runtime, "choose", chosen):
        yield


@cases(tiny=NAMES, quick=_SMALLER, full=NAMES)
def test_job(race, case):
    _require_gpu(race)
    (job, X, y), machine = _job(race, *case), race.machine
    on_device, counts = race.put(X), {"work": [job.unplanned], "guess": 0.0}

    def run(X, **options):
        return getattr(job.call(X, y, **options), job.field)

    with _counting(counts):
        first = timing.whole(lambda: machine.wait(run(on_device)), 0).seconds
    expected = to_host(race.ours("gpu", *case, lambda: run(on_device), memory=False))

    def timed(call):
        size = y.std() if job.folds else abs(expected).max()
        return timing.whole(call, race.seconds, lambda got: timing.difference(got, expected, size))

    race.against({"all cores": timed(lambda: run(X))})
    sent, auto = lambda: machine.wait(run(machine.put(X))), lambda: run(X, backend="auto")
    race.against({"with the transfer": timed(sent), "auto": timed(auto)}, rival=False)
    products, stacks = np.sum(counts["work"], axis=0)[:2]
    floor = products / machine.gemm_rate + stacks / machine.read_rate
    race.info.update(first_seconds=first, floor_seconds=floor, work=counts["guess"])
    if job.folds:
        same = X, y, len(expected) - 1, data.fold_labels(len(y), job.folds), expected, race.seconds
        race.against(peers.time_ikpls(*same), strict=False)
        if peers.jax_platform() == "gpu" or (
            peers.jax_platform() and case == NAMES[0] and race.size == "tiny"
        ):
            found, race.info["compiling"] = peers.time_ikpls_jax(*same)
            race.against(found, strict=False)


@cases(tiny=[], quick=[("demo",)])
def test_with_no_compiled_kernels(race, case, tmp_path):
    _require_gpu(race)

    def seconds():
        command, start = [sys.executable, "-m", "xpcv", *case], time.perf_counter()
        empty = os.environ | {"CUPY_CACHE_DIR": str(tmp_path)}
        subprocess.run([*command, "--backend", "cupy"], env=empty, check=True, capture_output=True)
        return duration(time.perf_counter() - start)

    row = {"command": "`python -m xpcv demo --backend cupy`"}
    race.figures("cold", "demo", lambda: [row | {"first run": seconds(), "second": seconds()}])


@cases(tiny=[_SHARED_OUT[:1]], quick=[_SHARED_OUT[:1]], full=[(name,) for name in _SHARED_OUT])
def test_threads(race, case):
    _require_gpu(race)
    (job, X, y), cores = _job(race, *case), cpu_count()

    def seconds(threads):
        call = functools.partial(job.call, X, y, backend=xpcv.Backend("numpy", threads=threads))
        timing.settle()
        return timing.whole(call, race.seconds).seconds

    def rows():
        alone, counts = seconds(1), sorted({min(2**k, cores) for k in range(1, 9)} - {1})
        gains = {f"{count} threads": f"{alone / seconds(count):.1f}x" for count in counts}
        return [{"job": case[0], "1 thread": duration(alone)} | gains]

    race.figures("threads", *case, rows)
