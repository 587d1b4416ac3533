"""Searches for variables against a loop of ikpls through the same subsets, and X with gaps against
a plain NumPy loop."""

import functools
import time

import numpy as np
import pytest
from ikpls.numpy import PLS as Ikpls
from threadpoolctl import threadpool_limits

import xpcv
from tests import plain_gaps
from xpcv._ground.backend import cpu_count
from xpcv._ground.libraries import to_host
from xpcv.selectors import UVE, Eliminate, Intervals, Subsets, Trials

from . import data, peers, timing
from .bench_goals import load
from .cases import cases


def sampled_loop(jobs, run, seconds):
    """The time of ``run`` over all jobs, from a random sample of them if they take long."""
    order, best = np.random.default_rng(0).permutation(len(jobs)), None
    for threads in {1, cpu_count()}:
        with threadpool_limits(threads):
            run(jobs[0])
            start, done = time.perf_counter(), 0
            while done < len(jobs) and (not done or time.perf_counter() - start < seconds):
                run(jobs[order[done]])
                done += 1
            own = (time.perf_counter() - start) * len(jobs) / done, done < len(jobs)
            best = min(best or own, own)
    return best


def race_ikpls(race, jobs, run, error):
    """``run(algorithm, job)`` does one job."""
    times = {a: sampled_loop(jobs, functools.partial(run, a), race.seconds) for a in (1, 2)}
    race.against(
        {
            f"ikpls loop (algorithm {a})": timing.Timing(s, error, cut)
            for a, (s, cut) in times.items()
        }
    )


def fold_errors(X, y, labels, count, algorithm, mask):
    """The RMSE of one subset at 1 to ``count`` components."""
    own = np.ascontiguousarray(X[:, mask])
    fold, (pair, folds) = (
        peers.ikpls_fit(algorithm)(own, y, min(count, own.shape[1])),
        data.pairs(labels),
    )
    squares = sum(np.sum((fold(*pair(k)) - y[pair(k)[1]]) ** 2, axis=1) for k in range(folds))
    return np.sqrt(squares / len(y))


def race_subsets(race, X, y, labels, found, tried):
    count = int(to_host(found.counts)[found.best])
    theirs = fold_errors(X, y, labels, count, 1, to_host(found.support))[-1]
    error = abs(theirs - float(found.rmse[found.best])) / y.std()
    race_ikpls(race, tried, functools.partial(fold_errors, X, y, labels, 10), error)


@cases(tiny=[((30, 40), 3)], quick=[("corn", 35)])
def test_given_subsets(race, case):
    (name, X, y), size = load(case[0]), case[1]
    X, labels = race.host(X), np.arange(len(X)) % 10
    masks = np.random.default_rng(0).random((size, X.shape[1])) < 0.5
    run = functools.partial(xpcv.select_variables, race.put(X), y, Subsets(masks), 10, cv=labels)
    found = race.ours("selection", f"{size} random halves of the variables x 10 folds, {name}", run)
    race_subsets(race, X, y, labels, found, masks)


@cases(tiny=[((30, 40), 3)], quick=[("corn", 35)])
def test_backward_intervals(race, case, monkeypatch):
    (name, X, y), size = load(case[0]), case[1]
    X, labels, tried, score = race.host(X), np.arange(len(X)) % 10, [], Trials.score
    run = functools.partial(
        xpcv.select_variables, race.put(X), y, Intervals(size, "backward"), 10, cv=labels
    )
    found = race.ours("selection", f"backward interval PLS, {size} intervals, {name}", run)

    def record(trials, subsets, where, rule):
        tried.extend(subsets[where])
        return score(trials, subsets, where=where, rule=rule)

    monkeypatch.setattr(Trials, "score", record)
    run()
    race_subsets(race, X, y, labels, found, tried)


def coefficients(X, y, count, algorithm, rows):
    model = Ikpls(algorithm, scale_X=False, scale_Y=False, copy=False, dtype=X.dtype.type)
    model.fit(X[rows], y[rows], count)
    return model.B[-1, :, 0]


