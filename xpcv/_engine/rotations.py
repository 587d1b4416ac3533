"""A model's vectors in the variables, where the loop saw only the kernel."""

from .._ground.libraries import Array, Namespace
from .linalg import reciprocal


def realigned(xp: Namespace, mixing: Array, weights: Array, loadings: Array) -> Array:
    """The loop's ``mixing`` (..., A, A), for ``weights`` (..., A, p) that were made after it.

    X's largest directions magnify their rounding errors, which leaves a part N of the earlier
    scores in each. The ``loadings`` show it; those of principal components may be None.
    """
    if loadings is None:
        loadings = mixing @ weights
        loadings = loadings * reciprocal(xp, xp.vecdot(loadings, loadings))[..., None]
    power = -xp.tril(mixing @ (weights @ loadings.mT), k=-1)
    # (I + N)^-1 = (I - N)(I + N^2)(I + N^4)..., and N^A is zero.
    for _ in range((mixing.shape[-1] - 1).bit_length()):
        mixing, power = mixing + power @ mixing, power @ power
    return mixing


def last_of(xp: Namespace, kept: Array) -> Array:
    """(..., 1, A) a one at the last component that is ``kept``, given ones and zeros."""
    return kept - xp.concat([kept[..., 1:], 0 * kept[..., :1]], axis=-1)


def summed_weights(
    xp: Namespace, kept: Array, last: Array, y_loadings: Array, loadings: Array
) -> Array:
    """The weights (..., A, p) of one response from the ``last``, with no product with X: each is
    the next plus its loading times its y-loading (..., 1, A)."""
    weights = xp.triu(kept.mT * y_loadings * (kept - last_of(xp, kept))) @ loadings
    weights += last
    weights *= kept.mT
    return weights
