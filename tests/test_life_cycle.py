"""Checking a saved calibration, correcting it, moving it, and picking samples for it."""
# ruff: noqa: F811

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from chemotools.adaptation import PiecewiseDirectStandardization
from scipy.spatial.distance import cdist

import xpcv
from xpcv.preprocess import MSC, Chain, Cut, SavitzkyGolay

from .helpers import assert_close, peak_bytes, smooth
from .rates import checked, moved, second_instrument
from .test_cli_jobs import AXIS, run, table  # noqa: F401
from .test_cli_jobs import X as FILED

X, y = smooth(140, 40, 1e-3)
SECOND, NM = second_instrument(X, np.random.default_rng(0)), 900 + 2 * np.arange(40)
CAL, STANDARDS, NEW = slice(60), slice(60, 72), slice(72, None)


@pytest.fixture(scope="module")
def model():
    return xpcv.fit(X[CAL], y[CAL], 8)


def test_the_figures_of_a_check(on, model):
    test, predicted = model.evaluate(on(X[NEW]), y[NEW]), model.predict(X[NEW], 5)
    sep, interval = np.std(y[NEW] - predicted, ddof=1), model.prediction_interval(X[NEW])
    assert on.back(test.sep)[5] == pytest.approx(sep)
    assert on.back(test.slope)[5] == pytest.approx(scipy.stats.linregress(predicted, y[NEW]).slope)
    assert on.back(test.rpd)[5] == pytest.approx(np.std(y[NEW], ddof=1) / sep)
    assert on.back(test.coverage) == np.mean((interval.low <= y[NEW]) & (y[NEW] <= interval.high))
    assert test.passed and test.findings == () and "holds" in repr(test)
    assert "component" not in repr(test) and test.plot("error").get_legend() is None


@pytest.mark.parametrize(
    ("spoil", "word"),
    [
        (lambda y: y + 0.02, "have a bias: they are 0.0"),
        (lambda y: y.mean() + 1.3 * (y - y.mean()), "The slope of y is 1."),
        (lambda y: y + 0.02 * np.sin(np.arange(len(y)) ** 2), "scatter too much"),
    ],
)
def test_each_fault_is_named_alone(model, spoil, word):
    test = model.evaluate(X[NEW], spoil(y[NEW]))
    [finding] = test.findings
    assert test.passed is False and word in finding and finding in repr(test)


def test_no_verdict_without_a_test(model):
    assert model.evaluate(X[60:64], y[60:64] + 9).passed is None
    assert model.evaluate(X[CAL], y[CAL]).passed is None
    exact = X[:, :3] @ [1, 2, 3]
    assert xpcv.fit(X[CAL, :3], exact[CAL], 3).evaluate(X[NEW, :3], exact[NEW]).passed


def test_every_kind_of_model_gives_a_verdict():
    Y = np.c_[y, X[:, 3] + 0.01 * np.sin(np.arange(140) ** 2)]
    for model in (
        xpcv.fit(X[CAL], Y[CAL], 8),
        xpcv.fit(X[CAL], Y[CAL], [8, 5], model="pls1"),
        xpcv.fit_local(X[CAL], Y[CAL], 8, k=50, h=4, cv=5),
    ):
        assert model.evaluate(X[NEW], Y[NEW]).passed
        [finding] = model.evaluate(X[NEW], Y[NEW] + [0, 0.1]).findings
        assert "y[1] have a bias" in finding


@pytest.mark.long
@pytest.mark.parametrize("design", ["normal", "heavy tails", "many new", "triplicates"])
def test_sound_checks_seldom_fail_and_a_new_instrument_does(design):
    alarms, found = np.mean(
        [checked(np.random.default_rng(seed), design) for seed in range(100)], axis=0
    )
    assert alarms <= 0.15 and found >= 0.95


@pytest.mark.parametrize("options", [{}, {"center": False}, {"scale": True, "preprocess": MSC()}])
def test_corrections_equal_plain_ones(on, options):
    model = xpcv.fit(X[CAL], y[CAL], 6, **options)
    first, before = (model.predict(SECOND[rows]) for rows in (STANDARDS, NEW))
    unchanged = pickle.dumps(model)
    by_bias = model.corrected(on(SECOND[STANDARDS]), y[STANDARDS])
    assert_close(by_bias.predict(SECOND[NEW]), before + np.mean(y[STANDARDS] - first))
    by_slope = model.corrected(on(SECOND[STANDARDS]), y[STANDARDS], slope=True)
    expected = np.polyval(np.polyfit(first, y[STANDARDS], 1), before)
    assert_close(by_slope.predict(SECOND[NEW]), expected)
    treated = SECOND[NEW] if model.preprocess is None else model.preprocess(SECOND[NEW])
    assert_close(treated @ by_slope.coef() + by_slope.intercept(), expected)
    assert by_slope.prediction_interval(SECOND[NEW]).outside.mean() < 0.2
    assert pickle.dumps(model) == unchanged and model.adjustments == ()


