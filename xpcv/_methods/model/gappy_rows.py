"""Scoring new rows that have gaps, by trimmed score regression."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._batch.problem import Problem
from ..._engine.gaps.trimmed import cut_terms, regress, residual_size
from ..._ground.libraries import Array, to_host
from ..._ground.runtime import Runtime
from ..._ground.spelling import spelt
from ..._ground.storage import stored_part
from .latent import Latent


def scaled_rows(problem: Problem, centre: np.ndarray) -> np.ndarray:
    """(n, p) centred and scaled, with NaN in the gaps."""
    problem.runtime.require(
        f"Keeping the training rows for {spelt('missing', 'skip')}",
        2.0 * problem.table.n * problem.table.p,
        f"pass {spelt('missing', 'raise')} if new rows have no gaps",
    )
    rows = (to_host(problem.table.block()).astype(float) - centre) * problem.x_unit
    return rows if problem.observed is None else np.where(problem.observed, rows, np.nan)


@stored_part("residuals")
@dataclass(frozen=True)
class Residuals:
    """What the regression needs of the training rows: their residuals' cross-product at each count.

    A fitted model holds the rows. A saved one holds a factor of each cross-product instead, which
    takes more room but shows no row.
    """

    rows: np.ndarray | None  # (n, p) as from ``scaled_rows``
    scores: np.ndarray | None  # (n, G, A) of unit length
    weights: np.ndarray | None  # (n,)
    factors: np.ndarray | None = None  # (A, G, k, p) for the counts from 1

    def factor(self, latent: Latent, count: int) -> np.ndarray:
        """F (G, k, p), for which F'F is that cross-product."""
        if self.factors is not None:
            return self.factors[count - 1]
        assert self.rows is not None and self.scores is not None and self.weights is not None
        fitted = self.scores.swapaxes(0, 1)[..., :count] @ latent.loadings[:, :count]
        return np.where(np.isnan(self.rows), 0, self.rows - fitted) * np.sqrt(self.weights)[:, None]

    def without_rows(self, latent: Latent) -> "Residuals":
        if self.rows is None:
            return self
        factors = np.empty(
            (latent.count, len(latent.weights), min(self.rows.shape), len(latent.x_factor))
        )
        for count, factor in enumerate(factors, 1):
            _, sizes, axes = np.linalg.svd(self.factor(latent, count), full_matrices=False)
            factor[:] = sizes[..., None] * axes
        return Residuals(None, None, None, factors)

    def row_width(self, latent: Latent) -> int:
        sets, count, p = latent.weights.shape
        k = len(self.rows) if self.rows is not None else self.factors.shape[2]  # type: ignore[union-attr]
        return sets * (count + 2) * (2 * p + 2 * k + 16 * count)

    def projector(
        self, latent: Latent, runtime: Runtime, count: int
    ) -> Callable[[Array], tuple[Array, ...]]:
        """From centred rows (m, p) to unit scores (m, G, count), the residual q (m, G), and the sum
        of squares (m, G, r) by which the same gaps would move the training rows' predictions."""
        xp, array = runtime.xp, runtime.array
        x_factor, in_model = array(latent.x_factor), array(latent.x_factor > 0)
        rotations, loadings = array(latent.rotations[:, :count]), array(latent.loadings[:, :count])
        spread: Array = array(self.factor(latent, count)) if count else None
        y_loadings = array(latent.y_loadings[:, None, :count])  # (G, 1, a, r)

        def project(x: Array) -> tuple[Array, ...]:
            observed = xp.astype(~xp.isnan(x), x.dtype)
            x = xp.where(observed > 0, x, 0.0) * x_factor
            scores = x @ rotations.mT  # (G, m, a)
            moved = runtime.zeros(*scores.shape[:2], y_loadings.shape[3])
            if count:
                overlap, H = cut_terms(xp, rotations, loadings, spread, observed)  # (G, m, a, .)
                has_gaps = xp.vecdot(1 - observed, in_model)[:, None, None] > 0
                H = xp.where(has_gaps, H, 0.0)
                # The regression recovers this much of the training rows' fitted values.
                sides = xp.concat([scores[..., None], overlap.mT @ y_loadings], axis=3)
                solved = regress(xp, overlap, H, sides)
                scores, lost = solved[..., 0], (y_loadings - solved[..., 1:]) * y_loadings
                moved = xp.where(has_gaps[..., 0], xp.abs(xp.sum(lost, axis=2)), 0.0)
            q = residual_size(xp, x - scores @ loadings, observed, in_model)
            return xp.permute_dims(scores, (1, 0, 2)), q.mT, xp.permute_dims(moved, (1, 0, 2))

        return project
