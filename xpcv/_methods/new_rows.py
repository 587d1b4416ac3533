"""Reading new rows the way a fitted model's own were read."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._batch.problem import Problem
from .._ground import checks, inputs
from .._ground.backend import Backend
from .._ground.inputs import Labels
from .._ground.labelled import as_rows
from .._ground.libraries import Array, Place, to_host
from .._ground.runtime import Runtime
from .._ground.sparse_table import as_table
from .._ground.storage import stored_part
from .._ground.table import Table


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

    @classmethod
    def of(cls, problem: Problem, centre: np.ndarray | None = None) -> "Schema":
        """The origin is ``centre``, in the table's units, or else the table's own."""
        table = problem.table
        origin = table.in_raw_units(np.zeros(table.p) if centre is None else centre)
        backend = _resources_of(problem.runtime.backend)
        return cls(origin, table.sample_shape, problem.y_is_vector, problem.labels, backend)

    @contextlib.contextmanager
    def reading(self, X: Any) -> Iterator["NewRows"]:
        """Check new rows, and enter their own device for the ``with`` block."""
        if len(self.origin) > 1:  # Otherwise a labelled vector is more likely the one column.
            X = as_rows(X)
        X = inputs.aligned("X", X, self.labels.variables, axis=1)
        labels = Labels.of(X)
        X = inputs.predictors(X)
        shape, p = tuple(X.shape[1:]), len(self.origin)
        unfolded = math.prod(shape) == p and 1 in (len(shape), len(self.sample_shape))
        if shape != self.sample_shape and not unfolded:
            raise ValueError(
                f"X has samples of shape {shape}, but the model was fitted to "
                f"{checks.counted(p, 'variable')} of shape {self.sample_shape}; pass the same ones."
            )
        runtime = Runtime.choose(X, _resources_of(self.backend))
        with runtime.active():
            rounded = self.origin.astype(runtime.host_dtype)
            table = as_table(X, runtime, labels).recentred(runtime.array(rounded))
            if (rounded != self.origin).any():
                table = table.recentred(runtime.array(self.origin - rounded))
            yield NewRows(table, Place.of(X), self.y_is_vector)


@dataclass(frozen=True)
class NewRows:
    table: Table  # X less the schema's origin
    home: Place
    y_is_vector: bool

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """``table @ vectors.T``, (m, k) on the host."""
        table, runtime = self.table, self.table.runtime
        # The vectors of a huge X are tiny, and a GPU would flush them to zero.
        is_tiny = runtime.itemsize == 4 and np.abs(vectors).max(initial=0) < 2.0**-70
        lift = 2.0**40 if is_tiny else 1.0
        # The last row shows up a bad cell even where every vector is zero.
        witness = np.full(table.p, 2.0**-40)
        product = table.right(runtime.array(np.vstack([vectors * lift, witness])))
        table.require_finite(product[-1, :])
        return to_host(product[:-1, :]).T / lift

    def export(self, x: np.ndarray, by_response: bool = False) -> Array:
        squeeze = by_response and self.y_is_vector
        return self.home.deliver(x[..., 0] if squeeze else x, self.table.runtime.host_dtype)


def map_rows(
    table: Table, function: Callable[[Array], tuple[Any, ...]], width: int, finite: bool = True
) -> list[np.ndarray]:
    """Apply ``function`` to blocks of rows, and gather its arrays (m, ...) on the host.

    ``width`` is how many working values it needs for each row.
    """
    runtime = table.runtime

    def apply(rows: slice) -> list[np.ndarray]:
        block = table.block(rows)
        if finite:
            table.require_finite(runtime.xp.sum(block))
        return [to_host(part) for part in function(block)]

    out: list[np.ndarray] = []
    spans = table.row_spans(width)
    for rows, parts in zip(spans, table.map(apply, spans), strict=True):
        out = out or [np.empty((table.n, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(out, parts):
            whole[rows] = part
    return out
