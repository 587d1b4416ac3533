"""Local PLS against a loop of ikpls fits, and joint PLS of many responses."""

import numpy as np
import pytest
from ikpls.numpy import PLS
from sklearn.cross_decomposition import PLSRegression

import xpcv
from tests.rates import covered, rms
from xpcv.datasets import simulate_library
from xpcv.preprocess import SNV, Chain, SavitzkyGolay

from . import data, timing
from .cases import cases

_LOOPED_ROWS = 200


def _ikpls(X, y, count, weights=None, algorithm=1):
    model = PLS(algorithm, scale_X=False, scale_Y=False, copy=weights is None)
    model.fit(X, y, count, weights)
    return model


def _space(X, y, n_scores):
    """A function from rows to their scores, over the library's sds."""
    rotations, mean = _ikpls(X, y, n_scores).R, X.mean(axis=0)
    rotations = rotations / ((X - mean) @ rotations).std(axis=0)
    return lambda rows: (rows - mean) @ rotations


def _loop(X, y, scores, new, new_scores, count, ks, hs):
    """(m, K, H, count)"""
    out = np.empty((len(new), len(ks), len(hs), count))
    squares = np.vecdot(scores, scores) - 2 * new_scores @ scores.T
    for i, rows in enumerate(np.argpartition(squares, max(ks), axis=1)[:, : max(ks)]):
        distances = np.linalg.norm(scores[rows] - new_scores[i], axis=1)
        rows, distances = rows[np.argsort(distances)], np.sort(distances)
        for a, b in np.ndindex(len(ks), len(hs)):
            near, d = rows[: ks[a]], distances[: ks[a]]
            sd = 1.4826 * np.median(abs(d - (middle := np.median(d))))
            weights = np.exp((d[0] - d) / (hs[b] * sd)) * (d < middle + 4 * sd)
            model = _ikpls(X[near], y[near], count, np.maximum(weights, 1e-5))
            out[i, a, b] = model.predict(new[i : i + 1]).ravel()
    return out


def _row(job, ours, theirs, rival="ikpls loop"):
    return {
        "job": job,
        "xpcv": f"{ours:.3g} s",
        "against": f"{rival}, {theirs:.3g} s",
        "speed-up": theirs / ours,
    }


def _best(race, run):
    return timing.with_best_threads(lambda budget: timing.whole(run, budget), race.seconds).seconds


def _ours(race, run):
    return timing.whole(lambda: race.machine.wait(run()), race.seconds).seconds


