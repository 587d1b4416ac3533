"""The reader and the page, from Python."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import xpcv
from xpcv._faces.pages import html_page
from xpcv.preprocess import SavitzkyGolay

from .examples import every_result, labelled_tecator
from .helpers import assert_close
from .test_cli_jobs import AXIS, X, table, y


def text_of(path):
    page = path.read_text("utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_read_table_reads_as_the_command_line_does(tmp_path):
    frame = table(lot="007", Subject=np.arange(36) // 3)
    frame.loc[1, "sample"], frame.loc[4, "910"] = "S00", np.nan
    frame.to_csv(tmp_path / "s.csv", sep=";", decimal=",", index=False)
    read = xpcv.read_table(tmp_path / "s.csv", y="fat", exclude="S35")
    assert list(read.X.columns) == AXIS and list(read.X.index[:3]) == ["S00", "S00", "S02"]
    assert_close(read.X.fillna(X[4, 1]), X[:35], 1e-15)
    assert_close(read.y, y[:35], 1e-15)
    assert read.groups.max() == 11 and set(read.others["lot"]) == {"007"}
    assert "35 samples x 12 variables" in repr(read)
    assert xpcv.fit(read.X, read.y, 2, missing="skip").grouped_by == ("a repeated id",)
    with pytest.raises(ValueError, match="protein"):
        xpcv.read_table(tmp_path / "s.csv", y="protein")


def test_read_table_of_classes_and_of_bare_arrays(tmp_path):
    table().to_excel(tmp_path / "s.xlsx", index=False)
    assert set(xpcv.read_table(tmp_path / "s.xlsx", "kind", classes=True).y) == {"case", "control"}
    np.savez(tmp_path / "s.npz", X=X, Y=y)
    read = xpcv.read_table(tmp_path / "s.npz", "Y")
    assert_close(xpcv.fit(read.X, read.y, 2).predict(X), xpcv.fit(X, y, 2).predict(X))


@pytest.mark.long
def test_every_result_has_a_page(tmp_path, monkeypatch):
    monkeypatch.setattr(
        html_page.Figure, "savefig", lambda *_, **__: None
    )  # Drawing is tested apart.
    for result in every_result().values():
        result.report(tmp_path / "r.html")
        assert "<img" in (tmp_path / "r.html").read_text("utf-8")


def test_the_page_opens_with_what_a_signer_must_know(tmp_path):
    spectra, Y = labelled_tecator()
    spectra.iloc[7, 40:45] += 0.3
    spectra = spectra.rename(index={"T8": "<b>T8"})
    fat = pd.Series(Y["fat"].to_numpy(), spectra.index, name="fat")
    result = xpcv.repeated_double_cv(spectra, fat, 10, repeats=2, preprocess=SavitzkyGolay(7, 2, 2))
    result.report(tmp_path / "r.html", spectra)
    text = text_of(tmp_path / "r.html")
    opening = text[: text.index("How well it predicts")]
    assert "predicts fat from 0.9 to 49.1" in opening and "(850 to 1050), after sg:7,2,2" in opening
    assert f"(RMSEP) of {result.nested_rmse:.2g}" in opening and "likely to lie between" in opening
    assert not re.search(
        r"\d\.\d{3}", text[len(opening) : text.index("The spectra")].replace("0.", "")
    )
    assert "As measured After sg:7,2,2" in text and "<b>T8 outlier X residual" in text
    assert "<b>" not in (tmp_path / "r.html").read_text("utf-8")


def test_a_page_replaces_no_other_file(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n")
    with pytest.raises(ValueError, match="is no page"):
        xpcv.fit(X, y, 2).report(tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "a,b\n"


@pytest.mark.parametrize("kind", ["scores", "loadings", "coefficients"])
def test_axis_labels_do_not_collide_after_a_derivative(kind):
    spectra, Y = labelled_tecator()
    model = xpcv.fit(spectra / 30, Y["fat"], 4, preprocess=SavitzkyGolay(7, 2, 2))
    ax = model.plot(kind, ax=html_page.Figure(figsize=(6, 4), layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    boxes = sorted((label.get_window_extent().intervalx for label in ax.get_xticklabels()), key=min)
    assert (np.diff(np.ravel(boxes)) > 5).all()
