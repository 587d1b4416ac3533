"""``rdcv`` and ``permute``: what honest errors and p-values say."""

from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._methods.result import Columns, figure
from ..pages.findings import Findings, Plot, Section, heading_of
from ..pages.nested import nested_sections
from ..pages.summary import error_of, summary_of
from ..reader import Dataset
from .output import fields_of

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


def nested(result: Any, data: Dataset) -> Findings:
    count, every = result.model.n_components, np.arange(len(data.ids))
    classes = hasattr(result, "classes")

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
    findings.summary = lambda: summary_of(result.model, result)
    findings.sections, findings.predictions, findings.model = (
        lambda: nested_sections(result, data.X),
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
