"""The permutation test: could the model do as well if y had nothing to do with X?"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._batch.arguments import Options, open_problem
from .._batch.losses import losses
from .._batch.problem import Problem
from .._batch.solver import Solver
from .._engine.kinds import REGRESSIONS
from .._ground import checks, memory
from .._ground.backend import Backend
from .._ground.cv_argument import is_given, make_splits, parted, require_partition
from .._ground.libraries import Array, to_host
from .._ground.splits import PAD, Splits
from .._ground.splitters import KFold, Splitter
from .._ground.storage import public
from .._ground.threads import spans
from . import selection
from .classes.rates import class_counts, classes_note, warn_of_unseen_classes
from .errors import held_out_weights, importance, reuse_of
from .nested.design import inner_design
from .nested.workflow import Request, Workflow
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
    return problem.but(rows=replace(problem.rows, target=None, classes=False))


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
    request, model, options = Request.of(select, model, options)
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
    if inner is not None and request is None:
        raise ValueError(f"inner={inner!r} applies only with select or a dict of steps; drop it.")
    with open_problem(X, y, model, options, REGRESSIONS, classify, 10 * versions) as problem:
        if not problem.y_moments()[1].any():
            raise ValueError(
                "y is constant, so shuffling it changes nothing; pass a y that varies."
            )
        memory.require_on_host("Holding the null", 32.0 * versions, "use fewer permutations")
        splits = _blind_splits(problem, cv)
        if classify:
            warn_of_unseen_classes(problem, splits)
        shuffler = Shuffler(problem, _blocks(problem, cv, splits), checks.flag("rotate", rotate))
        scorer = _Scorer(problem, splits, metric == "q2", shuffler)
        if request is None:
            selection.require_standard_error(rule, len(splits), "cv")
            count = problem.component_count(n_components, splits)
            sets = problem.y.shape[1] if problem.kind.separate else 1
            with Solver(problem, count, total=versions * len(splits) * sets) as solver:
                run = functools.partial(scorer.at_best_count, solver, rule, parsimony)
                scores, chosen = scorer.of_all(versions, count, run)
        else:
            calibration = _calibration_sets(problem, splits, inner, rule)
            workflow = Workflow(
                problem, request, n_components, calibration.inner, selection.Rule(rule, parsimony)
            )
            count, run = (
                workflow.components,
                functools.partial(scorer.nested, workflow, calibration),
            )
            scores, chosen = scorer.of_all(versions, count, run)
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
            _classes=None
            if problem.classes is None
            else classes_note(problem.classes, class_counts(problem)),
            **provenance(problem, splits),
        )


def _calibration_sets(problem: Problem, splits: Splits, inner: Any, rule: str) -> Sets:
    """The training rows of each split, with inner folds that ignore y too."""
    repetition = splits.repetition_of()
    is_one = splits.is_partition()  # Given pairs each count as a repetition.
    parts = [splits] if is_one else [splits[repetition == own] for own in np.unique(repetition)]
    labels = np.stack([require_partition(own, "a nested test").held_out()[1] for own in parts])
    design = inner_design(_without_y(problem), labels, _blind(inner))
    selection.require_standard_error(rule, design.folds, "inner")
    return design.sets()


class _Scorer:
    """The statistic of each version of y. ``squared`` says that it is Q2."""

    def __init__(self, problem: Problem, splits: Splits, squared: bool, shuffler: Shuffler) -> None:
        self.problem, self.splits, self.squared = problem, splits, squared
        self.shuffler = shuffler
        tested = splits.test[splits.test != PAD]
        weights = held_out_weights(problem, tested)
        self.usage = np.bincount(tested, weights, splits.n)  # Each row's weight as a test.
        self.reuse = reuse_of(tested, weights)
        self.counts_for = importance(problem) if squared else np.ones(1)

    def of_all(self, versions: int, count: int, run: Any) -> tuple[np.ndarray, np.ndarray]:
        """Statistics and counts. ``run(orders, first)`` gives the losses and counts of some."""
        problem, splits, (n, r) = self.problem, self.splits, self.problem.y.shape
        scores, chosen = np.empty(versions), np.empty(versions, np.int64)
        kept = (count + 1) * (len(splits) * r if self.squared else splits.test.size)
        step = min(problem.runtime.budget // 8, 64 << 20) // (8 * (3 * kept + 4 * n * r))
        for some in spans(versions, step):
            orders = self.shuffler.draw(some.stop - some.start)
            if some.start == 0:
                orders[0] = np.arange(n)
            loss, chosen[some] = run(orders, some.start)
            baseline = self.usage.sum()
            if self.squared:
                shuffled, weights = problem.y[orders].astype(float), problem.row_weights()
                shuffled -= (weights @ shuffled)[:, None, :] / weights.sum()
                baseline = self.usage @ shuffled**2 @ self.counts_for
            scores[some] = 1 - loss / baseline
        return scores, chosen

    def at_best_count(
        self, solver: Solver, rule: str, parsimony: float, orders: np.ndarray, first: int
    ) -> tuple[np.ndarray, np.ndarray]:
        problem, eps = self.problem, self.problem.runtime.result_eps
        sums = losses(solver, self.splits, orders, squared=self.squared)[:, 0] @ self.counts_for
        sums = sums.swapaxes(0, 1)  # (P, S, A + 1)
        totals = sums.sum(axis=1)
        if rule == "min":
            best = 1 + selection.minimum(totals[:, 1:], eps, totals[:, :1])
        else:
            weights = self.splits.test_weights(problem.weights).sum(axis=1)
            mean, se = selection.fold_statistics(
                sums, weights, self.reuse, problem.weights is not None
            )
            best = selection.from_one(rule, mean, se, parsimony, eps)
        return totals[np.arange(len(best)), best], best

    def nested(
        self, workflow: Workflow, sets: Sets, orders: np.ndarray, first: int
    ) -> tuple[np.ndarray, np.ndarray]:
        sets = sets.permuted(orders, first)
        curves = np.empty((sets.size, workflow.components + 1))

        def test(solver: Solver, at: np.ndarray, splits: Splits, counts: np.ndarray) -> None:
            curves[at] = losses(solver, splits, squared=self.squared)[:, 0, 0] @ self.counts_for

        counts = workflow.run(sets, test).counts
        loss = curves[np.arange(sets.size), counts].reshape(len(orders), -1).sum(axis=1)
        votes = counts.reshape(len(orders), -1, 1) == np.arange(workflow.components + 1)
        return loss, np.argmax(votes.sum(axis=1), axis=1)
