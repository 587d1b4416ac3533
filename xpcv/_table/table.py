"""X as the engine sees it: shifted, rescaled and read block by block, wherever it is stored."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, Self

import numpy as np

from .._ground import tuning
from .._ground.libraries import (
    Array,
    Place,
    device,
    is_dask,
    library_of,
    to_host,
)
from .._ground.moments import inverse_sd
from .._ground.runtime import Runtime
from .._ground.threads import in_pool, map_threads, spans
from .._inputs.inputs import Labels, first_true, gaps_note, refuse_cell
from . import centring
from .tiles import over_tiles, total

ALL = slice(None)
_ROWS_SAMPLED = 7
_MODERATE = 1e15


def _is_at(x: Any, place: Place) -> bool:
    if library_of(x) != place.library:
        return False
    return place.library == "numpy" or place.device is None or device(x) == place.device


class Table:
    """The matrix ``(source - shift) * factor - offset``, of shape (n, p), never stored unless
    asked.

    The source is an array of any library and real dtype, a memmap or a Dask array.
    The other three are (p,) arrays of the runtime, or None. The offset is kept apart because a
    large shift has no digits left to take it in.
    """

    advice_on_gaps: str | None = None  # For the message that refuses them.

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
        self.level: np.ndarray | None = None  # (p,) that was taken off X to make the source
        self.source = self._stored(source)
        self._small_on_host: np.ndarray | None = None
        self._is_moderate = False  # Whether X is known to be finite, and its squares too.
        self.derived: dict[Any, Any] = {}  # Costly products of this very matrix.

    def __getstate__(self) -> dict[str, Any]:
        # A copy is about to become another matrix, and a worker is sent only what it needs.
        state: dict[str, Any] = vars(self) | {"derived": {}}
        state.pop("_parts", None)
        return state

    def _copy(self) -> Self:
        view = object.__new__(type(self))
        view.__dict__ = self.__getstate__()
        return view

    def _stored(self, source: Any) -> Any:
        if len(self.sample_shape) > 1:
            place = Place.of(source)
            reshape = type(source).reshape if is_dask(source) else place.xp.reshape
            with place.active():
                source = reshape(source, (self.n, self.p))
        runtime = self.runtime
        moves = not (self.on_disk or _is_at(source, runtime.place))
        # Send X over once if there is room; otherwise each pass streams it.
        if moves and self.n * self.p * runtime.itemsize <= runtime.budget // 4:
            return runtime.array(source)
        return source

    # Reading

    def _read(self, rows: slice, columns: slice) -> Array:
        return self.runtime.array(self.source[rows, columns])

    def _read_rows(self, index: np.ndarray) -> Array:
        if library_of(self.source) == "numpy":
            source, flags = self.source, getattr(self.source, "flags", None)  # Dask has none.
            # ``take`` is faster, but would first copy all of an X that is stored in another way.
            in_order = flags is not None and flags.c_contiguous and flags.aligned
            rows = source.take(index, axis=0) if in_order else source[index]
            return self.runtime.array(np.require(to_host(rows), requirements="W"))
        place = Place.of(self.source)
        with place.active():
            rows = place.xp.take(self.source, place.put(index), axis=0)
        return self.runtime.array(rows)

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
        if self.n * self.p > tuning.SMALL_TABLE:
            return self._adjust(self._read(rows, columns), columns)
        if "adjusted" not in self.derived:
            self.derived["adjusted"] = self._adjust(self._read(ALL, ALL))
        return self.derived["adjusted"][rows, columns]

    def rows(self, index: np.ndarray) -> Array:
        """(*index.shape, p). Padding (-1) gives row 0."""
        raw = self._read_rows(np.maximum(index, 0).ravel())
        return self.runtime.xp.reshape(self._adjust(raw, fresh=True), (*index.shape, self.p))

    def sampled_columns(self, most: int) -> np.ndarray:
        """(n, k) a few evenly spaced columns of the source, on the host."""
        return self._host_read(ALL, slice(0, self.p, -(-self.p // most)))

    def host_rows(self, index: np.ndarray) -> np.ndarray:
        whole = self._small_on_host
        return to_host(self._read_rows(index)) if whole is None else whole[index]

    def _host_read(self, rows: slice, columns: slice) -> np.ndarray:
        whole = self._small_on_host
        return to_host(self._read(rows, columns)) if whole is None else whole[rows, columns]

    @property
    def block_size(self) -> int:
        if not is_dask(self.source):
            return self.runtime.block_size
        room = self.runtime.budget // (8 * self.runtime.workers * self.runtime.itemsize)
        return max(1, min(room, tuning.DASK_BLOCKS * self.runtime.block_size))

    def row_spans(self, width: int = 0) -> list[slice]:
        """Blocks of rows, allowing for ``width`` further values a row."""
        runtime, width = self.runtime, self.p + width
        # Products with a few very long rows are slow, so take more of them if there is room.
        room = runtime.budget // (8 * runtime.workers * runtime.itemsize * width)
        return spans(
            self.n, max(self.block_size // width, min(tuning.FEW_ROWS, room)), runtime.workers
        )

    def column_spans(self) -> list[slice]:
        return spans(self.p, self.block_size // self.n, self.runtime.workers)

    def map(self, function: Callable[[Any], Any], parts: list[Any]) -> Iterator[Any]:
        return map_threads(function, parts, self.runtime.workers)

    # Views

    def on(self, runtime: Runtime) -> Self:
        """The same matrix, for a runtime with another dtype."""
        view = type(self)(self.source, runtime, self.labels)
        view.sample_shape, view.advice_on_gaps = self.sample_shape, self.advice_on_gaps
        view._is_moderate, view.level = self._is_moderate, self.level
        for name in ("shift", "factor", "offset", "baseline"):
            if getattr(self, name) is not None:
                setattr(view, name, runtime.array(getattr(self, name)))
        return view

    def recentred(self, offset: Array) -> Self:
        """This table less ``offset`` (p,), which is in the table's units."""
        view = self._copy()
        if self.shift is None and self.factor is None:
            view.shift = offset
        else:
            view.offset = offset if self.offset is None else self.offset + offset
        view.baseline = self.baseline + offset
        if "adjusted" in self.derived and self.offset is None:  # The same sums, begun already.
            view.derived["adjusted"] = self.derived["adjusted"] - offset
        return view

    def unshifted(self) -> Self:
        view = self._copy()
        view.shift = None
        return view

    def rescaled(self, factor: Array) -> Self:
        view = self._copy()
        view.factor = factor if self.factor is None else self.factor * factor
        view.offset = None if self.offset is None else self.offset * factor
        view.baseline = self.baseline * factor
        if "adjusted" in self.derived and self.factor is None and self.offset is None:
            view.derived["adjusted"] = self.derived["adjusted"] * factor
        return view

    def in_raw_units(self, x: np.ndarray) -> np.ndarray:
        """A row (p,) of this table as values of the user's X, on the host and in float64."""
        x = self.in_source_units(x)
        return x if self.level is None else x + self.level

    def in_source_units(self, x: np.ndarray) -> np.ndarray:
        x = x.astype(float)
        if self.offset is not None:
            x += to_host(self.offset)
        if self.factor is not None:
            factor = to_host(self.factor)
            x /= np.where(factor > 0, factor, np.inf)
        return x if self.shift is None else x + to_host(self.shift)

    def _sampled_rows(self) -> slice:
        return slice(0, self.n, max(1, (self.n - 1) // (_ROWS_SAMPLED - 1)))

    def typical_row(self) -> Array:
        """(p,) near each column's centre. An extreme cell would drag the mean away."""
        sample = to_host(self.block(self._sampled_rows()))
        return self.runtime.array(centring.typical_row(sample, True, None)[0])

    def lacks(self, level: np.ndarray) -> None:
        """Say that the source of a new table is X less ``level`` (p,), and so has more digits."""
        self.level, self.baseline = level, self.runtime.array(level)

    def condition(self, center: bool, by_column: bool, kept: np.ndarray | None = None) -> float:
        """Make a new table safe to square, and give the power of two that it was divided by.

        It is then near its centre and of moderate size, and zero but for the ``kept`` columns.
        Any shift leaves centred models as they are, and one from a few rows needs no pass over X.
        ``by_column`` says that each column will be scaled, so each must keep its own digits.
        """
        runtime = self.runtime
        if self.n * self.p <= tuning.SMALL_TABLE:
            # One wait for the whole of a small X spares one for each look at it.
            self._small_on_host = to_host(self._read(ALL, ALL))
            self._is_moderate = bool(np.abs(self._small_on_host).max() < _MODERATE)
        sample = self._host_read(self._sampled_rows(), ALL)
        if center:
            middle, size = centring.typical_row(sample, by_column, kept)
            self.shift = runtime.array(middle)
            self.baseline = self.shift if self.level is None else self.baseline + self.shift
        else:
            sizes = np.abs(sample if kept is None else sample * kept).max(axis=1)
            size = centring.usual_size(sizes.tolist())
        if not math.isfinite(size):
            self.refuse_non_finite()
        exponent = math.frexp(size)[1]
        low, high, limit = (-4, 8, 124) if runtime.itemsize == 4 else (-60, 60, 1020)
        # GPUs flush a factor that is subnormal to zero.
        unit = 1.0 if low <= exponent <= high else 2.0 ** max(-limit, min(exponent, limit))
        if unit != 1 or kept is not None:
            self.factor = runtime.array((np.ones(self.p) if kept is None else kept) / unit)
            self.baseline = self.baseline * self.factor
        return unit

    def _can_hold(self, limit: float = 0.25) -> bool:
        runtime, size = self.runtime, self.n * self.p
        fits = size * runtime.itemsize <= runtime.budget * limit
        return fits and not (self.on_disk and size > 32 * runtime.block_size)

    def held(self, limit: float = 0.25) -> "Table":
        """An adjusted copy in memory, for many products, if it takes at most that share of the
        budget. A source on disk is copied only if it is small."""
        if not self._can_hold(limit):
            return self
        view = Table(self.block(), self.runtime)
        view.baseline, view.sample_shape = self.baseline, self.sample_shape
        return view

    # Products

    @property
    def product_cost(self) -> float:
        """The cost of one row of ``left`` or ``right``, in dense multiply-adds."""
        return self.n * self.p

    @property
    def streams(self) -> bool:
        """Whether every product has to read and adjust each cell anew."""
        return not (self._can_hold() or self._is_plain())

    def _is_plain(self) -> bool:
        """Whether a product can read the source as it is, with no copy of any part."""
        ready = _is_at(self.source, self.runtime.place) and not self.on_disk
        # BLAS takes no step between neighbouring cells, so matmul would copy such an X unseen.
        strides = getattr(self.source, "strides", None)
        ready = ready and (strides is None or min(strides) == self.runtime.itemsize)
        unadjusted = self.shift is None and self.factor is None
        return ready and unadjusted and self.source.dtype == self.runtime.dtype

    def left(self, U: Array, squared: bool = False) -> Array:
        """``U @ X`` for U (k, n), or ``U @ X**2``."""

        def product(rows: slice, columns: slice) -> Array:
            block = self.block(rows, columns)
            return U[:, rows] @ (block * block if squared else block)

        return self._over_tiles(product, by_column=True, as_is=not squared)

    def right(self, V: Array) -> Array:
        """``V @ X.T`` for V (k, p)."""

        def product(rows: slice, columns: slice) -> Array:
            return V[:, columns] @ self.block(rows, columns).T

        return self._over_tiles(product, by_column=False, as_is=True)

    def _over_tiles(
        self,
        function: Callable[[slice, slice], Array],
        by_column: bool,
        as_is: bool = False,
    ) -> Array:
        """``as_is`` says that ``function`` copies no block that is a view of X."""
        cells, size, runtime = self.n * self.p, self.block_size, self.runtime
        if as_is := as_is and self._is_plain():  # Then tiles only share X over threads.
            alone = runtime.blas_threads == 1 and not in_pool() and cells > 8 * size
            size = cells // (runtime.workers if alone else 1) + min(self.n, self.p)
        if cells <= size:
            return function(ALL, ALL)
        return over_tiles(function, (self.n, self.p), size, runtime, by_column)

    def sum_of_squares(
        self, square: Callable[[slice], Array], size: int, length: int, as_is: bool = False
    ) -> Array:
        """The sum of the Gram matrices, about size x size, of blocks that cut an axis of
        ``length``. ``as_is`` says that ``square`` copies no block that is a view of X."""
        runtime = self.runtime
        # Each block adds a size x size array, so a block should be a few times wider.
        room = runtime.budget // (4 * runtime.itemsize * size)
        # Threads need such an array each; large products keep BLAS's own threads busy anyway.
        small = size <= tuning.SMALL_SQUARE and 4 * size * runtime.workers <= room
        workers = runtime.workers if small else 1
        width = max(self.block_size // size, min((4 if small else 1) * size, room // workers))
        if as_is and self._is_plain():  # Blocks are then views, and take no memory.
            width = length
        if small and length * size * size > tuning.WORTH_THREADS:
            width = min(width, -(-length // workers))
        return total(map_threads(square, spans(length, width, workers), workers))

    def _finite_square(self, square: Array) -> Array:
        self.require_finite(self.runtime.xp.linalg.diagonal(square))
        return square

    def kernel(self, mix: Callable[[Array], Array] | None = None) -> Array:
        """``X @ X.T`` (n, n), or that of the columns that ``mix`` gives."""

        def square(columns: slice) -> Array:
            block = self.block(ALL, columns)
            block = block if mix is None else mix(block)
            return block @ block.T

        return self._finite_square(self.sum_of_squares(square, self.n, self.p, mix is None))

    def gram(self, weights: Array = None, rotate: Callable[[Array], Array] | None = None) -> Array:
        """``X.T @ diag(weights) @ X`` (p, p), or that of the rows that ``rotate`` gives."""

        def square(rows: slice) -> Array:
            block = self.block(rows)
            if weights is not None:
                block = block * self.runtime.xp.sqrt(weights[rows])[:, None]
            block = block if rotate is None else rotate(block)
            return block.T @ block

        as_is = rotate is None and weights is None
        return self._finite_square(self.sum_of_squares(square, self.p, self.n, as_is))

    def row_norms(self) -> Array:
        """The sum of squares of each row, (n,)."""
        xp = self.runtime.xp

        def norms(rows: slice, columns: slice) -> Array:
            block = self.block(rows, columns)
            return xp.vecdot(block, block)

        return self._over_tiles(norms, by_column=False)

    def mean(self, weights: Array = None) -> Array:
        """Column means, (p,)."""
        weights = self.runtime.zeros(self.n) + 1.0 if weights is None else weights
        result = self.left(weights[None, :])[0, :] / self.runtime.xp.sum(weights)
        self.require_finite(result)
        return result

    def column_sizes(self) -> np.ndarray:
        """The largest magnitude in each column, (p,) on the host."""
        xp = self.runtime.xp
        parts = self.map(lambda rows: xp.max(xp.abs(self.block(rows)), axis=0), self.row_spans())
        return to_host(functools.reduce(xp.maximum, parts)).astype(float)

    def inverse_sd(self, weights: Array = None) -> Array:
        """1 / sd of each column (ddof=1), or 0 where a column is constant up to rounding."""
        xp = self.runtime.xp
        weights = self.runtime.zeros(self.n) + 1.0 if weights is None else weights
        centred = self.recentred(self.mean(weights))
        squares = centred.left(weights[None, :], squared=True)[0, :]
        self.require_finite(squares)
        total_weight = xp.sum(weights)
        noise = total_weight * (2 * self.runtime.eps * centred.baseline) ** 2
        return inverse_sd(xp, squares, noise, total_weight, total_weight)

    # Bad cells. They spread to every sum over X, so they need no pass of their own.

    def require_finite(self, summary: Array) -> None:
        if self._is_moderate and self.factor is None:
            return
        if not math.isfinite(float(self.runtime.xp.sum(summary))):
            self.refuse_non_finite()

    def count_gaps(self) -> int:
        xp = self.runtime.xp
        blocks = (xp.isnan(self._read(rows, ALL)) for rows in self.row_spans())
        return sum(int(xp.sum(xp.astype(block, xp.int32))) for block in blocks)

    def refuse_non_finite(self) -> NoReturn:
        for rows in self.row_spans():
            block = to_host(self._read(rows, ALL))
            if not np.isfinite(block).all():
                row, column = first_true(~np.isfinite(block))
                cell = (int(i) for i in np.unravel_index(column, self.sample_shape))
                what = f"the value {block[row, column]}"
                more = gaps_note("X", self.count_gaps(), self.advice_on_gaps)
                refuse_cell("X", (rows.start + row, *cell), what, self.labels, more)
        raise ValueError(
            f"X has values so far apart that their squares overflow {self.runtime.host_dtype}; "
            "look for a placeholder such as 1e38, or rescale the columns."
        )
