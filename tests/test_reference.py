"""Cross-validation and fits against R's pls and the N-way Toolbox, on real data.

Each tolerance is the agreement that the reference's own notes state, which is given to one digit
for an 80-bit implementation. Files that agree better than the engine's promise of 1e-8 sd(y) are
held to 1e-10 of the largest value by default, and to their own figure in the factor form.
"""

import json

import numpy as np
import pytest

import xpcv

from . import plain
from .helpers import assert_close, assert_within, same_signs

AGREEMENT = {
    "pls_gasoline_loo": 6e-14,
    "pls_gasoline_k10_scaled": 1e-13,
    "pls_yarn_loo": 2e-12,
    "pls_tecator_fat_ven4": 5e-7,
    "pls2_tecator_ven4": 1e-9,
    "pls2_oliveoil_loo": 7e-14,
    "pls2_mayonnaise_k9": 7e-14,
    "pcr_gasoline_loo": 1e-12,
    "cpls_oliveoil_loo": 3e-7,
    "cpls_mayonnaise_k9": 3e-10,
}


def load(reference, name):
    expected = reference.expected(name)
    settings = json.loads(str(expected["settings"]))
    options = {"model": name.split("_")[0].rstrip("2"), "scale": settings["scale_x"]}
    return (*reference.xy(settings["data"], expected), settings["ncomp"], options, expected)


@pytest.mark.parametrize("name", AGREEMENT)
def test_cross_validation_equals_r(reference, name):
    X, Y, count, options, expected = load(reference, name)
    options |= {"groups": False}
    result = xpcv.cross_validate(X, Y, count, cv=expected["folds"], **options)
    tolerance = max(2 * AGREEMENT[name], 1e-8 * Y.std(axis=0).min())
    assert_within(result.predictions[1:], expected["pred"].swapaxes(0, 1), tolerance)
    assert_within(result.rmse[1:], expected["rmsep_cv"][1:], tolerance)
    assert_within(result.q2[1:], expected["r2_cv"][1:], 4 * tolerance / Y.std(axis=0).min())
    if "ncomp_onesigma" in expected:
        assert result.select("one-sigma") == expected["ncomp_onesigma"]
    exact = xpcv.cross_validate(X, Y, count, cv=expected["folds"], method="factor", **options)
    assert_within(
        exact.predictions[1:],
        expected["pred"].swapaxes(0, 1),
        max(2 * AGREEMENT[name], 1e-12 * np.abs(Y).max()),
    )


@pytest.mark.parametrize("name", AGREEMENT)
def test_fit_equals_r(reference, name):
    X, Y, count, options, expected = load(reference, name)
    model = xpcv.fit(X, Y, count, **options)
    tolerance = max(2 * AGREEMENT[name], 1e-8 * Y.std(axis=0).min())
    for a in range(1, count + 1):
        assert_within(model.predict(X, a), expected["fitted"][:, a - 1], tolerance)
        assert_close(
            model.coef(a) * model.x_scale[:, None], expected["coef"][a - 1], 10 * tolerance
        )
        assert_close(model.intercept(a), expected["intercept"][a - 1], 10 * tolerance)
    assert_within(model.explained_variance_y[1:], expected["r2_train"][1:], tolerance)


