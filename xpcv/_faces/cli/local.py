"""``fit --local``: a library, whose every new sample gets a model of its own."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._methods.local.fitting import fit_local
from ..._methods.local.model import LocalModel
from ..._methods.result import Columns, figure
from ..pages import explaining
from ..pages.findings import Findings, heading_of
from ..pages.local import sections
from ..pages.summary import about, summary_of
from ..reader import Dataset
from . import nesting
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
        error = f"an RMSEP of {figure(tuned.error)} for {name} ({about(tuned.interval)})"
        if model.classes is not None:
            margin, over = about(tuned.interval, 100, "%"), ", balanced over the classes"
            error = (
                f"an error rate of {figure(100 * tuned.error)}%{over * model._balanced} ({margin})"
            )
        rows = checks.counted(int(np.count_nonzero(tuned.weights)), "row")
        answers.append(
            f"Quote {error}, from {model.folds.max() + 1}-fold double cross-validation of a "
            f"library of {rows}."
        )
    return answers


def _described(model: LocalModel, X: Any) -> Findings:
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
    findings.sections, findings.model = lambda: sections(model, X), lambda: model
    findings.summary = lambda: summary_of(model)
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

    findings = _described(model, data.X)
    findings.json["ids"], findings.predictions = data.ids, predictions
    return findings
