"""The nearest rows, by sorting few of them. The Array API has no partial sort.

The k nearest lie in the k runs of rows whose own nearest are closest. With runs of sqrt(n / k),
that leaves two sorts of sqrt(n k) values.
"""

import math

from .._ground.libraries import Array, Namespace


def _lowest(xp: Namespace, keys: Array, labels: Array, count: int, tolerance: Array) -> Array:
    """(m, count) the rising ``labels`` of the lowest ``keys`` (m, c); among equals, the first."""
    last = xp.sort(keys, axis=1, stable=False)[:, count - 1 : count]
    below = keys < last - tolerance
    tied = ~below & (keys <= last + tolerance)
    lacking = count - xp.sum(xp.astype(below, labels.dtype), axis=1, keepdims=True)
    chosen = below | (tied & (xp.cumulative_sum(xp.astype(tied, labels.dtype), axis=1) <= lacking))
    return xp.sort(xp.where(chosen, labels, labels[..., -1:]), axis=1, stable=False)[:, :count]


def nearest(
    xp: Namespace, distances: Array, count: int, tolerance: Array, numbers: Array
) -> tuple[Array, Array]:
    """Rows (m, count), the nearest first, and their ``distances`` (n, m).

    Those within ``tolerance`` (m, 1) tie, so that rounding does not choose among copies of a row.
    ``numbers`` counts from 0 to at least n and m.
    """
    n, m = distances.shape
    size = math.isqrt(n // count)
    runs, flat = n // size, xp.reshape(distances, (-1,))

    def at(rows: Array) -> Array:
        cells = xp.reshape(rows * m + numbers[:m, None], (-1,))
        return xp.reshape(xp.take(flat, cells, axis=0), rows.shape)

    minima = xp.min(xp.reshape(distances[: runs * size, :], (runs, size, m)), axis=1)
    starts = _lowest(xp, minima.T, numbers[:runs], count, tolerance) * size
    rows = xp.reshape(starts[..., None] + numbers[:size], (m, -1))
    if runs * size < n:
        rows = xp.concat([rows, xp.broadcast_to(numbers[runs * size : n], (m, n % size))], axis=1)
    rows = _lowest(xp, at(rows), rows, count, tolerance)
    values = at(rows)
    order = xp.argsort(values, axis=1, stable=True)
    return xp.take_along_axis(rows, order, axis=1), xp.take_along_axis(values, order, axis=1)
