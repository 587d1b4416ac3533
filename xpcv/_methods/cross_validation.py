"""Cross-validation of regression models."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._batch.arguments import Options, each_response, expected_fits, open_problem
from .._batch.problem import Problem
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._batch.tasks import predict_into
from .._engine.kinds import KINDS, REGRESSIONS
from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, Place, to_host
from .._ground.progress import Progress
from .._ground.storage import public
from .._inputs.inputs import Labels
from .._inputs.responses import response_weights
from .._splitting.splits import Splits
from . import selection
from .errors import Errors, q2_of
from .result import Columns, Seeded, by_response, provenance, stacked_fields

RULES = ("one-se", "min", "one-sigma", "first-min", "plateau", "diffnext", "relchange")


@public()
@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Seeded):
    """Held-out predictions and their errors, for 0 to A components.

    A last axis r is present exactly when y is 2-D. With ``sample_weight`` the errors are
    weighted too. Plot kinds: ``"error"``, ``"predicted"``.

    Attributes
    ----------
    predictions : array (A + 1, m[, r])
        One for each held-out (split, row). If the splits partition the rows, in row order.
    rows, folds : array (m,)
        The row of X and the split that each prediction comes from.
    press, rmse : array (A + 1[, r])
        The sum of squared residuals, and the root of their mean.
    q2 : array (A + 1[, r])
        1 - PRESS / the held-out rows' sum of squares about the mean of all rows.
    bias, sep : array (A + 1[, r])
        The mean and the sd (ddof=1) of the residuals, measured less predicted.
    method : str
        The form that fitted the models (most of them, if some were refitted for accuracy).
    """

    predictions: Array
    rows: Array
    folds: Array
    press: Array
    rmse: Array
    q2: Array
    bias: Array
    sep: Array
    method: str
    _model: str = field(kw_only=True)
    _errors: Errors = field(kw_only=True)
    _labels: Labels = field(kw_only=True)

    @property
    def standard_error(self) -> Array:
        """(A + 1,) of the mean squared error, summed over the responses, as ``"one-se"`` uses it.

        It is that of one pass over the rows, however often they were split anew.
        """
        error = self._curves().by_fold()[1]
        return Place.of(self.rmse).deliver(error, to_host(self.rmse).dtype)

    def select(self, rule: str = "one-se", *, parsimony: float = 1.0, response: Any = None) -> int:
        """Choose a number of components, from 0 to A.

        Parameters
        ----------
        rule : str, default "one-se"
            ``"one-se"``: the fewest components whose mean fold error is within ``parsimony``
            standard errors of the lowest. ``"min"``: the lowest RMSE. ``"one-sigma"``: as R's
            ``selectNcomp``. ``"first-min"``: the first local minimum that beats the mean.
            ``"plateau"``: the first
            count that two more steps do not improve on by more than the RMSE's own uncertainty.
            ``"diffnext"`` and ``"relchange"``: as in ``repeated_double_cv``.
        parsimony : float, default 1
        response : int or str, optional
            Go by one response. By default squared errors are summed over all, each divided by
            its response's variance if ``scale_y`` was set.
        """
        importance = response_weights(response, self._errors.importance, self._labels)
        return self._select(rule, parsimony, importance)

    def _curves(self, importance: np.ndarray | None = None) -> selection.Curves:
        importance = self._errors.importance if importance is None else importance
        return self._errors.curves(self.predictions, self.rows, importance)

    def _select(self, rule: str, parsimony: float, importance: np.ndarray) -> int:
        checks.choice("rule", rule, RULES)
        parsimony = checks.non_negative("parsimony", parsimony)
        selection.require_standard_error(rule, self._errors.n_folds, "cv")
        return selection.Rule(rule, parsimony).count(self._curves(importance))

    def select_each(self, rule: str = "one-se", *, parsimony: float = 1.0) -> tuple[int, ...]:
        """``select`` for each response alone: the counts to give a ``"pls1"`` model."""
        return tuple(
            self._select(rule, parsimony, only) for only in np.eye(len(self._errors.importance))
        )

    def _default_choice(self) -> tuple[str, int]:
        rule = self._errors.default_rule
        return rule, self.select(rule)

    def _title(self) -> str:
        errors = self._errors
        return (
            f"Cross-validation of {self._model}: {checks.counted(errors.n_folds, 'split')}, "
            f"{checks.counted(len(errors.measured), 'prediction')}, {self.method} form"
        )

    def _columns(self) -> Columns:
        columns: Columns = {"components": np.arange(len(self._errors.press))}
        several = self._errors.press.shape[1] > 1
        for name in ("rmse", "q2") if several else ("rmse", "q2", "bias", "sep"):
            columns |= by_response(name, getattr(self, name), self._labels)
        return columns

    def _notes(self) -> list[str]:
        lowest, most = self.select("min"), len(self._errors.press) - 1
        if KINDS[self._model].separate and len(self._errors.importance) > 1:
            rule = self._errors.default_rule
            counts = enumerate(self.select_each(rule))
            listed = checks.listing([f"{a} for {self._labels.response(j)}" for j, a in counts])
            at_end = selection.last_count_notes(max(self.select_each("min")), most)
            return [f"Components chosen by {rule}: {listed}.", *at_end]
        return selection.choice_notes(*self._default_choice(), lowest, most, "the training mean")


def cross_validate(
    X: Any,
    y: Any,
    n_components: int | None = None,
    *,
    model: str = "pls",
    cv: Any = None,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    keep: Any = None,
    keep_y: Any = None,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Cross-validate a regression model, fitting all folds as one batch.

    Parameters
    ----------
    X : array (n, p) or (n, J, K, ...)
        Any Array API array, a DataFrame, a sparse matrix, a memmap or a Dask array. Results come
        back in its library and on its device. float32 stays float32; all else becomes float64.
    y : array (n,) or (n, r)
    n_components : int, optional
        The most components to try. By default what every fold can hold, up to 20.
    model : {"pls", "pls1", "simpls", "cpls", "spls", "opls", "pcr", "npls"}
        ``"pls"`` models several responses jointly and ``"pls1"`` each alone. ``"simpls"`` is
        de Jong's variant of the first. ``"cpls"`` is canonical PLS, ``"spls"`` sparse PLS, and
        ``"opls"`` predicts as ``"pls"`` does.
        ``"npls"`` is multiway PLS; the others unfold a multiway X.
    cv : optional
        None for 10 shuffled folds (fewer if the rows are fewer); a number of shuffled folds;
        ``"loo"``; a fold label per row; a splitter of xpcv or scikit-learn; or (train, test)
        pairs of row numbers.
    preprocess : step, optional
        One of ``xpcv.preprocess``, a scikit-learn transformer, or a function that treats each row
        alone. What it learns, it learns from each split's training rows.
    variables : mask, positions or labels, optional
        The only variables to use. Whole numbers are labels if all are among X's column labels.
        They are chosen after ``preprocess`` has treated whole rows.
    missing : {"raise", "skip"}
        ``"skip"`` fits PLS, OPLS and PCA to the cells of X that are not NaN, and predicts rows with
        gaps by trimmed score regression. A row that lacks any response is only predicted, though
        ``"pls1"`` still uses it for the others.
    keep, keep_y : int or sequence of int, optional
        For ``"spls"``, the variables in each component, and the responses (by default all).
    center : bool, default True
        Centre X and y on each split's training rows.
    scale : bool or "pareto", default False
        Divide X by each split's training sd (ddof=1), or by its root. Constant columns get no
        weight.
    scale_y : bool, default False
        Likewise for y. It matters only with several responses; predictions stay in y's units.
    sample_weight : array (n,), optional
        Non-negative; only their ratios matter. They weight the fits and the errors.
    groups : labels (n,), optional
        Rows with one label are never split between training and test.
    rng : int or numpy.random.Generator, default 0
        A seed gives the same splits on every backend.
    method : {"auto", "kernel", "factor", "covariance"}
        ``"auto"`` starts with the cheapest form, and refits in a more accurate one any model
        that lost too many digits. A named form warns instead.
    backend : str or Backend, optional
        By default the work is done where X lives.
    progress : bool, optional
        By default a bar shows on a terminal once the work passes a second.

    Examples
    --------
    >>> import xpcv
    >>> data = xpcv.datasets.load_tecator()
    >>> result = xpcv.cross_validate(data.X, data.y, 15, groups=data.groups)
    >>> result.rmse.shape
    (16,)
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
    )
    fits = expected_fits(X, cv)
    with open_problem(X, y, model, options, REGRESSIONS, fits=fits, separately=True) as problem:
        run = validate if problem.by_response is None else _validate_each
        return run(problem, problem.splits(cv), n_components)


def _validate_each(problem: Problem, splits: Splits, n_components: int | None) -> CrossValidation:
    """On the same splits, but each response with the rows that have it."""
    problems = list(each_response(problem))
    count = min(problem.component_count(n_components, splits) for problem in problems)
    parts = [validate(problem, splits, count) for problem in problems]
    names = ("predictions", "press", "rmse", "q2", "bias", "sep")
    errors = Errors.side_by_side([part._errors for part in parts])
    return replace(parts[0], **stacked_fields(parts, names), _errors=errors, _labels=problem.labels)


def validate(
    problem: Problem, splits: Splits, n_components: int | None, bar: Progress | None = None
) -> CrossValidation:
    count = problem.component_count(n_components, splits)
    rows, _, position = splits.held_out()
    shape = (count + 1, len(rows), problem.y.shape[1])
    predictions = problem.allocate("the predictions", shape)
    with Solver(problem, count, bar=bar) as solver:
        predict_into(predictions, solver, splits, position, Responses.of(problem))
    return summarise(problem, predictions, splits, solver.method)


def summarise(
    problem: Problem,
    predictions: np.ndarray,
    splits: Splits,
    method: str,
) -> CrossValidation:
    rows, folds, _ = splits.held_out()
    errors = Errors.of(problem, predictions, rows, folds)
    q2 = q2_of(problem, errors.press, errors.squares)
    rmse, export = np.sqrt(errors.press / errors.total_weight), problem.export
    return CrossValidation(
        predictions=export(predictions, by_response=True),
        rows=export(rows),
        folds=export(folds),
        press=export(errors.press, by_response=True),
        rmse=export(rmse, by_response=True),
        q2=export(q2, by_response=True),
        bias=export(errors.bias, by_response=True),
        sep=export(errors.sep, by_response=True),
        method=method,
        _model=problem.kind.name,
        _errors=errors,
        _labels=problem.labels,
        **provenance(problem, splits),
    )
