"""Every figure that xpcv gives by default, by its rate against the truth."""

import functools

import pytest

from xpcv import selectors

from . import rates
from .rates import means, real_split

pytestmark = [pytest.mark.host, pytest.mark.long]


@pytest.mark.parametrize("clue", ["ids", "stems", "copies", "references"])
def test_replicates_of_noise(clue):
    found = means(rates.replicates, 10, clue)
    assert found["off"] < 0.2 < 0.9 < found["default"] < 1.15


@pytest.mark.parametrize(("n", "signal"), [(30, 0), (30, 0.9), (100, 0.9)])
def test_the_quoted_rmse(n, signal):
    found = means(rates.quoted_rmse, 60, n, signal)
    assert found["quoted"] == pytest.approx(found["truth"], rel=0.05)
    assert found["covers"] >= 0.9


@pytest.mark.parametrize("case", [(30, 0, 0.5), (60, 0.9, 0.5), (100, 0.9, 0.1)])
def test_the_quoted_balanced_error_and_auc(case):
    found = means(rates.quoted_classes, 40, *case)
    assert abs(found["bias"]) <= 0.03
    assert -0.05 < found["AUC bias"] < 0.02
    assert found["covers"] >= 0.9 and found["AUC covers"] >= 0.85


def test_the_default_count():
    found = means(rates.default_count, 20)
    assert found["default"] < 1.15 < 2 < found["twenty"]


@pytest.mark.parametrize(
    "selector", [selectors.CARS(20), selectors.Eliminate(), selectors.Sparse([5, 20])], ids=repr
)
def test_intervals_after_a_search(selector):
    assert 0.92 <= means(rates.selected, 15, selector)["covers"] <= 0.98


def test_a_rare_class_is_found():
    found = means(rates.rare_class, 20)
    assert found["found"] > 0.6 and found["balanced error"] < 0.25


@pytest.mark.parametrize(
    ("draws", "case"),
    [(200, case) for case in [(30, 0, 3), (60, 0), (200, 0), (200, 0.3)]]
    + [(1000, case) for case in [(30, 0.3), (60, 0.3)]],  # Their rates are nearest the bound.
    ids=str,
)
def test_clean_sets_hold_no_outlier(draws, case):
    found = means(rates.clean_set, draws, *case)
    assert found["alarm"] <= 0.03
    assert found["outside"] <= 0.04


@pytest.mark.parametrize("case", [(30, 1), (30, 3), (30, 3, 0.3)], ids=str)
def test_wrong_references_are_told_from_sound_ones(case):
    found = means(rates.wrong_references, 200, *case)
    assert found["found"] >= 0.9
    assert found["sound rows named"] <= 0.005


@pytest.mark.parametrize("count", [None, 3])
@pytest.mark.parametrize("n", [30, 100])
def test_outliers_do_not_hide(n, count):
    found = means(rates.spoilt_set, 40, lambda rng: rates.precise(rng, n)[:3], count)
    assert found["references"] >= 0.9 and found["spectrum"] >= 0.9
    assert found["drift"] >= (0.95 if count else 0.85)


@pytest.mark.parametrize(("design", "effect"), [("paired", 0.5), ("folds", 0.6), ("uneven", 0.3)])
def test_permutations_of_blocks(design, effect):
    assert means(rates.permuted, 1000, design, 0)["rejects"] <= 0.08
    assert means(rates.permuted, 30, design, effect)["rejects"] == 1


@pytest.mark.parametrize("design", ["rows", "triplicates", "classes", "unshared"])
def test_equal_models_are_not_told_apart(design):
    assert means(rates.compared, 150, design)["rejects"] <= 0.08


def test_unequal_models_are():
    assert means(rates.compared, 30, "rows", 0.5)["rejects"] >= 0.8


@pytest.mark.parametrize(("model", "count", "p"), [("opls", 2, 300), ("pls", 15, 50)])
def test_scores_part_only_real_classes(model, count, p):
    noise, real = (means(rates.plotted_scores, 30, model, count, own, p) for own in (0, 4))
    assert 0.4 < noise["held out"] < 0.6 and noise["fitted"] > 0.9
    assert real["held out"] > 0.95


@pytest.mark.parametrize("fanning", [0, 0.3])
def test_intervals_follow_the_level(fanning):
    found = means(rates.by_level, 100, functools.partial(rates.precise, n=60, fanning=fanning), 3)
    assert 0.9 <= min(found.values()) <= max(found.values()) <= 0.98


def test_intervals_of_tecator(tecator):
    draw = real_split(tecator.X, tecator.y, 120)
    assert min(means(rates.by_level, 30, draw, 12).values()) >= 0.9
    assert means(rates.with_gaps, 15, draw, 12, 0.75)["covers"] >= 0.9


@pytest.mark.parametrize("share", [0.25, 0.75])
def test_intervals_of_rows_with_gaps(reference, share):
    data = reference.data("gasoline")
    found = means(rates.with_gaps, 20, real_split(data["X"], data["y"], 40), 4, share)
    assert found["or flags"] >= 0.9 and found["covers"] >= 0.85
    assert (found["flags"] > 0.9) if share > 0.5 else (found["flags"] < 0.1)


@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize("groups", [2, 3, 5])
def test_intervals_from_few_groups(groups, shift):
    found = means(rates.few_groups, 200, groups, shift)
    assert found["covers"] >= 0.9 and found["half-width"] < 4.5
