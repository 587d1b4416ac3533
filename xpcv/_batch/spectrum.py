"""How fast X's singular values fall, from one random sketch. It settles how many directions to
peel off before squaring, and how careful to be, before any model is fitted."""

import numpy as np

from .._engine.peeled import Elimination, Rotation
from .._ground import tuning
from .._ground.caching import cached
from .._ground.libraries import Array, to_host
from .._ground.sketching import random_mixing
from .._table.table import ALL, Table
from .job import Job

# The limits below are ratios of singular values, by bytes in a float: of the largest one in
# question to the last that the components need. ``python -m bench.audit`` derives them.
SQUARABLE = {8: 1e2, 4: 12.0}  # Up to this, squaring keeps enough digits.
ONE_PASS = {8: 1e7, 4: 300.0}  # One pass of Gram-Schmidt does.
ONE_EIGH = {8: 5e5, 4: 60.0}  # A corrected ``eigh`` does, in place of an SVD.
DIAGONALISABLE = {8: 5e5, 4: 5e4}  # An SVD of X keeps the digits of its small variables.
_SPARES_SHIFT = 1e6  # Of the baseline too. A tenth of the range in which float64 keeps the promise.


class Spectrum:
    """Of X's leading ``count`` directions: among its rows if ``by_rows``, else its variables."""

    def __init__(self, table: Table, count: int, by_rows: bool) -> None:
        self.runtime = runtime = table.runtime
        self._ratios, self._baseline_fall = np.ones(1), np.inf
        if count == 1:  # The first component goes by the largest directions, which lose nothing.
            return
        size, length = (table.n, table.p) if by_rows else (table.p, table.n)
        # The smallest values of a sketch are too small, so it is a little wider than needed.
        width = min(length, count + 4)
        sampled = min(tuning.SKETCHED, table.block_size // size)
        if is_large := size * length > table.block_size:
            sampled = min(sampled, tuning.SKETCHED_FOR_EACH * width)
            if by_rows:
                sampled = min(sampled, max(tuning.FEWEST_SCATTERED, tuning.SCATTERED_CELLS // size))
        taken = slice(0, length, -(-length // max(2 * width, sampled)))
        sample = table.block(ALL, taken) if by_rows else table.block(taken).T
        mixing = runtime.array(random_mixing(sample.shape[1], width, runtime.host_dtype))
        self._sketch = to_host(sample @ mixing).astype(float, copy=False)  # (size, width)
        if not np.isfinite(self._sketch).all():
            table.refuse_non_finite()
        values = np.linalg.svd(self._sketch, compute_uv=False)
        # Centring and the shift may each take one direction away.
        last = max(0, min(count, table.n - 3, table.p - 1, sample.shape[1] - 1))
        least = max(values[last], runtime.eps * values[0], np.finfo(float).tiny)
        self._ratios = values / least
        if by_rows and is_large and table.shift is not None:
            baseline = to_host(table.baseline[taken] @ mixing)
            self._baseline_fall = float(np.linalg.norm(baseline)) * table.n**0.5 / least

    @classmethod
    def of(cls, table: Table, count: int, by_rows: bool | None = None) -> "Spectrum":
        """Made once for each table. By default on its shorter side."""
        key = ("spectrum", count, table.n <= table.p if by_rows is None else by_rows)
        if key not in table.derived:
            table.derived[key] = cls(table, *key[1:])
        return table.derived[key]

    @property
    def fall(self) -> float:
        """The largest singular value over the last one needed."""
        return float(self._ratios[0])

    def exceeds(self, limits: dict[int, float]) -> bool:
        return self.fall > limits[self.runtime.itemsize]

    @cached
    def n_peeled(self) -> int:
        """How many directions must be taken off before the rest may be squared."""
        if not self.exceeds(SQUARABLE):
            return 0
        # Once any is peeled off, a few more directions cost little.
        return int(np.count_nonzero(self._ratios > SQUARABLE[self.runtime.itemsize] / 6))

    @property
    def spares_shift(self) -> bool:
        """Whether a large X has the digits for an ``elimination``, which peels it as it is stored,
        its baseline as one more direction."""
        return self.runtime.itemsize == 8 and max(self.fall, self._baseline_fall) < _SPARES_SHIFT

    def rotation(self) -> Rotation | None:
        """One that takes those directions to axes of their own, if there are any."""
        if not (k := self.n_peeled):
            return None
        # The axes are those of the largest variables, so that small ones keep their digits.
        order = np.argsort(-np.vecdot(self._sketch, self._sketch), kind="stable")
        moves = np.eye(len(order), k) - _turned_away(self._directions(self._sketch[order]))
        left = moves[np.argsort(order)]
        right = -np.linalg.solve(moves[:k].T, left.T)
        return Rotation(self.runtime.array(left), self.runtime.array(right))

    def _directions(self, sketch: np.ndarray) -> np.ndarray:
        # Two spare columns bring the basis much nearer than none would.
        k = self.n_peeled
        return np.linalg.svd(sketch[:, : k + 2], full_matrices=False)[0][:, :k]

    def leading(self) -> Array:
        """An orthonormal basis (size, ``n_peeled``) near those directions, or None."""
        if not self.n_peeled:
            return None
        return self.runtime.array(np.ascontiguousarray(self._directions(self._sketch)))

    def elimination(self) -> Elimination:
        """One that takes the constant and those directions off the rows."""
        sketch, array = self._sketch, self.runtime.array
        directions = self._directions(sketch - sketch.mean(axis=0))
        basis = np.linalg.qr(np.column_stack([np.ones(len(sketch)), directions]))[0]
        pivots = _pivots(basis)
        places = np.arange(len(sketch)) == np.array(pivots[1:])[:, None]
        moves = -basis
        moves[:, 1:] += places.T
        blends = moves @ np.linalg.inv(basis[pivots])
        rows = int(min(len(blends), self.runtime.profile.blended_rows))
        blends = np.pad(blends, ((0, -len(blends) % rows), (0, 0))).reshape(-1, rows, len(pivots))
        return Elimination(array(basis[:, 1:].copy()), pivots, array(blends), array(places))


def _turned_away(basis: np.ndarray) -> np.ndarray:
    """Orthonormal columns (p, k), each with the sign for which its reflection onto its own axis,
    after those of the earlier ones, cancels nothing."""
    top, signs = basis[: basis.shape[1]].copy(), np.ones(basis.shape[1])
    for a in range(len(top)):
        signs[a] = -1.0 if top[a, a] > 0 else 1.0
        step = signs[a] / (1 + abs(top[a, a]))
        top[a + 1 :, a + 1 :] += np.outer(top[a + 1 :, a] * step, top[a, a + 1 :])
    return basis * signs


def _pivots(basis: np.ndarray) -> list[int]:
    """A row for each column of (n, k), such that the others are small blends of them."""
    left, pivots = basis.T.copy(), []
    for a, column in enumerate(left):
        pivots.append(row := int(abs(column).argmax()))
        left[a + 1 :] -= left[a + 1 :, row, None] / column[row] * column
    return pivots


def passes(job: Job, spectrum: Spectrum | None) -> int:
    """Of Gram-Schmidt. With no spectrum to go by, one is trusted in float64 only."""
    steep = job.problem.runtime.itemsize == 4 if spectrum is None else spectrum.exceeds(ONE_PASS)
    return 2 if steep or job.careful else 1
