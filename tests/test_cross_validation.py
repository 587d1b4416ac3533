"""Every form and option against plain refits and outside software."""

import functools

import numpy as np
import pytest
from ikpls.numpy import PLS
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline

import xpcv
from xpcv._batch import forms

from . import plain
from .helpers import assert_close, assert_within, ill_conditioned, peak_bytes, regression

OPTIONS = {
    "default": {},
    "scaled": {"scale": True, "scale_y": True},
    "uncentred": {"center": False},
    "scaled only": {"center": False, "scale": True},
    "pareto": {"scale": "pareto", "sample_weight": True},
    "weighted": {"sample_weight": True},
    "weighted and scaled": {"sample_weight": True, "scale": True},
}


def methods(model, options):
    needs_variables = model == "npls" or options.get("scale")
    return ["auto", "factor", "covariance"] + ([] if needs_variables else ["kernel"])


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("n", "p", "folds"), [(16, 24, 4), (14, 20, 14), (30, 12, 3), (24, 8, 24), (24, 12, 12)]
)
@pytest.mark.parametrize(
    ("model", "r"),
    [
        ("pls", None),
        ("pls", 3),
        ("pls1", 2),
        ("simpls", 3),
        ("cpls", 3),
        ("pcr", 2),
        ("npls", None),
    ],
)
def test_every_form_equals_a_refit(model, r, n, p, folds, option):
    X, y = regression(n, p, r)
    X = X.reshape(n, 4, -1) if model == "npls" else X
    options, labels = dict(OPTIONS[option]), np.arange(n) % folds
    if "sample_weight" in options:
        options["sample_weight"] = np.random.default_rng(1).uniform(0.1, 2, n) * (np.arange(n) != 3)
    expected = plain.cross_validate(X, y, 4, labels, model=model, **options)
    for method in methods(model, options):
        result = xpcv.cross_validate(X, y, 4, model=model, cv=labels, method=method, **options)
        assert_close(result.predictions, expected)
        assert method in ("auto", result.method)


@pytest.mark.parametrize(
    ("model", "r", "method", "cv", "scale"),
    [
        ("pls", None, "kernel", 4, False),
        ("pls", 2, "factor", 4, True),
        ("pls1", 2, "covariance", 4, True),
        ("pls", None, "covariance", 20, False),
        ("simpls", 2, "factor", 4, False),
        ("cpls", 2, "factor", 4, False),
        ("pcr", None, "kernel", 4, False),
        ("pcr", None, "covariance", 4, False),
        ("npls", None, "factor", 4, False),
    ],
)
def test_every_library(on, model, r, method, cv, scale):
    X, y = regression(20, 12, r)
    X, labels = X.reshape(20, 3, 4), np.arange(20) % cv
    result = xpcv.cross_validate(
        on(X), on(y), 3, model=model, cv=labels, method=method, scale=scale
    )
    expected = plain.cross_validate(X, y, 3, labels, model=model, scale=scale)
    assert_close(on.back(result.predictions), expected)
    assert_close(on.back(result.press), ((expected - y) ** 2).sum(axis=1))
    assert on.back(result.folds).tolist() == labels.tolist()
    assert "components" in repr(result)


@pytest.mark.parametrize("shape", [(20, 60), (80, 10)])
def test_ill_conditioned_float32_stays_float32_in_every_library(on, shape):
    X, y = ill_conditioned(*shape, decades=4)
    X, labels = X.astype(np.float32), np.arange(len(X)) % 4
    result = xpcv.cross_validate(on(X), y, 8, cv=labels)
    assert on.back(result.predictions).dtype == on.back(result.rmse).dtype == np.float32
    assert_within(
        on.back(result.predictions), plain.cross_validate(X, y, 8, labels), 5e-3 * y.std()
    )


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("decades", [3, 6, 8])
@pytest.mark.parametrize(("n", "p"), [(50, 300), (50, 900), (70, 70), (400, 36), (900, 36)])
def test_default_accuracy_on_ill_conditioned_data(n, p, decades, model):
    X, y = ill_conditioned(n, p, decades)
    labels = np.arange(n) % 5
    for dtype, count, tolerance in (("float64", 30, 1e-8), ("float32", 15, 5e-3)):
        stored = X.astype(dtype)
        expected = plain.cross_validate(stored, y, count, labels, model=model)
        result = xpcv.cross_validate(stored, y, count, cv=labels, model=model)
        assert_within(result.predictions, expected, tolerance * y.std())


