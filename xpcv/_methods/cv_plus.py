"""Distribution-free prediction intervals from held-out residuals (CV+, Barber et al. 2021)."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._batch.arguments import Options, expected_fits, open_problem
from .._batch.problem import Problem
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._batch.tasks import linear_models
from .._ground import checks
from .._ground.backend import Backend
from .._ground.cv_argument import require_partition
from .._ground.libraries import Array, to_host
from .._ground.memory import allocate
from .._ground.storage import public
from .model.fitting import fit_model
from .model.intervals import Interval
from .model.model import Model
from .new_rows import Schema, map_rows
from .result import Columns, Seeded, by_response, index_of, provenance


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
    _coef: np.ndarray = field(kw_only=True)  # (r, K, p) for X less the model's mean
    _level: np.ndarray = field(kw_only=True)  # (r, K)
    _counted: np.ndarray = field(kw_only=True)  # The rows with a positive weight.
    _shares: np.ndarray | None = field(kw_only=True, default=None)  # of their groups, if any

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
            raise ValueError(
                f"level={level} needs at least {math.ceil(round(level / (1 - level), 9))} training "
                f"{what}, but there are {n}; use a level of at most "
                f"{math.floor(1e3 * n / (n + 1)) / 1e3}."
            )
        with model._reading(X) as new:
            runtime, xp = new.table.runtime, new.table.runtime.xp
            residuals = to_host(self.residuals).reshape(-1, len(self._level))[self._counted]
            sizes = runtime.array(np.abs(residuals).T[:, None, :])  # (r, 1, n)
            folds = runtime.index(to_host(self.folds)[self._counted])
            coef, levels = runtime.array(self._coef), runtime.array(self._level[:, None, :])

            def lowest(offers: Array) -> Array:
                """The highest offer with no more than ``tail`` at or below it."""
                if shares is None:
                    return xp.sort(offers, stable=False)[..., math.floor(tail) - 1]
                order = xp.argsort(offers, stable=False)
                below = xp.take(runtime.array(shares), xp.reshape(order, (-1,)), axis=0)
                below = xp.cumulative_sum(xp.reshape(below, order.shape), axis=2)
                ranked = xp.take_along_axis(offers, order, axis=2)
                return xp.max(xp.where(below <= tail * (1 + 1e-5), ranked, -xp.inf), axis=2)

            def bounds(x: Array) -> tuple[Array, Array]:
                centres = xp.take(x @ coef.mT + levels, folds, axis=2)  # (r, m, n)
                return lowest(centres - sizes).T, -lowest(-centres - sizes).T

            parts = map_rows(
                new.table, bounds, (3 if shares is None else 8) * rows * len(self._level)
            )
            parts += model._calibration.map_and_flag(
                new,
                model.n_components,
                lambda block: (block.prediction, np.zeros(len(block.prediction), bool)),
            )
            return model._interval(new, parts, level, "reference")

    def _title(self) -> str:
        count = checks.counted(self.model.n_components, "component")
        return f"CV+ over {self._level.shape[1]} folds of {self.model.model}, {count}"

    def _columns(self) -> Columns:
        labels, folds = self.model._schema.labels, to_host(self.folds)
        columns: Columns = {"row": index_of(labels.rows, len(folds)), "fold": folds}
        return columns | by_response("residual", self.residuals, labels)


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
) -> CVPlus:
    """Fit the fold models that give intervals with no assumption about the noise.

    ``cv`` must partition the rows; ``"loo"`` gives the jackknife+. Weights apply to the fits, and
    every row with a positive one gives a residual. The arguments are as in ``cross_validate``.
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
    )
    with open_problem(X, y, model, options, fits=expected_fits(X, cv)) as problem:
        splits = require_partition(problem.splits(cv), "CV+")
        count = problem.component_count(checks.count("n_components", n_components, 0), least=0)
        table, r = problem.table, problem.y.shape[1]
        coef = allocate("the fold models", (r, len(splits), table.p), np.dtype(float))
        level, predictions = np.empty((r, len(splits))), np.empty((1, table.n, r))
        with Solver(problem, count, coefficients=True) as solver:
            for numbers, columns, own, own_level in linear_models(
                solver, splits, Responses.of(problem), predictions
            ):
                coef[columns, numbers], level[columns, numbers] = own.swapaxes(0, 1), own_level.T
        whole = fit_model(problem, count, splits, quiet=True)
        level += coef @ (whole._schema.origin - Schema.of(problem).origin)
        folds = splits.held_out()[1]
        return CVPlus(
            problem.export(problem.y - predictions[0], by_response=True),
            problem.export(folds),
            whole,
            _coef=coef,
            _level=level,
            _counted=np.flatnonzero(problem.listed_rows()),
            _shares=_shares(problem),
            **provenance(problem, splits),
        )
