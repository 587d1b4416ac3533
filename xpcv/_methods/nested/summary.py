"""The statistics of a repeated double cross-validation."""

from typing import Any, NamedTuple

import numpy as np

from ..._batch.goals import Classes
from ..._batch.problem import Problem
from ..._ground.moments import standard_deviation
from ..._splitting.splits import Splits
from ..classes.rates import class_rates
from ..classes.roc import areas, evidence
from ..errors import moments, q2_of
from ..model.fitting import with_nested_errors
from ..model.fold_scores import FoldScores
from ..model.model import Model
from ..result import provenance
from .design import Inner
from .margins import rmse_interval, share_interval
from .results import RepeatedDoubleClassCV, RepeatedDoubleCV, rivals


class NestedRun(NamedTuple):
    predictions: np.ndarray  # (A + 1, repeats, n[, r])
    values: np.ndarray | None  # (repeats, n, C) of classes, each test set at its own optimum
    optima: np.ndarray  # (repeats, K)
    final: int  # components
    form: str
    model: Any = None  # of all rows
    frequencies: dict[str, Any] | None = None  # of the other choices, by field
    fold_scores: FoldScores | None = None  # of the first repetition, if there were other choices

    def settled(self, model: Model, problem: Problem) -> Model:
        """With its intervals and held-out scores from the outer folds."""
        of_y = self.predictions if self.predictions.ndim == 4 else None
        return with_nested_errors(model, problem, of_y, self.fold_scores)


def _of_classes(problem: Problem, run: NestedRun, nested: np.ndarray) -> dict[str, Any]:
    """The fields that are particular to classes."""
    codes, weights, classes = problem.goal.codes, problem.row_weights(), problem.y.shape[1]
    rates = class_rates(codes, run.predictions, weights, classes)
    plain, balanced = (rate.mean() for rate in class_rates(codes, nested, weights, classes)[:2])
    fields = {
        "error_rate": rates[0],
        "balanced_error_rate": rates[1],
        "error_rate_final": rates[0][run.final].mean(),
        "nested_error_rate": plain,
        "nested_error_interval": share_interval(problem, plain, balanced=False),
        "nested_balanced_error_rate": balanced,
        "nested_balanced_error_interval": share_interval(problem, balanced),
    }
    if run.values is not None:
        by_class = areas(
            evidence(run.values, Classes.of(problem).decision is not None), codes, weights
        )
        auc = np.nanmean(by_class) if np.isfinite(by_class).any() else np.nan
        fields |= {"nested_auc": auc, "nested_auc_interval": share_interval(problem, auc)}
    return {name: problem.export(value) for name, value in fields.items()}


def _shared_fields(
    problem: Problem, design: Inner, run: NestedRun
) -> tuple[dict[str, Any], np.ndarray]:
    """Also the nested predictions."""
    (repeats, n), predictions, optima = design.outer.shape, run.predictions, run.optima
    frequencies, final = np.bincount(optima.ravel(), minlength=len(predictions)), run.final
    chosen = np.take_along_axis(optima, design.outer, axis=1)
    nested = predictions[chosen, np.arange(repeats)[:, None], np.arange(n)]
    export, regression = problem.export, predictions.ndim == 4
    shared: dict[str, Any] = {
        "predictions": export(predictions, regression),
        "n_optimal": export(optima),
        "n_final": final,
        "frequencies": export(frequencies),
        "has_clear_peak": len(rivals(frequencies, final)) == 0,
        "nested_predictions": export(nested, regression),
        "outer": export(design.outer),
        "inner": None if design.labels is None else export(design.labels),
        "method": run.form,
        "_labels": problem.labels,
        "_model": run.model,
        "_weights": problem.weights,
        "_listed": problem.listed_rows(),
        **provenance(problem, Splits.from_folds(design.outer[0], design.outer_folds)),
        **(run.frequencies or {}),
    }
    return shared, nested


def summarise_classes(problem: Problem, design: Inner, run: NestedRun) -> RepeatedDoubleClassCV:
    (shared, nested), goal = _shared_fields(problem, design, run), Classes.of(problem)
    return RepeatedDoubleClassCV(
        **shared,
        **_of_classes(problem, run, nested),
        classes=goal.labels,
        _truth=goal.codes,
        _sizes=goal.counts(problem),
    )


def summarise_responses(problem: Problem, design: Inner, run: NestedRun) -> RepeatedDoubleCV:
    (shared, nested), (repeats, n) = _shared_fields(problem, design, run), design.outer.shape
    predictions, final, export = run.predictions, run.final, problem.export
    weights = problem.row_weights()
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
        nested_rmse=export(np.sqrt(nested_press.mean(axis=0) / total), True),
        nested_rmse_interval=export(rmse_interval(problem, problem.y - nested), True),
        _measured=problem.measured(),
    )
