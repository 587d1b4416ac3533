"""Counting classes, and how often they are told apart."""

from typing import Any

import numpy as np

from ..._ground import checks
from ..._inputs.weights import is_listed

_CLASSES_LISTED = 20


def default_model(model: str | None, decision: Any) -> str:
    """Class means need one set of scores for all classes."""
    return ("pls1" if decision == "max" else "pls") if model is None else model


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
        [np.bincount(truth, weights * (guesses != truth), classes) for guesses in flat], shape
    )
    false = np.reshape(
        [np.bincount(guesses, weights * (guesses != truth), classes) for guesses in flat], shape
    )
    members = np.bincount(truth, weights, classes)
    members *= np.bincount(truth, is_listed(weights), classes) > 0
    others = members.sum() - members
    sensitivity = 1 - missed / np.where(members > 0, members, np.nan)
    specificity = 1 - false / np.where(others > 0, others, np.nan)
    balanced = np.mean(missed[..., members > 0] / members[members > 0], axis=-1)
    return missed.sum(axis=-1) / members.sum(), balanced, sensitivity, specificity
