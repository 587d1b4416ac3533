"""X as the engine sees it: shifted, rescaled and read block by block, wherever it is stored."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn, Self

import numpy as np

from .inputs import Labels, first_true, refuse_cell
from .libraries import Array, Place, is_dask, library_of, to_host
from .runtime import Runtime
from .threads import in_pool, map_threads, spans

ALL = slice(None)
_ROWS_SAMPLED = 7
_SMALL_SQUARE = 1024
_FEW_ROWS = 16
_WORTH_SPARING = 400_000  # Cells, below which shifting X takes no time to speak of.
# Dask schedules and reads whole chunks for each block, so its blocks are made larger.
_DASK_BLOCKS = 32


def total(parts: Iterable[Array]) -> Array:
    """The sum of fresh arrays, made in place."""
    iterator = iter(parts)
    result = next(iterator)
    for part in iterator:
        result += part
    return result


def _median(xp: Any, sample: Array) -> Array:
    """The middle value of each column of a few rows."""
    if sample.shape[1] < 2048:
        return xp.sort(sample, axis=0, stable=False)[sample.shape[0] // 2, :]
    # Many short sorts are slow; bubbling whole rows is not.
    rows = [sample[i, :] for i in range(sample.shape[0])]
    for last in range(len(rows) - 1, len(rows) // 2 - 1, -1):
        for i in range(last):
            rows[i : i + 2] = xp.minimum(rows[i], rows[i + 1]), xp.maximum(rows[i], rows[i + 1])
    return rows[len(rows) // 2]


class Table:
    """The matrix ``(source - shift) * factor - offset``, of shape (n, p), never stored unless
    asked.

    The source is an array of any library and real dtype, a memmap or a Dask array.
    The other three are (p,) arrays of the runtime, or None. The offset is kept apart because a
    large shift has no digits left to take it in.
    """

    def __init__(self, source: Any, runtime: Runtime, labels: Labels | None = None) -> None:
        self.runtime = runtime
        self.labels = labels
        self.sample_shape = tuple(source.shape[1:])
        self.n, self.p = source.shape[0], math.prod(self.sample_shape)
        self.on_disk = isinstance(source, np.memmap) or is_dask(source)
        self.shift: Array = None
        self.factor: Array = None
        self.offset: Array = None
        self.baseline: Array = runtime.zeros(self.p)  # What was taken off, in the table's units.
        self.source = self._stored(source)
        self.derived: dict[str, Array] = {}  # Costly products of this very matrix.

    def __getstate__(self) -> dict[str, Any]:
        # A copy is about to become another matrix, and a worker is sent only what it needs.
        return {name: value for name, value in vars(self).items() if name != "_parts"} | {
            "derived": {}
        }

    def _stored(self, source: Any) -> Any:
        if len(self.sample_shape) > 1:
            source = Place.of(source).xp.reshape(source, (self.n, self.p))
        runtime = self.runtime
        moves = library_of(source) != runtime.place.library and not self.on_disk
        # Send X over once if there is room; otherwise each pass streams it.
        if moves and self.n * self.p * runtime.itemsize <= runtime.budget // 4:
            return runtime.array(source)
        return source

    # Reading

    def _read(self, rows: slice, columns: slice) -> Array:
        return self.runtime.array(self.source[rows, columns])

    def _read_rows(self, index: np.ndarray) -> Array:
        if library_of(self.source) == "numpy":
            return self.runtime.array(np.require(self.source[index], requirements="W"))
        place = Place.of(self.source)
        return self.runtime.array(place.xp.take(self.source, place.put(index), axis=0))

    def _adjust(self, out: Array, columns: slice = ALL, fresh: bool = False) -> Array:
        """An array that is ``fresh`` is no view of X, and is changed in place."""
        if self.shift is not None:
            out, fresh = (operator.isub if fresh else operator.sub)(out, self.shift[columns]), True
        if self.factor is not None:
            out = (operator.imul if fresh else operator.mul)(out, self.factor[columns])
        if self.offset is not None:
            out -= self.offset[columns]
        return out

    def block(self, rows: slice = ALL, columns: slice = ALL) -> Array:
        """Do not write to the result: it may be a view of the user's X."""
        return self._adjust(self._read(rows, columns), columns)

    def rows(self, index: np.ndarray) -> Array:
        """(*index.shape, p). Padding (-1) gives row 0."""
        raw = self._read_rows(np.maximum(index, 0).ravel())
        return self.runtime.xp.reshape(self._adjust(raw, fresh=True), (*index.shape, self.p))

    @property
    def block_size(self) -> int:
        if not is_dask(self.source):
            return self.runtime.block_size
        room = self.runtime.budget // (8 * self.runtime.workers * self.runtime.itemsize)
        return max(1, min(room, _DASK_BLOCKS * self.runtime.block_size))

    def row_spans(self, width: int = 0) -> list[slice]:
        """Blocks of rows, allowing for ``width`` further values a row."""
        runtime, width = self.runtime, self.p + width
        # Products with a few very long rows are slow, so take more of them if there is room.
        room = runtime.budget // (8 * runtime.workers * runtime.itemsize * width)
        return spans(self.n, max(self.block_size // width, min(_FEW_ROWS, room)), runtime.workers)

    def column_spans(self) -> list[slice]:
        return spans(self.p, self.block_size // self.n, self.runtime.workers)

    def map(self, function: Callable[[Any], Any], parts: list[Any]) -> Iterator[Any]:
        return map_threads(function, parts, self.runtime.workers)

    # Views

    def on(self, runtime: Runtime) -> Self:
        """The same matrix, for a runtime with another dtype."""
        view = type(self)(self.source, runtime, self.labels)
        view.sample_shape = self.sample_shape
        for name in ("shift", "factor", "offset", "baseline"):
            if getattr(self, name) is not None:
                setattr(view, name, runtime.array(getattr(self, name)))
        return view

    def recentred(self, offset: Array) -> Self:
        """This table less ``offset`` (p,), which is in the table's units."""
        view = copy.copy(self)
        if self.shift is None and self.factor is None:
            view.shift = offset
        else:
            view.offset = offset if self.offset is None else self.offset + offset
        view.baseline = self.baseline + offset
        return view

    def rescaled(self, factor: Array) -> Self:
        view = copy.copy(self)
        view.factor = factor if self.factor is None else self.factor * factor
        view.offset = None if self.offset is None else self.offset * factor
        view.baseline = self.baseline * factor
        return view

    def in_raw_units(self, x: np.ndarray) -> np.ndarray:
        """A row (p,) of this table as values of the user's X, on the host and in float64."""
        x = x.astype(float)
        if self.offset is not None:
            x += to_host(self.offset)
        if self.factor is not None:
            factor = to_host(self.factor)
            x /= np.where(factor > 0, factor, np.inf)
        return x if self.shift is None else x + to_host(self.shift)

    def conditioned(self, center: bool, exact: bool) -> Self:
        """A view that is safe to square: near its centre, and of moderate size.

        Any shift leaves centred models as they are. The median of a few rows needs no pass over
        X, is not dragged away by an extreme row, and turns a constant column into exact zeros.
        Unless ``exact``, a large X that is near its centre as it stands is spared the shift.
        """
        xp = self.runtime.xp
        sampled = min(_ROWS_SAMPLED, self.n)
        sample = self._read_rows(np.arange(sampled) * (self.n - 1) // max(sampled - 1, 1))
        if not bool(xp.all(xp.isfinite(sample))):
            self.refuse_non_finite()
        view = self
        if center:
            middle = _median(xp, sample)
            sample = sample - middle
            if exact or not self._is_near_zero(middle, sample):
                view = self.recentred(middle)
        exponent = math.frexp(float(xp.max(xp.abs(sample))))[1]
        low, high = (-4, 8) if self.runtime.itemsize == 4 else (-60, 60)
        if low <= exponent <= high:
            return view
        return view.rescaled(self.runtime.zeros(self.p) + 2.0**-exponent)

    def _is_near_zero(self, middle: Array, deviations: Array) -> bool:
        """Whether squaring the rows as they are would lose under a digit."""
        xp = self.runtime.xp
        if self.n * self.p < _WORTH_SPARING:
            return False
        spread = xp.sort(xp.vecdot(deviations, deviations))[deviations.shape[0] // 2]
        constant = xp.all(deviations == 0, axis=0) & (middle != 0)
        return bool(xp.vecdot(middle, middle) < 4 * spread) and not bool(xp.any(constant))

    def held(self, limit: float = 0.25) -> "Table":
        """An adjusted copy in memory, for many products, if it takes at most that share of the
        budget. A source on disk is copied only if it is small."""
        runtime = self.runtime
        size = self.n * self.p
        if size * runtime.itemsize > runtime.budget * limit:
            return self
        if self.on_disk and size > 32 * runtime.block_size:
            return self
        view = Table(self.block(), runtime)
        view.baseline, view.sample_shape = self.baseline, self.sample_shape
        return view

    # Products

    @property
    def product_cost(self) -> float:
        """The cost of one row of ``left`` or ``right``, in dense multiply-adds."""
        return self.n * self.p

    def _is_plain(self) -> bool:
        ready = library_of(self.source) == self.runtime.place.library and not self.on_disk
        unadjusted = self.shift is None and self.factor is None
        return ready and unadjusted and self.source.dtype == self.runtime.dtype

    def _in_one_product(self) -> bool:
        """Whether a product needs no blocks: neither to adjust X, nor to share it over threads."""
        alone = self.runtime.blas_threads == 1 and self.runtime.workers > 1 and not in_pool()
        return self._is_plain() and not (alone and self.n * self.p > 8 * self.block_size)

    def left(self, U: Array, squared: bool = False) -> Array:
        """``U @ X`` for U (k, n), or ``U @ X**2``."""
        if self._in_one_product() and not squared:
            return U @ self.block()

        def product(rows: slice, columns: slice) -> Array:
            block = self.block(rows, columns)
            return U[:, rows] @ (block * block if squared else block)

        if self.n > self.p:
            return total(self.map(lambda rows: product(rows, ALL), self.row_spans()))
        parts = list(self.map(functools.partial(product, ALL), self.column_spans()))
        return self.runtime.xp.concat(parts, axis=1)

    def right(self, V: Array) -> Array:
        """``V @ X.T`` for V (k, p)."""
        if self._in_one_product():
            return V @ self.block().T
        if self.n > self.p:
            parts = list(self.map(lambda rows: V @ self.block(rows).T, self.row_spans()))
            return self.runtime.xp.concat(parts, axis=1)
        return total(self.map(lambda at: V[:, at] @ self.block(ALL, at).T, self.column_spans()))

    def _sum_of_squares(
        self, block_of: Callable[[slice], Array], size: int, length: int, as_is: bool
    ) -> Array:
        """The sum of ``B @ B.T`` over blocks B (size, span) that cut an axis of ``length``."""
        runtime = self.runtime

        def square(part: slice) -> Array:
            block = block_of(part)
            return block @ block.T

        # Each block adds a size x size array, so a block should be a few times wider.
        room = runtime.budget // (4 * runtime.itemsize * size)
        # Threads need such an array each; large products keep BLAS's own threads busy anyway.
        small = size <= _SMALL_SQUARE and 4 * size * runtime.workers <= room
        workers = runtime.workers if small else 1
        width = max(self.block_size // size, min((4 if small else 1) * size, room // workers))
        if as_is and self._is_plain():  # Blocks are then views, and take no memory.
            width = length
        if small and length * size * size > 1e8:
            width = min(width, -(-length // workers))
        result = total(map_threads(square, spans(length, width, workers), workers))
        self.require_finite(runtime.xp.linalg.diagonal(result))
        return result

    def kernel(self, basis: Array = None) -> Array:
        """``X @ X.T`` (n, n), or that of ``basis.T @ X``."""

        def block_of(columns: slice) -> Array:
            block = self.block(ALL, columns)
            return block if basis is None else basis.T @ block

        return self._sum_of_squares(block_of, self.n, self.p, basis is None)

    def gram(self, weights: Array = None, basis: Array = None) -> Array:
        """``X.T @ diag(weights) @ X`` (p, p), or that of ``X @ basis``."""

        def block_of(rows: slice) -> Array:
            block = self.block(rows)
            if weights is not None:
                block = block * self.runtime.xp.sqrt(weights[rows])[:, None]
            return (block if basis is None else block @ basis).T

        return self._sum_of_squares(block_of, self.p, self.n, basis is None and weights is None)

    def row_norms(self) -> Array:
        """The sum of squares of each row, (n,)."""
        xp = self.runtime.xp

        def norms(rows: slice, columns: slice = ALL) -> Array:
            block = self.block(rows, columns)
            return xp.vecdot(block, block)

        if self.n > self.p:
            result = xp.concat(list(self.map(norms, self.row_spans())))
        else:
            result = total(self.map(functools.partial(norms, ALL), self.column_spans()))
        self.require_finite(result)
        return result

    def mean(self, weights: Array = None) -> Array:
        """Column means, (p,)."""
        weights = self.runtime.zeros(self.n) + 1.0 if weights is None else weights
        result = self.left(weights[None, :])[0, :] / self.runtime.xp.sum(weights)
        self.require_finite(result)
        return result

    def inverse_sd(self, weights: Array = None) -> Array:
        """1 / sd of each column (ddof=1), or 0 where a column is constant up to rounding."""
        xp = self.runtime.xp
        weights = self.runtime.zeros(self.n) + 1.0 if weights is None else weights
        centred = self.recentred(self.mean(weights))
        rows = float(xp.sum(xp.astype(weights > 0, weights.dtype)))
        variance = centred.left(weights[None, :], squared=True)[0, :] / xp.sum(weights)
        self.require_finite(variance)
        sd = xp.sqrt(variance * (rows / max(rows - 1, 1)))
        varies = sd > 2 * self.runtime.eps * xp.abs(centred.baseline)
        return xp.where(varies, 1 / xp.where(varies, sd, 1.0), 0.0)

    # Bad cells. They spread to every sum over X, so they need no pass of their own.

    def require_finite(self, summary: Array) -> None:
        xp = self.runtime.xp
        if not bool(xp.all(xp.isfinite(summary))):
            self.refuse_non_finite()

    def refuse_non_finite(self) -> NoReturn:
        for rows in self.row_spans():
            block = to_host(self._read(rows, ALL))
            if not np.isfinite(block).all():
                row, column = first_true(~np.isfinite(block))
                cell = (int(i) for i in np.unravel_index(column, self.sample_shape))
                what = f"the value {block[row, column]}"
                refuse_cell("X", (rows.start + row, *cell), what, self.labels)
        raise ValueError(
            f"X has values so far apart that their squares overflow {self.runtime.host_dtype}; "
            "look for a placeholder such as 1e38, or rescale the columns."
        )
