import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import xpcv
from xpcv._faces.cli import main

from .helpers import assert_close, regression

X, y = regression(24, 10)
HOSTILE = "=cmd|<script>alert(1)</script>$\\frac$"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    columns = {
        "id": [HOSTILE, *(f"s{i}" for i in range(23))],
        "fat": y,
        HOSTILE: y**2,
        "kind": np.where(y > np.median(y), "rich", HOSTILE),
        "fold": np.arange(24) % 3,
    }
    pd.DataFrame(columns | {str(900 + j): X[:, j] for j in range(10)}).to_csv("s.csv", index=False)

    def run(line, *more):
        status = main([*line.split(), *more])
        return (status, *capsys.readouterr())

    return run


def test_the_layout_comes_before_the_result(run):
    status, out, err = run("cv s.csv --y fat --components 4 --cv loo --rule min")
    assert (status, err) == (0, "")
    assert out.index("X: 24 samples x 10 variables, 900 to 909") < out.index(
        "Cross-validation of pls: 24 splits"
    )
    assert f"{xpcv.cross_validate(X, y, 4, cv='loo').rmse[4]:.5g}" in out
    assert "Chosen by --rule min" in out
    assert out.count("Chosen by") == out.count("<- chosen") == 1


@pytest.mark.parametrize(
    ("line", "field", "expected"),
    [
        (
            "cv --y fat --cv venetian:3 --scale",
            "predictions",
            lambda: xpcv.cross_validate(X, y, 3, cv=xpcv.Venetian(3), scale=True),
        ),
        (
            "cv --y fat --folds fold --model pcr",
            "rmse",
            lambda: xpcv.cross_validate(X, y, 3, cv=np.arange(24) % 3, model="pcr"),
        ),
        (
            "cv --y kind --classes --cv loo",
            "error_rate",
            lambda: xpcv.cross_validate_classes(X, y > np.median(y), 3, cv="loo"),
        ),
        (
            "rdcv --y fat --repeats 2 --inner reuse --seed 5",
            "sep_final",
            lambda: xpcv.repeated_double_cv(X, y, 3, repeats=2, inner="reuse", rng=5),
        ),
        ("pv-set --y fat --scope exact", "X", lambda: xpcv.pv_set(X, y, 3, scope="exact")),
        ("pca --imputation tsr", "press", lambda: xpcv.pca_cross_validate(X, 3, imputation="tsr")),
    ],
)
def test_json_holds_the_fields_and_nothing_else(run, line, field, expected):
    status, out, err = run(line, "s.csv", "--components", "3", "--json")
    assert status == 0
    assert "X: 24 samples" in err
    result, printed = expected(), json.loads(out)
    assert printed["ids"][1:3] == ["s0", "s1"]
    quoted = {name for name in printed if name.startswith("nested_") and line.startswith("cv")}
    assert set(printed) - quoted - {"ids", "n_components", "auc", "explained_variance"} == {
        name for name in [*vars(result), "model"] if name[0] != "_" and hasattr(result, name)
    }
    assert_close(printed[field], getattr(result, field))


def test_json_has_null_for_nan(run):
    assert (
        json.loads(run("pca s.csv --scheme wold --components 2 --json")[1])["statistic"][0] is None
    )


@pytest.mark.parametrize(
    "line",
    [
        "cv --y @3",
        "cv --y kind --classes",
        "rdcv --y fat,@3 --repeats 2",
        "pv-set --y @3",
        "pca --scheme wold",
        "permute --y @3 --permutations 9",
        "fit --y kind --classes --model opls --select uve:5 --preprocess none snv --repeats 2",
    ],
)
def test_a_report_is_one_page_in_which_labels_stay_text(run, line, tmp_path):
    assert run(line, "s.csv", "--components", "2", "--seed", "17", "--report", "out.html")[0] == 0
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "<script" not in page
    assert re.search(r'<p class="answer">[^<]* 24 samples', page.partition("<h2")[0])
    assert " form" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert "<th>seed</th><td>17</td>" in page
    assert f"<th>xpcv</th><td>{xpcv.__version__}</td>" in page


