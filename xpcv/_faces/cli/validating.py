"""``cv`` and ``fit``: choosing by cross-validation, and the model that results."""

import functools
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.twins import twins_note
from ..._ground import checks
from ..._ground.libraries import to_host
from ..._methods import selection
from ..._methods.classes.classifier import fit_classifier
from ..._methods.classes.rates import classes_note
from ..._methods.classes.validation import cross_validate_classes
from ..._methods.cross_validation import cross_validate
from ..._methods.model.fitting import fit
from ..._methods.result import Columns
from ..._methods.variables.select import select_variables
from ..reader import Dataset
from . import explaining
from .findings import Findings, Plot, Section, figure, heading_of
from .output import fields_of
from .running import Run


class _Tried(NamedTuple):
    """One candidate."""

    error: float
    name: Any
    result: Any
    chosen: int
    options: dict[str, Any]  # that repeat it
    selection: Any


def _try(run: Run, data: Dataset, shared: dict[str, Any], name: Any) -> _Tried:
    options, found = run.options, None
    if options.select is not None:
        found = run.compute(
            select_variables, data.X, data.y, options.select, classify=options.classes, **shared
        )
        if found.keep is None:
            most = min(shared["n_components"] or 20, int(to_host(found.support).sum()))
            shared = shared | {
                "variables": found.support,
                "n_components": shared["n_components"] and most,
            }
        else:
            shared = shared | {"model": "spls", "keep": found.keep}
    result = run.compute(
        cross_validate_classes if options.classes else cross_validate, data.X, data.y, **shared
    )
    errors = to_host(result.error_rate) if options.classes else result._errors.pooled_rmse
    count = len(errors) - 1
    if options.rule != "fixed":
        is_default = (options.rule, options.parsimony) == ("one-se", 1)
        count = (
            result._default_choice()[1]
            if is_default
            else result.select(options.rule, parsimony=options.parsimony)
        )
    return _Tried(float(errors[count]), name, result, count, shared, found)


def _choice_notes(options: Namespace, result: Any, count: int) -> list[str]:
    """One choice only: the user's."""
    most, is_default = result.predictions.shape[0] - 1, options.parsimony == 1
    rule = f"--rule {options.rule}" + ("" if is_default else f", --parsimony {options.parsimony:g}")
    rule = result._default_choice()[0] if is_default and options.rule == "one-se" else rule
    baseline = "the largest class" if options.classes else "the training mean"
    notes = selection.choice_notes(rule, count, result.select("min"), most, baseline)
    return notes + [twins_note(result._twins)] * (result._twins > 0)


def quoted(names: list[str], values: Any) -> str:
    return checks.listing(
        [f"{figure(own)} for {name}" for name, own in zip(names, np.ravel(to_host(values)))], 4
    )


def sample_count(data: Dataset) -> str:
    """Those that count in an error."""
    known = np.asarray(data.y.notna()).reshape(len(data.ids), -1).all(axis=1)
    return checks.counted(
        int(np.sum(known & (True if data.weights is None else data.weights > 0))), "sample"
    )


def prediction_columns(data: Dataset, rows: np.ndarray, predicted: Any) -> Columns:
    """Each sample's id, and for each response what was measured and predicted."""
    measured, names = (
        np.asarray(data.y).reshape(len(data.ids), -1),
        list(getattr(data.y, "columns", [data.y.name])),
    )
    columns: Columns = {"id": [data.ids[row] for row in rows]}
    for name, own, other in zip(names, measured[rows].T, np.reshape(predicted, (len(rows), -1)).T):
        suffix = f" {name}" * (len(names) > 1)
        columns |= {f"measured{suffix}": own, f"predicted{suffix}": other}
    return columns


