"""The one recurrence behind every model: extract a component for the whole batch, and repeat.

It is PKPLS (Liland et al. 2020) with an inner product in place of indexing. For each component:

1. a rule picks variable weights w from the response residual;
2. the space turns w into a score t, for training and held-out rows alike;
3. t is orthogonalised against the earlier scores in the training rows' inner product;
4. the residual loses its projection on t.

Held-out entries ride along in step 3, so no coefficients are needed to predict them.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import array_api_extra as xpx
from array_api_compat import device

from .._ground.libraries import Array, Namespace
from .linalg import epsilon, reciprocal, zeros


@dataclass(frozen=True)
class Axes:
    """Principal directions. There are fewer than were asked for if the space is too small."""

    weights: Array  # (S, 1, A, .)
    magnification: Array = None  # (S, 1, A) of the space's rounding error, by close eigenvalues
    error: Array = None  # (S, 1, A) left by an iterative solver


class Space(abc.ABC):
    """Where scores live: a value per row, or coefficients of the variables."""

    xp: Namespace
    residual: Array  # (S, G, r, d) such that vecdot(residual, t) is a training covariance
    y_mean: Array  # (S, G, r), zero if not centring
    y_squares: Array  # (S, G, r) training sums of squares about y_mean
    total: Array  # (S, 1, 1) training weight
    inverse_sd: Array = None  # (S, 1, 1, p) if X is scaled within folds
    constant: Array = None  # (S, 1, 1, d) the unit constant score, if scores must be centred
    passes = 1  # of Gram-Schmidt; a second keeps digits when the first cancels most of t
    costly_metric = False  # whether storing the metric of each score beats applying it again
    errors_spread = False  # whether a wrong score that explains nothing can spoil later ones
    squared = True  # whether the space is built on products of X with itself

    @abc.abstractmethod
    def weights(self, residual: Array) -> Array:
        """X' times the residual, in the space's own coordinates for variables."""

    @abc.abstractmethod
    def score(self, w: Array) -> Array:
        """X times w."""

    @abc.abstractmethod
    def metric(self, t: Array) -> Array:
        """g such that vecdot(g, u) is the training inner product of t and u."""

    @abc.abstractmethod
    def floor(self, w: Array, t: Array) -> Array:
        """(S, G, 1) squared length below which the new score t is only rounding error."""

    @abc.abstractmethod
    def error(self, doubt: Array, unexplained: Array) -> Array:
        """Estimated error of predictions over sd(y), from ``floor / length**2`` of a score and
        the share of y's sum of squares that was left before it."""

    @abc.abstractmethod
    def y_cross(self) -> Array:
        """(S, G, r, r) training cross-products of the responses about y_mean."""

    @abc.abstractmethod
    def y_inverse_sd(self) -> Array:
        """(S, G, r), 0 for a constant response."""

    @abc.abstractmethod
    def principal(self, count: int) -> Axes:
        """The leading principal directions of each split's training rows."""

    def weight_gram(self, w: Array) -> Array:
        return w @ w.mT


class Step(NamedTuple):
    """What a rule may go by."""

    residual: Array
    y_loadings: list[Array]  # (S, G, r) of each earlier component
    deflate: Callable[[Array], Array]  # Removes the earlier scores from a score.


class Rule(abc.ABC):
    """How a model picks the weights of its next component."""

    supervised = True

    @abc.abstractmethod
    def __call__(self, step: Step) -> Array:
        """w (S, G, 1, .)"""

    def error(self, of_space: Array) -> Array:
        """The error of each component (S, G, A), given the space's own."""
        return of_space


@dataclass(frozen=True)
class Components:
    scores: Array  # (S, G, A, d)
    to_unit: Array  # (S, G, A, 1) makes them unit on the training rows, or zero if they are noise
    y_loadings: Array  # (S, G, A, r) of the unit scores
    doubt: Array  # (S, G, A) floor / length**2, or 0 where the score is zero
    alive: Array  # (S, G, A)
    weights: Array = None  # (S, G, A, .) as the rule gave them
    rotations: Array = None  # (S, G, A, .) weights that give the unit scores from undeflated X


