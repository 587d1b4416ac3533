"""The one nested loop: many calibration sets choose their preprocessing, variables and count."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.arguments import Options, are_candidates, with_step
from ..._batch.batch import Batch
from ..._batch.problem import Problem
from ..._batch.solver import Solver
from ..._batch.treatment import candidates_of
from ..._ground import memory
from ..._ground.progress import Progress
from ..._ground.threads import spans
from ..._preprocess.grids import standard_grid
from ..ranking import Ranking, complexity, simplest_within_noise
from ..selection import Curves, Rule
from ..variables.batches import Batches, Proposals
from ..variables.search import USUAL_PROPOSALS, Search, chosen_problem, model_for
from ..variables.sets import Sets
from .candidates import Candidates

# Given a solver, some sets, their outer models on the variables that they chose, and their counts.
Tester = Callable[[Solver, np.ndarray, Batch, np.ndarray], None]


class Alternatives(NamedTuple):
    """What there is to choose beside the count: the ``preprocess`` and ``select`` arguments."""

    steps: dict[Any, Any] | None = None  # the candidates by name
    selector: Any = None
    prefers_simple: bool = False  # to the lowest error, among recipes that are as good

    @classmethod
    def of(
        cls, select: Any, model: str, options: Options, X: Any
    ) -> tuple["Alternatives", str, Options]:
        """The options take the first candidate."""
        steps, is_auto = None, isinstance(options.preprocess, str)
        if are_candidates(options.preprocess):
            steps = standard_grid(np.shape(X)[-1]) if is_auto else candidates_of(options.preprocess)
            first, *spare = steps.values()
            options = replace(
                options, preprocess=first, spare_steps=tuple(spare) * (select is None)
            )
        if select is not None:
            model, options = model_for(select, model, options, "select")
        return cls(steps, select, is_auto), model, options

    def __bool__(self) -> bool:
        return self.steps is not None or self.selector is not None

    @property
    def names(self) -> list[Any]:
        return list(self.steps or [None])

    @property
    def tries(self) -> int:
        """Roughly how many models they fit in the place of one."""
        return len(self.names) * (1 if self.selector is None else USUAL_PROPOSALS)

    def treated(self, problem: Problem, name: Any) -> Problem:
        if self.steps is None or self.steps[name] is problem.source.options.preprocess:
            return problem
        treated = with_step(problem, self.steps[name])
        if self.selector is not None and treated.table.p != problem.table.p:
            raise ValueError(
                f"it gives {treated.table.p:,} columns, but the first candidate "
                f"gives {problem.table.p:,}; with select, all must give the same."
            )
        return treated


class Tried(NamedTuple):
    """What C sets, from the ``first`` on, make of one candidate."""

    candidate: int
    batches: Batches
    first: int
    sets: Sets
    proposals: Proposals | None  # None if they keep all variables
    support: np.ndarray | None  # (C, p)
    counts: np.ndarray  # (C,)
    error: np.ndarray  # (C,) that the rule went by
    curves: Curves


class Choices(NamedTuple):
    """Of C sets."""

    step: np.ndarray  # (C,) positions among the candidates
    counts: np.ndarray  # (C,)
    error: np.ndarray  # (C,) in the inner folds, that the rule went by
    loss: np.ndarray  # (C,) the sum over those folds
    packed: np.ndarray | None  # (C, p / 8) the bits of the variables, if any were chosen
    keep: np.ndarray | None  # (C, A) of sparse models

    def variable_frequency(self, p: int, sets: int) -> np.ndarray | None:
        """Among the first so many."""
        if self.packed is None:
            return None
        parts = (self.packed[span] for span in spans(sets, (1 << 22) // p))
        counts = [np.unpackbits(part, axis=1, count=p).sum(axis=0) for part in parts]
        return np.sum(counts, axis=0) / sets


class NestedLoop:
    """Candidates take their turns, so that only one treated X is held beside the first."""

    def __init__(
        self,
        problem: Problem,
        alternatives: Alternatives,
        components: int,
        rule: Rule,
        is_count_given: bool = True,
    ) -> None:
        self.problem, self.alternatives = problem, alternatives
        self.components, self.rule, self.search = components, rule, None
        if alternatives.selector is not None:
            self.search = Search.of(alternatives.selector, problem, is_count_given)
        self.method = "factor"  # of the outer models
        self.ranking: Ranking | None = None  # of any recipes, if no search goes with them
        self._candidates: Candidates | None = None

    def _tries(self, blocks: Iterable[Sets], models: int) -> Generator[Tried, None, None]:
        """Each candidate on each block of sets, which take so many ``models`` if nothing
        searches."""
        names, models = self.alternatives.names, 0 if self.search else models
        blocks = list(blocks) if len(names) > 1 else blocks
        bar = Progress(models * len(names) or None, self.problem.progress)
        with contextlib.closing(bar):
            for candidate, name in enumerate(names):
                with self._naming(name):
                    problem = self.alternatives.treated(self.problem, name)
                    # Small subsets, and steps that crop X, run out of components by design.
                    quiet = bool(self.alternatives)
                    with Batches(problem, self.components, bar, models, quiet) as batches:
                        for first, sets in self._parts(batches, blocks):
                            yield self._try(candidate, batches, first, sets)

    @contextlib.contextmanager
    def _naming(self, name: Any) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            if self.alternatives.steps is None:
                raise
            raise ValueError(f"Candidate {name!r}: {error}") from error

    def _parts(self, batches: Batches, blocks: Iterable[Sets]) -> Iterator[tuple[int, Sets]]:
        first = 0
        for block in blocks:
            for span in self.search.blocks(batches, block) if self.search else [slice(0, None)]:
                yield first + span.start, block.part(span)
            first += block.size

    def _try(self, candidate: int, batches: Batches, first: int, sets: Sets) -> Tried:
        every, proposals, support = np.arange(sets.size), None, None
        if path := self.search and self.search.run(batches, sets):
            support = path.support
            proposals = Proposals(every, support if path.keep is None else None, every, path.keep)
        curves = batches.curves(sets, proposals)
        counts, error = self.rule.choose(curves)
        if path and path.keep is not None:
            support = path.subsets[every, counts - 1]
        return Tried(candidate, batches, first, sets, proposals, support, counts, error, curves)

    def run(
        self, blocks: Iterable[Sets], size: int, models: int, test: Tester | None = None
    ) -> Choices:
        """For ``size`` sets in all. ``test`` is called again for a set whenever a later candidate
        does better in it."""
        p, eps = self.problem.table.p, self.problem.runtime.result_eps
        packed = np.zeros((size, -(-p // 8)), np.uint8) if self.search else None
        step, counts = np.zeros((2, size), np.int64)
        choices = Choices(step, counts, np.zeros(size), np.zeros(size), packed, None)
        if self.alternatives.steps is not None and self.search is None:
            return self._run_grid(list(blocks), choices, models, test)
        with contextlib.closing(self._tries(blocks, models)) as tries:
            for tried in tries:
                best = choices.error[tried.first : tried.first + tried.sets.size]
                # Among equals the first candidate stays.
                better = np.flatnonzero(
                    (tried.error < best * (1 - 64 * eps)) | (not tried.candidate)
                )
                if len(better):
                    choices = self._take(choices, tried, better, test)
                self.method = tried.batches.solver().method
        return choices

    def _run_grid(
        self, blocks: list[Sets], choices: Choices, models: int, test: Tester | None
    ) -> Choices:
        """All recipes are scored first. Only those that some set chooses are made again, to
        test."""
        problem, recipes, size = self.problem, self.alternatives.steps or {}, len(choices.step)
        starts = np.cumsum([0, *(sets.size for sets in blocks)])
        listed = max(sets.listed_bytes(problem, self.components) for sets in blocks)
        self._candidates = candidates = Candidates(
            problem, recipes, self.components, models, listed
        )
        weights = [sets.curves(problem).weights for sets in blocks]
        folds = max(part.shape[1] for part in weights) * self.alternatives.prefers_simple
        shape = len(recipes), size
        memory.require_on_host(
            "Holding each recipe's errors",
            8.0 * math.prod(shape) * (4 + 4 * folds),
            "use fewer recipes",
        )
        counts, (errors, losses) = np.zeros(shape, int), np.full((2, *shape), np.inf)
        by_fold = np.full((*shape, folds), np.inf)

        def measure(solver: Solver, stacked: int | None) -> list[Any]:
            parts = []
            for sets in blocks:
                curves = sets.curves_by_recipe(solver, stacked)
                count, error = self.rule.choose(curves)
                sums = np.take_along_axis(curves.sums, count[..., None, None], 3)[..., 0]
                means = (sums / np.where(curves.weights > 0, curves.weights, np.inf))[..., :folds]
                means = np.pad(means, ((0, 0), (0, 0), (0, folds - means.shape[2])))
                parts.append((count, error, sums.sum(axis=2), means))
            return list(zip(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts))))

        for number, scored in candidates.measured(measure):
            counts[number], errors[number], losses[number], by_fold[number] = scored
        # Among equals the first candidate stays.
        step = np.argmax(
            errors <= errors.min(axis=0) * (1 + 64 * problem.runtime.result_eps), axis=0
        )
        if folds:
            shares = np.vstack(
                [np.pad(part, ((0, 0), (0, folds - part.shape[1]))) for part in weights]
            )
            sizes = np.array(list(map(complexity, recipes.values())))
            step = simplest_within_noise(
                by_fold.swapaxes(0, 1), shares / shares.sum(1)[:, None], sizes
            )
        for chosen, of_all in zip(
            choices, (step, *(values[step, np.arange(size)] for values in (counts, errors, losses)))
        ):
            chosen[:] = of_all  # type: ignore[index]
        typical = problem.goal.error(problem, errors.mean(axis=1)).tolist()
        sound = {
            name: error for name, error in zip(recipes, typical) if name not in candidates.failed
        }
        self.ranking = Ranking.of(recipes, sound, candidates.failed)
        # The last set's recipe comes last, and so is at hand if that set holds all rows.
        winners = sorted(set(step.tolist()), key=lambda number: number == step[-1]) if test else []
        with contextlib.closing(Progress(len(winners), problem.progress, "recipe")) as bar:
            for number in winners:
                with candidates.solver(candidates.treated(number), Progress(None, False)) as solver:
                    for first, sets in zip(starts, blocks):
                        if test and len(at := np.flatnonzero(step[first:][: sets.size] == number)):
                            test(
                                solver, first + at, sets.outer_batch(at), choices.counts[first + at]
                            )
                    self.method = solver.method or self.method
                bar.advance(1)
        return choices

    def _take(
        self, choices: Choices, tried: Tried, better: np.ndarray, test: Tester | None
    ) -> Choices:
        at, counts, proposals = tried.first + better, tried.counts[better], tried.proposals
        choices.step[at], choices.counts[at] = tried.candidate, counts
        choices.error[at] = tried.error[better]
        choices.loss[at] = tried.curves.sums[better, :, counts].sum(axis=1)
        if choices.packed is not None and tried.support is not None:
            choices.packed[at] = np.packbits(tried.support[better], axis=1)
        if proposals is not None and proposals.keeps is not None:
            keep = choices.keep
            keep = np.zeros((len(choices.step), self.components), int) if keep is None else keep
            keep[at], choices = proposals.keeps[better], choices._replace(keep=keep)
        if test is not None:
            batch = tried.sets.outer_batch(better)
            batch = proposals.on(batch, better, tried.batches.problem) if proposals else batch
            test(tried.batches.solver(), at, batch, counts)
        return choices

    def chosen(self, choices: Choices, which: int) -> tuple[Problem, int]:
        """The problem and the count that one set has chosen."""
        name, count = self.alternatives.names[choices.step[which]], int(choices.counts[which])
        if self._candidates is not None:
            return self._candidates.treated(int(choices.step[which])), count
        problem = self.alternatives.treated(self.problem, name)
        if choices.packed is None:
            return problem, count
        support = np.unpackbits(choices.packed[which], count=problem.table.p).astype(bool)
        keep = None if choices.keep is None else choices.keep[which]
        return chosen_problem(problem, support, keep), count * bool(support.any())
