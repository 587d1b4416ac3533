"""Whole jobs on the command line, and its advice on awkward tables, followed as printed."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import xpcv
from xpcv._faces.cli import main
from xpcv.preprocess import SNV, Chain, SavitzkyGolay
from xpcv.selectors import Intervals

from .helpers import assert_close, smooth

X, y = smooth(36, 12, 1e-3)
IDS, KINDS = [f"S{i:02}" for i in range(36)], np.where(y > np.median(y), "case", "control")
AXIS = [str(900 + 10 * j) for j in range(12)]
PANEL = np.random.default_rng(0).lognormal(size=(36, 12))
NAMES = [
    "1,6-Anhydroglucose",
    "Ala",
    "Betaine",
    "Gly",
    "Lactate",
    "5'-AMP",
    "PC 34:1",
    "Leu",
    "Ser",
    "Tau",
    "Urea",
    "Val",
]


def table(values=X, names=AXIS, **more):
    first = pd.DataFrame({"sample": IDS, "fat": y, "kind": KINDS} | more).dropna(axis=1, how="all")
    return pd.concat([first, pd.DataFrame(values, columns=names)], axis=1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the JSON and the messages, or for a failure None and the error."""
    monkeypatch.chdir(tmp_path)
    table().to_csv("s.csv", index=False)

    def run(line, frame=None):
        if frame is not None:
            Path("t.csv").write_text(
                frame if isinstance(frame, str) else frame.to_csv(index=False), "utf-8"
            )
        status = main([*shlex.split(line), "--json"])
        out, err = capsys.readouterr()
        return (json.loads(out), err) if status == 0 else (None, err.splitlines()[-1])

    return run


def advice(message, option):
    """Each use of the option that the message spells out."""
    return re.findall(
        rf"{option} (?:'[^']*'|[\w@]+)", message.partition("; ")[2].replace("with --x,", "")
    )


def test_fit_save_and_predict(run):
    found, _ = run(
        "fit s.csv --y fat --preprocess sg:5,2+sg:5,3,1 --components 6 --save m.xpcv "
        "--predictions held.tsv"
    )
    step = Chain(SavitzkyGolay(5, 2), SavitzkyGolay(5, 3, 1))
    validation = xpcv.cross_validate(X, y, 6, preprocess=step)
    assert found["n_components"] == validation.select()
    held = pd.read_csv("held.tsv", sep="\t")
    assert list(held["id"]) == IDS
    assert_close(held["predicted"], validation.predictions[validation.select()])

    new = table(X + np.outer(np.arange(36) == 2, 30 * (np.arange(12) == 6)))[:5].iloc[:, ::-1]
    new = new.rename(columns={"900": "900.0 nm"}).assign(fat=[*y[:4], None])
    found, messages = run(
        "predict m.xpcv t.csv --id sample --output p.xlsx --report p.html --all-rows", new
    )
    rows = new[["900.0 nm", *AXIS[1:]]].to_numpy()
    expected = xpcv.fit(X, y, validation.select(), preprocess=step).prediction_interval(rows)
    assert (found["ids"], found["outside"][2]) == (IDS[:5], True)
    for name, values in (
        ("predictions", expected.prediction),
        ("low", expected.low),
        ("high", expected.high),
    ):
        assert_close(found[name], values)
    assert found["rmsep"] == pytest.approx(np.sqrt(np.mean((expected.prediction - y[:5])[:4] ** 2)))
    assert "from 4 test samples" in messages
    assert_close(pd.read_excel("p.xlsx")["prediction"], expected.prediction)

    found, _ = run("predict m.xpcv t.csv", table()[AXIS][:1])
    assert (found["ids"], found["rmsep"], len(found["predictions"])) == (["line 2"], None, 1)
    assert (
        "lacks 1 of the model's 12 variables (950)"
        in run("predict m.xpcv t.csv", table().drop(columns="950"))[1]
    )
    found, _ = run("predict m.xpcv t.csv", table()[:3].T.to_csv(header=False))
    assert found["ids"] == IDS[:3]


