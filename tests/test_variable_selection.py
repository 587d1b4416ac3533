import numpy as np
import pandas as pd
import pytest

import xpcv
from xpcv._batch import forms, planner
from xpcv.preprocess import MSC
from xpcv.selectors import CARS, UVE, Eliminate, Intervals, Path, Sparse, Subsets, Trials

from . import plain, plain_selection
from .helpers import assert_close, assert_within, classes, peak_bytes, regression, smooth

FOLDS = np.arange(30) % 5
EVERY = [
    Intervals(5),
    Intervals(5, "backward"),
    UVE(20),
    CARS(8),
    Eliminate(0.5),
    Sparse([2, 4, 9]),
]


def masks_of(p, seed=0):
    """With an empty subset, one of a single variable, and one of all."""
    masks = np.random.default_rng(seed).random((6, p)) < np.array([[0, 0, 0.3, 0.5, 0.8, 1]]).T
    masks[1, 2] = True
    return masks


@pytest.mark.parametrize(
    "options",
    [
        {"scale": True, "center": False},
        {"model": "pcr", "scale": True},
        {"model": "pls1", "scale": "pareto"},
        {"sample_weight": np.arange(30) % 3 * 1.0, "scale": True},
        {},
    ],
    ids=str,
)
def test_given_subsets_equal_a_plain_refit(on, options):
    (X, Y), masks = regression(30, 70, 2), masks_of(70)
    found = xpcv.select_variables(on(X), Y, Subsets(masks), 3, cv=FOLDS, **options)
    expected = np.array([plain_selection.score(X, Y, own, 3, FOLDS, **options) for own in masks])
    assert_close(on.back(found.rmse), expected[:, 0])
    assert on.back(found.counts).tolist() == expected[:, 1].tolist()
    assert found.best == 1 + np.argmin(expected[1:, 0])
    support, count = on.back(found.support), int(expected[found.best, 1])
    assert (support == masks[found.best]).all()
    fitted = plain.predict(X[:, support], Y, slice(None), np.arange(30), count, **options)
    assert_close(on.back(found.model.predict(on(X))), fitted[count])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("runs", [False, True])
