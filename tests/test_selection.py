from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import xpcv
from xpcv._methods import selection

from .helpers import regression


@pytest.fixture(scope="module")
def result(tecator):
    return xpcv.cross_validate(tecator.X, tecator.y, 20, cv=7)


@pytest.mark.parametrize("parsimony", [0, 0.5, 1, 2])
def test_one_se_is_equation_7(result, tecator, parsimony):
    squares = (result.predictions - tecator.y) ** 2
    mse = np.array([squares[:, result.folds == k].mean(axis=1) for k in range(7)])
    mean, best = mse.mean(axis=0), mse.mean(axis=0).argmin()
    limit = mean[best] + parsimony * mse[:, best].std(ddof=1) / np.sqrt(7)
    assert result.select(parsimony=parsimony) == min([best, *np.flatnonzero(mean < limit)])


def test_rounding_decides_no_tie_of_error_rates():
    wrong = np.random.default_rng(0).integers(0, 3, (2000, 4, 2))  # (cases, folds, counts)
    mean, se = selection.fold_statistics(1.0 * wrong, np.full((2000, 4), 6.0), 1, False)
    ties = 0
    for own, chosen in zip(wrong, selection.by_folds("one-se", mean, se, 1, 2e-16)):
        gap = Fraction(int(own[:, 0].sum() - own[:, 1].sum()), 4)
        variance = Fraction(int(np.sum((4 * own[:, 1] - own[:, 1].sum()) ** 2)), 16 * 12)
        ties += gap > 0 and gap**2 == variance
        assert chosen == (gap > 0 and gap**2 >= variance)
    assert ties > 20


def test_rules_of_the_curve(result):
    assert result.select("min") == result.rmse.argmin()
    first = result.select("first-min")
    assert (np.diff(result.rmse[: first + 1]) < 0).all()
    assert result.rmse[first + 1] >= result.rmse[first]
    assert type(first) is int


@pytest.mark.parametrize(
    ("rmse", "expected"),
    [
        ([5, 2.18, 1.33, 0.167, 0.151, 0.137, 0.138, 0.138], 3),  # Faber & Bro's two examples.
        ([5, 2.18, 1.69, 0.832, 0.088, 0.092, 0.095, 0.095], 4),
        ([5, 2, 1.95, 1, 0.99, 0.98], 3),  # Two close values are not yet a plateau.
        ([5, 3, 1], 2),
    ],
)
def test_plateau(rmse, expected):
    assert (
        selection.Rule("plateau").count(
            selection.Curves(np.square(rmse)[None], np.ones(1), 1e-16, samples=30)
        )
        == expected
    )


def test_one_response_or_all():
    X, Y = regression(40, 12, 2)
    Y[:, 1] = 1000 * np.random.default_rng(0).normal(size=40)
    result = xpcv.cross_validate(X, pd.DataFrame(Y, columns=["fat", "noise"]), 5, model="pls1")
    assert result.select("min", response="fat") == result.select("min", response=0) > 0
    assert result.select("min") == result.select("min", response="noise")
    with pytest.raises(ValueError, match=r"response='oil'.*fat, noise"):
        result.select(response="oil")


def test_one_test_set_has_no_standard_error():
    X, y = regression(30, 8)
    result = xpcv.cross_validate(X, y, 4, cv=[(range(20), range(20, 30))])
    assert "Chosen by min" in repr(result)
    with pytest.raises(ValueError, match="1 test set"):
        result.select("one-se")
    with pytest.raises(ValueError, match=r"rule='best'.*'one-se'"):
        result.select("best")
