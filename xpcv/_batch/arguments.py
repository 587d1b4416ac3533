"""The arguments that all methods share: checking them, and opening the problem that they pose."""

import contextlib
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._engine.kinds import KINDS, REGRESSIONS, Kind
from .._ground import checks, executors, inputs
from .._ground.backend import Backend
from .._ground.inputs import Labels
from .._ground.libraries import Place, to_host
from .._ground.runtime import Runtime
from .._ground.sparse_table import as_table
from .._ground.splitters import Rows
from .._ground.table import Table
from .problem import DEFAULT_COMPONENTS, Columns, Problem

METHODS = ("auto", "kernel", "factor", "covariance")


class Options(NamedTuple):
    """The keywords that mean the same in every function. ``xpcv.cross_validate`` documents them."""

    center: bool = True
    scale: bool | str = False
    scale_y: bool = False
    sample_weight: Any = None
    groups: Any = None
    rng: Any = 0
    method: str = "auto"
    backend: Backend | str | None = None
    progress: bool | None = None
    variables: Any = None


def expected_fits(X: Any, cv: Any) -> int:
    if isinstance(cv, str):
        return int(getattr(X, "shape", (10,))[0])
    return int(cv) if checks.is_count(cv) else 10


def _checked(options: Options) -> Options:
    scale = options.scale
    if not isinstance(scale, (bool, np.bool_)) and not (
        isinstance(scale, str) and scale == "pareto"
    ):
        raise TypeError(f"scale={scale!r} is no way to scale; pass True, False or 'pareto'.")
    checks.flag("center", options.center)
    checks.flag("scale_y", options.scale_y)
    checks.choice("method", options.method, METHODS)
    if options.progress is not None:
        checks.flag("progress", options.progress)
    return options


def _responses(
    y: Any, kind: Kind, classify: bool, n: int, labels: Labels
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """What is fitted (n[, r]), what splitters may go by (n,), and the classes if there are any."""
    if not kind.supervised:
        if y is not None:
            raise ValueError(f"model={kind.name!r} takes no y; pass the count as n_components=.")
        return np.zeros(n), None, None
    if y is None:
        raise ValueError(f"model={kind.name!r} needs a response, but y is None; pass y.")
    if not classify:
        values = inputs.row_values("y", y, n, labels.rows)
        return values, values if values.ndim == 1 else values[:, 0], None
    classes, codes = inputs.row_labels("labels", y, n, labels.rows)
    if len(classes) < 2:
        raise ValueError(f"labels has the one class {classes[0]}; at least 2 are needed.")
    return codes[:, None] == np.arange(len(classes)), codes, classes


def prepared_table(
    table: Table, options: Options, weights: np.ndarray | None, kept: np.ndarray | None
) -> tuple[Table, Columns]:
    """X near its centre, with the factors of its columns that all splits share.

    It is scaled as the model of all rows is. Splits then scale afresh, from comparable columns.
    """
    runtime = table.runtime
    table, unit = table.conditioned(bool(options.center), bool(options.scale), kept)
    if not options.scale:
        return table, Columns(unit, kept, None)
    on_device = None if weights is None else runtime.array(weights)
    inverse_sd = to_host(table.inverse_sd(on_device)).astype(float)
    unseen = (inverse_sd == 0) | (inverse_sd > np.finfo(runtime.host_dtype).max ** 0.25)
    if (unseen if kept is None else unseen & kept).any():
        # A column far smaller than the others underflows when squared, so size each by itself.
        sizes = table.column_sizes()
        factor = 1 / np.where(sizes > 16 * np.finfo(runtime.host_dtype).tiny, sizes, np.inf)
        inverse_sd = factor * to_host(table.rescaled(runtime.array(factor)).inverse_sd(on_device))
    if not isinstance(options.scale, str):
        return table.rescaled(runtime.array(inverse_sd)), Columns(1.0, kept, None)
    roots = np.sqrt(inverse_sd)
    columns = Columns(unit**0.5, kept, 1 / np.where(roots > 0, roots, 1))
    return table.rescaled(runtime.array(roots)), columns


@contextlib.contextmanager
def open_problem(
    X: Any,
    y: Any,
    model: str,
    options: Options,
    models: Collection[str] = REGRESSIONS,
    classify: bool = False,
    fits: int = 10,
) -> Iterator[Problem]:
    """Check the arguments; then, for the ``with`` block, enter the device and limit the threads.

    ``fits`` is a rough count of the models to come, for ``backend="auto"``.
    """
    kind, options = KINDS[checks.choice("model", model, models)], _checked(options)
    labels = Labels.of(X, y)
    X = inputs.predictors(X)
    n, p = X.shape[0], math.prod(X.shape[1:])
    if kind.multiway and len(X.shape) < 3:
        raise ValueError(
            f"model={model!r} needs X of shape (n, J, K, ...), but X has shape {tuple(X.shape)}; "
            "reshape it, or use model='pls'."
        )
    values, target, classes = _responses(y, kind, classify, n, labels)
    weights = inputs.sample_weights(options.sample_weight, n, labels.rows)
    groups = options.groups
    if groups is not None:
        groups = inputs.row_labels("groups", groups, n, labels.rows)[1]
    kept = inputs.variable_mask(options.variables, tuple(X.shape[1:]), labels.variables)
    seed, k = checks.Seed(options.rng), min(n, p)
    work = n * p * k / 2 + float(fits) * DEFAULT_COMPONENTS * k * k
    runtime = Runtime.choose(X, options.backend, work)
    executors.require_usable(runtime.backend.executor, runtime.place.on_gpu)

    with runtime.active():
        table, columns = prepared_table(as_table(X, runtime, labels), options, weights, kept)
        yield Problem(
            table=table,
            columns=columns,
            y=values.reshape(n, -1),
            y_is_vector=values.ndim == 1,
            weights=weights,
            rows=Rows(n, groups, target, classify, labels.rows),
            kind=kind,
            center=bool(options.center),
            scale=bool(options.scale),
            scale_y=bool(options.scale_y),
            method=options.method,
            progress=options.progress,
            seed=seed,
            home=Place.of(X),
            labels=labels,
            classes=classes,
        )
