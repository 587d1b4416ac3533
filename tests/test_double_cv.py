import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xpcv
from xpcv._table.table import Table

from . import plain
from .helpers import assert_close, assert_within, classes, regression


def one_se(errors, sizes=None, reuse=1):
    """From (folds, A + 1), among 1 to A. Folds count by their ``sizes``."""
    sizes = np.ones(len(errors)) if sizes is None else sizes
    mean = np.average(errors, 0, sizes)[1:]
    best, shares = mean.argmin(), sizes / sizes.sum()
    variance = np.sum((shares * (errors[:, 1 + best] - mean[best])) ** 2)
    limit = mean[best] + np.sqrt(variance / (1 / reuse - shares @ shares))
    return 1 + min([best, *np.flatnonzero((limit - mean).round(12) > 0)])


def plain_optimum(X, y, pairs, count, **options):
    weights = options.get("sample_weight", np.ones(len(X)))
    calibration = np.unique(np.concatenate(pairs[0]))
    unit = y[calibration].std(axis=0) if options.get("scale_y") else 1
    errors = []
    for train, test in pairs:
        squares = ((plain.predict(X, y, train, test, count, **options) - y[test]) / unit) ** 2
        errors.append(
            np.average(squares.reshape(count + 1, len(test), -1).sum(axis=2), 1, weights[test])
        )
    sizes = np.array([weights[test].sum() for _, test in pairs])
    reuse = max(1, sizes.sum() / weights[calibration].sum())
    if "sample_weight" not in options and np.ptp(sizes) <= 1:
        sizes = np.ones(len(pairs))
    return one_se(np.array(errors), sizes, reuse)


def check_against_loops(result, X, y, count, back=np.asarray, **options):
    outer, inner = back(result.outer), back(result.inner)
    for repeat, fold in np.ndindex(inner.shape[:2]):
        test, labels = np.flatnonzero(outer[repeat] == fold), inner[repeat, fold]
        assert (np.flatnonzero(labels == -1) == test).all()
        pairs = [
            (np.flatnonzero((labels != k) & (labels >= 0)), np.flatnonzero(labels == k))
            for k in range(labels.max() + 1)
        ]
        optimum = plain_optimum(X, y, pairs, count, **options)
        assert back(result.n_optimal)[repeat, fold] == optimum
        expected = plain.predict(X, y, np.flatnonzero(labels >= 0), test, count, **options)
        assert_close(back(result.predictions)[:, repeat, test], expected)
        assert_close(back(result.nested_predictions)[repeat, test], expected[optimum])


@pytest.mark.parametrize(
    ("r", "options"),
    [
        (None, {}),
        (2, {"scale": True, "scale_y": True}),
        (2, {"model": "cpls"}),
        (None, {"model": "pcr"}),
        (None, {"model": "npls"}),
        (None, {"sample_weight": np.linspace(0.5, 3, 36)}),
    ],
)
@pytest.mark.parametrize("inner", [4, "reuse"])
def test_equals_nested_loops(r, options, inner):
    X, y = regression(36, 12, r)
    X = X.reshape(36, 3, 4)
    result = xpcv.repeated_double_cv(X, y, 6, repeats=2, outer=5, inner=inner, **options)
    check_against_loops(result, X, y, 6, **options)


def test_every_library(on):
    X, y = regression(24, 12)
    result = xpcv.repeated_double_cv(on(X), on(y), 3, repeats=2, outer=3, inner=4)
    check_against_loops(result, X, y, 3, on.back)
    assert_close(on.back(result.residuals), y - on.back(result.predictions))
    assert on.back(result.sep_final).shape == ()
    assert "Final count" in repr(result)


def test_the_bootstrap_strategy():
    X, y = regression(30, 12)
    splitter = xpcv.Bootstrap(12, rng=3)
    result = xpcv.repeated_double_cv(X, y, 6, repeats=2, inner=splitter)
    assert result.inner is None
    splitter = xpcv.Bootstrap(12, rng=np.random.default_rng(3))  # It goes on from set to set.
    for repeat, fold in np.ndindex(2, 4):
        rows = np.flatnonzero(result.outer[repeat] != fold)
        pairs = [(rows[train], rows[test]) for train, test in splitter.split(rows)]
        assert result.n_optimal[repeat, fold] == plain_optimum(X, y, pairs, 6)


def test_reuse_fits_each_pair_once(capsys):
    xpcv.repeated_double_cv(
        *regression(40, 12), 3, repeats=2, outer=10, inner="reuse", progress=True
    )
    assert f"/{2 * (45 + 10)} " in capsys.readouterr().err


