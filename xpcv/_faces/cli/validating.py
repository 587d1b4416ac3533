"""``cv`` and ``fit``: choosing by cross-validation, the error to quote, and the model."""

import functools
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.arguments import Options, expected_fits, open_problem
from ..._batch.goals import Classes
from ..._batch.problem import Problem
from ..._engine.kinds import REGRESSIONS
from ..._ground import checks
from ..._ground.libraries import to_host
from ..._methods import selection
from ..._methods.classes.rates import classes_note
from ..._methods.classes.validation import validate_classes
from ..._methods.cross_validation import validate
from ..._methods.nested.loop import Alternatives
from ..._methods.nested.quoting import Quoting
from ..._methods.nested.testing import methods_for
from ..._methods.result import Columns, figure, variables_note
from ..._methods.variables.search import chosen_problem
from ..._methods.variables.select import search_all_rows
from ..._splitting.splits import Splits
from ..pages import explaining
from ..pages.findings import Findings, Plot, Section, heading_of
from ..pages.nested import how_well
from ..pages.summary import error_of, summary_of
from ..reader import Dataset
from . import nesting
from .output import fields_of
from .running import Run

_NAMED = 60  # outliers on the terminal


class _Tried(NamedTuple):
    """One candidate."""

    error: float
    name: Any
    problem: Problem
    result: Any
    chosen: int
    selection: Any


def _try(options: Namespace, problem: Problem, cv: Any, splits: Splits, name: Any) -> _Tried:
    most, search = options.components, None
    if options.select is not None:
        search = search_all_rows(problem, options.select, cv, splits, most)
        keep = None if search.keep is None else np.array(search.keep)
        problem = chosen_problem(problem, to_host(search.support), keep)
        most = most and min(most, problem.n_variables)
    more = {"balanced": Classes.of(problem).balanced} if options.classes else {}
    result: Any = (validate_classes if options.classes else validate)(problem, splits, most)
    if options.classes:
        errors = to_host(
            result.balanced_error_rate if Classes.of(problem).balanced else result.error_rate
        )
    else:
        errors = result._errors.pooled_rmse
    rule, count = _rule(options, splits), len(errors) - 1
    if rule.name != "fixed":
        count = result.select(rule.name, parsimony=rule.parsimony, **more)
    return _Tried(float(errors[count]), name, problem, result, count, search)


def _rule(options: Namespace, splits: Splits) -> selection.Rule:
    """One test set gives no standard error."""
    name = "min" if (options.rule, len(splits)) == ("one-se", 1) else options.rule
    return selection.Rule(name, checks.non_negative("parsimony", options.parsimony))


def _choice_notes(options: Namespace, splits: Splits, best: _Tried) -> list[str]:
    """One choice only: the user's."""
    result, is_usual = best.result, options.parsimony == 1
    rule = f"--rule {options.rule}" + ("" if is_usual else f", --parsimony {options.parsimony:g}")
    rule = _rule(options, splits).name if is_usual and options.rule == "one-se" else rule
    most = result.predictions.shape[0] - 1
    if not options.classes:
        lowest = result.select("min")
        return selection.choice_notes(rule, best.chosen, lowest, most, "the training mean")
    lowest = result.select("min", balanced=Classes.of(best.problem).balanced)
    notes = selection.choice_notes(rule, best.chosen, lowest, most, "guessing")
    return classes_note(result.classes, result._sizes) + notes


