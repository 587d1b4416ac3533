"""The command line's reader, from Python."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.alerts import DataWarning, warn
from ..._ground.storage import public
from ..._splitting.replicates import SampleIds, find_replicates
from .dataset import read_dataset
from .request import TableRequest


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """What ``read_table`` found. It prints the layout that was assumed.

    Attributes
    ----------
    X : DataFrame, or NumPy array if the file has no labels
        Indexed by the samples' ids. An empty cell is NaN.
    y : Series, DataFrame or None
    groups : array (n,), or None
        The column that was named, or the replicates that ids and columns such as ``Subject`` show.
    weights, folds : array (n,), or None
    others : DataFrame
        The file's other columns.
    layout : tuple of str
    """

    X: Any
    y: Any
    groups: Any
    weights: Any
    folds: Any
    others: Any
    layout: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(self.layout)


def _listed(columns: Any) -> list[str]:
    return (
        [] if columns is None else [str(name) for name in np.atleast_1d(np.array(columns, object))]
    )


def read_table(
    path: str | os.PathLike[str],
    y: Any = None,
    *,
    x: Any = None,
    classes: bool = False,
    id: str | None = None,
    groups: str | None = None,
    weights: str | None = None,
    folds: str | None = None,
    exclude: Any = None,
    y_file: str | os.PathLike[str] | None = None,
    sheet: str | None = None,
    y_sheet: str | None = None,
    match: str | None = None,
    transpose: bool | None = None,
    header_rows: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    exact_labels: bool = False,
) -> Table:
    """Read spectra from CSV, TSV, xlsx, Parquet, .mat, .npy or .npz, as the command line does.

    Each argument is the option of that name, as which the messages spell it: ``y_file`` is
    ``--y-file``. ``y``, ``x`` and ``exclude`` take one text, or a list. It needs the extra ``cli``.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}; pass a str or a pathlib.Path.")
    request = TableRequest(
        Path(path),
        x=_listed(x),
        y=_listed(y),
        y_file=None if y_file is None else Path(y_file),
        sheet=sheet,
        y_sheet=y_sheet,
        id=id,
        groups=groups,
        weights=weights,
        folds=folds,
        match=match and checks.choice("match", match, ("id", "order")),
        transpose=transpose,
        header_rows=None if header_rows is None else checks.count("header_rows", header_rows, 0),
        encoding=encoding,
        separator=separator,
        decimal=decimal and checks.choice("decimal", decimal, (".", ",")),
        classes=checks.flag("classes", classes),
        needs_y=bool(y is not None or y_file or y_sheet),
        missing="skip",
        exclude=_listed(exclude),
        exact_labels=checks.flag("exact_labels", exact_labels),
        keeps_others=True,
    )
    data, pandas = read_dataset(request), checks.optional_module("pandas", "cli")
    for line in data.layout:
        if line.startswith("note: "):
            warn(f"{line.removeprefix('note: ')}.", DataWarning)
    X, values, found, index = data.X, data.y, data.groups, None
    if hasattr(X, "index"):  # An id that repeats stays as it is, and so marks replicates.
        index = pandas.Index(data.ids, dtype=object, name=X.index.name)
        X = X.set_axis(index)
    if values is not None:
        values = values.reset_index(drop=True) if index is None else values.set_axis(index)
    if isinstance(found, SampleIds):
        replicates = find_replicates(found.columns, None, None, None, np.ones(len(data.ids), bool))
        found = replicates and replicates.codes
    others = pandas.DataFrame(data.others, index)
    return Table(X, values, found, data.weights, data.folds, others, tuple(data.layout))
