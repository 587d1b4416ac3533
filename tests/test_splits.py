import numpy as np
import pytest
from sklearn import model_selection

import xpcv

from .helpers import assert_close, regression

X, y = regression(20, 6)
PAIRS = np.repeat(np.arange(10), 2)


def folds(**options):
    return xpcv.cross_validate(X, y, 2, **options).folds


def test_default_and_counted_folds_are_shuffled_and_even():
    assert np.bincount(folds()).tolist() == [2] * 10
    assert np.bincount(folds(cv=3)).tolist() == [7, 7, 6]
    assert (np.diff(folds(cv=3)) < 0).any()
    assert (folds(cv=3, rng=1) != folds(cv=3)).any()
    assert (folds(cv=3, rng=np.random.default_rng(1)) == folds(cv=3, rng=1)).all()


def test_unshuffled_folds_are_those_of_scikit_learn():
    assert (folds(cv=xpcv.KFold(3, shuffle=False)) == folds(cv=model_selection.KFold(3))).all()


def test_venetian_blinds_follow_the_response():
    assert folds(cv=xpcv.Venetian(4))[np.argsort(y)].tolist() == [0, 1, 2, 3] * 5


def test_stratified_folds():
    labels = np.repeat(["a", "b"], [8, 12])
    drawn = folds(cv=xpcv.KFold(4, stratify=labels))
    assert np.bincount(drawn[:8]).tolist() == [2] * 4
    by_rank = folds(cv=xpcv.KFold(4, stratify=True))[np.argsort(y)].reshape(5, 4)
    assert (np.sort(by_rank) == np.arange(4)).all()


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "c", "a"],
        [2.5, -1, 3, -1],
        [("x", 2), ("x", 1), ("y", 0), ("x", 1)],
        ["1", 1, "z", 1],
    ],
)
def test_labels_of_any_type_give_folds_in_sorted_order(labels):
    assert folds(cv=labels * 5).tolist() == [1, 0, 2, 0] * 5


@pytest.mark.parametrize(
    "cv",
    [
        None,
        3,
        "loo",
        xpcv.KFold(3, repeats=2, stratify=True),
        xpcv.Venetian(3),
        xpcv.MonteCarlo(9),
        xpcv.Bootstrap(9),
        model_selection.GroupKFold(3),
    ],
)
def test_groups_stay_together(cv):
    result = xpcv.cross_validate(X, y, 2, cv=cv, groups=PAIRS)
    for fold in np.unique(result.folds):
        assert set(np.bincount(PAIRS[result.rows[result.folds == fold]])) <= {0, 2}


def test_a_bootstrap_draws_whole_groups():
    for train, test in xpcv.Bootstrap(20).split(X, groups=PAIRS):
        counts = np.bincount(train, minlength=20)
        assert len(train) == 20
        assert (counts[::2] == counts[1::2]).all()
        assert test.tolist() == np.flatnonzero(counts == 0).tolist() != []


def test_pairs_may_be_masks_or_come_from_a_generator():
    masks = ((np.arange(20) % 4 != k, np.arange(20) % 4 == k) for k in range(4))
    by_label = xpcv.cross_validate(X, y, 2, cv=np.arange(20) % 4)
    assert_close(xpcv.cross_validate(X, y, 2, cv=masks).predictions, by_label.predictions)


def test_rows_in_neither_set_take_no_part():
    part = xpcv.cross_validate(X, y, 2, cv=[(range(10), [15, 12])])
    assert part.rows.tolist() == [15, 12]
    assert_close(part.predictions[2], xpcv.fit(X[:10], y[:10], 2).predict(X[[15, 12]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 21}, "21 folds.*20 rows"),
        ({"cv": 11, "groups": PAIRS}, "11 folds.*10 groups"),
        ({"cv": 1}, "cv=1"),
        ({"cv": 2.5}, "cv=2.5"),
        ({"cv": "lo"}, "cv='lo'"),
        ({"cv": ["a"] * 20}, "one fold 'a'"),
        ({"cv": [0, 1]}, r"shape \(2,\).*20 rows"),
        ({"cv": [np.nan] + [0, 1] * 9 + [1]}, "cv is missing.*row 0"),
        ({"cv": []}, "no splits"),
        ({"cv": [([0, 1, 2], [2, 3])]}, "row 2 in both"),
        ({"cv": [([0, 1], [20])]}, "row 20.*0 to 19"),
        ({"cv": [([0, -1], [3])]}, "row -1"),
        ({"cv": [([0, 1], [])]}, "empty"),
        ({"cv": [([0.5, 1], [3])]}, "row numbers"),
        ({"cv": np.arange(20) % 2, "groups": PAIRS}, "tests row 0.*its group"),
        ({"groups": np.zeros(20)}, "1 group"),
        ({"groups": [None] + [1] * 19}, "groups is missing"),
        ({"cv": xpcv.MonteCarlo(3, 20)}, "test_size=20"),
        ({"rng": -1}, "rng=-1"),
    ],
)
def test_impossible_splits(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xpcv.cross_validate(X, y, 2, **options)


def test_absurdly_many_splits_are_refused_at_once():
    with pytest.raises(MemoryError, match=r"bytes.*fewer"):
        xpcv.cross_validate(X, y, 2, cv=xpcv.Bootstrap(10**13))
