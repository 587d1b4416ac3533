"""Arrays with labels: those of pandas and xarray, and any frame that narwhals reads."""

import re
import sys
from typing import Any

import numpy as np

from . import checks
from .libraries import is_pandas

_NUMBER = re.compile(r"(?<!\w)-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?|\d+(?:[.,]\d+)?")

# A space between thousands, and the 1 of an inverse centimetre.
_NOT_OF_THE_NUMBER = re.compile(r"(?<=\d)\s(?=\d{3}(?!\d))|cm\W?-?1\W*$|1/cm\W*$")


def _is_xarray(x: Any) -> bool:
    return "xarray" in sys.modules and isinstance(x, sys.modules["xarray"].DataArray)


def _frame(x: Any) -> Any:
    """x through narwhals if it is a polars or Arrow frame or series, else None."""
    if type(x).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return None
    import narwhals

    if type(x).__name__ == "RecordBatch":
        x = sys.modules["pyarrow"].Table.from_batches([x])
    own = narwhals.from_native(x, pass_through=True, allow_series=True)
    if isinstance(own, narwhals.LazyFrame):
        raise TypeError("A LazyFrame holds no values yet; call .collect() on it first.")
    return None if own is x else own


def labels_of(x: Any) -> tuple[Any, Any]:
    """The labels of the rows and of the columns; None for an axis that has none."""
    if type(x) is np.ndarray or x is None:
        return None, None
    if is_pandas(x):
        return x.index, x.columns if x.ndim == 2 else None
    if _is_xarray(x) and x.ndim:
        rows, *modes = (x.indexes.get(dim) for dim in x.dims)
        if len(modes) < 2:
            return rows, modes[0] if modes else None
        levels = [range(size) if own is None else own for own, size in zip(modes, x.shape[1:])]
        return rows, sys.modules["pandas"].MultiIndex.from_product(levels, names=x.dims[1:])
    columns = getattr(_frame(x), "columns", None)
    return None, None if columns is None else tuple(columns)


def name_of(x: Any) -> Any:
    """Of a single labelled column."""
    if is_pandas(x) or _is_xarray(x):
        return x.name if x.ndim == 1 else None
    return getattr(_frame(x), "name", None) or None


def values_of(x: Any) -> Any:
    """The cells alone. Columns that are all numbers give numbers, whatever their mix of dtypes."""
    if is_pandas(x):
        dtypes = set(x.dtypes) if x.ndim == 2 else {x.dtype}
        is_uniform = len(dtypes) == 1 and isinstance(next(iter(dtypes)), np.dtype)
        if is_uniform or any(dtype.kind not in "biuf" for dtype in dtypes):
            return x.to_numpy()
        single = all(dtype.kind == "b" or str(dtype).lower() == "float32" for dtype in dtypes)
        return x.to_numpy(np.float32 if single and len(dtypes) > 1 else float, na_value=np.nan)
    if _is_xarray(x):
        return x.data
    frame = _frame(x)
    if frame is None:
        return x
    import narwhals

    if hasattr(frame, "columns") and narwhals.Boolean in list(frame.schema.values()):
        frame = frame.with_columns(narwhals.selectors.boolean().cast(narwhals.Int8))
    return frame.to_numpy()


def like(x: Any, values: Any) -> Any:
    """``values`` with the labels of x, in its kind of frame."""
    if is_pandas(x):
        return type(x)(values, *x.axes)
    if _is_xarray(x):
        return x.copy(data=values)
    frame = _frame(x)
    if not hasattr(frame, "columns"):
        return values
    import narwhals

    return narwhals.from_numpy(values, frame.columns, backend=frame.implementation).to_native()


def order_of(have: Any, wanted: Any, name: str, kind: str, other: str) -> np.ndarray | None:
    """Where each of the ``wanted`` labels is among those that ``name`` has; None if in place."""
    if have is None or wanted is None or have is wanted:
        return None
    if hasattr(have, "equals") and have.equals(wanted):
        return None
    if isinstance(have, tuple) or isinstance(wanted, tuple):  # Some frames' labels are all text.
        have, wanted = map(str, have), map(str, wanted)
    have, wanted = list(have), list(wanted)
    if have == wanted:
        return None
    position, known = {label: i for i, label in enumerate(have)}, set(wanted)
    if len(position) < len(have) or len(known) < len(wanted):
        cause = "labels repeat, so they cannot be matched up"
    elif missing := [label for label in wanted if label not in position]:
        cause = f"it lacks {checks.listing(missing)}"
    elif extra := [label for label in have if label not in known]:
        cause = f"it also has {checks.listing(extra)}"
    else:
        return np.array([position[label] for label in wanted])
    raise ValueError(
        f"The {kind}labels of {name} differ from those of {other}: {cause}. Give both the same "
        f"labels, or pass {name}.to_numpy() to match by position."
    )


def aligned(name: str, x: Any, wanted: Any, axis: int = 0, other: str | None = None) -> Any:
    """x reordered to match the ``wanted`` labels, or an error if that cannot be done."""
    if wanted is None:
        return x
    if axis and _is_xarray(x) and x.ndim > 2:
        return _aligned_modes(name, x, wanted)
    kind = "column " if axis else "" if other else "row "
    other = other or ("the fitted model" if axis else "X")
    order = order_of(labels_of(x)[axis], wanted, name, kind, other)
    if order is None:
        return x
    if is_pandas(x):
        return x.take(order, axis=axis)
    if _is_xarray(x):
        return x.isel({x.dims[axis]: order})
    return _frame(x)[:, order.tolist()].to_native()


def _aligned_modes(name: str, x: Any, wanted: Any) -> Any:
    dims = list(getattr(wanted, "names", ()))
    order_of(x.dims[1:], tuple(map(str, dims)), name, "dimension ", "the fitted model")
    x = x.transpose(x.dims[0], *dims)
    for level, dim in enumerate(dims):
        order = order_of(
            x.indexes.get(dim), wanted.unique(level), name, f"{dim} ", "the fitted model"
        )
        x = x if order is None else x.isel({dim: order})
    return x


def as_rows(x: Any) -> Any:
    """One labelled row, such as ``frame.iloc[0]``, as a frame of one row; all else as it is."""
    if is_pandas(x) and x.ndim == 1:
        return x.to_frame().T.infer_objects()
    return x.expand_dims("row") if _is_xarray(x) and x.ndim == 1 else x


def positions_of(names: Any) -> np.ndarray | None:
    """The wavelength or other number that each label holds, or None if one holds none."""
    if names is None:
        return None
    found = [_NUMBER.findall(_NOT_OF_THE_NUMBER.sub("", str(name))) for name in names]
    return np.array([float(own[-1].replace(",", ".")) for own in found]) if all(found) else None
