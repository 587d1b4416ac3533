"""Subsets of the variables that the splits of one batch choose among, on the host."""

from typing import NamedTuple

import numpy as np


class Subsets(NamedTuple):
    masks: np.ndarray  # (M, p) bool
    sizes: np.ndarray  # (M,)
    # Where each run of columns starts that every subset holds whole or not at all, and then p.
    edges: np.ndarray

    @classmethod
    def of(cls, masks: np.ndarray) -> "Subsets":
        changes = np.flatnonzero((masks[:, 1:] != masks[:, :-1]).any(axis=0)) + 1
        edges = np.concatenate([[0], changes, [masks.shape[1]]])
        return cls(masks, np.count_nonzero(masks, axis=1), edges)

    def part(self, which: slice | np.ndarray) -> "Subsets":
        return Subsets(self.masks[which], self.sizes[which], self.edges)

    @property
    def widest(self) -> int:
        return max(int(self.sizes.max()), 1)

    def columns(self) -> np.ndarray:
        """(M, widest) each subset's columns in order, padded with p."""
        (count, p), width = self.masks.shape, self.widest
        out = np.full((count, width), p)
        out[np.arange(width) < self.sizes[:, None]] = np.flatnonzero(self.masks) % p
        return out


def even_edges(edges: np.ndarray) -> np.ndarray:
    """With long runs cut up, so that padding all to the longest wastes little."""
    usual = -(-edges[-1] // (len(edges) - 1))
    if np.diff(edges).max() <= 2 * usual:
        return edges
    return np.union1d(edges, np.arange(0, edges[-1], usual))


def run_columns(edges: np.ndarray) -> np.ndarray:
    """(runs, longest) the columns of each run, padded with p."""
    columns = edges[:-1, None] + np.arange(np.diff(edges).max())
    return np.where(columns < edges[1:, None], columns, edges[-1])