@pytest.mark.parametrize(("n", "p"), [(40, 120), (150, 32)])
@pytest.mark.parametrize("scale", [False, True])
def test_default_accuracy_of_ill_conditioned_leave_one_out(n, p, scale):
    X, y = ill_conditioned(n, p, 7)
    result = xpcv.cross_validate(X, y, 30, cv="loo", scale=scale)
    for row in (0, 7, n - 1):
        expected = plain.predict(X, y, np.delete(np.arange(n), row), [row], 30, scale=scale)
        assert_within(result.predictions[:, [row]], expected, 1e-8 * y.std())


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize(("n", "p", "folds"), [(20, 50, 4), (20, 50, 20), (150, 12, 150)])
def test_what_float32_cannot_resolve_is_refitted_in_float64(on, n, p, folds, model):
    X, y = ill_conditioned(n, p, 9)
    X, labels = (X - 1).astype(np.float32), np.arange(n) % folds
    found = on.back(xpcv.cross_validate(on(X), y, 12, cv=labels, model=model).predictions)
    assert found.dtype == np.float32
    assert_within(found, plain.cross_validate(X, y, 12, labels, model=model), 5e-3 * y.std())


@pytest.mark.parametrize("option", ["default", "uncentred", "weighted"])
@pytest.mark.parametrize(("model", "r"), [("pls", 2), ("pls1", 2), ("pcr", None)])
def test_tall_folds_that_partition_the_rows(on, only_forms, model, r, option):
    X, y = regression(62, 6, r)
    options = {"model": model, **OPTIONS[option]}
    if option == "weighted":
        options["sample_weight"] = np.arange(62) % 5
    only_forms(forms.GramForm)
    result = xpcv.cross_validate(on(X), y, 4, cv=np.arange(62) % 3, method="covariance", **options)
    assert result.method == "covariance"
    assert_close(
        on.back(result.predictions), plain.cross_validate(X, y, 4, np.arange(62) % 3, **options)
    )


def test_a_named_form_warns_where_auto_moves_on():
    X, y = regression(20, 400)  # Repeated rows leave part of y in the kernel's null space.
    X, y = np.tile(X, (3, 1)) / X.std(axis=0), np.concatenate([y, y + 5, y - 5])
    run = functools.partial(xpcv.cross_validate, X, y, 18, cv="loo", groups=False)
    with pytest.warns(xpcv.AccuracyWarning, match="method='kernel'.*method='auto'") as given:
        run(method="kernel")
    assert len(given) == 1  # Components lost to rounding are not blamed on X's rank.
    assert run().method != "kernel"


@pytest.mark.host
def test_only_the_inexact_models_are_refitted():
    X, y = regression(300, 6)
    X[5] *= 1e7  # Taking this row off X'X cancels every digit, and no other row's does.
    result = xpcv.cross_validate(X, y, 4, cv="loo")
    assert result.method == "covariance"
    for row in (5, 6):
        expected = plain.predict(X, y, np.delete(np.arange(300), row), [row], 4)
        assert_close(result.predictions[:, [row]], expected, 1e-8)


