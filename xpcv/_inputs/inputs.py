"""Checks and conversions of array arguments. Nothing here changes or drops a value."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._ground import checks
from .._ground.libraries import (
    Place,
    is_dask,
    is_pandas,
    is_sparse,
    library_of,
    namespace,
    to_host,
)
from .._ground.spelling import spelt
from .._ground.storage import stored_part
from .labelled import aligned as aligned
from .labelled import labels_of, name_of, values_of
from .weights import presence


@stored_part("labels")
@dataclass(frozen=True)
class Labels:
    """The labels of the inputs, where they had any."""

    rows: Any = None
    variables: Any = None
    responses: Any = None

    @classmethod
    def of(cls, X: Any, y: Any = None) -> "Labels":
        if type(X) is np.ndarray and (y is None or type(y) is np.ndarray):
            return _UNLABELLED
        (rows, variables), (y_rows, responses) = labels_of(X), labels_of(y)
        if responses is None and (name := name_of(y)) is not None:
            responses = [name]
        listed = None if responses is None else list(responses)
        return cls(y_rows if rows is None else rows, variables, listed)

    def response(self, column: int) -> str:
        return f"y[{column}]" if self.responses is None else str(self.responses[column])


_UNLABELLED = Labels()


class BadRows(ValueError):
    """Rows of X that cannot be worked on, for one reason. Others are not affected by them."""

    def __init__(self, rows: np.ndarray, problem: str, fix: str, labels: Any = None) -> None:
        super().__init__(rows, problem, fix, None if labels is None else list(labels))
        self.rows, self.problem = rows, problem

    def among(self, rows: np.ndarray, labels: Labels | None) -> "BadRows":
        """If the rows that were at hand are these of a table."""
        positions, names = rows[self.rows], None if labels is None else labels.rows
        return BadRows(
            positions, self.problem, self.args[2], None if names is None else [names[positions[0]]]
        )

    def __str__(self) -> str:
        rows, problem, fix, names = self.args
        return f"Row {rows[0]}{f' ({names[0]!r})' if names else ''} of X {problem}; {fix}."


def refuse_cell(
    name: str, where: tuple[int, ...], what: str, labels: Labels | None = None, more: str = ""
) -> NoReturn:
    known = (labels.rows, labels.variables) if labels else (None, None)
    parts = [
        f"{axis} {at}" + ("" if names is None else f" ({names[at]!r})")
        for axis, at, names in zip(("row", "column"), where, known)
    ]
    if len(where) > 2:
        parts[1] = f"column {where[1:]}"
    raise ValueError(
        f"{name} has {what} at {', '.join(parts) or 'its only cell'} (counting from 0); "
        f"every cell must be a finite real number, so correct it or remove the row.{more}"
    )


def gaps_note(name: str, count: int, advice: str | None) -> str:
    """What follows the first gap in a refusal."""
    return f" {name} has {checks.counted(count, 'gap')}; {advice}." if count and advice else ""


def first_true(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def _from_objects(name: str, cells: np.ndarray, labels: Labels) -> np.ndarray:
    """Floats from an object or text array. Text is refused even where it spells a number."""
    if set(map(type, cells.flat)) <= {float, int, bool, np.float64}:
        return cells.astype(float)
    out = np.empty(cells.shape)
    for where, cell in np.ndenumerate(cells):
        if cell is None or type(cell).__name__ == "NAType":
            cell = np.nan
        if not isinstance(cell, numbers.Real | np.bool_) and type(cell).__name__ != "Decimal":
            shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
            refuse_cell(name, where, f"the value {shown}", labels)
        out[where] = cell
    return out


def _as_one_array(name: str, x: Any) -> Any:
    """A list of another library's rows is stacked, and a sparse tensor becomes SciPy's."""
    if isinstance(x, (list, tuple)) and x and library_of(x[0]) != "numpy":
        place = Place.of(x[0])
        if len({tuple(np.shape(row)) for row in x}) > 1:
            raise ValueError(f"{name} has rows of unequal length; pass a rectangular array.")
        with place.active():
            return place.xp.stack([place.put(row) for row in x])
    if type(x).__module__.startswith("jax.experimental.sparse"):
        raise TypeError(f"{name} is a sparse JAX array; pass a SciPy or CuPy one, or a dense one.")
    if library_of(x) == "torch" and "sparse" in str(x.layout):
        import scipy.sparse

        if x.ndim != 2 or x.dense_dim():
            raise TypeError(f"{name} is a sparse tensor but no matrix; pass {name}.to_dense().")
        sparse = x.detach().cpu().to_sparse_coo().coalesce()
        cells = to_host(sparse.values()), tuple(to_host(sparse.indices()))
        return scipy.sparse.csr_array(cells, shape=tuple(x.shape))
    return x


def numeric(name: str, x: Any, advice: str | None = None) -> Any:
    """x as an array of real numbers, still in its own library and dtype. NaN is let through.

    ``advice`` is given with the refusal of masked cells.
    """
    if x is None:
        raise TypeError(f"{name} is None; pass an array of numbers.")
    if type(x) is np.ndarray and x.dtype.kind in "biuf":
        return x
    labels, x = Labels.of(x), values_of(x)
    x = _as_one_array(name, x)
    library = library_of(x)
    if is_sparse(x) or is_dask(x):
        if x.dtype.kind not in "biuf":
            raise ValueError(f"{name} has dtype {x.dtype}; pass real numbers.")
        if is_dask(x) and np.isnan(x.shape).any():
            raise ValueError(f"{name} has unknown shape; call {name}.compute_chunk_sizes() first.")
        return x
    if library != "numpy":
        if not namespace(library).isdtype(x.dtype, "complex floating"):
            return x
        x = to_host(x)
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        mask = np.ma.getmaskarray(x)
        more = gaps_note(name, int(mask.sum()), advice)
        refuse_cell(name, first_true(mask), "a masked cell", None, more)
    try:
        array = x if isinstance(x, np.memmap) else np.asarray(x)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; pass a rectangular array.") from None
    if array.dtype.kind == "c" and array.size:
        where = first_true(array.imag != 0)
        refuse_cell(name, where, f"the complex value {array[where]}", labels)
    if array.dtype.kind in "mM" and array.size:  # As objects, the finest would be whole numbers.
        refuse_cell(name, (0,) * array.ndim, f"the time {array.flat[0]}", labels)
    if array.dtype.kind not in "biuf":
        return _from_objects(name, np.asarray(x, dtype=object), labels)
    return array


def unmasked(x: Any) -> Any:
    """With NaN in any masked cells."""
    if isinstance(x, np.ma.MaskedArray) and x.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(x), np.nan, x.data)
    return x


def predictors(X: Any, name: str = "X", advice: str | None = None) -> Any:
    """X as an array with a row per sample and at least two axes."""
    X = numeric(name, X, advice)
    shape = tuple(X.shape)
    if len(shape) < 2:
        raise ValueError(
            f"{name} has shape {shape}, but needs a row per sample and a column per variable; use "
            f"{name}.reshape(-1, 1) for one variable or {name}.reshape(1, -1) for one sample."
        )
    if 0 in shape:
        empty = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"{name} has shape {shape}, with no {empty}; pass some data.")
    return X


def aligned_responses(y: Any, names: list[Any] | None) -> Any:
    """A frame of responses in the order of the fitted ones."""
    return aligned("y", y, names, axis=1)


def _require_rows(name: str, array: np.ndarray, n: int, most_axes: int) -> None:
    if not 1 <= array.ndim <= most_axes or len(array) != n or array.size == 0:
        wanted = f"({n},)" + (f" or ({n}, responses)" if most_axes == 2 else "")
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {checks.counted(n, 'row')}; "
            f"pass shape {wanted}."
        )


def row_values(
    name: str,
    x: Any,
    n: int,
    rows: Any,
    most_axes: int = 2,
    gaps: bool = False,
    advice: str | None = None,
) -> np.ndarray:
    """Float64 on the host, a row for each row of X. Values are finite, or with ``gaps`` NaN."""
    x = aligned(name, unmasked(x) if gaps else x, rows)
    checked = numeric(name, x, advice)
    if is_sparse(checked):
        with Place.of(checked).active():
            checked = checked.toarray()
    values = to_host(checked).astype(np.float64)
    _require_rows(name, values, n, most_axes)
    if not (good := ~np.isinf(values) if gaps else np.isfinite(values)).all():
        where, more = first_true(~good), gaps_note(name, int(np.isnan(values).sum()), advice)
        refuse_cell(name, where, f"the value {values[where]}", Labels.of(x), more)
    return values


def sample_weights(x: Any, n: int, rows: Any) -> np.ndarray | None:
    """Weights that sum to the number of rows that count, or None if they are all the same."""
    if x is None:
        return None
    weights = row_values("sample_weight", x, n, rows, most_axes=1)
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(
            f"{spelt('sample_weight')} is {weights[row]} at row {row}; weights must be 0 or more."
        )
    if not weights.any():
        raise ValueError(
            f"{spelt('sample_weight')} is zero for every row; give some rows a positive weight."
        )
    if (weights == weights[0]).all():
        return None
    weights /= weights.max()
    return weights * (presence(weights).sum() / weights.sum())


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label


def _as_labels(x: Any) -> np.ndarray:
    x = x if is_pandas(x) else values_of(x)
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        x = np.where(np.ma.getmaskarray(x), np.array(None), x.data)
    if isinstance(x, list | tuple) and x and library_of(x[0]) != "numpy":
        x = to_host(x)
    if isinstance(x, list | tuple) and (len(set(map(type, x))) > 1 or tuple in map(type, x[:1])):
        return np.fromiter(x, dtype=object, count=len(x))  # NumPy would make 1 and "1" alike.
    return to_host(x)


def row_labels(
    name: str, x: Any, n: int, rows: Any = None, gaps: bool = False, advice: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct labels, of any type, and each row's index among them; with ``gaps`` that
    is -1 where it has none."""
    labels = x if type(x) is np.ndarray else _as_labels(aligned(name, x, rows))
    if hasattr(labels.dtype, "na_object"):  # NumPy's strings, whose gaps compare as equal
        labels = labels.astype(object)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    _require_rows(name, labels, n, most_axes=1)
    by_object = labels.dtype.kind == "O"
    missing = np.array([_is_missing(label) for label in labels]) if by_object else labels != labels
    if missing.any():
        if gaps and not missing.all():
            codes = np.full(n, -1)
            classes, codes[~missing] = row_labels(name, labels[~missing], int((~missing).sum()))
            return classes, codes
        row, more = int(np.argmax(missing)), gaps_note(name, int(missing.sum()), advice)
        raise ValueError(
            f"{name} is missing ({labels[row]}) at row {row}; give every row a label.{more}"
        )
    if not by_object:
        return np.unique(labels, return_inverse=True)
    distinct = list(dict.fromkeys(labels))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=lambda label: (type(label).__name__, str(label)))
    position = {label: i for i, label in enumerate(distinct)}
    codes = np.array([position[label] for label in labels])
    return np.fromiter(distinct, dtype=object, count=len(distinct)), codes


