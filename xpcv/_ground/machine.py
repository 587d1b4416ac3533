"""The cores and the memory that this process may use, within its container's limits."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import Any

_CGROUPS = PurePosixPath("/sys/fs/cgroup")
# The files of a limit and of its use, and how the keys of the page cache begin.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def for_a_second(ask: Callable[[], Any]) -> Callable[[], Any]:
    """Reading the system's files takes as long as a small fit."""
    at_second = functools.lru_cache(maxsize=1)(lambda second: ask())
    return lambda: at_second(int(time.monotonic()))


def _words(path: PurePosixPath | str) -> list[str]:
    try:
        with open(path) as file:
            return file.read().split()
    except OSError:
        return []


def _after(key: str, words: list[str]) -> int:
    return int(words[words.index(key) + 1]) if key in words else 0


def _cgroups(controller: str) -> Iterator[tuple[PurePosixPath, bool]]:
    """The folders of this process's control group and of all above it, any of which may set a
    limit; and whether each is of version 1. No library follows nested groups."""
    for line in _words("/proc/self/cgroup"):
        _, controllers, name = [*line.split(":", 2), "", ""][:3]
        if name and (not controllers or controller in controllers.split(",")):
            nearest = PurePosixPath(name.lstrip("/"))
            for group in (nearest, *nearest.parents):
                yield _CGROUPS / controllers / group, bool(controllers)


def free_memory() -> int:
    free = _after("MemAvailable:", _words("/proc/meminfo")) << 10
    if not free:  # Importing it would take longer than a first small call, so Linux does without.
        import psutil

        free = int(psutil.virtual_memory().available)
    for folder, is_old in _cgroups("memory"):
        limit_file, used_file, prefix = _MEMORY_FILES[is_old]
        with contextlib.suppress(IndexError, ValueError):  # No such file, or "max".
            limit = int(_words(folder / limit_file)[0])
            if limit < 1 << 60:
                used = int((_words(folder / used_file) or ["0"])[0])
                stats = _words(folder / "memory.stat")  # The kernel gives up all cache if need be.
                used -= sum(_after(prefix + key, stats) for key in ("inactive_file", "active_file"))
                free = min(free, max(limit - used, 0))
    return free


def cpu_quota() -> float:
    """In cores; infinite if there is none."""
    cores = math.inf
    for folder, is_old in _cgroups("cpu"):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if is_old else ("cpu.max",)
        with contextlib.suppress(ValueError):  # No such file, or "max".
            quota, period = (int(word) for name in names for word in _words(folder / name))
            cores = min(cores, quota / period) if quota > 0 else cores
    return cores


def allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
