"""``predict``: a saved model on a new table."""

import dataclasses
import itertools
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._inputs.inputs import BadRows
from ..._methods.classes.classifier import Classifier
from ..._methods.local.model import LocalModel
from ..._methods.model.checking import Check, has_passed
from ..._methods.model.distances import over_limit
from ..._methods.result import Columns, figure
from ..._splitting.replicates import stem_and_scan
from ..pages import explaining
from ..pages.checking import check_section
from ..pages.findings import Findings, Plot, Section
from ..pages.summary import summary_of
from ..reader import Dataset
from ..reader.samples import label_key
from ..reader.words import GAPS

_SEEN = "as the model was fitted to them"
_FLAGS = ("outside", "leverage_ratio", "residual_ratio")
_BY_ROW = ("predictions", "low", "high", "tested", "decision_values", "scores", *_FLAGS)


def _has_classes(model: Any) -> bool:
    return getattr(model, "classes", None) is not None


def _is_pca(model: Any) -> bool:
    return getattr(model, "y_loadings", True) is None


def expectations(model: Any, options: Namespace) -> dict[str, Any]:
    """What the reader must know of the model."""
    schema, is_classifier = model._schema.raw or model._schema, _has_classes(model)
    names = [model._response] if isinstance(model, Classifier) else schema.labels.responses
    has_y = not _is_pca(model)
    names = [
        str(name) for name in (["y"] if names is None else names) if name is not None and has_y
    ]
    variables = schema.labels.variables
    return {
        "y": options.y or names,
        "classes": is_classifier,
        "needs_y": bool(options.y or options.y_file or options.y_sheet),
        "is_for_model": True,
        "needed": _needed(model),
        "variables": None if variables is None or len(schema.sample_shape) > 1 else list(variables),
        "missing": None if model._schema.in_model is None else "skip",
        "fills_gaps": all(member._schema.takes_gaps for member in model._members() or [model]),
        "exact_labels": options.exact_labels or (is_classifier and _needs_exact(model.classes)),
    }


def _needed(model: Any) -> np.ndarray | None:
    """(p,) the variables that it reads, unless that is all."""
    masks: Any = [
        None if member._schema.step else member._used for member in model._members() or [model]
    ]
    if any(mask is None for mask in masks) or len(model._schema.sample_shape) > 1:
        return None
    return np.any(masks, axis=0)


def _needs_exact(classes: np.ndarray) -> bool:
    """Labels that the model tells apart must not be taken for one, nor one of them for a gap."""
    texts = [str(label) for label in classes.tolist()]
    return len(set(map(label_key, texts))) < len(texts) or any(
        text.lower() in GAPS for text in texts
    )


def rows_for(model: Any, data: Dataset) -> Any:
    """The reader has matched the columns, whose labels may be spelt otherwise than the model's."""
    schema, needed = model._schema.raw or model._schema, _needed(model)
    if not hasattr(data.X, "columns") or (names := schema.labels.variables) is None:
        return data.X
    names = list(names) if isinstance(names, tuple) else names
    if needed is not None and data.X.shape[1] == needed.sum():
        names = list(itertools.compress(names, needed))
    return data.X.set_axis(names, axis=1) if data.X.shape[1] == len(names) else data.X


class _Applied(NamedTuple):
    columns: Columns
    fields: dict[str, Any]
    sections: Callable[[], list[Section]]
    answers: tuple[str, ...] = ()  # what to quote
    notes: tuple[str, ...] = ()  # what the test leaves out, and what else it shows


def _same_samples(model: Any, response: int, ids: list[str], measured: np.ndarray) -> np.ndarray:
    """(m,) new scans of calibration samples: they have both the id and the reference value of one.
    Ids that merely count from 1 again are told by their values, which then mostly differ."""
    rows = model._schema.labels.rows
    if rows is None or (references := model._references(response)) is None:
        return np.zeros(len(ids), bool)
    by_stem = any("ending" in reason for reason in model.grouped_by)

    def key(label: Any) -> Any:
        label = re.sub(r" \((line|row|column) \w+\)$", "", str(label))  # as a repeated id is kept
        return stem_and_scan(label)[0] if by_stem else label_key(label)

    values: dict[Any, list[float]] = {}
    for label, value in zip(rows, references):
        values.setdefault(key(label), []).extend([] if np.isnan(value) else [value])
    matches = [values.get(key(label), []) for label in ids]
    agrees = np.array(
        [np.isclose(value, known, 1e-6, 0).any() for value, known in zip(measured, matches)]
    )
    shares_id = np.array([bool(known) for known in matches]) & ~np.isnan(measured)
    return agrees & (2 * agrees.sum() > shares_id.sum())


