"""The numbers of a fitted model, in float64 on the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._engine.projection import residual_squares
from ..._ground.libraries import Array, to_host
from ..._ground.runtime import Runtime
from ..._ground.splits import Splits
from ..batch.fits import Fits
from ..batch.responses import Responses
from ..batch.solver import Solver
from ..new_rows import NewRows
from ..problem import Problem


def safe_ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where the bottom is."""
    return top / np.where(bottom != 0, bottom, np.inf)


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
        return scores.reshape(len(scores), -1, self.count)

    def path(self, scores: np.ndarray) -> np.ndarray:
        """Predictions (A + 1, m, G * r) from unit scores (m, G, A)."""
        gains = np.einsum("mga,gar->amgr", scores, self.y_loadings)
        gains = gains.reshape(self.count, len(scores), -1)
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


def _vectors(fits: Fits, principal: bool) -> tuple[Array, ...]:
    rotations = fits.rotations()
    weights = (
        rotations if principal else fits.form.to_variables(fits.space, fits.components.weights)
    )
    loadings = rotations if principal else fits.x_loadings()
    return weights, rotations, loadings, fits.components.y_loadings, fits.space.y_mean, fits.x_mean


def fit_latent(problem: Problem, count: int, quiet: bool = False) -> tuple[Latent, np.ndarray, str]:
    """The model of all rows, the centre of X in the table's units, and the form used."""
    table, responses = problem.table, Responses.of(problem)
    _, sets, r, _ = responses.values.shape
    weights, rotations, loadings = (np.empty((sets, count, table.p)) for _ in range(3))
    y_loadings, y_mean = np.empty((sets, count, r)), np.empty((sets, r))
    task = functools.partial(_vectors, principal=problem.is_principal)
    # The table is already scaled by the sd of all rows.
    with Solver(problem.but(scale=False), count, coefficients=True, quiet=quiet) as solver:
        for tile, values in solver.stream(task, Splits.all_rows(table.n), responses):
            for whole, part in zip((weights, rotations, loadings, y_loadings, y_mean), values):
                whole[tile.sets] = part[0]
            centre = values[-1][0, 0, 0]
    norms = np.linalg.norm(weights, axis=2, keepdims=True)
    # One sign rule: the largest weight of each component is positive. The first of near-equals
    # counts.
    largest = np.abs(weights) >= (1 - problem.runtime.eps**0.5) * np.abs(weights).max(
        axis=2, keepdims=True
    )
    signs = np.sign(np.take_along_axis(weights, np.argmax(largest, axis=2)[..., None], axis=2))
    weights *= safe_ratio(signs, norms)
    rotations *= signs / problem.x_unit
    loadings *= signs * problem.x_unit * (safe_ratio(1.0, norms**2) if problem.is_principal else 1)
    y_loadings *= signs * responses.unit.reshape(sets, 1, r)
    factor = to_host(table.factor).astype(float) if problem.scale else np.ones(table.p)
    latent = Latent(
        factor, y_mean.ravel() * responses.unit, weights, rotations, loadings, y_loadings
    )
    return latent, centre, solver.method
