"""Several responses, each with a model of its own, behind the methods of one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import Array, Place, to_host
from ..._ground.storage import public, saved_as
from ..._inputs import inputs
from ..images import maps
from ..result import stacked, stacked_fields
from .checking import Baseline
from .distances import Distances
from .evaluation import CURVES, Evaluation, reference_values
from .intervals import FLAGS, Interval, variances
from .model import Model
from .outliers import GRADES, Outliers

_BY_RESPONSE = ("reference_variance", "residual_variance")


def _largest(parts: Sequence[Any], names: Sequence[str]) -> dict[str, Array]:
    """Over the responses; for flags, whether any is set."""
    largest = {
        name: np.max([to_host(getattr(part, name)) for part in parts], axis=0) for name in names
    }
    return {name: Place.of(getattr(parts[0], name)).put(values) for name, values in largest.items()}


@saved_as("separate models")
@public()
@dataclass(frozen=True, repr=False, eq=False)
class SeparateModels(Model):
    """A ``Model`` for each response, with its own count, rows, variables and preprocessing.

    It is used as one ``"pls1"`` model is: arrays have a last axis r, here ``x_mean`` and
    ``x_scale`` too. ``n_components`` is the largest count, and a response stops at its own. A row
    is outside, or an outlier, if it is so for any response.

    Attributes
    ----------
    models : tuple of Model
    """

    models: tuple[Model, ...] = field(kw_only=True, default=())

    @classmethod
    def of(cls, models: Sequence[Model]) -> "SeparateModels":
        """From models of one response each, fitted to the same table."""
        first, matrices = models[0], ("scores", "loadings", "weights", "rotations")
        names = [model._schema.labels.response(0) for model in models]
        labels = replace(first._schema.labels, responses=names)
        y_loadings = stacked([model.y_loadings for model in models], 0, "constant")
        return cls(
            "pls1" if first.model == "pls" else first.model,
            first.method,
            max(model.n_components for model in models),
            **stacked_fields(models, matrices, 1, "constant"),
            **stacked_fields(models, ("x_mean", "x_scale")),
            **stacked_fields(models, ("explained_variance", "explained_variance_y"), 0),
            y_loadings=Place.of(y_loadings).put(to_host(y_loadings).T.copy()),
            mode_weights=None,
            models=tuple(models),
            seed=first.seed,
            groups=first.groups,
            grouped_by=first.grouped_by,
            _twins=first._twins,
            _schema=replace(first._schema, y_is_vector=False, labels=labels),
            _calibration=first._calibration,
            _training=None,
        )

    @classmethod
    def _restored(cls, models: Sequence[Model]) -> "SeparateModels":
        return cls.of(models)

    def _without_rows(self) -> "SeparateModels":
        return replace(self, models=tuple(model._without_rows() for model in self.models))

    @property
    def counts(self) -> tuple[int, ...]:
        """The components of each response."""
        return tuple(model.n_components for model in self.models)

    @property
    def preprocess(self) -> tuple[Any, ...]:
        """The step of each response."""
        return tuple(model.preprocess for model in self.models)

    @property
    def held_out_scores(self) -> Array:
        scores = [model.held_out_scores for model in self.models]
        return None if any(part is None for part in scores) else stacked(scores, 1, "constant")

    def _members(self) -> tuple[Model, ...]:
        return self.models

    def _options(self, options: dict[str, Any]) -> list[dict[str, Any]]:
        """Those of a method, for each response."""
        r, names = len(self.models), self._schema.labels.responses
        given = {
            name: variances(name, options[name], r, "response", names)
            for name in _BY_RESPONSE
            if options.get(name) is not None
        }
        return [
            options | {name: by_response[j] for name, by_response in given.items()}
            for j in range(r)
        ]

    def _each(self, method: str, before: Any, count: Any, *after: Any, **options: Any) -> list[Any]:
        """``before`` and ``after`` are the arguments about the count."""
        most = None if count is None else self._count(count)
        return [
            getattr(model, method)(*before, most and min(most, model.n_components), *after, **given)
            for model, given in zip(self.models, self._options(options))
        ]

    def coef(self, n_components: int | None = None) -> Array:
        return stacked(self._each("coef", (), n_components))

    def intercept(self, n_components: int | None = None) -> Array:
        return stacked(self._each("intercept", (), n_components))

    @maps
    def predict(self, X: Any, n_components: int | None = None) -> Array:
        return stacked(self._each("predict", [X], n_components))

    @maps
    def transform(self, X: Any, n_components: int | None = None) -> Array:
        return stacked(self._each("transform", [X], n_components), 1, "constant")

    def vip(self, n_components: int | None = None, *, orthogonal: bool = False) -> Array:
        return stacked(self._each("vip", (), n_components, orthogonal=orthogonal))

    def selectivity_ratio(self, n_components: int | None = None) -> Array:
        return stacked(self._each("selectivity_ratio", (), n_components))

    def s_plot(self, n_components: int | None = None) -> tuple[Array, Array]:
        covariances, correlations = zip(*self._each("s_plot", (), n_components))
        return stacked(covariances), stacked(correlations)

    @maps
    def leverage(self, X: Any, n_components: int | None = None) -> Array:
        return stacked(self._each("leverage", [X], n_components))

    @maps
    def standard_error(self, X: Any, n_components: int | None = None, **options: Any) -> Array:
        return stacked(self._each("standard_error", [X], n_components, **options))

    @maps
    def prediction_interval(
        self, X: Any, n_components: int | None = None, level: float = 0.95, **options: Any
    ) -> Interval:
        parts = self._each("prediction_interval", [X], n_components, level, **options)
        return replace(
            parts[0],
            **stacked_fields(parts, ("low", "high", "prediction")),
            **_largest(parts, FLAGS),
            _labels=replace(self._schema.labels, rows=parts[0]._labels.rows),
        )

    @maps
    def distances(self, X: Any, level: float = 0.95, limits: str = "held-out") -> Distances:
        parts = [model.distances(X, level, limits) for model in self.models]
        return replace(
            parts[0],
            **stacked_fields(parts, ("q", "h", "q_limit", "h_limit", "outside"), 0),
            _labels=replace(self._schema.labels, rows=parts[0]._labels.rows),
        )

    def outliers(
        self, n_components: int | None = None, level: float = 0.95, **options: Any
    ) -> Outliers:
        parts = self._each("outliers", (), n_components, level, **options)
        # A row is left out only if it is for every response.
        ranks = [(np.argmax(part.grade[:, None] == GRADES, axis=1) + 1) % 4 for part in parts]
        worst, rows = np.argmax(ranks, axis=0), np.arange(len(parts[0].grade))
        return replace(
            parts[0],
            **stacked_fields(parts, ("q", "h", "residual")),
            **_largest(parts, ("x_distance", "y_distance")),
            grade=np.array([part.grade for part in parts])[worst, rows],
            reason=np.array([part.reason for part in parts])[worst, rows],
            n_components=self._count(n_components),
            _labels=self._schema.labels,
        )

    def _columns_of(self, X: Any, y: Any) -> np.ndarray:
        """(r, m)"""
        labels = replace(self._schema.labels, rows=inputs.Labels.of(X).rows)
        return reference_values(y, (np.shape(X)[0], len(self.models)), labels, True).T

    def evaluate(
        self, X: Any, y: Any, *, reference_variance: Any = 0.0, new_only: bool = True
    ) -> Evaluation:
        by_model, r = self._options({"reference_variance": reference_variance}), len(self.models)
        parts = [
            model._evaluation(
                X, column, given["reference_variance"], checks.flag("new_only", new_only), r
            )
            for model, column, given in zip(self.models, self._columns_of(X, y), by_model)
        ]
        return replace(
            parts[0],
            **stacked_fields(parts, CURVES, 0),
            **stacked_fields(parts, ["coverage"]),
            _checks=tuple(check for part in parts for check in part._checks or ()),
            _mse=stacked([part._mse[:, 0] for part in parts], 0),
            _importance=np.hstack([part._importance for part in parts]),
            _rows=max(part._rows for part in parts),
            _labels=replace(self._schema.labels, rows=parts[0]._labels.rows),
        )

    def _baseline(self, response: int) -> Baseline:
        return self.models[response]._baseline(0)

    @property
    def adjustments(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for model in self.models for text in model.adjustments))

    def corrected(self, X: Any, y: Any, slope: bool = False) -> "SeparateModels":
        columns = zip(self.models, self._columns_of(X, y))
        return self.of([model.corrected(X, column, slope) for model, column in columns])

    def transferred(self, X: Any, X_master: Any, method: str = "offset") -> "SeparateModels":
        return self.of([model.transferred(X, X_master, method) for model in self.models])

    def _places(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """The scores of all its models, and the residuals of the largest."""
        parts = [model._places(X) for model in self.models]
        scores = [places[:, : known.shape[1]] for places, known in parts]
        largest = int(np.argmax(self.counts))
        if len({len(known) for _, known in parts}) > 1:  # They were fitted to other rows.
            return parts[largest]
        residuals = parts[largest][0][:, self.counts[largest] :] * len(parts) ** 0.5
        return np.hstack([*scores, residuals]), np.hstack([known for _, known in parts])

    def _notes(self) -> list[str]:
        names = self._schema.labels.responses
        listed = checks.listing([f"{a} for {name}" for name, a in zip(names, self.counts)])
        return [f"Components: {listed}.", *self.adjustments]
