"""Decompositions of the whole X that keep the digits of its small components."""

import numpy as np

from ..._engine.linalg import descending_eigh, graded_factor, root, svd
from ..._ground.libraries import Array, to_host
from ..._ground.table import Table


def baseline_noise(table: Table) -> Array:
    """What each column's baseline adds to a row's squared length, as a source of rounding (p,).

    Collinear columns with a large baseline are collinear only to the baseline's last digit.
    That digit is float64's: float32 would discard components that the stored values do hold.
    """
    relative = np.finfo(float).eps / table.runtime.eps / 2
    return (float(relative) * table.baseline) ** 2 * (1 / table.n + 1 / table.p)


def kernel_of(table: Table) -> Array:
    """X X', made once however many forms and batches of a call need it."""
    if "kernel" not in table.derived:
        table.derived["kernel"] = table.kernel()
    return table.derived["kernel"]


def compact_factor(table: Table) -> Array:
    """Z (n, n) with Z Z' = X X', as accurate as X itself. It too is made once."""
    if "compact" not in table.derived:
        table.derived["compact"] = _compact_factor(table)
    return table.derived["compact"]


def _compact_factor(table: Table) -> Array:
    xp = table.runtime.xp
    values, basis = xp.linalg.eigh(kernel_of(table))
    if float(values[0]) > table.runtime.eps**0.3 * float(values[-1]):  # Squaring lost little.
        return basis * root(xp, values)
    return basis @ graded_factor(xp, table.kernel(basis)).T


def principal_axes(table: Table, factor: Array, magnitude: float) -> tuple[Array, Array]:
    """The eigenvalues (k,) of ``factor' factor`` that are not rounding error, and all its axes.

    Equal eigenvalues are parted by a few units in the last place, for the secular equation.
    """
    runtime = table.runtime
    _, singular, axes = svd(runtime.xp, factor)
    poles = to_host(singular) ** 2
    poles = poles[: max(1, np.count_nonzero(poles > (8 * runtime.eps) ** 2 * magnitude))]
    poles[0] = poles[0] or 1.0  # X is constant, and every score will be zero.
    shrink = 1 - 8 * runtime.eps
    if (poles[1:] > shrink * poles[:-1]).any():
        for i in range(1, len(poles)):
            poles[i] = min(poles[i], shrink * poles[i - 1])
    return runtime.array(poles), axes.T


def gram_axes(table: Table, weights: Array, gram: Array, magnitude: float) -> tuple[Array, Array]:
    """``principal_axes`` of a tall X, from its Gram matrix and one more pass."""
    xp = table.runtime.xp
    basis = descending_eigh(xp, gram)[1].T
    poles, axes = principal_axes(table, graded_factor(xp, table.gram(weights, basis)), magnitude)
    return poles, basis @ axes
