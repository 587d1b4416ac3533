"""After the loop, on its stacks: which components are real, and how many digits the models have.

Six things cost digits, and each has an estimate:

- rounding X's cells, which no algorithm escapes. It moves a score t = X w by ``|dX| |w|``;
- a large direction of X with which y is hardly correlated. PLS takes it late, and just when goes
  by the last digits of that correlation;
- squaring X, by ``Space.squaring_error``;
- one pass of Gram-Schmidt. What it missed is still in the last residual, where it is measured;
- blending several responses, once their weights are hardly longer than the first ones' errors;
- the drift of their products with X, which are deflated and not made anew. Where X is squared,
  that estimate holds it.

A wrong score can only mispredict what was still unexplained, but more so for a held-out row that
lies far out. The constants below turn estimates into bounds on the worst prediction's error;
``python -m bench.audit`` derives them, but for those about far rows, which the sweeps of
``tests/mishaps.py`` hold.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._ground.libraries import Array, Namespace, device
from .recurrence import Extraction, Rule
from .space import Space

# A score counts if it is this many times longer than its rounding error.
MARGIN = 4.0
# A model has converged when a component explains less than this many eps of each response's sd.
CONVERGED = 32.0
# The worst prediction's error over its estimate.
ROUNDING_GROWTH = 12.0
LATENESS_GROWTH = 24.0
KERNEL_GROWTH = 128.0
GRAM_GROWTH = 16.0
ORTHOGONALITY_GROWTH = 64.0
BLENDING_GROWTH = 64.0
DRIFT_GROWTH = 32.0
# Those allow for a held-out row whose scores are so many sds from the mean.
USUAL_REACH = 8.0
# Peeling leaves X'X an error of about so many eps. Much more means a large row that the sketch did
# not meet, beside which the sums over all other rows lose up to so many times the usual.
PEELED_ERROR, LARGE_ROW_GROWTH = 100.0, 64.0


class Components(NamedTuple):
    """With the false ones dropped, whose scores and weights may hold anything."""

    scores: Array  # (S, G, A, d)
    to_unit: Array  # (S, G, A, 1) makes them unit on the training rows; 0 if they are dropped
    y_loadings: Array  # (S, G, A, r) of the unit scores
    weight_squares: Array  # (S, G, A) or a number: the squared lengths of the weights
    weights: Array = None  # (S, G, A, .) as the rule gave them; finite
    mixing: Array = None  # (S, G, A, A) that makes ``rotations`` of them

    @property
    def rotations(self) -> Array:
        """(S, G, A, .) weights that give the unit scores from undeflated X."""
        return self.mixing @ self.weights


class Estimates(NamedTuple):
    """Errors of predictions over sd(y), before the constants. None where there is no such error."""

    rounding: Array  # (S, G, A)
    lateness: Array
    squaring: Array
    orthogonality: Array
    blending: Array
    drift: Array
    solver: Array


@dataclass
class Audit:
    components: Components
    doubt: Array  # (S, G, A) the rounding error of each score over its length
    estimates: Estimates
    error: Array  # (S,) the bound on each split's error over sd(y); NaN counts as too large
    ran_out: Array  # (S,) whether a model holds fewer components than were asked for


@dataclass
class Judged:
    """Each component judged by itself, with none dropped yet."""

    components: Components
    doubt: Array
    estimates: Estimates
    errors: Array  # (S, G, A) bounds
    clear: Array  # (S, G, A) whether a score is more than its rounding error
    useful: Array  # and also has not overflowed, and explains something
    may_hide: Array  # whether a false one may hide a real one: (S, G, A), or None for all


def _largest(xp: Namespace, by_response: Array) -> Array:
    return by_response[..., 0] if by_response.shape[-1] == 1 else xp.max(by_response, axis=-1)


def judge(space: Space, rule: Rule, extraction: Extraction, provisional: bool) -> Judged:
    """Rounding X costs a plain refit as much, so it counts only if the result is ``provisional``:
    if it can be redone in wider floats."""
    xp, inverse_sizes = space.xp, extraction.inverse_sizes
    eps, tiny = space.eps, space.tiny
    to_unit = xp.sqrt(inverse_sizes)[..., None]  # NaN if cancellation made a length negative.
    y_loadings = extraction.covariances * to_unit
    y_squares = space.y_squares[:, :, None, :] + tiny
    shares = y_loadings * y_loadings / y_squares  # (S, G, A, r)
    lengths = rule.lengths(extraction)

    # Relative errors of the scores, (S, G, A). Weights X'u have a rounding error of their own,
    # which is all that is left of them once X's rank is used up. A score of zero is all error.
    of_weights = (space.x_noise * MARGIN**2) * lengths.responses
    doubt = xp.sqrt(((lengths.weights + of_weights) * space.x_noise + tiny) * inverse_sizes)
    rounding = lateness = squaring = blending = drift = stale = None
    if lengths.rivals is not None:  # The first weights' squared error, over these ones' square.
        stale = space.x_noise / space.total * lengths.rivals / lengths.weights
        if not space.squared:  # It turns the blend towards others that would explain about as much.
            drift = xp.sqrt(stale * _largest(xp, shares))
    if space.squared or provisional:
        unexplained = abs(shares + (1 - xp.cumulative_sum(shares, axis=2))) + eps
        at_stake = xp.sqrt(_largest(xp, unexplained))
        if provisional:
            rounding = xp.sqrt(space.x_noise / space.total * inverse_sizes * lengths.weights)
            rounding = rule.error(rounding) * at_stake
            if extraction.ahead is not None:
                lateness = rounding * _late_growth(space, extraction, lengths.weights)
        if stale is not None:
            blending = stale * at_stake
        if space.squared:
            residuals = rule.deflated(lengths, unexplained * y_squares)
            squaring = space.squaring_error(extraction.scores, inverse_sizes, residuals)
            doubt = doubt + squaring * MARGIN
            if not space.by_rows:
                growth = 1 + squaring / (PEELED_ERROR * eps)
                squaring = squaring * xp.where(growth > LARGE_ROW_GROWTH, LARGE_ROW_GROWTH, growth)
            squaring = rule.error(squaring) * at_stake
    orthogonality = (
        None if extraction.passes > 1 else _orthogonality(xp, extraction, to_unit, y_squares)
    )
    solver = rule.solver_error()
    estimates = Estimates(rounding, lateness, squaring, orthogonality, blending, drift, solver)

    clear = doubt < 1 / MARGIN  # NaN is not.
    if rule.supervised:
        useful = clear & (_largest(xp, shares) >= (CONVERGED * eps) ** 2)
    else:
        useful = clear & (inverse_sizes > 0.0)
    bound = _bound(estimates, space.by_rows)
    errors = xp.zeros_like(doubt) if bound is None else bound
    if provisional and (is_far := space.holds_out_far_row()) is not None:
        errors = xp.where(is_far, xp.inf, errors)
    may_hide = None
    if extraction.passes > 1 and not (space.squared or provisional):
        # Rounding can have hidden no component here. But a failed solver or an overflow can.
        may_hide = ~(inverse_sizes > 0)
    mixing = None if extraction.mixing is None else extraction.mixing * to_unit
    components = Components(
        extraction.scores, to_unit, y_loadings, lengths.weights, extraction.weights, mixing
    )
    return Judged(components, doubt, estimates, errors, clear, useful, may_hide)


def prune(space: Space, rule: Rule, judged: Judged, ranks: Array) -> Audit:
    """``ranks`` (S, 1, 1) bounds each split's number of components, or is None if that is moot."""
    xp, real = space.xp, judged.clear & (judged.components.to_unit[..., 0] > 0.0)
    alive, missing, ran_out = _ends(space, rule, real, judged.useful, ranks)
    if judged.may_hide is not None:
        missing = missing & judged.may_hide
    errors = xp.where(missing, xp.inf, xp.where(alive, judged.errors, 0.0))
    error = xp.max(errors, axis=(1, 2))
    if (of_scaling := space.scaling_error()) is not None:
        error = error + of_scaling
    components = _masked(space, judged.components, alive[..., None])
    return Audit(components, judged.doubt, judged.estimates, error, ran_out)


