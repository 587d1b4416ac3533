import pickle

import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA

import xpcv

from . import plain
from .helpers import assert_close, ill_conditioned, regression, same_signs, smooth


@pytest.mark.parametrize("method", ["kernel", "factor", "covariance"])
@pytest.mark.parametrize(
    "options",
    [{}, {"scale": True, "scale_y": True}, {"center": False}, {"sample_weight": np.arange(25) % 4}],
)
@pytest.mark.parametrize("model", ["pls", "pls1", "cpls", "pcr"])
def test_coefficients_equal_a_refit(model, options, method):
    X, Y = regression(25, 12, 2)
    fitted = xpcv.fit(X, Y, 4, model=model, method=method, **options)
    coef, x_mean, y_mean = plain.fit(X, Y, 4, model, **options)
    for a in range(5):
        assert_close(fitted.coef(a), coef[a])
        assert_close(fitted.predict(X + 1, a), (X + 1 - x_mean) @ coef[a] + y_mean)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("count", [1, 4])
def test_a_wide_models_matrices_are_the_users_own(count, center):
    """With so little memory they are written in several parts."""
    X, y = smooth(20, 9000)
    given, backend = X.copy(), xpcv.Backend(memory=1 << 24, threads=16)
    fitted = xpcv.fit(X, y, count, center=center, method="kernel", backend=backend)
    np.testing.assert_array_equal(X, given)
    centred = X - fitted.x_mean
    assert_close(centred @ fitted.rotations, fitted.scores)
    assert_close(np.linalg.lstsq(fitted.scores, centred)[0].T, fitted.loadings)
    assert_close(fitted.weights.T @ fitted.weights, np.eye(count))
    before = fitted.predict(X), fitted.vip(), fitted.distances(X).q
    for matrix in (fitted.weights, fitted.loadings, fitted.rotations):
        assert matrix.flags.c_contiguous
        matrix[:] = 0
    np.testing.assert_equal((fitted.predict(X), fitted.vip(), fitted.distances(X).q), before)


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("shape", [(50, 2000), (400, 36)])
def test_ill_conditioned_fit(shape, model):
    X, y = ill_conditioned(*shape, 7)
    rows = np.arange(len(X))
    expected = plain.predict(X, y, rows[5:], rows[:5], 30, model=model)
    assert (
        np.abs(xpcv.fit(X[5:], y[5:], 30, model=model).predict(X[:5]) - expected[30]).max()
        < 1e-8 * y.std()
    )


@pytest.mark.parametrize("scale", [False, True])
def test_pls_matrices_equal_scikit_learn(scale):
    X, Y = regression(30, 10, 2)
    ours = xpcv.fit(X * 1e30, Y, 4, scale=scale, scale_y=scale)
    theirs = PLSRegression(4, scale=scale, tol=1e-26, max_iter=10_000).fit(X * 1e30, Y)
    for name in ("weights", "loadings", "scores", "rotations"):
        assert_close(getattr(ours, name), getattr(theirs, f"x_{name}_"))
    assert_close(ours.transform(X * 1e30), ours.scores)
    assert_close(ours.scores @ ours.y_loadings.T + Y.mean(axis=0), ours.predict(X * 1e30))


@pytest.mark.parametrize("shape", [(30, 10), (12, 300)])
def test_pca_equals_scikit_learn(shape):
    X = regression(*shape)[0]
    ours, theirs = xpcv.fit(X, n_components=4, model="pca"), PCA(4, svd_solver="full").fit(X)
    assert_close(ours.loadings, theirs.components_.T)
    assert_close(ours.transform(X + 1, 2), theirs.transform(X + 1)[:, :2])
    assert_close(np.diff(ours.explained_variance), theirs.explained_variance_ratio_)
    with pytest.raises(ValueError, match="no response"):
        ours.predict(X)
    with pytest.raises(ValueError, match="takes no y"):
        xpcv.fit(X, 3, model="pca")


