"""``jackknife`` and ``cv_plus`` with steps, gaps and classes; and splits with float weights."""

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

import xpcv
from xpcv._batch.arguments import Options, open_problem
from xpcv._methods.cross_validation import validate
from xpcv._splitting.splits import Splits
from xpcv.preprocess import MSC, SNV, Chain

from . import plain, plain_selection
from .helpers import assert_close, classes, regression, smooth

FOLDS = np.arange(40) % 5


def spectra(n=40, seed=0):
    X, y = smooth(n, 30, 1e-3, seed)
    return X * np.random.default_rng(seed).uniform(0.8, 1.2, (n, 1)), y


def with_gaps(X, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < 0.05, np.nan, X)


def standard_errors(coefficients):
    return np.sqrt(np.var(coefficients, axis=0) * (len(coefficients) - 1)).astype(float)


@pytest.mark.parametrize("scale", [False, True, "pareto"])
@pytest.mark.parametrize("unit", [1, 1e30])
def test_the_jackknife_learns_a_step_in_each_fold(on, scale, unit):
    X, y = spectra()
    X *= unit
    result = xpcv.jackknife(on(X), y, 3, cv=FOLDS, preprocess=MSC(), scale=scale)
    folds = []
    for train in np.arange(5)[:, None] != FOLDS:
        treated = plain_selection.msc(X, train)
        folds.append(plain.fit(treated[train], y[train], 3, scale=scale)[0][3, :, 0])
    assert_close(on.back(result.standard_error), standard_errors(folds), 1e-7)


def test_the_jackknife_of_gaps(on):
    X, y = regression(40, 8)
    X, y[7] = with_gaps(X), np.nan
    with pytest.warns(xpcv.DataWarning, match="y is missing in 1 row"):
        result = xpcv.jackknife(on(X), y, 3, cv=FOLDS, missing="skip")
    masks = (np.arange(5)[:, None] != FOLDS) & ~np.isnan(y)
    folds = [xpcv.fit(X[train], y[train], 3, missing="skip").coef() for train in masks]
    assert_close(on.back(result.standard_error), standard_errors(folds), 1e-7)


def test_the_jackknife_of_classes_is_that_of_their_one_hot_responses(on):
    X, codes = classes(40)
    result = xpcv.jackknife(on(X), np.array(list("abc"))[codes], 2, cv=FOLDS, classify=True)
    masks = np.arange(5)[:, None] != FOLDS
    folds = [plain.fit(X[train], np.eye(3)[codes[train]], 2)[0][2] for train in masks]
    assert_close(on.back(result.standard_error), standard_errors(folds))
    assert "coef b" in result.to_frame()


def plain_bounds(held_out, of_new_rows, y, level):
    sizes, rank = abs(y - held_out), int((1 - level) * (len(y) + 1) + 1e-9)
    centres = of_new_rows[FOLDS].T
    return np.sort(centres - sizes)[:, rank - 1], np.sort(centres + sizes)[:, -rank]


@pytest.mark.parametrize("name", ["snv", "msc", "pca"])
def test_cv_plus_treats_new_rows_by_each_folds_own_step(on, name):
    X, y = spectra(46)
    step, treat = {
        "snv": (SNV(), lambda X, _: (X - X.mean(1)[:, None]) / X.std(1, ddof=1)[:, None]),
        "msc": (MSC(), plain_selection.msc),
        "pca": (PCA(5), lambda X, train: PCA(5).fit(X[train]).transform(X)),
    }[name]
    result = xpcv.cv_plus(on(X[:40]), y[:40], 3, cv=FOLDS, preprocess=step)
    every = np.arange(46)
    trains = [np.flatnonzero(fold != FOLDS) for fold in range(5)]
    by_fold = np.array([plain.predict(treat(X, rows), y, rows, every, 3)[3] for rows in trains])
    held_out = by_fold[FOLDS, every[:40]]
    assert_close(on.back(result.residuals), y[:40] - held_out, 1e-7)
    bounds = [on.back(bound) for bound in result.prediction_interval(on(X[40:]), 0.9)]
    assert_close(bounds, plain_bounds(held_out, by_fold[:, 40:], y[:40], 0.9), 1e-7)


