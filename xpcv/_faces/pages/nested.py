"""The sections of a report on a double cross-validation."""

from typing import Any

import numpy as np

from ..._ground.libraries import to_host
from ..._methods.classes.rates import class_rates
from ..._methods.model.checking import merits
from ..._methods.result import Columns
from . import explaining
from .findings import Plot, Section

_MOST_RECIPES = 12


def _weights(result: Any) -> np.ndarray:
    """Of each nested prediction."""
    return np.tile(
        np.broadcast_to(result._listed, result.outer.shape[1])
        * (1.0 if result._weights is None else result._weights),
        result.outer.shape[0],
    )


def _merit(result: Any) -> Columns:
    measured = np.tile(result._measured, (result.outer.shape[0], 1))
    names = explaining.response_names(result, measured.shape[1])
    predicted = to_host(result.nested_predictions).reshape(measured.shape)
    weights = _weights(result)
    figures = merits(measured[weights > 0].T, predicted[weights > 0].T, weights[weights > 0])
    headings = {
        "rmsep": "RMSEP",
        "bias": "bias",
        "sep": "SEP",
        "slope": "slope",
        "rpd": "RPD",
        "r2": "Q²",
    }
    return {"response": names} | {heading: figures[key] for key, heading in headings.items()}


def _of_regression(result: Any) -> Section:
    table = _merit(result)
    plots = [
        Plot(caption.format(name), result, kind, {"response": response})
        for name, response in explaining.by_response(table["response"])
        for kind, caption in (
            ("predicted", "Test-set predictions of {}"),
            ("rows", "Residuals of {}, by sample"),
        )
    ]
    return Section("How well it predicts", explaining.with_rmsec(table, result.model), tuple(plots))


def _of_classes(result: Any) -> Section:
    truth, predicted = (
        np.tile(result._truth, result.outer.shape[0]),
        to_host(result.nested_predictions),
    )
    rates = class_rates(truth, predicted.ravel(), _weights(result), len(result.classes))
    table = explaining.class_table(result.classes, result._sizes, *rates[2:])
    return Section(
        "How well it predicts",
        table,
        (Plot("Test-set classes, over all repetitions", result, "confusion"),),
    )


def how_well(result: Any) -> Section:
    return (_of_classes if hasattr(result, "classes") else _of_regression)(result)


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


def nested_sections(result: Any, X: Any) -> list[Section]:
    count, classes = result.model.n_components, hasattr(result, "classes")
    parts = [how_well(result)]
    parts += explaining.model_sections(result.model, X)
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