def test_a_fixed_count_and_several_responses(run):
    frame = table(oil=y**2)
    assert (
        run("fit t.csv --y fat,oil --model pls --rule fixed --components 7 --save m.xpcv", frame)[
            0
        ]["n_components"]
        == 7
    )
    found, _ = run("predict m.xpcv t.csv --report p.html --all-rows")
    assert_close(found["predictions"], xpcv.fit(X, np.c_[y, y**2], 7).predict(X))
    assert len(found["rmsep"]) == 2


def test_classes_with_gaps(run):
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X)
    line = "fit t.csv --y kind --classes --model opls --missing skip --rule fixed --components 3"
    assert run(f"{line} --save m.xpcv", table(gappy))[0] is not None
    expected = xpcv.fit_classifier(gappy, KINDS, 3, model="opls", missing="skip").predict(gappy)
    found, _ = run(
        "predict m.xpcv t.csv --report p.html --all-rows", table(gappy, kind=np.char.upper(KINDS))
    )
    assert found["predictions"] == expected.tolist()
    assert found["error_rate"] == pytest.approx(np.mean(expected != KINDS))


def test_a_pca_model(run):
    count = run("pca s.csv --components 3 --preprocess snv --save m.xpcv")[0]["n_components"]
    expected = xpcv.fit(X, None, count, model="pca", preprocess=SNV()).scores
    assert_close(run("predict m.xpcv s.csv")[0]["scores"], expected)


def test_candidates_and_selection_are_nested(run):
    flags = "--components 3 --select intervals:3 --preprocess none snv"
    options = {"select": Intervals(3), "preprocess": {"none": None, "snv": SNV()}}
    for command in ("rdcv", "fit"):
        found, _ = run(
            f"{command} {flags} s.csv --y fat --repeats 2 --save m.xpcv --predictions p.csv"
        )
        design = {"outer": np.array(found["outer"]), "inner": np.array(found["inner"])}
        expected = xpcv.repeated_double_cv(X, y, 3, **design, **options)
        assert found["preprocess_frequency"] == expected.preprocess_frequency
        assert_close(xpcv.load("m.xpcv").predict(X), expected.model.predict(X))
        assert_close(pd.read_csv("p.csv")["predicted"], expected.nested_predictions.mean(axis=0))
    only_validated, _ = run(f"cv s.csv --y fat {flags} --repeats 2 --report r.html")
    assert only_validated["nested_rmse"] == pytest.approx(found["nested_rmse"])
    found, _ = run(f"permute s.csv --y fat {flags} --permutations 3 --cv 3")
    assert_close(
        found["null"], xpcv.permutation_test(X, y, 3, n_permutations=3, cv=3, **options).null
    )


