"""A part of a batch, and fitting it."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._ground import executors, threads
from .._ground.libraries import Array, is_out_of_memory, to_host
from .._ground.splits import Splits
from .fits import Fits, Recipe
from .forms import Form, GappyForm
from .gappy_fits import GappyFits
from .job import Job
from .planner import TINY, Plan

# On a CPU a chunk's scores should stay in cache, yet make the cost of a Python call small.
_CACHED_SCORES_BYTES = 10 << 20
# Rows that a product with a large matrix needs to run near full speed.
_FULL_PRODUCT_ROWS = 128
# Larger chunks than this gain nothing on a CPU, unless they share a still larger matrix.
_CPU_CHUNK_BYTES = 48 << 20

_WORTH_SHARING = 2e8  # multiply-adds
_LONG_CALL = 40_000  # elements
_WORTH_STARTING = 5 * _LONG_CALL  # threads, in elements over all components
# Fewer rows than this wait for the shared matrix to come from memory, in each thread alike.
_FEWEST_SHARED_ROWS = 32
_FEWER = "use fewer components or more folds"

# Reduces a chunk of fits to arrays with a leading axis S. It must pickle, for executors.
Task = Callable[[Fits], tuple[Array, ...]]


class Tile(NamedTuple):
    """Part of a batch: some splits, versions of y (P) and response sets (C). It has one version, or
    else all sets, so its responses are one run of the batch's P x C."""

    splits: np.ndarray
    versions: slice
    sets: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.versions.stop - self.versions.start, self.sets.stop - self.sets.start

    @property
    def size(self) -> int:
        splits, versions, sets = self
        return len(splits) * (versions.stop - versions.start) * (sets.stop - sets.start)

    def cut(self, splits: int, sets: int, multiple_of: int = 1, bundle: int = 1) -> list["Tile"]:
        """Tiles of at most ``splits`` splits and ``sets`` response sets over all versions. Each
        holds whole bundles of splits, or a part of one."""
        bundles = len(self.splits) // bundle
        parts = [
            slice(some.start * bundle, some.stop * bundle)
            for some in threads.spans(bundles, splits // bundle, multiple_of)
        ]
        if splits < bundle:
            within = threads.spans(bundle, splits)
            parts = [
                slice(b.start + own.start, b.start + own.stop) for b in parts for own in within
            ]

        def shifted(whole: slice, most: int) -> list[slice]:
            parts = threads.spans(whole.stop - whole.start, most)
            return [slice(whole.start + part.start, whole.start + part.stop) for part in parts]

        return [
            Tile(self.splits[part], versions, some)
            for part in parts
            for versions in shifted(self.versions, sets // self.shape[1])
            for some in shifted(self.sets, sets)
        ]


def _pays_to_share(models: int, job: Job, plan: Plan, executor: object) -> bool:
    """Threads take turns at the interpreter, so they gain only if each array call is long."""
    if executor is not None or job.problem.kind.principal:
        return plan.cost > _WORTH_SHARING
    operand = plan.footprint.operand * (models >= _FEWEST_SHARED_ROWS)
    if job.problem.scale and job.problem.runtime.blas_threads == 1:
        operand *= 8  # Two products, and passes over each split's own factors.
    if job.coefficients or job.problem.learner is not None:  # These pass over their matrices.
        operand += 20 * plan.footprint.bundle / job.bundle
    # Several responses bring many tiny products, for which BLAS makes threads queue.
    call = models * (plan.footprint.score * job.responses**0.5 + operand / 1000)
    return call > _LONG_CALL and call * job.components > _WORTH_STARTING


def cut_to_fit(tile: Tile, job: Job, plan: Plan, extra_size: float) -> list[Tile]:
    """Chunks that fit the budget and, on a CPU, the cache."""
    if plan is TINY:
        return [tile]
    runtime, size = job.problem.runtime, tile.size
    runtime.require("One split", plan.footprint.least + extra_size, _FEWER)
    executor = runtime.backend.executor
    workers = runtime.workers if executor is None else executors.worker_count(executor)
    bundle = job.bundle if plan.footprint.bundle else 1
    split_size = plan.footprint.split + plan.footprint.bundle / bundle + extra_size
    room = runtime.budget / runtime.itemsize - plan.footprint.shared
    if executor is None:  # Each thread holds a chunk, and finished ones wait their turn.
        room /= runtime.workers + 1
    models = size
    if not runtime.place.on_gpu:
        scores = (job.components + 6 * job.responses) * plan.footprint.score * runtime.itemsize
        models = _CACHED_SCORES_BYTES // scores
        if plan.footprint.operand * runtime.itemsize > 1 << 20:
            # Each product packs that matrix anew, which costs more than the cache saves.
            models = max(2 * models, _FULL_PRODUCT_ROWS // min(job.responses, 2))
        room = min(room, max(_CPU_CHUNK_BYTES / runtime.itemsize, 8 * plan.footprint.operand))
    if workers > 1 and _pays_to_share(size, job, plan, executor):
        models = min(models, -(-size // workers))
    room -= plan.footprint.bundle * (bundle > 1)  # Even a part of a bundle needs its matrix.
    sets = size // len(tile.splits)
    if not job.problem.kind.principal:  # Principal components serve all sets at once.
        sets = min(sets, models)
    sets = max(1, min(sets, int((room - split_size) // plan.footprint.model)))
    splits = min(models // sets, int(room // (split_size + sets * plan.footprint.model)))
    if splits * sets >= size:
        return [tile]
    return tile.cut(max(1, splits), sets, workers, bundle)


class Chunk(NamedTuple):
    tile: Tile
    recipe: Recipe
    task: Task
    splits: Splits
    y: Array  # (G, r, n)
    prepared: tuple[Array, ...]  # by the form, each (G, ...)

    def part(self, tile: Tile) -> "Chunk":
        whole = self.tile
        if tile is whole:
            return self
        start = (tile.versions.start - whole.versions.start) * whole.shape[1]
        start += tile.sets.start - whole.sets.start
        own = slice(start, start + math.prod(tile.shape))
        y, *prepared = (x[own, ...] for x in (self.y, *self.prepared))
        at = np.searchsorted(whole.splits, tile.splits)
        is_run = at[-1] - at[0] == len(at) - 1  # Then its splits are views.
        splits = self.splits[slice(at[0], at[-1] + 1) if is_run else at]
        return Chunk(tile, self.recipe, self.task, splits, y, tuple(prepared))


class Outcome(NamedTuple):
    tile: Tile
    error: np.ndarray
    ran_out: np.ndarray | None
    values: tuple[np.ndarray, ...]


def _fit(form: Form, chunk: Chunk) -> Outcome:
    place, (tile, recipe, task, splits, y, prepared) = form.runtime.place, chunk
    with place.active():
        kind = GappyFits if type(form) is GappyForm else Fits
        fits = kind(form, recipe, splits, y, prepared, tile.shape)
        values, error, ran_out = task(fits), fits.audit.error, fits.audit.ran_out
        if place.on_gpu:  # One transfer, and so one wait, for both.
            error, ran_out = to_host(fits.xp.stack([error, fits.xp.astype(ran_out, error.dtype)]))
        elif ran_out is not None:
            ran_out = to_host(ran_out)
        return Outcome(tile, to_host(error), ran_out, tuple(map(to_host, values)))


def run(form: Form, chunk: Chunk) -> list[Outcome]:
    """Fit a chunk, in halves if memory runs out."""
    tile = chunk.tile
    try:
        return [_fit(form, chunk)]
    except Exception as error:
        if tile.size == 1 or not is_out_of_memory(error):
            raise
    splits, sets = len(tile.splits), tile.size // len(tile.splits)
    halves = tile.cut(-(-splits // 2), sets) if splits > 1 else tile.cut(1, -(-sets // 2))
    return [outcome for half in halves for outcome in run(form, chunk.part(half))]


def run_on_worker(form: Form, chunk: Chunk) -> list[Outcome]:
    with form.runtime.active():
        return run(form, chunk)


class Chunks:
    """The chunks of a batch, each made only when a worker is ready for it."""

    def __init__(self, batch: Chunk, tiles: list[Tile]) -> None:
        self._batch, self._tiles = batch, tiles

    def __len__(self) -> int:
        return len(self._tiles)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self._batch.part, self._tiles)


def merged(tiles: list[Tile]) -> list[Tile]:
    """Join tiles that have the same responses."""
    alike = collections.defaultdict(list)
    for tile in tiles:
        alike[tile.versions.start, tile.versions.stop, tile.sets.start, tile.sets.stop].append(tile)
    return [
        group[0]._replace(splits=np.sort(np.concatenate([t.splits for t in group])))
        for group in alike.values()
    ]
