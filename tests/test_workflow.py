"""Preprocessing inside the folds, and double cross-validation of every choice."""

import pickle

import numpy as np
import pytest
from chemotools.scatter import MultiplicativeScatterCorrection, StandardNormalVariate
from scipy import stats
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline

import xpcv
from xpcv._methods import shuffling
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay
from xpcv.selectors import CARS, UVE, Eliminate, Intervals, Sparse

from . import plain, plain_selection
from .examples import labelled_tecator
from .helpers import assert_close, regression, smooth
from .plain_gaps import with_gaps

FOLDS = np.arange(30) % 5
EVERY_COLUMN = np.ones(24, bool)


def spectra(n=30, seed=0):
    X, y = smooth(n, 24, 1e-2, seed)
    return X * np.random.default_rng(seed).uniform(0.5, 2, (n, 1)), y


def snv(X, train=None):
    return stats.zscore(X, axis=1, ddof=1)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "pcr", "scale": True},
        {"scale": "pareto", "center": False},
        {"variables": [1, 5, 6, 9]},
        {},
    ],
    ids=str,
)
def test_a_reference_is_learned_in_each_fold(on, options):
    X, y = spectra()
    step, options = Chain(SavitzkyGolay(5, 2), MSC(), SavitzkyGolay(3, 1, 1)), dict(options)
    found = xpcv.cross_validate(on(X), y, 3, cv=FOLDS, preprocess=step, **options)
    mask = np.isin(np.arange(24), options.pop("variables", range(24)))

    def treat(X, train):
        return step.steps[2](plain_selection.msc(step.steps[0](X), train))

    for fold in range(5):
        train, test = np.flatnonzero(fold != FOLDS), np.flatnonzero(fold == FOLDS)
        expected = plain_selection.predictions(X, y, mask, 3, train, test, treat, **options)
        assert_close(on.back(found.predictions)[:, test], expected)


def test_the_model_keeps_its_step_and_takes_raw_rows(on):
    (X, y), new, step = spectra(), spectra(5, seed=1)[0], MSC()
    model = pickle.loads(pickle.dumps(xpcv.fit(X, y, 3, preprocess=step, scale="pareto")))
    treated = plain_selection.msc(np.vstack([X, new]), slice(30))
    alone = xpcv.fit(treated[:30], y, 3, scale="pareto")
    assert_close(on.back(model.predict(on(new[:1]))), alone.predict(treated[30:31]))
    assert_close(on.back(model.distances(on(new)).q), alone.distances(treated[30:]).q)
    options = {"preprocess": step, "scale": "pareto"}
    q = [
        xpcv.fit(X[k != FOLDS], y[k != FOLDS], 3, **options).distances(X[k == FOLDS]).q
        for k in range(5)
    ]
    by_row = np.empty((4, 30))
    by_row[:, np.argsort(FOLDS, kind="stable")] = np.hstack(q)
    fitted = xpcv.fit(X, y, 3, cv=FOLDS, **options)
    sound = fitted.outliers().grade != "outlier"
    assert_close(fitted._calibration.held_out.q.mean[0], by_row[:, sound].mean(axis=1))
    assert_close(model.preprocess.reference_, X.mean(axis=0))
    assert not hasattr(step, "reference_")
    with pytest.raises(ValueError, match="24 variables"):
        model.predict(new[:, 1:])


def test_labelled_rows_are_matched_before_they_are_treated():
    X, Y = labelled_tecator()
    crop = Chain(SavitzkyGolay(7, 2, 2), lambda x: x[:, 10:50])
    for fit, y in ((xpcv.fit, Y["fat"]), (xpcv.fit_classifier, Y["fat"] > 20)):
        model = fit(X, y, 4, preprocess=crop)
        expected = fit(crop(X.to_numpy()), y, 4).predict(crop(X.to_numpy()[:9]))
        assert_close(model.predict(X.iloc[:9, ::-1]) * 1.0, expected * 1.0)


