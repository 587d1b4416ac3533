"""On real and smooth spectra the first form is accurate enough, so models are fitted once."""

import functools
import itertools

import numpy as np
import pytest

import xpcv
from xpcv._batch import chunks, costs, forms, planner, routes
from xpcv._engine.linalg import leading_by_squaring
from xpcv._engine.peeled import PeeledKernel
from xpcv._ground import tuning
from xpcv._ground.tuning import Work

from . import plain
from .helpers import (
    PROMISES,
    assert_within,
    ill_conditioned,
    lopsided,
    regression,
    smooth,
    well_fitted,
)

REAL = [
    "bread",
    "corn",
    "dorrit",
    "gasoline",
    "glucose",
    "mayonnaise",
    "oliveoil",
    "pac",
    "sugar",
    "tecator",
    "yarn",
]
REFITTED = {"dorrit": 3, "pac": 1, "sugar": 1}  # splits in float32, most for a far test row


@pytest.fixture
def fitted(monkeypatch):
    """The dtype and the number of models of each chunk that is fitted."""
    seen, fit = [], chunks._fit

    def watched(form, chunk):
        seen.append((form.runtime.host_dtype.name, chunk.tile.size))
        return fit(form, chunk)

    monkeypatch.setattr(chunks, "_fit", watched)
    return seen


def check_fitted_once(fitted, X, y, dtype, folds, refitted=0, **options):
    (n, p), (count, tolerance) = X.shape, PROMISES[dtype]
    X, labels = X.astype(dtype), np.arange(n) % folds
    count = min(count, p, len(np.unique(X[labels != 0], axis=0)) - 2)
    fitted.clear()
    found = xpcv.cross_validate(X, y, count, cv=labels, groups=False, **options).predictions
    assert folds <= sum(size for _, size in fitted) <= folds + refitted * (dtype == "float32")
    expected = plain.predict(X, y, labels != 1, np.flatnonzero(labels == 1), count, **options)
    sd = y.std(axis=0)
    assert_within(found[:, labels == 1] / sd, expected / sd, tolerance)


