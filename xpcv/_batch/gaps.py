"""``missing="skip"``: finding the gaps of X, and the rows with no y."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.kinds import KINDS, Kind
from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.libraries import is_sparse, to_host
from .._ground.moments import standard_deviation
from .._ground.spelling import spelt
from .._inputs import inputs
from .._inputs.inputs import Labels
from .._preprocess.half_minimum import filling_advice
from .._table.table import Table

MISSING = ("raise", "skip")


def advice() -> str:
    return (
        f"to fit on the cells that are there, pass {spelt('missing', 'skip')}; {filling_advice()}"
    )


def require_cells(observed: np.ndarray, labels: Labels | None, first_row: int = 0) -> None:
    """``observed`` (m, k) has the model's variables."""
    if not (has_cell := observed.any(axis=1)).all():
        problem = "has no value in any variable of the model, so nothing can be predicted from it"
        error = inputs.BadRows(np.flatnonzero(~has_cell), problem, "remove the row")
        raise error.among(first_row + np.arange(len(observed)), labels)


class Filled(NamedTuple):
    X: np.ndarray  # with each column's mean in its gaps, which all but the fits can go by
    observed: np.ndarray | None  # (n, p), or None if the gaps are all in columns that are unused
    seen: np.ndarray  # (p,) the columns that a row with a weight has a value in


def filled(table: Table, kind: Kind, weights: np.ndarray | None, kept: Any) -> Filled | None:
    """None if there is no gap."""
    if not (count := table.count_gaps()):
        return None
    table.runtime.require("An X with gaps", 3.0 * table.n * table.p, "use fewer variables")
    source = table.source.toarray() if is_sparse(table.source) else to_host(table.source)
    X = np.array(source, table.runtime.host_dtype).reshape(table.n, table.p)
    observed, finite = ~np.isnan(X), np.isfinite(X)
    shares = finite * (1.0 if weights is None else weights[:, None])
    totals = shares.sum(axis=0)
    used = observed[:, (totals > 0) & (True if kept is None else kept)]
    if not used.all() and not kind.takes_gaps:
        able = ", ".join(repr(name) for name, other in KINDS.items() if other.takes_gaps)
        raise ValueError(
            f"X has {checks.counted(count, 'gap')}, which {spelt('model', kind.name)} cannot take; "
            f"fill them, or use one of {able}."
        )
    require_cells(used, table.labels)
    anchor = np.where(finite, X, 0)[np.argmax(shares, axis=0), np.arange(table.p)]
    shift = np.vecdot(np.where(finite, X - anchor, 0).T, shares.T)
    np.copyto(X, anchor + shift / np.where(totals > 0, totals, 1), where=~observed)
    return Filled(
        X.reshape(table.n, *table.sample_shape), None if used.all() else observed, totals > 0
    )


def sd_ratios(observed: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """(p,) the sd of each filled column over that of its observed cells."""
    weights = np.ones(len(observed)) if weights is None else weights
    total, seen = weights.sum(), weights @ observed
    of_observed = standard_deviation(
        1.0, np.where(seen > 0, seen, 1), np.maximum((weights > 0) @ (observed * 1.0), 1)
    )
    return standard_deviation(1.0, total, total) / of_observed


def without_unlabelled(
    values: np.ndarray, weights: Any, n: int, labels: Labels, name: str = "y"
) -> tuple[np.ndarray, Any, np.ndarray | None]:
    """y (n[, r]) with a stand-in for its gaps, weights that are 0 on those rows, and the rows."""
    lacking = np.isnan(values).reshape(n, -1).any(axis=1)
    if not lacking.any():
        return values, inputs.sample_weights(weights, n, labels.rows), None
    given = inputs.sample_weights(weights, n, labels.rows)
    weights = ~lacking * (1.0 if given is None else given)
    if not weights.any():
        raise ValueError(
            f"{name} is missing in every row that has a weight; give some rows a value."
        )
    rows = np.flatnonzero(lacking)
    names = rows if labels.rows is None else [labels.rows[row] for row in rows]
    warn(
        f"{name} is missing in {checks.counted(len(rows), 'row')} ({checks.listing(names)}). "
        "Such a row is predicted, but takes no part in any fit or error.",
        DataWarning,
    )
    values = values.copy()
    values[lacking] = values[np.argmax(weights)]
    return values, inputs.sample_weights(weights, n, None), lacking
