"""Distribution-free prediction intervals from held-out residuals (CV+, Barber et al. 2021)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._batch.arguments import Options, expected_fits, open_problem
from .._batch.goals import Classes
from .._batch.problem import Problem
from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, Place, to_host
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .._inputs.labelled import index_of
from .._splitting.cv_argument import require_partition
from .._splitting.splits import Splits
from .._table.table import Table
from .classes.classifier import Classifier, fit_classes
from .classes.roc import evidence
from .fold_models import linear_folds, outputs, whole_folds
from .images import maps
from .model.fitting import fit_model
from .model.intervals import Interval
from .model.model import Model
from .new_rows import NewRows, Schema, map_rows
from .result import Columns, Seeded, by_response, provenance


@public()
@dataclass(frozen=True, repr=False, eq=False)
class CVPlus(Seeded):
    """Fold models and their held-out residuals. Plot kinds: ``"residuals"``.

    Attributes
    ----------
    residuals : array (n[, r])
        Measured less predicted, each by the model that did not see the row.
    folds : array (n,)
    model : Model
        Of all rows.
    """

    residuals: Array
    folds: Array
    model: Model
    # The folds are linear, or else whole models.
    _coef: Any = field(kw_only=True, default=None)  # (r, K, p) for X less the model's mean
    _level: Any = field(kw_only=True, default=None)  # (r, K)
    _models: tuple[Model, ...] = field(kw_only=True, default=())
    _counted: np.ndarray = field(kw_only=True)  # The rows with a positive weight.
    _shares: np.ndarray | None = field(kw_only=True, default=None)  # of their groups, if any

    @maps
    def prediction_interval(self, X: Any, level: float = 0.95) -> Interval:
        """Intervals for new reference measurements.

        Each training row offers its fold's prediction plus and minus its absolute residual; the
        bounds are order statistics of those. They assume only that new rows are exchangeable with
        the training rows. Coverage is usually near ``level``; what can be proved is about
        ``2 * level - 1``. With ``groups``, the rows of a group share one offer's weight.
        """
        level = checks.fraction("level", level)
        rows, model, shares = len(self._counted), self.model, self._shares
        n, what = (rows, "rows") if shares is None else (round(shares.sum()), "groups")
        tail = round((1 - level) * (n + 1), 9)  # So many rows or groups may lie past a bound.
        if tail < 1:
            raise ArgumentError(
                "level",
                level,
                f"needs at least {math.ceil(round(level / (1 - level), 9))} training "
                f"{what}, but there are {n}; use a level of at most "
                f"{math.floor(1e3 * n / (n + 1)) / 1e3}.",
            )
        with model._reading(X) as new:
            runtime, xp = new.table.runtime, new.table.runtime.xp
            residuals = to_host(self.residuals).reshape(self.folds.shape[0], -1)[self._counted]
            sizes = runtime.array(np.abs(residuals).T[:, None, :])  # (r, 1, n)
            folds = runtime.index(to_host(self.folds)[self._counted])

            def lowest(offers: Array) -> Array:
                """The highest offer with no more than ``tail`` at or below it."""
                if shares is None:
                    return xp.sort(offers, stable=False)[..., math.floor(tail) - 1]
                order = xp.argsort(offers, stable=False)
                below = xp.take(runtime.array(shares), xp.reshape(order, (-1,)), axis=0)
                below = xp.cumulative_sum(xp.reshape(below, order.shape), axis=2)
                ranked = xp.take_along_axis(offers, order, axis=2)
                return xp.max(xp.where(below <= tail * (1 + 1e-5), ranked, -xp.inf), axis=2)

            table, predict = self._fold_predictions(X, new)

            def bounds(x: Array) -> tuple[Array, Array]:
                centres = xp.take(predict(x), folds, axis=2)  # (r, m, n)
                return lowest(centres - sizes).T, -lowest(-centres - sizes).T

            parts = map_rows(table, bounds, (3 if shares is None else 8) * residuals.size)
            parts += model._calibration.map_and_flag(
                new,
                model.n_components,
                lambda block: (block.prediction, np.zeros(len(block.prediction), bool)),
            )
            return Interval._of(new, parts, level, "reference", model._schema.labels_for(new))

    def _fold_predictions(self, X: Any, new: NewRows) -> tuple[Table, Callable[[Array], Array]]:
        """A table, and what makes predictions (r, m, K) of its rows."""
        runtime, xp, count = new.table.runtime, new.table.runtime.xp, len(self._models)
        if not count:
            coef, levels = runtime.array(self._coef), runtime.array(self._level[:, None, :])
            return new.table, lambda x: x @ coef.mT + levels
        by_fold = np.stack([outputs(model, X) for model in self._models], axis=2)
        table = Table(by_fold.reshape(len(by_fold), -1), runtime)
        return table, lambda x: xp.permute_dims(xp.reshape(x, (x.shape[0], -1, count)), (1, 0, 2))

    def _title(self) -> str:
        count = checks.counted(self.model.n_components, "component")
        return f"CV+ over {int(to_host(self.folds).max()) + 1} folds of {self.model.model}, {count}"

    def _columns(self) -> Columns:
        labels, folds = self.model._schema.labels, to_host(self.folds)
        columns: Columns = {"row": index_of(labels.rows, len(folds)), "fold": folds}
        return columns | by_response("residual", self.residuals, labels)


@public()
@dataclass(frozen=True, repr=False, eq=False)
class ClassCVPlus(Seeded):
    """Fold classifiers, and how their held-out rows fared. Plot kinds: ``"margins"``.

    Attributes
    ----------
    classes : NumPy array (C,)
    margins : array (n,)
        The lead of each row's own class over the best other, by the model that did not see it.
    folds : array (n,)
    model : Classifier
        Of all rows.
    """

    classes: np.ndarray
    margins: Array
    folds: Array
    model: Classifier
    _models: tuple[Classifier, ...] = field(kw_only=True)
    _shares: np.ndarray = field(kw_only=True)  # (n,) of a sample; 0 for a row with no weight
    _codes: np.ndarray = field(kw_only=True)  # (n,)

    def _pvalues(self, X: Any) -> np.ndarray:
        margins, folds, below = to_host(self.margins), to_host(self.folds), 0.0
        for fold, model in enumerate(self._models):
            leads = evidence(outputs(model, X), by_margin=True)  # (m, C)
            for code, lead in enumerate(leads.T):
                rows = np.flatnonzero((folds == fold) & (self._codes == code))
                rows = rows[np.argsort(margins[rows])]
                shares = np.cumulative_sum(self._shares[rows], include_initial=True)
                lead[:] = shares[np.searchsorted(margins[rows], lead, "right")]
            below = below + leads
        return (1 + below) / (1 + np.bincount(self._codes, self._shares, len(self.classes)))

    def pvalues(self, X: Any) -> Array:
        """(m, C) for each new row and class: the share of that class's rows that led no further."""
        return Place.of(X).deliver(self._pvalues(X), to_host(self.margins).dtype)

    def prediction_set(self, X: Any, level: float = 0.95) -> Array:
        """Bool (m, C): the classes that each new row may belong to.

        About ``level`` of each class's rows have it in their set. A set may hold several classes,
        or none. A class of under ``level / (1 - level)`` samples is in every set.
        """
        level = checks.fraction("level", level)
        return Place.of(X).put(self._pvalues(X) > (1 - level) * (1 + 1e-9))

    def _title(self) -> str:
        count = checks.counted(self.model.n_components, "component")
        return f"CV+ over {len(self._models)} folds of {self.model.model} for classes, {count}"

    def _columns(self) -> Columns:
        rows, margins = index_of(self.model._schema.labels.rows, len(self._codes)), self.margins
        columns: Columns = {"row": rows, "fold": to_host(self.folds)}
        return columns | {"class": self.classes[self._codes], "margin": to_host(margins)}