def _by_cross_validation(
    options: Namespace, data: Dataset, quoting: Quoting, cv: Any
) -> tuple[Findings, Any]:
    """Also the model, if the command has a use for it."""
    problem, splits, alternatives = quoting.problem, quoting.splits, quoting.alternatives
    nested_run = quoting.run()
    ranking = nested_run and (nested_run.frequencies or {}).get("_ranking")
    tried = (
        _try(options, alternatives.treated(problem, name), cv, splits, name)
        for name in alternatives.names
        if not (ranking and name in ranking.failed)
    )
    errors: dict[Any, float] = {}
    best = min(tried, key=lambda candidate: errors.setdefault(candidate.name, candidate.error))
    result, count, model = best.result, best.chosen, None
    if options.command == "fit" or options.report is not None:
        methods = methods_for(problem)
        model = methods.fit(best.problem, count, splits, True, result.predictions.shape[0] - 1)
        if alternatives and nested_run is not None:
            model = methods.settled(nested_run, model, problem)
    nested = nested_run and quoting.result(nested_run, model, count)

    def sections() -> list[Section]:
        parts = [] if nested is None else [how_well(nested)]
        parts += explaining.model_sections(model, data.X)
        if best.selection is not None:
            plots = (
                Plot("The search", best.selection, "path"),
                Plot("The chosen variables", best.selection, "bands"),
            )
            parts.append(
                Section("The choice of variables", explaining.chosen_variables(model), plots)
            )
        at = {"n_components": count}
        curves = [Plot("Error by number of components", result, "error", at)]
        if options.classes and count and result.decision_values is not None:
            curves.append(Plot("ROC curves at that number", result, "roc", at))
        return [
            *parts,
            Section("The number of components", result._columns(), tuple(curves), count),
        ]

    def predictions() -> Columns:
        rows, predicted = to_host(result.rows), to_host(result.predictions)[count]
        predicted = result.classes[predicted] if options.classes else predicted
        return nesting.prediction_columns(data, rows, predicted) | {
            "fold": to_host(result.folds) + 1
        }

    notes = _choice_notes(options, splits, best) + result._split_notes()
    extra: dict[str, Any] = {"ids": data.ids, "n_components": count}
    if options.classes:
        extra["auc"] = None if result.decision_values is None else result.auc
    if len(errors) > 1:
        others = checks.listing([f"{name} {figure(error)}" for name, error in errors.items()])
        notes.append(f"Preprocessing: {best.name}. The candidates' errors were {others}.")
        extra["preprocess"] = best.name
    if best.selection is not None:
        support = to_host(best.selection.support)
        notes.append(variables_note(best.problem.labels, support))
        extra["variables"] = best.selection.variables
    answer = "Under 4 samples are too few for an error that can be quoted."
    if nested is not None:
        answer, extra = nesting.answer(nested, data, count), extra | nesting.figures(nested)
    fields = fields_of(result) | extra
    findings = Findings(answer, heading_of(result), result._columns(), notes, fields, count)
    findings.sections, findings.predictions, findings.model = sections, predictions, lambda: model
    findings.summary = lambda: summary_of(model, nested)
    return findings, model


def _name_outliers(findings: Findings, model: Any, data: Dataset, quoting: Quoting) -> None:
    regression = getattr(model, "_regression", model)
    if regression is None or regression._calibration.screening is None:
        findings.json["outliers"] = []
        return
    graded = regression.outliers()
    rows = graded.rows()
    findings.json["outliers"] = [
        {"id": data.ids[row], "reason": graded.reason[row]} for row in rows
    ]
    if not len(rows):
        return
    named = checks.listing(graded._described("outlier", data.ids), _NAMED)
    caution = f"{checks.counted(len(rows), 'outlier')}, kept in the model and its error: {named}."
    rest = quoting.without(graded.grade == "outlier")
    if (nested_run := rest.run()) is not None:
        without = rest.result(nested_run, None, nested_run.final)
        findings.json["without_outliers"] = nesting.figures(without)
        caution += f" The other samples alone give {error_of(without)}."
    findings.cautions.append(f"{caution} Check them; --exclude leaves out those that are wrong.")


def _validated(options: Namespace, data: Dataset, shared: dict[str, Any], **more: Any) -> Findings:
    cv, most, kind = shared.pop("cv", None), shared.pop("n_components"), shared.pop("model")
    alternatives, kind, settings = Alternatives.of(
        options.select, kind, Options(**shared, **more), data.X
    )
    fits = 30 * expected_fits(data.X, cv)
    with open_problem(
        data.X, data.y, kind, settings, REGRESSIONS, options.classes, fits
    ) as problem:
        splits, repeats = problem.splits(cv), getattr(options, "repeats", None)
        repeats = None if repeats is None else checks.count("repeats", repeats)
        quoting = Quoting.of(
            problem, cv, splits, alternatives, most, _rule(options, splits), repeats
        )
        is_fit = options.command == "fit"
        # A whole grid is chosen from by one rule, which only the nested loop has.
        if ((is_fit and alternatives) or alternatives.prefers_simple) and (
            nested_run := quoting.run(with_model=True)
        ):
            model = nested_run.model
            findings = nesting.nested(quoting.result(nested_run, model, nested_run.final), data)
        else:
            findings, model = _by_cross_validation(options, data, quoting, cv)
        if is_fit:
            _name_outliers(findings, model, data, quoting)
        return findings


def validated(run: Run, data: Dataset, shared: dict[str, Any]) -> Findings:
    """All steps work on one problem, and so share its kernel."""
    return run.compute(functools.partial(_validated, run.options, data, dict(shared)))
