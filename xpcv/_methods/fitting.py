"""``fit`` and ``fit_classifier``: one model of all rows, with whatever it has to choose."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._batch.arguments import Options, each_response, expected_fits, open_problem
from .._batch.problem import Problem
from .._engine.kinds import KINDS, REGRESSIONS
from .._ground.alerts import RankWarning, muted
from .._ground.backend import Backend
from .._ground.spelling import ArgumentError
from .._splitting.splits import Splits
from .classes.classifier import Classifier, fit_classes
from .classes.rates import default_model
from .classes.validation import validate_classes
from .model.fitting import fit_model
from .model.held_out import calibration_splits
from .model.model import Model
from .model.separate import SeparateModels
from .nested.loop import Alternatives
from .nested.quoting import Quoting
from .selection import Rule


def fit(
    X: Any,
    y: Any = None,
    n_components: int | Sequence[int] | None = None,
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
) -> Model:
    """Fit one model to all rows.

    ``model`` is any that ``cross_validate`` takes, or ``"pca"``, which takes no y. The other
    arguments are as there.

    The rows are also cross-validated, by ``cv`` and with ``groups`` kept together. Prediction
    intervals, the limits of distances and the grades of outliers come from those held-out rows.

    ``n_components`` is by default the count that ``CrossValidation.select`` picks from them, or for
    PCA up to 20. It may be 0, for the mean alone. With ``"pls1"`` each response has its own count,
    which may be given as a list, and its own rows; where either can differ, the result is
    ``SeparateModels``.

    The model keeps its ``preprocess`` and takes raw rows. With ``missing="skip"`` those may have
    gaps too. From a dict of steps, or the standard grid ``"auto"``, it chooses one as
    ``repeated_double_cv`` does, and its intervals allow for that choice.

    Examples
    --------
    >>> import xpcv
    >>> data = xpcv.datasets.load_tecator()
    >>> model = xpcv.fit(data.X[data.train], data.y[data.train], 14)
    >>> model.predict(data.X[~data.train]).shape
    (43,)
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
    fits = 1 + expected_fits(X, cv)
    alternatives, _, options = Alternatives.of(None, model, options, X)
    with open_problem(X, y, model, options, KINDS, fits=fits, separately=True) as problem:
        splits, r = calibration_splits(problem, cv), problem.y.shape[1]
        is_list = np.ndim(n_components) == 1  # type: ignore[arg-type]
        if is_list and not (problem.is_separable and len(n_components) == r):  # type: ignore[arg-type]
            raise ArgumentError(
                "n_components",
                n_components,
                f"is a list; pass one number, or with model='pls1' "
                f"one for each of several responses (y has {r}).",
            )

        def fitted(alone: Problem, count: Any) -> Model:
            if alternatives:
                return _with_chosen_step(alone, count, cv, splits, alternatives)
            return _fit(alone, count, splits)

        differs = is_list or n_components is None or problem.by_response or alternatives
        if problem.is_separable and differs:
            counts: Any = n_components if is_list else [n_components] * r
            return SeparateModels.of(list(map(fitted, each_response(problem), counts)))
        return fitted(problem, n_components)


def is_to_choose(problem: Problem, n_components: Any) -> bool:
    """A list of sparse components says how many they are."""
    return n_components is None and problem.kind.most_components is None


def _fit(problem: Problem, n_components: Any, splits: Splits | None) -> Model:
    if splits is not None and problem.kind.supervised and is_to_choose(problem, n_components):
        return fit_model(problem, None, splits, True, problem.component_count(None, splits))
    return fit_model(problem, problem.component_count(n_components, least=0), splits)


def fit_classifier(
    X: Any,
    labels: Any,
    n_components: int | None = None,
    *,
    model: str | None = None,
    cv: Any = None,
    decision: str | None = None,
    priors: Any = None,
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
) -> Classifier:
    """Fit a classifier to all rows. See ``cross_validate_classes``.

    With no ``n_components`` it takes the count that ``select`` picks from that cross-validation.
    As in ``fit``, the limits of its distances come from the held-out rows of ``cv``.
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
    )
    model, fits = default_model(model, decision), 1 + expected_fits(X, cv)
    alternatives, _, options = Alternatives.of(None, model, options, X)
    with open_problem(X, labels, model, options, REGRESSIONS, True, fits) as problem:
        splits = calibration_splits(problem, cv)
        if alternatives:
            return _with_chosen_step(problem, n_components, cv, splits, alternatives)
        if splits is not None and is_to_choose(problem, n_components):
            with muted(RankWarning):  # The most that are tried is only a ceiling.
                n_components = validate_classes(problem, splits, None)._default_choice()[1]
        return fit_classes(problem, problem.component_count(n_components, least=0), splits)


def _with_chosen_step(
    problem: Problem, n_components: Any, cv: Any, splits: Splits | None, alternatives: Alternatives
) -> Any:
    """Its intervals come from outer folds that repeat the choice."""
    if not problem.kind.supervised:
        raise ValueError(
            "preprocess has several candidates, but PCA has no y to choose by; pass one."
        )
    rule = (
        "fixed" if n_components is not None else "one-se" if splits and len(splits) > 1 else "min"
    )
    run = splits and Quoting.of(problem, cv, splits, alternatives, n_components, Rule(rule)).run(
        True
    )
    if not run:
        raise ValueError("X has under 4 rows, too few to choose a preprocessing by; pass one step.")
    return run.model
