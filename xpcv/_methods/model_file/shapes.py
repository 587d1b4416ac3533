"""Checking that the parts of a loaded model fit together, before any is used."""

import math
from typing import Any

import numpy as np

from ..._engine.kinds import KINDS
from ..._ground.steps import MSC, SNV, SavitzkyGolay, flattened
from ..classes.classifier import Classifier
from ..model.model import Model
from ..new_rows import Schema

# The axes of each array: n rows, p variables, A components (B is A + 1), G sets of s responses
# (r in all), C classes, and any k. With "?" it may be absent, and with "!" it may hold NaN.
_MODEL = {
    "x_mean": "p",
    "_measured": "nr?!",
    "_schema.origin": "p",
    "_schema.in_model": "p?",
    "_calibration.latent.x_factor": "p",
    "_calibration.latent.y_mean": "r",
    "_calibration.latent.weights": "GAp",
    "_calibration.latent.rotations": "GAp",
    "_calibration.latent.loadings": "GAp",
    "_calibration.latent.y_loadings": "GAs",
    "_calibration.latent.gappy_lengths": "GA?",
    "_calibration.y_squares": "Br",
    "_calibration.y_importance": "r",
    "_calibration.row_q": "nGB?!",
    "_calibration.row_weights": "n?",
    "_calibration.row_scores": "nGA?",
    "_calibration.column_squares": "p?",
    "_calibration.residuals.factors": "AGkp?",
    "_calibration.held_out.variance": "Br?",
    "_calibration.held_out.residuals": "Bnr?!",
    **{
        f"_calibration.{rows}{distance}.{moment}": "GB" + "?" * bool(rows)
        for rows in ("", "held_out.")
        for distance in "qh"
        for moment in ("mean", "relative_variance")
    },
    "_training.source": "Kp?",
    "_training.weights": "K?",
    "_orthogonal.weights": "2Ap?",
    "_orthogonal.loadings": "2Ap?",
    "_orthogonal.squares": "2A?",
    "_orthogonal.correlations": "Ap?",
}
_CLASSIFIER = {
    "coef": "pC",
    "intercept": "C",
    "class_counts": "C?",
    "_level": "C",
    "_slopes": "AC?",
    "_codes": "n?",
    "_schema.origin": "p",
}


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what.replace('_', ' ').strip()} does not fit the rest")


def _check_arrays(owner: Any, table: dict[str, str], sizes: dict[str, int]) -> None:
    for path, axes in table.items():
        value = owner
        for name in path.split("."):
            value = None if value is None else getattr(value, name)
        if value is None and "?" in axes:
            continue
        letters = axes.rstrip("?!")
        _require(isinstance(value, np.ndarray) and value.dtype.kind in "biuf", path)
        _require(value.shape == tuple(map(sizes.setdefault, letters, value.shape)), path)
        _require(value.ndim == len(letters) and ("!" in axes or not np.isnan(value).any()), path)


def _check_schema(schema: Schema, sizes: dict[str, int]) -> None:
    _require(math.prod(schema.sample_shape) == sizes["p"], "sample shape")
    for own in (schema, schema.raw or schema):
        names = own.labels.variables
        _require(names is None or len(names) == math.prod(own.sample_shape), "list of variables")
    _require((schema.step is None) == (schema.raw is None), "preprocessing")
    for step in () if schema.step is None else flattened(schema.step):
        _require(type(step) in (SNV, MSC, SavitzkyGolay), "preprocessing")
        _require(getattr(step, "reference_", schema.origin).shape == (sizes["p"],), "reference")


def check(model: Any) -> None:
    _require(type(model) in (Model, Classifier) and model.model in KINDS, "kind of model")
    count = model.n_components
    sizes = {"A": count, "B": count + 1, "2": 2}
    if isinstance(model, Classifier):
        _check_arrays(model, _CLASSIFIER, sizes := sizes | {"C": len(model.classes)})
        _check_schema(model._schema, sizes)
        sizes["r"], model = sizes["C"], model._regression
        if model is None:
            return
    _require(type(model) is Model and model.n_components == count, "number of components")
    _check_arrays(model, _MODEL, sizes)
    _check_schema(model._schema, sizes)
    _require(sizes["G"] * sizes["s"] == sizes["r"], "number of responses")
    for name in ("scores", "loadings", "weights", "rotations"):
        size = sizes.get("n", len(model.scores)) if name == "scores" else sizes["p"]
        _require(getattr(model, name).shape[:2] == (size, count), name)
    calibration, rows = model._calibration, model._schema.labels.rows
    _require(rows is None or len(rows) == len(model.scores), "list of rows")
    _require(
        calibration.rows > 0 and calibration.rows_per_sample > 0 and calibration.eps > 0, "size"
    )
    _require((calibration.residuals is None) == (model._schema.in_model is None), "account of gaps")
