import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xpcv
from xpcv._batch import routes
from xpcv.preprocess import MSC, SNV
from xpcv.selectors import CARS, Eliminate, Subsets

from . import plain_gaps
from .helpers import assert_close, classes, regression, same_signs, smooth
from .plain_gaps import with_gaps

FOLDS = np.arange(30) % 3
WEIGHTS = np.arange(30) % 4 * 1.0
SKIP = {"missing": "skip"}


def gappy_data(r=None, share=0.1):
    X, y = regression(30, 14, r)
    X[:, 5:] += X[:, :3] @ np.random.default_rng(0).normal(size=(3, 9))  # PCA needs some structure.
    return with_gaps(X + 1000, share), y


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize(
    ("r", "options"),
    [(3, {"scale": True}), (None, {"scale": "pareto", "sample_weight": WEIGHTS}), (None, {})],
)
def test_folds_equal_a_plain_refit(on, monkeypatch, r, options, by_rows):
    monkeypatch.setattr(routes, "regresses_by_rows", lambda job: by_rows)
    X, y = gappy_data(r)
    X[FOLDS != 1, 4] = np.nan  # One fold never sees this column.
    found = xpcv.cross_validate(on(X), y, 3, cv=FOLDS, **SKIP, **options)
    assert_close(on.back(found.predictions), plain_gaps.cross_validate(X, y, 3, FOLDS, **options))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("share", [0.0005, 0.3])
@pytest.mark.parametrize("by_rows", [False, True])
def test_smooth_spectra_keep_their_digits(monkeypatch, by_rows, share, dtype):
    monkeypatch.setattr(routes, "regresses_by_rows", lambda job: by_rows)
    X, y = smooth(30, 120)
    X = with_gaps(X, share).astype(dtype)
    found = xpcv.cross_validate(X, y, 10, cv=FOLDS, **SKIP).predictions
    assert found.dtype == dtype
    expected = plain_gaps.cross_validate(X.astype(float), y, 10, FOLDS)
    assert np.abs(found - expected).max() < (1e-8 if dtype == "float64" else 5e-3) * y.std()


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_gap_in_a_column_that_dwarfs_the_rest(monkeypatch, by_rows):
    monkeypatch.setattr(routes, "regresses_by_rows", lambda job: by_rows)
    X, y = gappy_data()
    X[:, 0] *= 1000
    found = xpcv.cross_validate(X, y, 4, cv=FOLDS, **SKIP).predictions
    assert np.abs(found - plain_gaps.cross_validate(X, y, 4, FOLDS)).max() < 1e-8 * y.std()


def test_each_response_alone_and_a_bootstrap():
    X, Y = gappy_data(2)
    train, test = np.random.default_rng(0).integers(0, 24, 30), np.arange(24, 30)
    found = xpcv.cross_validate(X, Y, 2, model="pls1", cv=[(train, test)], scale=True, **SKIP)
    model = xpcv.fit(X[train], Y, 2, model="pls1", scale=True, cv=FOLDS * 0 + train % 3, **SKIP)
    for j, y in enumerate(Y.T):
        expected = plain_gaps.predict(plain_gaps.fit(X[train], y[train], 2, scale=True), X[test])
        assert_close(found.predictions[..., j], expected[..., 0])
        expected = plain_gaps.predict(plain_gaps.fit(X[train], y, 2, scale=True), X[test])
        assert_close(model.predict(X[test])[:, j], expected[2, :, 0])


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("model", ["pca", "pls"])
def test_a_model_takes_rows_with_gaps(on, model, share):
    (X, y), new = gappy_data(share=share), with_gaps(regression(8, 14, seed=1)[0] + 1000, 0.2)
    y, options = None if model == "pca" else y, {"scale": True, "sample_weight": WEIGHTS}
    found = xpcv.fit(on(X), y, 3, model=model, **SKIP, **options)
    expected = plain_gaps.fit(X, y, 3, **options)
    signs = np.sign(np.sum(on.back(found.weights) * expected.W, axis=0))
    for name, own in (("weights", expected.W), ("loadings", expected.P), ("scores", expected.T)):
        assert_close(on.back(getattr(found, name)), own * signs, 1e-8)
    left = [np.sum(own**2) for own in expected.residuals]
    total = np.nansum(WEIGHTS[:, None] * ((X - expected.mean) / expected.divisor) ** 2)
    assert_close(on.back(found.explained_variance)[1:], 1 - np.array(left) / total)
    scores = plain_gaps.scores(expected, new, 2)
    assert_close(on.back(found.transform(on(new), 2)), scores * signs[:2], 1e-8)
    residuals = (new - expected.mean) / expected.divisor - scores @ expected.P[:, :2].T
    assert_close(
        on.back(found.distances(on(new)).q)[2], 14 * np.nanmean(residuals**2, axis=1), 1e-8
    )
    if y is None:
        filled = expected.mean + expected.divisor * (scores @ expected.P[:, :2].T)
        imputed = on.back(found.impute(on(new), n_components=2))
        assert_close(imputed, np.where(np.isnan(new), filled, new))
        return
    path = plain_gaps.predict(expected, new)[..., 0]
    assert_close(on.back(found.predict(on(new), 2)), path[2])
    assert_close(new[:3] @ on.back(found.coef(2)) + on.back(found.intercept(2)), path[2, :3])
    assert_close(on.back(found.prediction_interval(on(new)).prediction), path[3])
    assert_close(
        on.back(found.evaluate(on(new), y[:8]).rmsep), np.mean((path - y[:8]) ** 2, 1) ** 0.5
    )


