import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

from xpcv._faces.reader import TableRequest, files, read_dataset
from xpcv._faces.reader import text as text_files

from .helpers import assert_close

RNG = np.random.default_rng(0)
X, FAT = RNG.uniform(0, 2, (10, 20)).round(4), RNG.uniform(5, 40, 10).round(1)
AXIS, IDS = [str(850 + 2 * j) for j in range(20)], [f"Käse {i}" for i in range(10)]


def table(**more):
    return pd.concat(
        [pd.DataFrame({"ID": IDS, **more, "Fat": FAT}), pd.DataFrame(X, columns=AXIS)], axis=1
    )


def csv(frame=None, **options):
    return (table() if frame is None else frame).to_csv(index=False, lineterminator="\n", **options)


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", y=("fat",), **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(TableRequest(tmp_path / name, y=list(y), needs_y=bool(y), **options))

    return read


def second_header(cells):
    first, rest = csv().split("\n", 1)
    return f"{first}\n{','.join(map(str, cells))}\n{rest}"


def workbook(**sheets):
    out = io.BytesIO()
    with pd.ExcelWriter(out) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2)
    return out.getvalue()


SAME = {
    "plain": csv(),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "tabs": csv(sep="\t"),
    "spaces": csv(sep=" "),
    "Excel's hint": "sep=|\n" + csv(sep="|"),
    "byte-order mark and CRLF": "\ufeff" + csv().replace("\n", "\r\n"),
    "CR": csv().replace("\n", "\r"),
    "UTF-16": csv().encode("utf-16"),
    "UTF-32": csv().encode("utf-32"),
    "cp1252": csv().encode("cp1252"),
    "upper case": csv().replace("Fat", "FAT"),
    "padding": csv().replace(",", " , "),
    "empty rows and columns": "\n" + csv().replace("\n", ",,\n,,,\n\n"),
    "title": "NIR export, 2024\nOperator: 7\n\n" + csv(),
    "title padded by a spreadsheet": "NIR export" + "," * 21 + "\n" + csv(),
    "a year and another response": csv(table(Year=2021, Protein=FAT[::-1])),
    "units under the header": second_header(["", "%"] + ["AU"] * 20),
    "a second axis": second_header(["cm-1", ""] + [round(1e7 / int(nm)) for nm in AXIS]),
    "row names from R": csv().removeprefix("ID,"),
    "transposed": table().T.to_csv(header=False),
    "Orange's three headers": second_header(["string", *["continuous"] * 21]).replace(
        "continuous\n", "continuous\nmeta,class" + "," * 20 + "\n"
    ),
    "Orange's, with no flags": second_header(["s", *"c" * 21]).replace(
        ",c\n", ",c\n" + "," * 21 + "\n"
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table_in_other_forms(read, name):
    data = read(SAME[name])
    assert (data.X.to_numpy() == X).all()
    assert (data.y.to_numpy() == FAT).all()
    assert (list(data.X.columns), list(data.X.index)) == (AXIS, IDS)


@pytest.mark.parametrize("cell", ["", "NA", "inf", "1.2.3", "1,2,3", "True"])
def test_bad_cells_after_an_empty_line(read, cell):
    lines = csv().split("\n")
    lines[9] = lines[9].replace(f",{X[8, 3]},", f",{cell},")
    place = "line 11, column 23" if "," in cell else r"line 11, column 6 \(856\)"
    with pytest.raises(ValueError, match=place):
        read("\n".join([*lines[:7], "", *lines[7:]]))
    if cell in ("", "NA"):
        assert np.argwhere(read(None, missing="skip").X.isna()).tolist() == [[8, 3]]


def test_labels_keep_their_spelling(read):
    ids, kinds = [f"{i:03}" for i in range(10)], list("+-+-+-+-+-")
    data = read(csv(table(Kind=kinds).assign(ID=ids)), y=["kind"], classes=True)
    assert (data.ids, data.y.tolist()) == (ids, kinds)


def test_too_many_cells_are_refused_before_parsing(read, monkeypatch):
    monkeypatch.setattr(text_files, "MOST_CELLS", 100)
    monkeypatch.setattr(pd, "read_csv", None)
    with pytest.raises(ValueError, match="about 264 cells, over the limit of 100"):
        read(csv())


def test_what_is_set_aside_is_said(read):
    assert "not used: Year, Protein" in read(SAME["a year and another response"]).layout
    assert "line 2 taken as header too" in read(SAME["a second axis"]).layout[0]
    assert "cp1252 (a guess" in read(SAME["cp1252"]).layout[0]


def test_columns_by_name_position_and_range(read):
    text = csv(table(Batch=list("aabbccddee"), W=np.arange(10)))
    data = read(text, y=["@4"], x=["850:854,@24", "860.0"], groups="batch", weights="w", id="ID")
    assert list(data.X.columns) == ["850", "852", "854", "888", "860"]
    assert (list(data.groups), list(data.weights), data.y.name) == (
        list("aabbccddee"),
        list(range(10)),
        "Fat",
    )


def test_variables_with_unrelated_names_must_be_named(read):
    genes = table(Year=2021).set_axis(["ID", "Year", "Fat", *"abcdefghijklmnopqrst"], axis=1)
    with pytest.raises(ValueError, match=r"do not show which columns are X.*--x"):
        read(csv(genes))
    assert read(csv(genes), x=["a:t"]).X.shape == (10, 20)
    assert read(csv(genes.drop(columns="Year")), x=["rest"]).X.shape == (10, 20)


def test_a_table_with_no_header(read):
    assert (read(csv(pd.DataFrame(X), header=False), y=[]).X.to_numpy() == X).all()
    numbered = csv(pd.DataFrame(X).reset_index(), header=False)
    with pytest.raises(ValueError, match="@1 holds whole numbers, like an id"):
        read(numbered, y=[])
    with pytest.raises(ValueError, match=r"no header.*--x"):
        read(csv(header=False), y=["@2"])
    assert (read(csv(header=False), y=["@2"], x=["@3:"]).X.to_numpy() == X).all()


@pytest.mark.parametrize("cell", ["", "NA", "inf", "1.2.3", "#DIV/0!", "1_0"])
@pytest.mark.parametrize("row", [0, 6])
def test_a_bad_cell_is_named_by_line_and_column(read, cell, row):
    frame = table().astype(object)
    frame.loc[row, "856"] = cell
    with pytest.raises(ValueError, match=rf"a\.csv: line {row + 4}, column 6 \(856\)"):
        read("Title\n\n" + csv(frame))
    with pytest.raises(ValueError, match=rf"line 6, column {row + 2} \(856\)"):
        read(frame.T.to_csv(header=False))


@pytest.mark.parametrize(
    ("text", "message", "settled"),
    [
        (
            csv(table().assign(Fat=1, **dict.fromkeys(AXIS, "1,234")), sep="\t"),
            "thousands separator.*--decimal",
            {"decimal": ","},
        ),
        (
            second_header(["", 7, *np.linspace(0.1, 1.9, 20) ** 1.1]),
            "line 2.*--header-rows 2.*--header-rows 1",
            {"header_rows": 2},
        ),
        (
            csv(table().rename(columns={"860": "note"})),
            "'note' stands among the variables",
            {"x": ["850:"]},
        ),
        (
            csv(table(fat=1.5).rename(columns={"Fat": "fat"})),
            "names 2 columns; pass @2 or @3",
            {"y": ["@3"]},
        ),
    ],
)
def test_an_ambiguous_layout_names_the_option_that_settles_it(read, text, message, settled):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **settled).X.shape == (10, 20)


def test_an_unnamed_axis_down_the_side_is_ambiguous(read):
    text = pd.DataFrame(X.T, AXIS, list("abcdefghij")).to_csv()
    with pytest.raises(ValueError, match="--transpose or --no-transpose"):
        read(text, y=[])
    assert (read(text, y=[], transpose=True).X.to_numpy() == X).all()


def test_thousands_and_typeset_minus_signs(read):
    data = read("id;850;852\na;1.234,5;\N{MINUS SIGN}2,5\nb;12.000;1 000,25\n", y=[])
    assert data.X.to_numpy().tolist() == [[1234.5, -2.5], [12000, 1000.25]]


def test_responses_in_another_file(read, tmp_path):
    def with_responses(frame, **options):
        (tmp_path / "y.csv").write_text(csv(frame, sep=";", decimal=","), "utf-8")
        return read(csv(table().drop(columns="Fat")), y_file=tmp_path / "y.csv", **options)

    responses = table(Batch=list("aabbccddee"))[["ID", "Batch", "Fat"]]
    data = with_responses(responses[::-1], groups="batch")
    assert (data.y.tolist(), list(data.groups)) == (FAT.tolist(), list("aabbccddee"))
    assert (
        with_responses(responses.assign(ID=[f"KÄSE 0{i}" for i in range(10)])[::-1]).y.tolist()
        == FAT.tolist()
    )
    renamed = responses.assign(ID=list("abcdefghij"))
    with pytest.raises(ValueError, match=r"no id Käse 0.*--match order"):
        with_responses(renamed)
    assert with_responses(renamed, match="order").y.tolist() == FAT.tolist()
    with pytest.raises(ValueError, match=r"10 samples.*has 9"):
        with_responses(renamed[1:], match="order")


def test_one_column_of_decimal_commas(read, tmp_path):
    (tmp_path / "y.csv").write_text(csv(table()[["Fat"]], sep=";", decimal=","))
    spectra = csv(table().drop(columns="Fat"), sep=";", decimal=",")
    with pytest.raises(ValueError, match="two columns or be decimal marks"):
        read(spectra, y_file=tmp_path / "y.csv")
    assert read(spectra, y_file=tmp_path / "y.csv", decimal=",").y.tolist() == FAT.tolist()


def test_workbooks(read):
    assert (read(workbook(Data=table()), "a.xlsx").X.to_numpy() == X).all()
    two = workbook(Spectra=table().drop(columns="Fat"), Lab=table()[["ID", "Fat"]][::-1])
    assert read(two, "a.xlsx").y.tolist() == FAT.tolist()
    notes = pd.DataFrame({"Notes": ["Fat is by Soxhlet"]})
    assert read(workbook(Notes=notes, Data=table()), "a.xlsx").X.shape == (10, 20)
    assert read(None, "a.xlsx", y=[]).X.shape == (10, 20)
    with pytest.raises(ValueError, match="Day 1, Day 2; name one with --sheet"):
        read(workbook(**{"Day 1": table(), "Day 2": table()}), "a.xlsx")
    assert read(two, "a.xlsx", sheet="spectra", y_sheet="Lab").y.tolist() == FAT.tolist()
    with pytest.raises(ValueError, match=r"row 5, column 3 \(850\) has 'x'"):
        read(workbook(Data=table().replace(X[1, 0], "x")), "a.xlsx")


def test_arrays(read, tmp_path):
    variables = {"X": X.reshape(10, 4, 5), "fat": FAT, "batch": np.arange(10) // 2}
    np.savez(tmp_path / "a.npz", **variables)
    scipy.io.savemat(tmp_path / "a.mat", variables)
    for name in ("a.npz", "a.mat"):
        data = read(None, name, groups="batch")
        assert (variables["X"] == data.X).all()
        assert (data.y.tolist(), len(set(data.groups))) == (FAT.tolist(), 5)
    np.save(tmp_path / "a.npy", X.T)
    np.save(tmp_path / "y.npy", FAT)
    data = read_dataset(
        TableRequest(tmp_path / "a.npy", y_file=tmp_path / "y.npy", transpose=True, needs_y=True)
    )
    assert isinstance(data.X, np.memmap)
    assert (data.X == X).all()
    assert data.y.tolist() == FAT.tolist()


def test_duplicate_spectra_can_be_the_groups(read):
    text = csv(pd.concat([table(), table()[:2]]))
    assert read(text, group_duplicates=True).groups.tolist() == [*range(10), 0, 1]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "empty"),
        (csv().split("\n")[0], "a.csv", "no samples|not a column"),
        (csv().replace("Käse 3,", "Käse,3,"), "a.csv", "line 5, column 23"),
        (csv() + "Total" + ",5" * 21, "a.csv", "line 12 .Total. looks like a summary"),
        (csv().replace(",850,", ",,"), "a.csv", "'@3' looks like one of the variables"),
        (csv().encode().replace(b"se 4", b"se\x81"), "a.csv", "name the file's --encoding"),
        (csv().encode("utf-16-be"), "a.csv", "--encoding utf-16-le or utf-16-be"),
        (
            csv().replace("Käse 3", '"Käse 3').replace("Käse 4", 'Käse 4"'),
            "a.csv",
            "line 5 .*quote",
        ),
        (
            csv().replace("Käse 7", '"Käse 7').replace("Käse 8", 'Käse 8"'),
            "a.csv",
            "line 9 .*quote",
        ),
        (csv().replace("Käse 8", '"Käse 8'), "a.csv", "line 10 .*quote"),
        (bytes(range(256)) * 9, "a.csv", "text"),
        (b"PK nonsense", "a.xlsx", "cannot be read as"),
        (b"nonsense", "a.mat", "cannot be read as"),
        (b"nonsense", "a.npy", "cannot be read as"),
        (b"\xd0\xcf\x11\xe0", "a.xls", "save it as xlsx"),
        (None, "absent.csv", "no such file"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_broken_files(read, content, name, message):
    with pytest.raises(ValueError, match=f"{name}.*({message})"):
        read(content, name)


def test_pickles_are_never_loaded(read, tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="cannot be read"):
        read(None, "a.npy", y=[])


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(files.MOST_TEXT_BYTES + files.MB)
    with pytest.raises(ValueError, match="1,001 MB, over the limit of 1,000 MB"):
        read(None, "big.csv")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", bytes(2 * files.MB))
    monkeypatch.setattr(files, "MOST_WORKBOOK_BYTES", files.MB)
    with pytest.raises(ValueError, match="2 MB, over the limit"):
        read(None, "packed.xlsx")


ATTRIBUTES = [f"Att {i:02}" for i in range(1, 18)]


@pytest.mark.parametrize(
    ("name", "y_file", "y", "shape", "axis", "first", "last", "total"),
    [
        (
            "tecator_train.csv",
            None,
            ["Fat"],
            (172, 100),
            ("850", "1048"),
            2.61776,
            3.38148,
            55003.14729,
        ),
        (
            "gasoline.csv",
            None,
            ["octane"],
            (60, 401),
            ("NIR.900 nm", "NIR.1700 nm"),
            -0.050193,
            1.163959,
            2665.085391,
        ),
        (
            "auroranir_handheld_barley_sensAIfood.csv",
            None,
            ["Protein"],
            (86, 351),
            ("950", "1650"),
            0.17570436,
            0.37958765,
            9057.716504,
        ),
        (
            "NIRplums_brix_firmness.csv",
            None,
            ["Brix"],
            (40, 600),
            ("0", "599"),
            1.13254956084615,
            0.350179821851852,
            14800.82487,
        ),
        (
            "Honey2021.csv",
            None,
            [],
            (165, 450),
            ("14730.82", "1314.72"),
            -0.0397,
            -0.155,
            43439.71872,
        ),
        ("ABS_plastic.csv", None, [], (500, 228), ("901.85", "1700.90"), 1454, 854, 844567283),
        (
            "datspir_X.csv",
            "datspir_Y.csv",
            ["dm", "ash", "cp"],
            (12, 700),
            ("1100", "2498"),
            0.0740601,
            0.4653438,
            1922.897967,
        ),
        (
            "cheese_fluorescence.txt",
            "cheese_sensory.txt",
            ATTRIBUTES,
            (14, 292),
            ("V1", "V292"),
            19222.109,
            935.083313,
            82657903.86,
        ),
        (
            "tecator.xlsx",
            None,
            ["water", "fat", "protein"],
            (178, 100),
            ("850", "1048"),
            2.61776,
            2.91564,
            57141.16048,
        ),
        ("corn.mat", None, ["Y"], (80, 700), None, -1.88248505, 1.90460879, 0),
    ],
)
def test_real_tables(reference, name, y_file, y, shape, axis, first, last, total):
    folder = reference.folder / "files"
    data = read_dataset(TableRequest(folder / name, y=y, y_file=y_file and folder / y_file))
    values = np.asarray(data.X)
    assert values.shape == shape
    assert axis is None or (data.X.columns[0], data.X.columns[-1]) == axis
    assert_close([values[0, 0], values[-1, -1]], [first, last], 1e-8)
    assert values.sum() == pytest.approx(total, rel=1e-9, abs=1e-9)
    assert (0 if data.y is None else data.y.size) == shape[0] * len(y)


def test_real_tables_with_gaps(reference):
    folder, options = reference.folder / "files", {"missing": "skip", "needs_y": True}
    nmr = read_dataset(
        TableRequest(folder / "GastricCancer_NMR.xlsx", y=["Class"], classes=True, **options)
    )
    assert (nmr.X.shape, nmr.X.isna().sum().sum()) == ((140, 149), 1069)
    assert nmr.X.sum().sum() == pytest.approx(7667827.3)
    assert "classes: BN (40), GC (43), HE (40), QC (17)" in nmr.layout
    cane = read_dataset(
        TableRequest(
            folder / "Micronir1700rep1.CSV", y=["TS"], y_file=folder / "References.csv", **options
        )
    )
    assert cane.X.shape == (60, 125)
    assert cane.X.sum().sum() == pytest.approx(1575.80507)
    assert 0 < cane.y.isna().sum() < 60


def test_ids_that_follow_a_running_number(read):
    frame = table().rename(columns={"ID": "SampleID"})
    frame.insert(0, "Idx", range(len(frame)))
    assert read(csv(frame)).ids == IDS


@pytest.mark.parametrize(
    ("encoding", "late", "message"),
    [
        ("utf-8", "Müsli", None),
        ("cp1252", "Müsli", None),
        ("utf-16", "Müsli", None),
        ("utf-8", "NA", None),
        ("utf-8", "a\0b", "line 2502 has a NUL byte"),
        ("utf-8", "a,b", "line 2502, column 23"),
    ],
)
def test_a_large_file_is_judged_on_all_its_lines(tmp_path, encoding, late, message):
    frame = pd.concat([table()] * 300, ignore_index=True)
    ids = [late if i == 2500 else f"S{i}" for i in range(3000)]
    path = tmp_path / "large.csv"
    path.write_text(csv(frame.assign(ID=ids)).replace('"', ""), encoding)
    if message:
        with pytest.raises(ValueError, match=message):
            read_dataset(TableRequest(path, y=["fat"]))
        return
    data = read_dataset(TableRequest(path, y=["fat"]))
    assert data.ids == ids
    assert_close(data.X, np.tile(X, (300, 1)), 1e-15)


def test_a_column_with_another_decimal_mark_is_not_taken_for_classes(read):
    frame = table().assign(Fat=[f"{i},5" for i in range(10)])
    with pytest.raises(ValueError, match="decimal mark is not that of the other cells"):
        read(csv(frame))


def long_table(n):
    """With ids and groups that a float would merge, and digits that a careless parser loses."""
    rng = np.random.default_rng(n)
    cells = [[f"{own:.20f}" for own in row] for row in rng.uniform(1, 9, (n, 21)) * 1e-13]
    ids = [f"{i // 20 + 1}.{i % 20 + 1}" for i in rng.permutation(n)]
    rows = [[own, *row, f"2.{1 + 9 * (i % 2)}"] for i, (own, row) in enumerate(zip(ids, cells))]
    return ids, np.array(cells, float), [["id", "fat", *AXIS, "day2"], *rows]


LAYOUTS = {
    "plain": lambda lines: "\n".join(lines),
    "title, empty line and CR": lambda lines: "\r".join(["Wheat", "", *lines]),
    "long preamble": lambda lines: "\n".join([f"setting {i},on" for i in range(40)] + lines),
    "wrapped header": lambda lines: "\n".join(lines).replace("id,fat", ',"fat\n(%)"'),
    "decimal commas": lambda lines: "\n".join(lines).replace(",", ";").replace("0.0000", "0,0000"),
    "quoted decimal commas": lambda lines: re.sub(r"0\.(\d{20})", r'"0,\1"', "\n".join(lines)),
    "spaces": lambda lines: "\n".join(lines).replace(",", "   "),
}


@pytest.mark.parametrize("n", [4, 30, 1500])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_is_the_same_at_any_size(read, layout, n):
    ids, values, rows = long_table(n)
    text = LAYOUTS[layout](list(map(",".join, rows)))
    data = read(text, y=["@2"], id="@1", groups="day2", exact_labels=True)
    assert data.ids == ids
    assert list(data.groups) == [row[-1] for row in rows[1:]]
    assert (np.column_stack([data.y, data.X]) == values).all()


def test_labels_in_the_last_row_of_a_transposed_table_keep_their_spelling(read):
    rows = long_table(30)[2]
    data = read("\n".join(map(",".join, zip(*rows))), groups="day2", exact_labels=True)
    assert list(data.groups) == [row[-1] for row in rows[1:]]


@pytest.mark.parametrize(("cell", "value"), [("1.234,5", 1234.5), ("\N{MINUS SIGN}2,5", -2.5)])
def test_one_odd_number_far_down(read, cell, value):
    frame = pd.concat([table()] * 5000, ignore_index=True).astype({"860": object})
    frame["860"] = [str(own).replace(".", ",") for own in frame["860"]]
    frame.loc[49_000, "860"] = cell
    expected = np.tile(X, (5000, 1))
    expected[49_000, 5] = value
    assert (read(csv(frame, sep=";", decimal=",")).X.to_numpy() == expected).all()


def test_lines_are_counted_past_a_wrapped_cell(read):
    frame = table(Note=["fine"] * 7 + ["two\nlines", "fine", "fine"]).astype(object)
    frame.loc[9, "856"] = "x"
    with pytest.raises(ValueError, match=r"line 12, column 7 \(856\) has 'x'"):
        read(csv(frame))


def test_which_first_columns_are_ids(read):
    rest = table().drop(columns="ID")
    numbered = read(csv(pd.concat([pd.Series(range(500, 510), name="Samples"), rest], axis=1)))
    assert numbered.ids == [str(i) for i in range(500, 510)]
    flagged = read(csv(pd.concat([pd.Series(FAT > 20, name="train"), rest], axis=1)))
    assert flagged.ids[:2] == ["line 2", "line 3"]


def test_peaks_with_a_suffix_are_variables_too(read):
    names = [f"M{100 + j}T{900 - j}" + "_2" * (j % 3 == 1) for j in range(20)]
    assert list(read(csv(table().set_axis(["ID", "Fat", *names], axis=1))).X.columns) == names


def test_advice_is_short(read):
    names = [f"{own}{j}" for j in range(500) for own in ("ab", "cd")[: 1 + (j % 8 == 0)]]
    frame = pd.DataFrame(np.linspace(1, 2, 10)[:, None] + np.arange(len(names)), columns=names)
    with pytest.raises(ValueError, match=r"--x 'ab0:ab499' if those 563") as caught:
        read(csv(frame.assign(fat=FAT)))
    assert len(str(caught.value)) < 500
