"""Fitting the models of many rows, each on its own neighbours.

A row's neighbours and the row itself make a small table, in which it is held out. Its models for
all k and h differ only in their weights, so they are one bundle on that table's kernel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.fit import fit
from ..._engine.kinds import KINDS, Settings
from ..._engine.linalg import rows_at
from ..._engine.peeled import PeeledKernel
from ..._engine.riding import rider
from ..._engine.sample_space import FactorSpace, KernelSpace, Training
from ..._engine.stacked import StackedMatrix, by_split
from ..._ground import tuning
from ..._ground.libraries import Array, to_host
from ..._ground.runtime import Runtime
from ..._ground.threads import spans
from ..costs import is_worth_looking_up, neighbourhood_size
from ..solver import TOLERANCE
from .library import OpenLibrary, Queries
from .search import Search, distance_weights


class Recipe(NamedTuple):
    """The models of each row: V of them, for every k with every h."""

    y: np.ndarray  # (n, r) one response, or one-hot classes
    weights: np.ndarray  # (n,) of the library's rows
    k: np.ndarray
    h: np.ndarray  # NaN for equal weights
    components: int
    average: tuple[int, int] | None  # the counts to blend

    @property
    def variants(self) -> int:
        return len(self.k) * len(self.h)


class Local(NamedTuple):
    """Of m rows, on the host."""

    rows: np.ndarray  # (m, k) the neighbours
    distances: np.ndarray  # (m, k)
    predictions: np.ndarray  # (m, V, A + 1, r), and with ``average`` the blend as one more count
    residuals: np.ndarray  # (m, V) squared, in X, after all components


def neighbour_weights(
    runtime: Runtime, recipe: Recipe, rows: np.ndarray, distances: np.ndarray
) -> Array:
    """(m, V, k + 1) with none for the row itself, which comes last."""
    xp, (m, k), array = runtime.xp, rows.shape, runtime.array
    weights = distance_weights(runtime, array(distances), np.minimum(recipe.k, k), array(recipe.h))
    weights = xp.reshape(weights, (m, -1, k)) * array(recipe.weights[rows][:, None, :])
    return xp.concat([weights, runtime.zeros(m, recipe.variants, 1)], axis=2)


def _blended(
    predictions: np.ndarray, sizes: np.ndarray, y: np.ndarray, average: tuple[int, int]
) -> np.ndarray:
    """Shenk et al.'s LOCAL, (B, V, 1, r). Each count weighs 1 / ``sizes`` (B, V, A): its residual
    in X times its coefficients. The blend is kept within the neighbours' ``y`` (B, V, k, r)."""
    low, high = average
    sizes = sizes[..., low - 1 : high]
    largest = sizes.max(axis=2, keepdims=True)
    shares = 1 / np.maximum(sizes / np.where(largest > 0, largest, 1), 1e-8)
    shares /= shares.sum(axis=2, keepdims=True)
    blend = shares[:, :, None, :] @ predictions[:, :, low : high + 1]
    return np.clip(blend, np.nanmin(y, 2, keepdims=True), np.nanmax(y, 2, keepdims=True))


