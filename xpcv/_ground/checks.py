"""Checks of scalar arguments. Each error names the argument, the value and the fix."""

import importlib
import math
import numbers
import os
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np

from .libraries import to_host
from .spelling import ArgumentError

_LONGEST = 120  # characters of an item in a message


def _scalar(value: Any) -> Any:
    """A number from an array of no axes, such as ``rmse.argmin()`` gives in most libraries."""
    return to_host(value)[()] if getattr(value, "shape", None) == () else value


def is_count(value: object) -> bool:
    value = _scalar(value)
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def count(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """A whole number within bounds."""
    if not is_count(value):
        raise ArgumentError(name, value, "is not a whole number; pass an int.")
    value = int(_scalar(value))
    if value < minimum or (maximum is not None and value > maximum):
        allowed = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ArgumentError(name, value, f"is out of range; pass a number {allowed}.")
    return value


def non_negative(name: str, value: Any) -> float:
    value = _scalar(value)
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ArgumentError(name, value, "is out of range; pass a finite number, 0 or more.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    value = _scalar(value)
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ArgumentError(name, value, "is out of range; pass a fraction between 0 and 1.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ArgumentError(name, value, "is not a switch; pass True or False.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ArgumentError(name, value, f"is not available here; choose one of {listed}.")
    return value


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ArgumentError(
            "rng", rng, "is not a seed; pass a non-negative int or a numpy.random.Generator."
        ) from None


class Seed:
    """A checked ``rng`` argument: its generator, and the number that repeats it if there is one."""

    def __init__(self, rng: Any) -> None:
        if rng is None:  # Drawn here, so that the result can say how to repeat it.
            rng = int.from_bytes(os.urandom(4))
        self.number = int(_scalar(rng)) if is_count(rng) else None
        self.generator = generator(rng if self.number is None else self.number)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a library that only one of the extras installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f'{name} is needed for this; in the xpcv checkout, run: pip install ".[{extra}]"'
        ) from error


def counted(number: int, noun: str) -> str:
    """``counted(1, "row")`` is "1 row"; ``counted(2, "row")`` is "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Collection[Any], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = map(str, list(items)[:most])
    shown = ", ".join(text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..." for text in texts)
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
