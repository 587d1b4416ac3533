"""The warnings that xpcv gives."""

import inspect
import warnings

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


def warn(message: str, category: type[XpcvWarning]) -> None:
    """Warn at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xpcv":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
