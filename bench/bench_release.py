"""This checkout against another, such as the last release's, which XPCV_RELEASE names."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from . import jobs, timing
from .cases import cases
from .report import duration

HERE = Path(__file__).parent.parent


def _start(checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, jobs.__file__], env=environment, **pipes)


def _best(process, name, seconds):
    runs, start = [], time.perf_counter()
    while not runs or time.perf_counter() - start < seconds:
        print(name, file=process.stdin, flush=True)
        runs.append(json.loads(process.stdout.readline()))
    timing.settle()
    return min(runs)


@cases(tiny=[(next(iter(jobs.SMALL)),)], quick=[], full=[(name,) for name in jobs.JOBS])
def test_against_the_release(race, case):
    other = os.environ.get("XPCV_RELEASE", HERE if race.size == "tiny" else None)
    if other is None:
        pytest.skip("XPCV_RELEASE does not name another checkout")

    def compare():
        with _start(HERE) as ours, _start(other) as theirs:
            count, seconds = 1 if race.size == "tiny" else 5, race.seconds / 5
            turns = [[_best(one, *case, seconds) for one in (ours, theirs)] for _ in range(count)]
        (now, answer), (before, expected) = map(min, zip(*turns))
        assert answer == pytest.approx(expected, rel=1e-6)
        times = {"the release": duration(before), "now": duration(now)}
        return [{"job": case[0]} | times | {"ratio": f"{now / before:.2f}"}]

    race.figures("release", case[0], compare)