def reach(space: Space, held_out: Array) -> Array:
    """(S,) how many times the error bound grows for rows with these unit scores (S, G, A, m)."""
    xp, axes = space.xp, (1, 2, 3)
    furthest = xp.maximum(xp.max(held_out, axis=axes), -xp.min(held_out, axis=axes))
    growth = furthest * xp.sqrt(space.total[:, 0, 0]) / USUAL_REACH
    return xp.where(growth < 1, 1.0, growth)


def _ends(
    space: Space, rule: Rule, real: Array, useful: Array, ranks: Array
) -> tuple[Array, Array, Array]:
    """A model ends at its first component that is false, or explains nothing. Gives those before it
    (S, G, A), the false ones that end a model within its rank, and the splits that ran out (S,)."""
    xp, within_rank = space.xp, None
    if ranks is not None:
        within_rank = xp.arange(real.shape[2], dtype=ranks.dtype, device=device(ranks)) < ranks
        useful = useful & within_rank
    stops = xp.astype(~useful, space.total.dtype)
    stopped = xp.cumulative_sum(stops, axis=2)
    ran_out = missing = (stopped == stops) & ~real
    if rule.supervised:
        ran_out = missing = missing & (_largest(xp, space.y_squares) > 0)[..., None]
    if within_rank is not None:
        missing, ran_out = missing & within_rank, missing | ~within_rank
    return stopped == 0, missing, xp.any(ran_out, axis=(1, 2))


