"""The fitted local model."""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._batch.local.library import Library, OpenLibrary
from ..._batch.local.neighbourhoods import Local, Neighbourhoods, neighbour_weights
from ..._batch.local.search import Search
from ..._ground import checks
from ..._ground.alerts import DataWarning, warn
from ..._ground.libraries import Array, to_host
from ..._ground.storage import public, saved_as
from ..._ground.threads import spans
from ..._inputs.inputs import Labels
from ..._inputs.responses import response_column
from ..._model_file import content
from ..classes.evaluation import class_evaluation
from ..images import labels_of_highest, maps
from ..model.checking import Baseline
from ..model.distances import over_limit
from ..model.evaluation import TestRun, evaluation
from ..model.intervals import Interval
from ..model.recognition import copy_distance
from ..new_rows import NewRows, Schema, map_rows
from ..result import Columns, Seeded, by_response, cell_text
from .folds import NEAR, reach_of, recipe_of
from .grid import Grid
from .neighbours import Neighbours
from .tuning import Tuned

_COMPARED = 12  # neighbours, among which a new row's copy is looked for
_MOST_DIMENSIONS = 6  # that rows are taken to spread in, when their nearness is put down to chance


@saved_as("local model")
@public()
@dataclass(frozen=True, repr=False, eq=False)
class LocalModel(Seeded):
    """A library, and the settings with which each new row gets a model of its neighbours.

    Its own figures are NumPy's. With 2-D y each has a last axis r, and ``k``, ``h``, ``n_scores``
    and ``n_components`` are tuples. Its table has each setting at its best count. Plot kinds:
    ``"grid"``, ``"predicted"`` (for classes, a confusion matrix).

    Attributes
    ----------
    classes : NumPy array (C,), or None for a regression
    folds : NumPy array (n,)
    """

    classes: np.ndarray | None
    folds: np.ndarray
    _schema: Schema = field(kw_only=True)
    _library: Library = field(kw_only=True)
    _grid: Grid = field(kw_only=True)
    _tuned: tuple[Tuned, ...] = field(kw_only=True)  # for each response, or one for all classes
    _balanced: bool = field(kw_only=True)

    _used = None  # New rows need all variables.

    def _reading(self, X: Any) -> AbstractContextManager[NewRows]:
        return self._schema.reading(X)

    @property
    def _is_single(self) -> bool:
        return self._schema.y_is_vector or self.classes is not None

    def _setting(self, read: Callable[[Grid, int], Any]) -> Any:
        """``read`` is given the chosen grid, and the slot in it."""
        values = tuple(read(self._grid.only(part.choice), part.choice[3]) for part in self._tuned)
        return values[0] if self._is_single else values

    def _figure(self, read: Callable[[Tuned], Any], of_classes: bool | None = None) -> Any:
        if of_classes == (self.classes is None):
            return None
        values = np.stack([read(part) for part in self._tuned], axis=-1)
        return values[..., 0][()] if self._is_single else values

    @property
    def k(self) -> Any:
        """The number of neighbours that was chosen."""
        return self._setting(lambda grid, _: int(grid.k[0]))

    @property
    def h(self) -> Any:
        """How slowly their weights fall; None for equal ones."""
        return self._setting(lambda grid, _: None if np.isnan(grid.h[0]) else float(grid.h[0]))

    @property
    def n_scores(self) -> Any:
        """The scores that distances are taken in; None for the other distances."""
        return self._setting(lambda grid, _: int(grid.n_scores[0]) or None)

    @property
    def n_components(self) -> Any:
        """The count that was chosen; with ``average``, the last of those."""
        return self._setting(lambda grid, slot: grid.average[1] if grid.average else slot)

    @property
    def preprocess(self) -> Any:
        """The step that new rows go through, as fitted to the library; or None."""
        return self._schema.step

    @property
    def nested_predictions(self) -> np.ndarray:
        """(n[, r]) of each row, with settings that its fold had no say in. For classes they are
        positions in ``classes``. A row with no weight has NaN."""
        return self._figure(lambda part: part.predictions)

    @property
    def nested_rmse(self) -> Any:
        """Of those: the error to quote. None for classes."""
        return self._figure(lambda part: part.error, of_classes=False)

    @property
    def global_rmse(self) -> Any:
        """That of one PLS model on the same folds, with its count chosen within them too."""
        return self._figure(lambda part: part.global_error, of_classes=False)

    @property
    def nested_error_rate(self) -> Any:
        """For classes; it is balanced unless ``balanced=False``."""
        return self._figure(lambda part: part.error, of_classes=True)

    @property
    def global_error_rate(self) -> Any:
        """That of one classifier on the same folds."""
        return self._figure(lambda part: part.global_error, of_classes=True)

    @property
    def nested_interval(self) -> np.ndarray:
        """(2[, r]) an approximate 95% interval for the error on new samples."""
        return self._figure(lambda part: part.interval)

    @property
    def beats_global(self) -> Any:
        """Whether its error is the lower, by more than chance (p < 0.05, over the samples)."""
        return self._figure(lambda part: part.error < part.global_error and part.pvalue < 0.05)

    def _search(self, library: OpenLibrary, tuned: Tuned) -> Search:
        space = map(library.runtime.array, (tuned.rotations, tuned.scores))
        return Search(library, self._grid.distance, tuned.weights > 0, *space)

    def _gather(
        self, new: NewRows, keep: Callable[[Tuned, Local], tuple[Any, ...]], most: int | None = None
    ) -> list[np.ndarray]:
        """What is kept of each response's models of up to ``most`` components: (m, ..., r)."""
        table, library = new.table, OpenLibrary(self._library, new.table.runtime)
        parts = []
        for tuned in self._tuned:
            recipe = recipe_of(self._grid.only(tuned.choice), tuned.y, tuned.weights)
            if most is not None:
                recipe = recipe._replace(components=max(most, 1), average=None)
            models = Neighbourhoods(library, recipe, table.n * len(self._tuned), are_new=True)
            search = self._search(library, tuned)

            def run(
                x: Array, tuned: Tuned = tuned, models: Any = models, search: Search = search
            ) -> Any:
                return keep(tuned, models.fit([(search, library.new_rows(x))]))

            blocks = spans(table.n, models.block_size(table.n), table.runtime.workers)
            parts.append(map_rows(table, run, 0, blocks=blocks))
        return [np.stack(arrays, axis=-1) for arrays in zip(*parts)]

    def _values(self, X: Any, n_components: Any) -> Array:
        most = None
        if n_components is not None:
            most = checks.count("n_components", n_components, 0, self._grid.components)
        elif self._grid.average is None:
            most = max(tuned.choice[3] for tuned in self._tuned)

        def keep(tuned: Tuned, local: Local) -> tuple[np.ndarray]:
            return (local.predictions[:, 0, tuned.choice[3] if n_components is None else most],)

        with self._reading(X) as new:
            values = self._gather(new, keep, most)[0].reshape(new.table.n, -1)
            return new.export(values, by_response=self.classes is None)

    @maps
    def _numbers(self, X: Any, n_components: int | None) -> Array:
        return self._values(X, n_components)

    def predict(self, X: Any, n_components: int | None = None) -> Array:
        """Predictions (m[, r]) in X's library, or the labels of classes as a NumPy array.

        By default at the chosen count, or as the ``average``; otherwise at exactly that count.
        """
        values = self._numbers(X, n_components)
        return values if self.classes is None else labels_of_highest(self.classes, values)

    def decision_function(self, X: Any, n_components: int | None = None) -> Array:
        """(m, C) each class's predicted one-hot response."""
        if self.classes is None:
            raise ValueError("This model has no classes; use predict, or fit with classify=True.")
        return self._numbers(X, n_components)

    def _flags(self, tuned: Tuned, local: Local) -> tuple[np.ndarray, ...]:
        """The two distances over their limits."""
        distances = reach_of(local.distances), local.residuals[:, 0]
        return tuple(map(over_limit, distances, tuned.limits))

    @maps
    def outside(self, X: Any) -> Array:
        """Bool (m,): rows with no near neighbours, or that their neighbours' model does not fit."""
        with self._reading(X) as new:
            return new.export(np.max(self._gather(new, self._flags), axis=(0, 2)) > 1)

    def _bounds(self, tuned: Tuned, local: Local, factor: float) -> tuple[np.ndarray, ...]:
        centre, last = local.predictions[:, 0, tuned.choice[3], 0], local.rows.shape[1] - 1
        half = factor * tuned.widths(local.rows[:, np.minimum(np.arange(NEAR), last)])
        return centre - half, centre + half, centre

    @maps
    def prediction_interval(self, X: Any, level: float = 0.95) -> Interval:
        """Intervals for new reference measurements, wider where the neighbours' nested errors are.

        ``high_leverage`` flags a row that has no near neighbours, and ``high_residual`` one that
        their model does not fit.
        """
        if self.classes is not None:
            raise ValueError(
                "A model of classes has no intervals; use outside, or decision_function."
            )
        level = checks.fraction("level", level)
        factors = {id(tuned): tuned.factor(level) for tuned in self._tuned}

        def keep(tuned: Tuned, local: Local) -> tuple[np.ndarray, ...]:
            return *self._bounds(tuned, local, factors[id(tuned)]), *self._flags(tuned, local)

        with self._reading(X) as new:
            *bounds, far, misfit = self._gather(new, keep)
            parts = [*bounds, np.zeros(len(far), bool), far.max(axis=1), misfit.max(axis=1)]
            return Interval._of(new, parts, level, "reference", self._schema.labels_for(new))

    def _nearest(self, new: NewRows, tuned: Tuned) -> list[np.ndarray]:
        library = OpenLibrary(self._library, new.table.runtime)
        search, k = self._search(library, tuned), int(self._grid.k[tuned.choice[1]])
        return map_rows(new.table, lambda x: search.nearest(library.new_rows(x), k), 2 * library.n)

    def neighbours(self, X: Any, response: Any = None) -> Neighbours:
        """The library's samples that make each row's prediction; by default of the first
        response."""
        tuned = self._tuned[response_column(response, len(self._tuned), self._schema.labels) or 0]
        with self._reading(X) as new:
            rows, distances = self._nearest(new, tuned)
            recipe = recipe_of(self._grid.only(tuned.choice), tuned.y, tuned.weights)
            weights = to_host(neighbour_weights(new.table.runtime, recipe, rows, distances))
            weights = weights[:, 0, :-1] / weights.max(axis=2)
            if self._grid.distance == "euclidean":
                distances = distances * self._library.unit
            arrays = map(new.export, (rows, distances, weights))
            return Neighbours(
                *arrays,
                _labels=self._schema.labels_for(new),
                _library=Labels(self._schema.labels.rows),
            )

    def _references(self, response: int) -> np.ndarray:
        tuned = self._tuned[response]
        return np.where(tuned.weights > 0, tuned.y[:, 0], np.nan)

    def _seen(self, new: NewRows) -> np.ndarray:
        """(m,) the rows that are in the library, also if they have lost their last digits."""
        library, seen = OpenLibrary(self._library, new.table.runtime), []
        dimensions = min(int(np.count_nonzero(self._library.factor)), _MOST_DIMENSIONS)

        def is_copy(search: Search, x: Array) -> tuple[np.ndarray]:
            queries = library.new_rows(x)
            rows = search.nearest(queries, _COMPARED)[0]
            gathered = to_host(library.gathered(queries, np.pad(rows, ((0, 0), (0, 1))), True))
            distances = np.linalg.norm(gathered[:, :-1] - gathered[:, -1:], axis=2)
            nearest = distances.min(axis=1, keepdims=True)
            spacing = np.where(distances > 1.001 * nearest, distances, np.inf).min(axis=1)
            return (nearest[:, 0] <= copy_distance(np.nan_to_num(spacing, posinf=0), dimensions),)

        for tuned in self._tuned:
            test = functools.partial(is_copy, self._search(library, tuned))
            seen += map_rows(new.table, test, 2 * library.n + 4 * _COMPARED * library.p)
        return np.any(seen, axis=0)

    def evaluate(
        self, X: Any, y: Any, *, reference_variance: Any = 0.0, new_only: bool = True
    ) -> Any:
        """As ``Model.evaluate``, or for classes ``Classifier.evaluate``. With ``average``, the
        entry at ``n_components`` is that of the blend."""

        count, average = self._grid.components, self._grid.average
        factors = {id(tuned): tuned.factor(0.95) for tuned in self._tuned if self.classes is None}

        def keep(tuned: Tuned, local: Local) -> tuple[np.ndarray, ...]:
            values = local.predictions[:, 0].copy()
            if average is not None:
                values[:, average[1]] = values[:, -1]
            bounds = self._bounds(tuned, local, factors[id(tuned)]) if factors else ()
            return values[:, : count + 1], *bounds

        with self._reading(X) as new:
            seen, r = np.zeros(new.table.n, bool), len(self._tuned)
            seen = self._seen(new) if checks.flag("new_only", new_only) else seen
            values, *bounds = self._gather(new, keep)  # (m, A + 1, C, r)
            if self.classes is not None:
                values = values[:, self.n_components, :, 0]
                return class_evaluation(self.classes, values, new, y, False, False, seen)
            path, baselines = values[:, :, 0].swapaxes(0, 1), list(map(self._baseline, range(r)))
            tested = TestRun(path, [bounds[2], *bounds[:2]], seen, np.ones(r), True, baselines, r)
            return evaluation(tested, new, y, self._schema.labels_for(new), reference_variance)

    def _baseline(self, response: int) -> Baseline:
        tuned = self._tuned[response]
        residuals = tuned.y[:, 0] - tuned.predictions
        return Baseline.of(
            residuals, self.groups, float(tuned.shares.sum()), float(np.finfo(float).eps)
        )

    def _places(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of new rows and of the library, in the first response's scores or else in X."""
        library, tuned = self._library, self._tuned[0]
        with self._reading(X) as new:
            rows = new.on_host() * library.factor
        if len(tuned.rotations):
            return rows @ tuned.rotations.T, tuned.scores
        return rows, library.leading @ library.basis.T + library.rest

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, whole or not at all, for ``xpcv.load``.

        Unlike that of any other model it holds the library's spectra, and a warning says so.
        """
        content.write(path, [self._schema.step], lambda: self)
        warn(
            f"{path} holds the spectra and reference values of all {len(self.folds):,} library "
            "rows; share it only with those who may see them.",
            DataWarning,
        )

    def _title(self) -> str:
        rows, folds = checks.counted(len(self.folds), "row"), self.folds.max() + 1
        return f"Local PLS of {rows}, by {self._grid.distance}: settings in {folds} folds"

    def _columns(self) -> Columns:
        grid, name = self._grid, "rmse" if self.classes is None else "error_rate"
        scores, k, h = (
            values.ravel() for values in np.meshgrid(grid.n_scores, grid.k, grid.h, indexing="ij")
        )
        columns: Columns = {
            "k": k,
            "h": [None if np.isnan(value) else value for value in h.tolist()],
        }
        columns |= {"n_scores": scores} if len(grid.n_scores) > 1 else {}
        errors = np.stack([tuned.errors.reshape(len(k), -1) for tuned in self._tuned], axis=2)
        best = {name: errors[:, -1]}
        if grid.average is None:
            best = {"components": errors.argmin(axis=1), name: errors.min(axis=1)}
        for key, values in best.items():
            columns |= by_response(
                key, values[:, 0] if self._is_single else values, self._schema.labels
            )
        return columns

    def _choice(self, tuned: Tuned) -> str:
        grid, slot = self._grid.only(tuned.choice), tuned.choice[3]
        count = checks.counted(slot, "component")
        if grid.average is not None:
            count = "{} to {} components blended".format(*grid.average)
        weights = "equal weights" if np.isnan(grid.h[0]) else f"h = {grid.h[0]:g}"
        space = f" in {grid.n_scores[0]} scores" * bool(grid.n_scores[0])
        return f"{checks.counted(int(grid.k[0]), 'neighbour')}{space}, {weights}, {count}"

    def _verdict(self, tuned: Tuned) -> str:
        if tuned.error >= tuned.global_error:
            return "One global model is as good, and simpler."
        gain = f"The local error is {1 - tuned.error / tuned.global_error:.0%} lower"
        if tuned.pvalue >= 0.05:
            return (
                f"{gain}, but that may be chance (p = {tuned.pvalue:.2g}): one global model may be "
                "as good."
            )
        return f"{gain} (p = {tuned.pvalue:.2g})."

    def _notes(self) -> list[str]:
        name, notes = (
            "RMSEP" if self.classes is None else "balanced " * self._balanced + "error rate",
            [],
        )
        for j, tuned in enumerate(self._tuned):
            lines = [
                f"Chosen: {self._choice(tuned)}.",
                f"Nested {name} {cell_text(tuned.error)} (about {tuned.interval[0]:.3g} to "
                f"{tuned.interval[1]:.3g}); one global model has {cell_text(tuned.global_error)} "
                "on the same folds.",
                self._verdict(tuned),
            ]
            notes += (
                lines
                if self._is_single
                else [f"{self._schema.labels.response(j)}: {line}" for line in lines]
            )
        return notes