def _seen(model: Any, X: Any) -> np.ndarray:
    with model._reading(X) as new:
        return model._seen(new)


def _left_out(ids: list[str], rows: np.ndarray, why: str) -> tuple[str, ...]:
    names = [name for name, flag in zip(ids, rows) if flag]
    note = f"Left out of the error, {why}: {checks.counted(len(names), 'sample')}"
    return (f"{note} ({checks.listing(names)}).",) * bool(names)


def _counts(model: Any) -> Any:
    """One for all responses, or one for each."""
    return getattr(model, "counts", model.n_components)


def _from(count: int, tested: np.ndarray) -> str:
    components = checks.counted(count, "component")
    return f"at {components}, from {checks.counted(int(tested.sum()), 'test sample')}."


def _flags(model: Any, X: Any) -> tuple[Columns, list[Plot]]:
    """By the 99% limits of a model with no intervals."""
    distances, count = model.distances(X, 0.99), model.n_components

    def worst(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).max(axis=1)

    q, h, q_limit, h_limit, outside = (
        to_host(getattr(distances, name))[count]
        for name in ("q", "h", "q_limit", "h_limit", "outside")
    )
    flags = (outside, over_limit(h, h_limit), over_limit(q, q_limit))
    plots = [Plot("Distances from the model", distances, "distances")] * bool(count)
    return dict(zip(_FLAGS, map(worst, flags))), plots


def _of_regression(model: Any, X: Any, data: Dataset, level: float, all_rows: bool) -> _Applied:
    interval = model.prediction_interval(X, level=level)
    bounds = {name: to_host(getattr(interval, name)) for name in ("prediction", "low", "high")}
    predicted = bounds["prediction"].reshape(len(data.ids), -1)
    names = explaining.response_names(model, predicted.shape[1])
    columns: Columns = {}
    for j, name in enumerate(names):
        suffix = f" {name}" * (len(names) > 1)
        columns |= {
            key + suffix: bound.reshape(predicted.shape)[:, j] for key, bound in bounds.items()
        }
    flags = {name: to_host(getattr(interval, name)) for name in _FLAGS}
    columns |= flags
    fields: dict[str, Any] = {
        "predictions": bounds["prediction"],
        "low": bounds["low"],
        "high": bounds["high"],
    }
    fields |= flags | {"level": level, "responses": names, "rmsep": None, "passed": None}
    plots = [
        Plot(f"Predictions of {name}", interval, "interval", {"response": response})
        for name, response in explaining.by_response(names)
    ]
    untested = _Applied(columns, fields, lambda: [Section("The predictions", plots=tuple(plots))])
    if data.y is None or not np.any(data.y.notna()):
        return untested
    measured = np.asarray(data.y, float).reshape(len(data.ids), -1)
    if measured.shape != predicted.shape:
        raise ValueError(
            f"--y names {checks.counted(measured.shape[1], 'response')}, but the model has "
            f"{checks.listing(names)}; name one column for each, in that order."
        )
    columns |= {
        "measured" + f" {name}" * (len(names) > 1): column
        for name, column in zip(names, measured.T)
    }
    counts, seen = np.broadcast_to(_counts(model), len(names)), np.zeros(measured.shape, bool)
    for j, member in enumerate(() if all_rows else model._members() or [model]):
        taken = slice(j, j + 1) if model._members() else slice(None)
        seen[:, taken] = (_seen(member, X) | _same_samples(member, 0, data.ids, measured[:, j]))[
            :, None
        ]
    seen &= ~np.isnan(measured)
    tested, notes = ~np.isnan(measured) & ~seen, _left_out(data.ids, np.max(seen, axis=1), _SEEN)
    fields["tested"] = tested if len(names) > 1 else tested[:, 0]
    if not tested.any():
        return untested._replace(notes=notes)
    values = measured, *(bound.reshape(measured.shape) for bound in bounds.values())
    parts = {
        j: Check.of(
            names[j],
            data.ids,
            tuple(x[:, j] for x in values),
            tested[:, j],
            model._baseline(j),
            len(names),
        )
        for j in np.flatnonzero(tested.any(axis=0)).tolist()
    }
    answers, figures = (
        [],
        {j: check.figures() | {"coverage": check.coverage} for j, check in parts.items()},
    )
    for j, check in parts.items():
        merit, size = {key: figure(value) for key, value in figures[j].items()}, len(check.ids)
        answers.append(
            f"Quote an RMSEP of {merit['rmsep']} for {check.name}, "
            + _from(int(counts[j]), tested[:, j])
        )
        notes += (
            f"{check.name}: bias {merit['bias']}; SEP {merit['sep']}; slope {merit['slope']}; RPD "
            f"{merit['rpd']}; the intervals cover {round(check.coverage * size):,} of {size:,}.",
        )
    for key in ("rmsep", "bias", "sep", "slope", "rpd", "coverage"):
        by_response = [figures[j][key] if j in figures else None for j in range(len(names))]
        fields[key] = by_response if len(names) > 1 else by_response[0]
    made = list(parts.values())
    fields |= {
        "passed": has_passed(made),
        "findings": [text for check in made for text in check.findings()],
    }
    answers += [check.verdict() for check in made]
    if fields["findings"] and not isinstance(model, LocalModel):
        notes += (
            "xpcv adjust corrects a bias or, with --slope, a slope; with --master it transfers.",
        )
    return _Applied(
        columns, fields, lambda: [check_section(made), *untested.sections()], tuple(answers), notes
    )