@pytest.mark.parametrize("method", ["offset", "pds"])
def test_transfers_equal_plain_ones(on, method):
    step = SavitzkyGolay(5, 2, 1)
    model = xpcv.fit(X[CAL], y[CAL], 6, preprocess=step, scale=True)
    second, master, new = map(step, (SECOND[STANDARDS], X[STANDARDS], SECOND[NEW]))
    rows = new - second.mean(axis=0) + master.mean(axis=0)
    if method == "pds":
        theirs = PiecewiseDirectStandardization(window_length=5, n_components=1, scale=False)
        rows = theirs.fit(second, X_source=master).transform(new)
    moved = model.transferred(on(SECOND[STANDARDS]), on(X[STANDARDS]), method)
    assert_close(
        on.back(moved.predict(on(SECOND[NEW]))), rows @ model.coef() + model.intercept(), 1e-8
    )


def test_pds_says_when_an_offset_does_better(model):
    [blurred] = model.transferred(SECOND[STANDARDS], X[STANDARDS], "pds").adjustments
    assert "An offset does better" in blurred
    rows, y = smooth(72, 700, 1e-5)
    model = xpcv.fit(rows[CAL], y[CAL], 8)
    [needed] = model.transferred(1.5 * rows[STANDARDS], rows[STANDARDS], "pds").adjustments
    assert "offset" not in needed


def test_an_adjusted_model_saves_says_so_and_knows_its_standards(tmp_path):
    Y = pd.DataFrame({"fat": y, "water": X[:, 3]})
    model = xpcv.fit(X[CAL], Y[CAL], [6, 4], model="pls1")
    references = Y[STANDARDS].mask(np.eye(12, 2) > 0)
    new = model.transferred(SECOND[:9], X[:9]).corrected(SECOND[STANDARDS], references, True)
    new.save(tmp_path / "m.xpcv")
    loaded = xpcv.load(tmp_path / "m.xpcv")
    assert_close(list(loaded.prediction_interval(SECOND)), list(new.prediction_interval(SECOND)))
    assert (
        "by an offset from 9 samples" in repr(loaded)
        and "water for a slope" in loaded.adjustments[-1]
    )
    assert "68 test rows, leaving out 12" in repr(loaded.evaluate(SECOND[60:], Y[60:]))


def test_a_corrected_model_still_knows_its_calibration_rows(model):
    corrected = model.corrected(X[STANDARDS], y[STANDARDS] + 1)
    test = corrected.evaluate(X, y + 1)
    assert "68 test rows, leaving out 72" in repr(test) and test.passed
    assert (corrected.standard_error(X[NEW]) >= 0.99 * model.standard_error(X[NEW]).min()).all()


