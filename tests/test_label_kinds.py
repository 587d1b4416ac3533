"""Labels of every type and frames of every library: in calls, in results, and once stored."""

import datetime
import os
import pickle
import pickletools
import subprocess
import sys

import dask.dataframe
import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline, make_union

import xpcv
from xpcv.preprocess import MSC, SNV, Chain
from xpcv.selectors import Eliminate
from xpcv.sklearn import PLSRegressionCV

from .helpers import assert_close, regression

X, y = regression(30, 6)
FRAME = pd.DataFrame(X, columns=list("abcdef"))
KINDS = ["a", "b", None] * 10


class Spectra(pl.DataFrame):
    pass


@pytest.mark.parametrize(
    "labels",
    [
        pa.chunked_array([pa.array(KINDS).dictionary_encode()]),
        pa.array(KINDS).dictionary_encode(),
        pa.table({"kind": pa.array(KINDS).dictionary_encode()}),
        pl.Series(KINDS, dtype=pl.Categorical),
        pl.Series([True, False, None] * 10),
        np.array(KINDS, np.dtypes.StringDType(na_object=None)),
        np.array([own or np.nan for own in KINDS], np.dtypes.StringDType(na_object=np.nan)),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_a_missing_label_joins_no_class(labels):
    with pytest.raises(ValueError, match=r"labels is missing .* at row 2"):
        xpcv.fit_classifier(X, labels, 2)
    with pytest.raises(ValueError, match=r"groups is missing .* at row 2"):
        xpcv.fit(X, y, 2, groups=labels)
    with pytest.warns(xpcv.DataWarning, match="missing in 10 rows"):
        assert xpcv.fit_classifier(X, labels, 2, missing="skip").class_counts.tolist() == [10, 10]


@pytest.mark.parametrize("library", [pl.DataFrame, pa.table, pd.DataFrame])
@pytest.mark.parametrize(
    "when", [datetime.datetime(2024, 1, 1), datetime.date(2024, 1, 1), datetime.timedelta(3)]
)
def test_a_time_is_no_number(library, when):
    with pytest.raises(ValueError, match=r"X has the .*column 6 \('measured'\)"):
        xpcv.fit(library(FRAME.to_dict("list") | {"measured": [when] * 30}), y, 2)
    with pytest.raises(ValueError, match="y has the time"):
        xpcv.fit(X, np.arange(30).astype("datetime64[ns]"), 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda frame: dask.dataframe.from_pandas(frame, 2),
        narwhals.from_native,
        lambda frame: Spectra(frame.to_dict("list")),
    ],
)
def test_every_frame_is_matched_by_label(make):
    turned, model = make(FRAME.iloc[:, ::-1]), xpcv.fit(FRAME, y, 2)
    assert_close(model.predict(turned), model.predict(X))
    assert_close(xpcv.fit(turned, y, 2).predict(FRAME), model.predict(X))
    assert_close(SNV()(turned).to_numpy(), SNV()(X)[:, ::-1])


def test_a_square_frame_is_not_transposed():
    assert_close(SNV()(pl.DataFrame(FRAME[:6].to_dict("list"))).to_numpy(), SNV()(X[:6]))


AXIS = 900.123456 + 2.5 * np.arange(6)


@pytest.mark.parametrize(
    "names",
    [
        AXIS.round(3),
        AXIS.astype("f4"),
        [f"X{own}" for own in AXIS],
        [f"{own:.2f} nm" for own in AXIS],
    ],
)
def test_wavelengths_that_differ_by_rounding_or_a_prefix(names):
    model = xpcv.fit(FRAME.set_axis(AXIS, axis=1), y, 2)
    assert_close(model.predict(FRAME.set_axis(names, axis=1).iloc[:, ::-1]), model.predict(X))


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (AXIS, (AXIS + 0.01).round(3)),
        ([f"{own} nm" for own in AXIS], [f"{own} cm-1" for own in AXIS]),
        ([f"M{j}" for j in range(6)], [f"V{j}" for j in range(6)]),
        ([f"Ex280 Em{300 + j}" for j in range(6)], [f"Ex290 Em{300 + j}" for j in range(6)]),
    ],
)
def test_other_variables_are_not_taken_for_the_models(fitted, new):
    with pytest.raises(ValueError, match="it lacks"):
        xpcv.fit(FRAME.set_axis(fitted, axis=1), y, 2).predict(FRAME.set_axis(new, axis=1))