def _of_classes(model: Any, X: Any, data: Dataset, all_rows: bool) -> _Applied:
    labels, values = model.predict(X), to_host(model.decision_function(X))
    flags: Columns = {}
    plots, known_rows = list[Plot](), getattr(model, "_regression", model)
    if isinstance(model, LocalModel):
        flags = {"outside": to_host(model.outside(X))}
    elif known_rows is not None:
        flags, plots = _flags(model, X)
    columns: Columns = {"prediction": labels} | flags
    columns |= {f"value {name}": column for name, column in zip(model.classes.tolist(), values.T)}
    fields = {"predictions": labels, "low": None, "high": None, "outside": None} | flags
    fields |= {"classes": model.classes, "decision_values": values, "error_rate": None}
    sections = [Section("The samples", plots=tuple(plots))] * bool(plots)
    if data.y is None or not (known := np.asarray(data.y.notna())).any():
        return _Applied(columns, fields, lambda: sections)
    columns["measured"] = given = np.asarray(data.y)
    names = {key(str(label)): label for key in (label_key, str) for label in model.classes.tolist()}
    truth = [
        names.get(label, names.get(label_key(label))) if has else None
        for label, has in zip(given, known)
    ]
    tested = np.array([label is not None for label in truth])
    strangers = checks.listing([repr(label) for label in dict.fromkeys(given[known & ~tested])])
    notes = _left_out(data.ids, known & ~tested, f"as the model has no class {strangers}")
    if not all_rows and known_rows is not None:
        seen = _seen(known_rows, X) & tested
        tested, notes = tested & ~seen, notes + _left_out(data.ids, seen, _SEEN)
    fields["tested"] = tested
    if not tested.any():
        return _Applied(columns, fields, lambda: sections, (), notes)
    test = model.evaluate(
        X[tested], [label for label, is_in in zip(truth, tested) if is_in], new_only=False
    )
    sizes = test._columns()["rows"]
    table = explaining.class_table(test.classes, sizes, test.sensitivity, test.specificity)
    sections.insert(0, Section("The test error", table, (Plot("Classes", test, "confusion"),)))
    rates = ("error_rate", "balanced_error_rate", "sensitivity", "specificity", "auc")
    fields |= {name: getattr(test, name) for name in rates}
    over = "the classes" if sizes.all() else f"only {checks.listing(test.classes[sizes > 0])}"
    answer = (
        f"Quote an error rate of {figure(100 * test.balanced_error_rate)}%, balanced over {over}, "
        + _from(model.n_components, tested)
    )
    return _Applied(columns, fields, lambda: sections, (answer,), notes)


def _of_components(model: Any, X: Any) -> _Applied:
    scores, (flags, plots) = to_host(model.transform(X)), _flags(model, X)
    columns = {f"score {a}": column for a, column in enumerate(scores.T, 1)} | flags
    sections = [Section("The samples", plots=tuple(plots))]
    return _Applied(columns, {"scores": scores} | flags, lambda: sections)


