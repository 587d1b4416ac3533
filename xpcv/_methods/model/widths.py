"""How wide intervals must be, from held-out residuals: by the level of y, and by how many
independent samples stand behind them."""

from dataclasses import dataclass

import numpy as np

from ..._ground.storage import stored_part
from ..._inputs.weights import effective_size
from .latent import safe_ratio

_NARROWEST = 0.5  # of the usual width
# Two groups have one degree, whose t of 12.7 would make intervals useless; but that they happen to
# agree does not show that a third will.
_DEGREES_OF_TWO = (1.8, 3.0)


@stored_part("trend")
@dataclass(frozen=True)
class Trend:
    """How the size of an error follows the prediction. Each array is (..., r)."""

    centre: np.ndarray
    slope: np.ndarray
    low: np.ndarray  # It is level outside the predictions that it was fitted to.
    high: np.ndarray
    clarity: np.ndarray  # the slope over its standard error

    @classmethod
    def of(
        cls, predictions: np.ndarray, errors: np.ndarray, weights: np.ndarray, samples: float
    ) -> "Trend":
        """From arrays (..., m, r) with weights (m,). The slope shrinks as it nears its error."""
        if not weights.all():
            predictions, errors = (array[..., weights > 0, :] for array in (predictions, errors))
        shares = weights[weights > 0] / weights.sum()
        centre, sizes = shares @ predictions, abs(errors)
        levels = predictions - centre[..., None, :]
        per_sd = safe_ratio(1.0, np.sqrt(shares @ levels**2))
        levels *= per_sd[..., None, :]
        sizes *= safe_ratio(1.0, shares @ sizes)[..., None, :]
        slope = shares @ (levels * sizes)
        variance = shares @ (levels * (sizes - 1 - slope[..., None, :] * levels)) ** 2 / samples
        clarity = safe_ratio(abs(slope), np.sqrt(variance))
        slope *= np.maximum(1 - safe_ratio(variance, slope**2), 0) * per_sd
        return cls(centre, slope, predictions.min(axis=-2), predictions.max(axis=-2), clarity)

    def __getitem__(self, counts: int | slice) -> "Trend":
        return Trend(*(field[counts] for field in vars(self).values()))

    def factors(self, predictions: np.ndarray) -> np.ndarray:
        """(..., m, r) on the usual width."""
        within = np.clip(predictions, self.low[..., None, :], self.high[..., None, :])
        change = self.slope[..., None, :] * (within - self.centre[..., None, :])
        return np.maximum(1 + change, _NARROWEST)


def degrees_of_freedom(
    errors: np.ndarray, rows: np.ndarray, weights: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """(A + 1, r) of the mean square of held-out ``errors`` (A + 1, m, r) of the ``rows`` (m,).

    Each held-out row trains the models of the others, which about halves their freedom. What whole
    groups share of the error is known only as well as the groups are many (Satterthwaite).
    """
    total, shape = float(weights.sum()), (len(errors), errors.shape[2])
    n = effective_size(weights, total, rows)
    if groups is None:
        return np.full(shape, max(n / 2, 1))
    of_row = groups[rows]
    count, sizes = effective_size(weights, total, of_row), np.bincount(of_row, weights)
    columns = np.moveaxis(errors, 1, 2).reshape(-1, len(rows))
    sums = np.array([np.bincount(of_row, weights * column) for column in columns])
    squares, spare = columns**2 @ weights, max(n - count, 1e-9)
    within = (squares - sums**2 @ safe_ratio(1.0, sizes)) * n / spare
    shared = np.clip(1 - safe_ratio(within, squares), 0, 1).reshape(shape)
    freedom = 1 / (shared**2 / max(count - 1, 1) + 2 * (1 - shared) ** 2 / spare)
    if np.count_nonzero(sizes) <= 2:
        return np.clip(freedom, *_DEGREES_OF_TWO)
    return np.maximum(np.clip(freedom, count / 2, max(n, count) / 2), 2)
