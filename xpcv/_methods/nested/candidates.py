"""Trying many recipes: small ones in stacks, and the others in turn. Those that fail are noted."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ..._batch.arguments import with_step
from ..._batch.problem import Problem
from ..._batch.recipe_stack import RecipeStack
from ..._batch.solver import Solver
from ..._batch.treatment import SharedSteps
from ..._ground import tuning
from ..._ground.alerts import DataWarning, muted, warn
from ..._ground.progress import Progress
from ..._ground.threads import spans
from ..._preprocess import tree
from ..._preprocess.axis import Axis
from ..._preprocess.grids import key_of, steps_in
from ..._table.sparse_table import as_table
from ..ranking import failure_note

Value = TypeVar("Value")
# Given a solver and the size of its stack, or None for one recipe alone, a value for each recipe.
Measure = Callable[[Solver, int | None], Sequence[Value]]


class Candidates:
    """``models`` counts those of one recipe, and ``listed`` the bytes that they take on the
    host."""

    def __init__(
        self, problem: Problem, recipes: dict[Any, Any], components: int, models: int, listed: float
    ) -> None:
        self.problem, self.components, self._models, self._listed = (
            problem,
            components,
            models,
            listed,
        )
        self.names, self._recipes = list(recipes), list(recipes.values())
        self.failed: dict[Any, str] = {}
        self._shared = SharedSteps()
        self._latest: tuple[int, Problem] | None = None

    def treated(self, number: int) -> Problem:
        """The last one is kept, with its kernel."""
        if self._recipes[number] is self.problem.source.options.preprocess:
            return self.problem
        if self._latest is None or self._latest[0] != number:
            self._latest = None
            self._latest = (
                number,
                with_step(self.problem, self._recipes[number], shared=self._shared),
            )
        return self._latest[1]

    def solver(self, problem: Problem, bar: Progress) -> Solver:
        # Steps that crop X run out of components by design.
        return Solver(problem, self.components, total=self._models, quiet=True, bar=bar)

    def _in_order(self) -> list[int]:
        """Those that begin alike follow one another."""
        ranks: dict[Any, int] = {}
        paths = [
            [ranks.setdefault(key_of(step), len(ranks)) for step in steps_in(recipe)]
            for recipe in self._recipes
        ]
        return sorted(range(len(paths)), key=paths.__getitem__)

    def _stack_size(self) -> int:
        """How many recipes go in one batch. It is 0 if each needs a plan of its own."""
        problem, (X, _, options) = self.problem, self.problem.source
        runtime, kind = problem.runtime.widened(), problem.kind
        is_plain = problem.center and problem.method == "auto" and options.variables is None
        is_plain &= problem.tolerates_squaring and runtime.itemsize == 8 and len(X.shape) == 2
        if not is_plain or problem.scale or kind.needs_variables or kind.principal:
            return 0
        n, p = X.shape
        cells, room = n * min(n, p) + n * n, runtime.budget / 8
        if (
            n < 4
            or n > tuning.TALLEST_STACKED * p
            or cells > tuning.LARGEST_STACKED
            or 128 * n * p > room
        ):
            return 0
        room = min(room, runtime.profile.chunk_bytes)
        return int(min(room / (8 * cells), runtime.host_room / self._listed))

    def _fits_axis(self, number: int, axis: Axis) -> bool:
        """Its errors are left for its own turn."""
        try:
            for step in steps_in(self._recipes[number]):
                if isinstance(step, tree.Banded):
                    step._band(axis)
                axis = step._axis_after(axis)
        except ValueError:
            return False
        return axis.size >= self.components

    def _stacked(
        self, numbers: list[int], measure: Measure[Value], bar: Progress
    ) -> Iterator[tuple[int, Value]]:
        """Those that the audit has no doubt of."""
        if (most := self._stack_size()) < 2:
            return
        problem = self.problem.in_float64().replace(learner=None, observed=None)
        (X, labels, _), runtime, xp = problem.source, problem.runtime, problem.runtime.xp
        rows = as_table(X, runtime).block()[None, ...]
        x = tree.Stack(rows, Axis(labels.variables, rows.shape[2]), xp.vecdot(rows, rows))
        steps = {number: steps_in(self._recipes[number]) for number in numbers}
        able = [r for r in numbers if tree.can_stack(steps[r]) and self._fits_axis(r, x.axis)]
        if not bool(xp.all(xp.isfinite(x.norms))):
            return
        for rescales in (False, True):
            alike = [r for r in able if (tree.first_learner(steps[r]) is not None) == rescales]
            for group in (alike[span] for span in spans(len(alike), most) if len(alike) > 1):
                try:
                    with muted(DataWarning):
                        stack = RecipeStack.of(
                            x, [steps[r] for r in group], self.components, runtime
                        )
                except ValueError:  # Their own turns will show which is at fault.
                    continue
                with self.solver(problem.replace(recipes=stack), bar) as solver:
                    values = measure(solver, len(group))
                doubted = solver.doubted_recipes
                del stack, solver
                yield from (pair for at, pair in enumerate(zip(group, values)) if at not in doubted)

    def measured(self, measure: Measure[Value], stacks: bool = True) -> Iterator[tuple[int, Value]]:
        """Each candidate that does not fail, by its position, and in no set order."""
        pending, errors = dict.fromkeys(self._in_order()), dict[int, ValueError]()
        with contextlib.closing(
            Progress(self._models * len(pending), self.problem.progress)
        ) as bar:
            for number, value in self._stacked(list(pending), measure, bar) if stacks else ():
                del pending[number]
                yield number, value
            for number in pending:
                try:
                    with self.solver(self.treated(number), bar) as solver:
                        [value] = measure(solver, None)
                except ValueError as error:
                    errors[number] = error.with_traceback(None)  # It would hold the treated X.
                    continue
                del solver
                yield number, value
        self.failed = {self.names[number]: str(errors[number]) for number in sorted(errors)}
        if len(errors) == len(self.names):
            raise ValueError(f"Candidate {self.names[0]!r}: {errors[0]}") from errors[0]
        if errors:
            warn(failure_note(self.failed), DataWarning)
