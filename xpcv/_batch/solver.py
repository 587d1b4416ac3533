"""Running a batch in chunks, and refitting in a more accurate form where digits were lost."""

import contextlib
import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

import numpy as np

from .._ground import checks, executors, threads
from .._ground.alerts import AccuracyWarning, RankWarning, warn
from .._ground.libraries import holds_for_all
from .._ground.progress import Progress
from .._ground.splits import Splits
from .chunks import Chunk, Chunks, Outcome, Task, Tile, cut_to_fit, merged, run, run_on_worker
from .fits import Recipe
from .forms import Form
from .job import Job
from .ladder import Rung
from .problem import Problem
from .responses import Responses

# The estimated error over sd(y) that is accepted, by bytes in a float.
TOLERANCE = {8: 3e-9, 4: 2e-3}


class Solver:
    """Fits batches of one problem's models. Forms are built once and serve every batch.

    Use it as a context manager: it gives its warnings on leaving, once for all batches.
    ``total`` counts the models of all batches, if there will be several. ``quiet`` leaves the
    warning about rank to the fold models of the same call, which run out no later.
    """

    def __init__(
        self,
        problem: Problem,
        components: int,
        coefficients: bool = False,
        total: int = 0,
        quiet: bool = False,
        residuals: bool = False,
        rotations: bool = True,
    ) -> None:
        # A model of no components is fitted as one whose only component is dropped.
        self.problem, self.runtime, self.components = problem, problem.runtime, max(components, 1)
        self._residuals = residuals
        modes = problem.table.sample_shape
        self._recipe = Recipe(
            problem.kind,
            self.components,
            problem.scale_y,
            modes,
            coefficients,
            problem.classes is not None,
            mean_only=components == 0,
            rotations=rotations,
        )
        self._total, self._quiet = total, quiet or components == 0
        self._forms: dict[tuple[type[Form], bool, bool, int], Form] = {}
        self._mappers: dict[Form, executors.Mapper] = {}
        self._progress: Progress | None = None
        self._results: list[Generator[Any, None, None]] = []
        self._sharing: contextlib.ExitStack | None = None  # the forms that workers hold
        self._used: dict[str, int] = {}
        self._ran_out = 0
        self._worst_error = 0.0
        self._lacked_float64 = False

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._forms.clear()
        self._mappers.clear()
        try:
            while self._results:  # If the caller stopped early, so do the workers.
                self._results.pop().close()
        finally:
            if self._progress is not None:
                self._progress.close()
            if self._sharing is not None:
                self._sharing.close()
        if kind is None:
            self._warn()

    @property
    def method(self) -> str:
        """The form that fitted the most models."""
        return max(zip(self._used.values(), self._used))[1]

    def _warn(self) -> None:
        if self._ran_out and not self._quiet:
            models = checks.counted(sum(self._used.values()), "model")
            warn(
                f"{self._ran_out:,} of {models} ran out of "
                f"components before n_components={self.components}: their training rows "
                "have a lower rank, or are fitted exactly. Later components repeat the last "
                "prediction; lower n_components to avoid them.",
                RankWarning,
            )
        if self._lacked_float64:
            warn(
                f"model={self.problem.kind.name!r} may be far off in float32, as X's components "
                "differ greatly in size; pass Backend(dtype='float64'), or use fewer of them.",
                AccuracyWarning,
            )
        if self._worst_error:
            size = f"{self._worst_error:.0e} of sd(y)" if self._worst_error < 1 else "all digits"
            fix = "The data are too ill-conditioned for it; use method='auto'."
            if self.problem.method in ("auto", "factor"):
                fix = "The weights of some components did not converge; use fewer."
            warn(f"method={self.problem.method!r} may be wrong by {size}. {fix}", AccuracyWarning)

    def _form(self, rung: Rung) -> Form:
        job = rung.job
        key = (rung.plan.form, job.careful, job.has_subsets, job.problem.runtime.itemsize)
        if key not in self._forms:
            self._forms[key] = rung.plan.form(rung.job)
        return self._forms[key]

    def _outcomes(
        self, form: Form, batch: Chunk, tiles: list[Tile]
    ) -> Generator[list[Outcome], None, None]:
        """Of each tile in turn. Workers are sent the form once, as it is by now."""
        executor = self.runtime.backend.executor
        if executor is None:
            workers = self.runtime.workers
            return threads.map_threads(lambda tile: run(form, batch.part(tile)), tiles, workers)
        if form not in self._mappers:
            if form.table is not None and form.table.on_disk:
                raise ValueError(
                    f"The {form.method} form reads X in every chunk here, and an X on disk is "
                    "not sent to workers; drop executor=, or load X into memory."
                )
            self._sharing = self._sharing or contextlib.ExitStack()
            self._mappers[form] = self._sharing.enter_context(executors.sharing(executor, form))
        return self._mappers[form](run_on_worker, Chunks(batch, tiles))

    def stream(
        self, task: Task, splits: Splits, responses: Responses, extra_size: float = 0.0
    ) -> Iterator[tuple[Tile, tuple[np.ndarray, ...]]]:
        """Yield what ``task`` makes of each chunk, on the host. Every model comes exactly once.

        ``extra_size`` counts the array elements that the task needs for each split.
        """
        problem, (versions, sets, joint, n) = self.problem, responses.values.shape
        if not splits.training_range(problem.weights)[0]:
            sizes = splits.training_sizes(problem.weights, distinct=True)
            raise ValueError(
                f"Split {int(np.argmin(sizes))} has no training row with a positive sample_weight; "
                "change the weights or the splits."
            )
        (count, tested), changed = splits.test.shape, splits.changed.shape[1]
        whole = Tile(np.arange(count), slice(0, versions), slice(0, sets))
        if self._progress is None:
            self._progress = Progress(self._total or count * versions * sets, problem.progress)
        if self._total:  # Plan for all batches, so that they agree on a form.
            count = max(count, round(self._total / (versions * sets)))
        job = Job(
            problem,
            self.components,
            count,
            changed,
            tested,
            removes_one=changed == 1 and splits.counts is None,
            sets=versions * sets,
            responses=joint,
            coefficients=self._recipe.coefficients,
            residuals=self._residuals,
            subsets=splits.subsets,
            bundle=splits.bundle(by_rows=problem.learner is not None),
            has_orders=splits.orders is not None,
            only_batch=None if self._total else splits,
        )
        rung, pending = Rung.first(job), [whole]
        self._lacked_float64 |= rung.lacks_float64()
        while pending:
            job, plan = rung.job, rung.plan
            tiles = [part for own in pending for part in cut_to_fit(own, job, plan, extra_size)]
            form, recipe = self._form(rung), self._recipe
            if rung.efforts[0] or rung.has_wider_floats:
                recipe = replace(recipe, effort=rung.efforts[0], provisional=rung.has_wider_floats)
            runtime, y = form.runtime, responses.values.reshape(-1, joint, n)
            y = runtime.array(y.astype(runtime.host_dtype, copy=False))
            batch, pending = Chunk(whole, recipe, task, splits, y, form.prepare(y)), []
            tolerance = TOLERANCE[runtime.itemsize]
            if not rung.is_last:  # The last one warns, but not of digits that no float holds.
                tolerance /= responses.size_in_sds
            inexact = None if rung.is_last else pending
            yield from self._attempt(form, batch, tiles, tolerance, inexact)
            if pending:
                pending = merged(pending)
                rung = rung.next(-(-sum(tile.size for tile in pending) // job.sets))

    def _attempt(
        self,
        form: Form,
        batch: Chunk,
        tiles: list[Tile],
        tolerance: float,
        inexact: list[Tile] | None,
    ) -> Iterator[tuple[Tile, tuple[np.ndarray, ...]]]:
        """Yield the exact models and add the others to ``inexact``; without it, yield them all."""
        assert self._progress is not None
        done = failed = 0
        results = self._outcomes(form, batch, tiles)
        self._results.append(results)
        for position, outcomes in enumerate(results):
            for tile, error, ran_out, values in outcomes:
                exact = error <= tolerance  # NaN is not.
                done += len(exact)
                if ran_out is not None:
                    # A model that lost a component to rounding says nothing of X's rank.
                    self._ran_out += int((ran_out * exact).sum()) * math.prod(tile.shape)
                if not holds_for_all(exact):
                    failed += int((~exact).sum())
                    if inexact is None:
                        worst = float(np.nan_to_num(error, nan=np.inf).max())
                        self._worst_error = max(self._worst_error, worst)
                    else:
                        inexact.append(tile._replace(splits=tile.splits[~exact]))
                        tile = tile._replace(splits=tile.splits[exact])
                        values = tuple(value[exact] for value in values)
                if size := tile.size:
                    self._used[form.method] = self._used.get(form.method, 0) + size
                    self._progress.advance(size)
                    yield tile, values
            if inexact is not None and 2 * failed > done:  # The rest would be wasted too.
                inexact.extend(tiles[position + 1 :])
                break
        results.close()
