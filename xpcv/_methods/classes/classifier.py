"""The fitted classifier."""

import dataclasses
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._batch.goals import Classes
from ..._batch.ladder import for_new_rows
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import linear_models
from ..._engine.discriminant import ClassMoments, discriminant
from ..._ground import checks
from ..._ground.libraries import Array, to_host
from ..._ground.storage import public, saved_as
from ..._model_file import content
from ..._splitting.splits import Splits
from ..images import labels_of_highest, maps
from ..model.distances import Distances
from ..model.fitting import fit_model
from ..model.model import Model
from ..model.outliers import Outliers
from ..model.recognition import calibration_rows
from ..new_rows import NewRows, Schema
from ..result import Columns, Result
from .evaluation import ClassEvaluation, class_evaluation

# Past this many cells in the loadings of all its classes, a classifier keeps only coefficients.
_MOST_LOADINGS = 1 << 23


@saved_as("classifier")
@public()
@dataclass(frozen=True, repr=False, eq=False)
class Classifier(Result):
    """A discriminant model of all rows.

    Its scores, loadings, VIP and distances are those of a ``Model`` of the one-hot labels. So with
    ``"pls1"`` and over two classes, each has a last axis of classes. Plot kinds:
    ``"coefficients"``, ``"scores"``, ``"loadings"``, ``"vip"``, ``"variance"``, and for OPLS
    ``"s-plot"``.

    Attributes
    ----------
    classes : NumPy array (C,)
    coef : array (p, C)
        Of the decision values, in raw units.
    intercept : array (C,)
    model : str
    n_components : int
    class_counts : NumPy array (C,)
        The training rows of each class.
    decision : str
    """

    classes: np.ndarray
    coef: Array
    intercept: Array
    model: str
    n_components: int
    class_counts: np.ndarray | None = None
    decision: str = "max"
    _schema: Schema = field(kw_only=True)
    _level: np.ndarray = field(kw_only=True)  # (C,) the decision values at the schema's origin
    _regression: Model | None = field(kw_only=True, default=None)
    _slopes: np.ndarray | None = field(kw_only=True, default=None)  # (A, C) on the unit scores
    _codes: np.ndarray | None = field(kw_only=True, default=None)  # (n,) -1 for no label
    _response: Any = field(kw_only=True, default=None)  # the name of the labels

    @property
    def _explained(self) -> Model:
        if self._regression is None:
            # Not a ValueError, so that ``hasattr`` works on the properties.
            raise AttributeError(
                "This classifier holds only its coefficients, as the loadings of all its classes "
                "are over 8 million or it was stored by release 0.1.0; fit it again, with "
                "model='pls' if it is large."
            )
        return self._regression

    @property
    def preprocess(self) -> Any:
        """The step that new rows go through, as fitted to the training rows; or None."""
        return self._schema.step

    @property
    def scores(self) -> Array:
        """(n, A) of the training rows."""
        return self._explained.scores

    @property
    def held_out_scores(self) -> Array:
        """(n, A), as ``Model.held_out_scores``."""
        return self._explained.held_out_scores

    @property
    def loadings(self) -> Array:
        """(p, A)"""
        return self._explained.loadings

    @property
    def weights(self) -> Array:
        """(p, A)"""
        return self._explained.weights

    @property
    def explained_variance(self) -> Array:
        """(A + 1,) R2X, as in ``Model``."""
        return self._explained.explained_variance

    @property
    def explained_variance_y(self) -> Array:
        """(A + 1, C) R2Y of each class's one-hot response."""
        return self._explained.explained_variance_y

    def transform(self, X: Any, n_components: int | None = None) -> Array:
        """Scores (m, A) of new rows."""
        return self._explained.transform(X, n_components)

    def vip(self, n_components: int | None = None, *, orthogonal: bool = False) -> Array:
        """(p,), as ``Model.vip``."""
        return self._explained.vip(n_components, orthogonal=orthogonal)

    @property
    def variables(self) -> np.ndarray:
        """As ``Model.variables``."""
        return self._explained.variables

    def variable_frame(self) -> Any:
        """As ``Model.variable_frame``, with a column of ``coef`` for each class."""
        model = self._explained
        columns = {"vip": to_host(self.vip())} if not model._has_sets else {}
        for name, values in (("vip", self.vip()), ("coef", self.coef)):
            if name not in columns:
                columns |= {
                    f"{name} {c}": column for c, column in zip(self.classes, to_host(values).T)
                }
        pandas, names = checks.optional_module("pandas", "cli"), model.variables.tolist()
        chosen = {name: column.ravel()[model._chosen] for name, column in columns.items()}
        return pandas.DataFrame(chosen, pandas.Index(names))

    def selectivity_ratio(self, n_components: int | None = None) -> Array:
        """(p, C), as ``Model.selectivity_ratio``."""
        return self._explained.selectivity_ratio(n_components)

    def s_plot(self, n_components: int | None = None) -> tuple[Array, Array]:
        """As ``Model.s_plot``. Positive values go with the second class."""
        return self._explained.s_plot(n_components)

    def distances(self, X: Any, level: float = 0.95, limits: str = "held-out") -> Distances:
        """As ``Model.distances``. A row outside the limits may belong to none of the classes."""
        return self._explained.distances(X, level, limits)

    def outliers(self, n_components: int | None = None, level: float = 0.95) -> Outliers:
        """As ``Model.outliers``, with each row held against the others of its class."""
        return self._explained.outliers(n_components, level)

    @property
    def _used(self) -> np.ndarray | None:
        return None if self._regression is None else self._regression._used

    def _places(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._explained._places(X)

    def _values(self, new: NewRows) -> np.ndarray:
        if not new.has_gaps:
            return new.times(to_host(self.coef).T) + self._level
        calibration = self._explained._calibration
        if self._slopes is None:
            return calibration.predictions(new, self.n_components)
        return calibration.scores(new, self.n_components)[:, 0] @ self._slopes + self._level

    @maps
    def decision_function(self, X: Any) -> Array:
        """(m, C) in X's library, of which the highest wins: each class's predicted one-hot
        response, or under a decision by class means its log posterior but for a constant."""
        with self._schema.reading(X, self._used) as new:
            return new.export(self._values(new))

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row, (m,), as a NumPy array."""
        return labels_of_highest(self.classes, self.decision_function(X))

    def evaluate(self, X: Any, labels: Any, *, new_only: bool = True) -> ClassEvaluation:
        """Error rates, AUC and the confusion matrix on a test set.

        ``new_only`` is as in ``Model.evaluate``.
        """
        gaps, by_margin = self._schema.in_model is not None, self.decision != "max"
        with self._schema.reading(X, self._used) as new:
            seen = np.zeros(new.table.n, bool)
            if checks.flag("new_only", new_only) and self._regression is not None:
                seen = calibration_rows(self._regression._calibration, new)
            values = self._values(new)
            return class_evaluation(self.classes, values, new, labels, gaps, by_margin, seen)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, whole or not at all, for ``xpcv.load``.

        It holds no code and no row of X, so ``preprocess`` must be made of xpcv's own steps.
        """
        content.write(path, [self._schema.step], self._without_rows)

    def _without_rows(self) -> "Classifier":
        regression = self._regression and self._regression._without_rows()
        return dataclasses.replace(self, _regression=regression)

    def _title(self) -> str:
        count = checks.counted(self.n_components, "component")
        return f"Classifier {self.model}: {len(self.classes):,} classes, {count}"

    def _split_notes(self) -> list[str]:
        return [] if self._regression is None else self._regression._split_notes()

    def _columns(self) -> Columns:
        columns: Columns = {"class": self.classes}
        columns |= {} if self.class_counts is None else {"rows": self.class_counts}
        lengths = np.linalg.norm(to_host(self.coef), axis=0)
        return columns | {"intercept": to_host(self.intercept), "coef_norm": lengths}


def _only_coefficients(problem: Problem, count: int, quiet: bool) -> tuple[np.ndarray, np.ndarray]:
    """(C, p), and the levels (C,) at the table's origin."""
    table, classes, problem = problem.table, problem.y.shape[1], for_new_rows(problem, count)
    coef = problem.allocate("the coefficients", (classes, table.p), np.dtype(float))
    level = np.empty(classes)
    with Solver(problem.on_all_rows(), count, coefficients=True, quiet=quiet) as solver:
        models = linear_models(solver, Splits.all_rows(table.n), Responses.of(problem))
        for _, columns, class_coef, own_level in models:
            coef[columns], level[columns] = class_coef[0], own_level[0]
    return coef, level


def _by_class_means(problem: Problem, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Slopes (A, C) on the unit scores, and levels (C,)."""
    calibration, decision, weights = (
        model._calibration,
        Classes.of(problem).decision,
        problem.row_weights(),
    )
    assert decision is not None and calibration.row_scores is not None
    lengths = calibration.latent.lengths[0]
    scores = calibration.row_scores[:, 0] * lengths
    duals = scores.T * weights
    moments = ClassMoments(weights @ problem.y, duals @ problem.y, duals @ scores)
    slopes, levels = discriminant(np, moments, model.n_components, *decision)
    return slopes * lengths[:, None], levels


def fit_classes(
    problem: Problem, count: int, splits: Splits | None, quiet: bool = False, most: int = 0
) -> Classifier:
    """As ``fit_model``."""
    goal, name, table = Classes.of(problem), problem.kind.name, problem.table
    labels = goal.labels
    classes = len(labels)
    if classes == 2 and problem.center:
        problem = problem.replace(kind=problem.kind.for_two_classes())
    regression, slopes, rule = None, None, "max"
    is_large = classes * count * max(table.n, table.p) > _MOST_LOADINGS
    if is_large and problem.kind.separate and not problem.skips_gaps:
        schema, (coef, level) = Schema.of(problem), _only_coefficients(problem, count, quiet)
    else:
        named = dataclasses.replace(problem.labels, responses=labels.tolist())
        regression = fit_model(problem.replace(labels=named), count, splits, quiet, most)
        schema, latent = regression._schema, regression._calibration.latent
        coef, level = latent.coef(count), latent.y_mean
        if goal.decision is not None:
            slopes, level = _by_class_means(problem, regression)
            coef = slopes.T @ latent.rotations_at(count)[0] * latent.x_factor
            rule = "mahalanobis" if goal.decision.mahalanobis else "centroid"
    if not count:
        level = goal.guessing_values(problem)
    return Classifier(
        labels,
        problem.export(coef.T),
        problem.export(level - coef @ schema.origin),
        name,
        count,
        goal.counts(problem),
        rule,
        _schema=schema,
        _level=level,
        _regression=regression,
        _slopes=slopes,
        _response=(problem.labels.responses or [None])[0],
        _codes=goal.codes
        if problem.unlabelled is None
        else np.where(problem.unlabelled, -1, goal.codes),
    )
