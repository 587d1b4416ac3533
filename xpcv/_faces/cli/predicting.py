"""``predict``: a saved model on a new table."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._methods.classes.classifier import Classifier
from ..._methods.result import Columns
from ..reader import Dataset
from ..reader.samples import label_key
from . import explaining
from .findings import Findings, Plot, Section, figure
from .validating import quoted


def expectations(model: Any, options: Namespace) -> dict[str, Any]:
    """What the reader must know of the model."""
    schema, is_classifier = model._schema.raw or model._schema, isinstance(model, Classifier)
    names = [model._response] if is_classifier else schema.labels.responses
    has_y = is_classifier or model.y_loadings is not None
    names = [str(own) for own in (["y"] if names is None else names) if own is not None and has_y]
    variables = schema.labels.variables
    return {
        "y": options.y or names,
        "classes": is_classifier,
        "needs_y": bool(options.y or options.y_file or options.y_sheet),
        "y_is_optional": True,
        "variables": None if variables is None or len(schema.sample_shape) > 1 else list(variables),
        "missing": None if model._schema.in_model is None else "skip",
        # Labels that the model tells apart must not be taken for one.
        "exact_labels": options.exact_labels
        or (
            is_classifier
            and len({label_key(str(own)) for own in model.classes}) < len(model.classes)
        ),
    }


def _rows_for(model: Any, data: Dataset) -> Any:
    """The reader has matched the columns, whose labels may be spelt otherwise than the model's."""
    schema = model._schema.raw or model._schema
    if not hasattr(data.X, "columns") or data.X.shape[1] != np.prod(schema.sample_shape):
        return data.X
    names = schema.labels.variables
    return (
        data.X
        if names is None
        else data.X.set_axis(list(names) if isinstance(names, tuple) else names, axis=1)
    )


def _known(data: Dataset) -> np.ndarray:
    """The rows that have every response."""
    if data.y is None:
        return np.zeros(len(data.ids), bool)
    return np.ravel(np.asarray(data.y.notna()).reshape(len(data.ids), -1).all(axis=1))


def _flags(model: Any, X: Any, count: int) -> tuple[np.ndarray, list[Plot]]:
    """Rows past either 99% limit of a model with no intervals."""
    distances = model.distances(X, 0.99)
    outside = to_host(distances.outside)[count]
    plots = [Plot("Distances from the model", distances, "distances")] * bool(count)
    return np.ravel(outside.reshape(len(outside), -1).any(axis=1)), plots


def _of_regression(
    model: Any, X: Any, data: Dataset, level: float
) -> tuple[Columns, dict[str, Any], str, list[Section]]:
    interval, known = model.prediction_interval(X, level=level), _known(data)
    found = {name: to_host(getattr(interval, name)) for name in ("prediction", "low", "high")}
    predicted = found["prediction"].reshape(len(known), -1)
    names = explaining.response_names(model, predicted.shape[1])
    columns: Columns = {}
    for j, name in enumerate(names):
        suffix = f" {name}" * (len(names) > 1)
        columns |= {key + suffix: own.reshape(predicted.shape)[:, j] for key, own in found.items()}
    columns["outside"] = to_host(interval.outside)
    fields: dict[str, Any] = {
        "predictions": found["prediction"],
        "low": found["low"],
        "high": found["high"],
    }
    fields |= {"outside": columns["outside"], "level": level, "responses": names, "rmsep": None}
    plots = [
        Plot(f"Predictions of {name}", interval, "interval", {"response": own})
        for name, own in explaining.by_response(names)
    ]
    if not known.any():
        return columns, fields, "", [Section("The predictions", plots=tuple(plots))]
    measured = np.asarray(data.y, float).reshape(len(known), -1)
    if measured.shape != predicted.shape:
        raise ValueError(
            f"--y names {checks.counted(measured.shape[1], 'response')}, but the model has "
            f"{checks.listing(names)}; name one column for each, in that order."
        )
    columns |= {
        "measured" + f" {name}" * (len(names) > 1): own for name, own in zip(names, measured.T)
    }
    merit = explaining.figures_of_merit(names, measured, predicted, 1.0 * known, "RMSEP")
    fields |= {
        key.lower(): merit[key] if len(names) > 1 else merit[key][0] for key in ("RMSEP", "bias")
    }
    if known.all():
        plots = [
            own._replace(
                options=own.options | {"y": measured if len(names) > 1 else measured[:, 0]}
            )
            for own in plots
        ]
    error = f"an RMSEP of {quoted(names, merit['RMSEP'])}"
    return columns, fields, error, [Section("The test error", merit, tuple(plots))]


