"""The ``decision`` and ``priors`` arguments: how predictions become classes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._engine.discriminant import DECISIONS
from .._engine.kinds import Kind
from .._ground import checks
from .._ground.libraries import to_host
from .._ground.spelling import ArgumentError, spelt
from .._inputs import inputs
from .._inputs.labelled import labels_of


class Decision(NamedTuple):
    """A rule that goes by the class means of the scores."""

    mahalanobis: bool
    priors: np.ndarray | None  # (C,), or None for each split's own class sizes


def _is_by_means(rule: Any, priors: Any) -> bool:
    if checks.choice("decision", rule, DECISIONS) == "max" and priors is not None:
        raise ArgumentError(
            "priors",
            priors,
            f"has no say in {spelt('decision', 'max')}; drop it, or use a joint "
            f"model of classes with {spelt('decision', 'mahalanobis')}.",
        )
    return rule != "max"


def require_no_decision(rule: Any, priors: Any) -> None:
    if _is_by_means("max" if rule is None else rule, priors):
        raise ArgumentError(
            "decision", rule, f"is for classes; pass {spelt('classify', True)}, or drop it."
        )


def decision_of(
    rule: Any, priors: Any, classes: np.ndarray, kind: Kind, center: bool
) -> Decision | None:
    """None stands for the highest prediction, which is the default only where class means are not
    to be had."""
    if rule is None:
        rule = "max" if kind.separate or not center else "mahalanobis"
    if not _is_by_means(rule, priors):
        return None
    if kind.separate or not center:
        cause, fix = (spelt("center", False), spelt("center", True))
        if kind.separate:
            cause, fix = spelt("model", kind.name), spelt("model", "pls")
        raise ArgumentError(
            "decision",
            rule,
            f"needs one set of centred scores for all classes, which {cause} "
            f"does not give; pass {fix}.",
        )
    return Decision(rule == "mahalanobis", _priors(priors, classes))


def _priors(priors: Any, classes: np.ndarray) -> np.ndarray | None:
    if priors is None or isinstance(priors, str):
        by_size = checks.choice("priors", priors or "equal", ("equal", "training")) == "training"
        return None if by_size else np.ones(len(classes))
    names = classes.tolist()
    if isinstance(priors, Mapping) or labels_of(priors)[0] is not None:
        given = dict(priors)
        if set(given) != set(names):
            raise ValueError(
                f"priors names {checks.listing(given)}, but the classes are "
                f"{checks.listing(names)}; give one number for each."
            )
        priors = [given[name] for name in names]
    values = np.asarray(to_host(inputs.numeric("priors", priors)), float)
    if values.shape != classes.shape or not (np.isfinite(values) & (values > 0)).all():
        raise ArgumentError(
            "priors",
            priors,
            f"does not fit the classes {checks.listing(names)}; pass a positive "
            "number for each, 'equal' or 'training'.",
        )
    return values
