"""Each of several responses with its own model, count and rows equals that response alone."""

import numpy as np
import pandas as pd
import pytest

import xpcv
from xpcv.preprocess import MSC, SNV
from xpcv.sklearn import PLSRegressionCV

from .helpers import assert_close, regression

pytestmark = pytest.mark.filterwarnings("ignore:.* is missing in:xpcv.DataWarning")
X, Y = regression(50, 14, 3)
X += 20 * np.arange(14)  # A shape for MSC to go by.
(X, NEW), (Y, NEW_Y) = np.split(X, [40]), np.split(Y * [1, 100, 0.01], [40])
Y[:, 2] += X[:, 0]
GAPPY, FOLDS = np.where(np.arange(40)[:, None] % 7 == [0, 3, 9], np.nan, Y), np.arange(40) % 5
CASES = [(Y, {}), (GAPPY, {"missing": "skip", "scale": True, "preprocess": MSC()})]


@pytest.mark.parametrize(("y", "options"), CASES, ids=["whole", "gaps"])
def test_a_fit(on, y, options):
    model = xpcv.fit(on(X), y, model="pls1", cv=FOLDS, **options)
    interval = model.prediction_interval(on(NEW), reference_variance=[0, 1, 0])
    assert len(set(model.counts)) > 1
    for j, column in enumerate(y.T):
        rows = ~np.isnan(column)
        alone = xpcv.fit(X[rows], column[rows], cv=FOLDS[rows], **options)
        count = alone.n_components
        assert model.counts[j] == count
        for name, before in {"predict": [NEW], "leverage": [NEW], "coef": [], "vip": []}.items():
            found = getattr(model, name)(*map(on, before))
            assert_close(on.back(found)[..., j], getattr(alone, name)(*before))
        assert_close(model.predict(NEW, 1)[:, j], alone.predict(NEW, 1))
        assert_close(on.back(model.scores)[rows, :count, j], alone.scores)
        assert_close(
            on.back(interval.low)[:, j],
            alone.prediction_interval(NEW, reference_variance=j % 2).low,
        )
        assert_close(
            model.evaluate(NEW, NEW_Y).rmsep[-1, j], alone.evaluate(NEW, NEW_Y[:, j]).rmsep[-1]
        )
        assert_close(model.distances(NEW).q[: count + 1, :, j], alone.distances(NEW).q)
    assert "left out" not in model.outliers().grade


@pytest.mark.parametrize(("y", "options"), CASES, ids=["whole", "gaps"])
def test_cross_validation(on, y, options):
    found = xpcv.cross_validate(on(X), y, 6, model="pls1", cv=FOLDS, **options)
    for j, column in enumerate(y.T):
        rows = ~np.isnan(column)
        alone = xpcv.cross_validate(X[rows], column[rows], 6, cv=FOLDS[rows], **options)
        assert_close(on.back(found.predictions)[:, rows, j], alone.predictions)
        assert_close(on.back(found.q2)[:, j], alone.q2)
        assert found.select_each("min")[j] == found.select("min", response=j) == alone.select("min")
    assert f"{found.select_each()[1]} for y[1]" in repr(found)


@pytest.mark.parametrize("steps", [None, {"raw": None, "snv": SNV()}])
@pytest.mark.parametrize("y", [Y, GAPPY], ids=["whole", "gaps"])
def test_double_cv(on, y, steps):
    options = {"repeats": 2, "missing": "skip", "preprocess": steps}
    found = xpcv.repeated_double_cv(on(X), y, 6, model="pls1", **options)
    for j, column in enumerate(y.T):
        alone = xpcv.repeated_double_cv(X, column, 6, **options)
        assert found.n_final[j] == found.model.counts[j] == alone.n_final
        assert_close(on.back(found.nested_rmse_interval)[:, j], alone.nested_rmse_interval)
        assert_close(found.model.predict(NEW)[:, j], alone.model.predict(NEW))
    assert found.compare(found, response=1).pvalue == 1


def test_the_estimator_and_given_counts():
    fitted, model = PLSRegressionCV(model="pls1").fit(X, Y), xpcv.fit(X, Y, model="pls1")
    assert fitted.n_components_ == model.counts
    assert_close(fitted.predict(NEW), model.predict(NEW))
    assert_close(NEW @ fitted.coef_.T + fitted.intercept_, model.predict(NEW))
    for options in ({"model": "pls1"}, {}):
        with pytest.raises(ValueError, match="one for each of several responses"):
            xpcv.fit(X, Y, [1, 2], **options)


def test_the_warning_names_the_response():
    with pytest.warns(xpcv.DataWarning) as caught:
        xpcv.fit(X, pd.DataFrame(GAPPY, columns=list("abc")), 2, model="pls1", missing="skip")
    assert [str(own.message)[:17] for own in caught] == ["a is missing in 6", "b is missing in 6"]
