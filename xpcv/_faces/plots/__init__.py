"""Figures of results, drawn with Matplotlib."""

import inspect
from collections.abc import Callable
from typing import Any

from ..._ground import checks
from . import models, nested, procrustes, validation

# For each type of result, its kinds of figure. The first is the default.
KINDS: dict[str, dict[str, Callable[..., Any]]] = {
    "CrossValidation": {"error": validation.error, "predicted": validation.predicted},
    "ClassValidation": {"error": validation.class_error, "confusion": validation.confusion},
    "PCACrossValidation": {"press": validation.press, "statistic": validation.statistic},
    "PermutationTest": {"null": validation.null},
    "PreprocessingSearch": {"ranking": validation.ranking, "error": validation.candidates},
    "Evaluation": {"error": validation.test_error},
    "RepeatedDoubleCV": {
        "frequencies": nested.frequencies,
        "sep": nested.sep,
        "density": nested.density,
        "rows": nested.rows,
        "predicted": nested.predicted,
    },
    "RepeatedDoubleClassCV": {
        "frequencies": nested.frequencies,
        "error": nested.class_error,
        "confusion": nested.confusion,
    },
    "Comparison": {"box": nested.comparison},
    "PVSet": {"spectra": procrustes.spectra, "heatmap": procrustes.heatmap, "box": procrustes.box},
    "Model": {
        "coefficients": models.coefficients,
        "vip": models.vip,
        "loadings": models.loadings,
        "scores": models.scores,
        "variance": models.variance,
    },
    "Classifier": {"coefficients": models.class_coefficients},
    "Jackknife": {"coefficients": models.jackknife},
    "Distances": {"distances": models.distances},
    "Outliers": {"distances": models.outliers},
    "Interval": {"interval": models.interval},
    "CVPlus": {"residuals": models.residuals},
}


def kinds_of(result: Any) -> list[str]:
    """The kinds that this result has something to show for."""
    lacking: tuple[str, ...] = ()
    if getattr(result, "y_loadings", True) is None:
        lacking = ("coefficients", "vip")
    elif getattr(result, "D", True) is None:
        lacking = ("heatmap", "box")
    elif getattr(result, "statistic", True) is None:
        lacking = ("statistic",)
    return [kind for kind in KINDS[type(result).__name__] if kind not in lacking]


def draw(result: Any, kind: str | None, ax: Any, **options: Any) -> Any:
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
    return ax