@cases(tiny=[((30, 40), 5)], quick=[("corn", 1000)])
def test_uninformative_variables(race, case, monkeypatch):
    (name, X, y), size = load(case[0]), case[1]
    X, drawn, draw = race.host(X), [], Trials.subsamples
    run = functools.partial(
        xpcv.select_variables, race.put(X), y, UVE(size, keep=X.shape[1] // 10), 10
    )
    found = race.ours("selection", f"UVE with {size:,} subsets of the rows, {name}", run)
    monkeypatch.setattr(Trials, "subsamples", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    run()
    theirs = np.array([coefficients(X, y, 10, 1, rows) for rows in drawn[0][0]])
    theirs = np.abs(theirs.mean(axis=0)) / theirs.std(axis=0)
    error = timing.difference(found.importance, theirs, theirs.max())
    race_ikpls(race, drawn[0][0], functools.partial(coefficients, X, y, 10), error)


def errors_and_ranks(X, y, count, algorithm, job):
    """What one inner fold of an elimination needs: its errors, and the ranks of its VIP."""
    mask, train, test = job
    own, model = (
        X[:, mask],
        Ikpls(algorithm, scale_X=False, scale_Y=False, copy=False, dtype=X.dtype.type),
    )
    model.fit(own[train], y[train], min(count, own.shape[1]))
    errors = np.sum((model.predict(own[test])[..., 0] - y[test]) ** 2, axis=1)
    explained = np.var((own[train] @ model.R) * model.Q, axis=0)
    return errors, np.argsort(np.argsort(-(model.W**2 @ explained)))


@cases(tiny=[((30, 12), 1)], quick=[("corn", 5)])
def test_elimination_in_double_cv(race, case, monkeypatch):
    (name, X, y), repeats = load(case[0]), case[1]
    X, stages, rank = race.host(X), [], Trials.vip_ranks
    options = {"repeats": repeats, "outer": 6, "inner": 5, "select": Eliminate()}
    run = functools.partial(xpcv.repeated_double_cv, race.put(X), y, 5, **options)
    found = race.ours(
        "selection", f"Eliminate in rdCV {repeats} x 6 x 5, 5 components, {name}", run
    )
    monkeypatch.setattr(
        Trials, "vip_ranks", lambda t, s: stages.append((s, rank(t, s))) or stages[-1][1]
    )
    run()
    inner = to_host(found.inner).reshape(-1, len(X))
    inner = np.vstack([inner, np.arange(len(X)) % 5])  # The final model has a search of its own.
    jobs = [
        (mask, (labels >= 0) & (labels != k), labels == k)
        for masks, _ in stages
        for mask, labels in zip(masks, inner, strict=True)
        for k in range(5)
    ]
    theirs = sum(errors_and_ranks(X, y, 5, 1, job)[0] for job in jobs[:5]) / np.sum(inner[0] >= 0)
    error = abs(theirs.min() ** 0.5 - stages[0][1][0].error[0, 0]) / y.std()
    race_ikpls(race, jobs, functools.partial(errors_and_ranks, X, y, 5), error)


@cases(
    tiny=[(20, 300, "Eliminate", 1)],
    quick=[],
    full=[
        *((200, 100_000, name, 0) for name in ("Eliminate", "UVE", "Intervals")),
        *((80, 700, "Eliminate", repeats) for repeats in (5, 50)),
    ],
)
def test_memory_of_searches(race, case):
    n, p, name, repeats = case
    X, y = data.smooth(n, p, noise=1e-2)
    selector = {"Eliminate": Eliminate(0.5), "UVE": UVE(), "Intervals": Intervals(10)}[name]
    backend = xpcv.Backend(memory=(512 if p > 1000 else 32) << 20)
    run = functools.partial(
        xpcv.select_variables, race.put(X), y, selector, 5, cv=5, backend=backend
    )
    if repeats:
        options = {"repeats": repeats, "outer": 6, "inner": 5, "backend": backend}
        run = functools.partial(
            xpcv.repeated_double_cv, race.put(X), y, 5, select=selector, **options
        )
    label = f"{name}{f' in rdCV {repeats} x 6 x 5' * bool(repeats)}, {n} x {p:,}"
    race.ours(
        "search memory",
        label,
        run,
        seconds=1e-9,
        limit_bytes=backend.memory,
        limit_reason="the budget",
    )
    assert (race.info["peak_bytes"] or 0) <= backend.memory


def mayonnaise(rows, columns):
    """Oil 0 against the others, with 5% gaps. Larger tables repeat it with noise."""
    if "mayonnaise" not in data.real_names():
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    X, Y = data.real("mayonnaise", all_responses=True)
    X = np.tile(X, (rows, columns))
    X += 1e-3 * X.std() * np.random.default_rng(0).normal(size=X.shape) * (rows * columns > 1)
    return plain_gaps.with_gaps(X), np.tile(Y[:, 0], rows)


@cases(
    tiny=[(1, 1, 1)], quick=[(1, 1, 49)], full=[(1, 1, 999), (1, 1, 49), (10, 1, 49), (1, 10, 49)]
)
def test_permutations_with_gaps(race, case):
    (X, y), permutations = mayonnaise(*case[:2]), case[2]
    X, labels, count = race.host(X), np.arange(len(X)) % 7, 2 if race.size == "tiny" else 6
    options = {
        "model": "opls",
        "classify": True,
        "metric": "q2",
        "scale": "pareto",
        "missing": "skip",
    }
    run = functools.partial(
        xpcv.permutation_test,
        race.put(X),
        y,
        count,
        n_permutations=permutations,
        cv=labels,
        **options,
    )
    label = f"{permutations + 1:,} x 7-fold OPLS-DA, {count} components, "
    label += f"mayonnaise {len(X):,} x {X.shape[1]:,}"
    found = race.ours("gaps", label, run, memory=False, seconds=race.seconds / 2)

    def one_fold(k):
        model = plain_gaps.fit(X[labels != k % 7], y[labels != k % 7], count, scale="pareto")
        return plain_gaps.predict(model, X[labels == k % 7])[..., 0]

    seconds, cut = sampled_loop(range(7 * (permutations + 1)), one_fold, race.seconds / 2)
    ours = xpcv.cross_validate(X, y, count, cv=labels, scale="pareto", missing="skip")
    assert found.statistic == pytest.approx(ours.q2[1:].max(), abs=race.tolerance)
    error = timing.difference(one_fold(0), ours.predictions[:, labels == 0], y.std())
    race.against({"plain NumPy loop": timing.Timing(seconds, error, cut)})
