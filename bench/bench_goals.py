"""Whole calls with default options against the fastest peer."""

import functools
import subprocess
import sys

import numpy as np

import xpcv
from xpcv._ground.libraries import to_host

from . import baselines, data, peers, timing
from .cases import cases, describe, work

GOALS = [
    (80, 700, "loo", 50),
    (500, 1000, "loo", 20),
    (500, 10_000, "loo", 300),
    (5000, 200, "loo", 20),
    (20_000, 200, 10, 2),
]


@cases(
    tiny=[("uniform", 30, 40, "loo", 1), ("spectra", 90, 25, 10, 1)],
    quick=[("uniform", *goal) for goal in GOALS],
    full=[(kind, *goal) for kind in ("uniform", "spectra") for goal in GOALS],
)
def test_against_peers(race, case):
    kind, n, p, cv, goal = case
    X, y = getattr(data, kind)(n, p)
    X, labels = race.host(X), data.fold_labels(n, cv)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, 20, cv=labels)
    table = "goals" if kind == "uniform" else "spectra"
    result = race.ours(table, describe(n, p, cv), run, work(n, p, 20, labels.max() + 1))
    expected = to_host(result.predictions)
    race.against(peers.time_peers(X, y, 20, labels, expected, race.seconds), goal, strict=False)
    if p == 10_000 and kind == "uniform":
        loop = timing.by_folds(
            X, y, 20, *data.pairs(labels), expected, 4 * race.seconds, baselines.lookups
        )
        race.against({"the paper's lookups": loop}, 8)


@cases(
    tiny=[(40, 300, "10-fold", 1.25), (40, 300, "10 x 9 double CV", 1.6)],
    quick=[
        (500, 100_000, "10-fold", 1.25),
        (500, 100_000, "leave-one-out", 1.6),
        (500, 100_000, "10 x 9 double CV", 1.6),
    ],
)
def test_against_one_kernel(race, case):
    """Also the paper's Table 2: the time over that of one model fitted to all rows."""
    n, p, name, within = case
    X, y = data.uniform(n, p)
    X, labels = race.host(X), data.fold_labels(n, "loo" if name == "leave-one-out" else 10)
    on_device, models = race.put(X), labels.max() + 1
    run = functools.partial(xpcv.cross_validate, on_device, y, 20, cv=labels)
    if "double" in name:
        run = functools.partial(
            xpcv.repeated_double_cv, on_device, y, 20, outer=labels[None], inner="reuse", rule="min"
        )
        models = 55
    result = race.ours(
        "goals", f"{name}, {n:,} x {p:,}", run, work(n, p, 20, models), seconds=3 * race.seconds
    )
    kernel = timing.whole(lambda: race.machine.wait(on_device @ on_device.T), 5 * race.seconds)
    race.against({"one X @ X.T": kernel}, 1 / within)
    expected = to_host(result.predictions).reshape(21, n)
    pair = data.pairs(data.fold_labels(n, "loo"))[0] if models == n else data.pairs(labels)[0]
    for single in (
        (baselines.nipals, baselines.pkpls) if race.size != "quick" else (baselines.pkpls,)
    ):
        one = timing.by_folds(X, y, 20, pair, 1, expected, race.seconds, single)
        # It left a fold out, and is scaled to all rows by its own order in n.
        growth = (n / len(pair(0)[0])) ** (1 if single is baselines.nipals else 2)
        name = "one NIPALS fit" if single is baselines.nipals else "one PKPLS fit"
        race.against({name: timing.Timing(one.seconds * growth, one.error, growth > 1.01)})


@cases(tiny=[(40, 30, 5, 2, 30)], quick=[(209, 467, 50, 100, 30)])
def test_repeated_double_cv(race, case):
    n, p, count, repeats, goal = case
    X, y = data.spectra(n, p, noise=0.03)
    X = race.host(X)
    run = functools.partial(xpcv.repeated_double_cv, race.put(X), y, count, repeats=repeats)
    label = f"rdCV {repeats} x 4 x 7, {n} x {p}, {count} components"
    result = race.ours(
        "goals", label, run, work(n, p, count, 32 * repeats), seconds=3 * race.seconds
    )
    outer, inner = to_host(result.outer), to_host(result.inner)

    def pair(k):
        labels, fold = inner[k // 32, k // 8 % 4], k % 8 - 1  # Fold -1 is the outer test set.
        return np.flatnonzero((labels >= 0) & (labels != fold)), np.flatnonzero(labels == fold)

    def expected(k, test):
        if k % 8:  # rdCV keeps no inner predictions.
            return xpcv.cross_validate(X, y, count, cv=[pair(k)]).predictions
        return to_host(result.predictions)[:, k // 32, test]

    loop = functools.partial(
        timing.by_folds, X, y, count, pair, 32 * len(outer), expected, 2 * race.seconds
    )
    race.against(
        {f"ikpls loop (algorithm {a})": loop(peers.ikpls_fit(a)) for a in (1, 2)},
        goal,
        strict=False,
    )


def test_import(race):
    def start(module):
        return subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    race.ours("goals", "import xpcv", lambda: start("xpcv"), memory=False, seconds=2 * race.seconds)
    race.against({"import numpy": timing.whole(lambda: start("numpy"), 3 * race.seconds)}, 1 / 2)
