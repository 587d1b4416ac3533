"""Squaring X without losing its small components.

The rounding error of a Gram matrix is eps times its largest eigenvalue, and in spectra a few
directions are far larger than the rest. So those are peeled off first. For any orthonormal V (p, k)
near them, with T = X V and E = X - T V', the matrix Z = [T | E] is X in other coordinates:
Z Z' = X X'. Each entry of Z'Z is rounded relative to its own two columns, so what is small in X is
rounded relative to E, and not to X.

For X'X the same comes cheaper from a ``Rotation`` of the variables that turns k of their axes onto
V. T and E then share the p columns of one matrix, which one product squares. For X X' an
``Elimination`` does likewise, with one thin product in place of three; but its E is a few
times larger.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._ground.libraries import Array, Namespace
from .linalg import epsilon, identity, row_basis, whitener

# The worst prediction's error over that of the leading scores; see bench/audit.py.
LEADING_GROWTH = 16.0
_LONE = 100.0  # sds of the other rows' leading scores


def peel(rows: Array, basis: Array) -> tuple[Array, ...]:
    """T and E for ``rows`` (..., m, p) of X. With no basis, just the rows."""
    if basis is None:
        return (rows,)
    leading = rows @ basis
    rest = leading @ -basis.T
    rest += rows
    return leading, rest


def peel_columns(columns: Array, basis: Array) -> tuple[Array, ...]:
    """``peel`` of X', for ``columns`` (n, m) of X. It reads them in the order they are stored."""
    leading = basis.T @ columns
    rest = -basis @ leading
    rest += columns
    return leading.T, rest.T


class Rotation(NamedTuple):
    """The orthogonal matrix ``I + left @ right``, a product of k Householder reflections."""

    left: Array  # (p, k)
    right: Array  # (k, p)

    def of(self, rows: Array) -> Array:
        rotated = (rows @ self.left) @ self.right
        rotated += rows
        return rotated

    def matrix(self, xp: Namespace) -> Array:
        return identity(xp, self.left, self.left.shape[0]) + self.left @ self.right


@dataclass
class PeeledGram:
    """Z'Z in blocks."""

    of_leading: Array  # T'T (..., k, k)
    cross: Array  # T'E (..., k, p)
    of_rest: Array  # E'E (..., p, p)

    @classmethod
    def of(cls, leading: Array, rest: Array) -> "PeeledGram":
        return cls(leading.mT @ leading, leading.mT @ rest, rest.mT @ rest)

    @classmethod
    def of_whole(cls, whole: Array, k: int) -> "PeeledGram":
        """Views of (..., k + p, k + p)."""
        return cls(whole[..., :k, :k], whole[..., :k, k:], whole[..., k:, k:])

    def __iadd__(self, other: "PeeledGram") -> "PeeledGram":
        self.of_leading += other.of_leading
        self.cross += other.cross
        self.of_rest += other.of_rest
        return self


class Elimination(NamedTuple):
    """X = a constant row + ``basis`` F + E, for the F that makes E zero in k + 1 pivot rows. F
    takes the place of k of them, and the constant is dropped."""

    basis: Array  # (n, k)
    pivots: list[int]
    blends: Array  # (groups, rows, k + 1) of the pivot rows, that are added to each row; padded
    places: Array  # (k, n) ones where F's rows are

    def of(self, xp: Namespace, columns: Array) -> Array:
        """For ``columns`` (n, m) of X."""
        both = self.blends @ xp.stack([columns[row, :] for row in self.pivots])
        both = xp.reshape(both, (-1, columns.shape[1]))[: columns.shape[0], :]
        both += columns
        return both

    def blocks(self, xp: Namespace, square: Array) -> PeeledGram:
        """From the ``square`` (n, n) of what ``of`` gives."""
        of_leading, is_rest = self.places @ square, 1 - xp.sum(self.places, axis=0)
        of_rest = square * is_rest
        of_rest *= is_rest[:, None]
        return PeeledGram(of_leading @ self.places.T, of_leading * is_rest, of_rest)


class PeeledKernel(NamedTuple):
    """X X' = ``leading @ leading.T + rest``, with the rounding error of ``rest`` alone.

    Each array may have a first axis more, with a kernel for each bundle of splits.
    """

    rest: Array  # (n, n)
    leading: Array  # (n, k), or None if nothing was taken off
    rest_norms: Array  # (n,) the squared lengths of the rows that were squared
    norms: Array  # (n,) the squared lengths of X's rows
    # (B, 1) the relative error of ``leading``, where the basis was found for other columns.
    error: Array = None

    @classmethod
    def plain(cls, xp: Namespace, kernel: Array) -> "PeeledKernel":
        norms = xp.linalg.diagonal(kernel) * 1.0
        return cls(kernel, None, norms, norms)

    @classmethod
    def of(cls, xp: Namespace, gram: PeeledGram, basis: Array) -> "PeeledKernel":
        """From X' as peeled by ``basis`` U (n, k), which is X = U F + E with F near U'X.

        Peeling on that side needs one pass over X's columns. E's part in the span of F's rows
        then goes to the leading scores, which leaves no cross term.
        """
        to_unit = whitener(xp, gram.of_leading, balance=True)
        from_rest = (to_unit @ gram.cross).mT  # (n, k)
        leading = basis @ (to_unit @ gram.of_leading).mT + from_rest
        rest, squared = from_rest @ -from_rest.mT, xp.linalg.diagonal(gram.of_rest) * 1.0
        rest += gram.of_rest
        norms = xp.vecdot(leading, leading) + xp.linalg.diagonal(rest)
        if rest.ndim == 2:
            return cls(rest, leading, squared, norms)
        # Among a few columns F's rows can be nearly dependent, and then squaring them costs digits.
        inverse_values = xp.vecdot(to_unit**2, xp.linalg.diagonal(gram.of_leading)[:, None, :])
        error = xp.where(inverse_values > 0, inverse_values, xp.inf)
        error = xp.max(error, axis=1, keepdims=True) * (LEADING_GROWTH * epsilon(xp, rest))
        return cls(rest, leading, squared, norms, error)

    def times(self, xp: Namespace, stack: Array) -> Array:
        """``stack @ X @ X.T`` for a stack of rows (S, ..., n)."""
        rows = xp.reshape(stack, (*self.rest.shape[:-2], -1, stack.shape[-1]))
        out = rows @ self.rest
        if self.leading is not None:
            out += (rows @ self.leading) @ self.leading.mT
        return xp.reshape(out, stack.shape)

    def lone_rows(self, xp: Namespace) -> Array:
        """(n,) ones for the rows that have a leading direction to themselves, or None if there are
        no such directions. Peeling hides in ``rest_norms`` how far out they are."""
        if self.leading is None:
            return None
        basis = row_basis(xp, self.leading.mT)
        leverage = xp.sum(basis * basis, axis=0)
        return xp.astype(leverage * basis.shape[1] > _LONE**2 * (1 - leverage), basis.dtype)

    def rounded(self) -> Array:
        """X X' as one matrix, which has lost the digits of its small eigenvalues."""
        return self.rest if self.leading is None else self.rest + self.leading @ self.leading.T
