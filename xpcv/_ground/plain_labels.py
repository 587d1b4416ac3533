"""pandas' labels as plain data and back, as its own pickles open only under a like version."""

import importlib
import sys
from typing import Any

import numpy as np

TAG = "xpcv label"


def _pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        return None


def _of_index(index: Any, pandas: Any) -> dict[str, Any]:
    if isinstance(index, pandas.MultiIndex):
        levels = [_of_index(index.get_level_values(i), pandas) for i in range(index.nlevels)]
        return {TAG: "MultiIndex", "values": levels}
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype != object
    values = np.array(index) if is_plain else plain(index.tolist())
    return {TAG: "Index", "values": values, "name": plain(index.name)}


def plain(value: Any) -> Any:
    """With a tagged dict in place of anything of pandas', also within lists and object arrays."""
    if (pandas := sys.modules.get("pandas")) is None or type(value) in (str, int, float):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(plain, value.flat), object, value.size).reshape(value.shape)
    if isinstance(value, pandas.Index):
        return _of_index(value, pandas)
    if isinstance(value, pandas.Series):
        return {TAG: "Series", "values": np.array(value), "index": _of_index(value.index, pandas)}
    if value is pandas.NA or value is pandas.NaT:
        return None
    if isinstance(value, pandas.Interval):
        arguments = [plain(value.left), plain(value.right), value.closed]
    elif isinstance(value, pandas.Period):
        arguments = [str(value.start_time), value.freqstr]
    elif isinstance(value, pandas.Timestamp | pandas.Timedelta):
        arguments = [str(value)]
    else:
        return value
    return {TAG: type(value).__name__, "values": arguments, "text": str(value)}


def restored(value: Any) -> Any:
    """Without pandas an index becomes a list, and a date its text."""
    if type(value) in (list, tuple):
        return type(value)(map(restored, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(restored, value.flat), object, value.size).reshape(value.shape)
    if not (type(value) is dict and TAG in value):
        return value
    kind, values, pandas = value[TAG], restored(value["values"]), _pandas()
    if kind == "MultiIndex":
        return pandas.MultiIndex.from_arrays(values) if pandas else list(zip(*values))
    if kind == "Index":
        name = restored(value["name"])
        return pandas.Index(values, name=name, tupleize_cols=False) if pandas else list(values)
    if kind == "Series":
        return pandas.Series(values, restored(value["index"])) if pandas else values
    return getattr(pandas, kind)(*values) if pandas else value["text"]
