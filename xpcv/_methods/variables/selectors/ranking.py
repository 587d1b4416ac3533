"""What the selectors share that drop variables by rank."""

import math

import numpy as np


def shrinking_sizes(size: int, ratio: float) -> list[int]:
    """``size``, and then that share of the last, rounded down, while over 1."""
    sizes = [size]
    while (size := min(size - 1, math.floor(ratio * size + 1e-9))) > 1:
        sizes.append(size)
    return sizes


def places(keys: np.ndarray) -> np.ndarray:
    """From 0 for the lowest of each row's keys; among equals the first comes first."""
    order, out = np.argsort(keys, axis=-1, kind="stable"), np.empty(keys.shape, np.intp)
    np.put_along_axis(out, order, np.arange(keys.shape[-1]), axis=-1)
    return out


def lowest(keys: np.ndarray, count: int) -> np.ndarray:
    """Marks the ``count`` lowest of each row's keys; among equals the first."""
    last = np.partition(keys, count - 1, axis=-1)[..., count - 1, None]
    below, tied = keys < last, keys == last
    lacking = count - np.count_nonzero(below, axis=-1, keepdims=True)
    return below | (tied & (np.cumsum(tied, axis=-1) <= lacking))
