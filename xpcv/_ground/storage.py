"""How results are pickled: by public names alone, so that code can move.

A public class is pickled under the name that users import it by. The private parts that it holds
are pickled as plain dicts, each with a tag that never changes. So are pandas' labels.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from .plain_labels import plain, restored

Class = TypeVar("Class", bound=type)

_TAG = "xpcv part"
_PARTS: dict[str, type] = {}
_TAGS: dict[type, str] = {}
SAVED: dict[str, Any] = {}  # The classes that a model file may hold, by their type there.


def public(module: str = "xpcv") -> Callable[[Class], Class]:
    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename


def saved_as(tag: str) -> Callable[[Class], Class]:
    def register(cls: Class) -> Class:
        SAVED[tag] = cls
        return cls

    return register


def stored_part(tag: str) -> Callable[[Class], Class]:
    """For a private dataclass that results hold. A field that is added later needs a default."""

    def register(cls: Class) -> Class:
        _PARTS[tag], _TAGS[cls] = cls, tag
        return saved_as(tag)(cls)

    return register


def packed(value: Any) -> Any:
    if type(value) is tuple and any(type(item) in _TAGS for item in value):
        return tuple(map(packed, value))
    if type(value) not in _TAGS:
        return plain(value)
    return {name: packed(field) for name, field in vars(value).items()} | {_TAG: _TAGS[type(value)]}


def unpacked(value: Any) -> Any:
    if type(value) is tuple and any(isinstance(item, dict) for item in value):
        return tuple(map(unpacked, value))
    if not (isinstance(value, dict) and _TAG in value):
        return restored(value)
    part: Any = object.__new__(_PARTS[value[_TAG]])
    vars(part).update({name: unpacked(field) for name, field in value.items() if name != _TAG})
    return part
