"""A sparse X, centred and scaled implicitly. Only blocks of it are ever dense."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._ground.caching import cached
from .._ground.libraries import Array, is_sparse, library_of, to_host
from .._ground.runtime import Runtime
from .._ground.tuning import SPARSE_PENALTY
from .._inputs.inputs import Labels
from .folded_table import FoldedTable, is_strided
from .table import Table


def as_table(X: Any, runtime: Runtime, labels: Labels | None = None) -> Table:
    if len(X.shape) > 2 and math.prod(X.shape) > runtime.block_size and is_strided(X):
        return FoldedTable(X, runtime, labels)
    return (SparseTable if is_sparse(X) else Table)(X, runtime, labels)


class _Parts:
    """``X - shift`` as a sparse matrix less a dense row, on the runtime's device.

    Mostly filled columns are shifted outright: that costs little, and only they can have a
    baseline large enough to cancel digits when the dense row is applied after a product.
    """

    def __init__(self, table: "SparseTable") -> None:
        import scipy.sparse

        runtime, matrix = table.runtime, table.source
        shift = (
            np.zeros(table.p, runtime.host_dtype) if table.shift is None else to_host(table.shift)
        )
        filled = np.bincount(matrix.indices, minlength=table.p) > table.n / 4
        if (shift * filled).any():
            ones = scipy.sparse.csr_matrix(np.ones((table.n, 1), matrix.dtype))
            matrix = matrix - ones @ scipy.sparse.csr_matrix(shift * filled)
        rest = shift * ~filled
        if table.factor is not None:
            factor = to_host(table.factor)
            matrix, rest = matrix.multiply(factor[None, :]).tocsr(), rest * factor
        if table.offset is not None:
            rest = rest + to_host(table.offset)
        self.on_host = matrix
        self.matrix = runtime.sparse(matrix)
        self.transposed = runtime.sparse(matrix.T.tocsr())
        self.rest = runtime.array(rest)  # (p,)


class SparseTable(Table):
    def _stored(self, source: Any) -> Any:
        import scipy.sparse

        if library_of(source) == "cupy":
            source = to_host(source)
        if len(self.sample_shape) > 1:
            source = source.reshape((self.n, self.p))
        matrix = scipy.sparse.csr_matrix(source, dtype=self.runtime.host_dtype, copy=True)
        matrix.sum_duplicates()
        return matrix

    def _read(self, rows: slice, columns: slice) -> Array:
        part = self.source[rows] if columns == slice(None) else self._by_column[:, columns][rows]
        return self.runtime.array(part.toarray())

    def _read_rows(self, index: np.ndarray) -> Array:
        return self.runtime.array(self.source[index].toarray())

    @cached
    def _by_column(self) -> Any:
        return self.source.tocsc()

    @cached
    def _parts(self) -> _Parts:
        return _Parts(self)

    @property
    def product_cost(self) -> float:
        return min(self.n * self.p, self.source.nnz * SPARSE_PENALTY / 10)

    @property
    def streams(self) -> bool:
        return False

    def _is_plain(self) -> bool:
        return False

    def held(self, limit: float = 0.25) -> Table:
        return self

    def left(self, U: Array, squared: bool = False) -> Array:
        runtime, parts = self.runtime, self._parts
        sums = runtime.xp.sum(U, axis=1, keepdims=True)
        product = runtime.sparse_product(parts.transposed, U.T).T
        if not squared:
            return product - sums * parts.rest
        squares = runtime.sparse_product(parts.transposed.power(2), U.T).T
        return squares + parts.rest * (sums * parts.rest - 2 * product)

    def right(self, V: Array) -> Array:
        parts = self._parts
        return self.runtime.sparse_product(parts.matrix, V.T).T - (V @ parts.rest)[:, None]

    def _rest_terms(self) -> Array:
        """c (n,) for which the kernel is the sparse part's, less c down and c across."""
        parts = self._parts
        cross = self.runtime.sparse_product(parts.matrix, parts.rest[:, None])[:, 0]
        return cross - self.runtime.xp.vecdot(parts.rest, parts.rest) / 2

    def column_sizes(self) -> np.ndarray:
        parts = self._parts
        return abs(parts.on_host).max(axis=0).toarray().ravel() + np.abs(to_host(parts.rest))

    def row_norms(self) -> Array:
        squares = np.asarray(self._parts.on_host.power(2).sum(axis=1)).ravel()
        return self.runtime.array(squares) - 2 * self._rest_terms()

    def kernel(self, mix: Callable[[Array], Array] | None = None) -> Array:
        if mix is not None:
            return super().kernel(mix)
        self.require_finite(self.runtime.array(self.source.data.sum()))
        runtime, matrix = self.runtime, self._parts.on_host.tocsc()
        # A column costs the square of its count in a sparse product; crowded ones go to BLAS.
        crowded = np.diff(matrix.indptr).astype(float) ** 2 * SPARSE_PENALTY > self.n**2 / 2
        thin = matrix[:, ~crowded].tocsr()
        across = thin.T.tocsr()
        kernel = np.empty((self.n, self.n), runtime.host_dtype)

        def fill(rows: slice) -> None:
            (thin[rows] @ across).toarray(out=kernel[rows])

        step = max(1, self.block_size // self.n)
        list(self.map(fill, [slice(i, i + step) for i in range(0, self.n, step)]))
        result = runtime.array(kernel)
        if crowded.any():
            result += Table.kernel(SparseTable(matrix[:, crowded], runtime))
        terms = self._rest_terms()
        result -= terms[:, None]
        result -= terms[None, :]
        return result