class _Stack:
    """Room for a vector (S, G, 1, d) per component, seen as (S, G, components, d)."""

    def __init__(self, xp: Namespace, size: int, fixed_shapes: bool) -> None:
        self.xp, self.size, self.fixed_shapes = xp, size, fixed_shapes
        self.filled = 0
        self.whole: Array = None

    def append(self, vector: Array) -> None:
        xp = self.xp
        if self.whole is None:
            splits, sets, _, width = vector.shape
            if self.fixed_shapes:
                self.whole = zeros(xp, vector, splits, sets, self.size, width)
            else:  # Stored component first, each write is one contiguous block.
                shape = (self.size, splits, sets, width)
                store = xp.empty(shape, dtype=vector.dtype, device=device(vector))
                self.whole = xp.permute_dims(store, (1, 2, 0, 3))
        slot = (..., slice(self.filled, self.filled + 1), slice(None))
        if self.fixed_shapes:  # JAX's arrays cannot be written to.
            self.whole = xpx.at(self.whole, slot).set(vector, xp=xp)
        else:
            self.whole[slot] = vector
        self.filled += 1

    def known(self) -> Array:
        return self.whole if self.fixed_shapes else self.whole[..., : self.filled, :]


def extract(
    space: Space,
    rule: Rule,
    count: int,
    ranks: Array,
    keep_weights: bool = False,
    fixed_shapes: bool = False,
) -> Components:
    """Fit ``count`` components. ``ranks`` (S, 1, 1) bounds each split's number of them.

    With ``fixed_shapes`` every product takes the whole stack, zeros included. A rule that
    ignores the responses gives G = 1, and its scores then serve every response set.
    """
    xp, residual = space.xp, space.residual
    first = 0 if space.constant is None else 1
    # Scores are stored at their own length, with -1 / length**2 in ``shrinks``: scaling the
    # few overlaps is cheaper than scaling the scores.
    scores, shrinks, duals, rotations, floors = (
        _Stack(xp, first + count, fixed_shapes) for _ in range(5)
    )
    if first:
        batch = (residual.shape[0], residual.shape[1] if rule.supervised else 1, 1)
        scores.append(xp.broadcast_to(space.constant, (*batch, residual.shape[3])))
        shrinks.append(zeros(xp, residual, *batch, 1) - 1)
        floors.append(zeros(xp, residual, *batch, 1))
    # Infinite where a split is known to hold no more components, (S, 1, count).
    barrier = xp.where(_within(xp, ranks, count), 0 * ranks, xp.inf)
    y_squares = xp.sum(space.y_squares, axis=-1, keepdims=True)  # (S, G, 1)
    negligible = (16 * epsilon(xp, y_squares)) ** 2 * y_squares
    loadings: list[Array] = []
    weights = []

    def orthogonalise(t: Array, w: Array = None) -> tuple[Array, Array, Array]:
        """t and w less their parts in the earlier scores, and minus the size of those parts."""
        known, parts = scores.known(), []
        for _ in range(space.passes):
            overlap = t @ duals.known().mT if duals.filled else space.metric(t) @ known.mT
            parts.append(overlap * shrinks.known().mT)  # (S, G, 1, a)
            t, before = parts[-1] @ known, t
            t += before  # In place, as below, to stay in cache.
            if w is not None:
                w = w + parts[-1] @ rotations.known()
        return t, w, parts[0]

    def deflate(t: Array) -> Array:
        return orthogonalise(t)[0] if scores.filled else t

    for a in range(count):
        w = rule(Step(residual, loadings, deflate))
        t, rotation, inherited = space.score(w), w if keep_weights else None, None
        if keep_weights and first and a == 0:
            rotations.append(0 * w)  # The constant is made of no variables.
        if scores.filled:
            t, rotation, parts = orthogonalise(t, rotation)
            if not space.squared:  # Each part taken off brings that score's error with it.
                inherited = ((parts * parts) @ floors.known())[..., 0]
        dual = space.metric(t)
        size = xp.vecdot(t, dual)  # (S, G, 1)
        floor = space.floor(w, t) if inherited is None else space.floor(w, t) + inherited
        # A score that is only rounding error counts for nothing from here on.
        inverse = xp.where(size > floor + barrier[..., a : a + 1], size, xp.inf) ** -0.5
        shrink = -inverse * inverse
        q = xp.vecdot(residual, t) * inverse  # (S, G, r)
        if rule.supervised:
            # A loading within rounding error of zero means that the fit has converged. Following
            # it would go on to scores that are all error, and predict with them.
            least = (
                negligible
                if space.squared
                else negligible - floor * shrink * y_squares / space.total
            )
            q = q * xp.astype(xp.vecdot(q, q)[..., None] > least, q.dtype)
        scores.append(t)
        shrinks.append(shrink[..., None])
        floors.append(floor[..., None])
        loadings.append(q)
        if keep_weights:
            rotations.append(rotation)
            weights.append(xp.where(inverse[..., None] > 0, w, 0.0))
        if a + 1 == count:
            break
        if space.costly_metric:
            duals.append(dual)
        if a and dual.shape == residual.shape:
            dual *= (q * inverse)[..., None]
            residual -= dual
        else:
            residual = residual - (q * inverse)[..., None] * dual

    inverse_size = -shrinks.whole[..., first:, :]
    inverse = xp.sqrt(inverse_size)
    return Components(
        scores.whole[..., first:, :],
        inverse,
        xp.stack(loadings, axis=2),
        (floors.whole[..., first:, :] * inverse_size)[..., 0],
        inverse[..., 0] > 0,
        xp.concat(weights, axis=2) if keep_weights else None,
        rotations.whole[..., first:, :] * inverse if keep_weights else None,
    )


