"""A job of each kind, in the public names that every release has.

Run as a script, it times the job that each line of its input names, with whichever xpcv it finds.
"""

import functools
import json
import sys
import time
import warnings

import numpy as np

import xpcv
from xpcv.preprocess import MSC, SNV, SavitzkyGolay
from xpcv.selectors import CARS, UVE, Eliminate, Intervals


def smooth(n, p, responses=None):
    rng, axis, k = np.random.default_rng(0), np.linspace(0, 1, p), 30
    bands = np.exp(-(((axis - rng.random((k, 1))) / (0.02 + 0.1 * rng.random((k, 1)))) ** 2))
    amounts, X = rng.random((n, k)) * 0.7 ** np.arange(k), 3.46e-4 * rng.random((n, p))
    X += amounts @ bands + 1
    Y = amounts[:, :10] @ rng.normal(size=(10, responses or 1))
    Y += 0.003 * rng.normal(size=Y.shape)
    return X, Y if responses else Y[:, 0]


def with_gaps(n, p):
    X, y = smooth(n, p)
    return np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X), y


def with_classes(n, p, count):
    X, y = smooth(n, p)
    return X, np.argsort(np.argsort(y)) * count // n


def job(make, function, count, field, **options):
    """The data, the call, and the field of its result that is compared."""
    return make, functools.partial(function, n_components=count, **options), field


def of(*shape, make=smooth):
    return functools.partial(make, *shape)


def searching(selector):
    return functools.partial(xpcv.select_variables, selector=selector)


cv, rdcv, permute = xpcv.cross_validate, xpcv.repeated_double_cv, xpcv.permutation_test
STEPS = {"snv": SNV(), "msc": MSC(), "derivative": SavitzkyGolay(11, 2, 1)}
SMALL = {
    "10-fold, 50 x 10": job(of(50, 10), cv, 5, "rmse"),
    "10-fold, 80 x 700": job(of(80, 700), cv, 20, "rmse"),
    "leave-one-out, 215 x 100": job(of(215, 100), cv, 20, "rmse", cv="loo"),
}
JOBS = SMALL | {
    "leave-one-out, 500 x 1,000": job(of(500, 1000), cv, 20, "rmse", cv="loo"),
    "leave-one-out, 4,000 x 200": job(of(4000, 200), cv, 20, "rmse", cv="loo"),
    "leave-one-out, scaled 200 x 1,000": job(of(200, 1000), cv, 20, "rmse", cv="loo", scale=True),
    "10-fold, 20,000 x 200": job(of(20_000, 200), cv, 20, "rmse"),
    "10-fold, 500 x 50,000": job(of(500, 50_000), cv, 20, "rmse"),
    "10-fold, scaled 500 x 5,000": job(of(500, 5000), cv, 20, "rmse", scale=True),
    "PLS2 of 10, leave-one-out, 100 x 1,000": job(of(100, 1000, 10), cv, 20, "rmse", cv="loo"),
    "PLS2 of 10, leave-one-out, 500 x 1,000": job(of(500, 1000, 10), cv, 20, "rmse", cv="loo"),
    "PCR, leave-one-out, 300 x 1,000": job(of(300, 1000), cv, 20, "rmse", cv="loo", model="pcr"),
    "10-fold with MSC, 200 x 1,000": job(of(200, 1000), cv, 20, "rmse", preprocess=MSC()),
    "20 classes, 1,000 x 1,000": job(
        of(1000, 1000, 20, make=with_classes), xpcv.cross_validate_classes, 10, "q2", model="pls1"
    ),
    "rdCV 100 x 4 x 7, 215 x 100": job(of(215, 100), rdcv, 20, "sep"),
    "rdCV 20 x 4 x 7, 500 x 1,000": job(of(500, 1000), rdcv, 20, "sep", repeats=20),
    "rdCV 5 x 4 x 7 of 3 steps, 80 x 700": job(
        of(80, 700), rdcv, 10, "sep", repeats=5, preprocess=STEPS
    ),
    "rdCV 5 x 4 x 7 of Eliminate, 80 x 700": job(
        of(80, 700), rdcv, 5, "sep", repeats=5, select=Eliminate()
    ),
    "999 permutations, 80 x 700": job(of(80, 700), permute, 20, "null"),
    "20 permutations with gaps, 160 x 350": job(
        of(160, 350, make=with_gaps), permute, 6, "statistic", n_permutations=20, missing="skip"
    ),
    "backward intervals, 80 x 700": job(
        of(80, 700), searching(Intervals(35, "backward")), 10, "rmse"
    ),
    "UVE, 80 x 700": job(of(80, 700), searching(UVE(1000)), 10, "rmse"),
    "CARS, 80 x 700": job(of(80, 700), searching(CARS()), 10, "rmse"),
    "jackknife, 300 x 1,000": job(of(300, 1000), xpcv.jackknife, 10, "coef"),
    "PV-set, 300 x 2,000": job(of(300, 2000), xpcv.pv_set, 15, "D"),
    "fit, 5,000 x 500": job(of(5000, 500), xpcv.fit, 20, "explained_variance"),
    "fit, 300 x 50,000": job(of(300, 50_000), xpcv.fit, 20, "explained_variance"),
}


@functools.lru_cache(maxsize=1)
def _data(name):
    return JOBS[name][0]()


def timed(name, put=lambda X: X):
    """Seconds, and the size of the answer."""
    (X, y), (_, call, field) = _data(name), JOBS[name]
    X, start = put(X), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        answer = getattr(call(X, y), field)
    size = float(abs(answer + 0.0).sum()) if hasattr(answer, "sum") else abs(answer)
    return time.perf_counter() - start, size


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(timed(line.strip())), flush=True)
