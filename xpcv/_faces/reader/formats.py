"""Files that are no tables, by their first bytes or their endings, and what to do with each."""

import re
from pathlib import Path

_CONVERT = "export the spectra as CSV, or convert it with the Python package {}"
_EXPORT = "save its table as CSV or xlsx"
# What it is, the start of such a file, its endings, and the fix.
_KNOWN = (
    ("a Bruker OPUS file", rb"\n\n\xfe\xfe", "", _CONVERT.format("brukeropus")),
    (
        "a Thermo OMNIC file",
        rb"Spectral (Data File|Exte)",
        ".spa .spg .srs",
        _CONVERT.format("spectrochempy-omnic"),
    ),
    ("a Galactic SPC file", b"", ".spc", _CONVERT.format("spcfile")),
    ("an ASD file", rb"(ASD|as\d)[^\n]{0,200}\0", ".asd", _CONVERT.format("nirs4all-formats")),
    ("a PerkinElmer file", rb"PEPE[^\n]{0,60}\0", ".sp .fsm", _CONVERT.format("nirs4all-formats")),
    ("a FOSS file", b"", ".nir .cal", _CONVERT.format("wai-spectralio")),
    ("a JCAMP-DX file", rb"\s*##TITLE ?=", "", _CONVERT.format("jcamp")),
    (
        "a run of a mass spectrometer",
        rb"<\?xml[^\0]{0,400}<(indexed)?mzX?ML",
        "",
        "make a feature table of the runs, as MZmine does",
    ),
    ("a data file of R", rb"RD[XA]\d\n", ".rdata .rda .rds", "save its table with write.csv"),
    ("a model file of xpcv", rb"PK\x03\x04[\0-\xff]{26}model\.json", "", "pass the table here"),
    ("an old Excel or other Office file", rb"\xd0\xcf\x11\xe0", ".xls", "save it as xlsx or CSV"),
    ("an OpenDocument sheet", b"", ".ods", "save it as xlsx or CSV"),
    ("a MATLAB file", rb"MATLAB \d", "", "give it the ending .mat"),
    ("an HDF5 file", rb"\x89HDF", "", _EXPORT),
    ("a PDF", rb"%PDF-", "", _EXPORT),
    ("a zip", rb"PK\x03\x04", "", "unpack it, or if it is a workbook give it the ending .xlsx"),
    ("a packed file", rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ", "", "unpack it"),
)
# Bytes that no text has, and zeros between others, as only UTF-16 and UTF-32 have them.
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_WIDE_TEXT = re.compile(rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|\0?([^\0]\0){8}")


def refuse_if_no_text(path: Path, start: bytes) -> None:
    is_binary = not _WIDE_TEXT.match(start) and len(_CONTROL.findall(start)) + start.count(0) > 4
    for what, mark, endings, fix in _KNOWN:
        is_named = path.suffix.lower() in endings.split()
        if (mark and re.match(mark, start)) or (is_named and is_binary):
            raise ValueError(f"it is {what}, not a table that xpcv reads; {fix}.")
    if is_binary:
        raise ValueError(
            "it is a binary file, not a text table; export the table as CSV, xlsx, Parquet, .mat, "
            ".npy or .npz."
        )
