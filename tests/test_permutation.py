import numpy as np
import pytest
from scipy import stats

import xpcv
from xpcv._methods import shuffling

from . import plain
from .helpers import assert_close, classes, regression


@pytest.fixture
def drawn(monkeypatch):
    """The row orders that a test goes through, the real one first."""
    orders, draw = [], shuffling.Shuffler.draw

    def record(self, count):
        orders.append(draw(self, count))
        return orders[-1]

    monkeypatch.setattr(shuffling.Shuffler, "draw", record)
    return lambda: np.concatenate(orders)


@pytest.mark.parametrize("method", ["factor", "covariance"])
@pytest.mark.parametrize(
    ("model", "r"), [("pls", None), ("pls", 2), ("pls1", 2), ("pcr", 2), ("npls", None)]
)
def test_each_permutation_equals_a_refit_at_its_own_best_count(drawn, model, r, method):
    X, y = regression(24, 12, r)
    X, labels = X.reshape(24, 3, 4), np.arange(24) % 4
    options = {
        "model": model,
        "cv": labels,
        "method": method,
        "backend": xpcv.Backend(memory=150_000),
    }
    result = xpcv.permutation_test(X, y, 4, n_permutations=9, **options)
    press = [
        ((plain.cross_validate(X, y[order], 4, labels, model=model) - y[order]) ** 2)
        .reshape(5, -1)
        .sum(axis=1)
        for order in drawn()
    ]
    q2 = 1 - np.array(press)[:, 1:] / (24 * y.var(axis=0).sum())
    assert_close([result.statistic, *result.null], q2.max(axis=1))
    assert [result.n_components, *result.null_components] == (1 + q2.argmax(axis=1)).tolist()


@pytest.mark.parametrize("model", ["pls1", "pls"])
def test_classes(on, drawn, model):
    X, codes = classes(24, 8)
    labels = np.arange(24) % 3
    result = xpcv.permutation_test(
        on(X),
        codes,
        3,
        n_permutations=5,
        model=model,
        cv=labels,
        classify=True,
        decision="max",
        metric="accuracy",
    )
    right = [
        plain.cross_validate(X, np.eye(3)[codes[order]], 3, labels, model=model).argmax(axis=2)
        == codes[order]
        for order in drawn()
    ]
    assert_close(
        [result.statistic, *on.back(result.null)], np.mean(right, axis=2)[:, 1:].max(axis=1)
    )
    assert result.metric == "accuracy"


def test_a_strong_signal_gives_the_smallest_p_but_not_zero():
    assert xpcv.permutation_test(*regression(40, 8, noise=0.1), 5, n_permutations=99).pvalue == 0.01


@pytest.mark.parametrize(
    "options", [{}, {"cv": xpcv.Venetian(4), "rule": "one-se"}, {"groups": np.arange(20) // 2}]
)
@pytest.mark.long
def test_p_is_uniform_on_noise(options):
    rng, pvalues = np.random.default_rng(0), []
    for seed in range(200):
        X, y = rng.normal(size=(20, 10)), rng.normal(size=20)
        if "groups" in options:  # Replicates that are alike would fool a test that parts them.
            X, y = X[::2].repeat(2, axis=0) + 0.1 * X, y[::2].repeat(2)
        pvalues.append(
            xpcv.permutation_test(X, y, 3, n_permutations=19, rng=seed, **options).pvalue
        )
    assert stats.chisquare(np.histogram(pvalues, np.linspace(0.01, 1.01, 6))[0]).pvalue > 0.01


def test_whole_groups_trade_places(drawn):
    X, y = regression(14, 5)
    groups = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [2, 2, 2, 3, 3, 2]))
    xpcv.permutation_test(X, y, 2, n_permutations=30, groups=groups)
    for order in drawn():
        assert sorted(order) == list(range(14))
        assert all(len(set(groups[order][groups == g])) == 1 for g in range(6))
    assert len(np.unique(drawn(), axis=0)) > 15


def test_groups_of_different_sizes(drawn):
    X, y = regression(10, 5)
    groups = np.repeat(np.arange(4), [1, 2, 3, 4])
    with pytest.raises(ValueError, match="none can trade places"):
        xpcv.permutation_test(X, y, 2, groups=groups, rotate=False)
    xpcv.permutation_test(X, y[groups], 2, n_permutations=9, groups=groups)
    assert all(sorted(groups[order][[0, 1, 3, 6]]) == [0, 1, 2, 3] for order in drawn())


def test_chunks_change_nothing():
    X, y = regression(20, 8)
    small = xpcv.permutation_test(X, y, 3, n_permutations=50, backend=xpcv.Backend(memory=100_000))
    assert_close(small.null, xpcv.permutation_test(X, y, 3, n_permutations=50).null)
