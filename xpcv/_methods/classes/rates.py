"""Counting classes, and how often they are told apart."""

from typing import Any

import numpy as np

from ..._batch.problem import Problem
from ..._ground import checks
from ..._ground.alerts import DataWarning, warn
from ..._ground.splits import Splits
from ..._ground.weights import is_listed

_CLASSES_LISTED = 20


def default_model(model: str | None, decision: Any) -> str:
    """Class means need one set of scores for all classes."""
    return ("pls1" if decision == "max" else "pls") if model is None else model


def class_counts(problem: Problem) -> np.ndarray:
    """(C,) the rows of each class that have a weight."""
    return np.bincount(problem.codes[problem.listed_rows()], minlength=problem.y.shape[1])


def guessing_values(problem: Problem) -> np.ndarray:
    """(C,) the decision values of a model with no components: the largest class wins."""
    shares = problem.class_shares()
    return shares if problem.decision is None else np.log(np.maximum(shares, 1e-30))


def classes_note(classes: np.ndarray, counts: np.ndarray | None) -> list[str]:
    """Results of release 0.1.0 have no counts."""
    if counts is None:
        return []
    listed = [f"{name} ({count:,})" for name, count in zip(classes.tolist(), counts.tolist())]
    return [f"Classes: {checks.listing(listed, _CLASSES_LISTED)}."]


def confusion_matrix(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    cells = (truth * classes + predicted).ravel()
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def class_rates(
    truth: np.ndarray, predicted: np.ndarray, weights: np.ndarray, classes: int
) -> tuple[np.ndarray, ...]:
    """Error rate and balanced error rate (...), sensitivity and specificity (..., classes), of
    predictions (..., m). The rates of a class that is never tested are NaN."""
    flat = predicted.reshape(-1, len(truth))
    shape = (*predicted.shape[:-1], classes)
    missed = np.reshape(
        [np.bincount(truth, weights * (own != truth), classes) for own in flat], shape
    )
    false = np.reshape([np.bincount(own, weights * (own != truth), classes) for own in flat], shape)
    members = np.bincount(truth, weights, classes)
    members *= np.bincount(truth, is_listed(weights), classes) > 0
    others = members.sum() - members
    sensitivity = 1 - missed / np.where(members > 0, members, np.nan)
    specificity = 1 - false / np.where(others > 0, others, np.nan)
    balanced = np.mean(missed[..., members > 0] / members[members > 0], axis=-1)
    return missed.sum(axis=-1) / members.sum(), balanced, sensitivity, specificity


def warn_of_unseen_classes(problem: Problem, splits: Splits) -> None:
    assert problem.classes is not None
    present = problem.listed_rows().astype(float)
    count = len(problem.classes)
    cells = problem.codes[splits.changed] + count * np.arange(len(splits))[:, None]
    lost = np.bincount(cells.ravel(), splits.removed_weights(present).ravel(), count * len(splits))
    sizes = np.bincount(problem.codes, present, count) - lost.reshape(-1, count)  # in training
    tested = problem.codes[splits.test]
    unseen = (np.take_along_axis(sizes, tested, axis=1) == 0) & (splits.test_weights(present) > 0)
    if unseen.any():
        names = [repr(name) for name in problem.classes[np.unique(tested[unseen])].tolist()]
        warn(
            f"Some splits test class {checks.listing(names)} but have no training row of it, so "
            "they cannot predict it. Add samples of it, or leave it out.",
            DataWarning,
        )
