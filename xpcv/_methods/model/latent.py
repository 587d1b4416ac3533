"""The numbers of a fitted model, in float64 on the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._batch.fits import Fits
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._engine.projection import residual_squares
from ..._ground.libraries import Array
from ..._ground.runtime import Runtime
from ..._ground.splits import Splits
from ..._ground.storage import stored_part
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

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    @property
    def lengths(self) -> np.ndarray:
        """(G, A) of the scores that unit weights give, as in NIPALS."""
        return np.vecdot(self.loadings, self.weights)

    def coef(self, count: int) -> np.ndarray:
        """(G * r, p) for X in raw units."""
        coef = self.y_loadings[:, :count].mT @ self.rotations[:, :count]
        return coef.reshape(len(self.y_mean), -1) * self.x_factor

    def scores(self, new: NewRows) -> np.ndarray:
        """Unit scores (m, G, A)."""
        scores = new.times(self.rotations.reshape(-1, len(self.x_factor)) * self.x_factor)
        return scores.reshape(len(scores), len(self.weights), self.count)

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
        rotations = runtime.array(self.rotations[:, :count])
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


def _vectors(fits: Fits, principal: bool) -> tuple[Array, ...]:
    form, space, found, scores = fits.form, fits.space, fits.components, fits.unit_scores()
    if principal:
        rotations, x_mean = form.in_variables(space, (found.rotations,), None)
        weights = loadings = rotations
    else:
        both = (found.weights, found.rotations)
        weights, rotations, loadings, x_mean = form.in_variables(space, both, scores)
    vectors = (x_mean, weights, rotations, loadings, found.y_loadings, space.y_mean)
    q = form.residuals_of_all_rows(space, scores)
    return vectors if q is None else (*vectors, scores, q)


def fit_latent(problem: Problem, count: int, quiet: bool = False) -> WholeFit:
    """The model of all rows."""
    table, responses = problem.table, Responses.of(problem)
    _, sets, r, _ = responses.values.shape
    wanted, count = count, max(count, 1)
    weights, rotations, loadings = (np.empty((sets, count, table.p)) for _ in range(3))
    y_loadings, y_mean = np.empty((sets, count, r)), np.empty((sets, r))
    scores, q = np.empty((sets, count, table.n)), np.empty((sets, table.n, count + 1))
    wholes, projected = (weights, rotations, loadings, y_loadings, y_mean, scores, q), True
    task = functools.partial(_vectors, principal=problem.kind.principal)
    # The table is already scaled by the sd of all rows.
    with Solver(problem.but(scale=False), wanted, coefficients=True, quiet=quiet) as solver:
        for tile, (x_mean, *values) in solver.stream(task, Splits.all_rows(table.n), responses):
            for whole, part in zip(wholes, values):
                whole[tile.sets] = part[0]
            centre, projected = x_mean[0, 0, 0].copy(), projected and len(values) == len(wholes)
    norms, sizes = np.sqrt(np.vecdot(weights, weights))[..., None], np.abs(weights)
    # One sign rule: the largest weight of each component is positive. The first of near-equals
    # counts.
    largest = sizes >= (1 - problem.runtime.eps**0.5) * sizes.max(axis=2, keepdims=True)
    signs = np.sign(np.take_along_axis(weights, np.argmax(largest, axis=2)[..., None], axis=2))
    weights *= safe_ratio(signs, norms)
    rotations *= signs / problem.x_unit
    loadings *= (
        signs * problem.x_unit * (safe_ratio(1.0, norms**2) if problem.kind.principal else 1)
    )
    y_loadings *= signs * responses.unit.reshape(sets, 1, r)
    latent = Latent(
        problem.x_factor(),
        y_mean.ravel() * responses.unit,
        *(own[:, :wanted] for own in (weights, rotations, loadings, y_loadings)),
    )
    projection = None
    if projected:
        scores, q = (scores * signs)[:, :wanted], q[..., : wanted + 1] * problem.x_unit**2
        projection = scores.transpose(2, 0, 1), q.swapaxes(0, 1)
    return WholeFit(latent, centre, solver.method, projection)
