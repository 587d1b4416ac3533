"""Local models of held-out rows. Each split's training rows are a library of their own."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._batch.arguments import with_step
from ..._batch.complete_fits import CompleteFits
from ..._batch.goals import Classes
from ..._batch.local.library import Library, OpenLibrary
from ..._batch.local.neighbourhoods import Local, Neighbourhoods, Recipe
from ..._batch.local.search import Search
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._ground.alerts import DataWarning, muted
from ..._ground.libraries import Array
from ..._ground.memory import allocate
from ..._ground.progress import Progress
from ..._ground.threads import map_threads, spans
from ..._splitting.splits import PAD, Splits
from .grid import Grid

NEAR = 25  # The neighbours whose own errors say how wide an interval must be.
_NEAREST = 5  # Their mean distance says whether a row has near neighbours.


def reach_of(distances: np.ndarray) -> np.ndarray:
    return distances[:, :_NEAREST].mean(axis=1)


def library_weights(problem: Problem) -> np.ndarray:
    """(n,) Under the balanced error a large class must not outvote a small one."""
    weights = problem.row_weights() * problem.listed_rows()
    return (
        weights * Classes.of(problem).costs(problem)[problem.goal.codes]
        if problem.goal.one_hot
        else weights
    )


def recipe_of(grid: Grid, y: np.ndarray, weights: np.ndarray) -> Recipe:
    return Recipe(y, weights, grid.k, grid.h, grid.components, grid.average)


def _rotations(fits: CompleteFits) -> tuple[Array]:
    return (fits.scaled_rotations * fits.xp.sqrt(fits.space.total[..., None]),)


def score_rotations(problem: Problem, splits: Splits, count: int) -> np.ndarray:
    """(S, count, p) that give each split's PLS scores, over their sds, from the table."""
    out = allocate("the neighbours' spaces", (len(splits), count, problem.table.p), np.dtype(float))
    problem = problem.on_all_rows().replace(progress=False)
    with Solver(problem, count, coefficients=True, quiet=True) as solver:
        for tile, (rotations,) in solver.stream(_rotations, splits, Responses.of(problem)):
            out[tile.splits] = rotations[:, 0]
    return out


class Tests(NamedTuple):
    """Of m tests, under each of the grid's N values of ``n_scores``, and its V pairs of k and h."""

    guesses: np.ndarray  # (m, N, V, slots) predictions, or the codes of classes
    residuals: np.ndarray  # (m, N, V) squared, in X and in the units of the whole library
    reach: np.ndarray  # (m, N)
    near: np.ndarray  # (m, N, NEAR) rows; a small library repeats its last


class _Block(NamedTuple):
    split: int
    slots: np.ndarray  # of its tests
    searches: list[Search]  # for each value of ``n_scores``


def _grouped(blocks: list[_Block], most: int, k: int) -> list[list[_Block]]:
    """Runs of blocks that are fitted together: up to ``most`` tests, with as many neighbours."""
    groups: list[list[_Block]] = []
    for _, alike in groupby(blocks, lambda block: min(block.searches[0].size, k)):
        room = 0
        for block in alike:
            if len(block.slots) > room:
                groups.append([])
                room = most
            groups[-1].append(block)
            room -= len(block.slots)
    return groups


