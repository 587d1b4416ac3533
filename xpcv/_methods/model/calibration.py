"""What a model's training rows say about the errors and distances of new ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import Array, to_host
from ..._ground.storage import stored_part
from ..new_rows import NewRows, map_rows
from .distances import Spread
from .latent import Latent
from .uncertainty import Formula, variances

_RESIDUAL_LEVEL = 0.99


@stored_part("calibration")
@dataclass(frozen=True)
class Calibration:
    latent: Latent
    rows: int  # with a positive weight
    center: bool
    eps: float
    y_squares: np.ndarray  # (A + 1, r) weighted, of the training residuals
    y_importance: np.ndarray  # (r,)
    q: Spread
    h: Spread

    def score_distances(self, scores: np.ndarray) -> np.ndarray:
        """h (m, G, A + 1) from unit scores (m, G, A)."""
        return score_distances(scores, self.rows)

    def q_limit(self, level: float) -> np.ndarray:
        """(G, A + 1). Where no residual is left, rounding error must not count as one."""
        return np.maximum(self.q.limit(level), (1e3 * self.eps) ** 2 * self.q.mean[:, :1])

    def formula(self, count: int, reference: Any, x_variance: Any, residual: Any) -> Formula:
        r, p = len(self.latent.y_mean), len(self.latent.x_factor)
        reference = variances(
            "reference_variance", 0 if reference is None else reference, r, "response"
        )
        if x_variance is None and residual is None:
            freedom = self.rows - count - self.center
            if freedom < 1:
                raise ValueError(
                    f"n_components={count} leaves {checks.counted(self.rows, 'training row')} no "
                    f"degree of freedom for an error; use at most {count + freedom - 1}."
                )
            return Formula.from_calibration(self.y_squares[count] / freedom, reference, freedom)
        of_x = variances("x_variance", 0 if x_variance is None else x_variance, p, "variable")
        residual = variances(
            "residual_variance", 0 if residual is None else residual, r, "response"
        )
        return Formula.from_variances(self.latent.coef(count) ** 2 @ of_x, residual, reference)

    def map_predictions(
        self,
        new: NewRows,
        count: int,
        function: Callable[["Predicted"], tuple[np.ndarray, ...]],
        pseudo_rank: int | None = None,
    ) -> list[np.ndarray]:
        """Gather what ``function`` makes of each block of new rows."""
        latent, rank = self.latent, max(count, pseudo_rank or 0, 1)
        project = latent.projector(new.table.runtime, rank)
        dtype = new.table.runtime.host_dtype
        mean_leverage = (count + self.center) / self.rows
        # Training residuals are shrunk by the fit, and those of new rows are not.
        inflation = (1 + mean_leverage) / max(1 - mean_leverage, 1 / self.rows)
        q_limit = self.q_limit(_RESIDUAL_LEVEL)[:, count] * inflation

        def predicted(scores: np.ndarray, start: int, stop: int) -> np.ndarray:
            by_set = scores[..., start:stop].swapaxes(0, 1) @ latent.y_loadings[:, start:stop]
            return by_set.swapaxes(0, 1).reshape(len(scores), -1)

        def apply(x: Array) -> tuple[np.ndarray, ...]:
            scores, q = (to_host(part) for part in project(x))
            leverage = np.sum(scores[..., :count] ** 2, axis=2) + self.center / self.rows  # (m, G)
            block = Predicted(
                latent.y_mean + predicted(scores, 0, count),
                predicted(scores, count, max(count, pseudo_rank or 0)),
                leverage,
                (leverage > 3 * mean_leverage).any(axis=1),
                (q[..., count] > q_limit).any(axis=1),
            )
            return tuple(x.astype(dtype) if x.dtype.kind == "f" else x for x in function(block))

        return map_rows(new.table, apply, latent.row_width + 8 * len(latent.y_mean))


@dataclass(frozen=True)
class Predicted:
    """A block of new rows."""

    prediction: np.ndarray  # (m, r)
    bias: np.ndarray  # (m, r) what the components up to the pseudo-rank would add
    leverage: np.ndarray  # (m, G)
    high_leverage: np.ndarray  # (m,)
    high_residual: np.ndarray  # (m,)

    def standard_error(self, formula: Formula, of_reference: bool = False) -> np.ndarray:
        variance = formula.slope * self.leverage + formula.level + self.bias**2
        return np.sqrt(variance + formula.reference if of_reference else variance)


def score_distances(scores: np.ndarray, rows: int) -> np.ndarray:
    return np.cumulative_sum(scores**2, axis=2, include_initial=True) * max(rows - 1, 1)
