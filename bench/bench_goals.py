"""Whole calls with default options on real and smooth spectra, against the fastest peer."""

import functools
import subprocess
import sys

import numpy as np
import pytest

import xpcv
from xpcv._ground.libraries import to_host

from . import data, peers, timing
from .cases import cases, describe, work

HEADLINE = [
    *((name, cv) for name in ("tecator", "corn", (500, 1000)) for cv in (10, "loo")),
    ((20_000, 200), 10),
    ((4000, 200), "loo"),
]
OTHERS = [
    *((name, cv) for name in ("gasoline", "glucose", "pac") for cv in (10, "loo")),
    ((500, 10_000), "loo"),
]


def load(source):
    """A name, X and y: of a real data set, or of smooth data of a given shape."""
    if not isinstance(source, str):
        return "smooth", *data.smooth(*source)
    if source not in data.real_names():
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    return {"pac": "PAC", "tecator": "Tecator"}.get(source, source), *data.real(source)


def components(race):
    return 20 if race.machine.dtype == "float64" else 15


@cases(tiny=[("tecator", 10), ((90, 25), "loo")], quick=HEADLINE, full=HEADLINE + OTHERS)
def test_against_peers(race, case):
    (name, X, y), cv, count = load(case[0]), case[1], components(race)
    X, labels = race.host(X), data.fold_labels(len(X), cv)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, count, cv=labels)
    label, needed = describe(*X.shape, cv, name), work(*X.shape, count, labels.max() + 1)
    result = race.ours("spectra", label, run, needed, headline=case in HEADLINE)
    expected = to_host(result.predictions)
    race.against(peers.time_peers(X, y, count, labels, expected, race.seconds), strict=False)


@cases(tiny=[((30, 40), 10)], quick=[("corn", 10), ("corn", "loo")])
def test_scaled(race, case):
    (name, X, y), cv, count = load(case[0]), case[1], components(race)
    X, labels = race.host(X), data.fold_labels(len(X), cv)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, count, cv=labels, scale=True)
    expected = to_host(race.ours("more", describe(*X.shape, cv, f"scaled {name}"), run).predictions)
    race.against(peers.time_ikpls(X, y, count, labels, expected, race.seconds, True), strict=False)


@cases(tiny=[((40, 30), 5, 2)], quick=[("tecator", 20, 100), ("pac", 50, 100)])
def test_repeated_double_cv(race, case):
    (name, X, y), count, repeats = load(case[0]), *case[1:]
    X, count = race.host(X), count if race.machine.dtype == "float64" else min(count, 15)
    run = functools.partial(xpcv.repeated_double_cv, race.put(X), y, count, repeats=repeats)
    label = f"rdCV {repeats} x 4 x 7, {name}, {count} components"
    needed = work(*X.shape, count, 32 * repeats)
    result = race.ours("more", label, run, needed, seconds=3 * race.seconds, headline=True)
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
        strict=False,
    )


@cases(
    tiny=[(40, 300, "10-fold"), (40, 300, "double CV")],
    quick=[(500, 100_000, "10-fold")],
    full=[(500, 100_000, "10-fold"), (500, 100_000, "double CV")],
)
def test_against_one_kernel(race, case):
    n, p, name = case
    X, y = data.smooth(n, p)
    X, labels, count = race.put(X), data.fold_labels(n, 10), components(race)
    run = functools.partial(xpcv.cross_validate, X, y, count, cv=labels)
    if name == "double CV":
        run = functools.partial(
            xpcv.repeated_double_cv, X, y, count, outer=labels[None], inner="reuse", rule="min"
        )
        name = "10 x 9 double CV and its final model"
    race.ours("more", f"{name}, smooth {n:,} x {p:,}", run, seconds=3 * race.seconds)
    kernel = timing.whole(lambda: race.machine.wait(X @ X.T), 5 * race.seconds)
    race.against({"one X @ X.T": kernel}, as_time=True)


@cases(tiny=[(30, 40)], quick=[(500, 1000)], full=[(100, 1000), (500, 1000)])
def test_ten_responses(race, case):
    X, Y = data.smooth_responses(*case, 10)
    run = functools.partial(
        xpcv.cross_validate, race.put(X), n_components=components(race), cv="loo"
    )
    race.ours("more", f"PLS2 of 10 responses, {describe(*case, 'loo', 'smooth')}", lambda: run(Y))
    race.against({"one response": timing.whole(lambda: run(Y[:, 0]), race.seconds)}, as_time=True)


def test_import_and_first_call(race):
    """In a new process, as a script would."""

    def start(code):
        setup = "import numpy; X = numpy.random.default_rng(0).random((50, 10)); "
        return subprocess.run([sys.executable, "-c", setup + code], check=True)

    first_call = "import xpcv; xpcv.cross_validate(X, X[:, 0] ** 2, 3)"
    label = "start Python, import xpcv and cross-validate 50 x 10"
    race.ours("more", label, lambda: start(first_call), memory=False, seconds=2 * race.seconds)
    alone = timing.whole(lambda: start("pass"), 3 * race.seconds)
    race.against({"start Python and import NumPy": alone}, as_time=True)
