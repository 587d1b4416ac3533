"""A form holds what all models share, and builds the engine's space for a chunk of them."""

from .base import Form
from .diagonal import DiagonalForm
from .factor import CompactForm, FactorForm
from .gappy import GappyForm
from .gathered import GatheredForm
from .gram import GramForm
from .kernel import KernelForm
from .learned import LearnedForm
from .recipes import RecipeForm
from .rescaled import RescaledFactorForm, RescaledKernelForm
from .subset_kernel import SubsetKernelForm

__all__ = [
    "CompactForm",
    "DiagonalForm",
    "FactorForm",
    "Form",
    "GappyForm",
    "GatheredForm",
    "GramForm",
    "KernelForm",
    "LearnedForm",
    "RecipeForm",
    "RescaledFactorForm",
    "RescaledKernelForm",
    "SubsetKernelForm",
]
