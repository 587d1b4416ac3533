"""The headline cases at ten times the rows, the variables and the models."""

import functools

import numpy as np

import xpcv

from . import data
from .cases import cases, describe, work

BASES = [
    (80, 700, "loo"),
    (500, 1000, "loo"),
    (500, 10_000, "loo"),
    (4000, 200, "loo"),
    (20_000, 200, 10),
    (500, 100_000, 10),
    (209, 467, "rdcv"),
]
GROWTHS = ("as it is", "10 n", "10 p", "10 models")


@cases(
    tiny=[(40, 30, cv, growth) for cv in ("loo", "rdcv") for growth in GROWTHS[::3]],
    quick=[(*BASES[0], growth) for growth in GROWTHS],
    full=[(*base, growth) for base in BASES for growth in GROWTHS],
)
def test_ten_times(race, case):
    n, p, cv, growth = case
    label = f"rdCV, {n} x {p}" if cv == "rdcv" else describe(n, p, cv)
    folds, repeats = n if cv == "loo" else cv, 10 if growth == "10 models" else 1
    n, p = n * (10 if growth == "10 n" else 1), p * (10 if growth == "10 p" else 1)
    X, y = data.smooth(n, p)
    X, count = race.put(X), 20 if race.machine.dtype == "float64" else 15
    if cv == "rdcv":
        repeats *= 1 if race.size == "tiny" else 100
        run, models = (
            functools.partial(xpcv.repeated_double_cv, X, y, count, repeats=repeats),
            32 * repeats,
        )
    else:
        # The number of models stays as it was, so that only one thing grows at a time.
        splits = xpcv.KFold(folds, repeats=repeats)
        run, models = (
            functools.partial(xpcv.cross_validate, X, y, count, cv=splits),
            folds * repeats,
        )
    result = race.ours(
        "scaling", label, run, work(n, p, count, models), seconds=race.seconds / 2, growth=growth
    )
    assert np.isfinite(float(result.predictions.sum()))
