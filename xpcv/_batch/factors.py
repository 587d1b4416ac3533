"""The costly products of a table, each made once however many forms and batches need it."""

import numpy as np

from .._engine.linalg import descending_eigh, graded_factor, right_singular, root
from .._engine.peeled import PeeledGram, PeeledKernel, peel, peel_columns
from .._ground.libraries import Array, in_row_order, to_host
from .._table.table import ALL, Table
from .spectrum import Spectrum


def baseline_noise(table: Table) -> Array:
    """What each column's baseline adds to a row's squared length, as a source of rounding (p,).

    Collinear columns with a large baseline are collinear only to the baseline's last digit.
    That digit is float64's: float32 would discard components that the stored values do hold.
    """
    return table.baseline * table.baseline * _baseline_share(table)


def row_baseline_noise(table: Table) -> Array:
    """The sum of ``baseline_noise``."""
    return table.runtime.xp.vecdot(table.baseline, table.baseline) * _baseline_share(table)


def _baseline_share(table: Table) -> float:
    return (2.0**-53 / table.runtime.eps) ** 2 * (1 / table.n + 1 / table.p)


def has_kernel(table: Table, count: int) -> bool:
    return table.derived.get("kernel", (0,))[0] >= count


def kernel_of(table: Table, count: int) -> PeeledKernel:
    """X X', with the digits that so many components need."""
    if not has_kernel(table, count):
        table.derived["kernel"] = count, _kernel(table, Spectrum.of(table, count, by_rows=True))
    return table.derived["kernel"][1]


def _kernel(table: Table, spectrum: Spectrum) -> PeeledKernel:
    xp = table.runtime.xp
    if not spectrum.n_peeled:
        return PeeledKernel.plain(xp, table.kernel())
    if spectrum.spares_shift and table.offset is None:  # Centred models cannot tell shifts apart.
        rows = spectrum.elimination()
        square = table.unshifted().kernel(lambda columns: rows.of(xp, columns))
        return PeeledKernel.of(xp, rows.blocks(xp, square), rows.basis)
    basis = spectrum.leading()

    def of_block(columns: slice) -> PeeledGram:
        return PeeledGram.of(*peel_columns(table.block(ALL, columns), basis))

    gram = table.sum_of_squares(of_block, table.n, table.p)
    table.require_finite(xp.linalg.diagonal(gram.of_rest))
    return PeeledKernel.of(xp, gram, basis)


def column_rows(table: Table, basis: Array = None, count: int = 0) -> Array:
    """(p + 1, k + n) each column as a row, and then a row of zeros for padding. Subsets gather rows
    much faster than columns. ``basis`` (n, k) peels them, and is that for so many components."""
    key, xp = ("column rows", 0 if basis is None else count), table.runtime.xp
    if key not in table.derived:
        parts = [
            xp.concat(peel(table.block(ALL, columns).T, basis), axis=1)
            for columns in table.column_spans()
        ]
        rows = xp.concat([*parts, table.runtime.zeros(1, parts[0].shape[1])])
        del parts
        table.require_finite(xp.vecdot(rows, rows))
        table.derived[key] = in_row_order(xp, rows)
    return table.derived[key]


def compact_factor(table: Table, count: int) -> Array:
    """Z (n, n) with Z Z' = X X', as accurate as X itself. It starts from ``kernel_of``."""
    if "compact" not in table.derived:
        table.derived["compact"] = _compact_factor(table, kernel_of(table, count))
    return table.derived["compact"]


def _compact_factor(table: Table, kernel: PeeledKernel) -> Array:
    xp = table.runtime.xp
    taken = 0 if kernel.leading is None else kernel.leading.shape[1]
    values, basis = xp.linalg.eigh(kernel.rest)
    # Each direction that was peeled off leaves an eigenvalue of zero, and so does a shift.
    on_host = to_host(values)[taken + (table.shift is not None) :]
    # A huge cell that the sketch missed is squared with the rest, and then moved out of it.
    largest_squared = np.append(on_host, to_host(kernel.rest_norms)).max()
    if len(on_host) and on_host[0] > table.runtime.eps**0.3 * largest_squared:
        of_rest = basis[:, taken:] * root(xp, values[taken:])
        return xp.concat([kernel.leading, of_rest], axis=1) if taken else of_rest
    # The Gram matrix of nearly orthogonal vectors keeps the digits of the short ones. So where one
    # squaring loses too many, X is rotated by the eigenvectors and squared again.
    mixing = basis
    if taken:
        # Both squarings must see one shift, and an elimination takes off its own. So both take off
        # the most central row; the mean would spread an extreme row over the others.
        is_central = np.arange(table.n) == to_host(kernel.norms).argmin()
        central = table.runtime.array(is_central & (table.shift is not None))
        rounded = kernel.rounded()
        rounded = rounded - central @ rounded
        basis = xp.linalg.eigh(rounded - (rounded @ central)[:, None])[1]
        mixing = basis - central[:, None] * xp.sum(basis, axis=0)
    return basis @ graded_factor(xp, table.kernel(lambda columns: mixing.T @ columns)).T


def singular_axes(table: Table, factor: Array, magnitude: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues of ``factor' factor``, its axes as columns, and the poles: the eigenvalues
    that are not rounding error, with equal ones parted slightly for the secular equation."""
    runtime = table.runtime
    singular, axes = right_singular(runtime.xp, factor)
    poles = to_host(singular) ** 2
    poles = poles[: max(1, np.count_nonzero(poles > (8 * runtime.eps) ** 2 * float(magnitude)))]
    poles[0] = poles[0] or 1.0  # X is constant, and every score will be zero.
    shrink = 1 - 8 * runtime.eps
    if (poles[1:] > shrink * poles[:-1]).any():
        for i in range(1, len(poles)):
            poles[i] = min(poles[i], shrink * poles[i - 1])
    return singular * singular, axes.T, runtime.array(poles)


def graded_rows(table: Table, weights: Array, gram: Array) -> Array:
    """F (p, p) with F'F = X'X, as accurate as X itself: from its ``gram`` and one more pass."""
    xp = table.runtime.xp
    basis = descending_eigh(xp, gram)[1].T * 1.0
    return graded_factor(xp, table.gram(weights, lambda rows: rows @ basis)) @ basis.T
