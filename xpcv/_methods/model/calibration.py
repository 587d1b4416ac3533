"""What a model's own rows say about the errors and distances of new ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import Array, to_host
from ..._ground.runtime import Runtime
from ..._ground.spelling import ArgumentError, spelt
from ..._ground.storage import stored_part
from ..._inputs.inputs import Labels
from ..._model_file import archive
from ..new_rows import NewRows, RowFunction, map_rows
from .distances import Spread, over_limit
from .gappy_rows import Residuals
from .held_out import HeldOut
from .intervals import Formula, variances
from .latent import Latent, safe_ratio
from .screening import Screening

SOURCES = ("held-out", "training")
FLAG_LEVEL = 0.995
_CLEAR_TREND = 2.5  # standard errors


@stored_part("calibration")
@dataclass(frozen=True)
class Calibration:
    latent: Latent
    rows: float  # with a weight that counts
    center: bool
    eps: float
    y_squares: np.ndarray  # (A + 1, r) weighted, of the training residuals
    y_importance: np.ndarray  # (r,)
    q: Spread
    h: Spread
    # Models of release 0.1.0 lack the rest, and those of under three rows have none held out.
    held_out: HeldOut | None = None
    rows_per_sample: float = 1.0  # over 1 for replicates and uneven weights
    row_q: np.ndarray | None = None  # (n, G, A + 1) of the training rows
    row_weights: np.ndarray | None = None  # (n,)
    row_scores: np.ndarray | None = None  # (n, G, A) of unit length
    column_squares: np.ndarray | None = None  # (p,) of centred and scaled X
    residuals: Residuals | None = None  # if the model takes rows with gaps
    # Those of release 0.2.0 lack the rest too.
    flag_level: float = 0.99
    screening: Screening | None = None
    # If there are outliers, the model without them. One far row would take a component of its own
    # and stretch the limits, so new rows are held against this one.
    core: "Calibration | None" = None
    offset: np.ndarray | None = None  # (p,) of a core: its centre, less that of the whole model

    def without_rows(self, rank: int) -> "Calibration":
        """For a model file. ``rank`` bounds that of X."""
        if self.residuals is None:
            return self
        fix = f"use fewer components, or fit without {spelt('missing', 'skip')}"
        archive.require_size(8.0 * self.latent.weights.size * rank, fix)
        core = self.core and self.core.without_rows(rank)
        return replace(self, residuals=self.residuals.without_rows(self.latent), core=core)

    def _is_by_count(self, new: NewRows) -> bool:
        """Whether the scores of these rows differ with the count, beyond their number."""
        return new.has_gaps or self.latent.gappy_lengths is not None

    def _projector(self, runtime: Runtime, count: int, gaps: bool) -> RowFunction:
        """From centred rows to unit scores (m, G, count) and q (m, G), and for rows with ``gaps``
        what ``Residuals.projector`` adds."""
        latent = self.latent
        if gaps:
            assert self.residuals is not None
            project = self.residuals.projector(latent, runtime, count)
            return RowFunction(project, self.residuals.row_width(latent))
        for_each_count = latent.projector(runtime, count)

        def at_count(x: Array) -> tuple[Array, ...]:
            scores, q = for_each_count(x)
            return scores, q[..., count]

        return RowFunction(at_count, latent.row_width)

    def _projected(self, new: NewRows, count: int) -> list[np.ndarray]:
        """Unit scores (m, G, count) and q (m, G)."""
        return new.map(lambda gaps: self._projector(new.table.runtime, count, gaps))

    def _scores_with_gaps(self, new: NewRows, count: int) -> np.ndarray:
        project = self._projector(new.table.runtime, count, gaps=True)
        return map_rows(new.table, *project, finite=False, only=new.gappy)[0]

    def scores(self, new: NewRows, count: int) -> np.ndarray:
        """Unit scores (m, G, count)."""
        vectors = self.latent.rotations_at(count) * self.latent.x_factor
        scores = new.times(vectors.reshape(-1, vectors.shape[2]))
        scores = scores.reshape(len(scores), len(vectors), count)
        if new.has_gaps:
            scores[new.gappy] = self._scores_with_gaps(new, count)
        return scores

    def residuals_at(self, new: NewRows, count: int) -> np.ndarray:
        """q (m, G)"""
        return self._projected(new, count)[1]

    def judge(self, new: NewRows, source: str) -> tuple["Calibration", NewRows]:
        """The model that says whether rows are like the calibration, and the rows about its
        centre."""
        if self.core is None or source == "training":
            return self, new
        assert self.core.offset is not None
        return self.core, new.about(self.core.offset)

    def predictions(self, new: NewRows, count: int) -> np.ndarray:
        """(m, r)"""
        gains = new.times(self.latent.coef(count))
        if new.has_gaps:
            gains[new.gappy] = self.latent.gains(self._scores_with_gaps(new, count))
        return self.latent.y_mean + gains

    def path(self, new: NewRows) -> np.ndarray:
        """Predictions (A + 1, m, r)."""
        if self._is_by_count(new):
            return np.stack([self.predictions(new, a) for a in range(self.latent.count + 1)])
        return self.latent.path(self.latent.scores(new))

    def distances(self, new: NewRows) -> tuple[np.ndarray, np.ndarray]:
        """q and h, each (m, G, A + 1)."""
        latent, table = self.latent, new.table
        if not self._is_by_count(new):
            scores, q = map_rows(table, latent.projector(table.runtime), latent.row_width)
            return q, self.score_distances(scores)
        by_count = [self._projected(new, a) for a in range(latent.count + 1)]
        h = [self.score_distances(scores)[..., -1] for scores, *_ in by_count]
        return np.stack([projected[1] for projected in by_count], axis=2), np.stack(h, axis=2)

    def completed(self, new: NewRows, count: int) -> np.ndarray:
        """(m, p) centred and scaled, with the model's fit in the gaps."""
        rows = to_host(new.table.block()) * self.latent.x_factor
        fitted = self.scores(new, count)[:, 0] @ self.latent.loadings[0, :count]
        return np.where(np.isnan(rows), fitted, rows)

    def selectivity_ratios(self, count: int) -> np.ndarray:
        """(r, p). The fitted y is the target score, and its coordinates are the y-loadings."""
        latent = self.latent
        if latent.gappy_lengths is not None:
            raise ValueError("The selectivity ratio needs an X with no gaps; use vip instead.")
        if self.column_squares is None:
            raise ValueError(
                "This model has no selectivity ratio, as it has principal components or was stored "
                "by release 0.1.0; fit a PLS model."
            )
        targets = latent.y_loadings[:, :count].mT  # (G, r, a)
        targets = safe_ratio(targets, np.linalg.norm(targets, axis=2, keepdims=True))
        explained = np.square(targets @ latent.loadings[:, :count]).reshape(len(latent.y_mean), -1)
        left = np.maximum(self.column_squares - explained, self.eps * self.column_squares)
        return safe_ratio(explained, left)

    def score_distances(self, scores: np.ndarray) -> np.ndarray:
        """h (m, G, A + 1) from unit scores (m, G, A)."""
        return score_distances(scores, self.rows)

    def rounding_floor(self) -> np.ndarray:
        """(G, 1) the q that is only rounding error."""
        return (1e3 * self.eps) ** 2 * self.q.mean[:, :1]

    def limits(self, level: float, source: str) -> tuple[np.ndarray, np.ndarray]:
        """Of q and of h, each (G, A + 1)."""
        spreads = self if source == "training" or self.held_out is None else self.held_out
        return np.maximum(spreads.q.limit(level), self.rounding_floor()), spreads.h.limit(level)

    def of_training_rows(self, count: int) -> tuple[Any, ...]:
        """q and h (n, G), held-out residuals (n, r) and weights (n,)."""
        if self.row_scores is None or self.row_q is None or self.held_out is None:
            raise ValueError(
                "This model holds no held-out rows, as it has under 3 or was stored by release "
                "0.1.0; fit it again."
            )
        h = self.score_distances(self.row_scores)[..., count]
        return self.row_q[..., count], h, self.held_out.residuals[count], self.row_weights

    def _parameters(self, count: int) -> np.ndarray:
        """(G,) the mean, and those of so many components that exist."""
        return np.count_nonzero(self.latent.lengths[:, :count], axis=1) + self.center

    def _is_least_squares(self, count: int) -> bool:
        """Whether the components span even the held-out rows. The model is then ordinary least
        squares, for which the training formula is exact unless the errors follow the level of y."""
        assert self.held_out is not None
        spanned = self.held_out.q.mean[:, count] <= self.rounding_floor()[:, 0]
        spare = self.rows - self._parameters(count) >= 1
        if (trend := self.held_out.trend) is not None and trend.clarity[count].max() > _CLEAR_TREND:
            return False
        return bool((spanned & spare).all()) and abs(self.rows_per_sample - 1) < 1e-6

    def formula(
        self, count: int, source: str, labels: Labels, reference: Any, of_x: Any, residual: Any
    ) -> Formula:
        """From the variances that were given, of which None is the usual value."""
        r, p = len(self.latent.y_mean), len(self.latent.x_factor)
        reference = variances("reference_variance", reference, r, "response", labels.responses)
        if of_x is not None or residual is not None:
            of_x = variances("x_variance", of_x, p, "variable", labels.variables)
            residual = variances("residual_variance", residual, r, "response", labels.responses)
            from_x = self.latent.coef(count) ** 2 @ of_x
            return Formula.from_variances(from_x, residual, reference, self.rows_per_sample)
        parameters = np.repeat(self._parameters(count), r // len(self.latent.weights))
        samples = self.rows / self.rows_per_sample
        if source != "training" and self.held_out is not None and not self._is_least_squares(count):
            held_out = self.held_out
            return Formula.from_calibration(
                held_out.variance[count],
                reference,
                max(samples / 2, 1) if held_out.freedom is None else held_out.freedom[count],
                held_out.leverage_factor or self.rows_per_sample,
                held_out.trend and held_out.trend[count],
            )
        if (spare := round(self.rows - parameters.max())) < 1:
            rows = checks.counted(round(self.rows), "training row")
            raise ArgumentError(
                "n_components",
                count,
                f"leaves {rows} no degree of freedom for an error; use at "
                f"most {parameters.max() - self.center + spare - 1}.",
            )
        freedom = np.maximum(samples - parameters, 1)
        msec = self.y_squares[count] / self.rows_per_sample / freedom
        return Formula.from_calibration(msec, reference, freedom, self.rows_per_sample)

    def _flag_limits(self, count: int, source: str) -> tuple[np.ndarray, np.ndarray]:
        """(G,) the q and the leverage past which no interval should be trusted."""
        q_limit, h_limit = (limit[:, count] for limit in self.limits(self.flag_level, source))
        if source != "training" and self.held_out is not None:
            return q_limit, h_limit / max(self.rows - 1, 1) + self.center / self.rows
        # Rules of thumb for how much further out new rows lie than the training ones.
        mean_leverage = self._parameters(count) / self.rows
        inflation = (1 + mean_leverage) / np.maximum(1 - mean_leverage, 1 / self.rows)
        return q_limit * inflation, 3 * mean_leverage

    def map_predictions(
        self,
        new: NewRows,
        count: int,
        function: Callable[["Predicted"], tuple[np.ndarray, ...]],
        pseudo_rank: int | None = None,
        source: str = "held-out",
    ) -> list[np.ndarray]:
        """Gather what ``function`` makes of each block of new rows."""
        latent, rank = self.latent, max(count, pseudo_rank or 0)
        runtime, dtype = new.table.runtime, new.dtype
        q_limit, leverage_limit = self._flag_limits(count, source)
        spare = max(self.rows - count - self.center, 1)

        def apply(project: Any, project_further: Any, x: Array) -> tuple[np.ndarray, ...]:
            scores, q, *moved = (to_host(part) for part in project(x))
            gains = latent.gains(scores)
            further = (
                gains if project_further is None else latent.gains(to_host(project_further(x)[0]))
            )
            of_scores = np.sum(scores**2, axis=2, dtype=float)
            leverage = of_scores + self.center / self.rows  # (m, G)
            block = Predicted(
                latent.y_mean + gains,
                further - gains,
                leverage,
                moved[0].reshape(gains.shape) / spare if moved else np.zeros_like(gains),
                over_limit(leverage, leverage_limit).max(axis=1),
                over_limit(q, q_limit).max(axis=1),
            )
            return tuple(x.astype(dtype) if x.dtype.kind == "f" else x for x in function(block))

        def for_rows(gaps: bool) -> RowFunction:
            project, width = self._projector(runtime, count, gaps)
            further = self._projector(runtime, rank, gaps)[0] if rank > count else None
            return RowFunction(partial(apply, project, further), width + 8 * len(latent.y_mean))

        return new.map(for_rows)

    def map_and_flag(
        self,
        new: NewRows,
        count: int,
        function: Callable[["Predicted"], tuple[np.ndarray, ...]],
        pseudo_rank: int | None = None,
        source: str = "held-out",
    ) -> list[np.ndarray]:
        """``map_predictions``, and then the leverage and q (m,) over their limits."""

        def flags(rows: Predicted) -> tuple[np.ndarray, ...]:
            return rows.leverage_ratio, rows.residual_ratio

        judge, judged = self.judge(new, source)
        if judge is self:
            return self.map_predictions(
                new, count, lambda rows: (*function(rows), *flags(rows)), pseudo_rank, source
            )
        outputs = self.map_predictions(new, count, function, pseudo_rank, source)
        # An outlier can lower the count of the whole model, which the core is not held to.
        at = judge.latent.count if count == self.latent.count else count
        return outputs + judge.map_predictions(judged, at, flags)


@dataclass(frozen=True)
class Predicted:
    """A block of new rows."""

    prediction: np.ndarray  # (m, r)
    bias: np.ndarray  # (m, r) what the components up to the pseudo-rank would add
    leverage: np.ndarray  # (m, G)
    of_gaps: np.ndarray  # (m, r) the variance that their gaps add
    leverage_ratio: np.ndarray  # (m,) to its limit
    residual_ratio: np.ndarray  # (m,)

    def variance(self, formula: Formula) -> np.ndarray:
        """(m, r) against a new reference measurement, for a row with no gaps."""
        variance = formula.slope * self.leverage + formula.level + formula.reference
        if formula.trend is not None:
            variance = variance * formula.trend.factors(self.prediction) ** 2
        return variance + self.bias**2

    def standard_error(self, formula: Formula, of_reference: bool = False) -> np.ndarray:
        variance = self.variance(formula) + self.of_gaps
        return np.sqrt(variance if of_reference else variance - formula.reference)


def score_distances(scores: np.ndarray, rows: float) -> np.ndarray:
    return np.cumulative_sum(scores**2, axis=2, include_initial=True) * max(rows - 1, 1)
