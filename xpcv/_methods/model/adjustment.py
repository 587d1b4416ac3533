"""What a model keeps of a correction or a transfer."""

from dataclasses import dataclass

import numpy as np

from ..._ground.storage import stored_part


@stored_part("adjustment")
@dataclass(frozen=True)
class Adjustment:
    kind: str  # "bias", "slope", "offset" or "pds"
    description: str
    samples: int  # the standards
    # (A + 1, r) the root mean square of their errors when each is left out: against the references
    # in a correction, and against the master's predictions in a transfer
    errors: np.ndarray
    origin: np.ndarray  # (p,) that of the model as it was first fitted
    places: np.ndarray  # (k, .) of the standards, by which a test set leaves them out
    span: np.ndarray  # (2, r) the mean and the sum of squares of their predictions

    @property
    def is_by_references(self) -> bool:
        return self.kind in ("bias", "slope")

    def _factor(self, tail: float | None) -> float:
        from scipy.special import stdtrit

        return (
            1.0 if tail is None else float(stdtrit(self.samples - 1 - (self.kind == "slope"), tail))
        )

    def widened(
        self,
        half: np.ndarray,
        predictions: np.ndarray,
        count: int,
        tail: float | None,
        noise: np.ndarray,
    ) -> np.ndarray:
        """Half-widths (m, r) at that ``tail``, or with None standard errors. ``noise`` is the
        variance of the references that is not to count."""
        squares = self.errors[count] ** 2
        if not self.is_by_references:
            return np.sqrt(half**2 + self._factor(tail) ** 2 * squares)
        if self.kind == "slope":
            mean, spread = self.span
            squares = squares * (1 + (predictions - mean) ** 2 / spread)
        return np.maximum(half, self._factor(tail) * np.sqrt(np.maximum(squares - noise, 0)))


def in_force(adjustments: tuple[Adjustment, ...]) -> tuple[Adjustment, ...]:
    """A correction measures the whole error, and so supersedes what came before it."""
    last = max((at for at, done in enumerate(adjustments) if done.is_by_references), default=0)
    return adjustments[last:]
