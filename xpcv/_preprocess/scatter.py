"""What the steps share that correct each row's offset and slope."""

import numpy as np

from .._ground.libraries import Array, to_host
from .._ground.runtime import Runtime
from .._inputs import inputs


def require_spread(runtime: Runtime, spread: Array, size: Array, problem: str) -> None:
    flat = to_host(runtime.xp.abs(spread) <= 4 * runtime.eps * size)[..., 0]
    if flat.any():
        raise inputs.BadRows(np.unique(np.nonzero(flat)[-1]), problem, "remove that row")


def cell_sizes(runtime: Runtime, x: Array) -> Array:
    """Of the terms of each cell less its row's mean."""
    sizes = runtime.xp.abs(x)
    return sizes + runtime.xp.mean(sizes, axis=-1, keepdims=True)
