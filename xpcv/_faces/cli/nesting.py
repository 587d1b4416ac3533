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
from .validating import prediction_columns, quoted, sample_count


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
    table = {name.replace("R²", "Q²"): own for name, own in _merit(result, data).items()}
    plots = [
        Plot(caption.format(name), result, kind, {"response": own})
        for name, own in explaining.by_response(table["response"])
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


def nested(result: Any, data: Dataset, classes: bool) -> Findings:
    count, every = result.n_final, np.arange(len(data.ids))

    def sections() -> list[Section]:
        found = [(_of_classes if classes else _of_regression)(result, data)]
        found += explaining.model_sections(result.model)
        if result.variable_frequency is not None:
            plot = Plot("How often each variable was chosen", result, "variables")
            found.append(Section("The choice of variables", plots=(plot,)))
        if (shares := result.preprocess_frequency) is not None:
            table = {"candidate": list(shares), "chosen, %": [100 * own for own in shares.values()]}
            chosen = list(shares).index(result.preprocess_final)
            found.append(Section("The choice of preprocessing", table, chosen=chosen))
        plots = (
            Plot("The numbers that were chosen", result, "frequencies"),
            Plot("Error by number of components", result, "error" if classes else "sep"),
        )
        return [*found, Section("The number of components", result._columns(), plots, count)]

    def predictions() -> Columns:
        """Over the repetitions: the mean, or the commonest class."""
        own = to_host(result.nested_predictions)
        if not classes:
            return prediction_columns(data, every, own.mean(axis=0))
        votes = np.mean(own[..., None] == np.arange(len(result.classes)), axis=0)
        columns = prediction_columns(data, every, result.classes[votes.argmax(axis=1)])
        return columns | {"share of repetitions": votes.max(axis=1)}

    if classes:
        error = f"an error rate of {figure(100 * result.nested_error_rate)}%"
    else:
        merit = _merit(result, data)
        error = f"an RMSEP of {quoted(merit['response'], merit['RMSEP'])}"
    answer = (
        f"Quote {error}, at {checks.counted(count, 'component')}, from "
        f"{checks.counted(result.outer.shape[0], 'repetition')} of double cross-validation of "
        f"{sample_count(data)}."
    )
    extra = {"ids": data.ids, "n_components": count}
    found = Findings(
        answer,
        heading_of(result),
        result._columns(),
        result._notes(),
        fields_of(result) | extra,
        count,
    )
    found.sections, found.predictions, found.model = sections, predictions, lambda: result.model
    return found


def permuted(result: Any, data: Dataset) -> Findings:
    metric = "a Q² of" if result.metric == "q2" else "an accuracy of"
    answer = (
        f"Quote p = {figure(result.pvalue)} for {metric} {figure(result.statistic)}, at "
        f"{checks.counted(result.n_components, 'component')}, from "
        f"{checks.counted(result.null.shape[0], 'permutation')} of {sample_count(data)}."
    )
    found = Findings(
        answer,
        heading_of(result),
        result._columns(),
        result._notes(),
        fields_of(result) | {"ids": data.ids},
    )
    plots = (Plot("The real responses among the shuffled ones", result, "null"),)
    found.sections = lambda: [Section("The permutations", result._columns(), plots)]
    return found
