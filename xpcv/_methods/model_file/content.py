"""A model as plain data, and back. Only the classes that are listed here can be made."""

import contextlib
import dataclasses
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._ground.backend import Backend
from ..._ground.inputs import Labels
from ..._ground.labelled import labels_of
from ..._ground.libraries import to_host
from ..._ground.steps import MSC, SNV, Chain, SavitzkyGolay
from ..classes.classifier import Classifier
from ..model.calibration import Calibration
from ..model.distances import Spread
from ..model.gappy_rows import Residuals
from ..model.held_out import HeldOut
from ..model.impute import TrainingRows
from ..model.latent import Latent
from ..model.model import Model
from ..model.orthogonal import Orthogonal
from ..model.screening import Screening
from ..model.separate import SeparateModels
from ..model.widths import Trend
from ..new_rows import Schema
from . import shapes

# These names, and those of the fields less any leading underscore, are the format.
PARTS: dict[str, type] = {
    "model": Model,
    "classifier": Classifier,
    "schema": Schema,
    "calibration": Calibration,
    "latent": Latent,
    "spread": Spread,
    "held out": HeldOut,
    "trend": Trend,
    "screening": Screening,
    "residuals": Residuals,
    "training rows": TrainingRows,
    "orthogonal": Orthogonal,
    "snv": SNV,
    "savitzky-golay": SavitzkyGolay,
}
_NAMES = {cls: name for name, cls in PARTS.items()}


def _label(value: Any) -> Any:
    """Labels of other types, such as dates, become text."""
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind in "biufU" else value
    if isinstance(value, tuple):
        return [_label(own) for own in value]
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
    names = [] if is_text else [_label(own) for own in getattr(labels, "names", ())]
    return {"values": [_label(own) for own in labels], "names": names, "as_text": is_text}


def _restored_axis(saved: Any) -> Any:
    if saved is None:
        return None
    values, names = (
        [_hashable(own) for own in saved["values"]],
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


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def _array(self, value: np.ndarray, where: str) -> Any:
        if value.dtype.kind in "biufU":
            self.arrays[f"{where}.npy"] = value
            return {"type": "array", "file": f"{where}.npy"}
        labels = [_label(own) for own in value.tolist()]
        if any(_hashable(own) != given for own, given in zip(labels, value.tolist())):
            raise TypeError(
                f"The classes have labels of type {type(value[0]).__name__}, which a model file "
                "cannot hold; fit with text or numbers."
            )
        return {"type": "objects", "values": labels}

    def step(self, step: Any, where: str) -> Any:
        if type(step) is Chain:
            steps = [self.step(own, f"{where}/{i}") for i, own in enumerate(step.steps)]
            return {"type": "chain", "steps": steps}
        if type(step) is MSC:
            given = step.reference is not None
            reference = to_host(step.reference if given else vars(step)["reference_"])
            names = labels_of(step.reference)[0] if given else vars(step)["_names"]
            array = self._array(reference.astype(float), f"{where}/reference")
            return {"type": "msc", "reference": array, "variables": _axis(names)}
        if step is not None and type(step) not in (SNV, SavitzkyGolay):
            raise TypeError(
                f"preprocess has {step!r}, which is code, and a model file holds none; use SNV, "
                "MSC, SavitzkyGolay and Chain, or store the model with pickle."
            )
        return self(step, where)

    def __call__(self, value: Any, where: str) -> Any:
        if type(value) in _NAMES:
            out = {"type": _NAMES[type(value)]}
            for field in dataclasses.fields(value):
                name = field.name.lstrip("_")
                encode = self.step if name == "step" else self
                out[name] = encode(getattr(value, field.name), f"{where}/{name}".lstrip("/"))
            return out
        if isinstance(value, SeparateModels):
            return {"type": "separate models", "models": self(value.models, "models")}
        if isinstance(value, Labels):
            return {"type": "labels"} | {name: _axis(own) for name, own in vars(value).items()}
        if isinstance(value, Backend):  # Its memory and threads belong to the machine.
            return {"type": "backend", "dtype": value.dtype}
        if isinstance(value, tuple):
            return [self(own, f"{where}/{i}") for i, own in enumerate(value)]
        if value is None or isinstance(value, str | int | float | np.generic):
            return _label(value)
        return self._array(to_host(value), where)


def decode(saved: Any, array: Callable[[str], np.ndarray]) -> Any:
    if isinstance(saved, list):
        return tuple(decode(own, array) for own in saved)
    if not isinstance(saved, dict):
        return saved
    kind = saved["type"]
    if kind == "array":
        return array(saved["file"])
    if kind == "objects":
        return np.fromiter(map(_hashable, saved["values"]), object, len(saved["values"]))
    if kind == "labels":
        return Labels(*(_restored_axis(saved[name]) for name in ("rows", "variables", "responses")))
    if kind == "separate models":
        return SeparateModels.of([shapes.checked(own) for own in decode(saved["models"], array)])
    if kind == "backend":
        return Backend(dtype=saved["dtype"])
    if kind == "chain":
        return Chain(*(decode(own, array) for own in saved["steps"]))
    if kind == "msc":
        step, names = MSC(), _restored_axis(saved["variables"])
        vars(step).update(reference_=decode(saved["reference"], array), _names=names)
        return step
    if kind not in PARTS:
        raise ValueError(f"it has a part of the unknown type {kind!r}")
    names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(PARTS[kind])}
    own = {names[name]: decode(value, array) for name, value in saved.items() if name != "type"}
    return PARTS[kind](**own)
