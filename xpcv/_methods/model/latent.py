"""The numbers of a fitted model, in float64 on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._batch.fits import Fits, Vectors
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._engine.gaps.trimmed import regress
from ..._engine.kinds import Kind
from ..._engine.projection import residual_squares
from ..._ground.libraries import Array
from ..._ground.runtime import Runtime
from ..._ground.storage import stored_part
from ..._splitting.splits import Splits
from ..new_rows import NewRows


def safe_ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where the bottom is."""
    return top / np.where(bottom != 0, bottom, np.inf)


def inverse_of_triangle(mixing: np.ndarray) -> np.ndarray:
    """A component that X does not hold has a zero on the diagonal, and stays zero."""
    absent = (np.linalg.diagonal(mixing) == 0)[:, None, :]
    return np.linalg.inv(mixing + np.eye(mixing.shape[1]) * absent) * ~absent


@stored_part("latent")
@dataclass(frozen=True)
class Latent:
    """G models (more than one only for "pls1") whose scores have unit length on the training
    rows. Vectors apply to centred and scaled X. Components that X does not hold are zero."""

    x_factor: np.ndarray  # (p,) 1 / sd, or ones
    y_mean: np.ndarray  # (G * r,)
    weights: np.ndarray  # (G, A, p) of unit length
    rotations: np.ndarray  # (G, A, p)
    loadings: np.ndarray  # (G, A, p)
    y_loadings: np.ndarray  # (G, A, r) in y's own units
    # If X had gaps: (G, A) the ``lengths``. Scores are then not orthogonal, and the rotations only
    # span those of each count.
    gappy_lengths: np.ndarray | None = None

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    @property
    def lengths(self) -> np.ndarray:
        """(G, A) of the scores that unit weights give, as in NIPALS."""
        if self.gappy_lengths is not None:
            return self.gappy_lengths
        return np.vecdot(self.loadings, self.weights)

    def mixing(self, kind: Kind) -> np.ndarray:
        """(G, A, A), triangular, that takes the unit scores to those that the kind reports."""
        if self.gappy_lengths is None:
            return kind.score_mixing(np, self.weights, self.loadings)
        return np.eye(self.count) * self.gappy_lengths[:, None, :]

    def rotations_at(self, count: int) -> np.ndarray:
        """(G, count, p) that give a complete row's unit scores in the model of that count."""
        rotations = self.rotations[:, :count]
        if self.gappy_lengths is None:
            return rotations
        return regress(np, self.loadings[:, :count] @ rotations.mT, None, rotations)

    def coef(self, count: int) -> np.ndarray:
        """(G * r, p) for X in raw units."""
        coef = self.y_loadings[:, :count].mT @ self.rotations_at(count)
        return coef.reshape(len(self.y_mean), -1) * self.x_factor

    def scores(self, new: NewRows) -> np.ndarray:
        """Unit scores (m, G, A)."""
        scores = new.times(self.rotations.reshape(-1, len(self.x_factor)) * self.x_factor)
        return scores.reshape(len(scores), len(self.weights), self.count)

    def gains(self, scores: np.ndarray) -> np.ndarray:
        """What unit scores (m, G, a) add to the mean of y, (m, G * r)."""
        by_set = scores.swapaxes(0, 1) @ self.y_loadings[:, : scores.shape[2]]
        return by_set.swapaxes(0, 1).reshape(len(scores), -1)

    def path(self, scores: np.ndarray) -> np.ndarray:
        """Predictions (A + 1, m, G * r) from unit scores (m, G, A)."""
        gains = np.einsum("mga,gar->amgr", scores, self.y_loadings)
        gains = gains.reshape(self.count, len(scores), len(self.y_mean))
        return np.cumulative_sum(gains, axis=0, include_initial=True) + self.y_mean

    def projector(
        self, runtime: Runtime, count: int | None = None
    ) -> Callable[[Array], tuple[Array, Array]]:
        """From centred rows (m, p) to unit scores (m, G, A) and residuals q (m, G, A + 1)."""
        xp = runtime.xp
        factor = None if (self.x_factor == 1).all() else runtime.array(self.x_factor)
        rotations = runtime.array(self.rotations_at(self.count if count is None else count))
        loadings = runtime.array(self.loadings[:, :count])
        gram = loadings @ loadings.mT

        def project(x: Array) -> tuple[Array, Array]:
            x = x if factor is None else x * factor
            scores = x @ rotations.mT
            q = residual_squares(xp, x, scores, loadings, gram)
            return xp.permute_dims(scores, (1, 0, 2)), xp.permute_dims(q, (1, 0, 2))

        return project

    @property
    def row_width(self) -> int:
        """Working values for each row that ``projector`` is given."""
        sets, count, p = self.weights.shape
        return sets * (p + 8 * count)


