import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter

import xpcv
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay

from .helpers import assert_close, regression

WINNERS = {"sg722+snv", "sg922+snv"}


def grid():
    """The 17 candidates of Kucheryavskiy et al.'s Table 1."""
    filters = {f"sg{w}{d}{d}": SavitzkyGolay(w, d, d) for d in (1, 2) for w in (3, 5, 7, 9)}
    return {
        "snv": SNV(),
        **filters,
        **{f"{name}+snv": Chain(step, SNV()) for name, step in filters.items()},
    }


def test_steps_in_every_library(on, tecator):
    X = tecator.X[:8]
    assert_close(
        on.back(SNV()(on(X))),
        (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True),
    )
    assert_close(on.back(SavitzkyGolay(7, 3, 2, 2.0)(on(X))), savgol_filter(X, 7, 3, 2, 2.0))
    for reference in (None, tecator.X[9]):
        slope, offset = np.polyfit(X.mean(axis=0) if reference is None else reference, X.T, 1)
        assert_close(on.back(MSC(reference)(on(X))), ((X.T - offset) / slope).T)
    assert (
        on.back(Chain(SavitzkyGolay(5, 2), MSC(), SNV())(on(X.astype(np.float32)))).dtype
        == np.float32
    )


@pytest.mark.parametrize("arguments", [(1, 0, 0), (3, 1, 1), (9, 2, 0), (11, 4, 3)])
def test_savitzky_golay_equals_scipy(arguments):
    X = regression(4, 11)[0]
    assert_close(SavitzkyGolay(*arguments)(X), savgol_filter(X, *arguments, mode="interp"))


def test_a_huge_cell_stays_out_of_the_results_that_give_it_no_weight():
    """The taps are (5, 0, -3, -4, -3, 0, 5) / 42."""
    X = regression(1, 21)[0].repeat(2, axis=0)
    X[1, 10] = 1e15
    clean, spoilt = SavitzkyGolay(7, 2, 2)(X)[:, [8, 12]]
    assert_close(spoilt, clean)


def test_labels_are_kept():
    frame = pd.DataFrame(regression(3, 4)[0], list("abc"), list("wxyz"))
    assert [list(axis) for axis in SNV()(frame).axes] == [list("abc"), list("wxyz")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: SNV()(X), "Row 1 of X is constant"),
        (lambda X: MSC()(X), "Row 1 of X has no slope"),
        (lambda X: MSC([1, 2])(X), "reference has shape"),
        (lambda X: MSC(np.ones(5))(X), "reference spectrum is constant"),
        (lambda X: SavitzkyGolay(7, 2)(X), "window=7.*5 columns"),
        (lambda X: SavitzkyGolay(4, 2), "window=4.*odd"),
        (lambda X: SavitzkyGolay(5, 1, 2), "deriv=2"),
        (lambda X: Chain(SNV), r"such as SNV\(\)"),
    ],
)
def test_refusals(call, message):
    X = regression(3, 5)[0]
    X[1] = 0.1
    with pytest.raises((ValueError, TypeError), match=message):
        call(X)


@pytest.mark.parametrize(("folds", "key"), [("folds", "rmsecv"), ("folds_sorted", "rmsecv_sorted")])
def test_the_tecator_grid_equals_the_reference(reference, tecator, folds, key):
    expected = reference.expected("grid_tecator_fat")
    found = xpcv.search_preprocessing(
        tecator.X[:172], tecator.y[:172], grid(), 20, cv=expected[folds]
    )
    for name, curve in zip(expected["names"], expected[key]):
        assert_close(found.rmse[1:, found.names.index(name)], curve, 1e-8)


@pytest.mark.long
def test_the_papers_winners_by_both_kinds_of_validation(tecator):
    X, y = tecator.X[:172], tecator.y[:172]
    found = xpcv.search_preprocessing(X, y, grid(), 20, cv=np.arange(172) % 4)
    assert set(found.names[:2]) == WINNERS
    assert found.n_components[:2].tolist() == [8, 8]
    assert (np.diff(found.score) >= 0).all()
    by_pv = [
        xpcv.search_preprocessing(
            X, y, grid(), 20, cv=np.arange(172) % 4, validation="pv", rng=seed
        )
        for seed in range(20)
    ]
    assert sum(set(own.names[:2]) == WINNERS for own in by_pv) >= 19


def test_validation_by_pv_set_tests_one_model_on_the_treated_set(on):
    X, y = regression(20, 12)
    found = xpcv.search_preprocessing(on(X), y, {"snv": SNV(), "raw": None}, 3, validation="pv")
    pv = xpcv.pv_set(X, y, 3)
    assert_close(
        on.back(found.results["snv"].rmse), xpcv.fit(SNV()(X), y, 3).evaluate(SNV()(pv.X), y).rmsep
    )
    assert on.back(found.rmse).shape == (4, 2)


def test_candidates_cannot_harm_the_input_and_are_named_in_errors():
    X, y = regression(20, 6)
    before = X.copy()
    xpcv.search_preprocessing(X, y, {"in place": lambda X: np.negative(X, out=X)}, 2)
    assert (before == X).all()
    for step, message in (
        (lambda X: X[1:], "19 rows for 20"),
        (lambda X: X * np.nan, "Row 0 of X gets nan from the step"),
    ):
        with pytest.raises(ValueError, match=f"Candidate 'odd'.*{message}"):
            xpcv.search_preprocessing(X, y, {"odd": step}, 2)


@pytest.mark.parametrize(("window", "order"), [(51, 8), (101, 7), (201, 6), (31, 14)])
@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_long_windows_keep_polynomials_to_their_ends(window, order, deriv):
    polynomial = np.polynomial.Chebyshev(np.random.default_rng(0).normal(size=order + 1), (0, 399))
    x = polynomial(np.arange(400))[None]
    expected = polynomial.deriv(deriv)(np.arange(400))[None]
    assert_close(SavitzkyGolay(window, order, deriv)(x), expected, 1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("row", [lambda t: 0 * t + 0.3, lambda t: 5 + t / 7, lambda t: 0.1 * t * t])
@pytest.mark.parametrize("then", [SNV(), MSC(np.arange(30.0) % 7)])
def test_rounding_error_is_not_scaled_up_by_the_next_step(then, row, dtype):
    X = regression(6, 30)[0]
    X[2] = row(np.arange(30))
    with pytest.raises(ValueError, match="Row 2 of X"):
        Chain(SavitzkyGolay(7, 2, 2), then)(X.astype(dtype))


def test_nor_by_scaling():
    X, y = regression(20, 40)
    X[:, 20:] = np.sin(np.arange(20)) + X[:, :1]  # Only an offset differs here.
    model = xpcv.fit(X, y, 3, scale=True, preprocess=SavitzkyGolay(5, 2, 1))
    assert not model.coef()[23:].any()
    X[:, 20:] = X[:, :1]
    assert not SavitzkyGolay(5, 2, 1)(X)[:, 23:].any()


def test_msc_does_not_take_new_rows_as_their_own_reference():
    X, step = regression(20, 30)[0] + np.arange(30), MSC()
    step(X)
    with pytest.raises(ValueError, match=r"1 row.*MSC\(reference\)"):
        step(X[:1])
    with pytest.warns(xpcv.DataWarning, match="these 3 rows.*the 20"):
        step(X[:3])
