"""The accuracy promise beside what goes wrong in a lab, and rows that are treated each alone."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler, scale

import xpcv
from xpcv._batch import forms
from xpcv._ground.libraries import to_host
from xpcv._methods.model import gappy_rows
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay
from xpcv.selectors import CARS, UVE

from . import mishaps, plain, plain_gaps
from .helpers import assert_close, assert_within, hardly_correlated, peak_bytes, regression, smooth
from .mishaps import TECATOR

# Draws that need a refit with gaps, a second pass, float64 after a step, or the audit's reach.
HARD = [95, 167, 213, 308, 349, 584, 651, 733, 780, 939, 1269, 1358]
HARD += [1191, 5356]  # a filter's exact zeros, and the weights' span with gaps
HARD += [3967, 5109, 7351, 10469, 11455]  # CPLS's short weights are real,
HARD += [3197, 6980, 8429]  # or are noise, as few variables are left
HARD += [9159, 9778, 10833, 11976]  # steep spectra in float32, beside a wrong y or a far new row
HARD += [1328, 1762, 1837, 2556, 5150, 5302, 6733, 6753, 8090, 9850]  # steps that are refined,
HARD += [10241, 10821, 10961, 11193, 30384]  # beside a column in other units
HARD += [15649]  # a huge test row under MSC
HARD += [1402, 10408]  # gaps beside a row in other units
HARD += [26357, 37411, 39853, 48650, 49667, 59618]  # CPLS beside a huge row or cell


@pytest.mark.long
@pytest.mark.parametrize("seed", [*HARD, *range(60)])
def test_options_crossed_with_mishaps(seed):
    call = mishaps.draw(seed)
    exact, options = mishaps.expected(call), call.keywords()
    found = xpcv.cross_validate(call.X, call.y, call.count, cv=call.folds, **options).predictions
    assert found.dtype == call.X.dtype
    assert mishaps.miss(call, found, exact) <= 1, call

    train = call.folds != 0
    if "sample_weight" in options:
        options["sample_weight"] = options["sample_weight"][train]
    model = xpcv.fit(call.X[train], call.y[train], call.count, cv=2, **options)
    found = [model.predict(call.X[~train], count) for count in range(call.count + 1)]
    assert mishaps.miss(call, np.array(found), exact[:, ~train]) <= 1, call


@pytest.mark.parametrize("method", ["kernel", "covariance", "factor"])
@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("dtype", mishaps.AIMS)
@pytest.mark.parametrize("cell", [3000, -9999])
def test_a_named_form_keeps_the_promise_or_warns(method, model, dtype, cell):
    X, y, folds = TECATOR.X[:40].astype(dtype), TECATOR.y[:40], np.arange(40) % 5
    X[7, 40] = cell
    call = mishaps.Call("", X, y, 4, folds, [], {"model": model})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = xpcv.cross_validate(X, y, 4, cv=folds, method=method, **call.keywords())
    is_warned = any(own.category is xpcv.AccuracyWarning for own in caught)
    assert is_warned or mishaps.miss(call, found.predictions, mishaps.expected(call)) <= 1


def miss_on(test, X, y, count, **options):
    """Of the model of all other rows, whatever library X is in."""
    cv = [(np.flatnonzero(~test), np.flatnonzero(test))]
    found = xpcv.cross_validate(X, y, count, cv=cv, groups=False, **options).predictions
    X, found = to_host(X), to_host(found)
    call = mishaps.Call("", X, y, count, None, [], options)
    return mishaps.miss(call, found, plain.predict(X, y, *cv[0], count, **options))


@pytest.mark.parametrize("direction", [1, 3, 6])
def test_a_large_direction_that_y_hardly_follows(on, only_forms, direction):
    """PLS takes it late, at a count that goes by the last digits of their correlation."""
    only_forms(forms.KernelForm, forms.FactorForm)
    X, test = smooth(60, 200)[0].astype("float32"), np.arange(60) % 5 == 0
    for share, count in itertools.product([1e-4, 1e-5, 1e-6], [6, 9, 12]):
        y = hardly_correlated(X, ~test, direction, share)
        assert miss_on(test, on(X), y, count) <= 1


def test_two_blends_of_the_responses_that_nearly_tie():
    """Within 0.4%, for one split's eleventh component."""
    call = mishaps.draw(434_637)
    call = call._replace(X=call.X.astype("float32"))
    found = xpcv.cross_validate(call.X, call.y, call.count, cv=call.folds, **call.keywords())
    assert mishaps.miss(call, found.predictions, mishaps.expected(call)) <= 1


