"""The statistics of a repeated double cross-validation."""

from typing import Any, NamedTuple

import numpy as np

from ..._batch.problem import Problem
from ..._ground.moments import standard_deviation
from ..._ground.splits import Splits
from ..classes.rates import class_counts, class_rates
from ..errors import moments, q2_of
from .design import Inner
from .results import RepeatedDoubleClassCV, RepeatedDoubleCV, rivals


class Outcome(NamedTuple):
    predictions: np.ndarray  # (A + 1, repeats, n[, r])
    optima: np.ndarray  # (repeats, K)
    form: str
    model: Any  # of all rows
    frequencies: dict[str, Any]  # of the other choices, by field


def summarise(problem: Problem, design: Inner, outcome: Outcome) -> Any:
    (repeats, n), (predictions, optima, form, model, chosen) = design.outer.shape, outcome
    frequencies = np.bincount(optima.ravel(), minlength=len(predictions))
    final = model.n_components
    own = np.take_along_axis(optima, design.outer, axis=1)
    nested = predictions[own, np.arange(repeats)[:, None], np.arange(n)]
    weights, export, regression = problem.row_weights(), problem.export, problem.classes is None
    shared: dict[str, Any] = {
        "predictions": export(predictions, regression),
        "n_optimal": export(optima),
        "n_final": final,
        "frequencies": export(frequencies),
        "has_clear_peak": len(rivals(frequencies)) == 0,
        "nested_predictions": export(nested, regression),
        "outer": export(design.outer),
        "inner": None if design.labels is None else export(design.labels),
        "method": form,
        "_labels": problem.labels,
        "_model": model,
        "_listed": problem.listed_rows(),
        "_twins": problem.count_twins(Splits.from_folds(design.outer[0], design.outer_folds)),
        "seed": problem.seed.number,
        **chosen,
    }
    if problem.classes is not None:
        rates = class_rates(problem.codes, predictions, weights, len(problem.classes))
        nested_rates = class_rates(problem.codes, nested, weights, len(problem.classes))
        return RepeatedDoubleClassCV(
            **shared,
            classes=problem.classes,
            error_rate=export(rates[0]),
            balanced_error_rate=export(rates[1]),
            error_rate_final=export(rates[0][final].mean()),
            nested_error_rate=export(nested_rates[0].mean()),
            nested_balanced_error_rate=export(nested_rates[1].mean()),
            _truth=problem.codes,
            _sizes=class_counts(problem),
        )

    total = weights.sum()

    def pooled(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The sd over all repetitions, from each one's mean and sum of squares about it."""
        between = total * np.sum((means - means.mean(axis=0)) ** 2, axis=0)
        return standard_deviation(squares.sum(axis=0) + between, total * repeats, total * repeats)

    means, squares, _ = moments(problem.y, predictions, weights, total)
    nested_means, nested_squares, nested_press = moments(problem.y, nested, weights, total)
    residuals = (problem.y - predictions[final]).reshape(repeats * n, -1)
    weighting: dict[str, Any] = {}
    if problem.weights is not None:
        weighting = {"weights": np.tile(weights, repeats), "method": "inverted_cdf"}
    sd = problem.y_moments()[1]
    return RepeatedDoubleCV(
        **shared,
        sep=export(standard_deviation(squares, total, total), True),
        sep_final=export(pooled(means[final], squares[final]), True),
        bias=export(means[final].mean(axis=0), True),
        tolerance_interval=export(
            np.quantile(residuals, [0.025, 0.975], axis=0, **weighting), True
        ),
        nested_sep=export(pooled(nested_means, nested_squares), True),
        nested_q2=export(q2_of(problem, nested_press.mean(axis=0), sd**2 * (total - 1)), True),
        _measured=problem.measured(),
    )
