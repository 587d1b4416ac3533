"""A model as plain data, and back. Only the parts in ``KEYS``, and xpcv's steps, can be made."""

import contextlib
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._ground.backend import Backend
from .._ground.libraries import to_host
from .._ground.storage import SAVED
from .._inputs.inputs import Labels
from .._inputs.labelled import AxisLabels
from .._preprocess import Chain, flattened
from .._preprocess.registry import BY_TAG, STEPS
from . import archive, shapes
from .keys import KEYS

_AXES = ("rows", "variables", "responses")


def _label(value: Any) -> Any:
    """Labels of other types, such as dates, become text."""
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufU" else value
    if isinstance(value, tuple):
        return [_label(item) for item in value]
    is_plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain or value is None else str(value)


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        raise ValueError("a label is not a plain value")
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _axis(labels: Any) -> Any:
    if labels is None:
        return None
    is_time = getattr(getattr(labels, "dtype", None), "kind", None) in ("m", "M")
    is_text = is_time or isinstance(labels, tuple)
    names = [] if is_text else [_label(name) for name in getattr(labels, "names", ())]
    return {"values": [_label(label) for label in labels], "names": names, "as_text": is_text}


def _restored_axis(saved: Any) -> Any:
    if saved is None:
        return None
    values, names = (
        [_hashable(label) for label in saved["values"]],
        list(map(_hashable, saved["names"])),
    )
    if saved["as_text"]:
        return tuple(values)
    # Only an index carries the names of axes. For one name it is not worth importing pandas.
    if len(names) > 1:
        with contextlib.suppress(ImportError):
            return importlib.import_module("pandas").MultiIndex.from_tuples(values, names=names)
        return values
    pandas = sys.modules.get("pandas")
    return pandas.Index(values, name=names[0], tupleize_cols=False) if names and pandas else values


class _Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def _array(self, value: np.ndarray, where: str) -> Any:
        if value.dtype.kind in "biufU":
            self.arrays[f"{where}.npy"] = value
            return {"type": "array", "file": f"{where}.npy"}
        labels = [_label(item) for item in value.tolist()]
        if any(_hashable(label) != given for label, given in zip(labels, value.tolist())):
            raise TypeError(
                f"The classes have labels of type {type(value[0]).__name__}, which a model file "
                "cannot hold; fit with text or numbers."
            )
        return {"type": "objects", "values": labels}

    def _part(self, tag: str, fields: dict[str, Any], where: str) -> dict[str, Any]:
        saved = {key: self(value, f"{where}/{key}".lstrip("/")) for key, value in fields.items()}
        return {"type": tag} | saved

    def __call__(self, value: Any, where: str) -> Any:
        for tag, keys in KEYS.items():
            if type(value) is SAVED.get(tag):
                fields = {key: getattr(value, attribute) for key, attribute in keys.items()}
                return self._part(tag, fields, where)
        if type(value) in STEPS:
            return self._part(value._tag, value._saved(), where)
        if isinstance(value, Chain):
            return {"type": "chain", "steps": self(value.steps, where)}
        if isinstance(value, AxisLabels):
            return _axis(value.labels)
        if isinstance(value, Labels):
            return {"type": "labels"} | {key: _axis(getattr(value, key)) for key in _AXES}
        if isinstance(value, Backend):  # Its memory and threads belong to the machine.
            return {"type": "backend", "dtype": value.dtype}
        if isinstance(value, tuple):
            return [self(item, f"{where}/{i}") for i, item in enumerate(value)]
        if value is None or isinstance(value, str | int | float | np.generic):
            return _label(value)
        return self._array(to_host(value), where)


def _decode(saved: Any, array: Callable[[str], np.ndarray]) -> Any:
    if isinstance(saved, list):
        return tuple(_decode(item, array) for item in saved)
    if not isinstance(saved, dict):
        return saved
    if "as_text" in saved:
        return _restored_axis(saved)
    tag = saved["type"]
    if tag == "array":
        return array(saved["file"])
    if tag == "objects":
        return np.fromiter(map(_hashable, saved["values"]), object, len(saved["values"]))
    if tag == "labels":
        return Labels(*(_restored_axis(saved[key]) for key in _AXES))
    if tag == "backend":
        return Backend(dtype=saved["dtype"])
    if tag == "chain":
        return Chain(*_decode(saved["steps"], array))
    if tag not in KEYS and tag not in BY_TAG:
        raise ValueError(f"it has a part of the unknown type {tag!r}")
    fields = {key: _decode(value, array) for key, value in saved.items() if key != "type"}
    if tag in BY_TAG:
        return BY_TAG[tag]._restored(fields)
    make = getattr(SAVED[tag], "_restored", SAVED[tag])
    return shapes.checked(tag, make(**{KEYS[tag][key]: value for key, value in fields.items()}))


def require_saveable(preprocess: Any) -> None:
    for step in () if preprocess is None else flattened(preprocess):
        if type(step) not in STEPS:
            raise TypeError(
                f"preprocess has {step!r}, which is code, and a model file holds none; use the "
                "steps of xpcv.preprocess, or store the model with pickle."
            )


def write(path: Any, steps: list[Any], without_rows: Callable[[], Any]) -> None:
    """The model that ``without_rows`` gives. Its path and ``steps`` are checked before that
    work."""
    archive.require_replaceable(path := archive.as_path(path))
    for step in steps:
        require_saveable(step)
    encode = _Encoder()
    archive.write(path, encode(without_rows(), ""), encode.arrays)


def read(path: Any, types: tuple[type, ...]) -> Any:
    def build(saved: Any, array: Callable[[str], np.ndarray]) -> Any:
        if not isinstance(model := _decode(saved, array), types):
            raise ValueError("it holds no model")
        return model

    return archive.read(archive.as_path(path), build)
