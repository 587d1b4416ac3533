"""Reading new rows the way a fitted model's own were read."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._batch.gaps import require_cells
from .._batch.problem import Problem
from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, Place, to_host
from .._ground.runtime import Runtime
from .._ground.spelling import spelt
from .._ground.storage import stored_part
from .._inputs import inputs
from .._inputs.inputs import Labels
from .._inputs.labelled import as_rows
from .._preprocess import Chain, Step, flattened
from .._preprocess.half_minimum import filling_advice, fills_gaps
from .._preprocess.refining import refined
from .._table.derived_table import DerivedTable
from .._table.sparse_table import as_table
from .._table.table import Table


def _advice() -> str:
    return (
        f"to predict such rows, fit the model with {spelt('missing', 'skip')}; {filling_advice()}"
    )


def _resources_of(backend: Backend) -> Backend:
    """New rows are worked on where they live, so a model is tied to no library or device."""
    return Backend(dtype=backend.dtype, memory=backend.memory, threads=backend.threads)


@stored_part("schema")
@dataclass(frozen=True)
class Schema:
    """What a fitted model remembers of its X, on the host, so that it pickles."""

    origin: np.ndarray  # (p,) taken off new rows before any product, to keep their digits
    sample_shape: tuple[int, ...]
    y_is_vector: bool
    labels: Labels
    backend: Backend
    step: Any = None  # The fitted preprocessing. The fields above are of its result.
    raw: "Schema | None" = None  # Of the rows that it is given; it has no use for an origin.
    in_model: np.ndarray | None = None  # (p,) if rows may have gaps: the variables that count
    remainder: np.ndarray | None = None  # (p,) what rounding took off the origin, if it refines

    @classmethod
    def of(cls, problem: Problem, centre: np.ndarray | None = None) -> "Schema":
        """The origin is ``centre``, in the table's units, or else the table's own."""
        table, raw = problem.table, None
        origin = small = table.in_source_units(np.zeros(table.p) if centre is None else centre)
        remainder = None
        if table.level is not None:
            origin = table.level + small
            remainder = (table.level - origin) + small
        backend = _resources_of(problem.runtime.backend)
        if problem.step is not None:
            X, labels, _ = problem.source
            raw = cls(np.zeros(0), tuple(X.shape[1:]), problem.y_is_vector, labels, backend)
        in_model = problem.x_factor() > 0 if problem.skips_gaps else None
        layout = table.sample_shape, problem.y_is_vector, problem.labels
        return cls(origin, *layout, backend, problem.step, raw, in_model, remainder)

    def origin_less(self, other: "Schema") -> np.ndarray:
        """(p,) for two models of one table."""
        if self.remainder is None or other.remainder is None:
            return self.origin - other.origin
        return (self.origin - other.origin) + (self.remainder - other.remainder)

    @property
    def takes_gaps(self) -> bool:
        return self.in_model is not None or fills_gaps(self.step)

    def labels_for(self, new: "NewRows") -> Labels:
        return replace(
            self.labels, rows=None if new.table.labels is None else new.table.labels.rows
        )

    def _checked(self, X: Any) -> Any:
        X = inputs.predictors(X, advice=_advice())
        shape, p = tuple(X.shape[1:]), math.prod(self.sample_shape)
        unfolded = math.prod(shape) == p and 1 in (len(shape), len(self.sample_shape))
        if shape != self.sample_shape and not unfolded:
            raise ValueError(
                f"X has samples of shape {shape}, but the model was fitted to "
                f"{checks.counted(p, 'variable')} of shape {self.sample_shape}; pass the same ones."
            )
        return X

    def _treated(self, table: Table) -> Table:
        """Less the origin, if it refines its steps."""
        given, runtime, first = self.raw or self, table.runtime, flattened(self.step)[0]
        xp, names, skips = runtime.xp, given.labels.variables, self.in_model is not None
        refuses_gaps = isinstance(first, Step) and not first._takes_gaps

        def treat(x: Array) -> Array:
            if refuses_gaps:  # Only the table knows the rows' numbers.
                table.require_finite(xp.sum(x))
            x = xp.reshape(x, (-1, *given.sample_shape))
            if self.remainder is None:
                return self._checked(Chain(self.step)._on_columns(x, names, skips))
            x, remainder = refined(self.step, x, names, runtime, skips)
            x = runtime.array(self._checked(x)) - runtime.array(self.origin)
            return x if remainder is None else x + remainder

        labels = Labels(table.labels and table.labels.rows, self.labels.variables)
        return DerivedTable(table, treat, self.sample_shape, labels).held()

    def _with_unused(self, table: Table, used: np.ndarray, lacks_them: bool) -> Table:
        """With the origin in the variables that do not count, whatever X has there."""
        runtime, origin = table.runtime, table.runtime.array(self.origin)
        places = runtime.index(np.maximum(np.cumsum(used) - 1, 0))
        is_used = runtime.place.put(used)

        def fill(x: Array) -> Array:
            x = runtime.xp.take(x, places, axis=1) if lacks_them else x
            return runtime.xp.where(is_used, x, origin)

        labels = Labels(table.labels and table.labels.rows, self.labels.variables)
        return DerivedTable(table, fill, self.sample_shape, labels)

    @contextlib.contextmanager
    def reading(
        self, X: Any, used: np.ndarray | None = None, to_impute: bool = False
    ) -> Iterator["NewRows"]:
        """Check and preprocess new rows, and enter their own device for the ``with`` block.
        Without a step, only the ``used`` variables (p,) are read."""
        given, used = self.raw or self, used if self.step is None else None
        if math.prod(given.sample_shape) > 1:  # Otherwise a labelled vector is the one column.
            X = as_rows(X)
        X = inputs.aligned("X", X, given.labels.variables, axis=1, needed=used)
        labels = Labels.of(X)
        X = inputs.predictors(inputs.unmasked(X) if self.takes_gaps else X, advice=_advice())
        only_used = used is not None and X.shape[1:] == (np.count_nonzero(used),)
        X = X if only_used else given._checked(X)
        # No audit sees these rows, and their products may cancel most of float32's digits.
        runtime, home = Runtime.choose(X, _resources_of(self.backend)).widened(), Place.of(X)
        with runtime.active():
            table = as_table(X, runtime, labels)
            if self.step is not None:
                table = self._treated(table)
            elif used is not None:
                table = self._with_unused(table, used, only_used)
            origin = self.origin if self.step is None or self.remainder is None else self.remainder
            rounded = origin.astype(runtime.host_dtype)
            table = table.recentred(runtime.array(rounded))
            table.advice_on_gaps = _advice()
            if (rounded != origin).any():
                table = table.recentred(runtime.array(origin - rounded))
            gappy = None if self.in_model is None else _gappy_rows(table, self.in_model, to_impute)
            yield NewRows(table, home, self.y_is_vector, gappy)


def _gappy_rows(table: Table, in_model: np.ndarray, may_be_empty: bool) -> np.ndarray | None:
    """Those with a gap, or None if there are none."""
    xp, gappy = table.runtime.xp, []
    for rows in table.row_spans():
        block = table.block(rows)
        if math.isfinite(float(xp.sum(block))):
            continue
        block = to_host(block)
        if np.isinf(block).any():
            row, column = inputs.first_true(np.isinf(block))
            what = f"the value {block[row, column]}"
            inputs.refuse_cell("X", (rows.start + row, column), what, table.labels)
        gaps = np.isnan(block)
        gappy += (rows.start + np.flatnonzero(gaps.any(axis=1))).tolist()
        if not may_be_empty and in_model.any():
            require_cells(~gaps[:, in_model], table.labels, rows.start)
    return np.array(gappy) if gappy else None


class RowFunction(NamedTuple):
    """The arguments of ``map_rows``."""

    function: Callable[[Array], tuple[Any, ...]]
    width: int


@dataclass(frozen=True)
class NewRows:
    table: Table  # X less the schema's origin
    home: Place
    y_is_vector: bool
    gappy: np.ndarray | None = None  # the rows that have gaps

    @property
    def dtype(self) -> np.dtype:
        """Of results."""
        return self.table.runtime.result_dtype

    @property
    def has_gaps(self) -> bool:
        return self.gappy is not None

    def on_host(self) -> np.ndarray:
        """(m, p) all at once."""
        self.times(np.zeros((0, self.table.p)))  # It refuses bad cells.
        return to_host(self.table.block())

    def about(self, centre: np.ndarray) -> "NewRows":
        """Less a further ``centre`` (p,)."""
        return replace(self, table=self.table.recentred(self.table.runtime.array(centre)))

    def map(self, function_for: Callable[[bool], RowFunction]) -> list[np.ndarray]:
        """``map_rows``, with one function for complete rows and one for those with gaps."""
        out = map_rows(self.table, *function_for(False), finite=not self.has_gaps)
        if self.has_gaps:
            parts = map_rows(self.table, *function_for(True), finite=False, only=self.gappy)
            for whole, part in zip(out, parts):
                whole[self.gappy] = part
        return out

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """``table @ vectors.T``, (m, k) on the host. Rows with gaps give NaN."""
        table, runtime = self.table, self.table.runtime
        # The vectors of a huge X are tiny, and a GPU would flush them to zero.
        is_tiny = runtime.itemsize == 4 and np.abs(vectors).max(initial=0) < 2.0**-70
        lift = 2.0**40 if is_tiny else 1.0
        # The last row shows up a bad cell even where every vector is zero.
        witness = np.full(table.p, 2.0**-40)
        product = table.right(runtime.array(np.vstack([vectors * lift, witness])))
        if not self.has_gaps:
            table.require_finite(product[-1, :])
        return to_host(product[:-1, :]).T / lift

    def export(self, x: np.ndarray, by_response: bool = False) -> Array:
        squeeze = by_response and self.y_is_vector
        return self.home.deliver(x[..., 0] if squeeze else x, self.dtype)


def map_rows(
    table: Table,
    function: Callable[[Array], tuple[Any, ...]],
    width: int,
    finite: bool = True,
    only: np.ndarray | None = None,
    blocks: list[slice] | None = None,
) -> list[np.ndarray]:
    """Apply ``function`` to blocks of rows, and gather its arrays (m, ...) on the host.

    ``width`` is how many working values it needs for each row. It may take ``only`` some rows,
    or ``blocks`` of its own.
    """
    runtime = table.runtime

    def apply(rows: slice) -> list[np.ndarray]:
        block = table.block(rows) if only is None else table.rows(only[rows])
        if finite:
            table.require_finite(runtime.xp.sum(block))
        return [to_host(part) for part in function(block)]

    out: list[np.ndarray] = []
    n = table.n if only is None else len(only)
    spans = [
        slice(span.start, min(span.stop, n))
        for span in blocks or table.row_spans(width)
        if span.start < n
    ]
    for rows, parts in zip(spans, table.map(apply, spans), strict=True):
        out = out or [np.empty((n, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(out, parts):
            whole[rows] = part
    return out
