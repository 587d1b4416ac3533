"""A baseline under y, or one under X that is not centred away, costs no promised digit."""

import numpy as np
import pytest

import xpcv
from xpcv._batch import forms

from . import plain
from .helpers import (
    PROMISES,
    assert_close,
    assert_within,
    ill_conditioned,
    regression,
    smooth,
    well_fitted,
)


def check_first_fold(found, X, Y, labels, tolerance, **options):
    test = np.flatnonzero(labels == 0)
    expected = plain.predict(X, Y, np.flatnonzero(labels), test, len(found) - 1, **options)
    assert_within(found[:, test] / Y.std(axis=0), expected / Y.std(axis=0), tolerance)


@pytest.mark.parametrize("dtype", PROMISES)
@pytest.mark.parametrize("options", [{}, {"scale": True, "sample_weight": 1 + np.arange(150) % 3}])
@pytest.mark.parametrize("responses", [1, 3])
@pytest.mark.parametrize("baseline", [0, 3, 100])
def test_uncentred_leave_one_out_of_tall_spectra(
    on, monkeypatch, only_forms, baseline, responses, options, dtype
):
    """X'X and X'y must be rounded alike, or the baseline's share of y leaks into the rest."""
    only_forms(forms.DiagonalForm, forms.FactorForm)
    monkeypatch.setattr(forms.FactorForm, "suits", lambda job: job.careful)
    X, y = ill_conditioned(150, 40, 3)
    Y = np.column_stack([y, well_fitted(X, 2)])[:, :responses]
    X, Y, labels = (X + baseline).astype(dtype), Y + 100 * Y.std(axis=0), np.arange(150)
    (count, tolerance), options = PROMISES[dtype], options | {"center": False}
    found = xpcv.cross_validate(on(X), Y, count, cv=labels, **options).predictions
    check_first_fold(on.back(found), X, Y, labels, tolerance, **options)


def test_keeping_the_two_in_step_costs_no_digits_where_tiny_directions_fit_noise():
    X, y = ill_conditioned(600, 60, 20, seed=3)
    y, labels = y + y.std() * np.random.default_rng(0).normal(size=600), np.arange(600)
    found = xpcv.cross_validate(X, y, 10, cv=labels, method="covariance").predictions
    check_first_fold(found, X, y, labels, 1e-11)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("folds", [5, 215])
@pytest.mark.parametrize("mean", [100, 1e4])
def test_uncentred_models_are_held_to_the_sd_of_y_and_not_to_its_size(mean, folds, scale):
    data, labels = xpcv.datasets.load_tecator(), np.arange(215) % folds
    X, y, options = data.X.astype(np.float32), data.y + mean * data.y.std(), {"scale": scale}
    found = xpcv.cross_validate(
        X, y, 15, cv=labels, center=False, groups=False, **options
    ).predictions
    assert found.dtype == np.float32
    check_first_fold(found, X, y, labels, 5e-3, center=False, **options)


@pytest.mark.parametrize("shape", [(60, 200), (150, 40)])
@pytest.mark.parametrize("model", ["pls", "pls1", "pcr"])
@pytest.mark.parametrize("sign", [1, -1])
def test_float32_loses_only_the_last_digit_of_predictions_to_a_baseline(on, sign, model, shape):
    X, y = smooth(*shape)
    X, Y = X.astype(np.float32), np.column_stack([y / y.std(), well_fitted(X, 2)])
    weights, baselines = np.arange(len(X)) % 7, sign * np.array([1e4, 0, 3e3])
    raised = Y + baselines * (weights > 0)[:, None]  # Rows with no weight may hold anything.
    options = {"model": model, "sample_weight": weights, "cv": 5}
    found, expected = (
        on.back(xpcv.cross_validate(on(X), own, 12, **options).predictions) for own in (raised, Y)
    )
    assert_within(found - baselines, expected, 1e-3)


FUNCTIONS = {
    "coef": lambda X, y: xpcv.fit(X, y, 6).coef(),
    "predict": lambda X, y: xpcv.fit(X, y, 6).predict(X) / y.mean(),
    "jackknife": lambda X, y: xpcv.jackknife(X, y, 6).pvalue,
    "cv_plus": lambda X, y: (
        np.array([*xpcv.cv_plus(X, y, 6).prediction_interval(X, 0.8)]) / y.mean()
    ),
    "permutation_test": lambda X, y: xpcv.permutation_test(X, y, 6, n_permutations=5).null,
    "pv_set": lambda X, y: xpcv.pv_set(X, y, 6).D,
    "select_variables": lambda X, y: (
        xpcv.select_variables(X, y, xpcv.selectors.Intervals(3), 4).rmse
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_method_takes_a_y_whose_variation_float32_could_not_hold(name):
    X, y = regression(24, 30)
    X, y = X.astype(np.float32), y + 1e7
    assert_close(FUNCTIONS[name](X, y), FUNCTIONS[name](X.astype(float), y), 1e-4)


def test_rounding_errors_of_a_constant_response_are_not_scaled_up():
    X, Y = regression(20, 8, 3)
    X, Y[:, 1] = X.astype(np.float32), np.where(np.arange(20) % 2, 0.3, 0.1 + 0.2)
    with pytest.warns(xpcv.DataWarning, match="constant"):
        found = xpcv.cross_validate(X, Y, 3, scale_y=True).predictions
    expected = xpcv.cross_validate(X, Y[:, ::2], 3, scale_y=True).predictions
    assert_close(found[..., ::2], expected, 1e-5)
