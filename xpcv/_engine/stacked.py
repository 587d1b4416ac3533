"""Matrices that differ from one bundle of splits to the next. A bundle is K splits in a row."""

from .._ground.libraries import Array, Namespace


class StackedMatrix:
    """The products of a table, for a stack of transposes (B, p, n): one batched product each."""

    def __init__(self, xp: Namespace, transposes: Array) -> None:
        self.xp, self.transposes = xp, transposes
        self.p = transposes.shape[1]

    def _times(self, rows: Array, matrices: Array) -> Array:
        out = self.xp.reshape(rows, (matrices.shape[0], -1, rows.shape[-1])) @ matrices
        return self.xp.reshape(out, (-1, out.shape[-1]))

    def left(self, U: Array, squared: bool = False) -> Array:
        transposes = self.transposes
        return self._times(U, (transposes * transposes if squared else transposes).mT)

    def right(self, V: Array) -> Array:
        return self._times(V, self.transposes)

    def block(self) -> Array:
        """(B, n, p)"""
        return self.transposes.mT


def by_split(xp: Namespace, of_bundles: Array, splits: int) -> Array:
    """(S, 1, 1, k) from a vector (B, k) for each bundle."""
    bundles, size = of_bundles.shape
    spread = xp.broadcast_to(of_bundles[:, None, :], (bundles, splits // bundles, size))
    return xp.reshape(spread, (splits, 1, 1, size))
