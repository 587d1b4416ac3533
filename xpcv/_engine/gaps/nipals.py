"""NIPALS over the observed cells, as ropls fits it: every product with X becomes a slope."""

from collections.abc import Callable
from typing import NamedTuple

from ..._ground.libraries import Array, Namespace, device
from ..audit import CONVERGED, MARGIN
from ..kinds import Settings
from ..linalg import epsilon, leading_blend, reciprocal, unit
from .space import GappySpace

_MOST_CYCLES = 400
_NEAR = 1e-3
_LONGEST_STEP = 1e4  # of an extrapolation, in plain steps


class GappyExtraction(NamedTuple):
    """Scores have unit length on the training rows, but are neither orthogonal nor quite centred.
    Components that a model does not hold are zero."""

    weights: Array  # (S, G, A, p) of unit length
    rotations: Array  # (S, G, A, p) with the weights' span at every count
    loadings: Array  # (S, G, A, p)
    scores: Array  # (S, G, A, n)
    y_loadings: Array  # (S, G, A, r)
    lengths: Array  # (S, G, A) of the scores of the unit weights
    error: Array  # (S,) that iterations left
    ran_out: Array  # (S,)


def _limit(
    xp: Namespace,
    step: Callable[[Array], Array],
    start: Array,
    settings: Settings,
    enough: float = 0.0,
) -> tuple[Array, Array]:
    """The fixed point of unit vectors (S, G, 1, k), and how far from it each may still be.

    Plain steps crawl where two components are alike, so every second one is extrapolated
    (Varadhan & Roland 2008). That is still repelled by the lesser components.
    """
    enough, x = max(enough, epsilon(xp, start) ** 0.7), start
    distance = 1 + 0 * x[..., :1]
    for _ in range(_MOST_CYCLES if settings.all_settled else 2):
        first = step(x)
        move = first - x
        bend = step(first) - first - move
        size = xp.sqrt(xp.vecdot(move, move))[..., None]
        length = size * reciprocal(xp, xp.sqrt(xp.vecdot(bend, bend)))[..., None]
        length = xp.where(length > 1, xp.where(length < _LONGEST_STEP, length, _LONGEST_STEP), 1.0)
        moving = distance > 0
        distance = xp.where(moving & (size * length > enough), size * length, 0.0)
        x = xp.where(moving, step(unit(xp, x + length * (2 * move + length * bend))), x)
        if settings.all_settled is not None and settings.all_settled(distance == 0):
            break
    return x, distance[..., 0]


def _principal_weights(space: GappySpace, settings: Settings, a: int) -> tuple[Array, Array]:
    xp, n = space.xp, space.W.shape[3]

    def step(w: Array) -> Array:
        return unit(xp, space.loading(space.score(w)))

    def step_with_means(w: Array) -> Array:
        return unit(xp, space.weights(space.metric(space.product(w)[0])))

    # With gaps there can be several limits, and in some a few rows' scores run away. So it starts
    # from the component with means in the gaps, and that from no special direction.
    rows = xp.arange(1, n + 1, dtype=space.W.dtype, device=device(space.W))
    start = space.weights(space.metric(xp.sin(rows * rows * (0.5 + a))))
    start = _limit(xp, step_with_means, unit(xp, start), settings, _NEAR)[0]
    return _limit(xp, step, start, settings)


def _blended_weights(
    space: GappySpace, settings: Settings, residual: Array, cross: Array
) -> tuple[Array, Array]:
    """From the responses' ``residual`` (S, G, r, n) and its product with X, ``cross``."""
    xp = space.xp

    def weights_of(blend: Array | None) -> Array:
        u, product = (residual, cross) if blend is None else (blend @ residual, blend @ cross)
        return unit(xp, product * reciprocal(xp, space.over_rows(space.metric(u) * u)))

    def step(blend: Array) -> Array:
        return unit(xp, space.metric(space.score(weights_of(blend))) @ residual.mT)

    if residual.shape[2] == 1:
        return weights_of(None), None
    blend, distance = _limit(xp, step, leading_blend(xp, cross), settings)
    return weights_of(blend), distance