def _apply(model: Any, data: Dataset, level: float, all_rows: bool) -> _Applied:
    X = rows_for(model, data)
    if _has_classes(model):
        return _of_classes(model, X, data, all_rows)
    if _is_pca(model):
        return _of_components(model, X)
    return _of_regression(model, X, data, level, all_rows)


def _with_blanks(values: Any, is_sound: np.ndarray) -> np.ndarray:
    """A row for each sample, from those of the sound ones."""
    values = np.asarray(values)
    blank = np.nan if values.dtype.kind == "f" else None
    out = np.full((len(is_sound), *values.shape[1:]), blank)
    out[is_sound] = values
    return out


def on_sound_rows(
    function: Callable[[Dataset], Any], data: Dataset
) -> tuple[Any, np.ndarray, dict[int, str]]:
    """What it makes of the rows that it can take; those rows (m,); and what ails the others."""
    problems, is_sound = dict(data.problems), np.ones(len(data.ids), bool)
    while True:
        is_sound[list(problems)], sound = False, data
        if not is_sound.any():
            raise ValueError(f"No sample can be predicted; for {data.ids[0]}, {problems[0]}.")
        if problems:
            y, ids = None if data.y is None else data.y[is_sound], np.array(data.ids, object)
            sound = dataclasses.replace(data, X=data.X[is_sound], y=y, ids=ids[is_sound].tolist())
        try:
            return function(sound), is_sound, problems
        except BadRows as error:
            rows = np.flatnonzero(is_sound)[error.rows].tolist()
            problems |= dict.fromkeys(rows, f"it {error.problem}")


def _apply_to_sound_rows(
    model: Any, data: Dataset, level: float, all_rows: bool
) -> tuple[_Applied, dict[int, str]]:
    """With blanks for the others, and why they are."""
    applied, is_sound, problems = on_sound_rows(
        lambda sound: _apply(model, sound, level, all_rows), data
    )
    if not problems:
        return applied, {}
    columns: Columns = {
        name: _with_blanks(column, is_sound) for name, column in applied.columns.items()
    }
    columns["problem"] = [problems.get(row, "") for row in range(len(is_sound))]
    by_row = [name for name in _BY_ROW if applied.fields.get(name) is not None]
    fields = applied.fields | {
        name: _with_blanks(applied.fields[name], is_sound) for name in by_row
    }
    return applied._replace(columns=columns, fields=fields), dict(sorted(problems.items()))


def with_others(columns: Columns, data: Dataset, rows: np.ndarray) -> Columns:
    """And then the file's other columns, at these rows."""
    return columns | {
        f"{name} (in the file)" if name in columns else name: [cells[row] for row in rows]
        for name, cells in data.others.items()
    }


def predicted(model: Any, data: Dataset, level: float, all_rows: bool) -> Findings:
    counts = _counts(model)
    applied, problems = _apply_to_sound_rows(model, data, level, all_rows)
    columns, fields = {"id": data.ids} | applied.columns, applied.fields
    samples = checks.counted(len(data.ids) - len(problems), "sample")
    size = f"{'up to ' * np.ndim(counts)}{checks.counted(int(np.max(counts)), 'component')}"
    lacking = "new sample that can test it" if applied.notes else "reference values to test it by"
    answer = "\n".join(applied.answers) or (
        f"The model of {size} was applied to {samples}, with no {lacking}."
    )
    cautions, refused = [], [{"id": data.ids[row], "reason": why} for row, why in problems.items()]
    if refused:
        listed = checks.listing([f"{sample['id']}, as {sample['reason']}" for sample in refused], 3)
        cautions.append(f"No prediction for {checks.counted(len(refused), 'sample')}: {listed}.")
    if fields["outside"] is not None and fields["outside"].any():
        names = [name for name, flag in zip(data.ids, fields["outside"]) if flag]
        cautions.append(
            f"Not to be trusted, being unlike the calibration: {len(names):,} of {samples} "
            f"({checks.listing(names)})."
        )
    heading = (
        f"Predictions with {100 * level:.4g}% intervals" if "level" in fields else "Predictions"
    )
    json = {"ids": data.ids, **fields, "n_components": counts, "problems": refused}
    findings = Findings(answer, heading, columns, list(applied.notes), json, None, cautions)
    findings.output = lambda: with_others(columns, data, np.arange(len(data.ids)))
    findings.sections = lambda: [*applied.sections(), Section(heading, columns, digits=None)]
    findings.summary = lambda: summary_of(model)
    return findings