@cases(tiny=[(150, 40, 20, 4)], quick=[(3000, 400, 150, 20)], full=[(15_000, 1000, 150, 20)])
def test_predicting_and_tuning(race, case):
    n, p, k, count = case
    (X, y), new = simulate_library(n, p), simulate_library(n, p, rng=1)[0]
    library, there, n_scores = race.put(X), race.put(new), min(count, 15)
    X, new = race.host(X).astype(float), race.host(new).astype(float)
    ks, hs, folds = (k // 3, 2 * k // 3, k), (1, 2, 4), np.arange(n) % 10

    def predicting():
        model = xpcv.fit_local(library, y, count, k=k, h=2, n_scores=n_scores, cv=2)
        space, some = _space(X, y, n_scores), new[:_LOOPED_ROWS]
        scores = space(X)

        def loop():
            return _loop(X, y, scores, some, space(some), count, [k], [2])[:, 0, 0, -1]

        predicted = np.array(model.predict(there[: len(some)], count).tolist())
        assert abs(predicted - loop()).max() < race.tolerance * y.std()
        looped = _best(race, loop) * n / len(some)
        kernel = _best(race, lambda: X @ X.T)
        return [
            _row(
                f"predict {n:,} rows, k = {k}",
                _ours(race, lambda: model.predict(there, count)),
                looped,
            ),
            _row(
                "predict one row",
                _ours(race, lambda: model.predict(there[:1], count)),
                kernel,
                "the library's kernel",
            ),
        ]

    def tuning():
        models = []

        def tune():
            models[:] = [xpcv.fit_local(library, y, count, k=ks, h=hs, n_scores=n_scores, cv=folds)]

        ours, train, tested = _ours(race, tune), folds > 0, np.flatnonzero(folds == 0)[:20]
        rows, values = X[train], y[train]
        space = _space(rows, values, n_scores)
        scores = space(rows)

        def loop():
            return _loop(rows, values, scores, X[tested], space(X[tested]), count, ks, hs)

        gaps = abs(loop() - models[0].nested_predictions[tested, None, None, None]).max(axis=0)
        assert gaps.min() < race.tolerance * y.std()  # One setting is that fold's choice.
        looped = _best(race, loop) * n / len(tested) + 10 * _best(
            race, lambda: _space(rows, values, n_scores)
        )
        return [_row(f"tune 9 settings in 10 folds, k up to {k}", ours, looped)]

    race.figures(
        "local",
        f"{n} x {p}",
        lambda: [{"library": f"{n:,} x {p:,}"} | row for row in predicting() + tuning()],
    )


def _rates(X, y, train, count, **options):
    local = xpcv.fit_local(X[train], y[train], count, **options)
    plain = xpcv.fit(X[train], y[train], xpcv.cross_validate(X[train], y[train], 30).select("min"))
    interval = local.prediction_interval(X[~train])
    errors = (rms(model.predict(X[~train]) - y[~train]) for model in (plain, local))
    return *errors, local.nested_rmse, covered(interval, y[~train]).mean(), interval.outside.mean()


@cases(
    tiny=[("simulated", 1)],
    quick=[],
    full=[(name, 8) for name in ("simulated", "Nt", "Ciso", "CEC")],
)
def test_rates(race, case):
    (name, repeats), rng, count, options = case, np.random.default_rng(0), None, {}
    X, y = simulate_library(150 if race.size == "tiny" else 1000, 40)
    if race.size == "tiny":
        count, options = 3, {"k": 30, "h": 2, "cv": 3}
    if name != "simulated":
        X, Y = data.library("nirsoil")
        X, y = (
            Chain(SNV(), SavitzkyGolay(11, 2, 1))(X)[:, 5:-5:2],
            Y[:, ("Nt", "Ciso", "CEC").index(name)],
        )
        X, y = X[~np.isnan(y)], y[~np.isnan(y)]

    def measure():
        # A few soils carry a third of the squared error, so every row is tested equally often.
        quarters = [rng.permutation(len(y)) % 4 for _ in range(repeats)]
        trains = [labels != tested for labels in quarters for tested in range(4)]
        rates = np.array([_rates(X, y, train, count, **options) for train in trains])
        errors, (coverage, flagged) = (
            np.sqrt(np.mean(rates[:, :3] ** 2, axis=0)),
            rates[:, 3:].mean(axis=0),
        )
        row = {"data": name if name == "simulated" else f"NIRsoil, {name}"}
        row |= {
            key: f"{error:.3g}"
            for key, error in zip(("global RMSEP", "local RMSEP", "quoted"), errors)
        }
        return [row | {"95% intervals cover": f"{coverage:.1%}", "flagged": f"{flagged:.1%}"}]

    race.figures("local rates", name, measure)


@cases(tiny=[(1500, 20, 20, 8_000_000)], quick=[], full=[(150_000, 1000, 150, 1_000_000_000)])
def test_memory(race, case):
    (n, p, k, budget), backend = case, race.machine.backend
    (X, y), new = simulate_library(n, p), race.put(simulate_library(n // 10, p, rng=1)[0])
    X, models = race.put(X), []
    options = {"k": k, "h": 2, "cv": 2, "backend": xpcv.Backend(memory=budget)}

    def measure():
        xpcv.fit_local(X[:100], y[:100], 2, k=10, cv=2)  # Imports are not the job's memory.
        fitting = timing.peak_bytes(
            lambda: models.append(xpcv.fit_local(X, y, min(20, p // 4), **options)), backend
        )
        predicting = timing.peak_bytes(lambda: models[0].predict(new), backend)
        held = 8 * n * p * (backend != "cupy")  # The model's own copy, which is on the host.
        assert max(fitting - held, predicting) < budget
        sizes = {
            "budget": budget,
            "fit, beyond the model": fitting - held,
            f"predict {n // 10:,} rows": predicting,
            "an n x n matrix": 8 * n * n,
        }
        return [
            {"library": f"{n:,} x {p:,}"}
            | {name: f"{size / 1e6:,.0f} MB" for name, size in sizes.items()}
        ]

    race.figures("local memory", f"{n} x {p}", measure)


@cases(tiny=[(20, 30, 100)], quick=[(300, 500, 2000)], full=[(300, 500, 2000), (300, 500, 20_000)])
def test_many_responses(race, case):
    (n, p, r), rng = case, np.random.default_rng(0)
    X = race.host(rng.normal(size=(n, p)) * 0.9 ** np.arange(p))
    Y, there = X @ rng.normal(size=(p, r)) + rng.normal(size=(n, r)), race.put(X)

    def theirs():
        return PLSRegression(10, scale=False, tol=1e-14, max_iter=5000).fit(X, Y)

    def ours():
        return xpcv.fit(there, Y, 10)

    def compare():
        predicted = np.array(ours().predict(there[:5]).tolist())
        assert predicted == pytest.approx(theirs().predict(X[:5]), abs=race.tolerance * Y.std())
        return [
            {
                "responses": f"{r:,}",
                "fit, with its 10 folds": f"{_ours(race, ours):.2f} s",
                "peak": f"{timing.peak_bytes(ours, race.machine.backend) / 1e6:,.0f} MB",
                "one fit of scikit-learn": f"{_best(race, theirs):.2f} s",
            }
        ]

    race.figures("responses", f"{r}", compare)
