"""A pass over a matrix in tiles that stay in cache, shared over threads."""

import math
from collections.abc import Callable, Iterable

from .._ground.libraries import Array
from .._ground.runtime import Runtime
from .._ground.threads import map_threads, spans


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

    A tile spans the shorter axis if it can, but is no narrower than a square.
    """
    is_wide, (short, long) = shape[0] <= shape[1], sorted(shape)
    width = min(long, max(size // short, math.isqrt(size)))
    across, along = spans(short, size // width), spans(long, width, runtime.workers)
    is_joined_along = by_column == is_wide

    def joined(parts: Iterable[Array]) -> Array:
        return runtime.xp.concat(list(parts), axis=-1)

    def strip(span: slice) -> Array:
        parts = (function(run, span) if is_wide else function(span, run) for run in across)
        return total(parts) if is_joined_along else joined(parts)

    strips = map_threads(strip, along, runtime.workers)
    return joined(strips) if is_joined_along else total(strips)
