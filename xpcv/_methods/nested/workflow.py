"""Choosing the preprocessing, the variables and the count inside each of many calibration sets."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.arguments import Options, with_step
from ..._batch.problem import Problem
from ..._batch.solver import Solver
from ..._batch.treatment import candidates_of
from ..._ground.progress import Progress
from ..._ground.splits import Splits
from ..._ground.threads import spans
from ..selection import Rule
from ..variables.batches import Batches, Tries
from ..variables.search import Search, chosen_problem, model_for
from ..variables.sets import Sets

# Given a solver, some sets, their outer splits on the variables that they chose, and their counts.
Tester = Callable[[Solver, np.ndarray, Splits, np.ndarray], None]
_SETS_AT_A_TIME = 2048  # with no selector


class Request(NamedTuple):
    """The ``preprocess`` and ``select`` arguments."""

    steps: dict[Any, Any] | None  # The candidates, if there are any to choose among.
    selector: Any

    @classmethod
    def of(cls, select: Any, model: str, options: Options) -> tuple["Request | None", str, Options]:
        """None if only the count is to be chosen. The options take the first candidate."""
        steps = None
        if isinstance(options.preprocess, Mapping):
            steps = candidates_of(options.preprocess)
            options = replace(options, preprocess=next(iter(steps.values())))
        if select is not None:
            model, options = model_for(select, model, options, "select")
        return None if steps is None and select is None else cls(steps, select), model, options


class Choices(NamedTuple):
    """Of C sets."""

    step: np.ndarray  # (C,) positions among the candidates
    counts: np.ndarray  # (C,)
    error: np.ndarray  # (C,) in the inner folds
    packed: np.ndarray | None  # (C, p / 8) the bits of the variables, if any were chosen
    keep: np.ndarray | None  # (C, A) of sparse models

    def variable_frequency(self, p: int, sets: int) -> np.ndarray | None:
        """Among the first so many."""
        if self.packed is None:
            return None
        parts = (self.packed[some] for some in spans(sets, (1 << 22) // p))
        counts = [np.unpackbits(own, axis=1, count=p).sum(axis=0) for own in parts]
        return np.sum(counts, axis=0) / sets


class Workflow:
    """Candidates take their turns, so that only one treated X is held beside the first."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        n_components: int | None,
        example: Splits,
        rule: Rule,
    ) -> None:
        self.problem, self.steps, self.rule = problem, request.steps, rule
        self.components = problem.component_count(n_components, example)
        self.search = None
        if request.selector is not None:
            self.search = Search.of(request.selector, problem, n_components)
        self.method = "factor"  # of the outer models

    def _treated(self, position: int) -> Problem:
        if position == 0 or self.steps is None:
            return self.problem
        name, step = list(self.steps.items())[position]
        try:
            problem = with_step(self.problem, step)
        except ValueError as error:
            raise ValueError(f"Candidate {name!r}: {error}") from error
        if self.search is not None and problem.table.p != self.problem.table.p:
            raise ValueError(
                f"preprocess[{name!r}] gives {problem.table.p:,} columns, but the first candidate "
                f"gives {self.problem.table.p:,}; with select, all must give the same."
            )
        return problem

    def _blocks(self, batches: Batches, sets: Sets) -> Iterator[slice]:
        if self.search is None:
            return iter(spans(sets.size, _SETS_AT_A_TIME))
        return iter(self.search.blocks(batches, sets))

    def _counts(self, batches: Batches, sets: Sets, tries: Tries) -> tuple[np.ndarray, np.ndarray]:
        """Each set's count by the rule, and its mean error there."""
        problem = batches.problem
        weights = sets.fold_weights(problem)
        reuse = weights.sum(axis=1) / sets.row_weights(problem).sum(axis=1)
        counts, error = np.empty(sets.size, np.int64), np.empty(sets.size)
        for some, sums in batches.fold_sums(sets, tries):
            weighted = problem.weights is not None
            counts[some], error[some] = self.rule.choose(
                sums, weights[some], reuse[some], weighted, problem.runtime.result_eps
            )
        return counts, error

    def run(self, sets: Sets, test: Tester | None = None) -> Choices:
        """``test`` is called again for a set whenever a later candidate does better in it."""
        size, p, searches = sets.size, self.problem.table.p, self.search is not None
        choices = Choices(
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
            np.full(size, np.inf),
            np.zeros((size, -(-p // 8)), np.uint8) if searches else None,
            np.zeros((size, self.components), np.int64) if searches else None,
        )
        with contextlib.closing(Progress(None, self.problem.progress, "batch")) as bar:
            for position in range(len(self.steps or [None])):
                with Batches(self._treated(position), self.components) as batches:
                    for block in self._blocks(batches, sets):
                        self._try(batches, sets, block, position, choices, test, bar)
                    self.method = batches.solver().method
        return (
            choices
            if choices.keep is not None and choices.keep.any()
            else choices._replace(keep=None)
        )

    def _try(
        self,
        batches: Batches,
        sets: Sets,
        block: slice,
        position: int,
        choices: Choices,
        test: Tester | None,
        bar: Progress,
    ) -> None:
        own = sets.part(block)
        every = np.arange(own.size)
        found = None if self.search is None else self.search.run(batches, own, bar)
        tries = Tries(every, None, every, None if found is None else found.keep)
        if found is not None and found.keep is None:
            tries = Tries.one_each(found.support)
        counts, error = self._counts(batches, own, tries)
        bar.advance(1)
        # Among equals the first candidate stays.
        better = np.flatnonzero(
            error < choices.error[block] * (1 - 64 * batches.problem.runtime.result_eps)
        )
        if not len(better):
            return
        at = block.start + better
        choices.step[at], choices.counts[at], choices.error[at] = (
            position,
            counts[better],
            error[better],
        )
        if found is not None and choices.packed is not None and choices.keep is not None:
            support = found.support if found.keep is None else found.subsets[every, counts - 1]
            choices.packed[at] = np.packbits(support[better], axis=1)
            choices.keep[at] = 0 if found.keep is None else found.keep[better]
        if test is not None:
            splits = tries.on(own.outer_splits(better), better, batches.problem.n_variables)
            test(batches.solver(), at, splits, counts[better])

    def chosen(self, choices: Choices, which: int) -> tuple[Problem, int]:
        """The problem and the count that one set has chosen."""
        problem, count = self._treated(int(choices.step[which])), int(choices.counts[which])
        if choices.packed is None:
            return problem, count
        support = np.unpackbits(choices.packed[which], count=problem.table.p).astype(bool)
        keep = None if choices.keep is None else choices.keep[which]
        return chosen_problem(problem, support, keep), count * bool(support.any())