@pytest.mark.parametrize("dtype", PROMISES)
@pytest.mark.parametrize("name", REAL)
def test_reference_data_are_fitted_once(reference, fitted, name, dtype):
    data = reference.data(name)
    X, Y = data["X"].reshape(len(data["X"]), -1), data.get("Y", data.get("y")) * 1.0
    y = Y if Y.ndim == 1 else Y[:, 0]
    check = functools.partial(check_fitted_once, refitted=REFITTED.get(name, 0))
    for folds, scale in itertools.product((min(10, len(X) // 2), len(X)), (False, True)):
        check(fitted, X, y, dtype, folds, scale=scale)
    check(fitted, X, Y, dtype, 5)
    check(fitted, X, y, dtype, 5, model="pcr")


@pytest.mark.parametrize("dtype", PROMISES)
@pytest.mark.parametrize("model", ["pls", pytest.param("pcr", marks=pytest.mark.host)])
@pytest.mark.parametrize(
    ("n", "p", "folds"),
    [(80, 300, 10), (80, 600, 10), (80, 300, 80), (900, 60, 10), (400, 60, 400)],
)
def test_smooth_data_are_fitted_once(fitted, n, p, folds, model, dtype):
    check_fitted_once(fitted, *smooth(n, p), dtype, folds, model=model)


@pytest.mark.parametrize(("n", "p", "folds"), [(80, 300, 10), (80, 300, 80), (900, 60, 10)])
@pytest.mark.parametrize("error", [0, 1e-13])
def test_smooth_pcr_keeps_its_digits_as_a_gpu_fits_it(on, monkeypatch, n, p, folds, error):
    """Its prices choose other forms, and its ``eigh`` of a stack is about that far off. Some splits
    are then refitted."""

    def as_by_jacobi(matrices):
        noise = np.random.default_rng(0).normal(size=matrices.shape) * (matrices.ndim > 2)
        sizes = abs(matrices).max(axis=(-2, -1), keepdims=True)
        return eigh(matrices + error * sizes * (noise + noise.mT))

    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", as_by_jacobi)
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    (X, y), labels, (count, tolerance) = smooth(n, p), np.arange(n) % folds, PROMISES["float64"]
    found = xpcv.cross_validate(on(X), y, count, cv=labels, model="pcr").predictions
    expected = plain.cross_validate(X, y, count, labels, model="pcr")
    assert_within(on.back(found), expected, tolerance * y.std())


@pytest.mark.parametrize("dtype", PROMISES)
@pytest.mark.parametrize(
    "form",
    [forms.FactorForm, forms.CompactForm, forms.KernelForm, forms.GramForm, forms.DiagonalForm],
    ids=lambda form: form.__name__,
)
def test_every_form_keeps_the_digits_of_smooth_data(on, only_forms, fitted, form, dtype):
    only_forms(form)
    X, y = smooth(*((150, 40) if form.method == "covariance" else (50, 120)))
    (count, tolerance), X, labels = PROMISES[dtype], X.astype(dtype), np.arange(len(X)) % 5
    weights = 1 + np.arange(len(X)) % 3
    options = {"sample_weight": weights, "backend": xpcv.Backend(dtype=dtype)}
    result = xpcv.cross_validate(on(X), y, count, cv=labels, **options)
    assert fitted == [(dtype, 5)]
    expected = plain.cross_validate(X, y, count, labels, sample_weight=weights)
    assert_within(on.back(result.predictions), expected, tolerance * y.std())


@pytest.mark.parametrize(
    ("make", "shape", "form", "expected"),
    [
        (smooth, (80, 600), forms.KernelForm, "float32"),
        (smooth, (80, 600), forms.FactorForm, "float64"),
        (smooth, (4000, 60), forms.GramForm, "float64"),
        (regression, (80, 600), forms.FactorForm, "float32"),
        (regression, (4000, 60), forms.GramForm, "float32"),
    ],
)
def test_float32_is_kept_where_the_audit_can_vouch_for_it(
    only_forms, fitted, make, shape, form, expected
):
    only_forms(form)
    X, y = make(*shape)
    result = xpcv.cross_validate(X.astype("float32"), y, 15, cv=40)
    assert {own for own, _ in fitted} == {expected}
    assert result.predictions.dtype == "float32"


@pytest.mark.host
def test_a_kernel_stays_in_float32_if_only_float64_would_choose_it(monkeypatch, fitted):
    def work(job):
        return [Work(1e15 * (job.problem.runtime.itemsize == 8))]

    monkeypatch.setitem(planner.FORMS, forms.FactorForm, (work, costs.factor_footprint))
    X, y = smooth(80, 600)
    assert xpcv.cross_validate(X.astype("float32"), y, 15).method == "kernel"
    assert fitted == [("float32", 10)]


@pytest.mark.parametrize(
    ("make", "shape", "scale", "spike"),
    [(smooth, (60, 4000), False, 5), (regression, (60, 200), True, 300)],
)
def test_only_the_split_that_holds_out_a_far_row_is_refitted(
    on, only_forms, fitted, make, shape, scale, spike
):
    only_forms(forms.FactorForm if scale else forms.KernelForm)
    X, y = make(*shape)
    X[7, shape[1] // 2 + 1] += spike
    xpcv.cross_validate(on(X.astype("float32")), y, 10, cv=20, scale=scale)
    assert fitted == [("float32", 20), ("float64", 1)]


@pytest.mark.parametrize("rotates", [True, False])
@pytest.mark.parametrize("folds", [45, 9])
@pytest.mark.parametrize(
    "options", [{}, {"center": False}, {"scale": True, "sample_weight": 1 + np.arange(45) % 3}]
)
def test_few_rows_left_out_with_and_without_singular_vectors(
    on, monkeypatch, only_forms, fitted, rotates, folds, options
):
    only_forms(forms.DiagonalForm)
    monkeypatch.setattr(routes, "_repays_rotating", lambda job: rotates)
    (X, Y), labels = regression(45, 12, 2), np.arange(45) % folds
    result = xpcv.cross_validate(on(X), Y, 4, cv=labels, **options)
    assert sum(size for _, size in fitted) == folds
    assert_within(
        on.back(result.predictions), plain.cross_validate(X, Y, 4, labels, **options), 1e-10
    )


@pytest.mark.parametrize(("count", "decompositions"), [(1, 0), (20, 1)])
@pytest.mark.host
def test_few_components_pay_for_no_singular_vectors(monkeypatch, count, decompositions):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    X, y = np.random.default_rng(0).random((500, 100)), np.arange(500.0)
    assert xpcv.cross_validate(X, y, count, cv="loo").method == "covariance"
    assert len(calls) == decompositions


@pytest.mark.parametrize("splitter", [xpcv.Bootstrap(3, rng=1), xpcv.KFold(3, repeats=2, rng=1)])
def test_tall_smooth_splits_that_are_no_partition(only_forms, splitter):
    only_forms(forms.GramForm)
    X, y = smooth(300, 40)
    result = xpcv.cross_validate(X, y, 25, cv=splitter, backend=xpcv.Backend(memory=900_000))
    for number, (train, test) in enumerate(splitter.split(X)):
        expected = plain.predict(X, y, train, test, 25)
        assert_within(result.predictions[:, result.folds == number], expected, 1e-8 * y.std())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("responses", [1, 2])
@pytest.mark.parametrize("memory", [None, 20_000_000])
def test_long_uneven_folds_are_read_in_blocks(fitted, memory, responses, weighted):
    (X, y), rng = smooth(1009, 100), np.random.default_rng(0)
    y = y if responses == 1 else np.column_stack([y, X[:, 50] + 0.01 * rng.normal(size=len(X))])
    labels = rng.choice(3, len(X), p=[0.5, 0.3, 0.2])
    weights = rng.integers(0, 4, len(X)) if weighted else None
    options = {"sample_weight": weights, "method": "covariance"}
    result = xpcv.cross_validate(
        X, y, 14, cv=labels, backend=xpcv.Backend(memory=memory), **options
    )
    expected = plain.cross_validate(X, y, 14, labels, sample_weight=weights)
    assert_within(result.predictions, expected, 1e-8 * y.std(axis=0).min())
    assert sum(size for _, size in fitted) == 3


@pytest.mark.parametrize("folds", [3, 120])
def test_small_variables_keep_their_digits_beside_huge_ones(folds):
    X, y = regression(120, 12)
    X[:, 0], X[:, -2:] = 0, 1e9 * X[:, -2:]
    labels = np.arange(120) % folds
    found = xpcv.cross_validate(X, y, 8, cv=labels, method="covariance").predictions
    expected = plain.predict(X, y, np.flatnonzero(labels), np.flatnonzero(labels == 0), 8)
    assert_within(found[:, labels == 0], expected, 1e-8 * y.std())


@pytest.mark.parametrize("size", [1e5, 1e7, 1e9, 1e10])
@pytest.mark.parametrize(("p", "large"), [(20, 8), (60, 2), (60, 8)])
def test_leave_one_out_of_tall_data_keeps_the_digits_of_small_variables(p, large, size):
    X, y = lopsided(600, p, large, size, seed=1)
    found = xpcv.cross_validate(X, y, 12, cv="loo", method="covariance").predictions
    for row in range(3):
        expected = plain.predict(X, y, np.delete(np.arange(600), row), [row], 12)
        assert_within(found[:, [row]], expected, 1e-8 * y.std())


@pytest.mark.parametrize("baseline", [0, 1e5])
def test_a_large_x_is_split_in_blocks_whatever_its_baseline(baseline):
    X, y = smooth(40, 8000)
    X, labels = X + baseline, np.arange(40) % 2
    result = xpcv.cross_validate(X, y, 15, cv=labels, method="kernel")
    # Taking the baseline off again is exact, and spares the plain refit its digits.
    expected = plain.cross_validate(X - baseline, y, 15, labels)
    assert_within(result.predictions, expected, 1e-8 * y.std())


@pytest.mark.parametrize(
    ("shape", "dtype", "baseline", "mean", "folds", "options"),
    [
        ((400, 50), "float32", 0, 10, 40, {"model": "simpls"}),
        ((130, 2100), "float64", 10, 1e4, 6, {"scale": True}),
    ],
)
def test_several_responses_keep_their_digits_uncentred(
    shape, dtype, baseline, mean, folds, options
):
    (X, _), rng = smooth(*shape, noise=1e-4), np.random.default_rng(0)
    Y = X[:, :: shape[1] // 3][:, :3] @ rng.normal(size=(3, 3)) + mean
    Y += 0.2 * rng.normal(size=Y.shape)
    X, labels = (X + baseline).astype(dtype), np.arange(len(X)) % folds
    (count, tolerance), options = PROMISES[dtype], options | {"center": False}
    found = xpcv.cross_validate(X, Y, count, cv=labels, **options).predictions[:, labels == 0]
    test = np.flatnonzero(labels == 0)
    expected = plain.predict(X, Y, np.flatnonzero(labels), test, count, **options)
    assert_within(found / Y.std(axis=0), expected / Y.std(axis=0), tolerance)


def test_leave_one_out_of_tall_float32_keeps_its_digits_beside_a_baseline():
    X, y = smooth(2100, 130, noise=1e-3)
    X[:, 7] = 1e4 * np.random.default_rng(0).normal(size=len(X))
    X = (X + 1000).astype(np.float32)
    found = xpcv.cross_validate(X, y, 8, cv="loo", center=False).predictions
    for row in range(3):
        expected = plain.predict(X, y, np.delete(np.arange(len(X)), row), [row], 8, center=False)
        assert_within(found[:, [row]], expected, 5e-3 * y.std())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("shape", "folds", "options"),
    [((2100, 30), 2100, {}), ((2100, 30), 5, {}), ((48, 300), 6, {"scale": True, "center": False})],
)
def test_a_row_with_an_extreme_cell_is_predicted_as_by_a_refit(shape, folds, options, dtype):
    X, y = smooth(*shape, noise=1e-3)
    X[:, 7], X[3, 7] = 1 + 1e-3 * X[:, 7], 1e5
    X, labels = X.astype(dtype), np.arange(len(X)) % folds
    found = xpcv.cross_validate(X, y, 3, cv=labels, **options).predictions[:, [3]]
    expected = plain.predict(X, y, np.flatnonzero(labels != 3), [3], 3, **options)
    assert_within(found, expected, PROMISES[dtype][1] * np.abs(expected).max())


@pytest.mark.parametrize("shape", [(48, 300), (300, 48)])
@pytest.mark.parametrize("size", [1e9, 1e12])
def test_a_row_whose_scores_overflow_float32_is_fitted_in_float64(shape, size):
    X, y = regression(*shape)
    X[1] *= size
    X, labels = X.astype(np.float32), np.arange(len(X)) % 4
    found = xpcv.cross_validate(X, y, 3, cv=labels).predictions[:, labels == 0]
    expected = plain.predict(X, y, np.flatnonzero(labels), np.flatnonzero(labels == 0), 3)
    assert_within(found, expected, 5e-3 * y.std())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("model", "responses"), [("pls", 1), ("pls", 3), ("pls1", 2), ("pcr", 1)])
def test_coefficients_of_wide_spectra_keep_their_digits(model, responses, dtype):
    X, y = smooth(60, 3000, noise=1e-6)
    X[:20] += np.sin(np.arange(3000))  # Another instrument.
    X, Y = X.astype(dtype), np.column_stack([y, well_fitted(X, 2)])[:, :responses]
    count, tolerance = PROMISES[dtype]
    found = xpcv.fit(X[10:], Y[10:], count, model=model).predict(X[:10])
    expected = plain.predict(X, Y, np.arange(10, 60), np.arange(10), count, model=model)[-1]
    assert_within(found / Y.std(axis=0), expected / Y.std(axis=0), tolerance)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("baseline", "center"), [(0, True), (1, False), (100, False)])
@pytest.mark.parametrize("noise", [0.1, 1e-5])
def test_coefficients_of_wide_fold_models_keep_their_digits(noise, baseline, center, dtype):
    X, y = smooth(60, 3000, noise=noise)
    X, labels = (X + baseline).astype(dtype), np.arange(60) % 5
    count, tolerance = PROMISES[dtype]
    found = xpcv.cv_plus(X, y, count, cv=labels, center=center)
    new = X[labels == 0].astype(float) - found.model._schema.origin
    train, test = np.flatnonzero(labels), np.flatnonzero(labels == 0)
    expected = plain.predict(X, y, train, test, count, center=center)[-1]
    assert_within(new @ found._coef[0, 0] + found._level[0, 0], expected, tolerance * y.std())


def with_twins_and_a_spike(X):
    X[7], X[9], X[11, 123] = 30 * X[7], X[8], X[11, 123] + 5


def with_an_extreme_row(X):
    X[5] *= 1e5


def with_an_extreme_cell(X):
    X[X.std(axis=1).argmax(), 101] += 1e6


@pytest.mark.filterwarnings("ignore::xpcv.RankWarning")  # The last components may fit exactly.
@pytest.mark.parametrize("method", ["auto", "factor"])
@pytest.mark.parametrize(("baseline", "center"), [(0, True), (100, True), (0, False)])
@pytest.mark.parametrize(
    "spoil", [with_twins_and_a_spike, with_an_extreme_row, with_an_extreme_cell]
)
def test_a_large_x_keeps_its_digits_beside_outliers(spoil, baseline, center, method):
    """The sketch reads only some columns, and so misses these cells."""
    X, y = smooth(48, 6000, noise=1e-3)
    X, labels = X + baseline, np.arange(48) % 24
    spoil(X)
    found = xpcv.cross_validate(X, y, 25, cv=labels, center=center, method=method).predictions
    expected = plain.predict(X, y, np.flatnonzero(labels != 5), [29], 25, center=center)
    assert_within(found[:, [29]], expected, 1e-8 * y.std())


@pytest.mark.host
def test_several_responses_take_one_product_a_component(monkeypatch):
    X, Y = regression(30, 200, 10)
    rows = []

    class Counting(np.ndarray):
        def __rmatmul__(self, other):
            rows.append(len(other))
            return other @ np.asarray(self)

    plain_kernel = PeeledKernel.plain
    monkeypatch.setattr(
        PeeledKernel, "plain", lambda xp, k: plain_kernel(xp, k)._replace(rest=k.view(Counting))
    )
    xpcv.cross_validate(X, Y, 12, cv=3, method="kernel")
    assert sum(rows) == 3 * (10 + 12 - 1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "second", [0.0, 0.05, 0.11, 0.3, 0.55, 0.8, 0.9, 0.99, 0.998, 0.9999, 1 - 1e-9]
)
@pytest.mark.parametrize("third", [0.0, 0.5, 0.97, 0.99, 0.997, 1.0])
def test_squaring_finds_the_leading_vector_or_says_how_far_off_it_is(dtype, second, third):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 6, 6)))[0]
    values = [1, second, *second * third * 0.5 ** np.arange(4)]
    vector, squared = leading_by_squaring(np, (axes * values @ axes.mT).astype(dtype))
    error = squared.error(np, 6)
    off = np.linalg.norm((vector @ axes)[:, 0, 1:], axis=1)
    length, rounding = np.linalg.norm(vector[:, 0], axis=1), 16 * np.finfo(dtype).eps
    assert (off <= (error[:, 0] + rounding / (1 - second)) * length).all()
    assert ((length > 0) | (error[:, 0] > 1)).all()
    if second < 0.999 and second * third < 0.97:
        assert (error < rounding).all()