def _of_classes(
    model: Any, X: Any, data: Dataset
) -> tuple[Columns, dict[str, Any], str, list[Section]]:
    labels, values, known = model.predict(X), to_host(model.decision_function(X)), _known(data)
    outside, plots = (
        (None, []) if model._regression is None else _flags(model, X, model.n_components)
    )
    columns: Columns = {"prediction": labels} | ({} if outside is None else {"outside": outside})
    columns |= {f"value {name}": own for name, own in zip(model.classes.tolist(), values.T)}
    fields = {"predictions": labels, "low": None, "high": None, "outside": outside}
    fields |= {"classes": model.classes, "decision_values": values, "error_rate": None}
    sections = [Section("The samples", plots=tuple(plots))] * bool(plots)
    if not known.any():
        return columns, fields, "", sections
    columns["measured"] = np.asarray(data.y)
    names = {key(str(own)): own for key in (label_key, str) for own in model.classes.tolist()}
    truth = [names.get(own, names.get(label_key(own))) for own in np.asarray(data.y)[known]]
    # A class that the model never saw is predicted all the same, and counts as an error.
    rate = float(np.mean([own != given for own, given in zip(labels[known].tolist(), truth)]))
    fields["error_rate"] = rate
    known[known] = [own is not None for own in truth]
    if known.any():
        test = model.evaluate(X[known], [own for own in truth if own is not None])
        table = explaining.class_table(
            test.classes, test._columns()["rows"], test.sensitivity, test.specificity
        )
        sections.insert(0, Section("The test error", table, (Plot("Classes", test, "confusion"),)))
        fields |= {
            "sensitivity": test.sensitivity,
            "specificity": test.specificity,
            "auc": test.auc,
        }
    return columns, fields, f"an error rate of {figure(100 * rate)}%", sections


def _of_components(model: Any, X: Any) -> tuple[Columns, dict[str, Any], str, list[Section]]:
    scores, (outside, plots) = to_host(model.transform(X)), _flags(model, X, model.n_components)
    columns = {f"score {a}": own for a, own in enumerate(scores.T, 1)} | {"outside": outside}
    return (
        columns,
        {"scores": scores, "outside": outside},
        "",
        [Section("The samples", plots=tuple(plots))],
    )


def predicted(model: Any, data: Dataset, level: float) -> Findings:
    X, count = _rows_for(model, data), checks.counted(model.n_components, "component")
    if isinstance(model, Classifier):
        columns, fields, error, sections = _of_classes(model, X, data)
    elif model.y_loadings is None:
        columns, fields, error, sections = _of_components(model, X)
    else:
        columns, fields, error, sections = _of_regression(model, X, data, level)
    columns, samples = {"id": data.ids} | columns, checks.counted(len(data.ids), "sample")
    answer = (
        f"The model of {count} was applied to {samples}, with no reference values to test it by."
    )
    if error:
        tested = checks.counted(int(_known(data).sum()), "test sample")
        answer = f"Quote {error}, at {count}, from {tested}."
    cautions = []
    if fields["outside"] is not None and fields["outside"].any():
        names = [name for name, flag in zip(data.ids, fields["outside"]) if flag]
        cautions.append(
            f"Not to be trusted, being unlike the calibration: {len(names):,} of {samples} "
            f"({checks.listing(names)})."
        )
    heading = (
        f"Predictions with {100 * level:.4g}% intervals" if "level" in fields else "Predictions"
    )
    json = {"ids": data.ids, **fields, "n_components": model.n_components}
    found = Findings(answer, heading, columns, [], json, None, cautions)
    found.sections = lambda: [*sections, Section(heading, columns)]
    return found
