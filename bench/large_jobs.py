"""The jobs that a GPU is held to: every method, at sizes from a millisecond to minutes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

import xpcv
from xpcv._ground.tuning import Work
from xpcv.preprocess import SNV, Chain, SavitzkyGolay
from xpcv.selectors import CARS, Eliminate, Intervals

from . import data
from .jobs import STEPS, cv, of, permute, rdcv, searching, with_classes, with_gaps


class Job(NamedTuple):
    make: Callable  # X and y
    call: Callable  # of X, y and ``backend``
    field: str  # of its result, which is compared
    folds: int | str | None = None  # if ikpls can do the same: so many, or "loo"
    unplanned: Work = Work()  # what the planner does not see


def _real(name):
    if name not in data.real_names():
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    return data.real(name)


def _two_classes(X, y):
    return X, y > np.median(y)


def _pca(X, y, **options):
    return xpcv.pca_cross_validate(X, **options)


def _pca_pv_set(X, y, **options):
    return xpcv.pv_set(X, None, model="pca", **options)


def jobs(shrink=1):
    """By name. ``shrink`` divides the sizes, for a check that they run."""

    def shape(n, p):
        return max(n // shrink, 60), max(p // shrink, 40)

    def few(count):
        return max(count // shrink**2, 2)

    def smooth(n, p, responses=None):
        return of(*shape(n, p), responses and few(responses))

    def job(make, function, count, field, **options):
        count = count if shrink == 1 else 3
        return Job(make, partial(function, n_components=count, **options), field)

    def folded(make, folds):
        def call(X, y, **options):
            return plain.call(X, y, cv=data.fold_labels(len(y), folds), **options)

        plain = job(make, cv, 20, "predictions")
        return plain._replace(call=call, folds=folds)

    def local(n, p, k, h):
        """Its floor leaves out the nested error, and the search for neighbours."""
        (n, p), k = shape(n, p), [max(size // shrink, 10 + at) for at, size in enumerate(k)]
        found = job(
            partial(xpcv.datasets.simulate_library, n, p), xpcv.fit_local, 20, "nested_rmse"
        )
        count, models = found.call.keywords["n_components"], n * len(h)
        products = n * n * p / 2 + models * count * sum(size**2 for size in k)
        call = partial(found.call, k=k, h=h, n_scores=min(count, 15))
        return found._replace(call=call, unplanned=Work(products, models * count**2 * sum(k)))

    tecator, pac = partial(_real, "tecator"), partial(_real, "pac")
    corn = partial(_real, "corn") if shrink == 1 else smooth(80, 700)
    steps = STEPS | {"both": Chain(SavitzkyGolay(15, 2, 2), SNV())}
    ladder = {
        f"leave-one-out, {n:,} x {2 * n:,}": folded(smooth(n, 2 * n), "loo")
        for n in (125, 250, 500, 1000)
    }
    return ladder | {
        "10-fold, Tecator": folded(tecator, 10),
        "leave-one-out, corn": folded(corn, "loo"),
        "leave-one-out, 3,000 x 4,000": folded(smooth(3000, 4000), "loo"),
        "leave-one-out, 20,000 x 500": folded(smooth(20_000, 500), "loo"),
        "leave-one-out, scaled 1,000 x 2,000": job(
            smooth(1000, 2000), cv, 20, "rmse", cv="loo", scale=True
        ),
        "10-fold, 500 x 100,000": folded(smooth(500, 100_000), 10),
        "10-fold, 20,000 x 2,000": folded(smooth(20_000, 2000), 10),
        "10-fold, 200,000 x 500": folded(smooth(200_000, 500), 10),
        "rdCV 100 x 4 x 7, Tecator": job(tecator, rdcv, 20, "sep", repeats=few(100)),
        "rdCV 100 x 4 x 7, PAC, 50 components": job(pac, rdcv, 50, "sep", repeats=few(100)),
        "rdCV 100 x 4 x 7, 1,000 x 2,000": job(
            smooth(1000, 2000), rdcv, 20, "sep", repeats=few(100)
        ),
        "rdCV 20 x 4 x 7, 10,000 x 300": job(smooth(10_000, 300), rdcv, 20, "sep", repeats=few(20)),
        "9,999 permutations, corn": job(corn, permute, 20, "null", n_permutations=few(9999)),
        "backward intervals, corn": job(corn, searching(Intervals(35, "backward")), 10, "rmse"),
        "rdCV 5 x 4 x 7 of CARS, corn": job(corn, rdcv, 10, "sep", repeats=few(5), select=CARS()),
        "rdCV 10 x 4 x 7 of Eliminate and 4 steps, corn": job(
            corn, rdcv, 10, "sep", repeats=few(10), select=Eliminate(), preprocess=steps
        ),
        "200 permutations of OPLS-DA with gaps, 160 x 350": job(
            lambda: _two_classes(*with_gaps(*shape(160, 350))),
            partial(permute, model="opls", classify=True, missing="skip", cv=7),
            6,
            "null",
            n_permutations=few(200),
        ),
        "PLS2 of 10, leave-one-out, 500 x 1,000": job(
            smooth(500, 1000, 10), cv, 20, "rmse", cv="loo"
        ),
        "PLS1 of 2,000, 10-fold, 1,000 x 1,000": job(
            smooth(1000, 1000, 2000), cv, 10, "rmse", model="pls1"
        ),
        "50 classes, 3,000 x 2,000": job(
            of(*shape(3000, 2000), few(50), make=with_classes),
            xpcv.cross_validate_classes,
            20,
            "q2",
        ),
        "PCR, leave-one-out, 1,000 x 2,000": job(
            smooth(1000, 2000), cv, 20, "rmse", cv="loo", model="pcr"
        ),
        "PCR, 10-fold, scaled 1,000 x 2,000": job(
            smooth(1000, 2000), cv, 20, "rmse", model="pcr", scale=True
        ),
        "PCA, leave-one-out, 500 x 1,000": job(smooth(500, 1000), _pca, 10, "press"),
        "PV-set for PLS, leave-one-out, 1,000 x 2,000": job(
            smooth(1000, 2000), xpcv.pv_set, 20, "X", cv="loo"
        ),
        "PV-set for PCA, 10-fold, 1,000 x 5,000": job(
            smooth(1000, 5000), _pca_pv_set, 20, "X", cv=10
        ),
        "fit, 20,000 x 2,000": job(smooth(20_000, 2000), xpcv.fit, 20, "explained_variance"),
        "local PLS, 1 setting, 15,000 x 1,000": local(15_000, 1000, [150], [2]),
        "local PLS, 9 settings, 5,000 x 1,000": local(5000, 1000, [50, 100, 200], [1, 2, 4]),
        "rdCV 10 x 4 x 7 of the standard grid, corn": job(
            corn, rdcv, 15, "sep", repeats=few(10), preprocess="auto"
        ),
        "rdCV 2 x 4 x 7 of the standard grid, 600 x 700": job(
            smooth(600, 700), rdcv, 15, "sep", repeats=2, preprocess="auto"
        ),
    }
