"""Double cross-validation: each calibration set makes its choices, and its test rows judge them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._batch.batch import Batch
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import predict_into
from ..._ground import checks
from ..._ground.threads import spans
from ..._splitting.splits import PAD, Splits
from ..classes.classifier import Classifier, fit_classes
from ..classes.validation import MOST_VALUES, classes_into
from ..model.fitting import fit_model
from ..model.fold_scores import FoldScores
from ..model.held_out import calibration_splits
from ..selection import Rule
from ..variables.sets import Sets
from .design import Inner
from .loop import Alternatives, Choices, NestedLoop
from .summary import NestedRun, summarise_classes, summarise_responses


class _ResponseTests:
    """What the outer models make of so many tests."""

    values: np.ndarray | None = None

    def __init__(self, problem: Problem, count: int, tests: int) -> None:
        shape = count + 1, tests, problem.y.shape[1]
        self.predictions = problem.allocate("the predictions", shape)

    def add(self, solver: Solver, batch: Batch, position: np.ndarray, counts: np.ndarray) -> None:
        predict_into(self.predictions, solver, batch, position, Responses.of(solver.problem))


class _ClassTests:
    values: np.ndarray | None = None

    def __init__(self, problem: Problem, count: int, tests: int) -> None:
        shape = count + 1, tests
        self.predictions = problem.allocate("the predictions", shape, np.dtype(np.int32))
        if tests * problem.y.shape[1] <= MOST_VALUES:
            self.values = problem.allocate("the decision values", (tests, problem.y.shape[1]))

    def add(self, solver: Solver, batch: Batch, position: np.ndarray, counts: np.ndarray) -> None:
        classes_into(self.predictions, solver, batch, position, self.values, counts)


def _settled_classifier(run: NestedRun, model: Classifier, problem: Problem) -> Classifier:
    regression = model._regression
    return dataclasses.replace(model, _regression=regression and run.settled(regression, problem))


class Methods(NamedTuple):
    """Those that give another type of result for each goal."""

    fit: Callable[..., Any]
    tests: Callable[[Problem, int, int], _ResponseTests | _ClassTests]
    summarise: Callable[[Problem, Inner, NestedRun], Any]
    settled: Callable[[NestedRun, Any, Problem], Any]


def methods_for(problem: Problem) -> Methods:
    if problem.goal.one_hot:
        return Methods(fit_classes, _ClassTests, summarise_classes, _settled_classifier)
    return Methods(fit_model, _ResponseTests, summarise_responses, NestedRun.settled)


def _blocks(loop: NestedLoop, design: Inner, final_splits: Splits | None) -> Iterator[Sets]:
    """Splits and errors are listed for only so many repetitions at a time. All rows come last."""
    problem, (repeats, n) = loop.problem, design.outer.shape
    if loop.search:
        sets = design.sets(share_models=False)
        yield sets if final_splits is None else sets.and_all_rows(final_splits)
        return
    losses = (loop.components + 1) * problem.goal.loss_size(problem, n // design.outer_folds)
    size = 8 * (4 * n + 6 * losses) * design.models_per_repeat
    yield from map(design.sets, spans(repeats, problem.runtime.host_room // size))
    if final_splits is not None:
        yield Sets.of_all_rows(final_splits)


def _commonest(counts: np.ndarray) -> int:
    return int(np.argmax(np.bincount(counts.ravel())))


def nest(
    problem: Problem,
    design: Inner,
    alternatives: Alternatives,
    n_components: int | None,
    rule: Rule,
    final_splits: Splits | None,
    with_model: bool = True,
) -> NestedRun:
    """The model of all rows chooses among any ``alternatives`` on the ``final_splits``."""
    (repeats, n), folds, methods = design.outer.shape, design.outer_folds, methods_for(problem)
    example = design.example() if n_components is None else None
    count, size = problem.component_count(n_components, example), repeats * folds
    loop = NestedLoop(problem, alternatives, count, rule, n_components is not None)
    problem.goal.check(problem, Splits.from_labels(design.outer[:100], folds))
    tests, fold_scores = methods.tests(problem, count, repeats * n), None
    if alternatives:
        fold_scores = FoldScores(problem, Splits.from_folds(design.outer[0], folds), count)

    def test(solver: Solver, at: np.ndarray, batch: Batch, counts: np.ndarray) -> None:
        if (is_tested := at < size).any():
            tested, starts = batch[is_tested], n * (at[is_tested, None] // folds)
            position = np.where(tested.test == PAD, PAD, starts + tested.test)
            tests.add(solver, tested, position, counts[is_tested])
        if fold_scores is not None and (is_first := at < folds).any():
            responses = Responses.of(solver.problem)
            for tile, values in solver.stream(fold_scores.task, batch[is_first], responses):
                fold_scores.add(tile._replace(splits=at[is_first][tile.splits]), values)

    final_splits = final_splits if alternatives and with_model else None
    models = repeats * (design.models_per_repeat + folds) * problem.response_sets
    blocks = _blocks(loop, design, final_splits)
    choices = loop.run(blocks, size + (final_splits is not None), models, test)
    chosen, final = problem, _commonest(choices.counts[:size])
    if final_splits is not None:
        chosen, final = _final_choice(loop, choices, size)
    run = NestedRun(
        tests.predictions.reshape(count + 1, repeats, n, *tests.predictions.shape[2:]),
        None if tests.values is None else tests.values.reshape(repeats, n, -1),
        choices.counts[:size].reshape(repeats, folds),
        final,
        loop.method,
        frequencies=_frequencies(loop, choices, size, chosen),
        fold_scores=fold_scores,
    )
    if not with_model:
        return run
    model = _final_model(chosen, final)
    if loop.search or len(alternatives.names) > 1:
        model = methods.settled(run, model, problem)
    return run._replace(model=model)


def _final_choice(loop: NestedLoop, choices: Choices, size: int) -> tuple[Problem, int]:
    """That of all rows, which follow so many calibration sets."""
    chosen, count = loop.chosen(choices, size)
    is_alike = choices.step[:size] == choices.step[size]
    # A count belongs with its own subset. For all variables the many sets know better than one.
    is_whole = loop.search is None or (
        choices.keep is None and chosen.n_variables == loop.problem.n_variables
    )
    if is_whole and count and is_alike.any():
        count = _commonest(choices.counts[:size][is_alike])
    return chosen, count


def _frequencies(loop: NestedLoop, choices: Choices, size: int, chosen: Problem) -> dict[str, Any]:
    """Of the choices beside the count, as fields of the result."""
    fields: dict[str, Any] = {}
    if (frequency := choices.variable_frequency(loop.problem.table.p, size)) is not None:
        fields |= {"variable_frequency": loop.problem.export(frequency), "_mean": chosen.mean_row()}
    if loop.alternatives.steps is not None:
        names = loop.alternatives.names
        shares = np.bincount(choices.step[:size], minlength=len(names)) / size
        fields["preprocess_frequency"] = dict(zip(names, shares.tolist()))
        fields["_ranking"] = loop.ranking
        if len(choices.step) > size:
            fields["preprocess_final"] = names[choices.step[size]]
    return fields


def _final_model(problem: Problem, count: int) -> Any:
    """The table still holds the validation's kernel, so a wide X is read just once more."""
    # One model gains nothing from workers.
    problem.runtime.backend = dataclasses.replace(problem.runtime.backend, executor=None)
    if problem.seed.number is not None:  # It then equals ``fit`` with the same arguments.
        problem = problem.replace(seed=checks.Seed(problem.seed.number))
    splits = calibration_splits(problem, None, warn=False)
    return methods_for(problem).fit(problem, count, splits, quiet=True)
