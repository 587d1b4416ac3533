"""Choosing variables with all rows."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._batch.arguments import Options, expected_fits, open_problem, with_step
from ..._batch.problem import Problem
from ..._engine.kinds import REGRESSIONS
from ..._ground import checks
from ..._ground.alerts import DataWarning, muted
from ..._ground.backend import Backend
from ..._ground.libraries import Array, Place, is_sparse, to_host
from ..._ground.progress import Progress
from ..._ground.runtime import Runtime
from ..._ground.storage import public
from ..._inputs.inputs import Labels
from ..._splitting.splits import Splits
from ..model.model import Model
from ..nested.loop import Alternatives
from ..nested.quoting import Quoting
from ..nested.summary import NestedRun
from ..nested.testing import methods_for
from ..result import Columns, Seeded, cell_text, chosen_labels, provenance, variables_note
from ..selection import Rule
from .batches import Batches
from .search import USUAL_PROPOSALS, Search, chosen_problem, model_for
from .sets import Sets


@public()
@dataclass(frozen=True, repr=False, eq=False)
class VariableSelection(Seeded):
    """The subsets that a search went through, and the model of the best.

    The errors along the path chose the variables, so they only rank the subsets. The error on new
    samples is that of ``nested``, which repeats the search within outer folds. It is run when it
    is first needed: to print or store this result, or for the model's intervals and held-out
    scores. Plot kinds: ``"path"``, ``"bands"``, ``"importance"``.

    Attributes
    ----------
    subsets : bool array (M, p)
    rmse, error_rate : array (M,)
        The first for a response, pooled over several, and the second for classes, which all count
        the same unless ``balanced=False``. The other is None.
    counts : int array (M,)
        The components at that error.
    best : int
        The subset with the lowest error; among equals the smallest. An empty one never wins.
    support : bool array (p,)
        That subset.
    importance : array (p,)
        As the selector defines it; by default the share of the subsets that hold each variable.
    model : Model or Classifier
        Of all rows, with that subset and count. It takes all p columns, or without
        ``preprocess`` only the chosen ones.
    keep : tuple of int, or None
        What ``Sparse`` chose for each component.
    """

    subsets: Array
    rmse: Array
    error_rate: Array
    counts: Array
    best: int
    support: Array
    importance: Array
    model: Any
    keep: tuple[int, ...] | None
    _selector: str = field(kw_only=True)
    _labels: Labels = field(kw_only=True)
    _mean: np.ndarray = field(kw_only=True)  # (p,) of the rows

    @property
    def nested(self) -> Any:
        """The double cross-validation of this search, whose ``model`` is this one. None if the rows
        are under 4, or an earlier release stored this result."""
        if (run := vars(self).get("_run_nested")) is not None:
            vars(self)["_nested"] = run()
            vars(self).pop("_run_nested", None)
        return vars(self).get("_nested")

    def __getstate__(self) -> dict[str, Any]:
        return {"_nested": self.nested} | super().__getstate__()

    @property
    def variables(self) -> np.ndarray:
        """The labels of the chosen variables, or their positions, as a NumPy array."""
        return chosen_labels(self._labels, to_host(self.support))

    def _errors(self) -> tuple[str, np.ndarray]:
        name = "error_rate" if self.rmse is None else "rmse"
        return name, to_host(getattr(self, name))

    def _title(self) -> str:
        return f"Variable selection by {self._selector}"

    def _columns(self) -> Columns:
        name, errors = self._errors()
        columns: Columns = {"subset": np.arange(len(errors))}
        columns |= {} if self.keep is None else {"keep": self.keep}
        columns["variables"] = np.count_nonzero(to_host(self.subsets), axis=1)
        return columns | {"components": to_host(self.counts), name: errors}

    def _notes(self) -> list[str]:
        (name, errors), support = self._errors(), to_host(self.support)
        best = (
            f"Best: subset {self.best}, with {support.sum():,} of {len(support):,} variables and "
            f"{checks.counted(int(to_host(self.counts)[self.best]), 'component')}; "
            f"{name} {cell_text(errors[self.best])} on the folds that chose it."
        )
        named = variables_note(self._labels, support)
        if self.nested is None:
            return [best, named]
        return [
            best,
            named,
            f"On new samples, by repeating the search in outer folds: {self.nested._error()}.",
        ]


def select_variables(
    X: Any,
    y: Any,
    selector: Any,
    n_components: int | None = None,
    *,
    model: str = "pls",
    cv: Any = None,
    classify: bool = False,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    keep: Any = None,
    keep_y: Any = None,
    decision: str | None = None,
    priors: Any = None,
    balanced: bool = True,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> VariableSelection:
    """Search for the variables with the lowest cross-validated error, in a few large batches.

    Parameters
    ----------
    selector
        One of ``xpcv.selectors``, or your own.
    n_components : int, optional
        The most that any subset is given.
    classify : bool, default False
        Take y as class labels, and the balanced error rate as the error.
    balanced : bool, default True
        False goes by the plain error rate.
    preprocess : step, optional
        It treats whole rows first, and the variables are chosen among its columns.
    variables : mask, positions or labels, optional
        The only ones to choose among.

    The other arguments are as in ``cross_validate`` and ``cross_validate_classes``.

    Examples
    --------
    >>> import xpcv
    >>> data = xpcv.datasets.load_tecator()
    >>> intervals = xpcv.selectors.Intervals(10)
    >>> found = xpcv.select_variables(data.X, data.y, intervals, 10, groups=data.groups)
    >>> found.support.shape
    (100,)
    """
    options = Options(
        center=center,
        scale=scale,
        scale_y=scale_y,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        method=method,
        backend=backend,
        progress=progress,
        variables=variables,
        preprocess=preprocess,
        missing=missing,
        keep=keep,
        keep_y=keep_y,
        decision=decision,
        priors=priors,
        balanced=balanced,
    )
    model, options = model_for(selector, model, options, "selector")
    classify, fits = checks.flag("classify", classify), USUAL_PROPOSALS * expected_fits(X, cv)
    with open_problem(X, y, model, options, REGRESSIONS, classify, fits) as problem:
        splits = problem.splits(cv)
        problem.goal.check(problem, splits)
        return search_all_rows(problem, selector, cv, splits, n_components)


def _nested_later(
    problem: Problem, selector: Any, cv: Any, splits: Splits, n_components: int | None
) -> Callable[[], tuple[Quoting, NestedRun | None]]:
    """It keeps no workers, which may be gone by then; and if there is room a copy of X, which the
    user may have changed."""
    X, step, seed = problem.source.X, problem.source.options.preprocess, problem.rng.integers(2**63)
    table, mean = problem.table, problem.mean_row()
    if not table.on_disk and 8 * table.n * table.p * table.runtime.itemsize <= table.runtime.budget:
        with Place.of(X).active():
            X = X.copy() if is_sparse(X) else Place.of(X).xp.asarray(X, copy=True)
    runtime = Runtime(
        problem.runtime.place,
        problem.runtime.result_dtype.name,
        replace(problem.runtime.backend, executor=None),
    )
    bare = problem.replace(source=problem.source._replace(X=X), table=None, learner=None)

    @functools.cache
    def run() -> tuple[Quoting, NestedRun | None]:
        with runtime.active(), muted(DataWarning):  # The search has given them.
            treated = with_step(bare.replace(seed=checks.Seed(seed)), step, runtime)
            if not np.allclose(treated.mean_row(), mean, 1e-4, 1e-4 * abs(mean).max()):
                raise ValueError(
                    "X has changed since select_variables, and was too large to copy; search "
                    "again, and read the result's nested before changing X."
                )
            quoting = Quoting.of(
                treated,
                cv,
                splits,
                Alternatives(None, selector),
                n_components,
                Rule("min", least=1, pooled=False),
            )
            return quoting, quoting.run()

    return run


def search_all_rows(
    problem: Problem, selector: Any, cv: Any, splits: Splits, n_components: int | None
) -> VariableSelection:
    classify, search = problem.goal.one_hot, Search.of(selector, problem, n_components is not None)
    with (
        contextlib.closing(Progress(None, problem.progress)) as bar,
        Batches(problem, problem.component_count(n_components, splits), bar) as batches,
    ):
        path = search.run(batches, Sets.of_all_rows(splits))
    tried, best = np.isfinite(path.scores.error[0]), int(path.best[0])
    subsets, support = path.subsets[0, tried], path.support[0].copy()
    keep = None if path.keep is None else path.keep[0]
    chosen = chosen_problem(problem.replace(progress=False), support, keep)
    count = int(path.scores.counts[0, best]) * bool(support.any())
    importance = subsets.mean(axis=0) if path.importance is None else path.importance[0]
    errors = problem.export(path.scores.error[0, tried])
    model: Any = methods_for(problem).fit(chosen, count, splits, quiet=True)
    result = VariableSelection(
        problem.export(subsets),
        None if classify else errors,
        errors if classify else None,
        problem.export(path.scores.counts[0, tried]),
        int(np.count_nonzero(tried[:best])),
        problem.export(support),
        problem.export(to_host(importance).astype(float)),
        model,
        None if keep is None else tuple(keep.tolist()),
        _selector=repr(selector),
        _labels=problem.labels,
        _mean=problem.mean_row(),
        **provenance(problem, splits),
    )
    run = _nested_later(problem, selector, cv, splits, n_components)

    def settled(unsettled: Model) -> Model:
        quoting, nested_run = run()
        return unsettled if nested_run is None else nested_run.settled(unsettled, quoting.problem)

    def summary() -> Any:
        quoting, nested_run = run()
        with quoting.problem.runtime.active():
            return nested_run and quoting.result(nested_run, model, count)

    if (regression := model._regression if classify else model) is not None:
        regression._settle_later(settled)
    vars(result)["_run_nested"] = summary
    return result
