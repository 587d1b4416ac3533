"""Each step against its oracle, within folds, in a file, and on the command line."""
# ruff: noqa: F811

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
import scipy.signal
import xarray
from chemotools.baseline import AsLs
from chemotools.scatter import ExtendedMultiplicativeScatterCorrection
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import xpcv
from xpcv._preprocess.registry import STEPS, spelling_of, steps_of
from xpcv.preprocess import (
    EMSC,
    MSC,
    PQN,
    SNV,
    Absorbance,
    AsymmetricBaseline,
    Chain,
    Cut,
    Detrend,
    GapDerivative,
    HalfMinimum,
    Log,
    Resample,
    SavitzkyGolay,
    TotalSum,
)

from . import plain, plain_gaps
from .helpers import assert_close, smooth
from .test_cli_jobs import NAMES, PANEL, run, table  # noqa: F401

X, y = smooth(24, 60, 1e-3)
NM = 900 + 2 * np.arange(60)
FRAME = pd.DataFrame(X, [f"S{i}" for i in range(24)], pd.Index(NM, name="nm"))
GAPPY = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
SPELT = [
    *["snv", "msc", "emsc", "emsc:1", "detrend", "detrend:1", "sg:7,2,1", "gap", "gap:2,3,3"],
    *["als", "als:1000,0.05", "resample:903,1011,1.5", "cut:900,930,960,1000+sg:5,2,2"],
    *["absorbance", "log", "log:generalised", "sum", "pqn", "halfmin", "halfmin:zeros+pqn+log"],
]


def plain_pqn(training, rows):
    return rows / np.nanmedian(rows / np.nanmedian(training, axis=0), axis=1, keepdims=True)


def plain_emsc(training, rows):
    return ExtendedMultiplicativeScatterCorrection(order=2).fit(training).transform(rows)


def plain_fill(training, rows):
    return SimpleImputer(strategy=lambda column: column.min() / 2).fit(training).transform(rows)


def plain_glog(training, rows):
    c = abs(training).min() / 10
    sums = abs(rows) + np.hypot(rows, c)
    return np.log10(np.where(rows > 0, sums, c * c / sums) / 2)  # The plain sum would cancel.


