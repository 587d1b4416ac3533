"""Figures of results, drawn with Matplotlib."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ..._ground import checks
from ..._inputs.responses import response_column
from . import (
    checking,
    local,
    models,
    nested,
    procrustes,
    recipes,
    rows,
    scores,
    selection,
    validation,
)
from .parts import tidy


def _of_classifier(function: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(function)
    def draw(classifier: Any, ax: Any, **options: Any) -> None:
        function(classifier._explained, ax, **options)

    return draw


# For each type of result, its kinds of figure. The first is the default.
KINDS: dict[str, dict[str, Callable[..., Any]]] = {
    "CrossValidation": {"error": validation.error, "predicted": validation.predicted},
    "ClassValidation": {
        "error": validation.class_error,
        "confusion": validation.confusion,
        "roc": validation.roc,
    },
    "ClassEvaluation": {"confusion": validation.test_confusion, "roc": validation.test_roc},
    "VariableSelection": {
        "path": selection.path,
        "bands": selection.bands,
        "importance": selection.importance,
    },
    "PCACrossValidation": {"press": validation.press, "statistic": validation.statistic},
    "PermutationTest": {"null": validation.null},
    "PreprocessingSearch": {
        "ranking": recipes.ranking,
        "error": validation.candidates,
        "parts": recipes.parts,
    },
    "Evaluation": {
        "predicted": checking.predicted,
        "control": checking.control,
        "error": validation.test_error,
    },
    "RepeatedDoubleCV": {
        "frequencies": nested.frequencies,
        "sep": nested.sep,
        "density": nested.density,
        "rows": nested.rows,
        "predicted": nested.predicted,
        "variables": selection.frequency,
        "recipes": recipes.nested_ranking,
        "parts": recipes.parts,
    },
    "RepeatedDoubleClassCV": {
        "frequencies": nested.frequencies,
        "error": nested.class_error,
        "confusion": nested.confusion,
        "variables": selection.frequency,
        "recipes": recipes.nested_ranking,
        "parts": recipes.parts,
    },
    "Comparison": {"box": nested.comparison},
    "PVSet": {"spectra": procrustes.spectra, "heatmap": procrustes.heatmap, "box": procrustes.box},
    "Model": {
        "coefficients": models.coefficients,
        "vip": models.vip,
        "loadings": models.loadings,
        "scores": scores.scores,
        "variance": models.variance,
        "s-plot": models.s_plot,
    },
    "Classifier": {
        "coefficients": models.class_coefficients,
        "scores": scores.class_scores,
        "loadings": _of_classifier(models.loadings),
        "vip": _of_classifier(models.vip),
        "variance": _of_classifier(models.variance),
        "s-plot": _of_classifier(models.s_plot),
    },
    "LocalModel": {"grid": local.grid, "predicted": local.predicted},
    "Neighbours": {"distances": local.neighbours},
    "Jackknife": {"coefficients": models.jackknife},
    "Distances": {"distances": rows.distances, "map": local.distance_map},
    "Outliers": {"distances": rows.outliers},
    "Interval": {"interval": rows.interval, "map": local.prediction_map},
    "CVPlus": {"residuals": rows.residuals},
    "ClassCVPlus": {"margins": rows.margins},
}


# Kinds that a result lacks if this field of it is None.
_NEEDS = {
    "y_loadings": ("coefficients", "vip"),
    "_orthogonal": ("s-plot",),
    "_regression": ("scores", "loadings", "vip", "variance", "s-plot"),
    "D": ("heatmap", "box"),
    "statistic": ("statistic",),
    "decision_values": ("roc",),
    "variable_frequency": ("variables",),
    "_checks": ("predicted", "control"),
    "_ranking": ("recipes", "parts"),
}


def kinds_of(result: Any) -> list[str]:
    """The kinds that this result has something to show for."""
    if getattr(result, "_map_shape", ()):
        return ["map"]
    result = next(iter(result._members()), result)
    parts = (result, getattr(result, "_regression", None))
    lacking = [
        kind
        for name, kinds in _NEEDS.items()
        if any(getattr(part, name, True) is None for part in parts)
        for kind in kinds
    ]
    return [kind for kind in KINDS[type(result).__name__] if kind not in (*lacking, "map")]


def draw(result: Any, kind: str | None, ax: Any, **options: Any) -> Any:
    if members := result._members():
        labels = getattr(result, "_labels", None) or result._schema.labels
        result = members[response_column(options.pop("response", None), len(members), labels) or 0]
    kinds = kinds_of(result)
    kind = kinds[0] if kind is None else checks.choice("kind", kind, kinds)
    function = KINDS[type(result).__name__][kind]
    allowed = list(inspect.signature(function).parameters)[2:]
    for name in options:
        if name not in allowed:
            takes = f"it takes {', '.join(allowed)}" if allowed else "it takes no options"
            raise TypeError(f"{name} is not an option of kind={kind!r}; {takes}.")
    if ax is None:
        from matplotlib import pyplot

        panels = 2 if options.get("source") is not None else 1
        size = (6.4 if panels == 1 else 10, 4.2)
        ax = pyplot.subplots(1, panels, figsize=size, layout="constrained", sharey=True)[1]
    function(result, ax, **options)
    tidy(ax)
    return ax