def test_cv_plus_scores_the_gaps_of_new_rows_in_each_fold(on):
    X, y = regression(46, 8)
    X = with_gaps(X)
    result = xpcv.cv_plus(on(X[:40]), y[:40], 3, cv=FOLDS, missing="skip", scale=True)
    trains = [np.flatnonzero(fold != FOLDS) for fold in range(5)]
    models = [xpcv.fit(X[rows], y[rows], 3, missing="skip", scale=True) for rows in trains]
    by_fold = np.array([model.predict(X) for model in models])
    expected = plain_bounds(by_fold[FOLDS, np.arange(40)], by_fold[:, 40:], y[:40], 0.9)
    bounds = [on.back(bound) for bound in result.prediction_interval(on(X[40:]), 0.9)]
    assert_close(bounds, expected, 1e-7)


@pytest.mark.parametrize("options", [{"missing": "skip"}, {"preprocess": MSC()}])
def test_cv_plus_covers_new_rows(options):
    covered = []
    for seed in range(8):
        X, y = spectra(380, seed)
        X = with_gaps(X, seed) if "missing" in options else X
        result = xpcv.cv_plus(X[:80], y[:80], 4, cv=5, **options)
        low, high = result.prediction_interval(X[80:], 0.9)
        covered.append((low <= y[80:]) & (y[80:] <= high))
    assert 0.87 < np.mean(covered) < 0.96


def test_sets_of_classes_equal_a_plain_count(on):
    X, codes = classes(46, spread=0.4)
    result = xpcv.cv_plus(on(X[:40]), codes[:40], 2, cv=FOLDS, classify=True)
    leads = np.empty((5, 46, 3))
    for fold in range(5):
        train = np.flatnonzero(fold != FOLDS)
        values = xpcv.fit_classifier(X[train], codes[train], 2).decision_function(X)
        for code in range(3):
            leads[fold, :, code] = values[:, code] - np.delete(values, code, 1).max(axis=1)
    expected = np.ones((6, 3))
    for row, (fold, code) in enumerate(zip(FOLDS, codes)):
        expected[:, code] += leads[fold, row, code] <= leads[fold, 40:, code]
    expected /= 1 + np.bincount(codes[:40])
    assert_close(on.back(result.pvalues(on(X[40:]))), expected)
    assert (on.back(result.prediction_set(on(X[40:]), 0.8)) == (expected > 0.2001)).all()


def test_sets_cover_a_small_class_as_well_as_a_large_one():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        codes = (np.arange(650) % 5 == 0).astype(int)
        X = rng.normal(size=(650, 10)) + 0.6 * codes[:, None]
        sets = xpcv.cv_plus(X[:150], codes[:150], 2, classify=True).prediction_set(X[150:], 0.9)
        covered.append([sets[codes[150:] == code, code].mean() for code in (0, 1)])
        assert sets.sum(axis=1).mean() < 1.7
    assert (abs(np.mean(covered, axis=0) - 0.91) < 0.04).all()


@pytest.mark.parametrize("method", ["kernel", "factor", "covariance"])
@pytest.mark.parametrize("scale", [False, True])
def test_each_split_has_float_weights(on, method, scale):
    if scale and method == "kernel":
        method = "auto"
    X, y = regression(30, 9)
    test = np.arange(30) % 3 == np.arange(3)[:, None]
    weights = np.random.default_rng(0).uniform(0.1, 2.5, test.shape) * ~test
    with open_problem(on(X), y, "pls", Options(method=method, scale=scale)) as problem:
        predictions = on.back(validate(problem, Splits.from_weights(weights, test), 3).predictions)
    for rows, row_weights in zip(test, weights):
        expected = plain.predict(X, y, ~rows, np.flatnonzero(rows), 3, row_weights, scale=scale)
        assert_close(predictions[:, rows], expected)


def test_a_bootstrap_draw_teaches_a_step_only_its_own_rows():
    """It has as many rows as X, which must not pass for all of them."""
    X, y = spectra()
    train, test = np.r_[0:30, 0:10], np.arange(30, 40)
    step = Chain(MSC(), StandardScaler())
    result = xpcv.cross_validate(X, y, 3, cv=[(train, test)], preprocess=step)
    treated = plain_selection.msc(X, train)
    assert_close(result.predictions, plain.predict(treated, y, train, test, 3, scale=True), 1e-7)
