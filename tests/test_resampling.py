"""Repetitions that differ, margins that do not shrink with them, and weights that count fairly."""

import numpy as np
import pytest
from sklearn import model_selection

import xpcv
from xpcv._methods import selection

from .helpers import assert_close, classes, regression

X, y = regression(48, 10)


@pytest.mark.parametrize(
    "splitter", [xpcv.KFold(4, rng=1), model_selection.KFold(4, shuffle=True, random_state=1)]
)
def test_a_seeded_splitter_draws_anew_for_each_repetition(splitter):
    result = xpcv.repeated_double_cv(X, y, 3, repeats=6, outer=splitter)
    assert len(np.unique(result.outer, axis=0)) == 6
    assert (result.outer[0] == xpcv.cross_validate(X, y, 1, cv=splitter).folds).all()
    assert (xpcv.repeated_double_cv(X, y, 3, repeats=6, outer=splitter).outer == result.outer).all()
    assert len({tuple(own.folds) for own in xpcv.pv_sets(X, y, 3, repeats=4, cv=splitter)}) == 4


def test_one_partition_repeated_is_warned_of_and_is_no_evidence():
    with pytest.warns(xpcv.DataWarning, match="one way only"):
        first, second = (
            xpcv.repeated_double_cv(X, y, 3, repeats=30, outer=outer)
            for outer in (xpcv.Venetian(4), xpcv.KFold(4, shuffle=False))
        )
    assert first.compare(second).pvalue > 0.05


def test_a_model_against_itself_is_seldom_significant():
    runs = [
        xpcv.repeated_double_cv(X, y, 1, repeats=15, outer=xpcv.KFold(4, rng=s)) for s in range(80)
    ]
    pvalues = [first.compare(second).pvalue for first, second in zip(runs[::2], runs[1::2])]
    assert np.mean(np.array(pvalues) < 0.05) <= 0.15


def test_the_standard_error_is_that_of_the_folds():
    result = xpcv.cross_validate(X, y, 4, cv=6)
    errors = [((y - result.predictions)[:, result.folds == k] ** 2).mean(axis=1) for k in range(6)]
    assert_close(result.standard_error, np.std(errors, axis=0, ddof=1) / np.sqrt(6))


@pytest.mark.parametrize("splitter", [xpcv.KFold(4, repeats=60), xpcv.MonteCarlo(400, 0.25)])
def test_more_draws_do_not_shrink_the_standard_error(splitter):
    once = [xpcv.cross_validate(X, y, 4, cv=4, rng=seed).standard_error ** 2 for seed in range(100)]
    found = xpcv.cross_validate(X, y, 4, cv=splitter).standard_error
    np.testing.assert_allclose(found, np.sqrt(np.mean(once, axis=0)), 0.15)


def test_folds_count_by_their_size():
    result = xpcv.cross_validate(X, y, 4, cv=np.repeat(np.arange(5), [1, 2, 15, 15, 15]))
    errors = result._errors
    assert_close(
        errors.curves(result.predictions, result.rows, np.ones(1)).by_fold()[0], result.rmse**2
    )


def test_few_arrangements_are_warned_of():
    groups = np.repeat(np.arange(6), [5, 6, 7, 8, 11, 11])
    with pytest.warns(xpcv.DataWarning, match="only 2 ways.*average y within groups"):
        xpcv.permutation_test(X, y, 2, groups=groups, n_permutations=9, rotate=False)
    groups = np.repeat(np.arange(8), [1] * 5 + [13, 14, 16])
    with pytest.warns(xpcv.DataWarning, match="43 of 48 rows keep their y"):
        xpcv.permutation_test(X, y, 2, groups=groups, n_permutations=9, rotate=False)
    with pytest.warns(xpcv.DataWarning, match="only 20 ways"):
        xpcv.permutation_test(X[:6], np.arange(6) % 2, 1, classify=True, n_permutations=9)


def test_a_few_twins_get_a_note(tecator, on):
    result = xpcv.cross_validate(on(tecator.X), tecator.Y[:, 2], 3, cv="loo")
    assert "replicate of itself 44 times" in repr(result)
    result = xpcv.cross_validate(tecator.X, tecator.y, 3, cv="loo", groups=np.arange(215))
    assert "copy of itself 44 times" in repr(result)
    assert "copy" not in repr(xpcv.cross_validate(tecator.X, tecator.y, 3, groups=tecator.groups))


def test_rows_that_differ_in_one_cell_are_no_twins():
    same = np.tile(X[0], (20, 30))
    same[np.arange(20), 1 + 2 * np.arange(20)] += 1
    assert "copy" not in repr(xpcv.cross_validate_classes(same, np.arange(20) % 2, 1))


