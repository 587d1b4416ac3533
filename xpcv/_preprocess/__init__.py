"""Preprocessing steps, a file each. Each treats a stack of matrices as it does one."""

from .base import Step
from .chain import Chain, apply, flattened, require_step
from .foreign import is_transformer

__all__ = ["Chain", "Step", "apply", "flattened", "is_transformer", "require_step"]
