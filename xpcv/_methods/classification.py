"""Discriminant analysis: regression on one-hot labels, with the highest prediction winning."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._batch.arguments import Options, expected_fits, open_problem
from .._batch.problem import Problem
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._batch.tasks import class_sizes, linear_models, predicted_classes
from .._batch.twins import twins_note
from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.backend import Backend
from .._ground.libraries import Array, Place, to_host
from .._ground.splits import PAD, Splits
from .._ground.storage import public
from .._ground.weights import is_listed
from . import selection
from .errors import fold_means, held_out_weights
from .new_rows import Schema
from .result import Columns, Result, Seeded

RULES = ("one-se", "min", "first-min")


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    cells = (truth * classes + predicted).ravel()
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def class_rates(
    truth: np.ndarray, predicted: np.ndarray, weights: np.ndarray, classes: int
) -> tuple[np.ndarray, ...]:
    """Error rate and balanced error rate (...), sensitivity and specificity (..., classes), of
    predictions (..., m). The rates of a class that is never tested are NaN."""
    flat = predicted.reshape(-1, len(truth))
    shape = (*predicted.shape[:-1], classes)
    missed = np.reshape(
        [np.bincount(truth, weights * (own != truth), classes) for own in flat], shape
    )
    false = np.reshape([np.bincount(own, weights * (own != truth), classes) for own in flat], shape)
    members = np.bincount(truth, weights, classes)
    members *= np.bincount(truth, is_listed(weights), classes) > 0
    others = members.sum() - members
    sensitivity = 1 - missed / np.where(members > 0, members, np.nan)
    specificity = 1 - false / np.where(others > 0, others, np.nan)
    balanced = np.mean(missed[..., members > 0] / members[members > 0], axis=-1)
    return missed.sum(axis=-1) / members.sum(), balanced, sensitivity, specificity


def warn_of_unseen_classes(problem: Problem, splits: Splits) -> None:
    assert problem.classes is not None
    present = problem.listed_rows().astype(float)
    sizes = class_sizes(splits, problem.codes[None], len(problem.classes), present)[:, 0]
    tested = problem.codes[splits.test]
    unseen = (np.take_along_axis(sizes, tested, axis=1) == 0) & (splits.test_weights(present) > 0)
    if unseen.any():
        names = [repr(name) for name in problem.classes[np.unique(tested[unseen])].tolist()]
        warn(
            f"Some splits test class {checks.listing(names)} but have no training row of it, so "
            "they cannot predict it. Add samples of it, or leave it out.",
            DataWarning,
        )


@public()
@dataclass(frozen=True, repr=False, eq=False)
class ClassValidation(Seeded):
    """Held-out class predictions and their errors, for 0 to A components.

    With 0 components the largest training class is predicted. Rates are weighted by
    ``sample_weight``. Plot kinds: ``"error"``, ``"confusion"``.

    Attributes
    ----------
    classes : NumPy array (C,)
        The distinct labels, sorted.
    predictions : int array (A + 1, m)
        Indices into ``classes``. If the splits partition the rows, in row order.
    rows, folds : array (m,)
    error_rate, balanced_error_rate : array (A + 1,)
        The share of rows classed wrongly, and the mean of that share over the classes.
    sensitivity, specificity : array (A + 1, C)
    method : str
    """

    classes: np.ndarray
    predictions: Array
    rows: Array
    folds: Array
    error_rate: Array
    balanced_error_rate: Array
    sensitivity: Array
    specificity: Array
    method: str
    _model: str = field(kw_only=True)
    _truth: np.ndarray = field(kw_only=True)  # (m,)
    _weights: np.ndarray = field(kw_only=True)  # (m,)
    _twins: int = field(kw_only=True, default=0)

    def confusion(self, n_components: int) -> Array:
        """Counts (C, C) with the true class in rows and the predicted class in columns.

        Rows with no weight are not counted.
        """
        count = checks.count("n_components", n_components, 0, self.predictions.shape[0] - 1)
        listed = is_listed(self._weights)
        predicted = to_host(self.predictions)[count, listed]
        return Place.of(self.predictions).put(
            confusion_matrix(self._truth[listed], predicted, len(self.classes))
        )

    def _losses(self, balanced: bool) -> tuple[np.ndarray, np.ndarray]:
        """Which predictions are wrong (A + 1, m), and their weights (m,)."""
        weights = self._weights
        if balanced:
            members = np.bincount(self._truth, weights)[self._truth]
            listed = np.bincount(self._truth, is_listed(weights))[self._truth] > 0
            weights = weights / np.where(listed, members, np.inf)
        return to_host(self.predictions) != self._truth, weights

    def select(
        self, rule: str = "one-se", *, parsimony: float = 1.0, balanced: bool = False
    ) -> int:
        """Choose a count by ``"one-se"``, ``"min"`` or ``"first-min"``, as for regression.

        With ``balanced`` every class counts the same, whatever its size.
        """
        checks.choice("rule", rule, RULES)
        parsimony = checks.non_negative("parsimony", parsimony)
        wrong, weights = self._losses(checks.flag("balanced", balanced))
        eps, folds = float(np.finfo(float).eps), to_host(self.folds)
        if rule in selection.CURVE_RULES:
            return int(selection.by_curve(rule, wrong @ weights, len(weights), eps))
        selection.require_standard_error(rule, len(np.unique(folds)), "cv")
        return int(
            selection.by_folds(
                rule, *fold_means(wrong, to_host(self.rows), folds, weights), parsimony, eps
            )
        )

    def _default_choice(self) -> tuple[str, int]:
        rule = "one-se" if to_host(self.folds).any() else "min"
        return rule, self.select(rule)

    def _title(self) -> str:
        splits = checks.counted(int(to_host(self.folds).max()) + 1, "split")
        return (
            f"Cross-validation of {self._model} for {len(self.classes):,} classes: {splits}, "
            f"{checks.counted(len(self._truth), 'prediction')}, {self.method} form"
        )

    def _columns(self) -> Columns:
        return {
            "components": np.arange(self.predictions.shape[0]),
            "error_rate": to_host(self.error_rate),
            "balanced_error_rate": to_host(self.balanced_error_rate),
        }

    def _notes(self) -> list[str]:
        lowest, most = self.select("min"), self.predictions.shape[0] - 1
        notes = selection.choice_notes(*self._default_choice(), lowest, most, "the largest class")
        return notes + [twins_note(self._twins)] * (self._twins > 0)


def cross_validate_classes(
    X: Any,
    labels: Any,
    n_components: int | None = None,
    *,
    model: str = "pls1",
    cv: Any = None,
    variables: Any = None,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> ClassValidation:
    """Cross-validate a classifier. All classes of all folds are one batch.

    Parameters
    ----------
    labels : array (n,)
        Of any type.
    model : {"pls1", "pls", "cpls", "pcr", "npls"}
        ``"pls1"`` is one class against all others, for each class; the rest model them jointly.
    cv : optional
        None or a number gives folds stratified by class.

    The other arguments are as in ``cross_validate``.
    """
    options = Options(
        center, scale, scale_y, sample_weight, groups, rng, method, backend, progress, variables
    )
    with open_problem(
        X, labels, model, options, classify=True, fits=expected_fits(X, cv)
    ) as problem:
        assert problem.classes is not None
        splits = problem.splits(cv)
        count = problem.component_count(n_components, splits)
        rows, folds, position = splits.held_out()
        truth, weights = problem.codes[rows], held_out_weights(problem, rows)
        warn_of_unseen_classes(problem, splits)
        predictions = problem.allocate(
            "the predictions", (count + 1, len(rows)), np.dtype(np.int64)
        )
        with Solver(problem, count) as solver:
            classes_into(predictions, solver, splits, position)
        names = ("error_rate", "balanced_error_rate", "sensitivity", "specificity")
        arrays = dict(zip(names, class_rates(truth, predictions, weights, len(problem.classes))))
        arrays |= {"predictions": predictions, "rows": rows, "folds": folds}
        return ClassValidation(
            problem.classes,
            **{name: problem.export(array) for name, array in arrays.items()},
            method=solver.method,
            _model=model,
            _truth=truth,
            _twins=problem.count_twins(splits),
            _weights=weights,
            seed=problem.seed.number,
        )


def classes_into(out: np.ndarray, solver: Solver, splits: Splits, position: np.ndarray) -> None:
    """Write each test slot's predicted class to ``out[:, position[split, slot]]``."""
    problem, used = solver.problem, position != PAD
    winner = predicted_classes(solver, splits, Responses.of(problem), problem.codes[None])
    out[:, position[used]] = winner[:, 0].swapaxes(0, 1)[:, used]


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Classifier(Result):
    """A discriminant model of all rows. Plot kinds: ``"coefficients"``.

    Attributes
    ----------
    classes : NumPy array (C,)
    coef : array (p, C)
        In raw units.
    intercept : array (C,)
    model : str
    n_components : int
    """

    classes: np.ndarray
    coef: Array
    intercept: Array
    model: str
    n_components: int
    _schema: Schema = field(kw_only=True)
    _level: np.ndarray = field(kw_only=True)  # (C,) the prediction at the schema's origin

    def decision_function(self, X: Any) -> Array:
        """The predicted one-hot response of each class, (m, C), in X's library."""
        with self._schema.reading(X) as new:
            return new.export(new.times(to_host(self.coef).T) + self._level)

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row, (m,), as a NumPy array."""
        return self.classes[np.argmax(to_host(self.decision_function(X)), axis=1)]

    def _title(self) -> str:
        count = checks.counted(self.n_components, "component")
        return f"Classifier {self.model}: {len(self.classes):,} classes, {count}"

    def _columns(self) -> Columns:
        lengths = np.linalg.norm(to_host(self.coef), axis=0)
        return {"class": self.classes, "intercept": to_host(self.intercept), "coef_norm": lengths}


def fit_classifier(
    X: Any,
    labels: Any,
    n_components: int | None = None,
    *,
    model: str = "pls1",
    variables: Any = None,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> Classifier:
    """Fit a classifier with ``n_components`` to all rows. See ``cross_validate_classes``."""
    options = Options(
        center,
        scale,
        scale_y,
        sample_weight,
        method=method,
        backend=backend,
        progress=progress,
        variables=variables,
    )
    with open_problem(X, labels, model, options, classify=True, fits=1) as problem:
        return fit_classes(problem, problem.component_count(n_components, least=0))


def fit_classes(problem: Problem, count: int, quiet: bool = False) -> Classifier:
    assert problem.classes is not None
    table, classes = problem.table, len(problem.classes)
    coef = problem.allocate("the coefficients", (classes, table.p), np.dtype(float))
    level = np.empty(classes)
    # The table is already scaled by the sd of all rows.
    with Solver(problem.but(scale=False), count, coefficients=True, quiet=quiet) as solver:
        models = linear_models(solver, Splits.all_rows(table.n), Responses.of(problem))
        for _, columns, own, own_level in models:
            coef[columns], level[columns] = own[0], own_level[0]
    schema = Schema.of(problem)
    intercept = problem.export(level - coef @ schema.origin)
    return Classifier(
        problem.classes,
        problem.export(coef.T),
        intercept,
        problem.kind.name,
        count,
        _schema=schema,
        _level=level,
    )
