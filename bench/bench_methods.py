"""The methods built on the engine, each against its own peer."""

import functools

import numpy as np
from prcv.methods import pcvpca, pcvpls
from tensorly.regression import CP_PLSR

import xpcv
from xpcv._ground.libraries import to_host

from . import baselines, data, peers, timing
from .cases import cases, describe


@cases(tiny=[(30, 40, 5)], quick=[(80, 700, 999)])
def test_permutations(race, case):
    n, p, permutations = case
    X, y = data.smooth(n, p)
    X, labels = race.host(X), data.fold_labels(n, 10)
    run = functools.partial(
        xpcv.permutation_test, race.put(X), y, 20, cv=labels, n_permutations=permutations
    )
    label = f"{permutations} permutations of {describe(n, p, 10, 'smooth')}"
    result = race.ours(
        "methods", label, run, lambda _: n * n * p / 2 + 200 * permutations * n * (n + 20)
    )
    real = xpcv.cross_validate(X, y, 20, cv=labels)
    assert abs(result.statistic - real.q2[1:].max()) < race.tolerance
    pair = data.pairs(labels)[0]  # A fit takes as long for any order of y, so time the real one.
    loop = timing.by_folds(
        X,
        y,
        20,
        lambda k: pair(k % 10),
        10 * (permutations + 1),
        real.predictions,
        race.seconds,
        peers.ikpls_fit(1),
    )
    race.against({"ikpls loop (algorithm 1)": loop})


PV_SETS = [
    (80, 700, "loo", "pls"),
    (80, 700, "loo", "pca"),
    (300, 5000, 10, "pls"),
    (300, 5000, 10, "pca"),
]


@cases(tiny=[(30, 40, 10, "pls"), (30, 40, "loo", "pca")], quick=PV_SETS[:2], full=PV_SETS)
def test_pv_set(race, case):
    n, p, cv, model = case
    X, y = data.spectra(n, p, noise=0.01)
    X, labels = race.host(X), data.fold_labels(n, cv)
    run = functools.partial(
        xpcv.pv_set, race.put(X), y if model == "pls" else None, 20, model=model, cv=labels
    )
    result = race.ours("methods", f"PV-set for {model}, {describe(n, p, cv)}", run)
    h = to_host(result.model.distances(result.X).h)
    theirs = (
        functools.partial(pcvpls, X, y[:, None]) if model == "pls" else functools.partial(pcvpca, X)
    )

    def check(found):
        return timing.difference(
            result.model.distances(found[0] if model == "pls" else found).h, h, h.max()
        )

    race.against({"prcv": timing.whole(lambda: theirs(20, cv=labels + 1), race.seconds, check)})


@cases(tiny=[(20, 30, 3)], quick=[(200, 500, 10)])
def test_ekf(race, case):
    n, p, count = case
    X = race.host(data.spectra(n, p, noise=0.01)[0])
    run = functools.partial(xpcv.pca_cross_validate, race.put(X), count)
    result = race.ours("methods", f"ekf, {describe(n, p, 'loo')}, {count} components", run)
    pair, folds = data.pairs(np.arange(n))

    def expected(k, test):
        return xpcv.pca_cross_validate(X, count, cv=[pair(k)]).press[:, None]

    assert (
        timing.difference(
            result.press,
            xpcv.pca_cross_validate(X, count, method="kernel" if n < 50 else "auto").press,
            float(result.press[0]),
        )
        < race.tolerance
    )
    loop = timing.by_folds(
        X, X[:, 0] * p, count, pair, folds, expected, race.seconds, baselines.ekf
    )
    race.against({"one SVD a fold": loop})


@cases(tiny=[(20, 30, 3, "cekf")], quick=[(200, 500, 10, "cekf"), (200, 500, 10, "tsr")])
def test_other_schemes_against_ekf(race, case):
    n, p, count, name = case
    run = functools.partial(
        xpcv.pca_cross_validate, race.put(data.spectra(n, p, noise=0.01)[0]), count
    )
    options = {"imputation" if name == "tsr" else "scheme": name}
    race.ours(
        "methods", f"{name}, {describe(n, p, 'loo')}, {count} components", lambda: run(**options)
    )
    race.against({"xpcv's ekf": timing.whole(run, race.seconds)}, as_time=True)


@cases(tiny=[(30, 40)], quick=[(300, 1000)])
def test_leave_one_out_pcr(race, case):
    n, p = case
    X, y = data.spectra(n, p, noise=0.01)
    X = race.host(X)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, 20, model="pcr", cv="loo")
    expected = to_host(race.ours("methods", f"PCR, {describe(n, p, 'loo')}", run).predictions)
    loop = timing.by_folds(
        X, y, 20, *data.pairs(np.arange(n)), expected, race.seconds, baselines.pcr_by_kernel
    )
    race.against({"one eigh a fold": loop})


@cases(tiny=[(20, 6, 4, 2)], quick=[(268, 44, 7, 6)])
def test_npls(race, case):
    n, *modes, count = case
    rng = np.random.default_rng(0)
    amounts = rng.random((n, 8)) * 0.7 ** np.arange(8)
    X = np.einsum("nm,jm,km->njk", amounts, *(rng.random((size, 8)) for size in modes))
    X, y = race.host(X + 0.01 * rng.standard_normal(X.shape)), amounts[:, 1]
    run = functools.partial(xpcv.cross_validate, race.put(X), y, count, model="npls", cv="loo")
    label = f"N-PLS, leave-one-out, {' x '.join(map(str, X.shape))}, {count} components"
    expected = to_host(race.ours("methods", label, run).predictions)

    def tensorly(X, y, count):
        return lambda train, test: CP_PLSR(count).fit(X[train], y[train]).predict(X[test]).T

    race.against(
        {
            "TensorLy CP_PLSR": timing.by_folds(
                X, y, count, *data.pairs(np.arange(n)), expected, race.seconds, tensorly
            )
        }
    )