@pytest.mark.parametrize("form", [forms.FactorForm, forms.GatheredForm, forms.SubsetKernelForm])
def test_every_form_keeps_the_digits_of_subsets(monkeypatch, form, runs, dtype):
    choose = planner._plans

    def first(job):
        if job.careful or not job.has_subsets:
            return choose(job)
        return [planner.Plan(form, 0.0, planner.FORMS[form][1](job))]

    monkeypatch.setattr(planner, "_plans", first)
    X, y = smooth(30, 400)
    X, masks = X.astype(dtype), np.random.default_rng(0).random((3, 8 if runs else 400)) < 0.5
    masks = np.repeat(masks, 400 // masks.shape[1], axis=1)
    masks[0] = np.arange(400) < 50  # A narrow band, where the leading directions look alike.
    found = xpcv.select_variables(X, y, Subsets(masks), 12, cv=FOLDS)
    expected = [plain_selection.score(X, y, own, 12, FOLDS)[0] for own in masks]
    assert found.rmse.dtype == dtype
    assert_within(found.rmse, expected, (1e-9 if dtype == "float64" else 1e-3) * y.std())


def test_tall_data():
    (X, y), masks, folds = regression(600, 8), masks_of(8), np.arange(600) % 3
    found = xpcv.select_variables(X, y, Subsets(masks), 4, cv=folds)
    assert_close(found.rmse, [plain_selection.score(X, y, own, 4, folds)[0] for own in masks])


@pytest.mark.parametrize("classify", [True, False])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_intervals_equal_a_plain_search(direction, classify):
    X, y = classes(30, 23, spread=0.5) if classify else regression(30, 23)
    selector, Y = Intervals(5, direction), np.eye(3)[y] if classify else y
    found = xpcv.select_variables(X, y, selector, 3, cv=FOLDS, classify=classify, decision="max")
    backward = direction == "backward"
    subsets, errors, counts = plain_selection.intervals(
        X, Y, 3, FOLDS, 5, backward, classes=classify
    )
    assert (found.subsets == subsets).all()
    assert_close(found.error_rate if classify else found.rmse, errors)
    assert (found.counts == counts).all()
    assert (found.rmse if classify else found.error_rate) is None
    full = xpcv.select_variables(X, y, Intervals(5, direction, full=True), 3, classify=classify)
    assert len(full.subsets) == 5 - backward


@pytest.mark.parametrize("memory", [150_000, None])
@pytest.mark.parametrize(("scale", "classify"), [(True, True), (False, False)])
def test_elimination_equals_a_plain_search(on, scale, classify, memory):
    X, y = classes(30, 60, spread=0.4) if classify else regression(30, 60)
    options = {"scale": scale, "classify": classify, "backend": xpcv.Backend(memory=memory)}
    options |= {"decision": "max"} if classify else {}
    found = xpcv.select_variables(on(X), y, Eliminate(0.5), 3, cv=FOLDS, **options)
    Y = np.eye(3)[y] if classify else y
    subsets, errors, counts = plain_selection.eliminate(X, Y, 3, FOLDS, 0.5, scale, classify)
    assert (on.back(found.subsets) == subsets).all()
    assert_close(on.back(found.error_rate if classify else found.rmse), errors)
    assert (on.back(found.counts) == counts).all()


def test_reliability_equals_refits_of_whole_groups(on, monkeypatch):
    (X, y), groups, drawn = regression(30, 12), np.arange(30) // 2, []
    draw = Trials.subsamples
    monkeypatch.setattr(Trials, "subsamples", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    found = xpcv.select_variables(on(X), y, UVE(12, 0.7, 4), 2, groups=groups, scale=True)
    [[rows]] = drawn
    assert (rows.sum(axis=1) == 20).all()
    assert (rows[:, ::2] == rows[:, 1::2]).all()
    coef = np.array([plain.fit(X[own], y[own], 2, scale=True)[0][2, :, 0] for own in rows], float)
    reliability = np.abs(coef.mean(axis=0)) / coef.std(axis=0)
    assert_close(on.back(found.importance), reliability)
    assert set(found.variables) == set(np.argsort(-reliability)[:4])


@pytest.mark.parametrize("method", ["covariance", "factor"])
@pytest.mark.parametrize(("r", "keep_y"), [(None, None), (3, [2, 3, 1])])
def test_sparse_pls_equals_a_plain_refit(on, r, keep_y, method):
    X, y = regression(30, 12, r)
    options = {
        "model": "spls",
        "keep": [3, 12, 1],
        "keep_y": keep_y,
        "scale": True,
        "scale_y": True,
    }
    found = xpcv.cross_validate(on(X), y, cv=FOLDS, method=method, **options)
    assert_close(on.back(found.predictions), plain.cross_validate(X, y, 3, FOLDS, **options))
    weights = on.back(xpcv.fit(on(X), y, method=method, **options).weights)
    assert np.count_nonzero(weights, axis=0).tolist() == [3, 12, 1]


def test_sparse_tuning_is_greedy(on):
    (X, y), keep, errors = regression(30, 15), [], []
    for count in (1, 2, 3):
        tried = {
            k: plain.cross_validate(X, y, count, FOLDS, model="spls", keep=[*keep, k])[count]
            for k in (1, 4, 15)
        }
        rmse = {k: np.sqrt(np.mean((own - y) ** 2)) for k, own in tried.items()}
        keep.append(min(rmse, key=rmse.get))
        errors.append(min(rmse.values()))
    found = xpcv.select_variables(on(X), y, Sparse([15, 1, 4]), 3, cv=FOLDS)
    assert found.keep == tuple(keep)
    assert_close(on.back(found.rmse), errors)
    assert (found.model.model, found.model.n_components) == ("spls", 1 + np.argmin(errors))
    assert ((on.back(found.model.coef()) != 0) == on.back(found.support)).all()


def test_selectivity_ratio(on):
    X, Y = regression(30, 40, 2)
    model = xpcv.fit(on(X), Y, 4, scale=True)
    E, fitted = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1), on.back(model.predict(on(X), 3))
    for j, t in enumerate((fitted - Y.mean(axis=0)).T):
        along = np.outer(t, t @ E / (t @ t))
        expected = np.sum(along**2, axis=0) / np.sum((E - along) ** 2, axis=0)
        assert_close(on.back(model.selectivity_ratio(3))[:, j], expected)


@pytest.mark.parametrize("selector", EVERY, ids=repr)
def test_planted_variables_are_found(selector):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(80, 40))).add_prefix("v")
    y = X[["v16", "v17", "v18"]].sum(axis=1) + 0.2 * rng.normal(size=80)
    found = xpcv.select_variables(X, y, selector, 3, variables=np.arange(40) != 3)
    assert {"v16", "v17", "v18"} <= set(found.variables)
    assert found.support.sum() <= 16
    assert not found.subsets[:, 3].any()
    assert found.nested.nested_rmse == pytest.approx(0.2, rel=0.5)
    assert f"RMSEP {found.nested.nested_rmse:.5g}" in repr(found)


