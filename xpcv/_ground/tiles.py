"""A pass over a matrix in tiles that stay in cache, shared over threads."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

from .libraries import Array
from .runtime import Runtime
from .threads import in_pool, map_threads, spans


def total(parts: Iterable[Array]) -> Array:
    """The sum of fresh arrays, made in place."""
    iterator = iter(parts)
    result = next(iterator)
    for part in iterator:
        result += part
    return result


def _joined(parts: Iterator[Array], places: list[slice], runtime: Runtime) -> Array:
    """Side by side. Beside other threads each is copied as it comes, while it is still in cache and
    they are still at work."""
    first, xp = next(parts), runtime.xp
    if len(places) == 1 or runtime.workers == 1:
        return xp.concat([first, *later], axis=-1) if (later := list(parts)) else first
    out = xp.empty((*first.shape[:-1], places[-1].stop), dtype=first.dtype)
    for part, some in zip(itertools.chain([first], parts), places, strict=True):
        out[..., some] = part
    return out


def in_strips(function: Callable[[slice], Array], like: Array, runtime: Runtime) -> Array:
    """``function(columns)`` side by side, for a result about as large as ``like`` (..., p). The
    first writes to much new memory are worth sharing over threads."""
    p, cells = like.shape[-1], math.prod(like.shape)
    if runtime.workers == 1 or in_pool() or cells <= runtime.block_size:
        return function(slice(None))
    out = runtime.xp.empty((*function(slice(0, 1)).shape[:-1], p), dtype=like.dtype)

    def fill(some: slice) -> None:
        out[..., some] = function(some)

    strips = spans(p, runtime.block_size * p // (2 * cells), runtime.workers)
    list(map_threads(fill, strips, runtime.workers))
    return out


def over_tiles(
    function: Callable[[slice, slice], Array],
    shape: tuple[int, int],
    size: int,
    runtime: Runtime,
    by_column: bool,
    stretch: int = 1,
) -> Array:
    """``function(rows, columns)`` of tiles of about ``size`` cells gives (..., columns) if
    ``by_column``, and else (..., rows). Those are joined, and summed over the other axis.

    A tile spans the shorter axis if it can, but is at least ``stretch`` times as long as a square:
    short runs of cells are slow to fetch from memory.
    """
    is_wide, (short, long) = shape[0] <= shape[1], sorted(shape)
    width = min(long, max(size // short, min(size, stretch * math.isqrt(size))))
    across, along = spans(short, size // width), spans(long, width, runtime.workers)
    is_joined_along = by_column == is_wide

    def strip(some: slice) -> Array:
        parts = (function(own, some) if is_wide else function(some, own) for own in across)
        return total(parts) if is_joined_along else _joined(parts, across, runtime)

    strips = map_threads(strip, along, runtime.workers)
    return _joined(strips, along, runtime) if is_joined_along else total(strips)
