"""Keeping a step's rounding errors from passing for a signal."""

from .._ground.libraries import Array
from .._ground.runtime import Runtime

_ROUNDING = 8.0  # A step's result is uncertain by this many eps of what it was made from.


def rounded_off(runtime: Runtime, x: Array, size: Array, eps_of_x: float) -> Array:
    """Make a cell zero, and a row constant, if it is so but for its rounding error. Otherwise the
    next step, or scaling, would take that error for a signal."""
    if size is None:
        return x
    xp, noise = runtime.xp, size * (_ROUNDING * runtime.eps)
    x = xp.where(xp.abs(x) <= noise, 0.0, x)
    noise = (size + size[..., :1]) * (_ROUNDING * eps_of_x)
    is_flat = xp.all(xp.abs(x - x[..., :1]) <= noise, axis=-1, keepdims=True)
    return xp.where(is_flat, x[..., :1], x)


def levelled(runtime: Runtime, x: Array, size: Array) -> Array:
    """The same for the columns of training rows, given the ``size`` of some. A model ignores a
    constant column, so new rows need none of this."""
    if size is None:
        return x
    xp, top = runtime.xp, x[..., :1, :]
    allowed = xp.min(size, axis=-2, keepdims=True) * (4 * _ROUNDING * runtime.eps)
    spread = xp.max(x, axis=-2, keepdims=True) - xp.min(x, axis=-2, keepdims=True)
    return xp.where(spread <= allowed, top, x)
