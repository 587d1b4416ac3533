"""The ``decision`` and ``priors`` arguments: how predictions become classes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._engine.discriminant import DECISIONS
from .._engine.kinds import Kind
from .._ground import checks, inputs
from .._ground.labelled import labels_of
from .._ground.libraries import to_host


class Decision(NamedTuple):
    """A rule that goes by the class means of the scores."""

    mahalanobis: bool
    priors: np.ndarray | None  # (C,), or None for each split's own class sizes


def decision_of(
    rule: Any, priors: Any, classes: np.ndarray | None, kind: Kind, center: bool
) -> Decision | None:
    """None stands for the highest prediction, which is the default only where class means are not
    to be had."""
    if rule is None:
        rule = "max" if classes is None or kind.separate or not center else "mahalanobis"
    if checks.choice("decision", rule, DECISIONS) == "max":
        if priors is not None:
            raise ValueError(
                f"priors={priors!r} has no say in decision='max'; drop it, or use a joint "
                "model of classes with decision='mahalanobis'."
            )
        return None
    if classes is None:
        raise ValueError(f"decision={rule!r} is for classes; pass classify=True, or drop it.")
    if kind.separate or not center:
        cause, fix = ("center=False", "center=True")
        if kind.separate:
            cause, fix = f"model={kind.name!r}", "model='pls'"
        raise ValueError(
            f"decision={rule!r} needs one set of centred scores for all classes, which {cause} "
            f"does not give; pass {fix}."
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
        raise ValueError(
            f"priors={priors!r} does not fit the classes {checks.listing(names)}; pass a positive "
            "number for each, 'equal' or 'training'."
        )
    return values
