"""The permutation test: could the model do as well if y had nothing to do with X?"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._batch.arguments import Options, open_problem
from .._batch.batch import Batch
from .._batch.goals import Classes, Regression
from .._batch.losses import loss_sums
from .._batch.problem import Goal, Problem
from .._batch.solver import Solver
from .._engine.kinds import REGRESSIONS
from .._ground import checks, memory
from .._ground.backend import Backend
from .._ground.libraries import Array, to_host
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .._ground.threads import spans
from .._splitting.cv_argument import is_given, make_splits, parted, require_partition
from .._splitting.splits import PAD, Splits
from .._splitting.splitters import KFold, Splitter
from . import selection
from .classes.rates import classes_note
from .errors import held_out_weights, importance
from .nested.design import inner_design
from .nested.loop import Alternatives, NestedLoop
from .result import Columns, Seeded, provenance
from .shuffling import Shuffler
from .variables.sets import Sets


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest(Seeded):
    """The cross-validated score of the real y among those of shuffled ones. Plot kinds: ``"null"``.

    Attributes
    ----------
    statistic : float
        Q2, pooled over the responses, or the share classed correctly.
    null : array (n_permutations,)
        The same for each permutation, at its own chosen count.
    pvalue : float
        (b + 1) / (B + 1), where b of the B permutations do at least as well.
    n_components : int
        The count chosen for the real y; in a double cross-validation, the commonest.
    null_components : int array (n_permutations,)
    metric : {"q2", "accuracy"}
    """

    statistic: float
    null: Array
    pvalue: float
    n_components: int
    null_components: Array
    metric: str
    _most: int = field(kw_only=True, default=0)  # components tried
    _classes: list[str] | None = field(kw_only=True, default=None)  # their note

    def _title(self) -> str:
        return f"Permutation test: {self.metric} of {self.null.shape[0]:,} permutations"

    def _columns(self) -> Columns:
        quantiles = np.array([0.05, 0.5, 0.95, 0.99, 1])
        return {"quantile": quantiles, self.metric: np.quantile(to_host(self.null), quantiles)}

    def _notes(self) -> list[str]:
        count = checks.counted(self.n_components, "component")
        notes = [f"Observed {self.statistic:.5g} with {count}; p = {self.pvalue:.3g}."]
        return (
            (self._classes or [])
            + notes
            + selection.last_count_notes(self.n_components, self._most)
        )


def _without_y(problem: Problem) -> Problem:
    return problem.replace(rows=replace(problem.rows, target=None, classes=False))


def _blind(cv: Any) -> Any:
    is_stratified = isinstance(cv, KFold) and cv.stratify is True
    return replace(cv, stratify=False) if is_stratified else cv


def _blind_splits(problem: Problem, cv: Any) -> Splits:
    """Folds balanced on the real y would favour it over the shuffled ones, so ours ignore y."""
    if not (cv is None or checks.is_count(cv) or isinstance(cv, Splitter)):
        return problem.splits(cv)
    splits = make_splits(_blind(cv), _without_y(problem).rows, problem.seed)
    problem.warn_of_twins(splits)
    return splits


def _blocks(problem: Problem, cv: Any, splits: Splits) -> np.ndarray | None:
    """(n,) Folds that are listed one by one stand for something, such as subjects."""
    rows = problem.rows
    if rows.given_groups is not None or not (is_given(cv) and splits.is_partition()):
        return rows.groups
    parts_replicates = rows.groups is not None and parted(splits, rows.groups).any()
    return rows.groups if parts_replicates else splits.held_out()[1]


def permutation_test(
    X: Any,
    y: Any,
    n_components: int | None = None,
    *,
    n_permutations: int = 999,
    model: str = "pls",
    cv: Any = None,
    rule: str = "min",
    parsimony: float = 1.0,
    classify: bool = False,
    metric: str = "q2",
    rotate: bool = True,
    decision: str | None = None,
    priors: Any = None,
    select: Any = None,
    inner: Any = None,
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
) -> PermutationTest:
    """Test whether X predicts y better than chance. All permutations are one batch.

    The count, from 1 to ``n_components``, is chosen anew for each permutation, so the choice does
    not flatter the p-value. All use the same splits, which xpcv's splitters draw without
    looking at y.

    Parameters
    ----------
    n_permutations : int, default 999
    rule : {"min", "one-se", "diffnext", "relchange"}
    parsimony : float, default 1
    classify : bool, default False
        Take y as class labels.
    metric : {"q2", "accuracy"}
        For classes, Q2 of the one-hot labels has no ties, and a large class does not flatter it.
    select, preprocess, inner : optional
        As in ``repeated_double_cv``. With ``select`` or a dict of steps, every permutation is a
        double cross-validation with ``cv`` as its outer folds, and its statistic is the nested one.
    groups : labels (n,), optional
        The groups, or else the folds that ``cv`` lists, are blocks that trade their y whole: any
        two if y is constant within blocks, and otherwise those of the same size.
    rotate : bool, default True
        Where y varies within blocks, each block's is also rotated by a random offset, which swaps
        pairs. False suits a series in time whose trend all blocks share.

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
    alternatives, model, options = Alternatives.of(select, model, options, X)
    versions = 1 + checks.count("n_permutations", n_permutations)
    checks.choice("rule", rule, selection.FOLD_RULES)
    parsimony, classify = (
        checks.non_negative("parsimony", parsimony),
        checks.flag("classify", classify),
    )
    metric = checks.choice(
        "metric", "q2" if metric is None else metric, ("q2", "accuracy")[: 1 + classify]
    )
    options.balanced = metric == "q2"
    if inner is not None and not alternatives:
        raise ArgumentError("inner", inner, "applies only with select or a dict of steps; drop it.")
    fits = 10 * versions * alternatives.tries
    with open_problem(X, y, model, options, REGRESSIONS, classify, fits) as problem:
        if not problem.y_moments()[1].any():
            raise ValueError(
                "y is constant, so shuffling it changes nothing; pass a y that varies."
            )
        held = 8 + (problem.table.n if alternatives else 0)
        memory.require_on_host("Holding the null", 8.0 * held * versions, "use fewer permutations")
        splits = _blind_splits(problem, cv)
        problem.goal.check(problem, splits)
        shuffler = Shuffler(problem, _blocks(problem, cv, splits), checks.flag("rotate", rotate))
        goal = _Squares(problem) if metric == "q2" else problem.goal
        versions_of_y = _Versions(problem, splits, shuffler, versions, metric == "q2")
        if alternatives:
            sets = _calibration_sets(problem, splits, inner, rule)
            count = problem.component_count(n_components, sets.inner)
            choosing = selection.Rule(rule, parsimony, least=1, pooled=False)
            loop = NestedLoop(problem, alternatives, count, choosing, n_components is not None)
            loss, chosen = _nested(loop, versions_of_y, sets, goal)
        else:  # The folds that choose the count also give the statistic.
            selection.require_standard_error(rule, len(splits), "cv")
            count = problem.component_count(n_components, splits)
            choosing = selection.Rule(rule, parsimony, least=1)
            loop = NestedLoop(problem.replace(goal=goal), alternatives, count, choosing)
            sets = Sets.of_all_rows(splits)._replace(reuse=versions_of_y.reuse)
            models = versions * len(splits) * problem.response_sets
            choices = loop.run(versions_of_y.blocks(sets, count, goal), versions, models)
            loss, chosen = choices.loss, choices.counts
        scores = 1 - loss / versions_of_y.baselines
        notes = None
        if classify:
            notes = classes_note(Classes.of(problem).labels, Classes.of(problem).counts(problem))
        # A permutation that only swaps equal values ties with the real y, up to rounding.
        root = problem.runtime.result_eps**0.5
        slack = (root if metric == "q2" else 1e-12) * (1 - scores[0] + root)
        return PermutationTest(
            float(scores[0]),
            problem.export(scores[1:]),
            (int(np.sum(scores[1:] >= scores[0] - slack)) + 1) / versions,
            int(chosen[0]),
            problem.export(chosen[1:]),
            metric,
            _most=count,
            _classes=notes,
            **provenance(problem, splits),
        )