@pytest.mark.parametrize(
    "step",
    [
        SelectKBest(f_regression, k=5),
        make_pipeline(MultiplicativeScatterCorrection(), StandardNormalVariate()),
        KNNImputer(n_neighbors=2),
        Chain(MSC(), SelectKBest(f_regression, k=5), SNV()),
    ],
    ids=lambda step: type(step).__name__,
)
def test_transformers_equal_a_pipeline(step):
    X, y = spectra()
    X = with_gaps(X) if isinstance(step, KNNImputer) else X
    pipeline = make_pipeline(step, PLSRegression(3, scale=False))
    expected = cross_val_predict(pipeline, X, y, cv=PredefinedSplit(FOLDS))
    assert_close(xpcv.cross_validate(X, y, 3, cv=FOLDS, preprocess=step).predictions[3], expected)
    assert_close(
        xpcv.fit(X, y, 3, preprocess=step).predict(X), clone(pipeline).fit(X, y).predict(X)
    )


def test_a_transformer_that_learns_nothing_is_applied_once(monkeypatch):
    calls, transform = [], StandardNormalVariate.transform
    monkeypatch.setattr(
        StandardNormalVariate, "transform", lambda *a: calls.append(len(a[1])) or transform(*a)
    )
    xpcv.cross_validate(*spectra(), 3, preprocess=StandardNormalVariate())
    assert calls.count(max(calls)) == 1  # The others try a few rows, to see that it does not leak.


