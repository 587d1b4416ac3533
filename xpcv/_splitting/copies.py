"""Finding the rows of X that repeat one another exactly."""

import functools

import numpy as np

from .._ground.libraries import is_sparse
from .._ground.threads import spans
from .._table.table import Table

_COLUMNS_SAMPLED = 4


@functools.lru_cache(maxsize=4)
def _multipliers(count: int) -> np.ndarray:
    odd = np.arange(1, 2 * count, 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return odd ^ (odd >> np.uint64(29)) | np.uint64(1)


def _fingerprints(rows: np.ndarray) -> np.ndarray:
    """A number for each row (m, k). Whole-number sums are exact, so equal rows give equal ones."""
    bits = np.ascontiguousarray(rows + 0.0, float).view(np.uint64)  # Adding 0 mends -0.
    return (bits ^ (bits >> 31)) @ _multipliers(rows.shape[1])


def _repeated(keys: np.ndarray) -> np.ndarray:
    """The positions of the keys that occur more than once."""
    in_order = np.sort(keys)  # Several times faster than ``argsort``, which is seldom needed.
    if (differs := in_order[1:] != in_order[:-1]).all():
        return np.empty(0, np.intp)
    same = np.zeros(len(keys) + 1, bool)
    same[1:-1] = ~differs
    return keys.argsort()[same[1:] | same[:-1]]


def find_copies(table: Table) -> np.ndarray | None:
    """(n,) for each row the first that equals it; None if no two are equal.

    A look at a few columns leaves few rows to be read whole.
    """
    if is_sparse(table.source):  # Most rows are zero in any few columns.
        keys = _fingerprints(table.source @ np.linspace(1, 2, table.p)[:, None] ** 0.5)
    else:
        keys = _fingerprints(table.sampled_columns(_COLUMNS_SAMPLED))
    if not len(rows := _repeated(keys)):
        return None
    keys = keys[rows]
    for span in spans(len(rows), table.block_size // table.p):
        keys[span] += _fingerprints(table.host_rows(rows[span]))
    order = keys.argsort(kind="stable")
    codes, firsts = np.arange(table.n), rows[order[keys.searchsorted(keys, sorter=order)]]
    codes[rows] = firsts
    return codes if (firsts != rows).any() else None
