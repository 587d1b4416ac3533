"""Inputs that trip other libraries."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import xpcv
from xpcv._batch import forms

from . import plain
from .helpers import assert_close, classes, regression

FORMS = ["auto", "kernel", "factor", "covariance"]

# Every function that takes X and y, and a number from each that depends on all of them.
FUNCTIONS = {
    "cross_validate": lambda X, y, **k: xpcv.cross_validate(X, y, 2, **k).rmse,
    "fit": lambda X, y, **k: xpcv.fit(X, y, 2, **k).explained_variance_y,
    "repeated_double_cv": lambda X, y, **k: xpcv.repeated_double_cv(X, y, 2, repeats=2, **k).sep,
    "permutation_test": lambda X, y, **k: (
        xpcv.permutation_test(X, y, 2, n_permutations=5, **k).null
    ),
    "jackknife": lambda X, y, **k: xpcv.jackknife(X, y, 2, **k).pvalue,
    "cv_plus": lambda X, y, **k: xpcv.cv_plus(X, y, 2, **k).residuals,
    "pv_set": lambda X, y, **k: xpcv.pv_set(X, y, 2, **k).D,
    "search": lambda X, y, **k: xpcv.search_preprocessing(X, y, {"raw": None}, 2, **k).rmse,
    "pca": lambda X, y, **k: np.diff(np.log(xpcv.pca_cross_validate(X, 2, **k).press)),
}
SUPERVISED = [name for name in FUNCTIONS if name != "pca"]


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize(
    ("model", "scale_y"),
    [("pls", False), ("pls", True), ("pls1", False), ("pcr", False), ("cpls", False)],
)
def test_constant_response_among_others(model, scale_y, method):
    X, Y = regression(10, 5, 3)
    Y[:, 1] = 0.1
    options = {"model": model, "scale_y": scale_y, "method": method, "cv": 5}
    with pytest.warns(xpcv.DataWarning, match="flat is constant") as caught:
        result = xpcv.cross_validate(X, pd.DataFrame(Y, columns=["a", "flat", "b"]), 3, **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_close(result.predictions[..., 1], np.full((4, 10), 0.1), 1e-15)
    assert np.isnan(result.q2).tolist() == [[False, True, False]] * 4
    assert_close(
        result.predictions[..., ::2], xpcv.cross_validate(X, Y[:, ::2], 3, **options).predictions
    )


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("value", [0.0, 0.3, 1e9])
def test_wholly_constant_response(method, value):
    X, y = regression(10, 5)[0], np.full(10, value)
    with pytest.warns(xpcv.DataWarning, match="y is constant") as caught:
        result = xpcv.cross_validate(X, y, 3, method=method)
    assert len(caught) == 1
    assert_close(result.predictions, np.full((4, 10), value), 1e-15)
    assert result.select() == result.select("min") == 0
    assert_close(xpcv.fit(X, y, 3, method=method).predict(X), y, 1e-15)


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("scale", [False, True])
def test_constant_column(scale, model):
    X, y = regression(10, 3)
    X[:, 1] = 7
    options = {"scale": scale, "model": model}
    with pytest.warns(xpcv.RankWarning):
        fitted = xpcv.fit(X, y, 3, **options)
    assert abs(fitted.coef()[1]) < 1e-15
    assert_close(fitted.predict(X), xpcv.fit(X[:, ::2], y, 2, **options).predict(X[:, ::2]))
    with pytest.warns(xpcv.RankWarning):
        result = xpcv.cross_validate(X, y, 3, **options)
    assert_close(
        result.predictions,
        xpcv.cross_validate(X[:, ::2], y, 2, **options).predictions[[0, 1, 2, 2]],
    )


@pytest.mark.parametrize("n", [12, 200])
@pytest.mark.parametrize("row", [0, 5])
def test_a_column_that_one_row_alone_varies(n, row):
    X, y = regression(n, 5)
    X[:, 2] = np.arange(n) == row
    result = xpcv.cross_validate(X, y, 3, cv="loo", scale=True)
    assert_close(result.predictions, plain.cross_validate(X, y, 3, np.arange(n), scale=True))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("unit", "baseline"), [(1e-90, 0), (1e90, 0), (1, 1e6)])
def test_units_and_baseline_do_not_matter(name, unit, baseline, scale):
    X, y = regression(24, 30)
    assert_close(
        FUNCTIONS[name](X * unit + baseline, y, scale=scale),
        FUNCTIONS[name](X, y, scale=scale),
        1e-7,
    )


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_in_float32(unit):
    X, y = regression(24, 30)
    result = xpcv.cross_validate((X * unit).astype(np.float32), y * unit, 5)
    assert_close(result.predictions / unit, xpcv.cross_validate(X, y, 5).predictions, 1e-4)
    assert result.select() == xpcv.cross_validate(X, y, 5).select()
    model = xpcv.fit((X * unit).astype(np.float32), y * unit, 5)
    assert_close(model.coef(), xpcv.fit(X, y, 5).coef(), 1e-4)


@pytest.mark.parametrize("model", ["pls", "pcr"])
def test_components_past_a_folds_rank_repeat(model):
    for seed in range(50):
        X, y = regression(12, 30, seed=seed)
        with pytest.warns(xpcv.RankWarning, match="4 of 4 models") as caught:
            predictions = xpcv.cross_validate(X, y, 11, cv=4, rng=seed, model=model).predictions
        assert len(caught) == 1
        assert (predictions[9:] == predictions[8]).all()
        assert np.abs(predictions[8] - predictions[7]).max() > 0


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("copies", "p", "cv"),
    [(4, 30, 4), (4, 30, "loo"), (8, 2000, "loo"), (50, 8, 4), (50, 8, "loo")],
)
def test_low_rank_from_repeated_rows(copies, p, cv, dtype, model):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = np.tile(rng.normal(size=(4, p)) + 5, (copies, 1)).astype(dtype)
        y = rng.normal(size=len(X))
        labels = np.arange(len(X)) // 4 % 4 if cv == 4 else cv
        with pytest.warns(xpcv.RankWarning) as caught:
            predictions = xpcv.cross_validate(
                X, y, 7, cv=labels, model=model, groups=False
            ).predictions
        assert len(caught) == 1
        assert (predictions[4:] == predictions[3]).all()


@pytest.mark.parametrize("baseline", [0, 1e5])
@pytest.mark.parametrize("shape", [(15, 40), (300, 10)])
def test_low_rank_from_collinear_columns(shape, baseline):
    rng = np.random.default_rng(0)
    X, y = (
        rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])),
        rng.normal(size=shape[0]),
    )
    with pytest.warns(xpcv.RankWarning):
        result = xpcv.cross_validate(X + baseline, y, 6, cv="loo")
    assert_close(
        result.predictions,
        xpcv.cross_validate(X, y, 3, cv="loo").predictions[[0, 1, 2, 3, 3, 3, 3]],
        1e-8,
    )


@pytest.mark.parametrize("method", FORMS)
def test_a_response_that_one_component_fits_exactly(method):
    X = regression(10, 3)[0]
    X = np.linalg.qr(X - X.mean(axis=0))[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xpcv.RankWarning)  # Whether anything is left is rounding.
        model = xpcv.fit(X, X[:, 0], 3, method=method)
    for a in (1, 2, 3):
        assert_close(model.coef(a), [1.0, 0, 0], 1e-13)


@pytest.mark.host
def test_a_model_that_has_converged_gives_no_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 40))
    y = X @ rng.normal(size=40) + rng.normal(size=3000)
    for cv, method in ((5, "auto"), ("loo", "auto"), (100, "factor")):
        result = xpcv.cross_validate(X, y, 40, cv=cv, method=method)
        assert result.method == method.replace("auto", "covariance")
        assert_close(result.predictions[40], result.predictions[25], 1e-12)


def test_the_default_adapts_to_few_rows():
    X, y = regression(8, 30)
    assert xpcv.cross_validate(X, y).predictions.shape == (7, 8)
    with pytest.raises(ValueError, match=r"10 folds.*8 rows"):
        xpcv.cross_validate(X, y, cv=10)
    with pytest.raises(ValueError, match=r"n_components=8.*at most 7"):
        xpcv.cross_validate(X, y, 8)


def test_no_axis_is_lost_or_gained():
    X, y = regression(12, 1)
    flat = xpcv.cross_validate(X, y, 1)
    assert flat.predictions.shape == (2, 12)
    for same in (y.tolist(), pd.Series(y)):
        assert (xpcv.cross_validate(X.tolist(), same, 1).predictions == flat.predictions).all()
    column = xpcv.cross_validate(X, y[:, None], 1)
    assert_close(column.predictions, flat.predictions[..., None])
    assert column.rmse.shape == (2, 1)
    for response, tail in ((y, ()), (y[:, None], (1,))):
        model = xpcv.fit(X, response, 1)
        assert model.predict(X[:1]).shape == model.coef().shape == (1, *tail)
        assert model.standard_error(X[:1]).shape == (1, *tail)
        assert np.shape(model.intercept()) == tail
        assert model.transform(X[:1]).shape == (1, 1)


def test_coefficients_are_in_raw_units():
    X, Y = regression(20, 3, 2)
    X *= [1, 100, 0.01]
    model = xpcv.fit(X, Y, 2, scale=True, scale_y=True)
    for a in range(3):
        assert_close(X @ model.coef(a) + model.intercept(a), model.predict(X, a))


def _strided(X):
    return np.repeat(X, 2, axis=1)[::-1, ::2][::-1]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.int8),
        lambda X: X.astype(np.uint8),
        lambda X: X.astype(np.float16),
        lambda X: X.astype(">f8"),
        lambda X: X.astype(object),
        lambda X: pd.DataFrame(X).astype({0: bool, 1: "Int64", 2: "float32"}),
        np.ma.masked_array,
        np.asfortranarray,
        _strided,
    ],
)
def test_any_real_array_is_converted_and_left_unchanged(convert, name):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 120, (20, 6)).astype(float)
    X[:, 0] = X[:, 0] > 60
    y, given = rng.integers(0, 100, 20), convert(X)
    before = np.array(given, float)
    result = FUNCTIONS[name](given, y, scale=True)
    assert result.dtype == np.float64
    assert_close(result, FUNCTIONS[name](X, y.astype(float), scale=True))
    assert (np.array(given, float) == before).all()


def _spoiled(values, where, cell):
    if cell is np.ma.masked:
        values = np.ma.masked_array(values)
    else:
        values = values.astype(object if cell is None or isinstance(cell, str) else type(cell))
    values[where] = cell
    return values


CELLS = [np.nan, np.inf, -np.inf, np.ma.masked, 2j, "n/a", "1.5", None]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("cell", CELLS, ids=repr)
@pytest.mark.parametrize("shape", [(20, 30), (200, 4)])
def test_a_bad_cell_of_x_is_named(name, cell, shape):
    X, y = regression(*shape)
    for row in (0, 4):
        with pytest.raises(ValueError, match=f"X has .* row {row}, column 2"):
            FUNCTIONS[name](_spoiled(X, (row, 2), cell), y)


@pytest.mark.parametrize("name", SUPERVISED)
@pytest.mark.parametrize("cell", CELLS, ids=repr)
def test_a_bad_cell_of_y_is_named(name, cell):
    X, Y = regression(20, 6, 2)
    with pytest.raises(ValueError, match=r"y has .* row 4, column 1"):
        FUNCTIONS[name](X, _spoiled(Y, (4, 1), cell))


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("scale", [False, True])
def test_a_bad_cell_is_found_in_every_library_and_form(on, method, scale):
    X, y = regression(20, 6)
    X[4, 2] = np.nan
    with pytest.raises(ValueError, match="nan at row 4, column 2"):
        xpcv.cross_validate(
            on(X), y, 2, method=method, scale=scale, sample_weight=np.arange(20) != 4
        )


def test_a_bad_cell_of_new_rows_is_named():
    X, y = regression(20, 6)
    model, new = xpcv.fit(X, y, 2), _spoiled(X, (4, 2), np.nan)
    methods = (
        model.predict,
        model.transform,
        model.distances,
        model.standard_error,
        model.prediction_interval,
    )
    for method in (*methods, lambda X: model.predict(X, 0), xpcv.preprocess.SNV()):
        with pytest.raises(ValueError, match="nan at row 4, column 2"):
            method(new)
    with pytest.raises(ValueError, match="nan at row 4, column 2"):
        model.predict(scipy.sparse.csr_array(new))


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (np.empty((0, 3)), [], "no rows"),
        (np.empty((3, 0)), [1, 2, 3], "no columns"),
        ([1, 2, 3], [1, 2, 3], "reshape"),
        ([[1, 2], [3]], [1, 2], "unequal length"),
        ([[1, 2]], [1], "1 row"),
        (np.eye(4), [1, 2, 3], r"y has shape \(3,\).*4 rows"),
        (np.eye(4), None, "y is None"),
        (np.eye(9) * np.where(np.arange(9) == 3, 1e300, 1), np.arange(9), "overflow"),
    ],
)
def test_unusable_arrays(X, y, message):
    with pytest.raises(ValueError, match=message):
        xpcv.cross_validate(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "pca"}, "model='pca'.*'pls'"),
        ({"model": "npls"}, r"needs X of shape \(n, J, K"),
        ({"method": "svd"}, "method='svd'"),
        ({"method": "kernel", "scale": True}, "scale=True.*'factor'"),
        ({"n_components": 0}, "n_components=0"),
        ({"n_components": 2.0}, "n_components=2.0"),
        ({"scale": "no"}, "scale='no'.*'pareto'"),
        ({"method": "kernel", "scale": "pareto"}, "scale='pareto'.*'factor'"),
        ({"variables": [0, 4]}, "variables names 4.*from 0 to 3"),
        ({"variables": [-1]}, "variables names -1"),
        ({"variables": ["fat"]}, "variables names fat"),
        ({"variables": [True, False]}, r"mask of shape \(2,\).*4 variables"),
        ({"variables": []}, "chooses no variable"),
        ({"variables": [1], "n_components": 2}, "1 variable can hold"),
        ({"backend": "gpu"}, "backend='gpu'.*'cupy'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xpcv.cross_validate(*regression(10, 4), **options)


@pytest.mark.parametrize("name", SUPERVISED)
def test_pandas_rows_are_aligned_by_label(name):
    X, y = regression(20, 4)
    weights = np.linspace(1, 2, 20)
    index = [f"s{i}" for i in range(20)]
    frame, series = pd.DataFrame(X, index), pd.Series(y, index)
    result = FUNCTIONS[name](
        frame, series[::-1], sample_weight=pd.Series(weights, index).sort_index()
    )
    assert_close(result, FUNCTIONS[name](X, y, sample_weight=weights))
    with pytest.raises(ValueError, match=r"row labels of y differ.*lacks s0.*to_numpy"):
        FUNCTIONS[name](frame, pd.Series(y))


def test_pandas_columns_groups_and_folds_are_aligned_by_label():
    X, y = regression(20, 4)
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = xpcv.fit(frame, y, 2)
    assert_close(model.predict(frame[list("dcab")]), model.predict(X))
    with pytest.raises(ValueError, match=r"column labels.*lacks d"):
        model.predict(frame.rename(columns={"d": "e"}))
    with pytest.raises(ValueError, match=r"shape \(3,\).*4 variables"):
        model.predict(X[:, :3])
    labels = pd.Series(np.arange(20) // 7)
    for options in ({"cv": labels[::-1]}, {"cv": "loo", "groups": labels[::-1]}):
        assert xpcv.cross_validate(frame, y, 2, **options).folds.tolist() == labels.tolist()


@pytest.mark.parametrize("size", [1e3, 1e9])
@pytest.mark.parametrize("shape", [(15, 30), (150, 5)])
@pytest.mark.parametrize("model", ["pls", "pcr"])
def test_one_extreme_row_scaled(shape, size, model):
    X, y = regression(*shape)
    X[0] *= size
    labels = np.arange(len(X)) % 5
    result = xpcv.cross_validate(X, y, 1 if size > 1e3 else 3, cv=labels, scale=True, model=model)
    expected = plain.cross_validate(X, y, len(result.rmse) - 1, labels, scale=True, model=model)
    assert_close(result.predictions[:, 1:], expected[:, 1:], 1e-8)
    assert_close(result.predictions[:, 0], expected[:, 0], 1e-8)


def test_pure_noise():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 100)), rng.normal(size=40)
    result = xpcv.cross_validate(X, y, 8)
    assert result.select() == 0
    assert "No model beats the training mean" in repr(result)
    assert xpcv.repeated_double_cv(X, y, 8, repeats=5).nested_q2 < 0.05


@pytest.mark.parametrize("rule", ["min", "one-se", "one-sigma", "first-min", "plateau"])
def test_the_smallest_of_equal_counts_wins(rule):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 6))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xpcv.RankWarning)
            result = xpcv.cross_validate(X, X[:, 0] - X[:, 1], 4, model="pcr")
        assert result.select(rule) <= 2
        assert result.select("min") == 2
    X, labels = classes(spread=5)
    result = xpcv.cross_validate_classes(X, labels, 4)
    assert result.error_rate[2:].tolist() == [0, 0, 0]
    assert result.select() == result.select("min") == np.argmax(result.error_rate == 0)


@pytest.mark.parametrize("model", ["pls", "pca"])
def test_signs_follow_one_rule(model):
    X, y = regression(20, 8)
    order = np.random.default_rng(0).permutation(20)
    fitted = [
        xpcv.fit(own, None if model == "pca" else response, 4, model=model)
        for own, response in ((X, y), (-X, y), (X[order], y[order]))
    ]
    weights = fitted[0].weights
    assert (weights.max(axis=0) > -weights.min(axis=0)).all()
    for other in fitted[1:]:
        assert_close(other.weights, weights)
    assert_close(xpcv.pv_set(-X, y, 4, model="pcr").D, xpcv.pv_set(X, y, 4, model="pcr").D)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_uniform_and_negative_weights(name):
    X, y = regression(20, 6)
    for value in (1, 5):
        assert (
            FUNCTIONS[name](X, y, sample_weight=np.full(20, value)) == FUNCTIONS[name](X, y)
        ).all()
    with pytest.raises(ValueError, match=r"sample_weight is -1\.0 at row 3"):
        FUNCTIONS[name](X, y, sample_weight=np.where(np.arange(20) == 3, -1, 1))


@pytest.mark.parametrize("scale", [False, True])
def test_zero_weight_leaves_the_row_out(scale):
    X, y = regression(20, 6)
    weights, labels = np.arange(20) > 0, np.arange(20) % 4
    with_zero = xpcv.cross_validate(X, y, 3, cv=labels, scale=scale, sample_weight=weights)
    without = xpcv.cross_validate(X[1:], y[1:], 3, cv=labels[1:], scale=scale)
    assert_close(with_zero.predictions[:, 1:], without.predictions)
    for name in ("rmse", "q2", "sep"):
        assert_close(getattr(with_zero, name), getattr(without, name))
    model, smaller = (
        xpcv.fit(X, y, 3, scale=scale, sample_weight=weights),
        xpcv.fit(X[1:], y[1:], 3, scale=scale),
    )
    assert_close(model.standard_error(X), smaller.standard_error(X))
    assert_close(model.distances(X).q_limit, smaller.distances(X).q_limit)
    assert_close(
        xpcv.jackknife(X, y, 2, sample_weight=weights).pvalue,
        xpcv.jackknife(X[1:], y[1:], 2).pvalue,
    )
    with pytest.raises(ValueError, match="no training row with a positive sample_weight"):
        xpcv.cross_validate(X, y, 2, cv=labels, sample_weight=labels == 0)


@pytest.mark.parametrize("folds", [60, 20])
@pytest.mark.parametrize("form", [forms.FactorForm, forms.GramForm, forms.DiagonalForm])
def test_principal_components_of_dependent_columns(only_forms, form, folds):
    only_forms(form)
    rng, labels = np.random.default_rng(0), np.arange(60) % folds
    steep = rng.normal(size=(60, 8)) * 10.0 ** -np.arange(8) @ rng.normal(size=(8, 14))
    options = {"model": "pcr", "scale": True}
    response = rng.normal(size=60)
    found = xpcv.cross_validate(steep, response, 6, cv=labels, method=form.method, **options)
    assert_close(found.predictions, plain.cross_validate(steep, response, 6, labels, **options))
