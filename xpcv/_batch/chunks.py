"""Fitting a chunk, here or on a worker, and bringing what is wanted of it to the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._ground.libraries import is_out_of_memory, to_host
from .fits import Chunk
from .forms import Form
from .tiles import Tile


class FittedChunk(NamedTuple):
    tile: Tile
    error: np.ndarray  # (S,)
    ran_out: np.ndarray  # (S,)
    values: tuple[np.ndarray, ...]  # of the task


def _fit(form: Form, chunk: Chunk) -> FittedChunk:
    with form.runtime.place.active():
        fits = form.fit(chunk)
        values, xp = chunk.task(fits), fits.xp
        # One transfer, and so one wait, for both.
        error, ran_out = to_host(xp.stack([fits.error, xp.astype(fits.ran_out, fits.error.dtype)]))
        return FittedChunk(chunk.tile, error, ran_out, tuple(map(to_host, values)))


def run(form: Form, chunk: Chunk) -> list[FittedChunk]:
    """Fit a chunk, in halves if memory runs out."""
    tile = chunk.tile
    try:
        return [_fit(form, chunk)]
    except Exception as error:
        if tile.size == 1 or not is_out_of_memory(error):
            raise
    splits, sets = len(tile.splits), tile.size // len(tile.splits)
    halves = tile.cut(-(-splits // 2), sets) if splits > 1 else tile.cut(1, -(-sets // 2))
    return [fitted for half in halves for fitted in run(form, chunk.part(half))]


def run_on_worker(form: Form, chunk: Chunk) -> list[FittedChunk]:
    with form.runtime.active():
        return run(form, chunk)


class Chunks:
    """The chunks of a batch, each made only when a worker is ready for it."""

    def __init__(self, whole: Chunk, tiles: list[Tile]) -> None:
        self._whole, self._tiles = whole, tiles

    def __len__(self) -> int:
        return len(self._tiles)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self._whole.part, self._tiles)
