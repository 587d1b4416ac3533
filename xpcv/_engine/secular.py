"""Leave-one-out principal components from one eigendecomposition.

In the eigenbasis of X'X, leaving out a row z gives ``diag(poles) - z z'``. Its eigenvalues are
the roots of ``1 - sum(z**2 / (poles - mu))``, one between each pair of poles, and the
eigenvector of a root is ``z / (poles - mu)``.

Repeated poles and zeros in z would need case-by-case deflation. Instead the poles are parted,
and z lifted, by amounts no larger than their rounding errors. Each root is then found as an
offset from its nearer pole, so it keeps its relative accuracy however close to it it lies.
"""

from .._ground.libraries import Array, Namespace
from .linalg import epsilon, gap_magnification, root, unit, zeros
from .space import Axes

# The steps converge quadratically. A root that is not done by then reports it in its error.
_STEPS = 8
# The first steps leave the nearer pole its own weight, and lump all others into the opposite one.
# If that weight is slight, lumping others into it overshoots, and the way back only halves.
_FIXED_WEIGHT_STEPS = 2
_ROUNDINGS = 64  # The poles and z come from an SVD, and bring its errors to the sum.


def _model_root(xp: Namespace, rest: Array, above: Array, below: Array, upper: Array) -> Array:
    """Solve ``rest - above / (upper - x) - below / (upper - 1 - x) = 0`` between its poles.

    ``upper`` is 0 or 1, so one of the poles is at zero.
    """
    lower = upper - 1
    b = rest * (upper + lower) - above - below
    c = -(above * lower + below * upper)
    s = root(xp, b * b - 4 * rest * c)
    x = xp.where(b > 0, b + s, 2 * c) / xp.where(b > 0, 2 * rest, b - s)
    # The true root is known to be in the nearer half, and is never on the pole itself.
    size, least = xp.abs(x), epsilon(xp, x) ** 3
    return xp.where(size < 0.5, xp.where(size > least, size, least), 0.5) * (upper + lower)


def downdate(xp: Namespace, poles: Array, z: Array, count: int) -> tuple[Array, Array, Array]:
    """Leading eigenvalues (S, count) of ``diag(poles) - z z'`` over the first pole, their vectors
    (S, count, k), and the error of those (S, count).

    ``poles`` (k,) must be positive and strictly decreasing, and z is (S, k).
    """
    eps = epsilon(xp, z)
    z, poles = z / xp.sqrt(poles[0]), poles / poles[0]
    least = eps * xp.sqrt(poles)
    z = xp.where(xp.abs(z) > least, z, least)
    # One more pole, of next to no weight, closes the last interval from below.
    z = xp.concat([z, zeros(xp, z, z.shape[0], 1) + least[-1]], axis=1)
    poles = xp.concat([poles, -poles[-1:]])
    gap = poles[:count] - poles[1 : count + 1]  # (count,)
    # (count, count) which of the leading poles lie above each root
    is_above = xp.tril(zeros(xp, z, count, count) + 1.0)
    from_upper = poles - poles[:count, None]  # (count, k + 1)
    from_lower = poles - poles[1 : count + 1, None]

    squares = z * z
    at_middle = 1 - squares @ (1 / (from_upper + gap[:, None] / 2)).T  # (S, count)
    near_upper = at_middle > 0
    upper = xp.astype(~near_upper, z.dtype)  # The upper pole, in gaps from the nearer one.
    offsets = xp.where(near_upper[..., None], from_upper, from_lower)  # (S, count, k + 1)
    above, below = squares[:, :count] / gap, squares[:, 1 : count + 1] / gap
    x = _model_root(xp, at_middle + 2 * (above - below), above, below, upper)

    z = z[:, None, :]
    previous, nearer_weight = x, xp.where(near_upper, above, below)
    for step in range(_STEPS):
        vectors = z / (offsets - (x * gap)[..., None])
        value = 1 - xp.vecdot(vectors, z)
        head, tail = vectors[..., :count] ** 2, vectors[..., count:]
        slope_above = gap * xp.vecdot(head, is_above)
        slope_below = gap * (xp.vecdot(head, 1 - is_above) + xp.vecdot(tail, tail))
        if step < _FIXED_WEIGHT_STEPS:
            of_nearer = nearer_weight / x / x
            of_others = xp.abs(slope_above + slope_below - of_nearer)
            slope_above = xp.where(near_upper, of_nearer, of_others)
            slope_below = xp.where(near_upper, of_others, of_nearer)
        # Each side's poles are lumped into the nearest one, matching value and slope.
        to_upper, to_lower = upper - x, upper - 1 - x
        rest = value + slope_above * to_upper + slope_below * to_lower
        above, below = slope_above * to_upper**2, slope_below * to_lower**2
        previous, x = x, _model_root(xp, rest, above, below, upper)

    vectors = z / (offsets - (x * gap)[..., None])
    # The sum is 1 less terms near 1 when the row outweighs all others, and digits cancel.
    eigenvalue = poles[:count] + (x - upper) * gap
    cancelled = _ROUNDINGS * eps / (xp.abs(eigenvalue) * xp.vecdot(vectors, vectors))
    # The last step bounds the error before it; the error after it is nearer that squared.
    return eigenvalue, unit(xp, vectors[..., :-1]), xp.abs(1 - previous / x) ** 1.5 + cancelled


def axes(xp: Namespace, poles: Array, z: Array, count: int) -> Axes:
    """The same as principal directions. One more root shows how near the last is to the next."""
    count = min(count, poles.shape[0])
    values, vectors, error = downdate(xp, poles, z, min(count + 1, poles.shape[0]))
    magnification = gap_magnification(xp, values, count)
    return Axes(vectors[:, None, :count, :], magnification[:, None, :], error[:, None, :count])
