"""Many recipes at once, against plain loops over SciPy's steps."""
# ruff: noqa: F811

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter

import xpcv
from xpcv._batch import forms
from xpcv._methods.nested import candidates
from xpcv._preprocess.grids import standard_grid
from xpcv._preprocess.registry import spelling_of, steps_of
from xpcv.preprocess import MSC, SNV, Chain, Cut, Log, SavitzkyGolay, grid

from . import plain
from .helpers import assert_close, peak_bytes, smooth
from .rates import rms
from .test_cli_jobs import run  # noqa: F401

FILTERS = [None, SavitzkyGolay(5, 2, 1), SavitzkyGolay(9, 3, 2), Cut((2, 17))]
RECIPES = grid([None, SNV(), MSC()], FILTERS) | grid(FILTERS, [SNV(), MSC()], [None, Cut((3, 16))])


def scattered(n, p, seed=0, noise=1e-3):
    (X, y), rng = smooth(n, p, noise, seed), np.random.default_rng(seed)
    return X * rng.uniform(0.7, 1.4, (n, 1)) + rng.normal(size=(n, 1)), y


def treated(name, X, weights):
    numbers = np.arange(X.shape[1])
    for word, _, values in (part.partition(":") for part in name.split("+")):
        values = [int(value) for value in values.split(",") if value]
        if word == "snv":
            X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True)
        elif word == "msc":
            slopes, levels = np.polyfit(weights @ X / weights.sum(), X.T, 1)
            X = (X - levels[:, None]) / slopes[:, None]
        elif word == "sg":
            X = savgol_filter(X, *values)
        elif word == "cut":
            kept = (values[0] <= numbers) & (numbers <= values[1])
            X, numbers = X[:, kept], numbers[kept]
    return X


def predicted(name, X, y, train, test, count, weights=None, **options):
    Z = treated(name, X, train * (1.0 if weights is None else weights))
    return plain.predict(
        Z, y, np.flatnonzero(train), np.flatnonzero(test), count, weights, **options
    )


def held_out(name, X, y, folds, count, **options):
    """Rows of the fold -1 take no part."""
    out = np.zeros((count + 1, *y.shape))
    for fold in range(folds.max() + 1):
        test = folds == fold
        out[:, test] = predicted(name, X, y, ~test & (folds >= 0), test, count, **options)
    return out


@pytest.fixture
def turns(monkeypatch):
    """The recipes that were treated alone."""
    names, with_step = [], candidates.with_step

    def counting(problem, step, **options):
        names.append(spelling_of(step))
        return with_step(problem, step, **options)

    monkeypatch.setattr(candidates, "with_step", counting)
    return names


def test_a_grid_is_named_as_the_command_line_spells_it():
    recipes = grid([None, SNV(), MSC()], [SavitzkyGolay(w, 2, 1) for w in (7, 15)])
    assert list(recipes)[::2] == ["sg:7,2,1", "snv+sg:7,2,1", "msc+sg:7,2,1"]
    assert list(grid([None, SNV()], [None, SNV()])) == ["none", "snv", "snv+snv"]
    assert len(grid([lambda x: x, lambda x: -x], SNV())) == 2
    standard = standard_grid(700)
    assert 100 <= len(standard) <= 200 and all(
        spelling_of(steps_of(name)) == name for name in standard
    )
    with pytest.raises(ValueError, match="make 0 recipes"):
        grid([SNV()], [])