def test_squaring_a_matrix_of_zeros_gives_zeros_and_no_error():
    for dtype in PROMISES:
        vector, squared = leading_by_squaring(np, np.zeros((2, 3, 3), dtype))
        assert not vector.any() and not squared.error(np, 3).any()


def test_responses_that_tie_are_refitted_with_care():
    X = np.linalg.qr(regression(12, 5)[0])[0] * [1, 1 - 1e-5, 0.5, 0.3, 0.1]
    Y = X[:, :2] @ [[0.6, 0.8], [-0.8, 0.6]]
    weights = xpcv.fit(X, Y, 1, center=False).weights[:, 0]
    assert_within(weights, np.eye(5)[0], 1e-9)


@pytest.mark.parametrize(("n", "p"), [(80, 150), (300, 40)])
def test_early_rounding_errors_do_not_turn_the_blend_of_responses(n, p):
    for seed in range(8):
        X = ill_conditioned(n, p, 0.36 * min(n, p), seed)[0].astype("float32")
        Y, pair = well_fitted(X, 6, seed), (np.arange(n // 5, n), np.arange(n // 5))
        found = xpcv.cross_validate(X, Y, 13, cv=[pair]).predictions
        assert_within(found, plain.predict(X, Y, *pair, 13), 5e-4)


def test_nor_do_those_of_responses_far_from_zero_if_they_are_not_centred():
    for seed in range(8):
        X = ill_conditioned(60, 30, 2, seed)[0].astype("float32")
        Y, pair = well_fitted(X, 3, seed) + 300, (np.arange(12, 60), np.arange(12))
        found = xpcv.cross_validate(X, Y, 8, cv=[pair], center=False).predictions
        assert_within(found[1:], plain.predict(X, Y, *pair, 8, center=False)[1:], 1e-3)


@pytest.mark.parametrize(
    ("model", "options"), [("cpls", {}), ("spls", {"keep": 50}), ("npls", {})], ids=str
)
def test_models_that_float32_would_spoil_are_fitted_once_in_float64(fitted, model, options):
    X = smooth(40, 100, noise=1e-6)[0].astype("float32")
    Y = well_fitted(X, 3, 0) if model == "cpls" else well_fitted(X, 1, 0)[:, 0]
    X = X.reshape(40, 5, 20) if model == "npls" else X
    run = functools.partial(xpcv.cross_validate, y=Y, n_components=13, cv=4, model=model, **options)
    found = run(X).predictions
    assert fitted == [("float64", 4)] and found.dtype == "float32"
    assert_within(found, run(X.astype(float)).predictions, 1e-4)
    with pytest.warns(xpcv.AccuracyWarning, match="may be far off in float32"):
        run(X, backend=xpcv.Backend(dtype="float32"))


def test_a_model_that_has_converged_stays_in_float32(fitted):
    rng, folds = np.random.default_rng(0), np.arange(40) % 4
    X, y = rng.random((40, 4000)).astype("float32"), rng.random(40)
    found = xpcv.cross_validate(X, y, 15, cv=folds).predictions
    assert fitted == [("float32", 4)]
    assert_within(found, plain.cross_validate(X, y, 15, folds), 5e-3 * y.std())


def test_several_responses_are_refitted_where_their_products_drift(on, only_forms):
    only_forms(forms.FactorForm)
    X = smooth(400, 60, noise=1e-8, seed=1)[0]
    Y, pair = well_fitted(X, 6), (np.arange(80, 400), np.arange(80))
    found = on.back(xpcv.cross_validate(on(X), Y, 30, cv=[pair]).predictions)
    assert_within(found, plain.predict(X, Y, *pair, 30), 1e-8)


@pytest.mark.parametrize("dtype", PROMISES)
@pytest.mark.parametrize("spare", ["constant", "copy", "sum"])
def test_leave_one_out_of_tall_spectra_with_a_variable_that_adds_no_rank(
    on, only_forms, spare, dtype
):
    only_forms(forms.DiagonalForm)
    X, y = smooth(150, 40, noise=1e-4)
    X[:, 7] = {"constant": 1.0, "copy": X[:, 8], "sum": X[:, 3] + X[:, 30]}[spare]
    (count, tolerance), X = PROMISES[dtype], X.astype(dtype)
    found = on.back(xpcv.cross_validate(on(X), y, count, cv="loo").predictions)
    expected = plain.predict(X, y, np.arange(1, 150), [0], count)
    assert_within(found[:, :1], expected, tolerance * y.std())
