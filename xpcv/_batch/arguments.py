"""The arguments that all methods share: checking them, and opening the problem that they pose."""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.kinds import KINDS, WITHOUT_OPTIONS, Kind
from .._ground import checks, executors
from .._ground.backend import Backend
from .._ground.libraries import Place, to_host
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError, spelt
from .._inputs import inputs
from .._inputs.inputs import Labels
from .._preprocess.grids import AUTO
from .._preprocess.half_minimum import fills_gaps
from .._splitting.rows import Rows
from .._splitting.splitters import Splitter
from .._table.sparse_table import as_table
from .._table.table import Table
from . import gaps
from .decision import decision_of, require_no_decision
from .goals import Classes, Regression
from .problem import DEFAULT_COMPONENTS, Columns, Problem, Source, Targets
from .treatment import Learner, SharedSteps, candidates_of, treat

METHODS = ("auto", "kernel", "factor", "covariance")
_NOT_OFFERED = "not offered"  # ``missing``, in a function that has no such option.


@dataclass
class Options:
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
    preprocess: Any = None
    missing: str = _NOT_OFFERED
    keep: Any = None
    keep_y: Any = None
    decision: str | None = None
    priors: Any = None
    balanced: bool = True
    spare_steps: tuple[Any, ...] = ()  # further candidates, for the table if ``preprocess`` fails

    def advice_on_gaps(self, advice: str) -> str | None:
        return None if self.missing is _NOT_OFFERED else advice


def expected_fits(X: Any, cv: Any) -> int:
    if isinstance(cv, str):
        return int(getattr(X, "shape", (10,))[0])
    if isinstance(cv, Splitter):
        return cv.get_n_splits()
    if isinstance(cv, np.ndarray) and cv.dtype.kind in "iu" and cv.size:  # They number the folds.
        return min(int(cv.max()) - int(cv.min()) + 1, cv.size)
    return int(cv) if checks.is_count(cv) else 10


def are_candidates(preprocess: Any) -> bool:
    return isinstance(preprocess, Mapping) or (isinstance(preprocess, str) and preprocess == AUTO)


def _checked(options: Options) -> Options:
    scale = options.scale
    if not isinstance(scale, (bool, np.bool_)) and not (
        isinstance(scale, str) and scale == "pareto"
    ):
        raise ArgumentError("scale", scale, "is no way to scale; pass True, False or 'pareto'.")
    checks.flag("center", options.center)
    checks.flag("scale_y", options.scale_y)
    checks.flag("balanced", options.balanced)
    checks.choice("method", options.method, METHODS)
    if options.missing is not _NOT_OFFERED:
        checks.choice("missing", options.missing, gaps.MISSING)
    if options.progress is not None:
        checks.flag("progress", options.progress)
    if options.preprocess is None:
        return options
    if are_candidates(options.preprocess):
        raise TypeError(
            "preprocess has several candidates, but choosing among them needs an inner loop; pass "
            "one step here, or the dict or 'auto' to fit, repeated_double_cv or permutation_test."
        )
    candidates_of(options.preprocess)
    return options


