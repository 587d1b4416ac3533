"""Naming an argument in a message, as its user wrote it: a keyword in Python, a flag in a shell."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

from .storage import public

# Given a name, and a value if there is one.
Speller = Callable[..., str]


def as_keyword(name: str, *value: Any) -> str:
    return f"{name}={value[0]!r}" if value else name


_speller: contextvars.ContextVar[Speller] = contextvars.ContextVar("speller", default=as_keyword)


def spelt(name: str, *value: Any) -> str:
    return _speller.get()(name, *value)


@contextlib.contextmanager
def spelling(speller: Speller) -> Iterator[None]:
    token = _speller.set(speller)
    try:
        yield
    finally:
        _speller.reset(token)


@public()
class ArgumentError(ValueError, TypeError):
    """An argument has a value that cannot be used.

    Attributes
    ----------
    argument : str
        Its name.
    value
    problem : str
        What is wrong with it, and the fix.
    """

    def __init__(self, argument: str, value: Any, problem: str) -> None:
        super().__init__(argument, value, problem)
        self.argument, self.value, self.problem = argument, value, problem

    def __str__(self) -> str:
        return f"{spelt(self.argument, self.value)} {self.problem}"