@pytest.mark.parametrize("scale", [False, True])
def test_equals_scikit_learn(scale):
    X, Y = regression(40, 25, 3)
    labels = np.arange(40) % 5
    theirs = functools.partial(cross_val_predict, X=X, cv=PredefinedSplit(labels))
    ours = functools.partial(xpcv.cross_validate, X, cv=labels, scale=scale, scale_y=scale)
    for a in (1, 4):
        assert_close(
            ours(Y[:, 0], 4).predictions[a], theirs(PLSRegression(a, scale=scale), y=Y[:, 0])
        )
        converged = PLSRegression(a, scale=scale, tol=1e-26, max_iter=10_000)
        assert_close(ours(Y, 4).predictions[a], theirs(converged, y=Y))
    pcr = make_pipeline(PCA(3, svd_solver="full"), LinearRegression())
    assert_close(
        xpcv.cross_validate(X, Y, 3, model="pcr", cv=labels).predictions[3], theirs(pcr, y=Y)
    )


@pytest.mark.parametrize("scale", [False, True])
def test_equals_ikpls_with_weights(scale):
    X, Y = regression(40, 25, 2)
    weights, labels = np.random.default_rng(2).uniform(0, 3, 40), np.arange(40) % 4
    result = xpcv.cross_validate(
        X, Y, 5, cv=labels, scale=scale, scale_y=scale, sample_weight=weights
    )
    for fold in range(4):
        train = labels != fold
        theirs = PLS(scale_X=scale, scale_Y=scale, ddof=1)
        theirs.fit(X[train], Y[train], 5, weights[train])
        assert_close(result.predictions[1:, ~train], theirs.predict(X[~train]))


@pytest.mark.parametrize("method", ["kernel", "factor", "covariance"])
@pytest.mark.parametrize(
    "splitter",
    [xpcv.Bootstrap(5, rng=1), xpcv.MonteCarlo(4, rng=1), xpcv.KFold(3, repeats=2, rng=1)],
)
def test_splits_that_are_no_partition(splitter, method):
    X, y = regression(30, 10)
    scale = method != "kernel"
    result = xpcv.cross_validate(X, y, 3, cv=splitter, method=method, scale=scale)
    for number, (train, test) in enumerate(splitter.split(X)):
        own = result.folds == number
        assert result.rows[own].tolist() == test.tolist()
        assert_close(result.predictions[:, own], plain.predict(X, y, train, test, 3, scale=scale))


def test_statistics_come_from_pooled_residuals():
    X, y = regression(20, 8, noise=30)
    result = xpcv.cross_validate(X, y, 3, cv=np.repeat([0, 1, 2], [2, 3, 15]))
    residuals = y - result.predictions
    assert_close(result.rmse, np.sqrt((residuals**2).mean(axis=1)))
    assert_close(result.bias, residuals.mean(axis=1))
    assert_close(result.sep, residuals.std(axis=1, ddof=1))
    assert_close(result.q2, 1 - result.press / (20 * y.var()))
    assert result.q2.min() < -0.5


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_equal_a_refit(seed):
    rng = np.random.default_rng(seed)
    n, p, r = rng.integers(12, 40), rng.integers(4, 50), rng.integers(1, 4)
    X, Y = regression(n, p, r, seed)
    options = {name: bool(rng.integers(2)) for name in ("center", "scale", "scale_y")}
    options["model"] = str(rng.choice(["pls", "pls1", "pcr"]))
    options["sample_weight"] = rng.uniform(0.2, 5, n) if rng.integers(2) else None
    labels = rng.permutation(n) % rng.integers(2, n + 1)
    backend = xpcv.Backend(
        memory=int(rng.choice([400_000, 10**9])), threads=int(rng.integers(1, 3))
    )
    result = xpcv.cross_validate(X, Y, 3, cv=labels, backend=backend, **options)
    assert_close(result.predictions, plain.cross_validate(X, Y, 3, labels, **options))


def test_an_svd_that_does_not_converge_is_tried_transposed(monkeypatch):
    X, y = regression(30, 8)
    expected, svd = xpcv.cross_validate(X, y, 3, model="pcr").predictions, np.linalg.svd

    def only_wide(matrix, **options):
        if matrix.shape[-2] > matrix.shape[-1]:
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(matrix, **options)

    monkeypatch.setattr(np.linalg, "svd", only_wide)
    assert_close(xpcv.cross_validate(X, y, 3, model="pcr", method="factor").predictions, expected)