def test_steps_in_a_grid_search():
    X, Y = labelled_tecator()
    pipeline = make_pipeline(Chain(SavitzkyGolay(5, 2, 2), MSC()), SNV(), PLSRegression(5))
    grid = {"chain__0__window": [5, 51]}
    search = GridSearchCV(pipeline.set_output(transform="pandas"), grid, cv=3).fit(X, Y["fat"])
    assert search.best_params_ == {"chain__0__window": 5}
    assert pipeline[0].steps[0].window == 5
    steps = search.best_estimator_[:-1]
    assert_close(steps.transform(X[:1]), steps.transform(X)[:1])
    with pytest.raises(ValueError, match="window=4"):
        SavitzkyGolay(5, 2).set_params(window=4)
    with pytest.raises(ValueError, match="call fit"):
        MSC().transform(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preprocess": SNV}, "preprocess was given"),
        ({"preprocess": {"snv": SNV()}}, "needs an inner loop"),
        ({"preprocess": lambda x: x - x.mean(axis=0)}, "differently among other rows"),
        ({"preprocess": lambda x: x[1:]}, "must keep every row"),
        ({"preprocess": MSC(), "method": "covariance"}, "preprocessing that learns"),
    ],
)
def test_bad_steps(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xpcv.cross_validate(*spectra(), 2, **options)


def plain_choice(X, y, folds, treatments):
    """The best candidate's name, subset and count within one calibration set."""
    found = []
    for name, treat in treatments.items():
        subsets, errors, _ = plain_selection.intervals(X, y, 2, folds, 3, False, treat=treat)
        mask = subsets[np.argmin(errors)]
        sums = plain_selection.fold_losses(X, y, mask, 2, folds, treat)
        curve = np.mean(sums / np.bincount(folds)[:, None], axis=0)[1:]
        found.append((curve.min(), name, mask, 1 + np.argmin(curve)))
    return min(found, key=lambda own: own[0])[1:]


def test_double_cv_equals_a_plain_loop(on):
    X, y = spectra(24)
    treatments = {"raw": None, "snv": snv, "msc": plain_selection.msc}
    steps = {"raw": None, "snv": SNV(), "msc": MSC()}
    options = {"repeats": 1, "outer": 3, "inner": 3, "rule": "min", "preprocess": steps}
    found = xpcv.repeated_double_cv(on(X), y, 2, select=Intervals(3), **options)
    choices = []
    for fold, labels in enumerate(on.back(found.inner)[0]):
        train, test = np.flatnonzero(labels >= 0), np.flatnonzero(labels < 0)
        name, mask, count = plain_choice(X[train], y[train], labels[train], treatments)
        expected = plain_selection.predictions(X, y, mask, 2, train, test, treatments[name])
        assert_close(on.back(found.predictions)[:, 0, test], expected)
        assert on.back(found.n_optimal)[0, fold] == count
        choices.append((name, mask))
    names, masks = zip(*choices)
    assert_close(on.back(found.variable_frequency), np.mean(masks, axis=0))
    assert found.preprocess_frequency == {name: names.count(name) / 3 for name in steps}
    assert "Preprocessing chosen" in repr(found)


def test_the_final_model_follows_the_same_recipe():
    X, y = spectra(24)
    options = {"inner": xpcv.KFold(3, shuffle=False), "preprocess": {"raw": None, "snv": SNV()}}
    found = xpcv.repeated_double_cv(X, y, 2, repeats=1, rule="min", select=Intervals(3), **options)
    name, mask, count = plain_choice(X, y, np.arange(24) // 8, {"raw": None, "snv": snv})
    assert (found.preprocess_final, found.n_final) == (name, count)
    treated = (snv(X) if name == "snv" else X)[:, mask]
    assert_close(
        found.model.predict(X), plain.predict(treated, y, slice(None), range(24), count)[-1]
    )


@pytest.mark.parametrize(
    "selector", [Intervals(4), UVE(10), CARS(5), Sparse([2, 6]), Eliminate(0.5)], ids=repr
)
@pytest.mark.parametrize("inner", ["reuse", "loo", 3])
@pytest.mark.long
def test_test_rows_have_no_say(selector, inner):
    X, Y = regression(22, 12, 2)
    outer, changed = (np.arange(22) % 3)[None], Y.copy()
    changed[outer[0] == 0] *= -100
    options = {"outer": outer, "inner": inner, "select": selector, "scale": True, "scale_y": True}
    first, second = (xpcv.repeated_double_cv(X, y, 2, **options) for y in (Y, changed))
    assert_close(first.predictions[:, 0, outer[0] == 0], second.predictions[:, 0, outer[0] == 0])
    assert first.n_optimal[0, 0] == second.n_optimal[0, 0]
    small = xpcv.repeated_double_cv(X, Y, 2, backend=xpcv.Backend(memory=100_000), **options)
    assert_close(small.predictions, first.predictions)


@pytest.mark.long
def test_noise_looks_good_only_without_nesting():
    rng, nested, covered = np.random.default_rng(0), [], []
    for _ in range(6):
        X, y = rng.normal(size=(340, 200)), rng.normal(size=340)
        alone = xpcv.select_variables(X[:40], y[:40], Eliminate(), 3)
        assert 1 - alone.rmse[alone.best] ** 2 / y[:40].var() > 0.5
        found = xpcv.repeated_double_cv(X[:40], y[:40], 3, repeats=3, select=Eliminate())
        low, high = found.model.prediction_interval(X[40:])
        nested.append(found.nested_q2)
        covered.append(np.mean((low < y[40:]) & (y[40:] < high)))
    assert np.mean(nested) < 0
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.parametrize(
    "options",
    [
        {"preprocess": SelectKBest(f_regression, k=4)},
        {"select": Eliminate(0.5), "classify": True, "inner": xpcv.KFold(3, shuffle=False)},
        {
            "select": Intervals(3),
            "preprocess": {"a": None, "b": MSC()},
            "inner": xpcv.KFold(3, shuffle=False),
        },
    ],
    ids=["learned from y", "classes", "everything"],
)
def test_each_permutation_repeats_the_whole_workflow(monkeypatch, options):
    (X, y), orders, draw = spectra(), [], shuffling.Shuffler.draw
    monkeypatch.setattr(
        shuffling.Shuffler, "draw", lambda *a: orders.append(draw(*a)) or orders[-1]
    )
    y = y > np.median(y) if "classify" in options else y
    metric = "accuracy" if "classify" in options else "q2"
    found = xpcv.permutation_test(X, y, 2, n_permutations=2, cv=FOLDS, metric=metric, **options)
    for order, statistic in zip(orders[0], [found.statistic, *found.null], strict=True):
        if "select" not in options:
            assert_close(
                statistic, xpcv.cross_validate(X, y[order], 2, cv=FOLDS, **options).q2[1:].max()
            )
            continue
        own = xpcv.repeated_double_cv(
            X, y[order], 2, outer=FOLDS[None], rule="min", balanced=False, **options
        )
        assert_close(
            statistic, 1 - own.nested_error_rate if "classify" in options else own.nested_q2
        )


@pytest.mark.long
def test_p_values_of_a_selection_are_uniform_on_noise():
    rng, options = np.random.default_rng(0), {"cv": 3, "inner": 3, "select": Eliminate(0.3)}
    found = [
        xpcv.permutation_test(
            rng.normal(size=(18, 30)), rng.normal(size=18), 2, n_permutations=19, **options
        ).pvalue
        for _ in range(60)
    ]
    assert stats.kstest(np.array(found) - rng.random(60) / 20, "uniform").pvalue > 0.02
