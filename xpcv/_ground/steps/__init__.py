"""Preprocessing steps. Each treats a stack of matrices as it does one."""

from .base import Step
from .chain import Chain, apply, flattened, require_step
from .foreign import is_transformer
from .scatter import MSC, SNV
from .smoothing import SavitzkyGolay

__all__ = [
    "MSC",
    "SNV",
    "Chain",
    "SavitzkyGolay",
    "Step",
    "apply",
    "flattened",
    "is_transformer",
    "require_step",
]
