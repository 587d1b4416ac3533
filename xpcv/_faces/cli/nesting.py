"""``rdcv`` and ``permute``: what honest errors and p-values say."""

from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._methods.classes.rates import class_rates
from ..._methods.result import Columns
from ..reader import Dataset
from . import explaining
from .findings import Findings, Plot, Section, figure, heading_of
from .output import fields_of

_MOST_RECIPES = 12  # in a report
_FIGURES = ("rmse", "rmse_interval", "sep", "q2", "auc", "auc_interval")
_RATES = ("error_rate", "error_interval", "balanced_error_rate", "balanced_error_interval")


def sample_count(result: Any, data: Dataset) -> str:
    """Those that count in an error."""
    counted = np.asarray(data.y.notna()).reshape(len(data.ids), -1).all(axis=1)
    counted = counted & (True if data.weights is None else data.weights > 0)
    if not result.grouped_by:
        return checks.counted(int(counted.sum()), "sample")
    samples = checks.counted(len(np.unique(result.groups[counted])), "sample")
    return f"{samples} in {counted.sum():,} rows"


def prediction_columns(data: Dataset, rows: np.ndarray, predicted: Any) -> Columns:
    """Each sample's id, and for each response what was measured and predicted."""
    measured, names = (
        np.asarray(data.y).reshape(len(data.ids), -1),
        [data.y.name] if data.y.ndim == 1 else list(data.y.columns),
    )
    columns: Columns = {"id": [data.ids[row] for row in rows]}
    for name, truth, other in zip(
        names, measured[rows].T, np.reshape(predicted, (len(rows), -1)).T
    ):
        suffix = f" {name}" * (len(names) > 1)
        columns |= {f"measured{suffix}": truth, f"predicted{suffix}": other}
    return columns


def figures(result: Any) -> dict[str, Any]:
    """What is quoted, for JSON."""
    names = [f"nested_{name}" for name in _FIGURES + _RATES]
    return {name: getattr(result, name) for name in names if hasattr(result, name)}


def about(interval: Any, factor: float = 1, unit: str = "") -> str:
    low, high = (f"{figure(factor * end, 2)}{unit}" for end in interval)
    return f"approximate 95% interval {low} to {high}"


def error_of(result: Any) -> str:
    if hasattr(result, "classes"):
        margin = about(to_host(result.nested_balanced_error_interval), 100, "%")
        rate, guessing = to_host(result.nested_balanced_error_rate), result._guessing
        return (
            f"an error rate of {figure(100 * rate)}%, balanced over the classes ({margin}; "
            f"guessing gives {figure(100 * guessing)}%)"
        )
    errors = np.ravel(to_host(result.nested_rmse))
    names = explaining.response_names(result, len(errors))
    ends = to_host(result.nested_rmse_interval).reshape(2, -1).T
    listed = [
        f"{figure(error)} for {name} ({about(two)})"
        for error, name, two in zip(errors, names, ends)
    ]
    return f"an RMSEP of {checks.listing(listed, 4)}"


def answer(result: Any, data: Dataset, count: int) -> str:
    area = ""
    if getattr(result, "nested_auc", None) is not None:
        low, high = to_host(result.nested_auc_interval)
        area = f" and an AUC of {to_host(result.nested_auc):.2f} ({low:.2f} to {high:.2f})"
    repeats, folds = result.n_optimal.shape
    return (
        f"Quote {error_of(result)}{area}, at {checks.counted(count, 'component')}, from "
        f"{checks.counted(repeats, 'repetition')} of {folds}-fold double cross-validation of "
        f"{sample_count(result, data)}."
    )


def _weights(result: Any, data: Dataset) -> np.ndarray:
    """Of each nested prediction."""
    return np.tile(
        result._listed * (1.0 if data.weights is None else data.weights), result.outer.shape[0]
    )


def _merit(result: Any, data: Dataset) -> Columns:
    measured = np.tile(result._measured, (result.outer.shape[0], 1))
    names = explaining.response_names(result, measured.shape[1])
    predicted = to_host(result.nested_predictions).reshape(measured.shape)
    return explaining.figures_of_merit(names, measured, predicted, _weights(result, data), "RMSEP")


