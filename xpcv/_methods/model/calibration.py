"""What a model's own rows say about the errors and distances of new ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.inputs import Labels
from ..._ground.libraries import Array, to_host
from ..._ground.storage import stored_part
from ..new_rows import NewRows, map_rows
from .distances import Spread
from .held_out import HeldOut
from .latent import Latent
from .uncertainty import Formula, variances

SOURCES = ("held-out", "training")
_FLAG_LEVEL = 0.99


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

    def of_training_rows(self, count: int, scores: np.ndarray) -> tuple[Any, ...]:
        """q and h (n, G), held-out residuals (n, r) and weights (n,), from their unit scores."""
        if self.row_weights is None or self.row_q is None or self.held_out is None:
            raise ValueError(
                "This model holds no held-out rows, as it has under 3 or was stored by release "
                "0.1.0; fit it again."
            )
        h = self.score_distances(scores)[..., count]
        return self.row_q[..., count], h, self.held_out.residuals[count], self.row_weights

    def _parameters(self, count: int) -> np.ndarray:
        """(G,) the mean, and those of so many components that exist."""
        return np.count_nonzero(self.latent.lengths[:, :count], axis=1) + self.center

    def _is_least_squares(self, count: int) -> bool:
        """Whether the components span even the held-out rows. The model is then ordinary least
        squares, for which the training formula is exact."""
        assert self.held_out is not None
        spanned = self.held_out.q.mean[:, count] <= self.rounding_floor()[:, 0]
        spare = self.rows - self._parameters(count) >= 1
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
            return Formula.from_variances(self.latent.coef(count) ** 2 @ of_x, residual, reference)
        parameters = np.repeat(self._parameters(count), r // len(self.latent.weights))
        samples = self.rows / self.rows_per_sample
        if source != "training" and self.held_out is not None and not self._is_least_squares(count):
            # Each held-out row trains the models of the others, which about halves their freedom.
            variance = self.held_out.variance[count]
            return Formula.from_calibration(variance, reference, np.full(r, max(samples / 2, 1)))
        if (spare := round(self.rows - parameters.max())) < 1:
            rows = checks.counted(round(self.rows), "training row")
            raise ValueError(
                f"n_components={count} leaves {rows} no degree of freedom for an error; use at "
                f"most {parameters.max() - self.center + spare - 1}."
            )
        freedom = np.maximum(samples - parameters, 1)
        msec = self.y_squares[count] / self.rows_per_sample / freedom
        return Formula.from_calibration(msec, reference, freedom)

    def _flag_limits(self, count: int, source: str) -> tuple[np.ndarray, np.ndarray]:
        """(G,) the q and the leverage past which no interval should be trusted."""
        q_limit, h_limit = (own[:, count] for own in self.limits(_FLAG_LEVEL, source))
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
        project = latent.projector(new.table.runtime, rank)
        dtype = new.table.runtime.host_dtype
        q_limit, leverage_limit = self._flag_limits(count, source)

        def predicted(scores: np.ndarray, start: int, stop: int) -> np.ndarray:
            by_set = scores[..., start:stop].swapaxes(0, 1) @ latent.y_loadings[:, start:stop]
            return by_set.swapaxes(0, 1).reshape(len(scores), -1)

        def apply(x: Array) -> tuple[np.ndarray, ...]:
            scores, q = (to_host(part) for part in project(x))
            of_scores = np.sum(scores[..., :count] ** 2, axis=2, dtype=float)
            leverage = of_scores + self.center / self.rows  # (m, G)
            high_leverage: Any = (leverage > leverage_limit).any(axis=1)
            high_residual: Any = (q[..., count] > q_limit).any(axis=1)
            block = Predicted(
                latent.y_mean + predicted(scores, 0, count),
                predicted(scores, count, rank),
                leverage,
                self.rows_per_sample,
                high_leverage,
                high_residual,
            )
            return tuple(x.astype(dtype) if x.dtype.kind == "f" else x for x in function(block))

        return map_rows(new.table, apply, latent.row_width + 8 * len(latent.y_mean))


@dataclass(frozen=True)
class Predicted:
    """A block of new rows."""

    prediction: np.ndarray  # (m, r)
    bias: np.ndarray  # (m, r) what the components up to the pseudo-rank would add
    leverage: np.ndarray  # (m, G)
    rows_per_sample: float  # Replicates lower the leverage, but not the model's error.
    high_leverage: np.ndarray  # (m,)
    high_residual: np.ndarray  # (m,)

    def standard_error(self, formula: Formula, of_reference: bool = False) -> np.ndarray:
        of_model = formula.slope * self.leverage * self.rows_per_sample
        variance = of_model + formula.level + self.bias**2
        return np.sqrt(variance + formula.reference if of_reference else variance)


def score_distances(scores: np.ndarray, rows: float) -> np.ndarray:
    return np.cumulative_sum(scores**2, axis=2, include_initial=True) * max(rows - 1, 1)