def test_coarse_rounding_may_hide_a_shift():
    model = xpcv.fit(FRAME.set_axis(range(900, 912, 2), axis=1), y, 2)
    with pytest.warns(xpcv.DataWarning, match="only when rounded"):
        model.predict(FRAME.set_axis(np.arange(900.4, 912, 2).round(1), axis=1))


@pytest.mark.parametrize("missing", ["raise", "skip"])
def test_only_the_chosen_variables_are_needed(missing):
    options = {"variables": ["b", "e", "f"], "missing": missing}
    model, classifier = (
        xpcv.fit(FRAME, y, 2, **options),
        xpcv.fit_classifier(FRAME, y > 0, 2, **options),
    )
    spoilt = FRAME.assign(a=np.nan, c=np.inf)
    for rows in (FRAME[["f", "b", "e"]], FRAME.drop(columns="a"), spoilt, X[:, [1, 4, 5]]):
        assert_close(model.predict(rows), model.predict(X))
        assert_close(model.prediction_interval(rows).low, model.prediction_interval(X).low)
        assert_close(classifier.decision_function(rows), classifier.decision_function(X))
    with pytest.raises(ValueError, match=r"it lacks e\."):
        model.predict(FRAME[["b", "f"]])
    if missing == "raise":
        with pytest.raises(ValueError, match=r"nan at row 0 \(0\), column 4 \('e'\)"):
            model.predict(spoilt.assign(e=np.nan))


def test_the_chosen_variables_on_every_library(on):
    model = xpcv.fit(on(X), y, 2, variables=[1, 4, 5])
    assert_close(on.back(model.predict(on(X[:, [1, 4, 5]]))), on.back(model.predict(on(X))))


def test_variables_come_with_their_names():
    model = xpcv.fit(FRAME, y, 2, variables=["b", "e"])
    frame = model.variable_frame()
    assert model.variables.tolist() == frame.index.tolist() == ["b", "e"]
    assert_close(frame[["vip", "coef"]], np.column_stack([model.vip(), model.coef()])[[1, 4]])
    classifier = xpcv.fit_classifier(FRAME, np.where(y > y.mean(), "up", "down"), 2)
    assert list(classifier.variable_frame()) == ["vip", "coef down", "coef up"]
    assert_close(classifier.variable_frame()["coef up"], classifier.coef[:, 1])
    sparse = xpcv.fit(FRAME, y, 1, model="spls", keep=2)
    assert sparse.variables.tolist() == FRAME.columns[sparse.coef() != 0].tolist()
    found = xpcv.select_variables(FRAME, y, Eliminate(), 2)
    assert f"({', '.join(found.variables)})" in repr(found)
    assert set(found.variables) & {own.get_text() for own in found.plot("bands", axes()).texts}


def axes():
    return Figure().add_subplot()


def test_metabolites_that_are_left_after_filtering_get_bars():
    frame = FRAME.set_axis([f"M{j}" for j in (4, 5, 7, 11, 14, 20)], axis=1) + np.tile([0, 9], 3)
    names = {own.get_text() for own in xpcv.fit(frame, y, 2).plot("vip", axes()).get_yticklabels()}
    assert names == set(frame)


def test_steps_give_scikit_learn_their_feature_names():
    assert list(make_pipeline(SNV()).fit(FRAME).get_feature_names_out()) == list(FRAME)
    assert list(SNV().fit(X).get_feature_names_out()) == [f"x{j}" for j in range(6)]
    assert make_union(SNV(), MSC()).fit(FRAME).get_feature_names_out()[6] == "msc__a"
    assert list(Chain(SNV(), PCA(2)).fit(FRAME).get_feature_names_out()) == ["pca0", "pca1"]


def test_a_step_that_picks_columns_by_name():
    def step(columns):
        return make_column_transformer((SNV(), columns), remainder="passthrough")

    model = xpcv.fit(FRAME, y, 2, preprocess=step(list("bcde")))
    assert_close(model.predict(X), xpcv.fit(X, y, 2, preprocess=step([1, 2, 3, 4])).predict(X))
    assert model.variables.tolist() == list("bcdeaf")


def test_a_step_that_keeps_some_columns_keeps_their_axis():
    model = xpcv.fit(FRAME.set_axis(AXIS, axis=1), y, 2, preprocess=SelectKBest(f_regression, k=3))
    kept = AXIS[model.preprocess.get_support()]
    assert_close(model.plot("coefficients", axes()).lines[0].get_xdata(), kept)


