"""Fitting a local model."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._batch.arguments import Options, open_problem
from ..._batch.goals import Classes
from ..._batch.local.library import Library, OpenLibrary
from ..._batch.problem import Problem
from ..._ground import checks
from ..._ground.backend import Backend
from ..._ground.progress import Progress
from ..._splitting.cv_argument import make_splits, require_partition
from ..._splitting.splits import Splits
from ..new_rows import Schema
from ..result import provenance
from .grid import Grid
from .model import LocalModel
from .tuning import DEFAULT_FOLDS, tune

_FEWEST_ROWS = 10


def fit_local(
    X: Any,
    y: Any,
    n_components: int | None = None,
    *,
    k: Any = (50, 100, 200),
    h: Any = (1, 2, 4),
    distance: str = "scores",
    n_scores: Any = 15,
    average: tuple[int, int] | None = None,
    classify: bool = False,
    balanced: bool = True,
    cv: Any = None,
    preprocess: Any = None,
    variables: Any = None,
    missing: str = "raise",
    scale: bool | str = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> LocalModel:
    """Keep a library, so that each new row can have a PLS model of its nearest rows.

    ``k``, ``h`` and ``n_scores`` each take one value or several. Those and the count with the
    lowest cross-validated error are chosen, for each response alone. The error that is quoted
    repeats that choice within each fold.

    Parameters
    ----------
    n_components : int, optional
        The most to try; by default up to 20.
    k : int or sequence of int, default (50, 100, 200)
        The number of neighbours. It is cut to the rows that there are.
    h : float, None, or a sequence of those, default (1, 2, 4)
        A neighbour weighs ``exp(-d / (h s))``, where s is the robust sd of the k distances d; and
        next to nothing if d is over 4 s past their median. ``inf`` gives equal weights up to that
        cut, and None equal weights throughout.
    distance : {"scores", "euclidean", "correlation"}
        Mahalanobis' among the scores of one PLS model of the library; Euclid's in X; or (1 - r) / 2
        for the correlation r of two rows.
    n_scores : int or sequence of int, default 15
        The components of that model.
    average : (int, int), optional
        Blend the counts from the first to the last as LOCAL does, in place of choosing one.
    classify : bool, default False
        Take y as class labels. The highest one-hot prediction wins.
    balanced : bool, default True
        Every class counts the same, in the fits and in the error.
    cv : optional
        Any split that partitions the rows; by default 10 folds. A sample's rows stay in one.
    missing : {"raise", "skip"}
        ``"skip"`` lets each response have its own rows. X must have no gaps.
    scale : bool or "pareto", default False
        By the sds of the library, not of the neighbours.

    The other arguments are as in ``cross_validate``.

    Examples
    --------
    >>> import xpcv
    >>> data = xpcv.datasets.load_tecator()
    >>> model = xpcv.fit_local(data.X[data.train], data.y[data.train], 10, k=60, h=2)
    >>> model.predict(data.X[~data.train]).shape
    (43,)
    """
    options = Options(
        scale=scale,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        backend=backend,
        progress=progress,
        variables=variables,
        preprocess=preprocess,
        missing=missing,
        balanced=balanced,
    )
    model = "pls" if checks.flag("classify", classify) else "pls1"
    fits = int(getattr(X, "shape", [1])[0])
    with open_problem(X, y, model, options, [model], classify, fits, separately=True) as problem:
        if problem.observed is not None:
            raise ValueError(
                "X has gaps, but a local model finds neighbours by whole rows; fill them, or drop "
                "those columns."
            )
        # Small neighbourhoods leave small differences, which float32 would lose.
        problem = problem.in_float64().replace(skips_gaps=False)
        count, listed = problem.component_count(n_components), int(problem.listed_rows().sum())
        grid = Grid.of(distance, n_scores, k, h, average, count, (listed, problem.n_variables))
        parts, fold_of = list(_each_response(problem)), _folds(problem, cv)
        library = OpenLibrary(Library.of(problem, count), problem.runtime)
        with contextlib.closing(Progress(None, progress, "row")) as bar:
            tuned = tuple(tune(part, library, grid, fold_of, bar) for part in parts)
        return LocalModel(
            Classes.of(problem).labels if classify else None,
            fold_of,
            _schema=Schema.of(problem),
            _library=library.host,
            _grid=grid,
            _tuned=tuned,
            _balanced=bool(balanced),
            **provenance(problem, None),
        )


def _each_response(problem: Problem) -> Iterator[Problem]:
    """All share the one table."""
    for j in range(problem.response_sets):
        part = problem
        if not problem.goal.one_hot:
            column = problem.y[:, [j]]
            rows = replace(problem.rows, target=column[:, 0])
            part = problem.replace(y=column, y_is_vector=True, rows=rows, by_response=None)
        if problem.by_response is not None:
            *_, weights, unlabelled = problem.by_response[j]
            part = part.replace(weights=weights, unlabelled=unlabelled)
        if (size := int(part.listed_rows().sum())) < _FEWEST_ROWS:
            raise ValueError(
                f"{problem.labels.response(j)} has {checks.counted(size, 'row')} with a value and "
                f"a weight, but a library needs {_FEWEST_ROWS}; use xpcv.fit."
            )
        yield part


def _folds(problem: Problem, cv: Any) -> np.ndarray:
    """(n,) Replicates go to the fold of their first row, so that none is another's neighbour."""
    rows = problem.rows
    splits = make_splits(min(DEFAULT_FOLDS, rows.units) if cv is None else cv, rows, problem.seed)
    fold_of = require_partition(splits, "a local model").held_out()[1]
    if rows.groups is not None:
        fold_of = rows.spread(fold_of[np.unique(rows.groups, return_index=True)[1]])
    fold_of = np.unique(fold_of, return_inverse=True)[1]
    if rows.units < 3 or not fold_of.any():
        raise ValueError(
            f"There are {rows.describe()} in {checks.counted(fold_of.max() + 1, 'fold')}, but "
            "choosing within folds needs 3 in 2; name other groups, or other folds."
        )
    problem.goal.check(problem, Splits.from_folds(fold_of, int(fold_of.max()) + 1))
    return fold_of
