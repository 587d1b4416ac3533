"""Running a batch in chunks, and refitting in a more accurate form where digits were lost."""

import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from .._engine.kinds import Settings
from .._ground import checks, executors, threads
from .._ground.alerts import AccuracyWarning, RankWarning, warn
from .._ground.libraries import Array, to_host
from .._ground.progress import Progress
from .._ground.spelling import spelt
from .._splitting.splits import Splits
from .batch import Batch
from .chunks import Chunks, FittedChunk, run, run_on_worker
from .fits import Chunk, Task
from .forms import Form
from .job import Job
from .ladder import Attempt
from .problem import Problem
from .responses import Responses
from .tiles import Tile, cut_to_fit, merged, threads_that_fit

# The estimated error over sd(y) that is accepted, by bytes in a float.
TOLERANCE = {8: 3e-9, 4: 2e-3}


def _all_settled(is_settled: Array) -> bool:
    threads.stop_if_abandoned()
    return bool(to_host(is_settled).all())


class Solver(contextlib.ExitStack):
    """Fits batches of one problem's models. Forms are built once and serve every batch.

    Use it as a context manager: it gives its warnings on leaving, once for all batches.
    ``total`` counts the models of all batches, if there will be several. ``quiet`` leaves the
    warning about rank to the fold models of the same call, which run out no later. It advances the
    ``bar`` that it is given, or else one of its own.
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
        bar: Progress | None = None,
    ) -> None:
        super().__init__()
        self.problem, self.runtime, self.components = problem, problem.runtime, max(components, 1)
        self._settings = Settings(
            self.components,
            problem.scale_y,
            problem.table.sample_shape,
            problem.goal.one_hot,
            mean_only=components == 0,
            keeps_weights=coefficients,
            keeps_mixing=rotations,
            fixed_shapes=self.runtime.fixed_shapes,
            all_settled=_all_settled,
        )
        self._total, self._quiet, self._residuals = total, quiet or components == 0, residuals
        self._forms: dict[tuple[type[Form], bool, bool, int], Form] = {}
        self._mappers: dict[Form, executors.Mapper] = {}
        self.bar: Any = bar
        self._used: dict[str, int] = {}
        self.doubted_recipes: set[int] = set()  # Those of a stack have no refit here.
        self._ran_out = 0
        self._worst_error = 0.0
        self._lacked_float64 = False
        self.push(self._finish)

    def _finish(self, kind: type[BaseException] | None, *_: object) -> None:
        self._forms.clear()
        self._mappers.clear()
        if kind is None:
            self._warn()

    @property
    def method(self) -> str:
        """The form that fitted the most models."""
        return max(zip(self._used.values(), self._used), default=(0, ""))[1]

    def _warn(self) -> None:
        if self._ran_out and not self._quiet:
            models = checks.counted(sum(self._used.values()), "model")
            warn(
                f"{self._ran_out:,} of {models} ran out of "
                f"components before {spelt('n_components', self.components)}: their training rows "
                "have a lower rank, or are fitted exactly. Later components repeat the last "
                f"prediction; lower {spelt('n_components')} to avoid them.",
                RankWarning,
            )
        if self._lacked_float64:
            warn(
                f"{spelt('model', self.problem.kind.name)} may be far off in float32, as X's "
                "components differ greatly in size; pass Backend(dtype='float64'), or use fewer "
                "of them.",
                AccuracyWarning,
            )
        if self._worst_error:
            size = f"{self._worst_error:.0e} of sd(y)" if self._worst_error < 1 else "all digits"
            fix = f"The data are too ill-conditioned for it; use {spelt('method', 'auto')}."
            if self.problem.method in ("auto", "factor"):
                fix = "The weights of some components did not converge; use fewer."
            warn(
                f"{spelt('method', self.problem.method)} may be wrong by {size}. {fix}",
                AccuracyWarning,
            )

    def _form(self, attempt: Attempt) -> Form:
        job = attempt.job
        key = (attempt.plan.form, job.careful, job.has_subsets, job.problem.runtime.itemsize)
        if key not in self._forms:
            self._forms[key] = attempt.plan.form(attempt.job)
        return self._forms[key]

    def _fitted(
        self, form: Form, whole: Chunk, tiles: list[Tile], workers: int
    ) -> Generator[list[FittedChunk], None, None]:
        """Of each tile in turn. Workers are sent the form once, as it is by now."""
        executor = self.runtime.backend.executor
        if executor is None:
            return threads.map_threads(lambda tile: run(form, whole.part(tile)), tiles, workers)
        if form not in self._mappers:
            if form.table is not None and form.table.on_disk:
                raise ValueError(
                    f"The {form.method} form reads X in every chunk here, and an X on disk is "
                    "not sent to workers; drop executor=, or load X into memory."
                )
            self._mappers[form] = self.enter_context(executors.sharing(executor, form))
        return self._mappers[form](run_on_worker, Chunks(whole, tiles))

    def stream(
        self, task: Task, splits: Splits, responses: Responses, task_size: float = 0.0
    ) -> Iterator[tuple[Tile, tuple[np.ndarray, ...]]]:
        """Yield what ``task`` makes of each chunk, on the host. Every model comes exactly once.

        ``task_size`` counts the array elements that the task needs for each split.
        """
        problem, (versions, sets, joint, n) = self.problem, responses.values.shape
        if not splits.training_range(problem.weights)[0]:
            sizes = splits.training_sizes(problem.weights, distinct=True)
            raise ValueError(
                f"Split {int(np.argmin(sizes))} has no training row with a positive "
                f"{spelt('sample_weight')}; change the weights or the splits."
            )
        batch = Batch.of(splits)
        batch = batch if batch.kind is not None else batch.replace(kind=problem.kind)
        all_models = Tile(np.arange(len(batch)), slice(0, versions), slice(0, sets))
        if self.bar is None:
            self.bar = Progress(self._total or all_models.size, problem.progress)
            self.callback(self.bar.close)
        job = Job(
            problem,
            batch,
            self._settings,
            sets=versions * sets,
            responses=joint,
            # Plan for all batches, so that they agree on a form.
            splits=max(len(batch), round(self._total / (versions * sets))),
            bundle=batch.bundle(by_rows=problem.learner is not None),
            is_only_batch=not self._total,
            residuals=self._residuals,
        )
        attempt, pending = Attempt.first(job), [all_models]
        self._lacked_float64 |= attempt.lacks_float64()
        while pending:
            job, (_, cost, footprint) = attempt.job, attempt.plan
            tiles = [
                part
                for tile in pending
                for part in cut_to_fit(tile, job, cost, footprint, task_size)
            ]
            form = self._form(attempt)
            runtime, y = form.runtime, responses.values.reshape(-1, joint, n)
            y = runtime.array(y.astype(runtime.host_dtype, copy=False))
            whole, pending = Chunk(all_models, batch, job.settings, task, y, form.prepare(y)), []
            tolerance = TOLERANCE[runtime.itemsize]
            if not attempt.is_last:  # The last one warns, but not of digits that no float holds.
                tolerance /= responses.size_in_sds
            inexact = None if attempt.is_last else pending
            workers = threads_that_fit(job, footprint, task_size)
            yield from self._exact(form, whole, tiles, workers, tolerance, inexact)
            if batch.recipe_of is not None:
                for tile in pending:
                    self.doubted_recipes.update(batch.recipe_of[tile.splits].tolist())
                return
            if pending:
                pending = merged(pending)
                attempt = attempt.next(-(-sum(tile.size for tile in pending) // job.sets))

    def _exact(
        self,
        form: Form,
        whole: Chunk,
        tiles: list[Tile],
        workers: int,
        tolerance: float,
        inexact: list[Tile] | None,
    ) -> Iterator[tuple[Tile, tuple[np.ndarray, ...]]]:
        """Yield the exact models and add the others to ``inexact``; without it, yield them all."""
        assert self.bar is not None
        done = failed = 0
        results = self._fitted(form, whole, tiles, workers)
        self.callback(results.close)  # If the caller stops early, so do the workers.
        for position, chunks in enumerate(results):
            for tile, error, ran_out, values in chunks:
                exact = error <= tolerance  # NaN is not.
                done += len(exact)
                # A model that lost a component to rounding says nothing of X's rank.
                self._ran_out += int((ran_out * exact).sum()) * math.prod(tile.shape)
                if not exact.all():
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
                    self.bar.advance(size)
                    yield tile, values
            # The rest would be wasted too, unless they are of other recipes.
            if inexact is not None and 2 * failed > done and whole.batch.recipe_of is None:
                inexact.extend(tiles[position + 1 :])
                break
        results.close()
