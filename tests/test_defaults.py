"""What the defaults do, against plain refits. test_rates.py has how often they are right."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import xpcv
from xpcv.preprocess import MSC
from xpcv.selectors import Eliminate, Subsets
from xpcv.sklearn import PLSClassifierCV

from . import plain, rates
from .helpers import assert_close, classes, regression, smooth


def rare(n=60):
    rng, labels = np.random.default_rng(0), 1 * (np.arange(n) % 6 == 0)
    return rng.normal(size=(n, 12)) + 0.8 * labels[:, None], labels


@pytest.mark.parametrize("options", [{}, {"cv": "loo", "scale": True}, {"model": "pcr", "rng": 3}])
def test_with_no_count_a_model_takes_the_cross_validated_one(on, options):
    X, y = regression(40, 30)
    count = xpcv.cross_validate(X, y, **options).select()
    model, expected = xpcv.fit(on(X), y, **options), xpcv.fit(X, y, count, **options)
    assert 0 < model.n_components == count < 20
    assert_close(tuple(model.prediction_interval(X)), tuple(expected.prediction_interval(X)))
    count = xpcv.cross_validate_classes(X, y > 0, **options).select()
    assert xpcv.fit_classifier(on(X), y > 0, **options).n_components == count


@pytest.mark.parametrize("cv", [None, "loo"])
def test_the_baseline_is_guessing(cv):
    found = xpcv.cross_validate_classes(regression(30, 20)[0], np.arange(30) < 15, 2, cv=cv)
    assert found.error_rate[0] == found.balanced_error_rate[0] == 0.5


@pytest.mark.parametrize("decision", ["mahalanobis", "centroid", "max"])
def test_a_classifier_of_no_components_is_the_validated_one(decision):
    X, labels = rare()
    found = xpcv.cross_validate_classes(X, 1 - labels, 1, decision=decision)
    model = xpcv.fit_classifier(X, 1 - labels, 0, decision=decision)
    assert (model.predict(X) == found.predictions[0]).all() and found.predictions[0].all()
    assert_close(model.decision_function(X), found.decision_values[0])


def plain_posteriors(X, labels, train, test, count):
    """The second class's log odds, by scikit-learn's LDA on plain PLS scores."""
    mean, Y = X[train].mean(axis=0), np.eye(2)[labels[train]]
    rotations = plain.nipals(X[train] - mean, Y - Y.mean(axis=0), count, plain.pls_weights)[1]
    scores = (X - mean) @ rotations
    lda = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(scores[train], labels[train])
    return lda.decision_function(scores[test])


def test_double_cv_of_classes_chooses_by_balanced_error_and_gives_an_auc(on):
    (X, labels), odds = rare(), np.empty(60)
    found = xpcv.repeated_double_cv(on(X), labels, 4, repeats=1, inner=3, rule="min", classify=True)
    costs = (30 / np.bincount(labels))[labels]
    for fold, inner in enumerate(on.back(found.inner)[0]):
        errors = np.zeros(4)
        for k, count in np.ndindex(3, 4):
            train, test = (inner >= 0) & (inner != k), inner == k
            wrong = (plain_posteriors(X, labels, train, test, count + 1) > 0) != labels[test]
            errors[count] += np.mean(wrong * costs[test])
        count = 1 + np.argmin(errors.round(12))
        assert on.back(found.n_optimal)[0, fold] == count
        odds[inner < 0] = plain_posteriors(X, labels, inner >= 0, inner < 0, count)
    assert_close(on.back(found.nested_auc), roc_auc_score(labels, odds))
    assert_close(
        on.back(found.nested_balanced_error_rate), 1 - balanced_accuracy_score(labels, odds > 0)
    )


def test_the_estimator_has_the_same_defaults():
    X, labels = rare()
    fitted = PLSClassifierCV(5).fit(X, labels)
    expected = xpcv.fit_classifier(
        X, labels, max(xpcv.cross_validate_classes(X, labels, 5).select(), 1)
    )
    assert (fitted.predict(X) == expected.predict(X)).all()
    assert fitted.model_.decision == "mahalanobis"
    assert PLSClassifierCV(5, model="pls1").fit(X, labels).model_.decision == "max"


@pytest.mark.parametrize("options", [{}, {"method": "covariance"}, {"cv": "loo"}])
def test_held_out_scores_equal_plain_refits(on, options):
    X, y = regression(30, 8)
    options = {"cv": np.arange(30) % 5} | options
    folds = np.arange(30) if isinstance(options["cv"], str) else options["cv"]
    model, expected = xpcv.fit(on(X), y, 4, **options), np.empty((30, 4))
    whole = on.back(model.scores)
    for test in folds == np.unique(folds)[:, None]:
        mean, centred = X[~test].mean(axis=0), (y - y[~test].mean())[~test, None]
        local = (X - mean) @ plain.nipals(X[~test] - mean, centred, 4, plain.pls_weights)[1]
        for b, reach in enumerate([2, 2, 3, 4]):
            slopes = np.linalg.lstsq(local[~test, :reach], whole[~test, b])[0]
            expected[test, b] = local[test, :reach] @ slopes
    assert_close(on.back(model.held_out_scores), expected, 1e-8)


def test_a_search_does_not_part_the_held_out_scores_of_noise():
    areas, labels = [], np.arange(40) % 2
    for seed in range(8):
        X = np.random.default_rng(seed).normal(size=(40, 200))
        model = xpcv.select_variables(X, labels, Eliminate(0.4), 2, classify=True).model
        sign = np.sign(model.scores[:, 0] @ (labels - 0.5))
        areas.append(roc_auc_score(labels, sign * model.held_out_scores[:, 0]))
    assert np.mean(areas) < 0.65


def test_a_search_is_nested_once_and_only_when_needed(on):
    calls, (X, y) = [], regression(30, 10)

    class Counting(Subsets):
        def search(self, trials):
            calls.append(trials.n_sets)
            return super().search(trials)

    masks = np.arange(10) < np.array([[3], [6]])
    expected = xpcv.select_variables(X, y, Subsets(masks), 2).model.prediction_interval(X)
    own = X.copy()
    found = xpcv.select_variables(on(own), y, Counting(masks), 2)
    own[:] = 0
    found.model.predict(X)
    assert calls == [1]
    assert_close(found.model.prediction_interval(X).low, expected.low)
    assert_close(pickle.loads(pickle.dumps(found)).model.prediction_interval(X).low, expected.low)
    assert calls == [1, math.prod(found.nested.n_optimal.shape)]


def test_gaps_add_what_they_would_change_in_the_calibration(on):
    (X, y), new = smooth(40, 30, 1e-2), smooth(45, 30, 1e-2)[0][40:]
    model, lacks = xpcv.fit(X, y, 4, missing="skip"), np.arange(30) < 12
    moved = model.predict(np.where(lacks, np.nan, X)) - model.predict(X)
    gappy = np.where(lacks, np.nan, new)
    of_a_whole_row = model.standard_error(model.x_mean + model.transform(gappy) @ model.loadings.T)
    found = on.back(model.standard_error(on(gappy)))
    assert_close(found**2, of_a_whole_row**2 + moved @ moved / 35, 1e-7)
    flagged = on.back(model.prediction_interval(on(gappy)).many_gaps)
    assert (flagged == (found**2 > 2 * of_a_whole_row**2)).all()


@pytest.mark.parametrize("scale", [False, True, "pareto"])
def test_new_rows_are_held_against_the_model_without_outliers(on, scale):
    rng = np.random.default_rng(0)
    X, y, new, _ = rates.precise(rng, 60)
    X[0] += rates.band(rng, X, 200)
    drifted = np.vstack([new[:50], new[:50] + rates.band(rng, X, 7)])
    model, sound = xpcv.fit(on(X), y, 3, scale=scale), xpcv.fit(X[1:], y[1:], 3, scale=scale)
    assert model.outliers().rows().tolist() == [0]
    assert_close(
        model.predict(new),
        plain.predict(
            np.vstack([X, new]),
            np.r_[y, 0 * new[:, 0]],
            np.arange(60),
            np.arange(60, 360),
            3,
            scale=scale,
        )[3],
    )
    assert_close(model._calibration.core.latent.coef(3)[0], sound.coef())
    for outside in (
        model.prediction_interval(on(drifted)).outside,
        model.distances(on(drifted), 0.995).outside[3, :],
    ):
        assert on.back(outside)[:50].mean() < 0.1 and on.back(outside)[50:].mean() > 0.9


def test_a_small_class_is_no_outlier_but_a_wrong_label_is():
    X, labels = classes(90, 20, 2, spread=2)
    X[:5], labels[:5], labels[7] = X[:5] - X[:5].mean(axis=0) + 9, 2, 1 - labels[7]
    found = xpcv.fit_classifier(X, labels, 2).outliers()
    assert found.rows().tolist() == [7] and "class" in found.reason[7]


def test_two_groups_are_warned_of():
    X, y = regression(30, 6)
    model = xpcv.fit(X, y, 2, groups=np.arange(30) % 2)
    with pytest.warns(xpcv.DataWarning, match="only 2 groups"):
        model.prediction_interval(X)


@pytest.mark.parametrize("options", [{}, {"preprocess": MSC()}, {"missing": "skip"}])
@pytest.mark.parametrize("count", [0, 1, 8])
def test_a_test_leaves_out_the_calibration_rows(on, count, options):
    X, y = smooth(240, 50, 1e-3)
    model = xpcv.fit(X[:40], y[:40], count, **options)
    again = X.round(5) if count > 1 else X
    mixed, new = model.evaluate(on(again[30:]), y[30:]), model.evaluate(again[40:], y[40:])
    assert "200 test rows, leaving out 10 that" in repr(mixed)
    assert_close(on.back(mixed.rmsep), new.rmsep)
    assert "210 test rows" in repr(model.evaluate(X[30:], y[30:], new_only=False))
    assert "40 calibration rows, which is no test" in repr(model.evaluate(X[:40], y[:40]))


def test_one_candidate_is_no_choice(tecator):
    found, expected = (
        xpcv.repeated_double_cv(tecator.X, tecator.y, 20, repeats=5, **options)
        for options in ({"preprocess": {"raw": None}}, {})
    )
    assert (found.n_final, found.has_clear_peak) == (expected.n_final, expected.has_clear_peak)
    intervals = (own.model.prediction_interval(tecator.X).low for own in (found, expected))
    assert_close(*intervals)
    whole = Subsets(np.ones((1, 100), bool))
    assert (
        xpcv.repeated_double_cv(tecator.X, tecator.y, 20, repeats=5, select=whole).n_final
        == expected.n_final
    )


def test_a_ranking_learns_from_training_rows_only():
    (X, y), folds = smooth(30, 40, 1e-3), np.arange(30) % 3
    found = xpcv.search_preprocessing(X, y, {"msc": MSC()}, 4, cv=folds).results["msc"]
    assert_close(
        found.predictions, xpcv.cross_validate(X, y, 4, cv=folds, preprocess=MSC()).predictions
    )
    found = xpcv.search_preprocessing(X, y, {"msc": MSC()}, 4, cv=folds, validation="pv")
    expected = xpcv.fit(X, y, 4, preprocess=MSC()).predict(xpcv.pv_set(X, y, 4, cv=folds).X)
    assert_close(found.results["msc"].predictions[4], expected)
    with pytest.raises(ValueError, match="treats a row differently among other rows"):
        xpcv.search_preprocessing(X, y, {"leak": lambda x: x / x.std(axis=0)})


def test_pairs_are_swapped_and_their_scans_move_together():
    subject, is_after = np.arange(48) // 4, np.arange(48) // 2 % 2
    X = regression(48, 10)[0] + 8 * is_after[:, None]
    options = {"classify": True, "n_permutations": 99}
    assert xpcv.permutation_test(pd.DataFrame(X, subject), is_after, 2, **options).pvalue == 0.01
    with pytest.warns(xpcv.DataWarning, match="only 1 way.*rotate=True"):
        xpcv.permutation_test(X, is_after, 2, groups=subject, rotate=False, **options)
