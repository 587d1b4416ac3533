"""A pass over a matrix in tiles that stay in cache, shared over threads."""

import math
from collections.abc import Callable, Iterable

from .libraries import Array
from .runtime import Runtime
from .threads import map_threads, spans


def total(parts: Iterable[Array]) -> Array:
    """The sum of fresh arrays, made in place."""
    iterator = iter(parts)
    result = next(iterator)
    for part in iterator:
        result += part
    return result


def over_tiles(
    function: Callable[[slice, slice], Array],
    shape: tuple[int, int],
    size: int,
    runtime: Runtime,
    by_column: bool,
) -> Array:
    """``function(rows, columns)`` of tiles of about ``size`` cells gives (..., columns) if
    ``by_column``, and else (..., rows). Those are joined, and summed over the other axis.

    A tile spans the shorter axis if it can, but is never thinner than a square: runs of a few
    cells are slow to fetch from memory.
    """
    is_wide, (short, long) = shape[0] <= shape[1], sorted(shape)
    width = min(long, max(size // short, math.isqrt(size)))
    across = spans(short, size // width)

    def joined(parts: Iterable[Array]) -> Array:
        listed = list(parts)
        return listed[0] if len(listed) == 1 else runtime.xp.concat(listed, axis=-1)

    within, between = (total, joined) if by_column == is_wide else (joined, total)

    def strip(along: slice) -> Array:
        return within(function(own, along) if is_wide else function(along, own) for own in across)

    return between(map_threads(strip, spans(long, width, runtime.workers), runtime.workers))
