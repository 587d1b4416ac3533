"""What NumPy's calls alone would take: the recurrence with no checks, audit or statistics.

It bounds what tuning the rest of xpcv could gain, and shows how a peer fares against that bound.
Small calls have a second bound: all that the user is promised, but no planner and no solver.
"""

import contextvars
import functools
import itertools
from dataclasses import replace

import numpy as np

import xpcv
from xpcv._batch.arguments import Options, open_problem
from xpcv._batch.chunks import Tile
from xpcv._batch.fits import Fits, Recipe
from xpcv._batch.forms import FactorForm, KernelForm
from xpcv._batch.job import Job
from xpcv._batch.responses import Responses
from xpcv._batch.tasks import place_predictions
from xpcv._ground.backend import cpu_count
from xpcv._ground.libraries import to_host
from xpcv._ground.threads import spans
from xpcv._methods.cross_validation import summarise
from xpcv.selectors import Intervals, Subsets, Trials

from . import baselines, data, peers, timing
from .bare import (
    bare,
    bare_responses,
    bare_scaled,
    bare_search,
    bare_tall,
    bare_tall_leave_one_out,
    bare_wide,
    plain_kernel,
    pool,
    split_kernel,
    two_products,
)
from .bench_goals import load
from .bench_selection import fold_errors, sampled_loop
from .cases import cases, describe