class Folds:
    """``queries`` counts the tests of all calls."""

    def __init__(
        self, problem: Problem, library: OpenLibrary, grid: Grid, queries: int, bar: Progress
    ) -> None:
        self.problem, self.library, self.grid, self.bar = problem, library, grid, bar
        self.recipe = recipe_of(grid, problem.y.astype(float), library_weights(problem))
        self.queries = queries * len(grid.n_scores)

    def tests(self, splits: Splits) -> Iterator[tuple[int, np.ndarray, Tests]]:
        """A split, some of its test slots, and their results. All splits share one library, unless
        the training rows have a say in how X is treated."""
        problem, runtime = self.problem, self.problem.runtime
        if problem.learner is not None or problem.scale:
            for s in range(len(splits)):
                yield from self._tests_in_own_library(splits, s)
            return
        size = 4 * problem.table.n * int(self.grid.n_scores.sum() + len(self.grid.n_scores))
        for span in spans(len(splits), runtime.budget // (4 * runtime.itemsize * size)):
            yield from self._tests(problem, self.library, splits, span, self.queries)

    def _tests_in_own_library(
        self, splits: Splits, s: int
    ) -> Iterator[tuple[int, np.ndarray, Tests]]:
        runtime, step = self.problem.runtime, self.problem.source.options.preprocess
        fold = self.problem.without(splits[s : s + 1].training_weights()[0] == 0)
        with muted(DataWarning):  # The fit to all rows has given them.
            fold = with_step(fold, step, runtime)
        copies = 1 + (step is not None)  # The library, and X as the steps leave it.
        with runtime.holding(copies * fold.table.n * fold.table.p):
            library = OpenLibrary(Library.of(fold, self.grid.components), runtime)
            queries = splits.test.shape[1] * len(self.grid.n_scores)
            yield from self._tests(fold, library, splits, slice(s, s + 1), queries)

    def _searches(
        self, problem: Problem, library: OpenLibrary, splits: Splits
    ) -> list[list[Search]]:
        """For each split, and each value of ``n_scores``."""
        grid, runtime, most = self.grid, library.runtime, int(self.grid.n_scores.max())
        allowed = (splits.training_weights() > 0) & (self.recipe.weights > 0)
        if not most:
            return [[Search(library, grid.distance, rows)] for rows in allowed]
        rotations = runtime.array(score_rotations(problem, splits, most))
        scores = library.times(runtime.xp.reshape(rotations, (-1, library.p)))
        return [
            [
                Search(
                    library,
                    "scores",
                    rows,
                    rotations[s, :a, :],
                    scores[s * most : s * most + a, :].T,
                )
                for a in grid.n_scores.tolist()
            ]
            for s, rows in enumerate(allowed)
        ]

    def _tests(
        self, problem: Problem, library: OpenLibrary, splits: Splits, span: slice, queries: int
    ) -> Iterator[tuple[int, np.ndarray, Tests]]:
        """Of the splits in ``span``, which this library serves."""
        models = Neighbourhoods(library, self.recipe, queries, are_new=False)
        with problem.runtime.holding(library.kernel_size):
            searches = self._searches(problem, library, splits[span])
        is_tested, workers = splits.test[span] != PAD, library.runtime.workers
        most, tests = models.block_size(int(is_tested.sum())), splits.test
        numbers = range(span.start, span.stop)
        blocks = [
            _Block(s, slots[part], by_scores)
            for s, slots, by_scores in zip(numbers, map(np.flatnonzero, is_tested), searches)
            for part in spans(len(slots), most)
        ]
        to_whole = (problem.x_unit / self.problem.x_unit) ** 2

        def run(group: list[_Block]) -> Tests:
            rows = [library.own_rows(tests[block.split, block.slots]) for block in group]
            parts = [
                self._kept(models.fit(list(zip(of_blocks, rows))), to_whole)
                for of_blocks in zip(*(block.searches for block in group))
            ]
            return Tests(*(np.stack(arrays, axis=1) for arrays in zip(*parts)))

        groups = _grouped(blocks, most, int(self.grid.k.max()))
        for group, found in zip(groups, map_threads(run, groups, workers), strict=True):
            ends = np.cumsum([len(block.slots) for block in group])
            for block, *own in zip(group, *(np.split(array, ends[:-1]) for array in found)):
                self.bar.advance(len(block.slots))
                yield block.split, block.slots, Tests(*own)

    def _kept(self, local: Local, to_whole: float) -> tuple[np.ndarray, ...]:
        values, last = local.predictions, local.rows.shape[1] - 1
        guesses = values.argmax(axis=3) if self.problem.goal.one_hot else values[..., 0]
        near = local.rows[:, np.minimum(np.arange(NEAR), last)]
        reach = reach_of(local.distances) * (
            to_whole**0.5 if self.grid.distance == "euclidean" else 1
        )
        return guesses, local.residuals * to_whole, reach, near
