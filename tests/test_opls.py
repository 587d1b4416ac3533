"""OPLS, and what a classifier says of itself."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestCentroid

import xpcv
from xpcv._faces.plots.scores import hotelling_limit
from xpcv._methods.classes import classifier
from xpcv._methods.classes.roc import areas

from . import plain
from .helpers import assert_close, classes, regression

FOLDS = np.arange(45) % 3


def plain_opls(E, f, count):
    """Weights, loadings and scores as columns, the predictive one first."""
    found = []
    for stage in range(count):
        w = E.T @ f / np.linalg.norm(E.T @ f)
        p = E.T @ (E @ w) / np.sum((E @ w) ** 2)
        if stage < count - 1:
            w = (p - (w @ p) * w) / np.linalg.norm(p - (w @ p) * w)
        t = E @ w
        found.append((w, E.T @ t / (t @ t), t))
        E = E - np.outer(t, found[-1][1])
    return [np.array(own).T for own in zip(found[-1], *found[:-1])]


@pytest.mark.parametrize("count", [1, 4])
def test_equal_to_a_plain_filter(on, count):
    X, y = regression(45, 20)
    model, E = xpcv.fit(on(X), -y, count, model="opls"), X - X.mean(axis=0)
    W, P, T = plain_opls(E, y.mean() - y, count)
    for own, expected in ((model.weights, W), (model.loadings, P), (model.scores, T)):
        assert_close(on.back(own), expected)
    assert_close(on.back(model.transform(on(X))), T)
    assert_close(on.back(model.transform(on(X), 1)), plain_opls(E, y.mean() - y, 1)[2])
    fitted = plain.predict(X, -y, slice(None), range(45), count)[count]
    assert_close(on.back(model.predict(on(X))), fitted)
    assert_close(T @ on.back(model.y_loadings) - y.mean(), fitted)
    covariance, correlation = map(on.back, model.s_plot())
    assert_close(covariance, np.cov(T[:, 0], X.T)[0, 1:])
    assert_close(correlation, np.corrcoef(T[:, 0], X.T)[0, 1:])
    assert_close(on.back(model.distances(on(X)).h), xpcv.fit(X, y, count).distances(X).h)


@pytest.mark.parametrize("name", ["oplsda_mayonnaise", "opls_gasoline"])
def test_equal_to_ropls(reference, name):
    data, expected, classify = (
        reference.data(name.partition("_")[2]),
        reference.expected(name),
        "da" in name,
    )
    X, y, count = data["X"][expected["rows"]], data["y"][expected["rows"]], len(expected["r2x"])
    options = {"model": "opls", "scale": "pareto" if classify else True}
    options |= {"decision": "max"} if classify else {}
    model = (xpcv.fit_classifier if classify else xpcv.fit)(X, y, count, **options)
    for own, key in ((model.scores, "t"), (model.loadings, "p"), (model.weights, "w")):
        assert_close(own[:, 0], expected[key], 1e-8)
        assert_close(own[:, 1:], expected[f"{key}_ortho"], 1e-8)
    assert_close(model.vip(), expected["vip"], 1e-8)
    assert_close(model.vip(orthogonal=True), expected["vip_ortho"], 1e-8)
    assert_close(np.diff(model.explained_variance), expected["r2x"], 1e-8)
    assert_close(model.explained_variance_y.reshape(count + 1, -1)[1:, 0], expected["r2y"], 1e-8)
    new = model.predict(data["X"][expected["rows_new"]])
    assert_close(
        np.searchsorted(model.classes, new) if classify else new, expected["pred_new"], 1e-8
    )
    # The recipe of docs/migrating.md for ropls' own Q2.
    f = (y == y.max()) * 1.0 if classify else y
    E = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1) ** (0.5 if classify else 1)
    theirs = xpcv.cross_validate(E, f - f.mean(), count, cv=np.arange(len(X)) % 7, center=False)
    assert_close(theirs.q2[1:], expected["q2"], 1e-8)


@pytest.mark.parametrize("decision", ["centroid", "mahalanobis"])
@pytest.mark.parametrize("priors", [None, "training", [1, 3, 6]], ids=str)
def test_class_means_equal_scikit_learn(on, decision, priors):
    X, labels = classes(spread=0.4)
    labels[:6], options = 0, {"decision": decision, "priors": priors, "scale": True}
    found = xpcv.cross_validate_classes(on(X), labels, 3, cv=FOLDS, **options)
    train, test = FOLDS > 0, FOLDS == 0
    model = xpcv.fit_classifier(X[train], labels[train], 2, **options)
    values = model.decision_function(X[test])
    assert_close(on.back(found.decision_values)[2, test], values)
    assert_close(X[test] @ model.coef + model.intercept, values)
    assert (on.back(found.predictions)[2, test] == model.predict(X[test])).all()
    shares = {"None": np.ones(3), "training": np.bincount(labels[train])}.get(str(priors), priors)
    new = model.transform(X[test])
    if decision == "mahalanobis":
        peer = LinearDiscriminantAnalysis(priors=np.divide(shares, np.sum(shares)))
        assert (peer.fit(model.scores, labels[train]).predict(new) == model.predict(X[test])).all()
        return
    means = NearestCentroid().fit(model.scores, labels[train]).centroids_
    variance = np.sum((model.scores - means[labels[train]]) ** 2) / (2 * (train.sum() - 3))
    expected = np.log(shares) - np.sum((new[:, None] - means) ** 2, axis=2) / (2 * variance)
    assert_close(values - values[:, :1], expected - expected[:, :1])


def test_class_means_find_the_middle_class(tecator):
    labels, options = np.digitize(tecator.y, [10, 20]), {"groups": tecator.groups, "model": "pls"}
    by_max = xpcv.cross_validate_classes(tecator.X, labels, 10, decision="max", **options)
    by_mean = xpcv.cross_validate_classes(tecator.X, labels, 10, **options)
    assert by_mean.sensitivity[10, 1] > by_max.sensitivity[10, 1] + 0.1
    assert "Classes: 0 (76), 1 (62), 2 (77)." in repr(by_mean)


@pytest.mark.parametrize("count", [2, 3])
def test_auc_and_q2(on, count):
    (X, labels), weights = classes(count=count, spread=0.3), 1 + np.arange(45) % 4
    found = xpcv.cross_validate_classes(
        on(X), labels, 3, model="pls1", cv=FOLDS, sample_weight=weights
    )
    one_hot = np.eye(count)[labels]
    expected = plain.cross_validate(X, one_hot, 3, FOLDS, model="pls1", sample_weight=weights)
    assert_close(on.back(found.decision_values)[1:], expected[1:])
    peer = [roc_auc_score(one_hot, own, sample_weight=weights) for own in expected[1:]]
    assert_close(on.back(found.auc), [0.5, *peer])
    squares = weights @ np.sum((one_hot - weights @ one_hot / weights.sum()) ** 2, axis=1)
    assert_close(
        on.back(found.q2), 1 - np.sum((expected - one_hot) ** 2, axis=2) @ weights / squares
    )
    options = {"classify": True, "metric": "q2", "model": "pls1", "sample_weight": weights}
    test = xpcv.permutation_test(X, labels, 3, n_permutations=9, cv=FOLDS, **options)
    assert (test.metric, test.statistic) == ("q2", pytest.approx(on.back(found.q2)[1:].max()))


def test_tied_values_count_half():
    rng = np.random.default_rng(0)
    values, truth, weights = rng.integers(0, 4, (50, 3)) * 1.0, np.arange(50) % 3, rng.random(50)
    expected = roc_auc_score(np.eye(3)[truth], values, average=None, sample_weight=weights)
    assert_close(areas(values, truth, weights), expected)


def test_a_classifier_is_its_regression(on):
    X, codes = classes(spread=0.5)
    labels, train = np.array(["a", "b", "c"])[codes], FOLDS > 0
    found = xpcv.fit_classifier(on(X[train]), labels[train], 2, model="pls", cv=FOLDS[train])
    expected = xpcv.fit(X[train], np.eye(3)[codes[train]], 2, cv=FOLDS[train])
    assert_close(on.back(found.scores), expected.scores)
    assert_close(on.back(found.vip()), expected.vip())
    assert_close(on.back(found.distances(on(X)).q_limit), expected.distances(X).q_limit)
    test = found.evaluate(on(X[~train]), labels[~train])
    assert test.error_rate == pytest.approx(np.mean(found.predict(X[~train]) != labels[~train]))
    assert test.auc == pytest.approx(
        roc_auc_score(np.eye(3)[codes[~train]], expected.predict(X[~train]))
    )
    assert on.back(test.confusion()).sum(axis=1).tolist() == np.bincount(codes[~train]).tolist()
    assert np.isnan(found.evaluate(X[codes == 1], labels[codes == 1]).auc)
    with pytest.raises(ValueError, match="labels has 'd', but the classifier knows only"):
        found.evaluate(X[:1], ["d"])


def test_a_huge_classifier_keeps_only_its_coefficients(monkeypatch):
    X, labels = classes()
    whole = xpcv.fit_classifier(X, labels, 2, model="pls1")
    assert whole.scores.shape == (45, 2, 3)
    assert xpcv.fit_classifier(X, labels > 0, 2, model="pls1").scores.shape == (45, 2)
    monkeypatch.setattr(classifier, "_MOST_LOADINGS", 10)
    lean = xpcv.fit_classifier(X, labels, 2, model="pls1")
    assert_close(lean.decision_function(X), whole.decision_function(X))
    with pytest.raises(AttributeError, match="only its coefficients"):
        lean.vip()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "opls"}, "one response or two classes, but y has 3 classes"),
        ({"priors": "equal", "model": "pls1"}, "no say in decision='max'"),
        ({"decision": "centroid", "model": "pls1"}, "pass model='pls'"),
        ({"decision": "centroid", "priors": {0: 1, 1: 1}}, "but the classes are 0, 1, 2"),
        ({"decision": "centroid", "priors": [1, -1, 1]}, "a positive number for each"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        xpcv.fit_classifier(*classes(), 2, **options)


def test_the_ellipse_holds_its_share_of_new_rows():
    rows = np.random.default_rng(0).normal(size=(20_000, 13, 2))
    new, train = (
        rows[:, 0] - rows[:, 1:].mean(axis=1),
        rows[:, 1:] - rows[:, 1:].mean(1, keepdims=True),
    )
    squares = np.vecdot(new, np.linalg.solve(train.mT @ train / 11, new[..., None])[..., 0])
    assert np.mean(squares < hotelling_limit(12, 0.95)) == pytest.approx(0.95, abs=0.005)


def test_plots_name_rows_and_sort_named_variables():
    X, labels = classes(count=2)
    X[7] *= 8
    X = pd.DataFrame(X).add_prefix("M").add_prefix("S", axis=0)
    model = xpcv.fit_classifier(X, labels, 3, model="opls")
    ax = model.plot("scores", Figure().subplots(), components=(1, 2))
    assert f"({np.diff(model.explained_variance)[1]:.1%} of X)" in ax.get_ylabel()
    assert "S7" in [text.get_text() for text in ax.texts]
    assert_close(ax.lines[1].get_ydata(), model.held_out_scores[labels == 1, 1])
    ax = model.plot("scores", Figure().subplots(), fitted=True)
    assert_close(ax.lines[1].get_ydata(), model.scores[labels == 1, 1])
    ax = model.plot("vip", Figure().subplots(), top=5)
    assert [own.get_text() for own in ax.get_yticklabels()] == list(
        X.columns[np.argsort(-model.vip())[:5]]
    )
    assert not model.plot("vip", Figure().subplots(), style="line").patches
    with pytest.raises(ValueError, match="components=4"):
        model.plot("scores", Figure().subplots(), components=(1, 4))