def nipals(
    space: GappySpace, settings: Settings, supervised: bool, ranks: Array
) -> GappyExtraction:
    """``ranks`` (S, 1, 1) bounds each split's number of components, or is None if that is moot."""
    xp, eps, residual = space.xp, space.eps, space.deviations + 0 * space.W
    driving = residual.shape[2]
    if driving == 2 and settings.one_hot and space.center:
        driving = 1  # The responses of two classes are each other's negative.
    y_factor = space.y_inverse_sd()[..., None] if settings.scale_y and driving > 1 else 1.0
    cross: Array = space.weights(space.metric(residual[:, :, :driving, :])) if supervised else None
    alive = space.T[..., :1] > 0  # (S, G, 1, 1)
    by_component: list[tuple[Array, ...]] = []
    error, ran_out = 0 * space.T[..., 0], ~alive
    # Rotations that are nearly dual to the loadings suit the normal equations. But they can be so
    # nearly parallel that they lose their span, so a refit and a model that is kept have others.
    orthonormal = settings.refit or settings.keeps_weights
    for a in range(settings.components):
        if supervised:
            scaled = residual[:, :, :driving, :] * y_factor
            w, distance = _blended_weights(space, settings, scaled, cross * y_factor)
        else:
            w, distance = _principal_weights(space, settings, a)
        t = space.score(w)
        dual = space.metric(t)
        size = xp.vecdot(t, dual)[..., None]
        is_real = size > (16 * MARGIN) ** 2 * space.x_noise[..., None]
        is_real = is_real if ranks is None else is_real & (ranks[..., None] > a)
        covariance = dual @ residual.mT  # (S, G, 1, r)
        explains = covariance**2 > (CONVERGED * eps) ** 2 * size * space.y_squares[:, :, None, :]
        ran_out = ran_out | (alive & ~is_real)
        alive = alive & is_real
        if supervised:
            alive = alive & xp.any(explains, axis=3, keepdims=True)
        if distance is not None:
            error = xp.maximum(error, xp.where(alive[..., 0], distance, 0.0))

        to_unit = xp.sqrt(reciprocal(xp, size, alive))
        t, dual, y_loading = t * to_unit, dual * to_unit, covariance * to_unit
        product = space.weights(dual)
        residual = residual - y_loading.mT * t
        sums = space.over_rows(xp.concat([t, residual[:, :, :driving, :]], axis=2) * dual)
        loading = product * reciprocal(xp, sums[:, :, :1, :])
        space.deflate(t, loading)
        if supervised and settings.refit:
            cross = space.weights(space.metric(residual[:, :, :driving, :]))
        elif supervised:  # That spares a product with each earlier component.
            cross = cross - y_loading[..., :driving].mT * product - sums[:, :, 1:, :] * loading
        rotation = w = xp.where(alive, w, 0.0)
        if by_component:
            earlier = xp.concat([component[1] for component in by_component], axis=2)
            if orthonormal:
                for _ in range(2):  # The first pass may cancel most of it.
                    rotation = rotation - (rotation @ earlier.mT) @ earlier
            else:
                rotation = w - (w @ space.P[:, :, 1:-1, :].mT) @ earlier
        rotation = unit(xp, rotation) if orthonormal else rotation * to_unit
        by_component.append((w, rotation, y_loading, size * to_unit))

    weights, rotations, y_loadings, lengths = (
        xp.concat(stacks, axis=2) for stacks in zip(*by_component)
    )
    loadings, scores = space.P[:, :, 1:, :], space.T[:, :, 1:, :]
    error, ran_out = xp.max(error, axis=(1, 2)), xp.any(ran_out, axis=(1, 2, 3))
    return GappyExtraction(
        weights, rotations, loadings, scores, y_loadings, lengths[..., 0], error, ran_out
    )
