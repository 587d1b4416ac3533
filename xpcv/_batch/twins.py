"""Rows that repeat one another. Tested against its own twin, a model can fit noise and pass."""

import numpy as np

from .._ground import checks
from .._ground.libraries import is_sparse
from .._ground.table import Table
from .._ground.threads import spans

_COLUMNS_SAMPLED = 16


def _fingerprints(rows: np.ndarray) -> np.ndarray:
    """A number for each row (m, k). Whole-number sums are exact, so equal rows give equal ones."""
    bits = np.ascontiguousarray(rows + 0.0, float).view(np.uint64)  # Adding 0 mends -0.
    odd = np.arange(1, 2 * rows.shape[1], 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ (bits >> np.uint64(31))) @ (odd ^ (odd >> np.uint64(29)) | np.uint64(1))


def _repeated(keys: np.ndarray) -> np.ndarray:
    """The positions of the keys that occur more than once."""
    order = keys.argsort()
    same = keys[order[1:]] == keys[order[:-1]]
    if not same.any():
        return order[:0]
    return order[np.concatenate([same, [False]]) | np.concatenate([[False], same])]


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
    rows, keys = (own[_repeated(keys)] for own in (rows, keys))
    if not len(rows):
        return None
    for some in spans(len(rows), table.block_size // table.p):
        keys[some] += _fingerprints(table.host_rows(rows[some]))
    codes = np.arange(table.n)
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    codes[rows] = rows[first][same]
    return codes if len(first) < len(rows) else None


def twins_note(count: int) -> str:
    return (
        f"A row was tested against a copy of itself {checks.counted(count, 'time')}; give rows "
        "that repeat one another the same label in groups."
    )