@pytest.mark.parametrize(
    ("step", "rows", "oracle"),
    [
        (Detrend(1), X, lambda _, x: scipy.signal.detrend(x)),
        (EMSC(), X, plain_emsc),
        (EMSC(0), X, lambda training, x: MSC().fit(training).transform(x)),
        (AsymmetricBaseline(1e3, 0.05), X, lambda _, x: AsLs(1e3, 0.05).fit_transform(x)),
        (
            Resample([0, 7.25, 3.5, 59]),
            X,
            lambda _, x: [np.interp([0, 7.25, 3.5, 59], range(60), row) for row in x],
        ),
        (Cut((3, 5), (50, 49)), GAPPY, lambda _, x: x[:, [3, 4, 5, 49, 50]]),
        (GapDerivative(), X, lambda _, x: (x[:, 2:] - x[:, :-2]) / 2),
        (Absorbance(), GAPPY, lambda _, x: np.log10(1 / x)),
        (Log(), GAPPY, lambda _, x: np.log(x) / np.log(10)),
        (Log(generalised=True), X - 1.5, plain_glog),
        (TotalSum(), GAPPY, lambda _, x: x / np.nansum(x, axis=1, keepdims=True)),
        (PQN(), GAPPY, plain_pqn),
        (HalfMinimum(), GAPPY, plain_fill),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_equals_its_oracle(on, step, rows, oracle):
    treated = on.back(clone(step).fit(on(rows[:15])).transform(on(rows)))
    np.testing.assert_allclose(treated, oracle(rows[:15], rows), 1e-9, 1e-9)


def test_equal_to_prospectr(reference):
    with np.load(reference.folder / "libraries" / "steps_prospectr.npz") as file:
        saved = dict(file)
    frame = pd.DataFrame(saved["X"], columns=saved["wavelengths"])
    for sizes in ((1, 1, 1), (1, 5, 3), (2, 5, 3), (2, 11, 5), (3, 3, 3)):
        name, treated = "gap_{}_{}_{}".format(*sizes), GapDerivative(*sizes, delta=2)(frame)
        assert_close(treated, saved[name], 1e-11)
        assert_close(treated.columns, saved[f"axis_{name}"])
    for degree in (1, 2, 3):
        assert_close(Chain(SNV(), Detrend(degree))(frame), saved[f"snv_detrend_{degree}"], 1e-11)
    uneven = frame.iloc[:, saved["uneven_columns"]]
    assert_close(Chain(SNV(), Detrend())(uneven), saved["snv_detrend_2_uneven"], 1e-11)
    assert_close(Resample(saved["new_wavelengths"])(frame), saved["resample_linear"], 1e-12)


def test_equal_to_metaboanalyst(reference):
    with np.load(reference.folder / "libraries" / "steps_metaboanalyst.npz") as file:
        saved = dict(file)
    rows, equal = saved["X"], np.testing.assert_allclose
    equal(1000 * TotalSum()(rows), saved["sum_1000"], 1e-12)
    equal(PQN().fit(rows[:12]).reference_, saved["pqn_reference"], 1e-12)
    equal(PQN(saved["pqn_reference"])(rows), saved["pqn"], 1e-12)
    equal(Log(generalised=True)(saved["fill_fifth"]), saved["glog10"], 1e-12, 1e-13)
    equal(HalfMinimum()(rows), np.where(np.isnan(rows), 2.5, 1) * saved["fill_fifth"], 1e-12)


@pytest.mark.parametrize(
    ("step", "rows", "oracle"),
    [
        (EMSC(), X, plain_emsc),
        (
            Chain(EMSC(), Cut((9, 40)), Detrend(1)),
            X,
            lambda *x: scipy.signal.detrend(plain_emsc(*x)[:, 9:41]),
        ),
        (Log(generalised=True), X - 1.5, plain_glog),
        (
            Chain(HalfMinimum(), PQN(), Log()),
            GAPPY,
            lambda training, x: np.log10(
                plain_pqn(*(plain_fill(training, part) for part in (training, x)))
            ),
        ),
    ],
    ids=["emsc", "emsc and linear steps", "glog", "omics"],
)
@pytest.mark.parametrize("scale", [False, True])
def test_folds_learn_from_their_training_rows_alone(on, step, rows, oracle, scale):
    draws = [np.random.default_rng(seed).integers(18, size=17) for seed in range(3)]
    pairs = [(train, np.arange(18, 24)) for train in draws]
    result = xpcv.cross_validate(on(rows), y, 3, cv=pairs, preprocess=step, scale=scale)
    expected = [
        plain.predict(oracle(rows[train], rows), y, train, test, 3, scale=scale)
        for train, test in pairs
    ]
    assert_close(on.back(result.predictions), np.hstack(expected), 1e-8)


@pytest.mark.parametrize("options", [{}, {"scale": True}, {"scale": "pareto"}])
def test_steps_that_learn_can_leave_gaps(on, options):
    folds, step = np.arange(24) % 3, Chain(PQN(), Log())
    result = xpcv.cross_validate(
        on(GAPPY), y, 3, cv=folds, preprocess=step, missing="skip", **options
    )
    for fold in range(3):
        rows = np.log10(plain_pqn(GAPPY[folds != fold], GAPPY))
        expected = plain_gaps.cross_validate(rows, y, 3, folds, **options)[:, folds == fold]
        assert_close(on.back(result.predictions)[:, folds == fold], expected, 1e-8)
    rows = np.log10(plain_pqn(GAPPY, GAPPY))
    for function, read in (
        (xpcv.fit, lambda model, x: model.predict(x)),
        (xpcv.jackknife, lambda result, _: result.coef),
    ):
        whole = read(function(GAPPY, y, 2, preprocess=step, missing="skip", **options), GAPPY)
        assert_close(whole, read(function(rows, y, 2, missing="skip", **options), rows))


def test_weights_count_as_repeats():
    weights = np.arange(24) % 3
    for step in (PQN, HalfMinimum, EMSC):
        repeated = step().fit(np.repeat(X, weights, axis=0))
        assert_close(step().fit(X, sample_weight=0.3 * weights).reference_, repeated.reference_)


@pytest.mark.parametrize("text", SPELT)
def test_a_spelt_step_is_saved_and_treats_each_row_alone(text, tmp_path):
    step = steps_of(text)
    assert spelling_of(step) == text
    model = xpcv.fit(FRAME, y, 3, preprocess=step)
    model.save(tmp_path / "m.xpcv")
    expected, treated = model.predict(FRAME), model.preprocess.transform(FRAME)
    assert_close(expected, xpcv.fit(treated, y, 3).predict(treated))
    assert list(model.variables) == list(treated.columns) and treated.index.equals(FRAME.index)
    for loaded in (xpcv.load(tmp_path / "m.xpcv"), pickle.loads(pickle.dumps(model))):
        assert_close(loaded.predict(FRAME.iloc[:, ::-1]), expected)
        assert_close(np.hstack([loaded.predict(FRAME[i : i + 1]) for i in range(3)]), expected[:3])
    shuffled = FRAME.iloc[:, np.random.default_rng(0).permutation(60)]
    pipeline = make_pipeline(clone(step)).fit(shuffled)
    assert_close(pipeline.transform(shuffled)[treated.columns], treated)
    assert len(pipeline.get_feature_names_out(NM.astype(str))) == treated.shape[1]


def test_every_step_is_among_those():
    chains = [getattr(step, "steps", [step]) for step in map(steps_of, SPELT)]
    assert {type(step) for steps in chains for step in steps} == set(STEPS) - {xpcv.preprocess.PDS}


@pytest.mark.parametrize(
    "step", [SavitzkyGolay(5, 2, 1), GapDerivative(1, 3, 1), AsymmetricBaseline(10)]
)
def test_no_filter_runs_across_a_cut(step):
    expected = np.hstack([step(X[:, :20]), step(X[:, 21:50])])
    by_number, by_label = Cut((0, 19), (21, 49)), Cut((900, 938), (942, 998))
    assert_close(Chain(by_number, step)(X), expected)
    assert_close(step(by_label(FRAME)), expected)
    for rows, cut in ((X, by_number), (FRAME, by_label)):
        model = xpcv.fit(rows, y, 3, preprocess=Chain(cut, SNV(), step))
        both = SNV()(np.hstack([X[:, :20], X[:, 21:50]]))
        by_hand = np.hstack([step(both[:, :20]), step(both[:, 20:])])
        assert_close(model.predict(rows), xpcv.fit(by_hand, y, 3).predict(by_hand))


def test_a_filter_that_was_stored_across_a_hole_stays_so():
    holey = FRAME.drop(columns=NM[20:30])
    stored = SavitzkyGolay._restored({"window": 5, "polyorder": 2, "deriv": 1, "delta": 1.0})
    with pytest.warns(xpcv.DataWarning, match="apart"):
        assert_close(stored(holey), scipy.signal.savgol_filter(holey, 5, 2, 1))


def test_each_kind_of_table_gets_the_new_axis():
    step, kept = Cut((904, 908)), [904, 906, 908]
    assert step(FRAME.iloc[0]).index.tolist() == kept and step(FRAME).columns.name == "nm"
    assert step(xarray.DataArray(FRAME)).nm.values.tolist() == kept
    assert step(polars.DataFrame(X, list(map(str, NM)))).columns == list(map(str, kept))


def spoilt(value, cells=(3, 7)):
    frame = FRAME.copy()
    frame.iloc[cells] = value
    return frame


@pytest.mark.parametrize(
    ("step", "rows", "message"),
    [
        (
            Log(),
            spoilt(0.0),
            r"Row 3 \('S3'\) of X has 0 in column 914, which Log\(.*halfmin:zeros",
        ),
        (Absorbance(), spoilt(-0.1), r"'S3'.* -0.1 in column 914, which Absorbance\(\) cannot"),
        (Chain(MSC(), Log()), spoilt(-9.0), r"'S3'.* in column 914, which Log"),
        (TotalSum(), spoilt(0.0, 3), "'S3'.* sums to 0"),
        (TotalSum(), spoilt(np.inf), "'S3'.* sums to inf"),
        (PQN(), spoilt(0.0, 3), "'S3'.* no positive quotient"),
        (EMSC(), spoilt(NM * 1.0, 3), "'S3'.* no slope on the reference for EMSC"),
        (HalfMinimum(), -spoilt(np.nan), "'S3'.* gap in column 914, where HalfMinimum"),
        (Log(), spoilt(np.nan), "missing='skip'; or if they lie below.*HalfMinimum"),
        (Cut((1, 2)), FRAME, "no column from 1 to 2: they run from 900 to 1018"),
        (Chain(np.sqrt, Cut((1, 9))), FRAME, "put it first"),
        (
            Chain(Cut((900, 904), (950, 990)), SavitzkyGolay(5, 2)),
            FRAME,
            "3 columns from 900 to 904",
        ),
        (Resample([899, 950]), FRAME, "needs 899, but X has no columns there"),
        (Chain(Cut((900, 920), (980, 999)), Resample([950])), FRAME, "needs 950"),
        (Resample([1]), FRAME.set_axis(["a"] * 60, axis=1), "goes by wavelength"),
        (Detrend(3), FRAME.iloc[:, :4], "degree=3 would leave nothing of 4 columns"),
    ],
)
def test_what_a_step_cannot_take_is_named(step, rows, message):
    with pytest.raises(ValueError, match=message):
        xpcv.fit(rows, y, 1, preprocess=step)


@pytest.mark.parametrize(
    "text", ["cut:1", "gap:1,2", "log:2", "als:0", "resample:1,2,0", "emsc:1.5"]
)
def test_bad_spellings(text):
    with pytest.raises((ValueError, TypeError)):
        steps_of(text)


def test_a_column_that_a_fold_never_detects_does_not_stop_it():
    rows = X.copy()
    rows[1:, 5] = np.nan
    step = Chain(HalfMinimum(), Log())
    assert np.isfinite(xpcv.cross_validate(rows, y, 2, preprocess=step, scale=True).rmse).all()


def test_gaps_below_a_limit_on_the_command_line(run):
    frame = table(np.where(PANEL < 0.3, np.nan, PANEL), NAMES)
    command = "fit t.csv --y kind --classes --x @4: --scale --components 2 --rule fixed"
    message = run(command, frame)[1]
    assert "--missing skip" in message and "--preprocess halfmin" in message
    assert run(f"{command} --preprocess halfmin+pqn+log --save m.xpcv")[0]
    frame.loc[4, "Ala"] = 0
    out = run("predict m.xpcv t.csv", frame)[0]
    assert out["predictions"][:4] == xpcv.load("m.xpcv").predict(frame[NAMES][:4]).tolist()
    assert [problem["id"] for problem in out["problems"]] == ["S04"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Unknown extension")
def test_the_omics_recipe_on_the_gastric_table(reference):
    frame = pd.read_excel(
        reference.folder / "files" / "GastricCancer_NMR.xlsx", index_col="SampleID"
    )
    frame = frame[frame["Class"].isin(["GC", "HE"])]
    options = {"repeats": 10, "classify": True, "scale": True}
    plain_error, error = (
        xpcv.repeated_double_cv(
            frame.loc[:, "M1":], frame["Class"], 4, **options, **more
        ).nested_balanced_error_rate
        for more in ({"missing": "skip"}, {"preprocess": Chain(PQN(), Log()), "missing": "skip"})
    )
    assert error < min(plain_error, 0.205)