@pytest.mark.parametrize("p", [300, 5000])
@pytest.mark.host
def test_components_after_an_exact_fit_change_nothing(p):
    rng = np.random.default_rng(0)
    X, y = rng.random((100, p)), rng.normal(size=100)
    result = xpcv.cross_validate(X, y, 90, cv="loo")
    assert result.method == "kernel"
    exact = np.linalg.lstsq(X[1:] - X[1:].mean(axis=0), y[1:] - y[1:].mean())[0]
    assert_within(
        result.predictions[90, 0], (X[0] - X[1:].mean(axis=0)) @ exact + y[1:].mean(), 1e-11
    )
    assert_within(result.predictions[90], result.predictions[70], 1e-11)


@pytest.mark.parametrize("shape", [(60, 8000), (12_000, 40)])
@pytest.mark.host
def test_a_large_x_near_zero_is_used_as_it_stands(shape):
    rng = np.random.default_rng(0)
    X, y, labels = rng.random(shape), rng.normal(size=shape[0]), np.arange(shape[0]) % 3
    for model in ("pls", "pcr"):
        unshifted = xpcv.cross_validate(X, y, 5, cv=labels, model=model).predictions
        assert_close(
            unshifted, xpcv.cross_validate(X + 50, y, 5, cv=labels, model=model).predictions
        )
    assert_close(xpcv.fit(X, y, 5).predict(X[:5]), xpcv.fit(X + 50, y, 5).predict(X[:5] + 50))
    X[:, 1] = 0.5
    assert xpcv.fit(X, y, 2).coef()[1] == 0


@pytest.mark.parametrize("unit", [1e-200, 1e-100, 1e100, 1e200])
@pytest.mark.host
def test_a_large_x_near_zero_may_be_in_any_unit(unit):
    rng = np.random.default_rng(0)
    X, y, labels = rng.random((60, 8000)), rng.normal(size=60), np.arange(60) % 3
    assert_close(
        xpcv.cross_validate(X * unit, y, 5, cv=labels).predictions,
        xpcv.cross_validate(X, y, 5, cv=labels).predictions,
    )


@pytest.mark.parametrize("shape", [(16, 30), (40, 6)])
@pytest.mark.parametrize("options", [{}, {"scale_y": True}, {"center": False}, {"model": "simpls"}])
def test_far_more_responses_than_rows(on, shape, options):
    (X, Y), folds = regression(*shape, 150), np.arange(shape[0]) % 4
    predicted = on.back(xpcv.cross_validate(on(X), Y, 5, cv=folds, **options).predictions)
    assert_close(predicted, plain.cross_validate(X, Y, 5, folds, **options))


@pytest.mark.parametrize("model", ["pls", "simpls"])
@pytest.mark.parametrize(("fall", "rank"), [(0.1, 24), (0.3, 24), (0.5, 2)])
def test_many_responses_keep_their_small_directions(model, fall, rank):
    rng, folds = np.random.default_rng(0), np.arange(24) % 4
    X = rng.normal(size=(24, 30))
    Y = X[:, :rank] * fall ** np.arange(rank) @ rng.normal(size=(rank, 150))
    predicted = xpcv.cross_validate(X, Y, 12, cv=folds, model=model).predictions
    assert_close(predicted, plain.cross_validate(X, Y, 12, folds, model=model))


@pytest.mark.host
@pytest.mark.parametrize("shape", [(16, 30), (40, 6)])
def test_memory_grows_with_the_responses_and_not_with_their_square(shape):
    X, Y = regression(*shape, 3000)
    assert (
        peak_bytes(lambda: xpcv.fit(X, Y, 2, backend=xpcv.Backend(memory=60e6))) < 8 * 3000**2 / 2
    )


def test_one_wrong_row_is_found_among_many_responses():
    X, Y = regression(60, 8, 400)
    Y[7] += 30 * np.random.default_rng(0).normal(size=400)
    assert xpcv.fit(X, Y, 6).outliers().rows().tolist() == [7]