@pytest.mark.parametrize(("n", "p", "r"), [(20, 50, None), (45, 24, None), (20, 50, 3)])
def test_a_stacked_search_equals_a_plain_loop(on, turns, n, p, r):
    (X, y), folds, weights = scattered(n, p), np.arange(n) % 4, 0.5 + np.arange(n) % 3
    y = y if r is None else np.c_[y, X[:, :2] ** 2]
    result = xpcv.search_preprocessing(on(X), y, RECIPES, 5, cv=folds, sample_weight=weights)
    assert len(turns) <= 2 and len(result.names) == len(RECIPES)
    for name, validation in result.results.items():
        expected = held_out(name, X, y, folds, 5, weights=weights)
        assert_close(on.back(validation.predictions), expected, 1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_any_spectra_keep_the_promise(seed):
    rng = np.random.default_rng(seed)
    n, p, count = rng.integers(24, 50), rng.choice([24, 90]), rng.choice([3, 12])
    X, y = scattered(n, p, seed, rng.choice([1e-2, 1e-5]))
    X, folds = X * 10.0 ** rng.integers(-9, 9), np.arange(n) % 3
    X[seed, 5 * (seed % 3)] *= [1, 1000][seed % 2]
    options = [{}, {"scale": True}, {"center": False}, {"model": "pcr"}, {}][seed % 5]
    result = xpcv.search_preprocessing(X, y, RECIPES, count, cv=folds, **options)
    for name in rng.choice(list(RECIPES), 6):
        expected = held_out(name, X, y, folds, count, **options)
        assert_close(result.results[name].predictions, expected, 1e-8)


@pytest.mark.parametrize("form", [forms.RescaledKernelForm, forms.RescaledFactorForm])
@pytest.mark.parametrize(("responses", "model"), [(1, "pls"), (3, "pls"), (2, "pls1")])
def test_all_folds_of_msc_share_one_matrix(on, only_forms, form, responses, model):
    only_forms(form)
    (X, y), folds = scattered(30, 70, noise=1e-5), np.arange(30) % 5
    Y, name = np.c_[y, X[:, :2] ** 2][:, :responses], "sg:5,2+msc+sg:7,2,1"
    result = xpcv.cross_validate(
        on(1e30 * X), Y, 12, cv=folds, preprocess=steps_of(name), model=model
    )
    assert_close(on.back(result.predictions), held_out(name, X, Y, folds, 12, model=model), 1e-8)


def test_double_cv_equals_a_plain_loop(on):
    (X, y), names = scattered(27, 30), list(RECIPES)[::3]
    recipes = {name: RECIPES[name] for name in names}
    result = xpcv.repeated_double_cv(
        on(X), y, 4, repeats=1, outer=3, inner=3, rule="min", preprocess=recipes
    )
    outer, inner, chosen = on.back(result.outer)[0], on.back(result.inner)[0], []
    for fold, labels in enumerate(inner):
        squares = np.array([held_out(name, X, y, labels, 4) - y for name in names])[:, 1:] ** 2
        errors = squares[..., labels >= 0].sum(axis=2)
        best, count = np.unravel_index(errors.argmin(), errors.shape)
        expected = predicted(names[best], X, y, outer != fold, outer == fold, 4)[count + 1]
        assert_close(on.back(result.nested_predictions)[0, outer == fold], expected, 1e-8)
        chosen.append(names[best])
    assert result.preprocess_frequency == {name: chosen.count(name) / 3 for name in names}
    assert list(result.preprocess_errors.values()) == sorted(result.preprocess_errors.values())


def test_stacks_and_turns_agree_for_classes_and_permutations(monkeypatch):
    X, y = scattered(28, 40)

    def run_all():
        options = {"preprocess": RECIPES, "inner": 3}
        classes = xpcv.repeated_double_cv(
            X, y > np.median(y), 3, repeats=1, classify=True, **options
        )
        return classes.nested_predictions, xpcv.permutation_test(
            X, y, 3, n_permutations=4, cv=3, **options
        ).null

    stacked = run_all()
    monkeypatch.setattr(candidates.Candidates, "_stack_size", lambda self: 0)
    for ours, in_turn in zip(stacked, run_all()):
        assert_close(ours, in_turn)


@pytest.mark.parametrize("function", ["search", "double cv", "fit"])
def test_recipes_that_fail_are_reported_and_passed_over(function):
    X, y = scattered(24, 30)
    X[3] = np.linspace(-1, 1, 30)
    first = SavitzkyGolay(5, 2, 1)
    recipes = {"log": Log(), "wide": SavitzkyGolay(31, 2), "flat": Chain(first, SNV())}
    recipes |= {"snv": SNV(), "first": first}
    with pytest.warns(xpcv.DataWarning, match=r"3 candidates that failed \(log, wide.* flat\)"):
        if function == "search":
            failed = xpcv.search_preprocessing(X, y, recipes, 3).failed
        elif function == "fit":
            assert xpcv.fit(X, y, preprocess=recipes).preprocess in (SNV(), first)
            return
        else:
            failed = xpcv.repeated_double_cv(
                X, y, 3, repeats=1, preprocess=recipes
            ).preprocess_failed
    assert "which Log" in failed["log"] and "Row 3 of X is constant" in failed["flat"]


def test_it_says_which_part_matters():
    (X, y), rng = smooth(50, 60, 1e-4), np.random.default_rng(0)
    X = X + 5 * rng.normal(size=(50, 3)) @ np.linspace(-1, 1, 60) ** np.arange(3)[:, None]
    recipes = grid([None, xpcv.preprocess.Detrend()], [SavitzkyGolay(w, 2) for w in (3, 5, 7)])
    result = xpcv.search_preprocessing(X, y, recipes, 5)
    assert list(result.effects) == ["scatter", "window"]
    assert next(iter(result.effects["scatter"])) == "detrend" and "first: scatter" in repr(result)


@pytest.mark.long
def test_auto_prefers_the_simplest_and_quotes_a_true_error():
    steps, ratios = {False: [], True: []}, []
    for seed in range(8):
        X, y = (scattered if seed % 2 else lambda n, p, seed: smooth(n, p, 1e-3, seed))(
            440, 45, seed
        )
        result = xpcv.repeated_double_cv(X[:40], y[:40], 8, repeats=1, outer=10, preprocess="auto")
        shares = result.preprocess_frequency.items()
        steps[bool(seed % 2)].append(sum(share for name, share in shares if "+" not in name))
        ratios.append(result.nested_rmse / rms(result.model.predict(X[40:]) - y[40:]))
    assert np.mean(steps[False]) > 0.8 and 0.9 < np.exp(np.log(ratios).mean()) < 1.25


def test_auto_finds_nothing_in_noise():
    X, y = (
        np.random.default_rng(0).normal(size=(40, 45)) + np.arange(45),
        np.sin(np.arange(40) ** 2),
    )
    assert xpcv.repeated_double_cv(X, y, 4, repeats=3, preprocess="auto").nested_q2 < 0.05
    with pytest.raises(TypeError, match="needs an inner loop"):
        xpcv.cross_validate(X, y, preprocess="auto")


@pytest.mark.long
def test_fit_chooses_for_each_response_and_for_classes():
    X, y = scattered(30, 20)
    models = xpcv.fit(X, np.c_[y, X[:, 0]], 3, model="pls1", preprocess="auto")
    assert models.counts == (3, 3) and models.preprocess[0] != models.preprocess[1]
    frame, labels = pd.DataFrame(X), y > np.median(y)
    assert (
        xpcv.fit_classifier(frame, labels, preprocess="auto").predict(frame) == labels
    ).mean() > 0.7


@pytest.mark.parametrize("command", ["fit --save m.xpcv", "cv", "rdcv --repeats 1"])
def test_auto_on_the_command_line(run, command):
    out, _ = run(f"{command} s.csv --y fat --components 3 --preprocess auto --report r.html")
    assert out["preprocess_final"] in standard_grid(12) and "scatter" in out["preprocess_effects"]
    assert "Which parts matter" in Path("r.html").read_text("utf-8")


@pytest.mark.host
def test_few_treated_tables_are_held_if_memory_is_short():
    X, y = scattered(60, 4000)
    recipes = grid([None, SNV(), MSC()], [SavitzkyGolay(w, 2, 1) for w in range(5, 21, 2)])
    backend = xpcv.Backend(memory=12 * X.nbytes)
    assert (
        peak_bytes(lambda: xpcv.search_preprocessing(X, y, recipes, 3, backend=backend))
        < 12 * X.nbytes
    )
