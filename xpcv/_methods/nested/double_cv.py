"""Running a repeated double cross-validation."""

from typing import Any

import numpy as np

from ..._batch.arguments import Options, each_response, open_problem
from ..._batch.problem import Problem
from ..._engine.kinds import REGRESSIONS
from ..._ground import checks
from ..._ground.backend import Backend
from ..._ground.spelling import spelt
from ..._splitting.cv_argument import make_splits
from .. import selection
from .design import inner_design, outer_labels
from .loop import Alternatives
from .results import RepeatedDoubleCV
from .testing import methods_for, nest


def repeated_double_cv(
    X: Any,
    y: Any,
    n_components: int | None = None,
    *,
    model: str = "pls",
    repeats: int = 100,
    outer: Any = None,
    inner: Any = None,
    rule: str = "one-se",
    parsimony: float = 1.0,
    classify: bool = False,
    decision: str | None = None,
    priors: Any = None,
    balanced: bool = True,
    select: Any = None,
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
) -> Any:
    """Estimate the error on new samples, with every choice made inside the loop.

    Returns a ``RepeatedDoubleCV``, or with ``classify`` a ``RepeatedDoubleClassCV``.

    Parameters
    ----------
    repeats : int, default 100
    outer : int, splitter or labels (repeats, n), optional
        The test folds; by default 4. Labels set the number of repeats themselves.
    inner : int, "reuse", "loo", splitter or labels (repeats, K, n), optional
        How each calibration set is split to choose its count: by default in 7 folds, or fewer
        if its rows are fewer. ``Bootstrap(100)`` gives the
        bootstrap strategy. ``"reuse"`` takes the other outer folds, and fits each pair of left-out
        folds once. Labels are -1 on the outer test rows.
    rule : {"one-se", "min", "diffnext", "relchange"}
        With m the mean of the inner folds' errors and s its standard error, among 1 to A
        components: the fewest with m below the lowest plus ``parsimony`` * s; the lowest m; the
        last count up to that which lowers m by over ``parsimony`` * s; or ``"one-se"`` among as
        many counts as lie more than 0.1% above the lowest. Several responses share one count,
        but with ``"pls1"`` each makes all its own choices.
    parsimony : float, default 1
    classify : bool, default False
        Take y as class labels, and the balanced error rate as the error. Folds are then stratified.
    balanced : bool, default True
        False chooses by the plain error rate.
    select : selector, optional
        One of ``xpcv.selectors``. Each calibration set runs its own search, on its inner folds.
    preprocess : step, dict of steps or "auto", optional
        With a dict, each calibration set takes the candidate whose inner error is lowest, at that
        candidate's own variables and count. None stands for X as it is. ``"auto"`` is a standard
        grid for spectra, from which each takes the simplest recipe that is as good within the
        noise.

    The other arguments are as in ``cross_validate`` and ``cross_validate_classes``.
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
    alternatives, model, options = Alternatives.of(select, model, options, X)
    repeats = checks.count("repeats", repeats)
    checks.choice("rule", rule, selection.FOLD_RULES)
    parsimony = checks.non_negative("parsimony", parsimony)
    classify, fits = checks.flag("classify", classify), 32 * repeats * alternatives.tries
    with open_problem(X, y, model, options, REGRESSIONS, classify, fits, True) as problem:
        labels = outer_labels(problem, outer, repeats)
        if (outer is None or checks.is_count(outer)) and np.ndim(inner) == 3:
            raise ValueError(
                f"inner is a label array, but {spelt('outer', outer)}; pass outer's labels too."
            )
        design = inner_design(problem, labels, inner)
        selection.require_standard_error(rule, design.folds, "inner")
        final_splits = None
        if alternatives:  # The search with all rows splits them as the others do.
            is_recipe = hasattr(inner, "get_n_splits") or (
                isinstance(inner, str) and inner == "loo"
            )
            cv = inner if is_recipe else min(max(design.folds, 2), problem.rows.units)
            final_splits = make_splits(cv, problem.rows, problem.seed, "inner")
        choosing = (
            alternatives,
            n_components,
            selection.Rule(rule, parsimony, least=1, pooled=False),
            final_splits,
        )

        def run(alone: Problem) -> Any:
            return methods_for(alone).summarise(alone, design, nest(alone, design, *choosing))

        if not problem.is_separable:
            return run(problem)
        return RepeatedDoubleCV._of(
            [run(alone) for alone in each_response(problem)], problem.labels
        )
