"""Tables, frames and plots of every result."""

import dataclasses
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import xpcv
from xpcv._faces import plots
from xpcv._methods.result import Result

from .examples import every_result, labelled_tecator
from .helpers import assert_close, regression

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def results():
    return every_result()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_examples_cover_every_result_type(results):
    public = {
        own
        for own in map(xpcv.__getattr__, set(xpcv.__all__) - {"__version__"})
        if isinstance(own, type) and issubclass(own, Result)
    }
    assert {type(result) for result in results.values()} == public


def test_tables_and_frames(results):
    for result in results.values():
        assert 2 < len(repr(result).splitlines()) < 70
        assert result._repr_html_().count("<table>") == 1
        assert len(result.to_frame()) > 1
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.anything = 1


@pytest.mark.parametrize("name", plots.KINDS)
def test_every_kind_of_plot_renders(results, name):
    for result in (own for own in results.values() if type(own).__name__ == name):
        for kind in plots.kinds_of(result):
            ax = Figure().subplots()
            assert result.plot(kind, ax=ax) is ax
            ax.figure.draw_without_rendering()
            assert ax.has_data()
            assert ax.get_xlabel() or ax.get_ylabel()
            assert f'``"{kind}"``' in type(result).__doc__


def test_plots_show_the_results_own_numbers(results):
    ax = results["cv"].plot()
    assert_close(ax.lines[0].get_ydata(), results["cv"].rmse)
    assert ax.lines[-1].get_xdata()[0] == results["cv"].select()
    points = results["cv of three"].plot("predicted", n_components=3, response="protein").lines[0]
    assert_close(points.get_ydata(), results["cv of three"].predictions[3, :, 2])


def test_pandas_labels_carry_through(results):
    X, Y = labelled_tecator()
    assert list(results["cv of three"].to_frame().columns[:3]) == [
        "rmse moisture",
        "rmse fat",
        "rmse protein",
    ]
    assert results["jackknife"].to_frame().index.equals(X.columns)
    assert results["interval"].to_frame().index.equals(X.index[172:])
    assert results["pv"].to_frame().index.equals(X.index[:172])
    ax = results["model"].plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("nm", "coefficient for fat")
    assert_close(ax.lines[0].get_xdata(), X.columns)
    left, right = results["pv"].plot(source=X[:172])
    assert (left.get_title(), right.get_title()) == ("source", "PV-set")
    assert results["interval"].plot(y=Y["fat"][172:]).get_xlabel() == "measured fat"


def test_labels_stay_text():
    X, Y = regression(20, 4, 2)
    result = xpcv.cross_validate(X, pd.DataFrame(Y, columns=["<b>$\\bad$", "_hidden"]), 2)
    assert "<b>" not in result._repr_html_()
    ax = result.plot()
    ax.figure.draw_without_rendering()
    assert len([text for text in ax.get_legend().texts if "hidden" in text.get_text()]) == 1


def test_bad_plot_options(results):
    with pytest.raises(ValueError, match=r"kind='pie'.*'error', 'predicted'"):
        results["cv"].plot("pie")
    with pytest.raises(TypeError, match="colour is not an option"):
        results["cv"].plot(colour="red")


def test_results_of_any_library_display(on):
    X, y = regression(20, 6)
    for result in (xpcv.cross_validate(on(X), y, 2), xpcv.fit(on(X), y, 2).distances(on(X))):
        assert np.isfinite(result.to_frame().to_numpy(float)).all()
        assert result.plot().has_data()
