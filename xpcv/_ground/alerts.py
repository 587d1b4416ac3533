"""The warnings that xpcv gives."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

from .storage import public


@public()
class XpcvWarning(UserWarning):
    """Base class of every warning from xpcv."""


@public()
class RankWarning(XpcvWarning):
    """Some models hold fewer components than were asked for."""


@public()
class AccuracyWarning(XpcvWarning):
    """A result has fewer correct digits than xpcv aims for."""


@public()
class DataWarning(XpcvWarning):
    """The data leave part of a result undefined or unreliable."""


_muted: contextvars.ContextVar[tuple[type, ...]] = contextvars.ContextVar("muted", default=())


@contextlib.contextmanager
def muted(category: type[XpcvWarning]) -> Iterator[None]:
    """For this thread only. The filters of ``warnings`` are shared by all, and not safe to swap."""
    token = _muted.set((*_muted.get(), category))
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[XpcvWarning]) -> None:
    """Warn at the first caller outside the package."""
    if category in _muted.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xpcv":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
