"""``predict`` on tables that are not quite the calibration's, and what the commands write."""
# ruff: noqa: F811

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import xpcv

from .helpers import assert_close
from .test_cli_jobs import AXIS, IDS, NAMES, PANEL, X, run, table  # noqa: F401

FIT = "fit s.csv --y fat --components 3 --rule fixed --save m.xpcv"


def test_wavelengths_that_differ_by_rounding_and_a_prefix(run):
    axis = 900.123456 + 2.5 * np.arange(12)
    table(names=axis).to_csv("s.csv", index=False)
    table(names=[f"X{own:.2f}" for own in axis]).iloc[:3, ::-1].to_csv("new.csv", index=False)
    run(FIT)
    found, said = run("predict m.xpcv new.csv")
    assert_close(found["predictions"], xpcv.load("m.xpcv").predict(X[:3]))
    assert "differ only by rounding or a prefix" in said


def test_wavelengths_with_a_thousands_separator(run):
    table(names=[f"{int(own):,}" for own in AXIS]).to_csv("new.csv", index=False)
    run(FIT)
    assert_close(run("predict m.xpcv new.csv")[0]["predictions"], xpcv.load("m.xpcv").predict(X))


@pytest.mark.parametrize("y", ["fat", "kind --classes"])
def test_a_search_names_its_variables_and_needs_no_others(run, y):
    frame = table(PANEL, NAMES, fat=PANEL[:, 1] + PANEL[:, 4], kind=PANEL[:, 1] > 1)
    frame.to_csv("s.csv", index=False)
    options = f"--y {y} --x @4: --select eliminate --components 2 --repeats 1"
    found, _ = run(f"fit s.csv {options} --save m.xpcv --report r.html")
    chosen, expected = found["variables"], run("predict m.xpcv s.csv")[0]["predictions"]
    assert "Ala" in chosen and len(chosen) < 12
    assert "<td>Ala</td>" in Path("r.html").read_text("utf-8")
    unused = next(own for own in NAMES if own not in chosen)
    for new in (frame[["sample", *chosen[::-1]]], frame.assign(**{unused: "n.d."})):
        new.to_csv("new.csv", index=False)
        assert run("predict m.xpcv new.csv")[0]["predictions"] == pytest.approx(expected)


def test_repeated_names_must_keep_their_order(run):
    frame = table(PANEL, ["Unknown", *NAMES[1:-1], "Unknown"])
    frame.to_csv("s.csv", index=False)
    frame.iloc[:, ::-1].to_csv("new.csv", index=False)
    run(f"{FIT} --x rest")
    assert_close(run("predict m.xpcv s.csv")[0]["predictions"], xpcv.load("m.xpcv").predict(PANEL))
    found, said = run("predict m.xpcv new.csv")
    assert found is None and "several variables are named 'Unknown'" in said


@pytest.mark.parametrize("y", ["fat", "kind --classes"])
def test_bad_rows_do_not_stop_the_file(run, y):
    run(f"fit s.csv --y {y} --preprocess snv --save m.xpcv")
    expected = run("predict m.xpcv s.csv")[0]["predictions"]
    frame = table().astype(object)
    frame.loc[2, "920"], frame.loc[9, "930"], frame.loc[20, AXIS] = "", "ovfl", 1.0
    frame.loc[25, "fat"] = "<0.1"
    Path("new.csv").write_text(frame.to_csv(index=False).replace("S30,", "S30,x,"))
    found, said = run("predict m.xpcv new.csv --all-rows --output out.csv --report r.html")
    bad = {
        2: "line 4, column 6 (920) has no value",
        9: "has 'ovfl'",
        20: "is constant",
        30: "line 32",
    }
    assert [own["id"] for own in found["problems"]] == [IDS[row] for row in bad]
    assert found["predictions"] == pytest.approx(
        [None if row in bad else own for row, own in enumerate(expected)]
    )
    assert sum(map(bool, found["tested"])) == 32 - (y == "fat")
    assert "No prediction for 4 samples: S02" in said
    written = pd.read_csv("out.csv")
    assert np.flatnonzero(written["prediction"].isna()).tolist() == list(bad)
    assert all(reason in written["problem"][row] for row, reason in bad.items())


def test_bad_rows_of_an_array_and_a_file_of_nothing_else(run):
    run(FIT)
    np.save("new.npy", np.where(np.arange(36)[:, None] == 5, np.nan, X))
    found, _ = run("predict m.xpcv new.npy")
    assert found["problems"] == [{"id": "row 6", "reason": "column 1 is nan"}]
    table().assign(**{"920": "x"}).to_csv("new.csv", index=False)
    found, said = run("predict m.xpcv new.csv")
    assert found is None and "line 2, column 6 (920) has 'x'" in said


@pytest.mark.parametrize("option", ["--save", "--report"])
def test_a_slip_of_the_name_costs_no_table(run, option):
    Path("monday.csv").write_text("id,fat\n")
    found, said = run(f"fit s.csv --y fat {option} monday.csv")
    assert found is None and "monday.csv exists" in said
    assert Path("monday.csv").read_text() == "id,fat\n"


def test_outputs_open_in_a_spreadsheet(run):
    table(sample=["Käse\ufffe", *IDS[1:]]).to_csv("s.csv", index=False)
    run("cv s.csv --y fat --predictions out.xlsx")
    assert openpyxl.load_workbook("out.xlsx").active["A2"].value.startswith("Käse")
    run("cv s.csv --y fat --predictions out.csv")
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbfid,")
