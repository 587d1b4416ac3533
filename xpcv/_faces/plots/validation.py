"""Figures of error curves and of held-out predictions."""

from typing import Any

import numpy as np

from ..._ground.checks import counted
from ..._ground.libraries import to_host
from ..._inputs.responses import response_weights
from .parts import (
    GUIDE,
    against_measured,
    component_axis,
    confusion_matrix,
    count_or,
    one_response,
    plain,
)


def _curve(ax: Any, values: np.ndarray, label: str, spread: Any = None, what: str = "") -> None:
    [line] = ax.plot(values, "o-", markersize=4, label=label)
    if spread is not None:
        ax.fill_between(
            range(len(values)),
            *spread,
            color=line.get_color(),
            alpha=0.2,
            linewidth=0,
            label=what or None,
        )


def error(result: Any, ax: Any, response: Any = None, n_components: int | None = None) -> None:
    errors, labels = result._errors, result._labels
    r = errors.press.shape[1]
    shown = np.flatnonzero(response_weights(response, np.ones(r), labels))
    for j in shown:
        mse, se = (
            errors.press[:, j] / errors.total_weight,
            result._curves(np.eye(r)[j]).by_fold()[1],
        )
        spread = np.sqrt([np.maximum(mse - se, 0), mse + se])
        name = one_response(
            errors.press, 1, labels.responses[j] if labels.responses else int(j), labels
        )[1]
        _curve(ax, np.sqrt(mse), name, spread, "± 1 standard error" if j == shown[-1] else "")
    rule = result._default_choice()[0]
    chosen = count_or(n_components, result.select(rule, response=response), len(errors.press) - 1)
    component_axis(ax, "RMSE", chosen, rule if n_components is None else "chosen")
    ax.set_ylim(bottom=0)


def predicted(result: Any, ax: Any, n_components: int | None = None, response: Any = None) -> None:
    count = count_or(n_components, result._default_choice()[1], len(result._errors.press) - 1)
    values, name = one_response(result.predictions, 2, response, result._labels)
    measured = one_response(result._errors.measured, 1, response, result._labels)[0]
    sep = one_response(result.sep, 1, response, result._labels)[0][count]
    listed = (result._errors.weights > 0) & ~np.isnan(measured)  # Others have only a stand-in.
    ax.plot(measured[listed], values[count, listed], "o", markersize=3.5, alpha=0.7)
    against_measured(ax, measured[listed], name, 2 * sep)
    ax.set_title(counted(count, "component"))


def test_error(result: Any, ax: Any, response: Any = None) -> None:
    rmsep, name = one_response(result.rmsep, 1, response, result._labels)
    sd = one_response(result.uncertainty, 1, response, result._labels)[0]
    _curve(ax, rmsep, name, (rmsep - sd, rmsep + sd), "± its own sd")
    component_axis(ax, "RMSEP")
    ax.set_ylim(bottom=0)


def class_error(result: Any, ax: Any, n_components: int | None = None) -> None:
    rate = to_host(result.balanced_error_rate)
    se = result._curves(balanced=True).by_fold()[1]
    _curve(ax, rate, "balanced error rate", (rate - se, rate + se), "± 1 standard error")
    _curve(ax, to_host(result.error_rate), "plain")
    rule, chosen = result._default_choice()
    chosen = count_or(n_components, chosen, len(rate) - 1)
    component_axis(ax, "share classed wrongly", chosen, rule if n_components is None else "chosen")
    ax.set_ylim(bottom=0)


def confusion(result: Any, ax: Any, n_components: int | None = None) -> None:
    count = result._default_choice()[1] if n_components is None else n_components
    confusion_matrix(ax, to_host(result.confusion(count)), result.classes)
    ax.set_title(counted(count, "component"))


def _roc(ax: Any, shown: list[tuple[Any, float, np.ndarray]]) -> None:
    for name, area, rates in shown:
        ax.plot(*rates, label=f"{plain(name)}: AUC {area:.3f}")
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", aspect="equal")
    if len(shown):
        ax.legend(loc="lower right")


def roc(result: Any, ax: Any, n_components: int | None = None) -> None:
    most = result.predictions.shape[0] - 1
    count = count_or(n_components, max(result._default_choice()[1], 1), most, 1)
    _roc(ax, result._roc(count))
    ax.set_title(counted(count, "component"))


def test_roc(result: Any, ax: Any) -> None:
    _roc(ax, result._roc())


def test_confusion(result: Any, ax: Any) -> None:
    confusion_matrix(ax, to_host(result.confusion()), result.classes)


def press(result: Any, ax: Any) -> None:
    _curve(ax, to_host(result.press), " ".join(filter(None, [result.scheme, result.imputation])))
    if result._total.max() > 50 * result._total.min() > 0:
        ax.set_yscale("log")
    component_axis(ax, "PRESS", result.select(), "chosen")


def statistic(result: Any, ax: Any) -> None:
    name, values = "R" if result.scheme == "wold" else "W", to_host(result.statistic)
    _curve(ax, values, name)
    ax.axhline(1, color="C3", linewidth=0.9)
    if values[np.isfinite(values)].max(initial=0) > 20:
        ax.set_yscale("symlog", linthresh=1)
    component_axis(ax, name, result.select(), "chosen")


def null(result: Any, ax: Any) -> None:
    ax.hist(to_host(result.null), bins=30, color="0.7", label="permuted y")
    ax.axvline(result.statistic, color="C3", label=f"real y, p = {result.pvalue:.3g}")
    ax.set(xlabel="Q²" if result.metric == "q2" else result.metric, ylabel="permutations")
    ax.legend()


def candidates(result: Any, ax: Any) -> None:
    for place, (name, validation) in enumerate(result.results.items()):
        style = {"label": plain(name)} if place < 6 else {"color": "0.8", "zorder": 1}
        ax.plot(validation._errors.pooled_rmse, **style)
    component_axis(ax, "RMSE")
    ax.set_ylim(bottom=0)
    ax.legend()