@pytest.mark.parametrize("selector", EVERY, ids=repr)
@pytest.mark.long
def test_a_search_is_the_same_in_any_chunks_and_takes_every_option(selector):
    X, labels = classes(36, 20)
    X[:, 7] = 1
    options = {"groups": np.arange(36) // 2, "sample_weight": 1.0 * (np.arange(36) % 5), "cv": 3}
    options |= {"classify": True, "scale": "pareto", "preprocess": MSC(), "rng": 3}
    X = X + np.linspace(0, 30, 20)
    whole = xpcv.select_variables(X, labels, selector, 2, **options)
    small = xpcv.Backend(memory=300_000, threads=1)
    parts = xpcv.select_variables(X, labels, selector, 2, backend=small, **options)
    assert (whole.subsets == parts.subsets).all()
    assert_close(whole.error_rate, parts.error_rate)
    assert isinstance(whole.model, xpcv.Classifier)


@pytest.mark.parametrize("selector", [*EVERY[2:5], Subsets(np.zeros((2, 3), bool))], ids=repr)
@pytest.mark.parametrize("kind", ["constant X", "constant y", "few"])
def test_nothing_to_find_never_crashes(selector, kind):
    X, y = regression(12, 3)
    X, y = X * (kind != "constant X"), y * (kind != "constant y")
    found = xpcv.select_variables(X, y, selector, 3)
    assert np.isfinite(found.rmse).all()
    assert np.isfinite(found.model.predict(X)).all()


def test_a_selector_of_ones_own():
    class BestSingle:
        def search(self, trials):
            singles = np.eye(trials.n_variables, dtype=bool)
            order = np.argsort(np.argsort(trials.score(singles).error), axis=1)
            return Path(order[:, None, :] < np.array([[1], [2], [3]]))

    X, y = regression(30, 9)
    found = xpcv.select_variables(X, y, BestSingle(), 2, cv=FOLDS)
    errors = [plain_selection.score(X, y, own, 2, FOLDS)[0] for own in np.eye(9, dtype=bool)]
    assert set(np.flatnonzero(found.subsets[2])) == set(np.argsort(errors)[:3])
    nested = xpcv.repeated_double_cv(X, y, 2, repeats=2, select=BestSingle())
    assert 1 <= nested.variable_frequency.sum() <= 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: xpcv.select_variables(X, y, Intervals), "selector=.* is not a selector"),
        (lambda X, y: xpcv.select_variables(X, y, Intervals(10)), "n_intervals=10 .* 1 to 9"),
        (lambda X, y: Intervals(3, "up"), "direction='up'"),
        (lambda X, y: xpcv.select_variables(X, y, UVE(keep=10)), "keep=10 .* 1 to 9"),
        (lambda X, y: xpcv.select_variables(X, y, Sparse([10])), "grid=10 .* 1 to 9"),
        (lambda X, y: xpcv.select_variables(X, y, Sparse([2]), model="pcr"), "drop model='pcr'"),
        (lambda X, y: Sparse(5), "grid=5 lists no counts"),
        (lambda X, y: Subsets([[0, 2, 5]]), "not positions"),
        (lambda X, y: xpcv.select_variables(X, y, Subsets([[1, 0]])), "masks has 2 columns"),
        (lambda X, y: Eliminate(1), "ratio=1"),
        (lambda X, y: xpcv.fit(X, y, 2, model="spls"), "needs keep"),
        (lambda X, y: xpcv.fit(X, y, 2, keep=3), "keep=3 does not apply"),
        (lambda X, y: xpcv.fit(X, y, 3, model="spls", keep=[2, 2]), "only 2 components"),
        (lambda X, y: xpcv.fit(X, y, 2, model="spls", keep=[2, 0]), "keep=0"),
        (lambda X, y: xpcv.jackknife(X, y, 2, model="spls"), "model='spls' is not available"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*regression(20, 9))


@pytest.mark.parametrize("selector", [Eliminate(0.1), UVE(8), Intervals(3), CARS(3)], ids=repr)
@pytest.mark.host
def test_memory_stays_in_the_budget(selector):
    X, y = regression(30, 40_000)
    backend = xpcv.Backend(memory=24 << 20)
    run = lambda: xpcv.select_variables(X, y, selector, 2, cv=4, backend=backend)  # noqa: E731
    assert peak_bytes(run) < backend.memory + 8 * 40_000 * 20  # The rest is the result.


def gasoline(reference, name):
    data = reference.data("gasoline")
    return data["X"], data["y"], reference.expected(f"{name}_gasoline")


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.long
def test_intervals_equal_mdatools(reference, direction):
    X, y, expected = gasoline(reference, "ipls")
    found = xpcv.select_variables(X, y, Intervals(20, direction), 10, cv=expected["folds"])
    starts = expected["limits"][:, 0]
    changes = np.diff(found.subsets[:, starts], axis=0, prepend=direction == "backward")
    assert np.argmax(changes, axis=1).tolist() == expected[f"path_{direction}"].tolist()
    assert_close(found.rmse, expected[f"path_rmse_{direction}"], 1e-8)
    assert (found.counts == expected[f"path_ncomp_{direction}"]).all()
    assert set(np.flatnonzero(found.support[starts])) == set(expected[f"selected_{direction}"])


