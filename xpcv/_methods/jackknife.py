"""Standard errors of coefficients from the spread of the fold models."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._batch.arguments import Options, expected_fits, open_problem
from .._batch.goals import Classes
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._batch.tasks import linear_models
from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, to_host
from .._ground.storage import public
from .._inputs.inputs import Labels
from .._inputs.labelled import index_of
from .._splitting.cv_argument import require_partition
from .model.latent import fit_latent
from .result import Columns, Seeded, by_response, provenance


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Jackknife(Seeded):
    """Coefficients and their jackknife uncertainty. Plot kinds: ``"coefficients"``.

    Attributes
    ----------
    coef, standard_error : array (p[, r])
        Of the model of all rows, in raw units; for N-PLS in the shape of a sample.
    pvalue : array (p[, r])
        Two-sided, from Student's t. It is approximate, and not corrected for multiple tests.
    degrees_of_freedom : int
        One less than the number of folds.
    n_components : int
    """

    coef: Array
    standard_error: Array
    pvalue: Array
    degrees_of_freedom: int
    n_components: int
    _labels: Labels = field(kw_only=True)
    _flat_shape: tuple[int, ...] = field(kw_only=True)  # (p[, r])

    def _title(self) -> str:
        count = checks.counted(self.n_components, "component")
        return f"Jackknife over {self.degrees_of_freedom + 1} folds, {count}"

    def _columns(self) -> Columns:
        columns: Columns = {"variable": index_of(self._labels.variables, self._flat_shape[0])}
        for name in ("coef", "standard_error", "pvalue"):
            values = to_host(getattr(self, name)).reshape(self._flat_shape)
            columns |= by_response(name, values, self._labels)
        return columns


def jackknife(
    X: Any,
    y: Any,
    n_components: int,
    *,
    model: str = "pls",
    cv: Any = None,
    about: str = "mean",
    classify: bool = False,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> Jackknife:
    """Standard errors and p-values of the coefficients, from the K fold models.

    The variance is ``(K - 1) / K * sum((b_k - b)**2)``, with every b in raw units.

    Parameters
    ----------
    cv : optional
        Any split that partitions the rows. By default each sample is left out in turn.
    about : {"mean", "full"}
        Whether b is the mean of the fold models, or the model of all rows.
    classify : bool, default False
        Take y as class labels. The coefficients (p, C) are then those of their one-hot responses.
    preprocess : step, optional
        The coefficients are those of its result, and each fold learns it anew.

    The other arguments are as in ``cross_validate``.
    """
    from scipy.special import stdtr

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
    )
    classify, fits = (
        checks.flag("classify", classify),
        expected_fits(X, "loo" if cv is None else cv),
    )
    with open_problem(X, y, model, options, classify=classify, fits=fits) as problem:
        checks.choice("about", about, ("mean", "full"))
        splits = require_partition(problem.splits_or_each_sample(cv), "the jackknife")
        count = problem.component_count(checks.count("n_components", n_components, 0), least=0)
        # A fold whose rows all have zero weight leaves nothing out, and is no replicate.
        splits = splits[np.flatnonzero(splits.test_weights(problem.listed_rows()).sum(axis=1))]
        folds, labels = len(splits), problem.labels
        problem.goal.check(problem, splits)
        if classify:
            labels = replace(labels, responses=Classes.of(problem).labels.tolist())
        with Solver(problem, count, coefficients=True) as solver:
            coef = fit_latent(problem, count, quiet=True)[0].coef(count)  # (r, p)
            sums, squares = np.zeros_like(coef), np.zeros_like(coef)
            for _, columns, fold_coef, _ in linear_models(solver, splits, Responses.of(problem)):
                fold_coef -= coef[columns]
                sums[columns] += fold_coef.sum(axis=0)
                squares[columns] += np.square(fold_coef).sum(axis=0)
        if about == "mean":
            squares = np.maximum(squares - sums**2 / folds, 0)
        error = np.sqrt(squares * (folds - 1) / folds)
        t = np.divide(np.abs(coef), error, out=np.where(coef == 0, 0, np.inf), where=error > 0)
        shape = problem.table.sample_shape if problem.kind.multiway else (problem.table.p,)
        coef, error, pvalue = (
            problem.export(x.T.reshape(*shape, -1), by_response=True)
            for x in (coef, error, 2 * stdtr(folds - 1, -t))
        )
        flat = (problem.table.p,) if problem.y_is_vector else (problem.table.p, problem.y.shape[1])
        return Jackknife(
            coef,
            error,
            pvalue,
            folds - 1,
            count,
            _labels=labels,
            _flat_shape=flat,
            **provenance(problem, splits),
        )
