"""Arrays with labels: those of pandas and xarray, and any frame that narwhals reads."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.libraries import is_dask, is_pandas, is_sparse, library_of
from .axis import on_same_axis

_HARMLESS_SHIFT = 0.01  # of the spacing of an axis


def _is_xarray(x: Any) -> bool:
    return "xarray" in sys.modules and isinstance(x, sys.modules["xarray"].DataArray)


def _is_dask_frame(x: Any) -> bool:
    """narwhals takes those only with a package of its own."""
    return "dask.dataframe" in sys.modules and isinstance(
        x, sys.modules["dask.dataframe"].DataFrame
    )


def _frame(x: Any) -> Any:
    """x through narwhals if that takes it for a frame or a series, else None."""
    is_plain = x is None or isinstance(
        x, np.ndarray | np.generic | list | tuple | str | int | float
    )
    if is_plain or library_of(x) != "numpy" or is_sparse(x) or is_dask(x) or _is_dask_frame(x):
        return None
    import narwhals

    if (arrow := sys.modules.get("pyarrow")) is not None:
        x = arrow.Table.from_batches([x]) if isinstance(x, arrow.RecordBatch) else x
        x = arrow.chunked_array([x]) if isinstance(x, arrow.Array) else x
    wrapped = narwhals.from_native(x, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError("A LazyFrame holds no values yet; call .collect() on it first.")
    is_known = isinstance(wrapped, narwhals.DataFrame | narwhals.Series)
    return wrapped if is_known else None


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
        levels = [
            range(size) if labels is None else labels for labels, size in zip(modes, x.shape[1:])
        ]
        return rows, sys.modules["pandas"].MultiIndex.from_product(levels, names=x.dims[1:])
    if (frame := _frame(x)) is None:
        return None, x.columns if _is_dask_frame(x) else None
    rows = frame.to_native().index if frame.implementation.is_pandas() else None
    return rows, tuple(frame.columns) if hasattr(frame, "columns") else None


def name_of(x: Any) -> Any:
    """Of a single labelled column."""
    if is_pandas(x) or _is_xarray(x):
        return x.name if x.ndim == 1 else None
    return getattr(_frame(x), "name", None) or None


def values_of(x: Any) -> Any:
    """The cells alone. Columns that are all numbers give numbers, whatever their mix of dtypes."""
    x = x.compute() if _is_dask_frame(x) else x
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

    if isinstance(frame, narwhals.Series):
        return _column_values(frame)
    kinds = list(frame.schema.values())
    if not all(kind.is_numeric() or kind == narwhals.Boolean for kind in kinds):
        # Together, dates would be cast to numbers.
        return np.stack(
            [np.fromiter(column.to_list(), object) for column in frame.iter_columns()], axis=1
        )
    if narwhals.Boolean in kinds:
        frame = frame.with_columns(narwhals.selectors.boolean().cast(narwhals.Int8))
    return frame.to_numpy()


def _column_values(column: Any) -> np.ndarray:
    """An Arrow category's ``to_numpy`` would put another's label in place of a null."""
    if column.dtype.is_numeric() or not column.null_count():
        return column.to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def like(x: Any, values: Any, columns: Any = None) -> Any:
    """``values`` with the labels of x, or with other ``columns``, in its kind of frame."""
    x = x.compute() if _is_dask_frame(x) else x
    if is_pandas(x):
        last = x.axes[-1]
        last = last if columns is None else sys.modules["pandas"].Index(columns, name=last.name)
        return type(x)(values, *x.axes[:-1], last)
    if _is_xarray(x):
        if columns is not None:
            last = x.dims[-1]
            x = x.isel({last: [0] * len(columns)}).drop_vars(
                [name for name in x.coords if last in x.coords[name].dims]
            )
            x = x.assign_coords({last: list(columns)})
        return x.copy(data=values)
    frame = _frame(x)
    if not hasattr(frame, "columns"):
        return values
    import narwhals

    if frame.implementation.is_pandas():
        return narwhals.from_native(like(frame.to_native(), values, columns))
    names = frame.columns if columns is None else list(map(str, columns))
    out = narwhals.from_numpy(values, names, backend=frame.implementation)
    return out if frame is x else out.to_native()


def _as_text(label: Any) -> Any:
    """As a model file or a frame of text labels holds it."""
    return tuple(map(_as_text, label)) if isinstance(label, tuple) else str(label)


def _places(have: list[Any], wanted: list[Any], on_axis: bool, needed: Any) -> np.ndarray:
    """Of each of the ``wanted`` labels among the others; -1 if it is not there."""
    place = {label: i for i, label in enumerate(have)}
    if not place.keys() >= set(wanted):
        place |= {_as_text(label): i for i, label in enumerate(have)}
    places = np.array(
        [place.get(label, place.get(_as_text(label), -1)) for label in wanted], np.intp
    )
    lacks_some = (places if needed is None else places[needed]).min(initial=0) < 0
    if not (on_axis and lacks_some) or (matched := on_same_axis(have, wanted, needed)) is None:
        return places
    if matched[1] > _HARMLESS_SHIFT:
        warn(
            "The labels of the variables agree with the model's only when rounded, as "
            f"{have[matched[0].max()]!r} does with {wanted[matched[0].argmax()]!r}, and are taken "
            "for the same. If the axis has moved, interpolate onto the model's.",
            DataWarning,
        )
    return matched[0]


def order_of(
    have: Any, wanted: Any, name: str, kind: str, other: str, needed: np.ndarray | None = None
) -> np.ndarray | None:
    """Where each of the ``wanted`` labels is among those that ``name`` has; None if in place.

    If only some are ``needed`` (a mask) it gives those, and the others may be absent.
    """
    if have is None or wanted is None or have is wanted:
        return None
    if hasattr(have, "equals") and have.equals(wanted):
        return None
    have, wanted = list(have), list(wanted)
    if list(map(_as_text, have)) == list(map(_as_text, wanted)):
        return None
    places = _places(have, wanted, kind == "column ", needed)
    is_missing = places < 0 if needed is None else (places < 0) & needed
    if len(set(have)) < len(have) or len(set(wanted)) < len(wanted):
        cause = "labels repeat, so they cannot be matched up"
    elif is_missing.any():
        cause = f"it lacks {checks.listing([wanted[i] for i in np.flatnonzero(is_missing)])}"
    elif len(extra := np.setdiff1d(np.arange(len(have)), places)):
        cause = f"it also has {checks.listing([have[i] for i in extra])}"
    else:
        return places if needed is None else places[needed]
    raise ValueError(
        f"The {kind}labels of {name} differ from those of {other}: {cause}. Give both the same "
        f"labels, or pass {name}.to_numpy() to match by position."
    )


def aligned(
    name: str,
    x: Any,
    wanted: Any,
    axis: int = 0,
    other: str | None = None,
    needed: np.ndarray | None = None,
) -> Any:
    """x reordered to match the ``wanted`` labels, or an error if that cannot be done. It may be
    left with only the ``needed`` ones."""
    if wanted is None:
        return x
    if axis and _is_xarray(x) and x.ndim > 2:
        return _aligned_modes(name, x, wanted)
    kind = "column " if axis else "" if other else "row "
    other = other or ("the fitted model" if axis else "X")
    order = order_of(labels_of(x)[axis], wanted, name, kind, other, needed)
    if order is None:
        return x
    if is_pandas(x):
        return x.take(order, axis=axis)
    if _is_xarray(x):
        return x.isel({x.dims[axis]: order})
    if _is_dask_frame(x):
        return x.iloc[:, order.tolist()]
    frame = _frame(x)
    return frame.select(sys.modules["narwhals"].nth(*order.tolist())) if axis else frame[order]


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


def index_of(names: Any, size: int) -> Any:
    """The labels, or else the positions."""
    return np.arange(size) if names is None else names


@dataclass(frozen=True)
class AxisLabels:
    """Marks the labels of one axis, or None, as that for a model file."""

    labels: Any
