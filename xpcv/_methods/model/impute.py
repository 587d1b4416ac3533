"""Filling the gaps in new rows from a PCA model."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._batch.problem import Problem
from ..._engine.imputation import IMPUTATIONS, estimate_scores
from ..._engine.linalg import descending_eigh, graded_factor
from ..._ground import checks
from ..._ground.alerts import DataWarning, muted
from ..._ground.libraries import Array, is_sparse, to_host
from ..._ground.runtime import Runtime
from ..._ground.spelling import ArgumentError
from ..._ground.storage import stored_part
from ..._inputs.inputs import first_true, refuse_cell, unmasked
from ..._inputs.labelled import as_rows, labels_of, order_of
from ..._table.sparse_table import as_table
from ..._table.table import Table
from ..new_rows import NewRows, Schema, map_rows
from .calibration import Calibration
from .latent import Latent, safe_ratio


@stored_part("mapped file")
@dataclass(frozen=True)
class MappedFile:
    """Where a memmap's cells are. Pickling the memmap itself would copy them all."""

    path: str
    offset: int
    dtype: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    size: int  # of the file

    @classmethod
    def of(cls, x: Any) -> "MappedFile | None":
        whole = x
        while isinstance(getattr(whole, "base", None), np.memmap):
            whole = whole.base
        if (
            not isinstance(whole, np.memmap)
            or whole.mode == "c"
            or not isinstance(whole.filename, str | os.PathLike)
        ):
            return None
        if not os.path.exists(path := os.fspath(whole.filename)):
            return None
        if whole.mode != "r":
            whole.flush()
        offset = whole.offset + x.ctypes.data - whole.ctypes.data
        return cls(path, offset, x.dtype.str, x.shape, x.strides, os.path.getsize(path))

    def open(self) -> np.memmap:
        if not os.path.exists(self.path) or os.path.getsize(self.path) != self.size:
            raise FileNotFoundError(
                f"method='tsr' needs the training rows in {self.path}, which is gone or has "
                "changed; restore it, or use method='pmp'."
            )
        whole = np.memmap(self.path, np.uint8, "r")
        view: np.ndarray = np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)
        return view.view(np.memmap)


@stored_part("training rows")
@dataclass(frozen=True)
class TrainingRows:
    """Rows with the training set's cross-product, which trimmed score regression needs.

    Tall data are reduced to p rows. A sparse X is kept as it is, and a wide one on disk by
    reference.
    """

    source: Any  # (rows, p) in raw units, less ``origin`` if ``centred``
    weights: np.ndarray
    centred: bool

    @classmethod
    def of(cls, problem: Problem, centred: Table) -> "TrainingRows":
        table, xp = problem.table, problem.runtime.xp
        is_wide = table.n <= 2 * table.p
        if is_sparse(table.source) or (table.on_disk and is_wide):
            return cls(MappedFile.of(table.source) or table.source, problem.row_weights(), False)
        if is_wide:
            rows = to_host(table.source) + (0 if table.level is None else table.level)
            return cls(rows, problem.row_weights(), False)
        weights = problem.device_weights()
        axes = descending_eigh(xp, centred.gram(weights))[1]
        factor = graded_factor(xp, centred.gram(weights, lambda rows: rows @ axes.T)) @ axes
        return cls(to_host(factor), np.ones(table.p), True)

    def without_rows(self, origin: np.ndarray) -> "TrainingRows":
        """With a factor of the cross-product, which shows no row."""
        if self.centred:
            return self
        source = self.source.open() if isinstance(self.source, MappedFile) else self.source
        runtime, n = Runtime.choose(origin, "numpy"), len(self.weights)
        table = as_table(source, runtime).recentred(origin)
        if n > table.p:
            factor = graded_factor(np, table.gram(self.weights))
        else:
            _, sizes, axes = np.linalg.svd(table.block() * np.sqrt(self.weights)[:, None], False)
            factor = sizes[:, None] * axes
        return TrainingRows(factor, np.ones(len(factor)), True)

    def table(self, runtime: Runtime, origin: np.ndarray) -> Table:
        source = self.source.open() if isinstance(self.source, MappedFile) else self.source
        table = as_table(source, runtime)
        return (table if self.centred else table.recentred(runtime.array(origin))).held()