class Neighbourhoods:
    """For so many ``queries`` in all, which says whether the library's kernel is worth making."""

    def __init__(self, library: OpenLibrary, recipe: Recipe, queries: int, are_new: bool) -> None:
        self.library, self.recipe, runtime = library, recipe, library.runtime
        n, p, k = library.n, library.p, min(int(recipe.k.max()), library.n)
        # With more rows than variables a kernel is the larger matrix, and loses digits.
        self._by_kernel = k < p
        lacks_kernel = self._by_kernel and library.kernel is None
        if lacks_kernel and is_worth_looking_up(runtime, (n, p), k, queries, are_new):
            library.kernel = runtime.xp.reshape(library.rest.kernel(), (-1,))
        self._settings = Settings(
            recipe.components,
            one_hot=recipe.y.shape[1] > 1,
            keeps_weights=recipe.average is not None,
            fixed_shapes=runtime.fixed_shapes,
        )
        self._unit = float(abs(recipe.y).max()) or 1.0
        free = runtime.budget / runtime.itemsize - library.kernel_size
        self._room = free / (2 * runtime.workers + 2)
        self._shape = k + 1, p, recipe.variants, recipe.y.shape[1]
        runtime.require("One row's models", self._size(False) + 4.0 * n, "use a smaller k")

    def _size(self, by_kernel: bool) -> float:
        return neighbourhood_size(self._settings, *self._shape, by_kernel)

    def block_size(self, queries: int) -> int:
        """How many of so many rows are searched for and fitted at once."""
        runtime, n = self.library.runtime, self.library.n
        cached = max(runtime.profile.score_bytes / (runtime.itemsize * n), tuning.FULL_ROWS)
        each = 4 * n + self.library.p + self._size(True) / self.recipe.components
        return int(min(cached, queries / runtime.workers + tuning.FULL_ROWS, self._room / each))

    def fit(self, searches: list[tuple[Search, Queries]]) -> Local:
        """Of all those queries in a row. Each search must allow as many neighbours."""
        recipe, xp = self.recipe, self.library.xp
        found = [search.nearest(own, int(recipe.k.max())) for search, own in searches]
        rows, distances = map(np.concatenate, zip(*found))
        queries, m = Queries.joined(xp, [own for _, own in searches]), len(rows)
        slots = recipe.components + 1 + (recipe.average is not None)
        predictions = np.empty((m, recipe.variants, slots, recipe.y.shape[1]))
        residuals, errors, pending = np.empty((m, recipe.variants)), np.empty(m), np.arange(m)
        for refit in (False, True):  # The second is for the rows that the audit doubts.
            by_kernel, runtime = self._by_kernel and not refit, self.library.runtime
            room = min(self._room, runtime.profile.score_bytes * 2 / runtime.itemsize)
            for span in spans(len(pending), int(min(room / self._size(by_kernel), m))):
                at = pending[span]
                chunk = queries.part(at, runtime), rows[at], distances[at]
                predictions[at], residuals[at], errors[at] = self._fit(*chunk, by_kernel, refit)
            pending = np.flatnonzero(~(errors <= TOLERANCE[runtime.itemsize]))
        return Local(rows, distances, predictions, residuals)

    def _fit(
        self,
        queries: Queries,
        rows: np.ndarray,
        distances: np.ndarray,
        by_kernel: bool,
        refit: bool,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Predictions, residuals, and (B,) the worst error of each row's models."""
        library, recipe, (size, k) = self.library, self.recipe, rows.shape
        runtime, xp, variants = library.runtime, library.xp, recipe.variants
        index = np.column_stack([rows, rows[:, 0] if queries.rows is None else queries.rows])
        models, noise = size * variants, rows_at(xp, library.noise, runtime.index(index))

        # Less the nearest row's, a y that all share is exactly zero.
        y = recipe.y[np.column_stack([rows, rows[:, 0]])] / self._unit
        origin = y[:, None, :1]
        responses = by_split(xp, runtime.array((y - y[:, :1]).mT.reshape(size, -1)), models)
        training = Training(
            xp.reshape(neighbour_weights(runtime, recipe, rows, distances), (models, -1)),
            None,
            k,
            xp.reshape(responses, (models, 1, -1, k + 1)),
            True,
            by_split(xp, noise[..., 0], models),
        )
        gathered = library.gathered(queries, index, with_rest=not by_kernel)
        if by_kernel:
            norms = by_split(xp, noise[..., 1], models)
            kernel = PeeledKernel(library.rest_kernels(queries, index), gathered, norms, None)
            space: KernelSpace | FactorSpace = KernelSpace(xp, training, kernel)
        else:
            space = FactorSpace(xp, training, StackedMatrix(xp, gathered.mT))
        sizes = np.minimum(recipe.k, k).repeat(len(recipe.h))  # (V,)
        ranks = np.tile(np.minimum(sizes - 1, np.count_nonzero(library.host.factor)), size)
        bounds = runtime.array(ranks.reshape(-1, 1, 1)) if ranks.min() < recipe.components else None
        settings = replace(self._settings, passes=1 + refit, refit=refit)
        audit = fit(space, KINDS["pls"], settings, bounds)[1]

        predictions, residuals, coefficients, errors = (
            None if array is None else to_host(array).reshape(size, variants, *array.shape[1:])
            for array in (*rider(space, audit.components), audit.error)
        )
        assert predictions is not None and residuals is not None and errors is not None
        predictions = predictions + origin
        if recipe.average is not None:
            known = np.where((np.arange(k) < sizes[:, None])[..., None], y[:, None, :-1], np.nan)
            blend = _blended(predictions, np.sqrt(residuals * coefficients), known, recipe.average)
            predictions = np.concatenate([predictions, blend], axis=2)
        return predictions * self._unit, residuals[..., -1], errors.max(axis=1)
