"""What a model says of the last of its rows, which has no weight and only rides along."""

from typing import NamedTuple

from .._ground.libraries import Array
from .audit import Components
from .linalg import identity
from .sample_space import SampleSpace


class Rider(NamedTuple):
    predictions: Array  # (S, A + 1, r)
    residuals: Array  # (S, A) or (S, 1) squared, in X: after each count, or after the last
    coefficients: Array  # (S, A) their squared length at each count, if the weights were kept


def rider(space: SampleSpace, components: Components) -> Rider:
    xp, to_unit, y_loadings = space.xp, components.to_unit, components.y_loadings
    scores = xp.where(to_unit > 0, components.scores * to_unit, 0.0)  # (S, 1, A, n)
    last, n = scores[..., -1:], scores.shape[3]
    gains = xp.cumulative_sum(last * y_loadings, axis=2, include_initial=True)

    def squares(weights: Array) -> Array:
        return xp.abs(xp.linalg.diagonal(space.weight_products(weights, weights)))[:, 0, :]

    # The model's fit to that row is a blend of the others.
    keeps_weights, coefficients = components.weights is not None, None
    shares = xp.cumulative_sum(last * scores, axis=2) if keeps_weights else last.mT @ scores
    blend = space.W * (shares + 1 / space.total[..., None])
    residuals = squares(space.weights(identity(xp, scores, n)[-1:, :] - blend))
    if keeps_weights:
        by_count = xp.tril(0 * last + y_loadings.mT[:, 0, :, None, :])  # (S, r, A, A)
        gram = space.weight_products(*[components.rotations] * 2)
        coefficients = xp.abs(xp.sum(xp.vecdot(by_count @ gram, by_count), axis=1))
    return Rider((gains + space.y_mean[:, :, None, :])[:, 0, ...], residuals, coefficients)
