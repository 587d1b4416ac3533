"""Factors of the columns: Pareto scaling, chosen variables, and subsets that differ by split."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import xpcv
from xpcv._batch.arguments import Options, open_problem
from xpcv._batch.batch import Batch
from xpcv._batch.losses import loss_sums
from xpcv._batch.solver import Solver
from xpcv._splitting.subsets import Subsets

from . import plain
from .helpers import assert_close, classes, regression

KEPT = np.array([1, 2, 5, 8, 9, 11])


@pytest.mark.parametrize("unit", [1, 1e-80, 1e80])
@pytest.mark.parametrize("shape", [(20, 30), (80, 6)])
def test_pareto_scaling_is_exact_within_folds(on, shape, unit):
    X, y = regression(*shape)
    X, labels = X * np.geomspace(1, 1e3, shape[1]) * unit, np.arange(len(X)) % 4
    X[:, 3] = unit
    found = xpcv.cross_validate(on(X), y, 3, cv=labels, scale="pareto").predictions
    assert_close(on.back(found), plain.cross_validate(X, y, 3, labels, scale="pareto"))


@pytest.mark.parametrize("unit", [1, 1e30])
def test_a_pareto_model_is_that_of_the_scaled_columns(unit):
    X, y = regression(25, 8)
    X *= unit
    roots = np.sqrt(X.std(axis=0, ddof=1))
    model, by_hand = xpcv.fit(X, y, 3, scale="pareto"), xpcv.fit(X / roots, y, 3)
    assert_close(model.x_scale, roots)
    assert_close(model.scores, by_hand.scores)
    assert_close(model.distances(X).q, by_hand.distances(X / roots).q)
    assert_close(model.predict(X), by_hand.predict(X / roots))


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("scale", [False, True, "pareto"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("n", "folds"), [(10, 5), (60, 4), (60, 60)])
def test_variables_equal_dropping_the_others(n, folds, store, scale, model):
    X, y = regression(n, 12)
    X[:, 0] *= 1e25  # What is left out sets no scale.
    options = {"model": model, "scale": scale}
    found = xpcv.cross_validate(store(X), y, 4, cv=np.arange(n) % folds, variables=KEPT, **options)
    expected = plain.cross_validate(X[:, KEPT], y, 4, np.arange(n) % folds, **options)
    assert_close(found.predictions, expected)
    fitted = xpcv.fit(store(X), y, 4, variables=KEPT, **options)
    smaller = xpcv.fit(X[:, KEPT], y, 4, **options)
    assert not np.delete(fitted.coef(), KEPT).any()
    assert_close(fitted.coef()[KEPT], smaller.coef())
    assert_close(fitted.predict(X), smaller.predict(X[:, KEPT]))
    assert_close(fitted.distances(X).q, smaller.distances(X[:, KEPT]).q)
    if model == "pls":
        assert_close(fitted.vip()[KEPT], smaller.vip())


def test_variables_as_a_mask_positions_or_labels():
    X, y = regression(20, 12)
    named, by_wavelength = (
        pd.DataFrame(X, columns=own) for own in (list("abcdefghijkl"), 900 + np.arange(12))
    )
    mask, expected = np.isin(np.arange(12), KEPT), xpcv.fit(X, y, variables=KEPT).coef()
    for frame, chosen in (
        (X, mask),
        (X, KEPT.tolist()),
        (named, KEPT[::-1]),
        (named, named.columns[KEPT]),
        (named, pd.Series(mask, named.columns)[::-1]),
        (by_wavelength, 900 + KEPT),
    ):
        assert_close(xpcv.fit(frame, y, variables=chosen).coef(), expected)


def test_variables_in_the_other_functions():
    X, labels = classes(p=12)
    y = X[:, 1] + labels
    for run in (
        lambda X, **k: xpcv.cross_validate_classes(X, labels, 3, **k).error_rate,
        lambda X, **k: xpcv.fit_classifier(X, labels, 3, **k).decision_function(X),
        lambda X, **k: xpcv.repeated_double_cv(X, y, 3, repeats=2, **k).sep,
        lambda X, **k: xpcv.permutation_test(X, y, 3, n_permutations=5, **k).null,
        lambda X, **k: xpcv.cv_plus(X, y, 3, **k).residuals,
    ):
        assert_close(run(X, variables=KEPT), run(X[:, KEPT]))


@pytest.mark.parametrize("method", ["factor", "covariance"])
@pytest.mark.parametrize("scale", [False, "pareto"])
@pytest.mark.parametrize("model", ["pls", "pcr"])
def test_each_split_has_its_own_subset(on, model, scale, method):
    X, y = regression(30, 9)
    labels, subsets = np.arange(30) % 6, np.random.default_rng(0).random((3, 9)) < 0.7
    with open_problem(on(X), y, model, Options(scale=scale, method=method)) as problem:
        batch = Batch.of(
            problem.splits(labels), subsets=Subsets.of(subsets), subset_of=np.arange(6) % 3
        )
        with Solver(problem, 3) as solver:
            found = loss_sums(solver, batch)[:, 0, 0, :, 0]
    for k in range(6):
        test, own = np.flatnonzero(labels == k), X[:, subsets[k % 3]]
        expected = plain.predict(own, y, labels != k, test, 3, model=model, scale=scale)
        assert_close(found[k], ((expected - y[test]) ** 2).sum(axis=1))
