import warnings

import numpy as np
import pytest
from scipy import stats

import xpcv
from xpcv.datasets import simulate_multiway

from . import plain
from .helpers import assert_close, regression


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("kind", ["pls", "pcr", "npls"])
def test_equations_8_and_9(kind, center):
    X, y = regression(40, 12)
    X, new, y = X[:30].reshape(-1, 3, 4), X[30:].reshape(-1, 3, 4), y[:30]
    model = xpcv.fit(X, y, 5, model=kind, center=center)
    T, t = model.scores[:, :3], model.transform(new, 3)
    h = np.sum(t @ np.linalg.inv(T.T @ T) * t, axis=1) + center / 30
    assert_close(model.leverage(new, 3), h)
    msec = np.sum((model.predict(X, 3) - y) ** 2) / (30 - 3 - center)
    found = model.standard_error(new, 3, residuals="training", reference_variance=0.2)
    assert_close(found**2, (1 + h) * msec - 0.2)
    low, high = model.prediction_interval(new, 3)
    assert_close(model.standard_error(new, 3) * stats.t.ppf(0.975, 15), (high - low) / 2)
    given = {"reference_variance": 0.2, "x_variance": 0.3, "residual_variance": 0.4}
    shared = np.sum(model.coef(3) ** 2) * 0.3 + 0.4
    assert_close(model.standard_error(new, 3, **given) ** 2, h * (shared + 0.2) + shared)
    bias = model.predict(new, 5) - model.predict(new, 3)
    assert_close(
        model.standard_error(new, 3, pseudo_rank=5, **given) ** 2,
        h * (shared + 0.2) + shared + bias**2,
    )


def test_with_all_components_the_interval_is_that_of_least_squares(on):
    X, y = regression(30, 4)
    design, new = np.c_[np.ones(25), X[:25]], np.c_[np.ones(5), X[25:]]
    coef, (squares,), *_ = np.linalg.lstsq(design, y[:25])
    leverage = np.sum(new @ np.linalg.inv(design.T @ design) * new, axis=1)
    half = stats.t.ppf(0.95, 20) * np.sqrt(squares / 20 * (1 + leverage))
    interval = xpcv.fit(on(X[:25]), y[:25], 4).prediction_interval(on(X[25:]), 4, level=0.9)
    low, high = map(on.back, interval)
    assert_close(low, new @ coef - half)
    assert_close(high, new @ coef + half)
    assert interval.covers == "reference"


def test_a_negative_variance_is_nan_with_one_warning():
    X, y = regression(30, 4)
    model = xpcv.fit(X, y, 4)
    new = np.vstack([X[:3], 100 * X[:1]])
    for call in (model.standard_error, lambda *a, **k: model.prediction_interval(*a, **k).low):
        with pytest.warns(xpcv.DataWarning, match="3 of 4.*reference_variance is larger") as caught:
            values = call(new, reference_variance=10)
        assert len(caught) == 1
        assert np.isnan(values).tolist() == [True, True, True, False]
    assert np.isfinite(
        model.prediction_interval(new, reference_variance=10, covers="reference").low
    ).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level=95"),
        ({"covers": "true"}, "needs reference_variance"),
        ({"reference_variance": -1}, "reference_variance=-1"),
        ({"x_variance": [1, 2]}, "x_variance.*10 variables"),
        ({"pseudo_rank": 3}, "pseudo_rank=3"),
        ({"n_components": 7}, "no degree of freedom.*at most 6"),
    ],
)
def test_bad_interval_options(options, message):
    X, y = regression(8, 10)
    with pytest.raises(ValueError, match=message):
        xpcv.fit(X, y, 7).prediction_interval(
            X, **{"n_components": 2, "residuals": "training"} | options
        )


def test_rows_outside_the_calibration_are_flagged():
    data = simulate_multiway(11, 260)
    model = xpcv.fit(data.X[:60], data.Y[:60, 0], 4, model="npls")
    new = data.X[60:].copy()
    new[0] *= 4
    new[1, 3, 5] += 3
    interval = model.prediction_interval(new)
    assert interval.high_leverage[:2].tolist() == [True, False]
    assert interval.high_residual[1]
    assert interval.outside[2:].mean() < 0.05


@pytest.mark.long
def test_coverage_on_simulated_data():
    covered = {"true": [], "reference": [], "cv+": []}
    new = simulate_multiway(11, 500, rng=1000)
    for seed in range(60):
        data, j = simulate_multiway(11, 50, rng=seed), seed % 4
        folds = xpcv.cv_plus(data.X, data.Y[:, j], 4, model="npls", cv="loo", center=False)
        known = {
            name: getattr(data, name)
            for name in ("x_variance", "residual_variance", "reference_variance")
        }
        for name, (low, high), y in (
            ("true", folds.model.prediction_interval(new.X, **known), new.Y_true),
            ("reference", folds.model.prediction_interval(new.X), new.Y),
            ("cv+", folds.prediction_interval(new.X), new.Y),
        ):
            covered[name].append(np.mean((low <= y[:, j]) & (y[:, j] <= high)))
    for name, shares in covered.items():
        assert 0.935 <= np.mean(shares) <= 0.965, name


