"""``fit --local``: a library, whose every new sample gets a model of its own."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._methods.local.fitting import fit_local
from ..._methods.local.model import LocalModel
from ..._methods.result import Columns
from ..reader import Dataset
from . import explaining, nesting
from .findings import Findings, Plot, Section, figure, heading_of
from .running import Run

OPTIONS = {
    "neighbours": "k",
    "h": "h",
    "distance": "distance",
    "scores": "n_scores",
    "average": "average",
}
# The options that a local model has no use for, with their defaults.
_UNUSED = dict.fromkeys(("model", "select", "keep", "decision", "priors", "repeats")) | {
    "scale_y": False,
    "center": True,
    "method": "auto",
    "rule": "one-se",
    "parsimony": 1.0,
}


def check(options: Namespace) -> None:
    if not options.local:
        if given := [name for name in OPTIONS if getattr(options, name) is not None]:
            raise ValueError(f"--{given[0]} is for a local model; pass --local too, or drop it.")
        return
    for name, default in _UNUSED.items():
        if getattr(options, name) != default:
            flag = "no-center" if name == "center" else name.replace("_", "-")
            raise ValueError(f"--{flag} does not apply to --local; drop it.")
    if len(options.preprocess) > 1 or "auto" in options.preprocess:
        raise ValueError(
            "--local takes one --preprocess, and cannot choose; find one without --local first."
        )


def _answers(model: LocalModel, names: list[str]) -> list[str]:
    answers = []
    for name, tuned in zip(names, model._tuned):
        error = f"an RMSEP of {figure(tuned.error)} for {name} ({nesting.about(tuned.interval)})"
        if model.classes is not None:
            about, over = nesting.about(tuned.interval, 100, "%"), ", balanced over the classes"
            error = (
                f"an error rate of {figure(100 * tuned.error)}%{over * model._balanced} ({about})"
            )
        rows = checks.counted(int(np.count_nonzero(tuned.weights)), "row")
        answers.append(
            f"Quote {error}, from {model.folds.max() + 1}-fold double cross-validation of a "
            f"library of {rows}."
        )
    return answers


def _sections(model: LocalModel, names: list[str]) -> list[Section]:
    def plots(kind: str, caption: str) -> tuple[Plot, ...]:
        return tuple(
            Plot(caption.format(name), model, kind, {"response": response})
            for name, response in explaining.by_response(names)
        )

    error = "RMSEP" if model.classes is None else "error rate"
    table: Columns = {
        "response": names,
        f"local {error}": [tuned.error for tuned in model._tuned],
        f"global {error}": [tuned.global_error for tuned in model._tuned],
    }
    return [
        Section("How well it predicts", table, plots("predicted", "Test-set predictions of {}")),
        Section("The settings", model._columns(), plots("grid", "Error of {} by setting")),
    ]


def described(model: LocalModel) -> Findings:
    names = explaining.response_names(model, len(model._tuned))
    public = (
        "k h n_scores n_components nested_rmse global_rmse nested_error_rate global_error_rate "
        "nested_interval beats_global nested_predictions classes folds seed groups grouped_by"
    )
    findings = Findings(
        "\n".join(_answers(model, names)),
        heading_of(model),
        model._columns(),
        model._remarks(),
        {name: getattr(model, name) for name in public.split()},
    )
    findings.sections, findings.model = lambda: _sections(model, names), lambda: model
    return findings


def fitted(run: Run, data: Dataset, shared: dict[str, Any]) -> Findings:
    options = run.options
    given = {name: value for name, value in shared.items() if name not in _UNUSED}
    given |= {
        name: value
        for flag, name in OPTIONS.items()
        if (value := getattr(options, flag)) is not None
    }
    model = run.compute(fit_local, data.X, data.y, classify=options.classes, **given)

    def predictions() -> Columns:
        values = model.nested_predictions
        if model.classes is not None:
            labels = model.classes.astype(object)[np.nan_to_num(values).astype(int)]
            values = np.where(np.isnan(values), np.array(None), labels)
        columns = nesting.prediction_columns(data, np.arange(len(data.ids)), values)
        return columns | {"fold": model.folds + 1}

    findings = described(model)
    findings.json["ids"], findings.predictions = data.ids, predictions
    return findings
