"""Cross-validation of classifiers."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._batch.arguments import Options, expected_fits, open_problem
from ..._batch.decision import Decision
from ..._batch.fits import Fits
from ..._batch.goals import Classes
from ..._batch.losses import WrongClasses, best_class, class_values
from ..._batch.problem import Problem
from ..._batch.solver import Solver
from ..._batch.tasks import place_predictions
from ..._engine.kinds import REGRESSIONS
from ..._ground import checks
from ..._ground.backend import Backend
from ..._ground.libraries import Array, Place, to_host
from ..._ground.storage import public
from ..._inputs.weights import is_listed
from ..._splitting.splits import PAD, Splits
from .. import selection
from ..errors import held_out_weights
from ..result import Columns, Seeded, provenance
from .rates import (
    class_rates,
    classes_note,
    confusion_matrix,
    default_model,
)
from .roc import areas, evidence, shown_curves

MOST_VALUES = 1 << 24  # of ``decision_values``
RULES = ("one-se", "min", "first-min")


@public()
@dataclass(frozen=True, repr=False, eq=False)
class ClassValidation(Seeded):
    """Held-out class predictions and their errors, for 0 to A components.

    With 0 components every row is taken for the largest class, so the balanced error is that of
    guessing. Rates are weighted by ``sample_weight``.
    Plot kinds: ``"error"``, ``"confusion"``, ``"roc"``.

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
    q2 : array (A + 1,)
        Of the one-hot responses, pooled over the classes.
    decision_values : array (A + 1, m, C), or None if those are over 16 million
        The highest wins: predictions, or the logarithms of the posteriors but for a constant.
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
    q2: Array = None
    decision_values: Array = None
    _model: str = field(kw_only=True)
    _truth: np.ndarray = field(kw_only=True)  # (m,)
    _weights: np.ndarray = field(kw_only=True)  # (m,)
    _sizes: np.ndarray | None = field(kw_only=True, default=None)  # (C,) rows of each class
    _by_margin: bool = field(kw_only=True, default=False)

    def _evidence(self, counts: Any = slice(None)) -> np.ndarray:
        if self.decision_values is None:
            raise ValueError(
                "This result holds no decision values, as they are over 16 million or it was "
                "stored by release 0.1.0; run it again, with fewer components if need be."
            )
        return evidence(to_host(self.decision_values)[counts], self._by_margin)

    def _roc(self, count: int) -> list[Any]:
        return shown_curves(self.classes, self._evidence(count), self._truth, self._weights)

    @property
    def auc(self) -> Array:
        """(A + 1,) the area under the ROC curve of the pooled held-out rows; for over two classes,
        the mean of each one's against the rest. With no components it is 0.5."""
        by_count = np.nanmean(areas(self._evidence(), self._truth, self._weights), axis=1)
        by_count[0] = 0.5  # The folds' class sizes would rank the rows backwards.
        return Place.of(self.error_rate).deliver(by_count, to_host(self.error_rate).dtype)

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

    def _curves(self, balanced: bool) -> selection.Curves:
        weights = self._weights
        if balanced:
            members = np.bincount(self._truth, weights)[self._truth]
            listed = np.bincount(self._truth, is_listed(weights))[self._truth] > 0
            weights = weights / np.where(listed, members, np.inf)
        wrong, eps = to_host(self.predictions) != self._truth, float(np.finfo(float).eps)
        rows, folds = to_host(self.rows), to_host(self.folds)
        return selection.Curves.of_tests(wrong, rows, folds, weights, eps)

    def select(self, rule: str = "one-se", *, parsimony: float = 1.0, balanced: bool = True) -> int:
        """Choose a count by ``"one-se"``, ``"min"`` or ``"first-min"``, as for regression.

        Every class counts the same, whatever its size; with ``balanced=False`` every row does.
        """
        checks.choice("rule", rule, RULES)
        parsimony = checks.non_negative("parsimony", parsimony)
        selection.require_standard_error(rule, len(np.unique(to_host(self.folds))), "cv")
        curves = self._curves(checks.flag("balanced", balanced))
        return selection.Rule(rule, parsimony).count(curves)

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
        names = ["error_rate", "balanced_error_rate"]
        names += ["q2"] * (self.q2 is not None) + ["auc"] * (self.decision_values is not None)
        columns: Columns = {"components": np.arange(self.predictions.shape[0])}
        return columns | {name: to_host(getattr(self, name)) for name in names}

    def _notes(self) -> list[str]:
        lowest, most = self.select("min"), self.predictions.shape[0] - 1
        notes = selection.choice_notes(*self._default_choice(), lowest, most, "guessing")
        return classes_note(self.classes, self._sizes) + notes