def test_the_simulation_has_the_regression_vectors_of_table_3():
    data = simulate_multiway(0)
    for kind, expected in (
        ("pls", [0.477, 0.554, 0.803, 0.720]),
        ("npls", [0.485, 0.586, 0.904, 0.827]),
    ):
        lengths = [
            np.linalg.norm(xpcv.fit(data.X, y, 4, model=kind, center=False).coef())
            for y in data.Y.T
        ]
        np.testing.assert_allclose(lengths, expected, rtol=0.01 if kind == "pls" else 0.1)
    noise = [simulate_multiway(case) for case in (1, 6, 7, 12, 14, 19)]
    assert [(d.residual_variance > 0, d.reference_variance > 0) for d in noise] == [
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
        (0, 0),
        (1, 1),
    ]
    assert np.std(noise[4].X / data.X) == pytest.approx(0.05, rel=0.05)


def test_evaluation_on_a_test_set():
    X, Y = regression(60, 8, 2)
    Y += 3 * X[:, :1] * X[:, 0].std()
    model = xpcv.fit(X[:40], Y[:40], 6)
    found = model.evaluate(X[40:], Y[40:], reference_variance=[0.1, 0.2])
    rmsep = np.array(
        [np.sqrt(np.mean((model.predict(X[40:], a) - Y[40:]) ** 2, axis=0)) for a in range(7)]
    )
    assert_close(found.rmsep, rmsep)
    assert_close(found.uncertainty, rmsep / np.sqrt(40))
    assert_close(found.corrected_rmsep**2, rmsep**2 - [0.1, 0.2])
    assert 0 < found.select() <= found.select("min") == (rmsep**2).sum(axis=1).argmin()
    with pytest.warns(xpcv.DataWarning, match="corrected"):
        model.evaluate(X[40:], Y[40:], reference_variance=1e6)


@pytest.mark.parametrize(
    ("kind", "scale"), [("pls", True), ("pls1", False), ("pcr", False), ("npls", False)]
)
def test_jackknife_equals_refits(on, kind, scale):
    X, Y = regression(20, 12, 1 if kind == "npls" else 2)
    X, labels = X.reshape(20, 3, 4), np.arange(20) % 5
    result = xpcv.jackknife(on(X), Y, 3, model=kind, cv=labels, scale=scale)
    refits = np.array(
        [plain.fit(X[labels != k], Y[labels != k], 3, kind, scale=scale)[0][3] for k in range(5)],
        float,
    )
    error, whole = (
        np.sqrt(4 * refits.var(axis=0)),
        plain.fit(X, Y, 3, kind, scale=scale)[0][3].astype(float),
    )
    shape = (3, 4, 1) if kind == "npls" else (12, 2)
    assert_close(on.back(result.standard_error), error.reshape(shape))
    assert_close(on.back(result.pvalue), 2 * stats.t.sf(np.abs(whole) / error, 4).reshape(shape))


def test_jackknife_of_a_constant_column_and_of_other_splits():
    X, y = regression(20, 5)
    X[:, 1] = 3
    result = xpcv.jackknife(X, y, 2, scale=True)
    assert (result.coef[1], result.standard_error[1], result.pvalue[1]) == (0, 0, 1)
    with pytest.raises(ValueError, match="the jackknife needs a partition"):
        xpcv.jackknife(X, y, 2, cv=xpcv.Bootstrap(5))


def test_cv_plus_equals_its_definition(on):
    X, Y = regression(45, 8, 2)
    labels, new = np.arange(39) % 5, np.arange(39, 45)
    result = xpcv.cv_plus(on(X[:39]), Y[:39], 3, cv=labels, scale=True)
    sizes = np.abs(Y[:39] - plain.cross_validate(X[:39], Y[:39], 3, labels, scale=True)[3])[:, None]
    by_fold = [
        plain.predict(X, Y, np.flatnonzero(labels != k), new, 3, scale=True)[3] for k in range(5)
    ]
    centres = np.array(by_fold)[labels]
    low, high = map(on.back, result.prediction_interval(on(X[new]), level=0.9))
    assert_close(low, np.sort(centres - sizes, axis=0)[4 - 1])
    assert_close(high, np.sort(centres + sizes, axis=0)[36 - 1])
    with pytest.raises(ValueError, match=r"level=0\.99 needs at least 99.*39"):
        result.prediction_interval(on(X[new]), level=0.99)


def test_cv_plus_holds_where_the_formula_fails():
    """Unfold-PLS fits the noise in X, so its calibration error is too small."""
    new, shares = simulate_multiway(3, 300, rng=100), []
    for seed in range(15):
        data = simulate_multiway(3, 40, rng=seed)
        with warnings.catch_warnings():
            folds = xpcv.cv_plus(data.X, data.Y[:, 2], 4, center=False)
        intervals = (
            folds.model.prediction_interval(new.X, residuals="training"),
            folds.prediction_interval(new.X),
        )
        shares.append(
            [np.mean((low <= new.Y[:, 2]) & (new.Y[:, 2] <= high)) for low, high in intervals]
        )
    formula, cv_plus = np.mean(shares, axis=0)
    assert formula < 0.85 < 0.93 < cv_plus