@pytest.mark.parametrize("shape", [(40, 12), (40, 100), (300, 12)])
@pytest.mark.parametrize("held_out", [1, 8])
def test_principal_components_of_nearly_one_size(shape, held_out):
    rng, test = np.random.default_rng(0), np.arange(shape[0]) < held_out
    X, y = rng.normal(size=shape), rng.normal(size=shape[0])
    U, _, V = np.linalg.svd(X[~test] - X[~test].mean(axis=0), full_matrices=False)
    for gap in (1e-4, 1e-5, 1e-6):
        X[~test] = U[:, :6] * [100, 50, 2, 2 - 2 * gap, 1, 0.5] @ V[:6]
        assert miss_on(test, X.astype("float32"), y, 3, model="pcr") <= 1


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("shape", [(60, 1000), (300, 400), (1000, 60), (20_000, 20)])
def test_a_wrong_cell_of_any_size_in_float32(shape, scale):
    """In a test row a small one need show in neither its length nor its scores."""
    rng, (clean, y), folds = np.random.default_rng(0), smooth(*shape), np.arange(shape[0]) % 5
    y = y + y.std() * rng.normal(size=len(y))
    for size in np.logspace(-1.5, 3.5, 11):
        X = clean.astype("float32")
        X[rng.integers(shape[0]), rng.integers(shape[1])] += size
        found, wide = (
            xpcv.cross_validate(own, y, 15, cv=folds, scale=scale, groups=False).predictions
            for own in (X, X.astype(float))
        )
        assert mishaps.miss(mishaps.Call("", X, y, 15, folds, [], {}), found, wide) <= 0.2


@pytest.mark.parametrize("seed", [176, 693, 878, 4805, 5342, 5433, 5597, 7604, *range(12)])
def test_a_wrong_cell_or_row_in_tall_data(seed):
    """The sketch meets few of the rows, so that this one is squared with the rest."""
    call = mishaps.draw_tall(seed)
    found, unsquared = (
        xpcv.cross_validate(
            call.X, call.y, call.count, cv=call.folds, method=own, **call.keywords()
        )
        for own in ("auto", "factor")
    )
    assert mishaps.miss(call, found.predictions, unsquared.predictions) <= 1, call


