"""Multiway PLS."""

from collections.abc import Callable
from typing import Any

from ..._ground.libraries import Array, Namespace
from ..linalg import leading_vector, zeros
from ..rank_one import outer, rank_one
from ..recurrence import Extraction, Lengths, Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Kind, Settings


class MultiwayPLS(Kind):
    name = "npls"
    multiway = True
    crosses_responses = True
    needs_variables = True
    has_pv_set = False

    def rule(self, space: Space, settings: Settings) -> Rule:
        return Multilinear(space, settings.scale_y, settings.modes, settings.effort)

    def products(self, responses: int) -> int:
        return responses + (responses > 1)

    def needs_float64(self, responses: int, is_steep: Callable[[], bool]) -> bool:
        return is_steep()  # X'Y's rounding errors lie along earlier loadings; its weights' do not.

    def efforts(self, modes: tuple[int, ...], responses: int) -> tuple[int, ...]:
        """Sweeps. The weights of two modes have a closed form."""
        return (24, 150, 1500) if len(modes) + (responses > 1) > 2 else (0,)

    def score_mixing(self, xp: Namespace, weights: Array, loadings: Array) -> Array:
        """X is not deflated, so the scores are X times the weights."""
        return xp.triu(loadings @ weights.mT)

    def attributes(self, xp: Namespace, weights: Array, modes: tuple[int, ...]) -> dict[str, Any]:
        """Each mode's largest weight is positive, and so is that of their outer product."""
        if not weights.shape[1]:
            return {"mode_weights": tuple(zeros(xp, weights, size, 0) for size in modes)}
        vectors = rank_one(xp, xp.reshape(weights, (weights.shape[1], *modes)), sweeps=1)[0]
        signs = [
            xp.sign(xp.take_along_axis(v, xp.argmax(xp.abs(v), axis=1, keepdims=True), axis=1))
            for v in vectors[:-1]
        ]
        # Where weights tie in size, the last mode takes whichever sign gives back the product.
        signs.append(xp.prod(xp.stack(signs), axis=0))
        exists = xp.astype(xp.any(weights[0, ...] != 0, axis=1, keepdims=True), weights.dtype)
        return {"mode_weights": tuple((v * sign * exists).T for v, sign in zip(vectors, signs))}


class Multilinear(Rule):
    """N-PLS (Bro 1996): PLS weights held to an outer product of one vector per mode."""

    def __init__(self, space: Space, scale_y: bool, modes: tuple[int, ...], sweeps: int) -> None:
        self.space, self.modes, self.sweeps = space, modes, sweeps
        several = space.residual.shape[2] > 1
        self.y_factor = space.y_inverse_sd()[..., None] if scale_y and several else None
        self.residual_cross = space.y_cross() if several else None
        self.changes: list[Array] = []  # (S, G) for each component, in its last sweep

    def _start(self) -> Array:
        """The first principal axis of the response residuals. The sweeps can end in a local
        optimum; starting where the N-way Toolbox starts leads to the one it finds."""
        cross = self.residual_cross
        if self.y_factor is not None:
            cross = cross * self.y_factor * self.y_factor.mT
        return leading_vector(self.space.xp, cross)

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        xp, w = self.space.xp, self.space.weights(residual)
        if self.y_factor is not None:
            w = w * self.y_factor
        *batch, responses, p = w.shape
        modes, start = self.modes, None
        if responses > 1:
            modes, start = (responses, *modes), xp.reshape(self._start(), (-1, responses))
        vectors, change = rank_one(xp, xp.reshape(w, (-1, *modes)), self.sweeps, start)
        self.changes.append(xp.reshape(change, tuple(batch)))
        direction = xp.reshape(outer(xp, vectors[-len(self.modes) :]), (*batch, 1, p))
        # With no covariance left there is no direction either.
        return xp.where(xp.any(w != 0, axis=(2, 3), keepdims=True), direction, 0.0)

    def follow(self, covariance: Array, step: Array, dual: Array) -> None:
        if self.residual_cross is not None:
            self.residual_cross = self.residual_cross + step * covariance[:, :, None, :]

    def lengths(self, extraction: Extraction) -> Lengths:
        return Lengths(1.0, 0.0)

    def solver_error(self) -> Array:
        # The sweeps converge linearly, so more is left to go than the last one moved.
        return 10 * self.space.xp.stack(self.changes, axis=-1)
