"""Steps applied to pairs of floats, where rounding would hide how their rows differ."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler

import xpcv
from xpcv._ground.libraries import Place
from xpcv._ground.pairs import Pair, PairNamespace
from xpcv._preprocess import refining
from xpcv.preprocess import (
    EMSC,
    MSC,
    SNV,
    Chain,
    Cut,
    Detrend,
    GapDerivative,
    Log,
    Resample,
    SavitzkyGolay,
)

from . import mishaps
from .helpers import assert_close, assert_within
from .mishaps import TECATOR

X, y, FOLDS = TECATOR.X[:72, ::4].copy(), TECATOR.y[:72], np.arange(60) % 4
X[:, 9] *= 1000
(X, NEW), (y, NEW_Y) = np.split(X, [60]), np.split(y, [60])
OPTIONS = {"scale": True, "groups": False}
exactly = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("seed", range(4))
def test_pairs_against_fractions(on, seed):
    rng, xp = np.random.default_rng(seed), Place.of(on(X)).xp

    def drawn(*shape):
        high = rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30)
        low = high * rng.uniform(-1e-17, 1e-17, shape)
        return Pair(xp, on(high), on(low)), exactly(high) + exactly(low)

    def values(pair):
        return exactly(on.back(pair.high)) + exactly(on.back(pair.low))

    width, pairs = [1, 7, 64, 300][seed], PairNamespace(xp)
    (a, A), (b, B), (c, C) = drawn(2, 3, width), drawn(3, width), drawn(width, 2)
    for found, expected, size in [
        (a + b, A + B, abs(A) + abs(B)),
        (a - a * 0.75, A / 4, abs(A)),
        (a * b, A * B, abs(A * B)),
        (a / b, A / B, abs(A / B)),
        (pairs.sqrt(abs(a)) * abs(a) ** 0.5, abs(A), abs(A)),
        (a @ c, A @ C, abs(A) @ abs(C)),
        (pairs.mean(a, axis=-1), A.sum(axis=-1) / width, abs(A).max()),
        (pairs.vecdot(a, b), (A * B).sum(axis=-1), abs(A * B).sum(axis=-1)),
    ]:
        assert (abs(values(found) - expected) <= size / 10**21).all()


@pytest.mark.parametrize(
    "recipe", [["snv"], ["msc"], ["bend", "snv"], ["snv", "msc"]], ids="+".join
)
def test_a_refined_model_is_far_within_the_aim(on, recipe):
    both, labels = np.vstack([X, NEW]), np.r_[FOLDS, [4] * len(NEW)]
    call = mishaps.Call("", both, np.r_[y, NEW_Y], 12, labels, recipe, {"scale": True})
    exact = mishaps.expected(call)
    found = xpcv.cross_validate(on(both), call.y, 12, cv=labels, **call.keywords()).predictions
    assert mishaps.miss(call, on.back(found), exact) < 0.01
    model = xpcv.fit(on(X), y, 12, cv=2, **call.keywords())
    assert mishaps.miss(call, on.back(model.predict(on(NEW))), exact[12, 60:]) < 0.01


@pytest.mark.parametrize("seed", [1762, 2556, 5302, 6753])
def test_snv_alone_is_right_to_its_last_digit_beside_a_huge_column(seed):
    rows = mishaps.draw(seed).X
    assert_close(SNV()(rows), mishaps.treated(rows.astype(np.longdouble), ["snv"], None), 1e-15)


def test_a_recipe_that_hides_digits_leaves_its_stack():
    recipes = [["snv"], ["bend", "snv"], ["smooth"], ["slope"]]
    calls = {"+".join(own): mishaps.Call("", X, y, 12, FOLDS, own, {}) for own in recipes}
    steps = {name: call.keywords()["preprocess"] for name, call in calls.items()}
    results = xpcv.search_preprocessing(X, y, steps, 12, cv=FOLDS, groups=False).results
    for name in ("snv", "bend+snv"):
        exact = mishaps.expected(calls[name])
        assert mishaps.miss(calls[name], results[name].predictions, exact) < 0.002


@pytest.mark.parametrize("step", [SNV(), MSC()], ids=repr)
def test_a_stored_model_stays_refined(step, tmp_path):
    model = xpcv.fit(X, y, 12, preprocess=step, **OPTIONS)
    model.save(tmp_path / "m.xpcv")
    for copy in (xpcv.load(tmp_path / "m.xpcv"), pickle.loads(pickle.dumps(model))):
        assert_within(copy.predict(NEW), model.predict(NEW), 1e-11 * y.std())


def figures(step):
    """Of everything that knows where X's origin is."""
    options = OPTIONS | {"preprocess": step, "rng": 0}
    model, pca = xpcv.fit(X, y, 4, **options), xpcv.fit(X, None, 3, model="pca", **options)
    classifier = xpcv.fit_classifier(X, y > 12, 3, **options)
    local = xpcv.fit_local(X, y, 2, k=20, h=2, n_scores=2, cv=3, **options)
    return [
        model.x_mean,
        model.coef(),
        model.intercept(),
        model.prediction_interval(NEW).high,
        model.distances(NEW).q,
        model.corrected(NEW, NEW_Y).predict(NEW),
        model.transferred(NEW + 0.01 * np.arange(25), NEW).predict(NEW),
        pca.transform(NEW),
        classifier.decision_function(NEW),
        local.predict(NEW),
        xpcv.cv_plus(X, y, 3, cv=4, **options).prediction_interval(NEW).low,
        xpcv.jackknife(X, y, 3, cv=4, **options).coef,
        xpcv.repeated_double_cv(X, y, 3, repeats=2, **options).residuals,
        xpcv.select_variables(X, y, xpcv.selectors.Intervals(3), 3, cv=3, **options).rmse,
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    "step",
    [
        SNV(),
        Chain(Resample(np.arange(0.0, 24, 0.75)), MSC(), Cut((2, 20))),
        Chain(Detrend(1), GapDerivative(1, 3, 1), EMSC(1)),
        Chain(SNV(), Log(generalised=True), SavitzkyGolay(5, 2)),
        Chain(SNV(), StandardScaler(), np.tanh),
    ],
    ids=repr,
)
def test_refining_changes_only_the_last_digits(step, monkeypatch):
    calls, remainder_of = [], refining.remainder_of
    monkeypatch.setattr(
        refining, "remainder_of", lambda *own: calls.append(0) or remainder_of(*own)
    )
    refined, count = figures(step), len(calls)
    monkeypatch.setattr(refining, "_HIDDEN", np.inf)
    for found, expected in zip(refined, figures(step), strict=True):
        assert_close(found, expected, 1e-5)
    assert len(calls) == count > 0


@pytest.mark.parametrize("name", ["corn", "gasoline", "glucose", "mayonnaise", "tecator", "yarn"])
def test_real_spectra_need_no_refining(reference, name):
    rows = reference.data(name)["X"]
    for step in (SNV(), MSC(), EMSC(), Chain(SavitzkyGolay(15, 2, 2), MSC())):
        assert not refining.hides_digits(np, step(rows))


def test_copies_and_one_bad_row_do_not_decide():
    clean, hidden = SNV()(TECATOR.X[:9]), SNV()(X[:9])
    assert not refining.hides_digits(np, clean[:1])
    clean[1], clean[3], hidden[4] = clean[0], clean[2] * (1 + 1e-9), -9999
    assert not refining.hides_digits(np, clean) and refining.hides_digits(np, hidden)