@pytest.mark.parametrize(
    "name",
    [
        "corn",
        "tecator",
        "pac",
        "glucose",
        "gasoline",
        "yarn",
        "oliveoil",
        "mayonnaise",
        "sugar",
        "dorrit",
    ],
)
@pytest.mark.parametrize(
    ("dtype", "most", "tolerance"), [("float64", 30, 1e-8), ("float32", 15, 5e-3)]
)
def test_default_accuracy_on_real_data(reference, name, dtype, most, tolerance):
    data = reference.data(name)
    X = data["X"].reshape(len(data["X"]), -1).astype(dtype)
    labels = np.arange(len(X)) % 5
    count = min(most, len(X) * 4 // 5 - 2, X.shape[1])
    for y in [data[key].astype(float) for key in ("y", "Y") if key in data]:
        error = xpcv.cross_validate(
            X, y, count, cv=labels, groups=False
        ).predictions - plain.cross_validate(X, y, count, labels)
        assert np.abs(error / y.std(axis=0)).max() < tolerance


@pytest.mark.parametrize(("about", "key"), [("mean", "var_jack"), ("full", "var_jack_fullcentre")])
def test_jackknife_equals_r(reference, about, key):
    X, Y, _, _, expected = load(reference, "pls_gasoline_loo")
    for a in (1, 4, 10):
        result = xpcv.jackknife(X, Y, a, about=about)
        assert_close(result.standard_error**2, expected[key][a - 1])
        assert_close(result.coef, expected["coef"][a - 1])


@pytest.mark.parametrize(
    ("name", "model"), [("pls2_mayonnaise_k9", "pls"), ("cpls_mayonnaise_k9", "cpls")]
)
def test_classes_equal_r(reference, name, model):
    data, expected = reference.data("mayonnaise"), reference.expected(name)
    options = {"model": model, "cv": expected["folds"], "groups": data["groups"], "decision": "max"}
    result = xpcv.cross_validate_classes(data["X"], data["y"], expected["pred"].shape[1], **options)
    assert (result.predictions[1:] == expected["pred"].argmax(axis=2).T).all()


@pytest.mark.parametrize(
    "name", ["bread", "dorrit_trp", "dorrit_multi", "dorrit_multi_scaled", "amino_multi"]
)
def test_npls_equals_the_n_way_toolbox(reference, name):
    X, expected = reference.data(name.split("_")[0])["X"], reference.expected(f"npls_{name}")
    Y, count = expected["Y"], len(expected["coef"])
    tolerance = 1e-9 if Y.shape[1] == 1 else 1e-6
    result = xpcv.cross_validate(X, Y, count, model="npls", cv="loo")
    assert_close(result.predictions[1:], expected["loo_pred"], tolerance)
    assert_close(result.press[1:].sum(axis=1), expected["loo_press"], tolerance)
    model = xpcv.fit(X, Y, count, model="npls")
    counts = range(1, count + 1)
    assert_close([model.coef(a) for a in counts], expected["coef"], tolerance)
    assert_close([model.intercept(a) for a in counts], expected["intercept"], tolerance)
    assert_close([model.predict(X, a) for a in counts], expected["fitted"], tolerance)
    for ours, key in zip((model.scores, *model.mode_weights), ("T", "WJ", "WK")):
        assert_close(same_signs(ours, expected[key]), expected[key], tolerance)
    assert_close(
        model.scores @ model.y_loadings.T,
        expected["T"] @ expected["B_inner"] @ expected["Q"].T,
        tolerance,
    )
    assert_close(
        (1 - model.explained_variance_y) @ (len(Y) * Y.var(axis=0)), expected["ssy"], tolerance
    )


@pytest.mark.parametrize(
    ("name", "scale", "tolerance"), [("tecator", False, 1e-6), ("oliveoil", True, 1e-8)]
)
def test_simpls_equals_r(reference, name, scale, tolerance):
    data, expected = reference.data(name), reference.expected(f"simpls_{name}")
    X, Y, count = data["X"], data["Y"], len(expected["coef"])
    options = {"model": "simpls", "scale": scale, "groups": False}
    result = xpcv.cross_validate(X, Y, count, cv=expected["folds"], **options)
    assert_close(result.predictions[1:].swapaxes(0, 1), expected["pred"], tolerance)
    model = xpcv.fit(X, Y, count, **options)
    for a, coef in enumerate(expected["coef"], 1):
        assert_close(model.coef(a) * model.x_scale[:, None], coef, tolerance)
    assert_close(model.transform(X), model.scores, 1e-8)