def _targets(
    y: Any, kind: Kind, classify: bool, n: int, labels: Labels, options: Options
) -> Targets:
    if kind.supervised == (y is None):
        if y is not None:
            raise ArgumentError(
                "model", kind.name, "takes no y; pass the count by its keyword, n_components."
            )
        raise ArgumentError("model", kind.name, "needs a response, but y is None; pass y.")
    skips = options.missing == "skip"
    advice = options.advice_on_gaps(
        f"to leave such rows out of the fit, pass {spelt('missing', 'skip')}"
    )

    def with_weights(values: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        if skips:
            return gaps.without_unlabelled(values, options.sample_weight, n, labels)
        return values, inputs.sample_weights(options.sample_weight, n, labels.rows), None

    if classify:
        classes, codes = inputs.row_labels("labels", y, n, labels.rows, skips, advice)
        if len(classes) < 2:
            raise ValueError(f"labels has the one class {classes[0]}; at least 2 are needed.")
        codes, weights, unlabelled = with_weights(np.where(codes < 0, np.nan, codes))
        codes = codes.astype(np.intp)
        decision = decision_of(options.decision, options.priors, classes, kind, options.center)
        goal = Classes(classes, codes, decision, bool(options.balanced))
        return Targets(codes[:, None] == np.arange(len(classes)), codes, goal, weights, unlabelled)
    values = np.zeros(n)
    if kind.supervised:
        values = inputs.row_values("y", y, n, labels.rows, gaps=skips, advice=advice)
    values, weights, unlabelled = with_weights(values)
    target = values.reshape(n, -1)[:, 0] if kind.supervised else None
    return Targets(values, target, Regression(), weights, unlabelled)


def _targets_by_response(y: Any, n: int, labels: Labels, options: Options) -> list[Targets] | None:
    """None unless the responses differ in their gaps."""
    values = inputs.row_values("y", y, n, labels.rows, gaps=True).reshape(n, -1)
    if (np.isnan(values) == np.isnan(values[:, :1])).all():
        return None
    labelled = [
        gaps.without_unlabelled(column, options.sample_weight, n, labels, labels.response(j))
        for j, column in enumerate(values.T)
    ]
    return [
        Targets(filled, filled, Regression(), weights, lacking)
        for filled, weights, lacking in labelled
    ]


def _side_by_side(parts: list[Targets], n: int, labels: Labels, options: Options) -> Targets:
    """A row counts if it has any response."""
    lacking = [np.zeros(n, bool) if part.unlabelled is None else part.unlabelled for part in parts]
    given = inputs.sample_weights(options.sample_weight, n, labels.rows)
    weights = ~np.all(lacking, axis=0) * (1.0 if given is None else given)
    values = np.column_stack([part.values for part in parts])
    return Targets(
        values, values[:, 0], Regression(), inputs.sample_weights(weights, n, None), None
    )


def _with_gaps_apart(parts: list[Targets]) -> np.ndarray:
    """(n, r) to find replicates by. A gap's stand-in is another row's value, and would match it."""
    return np.column_stack(
        [
            y if lacking is None else np.where(lacking, y.min() - np.ptp(y) - 1, y)
            for y, *_, lacking in parts
        ]
    )


def each_response(problem: Problem) -> Iterator[Problem]:
    """The problem of each response alone. Those with the same rows share one table."""
    for j, column in enumerate(problem.y.T):
        labels = replace(problem.labels, responses=[problem.labels.response(j)])
        alone = problem.replace(
            y=column[:, None].copy(),
            y_is_vector=True,
            labels=labels,
            rows=replace(problem.rows, target=column),
            source=problem.source._replace(
                labels=replace(problem.source.labels, responses=labels.responses)
            ),
            by_response=None,
        )
        if problem.by_response is not None:
            *_, weights, unlabelled = problem.by_response[j]
            alone = alone.replace(weights=weights, unlabelled=unlabelled)
            alone = with_step(alone, problem.source.options.preprocess)
        yield alone


def prepared_table(
    table: Table,
    options: Options,
    weights: np.ndarray | None,
    kept: np.ndarray | None,
    observed: np.ndarray | None = None,
) -> tuple[Table, Columns]:
    """X near its centre, with the factors of its columns that all splits share.

    It is scaled as the model of all rows is. Splits then scale afresh, from comparable columns.
    """
    runtime = table.runtime
    unit = table.condition(bool(options.center), bool(options.scale), kept)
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
    if observed is not None:
        inverse_sd *= gaps.sd_ratios(observed, weights)
    if not isinstance(options.scale, str):
        return table.rescaled(runtime.array(inverse_sd)), Columns(1.0, kept, None)
    roots = np.sqrt(inverse_sd)
    columns = Columns(unit**0.5, kept, 1 / np.where(roots > 0, roots, 1))
    return table.rescaled(runtime.array(roots)), columns


class _Predictors(NamedTuple):
    """The first fields of a ``Problem``: those that its preprocessing settles."""

    table: Table
    columns: Columns
    kind: Kind
    labels: Labels
    step: Any
    learner: Learner | None
    observed: np.ndarray | None


def with_step(
    problem: Problem, step: Any, runtime: Runtime | None = None, shared: SharedSteps | None = None
) -> Problem:
    """The problem with its table made from the user's X by this preprocessing, or by none."""
    values = problem.y[:, 0] if problem.y_is_vector else problem.y
    targets = Targets(values, problem.rows.target, problem.goal, problem.weights, None)
    predictors = _predictors(
        problem.source, step, runtime or problem.runtime, problem.kind, targets, shared
    )
    return problem.replace(**predictors._asdict())


def _predictors(
    source: Source,
    step: Any,
    runtime: Runtime,
    kind: Kind,
    targets: Targets,
    shared: SharedSteps | None = None,
) -> _Predictors:
    (X, labels, options), (values, target, goal, weights, _) = source, targets
    learner = level = None
    if step is not None or kind.has_threshold:
        # A step leaves small differences on a large level, and rounding could move a threshold.
        runtime = runtime.widened()
    if step is not None:
        y = target if goal.one_hot or not kind.supervised else values
        skips = options.missing == "skip"
        # Only a model that centres is rid of the level, and so gains from the digits below it.
        refines = None if options.center and runtime.itemsize == 8 else False
        treated = treat(step, X, labels, y, weights, runtime, skips, shared, refines)
        X, step, learner, names, level = treated
        labels = replace(labels, variables=names)
    if kind.multiway and len(X.shape) < 3:
        raise ArgumentError(
            "model",
            kind.name,
            f"needs X of shape (n, J, K, ...), but X has shape "
            f"{tuple(X.shape)}; reshape it, or use {spelt('model', 'pls')}.",
        )
    kept = inputs.variable_mask(options.variables, tuple(X.shape[1:]), labels.variables)
    table, observed = as_table(X, runtime, labels), None
    if level is not None:
        table.lacks(level)
    sizes = table.p, values.size // table.n, goal.one_hot
    kind = kind.configured(options.keep, options.keep_y, *sizes)
    if options.missing == "raise":
        table.advice_on_gaps = gaps.advice()
    elif options.missing == "skip" and (filled := gaps.filled(table, kind, weights, kept)):
        table, observed = as_table(filled.X, runtime, labels), filled.observed
        if not filled.seen.all():
            kept = filled.seen if kept is None else kept & filled.seen
        if learner is not None and (observed is None or not learner.is_batched):
            raise ArgumentError(
                "preprocess",
                step,
                "learns from the rows and also leaves gaps in X; end it with "
                "a step that fills them, or use steps that learn nothing.",
            )
    table, columns = prepared_table(table, options, weights, kept, observed)
    return _Predictors(table, columns, kind, labels, step, learner, observed)


def _first_sound(
    source: Source, runtime: Runtime, kind: Kind, targets: Targets
) -> tuple[Source, _Predictors]:
    """By the first candidate that works. If none does, the error is that of the first."""
    errors = []
    for step in (source.options.preprocess, *source.options.spare_steps):
        source = source._replace(options=replace(source.options, preprocess=step))
        try:
            return source, _predictors(source, step, runtime, kind, targets)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


@contextlib.contextmanager
def open_problem(
    X: Any,
    y: Any,
    model: str,
    options: Options,
    models: Collection[str] = WITHOUT_OPTIONS,
    classify: bool = False,
    fits: int = 10,
    separately: bool = False,
) -> Iterator[Problem]:
    """Check the arguments; then, for the ``with`` block, enter the device and limit the threads.

    ``fits`` is a rough count of the models to come, for ``backend="auto"``. A caller that can
    take the responses ``separately`` lets each model of its own keep the rows that others lack.
    """
    kind, options = KINDS[checks.choice("model", model, models)], _checked(options)
    labels = Labels.of(X, y)
    skips = options.missing == "skip"
    advice = options.advice_on_gaps(gaps.advice())
    X = inputs.predictors(
        inputs.unmasked(X)
        if skips or any(map(fills_gaps, (options.preprocess, *options.spare_steps)))
        else X,
        advice=advice,
    )
    n, p = X.shape[0], math.prod(X.shape[1:])
    by_response = None
    if separately and skips and kind.separate and not classify:
        by_response = _targets_by_response(y, n, labels, options)
    if by_response is None:
        targets = _targets(y, kind, classify, n, labels, options)
    else:
        targets = _side_by_side(by_response, n, labels, options)
    values, target, goal, weights, unlabelled = targets
    if not classify:
        require_no_decision(options.decision, options.priors)
    seed, k = checks.Seed(options.rng), min(n, p)
    products = float(fits) * (values.size // n if kind.separate else 1) * DEFAULT_COMPONENTS
    work = n * p * k / 2 + products * (2 * n * p if options.scale or skips else k * k)
    squares = not options.scale or n > p or kind.principal  # Scaled splits share no kernel.
    runtime = Runtime.choose(X, options.backend, work, squares)
    executors.require_usable(runtime.backend.executor, runtime.place)

    with runtime.active():
        source, predictors = _first_sound(Source(X, labels, options), runtime, kind, targets)
        options = source.options
        # A step may round equal rows differently, so they are looked for before it.
        raw = predictors.table if options.preprocess is None else as_table(X, runtime)
        responses = values.reshape(n, -1) if kind.supervised and not classify else None
        if by_response is not None:
            responses = _with_gaps_apart(by_response)
        rows, replicates = Rows(n, None, target, classify, labels.rows).grouped(
            options.groups, raw, responses, weights
        )
        yield Problem(
            *predictors,
            y=values.reshape(n, -1),
            y_is_vector=values.ndim == 1,
            weights=weights,
            rows=rows,
            replicates=replicates,
            center=bool(options.center),
            scale=bool(options.scale),
            scale_y=bool(options.scale_y),
            method=options.method,
            progress=options.progress,
            seed=seed,
            home=Place.of(X),
            goal=goal,
            by_response=by_response,
            source=source,
            skips_gaps=skips,
            unlabelled=unlabelled,
        )