def _shares(problem: Problem) -> np.ndarray | None:
    if problem.rows.groups is None:
        return None
    groups = problem.rows.groups[problem.listed_rows()]
    return 1 / np.bincount(groups)[groups]


def cv_plus(
    X: Any,
    y: Any,
    n_components: int,
    *,
    model: str = "pls",
    cv: Any = None,
    classify: bool = False,
    decision: str | None = None,
    priors: Any = None,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Fit the fold models that give intervals with no assumption about the noise.

    ``cv`` must partition the rows; ``"loo"`` gives the jackknife+. Weights apply to the fits, and
    every row with a positive one gives a residual.

    Returns a ``CVPlus``, or with ``classify`` a ``ClassCVPlus``, which gives sets of classes. The
    arguments are as in ``cross_validate`` and ``cross_validate_classes``.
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
        decision=decision,
        priors=priors,
    )
    classify, fits = checks.flag("classify", classify), expected_fits(X, cv)
    with open_problem(X, y, model, options, classify=classify, fits=fits) as problem:
        splits = require_partition(problem.splits(cv), "CV+")
        count = problem.component_count(checks.count("n_components", n_components, 0), least=0)
        problem.goal.check(problem, splits)
        return (_of_classes if classify else _of_responses)(problem, splits, count)


def _of_responses(problem: Problem, splits: Splits, count: int) -> CVPlus:
    coef = level = None
    if problem.learner is not None or problem.skips_gaps:
        models, predictions = whole_folds(problem, splits, count)
    else:
        models, (coef, level, predictions) = (), linear_folds(problem, splits, count)
    whole = fit_model(problem, count, splits, quiet=True)
    if coef is not None:
        level = level + coef @ whole._schema.origin_less(Schema.of(problem))
    return CVPlus(
        problem.export(problem.measured() - predictions, by_response=True),
        problem.export(splits.held_out()[1]),
        whole,
        _coef=coef,
        _level=level,
        _models=models,
        _counted=np.flatnonzero(problem.listed_rows()),
        _shares=_shares(problem),
        **provenance(problem, splits),
    )


def _of_classes(problem: Problem, splits: Splits, count: int) -> ClassCVPlus:
    goal, (models, values) = Classes.of(problem), whole_folds(problem, splits, count)
    shares, listed = np.zeros(len(values)), problem.listed_rows()
    shares[listed] = 1.0 if problem.rows.groups is None else _shares(problem)
    margins = evidence(values, by_margin=True)[np.arange(len(values)), goal.codes]
    return ClassCVPlus(
        goal.labels,
        problem.export(np.where(listed, margins, np.nan)),
        problem.export(splits.held_out()[1]),
        fit_classes(problem, count, splits, quiet=True),
        _models=models,
        _shares=shares,
        _codes=goal.codes,
        **provenance(problem, splits),
    )