def _within(xp: Namespace, ranks: Array, count: int) -> Array:
    return xp.arange(count, dtype=ranks.dtype, device=device(ranks)) < ranks


def audit(
    space: Space, rule: Rule, found: Components, ranks: Array, provisional: bool
) -> tuple[Array, Array]:
    """Each split's estimated error over sd(y), and whether it ran out of components. Both (S,).

    A space that is not squared is as accurate as a plain refit, so its own error counts only if
    the result is ``provisional``: if it can be redone with more digits.
    """
    xp, q = space.xp, found.y_loadings
    within_rank = _within(xp, ranks, q.shape[2])
    missing, telling = ~found.alive & within_rank, found.alive
    unexplained = 1 + 0 * found.doubt
    if rule.supervised:
        total = xp.sum(space.y_squares, axis=-1, keepdims=True)
        share = xp.vecdot(q, q) * reciprocal(xp, total)
        unexplained = 1 - xp.cumulative_sum(share, axis=-1) + share
        # Once a component explains nothing the model has converged: it lacks none after that.
        idle = found.alive & (share < epsilon(xp, q) ** 1.6)
        missing = missing & ~xp.any(idle, axis=-1, keepdims=True) & (total > 0)
        if not space.errors_spread:
            telling = telling & ~idle
        elif space.squared:  # Only a score that some later loading rests on can do harm.
            telling = telling & (
                xp.flip(xp.cumulative_sum(xp.flip(share, axis=-1), axis=-1), axis=-1) > 0
            )
    doubtful = space.squared or provisional
    error = xp.where(
        telling, rule.error(space.error(found.doubt, unexplained) * float(doubtful)), 0.0
    )
    if doubtful:  # Rounding may have hidden a small component.
        error = xp.where(missing, xp.inf, error)
    error = xp.where(xp.isnan(found.doubt), xp.inf, error)  # A failed solver gives no other sign.
    return xp.max(error, axis=(1, 2)), xp.any(missing | ~within_rank, axis=(1, 2))
