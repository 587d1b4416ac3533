"""Files with a structure of their own, and files that are no tables."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from xpcv._faces.reader import TableRequest, read_dataset

from .test_reader import AXIS, FAT, IDS, X, table

RUNS = [f"run{i}.mzML" for i in range(10)]


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet(tmp_path, indexed):
    frame = table(Kind=pd.Categorical(list("ababababab")), Subject=2**60 + np.arange(10) // 2)
    (frame.set_index("ID") if indexed else frame).to_parquet(path := tmp_path / "a.parquet")
    data = read_dataset(TableRequest(path, y=["fat"], groups="subject"))
    assert (data.X.to_numpy() == X).all() and (data.y == FAT).all()
    assert (data.ids, list(data.X.columns), len(set(data.groups))) == (IDS, AXIS, 5)
    assert read_dataset(TableRequest(path, y=["kind"], classes=True)).y.tolist() == list(
        "ababababab"
    )
    frame.assign(**{"856": frame["856"].where(frame.index != 3)}).to_parquet(path)
    with pytest.raises(ValueError, match=r"row 4, column 8 \(856\) has no value"):
        read_dataset(TableRequest(path, y=["fat"]))


@pytest.mark.parametrize(
    ("about", "headings"),
    [
        (["row ID", "row m/z", "row retention time"], ["{} Peak height", "{} Peak area"]),
        (["id", "mz", "rt"], ["datafile:{}:height", "datafile:{}:area"]),
    ],
)
@pytest.mark.parametrize("ending", ["", ".mzML"])
def test_a_feature_table_of_mzmine(tmp_path, about, headings, ending):
    features = dict(zip(about, (7 + np.arange(20), 100.25 + np.arange(20), np.full(20, 1.5))))
    for run, areas in zip(RUNS, X):
        features |= {headings[0].format(run): areas / 2, headings[1].format(run): areas}
    pd.DataFrame(features | {"": ""}).to_csv(tmp_path / "quant.csv", index=False)
    names = [f"run{i}{ending}" for i in range(10)]
    metadata = pd.DataFrame({"donor": list("abcdefghij"), "filename": names, "ATTRIBUTE_fat": FAT})
    metadata[::-1].to_csv(tmp_path / "meta.tsv", sep="\t", index=False)
    data = read_dataset(
        TableRequest(tmp_path / "quant.csv", y=["ATTRIBUTE_fat"], y_file=tmp_path / "meta.tsv")
    )
    assert (data.X.to_numpy() == X).all() and (data.y == FAT).all()
    assert (data.ids, data.X.columns[0]) == (RUNS, "7_100.2500_1.50")


def dataset(data, ids="", names="", axis=(), rows=(), columns=()):
    """With the fields that a DataSet of PLS_Toolbox is saved with."""

    def by_mode(samples, variables):
        cells = np.empty((2, 2), object)
        cells[0, 0], cells[1, 0], cells[:, 1] = np.array(samples), np.array(variables), ""
        return cells

    fields = {"name": "spectra", "data": data, "label": by_mode(ids, names)}
    fields |= {"axisscale": by_mode((), axis), "include": by_mode(rows, columns)[:, :1]}
    struct = np.empty((1, 1), [(name, object) for name in fields])
    struct[0, 0] = tuple(fields.values())
    return scipy.io.matlab.MatlabObject(struct, "dataset")


def test_datasets_of_pls_toolbox(tmp_path):
    path, ids, axis = tmp_path / "a.mat", [f"S{i}" for i in range(10)], np.array(AXIS, float)
    values = dataset(np.column_stack([FAT + 1, FAT]), names=["Moisture", "Oil"])
    request = TableRequest(path, y=["oil"], sheet="spec", y_sheet="values", needs_y=True)
    scipy.io.savemat(path, {"spec": dataset(X, ids, axis=axis), "values": values})
    data = read_dataset(request)
    assert (data.X.to_numpy() == X).all() and (data.y == FAT).all()
    assert (data.ids, list(data.X.columns)) == (ids, AXIS)

    some = dataset(X, axis=axis, rows=np.arange(2, 11), columns=np.arange(1, 16))
    scipy.io.savemat(path, {"spec": some, "values": values})
    data = read_dataset(request)
    assert (data.X.to_numpy() == X[1:, :15]).all() and (data.y == FAT[1:]).all()
    assert "it includes 9 samples and 15 variables" in data.layout[0]


def test_other_structs(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": {"data": X}, "y": {"data": FAT}})
    data = read_dataset(TableRequest(path, needs_y=True))
    assert (data.X == X).all() and (data.y == FAT).all()
    scipy.io.savemat(path, {"X": {"spectra": X, "when": "today"}})
    with pytest.raises(ValueError, match=r"a struct with the fields spectra, when.*of its own"):
        read_dataset(TableRequest(path))


NOISE = np.random.default_rng(0).bytes(3000)


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("wheat.0", b"\n\n\xfe\xfe", "Bruker OPUS.*brukeropus"),
        ("a.SPA", b"Spectral Data File", "OMNIC"),
        ("a.spc", b"\0K", "Galactic SPC"),
        ("a.000", b"as7\0", "ASD"),
        ("a.RData", b"\x1f\x8b", "of R"),
        ("a.csv.gz", b"\x1f\x8b", "unpack"),
        ("a.csv", b"PK\x03\x04", "ending .xlsx"),
        ("a.dx", b"##TITLE= wheat", "JCAMP"),
        ("a.dat", b"", "binary file"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, name, start, message):
    (tmp_path / name).write_bytes(start + NOISE)
    with pytest.raises(ValueError, match=message) as caught:
        read_dataset(TableRequest(tmp_path / name))
    assert "--encoding" not in str(caught.value)


@pytest.fixture
def book(tmp_path):
    def with_cells(change=None, **cells):
        made, frame = openpyxl.Workbook(), table(Kind=list("ababababab"))
        for row in [list(frame.columns), *frame.to_numpy().tolist()]:
            made.active.append(row)
        for place, value in cells.items():
            made.active[place] = value
        made.save(tmp_path / "made.xlsx")
        with zipfile.ZipFile(tmp_path / "made.xlsx") as old:
            parts = {name: old.read(name) for name in old.namelist()}
        with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name, content in parts.items():
                new.writestr(name, re.sub(*change, content) if change else content)
        return tmp_path / "a.xlsx"

    return with_cells


@pytest.mark.parametrize(
    ("cell", "said"), [("#DIV/0!", "has '#DIV/0!'"), ("=D2*2", "formula with no stored.*save it")]
)
@pytest.mark.parametrize(("place", "y"), [("E5", "fat"), ("C5", "fat"), ("B5", "kind")])
def test_errors_and_formulas_are_no_gaps(book, cell, said, place, y):
    request = TableRequest(book(**{place: cell}), y=[y], classes=y == "kind", missing="skip")
    with pytest.raises(ValueError, match=f"row 5.*{said}"):
        read_dataset(request)


def test_formulas_with_a_stored_result(book):
    worked_out = book((rb"<f>2\*2</f><v ?/?>(</v>)?", rb"<f>2*2</f><v>4</v>"), E5="=2*2")
    assert read_dataset(TableRequest(worked_out, y=["fat"])).X.iloc[3, 1] == 4
    empty = book((rb'<c r="E5"', rb'<c r="E5" t="str"'), E5='=""')
    assert np.isnan(read_dataset(TableRequest(empty, y=["fat"], missing="skip")).X.iloc[3, 1])
    assert (
        read_dataset(TableRequest(book(B5="=D2"), y=["fat"])).X.shape == X.shape
    )  # It is not used.


@pytest.mark.parametrize("declared", [b"A1:AMJ1048576", b"A1:B2"])
def test_a_sheet_has_the_size_of_its_cells(book, declared):
    path = book((rb'(<dimension ref=")[^"]*', rb"\g<1>" + declared))
    assert (read_dataset(TableRequest(path, y=["fat"])).X.to_numpy() == X).all()