def test_summaries(tecator):
    X, y = tecator.X[::2], tecator.y[::2].copy()
    y[7] += 30
    result = xpcv.repeated_double_cv(X, y, 12, repeats=6)
    residuals = result.residuals[result.n_final]
    assert result.n_final == stats.mode(result.n_optimal, axis=None).mode
    assert result.frequencies.sum() == 24
    assert_close(result.sep, result.residuals.std(axis=2, ddof=1))
    assert_close(result.sep_final, residuals.std(ddof=1))
    assert_close(result.bias, residuals.mean())
    assert_close(result.tolerance_interval, np.quantile(residuals, [0.025, 0.975]))
    assert_close(result.nested_q2, 1 - np.mean((y - result.nested_predictions) ** 2) / y.var())
    assert_close(result.model.coef(), xpcv.fit(X, y, result.n_final).coef())
    assert result.hard_rows()[0] == 7
    again = xpcv.repeated_double_cv(X, y, 12, outer=result.outer, inner=result.inner)
    assert (again.n_optimal == result.n_optimal).all()


def test_compare():
    X, y = regression(40, 10)
    good, poor = (xpcv.repeated_double_cv(own, y, 4, repeats=8) for own in (X, X[:, 4:]))
    found = good.compare(poor)
    assert (found.paired, found.share_lower) == (True, 1)
    assert found.difference < 0
    gains = (good.nested_predictions - y) ** 2 - (poor.nested_predictions - y) ** 2
    variance = 1.5 * gains.mean(axis=0).var(ddof=1) / 40 + gains.mean(axis=1).var(ddof=1) / 8
    assert found.pvalue == pytest.approx(2 * stats.t.cdf(gains.mean() / variance**0.5, 39))
    assert "The first is better" in repr(found)
    assert good.compare(good).pvalue == 1


def test_compare_goes_by_the_rows_that_both_have():
    X, y = regression(40, 10)
    X, y = pd.DataFrame(X), pd.Series(y)
    whole, part, rest = (
        xpcv.repeated_double_cv(X[rows], y[rows], 4, repeats=3)
        for rows in (slice(None), slice(19, None, -1), slice(20, None))
    )
    assert whole.compare(part).samples == 20
    with pytest.raises(ValueError, match=r"other rows.*independent=True"):
        part.compare(rest)
    assert part.compare(rest, independent=True).samples == 20


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": True, "scale_y": True}, {"inner": xpcv.Bootstrap(8)}, {"inner": "reuse"}],
)
def test_a_test_sets_y_has_no_say_in_its_model(options):
    X, Y = regression(40, 15, 2)
    before = xpcv.repeated_double_cv(X, Y, 6, repeats=1, **options)
    test = before.outer[0] == 2
    Y[test, 0] = 1e4 * np.random.default_rng(0).normal(size=test.sum())
    after = xpcv.repeated_double_cv(X, Y, 6, repeats=1, **options)
    assert after.n_optimal[0, 2] == before.n_optimal[0, 2]
    assert_close(after.predictions[:, :, test], before.predictions[:, :, test], 1e-11)


def test_groups_stay_together_in_both_loops():
    result = xpcv.repeated_double_cv(
        *regression(20, 6), 2, repeats=5, inner=4, groups=np.arange(20) // 2
    )
    assert (result.outer[:, ::2] == result.outer[:, 1::2]).all()
    assert (result.inner[..., ::2] == result.inner[..., 1::2]).all()


@pytest.mark.parametrize("inner", [7, xpcv.Bootstrap(6), "loo"])
def test_chunks_and_threads_change_no_split_or_choice(inner):
    X, y = regression(30, 20)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    backends = (None, xpcv.Backend(threads=1), xpcv.Backend(threads=2, memory=400_000))
    first, *others = (
        xpcv.repeated_double_cv(X, y, 5, repeats=9, inner=inner, backend=b) for b in backends
    )
    for other in others:
        assert (other.outer == first.outer).all()
        assert (other.n_optimal == first.n_optimal).all()
        assert_close(other.predictions, first.predictions)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outer": 13}, "13 folds.*12 rows"),
        ({"outer": 7, "groups": np.arange(12) // 2}, "7 folds.*6 groups"),
        ({"inner": 10}, "10 folds.*9 of the 12 rows"),
        ({"inner": 1}, "inner=1.*at least 2"),
        ({"inner": xpcv.MonteCarlo(1)}, "standard error.*1 test set"),
        ({"inner": "reuse", "outer": 2}, "2 outer folds leaves 1"),
        ({"outer": xpcv.Bootstrap(3)}, "exactly once"),
        ({"outer": np.zeros((2, 11))}, r"shape \(2, 11\)"),
        ({"outer": [np.arange(12) % 2], "inner": np.zeros((1, 2, 12))}, r"inner\[0, 0, 0\].*-1"),
        ({"inner": np.zeros((1, 4, 12))}, "outer's labels"),
        ({"repeats": 0}, "repeats=0"),
        ({"parsimony": -1}, "parsimony=-1"),
    ],
)
def test_impossible_designs(options, message):
    with pytest.raises(ValueError, match=message):
        xpcv.repeated_double_cv(*regression(12, 5), 2, **options)


