"""A PLS model's components, parted as OPLS reports them, on the host."""

from dataclasses import dataclass

import numpy as np

from ..._batch.problem import Problem
from ..._engine.kinds.opls import stages
from ..._ground.storage import stored_part
from .latent import Latent, safe_ratio


@stored_part("orthogonal")
@dataclass(frozen=True)
class Orthogonal:
    """Axis 0 is 0 for predictive and 1 for orthogonal. Along axis 1, the model of a components has
    the predictive one at a - 1, and the orthogonal ones before that."""

    weights: np.ndarray  # (2, A, p)
    loadings: np.ndarray  # (2, A, p)
    squares: np.ndarray  # (2, A) of the scores
    correlations: np.ndarray  # (A, p) of the predictive scores with each variable

    @classmethod
    def of(
        cls,
        problem: Problem,
        latent: Latent,
        unit_scores: np.ndarray,
        rows: np.ndarray | None,
        column_squares: np.ndarray,
    ) -> tuple["Orthogonal", np.ndarray]:
        """Also the scores (A, n) of the whole model. ``rows`` are needed only if they have gaps.

        The predictive score rises with y, or with the second class.
        """
        count = latent.count
        if problem.observed is None:  # The loadings are all that the components see of X.
            E, weights, y = latent.loadings[0], np.ones(count), latent.y_loadings[0, :, -1]
            fixed, observed = latent.weights[0, 0] * np.sign(y[0]), np.ones(E.shape)
        else:
            assert rows is not None
            E, observed = np.nan_to_num(rows), problem.observed * 1.0
            weights, y, fixed = problem.row_weights(), problem.y[:, -1] - latent.y_mean[-1], None
        both = stages(np, E, observed, weights, y, count, fixed)
        weights_of, loadings, scores = (np.stack(pair) for pair in list(zip(*both))[:3])
        correlations = loadings[0] * np.sqrt(safe_ratio(both[0].covered, column_squares))
        parts = cls(weights_of, loadings, scores**2 @ weights, np.clip(correlations, -1, 1))
        scores = _of_model(scores, count)
        return parts, scores @ unit_scores[:, 0].T if problem.observed is None else scores

    def model(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights and loadings (count, p), and the scores' squares (count,)."""
        weights, loadings, squares = (
            _of_model(by_stage, count) for by_stage in (self.weights, self.loadings, self.squares)
        )
        return weights, loadings, squares

    def rotations(self, count: int) -> np.ndarray:
        """(count, p). Each score is taken from what the orthogonal ones before it have left."""
        out, loadings = self.model(count)[:2]
        for a in range(1, count):
            later = [*range(a + 1, count), 0]
            out[later] -= (out[later] @ loadings[a])[:, None] * out[a]
        return out

    def vip(self, count: int, orthogonal: bool, variables: int) -> np.ndarray:
        """As in ropls: from the loadings, each by the share of X that it explains."""
        _, loadings, squares = self.model(count)
        chosen = slice(1, None) if orthogonal else slice(1)
        explained = squares[chosen] @ loadings[chosen] ** 2
        return np.sqrt(variables * safe_ratio(explained, explained.sum(keepdims=True)))


def _of_model(by_stage: np.ndarray, count: int) -> np.ndarray:
    """The predictive one first."""
    return np.concatenate([by_stage[0, :count][-1:], by_stage[1, : max(count - 1, 0)]])