def test_excluding_samples(run):
    frame = table(batch=np.arange(36) // 9).astype({"900": object})
    frame.loc[0, "900"] = "broken"
    found, _ = run(
        "cv t.csv --y fat --exclude S00,s01 --exclude batch=3,batch=3 --components 2", frame
    )
    assert found["ids"] == IDS[2:27]
    assert_close(found["rmse"], xpcv.cross_validate(X[2:27], y[2:27], 2).rmse)


def test_labels_stay_text_in_a_workbook(run):
    run("cv t.csv --y fat --predictions p.xlsx", table(sample=["=1+1", *IDS[1:]]))
    cell = openpyxl.load_workbook("p.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_a_report_opens_with_its_answer_and_then_its_warnings(run):
    run("fit t.csv --y fat --components 2 --report r.html", table(sample=np.repeat(IDS[:12], 3)))
    page = Path("r.html").read_text("utf-8")
    marks = [
        "Quote an RMSEP of",
        "more components may do better",
        "RMSEC<",
        "RPD",
        "Coefficients",
        "Outliers",
        'class="chosen"',
    ]
    places = [page.index(mark, page.index("<body>")) for mark in marks]
    assert places == sorted(places)


def with_summaries(*names):
    frame = table()
    rows = frame.drop(columns=["sample", "kind"]).agg(["mean", "std", "min", "max"])
    return pd.concat(
        [
            frame,
            rows.set_axis(["Avg", "SD", "Min", "Max"]).loc[list(names)].reset_index(names="sample"),
        ]
    )


def second_family():
    frame = table(names=[f"absorbance_{j}" for j in range(1, 13)])
    return frame.assign(**{f"score_{j}": PANEL[:, j] for j in range(5)}, moisture=100 - y)


@pytest.mark.parametrize(
    ("frame", "option", "expected"),
    [
        (second_family(), "--x", X),
        (table(PANEL, NAMES, age=np.arange(36) % 7), "--x", PANEL),
        (table(PANEL, NAMES[::-1]), "--x", PANEL),
        (table(PANEL, [*(f"C{j}" for j in range(7)), *NAMES[1:5], "Val"]), "--x", PANEL),
        (with_summaries("Avg", "SD", "Min", "Max"), "--exclude", X),
        (with_summaries("Max"), "--exclude", X),
        (
            table()
            .to_csv(index=False)
            .replace("\n", "\n" + ",".join(["unit"] * 15) + "\n" + "x" + "," * 14 + "\n", 1),
            "--header-rows",
            X,
        ),
    ],
    ids=[
        "two families",
        "names",
        "names again",
        "part of a panel",
        "summaries",
        "a maximum",
        "headers",
    ],
)
def test_advice_works_as_printed(run, frame, option, expected):
    line = "cv t.csv --y fat --components 2"
    found, message = run(line, frame)
    assert found is None
    [suggested] = advice(message, option)
    assert "--x rest" not in message
    assert_close(run(f"{line} {suggested}")[0]["rmse"], xpcv.cross_validate(expected, y, 2).rmse)


@pytest.mark.parametrize(
    ("frame", "flags", "count"),
    [
        (table(fat=["NA", "", *y[2:]]), "--y fat", "2 values in 2 samples"),
        (table(np.where(np.eye(36, 12, -3), np.nan, X)), "--y fat", "12 values in 12 samples"),
        (table(kind=["NA", *KINDS[1:]]), "--y kind --classes", "one for 1 sample"),
    ],
)
def test_gaps_are_counted_and_can_be_skipped(run, frame, flags, count):
    message = run(f"cv t.csv {flags} --components 2", frame)[1]
    assert count in message
    found, _ = run(f"cv t.csv {flags} --components 2 {advice(message, '--missing')[0]}")
    assert len(found["predictions"][0]) == 36


def test_repeated_ids(run):
    frame = table(sample=np.repeat(IDS[:12], 3))
    found, messages = run("cv t.csv --y fat", frame)
    assert found["grouped_by"] == ["a repeated id"]
    assert "12 samples in 36 rows" in messages
    assert found["rmse"] == run("cv t.csv --y fat --groups sample")[0]["rmse"]
    assert run("cv t.csv --y fat --no-groups")[0]["groups"] is None
    assert "replicate of itself 36 times" in run("cv t.csv --y fat --cv loo")[1]
    run(
        "rdcv t.csv --y fat --repeats 2 --report r.html",
        table(sample="Cal", fat=y + 9 * (np.arange(36) == 4)),
    )
    assert "Hard to predict: row Cal (line 6)." in Path("r.html").read_text("utf-8")


def test_spellings_of_a_label_are_one_class(run):
    kinds = np.where(KINDS == "case", "Café au lait", "control").astype(object)
    kinds[np.flatnonzero(KINDS == "case")[:3]] = (
        "CAFÉ AU LAIT",
        "Cafe\u0301 au lait",
        "Café\u00a0 au lait",
    )
    found, messages = run("cv t.csv --y kind --classes", table(kind=kinds))
    assert found["classes"] == ["Café au lait", "control"]
    assert "classes: Café au lait (18), control (18)" in messages
    assert len(run("cv t.csv --y kind --classes --exact-labels")[0]["classes"]) == 5


def test_a_sample_may_be_called_max(run):
    assert run("cv t.csv --y fat", table(sample=[*IDS[:-1], "Max"]))[0]["ids"][-1] == "Max"


@pytest.mark.parametrize("names", [[f"{100 + 7.3 * j:.3f}/{40 + j}.5" for j in range(12)], NAMES])
@pytest.mark.parametrize("ids", [[f"Sample{i}" for i in range(36)], IDS])
def test_samples_in_columns(run, names, ids):
    across = pd.DataFrame(PANEL, pd.Index(ids, name="Sample"), names)
    pd.DataFrame({"ID": ids, "kind": KINDS})[::-1].to_csv("meta.csv", index=False)
    rest = " --x rest" * (names is NAMES)
    expected = xpcv.cross_validate_classes(PANEL, KINDS, 2).q2
    labelled = pd.concat([pd.Series(KINDS, across.index, name="Label"), across], axis=1)
    for frame, flags in ((labelled, "--y label"), (across, "--y-file meta.csv --y kind")):
        found, _ = run(
            f"cv t.csv {flags} --classes --components 2{rest}",
            frame.reset_index().T.to_csv(header=False),
        )
        assert_close(found["q2"], expected)
    found, message = run(f"pca t.csv --components 2{rest}")
    if found is None:
        assert "--transpose" in message
        found, _ = run(f"pca t.csv --components 2{rest} --transpose")
    assert found["ids"] == ids


@pytest.mark.parametrize(
    "axis",
    [
        [*AXIS[:10], "1e3", "1.01E+03"],
        [*AXIS[:6], *(f"{own} nm" for own in AXIS[6:])],
        [*AXIS[:10], "1\u00a0000", "1\u202f010"],
        [f"NIR.{own}nm" for own in AXIS],
    ],
)
def test_an_axis_in_two_spellings_and_a_range_of_it(run, axis):
    line = "cv t.csv --y fat --components 2 --preprocess sg:3,1"
    found, messages = run(line, table(names=axis))
    assert "warning" not in messages
    assert_close(found["rmse"], xpcv.cross_validate(SavitzkyGolay(3, 1)(X), y, 2).rmse)
    assert "X: 36 samples x 5 variables" in run(f"{line} --x 955:1005")[1]
    assert "they run from 900 to 1010" in run(f"{line} --x 5:7")[1]


def test_each_response_has_its_own_model_count_and_rows(run):
    frame = table(oil=np.where(np.arange(36) % 9, 100 * X[:, 3], np.nan))
    flags = "t.csv --missing skip --preprocess none snv --components 6"
    found, messages = run(
        f"fit {flags} --y fat,oil --save m.xpcv --predictions p.csv --report r.html", frame
    )
    assert "oil is missing in 4 rows" in messages
    assert re.findall(r"of (\d+) samples", messages) == ["36", "32"]
    model = xpcv.load("m.xpcv")
    for j, name in enumerate(["fat", "oil"]):
        alone, _ = run(f"fit {flags} --y {name} --save one.xpcv")
        assert found["nested_rmse"][j] == alone["nested_rmse"]
        assert found["n_components"][j] == alone["n_components"] == model.counts[j]
        assert_close(model.predict(X)[:, j], xpcv.load("one.xpcv").predict(X))
    assert list(pd.read_csv("p.csv"))[1:3] == ["measured fat", "measured oil"]
    new = table(X + 0.01, sample=[f"N{i}" for i in range(36)], oil=frame["oil"])
    found, messages = run("predict m.xpcv t.csv --report p.html", new)
    assert re.findall(r"from (\d+) test samples", messages) == ["36", "32"]
    for command in ("cv", "rdcv --repeats 2", "permute --permutations 9"):
        assert run(f"{command} t.csv --y fat,oil --missing skip", frame)[1].count("Quote") == 2


@pytest.mark.parametrize(
    "flags",
    [
        "--rule plateau",
        "--rule one-sigma --select uve:5",
        "--rule first-min --cv loo",
        "--cv montecarlo:1",
        "--cv blocks:2",
        "--groups kind",
        "--folds pair",
    ],
)
def test_any_choice_is_nested(run, flags):
    found, messages = run(
        f"fit t.csv --y fat {flags}", table(pair=[f"p{i // 2}" for i in range(36)])
    )
    low, high = found["nested_rmse_interval"]
    assert 0 < low < found["nested_rmse"] < high
    assert "double cross-validation" in messages


@pytest.mark.parametrize("folds", [6, 18])
def test_the_quoted_error_keeps_given_folds_whole(run, folds):
    rng, subject = np.random.default_rng(0), np.arange(36) % folds
    values = rng.normal(size=(folds, 12))[subject] + 0.01 * rng.normal(size=(36, 12))
    fat = rng.normal(size=folds)[subject] + 0.01 * rng.normal(size=36)
    found, _ = run(
        "cv t.csv --y fat --folds site --no-groups", table(values, fat=fat, site=subject)
    )
    assert found["nested_rmse"] > 0.7 * fat.std()


def test_fit_names_outliers_and_keeps_them(run):
    wrong = y + 20 * y.std() * (np.arange(36) == 4)
    found, messages = run("fit t.csv --y fat --save m.xpcv", table(fat=wrong))
    assert found["outliers"] == [{"id": "S04", "reason": "reference value"}]
    assert "S04 (reference value)" in messages
    assert_close(xpcv.load("m.xpcv").predict(X), xpcv.fit(X, wrong).predict(X))
    excluded, _ = run("fit t.csv --y fat --exclude S04")
    assert found["without_outliers"]["nested_rmse"] == pytest.approx(
        excluded["nested_rmse"], rel=0.2
    )
    assert found["nested_rmse"] > 5 * excluded["nested_rmse"]


def test_predict_quotes_only_new_samples(run):
    run("fit t.csv --y fat --save m.xpcv", table()[:24])
    found, messages = run("predict m.xpcv t.csv", table(sample=[f"N{i}" for i in range(36)]))
    assert found["tested"] == [False] * 24 + [True] * 12
    assert found["rmsep"] == pytest.approx(np.sqrt(np.mean((found["predictions"] - y)[24:] ** 2)))
    assert "fitted to them: 24 samples" in messages and "from 12 test samples" in messages
    scanned_again = table(X + 0.01 * np.random.default_rng(0).normal(size=X.shape))
    assert sum(run("predict m.xpcv t.csv", scanned_again)[0]["tested"]) == 12
    assert sum(run("predict m.xpcv t.csv", scanned_again.assign(fat=y[::-1]))[0]["tested"]) == 36
    assert "Quote" not in run("predict m.xpcv t.csv", table()[:24])[1]


def test_predict_quotes_only_known_classes(run):
    kinds = np.where(KINDS == "case", "NA", "EU").astype(object)
    run("fit t.csv --y kind --classes --exact-labels --save m.xpcv", table(kind=kinds)[:24])
    kinds[-3:] = "unknown"
    found, messages = run("predict m.xpcv t.csv", table(kind=kinds))
    assert found["tested"] == [False] * 24 + [True] * 9 + [False] * 3
    assert "no class 'unknown': 3 samples" in messages and "from 9 test samples" in messages
    assert found["error_rate"] == pytest.approx(np.mean((found["predictions"] != kinds)[24:33]))


def test_a_column_of_subjects_pairs_the_permutations(run):
    frame = table(
        X + 5 * (np.arange(36) % 2)[:, None], kind=["pre", "post"] * 18, subject=np.arange(36) // 2
    )
    found, _ = run("permute t.csv --y kind --classes --permutations 99", frame)
    assert (found["pvalue"], found["metric"], max(found["groups"])) == (0.01, "q2", 17)