def test_pls1_is_a_model_for_each_response():
    X, Y = regression(25, 8, 3)
    together = xpcv.fit(X, Y, 3, model="pls1")
    for j, y in enumerate(Y.T):
        alone = xpcv.fit(X, y, 3)
        assert_close(together.y_loadings[j], alone.y_loadings)
        for get in (
            lambda m: m.scores,
            lambda m: m.weights,
            lambda m: m.explained_variance,
            lambda m: m.vip(),
            lambda m: m.transform(X),
            lambda m: m.distances(X).q,
            lambda m: m.distances(X).h_limit,
            lambda m: m.standard_error(X),
        ):
            assert_close(get(together)[..., j], get(alone))


@pytest.mark.parametrize("model", ["pls", "pca"])
def test_distances(on, model):
    X, y = regression(30, 10)
    fitted = xpcv.fit(on(X[:20]), None if model == "pca" else y[:20], 3, model=model, scale=True)
    q, h = map(on.back, fitted.distances(on(X[20:])))
    x = (X[20:] - X[:20].mean(axis=0)) / X[:20].std(axis=0, ddof=1)
    t, loadings = on.back(fitted.transform(on(X[20:]))), on.back(fitted.loadings)
    variances = on.back(fitted.scores).var(axis=0, ddof=1)
    for a in range(4):
        assert_close(q[a], ((x - t[:, :a] @ loadings[:, :a].T) ** 2).sum(axis=1))
        assert_close(h[a], (t**2 / variances)[:, :a].sum(axis=1))


def test_small_residuals_keep_their_digits(tecator):
    model = xpcv.fit(tecator.X, n_components=25, model="pca")
    residuals = tecator.X - model.x_mean - model.scores @ model.loadings.T
    assert_close(model.distances(tecator.X).q[25], (residuals**2).sum(axis=1), 1e-8)


def test_limits_pass_the_stated_share_of_rows_like_the_training_ones():
    X = xpcv.datasets.simulate_pca(4, 0.1, n_samples=12_000)
    found = xpcv.fit(X[:4000], n_components=15, model="pca").distances(X[4000:], level=0.95)
    assert 0.035 < (found.q[15] > found.q_limit[15]).mean() < 0.07
    assert 0.035 < (found.h[15] > found.h_limit[15]).mean() < 0.07


def test_no_row_is_outside_for_want_of_a_residual():
    X = regression(30, 4)[0]
    found = xpcv.fit(X, n_components=4, model="pca").distances(X * 1.01)
    assert (found.q[4] <= found.q_limit[4]).all()


@pytest.mark.parametrize("r", [None, 2])
def test_vip(r):
    X, y = regression(25, 8, r)
    model = xpcv.fit(X, y, 3)
    weights, _, _, y_loadings, scores = plain.nipals(
        X - X.mean(axis=0), (y - y.mean(axis=0)).reshape(25, -1), 3
    )
    explained = (y_loadings**2).sum(axis=0) * (scores**2).sum(axis=0)
    for a in (1, 2, 3):
        assert_close(
            model.vip(a) ** 2, 8 * weights[:, :a] ** 2 @ explained[:a] / explained[:a].sum()
        )
        assert np.mean(model.vip(a) ** 2) == pytest.approx(1)


@pytest.mark.parametrize(("modes", "r"), [((5, 4), None), ((3, 4, 2), None), ((5, 4), 2)])
def test_npls(on, modes, r):
    rng = np.random.default_rng(0)
    amounts = rng.normal(size=(20, 3)) * [4, 2, 1]
    pure = np.ones((3, 1))
    for size in modes:
        pure = (pure[:, :, None] * rng.normal(size=(3, 1, size))).reshape(3, -1)
    X = (amounts @ pure + 0.1 * rng.normal(size=(20, pure.shape[1]))).reshape(20, *modes)
    y = amounts[:, :r] if r else amounts[:, 0]
    model = xpcv.fit(on(X), y, 2, model="npls")
    assert_close(
        on.back(model.coef()), plain.fit(X, y, 2, "npls")[0][2].reshape(*modes, *y.shape[1:]), 1e-8
    )
    product = np.ones((1, 2))
    for vectors in map(on.back, model.mode_weights):
        product = (product[:, None, :] * vectors).reshape(-1, 2)
    assert_close(product, on.back(model.weights))
    assert_close(on.back(model.scores), (X - X.mean(axis=0)).reshape(20, -1) @ product)
    assert_close(on.back(model.transform(on(X))), on.back(model.scores))


