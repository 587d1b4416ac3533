"""Rows of one sample are found, and stay together wherever xpcv draws the splits."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import xpcv
from xpcv.sklearn import PLSClassifierCV, PLSRegressionCV

from .helpers import assert_close

OF = np.arange(60) % 20  # the sample of each row
_rng = np.random.default_rng(0)
COPIES, SAME_Y = _rng.normal(size=(20, 80))[OF], _rng.normal(size=20)[OF]
SCANS, OWN_Y = COPIES + 0.1 * _rng.normal(size=(60, 80)), SAME_Y + 0.01 * _rng.normal(size=60)
RUNS = {
    "cv": xpcv.cross_validate,
    "fit": xpcv.fit,
    "cv+": xpcv.cv_plus,
    "pv": xpcv.pv_set,
    "jackknife": xpcv.jackknife,
    "pvs": lambda X, y, a, **k: xpcv.pv_sets(X, y, a, repeats=2, **k)[1],
    "permutations": lambda X, y, a, **k: xpcv.permutation_test(X, y, a, n_permutations=9, **k),
    "classes": lambda X, y, a, **k: xpcv.cross_validate_classes(X, y > 0, a, **k),
    "pca": lambda X, y, a, **k: xpcv.pca_cross_validate(X, a, **k),
    "search": lambda X, y, a, **k: xpcv.search_preprocessing(X, y, {"raw": None}, a, **k),
    "selection": lambda X, y, a, **k: xpcv.select_variables(X, y, xpcv.selectors.UVE(5), a, **k),
    "rdcv": lambda X, y, a, cv=None, **k: xpcv.repeated_double_cv(
        X, y, a, repeats=1, outer=cv, **k
    ),
}


def found_groups(X, y, ids=None):
    result = xpcv.cross_validate(X if ids is None else pd.DataFrame(X, ids), y, 1)
    return None if result.groups is None else result.groups.tolist(), result.grouped_by


@pytest.mark.parametrize("name", RUNS)
def test_every_method_keeps_them_together_and_says_so(name):
    run = RUNS[name]
    found, given = run(COPIES, SAME_Y, 3), run(COPIES, SAME_Y, 3, groups=OF)
    assert "60 rows are 20 samples, told by identical rows" in repr(found)
    assert found.to_frame().equals(given.to_frame())
    assert run(COPIES, SAME_Y, 3, groups=False).groups is None


@pytest.mark.parametrize("cv", ["loo", np.arange(60) // 12], ids=["loo", "labels"])
@pytest.mark.parametrize("name", RUNS)
def test_given_folds_are_honoured_with_one_warning(name, cv):
    cv = cv[None] if name == "rdcv" and not isinstance(cv, str) else cv
    with pytest.warns(xpcv.DataWarning, match="replicate of itself 60 times") as caught:
        found = RUNS[name](COPIES, SAME_Y, 3, cv=cv)
    assert len(caught) == 1
    if name in ("cv", "classes", "jackknife", "pca"):
        assert found.to_frame().equals(
            RUNS[name](COPIES, SAME_Y, 3, cv=cv, groups=False).to_frame()
        )


@pytest.mark.parametrize(
    "spell",
    [
        "S{0}_{1}".format,
        "wheat {0}-rep{1}".format,
        "S{0} ({1})".format,
        "S{0}_{1:02}.spc".format,
        lambda sample, scan: f"{sample}{'abc'[scan - 1]}",
        lambda sample, scan: (f"S{sample}", scan),
    ],
)
def test_ids_that_differ_in_their_ending(spell):
    ids = pd.Index([spell(sample, 1 + row // 20) for row, sample in enumerate(OF)])
    assert found_groups(SCANS, OWN_Y, ids) == (list(OF), ("ids that differ only in their ending",))


def test_the_other_clues(on):
    assert found_groups(SCANS, OWN_Y, OF) == (list(OF), ("a repeated id",))
    assert found_groups(on(COPIES), OWN_Y) == (list(OF), ("identical rows",))
    assert found_groups(on(SCANS), SAME_Y) == (list(OF), ("the same reference values",))
    sparse = scipy.sparse.csr_array(COPIES * (COPIES > 0))
    assert found_groups(sparse, OWN_Y) == (list(OF), ("identical rows",))


def test_clues_combine():
    X, y, ids = COPIES[:20].copy(), SAME_Y[:20].copy(), np.arange(20)
    ids[1], X[2], y[5] = 0, X[1], y[4]
    groups, reasons = found_groups(X, y, ids)
    assert (groups[:7], len(reasons)) == ([0, 0, 0, 1, 2, 2, 3], 3)


@pytest.mark.parametrize(
    "ids",
    [
        [f"sample_{i}" for i in range(60)],
        [f"plate{i // 15}_{i % 15 + 1}" for i in range(60)],
        [f"{'ab'[i % 2]}" for i in range(60)],
        [f"batch{i // 4}-{100 + i}" for i in range(60)],
        [""] * 30 + [None] * 30,
        pd.date_range("2020", periods=60).astype(str),
    ],
)
def test_other_ids_are_no_clue(ids):
    assert found_groups(SCANS, OWN_Y, ids) == (None, ())


def test_ids_that_name_the_classes_are_no_clue():
    labels = np.arange(60) // 10
    frame = pd.DataFrame(SCANS, [f"kind{own}_{row % 10 + 1}" for row, own in enumerate(labels)])
    assert xpcv.cross_validate_classes(frame, labels, 2).groups is None


def test_levels_rounding_and_designs_are_no_clue():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(120, 30))
    for y in (np.arange(120.0) % 5, np.eye(12)[np.arange(120) % 12], np.maximum(X[:, 0], 0)):
        assert found_groups(X, y) == (None, ())
    rounded = X[:, 0].round(1)
    assert found_groups(X, (rounded - rounded.mean()) / rounded.std()) == (None, ())
    xpcv.cross_validate(X, np.exp(rounded), 1, cv="loo")  # It gives no warning.
    assert found_groups(np.eye(12)[np.arange(120) % 12], X[:, 0]) == (None, ())
    sets = [rng.normal(size=(120, 30)) for _ in range(40)]
    assert (
        sum(found_groups(own, own[:, :5].sum(axis=1).round(1))[0] is not None for own in sets) <= 2
    )


@pytest.mark.parametrize(("samples", "share"), [(30, 1), (300, 1), (300, 0.2)])
def test_replicates_are_found_among_the_ties_of_a_rounded_y(samples, share):
    rng = np.random.default_rng(0)
    of = rng.permutation(np.r_[:samples, : int(share * samples)])
    X = rng.normal(size=(samples, 40))[of] + 0.3 * rng.normal(size=(len(of), 40))
    folds = xpcv.cross_validate(X, rng.normal(size=samples).round(1)[of], 1).folds
    assert len(set(zip(of, folds))) == samples


def test_rows_with_no_y_share_none():
    with pytest.warns(xpcv.DataWarning, match="y is missing"):
        result = xpcv.cross_validate(SCANS, np.where(OF < 2, np.nan, OWN_Y), 2, missing="skip")
    assert result.groups is None


def test_folds_fall_to_the_samples_that_are_found():
    assert xpcv.cross_validate(COPIES, SAME_Y, 2, cv=60).folds.max() == 19
    result = xpcv.repeated_double_cv(COPIES, SAME_Y, 2, repeats=1, outer=30, inner=25)
    assert result.inner.max() == 18
    with pytest.raises(ValueError, match="groups=True names no groups"):
        xpcv.cross_validate(COPIES, SAME_Y, groups=True)


def test_inner_folds_keep_what_given_outer_folds_leave():
    with pytest.warns(xpcv.DataWarning, match="replicate"):
        result = xpcv.repeated_double_cv(COPIES, SAME_Y, 2, outer=np.arange(60)[None] // 15)
    for labels in result.inner[0]:
        assert len(set(zip(OF[labels >= 0], labels[labels >= 0]))) == 20
        assert np.count_nonzero(labels < 0) == 15


def test_estimators_and_splitters_see_the_ids():
    frame = pd.DataFrame(SCANS, OF)
    assert PLSRegressionCV(3).fit(frame, OWN_Y).cv_result_.grouped_by == ("a repeated id",)
    assert PLSClassifierCV(3).fit(frame, SAME_Y > 0).model_._explained.groups.max() == 19
    alone = PLSRegressionCV(3).fit(frame, OWN_Y, groups=False).cv_result_
    assert_close(alone.rmse, xpcv.cross_validate(SCANS, OWN_Y, 3).rmse)
    for X in (frame, COPIES, frame.assign(text="a")):
        for train, test in xpcv.KFold(5).split(X, OWN_Y):
            assert not set(OF[train]) & set(OF[test])


def test_real_barley(reference):
    table = pd.read_csv(reference.folder / "files" / "auroranir_handheld_barley_sensAIfood.csv")
    X, y = table.iloc[:, 8:], table["Protein"]
    once = ~y.duplicated()
    truth = xpcv.cross_validate(X[once], y[once], cv="loo").rmse.min()
    assert xpcv.cross_validate(X, y).rmse.min() == pytest.approx(truth, rel=0.1)
    assert xpcv.cross_validate(X, y, groups=False).rmse.min() < 0.85 * truth
