import warnings

import numpy as np
import pytest
from prcv.methods import pcvpca, pcvpcr, pcvpls
from sklearn.cross_decomposition import PLSRegression

import xpcv

from . import plain
from .helpers import assert_close, assert_within, regression

VARIANTS = [(scope, scaled) for scope in ("global", "local") for scaled in (False, True)]


def path(model, X):
    return np.array([model.predict(X, a) for a in range(1, model.n_components + 1)])


@pytest.mark.parametrize("seed", range(12))
def test_pca_distances_are_those_of_the_fold_models_at_every_count(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(12, 30), rng.integers(6, 50)
    X, labels = regression(n, p, seed=seed)[0], rng.permutation(n) % rng.integers(2, n + 1)
    scope, scale = VARIANTS[seed % 4]
    pv = xpcv.pv_set(X, n_components=4, model="pca", cv=labels, scope=scope, scale=scale)
    q, h = pv.model.distances(pv.X)
    variances = pv.model.scores.var(axis=0, ddof=1)
    for fold in np.unique(labels):
        test, basis = labels == fold, X if scope == "global" else X[labels != fold]
        x = (X - basis.mean(axis=0)) / (basis.std(axis=0, ddof=1) if scale else 1)
        t = x[test] @ np.linalg.svd(x[~test])[2][:4].T
        assert_close(h[1:, test], np.cumsum(t**2 / variances, axis=1).T)
        assert_close(q[1:, test], np.sum(x[test] ** 2, axis=1) - np.cumsum(t**2, axis=1).T)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("model", ["pls", "pcr"])
def test_predictions_are_those_of_the_fold_models_at_every_count(model, seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(12, 30), rng.integers(6, 50)
    X, y = regression(n, p, seed=seed)
    labels, scale = rng.permutation(n) % rng.integers(2, n + 1), seed % 2 == 1
    options = {"model": model, "cv": labels, "scale": scale}
    expected = plain.cross_validate(X, y, 4, labels, model=model, scale=scale)
    exact = xpcv.pv_set(X, y, 4, scope="exact", scale_y=scale, **options)
    assert_close(path(exact.model, exact.X), expected[1:])
    local = xpcv.pv_set(X, y, 4, scope="local", **options)
    assert_close(path(local.model, local.X), expected[1:] - expected[0] + y.mean())
    once = xpcv.pv_set(X, y, 4, **options)
    x = (X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if scale else 1)
    expected = plain.cross_validate(x, y - y.mean(), 4, labels, model=model, center=False)
    assert_close(path(once.model, once.X), expected[1:] + y.mean())


@pytest.mark.parametrize("shape", [(16, 30), (30, 8)])
def test_an_outside_model_predicts_what_cross_validation_does(on, shape):
    X, y = regression(*shape)
    pv = xpcv.pv_set(on(X), on(y), 3, scope="exact")
    expected = xpcv.cross_validate(X, y, 3, cv=on.back(pv.folds)).predictions
    for a in (1, 2, 3):
        assert_close(PLSRegression(a, scale=False).fit(X, y).predict(on.back(pv.X)), expected[a])


@pytest.mark.parametrize(
    "options",
    [{"sample_weight": np.linspace(0, 2, 20)}, {"center": False}, {"groups": np.arange(20) // 2}],
)
def test_weights_groups_and_no_centring(options):
    X, y = regression(20, 30)
    pv = xpcv.pv_set(X, y, 3, scope="exact", **options)
    assert_close(
        path(pv.model, pv.X), xpcv.cross_validate(X, y, 3, cv=pv.folds, **options).predictions[1:]
    )


def test_pls2_is_close_to_cross_validation_but_not_equal(tecator):
    X, Y = tecator.X[tecator.train], tecator.Y[tecator.train]
    pv = xpcv.pv_set(X, Y, 20, scope="exact", groups=False)
    ratios = (
        pv.model.evaluate(pv.X, Y).rmsep[1:]
        / xpcv.cross_validate(X, Y, 20, cv=pv.folds, groups=False).rmse[1:]
    )
    gaps = np.abs(ratios - 1).max(axis=1)
    assert gaps.min() > 1e-4
    assert gaps[:3].max() < gaps.max()
    assert gaps[:10].max() < 0.05


@pytest.mark.parametrize(("scope", "scaled"), VARIANTS)
def test_agrees_with_prcv(scope, scaled):
    X, y = regression(24, 40)
    labels = np.arange(24) % 4
    ours = {"cv": labels, "scope": scope, "scale": scaled, "scale_y": scaled}
    theirs = {"cv": labels + 1, "cvscope": scope, "scale": scaled}
    pv = xpcv.pv_set(X, None, 5, model="pca", **ours)
    for mine, other in zip(pv.model.distances(pv.X), pv.model.distances(pcvpca(X, 5, **theirs))):
        assert_close(mine, other)
    for model, function in (("pls", pcvpls), ("pcr", pcvpcr)):
        pv, (other, D) = (
            xpcv.pv_set(X, y, 5, model=model, **ours),
            function(X, y[:, None], 5, **theirs),
        )
        assert_close(pv.D, D)
        assert_close(path(pv.model, pv.X), path(pv.model, other))
        assert_close(pv.model.distances(pv.X).q[5], pv.model.distances(other).q[5])


@pytest.mark.parametrize(("scope", "scaled"), VARIANTS)
@pytest.mark.parametrize(
    ("name", "agreement"),
    [("pca_corn", 1e-11), ("pcr_corn", 6e-10), ("pls_corn", 4e-10), ("pls_tecator_fat", 7e-4)],
)
def test_equals_r(reference, name, agreement, scope, scaled):
    expected = reference.expected(f"pcv_{name}")
    model, data = name.split("_")[:2]
    X, Y = reference.xy(data, expected)
    options = {
        "model": model,
        "scope": scope,
        "scale": scaled,
        "scale_y": scaled,
        "method": "factor",
        "groups": False,
    }
    pv = xpcv.pv_set(X, None if model == "pca" else Y, 20, **options)
    assert (pv.folds == expected["folds"]).all()
    key, (q, h) = f"{scope}_scaled" if scaled else scope, pv.model.distances(pv.X)
    assert_close(h[1:].T, expected[f"h_{key}"], 2 * agreement)
    if model == "pls":  # R's SIMPLS keeps Tecator's last residual to only 7%.
        assert_close(q[20], expected[f"q_last_{key}"], 0.07 if data == "tecator" else 1e-8)
    else:
        assert_close(q[1:].T, expected[f"q_{key}"], 2 * agreement)
    if model != "pca":
        assert_within(path(pv.model, pv.X).swapaxes(0, 1), expected[f"pred_{key}"], 2 * agreement)
        assert_close(pv.D, expected[f"D_{key}"], 2 * agreement)
    default = xpcv.pv_set(X, None if model == "pca" else Y, 20, **options | {"method": "auto"})
    assert_close(default.model.distances(default.X).h, h, 1e-8)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("scope", ["global", "local"])
@pytest.mark.parametrize(("name", "agreement", "of_q"), [("_a8", 3e-8, 1e-6), ("", 2e-4, 0.04)])
def test_simpls_of_several_responses_equals_r(reference, name, agreement, of_q, scope, scaled):
    expected = reference.expected(f"pcv_pls2_tecator{name}")
    X, Y = reference.xy("tecator", expected)
    key, count = f"{scope}_scaled" if scaled else scope, expected["D_global"].shape[1]
    pv = xpcv.pv_set(
        X, Y, count, model="simpls", scope=scope, scale=scaled, scale_y=scaled, groups=False
    )
    q, h = pv.model.distances(pv.X)
    assert_close(h[1:].T, expected[f"h_{key}"], 2 * agreement)
    assert_close(q[count], expected[f"q_last_{key}"], of_q)
    assert_close(path(pv.model, pv.X).swapaxes(0, 1), expected[f"pred_{key}"], 2 * agreement)
    assert_close(pv.D, expected[f"D_{key}"], 2 * agreement)


def test_repeated_sets():
    X, y = regression(20, 30)
    sets = xpcv.pv_sets(X, y, 3, repeats=3, scope="exact")
    assert len({tuple(pv.folds) for pv in sets}) == 3
    for pv in sets:
        assert_close(
            path(pv.model, pv.X), xpcv.cross_validate(X, y, 3, cv=pv.folds).predictions[1:]
        )
    first, second = xpcv.pv_sets(X, y, 3, repeats=2, cv=xpcv.Venetian(4))
    assert_close(first.D, second.D)
    assert np.abs(first.X - second.X).max() > 0.1
    assert_close(xpcv.pv_set(X, y, 3, backend=xpcv.Backend(memory=200_000)).X, first.X)


def test_the_summary_names_unstable_folds():
    pv = xpcv.pv_set(*regression(20, 30, noise=10), 6, model="pcr")
    fold, component, ratio = pv.unstable()[0]
    assert len(pv.unstable()) == np.sum(np.abs(pv.D - 1) > 1)
    assert ratio == pv.D[fold, component - 1]
    assert f"fold {fold} component {component}" in repr(pv)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": xpcv.Bootstrap(5)}, "needs a partition"),
        ({"cv": xpcv.KFold(2, repeats=2)}, "tests row 0 2 times"),
        ({"cv": [(range(6, 10), range(6)), (range(6), range(6, 12))]}, "all the other folds"),
        ({"scope": "both"}, "scope='both'"),
        ({"model": "pls1"}, "2 separate models"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        xpcv.pv_set(*regression(12, 5, 2), 2, **options)


@pytest.mark.parametrize("model", ["pca", "pcr", "pls"])
@pytest.mark.parametrize("scope", ["global", "local", "exact"])
@pytest.mark.parametrize(
    "case",
    ["constant column", "fold of one", "tall at full rank", "wide at full rank", "repeated rows"],
)
def test_degenerate_data_give_sane_values(case, scope, model):
    X, y = regression(12, 4 if case.startswith("tall") else 20)
    count, cv = (
        {"tall at full rank": 4, "wide at full rank": 11, "repeated rows": 6}.get(case, 3),
        4,
    )
    if case == "constant column":
        X[:, 1] = 7
    elif case == "fold of one":
        cv = np.repeat([0, 1, 2], [1, 5, 6])
    elif case == "repeated rows":
        X = np.tile(X[:4], (3, 1))
    for scale in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xpcv.RankWarning)
            warnings.filterwarnings("ignore", ".*a copy of itself")
            pv = xpcv.pv_set(
                X,
                None if model == "pca" else y,
                count,
                model=model,
                cv=cv,
                scope=scope,
                scale=scale,
            )
        assert np.abs(pv.X).max() < 1e5
        assert model == "pca" or np.isfinite(pv.D).all()
        assert case != "constant column" or np.abs(pv.X[:, 1] - 7).max() < 1e-12


def test_a_global_y_loading_of_zero():
    X = regression(20, 5)[0]
    scores = xpcv.fit(X, None, 3, model="pca").scores
    with pytest.warns(xpcv.DataWarning, match="Component 2 has no y-loading"):
        pv = xpcv.pv_set(X, scores[:, 0] + scores[:, 2], 3, model="pcr")
    assert (pv.D[:, 1] == 1).all()
    assert np.abs(pv.X).max() < 100
    with pytest.raises(ValueError, match="scope='local'"), warnings.catch_warnings():
        warnings.simplefilter("ignore", xpcv.DataWarning)
        xpcv.pv_set(X, scores[:, 1], 3, model="pcr", scope="exact")