def _of_regression(best: _Tried, model: Any) -> list[Section]:
    result, count, errors = best.result, best.chosen, best.result._errors
    names = explaining.response_names(result, errors.measured.shape[1])
    predicted = to_host(result.predictions)[count].reshape(errors.measured.shape)
    table = explaining.figures_of_merit(names, errors.measured, predicted, errors.weights, "RMSECV")
    plots = [
        Plot(
            f"Held-out predictions of {name}",
            result,
            "predicted",
            {"n_components": count, "response": own},
        )
        for name, own in explaining.by_response(names)
    ]
    return [Section("How well it predicts", explaining.with_rmsec(table, model), tuple(plots))]


def _of_classes(best: _Tried) -> list[Section]:
    result, count = best.result, best.chosen
    table = explaining.class_table(
        result.classes, result._sizes, result.sensitivity[count], result.specificity[count]
    )
    plots = [Plot("Held-out classes", result, "confusion", {"n_components": count})]
    if count and result.decision_values is not None:
        plots.append(Plot("ROC curves", result, "roc", {"n_components": count}))
    return [Section("How well it predicts", table, tuple(plots))]


def validated(run: Run, data: Dataset, shared: dict[str, Any]) -> Findings:
    options, given = run.options, shared.pop("preprocess", None)
    candidates = given if isinstance(given, dict) else {None: given}
    tried = [
        _try(run, data, shared | {"preprocess": step}, name) for name, step in candidates.items()
    ]
    best = min(tried, key=lambda own: own.error)
    result, count = best.result, best.chosen

    @functools.cache
    def model() -> Any:
        own = best.options | {"n_components": count}
        return run.compute(fit_classifier if options.classes else fit, data.X, data.y, **own)

    def sections() -> list[Section]:
        found = _of_classes(best) if options.classes else _of_regression(best, model())
        found += explaining.model_sections(model())
        if best.selection is not None:
            plots = (
                Plot("The search", best.selection, "path"),
                Plot("The chosen variables", best.selection, "bands"),
            )
            found.append(Section("The choice of variables", plots=plots))
        curve = Plot("Error by number of components", result, "error", {"n_components": count})
        return [*found, Section("The number of components", result._columns(), (curve,), count)]

    def predictions() -> Columns:
        rows, own = to_host(result.rows), to_host(result.predictions)[count]
        columns = prediction_columns(data, rows, result.classes[own] if options.classes else own)
        return columns | {"fold": to_host(result.folds) + 1}

    notes, cautions = _choice_notes(options, result, count), []
    extra: dict[str, Any] = {"ids": data.ids, "n_components": count}
    if options.classes:
        notes = classes_note(result.classes, result._sizes) + notes
        error = f"an error rate of {figure(100 * result.error_rate[count])}%"
        extra["auc"] = None if result.decision_values is None else result.auc
    else:
        names = explaining.response_names(result, result._errors.measured.shape[1])
        error = f"an RMSECV of {quoted(names, result.rmse[count])}"
    if len(tried) > 1:
        others = checks.listing([f"{own.name} {figure(own.error)}" for own in tried])
        notes.append(f"Preprocessing: {best.name}. The candidates' errors were {others}.")
        extra["preprocess"] = best.name
    if best.selection is not None:
        support = to_host(best.selection.support)
        notes.append(f"Variables: {support.sum():,} of {len(support):,}.")
        extra["variables"] = best.selection.variables
    is_optimistic = len(tried) > 1 or best.selection is not None
    if is_optimistic:
        cautions.append(
            "This error is optimistic, as the same folds chose the variables or the preprocessing. "
            "For an honest one, run xpcv rdcv with the same options."
        )
    answer = (
        f"{'Do not quote the optimistic' if is_optimistic else 'Quote'} "
        f"{error.removeprefix('an ') if is_optimistic else error}, at "
        f"{checks.counted(count, 'component')}, from cross-validation of {sample_count(data)}."
    )
    found = Findings(
        answer,
        heading_of(result),
        result._columns(),
        notes,
        fields_of(result) | extra,
        count,
        cautions,
    )
    found.sections, found.predictions, found.model = sections, predictions, model
    return found
