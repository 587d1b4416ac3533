"""Intervals, limits and grades, by their rates on rows that the model never saw."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xpcv

from . import plain, populations
from .helpers import assert_close, regression, smooth


@pytest.mark.parametrize("name", populations.SIMULATED)
@pytest.mark.long
def test_rates_on_new_rows(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xpcv.RankWarning)
        found = [populations.rates(populations.SIMULATED[name](seed)) for seed in range(25)]
    _, covered, outside, flagged, *_ = np.mean(found, axis=0)
    assert 0.92 <= covered <= 0.98
    assert 0.02 <= outside <= 0.15
    assert flagged <= 0.05


@pytest.mark.long
def test_a_few_heavy_weights_count_as_a_few_rows():
    rng, weights, covered = np.random.default_rng(0), np.where(np.arange(400) < 8, 1e3, 1), []
    for _ in range(40):
        X = rng.normal(size=(600, 5))
        y = X.sum(axis=1) + rng.normal(size=600)
        model = xpcv.fit(X[:400], y[:400], 5, sample_weight=weights)
        intervals = (
            model.prediction_interval(X[400:], residuals=own) for own in ("held-out", "training")
        )
        covered.append([np.mean((low < y[400:]) & (y[400:] < high)) for low, high in intervals])
    assert np.mean(covered, axis=0).min() > 0.92


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("model", ["pls", "pls1", "pcr"])
@pytest.mark.parametrize("shape", [(24, 300), (60, 8)])
def test_held_out_rows_equal_plain_refits(on, shape, model, scale):
    X, Y = regression(*shape, 2)
    n, folds, options = len(X), np.arange(len(X)) % 6, {"model": model, "scale": scale}
    fitted = xpcv.fit(on(X), Y, 3, cv=folds, **options)
    errors = Y - plain.cross_validate(X, Y, 3, folds, **options)[3]
    q, h = np.empty((2, n))
    for k in range(6):
        mean, sd = plain.standardise(X[folds != k], np.ones(n - n // 6), True, scale)
        train, test = ((X[rows] - mean) / sd for rows in (folds != k, folds == k))
        y = (Y[folds != k] - Y[folds != k].mean(axis=0))[:, : 1 if model == "pls1" else 2]
        choose = plain.pca_weights if model == "pcr" else plain.pls_weights
        _, rotations, loadings, _, scores = plain.nipals(train, y, 3, choose)
        q[folds == k] = ((test - test @ rotations @ loadings.T) ** 2).sum(axis=1)
        h[folds == k] = ((test @ rotations) ** 2 / (scores**2).sum(axis=0)).sum(axis=1)

    def first(x):
        return on.back(x)[..., 0] if model == "pls1" else on.back(x)

    def limit(values):
        freedom = np.clip(2 * values.mean() ** 2 / values.var(ddof=1), 1, 250)
        return values.mean() * stats.chi2.ppf(0.9, freedom) / freedom

    assert_close(on.back(fitted.outliers().residual), errors)
    distances = fitted.distances(on(X), 0.9)
    assert_close(first(distances.q_limit)[3], limit(q), 1e-8)
    assert_close(first(distances.h_limit)[3], limit(h * (n - n // 6 - 1)), 1e-8)
    interval, e = fitted.prediction_interval(X), errors[:, 0] / np.sqrt(1 + h + 1 / (n - n // 6))
    held = Y[:, 0] - errors[:, 0]
    z, size = (held - held.mean()) / held.std(), abs(e) / abs(e).mean()
    slope = np.mean(z * size)
    slope *= max(0, 1 - np.mean((z * (size - 1 - slope * z)) ** 2) / n / slope**2)

    def growth(x):
        return np.maximum(
            1 + slope * (x.clip(held.min(), held.max()) - held.mean()) / held.std(), 0.5
        )

    variance = np.mean((e / growth(held)) ** 2) * growth(interval.prediction[:, 0]) ** 2
    half = stats.t.ppf(0.975, n / 2) * np.sqrt(variance * (1 + first(fitted.leverage(on(X)))))
    assert_close((interval.high - interval.low)[:, 0], 2 * half, 1e-8)


@pytest.mark.host
def test_the_kernel_gives_the_small_residuals_of_smooth_spectra():
    X, y = smooth(60, 2000)
    by_kernel = xpcv.fit(X, y, 20)
    with_own_folds = xpcv.fit(X, y, 20, method="factor", scale=False)
    assert by_kernel.method == "kernel"
    for limits in ("training", "held-out"):
        found, expected = (
            own.distances(X, limits=limits).q_limit for own in (by_kernel, with_own_folds)
        )
        np.testing.assert_allclose(found, expected, 1e-7)


def test_components_past_the_rank_do_not_widen_intervals():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(24, 3))
    X = T @ rng.normal(size=(3, 40))
    y = X[:, 0] + 0.1 * rng.normal(size=24)
    design = np.column_stack([np.ones(24), T])
    hat = design @ np.linalg.pinv(design)
    variance = ((y - hat @ y) ** 2).sum() / 20 * (1 + np.diag(hat))
    with pytest.warns(xpcv.RankWarning):
        model = xpcv.fit(X, y, 20)
    assert_close(model.standard_error(X), np.sqrt(variance))
    low, high = model.prediction_interval(X)
    assert_close(high - low, 2 * stats.t.ppf(0.975, 20) * np.sqrt(variance))


def test_cv_plus_counts_groups_and_not_their_scans():
    X, y = regression(30, 6)
    new, groups = regression(9, 6, seed=1)[0], np.repeat(np.arange(30), 3)
    once = xpcv.cv_plus(X, y, 2, cv="loo").prediction_interval(new, 0.9)
    thrice = xpcv.cv_plus(X[groups], y[groups], 2, cv="loo", groups=groups)
    assert_close(tuple(thrice.prediction_interval(new, 0.9)), tuple(once))
    with pytest.raises(ValueError, match="at least 99 training groups, but there are 30"):
        thrice.prediction_interval(new, 0.99)


def test_cv_plus_of_groups_in_every_library(on):
    X, y = regression(40, 6)
    groups = np.repeat(np.arange(16), [1, 2, 3, 4] * 4)
    expected = xpcv.cv_plus(X, y, 2, groups=groups).prediction_interval(X, 0.8)
    found = xpcv.cv_plus(on(X), y, 2, groups=groups).prediction_interval(on(X), 0.8)
    assert_close(on.back(found.low), expected.low)


@pytest.mark.parametrize("robust", [None, False, True])
def test_grades_of_ordinary_rows(robust):
    grades = []
    for seed in range(30):
        own = populations.factors(100, 30, 0.1, seed)
        grades.append(xpcv.fit(own.X, own.y, 6).outliers(robust=robust).grade)
    assert 0.03 < np.mean(np.array(grades) != "regular") < 0.1
    assert np.mean(np.array(grades) == "outlier") < 0.003


@pytest.mark.parametrize(("robust", "seed"), [(None, 1), (True, 0)])
def test_planted_outliers_are_found_and_named(robust, seed):
    own = populations.factors(80, 50, 0.1, seed)
    X, y = pd.DataFrame(own.X, [f"s{i}" for i in range(80)]), own.y.copy()
    X.iloc[7, 20] += 3  # A spike,
    y[30] += 4  # a wrong reference value,
    y[50] += 40  # and one that the user has left out.
    found = xpcv.fit(X, y, 6, sample_weight=np.arange(80) != 50).outliers(robust=robust)
    assert set(found.rows()) == {7, 30}
    assert found.reason[7].startswith("X residual") and found.reason[30] == "reference value"
    assert found.grade[50] == "left out"
    assert found.y_distance[30] > found.x_distance[30]
    assert {"s7", "s30"} <= {text.get_text() for text in found.plot(ax=_axes()).texts}
    assert "s50" not in repr(found).splitlines()[-2]


def _axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


@pytest.mark.parametrize("kind", ["ddmoments", "ddrobust"])
def test_grades_of_a_pca_equal_mdatools(reference, kind):
    data, expected = reference.data("mayonnaise"), reference.expected("limits_mayonnaise")
    model = xpcv.fit(data["X"][data["train"] & (data["y"] == 0)], None, 6, model="pca")
    for a in range(6):
        found = model.outliers(a + 1, robust=kind == "ddrobust")
        assert_close(found.q, expected["q"][:, a], 1e-8)
        assert_close(found.h, expected["h"][:, a], 1e-8)
        codes = [("regular", "extreme", "outlier").index(grade) for grade in found.grade]
        assert codes == expected[f"category_{kind}"][:, a].tolist()


@pytest.mark.parametrize("model", ["pls", "pls1", "pcr", "npls"])
def test_no_components_give_the_mean(on, model):
    X, Y = regression(30, 12, 2)
    X = on(X.reshape(30, 3, 4))
    fitted, mean = xpcv.fit(X, Y, 0, model=model), np.tile(Y.mean(axis=0), (30, 1))
    assert_close(on.back(fitted.predict(X)), mean)
    assert not on.back(fitted.coef()).any() and not on.back(fitted.vip()).any()
    assert fitted.transform(X).shape[:2] == fitted.scores.shape[:2] == (30, 0)
    assert on.back(fitted.prediction_interval(X).low < fitted.predict(X)).all()
    assert fitted.distances(X).q.shape[0] == fitted.evaluate(X, Y).rmsep.shape[0] == 1
    assert "0 components" in repr(fitted.outliers())
    left_out = (Y - mean) * 30 / 29
    assert_close(on.back(xpcv.cv_plus(X, Y, 0, model=model, cv="loo").residuals), left_out)
    assert not on.back(xpcv.jackknife(X, Y, 0, model=model).coef).any()


def test_no_components_of_a_classifier_or_a_pca():
    X = regression(30, 4)[0]
    assert set(xpcv.fit_classifier(X, np.arange(30) < 20, 0).predict(X)) == {True}
    gaps = np.where(np.eye(30, 4), np.nan, X)
    assert_close(xpcv.fit(X, None, 0, model="pca").impute(gaps)[0, 0], X[:, 0].mean())


def test_two_rows_still_fit():
    model = xpcv.fit([[0, 1], [1, 3]], [0, 1], 1)
    assert_close(model.predict([[2, 5]]), [2.0])
    with pytest.raises(ValueError, match="no held-out rows"):
        model.outliers()
