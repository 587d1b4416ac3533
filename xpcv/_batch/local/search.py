"""A row's nearest rows in a library, and their weights."""

from typing import Any

import numpy as np

from ..._engine.nearest import nearest
from ..._ground.libraries import Array, to_host
from ..._ground.runtime import Runtime
from .library import OpenLibrary, Queries, standardised

DISTANCES = ("scores", "euclidean", "correlation")
_TIES = 256  # Distances tie within so many rounding errors.
# Lesnoff et al.'s weights: rows past so many robust sds of the distances get the least.
_SD_OVER_MAD, _CUT, _LEAST = 1.4826, 4.0, 1e-5


class Search:
    """Among the ``allowed`` rows (n,). For scores, ``rotations`` (a, p) give the ``scores`` (n, a).

    Each distance, or its square, is a product of few columns, which also keeps out the other rows;
    and but for scores a product with the library's rest.
    """

    def __init__(
        self,
        library: OpenLibrary,
        distance: str,
        allowed: np.ndarray,
        rotations: Array = None,
        scores: Array = None,
    ) -> None:
        runtime, xp, host = library.runtime, library.xp, library.host
        self.library, self.distance, self.rotations = library, distance, rotations
        self.size = int(np.count_nonzero(allowed))
        self._factor: Array = None
        if distance == "scores":
            columns, norms = scores, xp.vecdot(scores, scores)
        elif distance == "euclidean":
            columns, norms = library.leading, runtime.array(library.norms)
        else:
            self._factor = runtime.array(host.per_spread[:, None])
            columns = xp.concat([library.leading * self._factor, self._factor], axis=1)
            norms = runtime.zeros(library.n)
        far = runtime.array(~allowed * (float(np.finfo(runtime.host_dtype).max) / 16))
        self._columns = xp.concat([columns, (norms + far)[:, None]], axis=1)

    def _terms(self, queries: Queries) -> tuple[Array, Array, Array]:
        """What multiplies the few columns (m, .) and the rest (m, p), and what is added (m, 1)."""
        library, (leading, rest, _) = self.library, queries
        runtime, xp, host = library.runtime, library.xp, library.host
        if self.distance == "scores":
            scores = rest @ self.rotations.T + leading @ (self.rotations @ library.basis).T
            return -2 * scores, None, xp.vecdot(scores, scores)[:, None]
        if self.distance == "euclidean":
            norms = xp.vecdot(leading, leading) + xp.vecdot(rest, rest)
            return -2 * leading, -2 * rest, norms[:, None]
        level = runtime.array(host.level)
        x = leading @ library.basis.T + rest + level
        x, per_spread = standardised(runtime, x, host.factor > 0)
        x *= -0.5 * per_spread[:, None]
        few = xp.concat([x @ library.basis, x @ level[:, None]], axis=1)
        return few, x, runtime.zeros(x.shape[0], 1) + 0.5

    def nearest(self, queries: Queries, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows (m, k) and their distances, on the host. There are fewer if fewer are allowed."""
        library, (few, wide, offset) = self.library, self._terms(queries)
        runtime, xp, table = library.runtime, library.xp, library.rest
        values = self._columns @ xp.concat([few, 1 + 0 * offset], axis=1).T  # (n, m)
        if wide is not None:
            products = xp.concat([table.block(rows) @ wide.T for rows in table.row_spans()])
            values += products if self._factor is None else products * self._factor
        tolerance = offset * (_TIES * runtime.eps)
        numbers = (
            library.numbers
            if offset.shape[0] <= library.n
            else runtime.index(np.arange(offset.shape[0]))
        )
        rows, values = nearest(xp, values, min(count, self.size), tolerance, numbers)
        values = values + offset
        distances = to_host(xp.where(values > tolerance, values, 0.0)).astype(float)
        if not np.isfinite(distances).all():
            raise ValueError(
                "X has values so large that their squares overflow; look for a placeholder such "
                "as 1e308."
            )
        return to_host(rows), distances if self.distance == "correlation" else np.sqrt(distances)


def distance_weights(runtime: Runtime, distances: Array, sizes: np.ndarray, h: Array) -> Array:
    """(m, K, H, k) of rising ``distances`` (m, k): for each of K numbers of them, and each of the H
    values ``h``; NaN for equal ones. Rows past that number get none.

    If over half of the rows are equally far, nothing sets the scale, and all count alike.
    """
    xp, (m, k), h = runtime.xp, distances.shape, h[:, None]
    is_in = runtime.place.put(np.arange(k) < sizes[:, None])

    def medians(rising: Array, starts: Any) -> Array:
        """(m, K, 1) of the runs that begin at those cells of each row."""
        cells = runtime.index(np.r_[starts + (sizes - 1) // 2, starts + sizes // 2])
        both = xp.take(xp.reshape(rising, (m, -1)), cells, axis=1)[..., None]
        return (both[:, : len(sizes), :] + both[:, len(sizes) :, :]) / 2

    middle, distances = medians(distances, 0), distances[:, None, :]
    deviations = xp.sort(xp.where(is_in, abs(distances - middle), xp.inf), axis=2, stable=False)
    sd = _SD_OVER_MAD * medians(deviations, k * np.arange(len(sizes)))
    has_scale = sd > 1e-7 * middle
    falls = (distances[..., :1] - distances) / xp.where(has_scale, sd, 1.0)
    weights = xp.exp(xp.where(distances < middle + _CUT * sd, falls, -xp.inf)[..., None, :] / h)
    weights = xp.where(weights > _LEAST, weights, _LEAST)
    weights = xp.where(has_scale[..., None] & ~xp.isnan(h), weights, 1.0)
    return xp.where(is_in[:, None, :], weights, 0.0)
