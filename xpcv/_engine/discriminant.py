"""Assigning rows to the nearest class mean among the scores, with priors."""

from typing import NamedTuple

from .._ground.libraries import Array, Namespace
from .linalg import epsilon, identity, reciprocal, solve

DECISIONS = ("max", "centroid", "mahalanobis")
_NEVER = -1e30  # The value of a class with no training row, or no prior.


class ClassMoments(NamedTuple):
    """Weighted sums over the training rows, for scores at their NIPALS lengths."""

    sizes: Array  # (..., C) of the classes
    sums: Array  # (..., A, C) of each score over each class
    gram: Array  # (..., A, A) of the scores


def discriminant(
    xp: Namespace, moments: ClassMoments, count: int, mahalanobis: bool, priors: Array
) -> tuple[Array, Array]:
    """Slopes (..., count, C) and levels (..., C). ``scores @ slopes + levels`` is the logarithm of
    each class's posterior but for a constant, if classes are normal with one covariance: their
    pooled one, or without ``mahalanobis`` a multiple of the identity.

    ``priors`` (C,) need not sum to 1; None takes the training sizes.
    """
    sizes, sums, gram = (
        moments.sizes,
        moments.sums[..., :count, :],
        moments.gram[..., :count, :count],
    )
    total, eps = xp.sum(sizes, axis=-1, keepdims=True), epsilon(xp, sizes)
    present = sizes > 64 * eps * total
    means = sums * reciprocal(xp, sizes, present)[..., None, :]
    freedom = total - xp.sum(xp.astype(present, sizes.dtype), axis=-1, keepdims=True)
    freedom = xp.where(freedom > 1, freedom, 1.0)[..., None]
    squares = xp.linalg.diagonal(gram)[..., None]  # (..., count, 1)
    # Classes that the scores part perfectly have no spread, so a little is added.
    within = gram - means @ sums.mT + identity(xp, gram, count) * (eps**0.75 * squares)
    if mahalanobis and count:
        inverse = reciprocal(xp, xp.sqrt(squares))
        absent = identity(xp, gram, count) * xp.astype(inverse == 0, gram.dtype)
        slopes = inverse * solve(xp, within * inverse * inverse.mT + absent, inverse * means)
    else:
        real = xp.sum(xp.astype(squares > 0, gram.dtype), axis=-2, keepdims=True)
        spread = xp.sum(xp.linalg.diagonal(within), axis=-1, keepdims=True)[..., None]
        slopes = means * (real * reciprocal(xp, spread))
    slopes = slopes * freedom
    priors = sizes / total if priors is None else priors / xp.sum(priors)
    levels = xp.log(priors) - xp.sum(slopes * means, axis=-2) / 2
    return slopes, xp.where(present & (priors > 0), levels, _NEVER)
