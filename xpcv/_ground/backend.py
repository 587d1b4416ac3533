"""The public backend selector."""

import concurrent.futures
import importlib
import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from . import checks, machine
from .libraries import INSTALL, Place
from .spelling import ArgumentError, spelt
from .storage import public

NAMES = ("numpy", "cupy", "torch", "jax")


@public()
@dataclass(frozen=True)
class Backend:
    """Where to compute, and with what resources.

    Parameters
    ----------
    name : {"numpy", "cupy", "torch", "jax", "auto"}, optional
        The array library. By default the work is done where X lives. ``"auto"`` takes a
        working CuPy GPU if the job is large enough to gain from it.
    device : optional
        A device of that library: a GPU number for CuPy, ``"cuda:0"`` for PyTorch, a
        ``jax.Device``.
    dtype : {"float32", "float64"}, optional
        Of the work and the results. By default float32 X gives float32 results, by way of float64
        where that is needed for their accuracy; everything else becomes float64.
    memory : int, optional
        Bytes of working memory, beyond the inputs and the result. By default half of what is
        free on the host or the GPU.
    threads : int, optional
        The most CPU threads to use, BLAS included. By default ``OMP_NUM_THREADS`` if that is
        set, and otherwise all that the process may use.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers that fit the chunks of the batch.
    """

    name: str | None = None
    _: KW_ONLY
    device: Any = None
    dtype: Any = None
    memory: int | None = None
    threads: int | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        if self.name is not None:
            checks.choice("backend", self.name, (*NAMES, "auto"))
        if self.dtype is not None:
            object.__setattr__(self, "dtype", _dtype_name(self.dtype))
        if isinstance(self.memory, float) and self.memory.is_integer():  # 2e9 reads well.
            object.__setattr__(self, "memory", int(self.memory))
        for name in ("memory", "threads"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name)))
        is_executor = isinstance(self.executor, concurrent.futures.Executor)
        if not (self.executor is None or is_executor or hasattr(self.executor, "scatter")):
            raise ArgumentError(
                "executor",
                self.executor,
                "cannot run chunks; pass a "
                "concurrent.futures.Executor or a dask.distributed.Client.",
            )


def _dtype_name(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype).rpartition(".")[2]
    return checks.choice("dtype", name, ("float32", "float64"))


_DEFAULT = Backend()


def as_backend(backend: Backend | str | None) -> Backend:
    if backend is None:
        return _DEFAULT
    return backend if isinstance(backend, Backend) else Backend(backend)


def open_place(name: str, device: Any = None) -> Place:
    """The named library on a device that works, or an error that says what to install."""
    if name == "numpy":
        if device not in (None, "cpu"):
            raise ValueError(f'device={device!r} is not a NumPy device; use backend "cupy".')
        return Place()
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{spelt('backend', name)} is not installed; {INSTALL[name]}.") from error
    try:
        if name == "cupy":
            number = getattr(device, "id", device)
            place = Place(name, library.cuda.Device(number))
        elif name == "torch":
            place = Place(name, library.device("cpu" if device is None else device))
        elif name == "jax":
            by_kind = device is None or isinstance(device, str)
            place = Place(name, library.devices(device)[0] if by_kind else device)
        else:
            place = Place(name, device)
        place.put(np.zeros(1, np.float32))
    except Exception as error:  # Each library and driver has its own kinds.
        raise RuntimeError(
            f"{spelt('backend', name)} cannot run on device={device!r} ({str(error).strip()}); "
            "check the "
            f'device and its driver; or {INSTALL.get(name, "reinstall")}; or use backend "numpy".'
        ) from error
    return place


_cpu_quota = machine.for_a_second(machine.cpu_quota)


def cpu_count() -> int:
    """The threads to use unless ``Backend`` says. ``OMP_NUM_THREADS`` may list one for each level
    of nesting, and ours is the first."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if wanted.isdecimal() and int(wanted):
        return int(wanted)
    return int(min(machine.allowed_cores(), max(1.0, np.ceil(_cpu_quota()))))


@public()
@dataclass(frozen=True)
class BackendStatus:
    """Whether one backend works on this machine. It is true if it does.

    Attributes
    ----------
    name : str
    available : bool
    detail : str
        The version and device, or the reason and the fix.
    """

    name: str
    available: bool
    detail: str

    def __bool__(self) -> bool:
        return self.available

    def __str__(self) -> str:
        return f"{self.name:<6} {'yes' if self.available else 'no':<4} {self.detail}"


def backends() -> dict[str, BackendStatus]:
    """Try each backend, and say by name which work on this machine and why the others do not."""
    statuses = {}
    for name in NAMES:
        try:
            place = open_place(name)
        except (ImportError, RuntimeError) as error:
            statuses[name] = BackendStatus(name, False, " ".join(str(error).split()))
        else:
            where = f"{cpu_count()} CPU threads" if name == "numpy" else place.device
            version = getattr(importlib.import_module(name), "__version__", "")
            statuses[name] = BackendStatus(name, True, f"{version} on {where}")
    return statuses