def test_a_written_pv_set_reads_back_and_holds_no_formula(run):
    assert run("pv-set s.csv --y fat,@3 --components 3 --output pv.csv")[0] == 0
    written = pd.read_csv("pv.csv", index_col=0)
    assert (written.index[0], written.columns[1]) == (f"'{HOSTILE}",) * 2
    assert_close(written.iloc[:, 2:], xpcv.pv_set(X, np.c_[y, y**2], 3).X)
    assert run("cv pv.csv --y fat")[0] == 0


def test_an_input_is_never_overwritten(run, tmp_path):
    before = (tmp_path / "s.csv").read_bytes()
    os.symlink("s.csv", "soft.csv")
    os.link("s.csv", "hard.csv")
    for target in ("./s.csv", "soft.csv", "hard.csv"):
        for option in ("--output", "--report"):
            status, _, err = run("cv s.csv --y fat", option, target)
            assert status == 2
            assert "is also an input" in err
    assert (tmp_path / "s.csv").read_bytes() == before


def test_a_failed_write_leaves_the_old_file_and_no_other(run, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    status, _, err = run("cv s.csv --y fat --output out.csv")
    assert (status, (tmp_path / "out.csv").read_text()) == (2, "old")
    assert "No space left" in err
    assert sorted(os.listdir()) == ["out.csv", "s.csv"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("cv", "required: file"),
        ("cv none.csv --y fat", "no such file"),
        ("cv s.csv", "name the response with --y"),
        ("cv s.csv --y oil", "'oil' is not a column; there are id, fat"),
        ("cv s.csv --y kind", "pass --classes"),
        ("fit s.csv --y fat --rule fixed", "takes its count from --components"),
        ("fit s.csv --y fat --preprocess sg:4,2", "window=4 has no middle point"),
        ("fit s.csv --y fat --preprocess snv+lag", "'snv+lag' is not none, snv"),
        ("fit s.csv --y fat --select best", "'best' is not intervals"),
        ("fit s.csv --y fat --save s.csv", "is also an input"),
        ("cv s.csv --y fat --output out.xls", "use .csv, .tsv or .xlsx"),
        ("cv s.csv --y fat --exclude s99", "none has 's99'"),
        ("cv s.csv --y fat --decision centroid", "pass --classes too"),
        ("predict s.csv s.csv", "is not a model file"),
        ("cv s.csv --y fat --x fat:909", "--x includes 'fat'"),
        ("cv s.csv --y fat --cv sometimes", "'sometimes' is not a number of shuffled folds"),
        ("cv s.csv --y fat --cv 50", "50 folds"),
        ("cv s.csv --y fat --components 50", "--components 50 is more than"),
        ("cv s.csv --y fat --report no/out.html", "folder that exists"),
        ("rdcv s.csv --y fat --repeats 99999999999999", "bytes"),
    ],
)
def test_errors_are_one_line(run, line, message):
    status, out, err = run(line, *(["--json"] if line else []))
    last = err.splitlines()[-1]
    assert (status, out) == (2, "")
    assert last.startswith("xpcv: error: ")
    assert message in last
    assert "Traceback" not in err


def test_warnings_are_one_line(run):
    status, _, err = run("cv s.csv --y fat --components 10 --cv blocks:2 --groups fold")
    assert status == 0
    assert re.fullmatch(r"xpcv: warning: .*--components 10.*\n", err)


def test_backends(run, monkeypatch):
    for name in ("cupy", "torch", "jax"):
        monkeypatch.setitem(sys.modules, name, None)
    assert re.match(r"numpy +yes.*\ncupy +no .*pip install", run("backends")[1])
    assert json.loads(run("backends --json")[1])["numpy"]["available"] is True


def test_the_demo_needs_no_extra(tmp_path):
    hide = (
        "import sys, runpy; sys.modules.update(dict.fromkeys(['pandas', 'matplotlib', 'sklearn']))"
    )
    code = f"{hide}; runpy.run_module('xpcv', run_name='__main__')"
    out = subprocess.check_output([sys.executable, "-c", code, "demo"], cwd=tmp_path, text=True)
    assert re.search(
        r"rmse.*Chosen by one-se: 1\d components.*Backend: numpy\. Time: [\d.]+ s", out, re.DOTALL
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "cv", "s.csv"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert 'pip install ".[cli]"' in done.stderr
