"""Rows that repeat one another. Tested against its own twin, a model can fit noise and pass."""

import functools

import numpy as np

from .._ground import checks
from .._ground.libraries import holds_for_all, is_sparse
from .._ground.table import Table
from .._ground.threads import spans

_COLUMNS_SAMPLED = 16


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
    in_order = keys.copy()
    in_order.sort()  # Several times faster than ``argsort``, which is seldom needed.
    if holds_for_all(differs := in_order[1:] != in_order[:-1]):
        return np.empty(0, np.intp)
    same = np.zeros(len(keys) + 1, bool)
    same[1:-1] = ~differs
    return keys.argsort()[same[1:] | same[:-1]]


def find_twins(table: Table, target: np.ndarray | None) -> np.ndarray | None:
    """(n,) codes that rows share if their X and first response are equal; None if no two do.

    Each test is cheaper than the next, and leaves it few rows.
    """
    rows = np.arange(table.n) if target is None else _repeated(target)
    if not len(rows):
        return None
    of_y = np.zeros((table.n, 1)) if target is None else target[:, None]
    if is_sparse(table.source):
        few = table.source @ np.linspace(1, 2, table.p)[:, None] ** 0.5
    else:
        few = table.sampled_columns(_COLUMNS_SAMPLED)
    keys = _fingerprints(np.concatenate([few[rows], of_y[rows]], axis=1))
    if not len(alike := _repeated(keys)):
        return None
    rows, keys = rows[alike], keys[alike]
    for some in spans(len(rows), table.block_size // table.p):
        keys[some] += _fingerprints(table.host_rows(rows[some]))
    order = keys.argsort(kind="stable")
    codes, firsts = np.arange(table.n), rows[order[keys.searchsorted(keys, sorter=order)]]
    codes[rows] = firsts
    return codes if (firsts != rows).any() else None


def twins_note(count: int) -> str:
    return (
        f"A row was tested against a copy of itself {checks.counted(count, 'time')}; give rows "
        "that repeat one another the same label in groups."
    )
