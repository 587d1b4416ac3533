"""After the loop, on its stacks: which components are real, and how many digits the models have.

Four things cost digits, and each has an estimate:

- rounding X's cells, which no algorithm escapes. It moves a score t = X w by ``|dX| |w|``;
- squaring X, by ``Space.squaring_error``;
- one pass of Gram-Schmidt. What it missed is still in the last residual, where it is measured;
- blending several responses, once their weights are hardly longer than the first ones' errors.

A wrong score can only mispredict what was still unexplained. The constants below turn estimates
into bounds on the worst prediction's error; ``python -m bench.audit`` derives each of them.
"""

from typing import NamedTuple

from .._ground.libraries import Array, Namespace, device
from .linalg import epsilon
from .recurrence import Path, Rule
from .space import Space

# A score counts if it is this many times longer than its rounding error.
MARGIN = 4.0
# A model has converged when a component explains less than this many eps of each response's sd.
CONVERGED = 32.0
# The worst prediction's error over its estimate.
ROUNDING_GROWTH = 12.0
KERNEL_GROWTH = 128.0
GRAM_GROWTH = 16.0
ORTHOGONALITY_GROWTH = 64.0
BLENDING_GROWTH = 64.0


class Components(NamedTuple):
    """A path with its false components dropped. Their scores and weights may hold anything."""

    scores: Array  # (S, G, A, d)
    to_unit: Array  # (S, G, A, 1) makes them unit on the training rows; 0 if they are dropped
    y_loadings: Array  # (S, G, A, r) of the unit scores
    weight_squares: Array  # (S, G, A) or a number: the squared lengths of the weights
    weights: Array = None  # (S, G, A, .) as the rule gave them; finite
    rotations: Array = None  # (S, G, A, .) weights that give the unit scores from undeflated X


class Estimates(NamedTuple):
    """Errors of predictions over sd(y), before the constants. None where there is no such error."""

    rounding: Array  # (S, G, A)
    squaring: Array
    orthogonality: Array
    blending: Array
    solver: Array


class Audit(NamedTuple):
    components: Components
    doubt: Array  # (S, G, A) the rounding error of each score over its length
    estimates: Estimates
    error: Array  # (S,) the bound on each split's error over sd(y); NaN counts as too large
    ran_out: Array  # (S,) whether a model holds fewer components than were asked for


def _largest(xp: Namespace, by_response: Array) -> Array:
    return by_response[..., 0] if by_response.shape[-1] == 1 else xp.max(by_response, axis=-1)


def audit(space: Space, rule: Rule, path: Path, ranks: Array, provisional: bool) -> Audit:
    """``ranks`` (S, 1, 1) bounds each split's number of components, or is None if that is moot.

    Rounding X costs a plain refit as much, so it counts only if the result is ``provisional``:
    if it can be redone in wider floats.
    """
    xp, inverse_sizes, count = space.xp, path.inverse_sizes, path.inverse_sizes.shape[2]
    eps, tiny = epsilon(xp, inverse_sizes), float(xp.finfo(inverse_sizes.dtype).smallest_normal)
    to_unit = xp.sqrt(inverse_sizes)[..., None]  # NaN if cancellation made a length negative.
    y_loadings = path.covariances * to_unit
    y_squares = space.y_squares[:, :, None, :] + tiny
    shares = y_loadings * y_loadings / y_squares  # (S, G, A, r)
    lengths = rule.lengths(path)

    # Relative errors of the scores, (S, G, A). Weights X'u have a rounding error of their own,
    # which is all that is left of them once X's rank is used up. A score of zero is all error.
    of_weights = (space.x_noise * MARGIN**2) * lengths.responses
    doubt = xp.sqrt(((lengths.weights + of_weights) * space.x_noise + tiny) * inverse_sizes)
    rounding = squaring = blending = None
    if space.squared or provisional:
        unexplained = abs(shares + (1 - xp.cumulative_sum(shares, axis=2))) + eps
        at_stake = xp.sqrt(_largest(xp, unexplained))
        if provisional:
            rounding = xp.sqrt(space.x_noise / space.total * inverse_sizes * lengths.weights)
            rounding *= at_stake
        if lengths.rivals is not None:
            blending = space.x_noise / space.total * lengths.rivals / lengths.weights * at_stake
        if space.squared:
            residuals = rule.deflated(lengths, unexplained * y_squares)
            squaring = space.squaring_error(path.scores, inverse_sizes, residuals)
            doubt = doubt + squaring * MARGIN
            squaring = rule.error(squaring) * at_stake
    real = doubt < 1 / MARGIN  # NaN is not.
    within_rank = None
    if ranks is not None:
        within_rank = xp.arange(count, dtype=ranks.dtype, device=device(ranks)) < ranks
        real = real & within_rank

    # Everything after the first component that is false, or explains nothing, is dropped.
    stops = false = ~real
    if rule.supervised:
        stops = stops | (_largest(xp, shares) < (CONVERGED * eps) ** 2)
    stops = xp.astype(stops, inverse_sizes.dtype)
    stopped = xp.cumulative_sum(stops, axis=2)
    alive = stopped == 0
    missing = (stopped == stops) & false  # The first stop, unless the model had converged.
    if rule.supervised:
        missing = missing & (_largest(xp, space.y_squares) > 0)[..., None]
    ran_out = missing if within_rank is None else missing | ~within_rank
    if within_rank is not None:
        missing = missing & within_rank

    orthogonality = None if path.passes > 1 else _orthogonality(xp, path, to_unit, y_squares)
    estimates = Estimates(rounding, squaring, orthogonality, blending, rule.solver_error())
    if path.passes > 1 and not (space.squared or provisional):
        # Rounding can have hidden no component here. But a failed solver gives no sign but NaN.
        missing = missing & xp.isnan(inverse_sizes)
    bound = _bound(estimates, space.by_rows)
    error = xp.where(alive, 0 * stops if bound is None else bound, 0.0)
    error = xp.max(xp.where(missing, xp.inf, error), axis=(1, 2))
    if (of_scaling := space.scaling_error()) is not None:
        error = error + of_scaling

    alive = alive[..., None]
    to_unit, weights, rotations = xp.where(alive, to_unit, 0.0), path.weights, None
    if weights is not None and not space.by_rows:  # Only there can a false one have overflowed.
        weights = xp.where(alive, weights, 0.0)
    if path.rotations is not None:
        rotations = xp.where(alive, path.rotations * to_unit, 0.0)
    y_loadings = xp.where(alive, y_loadings, 0.0)
    found = Components(path.scores, to_unit, y_loadings, lengths.weights, weights, rotations)
    return Audit(found, doubt, estimates, error, xp.any(ran_out, axis=(1, 2)))


def _orthogonality(xp: Namespace, path: Path, to_unit: Array, y_squares: Array) -> Array:
    """The share of each response's sd that each score could still explain, (S, G, A)."""
    left = (path.scores @ path.residual.mT) * to_unit
    return xp.sqrt(_largest(xp, left * left / y_squares))


def _bound(estimates: Estimates, by_rows: bool) -> Array:
    squaring = KERNEL_GROWTH if by_rows else GRAM_GROWTH
    growths = (ROUNDING_GROWTH, squaring, ORTHOGONALITY_GROWTH, BLENDING_GROWTH, 1.0)
    terms = [own * growth for own, growth in zip(estimates, growths) if own is not None]
    return sum(terms[1:], terms[0]) if terms else None
