"""The nested loop: each calibration set makes its choices, and its own test rows judge them."""

import dataclasses
from typing import Any

import numpy as np

from ..._batch.losses import losses
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import predict_into
from ..._ground import checks
from ..._ground.splits import PAD, Splits
from ..._ground.threads import spans
from ..classes.classifier import Classifier, fit_classes
from ..classes.rates import warn_of_unseen_classes
from ..classes.validation import MOST_VALUES, classes_into
from ..model.fitting import fit_model, with_nested_errors
from ..model.fold_scores import FoldScores
from ..model.held_out import calibration_splits
from ..selection import Rule
from ..variables.sets import Sets, inverse_variances
from .design import Inner
from .summary import Outcome
from .workflow import Request, Workflow


def nest(
    problem: Problem,
    design: Inner,
    request: Request | None,
    n_components: int | None,
    rule: Rule,
    final_splits: Splits | None,
    with_model: bool = True,
) -> Outcome:
    """The model of all rows makes any search on the ``final_splits``."""
    if request is None:
        outcome, chosen = _choose_counts(problem, design, n_components, rule), problem
    else:
        sets = design.sets()
        workflow = Workflow(problem, request, n_components, sets.inner, rule)
        outcome, chosen = _choose_all(workflow, design, sets, final_splits if with_model else None)
    if not with_model:
        return outcome
    model = _final_model(chosen, outcome.final)
    if request is not None and (request.selector is not None or len(request.steps or ()) > 1):
        model = with_outer_folds(model, problem, outcome)
    return outcome._replace(model=model)


def with_outer_folds(model: Any, problem: Problem, outcome: Outcome) -> Any:
    """A ``Model`` or ``Classifier`` whose intervals and held-out scores are the nested ones."""
    if not isinstance(model, Classifier):
        return with_nested_errors(model, problem, outcome.predictions, outcome.fold_scores)
    if model._regression is None:
        return model
    return dataclasses.replace(
        model, _regression=with_outer_folds(model._regression, problem, outcome)
    )


class _Tests:
    """What the outer models make of their test rows."""

    def __init__(self, problem: Problem, design: Inner, count: int) -> None:
        self.design, self.values = design, None
        shape, r = (count + 1, design.outer.size), problem.y.shape[1]
        if problem.classes is None:
            self.predictions = problem.allocate("the predictions", (*shape, r))
            return
        warn_of_unseen_classes(problem, Splits.from_labels(design.outer[:100], design.outer_folds))
        self.predictions = problem.allocate("the predictions", shape, np.dtype(np.int32))
        if shape[1] * r <= MOST_VALUES:
            self.values = problem.allocate("the decision values", (shape[1], r))

    def add(
        self, solver: Solver, splits: Splits, repetitions: np.ndarray, counts: np.ndarray
    ) -> None:
        """Outer splits, each with its repetition and the count that it chose."""
        problem = solver.problem
        position = np.where(splits.test == PAD, PAD, splits.n * repetitions[:, None] + splits.test)
        if problem.classes is None:
            predict_into(self.predictions, solver, splits, position, Responses.of(problem))
        else:
            classes_into(self.predictions, solver, splits, position, self.values, counts)

    def outcome(self, optima: np.ndarray, form: str) -> Outcome:
        shape, stack = self.design.outer.shape, self.predictions
        return Outcome(
            stack.reshape(len(stack), *shape, *stack.shape[2:]),
            None if self.values is None else self.values.reshape(*shape, -1),
            optima.reshape(shape[0], -1),
            _commonest(optima),
            form,
        )


def _commonest(counts: np.ndarray) -> int:
    return int(np.argmax(np.bincount(counts.ravel())))