def _masked(space: Space, components: Components, alive: Array) -> Components:
    def mask(x: Array) -> Array:
        return None if x is None else space.xp.where(alive, x, 0.0)

    scores, to_unit, y_loadings, squares, weights, mixing = components
    if not space.by_rows:  # Only there can a false one have overflowed.
        weights = mask(weights)
    return Components(scores, mask(to_unit), mask(y_loadings), squares, weights, mask(mixing))


def _orthogonality(
    xp: Namespace, extraction: Extraction, to_unit: Array, y_squares: Array
) -> Array:
    """The share of each response's sd that each score could still explain, (S, G, A)."""
    left = (extraction.scores @ extraction.residual.mT) * to_unit
    return xp.sqrt(_largest(xp, left * left / y_squares))


def _late_growth(space: Space, extraction: Extraction, weight_squares: Array) -> Array:
    """How many times the rounding error of each component (S, G, A) is added to it, because the
    next weights lie along a larger direction of X than earlier ones did.

    Deflating by a component of variance v multiplies the residual's part along a direction of
    variance L, which no score holds yet, by about 1 - L / v. So it does to that part's error.
    """
    xp, ahead = space.xp, extraction.ahead
    assert ahead is not None
    weights = xp.concat([weight_squares, ahead.weights], axis=2) + space.tiny
    variances = xp.concat([1 / extraction.inverse_sizes, ahead.score], axis=2) / weights
    own = variances[..., :-1]
    # X's variance along the next weights before it was deflated, as in Lanczos's recurrence.
    coming = variances[..., 1:] + own * (weights[..., 1:] / weights[..., :-1])
    ratios = xp.tril(coming[..., None] / own[..., None, :])  # (S, G, A, A) over each earlier one
    growth = xp.prod(xp.where(ratios > 2, ratios - 1, 1.0), axis=3)
    growth *= xp.sqrt(own / coming)  # Rounding turns a larger direction less.
    return xp.where((coming > own) & (growth > 1), growth - 1, 0.0)


def _bound(estimates: Estimates, by_rows: bool) -> Array:
    bound = None
    growths = Estimates(
        rounding=ROUNDING_GROWTH,
        lateness=LATENESS_GROWTH,
        squaring=KERNEL_GROWTH if by_rows else GRAM_GROWTH,
        orthogonality=ORTHOGONALITY_GROWTH,
        blending=BLENDING_GROWTH,
        drift=DRIFT_GROWTH,
        solver=1.0,
    )
    for estimate, growth in zip(estimates, growths):
        if estimate is not None:
            bound = estimate * growth if bound is None else bound + estimate * growth
    return bound