def iteration_cap(method: str, max_iter: Any) -> int | None:
    if max_iter is not None and method != "iterative":
        raise ArgumentError(
            "max_iter", max_iter, f"applies only to 'iterative', not to {method!r}."
        )
    return None if max_iter is None else checks.count("max_iter", max_iter)


def imputed(
    X: Any,
    schema: Schema,
    calibration: Calibration,
    training: TrainingRows | None,
    count: int,
    method: str,
    max_iter: Any,
) -> Array:
    """``Model.impute``. A model with no ``training`` was fitted to an X with gaps."""
    steps = iteration_cap(checks.choice("method", method, IMPUTATIONS), max_iter)
    if is_sparse(X):
        raise TypeError("X is sparse, but imputed rows are dense; pass X.toarray().")
    if training is None and method != "tsr":
        raise ArgumentError(
            "method",
            method,
            "needs orthogonal loadings, which a model of an X with gaps lacks; use method='tsr'.",
        )
    latent = calibration.latent
    with schema.reading(unmasked(X), to_impute=True) as new:
        if training is None:
            filled = np.array(to_host(new.table.source), float).reshape(new.table.n, -1)
            fitted = schema.origin + safe_ratio(calibration.completed(new, count), latent.x_factor)
            np.copyto(filled, fitted, where=np.isnan(filled))
        else:
            filled = _fill_gaps(new, schema, latent, training, count, method, steps)
        with muted(DataWarning):  # Reading has given it.
            order = order_of(labels_of(as_rows(X))[1], schema.labels.variables, "X", "column ", "")
        filled = filled if order is None else filled[:, np.argsort(order)]  # X's own order
        return new.export(filled.reshape(len(filled), *new.table.sample_shape))


def _fill_gaps(
    new: NewRows,
    schema: Schema,
    latent: Latent,
    training: TrainingRows,
    count: int,
    method: str,
    steps: int | None,
) -> np.ndarray:
    """The new rows (m, p) in raw units. Cells that are not NaN keep their exact values."""
    runtime, xp = new.table.runtime, new.table.runtime.xp
    out = np.array(to_host(new.table.source), dtype=new.dtype).reshape(new.table.n, -1)
    if np.isinf(out).any():
        where = first_true(np.isinf(out))
        refuse_cell("X", where, f"the value {out[where]}", new.table.labels)
    gaps = np.isnan(out)
    rows = np.flatnonzero(gaps.any(axis=1))
    estimates = np.zeros((len(rows), out.shape[1]))
    if len(rows) and count:
        loadings = runtime.array(latent.weights[0, :count])
        eigenvalues = runtime.array(latent.lengths[:, :count] ** 2)
        factor = runtime.array(latent.x_factor)
        roots = runtime.array(np.sqrt(training.weights))
        spread = training.table(runtime, schema.origin) if method == "tsr" else None
        table = Table(out[rows], runtime).recentred(runtime.array(schema.origin))

        def estimate(x: Array) -> tuple[Array]:
            missing = xp.isnan(x)
            trimmed = (xp.where(missing, 0.0, x) * factor) @ loadings.T
            observed = xp.where(missing[:, None, :], 0.0, loadings)  # (m, A, p)
            overlap = (loadings - observed) @ loadings.T
            gram = None
            if spread is not None:
                scores = spread.right(xp.reshape(observed * factor, (-1, table.p))) * roots
                scores = xp.reshape(scores, (x.shape[0], count, -1))
                gram = scores @ scores.mT
            scores = estimate_scores(
                xp, method, trimmed[:, None, :], overlap, eigenvalues, gram, steps
            )
            return (scores[:, 0, :] @ loadings,)

        width = count * (3 * table.p + 2 * len(training.weights))
        [estimates] = map_rows(table, estimate, width, finite=False)
    estimates = schema.origin + estimates / np.where(latent.x_factor > 0, latent.x_factor, math.inf)
    out[rows] = np.where(gaps[rows], estimates, out[rows])
    return out
