"""Running a repeated double cross-validation."""

import dataclasses
from typing import Any

import numpy as np

from ..._batch.arguments import Options, open_problem
from ..._batch.losses import losses
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import predict_into
from ..._engine.kinds import REGRESSIONS
from ..._ground import checks
from ..._ground.backend import Backend
from ..._ground.cv_argument import make_splits
from ..._ground.splits import PAD, Splits
from ..._ground.threads import spans
from .. import selection
from ..classes.classifier import fit_classes
from ..classes.rates import warn_of_unseen_classes
from ..classes.validation import classes_into
from ..model.fitting import fit_model, with_errors
from ..model.held_out import calibration_splits
from ..variables.sets import Sets, inverse_variances
from .design import Inner, inner_design, outer_labels
from .summary import Outcome, summarise
from .workflow import Request, Workflow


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
    decision: str = "max",
    priors: Any = None,
    select: Any = None,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    keep: Any = None,
    keep_y: Any = None,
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
    """Estimate the error on new samples, with every choice made inside the loop.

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
    select : selector, optional
        One of ``xpcv.selectors``. Each calibration set runs its own search, on its inner folds.
    preprocess : step or dict of steps, optional
        With a dict, each calibration set takes the candidate whose inner error is lowest, at that
        candidate's own variables and count. None stands for X as it is.

    The other arguments are as in ``cross_validate`` and ``cross_validate_classes``.
    """
    options = Options(
        center=center,
        scale=scale,
        scale_y=scale_y,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        method=method,
        backend=backend,
        progress=progress,
        variables=variables,
        preprocess=preprocess,
        missing=missing,
        keep=keep,
        keep_y=keep_y,
        decision=decision,
        priors=priors,
    )
    request, model, options = Request.of(select, model, options)
    repeats = checks.count("repeats", repeats)
    checks.choice("rule", rule, selection.FOLD_RULES)
    parsimony = checks.non_negative("parsimony", parsimony)
    with open_problem(
        X, y, model, options, REGRESSIONS, checks.flag("classify", classify), 32 * repeats
    ) as problem:
        labels = outer_labels(problem, outer, repeats)
        if (outer is None or checks.is_count(outer)) and np.ndim(inner) == 3:
            raise ValueError(f"inner is a label array, but outer={outer}; pass outer's labels too.")
        design = inner_design(problem, labels, inner)
        selection.require_standard_error(rule, design.folds, "inner")
        if request is None:
            return summarise(
                problem, design, _choose_counts(problem, design, n_components, rule, parsimony)
            )
        sets = design.sets()
        workflow = Workflow(problem, request, n_components, sets.inner, rule, parsimony)
        return summarise(problem, design, _choose_all(workflow, design, sets, inner))


def _room_for_predictions(problem: Problem, design: Inner, count: int) -> np.ndarray:
    """(A + 1, repeats * n[, r])"""
    shape = (count + 1, design.outer.size)
    if problem.classes is None:
        return problem.allocate("the predictions", (*shape, problem.y.shape[1]))
    warn_of_unseen_classes(problem, Splits.from_labels(design.outer[:100], design.outer_folds))
    return problem.allocate("the predictions", shape, np.dtype(np.int32))


def _test(out: np.ndarray, solver: Solver, splits: Splits, repetitions: np.ndarray) -> None:
    """Predict the test rows of outer splits, each of the given repetition."""
    problem = solver.problem
    position = np.where(splits.test == PAD, PAD, splits.n * repetitions[:, None] + splits.test)
    if problem.classes is None:
        predict_into(out, solver, splits, position, Responses.of(problem))
    else:
        classes_into(out, solver, splits, position)


def _by_repetition(predictions: np.ndarray, design: Inner) -> np.ndarray:
    return predictions.reshape(len(predictions), *design.outer.shape, *predictions.shape[2:])


def _choose_counts(
    problem: Problem, design: Inner, n_components: int | None, rule: str, parsimony: float
) -> Outcome:
    """With nothing else to choose, one form serves every model."""
    (repeats, n), folds, r = design.outer.shape, design.outer_folds, problem.y.shape[1]
    count = problem.component_count(
        n_components, design.example() if n_components is None else None
    )
    predictions = _room_for_predictions(problem, design, count)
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
            chosen = selection.from_one(rule, mean, se, parsimony, problem.runtime.eps)
            optima[some] = chosen.reshape(-1, folds)
            splits = Splits.from_labels(design.outer[some], folds)
            _test(predictions, solver, splits, some.start + splits.repetition_of())
    model = _final_model(problem, int(np.argmax(np.bincount(optima.ravel()))))
    return Outcome(_by_repetition(predictions, design), optima, solver.method, model, {})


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
        sums = sums * inverse_variances(problem.y, W)[:, None, None, :]
    return selection.fold_statistics(sums.sum(axis=3), weights, reuse, problem.weights is not None)


def _choose_all(workflow: Workflow, design: Inner, sets: Sets, inner: Any) -> Outcome:
    problem, folds = workflow.problem, design.outer_folds
    out = _room_for_predictions(problem, design, workflow.components)
    # The final model's search is one more set, whose rows are split as the others' are.
    is_recipe = hasattr(inner, "get_n_splits") or (isinstance(inner, str) and inner == "loo")
    cv = inner if is_recipe else min(max(design.folds, 2), problem.rows.units)
    with_final = sets.and_all_rows(make_splits(cv, problem.rows, problem.seed, "inner"))

    def test(solver: Solver, at: np.ndarray, splits: Splits) -> None:
        if (is_tested := at < sets.size).any():
            _test(out, solver, splits[is_tested], at[is_tested] // folds)

    choices = workflow.run(with_final, test)
    predictions, (chosen, count) = _by_repetition(out, design), workflow.chosen(choices, -1)
    model = _final_model(chosen, count)
    if problem.classes is None:  # Its own folds would flatter it, as they do a selection's.
        model = with_errors(model, problem.y - predictions[: count + 1], problem.row_weights())
    found: dict[str, Any] = {}
    if (frequency := choices.variable_frequency(problem.table.p, sets.size)) is not None:
        found = {"variable_frequency": problem.export(frequency), "_mean": chosen.mean_row()}
    if workflow.steps is not None:
        shares = np.bincount(choices.step[:-1], minlength=len(workflow.steps)) / sets.size
        found["preprocess_frequency"] = dict(zip(workflow.steps, shares.tolist()))
        found["preprocess_final"] = list(workflow.steps)[choices.step[-1]]
    return Outcome(
        predictions, choices.counts[:-1].reshape(-1, folds), workflow.method, model, found
    )


def _final_model(problem: Problem, count: int) -> Any:
    """The table still holds the validation's kernel, so a wide X is read just once more."""
    # One model gains nothing from workers.
    problem.runtime.backend = dataclasses.replace(problem.runtime.backend, executor=None)
    if problem.seed.number is not None:  # It then equals ``fit`` with the same arguments.
        problem = problem.but(seed=checks.Seed(problem.seed.number))
    fit = fit_model if problem.classes is None else fit_classes
    return fit(problem, count, calibration_splits(problem, None, warn=False), quiet=True)
