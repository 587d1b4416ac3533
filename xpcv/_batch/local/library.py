"""A library's rows, peeled once so that any of them can be squared without loss."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._engine.linalg import reciprocal, rows_at
from ..._engine.peeled import peel
from ..._ground.libraries import Array, Namespace, to_host
from ..._ground.memory import allocate
from ..._ground.runtime import Runtime
from ..._ground.storage import stored_part
from ..._ground.threads import spans
from ..._table.table import Table
from ..factors import row_baseline_noise
from ..problem import Problem
from ..spectrum import Spectrum

_FLAT = 450  # rounding errors of its mean, for each column, within which a row counts as flat


def standardised(runtime: Runtime, x: Array, is_used: np.ndarray) -> tuple[Array, Array]:
    """Rows (m, p) less their means over the columns in use; and 1 / their lengths, or 0 if flat."""
    xp, used = runtime.xp, runtime.array(is_used)
    mean = x @ (used / max(int(is_used.sum()), 1))
    x = (x - mean[:, None]) * used
    lengths = xp.sqrt(xp.vecdot(x, x))
    return x, reciprocal(xp, lengths, lengths > _FLAT * runtime.eps * abs(mean) * len(is_used))


@stored_part("library")
@dataclass(frozen=True)
class Library:
    """On the host, ``(X - origin) * factor = leading @ basis.T + rest``."""

    factor: np.ndarray  # (p,)
    level: np.ndarray  # (p,) the origin times that
    basis: np.ndarray  # (p, d) orthonormal
    leading: np.ndarray  # (n, d)
    rest: np.ndarray  # (n, p)
    rest_norms: np.ndarray  # (n,) squared
    per_spread: np.ndarray  # (n,) as ``standardised`` gives it
    baseline_noise: float
    unit: float  # as ``Problem.x_unit``

    @classmethod
    def of(cls, problem: Problem, count: int) -> "Library":
        """With the digits that so many components need."""
        table, runtime, real = problem.table, problem.runtime, np.dtype(float)
        basis = Spectrum.of(table, count, by_rows=False).leading()
        basis = runtime.zeros(table.p, 1) if basis is None else basis
        factor = problem.x_factor() / problem.x_unit
        level = table.in_raw_units(np.zeros(table.p)) * factor
        rest = allocate("the library", (table.n, table.p), real)
        leading, per_spread = np.empty((table.n, basis.shape[1])), np.empty(table.n)

        lift = runtime.array(level)

        def fill(rows: slice) -> None:
            table.require_finite(runtime.xp.sum(block := table.block(rows)))
            leading[rows], rest[rows] = map(to_host, peel(block, basis))
            per_spread[rows] = to_host(standardised(runtime, block + lift, factor > 0)[1])

        list(table.map(fill, table.row_spans(2 * table.p)))
        norms, noise = np.vecdot(rest, rest), float(row_baseline_noise(table))
        return cls(
            factor,
            level,
            to_host(basis).astype(real),
            leading,
            rest,
            norms,
            per_spread,
            noise,
            problem.x_unit,
        )


class Queries(NamedTuple):
    """m rows to predict, peeled as the library is."""

    leading: Array  # (m, d)
    rest: Array  # (m, p)
    rows: np.ndarray | None = None  # (m,) if they are the library's own

    @classmethod
    def joined(cls, xp: Namespace, parts: list["Queries"]) -> "Queries":
        leading, rest, rows = zip(*parts)
        own = None if rows[0] is None else np.concatenate(rows)
        return cls(xp.concat(leading), xp.concat(rest), own)

    def part(self, which: np.ndarray, runtime: Runtime) -> "Queries":
        index = runtime.index(which)
        leading, rest = (runtime.xp.take(array, index, axis=0) for array in self[:2])
        return Queries(leading, rest, None if self.rows is None else self.rows[which])


class OpenLibrary:
    """On a device, for one call. ``kernel`` is that of the rest, if it has been worth making."""

    def __init__(self, library: Library, runtime: Runtime) -> None:
        self.host, self.runtime, self.xp = library, runtime, runtime.xp
        self.basis, self.leading = runtime.array(library.basis), runtime.array(library.leading)
        self.rest, (self.n, self.p) = Table(library.rest, runtime), library.rest.shape
        self.norms = np.vecdot(library.leading, library.leading) + library.rest_norms
        # (n, 2) what sets each row's rounding error: in a product with it, and in the kernel.
        self.noise = runtime.array(np.c_[self.norms + library.baseline_noise, library.rest_norms])
        self.numbers = runtime.index(np.arange(self.n))
        self.kernel: Array = None

    @property
    def kernel_size(self) -> int:
        return 0 if self.kernel is None else self.n**2

    def own_rows(self, rows: np.ndarray) -> Queries:
        return Queries(self.runtime.array(self.host.leading[rows]), self.rest.rows(rows), rows)

    def new_rows(self, x: Array) -> Queries:
        """From rows (m, p) less the origin."""
        return Queries(*peel(x * self.runtime.array(self.host.factor), self.basis))

    def times(self, vectors: Array) -> Array:
        """(k, n) the products of vectors (k, p) with the rows."""
        return (vectors @ self.basis) @ self.leading.T + self.rest.right(vectors)

    def rest_kernels(self, queries: Queries, index: np.ndarray) -> Array:
        """(B, k, k) of the rows ``index`` (B, k), but with each query in the place of the last."""
        xp, (size, k), are_new = self.xp, index.shape, queries.rows is None
        squares, crosses = [], []
        if self.kernel is None or are_new:
            for span in spans(size, self.rest.block_size // (k * self.p)):
                rows = self.rest.rows(index[span])
                squares += [rows @ rows.mT] if self.kernel is None else []
                crosses += [rows @ queries.rest[span, :, None]] if are_new else []
        if self.kernel is None:
            kernels = xp.concat(squares)
        else:
            rows = self.runtime.index(index)
            cells = xp.reshape(rows[:, :, None] * self.n + rows[:, None, :], (-1,))
            kernels = xp.reshape(xp.take(self.kernel, cells, axis=0), (size, k, k))
        if not are_new:
            return kernels
        is_last = self.runtime.place.put(np.arange(k) == k - 1)
        norms = xp.vecdot(queries.rest, queries.rest)[:, None, None]
        cross = xp.where(is_last[:, None], norms, xp.concat(crosses))  # (B, k, 1)
        return xp.where(is_last[:, None], cross.mT, xp.where(is_last, cross, kernels))

    def gathered(self, queries: Queries, index: np.ndarray, with_rest: bool) -> Array:
        """(B, k, d[ + p]) those rows themselves, less the nearest."""
        xp, neighbours = self.xp, index[:, :-1]
        leading = rows_at(xp, self.leading, self.runtime.index(neighbours))
        rows = xp.concat([leading, queries.leading[:, None, :]], axis=1)
        if with_rest:
            rest = xp.concat([self.rest.rows(neighbours), queries.rest[:, None, :]], axis=1)
            rows = xp.concat([rows, rest], axis=2)
        return rows - rows[:, :1, :]
