"""A table whose rows are made from another's as they are read, each from its own row alone."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._ground.alerts import DataWarning, muted
from .._ground.libraries import Array
from .._inputs.inputs import BadRows, Labels
from .table import Table

_COPIES = 4  # that making a block takes


class DerivedTable(Table):
    """``function`` takes rows (m, p) of ``raw`` to rows (m, *sample_shape)."""

    def __init__(
        self,
        raw: Table,
        function: Callable[[Array], Array],
        sample_shape: tuple[int, ...],
        labels: Labels | None = None,
    ) -> None:
        super().__init__(raw.source, raw.runtime, labels)
        self.raw, self.function, self.sample_shape = raw, function, sample_shape
        self.p, self._calls = math.prod(sample_shape), [0]
        self.baseline = raw.runtime.zeros(self.p)

    def _stored(self, source: Any) -> Any:
        return source

    def _is_plain(self) -> bool:
        return False

    def _made(self, block: Array, rows: np.ndarray) -> Array:
        self._calls[0] += 1  # Views share the count, and so one warning.
        with muted(DataWarning) if self._calls[0] > 1 else contextlib.nullcontext():
            try:
                out = self.function(block)
            except BadRows as error:
                raise error.among(rows, self.raw.labels) from None
        return self.runtime.xp.reshape(self.runtime.array(out), (len(rows), self.p))

    def _read(self, rows: slice, columns: slice) -> Array:
        return self._made(self.raw.block(rows), np.arange(*rows.indices(self.n)))[:, columns]

    def _read_rows(self, index: np.ndarray) -> Array:
        return self._made(self.raw.rows(index), index) * 1.0

    def row_spans(self, width: int = 0) -> list[slice]:
        return super().row_spans(width + (_COPIES - 1) * self.raw.p)

    def map(self, function: Callable[[Any], Any], parts: list[Any]) -> Iterator[Any]:
        return map(function, parts)  # Others' steps need not be safe in threads.

    def right(self, V: Array) -> Array:
        parts = [V @ self.block(rows).T for rows in self.row_spans()]
        return self.runtime.xp.concat(parts, axis=1)

    def whole(self, dtype: Any = None) -> Array:
        """(n, p) in that dtype, or the runtime's."""
        xp, dtype = self.runtime.xp, self.runtime.dtype if dtype is None else dtype
        parts = [self.runtime.place.put(self.block(rows), dtype) for rows in self.row_spans()]
        return xp.concat(parts) if len(parts) > 1 else parts[0]

    def held(self, limit: float = 0.25) -> Table:
        if not self._can_hold(limit / 2):
            return self
        view = Table(self.whole(), self.runtime, self.labels)
        view.sample_shape = self.sample_shape
        return view
