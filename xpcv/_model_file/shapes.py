"""Checking that the parts of a loaded model fit together, before any is used."""

import math
from typing import Any

import numpy as np

from .._batch.local.search import DISTANCES
from .._engine.kinds import KINDS
from .._ground.alerts import DataWarning, muted
from .._ground.storage import SAVED
from .._preprocess import flattened
from .._preprocess.axis import Axis
from .._preprocess.registry import STEPS

# The axes of each array: n rows, p variables, A components (B is A + 1), G sets of s responses
# (r in all), C classes, D counts that were screened, and any k.
# With "?" it may be absent, and with "!" it may hold NaN.
_CALIBRATION = {
    "latent.x_factor": "p",
    "latent.y_mean": "r",
    "latent.weights": "GAp",
    "latent.rotations": "GAp",
    "latent.loadings": "GAp",
    "latent.y_loadings": "GAs",
    "latent.gappy_lengths": "GA?",
    "y_squares": "Br",
    "y_importance": "r",
    "row_q": "nGB?!",
    "row_weights": "n?",
    "row_scores": "nGA?",
    "column_squares": "p?",
    "offset": "p?",
    "residuals.factors": "AGkp?",
    "held_out.variance": "Br?",
    "held_out.residuals": "Bnr?!",
    "held_out.freedom": "Br?",
    "held_out.scores": "nGA?!",
    **{f"held_out.trend.{name}": "Br?" for name in ("centre", "slope", "low", "high", "clarity")},
    **{
        f"{rows}{distance}.{moment}": "GB" + "?" * bool(rows)
        for rows in ("", "held_out.")
        for distance in "qh"
        for moment in ("mean", "relative_variance")
    },
    "screening.residuals": "Dnr?!",
    "screening.q": "DnG?!",
    "screening.leverage": "DnG?!",
    "screening.measured": "nr?",
    "screening.counted": "n?",
    "screening.classes": "n?",
}
_MODEL = {
    "x_mean": "p",
    "groups": "n?",
    "_measured": "nr?!",
    "_schema.origin": "p",
    "_schema.in_model": "p?",
    **{f"_calibration.{path}": axes for path, axes in _CALIBRATION.items()},
    "_training.source": "Kp?",
    "_training.weights": "K?",
    "_orthogonal.weights": "2Ap?",
    "_orthogonal.loadings": "2Ap?",
    "_orthogonal.squares": "2A?",
    "_orthogonal.correlations": "Ap?",
}
_ADJUSTMENT = {"errors": "Br", "origin": "p", "places": "md", "span": "2r"}
_CLASSIFIER = {
    "coef": "pC",
    "intercept": "C",
    "class_counts": "C?",
    "_level": "C",
    "_slopes": "AC?",
    "_codes": "n?",
    "_schema.origin": "p",
}
_LOCAL = {
    "folds": "n",
    "groups": "n?",
    "_schema.origin": "p",
    **{f"_library.{name}": "p" for name in ("factor", "level")},
    **{f"_library.{name}": "n" for name in ("rest_norms", "per_spread")},
    "_library.basis": "pd",
    "_library.leading": "nd",
    "_library.rest": "np",
    "_grid.n_scores": "N",
    "_grid.k": "K",
    "_grid.h": "H!",
}
_TUNED = {
    "y": "nr",
    "errors": "NKHB",
    "rotations": "ap",
    "scores": "na",
    "interval": "2",
    "limits": "2",
    **dict.fromkeys(("weights", "shares"), "n"),
    **dict.fromkeys(("predictions", "ratios"), "n!"),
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


def _check_schema(schema: Any, sizes: dict[str, int]) -> None:
    _require(math.prod(schema.sample_shape) == sizes["p"], "sample shape")
    for stage in (schema, schema.raw or schema):
        names = stage.labels.variables
        _require(names is None or len(names) == math.prod(stage.sample_shape), "list of variables")
    _check_arrays(schema, {"remainder": "p?"}, sizes)
    _require((schema.step is None) == (schema.raw is None), "preprocessing")
    raw = schema.raw or schema
    axis = Axis(raw.labels.variables, math.prod(raw.sample_shape))
    for step in () if schema.step is None else flattened(schema.step):
        _require(type(step) in STEPS, "preprocessing")
        step._require_width(axis.size)
        with muted(DataWarning):
            axis = step._axis_after(axis)
    _require(axis.size == sizes["p"], "preprocessing")


def checked(tag: str, part: Any) -> Any:
    if tag in ("model", "classifier"):
        _require(part.model in KINDS, "kind of model")
        count = part.n_components
        (_check_model if tag == "model" else _check_classifier)(
            part, {"A": count, "B": count + 1, "2": 2}
        )
    if tag == "local model":
        _check_local(part)
    return part


def _check_local(model: Any) -> None:
    grid, classes, sizes = model._grid, model.classes, {"2": 2}
    _check_arrays(model, _LOCAL, sizes)
    _check_schema(model._schema, sizes)
    low, high = grid.average or (1, 1)
    is_sound = grid.distance in DISTANCES and (grid.k > 0).all() and not (grid.h <= 0).any()
    _require(is_sound and 1 <= low <= high <= grid.components and model._tuned, "grid")
    sizes |= {"r": 1 if classes is None else len(classes), "B": grid.shape[3]}
    for tuned in model._tuned:
        _check_arrays(tuned, _TUNED, dict(sizes))
        _require(
            all(0 <= at < size for at, size in zip(tuned.choice, grid.shape, strict=True)), "choice"
        )
        _require(len(tuned.rotations) == grid.n_scores[tuned.choice[0]], "neighbours' space")


def _check_classifier(classifier: Any, sizes: dict[str, int]) -> None:
    _check_arrays(classifier, _CLASSIFIER, sizes := sizes | {"C": len(classifier.classes)})
    _check_schema(classifier._schema, sizes)
    if classifier._regression is not None:
        _check_model(classifier._regression, sizes | {"r": sizes["C"]})


def _check_model(model: Any, sizes: dict[str, int]) -> None:
    count = sizes["A"]
    _require(type(model) is SAVED["model"] and model.n_components == count, "number of components")
    _check_arrays(model, _MODEL, sizes)
    _check_schema(model._schema, sizes)
    _require(sizes["G"] * sizes["s"] == sizes["r"], "number of responses")
    for name in ("scores", "loadings", "weights", "rotations"):
        size = sizes.get("n", len(model.scores)) if name == "scores" else sizes["p"]
        _require(getattr(model, name).shape[:2] == (size, count), name)
    for adjustment in model._adjustments:
        _check_arrays(adjustment, _ADJUSTMENT, dict(sizes))
        _require(adjustment.samples >= 3 and type(adjustment.description) is str, "adjustment")
    calibration, rows = model._calibration, model._schema.labels.rows
    _require(rows is None or len(rows) == len(model.scores), "list of rows")
    _require(
        calibration.rows > 0 and calibration.rows_per_sample > 0 and calibration.eps > 0, "size"
    )
    if calibration.core is not None:
        of_core = calibration.core.latent.count
        _require(of_core >= count, "model without outliers")
        _check_arrays(
            calibration.core,
            _CALIBRATION | {"offset": "p"},
            sizes | {"A": of_core, "B": of_core + 1},
        )
    if calibration.screening is not None:
        _require(max(count, calibration.screening.count) < sizes["D"], "screening")
    _require((calibration.residuals is None) == (model._schema.in_model is None), "account of gaps")