def fastest_bare(X, y, count, W, expected, seconds, kernel=split_kernel):
    """Over both forms and a few sizes of chunk. ``expected`` (A, m) is for the first model."""
    forms = [kernel] + [two_products] * (X.shape[1] < 3 * len(X) < 900)
    chunks = {min(len(W), 64), min(-(-len(W) // cpu_count()), 128), min(len(W), 256)}

    def check(parts):
        return timing.difference(
            parts[0][:, 0, W[0] == 0][:, : expected.shape[1]], expected, y.std()
        )

    runs = [
        functools.partial(bare, X, y, count, W, *own) for own in itertools.product(forms, chunks)
    ]
    measures = [functools.partial(timing.whole, run, check=check) for run in runs]
    found = [timing.limited(1, measure, seconds / 4) for measure in measures]
    return min(found, key=lambda own: own.seconds)


def fastest_tall(X, y, count, labels, expected, seconds):
    """In the covariance form that suits the folds."""

    def check(fitted):
        return timing.difference(fitted, expected[1:], y.std())

    runs = [functools.partial(bare_tall, X, y, count, labels)]
    if labels.max() == len(X) - 1:
        loop = functools.partial(bare_tall_leave_one_out, X, y, count)
        runs = [functools.partial(loop, chunk) for chunk in (64, 128, 256)]
    found = [with_best_threads(run, seconds, check) for run in runs]
    return min(found, key=lambda own: own.seconds)


class Slabs:
    """X in slabs of its columns. The models come last, so one copy serves both products."""

    def __init__(self, X, count):
        self.parts = X.T.copy().reshape(count, -1, len(X))

    def left(self, U, squared=False):
        parts = self.parts**2 if squared else self.parts
        return (parts @ U.T.copy()).reshape(-1, len(U)).T

    def right(self, V):
        return np.add.reduce(V.T.reshape(len(self.parts), -1, len(V)).mT @ self.parts)


def unplanned(X, y, count, cv, form, scale, chunks, slabs):
    """The checks, audited batches in a given form, and the statistics."""
    with open_problem(X, y, "pls", Options(scale=scale)) as problem:
        splits, responses = problem.splits(cv), Responses.of(problem)
        size, tested = splits.test.shape
        # With so few products the form makes no transposed copy of its own.
        own = form(
            Job(problem, 1 if slabs > 1 else count, size, tested, tested, False, 1, 1, False)
        )
        if slabs > 1:
            own.table = own.near_centre = Slabs(own.table.block(), slabs)
        recipe = Recipe(problem.kind, count, False, (), False)
        values, out = responses.values[0], np.empty((count + 1, len(X), 1))
        position = splits.held_out()[2]

        def fit(some):
            part = splits if chunks == 1 else splits[some]
            found = Fits(own, recipe, part, values, (values,), (1, 1)).predictions()
            tile = Tile(np.arange(size)[some], slice(0, 1), slice(0, 1))
            place_predictions(out, found, tile, position, responses)

        first, *others = spans(size, -(-size // chunks))
        futures = [pool().submit(contextvars.copy_context().run, fit, some) for some in others]
        fit(first)
        for future in futures:
            future.result()
        return summarise(problem, out, splits, form.method)


def against_unplanned(race, X, y, labels, result, scale=False, ways=((1, 1),)):
    """In the form that the planner chose, and the best of these counts of chunks and slabs."""
    expected = to_host(result.predictions)
    form = KernelForm if result.method == "kernel" else FactorForm
    run = functools.partial(unplanned, X, y, len(expected) - 1, labels, form, scale)

    def check(own):
        return timing.difference(own.predictions, expected, y.std())

    found = [with_best_threads(functools.partial(run, *own), race.seconds, check) for own in ways]
    race.against({"unplanned": min(found, key=lambda own: own.seconds)}, rival=False)


def against_bare_and_peers(race, label, X, y, count, cv, uniform=False):
    """Uniform data need no split, and the paper's own kernel method is a rival on them."""
    labels = data.fold_labels(len(X), cv)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, count, cv=labels)
    found = race.ours("floor", label, run, memory=False)
    if cv != "loo":  # Larger jobs need the planner's chunks.
        against_unplanned(race, X, y, labels, found)
    expected = xpcv.cross_validate(X, y, count, cv=labels).predictions
    W = 1.0 * (labels != np.unique(labels)[:, None])
    first, kernel = expected[1:, labels == 0], plain_kernel if uniform else split_kernel
    found = [fastest_bare(X, y, count, W, first, race.seconds, kernel)]
    if cv == "loo" and X.shape[1] < len(X):
        found.append(fastest_tall(X, y, count, labels, expected, race.seconds))
    race.against({"bare": min(found, key=lambda own: own.seconds)})
    others = peers.time_peers(X, y, count, labels, expected, race.seconds, False)
    if uniform:
        others["PKPLS with lookups"] = timing.by_folds(
            X, y, count, *data.pairs(labels), expected, race.seconds, baselines.lookups
        )
    race.against(others, strict=False)


@cases(
    tiny=[(20, 20, 2)],
    quick=[],
    full=[(50, 10, 1), *((50, 100, A) for A in (1, 10, 20)), (100, 100, 20), (50, 10_000, 3)],
)
def test_small_cells_of_table_1(race, case):
    n, p, count = case
    label = f"{describe(n, p, 10, 'uniform')}, A = {count}"
    against_bare_and_peers(race, label, *data.uniform(n, p), count, 10, uniform=True)


@cases(
    tiny=[((30, 40), 10)],
    quick=[],
    full=[
        *((name, cv) for name in ("tecator", "corn") for cv in (10, "loo")),
        *(((500, 1000), cv) for cv in (10, "loo")),
    ],
)
def test_cross_validation(race, case):
    (name, X, y), cv = load(case[0]), case[1]
    against_bare_and_peers(race, describe(*X.shape, cv, name), X, y, 20, cv)


@cases(
    tiny=[((300, 40), 10), ((100, 40), "loo")],
    quick=[],
    full=[((20_000, 200), 10), ((4000, 200), "loo")],
)
def test_tall(race, case):
    (name, X, y), cv = load(case[0]), case[1]
    labels, label = data.fold_labels(len(X), cv), describe(*X.shape, cv, name)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, 20, cv=labels)
    expected = to_host(race.ours("floor", label, run, memory=False).predictions)
    race.against({"bare": fastest_tall(X, y, 20, labels, expected, race.seconds)})
    race.against(peers.time_peers(X, y, 20, labels, expected, race.seconds, False), strict=False)


@cases(tiny=[(40, 300)], quick=[], full=[(500, 100_000)])
def test_wide_double_cv(race, case):
    (name, X, y), labels, seconds = load(case), data.fold_labels(case[0], 10), 3 * race.seconds
    run = functools.partial(
        xpcv.repeated_double_cv, race.put(X), y, 20, outer=labels[None], inner="reuse", rule="min"
    )
    label = f"10 x 9 double CV and its final model, {name} {case[0]:,} x {case[1]:,}"
    expected = to_host(race.ours("floor", label, run, memory=False, seconds=seconds).predictions)
    pairs = itertools.combinations_with_replacement(range(10), 2)
    W = [~np.isin(labels, pair) for pair in pairs]
    # The final model is calibrated on ten folds of its own.
    W = np.array([*W, *(np.arange(len(X)) % 10 != k for k in range(11))], float)

    def check(found):
        return timing.difference(found[0][:, 0, labels == 0], expected[1:, 0, labels == 0], y.std())

    run = functools.partial(bare_wide, X, y, 20, W)
    # It has threads of its own.
    found = timing.limited(1, functools.partial(timing.whole, run, check=check), seconds)

    def after_the_product(seconds):
        """As xpcv is timed. Right after xpcv, it would reuse the pages that xpcv paid for."""
        X @ X.T
        timing.settle()
        return found.again(seconds)

    race.against({"bare": replace(found, again=found.again and after_the_product)})
    race.against({"one X @ X.T": timing.whole(lambda: X @ X.T, seconds)})


@cases(tiny=[((30, 40), 10)], quick=[], full=[("corn", 10), ("corn", "loo")])
def test_scaled(race, case):
    (name, X, y), cv = load(case[0]), case[1]
    labels = data.fold_labels(len(X), cv)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, 20, cv=labels, scale=True)
    found = race.ours("floor", describe(*X.shape, cv, f"scaled {name}"), run, memory=False)
    ways = list(itertools.product({1, min(cpu_count(), labels.max() + 1)}, (1, 4)))
    against_unplanned(race, X, y, labels, found, True, ways)
    expected, W = to_host(found.predictions), 1.0 * (labels != np.unique(labels)[:, None])

    def check(fitted):
        return timing.difference(fitted[:, labels, np.arange(len(X))], expected[1:], y.std())

    runs = [functools.partial(bare_scaled, X, y, 20, W, *own) for own in ways]
    found = [with_best_threads(run, race.seconds, check) for run in runs]
    race.against({"bare": min(found, key=lambda own: own.seconds)})
    race.against(peers.time_ikpls(X, y, 20, labels, expected, race.seconds, True), strict=False)


@cases(tiny=[(30, 40)], quick=[], full=[(100, 1000)])
def test_ten_responses(race, case):
    X, Y = data.smooth_responses(*case, 10)
    n, count = len(X), 20
    run = functools.partial(xpcv.cross_validate, race.put(X), n_components=count, cv="loo")
    label = f"PLS2 of 10 responses against one, {describe(*case, 'loo', 'smooth')}"
    expected = to_host(race.ours("floor", label, lambda: run(Y), memory=False).predictions)

    def check(parts):
        scores, gains, means = parts[0]
        first = means[0] + np.cumsum(scores[:, 0, :1] * gains[:, 0], axis=0)
        return timing.difference(first, expected[1:, 0], Y.std())

    loop = functools.partial(bare_responses, X, Y, count, 1 - np.eye(n))
    runs = [functools.partial(loop, -(-n // chunks)) for chunks in {1, cpu_count()}]
    found = [with_best_threads(own, race.seconds, check) for own in runs]
    race.against({"bare": min(found, key=lambda own: own.seconds)})
    race.against({"one response": timing.whole(lambda: run(Y[:, 0]), race.seconds)})


def with_best_threads(run, seconds, check):
    return timing.with_best_threads(functools.partial(timing.whole, run, check=check), seconds)


@cases(tiny=[], quick=[], full=[("tecator", 20), ("pac", 50)])
def test_repeated_double_cv(race, case):
    (name, X, y), count = load(case[0]), case[1]
    run = functools.partial(xpcv.repeated_double_cv, race.put(X), y, count)
    race.ours("floor", f"rdCV 100 x 4 x 7, {name}, {count} components", run, memory=False)
    inner = xpcv.repeated_double_cv(X, y, 1).inner.reshape(-1, 1, len(X))
    W = ((inner >= 0) & (inner != np.arange(-1, 7)[:, None])).reshape(-1, len(X))

    def pair(k):
        return np.flatnonzero(W[k]), np.flatnonzero(~W[k])

    def expected(k, test=None):
        return xpcv.cross_validate(X, y, count, cv=[pair(k)]).predictions

    race.against({"bare": fastest_bare(X, y, count, W * 1.0, expected(0)[1:], race.seconds)})
    loop = timing.by_folds(X, y, count, pair, len(W), expected, race.seconds, peers.ikpls_fit(1))
    race.against({"ikpls loop (algorithm 1)": loop}, strict=False)


@cases(
    tiny=[((30, 40), 4, "intervals")],
    quick=[],
    full=[("corn", 35, "intervals"), ("corn", 35, "subsets")],
)
def test_searches(race, case, monkeypatch):
    """The bare loop is told each stage's subsets, and is followed by the final model."""
    (name, X, y), size, intervals = load(case[0]), case[1], case[1] * (case[2] == "intervals")
    labels, stages, score = np.arange(len(X)) % 10, [], Trials.score
    selector = Subsets(np.random.default_rng(0).random((size, X.shape[1])) < 0.5)
    label = f"{size} random halves of the variables x 10 folds, {name}"
    if intervals:
        selector, label = Intervals(size, "backward"), f"backward interval PLS, {name}"
    run = functools.partial(xpcv.select_variables, race.put(X), y, selector, 10, cv=labels)
    found = race.ours("floor", label, run, memory=False)

    def record(trials, subsets, **options):
        stages.append(subsets[options.get("where", ...)].reshape(-1, X.shape[1]))
        return score(trials, subsets, **options)

    monkeypatch.setattr(Trials, "score", record)
    run()
    monkeypatch.undo()
    expected, support = fold_errors(X, y, labels, 10, 1, stages[0][0]), to_host(found.support)

    def whole():
        xpcv.fit(X, y, found.model.n_components, cv=labels, variables=support)
        return bare_search(X, y, labels, 10, stages, intervals)

    def check(errors):
        return timing.difference(errors[0][:, 0], expected, y.std())

    race.against({"bare": with_best_threads(whole, race.seconds, check)})
    one = functools.partial(fold_errors, X, y, labels, 10, 1)
    seconds, cut = sampled_loop(np.vstack(stages), one, race.seconds)
    race.against({"ikpls loop (algorithm 1)": timing.Timing(seconds, 0, cut)})
