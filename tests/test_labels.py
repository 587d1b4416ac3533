"""Every labelled argument is matched by label, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import xarray as xr
from sklearn.model_selection import cross_validate

import xpcv
from xpcv._inputs import inputs
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay
from xpcv.sklearn import PLSClassifierCV, PLSRegressionCV

from .helpers import assert_close, regression

X, Y = regression(24, 9, 2)
NAMES = [str(900 + 2 * j) for j in range(9)]
ORDER = np.random.default_rng(0).permutation(9)
FRAMES = {
    "pandas": lambda x, names: pd.DataFrame(x, columns=names),
    "polars": lambda x, names: pl.DataFrame(x, schema=names, orient="row"),
    "arrow": lambda x, names: pa.table(dict(zip(names, x.T))),
    "xarray": lambda x, names: xr.DataArray(x, {"column": names}, ("sample", "column")),
}


def frame(kind, order=slice(None), x=X):
    return FRAMES[kind](x[:, order], np.array(NAMES)[order].tolist())


@pytest.mark.parametrize("new", FRAMES)
@pytest.mark.parametrize("fitted", FRAMES)
def test_columns_are_matched_across_libraries(fitted, new):
    model = xpcv.fit(frame(fitted), FRAMES[fitted](Y, ["u", "v"]), 3)
    assert_close(model.predict(frame(new, ORDER)), model.predict(X))
    swapped = FRAMES[new](Y[:, ::-1], ["v", "u"])
    assert_close(model.evaluate(frame(new, ORDER), swapped).rmsep, model.evaluate(X, Y).rmsep)
    with pytest.raises(ValueError, match=r"column labels of X differ.*lacks 900"):
        model.predict(FRAMES[new](X, ["fat", *NAMES[1:]]))


@pytest.mark.parametrize("kind", FRAMES)
def test_steps_and_imputation_go_by_label(kind):
    step = Chain(MSC(pd.Series(X.mean(axis=0), NAMES)), SavitzkyGolay(5, 2, 1), SNV())
    model = xpcv.fit(step(frame(kind)), Y, 3)
    expected = model.predict(Chain(MSC(X.mean(axis=0)), *step.steps[1:])(X))
    for order in (slice(None, None, -1), ORDER):
        treated = step(frame(kind, order))
        assert type(treated) is type(frame(kind))
        assert_close(model.predict(treated), expected)
    pca, gaps = xpcv.fit(frame(kind), None, 3, model="pca"), np.where(np.eye(24, 9), np.nan, X)
    assert_close(pca.impute(frame(kind, ORDER, gaps)), pca.impute(gaps)[:, ORDER])


def test_the_search_gives_steps_the_labels():
    steps = {"slope": SavitzkyGolay(5, 2, 1)}
    found, expected = (
        xpcv.search_preprocessing(own, Y, steps, 2) for own in (frame("pandas", ORDER), X)
    )
    assert_close(found.rmse, expected.rmse)


def test_xarray_rows_and_modes():
    samples = [f"s{i}" for i in range(24)]
    coords = {"sample": samples, "time": [1, 2, 3], "nm": [5, 6, 7]}
    cube, y = xr.DataArray(X.reshape(24, 3, 3), coords), xr.DataArray(Y[:, 0], {"sample": samples})
    model = xpcv.fit(cube, y[::-1], 2, model="npls")
    expected = xpcv.fit(cube.data, y.data, 2, model="npls").predict(cube.data)
    assert_close(model.predict(cube.transpose("sample", "nm", "time")[:, ::-1]), expected)
    with pytest.raises(ValueError, match=r"nm labels of X differ.*lacks 5"):
        model.predict(cube.assign_coords(nm=[4, 6, 7]))


def test_an_uneven_axis_is_warned_of():
    step = SavitzkyGolay(5, 2, 1)
    with pytest.warns(xpcv.DataWarning, match="from 2 to 40 apart"):
        step(pd.DataFrame(X, columns=[*range(900, 910, 2), 948, 951, 956, 964]))
    rounded = np.round(900 + 0.48 * np.arange(9), 1)
    assert_close(step(pd.DataFrame(X, columns=rounded)), step(X))


def test_one_labelled_row_predicts():
    rows = frame("pandas")
    model, classifier = xpcv.fit(rows, Y[:, 0], 3), xpcv.fit_classifier(rows, Y[:, 0] > 2, 3)
    for one in (rows.iloc[4, ::-1], frame("xarray")[4]):
        assert_close(model.predict(one), model.predict(X[4:5]))
        assert_close(model.prediction_interval(one).low, model.prediction_interval(X[4:5]).low)
        assert classifier.predict(one) == classifier.predict(X[4:5])
    assert_close(SNV()(rows.iloc[4]), SNV()(X)[4])


def test_variances_go_by_label():
    model = xpcv.fit(frame("pandas"), pd.DataFrame(Y, columns=["u", "v"]), 3)
    of_x, of_y = pd.Series(np.arange(9.0), NAMES), pd.Series({"u": 0.01, "v": 0.2})
    for name, given in (
        ("x_variance", of_x),
        ("reference_variance", of_y),
        ("residual_variance", of_y),
    ):
        expected = model.standard_error(X, **{name: given.to_numpy()})
        assert_close(model.standard_error(X, **{name: given[::-1]}), expected)
        with pytest.raises(ValueError, match=f"labels of {name} differ"):
            model.standard_error(X, **{name: given.reset_index(drop=True)})


def test_mixed_dtypes_are_converted_by_column(monkeypatch):
    monkeypatch.setattr(inputs, "_from_objects", None)  # It goes cell by cell.
    expected = xpcv.cross_validate(np.column_stack([X, X[:, 0] > 2]), Y, 2).rmse
    for mixed in (
        frame("pandas").assign(flag=X[:, 0] > 2),
        frame("pandas").assign(flag=X[:, 0] > 2).convert_dtypes(),
        frame("polars").with_columns(flag=X[:, 0] > 2),
        frame("arrow").append_column("flag", [X[:, 0] > 2]),
    ):
        assert_close(xpcv.cross_validate(mixed, Y, 2).rmse, expected)


def test_a_null_is_named():
    holed = frame("polars").with_columns(pl.when(pl.int_range(24) != 3).then(pl.col("904")))
    with pytest.raises(ValueError, match=r"row 3, column 2 \('904'\)"):
        xpcv.cross_validate(holed, Y, 2)


def test_estimators_go_by_label():
    rows, y = pd.DataFrame(X), pd.Series(Y[:, 0])
    folds = pd.Series(np.arange(24) // 6)
    regressor = PLSRegressionCV(3, cv=folds[::-1]).fit(rows, y)
    assert (regressor.cv_result_.folds == folds).all()
    assert regressor.score(rows, y[::-1]) == regressor.score(rows, y)
    assert_close(regressor.predict(rows[ORDER]), regressor.predict(X))
    classifier = PLSClassifierCV(3).fit(rows, y > 2)
    assert classifier.score(rows, (y > 2)[::-1]) == classifier.score(rows, y > 2)


def test_splitters_receive_groups_under_metadata_routing():
    groups = np.arange(24) // 3
    with sklearn.config_context(enable_metadata_routing=True):
        model = PLSRegressionCV(2).set_fit_request(groups=True)
        found = cross_validate(
            model, X, Y[:, 0], cv=xpcv.KFold(4), params={"groups": groups}, return_indices=True
        )["indices"]
    assert not any(set(groups[a]) & set(groups[b]) for a, b in zip(found["train"], found["test"]))


def test_a_splitter_matches_groups_by_label():
    rows, groups = pd.DataFrame(X), pd.Series(np.arange(24) // 5)
    for train, test in xpcv.KFold(3).split(rows, groups=groups[::-1]):
        assert not set(groups[train]) & set(groups[test])
