import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import xpcv

from . import plain
from .helpers import assert_close, classes


@pytest.mark.parametrize("memory", [None, 60_000])
@pytest.mark.parametrize("model", ["pls1", "pls", "cpls", "pcr"])
def test_equals_the_argmax_of_refits(model, memory):
    X, codes = classes(30, 12, 5, spread=0.7)
    labels = np.arange(30) % 4
    backend = xpcv.Backend(memory=memory and memory * (1 if model == "pls1" else 3))
    result = xpcv.cross_validate_classes(
        X, codes, 4, model=model, cv=labels, decision="max", backend=backend
    )
    expected = plain.cross_validate(X, np.eye(5)[codes], 4, labels, model=model)
    assert (result.predictions[1:] == expected[1:].argmax(axis=2)).all()
    assert not result.predictions[0].any()  # The first of the equal classes.


def test_rates_equal_scikit_learn(on):
    X, codes = classes(40, 8, 4, spread=0.6)
    codes[:9] = 0
    result = xpcv.cross_validate_classes(on(X), on(codes), 3, cv=4)
    predicted = on.back(result.predictions)[2]
    assert on.back(result.error_rate)[2] == pytest.approx(
        1 - metrics.accuracy_score(codes, predicted)
    )
    assert on.back(result.balanced_error_rate)[2] == pytest.approx(
        1 - metrics.balanced_accuracy_score(codes, predicted)
    )
    assert (on.back(result.confusion(2)) == metrics.confusion_matrix(codes, predicted)).all()
    (negative, false), (missed, found) = metrics.multilabel_confusion_matrix(
        codes, predicted
    ).transpose(1, 2, 0)
    assert_close(on.back(result.sensitivity)[2], found / (found + missed))
    assert_close(on.back(result.specificity)[2], negative / (negative + false))
    assert result.select("min", balanced=True) == on.back(result.balanced_error_rate).argmin()


@pytest.mark.parametrize(
    "names", [["rape", "corn", "soy"], [2.5, -1.0, 7.0], [("b", 1), ("a", 1), ("c", 0)]]
)
def test_labels_of_any_type(names):
    X, codes = classes(spread=3)
    labels = [names[code] for code in codes]
    result = xpcv.cross_validate_classes(X, labels, 3, cv=5)
    assert result.classes.tolist() == sorted(names)
    assert result.classes[result.predictions[3]].tolist() == labels
    assert all(np.bincount(codes[result.folds == k]).tolist() == [3, 3, 3] for k in range(5))
    assert (
        xpcv.fit_classifier(X, pd.Series(labels, dtype="category"), 3).predict(X).tolist() == labels
    )


@pytest.mark.parametrize("model", ["pls1", "pls", "cpls"])
def test_a_class_of_one(model):
    X, labels = classes(21)[0], ["a"] * 10 + ["b"] * 10 + ["c"]
    with pytest.warns(xpcv.DataWarning, match="class 'c'") as caught:
        result = xpcv.cross_validate_classes(X, labels, 3, cv=3, model=model)
    assert len(caught) == 1
    assert result.confusion(2).sum(axis=1).tolist() == [10, 10, 1]
    assert (result.sensitivity[:, 2] == 0).all()


def test_a_classifier_is_the_regression_on_one_hot_labels(on):
    X, codes = classes()
    fitted = xpcv.fit_classifier(on(X), codes, 3, model="pls1", scale=True)
    rows = np.arange(len(X))
    expected = plain.predict(X, np.eye(3)[codes], rows, rows, 3, model="pls1", scale=True)[3]
    assert_close(on.back(fitted.decision_function(on(X))), expected)
    assert_close(X @ on.back(fitted.coef) + on.back(fitted.intercept), expected)
    assert (fitted.predict(on(X)) == expected.argmax(axis=1)).all()


def test_bad_labels():
    X = classes(6)[0]
    with pytest.raises(ValueError, match="one class a"):
        xpcv.cross_validate_classes(X, ["a"] * 6)
    with pytest.raises(ValueError, match=r"labels is missing \(None\) at row 2"):
        xpcv.cross_validate_classes(X, ["a", "b", None] * 2)