def _choose_counts(
    problem: Problem, design: Inner, n_components: int | None, rule: Rule
) -> Outcome:
    """With nothing else to choose, one form serves every model."""
    (repeats, n), folds, r = design.outer.shape, design.outer_folds, problem.y.shape[1]
    count = problem.component_count(
        n_components, design.example() if n_components is None else None
    )
    tests, optima = _Tests(problem, design, count), np.empty((repeats, folds), np.int64)
    # Splits and errors are listed for only so many repetitions at a time.
    per_model = 8 * (4 * n + 6 * (count + 1) * (r if problem.classes is None else n // folds))
    step = min(problem.runtime.budget // 8, 64 << 20) // (per_model * design.models_per_repeat)
    sets = r if problem.kind.separate else 1
    with Solver(
        problem, count, total=repeats * (design.models_per_repeat + folds) * sets
    ) as solver:
        for some in spans(repeats, step):
            chosen = _inner_choices(solver, design, some, rule)
            optima[some] = chosen.reshape(-1, folds)
            splits = Splits.from_labels(design.outer[some], folds)
            tests.add(solver, splits, some.start + splits.repetition_of(), chosen)
    return tests.outcome(optima, solver.method)


def _inner_choices(solver: Solver, design: Inner, repeats: slice, rule: Rule) -> np.ndarray:
    """The count of each outer split."""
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
    weighted, eps = problem.weights is not None, problem.runtime.result_eps
    return rule.choose(sums.sum(axis=3), weights, reuse, weighted, eps)[0]


def _choose_all(
    workflow: Workflow, design: Inner, sets: Sets, final_splits: Splits | None
) -> tuple[Outcome, Problem]:
    """Also the problem that all rows choose, given their splits."""
    problem, folds, size = workflow.problem, design.outer_folds, sets.size
    tests = _Tests(problem, design, workflow.components)
    fold_scores = FoldScores(
        problem, Splits.from_folds(design.outer[0], folds), workflow.components
    )

    def test(solver: Solver, at: np.ndarray, splits: Splits, counts: np.ndarray) -> None:
        if (is_tested := at < size).any():
            tests.add(solver, splits[is_tested], at[is_tested] // folds, counts[is_tested])
        if (is_first := at < folds).any():
            own = splits[is_first]
            for tile, values in solver.stream(fold_scores.task, own, Responses.of(solver.problem)):
                fold_scores.add(tile._replace(splits=at[is_first][tile.splits]), values)

    choices = workflow.run(sets if final_splits is None else sets.and_all_rows(final_splits), test)
    found: dict[str, Any] = {}
    outcome = tests.outcome(choices.counts[:size], workflow.method)
    outcome, chosen = outcome._replace(fold_scores=fold_scores, frequencies=found), problem
    if final_splits is not None:
        chosen, count = workflow.chosen(choices, -1)
        is_alike = choices.step[:size] == choices.step[-1]
        # A count belongs with its own subset. For all variables the many sets know better than one.
        is_whole = workflow.search is None or (
            choices.keep is None and chosen.n_variables == problem.n_variables
        )
        if is_whole and count and is_alike.any():
            count = _commonest(choices.counts[:size][is_alike])
        outcome = outcome._replace(final=count)
    if (frequency := choices.variable_frequency(problem.table.p, size)) is not None:
        found |= {"variable_frequency": problem.export(frequency), "_mean": chosen.mean_row()}
    if workflow.steps is not None:
        shares = np.bincount(choices.step[:size], minlength=len(workflow.steps)) / size
        found["preprocess_frequency"] = dict(zip(workflow.steps, shares.tolist()))
        if final_splits is not None:
            found["preprocess_final"] = list(workflow.steps)[choices.step[-1]]
    return outcome, chosen


def _final_model(problem: Problem, count: int) -> Any:
    """The table still holds the validation's kernel, so a wide X is read just once more."""
    # One model gains nothing from workers.
    problem.runtime.backend = dataclasses.replace(problem.runtime.backend, executor=None)
    if problem.seed.number is not None:  # It then equals ``fit`` with the same arguments.
        problem = problem.but(seed=checks.Seed(problem.seed.number))
    fit = fit_model if problem.classes is None else fit_classes
    return fit(problem, count, calibration_splits(problem, None, warn=False), quiet=True)