@pytest.mark.parametrize("p", [25, 100])
def test_kept_float32_models_beside_a_placeholder_in_a_new_row(p):
    X, y = TECATOR.X[:80, :: 100 // p].astype("float32"), TECATOR.y[:80]
    new = np.where(np.eye(p), np.float32(-9999), X[0])
    call = mishaps.Call("", X, y, 12, None, [], {})
    exact = plain.predict(
        np.vstack([X, new]), np.append(y, [0] * p), range(80), range(80, 80 + p), 12
    )
    assert mishaps.miss(call, xpcv.fit(X, y, 12).predict(new), exact[12]) <= 1e-3
    for outputs in (
        lambda X: xpcv.cv_plus(X, y, 12, cv=5).prediction_interval(new).high,
        lambda X: xpcv.fit_classifier(X, y > 12, 12, model="pls1").decision_function(new),
    ):
        np.testing.assert_allclose(outputs(X), outputs(X.astype(float)), 1e-5)


def awkward_rows(dtype):
    """Ordinary ones, two that are nearly equal, and three with a mishap."""
    new = TECATOR.X[200:208, ::2].copy()
    new[1], new[2] = new[0] * (1 + 1e-6), new[2] * 1000
    new[3, 20], new[4, 30] = -9999, 3000
    return new.astype(dtype)


@pytest.mark.parametrize("dtype", mishaps.AIMS)
@pytest.mark.parametrize("recipe", [[], *mishaps.RECIPES], ids="+".join)
@pytest.mark.parametrize("model", ["pca", "pls1", "simpls", "cpls", "opls", "spls", "pcr", "pls"])
def test_what_a_model_does_to_a_row_depends_on_that_row_alone(model, recipe, dtype):
    X, new = TECATOR.X[:40, ::2].astype(dtype), awkward_rows(dtype)
    X[:, 20] *= 1000
    new[5:, 20] *= 1000
    options = {"preprocess": Chain(*map(mishaps.STEPS.get, recipe)) if recipe else None}
    options |= {"keep": 5} if model == "spls" else {}
    if not recipe and model in ("pls", "pca", "opls"):
        options["missing"], new[6, 7] = "skip", np.nan
    fitted = xpcv.fit(X, None if model == "pca" else TECATOR.y[:40], 4, model=model, **options)
    methods = [fitted.transform, fitted.leverage, lambda rows: fitted.distances(rows).q.T]
    if model != "pca":
        methods += [fitted.predict, lambda rows: fitted.prediction_interval(rows).high]
    for method in methods:
        together = method(new).reshape(len(new), -1)
        for rows in ([0], [0, 1], [3], [6], [5, 7], [7, 2]):
            for row, alone in zip(rows, method(new[rows]).reshape(len(rows), -1)):
                assert_close(alone, together[row], 1e-6 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize("step", mishaps.STEPS)
@pytest.mark.parametrize("dtype", mishaps.AIMS)
def test_steps_treat_each_row_alone_and_keep_its_digits(step, dtype):
    X, new = TECATOR.X[:40, ::2], awkward_rows(dtype)
    fitted = sklearn.clone(mishaps.STEPS[step]).fit(X)
    both = np.vstack([X, new]).astype(np.longdouble)
    exact = mishaps.treated(both, [step], 1.0 * (np.arange(48) < 40))[40:].astype(float)
    for rows in ([0, 1], slice(None)):
        for found, own in zip(fitted.transform(new[rows]), exact[rows]):
            assert_close(found, own, 1e-7 if dtype == "float32" else 1e-10)


def test_a_classifier_of_rows_with_and_without_gaps(on):
    X, new = TECATOR.X[:60, ::5], TECATOR.X[60:70, ::5].copy()
    model = xpcv.fit_classifier(on(X), TECATOR.y[:60] > 12, 4, missing="skip")
    complete = on.back(model.decision_function(on(new)))
    new[3, 4] = np.nan
    mixed = on.back(model.decision_function(on(new)))
    assert_close(np.delete(mixed, 3, 0), np.delete(complete, 3, 0))
    assert_close(mixed[3], on.back(model.decision_function(on(new[3:4])))[0])


@pytest.mark.parametrize("seed", [308, 10408])
def test_the_careful_way_with_gaps_on_every_library(on, seed):
    call = mishaps.draw(seed)
    found = xpcv.cross_validate(on(call.X), call.y, call.count, cv=call.folds, **call.keywords())
    assert mishaps.miss(call, on.back(found.predictions), mishaps.expected(call)) <= 1


@pytest.mark.parametrize("scaled", [False, True])
def test_sparse_pls_does_not_go_by_the_order_of_tied_columns(scaled):
    step, X, y = Chain(SavitzkyGolay(7, 2, 2), SNV()), TECATOR.X, TECATOR.y
    options = {"model": "spls", "keep": 10, "groups": TECATOR.groups, "scale": scaled}
    one, other = (
        xpcv.cross_validate(own, y, 10, preprocess=step, **options) for own in (X, X[:, ::-1])
    )
    shuffled = step(X)[:, np.random.default_rng(0).permutation(100)]
    for found in (other, xpcv.cross_validate(shuffled, y, 10, **options)):
        assert_within(found.predictions, one.predictions, 1e-8 * y.std())


@pytest.mark.parametrize("model", ["pls", "pcr"])
@pytest.mark.parametrize("seed", range(8))
def test_as_many_components_as_variables(model, seed):
    chosen, folds = np.random.default_rng(seed).choice(100, 3, False), TECATOR.groups % 10
    options = {"model": model, "cv": folds, "variables": chosen, "method": "covariance"}
    expected = plain.cross_validate(TECATOR.X[:, chosen], TECATOR.y, 3, folds, model=model)
    found = xpcv.cross_validate(TECATOR.X, TECATOR.y, **options).predictions
    assert_within(found, expected, 1e-8 * TECATOR.y.std())


@pytest.mark.parametrize("model", ["pls", "simpls"])
@pytest.mark.parametrize("scale_y", [False, True])
@pytest.mark.parametrize("method", ["kernel", "covariance", "factor"])
def test_more_responses_than_rows(model, scale_y, method):
    (X, Y), folds = regression(24, 10, 90), np.arange(24) % 3
    options = {"model": model, "scale_y": scale_y}
    found = xpcv.cross_validate(X, Y, 5, cv=folds, method=method, **options).predictions
    assert_close(found, plain.cross_validate(X, Y, 5, folds, **options))


@pytest.mark.parametrize(
    "step",
    [
        FunctionTransformer(scale),
        make_pipeline(FunctionTransformer(scale), StandardScaler()),
        Chain(MSC(), FunctionTransformer(lambda X: X - X.min())),
        lambda X: np.cumsum(X, axis=0),
    ],
)
def test_a_step_that_goes_by_other_rows_is_refused(step):
    with pytest.raises(ValueError, match="treats a row differently among other rows"):
        xpcv.fit(TECATOR.X[:60], TECATOR.y[:60], 3, preprocess=step)


@pytest.mark.parametrize("wrap", [make_pipeline, make_union, lambda own: Chain(make_pipeline(own))])
@pytest.mark.parametrize("step", [StandardScaler(), MSC()])
def test_weights_reach_the_parts_of_a_step(wrap, step):
    X, y, weights = TECATOR.X[:40], TECATOR.y[:40], np.linspace(0.1, 3, 40)
    bare, wrapped = (
        xpcv.cross_validate(X, y, 3, preprocess=own, sample_weight=weights).predictions
        for own in (step, wrap(step))
    )
    assert_close(wrapped, bare)


def test_a_routed_pipeline_gives_msc_the_weights():
    X, y, weights = TECATOR.X[:40], TECATOR.y[:40], np.linspace(0.1, 3, 40)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(SNV(), MSC(), Ridge().set_fit_request(sample_weight=True))
        pipeline.fit(X, y, sample_weight=weights)
    assert_close(pipeline[1].reference_, np.average(SNV()(X), 0, weights))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_step_that_spoils_a_cell_is_named():
    X = pd.DataFrame(TECATOR.X[:30, :6], [f"s{i}" for i in range(30)], list("abcdef"))
    model, X.iloc[4, 2] = xpcv.fit(X, TECATOR.y[:30], 2, preprocess=np.log10), -0.5
    said = r"Row 4 \('s4'\) of X gets nan from the step log10.*-0.5 in column 'c'"
    for call in (model.predict, lambda X: xpcv.fit(X, TECATOR.y[:30], 2, preprocess=np.log10)):
        with pytest.raises(ValueError, match=said):
            call(X)


def test_only_rows_with_gaps_take_the_regression(monkeypatch):
    X, y, rows, regress = TECATOR.X[:60], TECATOR.y[:60], [], gappy_rows.regress
    model, new = xpcv.fit(X, y, 5, missing="skip"), np.tile(X, (20, 1))
    new[[5, 900], 5] = np.nan
    monkeypatch.setattr(gappy_rows, "regress", lambda *a: rows.append(a[1].shape[1]) or regress(*a))
    found = model.predict(new)
    assert sum(rows) == 2
    assert_close(found, plain_gaps.predict(plain_gaps.fit(X, y, 5), new)[5, :, 0])


@pytest.mark.host
def test_a_step_keeps_predict_within_the_budget():
    step, budget = Chain(MSC(), SavitzkyGolay(7, 2, 2), np.tanh), 4_000_000
    X, y, backend = TECATOR.X, TECATOR.y, xpcv.Backend(memory=budget, threads=1)
    model = xpcv.fit(X, y, 5, preprocess=step, backend=backend)
    pixels = np.tile(X, (60, 1))
    for method in (model.predict, lambda rows: model.prediction_interval(rows).high):
        assert peak_bytes(lambda method=method: method(pixels)) < budget < pixels.nbytes / 2
        assert_close(method(pixels), np.tile(method(X), 60))
    pixels[9000], pixels[9001, 3] = 1.0, np.inf
    with pytest.raises(ValueError, match=r"Row 9000 of X has no slope|inf at row 9001"):
        model.predict(pixels)


@pytest.mark.parametrize("selector", [CARS(10**12), UVE(10**12)])
def test_a_search_too_large_is_refused_at_once(selector):
    with pytest.raises(MemoryError, match=r"A search by .* needs [\d,]+ bytes.*fewer runs"):
        xpcv.select_variables(TECATOR.X, TECATOR.y, selector, 5)


@pytest.mark.parametrize("cells", [6, 8])
def test_a_row_with_hardly_more_cells_than_components(cells):
    X, y, folds = plain_gaps.with_gaps(TECATOR.X[:60, ::2]), TECATOR.y[:60], np.arange(60) % 3
    X[10:20], X[10:20, 20 : 20 + cells] = np.nan, TECATOR.X[10:20, 40 : 40 + 2 * cells : 2]
    call = mishaps.Call("", X, y, 6, folds, [], {"missing": "skip"})
    found = xpcv.cross_validate(X, y, 6, cv=folds, **call.keywords()).predictions
    assert mishaps.miss(call, found, mishaps.expected(call)) <= 1
