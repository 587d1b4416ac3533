import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse

import xpcv
from xpcv._engine import secular
from xpcv.datasets import simulate_pca

from . import plain, plain_pca
from .helpers import assert_close, ill_conditioned, regression

METHODS = {
    "rkf": {"scheme": "rkf"},
    "cekf": {"scheme": "cekf"},
    "cekf-meda": {"scheme": "cekf-meda"},
    "tri": {},
    "pmp": {"imputation": "pmp"},
    "tsr": {"imputation": "tsr"},
    "iterative": {"imputation": "iterative", "max_iter": 4},
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(
    ("n", "p", "folds", "column_groups"),
    [(12, 7, 12, 7), (16, 8, 3, 3), (9, 13, 9, 4), (10, 12, 4, 12)],
)
def test_closed_forms_equal_the_papers_loops(name, n, p, folds, column_groups, scale):
    X, rows, columns = regression(n, p)[0], np.arange(n) % folds, np.arange(p) % column_groups
    expected = plain_pca.press(X, 3, name, rows, columns, scale, METHODS[name].get("max_iter"))
    for method in ["auto", "factor", "covariance"] + ([] if scale else ["kernel"]):
        options = {"cv": rows, "column_groups": columns, "scale": scale, "method": method}
        result = xpcv.pca_cross_validate(X, 3, **options, **METHODS[name])
        assert_close(result.press_by_variable, expected)
        assert_close(result.press, expected.sum(axis=1))


@pytest.mark.parametrize("column_groups", [None, 3])
@pytest.mark.parametrize("name", ["iterative", "tsr"])
def test_every_library(on, name, column_groups):
    X = simulate_pca(1, n_samples=12)
    result = xpcv.pca_cross_validate(on(X), 2, imputation=name, column_groups=column_groups)
    expected = plain_pca.press(X, 2, name, np.arange(12), np.arange(10) % (column_groups or 10))
    assert_close(on.back(result.press_by_variable), expected)


def test_ckf_holds_no_row_out():
    X = regression(12, 6)[0]
    assert_close(
        xpcv.pca_cross_validate(X, 3, scheme="ckf").press_by_variable,
        plain_pca.press(X, 3, "tri", None, np.arange(6)),
    )


@pytest.mark.parametrize("data_set", [1, 3])
def test_wold(on, data_set):
    X = simulate_pca(data_set, n_samples=30)[:, :14]
    result = xpcv.pca_cross_validate(on(X), 2, scheme="wold")
    assert_close(on.back(result.statistic)[1:], plain_pca.wold(X, 2), 1e-7)


@pytest.mark.parametrize(("n", "p", "folds", "column_groups"), [(14, 6, 14, 6), (8, 15, 4, 5)])
def test_eastment_krzanowski(on, n, p, folds, column_groups):
    X, rows = regression(n, p)[0], np.arange(n) % folds
    result = xpcv.pca_cross_validate(
        on(X), 3, scheme="eastment-krzanowski", cv=rows, column_groups=column_groups
    )
    press, W = plain_pca.eastment_krzanowski(X, 3, rows, np.arange(p) % column_groups)
    assert_close(on.back(result.press), press)
    assert_close(on.back(result.statistic)[1:], W)


@pytest.mark.parametrize(
    "name", ["sim1", "sim3", "sim3_grouped", "oliveoil", "gasoline67", "gasoline"]
)
def test_equals_the_meda_toolbox(reference, name):
    expected = reference.expected(f"meda_{name}")
    X = expected["X"] if "X" in expected else reference.data("gasoline")["X"]
    keys = [key for key in expected if key.endswith("_press")]
    assert len(keys) >= 6
    for key in keys:
        scheme, scaling, _ = key.split("_")
        options = {"scheme": scheme.replace("cekf", "cekf-meda"), "scale": scaling == "auto"}
        if "row_group" in expected:
            options |= {"cv": expected["row_group"], "column_groups": expected["col_group"]}
        result = xpcv.pca_cross_validate(X, len(expected[key]) - 1, **options)
        np.testing.assert_allclose(result.press, expected[key], rtol=1e-9)
        np.testing.assert_allclose(result.press_by_variable, expected[f"{key}_var"], rtol=1e-8)


@pytest.mark.long
def test_selection_rules():
    X = simulate_pca(3)
    counts = {
        scheme: xpcv.pca_cross_validate(X, 20, scheme=scheme).select()
        for scheme in ("ekf", "cekf", "wold", "eastment-krzanowski")
    }
    assert counts == {"ekf": 12, "cekf": 12, "wold": 6, "eastment-krzanowski": 6}
    rkf = xpcv.pca_cross_validate(X, 20, scheme="rkf")
    gains = -np.diff(rkf.press) / rkf.press[0]
    assert rkf.select() == np.argmax(gains < 0.01) == 12
    assert rkf.select(threshold=0.06) == np.argmax(gains < 0.06)


def _awkward(case):
    rng = np.random.default_rng(0)
    design = scipy.linalg.hadamard(16)[:, 1:7].astype(float)
    return {
        "repeated eigenvalues": design * [3, 3, 3, 2, 2, 1],
        "all eigenvalues equal": design,
        "zero scores": np.vstack(
            [np.diag([4.0, 3, 2, 1.5, 1]), -np.diag([4.0, 3, 2, 1.5, 1]), np.zeros((1, 5))]
        ),
        "duplicate rows": np.repeat(rng.normal(size=(7, 30)), 2, axis=0),
        "rank deficient": rng.normal(size=(40, 4)) @ rng.normal(size=(4, 9)),
        "graded": ill_conditioned(30, 50, 8)[0],
    }[case]


@pytest.mark.parametrize(
    "case",
    [
        "repeated eigenvalues",
        "all eigenvalues equal",
        "zero scores",
        "duplicate rows",
        "rank deficient",
        "graded",
    ],
)
def test_the_secular_equation_gives_each_folds_eigenvectors(case):
    """Where eigenvalues tie any basis of their space is right, so test the defining equations."""
    X = _awkward(case)
    X = X - X.mean(axis=0)
    U, s, _ = np.linalg.svd(X, full_matrices=False)
    k = int((s > 1e-12 * s[0]).sum())
    poles = s[:k] ** 2 * (1 - 4e-15 * np.arange(k))
    z = U[:, :k] * s[:k] * np.sqrt(len(X) / (len(X) - 1))
    with np.errstate(all="ignore"):
        _, vectors, error = secular.downdate(np, poles, z, 4)
    assert error.max() < 1e-9
    for row, own in zip(z, vectors):
        matrix = np.diag(poles) - np.outer(row, row)
        assert_close(own @ own.T, np.eye(4), 1e-12)
        assert_close(own @ matrix, np.linalg.eigvalsh(matrix)[:-5:-1, None] * own, 1e-12)


def test_the_secular_equation_converges_beside_an_axis_that_a_row_hardly_has():
    """Such a root lies near a pole of little weight, as it does for one in 400 of these rows."""
    rng = np.random.default_rng(0)
    for _ in range(200):
        X = rng.normal(size=(24, 8)) * rng.uniform(0.2, 3, 8) * rng.uniform(0.3, 1.5, (24, 1))
        U, s, _ = np.linalg.svd(X, full_matrices=False)
        z = U * s
        _, vectors, error = secular.downdate(np, s**2, z, 4)
        exact = np.linalg.eigh(np.diag(s**2) - z[:, :, None] * z[:, None, :])[1].mT[:, :-5:-1]
        assert error.max() < 1e-9
        assert_close(vectors * np.sign(np.vecdot(vectors, exact))[..., None], exact, 1e-9)


@pytest.mark.parametrize("options", [{}, {"center": False}, {"sample_weight": np.arange(70) % 3}])
@pytest.mark.parametrize(
    "case", ["wide", "tall", "duplicate rows", "rank deficient", "extreme row"]
)
@pytest.mark.host
def test_leave_one_out_pcr_from_one_decomposition(monkeypatch, case, options):
    X, y = ill_conditioned(70, 60 if case == "tall" else 90, 6)
    if case == "duplicate rows":
        X[35:] = X[:35]
    elif case == "rank deficient":
        X = X[:, :8] @ np.random.default_rng(0).normal(size=(8, 90))
    elif case == "extreme row":
        X[1] += 1e3 * np.random.default_rng(0).normal(size=90)
    calls, downdate = [], secular.downdate
    monkeypatch.setattr(secular, "downdate", lambda *a: calls.append(1) or downdate(*a))
    result = xpcv.cross_validate(X, y, 6, model="pcr", cv="loo", groups=False, **options)
    assert calls
    for row in (0, 1, 2, 40):
        expected = plain.predict(
            X, y, np.delete(np.arange(70), row), [row], 6, model="pcr", **options
        )
        assert_close(result.predictions[:, [row]], expected, 1e-8)


def test_the_secular_equation_in_every_library(on):
    X, y = regression(60, 70)
    result = xpcv.cross_validate(on(X), y, 2, model="pcr", cv="loo", method="factor")
    assert_close(
        on.back(result.predictions)[:, :1],
        plain.predict(X, y, np.arange(1, 60), [0], 2, model="pcr"),
    )


@pytest.mark.parametrize("column_groups", [None, 2])
def test_tsr_with_every_component_is_a_regression_on_the_other_variables(column_groups):
    X = regression(20, 4)[0]
    result = xpcv.pca_cross_validate(X, 4, imputation="tsr", column_groups=column_groups)
    others = [1, 3] if column_groups else [1, 2, 3]
    assert_close(
        result.press_by_variable[4, 0],
        xpcv.cross_validate(X[:, others], X[:, 0], len(others), cv="loo").press[-1],
    )


@pytest.mark.parametrize("imputation", ["tri", "iterative", "pmp"])
@pytest.mark.parametrize("column_groups", [None, 2])
def test_a_variable_that_the_model_captures_wholly_is_estimated_by_its_mean(
    imputation, column_groups
):
    result = xpcv.pca_cross_validate(
        regression(20, 4)[0], 4, imputation=imputation, column_groups=column_groups
    )
    assert_close(result.press_by_variable[4], result.press_by_variable[0])


@pytest.mark.parametrize(
    "options", [*METHODS.values(), {"scheme": "wold"}, {"scheme": "eastment-krzanowski"}]
)
@pytest.mark.parametrize("scale", [False, True])
def test_a_constant_column_has_no_error(options, scale):
    X = regression(15, 6)[0]
    X[:, 2] = 0.7
    result = xpcv.pca_cross_validate(X, 3, scale=scale, **options)
    assert np.isfinite(result.press).all()
    assert result.press_by_variable[:, 2].max() < 1e-25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "loo"}, "scheme='loo'"),
        ({"scheme": "cekf", "imputation": "tsr"}, "imputation does not apply"),
        ({"scheme": "wold", "cv": 5}, "cv does not apply"),
        ({"max_iter": 5}, "max_iter=5"),
        ({"column_groups": [0, 1]}, r"shape \(2,\).*4 columns"),
        ({"column_groups": 5}, "column_groups=5"),
        ({"scheme": "eastment-krzanowski", "n_components": 4}, "at most 3"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        xpcv.pca_cross_validate(regression(10, 4)[0], **options)


@pytest.mark.parametrize(
    ("method", "steps"),
    [("tri", None), ("iterative", 3), ("iterative", None), ("pmp", None), ("tsr", None)],
)
@pytest.mark.parametrize("n", [12, 60])
def test_impute_any_pattern(on, method, steps, n):
    X = simulate_pca(3, n_samples=n + 6) * np.arange(1, 28) + 5
    train, new = X[:n], X[n:]
    missing = np.random.default_rng(0).random(new.shape) < 0.3
    missing[0], missing[1] = False, True
    model = xpcv.fit(on(train), None, 4, model="pca", scale=True)
    filled = on.back(
        model.impute(on(np.where(missing, np.nan, new)), method, n_components=3, max_iter=steps)
    )
    mean, sd = train.mean(axis=0), train.std(axis=0, ddof=1)
    assert (filled[~missing] == new[~missing]).all()
    assert_close(filled[1], mean)
    for row in range(2, 6):
        expected = plain_pca.impute(
            (train - mean) / sd, (new[row] - mean) / sd, missing[row], 3, method, steps
        )
        assert_close(filled[row], expected * sd + mean)


def test_impute_takes_masks_frames_and_sparse_training_data():
    X = simulate_pca(1, n_samples=30)
    gaps, names = np.where(np.eye(30, 10), np.nan, X), list("abcdefghij")
    model = xpcv.fit(pd.DataFrame(X, columns=names), None, 3, model="pca")
    filled = model.impute(gaps)
    assert_close(model.impute(np.ma.masked_array(X, np.eye(30, 10))), filled)
    assert_close(
        model.impute(pd.DataFrame(gaps, columns=names)[names[3:] + names[:3]]),
        np.roll(filled, -3, axis=1),
    )
    assert_close(xpcv.fit(scipy.sparse.csr_array(X), None, 3, model="pca").impute(gaps), filled)
    with pytest.raises(ValueError, match="inf at row 0, column 0"):
        model.impute(np.nan_to_num(gaps, nan=np.inf))
    with pytest.raises(ValueError, match="needs a 'pca' model"), warnings.catch_warnings():
        xpcv.fit(X, X[:, 0], 2).impute(gaps)


@pytest.mark.parametrize(
    ("data_set", "rank", "p"), [(1, 4, 10), (2, 8, 10), (3, 12, 27), (4, 15, 50)]
)
def test_simulations(data_set, rank, p):
    assert np.linalg.matrix_rank(simulate_pca(data_set, 0)) == rank
    assert_close(simulate_pca(data_set, 0.25, n_samples=20_000).var(axis=0), np.ones(p), 0.05)