@pytest.mark.parametrize("scheme", ["rkf", "ekf"])
def test_the_number_of_principal_components(on, scheme):
    X, press = gappy_data()[0], np.zeros((2, 14))
    for fold in range(3):
        model = plain_gaps.fit(X[fold != FOLDS], None, 2)
        for x in X[fold == FOLDS] - model.mean:
            known = ~np.isnan(x)
            for a in (1, 2):
                fit = model.P[known, :a] @ plain_gaps.score_map(model, known, a)
                fit -= np.diag(np.diag(fit)) * (scheme == "ekf")
                press[a - 1, known] += (x[known] - fit @ x[known]) ** 2
    found = xpcv.pca_cross_validate(on(X), 2, scheme=scheme, cv=FOLDS, **SKIP)
    assert_close(on.back(found.press_by_variable)[1:], press, 1e-8)


def test_no_gaps_changes_nothing():
    X, y = regression(30, 14)
    for function, field in ((xpcv.cross_validate, "predictions"), (xpcv.fit, "scores")):
        found, expected = (getattr(function(X, y, 3, **own), field) for own in (SKIP, {}))
        assert (found == expected).all()


def test_masked_cells_and_empty_columns():
    X, y = gappy_data()
    expected = xpcv.fit(X, y, 2, **SKIP)
    wider = np.ma.masked_invalid(np.column_stack([X, np.full(30, np.nan)]))
    found = pickle.loads(pickle.dumps(xpcv.fit(wider, y, 2, **SKIP)))
    assert found.coef()[-1] == 0
    assert_close(found.predict(wider), expected.predict(X))
    assert_close(found.distances(wider.filled(5)[:3]).q, expected.distances(X[:3]).q)


@pytest.mark.parametrize("classify", [True, False])
def test_a_row_with_no_y_is_predicted_but_not_fitted(classify):
    X, y = gappy_data()
    y = pd.Series(np.where(y > y.mean(), "high", "low") if classify else y)
    lacking, run = (
        y.where(y.index % 7 > 0),
        xpcv.cross_validate_classes if classify else xpcv.cross_validate,
    )
    with pytest.warns(xpcv.DataWarning, match=r"y is missing in 5 rows \(0, 7, ") as caught:
        found = run(X, lacking, 2, cv=FOLDS, **SKIP)
    assert len(caught) == 1
    known = lacking.notna().to_numpy()
    expected = run(X[known], y[known].to_numpy(), 2, cv=FOLDS[known], **SKIP)
    assert found.predictions.shape == (3, 30)
    assert_close(found.predictions[:, known], expected.predictions)
    assert_close(found.q2, expected.q2)
    with pytest.warns(xpcv.DataWarning) as caught:
        nested = xpcv.repeated_double_cv(X, lacking, 2, repeats=2, classify=classify, **SKIP)
    assert len(caught) == 1
    assert "nan" not in repr(nested)
    with pytest.raises(ValueError, match=r"5 gaps; .*missing='skip'"):
        run(np.nan_to_num(X), lacking, 2)


def test_searches_and_permutations_take_gaps():
    X, y = gappy_data()
    masks = np.arange(14) % np.array([[2], [3]]) > 0
    found = xpcv.select_variables(X, y, Subsets(masks), 2, cv=FOLDS, **SKIP)
    errors = [plain_gaps.cross_validate(X[:, own], y, 2, FOLDS)[1:] - y for own in masks]
    assert_close(found.rmse, np.sqrt(np.mean(np.square(errors), axis=2)).min(axis=1))
    for selector in (Eliminate(0.5), CARS(4)):
        nested = xpcv.repeated_double_cv(X, y, 2, repeats=1, select=selector, **SKIP)
        assert nested.nested_q2 > 0
    test = xpcv.permutation_test(X, y, 2, n_permutations=19, cv=FOLDS, **SKIP)
    assert_close(test.statistic, xpcv.cross_validate(X, y, 2, cv=FOLDS, **SKIP).q2.max())


@pytest.mark.parametrize("decision", ["mahalanobis", "max"])
def test_classes_equal_refitted_classifiers(decision):
    X, labels = classes(30, 14, 2)
    X, options = with_gaps(X, 0.1), {"model": "opls", "decision": decision, **SKIP}
    found = xpcv.cross_validate_classes(X, labels, 2, cv=FOLDS, **options)
    model = xpcv.fit_classifier(X[FOLDS > 0], labels[FOLDS > 0], 2, **options)
    assert_close(found.decision_values[2, FOLDS == 0], model.decision_function(X[FOLDS == 0]))
    if decision == "max":
        expected = plain_gaps.cross_validate(X, labels, 2, FOLDS)
        assert_close(found.decision_values[1:, :, 1], expected[1:])