def test_other_models_unfold():
    X, y = regression(20, 12)
    model = xpcv.fit(X.reshape(20, 3, 4), y, 3)
    assert_close(model.coef(), xpcv.fit(X, y, 3).coef())
    assert_close(model.predict(X), model.predict(X.reshape(20, 3, 4)))
    with pytest.raises(ValueError, match=r"shape \(4, 3\)"):
        model.predict(X.reshape(20, 4, 3))


def test_a_model_pickles_and_does_not_share_memory_with_its_input():
    X = regression(10, 20)[0]
    gaps = np.where(np.eye(10, 20), np.nan, X)
    model = xpcv.fit(X, n_components=3, model="pca")
    before = model.impute(gaps)
    X[:] = 0
    assert (pickle.loads(pickle.dumps(model)).impute(gaps) == before).all()
    with pytest.raises(ValueError, match=r"n_components=4.*0 to 3"):
        model.transform(X, 4)


def test_scaled_pca_has_the_loadings_of_the_correlation_matrix():
    X = regression(30, 6)[0]
    expected = np.linalg.eigh(np.corrcoef(X.T))[1][:, :-4:-1]
    assert_close(
        same_signs(xpcv.fit(X, None, 3, model="pca", scale=True).loadings, expected), expected
    )


def test_the_kernel_gives_the_weights_of_nipals():
    X, y = smooth(40, 300)
    centred = (own.astype(np.longdouble) - own.mean(axis=0) for own in (X, y[:, None]))
    expected = plain.nipals(*centred, 20)[0].astype(float)
    found = xpcv.fit(X, y, 20, method="kernel").weights
    assert_close(found * np.sign(np.vecdot(found.T, expected.T)), expected, 1e-8)


def test_the_kernel_gives_no_weights_past_convergence():
    X, y = regression(30, 20_000)
    model = xpcv.fit(X, y, 25, method="kernel")
    assert model.weights[:, 5].any() and not model.weights[:, -1].any()
    assert_close(model.coef(), plain.fit(X, y, 12)[0][12, :, 0], 1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "method"), [((32, 9000), "kernel"), ((75, 4001), "kernel"), ((4001, 75), "auto")]
)
def test_a_model_read_in_many_tiles_equals_a_refit(shape, method, order):
    """The tiles' shape follows the order in which X is stored."""
    X, y = smooth(*shape)
    backend = xpcv.Backend(memory=1 << 23, threads=8)
    fitted = xpcv.fit(np.asarray(X, order=order), y, 12, method=method, backend=backend)
    assert_close(fitted.coef(), plain.fit(X, y, 12)[0][12, :, 0], 1e-8)
    centred = X - X.mean(axis=0)
    assert_close(centred @ fitted.rotations, fitted.scores)
    assert_close(np.linalg.lstsq(fitted.scores, centred)[0].T, fitted.loadings, 1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("other", "positive"), [(-0.5, 0), (-1, 0), (-1 - 1e-12, 0), (-2, 1)])
def test_the_largest_weight_is_positive_or_the_first_of_equals(sign, other, positive):
    x = regression(20, 1)[0]
    weights = xpcv.fit(x * [1, other], sign * x[:, 0], 1).weights[:, 0]
    assert weights[positive] > 0 > weights[1 - positive]
