"""The ``response=`` argument."""

from typing import Any

import numpy as np

from .._ground import checks
from .._ground.spelling import ArgumentError
from .inputs import Labels


def response_column(response: Any, responses: int, labels: Labels) -> int | None:
    """The column of y that a ``response=`` argument names, by label or else by position."""
    if response is None:
        return None
    names = list(labels.responses or [])
    if response in names:
        return names.index(response)
    if checks.is_count(response) and 0 <= response < responses:
        return int(response)
    known = f"one of {checks.listing(names)} or " if names else ""
    raise ArgumentError(
        "response",
        response,
        f"is not a response; pass {known}a position from 0 to {responses - 1}.",
    )


def response_weights(response: Any, importance: np.ndarray, labels: Labels) -> np.ndarray:
    """What each response counts for in a choice: only the one named, if any is."""
    column = response_column(response, len(importance), labels)
    return importance if column is None else np.eye(len(importance))[column]
