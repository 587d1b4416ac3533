"""The size at which another backend, such as a GPU, overtakes NumPy on this machine's CPU."""

import functools

import pytest

import xpcv
from xpcv._ground.libraries import to_host

from . import data, timing
from .cases import cases, describe

SIZES = [(n, 2 * n) for n in (50, 100, 200, 400, 800, 1600, 3200)]


@cases(tiny=SIZES[:1], quick=SIZES[:5], full=SIZES)
def test_crossover(race, case):
    if race.machine.backend == "numpy":
        pytest.skip("pass --backend to compare one with NumPy")
    n, p = case
    X, y = data.smooth(n, p)
    run = functools.partial(xpcv.cross_validate, y=y, n_components=20, cv="loo")
    result = race.ours("crossover", describe(n, p, "loo"), functools.partial(run, race.put(X)))
    expected = to_host(result.predictions)
    on_cpu = timing.whole(
        lambda: run(race.host(X)),
        race.seconds,
        lambda own: timing.difference(own.predictions, expected, y.std()),
    )
    race.against({"NumPy": on_cpu})
