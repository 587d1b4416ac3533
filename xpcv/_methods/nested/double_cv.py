"""Running a repeated double cross-validation."""

import dataclasses
from typing import Any

import numpy as np

from ..._batch.arguments import Options, open_problem
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import losses, predict_into
from ..._ground import checks
from ..._ground.backend import Backend
from ..._ground.moments import standard_deviation
from ..._ground.splits import PAD, Splits
from ..._ground.threads import spans
from .. import selection
from ..classification import class_rates, classes_into, fit_classes, warn_of_unseen_classes
from ..errors import moments, q2_of
from ..model.fitting import fit_model
from ..model.held_out import calibration_splits
from .design import Inner, inner_design, outer_labels
from .results import RepeatedDoubleClassCV, RepeatedDoubleCV, rivals


def repeated_double_cv(
    X: Any,
    y: Any,
    n_components: int | None = None,
    *,
    model: str = "pls",
    repeats: int = 100,
    outer: Any = None,
    inner: Any = None,
    rule: str = "one-se",
    parsimony: float = 1.0,
    classify: bool = False,
    variables: Any = None,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Estimate the error on new samples, with the number of components chosen inside the loop.

    Returns a ``RepeatedDoubleCV``, or with ``classify`` a ``RepeatedDoubleClassCV``.

    Parameters
    ----------
    repeats : int, default 100
    outer : int, splitter or labels (repeats, n), optional
        The test folds; by default 4. Labels set the number of repeats themselves.
    inner : int, "reuse", "loo", splitter or labels (repeats, K, n), optional
        How each calibration set is split to choose its count: by default in 7 folds, or fewer
        if its rows are fewer. ``Bootstrap(100)`` gives the
        bootstrap strategy. ``"reuse"`` takes the other outer folds, and fits each pair of left-out
        folds once. Labels are -1 on the outer test rows.
    rule : {"one-se", "min", "diffnext", "relchange"}
        With m the mean of the inner folds' errors and s its standard error, among 1 to A
        components: the fewest with m below the lowest plus ``parsimony`` * s; the lowest m; the
        last count up to that which lowers m by over ``parsimony`` * s; or ``"one-se"`` among as
        many counts as lie more than 0.1% above the lowest. Several responses share one count.
    parsimony : float, default 1
    classify : bool, default False
        Take y as class labels, and the error rate as the error. Folds are then stratified.

    The other arguments are as in ``cross_validate``.
    """
    options = Options(
        center, scale, scale_y, sample_weight, groups, rng, method, backend, progress, variables
    )
    repeats = checks.count("repeats", repeats)
    checks.choice("rule", rule, selection.FOLD_RULES)
    parsimony = checks.non_negative("parsimony", parsimony)
    with open_problem(
        X, y, model, options, classify=checks.flag("classify", classify), fits=32 * repeats
    ) as problem:
        labels = outer_labels(problem, outer, repeats)
        if (outer is None or checks.is_count(outer)) and np.ndim(inner) == 3:
            raise ValueError(f"inner is a label array, but outer={outer}; pass outer's labels too.")
        design = inner_design(problem, labels, inner)
        selection.require_standard_error(rule, design.folds, "inner")
        predictions, optima, form = _run(problem, design, n_components, rule, parsimony)
        return _summarise(problem, design, predictions, optima, form)


def _run(
    problem: Problem, design: Inner, n_components: int | None, rule: str, parsimony: float
) -> tuple[np.ndarray, np.ndarray, str]:
    """Predictions (A + 1, repeats, n[, r]), optima (repeats, K), and the form used."""
    (repeats, n), folds, r = design.outer.shape, design.outer_folds, problem.y.shape[1]
    count = problem.component_count(
        n_components, design.example() if n_components is None else None
    )
    if problem.classes is None:
        shape: tuple[int, ...] = (count + 1, repeats * n, r)
        predictions = problem.allocate("the predictions", shape)
    else:
        predictions = problem.allocate(
            "the predictions", (count + 1, repeats * n), np.dtype(np.int32)
        )
        warn_of_unseen_classes(problem, Splits.from_labels(design.outer[:100], folds))
    optima = np.empty((repeats, folds), np.int64)
    # Splits and errors are listed for only so many repetitions at a time.
    per_model = 8 * (4 * n + 6 * (count + 1) * (r if problem.classes is None else n // folds))
    step = min(problem.runtime.budget // 8, 64 << 20) // (per_model * design.models_per_repeat)
    sets = r if problem.kind.separate else 1
    with Solver(
        problem, count, total=repeats * (design.models_per_repeat + folds) * sets
    ) as solver:
        for some in spans(repeats, step):
            mean, se = _inner_errors(solver, design, some)
            chosen = 1 + selection.by_folds(
                rule, mean[:, 1:], se[:, 1:], parsimony, problem.runtime.eps, mean[:, :1]
            )
            optima[some] = chosen.reshape(-1, folds)
            splits = Splits.from_labels(design.outer[some], folds)
            starts = n * (some.start + splits.repetition_of()[:, None])
            position = np.where(splits.test == PAD, PAD, starts + splits.test)
            if problem.classes is None:
                predict_into(predictions, solver, splits, position, Responses.of(problem))
            else:
                classes_into(predictions, solver, splits, position)
    return predictions.reshape(count + 1, repeats, n, *predictions.shape[2:]), optima, solver.method


def _inner_errors(solver: Solver, design: Inner, repeats: slice) -> tuple[np.ndarray, np.ndarray]:
    """For each outer split, the mean of its inner folds' errors and its standard error."""
    problem, inner = solver.problem, design.draw(repeats)
    sums = losses(solver, inner.splits, segments=inner.segments)
    sums = sums.reshape(-1, *sums.shape[3:])[inner.source]  # (outer, inner, A + 1, columns)
    weights = inner.splits.test_weights(problem.weights)
    weights = weights.reshape(len(weights) * inner.segments, -1).sum(axis=1)
    weights = weights[inner.source] * (inner.source != PAD)
    W = ~design.tested(repeats).reshape(len(sums), -1) * problem.row_weights()
    reuse = weights.sum(axis=1) / W.sum(axis=1)
    if problem.scale_y and sums.shape[3] > 1:
        # Each calibration set's own variances, so that its test rows have no say in the choice.
        anchor = problem.y[np.argmax(W > 0, axis=1)][:, None, :]
        deviations = problem.y - anchor
        deviations -= (W[:, None, :] @ deviations) / W.sum(axis=1)[:, None, None]
        squares = (W[:, None, :] @ deviations**2)[:, None]
        sums = sums / np.where(squares > 0, squares, np.inf)
    return selection.fold_statistics(sums.sum(axis=3), weights, reuse, problem.weights is not None)


def _final_model(problem: Problem, count: int) -> Any:
    """The table still holds the validation's kernel, so a wide X is read just once more."""
    # One model gains nothing from workers.
    problem.runtime.backend = dataclasses.replace(problem.runtime.backend, executor=None)
    if problem.classes is not None:
        return fit_classes(problem, count, quiet=True)
    if problem.seed.number is not None:  # It then equals ``fit`` with the same arguments.
        problem = problem.but(seed=checks.Seed(problem.seed.number))
    return fit_model(problem, count, calibration_splits(problem, None, warn=False), quiet=True)


def _summarise(
    problem: Problem, design: Inner, predictions: np.ndarray, optima: np.ndarray, form: str
) -> Any:
    repeats, n = design.outer.shape
    frequencies = np.bincount(optima.ravel(), minlength=len(predictions))
    final = int(np.argmax(frequencies))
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
        "_model": _final_model(problem, final),
        "_listed": problem.listed_rows(),
        "_twins": problem.count_twins(Splits.from_folds(design.outer[0], design.outer_folds)),
        "seed": problem.seed.number,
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
        )

    total = weights.sum()

    def pooled(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The sd over all repetitions, from each one's mean and sum of squares about it."""
        between = total * np.sum((means - means.mean(axis=0)) ** 2, axis=0)
        return standard_deviation(squares.sum(axis=0) + between, total * repeats, total * repeats)

    means, squares, _ = moments(problem.y, predictions, weights)
    nested_means, nested_squares, nested_press = moments(problem.y, nested, weights)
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
        _measured=problem.y,
    )
