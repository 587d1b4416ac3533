"""Choosing samples that span the others (Kennard & Stone 1969)."""

from typing import Any

import numpy as np

from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, to_host
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError
from .._ground.threads import spans
from .._inputs import inputs
from .._inputs.inputs import Labels
from .._table.sparse_table import as_table
from .._table.table import Table

_TIES = 1e-11  # Squared distances tie within this share of the largest row's; the first row wins.


def _first_largest(values: np.ndarray, slack: float) -> int:
    return int(np.argmax(values >= values.max() - slack))


class _Rows:
    """Squared distances, from a few rows at a time to all."""

    def __init__(self, table: Table) -> None:
        table.condition(center=True, by_column=False)
        self.table = table.recentred(table.mean())
        self.norms = self.table.row_norms()
        table.require_finite(self.norms)
        self.lengths = np.sqrt(to_host(self.norms))
        self.slack = max(_TIES, 64 * table.runtime.eps) * float(self.lengths.max()) ** 2

    def to(self, rows: Array) -> Array:
        """(k, n) from rows (k, p)."""
        norms = self.table.runtime.xp.vecdot(rows, rows)[:, None]
        return norms + self.norms - 2 * self.table.right(rows)

    def blocks(self, count: int) -> list[slice]:
        table = self.table
        room = table.runtime.budget // (8 * table.runtime.itemsize * (table.n + table.p))
        return spans(count, min(room, 64))

    def furthest_end(self) -> int:
        """The later row of the pair that lies furthest apart. That is within its two lengths, which
        spares most of the rows."""
        xp, order = self.table.runtime.xp, np.argsort(-self.lengths, kind="stable")
        furthest = np.full(self.table.n, -np.inf)
        for block in self.blocks(len(order)):
            # The longer row of any pair comes first, so this bounds the pairs that are left.
            if (2 * self.lengths[order[block.start]]) ** 2 < furthest.max() - self.slack:
                break
            squares = self.to(self.table.rows(order[block]))
            furthest = np.maximum(furthest, to_host(xp.max(squares, axis=0)))
            furthest[order[block]] = to_host(xp.max(squares, axis=1))
        first = self.table.rows(np.array([_first_largest(furthest, self.slack)]))
        return _first_largest(to_host(self.to(first))[0], self.slack)


def picked(
    X: Any, k: int, taken: np.ndarray, others: Any, backend: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """k rows beyond the ``taken`` ones and any ``others`` (c, p); and how far each lay from all
    before it, over the first such distance."""
    labels, X = Labels.of(X), inputs.predictors(X)
    runtime = Runtime.choose(X, backend).widened()
    if k > (left := X.shape[0] - len(taken)):
        raise ArgumentError(
            "k", k, f"is more than the {checks.counted(left, 'row')} left; use at most {left}."
        )
    with runtime.active():
        rows, xp = _Rows(as_table(X, runtime, labels)), runtime.xp
        table, nearest = rows.table, np.full(X.shape[0], np.inf)

        def add(block: Array) -> None:
            np.minimum(nearest, to_host(xp.min(rows.to(block), axis=0)), out=nearest)

        for block in rows.blocks(len(taken)):
            add(table.rows(taken[block]))
        if others is not None:
            known = Table(others, runtime)
            known.shift, known.factor, known.offset = table.shift, table.factor, table.offset
            for block in rows.blocks(known.n):
                known.require_finite(part := known.block(block))
                add(part)
        nearest[taken], order, gaps = -np.inf, [], []
        for step in range(k):
            is_first = not step and nearest.max() == np.inf
            order.append(rows.furthest_end() if is_first else _first_largest(nearest, rows.slack))
            gaps.append(nearest[order[-1]])
            add(table.rows(np.array(order[-1:])))
            nearest[order[-1]] = -np.inf
    squares = np.maximum(gaps, 0)
    return np.array(order), np.sqrt(
        np.minimum(squares / (squares[squares < np.inf].max(initial=0) or 1), 1)
    )


def beyond_model(model: Any, X: Any) -> tuple[np.ndarray, np.ndarray]:
    """The places of X's rows in a model, and those of its own rows."""
    places, known = model._places(X)
    return places, np.pad(known, ((0, 0), (0, places.shape[1] - known.shape[1])))


def kennard_stone(
    X: Any, k: int, *, chosen: Any = None, backend: Backend | str | None = None
) -> np.ndarray:
    """The numbers of k rows that span X, in the order chosen, as a NumPy array.

    The first two lie furthest apart (the later row first, as in R's rchemo), and each next one
    furthest from all before it, by Euclid's distance. Of rows that tie the first is taken. Memory
    is linear in the rows.

    Parameters
    ----------
    chosen : row numbers, rows (c, p), or a fitted model, optional
        Samples that one already has: the k are picked beyond them. With a model, distances are
        in its scores, each over its sd, and in what it leaves of each row.
    """
    k, taken, others = checks.count("k", k), np.zeros(0, int), None
    if hasattr(chosen, "_places"):
        X, others = beyond_model(chosen, X)
    elif np.ndim(chosen) > 1:
        others = inputs.predictors(
            inputs.aligned("chosen", chosen, Labels.of(X).variables, axis=1), "chosen"
        )
        if tuple(others.shape[1:]) != np.shape(X)[1:]:
            raise ValueError(
                f"chosen has shape {tuple(others.shape)}, but X {np.shape(X)}; pass the same "
                "columns."
            )
    elif chosen is not None and np.size(chosen):
        taken, n = np.ravel(to_host(chosen)), np.shape(X)[0]
        taken = np.flatnonzero(taken) if taken.dtype == bool and len(taken) == n else taken
        if taken.dtype.kind not in "iu" or ((taken < 0) | (taken >= n)).any():
            raise ArgumentError(
                "chosen", chosen, f"are no rows of X; pass numbers from 0 to {n - 1}."
            )
    return picked(X, k, np.unique(taken), others, backend)[0]