def test_blocks_follow_the_rows_and_not_their_labels():
    day = np.repeat(np.arange(1, 13), 4)
    groups = [f"day{own}" for own in day]
    blocks = xpcv.cross_validate(X, y, 2, cv=xpcv.KFold(4, shuffle=False), groups=groups)
    assert (blocks.folds == (day - 1) // 3).all()
    assert (xpcv.pv_set(X, None, 2, model="pca", groups=groups).folds == (day - 1) % 4).all()


@pytest.mark.parametrize("scale", [False, True])
def test_a_weight_of_next_to_nothing_acts_as_zero(scale):
    spoiled, labels = y.copy(), (y > np.median(y)) * 1
    spoiled[3], labels[3] = 50 + y[3], 1 - labels[3]

    def answers(weight):
        options = {"sample_weight": np.where(np.arange(48) == 3, weight, 1), "scale": scale}
        result = xpcv.cross_validate(X, spoiled, 6, cv="loo", **options)
        double = xpcv.repeated_double_cv(X, spoiled, 6, repeats=3, **options)
        kinds = xpcv.repeated_double_cv(X, labels, 3, repeats=2, classify=True, **options)
        model = xpcv.fit(X, spoiled, 3, **options)
        confusion = xpcv.cross_validate_classes(X, labels, 2, **options).confusion(2)
        assert 3 not in double.hard_rows()
        assert (confusion.sum(), kinds.confusion().sum()) == (47, 94)
        return [
            [result.select(rule) for rule in ("one-se", "one-sigma", "plateau")],
            *(result.sep, result.standard_error, double.n_optimal, double.sep_final),
            *(model.x_scale, model.distances(X).h_limit, model.standard_error(X)),
            model.prediction_interval(X).low,
            xpcv.cv_plus(X, spoiled, 3, **options).prediction_interval(X).low,
            xpcv.jackknife(X, spoiled, 3, **options).standard_error,
            xpcv.permutation_test(X, spoiled, 2, n_permutations=9, **options).null,
        ]

    for slight, none in zip(answers(1e-9), answers(0)):
        assert_close(slight, none, 1e-5)


def test_a_curve_that_starts_flat_is_followed_down():
    curve = np.array([1, 1.01, 0.99, 0.6, 0.4, 0.3, 0.26, 0.27, 0.27]) ** 2
    assert (
        selection.Rule("first-min").count(
            selection.Curves(curve[None], np.ones(1), 1e-16, samples=100)
        )
        == 6
    )
    assert (
        selection.Rule("plateau").count(
            selection.Curves(curve[None], np.ones(1), 1e-16, samples=100)
        )
        == 6
    )
    for rule in ("first-min", "plateau"):
        assert (
            selection.Rule(rule).count(
                selection.Curves(np.array([1, 1.2, 1.1, 1.3])[None], np.ones(1), 1e-16, samples=100)
            )
            == 0
        )


def test_defaults_adapt_to_few_rows_and_few_columns():
    assert xpcv.repeated_double_cv(X[:7], y[:7], repeats=2).inner.max() == 4
    with pytest.raises(ValueError, match="inner asks for 7 folds"):
        xpcv.repeated_double_cv(X[:7], y[:7], inner=7)
    assert xpcv.pv_set(X[:3], y[:3]).folds.max() == xpcv.pv_sets(X[:3], y[:3])[0].folds.max() == 2
    found = xpcv.search_preprocessing(X, y, {"raw": None, "crop": lambda x: x[:, :5]})
    cropped = found.rmse[:, found.names.index("crop")]
    assert len(cropped) == 11 and (cropped[5:] == cropped[5]).all()


def test_results_record_their_seed():
    labels = classes(48, 10)[1]
    for run in (
        lambda **k: xpcv.cross_validate(X, y, 2, **k),
        lambda **k: xpcv.cross_validate_classes(X, labels, 2, **k),
        lambda **k: xpcv.repeated_double_cv(X, y, 2, repeats=2, **k),
        lambda **k: xpcv.permutation_test(X, y, 2, n_permutations=5, **k),
        lambda **k: xpcv.pca_cross_validate(X, 2, cv=4, **k),
        lambda **k: xpcv.cv_plus(X, y, 2, **k),
    ):
        assert "seed 7" in repr(run(rng=7))
        assert run(rng=np.random.default_rng(7)).seed is None
        unseeded = run(rng=None)
        assert repr(run(rng=unseeded.seed)) == repr(unseeded)


def test_the_lowest_error_at_the_last_count_is_pointed_out(tecator):
    def shown(count):
        return repr(xpcv.cross_validate(tecator.X, tecator.y, count, groups=tecator.groups))

    assert "last count tried" in shown(4)
    assert "last count tried" not in shown(30)
