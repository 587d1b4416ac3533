"""Keeping matrix products at their dtype's precision, which the audit takes for granted."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .alerts import AccuracyWarning, warn


class _TorchProducts:
    """PyTorch's switches for TF32 and bfloat16 are process-wide: overlapping calls share them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._before: list[tuple[Any, str, Any]] = []

    def after_fork(self) -> None:
        self._lock, self._holders = threading.Lock(), set()

    def _switch_off(self, backends: Any) -> None:
        for owner in (backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)):
            name, exact = ("fp32_precision", "ieee")
            if not hasattr(owner, name):  # Before PyTorch 2.9.
                name, exact = "allow_tf32", False  # type: ignore[assignment]
            if getattr(owner, name, exact) not in (exact, "none"):
                self._before.append((owner, name, getattr(owner, name)))
                setattr(owner, name, exact)

    @contextlib.contextmanager
    def exact(self) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                self._holders.add(token)
                self._switch_off(sys.modules["torch"].backends)
            yield
        finally:
            with self._lock:
                self._holders.discard(token)
                while self._before and not self._holders:
                    setattr(*self._before.pop())


_torch_products = _TorchProducts()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_torch_products.after_fork)


def exact_products(library: str, device: Any, itemsize: int) -> list[Any]:
    """Context managers that turn off whatever would round float32 operands further."""
    if itemsize == 8:
        return []
    if library == "torch":
        torch, kind = sys.modules["torch"], "cpu" if device is None else device.type
        autocast = (
            [torch.autocast(kind, enabled=False)] if torch.amp.is_autocast_available(kind) else []
        )
        return [*autocast, _torch_products.exact()]
    if library == "jax":
        return [sys.modules["jax"].default_matmul_precision("highest")]
    if library == "cupy" and os.environ.get("CUPY_TF32", "0") not in ("", "0"):
        warn(
            "CUPY_TF32 is set, so float32 products keep three digits and results may be wrong; "
            "unset it, or pass Backend(dtype='float64').",
            AccuracyWarning,
        )
    return []