def _calibration_sets(problem: Problem, splits: Splits, inner: Any, rule: str) -> Sets:
    """The training rows of each split, with inner folds that ignore y too."""
    repetition = splits.repetition_of()
    is_one = splits.is_partition()  # Given pairs each count as a repetition.
    parts = (
        [splits] if is_one else [splits[repetition == number] for number in np.unique(repetition)]
    )
    labels = np.stack([require_partition(part, "a nested test").held_out()[1] for part in parts])
    design = inner_design(_without_y(problem), labels, _blind(inner))
    selection.require_standard_error(rule, design.folds, "inner")
    return design.sets(share_models=False)


class _Squares(Regression):
    """Q2's errors: squared ones, of classes too, in units that no order of y changes."""

    def __init__(self, problem: Problem) -> None:
        self.one_hot, self._importance = problem.goal.one_hot, importance(problem)

    def importance(self, problem: Problem, sets: Batch) -> np.ndarray:
        return np.tile(self._importance, (len(sets), 1))


class _Versions:
    """The real y and then the shuffled ones. ``squared`` says that the statistic is Q2."""

    def __init__(
        self, problem: Problem, splits: Splits, shuffler: Shuffler, size: int, squared: bool
    ) -> None:
        self.problem, self.shuffler, self.size, self.squared = problem, shuffler, size, squared
        tested = splits.test[splits.test != PAD]
        weights = held_out_weights(problem, tested)
        self.usage = np.bincount(tested, weights, splits.n)  # Each row's weight as a test.
        self.reuse = selection.reuse_of(tested, weights)
        self.baselines = np.full(size, self.usage.sum())  # The losses of a statistic of zero.

    def blocks(self, sets: Sets, count: int, goal: Goal) -> Iterator[Sets]:
        """The sets under each version, which are drawn a few at a time."""
        problem, (n, r), weights = self.problem, self.problem.y.shape, self.problem.row_weights()
        losses = (count + 1) * len(sets.inner) * goal.loss_size(problem, sets.inner.test.shape[1])
        for span in spans(self.size, problem.runtime.host_room // (8 * (4 * losses + 4 * n * r))):
            orders = self.shuffler.draw(span.stop - span.start)
            if span.start == 0:
                orders[0] = np.arange(n)
            if self.squared:
                shuffled = problem.y[orders].astype(float)
                shuffled -= (weights @ shuffled)[:, None, :] / weights.sum()
                self.baselines[span] = self.usage @ shuffled**2 @ importance(problem)
            yield sets.permuted(orders, span.start)


def _nested(
    loop: NestedLoop, versions: _Versions, sets: Sets, goal: Goal
) -> tuple[np.ndarray, np.ndarray]:
    """Each version's loss in the outer folds, and its commonest count."""
    problem, loss = loop.problem, np.empty(versions.size * sets.size)

    def test(solver: Solver, at: np.ndarray, batch: Batch, counts: np.ndarray) -> None:
        sums = loss_sums(solver, batch, goal=goal)[np.arange(len(at)), 0, 0, counts]
        loss[at] = np.vecdot(sums, goal.importance(problem, batch))

    blocks = versions.blocks(sets, loop.components, problem.goal)
    models = versions.size * (len(sets.inner) + sets.size) * problem.response_sets
    counts = loop.run(blocks, len(loss), models, test).counts
    votes = counts.reshape(versions.size, -1, 1) == np.arange(loop.components + 1)
    return loss.reshape(versions.size, -1).sum(axis=1), np.argmax(votes.sum(axis=1), axis=1)