def without(*modules, code, given=b""):
    hiding = f"import sys; sys.modules.update(dict.fromkeys({modules})); {code}"
    done = subprocess.run([sys.executable, "-c", hiding], input=given, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.host
def test_help_needs_no_extra():
    code = "import pydoc, xpcv; print(pydoc.render_doc(xpcv))"
    assert "repeated_double_cv" in without("sklearn", "pandas", "matplotlib", code=code)


DAYS = pd.date_range("2024-03-29", periods=30)
INDEXES = {
    "text": pd.Index([f"s{i}" for i in range(30)], name="id"),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "objects": pd.Index(DAYS.date),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "bins": pd.interval_range(0, 30),
    "categories": pd.CategoricalIndex([f"k{i}" for i in range(30)]),
    "nullable": pd.Index(range(30), dtype="Int64"),
    "levels": pd.MultiIndex.from_product([DAYS[:15], ["x", "y"]], names=["day", "side"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_stored_models_take_the_frame_that_they_were_fitted_to(kind, tmp_path):
    frame = pd.DataFrame(X, INDEXES[kind], INDEXES[kind][:6])
    response = pd.Series(y, frame.index, name=INDEXES[kind][7])
    model = xpcv.fit(frame, response, 2, preprocess=MSC(frame.mean()), groups=False)
    model.save(tmp_path / "m.xpcv")
    unpickled = pickle.loads(pickle.dumps(model))
    for stored in (xpcv.load(tmp_path / "m.xpcv"), unpickled):
        assert_close(stored.predict(frame.iloc[:, ::-1]), model.predict(X))
    assert list(unpickled.outliers().to_frame().index) == list(frame.index)


def test_pickles_hold_nothing_of_pandas():
    frame = pd.DataFrame(X, INDEXES["levels"], list("abcdef"))
    labels, response = pd.Series(pd.qcut(y, 2), frame.index), pd.Series(y, frame.index, name="fat")
    model = xpcv.fit(frame, response, 2, preprocess=Chain(MSC(frame.mean()), SNV()))
    results = [model, model.prediction_interval(frame), model.outliers(), MSC().fit(frame)]
    results += [xpcv.fit_classifier(frame, labels, 2), PLSRegressionCV(2).fit(frame, response)]
    results += [xpcv.cross_validate_classes(frame, labels, 2)]
    results += [xpcv.repeated_double_cv(frame, labels, 2, classify=True, repeats=2)]
    results += [xpcv.select_variables(frame, response, Eliminate(), 2)]
    for method in (xpcv.cross_validate, xpcv.jackknife, xpcv.cv_plus, xpcv.pv_set):
        results.append(method(frame, response, 2))
    results.append(xpcv.search_preprocessing(frame, response, {"msc": MSC()}, 2))
    for result in results:
        texts = [own for _, own, _ in pickletools.genops(pickle.dumps(result)) if type(own) is str]
        assert not [own for own in texts if own.startswith(("pandas", "pyarrow"))], type(result)
    assert list(pickle.loads(pickle.dumps(results[4])).classes) == list(labels.cat.categories)


@pytest.mark.host
def test_stored_models_open_without_pandas(tmp_path):
    model = xpcv.fit(pd.DataFrame(X, INDEXES["levels"], INDEXES["periods"][:6]), y, 2)
    model.save(path := tmp_path / "m.xpcv")
    code = (
        f"import pickle, xpcv; row = [{X[0].tolist()}]\n"
        f"for model in xpcv.load({str(path)!r}), pickle.load(sys.stdin.buffer):\n"
        "    repr(model.outliers()); print(model.predict(row)[0])"
    )
    printed = without("pandas", "pyarrow", code=code, given=pickle.dumps(model))
    assert_close(list(map(float, printed.split())), model.predict(X[[0, 0]]))


def test_saving_replaces_only_a_model_that_may_be_written(tmp_path):
    old, new = xpcv.fit(X, y, 2), xpcv.fit(X, y, 3)
    (table := tmp_path / "monday.csv").write_text("id,fat\n")
    with pytest.raises(FileExistsError, match=r"no model file.*monday\.xpcv"):
        new.save(table)
    assert table.read_text() == "id,fat\n"
    new.save(path := tmp_path / "m.xpcv")
    path.write_bytes(path.read_bytes()[:500])
    old.save(path)
    os.chmod(path, 0o444)
    with pytest.raises(PermissionError, match="write-protected"):
        new.save(path)
    assert xpcv.load(path).n_components == 2
