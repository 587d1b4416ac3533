"""A form holds what all models share, and builds the engine's space for a chunk of them."""

from .base import Form
from .diagonal import DiagonalForm
from .factor import CompactForm, FactorForm
from .gram import GramForm
from .kernel import KernelForm

FORMS: tuple[type[Form], ...] = (FactorForm, CompactForm, KernelForm, GramForm, DiagonalForm)

__all__ = ["FORMS", "CompactForm", "DiagonalForm", "FactorForm", "Form", "GramForm", "KernelForm"]