@pytest.mark.long
def test_rates_on_new_rows():
    rng, covered, outside, pvalues = np.random.default_rng(0), [], [], []
    for seed in range(40):
        T = rng.normal(size=(160, 3))
        X = with_gaps(T @ rng.normal(size=(3, 20)) + 0.5 * rng.normal(size=(160, 20)), 0.1, seed)
        y = T[:, 0] + 0.3 * rng.normal(size=160)
        model = xpcv.fit(X[:60], y[:60], 3, **SKIP)
        low, high = model.prediction_interval(X[60:])
        covered.append(np.mean((low < y[60:]) & (y[60:] < high)))
        outside.append(model.distances(X[60:]).outside[3].mean())
        noise = rng.normal(size=20)
        pvalues.append(
            xpcv.permutation_test(X[:20], noise, 2, n_permutations=19, cv=4, **SKIP).pvalue
        )
    assert 0.93 < np.mean(covered) < 0.97
    assert 0.06 < np.mean(outside) < 0.13  # Either of two 95% limits.
    assert stats.kstest(np.array(pvalues) - rng.random(40) / 20, "uniform").pvalue > 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: xpcv.cross_validate(X, y, 2), r"X has 3\d gaps; .* missing='skip'"),
        (lambda X, y: xpcv.fit(X, y, 2, missing="drop"), "missing='drop'"),
        (lambda X, y: xpcv.fit(X, y, 2, model="pcr", **SKIP), "model='pcr' cannot take"),
        (lambda X, y: xpcv.fit(X, y, 2, method="kernel", **SKIP), "method='kernel' .* missing"),
        (lambda X, y: xpcv.fit(X, y, 2, preprocess=SNV(), **SKIP), "cannot take gaps"),
        (lambda X, y: xpcv.fit(X, y, 2, preprocess=MSC(), **SKIP), "cannot take gaps"),
        (
            lambda X, y: xpcv.fit(X * np.where(FOLDS == 2, np.nan, 1)[:, None], y, 2, **SKIP),
            "Row 2 .* no value",
        ),
        (lambda X, y: xpcv.fit(X, y, 2, **SKIP).predict(X[:1] * np.nan), "Row 0 .* no value"),
        (lambda X, y: xpcv.fit(X, y, 2, **SKIP).predict(X * np.inf), "the value inf"),
        (lambda X, y: xpcv.fit(X + np.where(np.eye(30, 14), np.inf, 0), y, 2, **SKIP), "value inf"),
        (lambda X, y: xpcv.fit(np.nan_to_num(X), y, 2).predict(X), "fit the model with missing"),
        (lambda X, y: xpcv.fit(X, y * np.nan, 2, **SKIP), "missing in every row"),
        (lambda X, y: xpcv.pca_cross_validate(X, 2, scheme="wold", **SKIP), "scheme='wold' cannot"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*gappy_data())


def test_equal_to_ropls_and_process_improve(reference):
    data, expected = reference.data("gasoline"), reference.expected("missing_gasoline")
    X, y, options = (
        np.where(expected["missing"], np.nan, data["X"]),
        data["y"],
        {"scale": True, **SKIP},
    )
    found = xpcv.cross_validate(X, y, 5, cv=expected["folds"], **options)
    assert_close(found.predictions[1:].T, expected["pred_tsr"], 1e-8)
    pls, pca = xpcv.fit(X, y, 5, **options), xpcv.fit(X, None, 3, model="pca", **options)
    pairs = {"w_ropls": pls.weights, "t_ropls": pls.scores, "p_ropls": pls.loadings}
    for name, own in (pairs | {"pca_t": pca.scores, "pca_p": pca.loadings}).items():
        assert_close(same_signs(own, expected[name]), expected[name], 1e-8)
    opls = xpcv.fit(X, y, 3, model="opls", **options)
    assert_close(opls.scores[:, 0], expected["opls_t_ropls"], 1e-8)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Unknown extension")
def test_a_real_table_from_gaps_to_a_p_value(reference):
    table = pd.read_excel(
        reference.folder / "files" / "GastricCancer_NMR.xlsx", index_col="SampleID"
    )
    assert table.filter(regex=r"^M\d").isna().sum().sum() == 1069
    table = table[table["Class"].isin(["GC", "HE"])]
    X, labels = table.filter(regex=r"^M\d"), table["Class"]
    options = {"model": "opls", "preprocess": np.log, "scale": True, "classify": True, **SKIP}
    nested = xpcv.repeated_double_cv(X, labels, 4, repeats=10, **options)
    assert nested.nested_error_rate < 0.2
    assert "Classes: GC (43), HE (40)." in repr(nested)
    test = xpcv.permutation_test(X, labels, 4, n_permutations=199, cv=7, metric="q2", **options)
    assert test.pvalue == 1 / 200
    assert nested.model.evaluate(X, labels).auc > 0.9