@pytest.mark.parametrize(
    "step", [None, MSC(), Chain(Cut((910, 1030), (1044, 1270)), SavitzkyGolay(5, 2, 1))]
)
@pytest.mark.parametrize("how", ["offset", "pds", "bias"])
def test_it_takes_the_second_instruments_own_wavelengths(step, how, tmp_path):
    (X, y), NM = smooth(140, 200, 1e-4), 900 + 2 * np.arange(200)
    frame, theirs = pd.DataFrame(X, columns=[f"nm{at}" for at in NM]), np.arange(900.5, 1299, 0.75)
    second = pd.DataFrame([np.interp(theirs, NM, row) + 0.1 for row in X], columns=theirs)
    model = xpcv.fit(frame[CAL], y[CAL], 6, preprocess=step)
    resampled = frame.copy()
    resampled[:] = [np.interp(NM, theirs, row) for row in second.to_numpy()]

    def adjusted(rows):
        if how == "bias":
            return model.corrected(rows[STANDARDS], y[STANDARDS])
        return model.transferred(rows[STANDARDS], frame[STANDARDS][::-1], how)

    (new := adjusted(second)).save(tmp_path / "m.xpcv")
    expected = adjusted(resampled).predict(resampled[NEW])
    assert_close(xpcv.load(tmp_path / "m.xpcv").predict(second[NEW]), expected)
    assert "532 wavelengths from 900.5" in new.adjustments[0]
    with pytest.raises(ValueError, match="has no columns there"):
        model.corrected(second.iloc[STANDARDS, 40:], y[STANDARDS])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.corrected(X[:2], y[:2]), "has 2 samples, but that takes 3"),
        (lambda model: model.corrected(X[NEW], -y[NEW], True), "do not rise"),
        (lambda model: model.corrected(X[:5], np.full(5, np.nan)), "no value to correct by"),
        (lambda model: model.corrected(X[:5, :9], y[:5]), "40 variables"),
        (lambda model: model.transferred(X[:5], X[:6]), "X has 5 rows and X_master 6"),
        (lambda model: model.transferred(X[:5], X[:5], "ds"), "'offset', 'pds'"),
        (lambda model: model.transferred(np.nan * X[:5], X[:5]), "nan at row 0"),
    ],
)
def test_bad_adjustments(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


@pytest.mark.long
@pytest.mark.parametrize("how", ["bias", "slope", "offset", "pds"])
def test_the_rates_of_an_adjusted_model(how):
    def draw(rng):
        X, y = smooth(160, 700, 1e-3, rng.integers(1000))
        return X, second_instrument(X, rng), y

    rates = np.mean(
        [moved(rng := np.random.default_rng(seed), *draw(rng), how) for seed in range(40)], axis=0
    )
    before, after, coverage, flagged, caught, alarms = rates
    assert (
        after < before / 2 and coverage >= 0.9 and flagged < 0.1 and caught > 0.9 and alarms <= 0.15
    )


@pytest.mark.long
@pytest.mark.parametrize("how", ["bias", "slope", "offset", "pds"])
def test_corn_from_one_instrument_to_two_others(reference, how):
    with np.load(reference.folder / "libraries" / "corn_instruments.npz") as file:
        corn = dict(file)
    rates = np.array(
        [
            moved(
                np.random.default_rng(seed),
                corn["m5"],
                corn[other],
                corn["Y"][:, j],
                how,
                SavitzkyGolay(15, 2, 1),
            )
            for other in ("mp5", "mp6")
            for j in range(4)
            for seed in range(4)
        ]
    )
    before, after = np.exp(np.log(rates[:, :2]).mean(axis=0))
    coverage, flagged, caught = rates[:, 2:5].mean(axis=0)
    assert before > 0.9 and after < 0.23 and coverage >= 0.9 and flagged < 0.1 and caught > 0.9


def plain_picks(X, k, known=None):
    distances, picks = cdist(X, X).round(9), []
    nearest = None if known is None else cdist(X, known).round(9).min(axis=1)
    for _ in range(k):
        picks.append(
            int((distances[distances.max(1).argmax()] if nearest is None else nearest).argmax())
        )
        nearest = (
            distances[picks[-1]] if nearest is None else np.minimum(nearest, distances[picks[-1]])
        )
        nearest = np.where(np.isin(range(len(X)), picks), -1, nearest)
    return picks


@pytest.mark.parametrize(
    "rows", [X + 1e3, np.indices((9, 15)).reshape(2, -1).T * 1.0, np.repeat(X[:9], 2, axis=0)]
)
def test_kennard_stone_equals_a_plain_loop(on, rows):
    assert xpcv.kennard_stone(on(rows), 14).tolist() == plain_picks(rows, 14)
    expected = plain_picks(rows, 6, rows[[3, 8]])
    assert xpcv.kennard_stone(on(rows), 6, chosen=[3, 8]).tolist() == expected
    assert xpcv.kennard_stone(on(rows), 6, chosen=on(rows[[3, 8]])).tolist() == expected


def test_kennard_stone_equals_rchemo(reference):
    picks = xpcv.kennard_stone(reference.data("gasoline")["X"], 40)
    expected = reference.expected("split_gasoline")["ks"]
    assert picks.tolist() == expected.tolist()


def test_picks_for_a_model_are_those_that_it_lacks(model):
    rows = X[NEW].copy()
    rows[[5, 6]] += 0.3 * np.exp(-(((np.arange(40) - 9) / 1.5) ** 2))
    rows[20] = X.mean(axis=0) + 6 * (X[0] - X.mean(axis=0))
    first, second = sorted(xpcv.kennard_stone(rows, 2, chosen=model))
    assert first in (5, 6) and second == 20


@pytest.mark.host
def test_picking_takes_memory_in_proportion_to_the_rows():
    rows = np.random.default_rng(0).normal(size=(6000, 20))
    assert peak_bytes(lambda: xpcv.kennard_stone(rows, 5)) < 6000**2 * 8 / 20
    for options in ({"k": 6001}, {"k": 2, "chosen": [6000]}, {"k": 2, "chosen": rows[:2, :3]}):
        with pytest.raises(ValueError, match=r"k=6001|chosen"):
            xpcv.kennard_stone(rows, **options)


def test_the_ratios_are_what_the_flags_go_by(model):
    interval = model.prediction_interval(np.r_[X[NEW], SECOND[:5], 3 * X[:5]])
    assert ((interval.leverage_ratio > 1) == interval.high_leverage).all()
    assert ((interval.residual_ratio > 1) == interval.high_residual).all() and interval.outside[
        -10:
    ].all()


FIT = "fit s.csv --y fat --components 5 --rule fixed --save m.xpcv"
OTHER = FILED + 0.05 * np.linspace(-1, 2, 12) ** 2


def test_predict_gives_a_verdict_and_carries_the_other_columns(run):
    run(FIT)
    frame = table(OTHER, lot=["007", "=1+1", "12"] * 12, weight=np.arange(36) / 4, low="x")
    frame["sample"] = [f"N{i}" for i in range(36)]
    out, said = run("predict m.xpcv t.csv --output out.csv --report r.html", frame)
    expected = xpcv.load("m.xpcv").evaluate(OTHER, frame["fat"])
    assert out["passed"] is False and out["findings"] == list(expected.findings)
    for key in ("sep", "slope", "rpd", "bias"):
        assert out[key] == pytest.approx(getattr(expected, key)[5])
    assert "does not hold" in said and "Control chart" in Path("r.html").read_text("utf-8")
    written = pd.read_csv("out.csv", dtype={"lot": str})
    assert written["lot"][:3].tolist() == ["007", "'=1+1", "12"] and written["weight"][1] == 0.25
    assert {"kind", "low (in the file)", "leverage_ratio", "residual_ratio"} <= set(written)


@pytest.mark.parametrize("flags", ["", "--slope", "--master s.csv", "--master s.csv --method pds"])
@pytest.mark.parametrize("names", [AXIS, [f"{int(name) + 1}" for name in AXIS]])
def test_adjust(run, flags, names):
    run(FIT)
    first, frame = Path("m.xpcv").read_bytes(), table(OTHER, names)
    out, said = run(
        f"adjust m.xpcv t.csv --save new.xpcv --report r.html {flags}", frame[:12][::-1]
    )
    model, rows = xpcv.load("m.xpcv"), frame[names]
    if "master" in flags:
        expected = model.transferred(rows[:12], FILED[:12], "pds" if "pds" in flags else "offset")
    else:
        expected = model.corrected(rows[:12], frame["fat"][:12], bool(flags))
    assert out["adjustments"] == list(expected.adjustments) and out["adjustments"][0] in said
    assert "e-1" not in out["adjustments"][0]  # An exact transfer leaves only rounding errors.
    assert_close(run("predict new.xpcv t.csv", frame)[0]["predictions"], expected.predict(rows))
    assert "would overwrite" in run(f"adjust m.xpcv t.csv --save m.xpcv {flags}")[1]
    assert Path("m.xpcv").read_bytes() == first


def test_adjust_names_what_it_cannot_use(run):
    run(FIT)
    frame = table(OTHER)[:8].astype(object)
    frame.loc[1, "fat"], frame.loc[2, "920"] = "", "ovfl"
    assert "no reference value: S01, S02" in run("adjust m.xpcv t.csv --save n.xpcv", frame)[1]
    assert (
        "name the response with --y"
        in run("adjust m.xpcv t.csv --save n.xpcv", frame.drop(columns="fat"))[1]
    )
    frame["sample"] = list("abcdefgh")
    assert "No id of the file" in run("adjust m.xpcv t.csv --master s.csv --save n.xpcv", frame)[1]
    run("fit s.csv --y kind --classes --save c.xpcv")
    assert "cannot be adjusted" in run("adjust c.xpcv s.csv --save n.xpcv")[1]


@pytest.mark.parametrize(
    "kind", [None, "fat", "fat,oil", "kind --classes", "fat --local --neighbours 20"]
)
def test_pick(run, kind):
    frame, model = table(OTHER, oil=np.arange(36) % 5 + FILED[:, 2]), None
    if kind is not None:
        run(f"fit t.csv --y {kind} --x 900:1010 --components 3 --save m.xpcv", frame[:24])
        model = xpcv.load("m.xpcv")
    out, _ = run(
        f"pick {'m.xpcv' * bool(kind)} t.csv --count 4 --output p.csv --report r.html", frame
    )
    expected = xpcv.kennard_stone(OTHER, 4, chosen=model)
    assert out["rows"] == expected.tolist()
    assert pd.read_csv("p.csv")["id"].tolist() == frame["sample"][expected].tolist()