def cross_validate_classes(
    X: Any,
    labels: Any,
    n_components: int | None = None,
    *,
    model: str | None = None,
    cv: Any = None,
    decision: str | None = None,
    priors: Any = None,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    keep: Any = None,
    keep_y: Any = None,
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
    model : {"pls1", "pls", "opls", "spls", "simpls", "cpls", "pcr", "npls"}, optional
        ``"pls1"`` is one class against all others, for each class; the rest model them jointly.
        By default ``"pls"``, or ``"pls1"`` with ``decision="max"``.
    decision : {"mahalanobis", "centroid", "max"}, optional
        The class with the nearest mean among the scores, by the pooled covariance within classes
        or by plain distance; or with the highest prediction, which overlooks small classes and
        middle ones. By default the first, but ``"max"`` for ``"pls1"`` or ``center=False``.
    priors : {"equal", "training"}, sequence or dict, optional
        For the first two: how likely each class is beforehand. By default all are alike.
    cv : optional
        None or a number gives folds stratified by class.

    The other arguments are as in ``cross_validate``.
    """
    options = Options(
        center=center,
        scale=scale,
        scale_y=scale_y,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        method=method,
        backend=backend,
        progress=progress,
        variables=variables,
        preprocess=preprocess,
        missing=missing,
        keep=keep,
        keep_y=keep_y,
        decision=decision,
        priors=priors,
    )
    model, fits = default_model(model, decision), expected_fits(X, cv)
    with open_problem(X, labels, model, options, REGRESSIONS, True, fits) as problem:
        return validate_classes(problem, problem.splits(cv), n_components)


def classes_into(
    out: np.ndarray,
    solver: Solver,
    splits: Splits,
    position: np.ndarray,
    values: np.ndarray | None,
    counts: np.ndarray,
) -> None:
    """Write each test slot's predicted class to ``out[:, position[split, slot]]``, and to
    ``values`` (., C) its decision values at its split's own count."""
    problem, gatherer = solver.problem, WrongClasses(solver, splits)
    task = functools.partial(
        _measure, decision=Classes.of(problem).decision, keeps_values=values is not None
    )
    for tile, measured in solver.stream(task, splits, gatherer.responses):
        gatherer.add(tile, measured[:2])
        if values is not None:
            chosen = np.take_along_axis(measured[3], counts[tile.splits].reshape(-1, 1, 1, 1, 1), 2)
            place_predictions(values[None], chosen, tile, position, gatherer.responses)
    _place_classes(out, gatherer, position)
    if values is not None:
        guessed = position[counts == 0]
        values[guessed[guessed != PAD]] = Classes.of(problem).guessing_values(problem)


def _place_classes(out: np.ndarray, gatherer: Any, position: np.ndarray) -> None:
    used = position != PAD
    out[:, position[used]] = gatherer.winners()[:, 0].swapaxes(0, 1)[:, used]


def _measure(fits: Fits, decision: Decision | None, keeps_values: bool) -> tuple[Array, ...]:
    values, xp = class_values(fits, decision), fits.xp
    errors = (values if decision is None else fits.predictions()) - fits.held_out_y()[
        :, :, None, ...
    ]
    weights = fits.runtime.array(fits.batch.test_weights(fits.form.weights))
    press = xp.sum(errors * errors * weights[:, None, None, None, :], axis=(1, 3, 4))  # (S, A + 1)
    return *best_class(fits, values), press, *([values] * keeps_values)


def validate_classes(problem: Problem, splits: Splits, n_components: Any) -> ClassValidation:
    goal = Classes.of(problem)
    count, classes = problem.component_count(n_components, splits), len(goal.labels)
    rows, folds, position = splits.held_out()
    truth, weights = goal.codes[rows], held_out_weights(problem, rows)
    goal.check(problem, splits)
    shape, press, values = (count + 1, len(rows), classes), np.zeros(count + 1), None
    predictions = problem.allocate("the predictions", shape[:2], np.dtype(np.int64))
    if math.prod(shape) <= MOST_VALUES:
        values = problem.allocate("the decision values", shape)
    task = functools.partial(_measure, decision=goal.decision, keeps_values=values is not None)
    with Solver(problem, count) as solver:
        gatherer = WrongClasses(solver, splits)
        for tile, measured in solver.stream(task, splits, gatherer.responses):
            gatherer.add(tile, measured[:2])
            press += measured[2].sum(axis=0)
            if values is not None:
                place_predictions(values, measured[3], tile, position, gatherer.responses)
    _place_classes(predictions, gatherer, position)
    if values is not None:
        values[0] = goal.guessing_values(problem)
    names = ("error_rate", "balanced_error_rate", "sensitivity", "specificity")
    arrays = dict(zip(names, class_rates(truth, predictions, weights, classes)))
    squares = weights @ np.square(problem.y[rows] - problem.y_moments()[0]).sum(axis=1)
    arrays |= {"predictions": predictions, "rows": rows, "folds": folds, "q2": 1 - press / squares}
    return ClassValidation(
        goal.labels,
        **{name: problem.export(array) for name, array in arrays.items()},
        method=solver.method,
        decision_values=None if values is None else problem.export(values),
        _model=problem.kind.name,
        _truth=truth,
        _weights=weights,
        _sizes=goal.counts(problem),
        _by_margin=goal.decision is not None,
        **provenance(problem, splits),
    )
