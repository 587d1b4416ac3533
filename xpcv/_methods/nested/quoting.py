"""The error to quote for a model whose choices were made by cross-validating all its rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.problem import Problem
from ..._ground.alerts import RankWarning, muted
from ..._splitting.cv_argument import is_given, make_splits
from ..._splitting.rows import Rows
from ..._splitting.splits import Splits
from ..._splitting.splitters import KFold, Venetian
from ..selection import Rule
from .design import Inner, inner_design, outer_labels
from .loop import Alternatives
from .summary import NestedRun
from .testing import methods_for, nest

# With fewer folds the outer models lack enough rows to overstate the error; unless rows are plenty.
FOLDS, FEWER_FOLDS, _PLENTY = 10, 5, 200
MOST_REPEATS = 5
_WORK = 2e9  # multiply-adds, which take about a second. Their count keeps the result repeatable.
_LONE_COMPONENT = 2e6  # What its calls cost.
_SUBSETS = 50  # that a search tries, roughly


def _size(problem: Problem, alternatives: Alternatives, count: int) -> tuple[int, int]:
    """The folds and the repeats that the job can afford."""
    n, p = problem.table.n, problem.table.p
    searches = alternatives.selector is not None
    shares_kernel = not (problem.scale or problem.needs or searches or problem.kind.needs_variables)
    each = count * n * (2 * (min(n, p) if shares_kernel else p) + 4 * count) * problem.y.shape[1]
    if problem.learner is not None and problem.observed is not None:  # Its models go one by one.
        each += count * _LONE_COMPONENT
    if alternatives:
        each *= len(alternatives.names) * (_SUBSETS if searches else 2)
    repeats = int(_WORK / (each * FOLDS * (FOLDS + 1) / 2))
    folds = FEWER_FOLDS if not repeats and problem.rows.units >= _PLENTY else FOLDS
    return folds, min(max(repeats, 1), MOST_REPEATS)


def _own_folds(cv: Any, splits: Splits) -> np.ndarray | None:
    """(n,) if the user's folds stand for something, such as subjects or periods."""
    is_fixed = isinstance(cv, Venetian) or (isinstance(cv, KFold) and not cv.shuffle)
    is_others = hasattr(cv, "get_n_splits") and not type(cv).__module__.startswith("xpcv")
    has_meaning = is_fixed or is_others or is_given(cv)
    return splits.held_out()[1] if has_meaning and splits.is_partition() else None


def _design(problem: Problem, given: np.ndarray | None, folds: int, repeats: int) -> Inner:
    rows = problem.rows
    if given is None:
        outer = outer_labels(problem, min(folds, rows.units), repeats)
    elif given.max() < folds:
        outer = given[None]
    else:  # Whole folds of the user's are dealt out.
        drawn = make_splits(KFold(folds, repeats=repeats), Rows(rows.n, given), problem.seed)
        tested, fold = drawn.held_out()[:2]
        outer = np.empty((repeats, rows.n), np.intp)
        outer[fold // folds, tested] = fold % folds
    if outer.max() > 1:
        return inner_design(problem, outer, "reuse")
    if rows.units < 4:  # One group is left to split, so its rows must do.
        problem = problem.replace(rows=replace(rows, groups=None, grouped_by=()))
    return inner_design(problem, outer, None)


class Quoting(NamedTuple):
    """Repeats within outer folds what is chosen on the ``splits`` of all rows."""

    problem: Problem
    splits: Splits
    design: Inner | None  # None if the rows are too few
    alternatives: Alternatives
    n_components: int | None
    rule: Rule

    @classmethod
    def of(
        cls,
        problem: Problem,
        cv: Any,
        splits: Splits,
        alternatives: Alternatives,
        n_components: int | None,
        rule: Rule,
        repeats: int | None = None,
    ) -> "Quoting":
        """``cv`` is what gave the splits. By default the repeats are as many as are quick."""
        design, count = None, problem.component_count(n_components, splits)
        if np.count_nonzero(problem.listed_rows()) >= 4:
            folds, affordable = _size(problem, alternatives, count)
            design = _design(problem, _own_folds(cv, splits), folds, repeats or affordable)
        return cls(problem, splits, design, alternatives, n_components, rule)

    def without(self, rows: np.ndarray) -> "Quoting":
        """On the same folds, with no weight on these rows (n,)."""
        problem = self.problem.without(rows)
        can_split = (
            self.design is not None and self.design.example().training_range(problem.weights)[0]
        )
        return self._replace(problem=problem, design=self.design if can_split else None)

    def run(self, with_model: bool = False) -> NestedRun | None:
        if self.design is None:
            return None
        choosing = self.alternatives, self.n_components, self.rule, self.splits
        with muted(RankWarning):  # The user's own folds have said what matters of that.
            return nest(self.problem, self.design, *choosing, with_model)

    def result(self, nested_run: NestedRun, model: Any, count: int) -> Any:
        """For the ``model`` of all rows, which has that ``count``."""
        assert self.design is not None
        final = min(count, len(nested_run.predictions) - 1)
        return methods_for(self.problem).summarise(
            self.problem, self.design, nested_run._replace(model=model, final=final)
        )