def variable_mask(chosen: Any, shape: tuple[int, ...], names: Any) -> np.ndarray | None:
    """(p,) from a mask, positions or labels. Whole numbers are labels if all are among ``names``,
    and positions otherwise."""
    if chosen is None:
        return None
    p = math.prod(shape)
    if labels_of(chosen)[0] is not None and values_of(chosen).dtype == bool:
        chosen = aligned("variables", chosen, names, other="the columns of X")
    chosen = values_of(chosen)
    listed = np.array([chosen], object) if isinstance(chosen, str) else to_host(chosen)
    if listed.dtype == bool:
        if listed.shape not in (shape, (p,)):
            raise ValueError(
                f"variables is a mask of shape {listed.shape}, but X has "
                f"{checks.counted(p, 'variable')}; pass True or False for each."
            )
        mask = listed.ravel().copy()
    else:
        mask = np.zeros(p, bool)
        mask[_positions(listed, p, names)] = True
    if not mask.any():
        raise ValueError("variables chooses no variable; choose at least one, or pass None.")
    return mask


def _positions(listed: np.ndarray, p: int, names: Any) -> np.ndarray:
    if listed.ndim != 1:
        raise ValueError(
            f"variables has shape {listed.shape}; pass a mask, or a list of positions or labels."
        )
    known, wanted = set(() if names is None else names), set(listed.tolist())
    if wanted <= known:
        return np.flatnonzero([name in wanted for name in (() if names is None else names)])
    if listed.dtype.kind in "iu" and ((listed >= 0) & (listed < p)).all():
        return listed
    unknown = [
        label for label in listed.tolist() if label not in known and label not in range(p)
    ] or listed
    fix = f"positions from 0 to {p - 1}" + ("" if names is None else ", or labels of X's columns")
    raise ValueError(
        f"variables names {checks.listing(unknown)}, which X does not have; pass {fix}."
    )