class WholeFit(NamedTuple):
    latent: Latent
    centre: np.ndarray  # (p,) of X, in the table's units
    method: str
    # Unit scores (n, G, A) and residuals q (n, G, A + 1), if they came without a pass over X.
    projection: tuple[np.ndarray, np.ndarray] | None
    column_squares: Any  # (p,) of centred and scaled X; None for principal components


def _vectors(fits: Fits) -> tuple[Array, ...]:
    return tuple(array for array in fits.vectors() if array is not None)


def _joined(parts: tuple[np.ndarray, ...]) -> Any:
    """(G, ...) to be written to, from each chunk's (1, ., ...). None if any chunk has none."""
    if any(part is None for part in parts):
        return None
    return np.require(parts[0] if len(parts) == 1 else np.concatenate(parts, 1), float, "W")[0]


def _signs(weights: np.ndarray, eps: float) -> np.ndarray:
    """(G, A, 1) that make each component's largest weight positive. The first of near-equals
    counts."""
    up, down = weights.max(axis=2, keepdims=True), -weights.min(axis=2, keepdims=True)
    near = (1 - eps**0.5) * np.maximum(up, down)
    if (np.minimum(up, down) < near).all():
        return np.sign(up - down)
    first = np.argmax((weights >= near) | (weights <= -near), axis=2, keepdims=True)
    return np.sign(np.take_along_axis(weights, first, axis=2))


def fit_latent(problem: Problem, count: int, quiet: bool = False) -> WholeFit:
    """The model of all rows."""
    responses = Responses.of(problem)
    _, sets, r, n = responses.values.shape
    with Solver(problem.on_all_rows(), count, coefficients=True, quiet=quiet) as solver:
        stream = solver.stream(_vectors, Splits.all_rows(n), responses)
        chunks = [
            Vectors(*values) for _, values in sorted(stream, key=lambda chunk: chunk[0].sets.start)
        ]
    centre, squares = (vector[0, 0, 0].copy() for vector in chunks[0][:2])
    joined = [_joined(parts) for parts in zip(*(chunk[2:] for chunk in chunks))]
    weights, rotations, loadings, y_loadings, y_mean, scores, q, lengths = joined
    has_gaps = problem.observed is not None
    principal = problem.kind.principal and not has_gaps
    norms = np.sqrt(np.vecdot(weights, weights))[..., None]
    signs = _signs(weights, problem.runtime.result_eps)
    weights *= safe_ratio(signs, norms)
    rotations *= signs / problem.x_unit
    loadings *= signs * problem.x_unit * (safe_ratio(1.0, norms**2) if principal else 1)
    y_loadings *= signs * responses.unit.reshape(sets, 1, r)
    latent = Latent(
        problem.x_factor(),
        responses.as_measured(y_mean.ravel()),
        weights[:, :count],
        rotations[:, :count],
        loadings[:, :count],
        y_loadings[:, :count],
        lengths[:, :count] * problem.x_unit if has_gaps else None,
    )
    projection = None
    if q is not None:
        scores, q = (scores * signs)[:, :count], q[..., : count + 1] * problem.x_unit**2
        projection = scores.transpose(2, 0, 1), q.swapaxes(0, 1)
    squares = None if principal else np.maximum(squares, 0).astype(float) * problem.x_unit**2
    return WholeFit(latent, centre, solver.method, projection, squares)
