"""The sections of a report that show a fitted model, and how well it predicts."""

from typing import Any

import numpy as np

from ..._ground.libraries import to_host
from ..._methods.classes.classifier import Classifier
from ..._methods.result import Columns
from .findings import Plot, Section

MOST_RESPONSES = 12  # with plots of their own


def response_names(model_or_result: Any, count: int) -> list[str]:
    labels = getattr(model_or_result, "_labels", None) or model_or_result._schema.labels
    return (
        ["y"]
        if labels.responses is None and count == 1
        else [labels.response(j) for j in range(count)]
    )


def by_response(names: list[str]) -> list[tuple[str, Any]]:
    """Each name that gets a plot, with its ``response=``."""
    return [(name, j if len(names) > 1 else None) for j, name in enumerate(names[:MOST_RESPONSES])]


def with_rmsec(columns: Columns, model: Any) -> Columns:
    calibration = model._calibration
    rmsec = np.sqrt(calibration.y_squares[model.n_components] / calibration.rows)
    return {"response": columns["response"], "RMSEC": rmsec} | columns


def class_table(classes: np.ndarray, counts: Any, sensitivity: Any, specificity: Any) -> Columns:
    columns = {"samples": counts, "sensitivity": sensitivity, "specificity": specificity}
    return {"class": classes} | {name: to_host(values) for name, values in columns.items()}


def variance_section(model: Any, chosen: int) -> Section:
    total = to_host(model.explained_variance)
    columns = {
        "components": np.arange(len(total)),
        "explained variance, %": 100 * np.diff(total, prepend=0),
        "in all, %": 100 * total,
    }
    return Section(
        "Explained variance", columns, (Plot("Explained variance", model, "variance"),), chosen
    )


def chosen_variables(model: Any) -> Columns:
    """By name, the most important first."""
    frame = model.variable_frame()
    frame = frame.sort_values(frame.columns[0], ascending=False, kind="stable")
    return {"variable": frame.index.tolist()} | {
        name: values.to_numpy() for name, values in frame.items()
    }


def model_sections(model: Any, X: Any) -> list[Section]:
    """Its spectra, if its rows X are at hand; its variables; and its samples."""
    from .spectra import spectra_section  # It needs Matplotlib.

    return spectra_section(model, X) + _inner_sections(model)


def _inner_sections(model: Any) -> list[Section]:
    is_classifier = isinstance(model, Classifier)
    regression, plots = model._regression if is_classifier else model, []
    if not model.n_components:
        return []
    if is_classifier:
        plots.append(Plot("Coefficients", model, "coefficients"))
    elif model.y_loadings is None:
        plots.append(Plot("Loadings", model, "loadings"))
    else:
        names = response_names(model, len(model._calibration.latent.y_mean))
        plots += [
            Plot(f"Coefficients for {name}", model, "coefficients", {"response": response})
            for name, response in by_response(names)
        ]
    if regression is None:
        return [Section("The model", plots=tuple(plots))]
    if regression.y_loadings is not None:
        plots.append(Plot("Variable importance (VIP)", model, "vip"))
    if regression._orthogonal is not None:
        plots.append(Plot("S-plot", model, "s-plot"))
    samples, flagged = [Plot("Scores", model, "scores")], None
    if regression._calibration.held_out is not None:
        graded = regression.outliers()
        samples.append(Plot("Outliers", graded, "distances"))
        rows = graded.rows("outlier")
        rows = np.concatenate([rows, graded.rows("extreme")])[: max(len(rows), 20)]
        every = graded._columns()["row"]
        flagged = {"sample": [every[row] for row in rows], "grade": graded.grade[rows]}
        flagged["reason"] = graded.reason[rows]
    return [
        Section("The model's variables", plots=tuple(plots)),
        Section("The samples", flagged if flagged and flagged["sample"] else None, tuple(samples)),
    ]