def _of_regression(result: Any, data: Dataset) -> Section:
    table = {name.replace("R²", "Q²"): values for name, values in _merit(result, data).items()}
    plots = [
        Plot(caption.format(name), result, kind, {"response": response})
        for name, response in explaining.by_response(table["response"])
        for kind, caption in (
            ("predicted", "Test-set predictions of {}"),
            ("rows", "Residuals of {}, by sample"),
        )
    ]
    return Section("How well it predicts", explaining.with_rmsec(table, result.model), tuple(plots))


def _of_classes(result: Any, data: Dataset) -> Section:
    truth, predicted = (
        np.tile(result._truth, result.outer.shape[0]),
        to_host(result.nested_predictions),
    )
    rates = class_rates(truth, predicted.ravel(), _weights(result, data), len(result.classes))
    table = explaining.class_table(result.classes, result._sizes, *rates[2:])
    return Section(
        "How well it predicts",
        table,
        (Plot("Test-set classes, over all repetitions", result, "confusion"),),
    )


def how_well(result: Any, data: Dataset) -> Section:
    return (_of_classes if hasattr(result, "classes") else _of_regression)(result, data)


def _choice_of_preprocessing(result: Any) -> Section:
    shares, errors = result.preprocess_frequency, result.preprocess_errors or {}
    names = [
        name
        for rank, name in enumerate(errors or shares)
        if rank < _MOST_RECIPES or name == result.preprocess_final
    ]
    table: Columns = {"candidate": names, "chosen, %": [100 * shares[name] for name in names]}
    table |= {"inner error": [errors[name] for name in names]} if errors else {}
    plots = (Plot("Which parts matter", result, "parts"),) * (len(errors) > 5)
    return Section(
        "The choice of preprocessing", table, plots, names.index(result.preprocess_final)
    )


def nested(result: Any, data: Dataset) -> Findings:
    count, every = result.model.n_components, np.arange(len(data.ids))
    classes = hasattr(result, "classes")

    def sections() -> list[Section]:
        parts = [how_well(result, data)]
        parts += explaining.model_sections(result.model)
        if result.variable_frequency is not None:
            plot = Plot("How often each variable was chosen", result, "variables")
            table = explaining.chosen_variables(result.model)
            parts.append(Section("The choice of variables", table, (plot,)))
        if result.preprocess_frequency is not None:
            parts.append(_choice_of_preprocessing(result))
        plots = (
            Plot("The numbers that were chosen", result, "frequencies"),
            Plot("Error by number of components", result, "error" if classes else "sep"),
        )
        return [*parts, Section("The number of components", result._columns(), plots, count)]

    def predictions() -> Columns:
        """Over the repetitions: the mean, or the commonest class."""
        predicted = to_host(result.nested_predictions)
        if not classes:
            return prediction_columns(data, every, predicted.mean(axis=0))
        votes = np.mean(predicted[..., None] == np.arange(len(result.classes)), axis=0)
        columns = prediction_columns(data, every, result.classes[votes.argmax(axis=1)])
        return columns | {"share of repetitions": votes.max(axis=1)}

    extra = {"ids": data.ids, "n_components": count}
    if result.variable_frequency is not None:
        extra["variables"] = result.model.variables
    if result.preprocess_errors is not None:
        names = ("preprocess_errors", "preprocess_effects", "preprocess_failed")
        extra |= {name: getattr(result, name) for name in names}
    findings = Findings(
        answer(result, data, count),
        heading_of(result),
        result._columns(),
        result._notes() + result._split_notes(),
        fields_of(result) | extra,
        count,
    )
    findings.sections, findings.predictions, findings.model = (
        sections,
        predictions,
        lambda: result.model,
    )
    return findings


def permuted(result: Any, data: Dataset) -> Findings:
    metric = "a Q² of" if result.metric == "q2" else "an accuracy of"
    answer = (
        f"Quote p = {figure(result.pvalue)} for {metric} {figure(result.statistic)}, at "
        f"{checks.counted(result.n_components, 'component')}, from "
        f"{checks.counted(result.null.shape[0], 'permutation')} of {sample_count(result, data)}."
    )
    findings = Findings(
        answer,
        heading_of(result),
        result._columns(),
        result._notes() + result._split_notes(),
        fields_of(result) | {"ids": data.ids},
    )
    plots = (Plot("The real responses among the shuffled ones", result, "null"),)
    findings.sections = lambda: [Section("The permutations", result._columns(), plots)]
    return findings
