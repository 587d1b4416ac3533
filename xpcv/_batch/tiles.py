"""Which models of a batch go together, so that they fit the budget and the cache."""

import collections
import math
from typing import NamedTuple

import numpy as np

from .._ground import executors, threads, tuning
from .costs import Footprint, component_work
from .job import Job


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
            slice(span.start * bundle, span.stop * bundle)
            for span in threads.spans(bundles, splits // bundle, multiple_of)
        ]
        if splits < bundle:
            within = threads.spans(bundle, splits)
            parts = [
                slice(b.start + piece.start, b.start + piece.stop)
                for b in parts
                for piece in within
            ]

        def shifted(whole: slice, most: int) -> list[slice]:
            parts = threads.spans(whole.stop - whole.start, most)
            return [slice(whole.start + part.start, whole.start + part.stop) for part in parts]

        return [
            Tile(self.splits[part], versions, run)
            for part in parts
            for versions in shifted(self.versions, sets // self.shape[1])
            for run in shifted(self.sets, sets)
        ]


def _shares(models: int, job: Job, cost: float, footprint: Footprint) -> float:
    """Into how many parts it pays to cut them. Threads take turns at the interpreter, so they gain
    only while each array call is long: T of them divide the work by T, and make T times the calls.
    """
    problem, work = job.problem, component_work(job, footprint, models)
    if problem.runtime.backend.executor is not None:
        return math.inf if cost > tuning.WORTH_THREADS else 1
    calls, least = work.calls * job.components, tuning.WORTH_THREADS
    if not problem.kind.principal:
        if problem.observed is None:
            cost = work._replace(calls=0).priced(problem.runtime.profile.prices) * job.components
        # Each part pays for a product however few its rows are, while BLAS shares out a whole one.
        thin_products = tuning.FEWEST_ROWS * footprint.operand * job.components
        least = max(least, calls * tuning.LONG_CALL, thin_products)
    return max(2, math.isqrt(int(cost / (calls * tuning.QUEUED_CALL)))) if cost > least else 1


def _cached_models(job: Job, footprint: Footprint) -> float:
    """How many models' scores stay in the cache."""
    runtime = job.problem.runtime
    scores = (job.components + 6 * job.responses) * footprint.score * runtime.itemsize
    models = runtime.profile.score_bytes / scores
    if footprint.operand * runtime.itemsize <= runtime.profile.block_bytes / 2:
        return models
    # Each product packs that matrix anew, which costs more than the cache saves.
    return max(2 * models, tuning.FULL_ROWS / min(job.responses, 2))


def threads_that_fit(job: Job, footprint: Footprint, task_size: float) -> int:
    """Each holds a chunk, which cannot be cut below one model."""
    runtime = job.problem.runtime
    room = runtime.budget / runtime.itemsize - footprint.shared
    smallest = footprint.least - footprint.shared + task_size
    return max(1, min(runtime.workers, int(room // smallest)))


def cut_to_fit(
    tile: Tile, job: Job, cost: float, footprint: Footprint, task_size: float
) -> list[Tile]:
    """``task_size`` counts the array elements that the task needs for each split."""
    runtime, size = job.problem.runtime, tile.size
    runtime.require("One split", footprint.least + task_size, "use fewer components or more folds")
    executor = runtime.backend.executor
    workers = runtime.workers if executor is None else executors.worker_count(executor)
    bundle = job.bundle if footprint.bundle else 1

    room = runtime.budget / runtime.itemsize - footprint.shared
    if executor is None:  # Each thread holds a chunk, and finished ones wait their turn.
        room /= runtime.workers + 1
    room = min(room, max(runtime.profile.chunk_bytes / runtime.itemsize, 8 * footprint.operand))
    room -= footprint.bundle * (bundle > 1)  # Even a part of a bundle needs its matrix.
    models = int(min(size, _cached_models(job, footprint)))
    if workers > 1 and (shares := _shares(size, job, cost, footprint)) > 1:
        workers = int(min(workers, shares))
        models = min(models, -(-size // workers))

    per_split = footprint.split + footprint.bundle / bundle + task_size
    sets = size // len(tile.splits)
    if not job.problem.kind.principal:  # Principal components serve all sets at once.
        sets = min(sets, models)
    sets = max(1, min(sets, int((room - per_split) // footprint.model)))
    splits = min(models // sets, int(room // (per_split + sets * footprint.model)))
    if job.problem.observed is not None and job.problem.learner is not None:
        splits = min(splits, bundle)  # as ``GappyForm`` needs
    return [tile] if splits * sets >= size else tile.cut(max(1, splits), sets, workers, bundle)


def merged(tiles: list[Tile]) -> list[Tile]:
    """Join tiles that have the same responses."""
    alike = collections.defaultdict(list)
    for tile in tiles:
        alike[tile.versions.start, tile.versions.stop, tile.sets.start, tile.sets.stop].append(tile)
    return [
        group[0]._replace(splits=np.sort(np.concatenate([t.splits for t in group])))
        for group in alike.values()
    ]