def given_rows(draws):
    masks = np.array([np.isin(np.arange(60), own) for own in draws])
    return masks[None]


def test_uve_equals_auswahl(reference, monkeypatch):
    X, y, expected = gasoline(reference, "mcuve")
    monkeypatch.setattr(Trials, "subsamples", lambda *_: given_rows(expected["subsets"]))
    found = xpcv.select_variables(X, y, UVE(100, 0.5, 40), 6)
    assert_close(found.importance, np.abs(expected["stability"]), 1e-8)
    assert set(found.variables) == set(expected["selected"])


@pytest.mark.parametrize("form", ["random", "plain"])
@pytest.mark.long
def test_cars_equals_libpls(reference, monkeypatch, form):
    X, y, expected = gasoline(reference, "cars")
    rows, draws = iter(expected["subsets"]), iter(expected["draws"])
    monkeypatch.setattr(Trials, "subsamples", lambda *_: given_rows([next(rows)]))
    monkeypatch.setattr(Trials, "uniform", lambda *_: (next(draws)[None] + 0.5) / 65536)
    found = xpcv.select_variables(X, y, CARS(50, form == "random"), 8, cv=expected["folds"])
    assert (found.subsets == expected[f"support_{form}"]).all()
    assert_close(found.rmse, expected[f"rmsecv_{form}"], 1e-8)
    assert found.best == expected[f"best_{form}"]
    assert found.model.n_components == expected[f"ncomp_{form}"]


@pytest.mark.parametrize("name", ["muvr_gasoline", "muvrda_mayonnaise"])
@pytest.mark.long
def test_elimination_leads_with_the_variables_of_muvr(reference, name):
    data, expected = reference.data(name.partition("_")[2]), reference.expected(name)
    rows = expected.get("rows", slice(None))
    options = {"outer": expected["folds"], "inner": 3, "scale": True, "scale_y": True}
    options |= {"select": Eliminate(0.6), "classify": "da" in name}
    found = xpcv.repeated_double_cv(data["X"][rows], data["y"][rows], 5, **options)
    leading = np.argsort(expected["rank"][0])[:10]
    assert found.variable_frequency[leading].min() >= np.quantile(found.variable_frequency, 0.8)


@pytest.mark.parametrize("name", ["splsda_mayonnaise", "spls_gasoline"])
@pytest.mark.long
def test_sparse_pls_equals_mixomics(reference, name):
    data, expected = reference.data(name.partition("_")[2]), reference.expected(name)
    X, y, keep, classify = data["X"], data["y"], expected["keep"], "da" in name
    options = {"model": "spls", "scale": True, "scale_y": True}
    options |= {"decision": "max"} if classify else {}
    for a, by_repetition in enumerate(expected["folds"], 1):
        for value, error in zip(expected["grid"], expected["error"][a - 1]):
            run = xpcv.cross_validate_classes if classify else xpcv.cross_validate
            found = [
                run(X, y, a, keep=[*keep[: a - 1], value], cv=cv, **options) for cv in by_repetition
            ]
            errors = [
                own.balanced_error_rate if classify else own.rmse**2 / y.var(ddof=1)
                for own in found
            ]
            assert_close(np.mean(errors, axis=0)[a], error, 1e-8)
        model = (xpcv.fit_classifier if classify else xpcv.fit)(X, y, a, keep=keep, **options)
        fitted = model.decision_function(X) if classify else model.predict(X)
        assert_close(fitted, expected["fitted"][:, a - 1], 1e-8)
        if classify:
            assert (np.argmax(fitted, axis=1) == expected["class_max"][:, a - 1]).all()
            nearest = xpcv.fit_classifier(X, y, a, keep=keep, **options | {"decision": "centroid"})
            assert (
                nearest.predict(X) == nearest.classes[expected["class_centroid"][:, a - 1]]
            ).all()
    assert_close(np.abs(model.weights), np.abs(expected["w"]), 1e-8)


def test_sparse_pls2_equals_converged_mixomics(reference):
    data, expected = reference.data("corn"), reference.expected("spls2_corn")
    options = {name: expected[name] for name in ("keep", "keep_y")}
    model = xpcv.fit(data["X"], data["Y"], model="spls", scale=True, scale_y=True, **options)
    assert_close(np.abs(model.weights), np.abs(expected["w_converged"]), 1e-8)
    assert_close(model.predict(data["X"]), expected["fitted_converged"][:, -1], 1e-8)


def test_selectivity_ratio_equals_mdatools(reference):
    X, y, expected = gasoline(reference, "ratio")
    assert_close(xpcv.fit(X, y, 5).selectivity_ratio(), expected["sr"], 1e-8)
