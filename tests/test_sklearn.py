import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from chemotools.derivative import SavitzkyGolay
from chemotools.scatter import StandardNormalVariate
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import xpcv
from xpcv.sklearn import PCRegressionCV, PLSClassifierCV, PLSRegressionCV

from .helpers import assert_close, classes, regression


@pytest.mark.filterwarnings("ignore::xpcv.DataWarning")
@parametrize_with_checks([PLSRegressionCV(), PCRegressionCV(), PLSClassifierCV()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_count_is_that_of_cross_validation(tecator):
    X, y = tecator.X, tecator.y
    fitted = PLSRegressionCV(rule="min").fit(X, y, groups=tecator.groups)
    assert fitted.n_components_ == xpcv.cross_validate(X, y, 20, groups=tecator.groups).select(
        "min"
    )
    assert_close(
        fitted.predict(X),
        PLSRegression(fitted.n_components_, scale=False).fit(X, y).predict(X),
        1e-8,
    )
    assert_close(
        X @ fitted.coef_ + fitted.intercept_, pickle.loads(pickle.dumps(fitted)).predict(X)
    )


def test_a_pipeline_with_chemotools_and_groups(tecator):
    steps = (SavitzkyGolay(window_length=7, polyorder=2, deriv=2), StandardNormalVariate())
    pipeline = make_pipeline(*steps, PLSRegressionCV()).fit(
        tecator.X, tecator.y, plsregressioncv__groups=tecator.groups
    )
    folds = pipeline[-1].cv_result_.folds
    assert all(len(set(folds[tecator.groups == g])) == 1 for g in tecator.groups)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(*steps, PLSRegressionCV().set_fit_request(groups=True))
        scores = cross_val_score(
            routed, tecator.X, tecator.y, cv=GroupKFold(3), params={"groups": tecator.groups}
        )
    assert scores.min() > 0.97


def test_the_classifier():
    X, codes = classes(spread=2)
    labels = np.array(["x", "y", "z"])[codes]
    assert (PLSClassifierCV().fit(X, labels).predict(X) == labels).all()


def test_pandas_rows_are_aligned():
    X, y = regression(30, 5)
    assert_close(
        PCRegressionCV().fit(pd.DataFrame(X), pd.Series(y)[::-1]).coef_,
        PCRegressionCV().fit(X, y).coef_,
    )


@pytest.mark.parametrize(
    "splitter", [xpcv.KFold(4), xpcv.Venetian(4), xpcv.MonteCarlo(4), xpcv.Bootstrap(4)], ids=repr
)
def test_splitters_serve_scikit_learn(splitter):
    X, y = regression(30, 8)
    ours = xpcv.cross_validate(X, y, 3, cv=splitter)
    search = GridSearchCV(
        PLSRegression(scale=False),
        {"n_components": [3]},
        cv=splitter,
        scoring="neg_mean_squared_error",
    )
    by_fold = [
        np.mean((y[ours.rows] - ours.predictions[3])[ours.folds == k] ** 2) for k in range(4)
    ]
    assert search.fit(X, y).best_score_ == pytest.approx(-np.mean(by_fold))
    if len(ours.rows) == 30:
        assert_close(
            cross_val_predict(PLSRegression(3, scale=False), X, y, cv=splitter), ours.predictions[3]
        )