@pytest.mark.parametrize("model", ["pls1", "pls"])
def test_classes_equal_nested_loops(model):
    X, codes = classes(36, 10, spread=0.7)
    names, Y = np.array(["a", "b", "c"]), np.eye(3)[codes]
    result = xpcv.repeated_double_cv(
        X, names[codes], 4, model=model, repeats=2, outer=3, inner=4, classify=True, decision="max"
    )
    for repeat, fold in np.ndindex(2, 3):
        labels = result.inner[repeat, fold]
        rows, test = np.flatnonzero(labels >= 0), np.flatnonzero(labels < 0)
        assert np.bincount(codes[test]).tolist() == [4, 4, 4]
        wrong = (
            plain.cross_validate(X[rows], Y[rows], 4, labels[rows], model=model).argmax(axis=2)
            != codes[rows]
        )
        assert result.n_optimal[repeat, fold] == one_se(
            np.array([wrong[:, labels[rows] == k].mean(axis=1) for k in range(4)])
        )
        assert (
            result.predictions[1:, repeat, test]
            == plain.predict(X, Y, rows, test, 4, model=model)[1:].argmax(axis=2)
        ).all()
    assert result.nested_error_rate == pytest.approx((result.nested_predictions != codes).mean())
    assert result.confusion().sum() == 72
    assert set(result.model.predict(X)) == set(names)


@pytest.mark.parametrize(
    ("name", "agreement", "rules"),
    [("pac", 4e-9, ["hastie"]), ("glucose", 1e-10, ["hastie", "diffnext", "relchange"])],
)
@pytest.mark.long
def test_equals_r(reference, name, agreement, rules):
    expected = reference.expected(f"rdcv_{name}")
    X, Y = reference.xy(name, expected)
    splits = {"outer": expected["outer"], "inner": expected["inner"]}
    for rule in rules:
        for parsimony in (1, 2):
            options = {
                "rule": rule.replace("hastie", "one-se"),
                "parsimony": parsimony,
                "method": "factor",
            }
            result = xpcv.repeated_double_cv(
                X, Y[:, 0], len(expected["SEPfinal"]), **splits, **options
            )
            key = f"{rule}_sd{parsimony}"
            assert (result.n_optimal == expected[f"optcomp_{key}"]).all()
            assert result.n_final == expected[f"afinal_{key}"]
            assert_within(result.nested_sep, expected[f"SEPopt_{key}"], agreement)
            assert_within(result.sep_final, expected["SEPfinal"][result.n_final - 1], agreement)
    assert_within(result.predictions[1:], expected["pred"].transpose(2, 0, 1), 2 * agreement)
    default = xpcv.repeated_double_cv(X, Y[:, 0], len(expected["SEPfinal"]), **splits)
    assert (default.n_optimal == expected["optcomp_hastie_sd1"]).all()
    assert_within(default.predictions, result.predictions, 1e-8 * Y.std())


@pytest.mark.parametrize("parsimony", [1, 2])
@pytest.mark.long
def test_equals_r_over_100_repetitions(reference, parsimony):
    expected, data = reference.expected("rdcv_pac_100"), reference.data("pac")
    splits = {"outer": expected["outer"], "inner": expected["inner"]}
    result = xpcv.repeated_double_cv(data["X"], data["y"], 50, parsimony=parsimony, **splits)
    key = f"hastie_sd{parsimony}_simpls"
    assert (result.n_optimal == expected[f"optcomp_{key}"]).all()
    assert result.n_final == expected[f"afinal_{key}"]
    assert_close(result.nested_sep, expected[f"SEPopt_{key}"], 1e-8)
    # R's SIMPLS itself is good to 4e-4 at 50 components.
    assert_within(result.residuals[1:].std(axis=(1, 2), ddof=1), expected["SEPfinal_simpls"], 4e-4)
    if parsimony == 1:
        assert not result.has_clear_peak
        assert "no clear peak" in repr(result)


@pytest.mark.parametrize("scale", [1, 1e90])
@pytest.mark.host
def test_the_final_model_comes_from_the_same_kernel(monkeypatch, scale):
    X, y = regression(20, 30_000)
    X = X.cumsum(axis=1).cumsum(axis=1) * scale  # Steep enough to be peeled.
    weights = np.arange(20) % 4
    passes, left = [], Table.left
    monkeypatch.setattr(Table, "left", lambda *a, **k: passes.append(k) or left(*a, **k))
    result = xpcv.repeated_double_cv(X, y, 6, repeats=2, rule="min", sample_weight=weights)
    assert (result.model.method, passes) == ("kernel", [{}, {"squared": True}])
    alone = xpcv.fit(X, y, result.n_final, method="factor", sample_weight=weights)
    X[3, 4] += 1  # It was fitted within the call.
    stored = pickle.loads(pickle.dumps(result)).model
    for name in ("scores", "loadings", "weights", "rotations", "explained_variance", "x_mean"):
        assert_close(getattr(stored, name), getattr(alone, name))
    assert_close(stored.distances(X).q_limit, alone.distances(X).q_limit)
