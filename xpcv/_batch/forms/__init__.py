"""A form holds what all models share, and builds the engine's space for a chunk of them."""

from .base import Form
from .diagonal import DiagonalForm
from .factor import CompactForm, FactorForm
from .gappy import GappyForm
from .gathered import GatheredForm
from .gram import GramForm
from .kernel import KernelForm
from .learned import LearnedForm
from .subset_kernel import SubsetKernelForm

FOR_ANY_SPLITS = (FactorForm, CompactForm, KernelForm, GramForm, DiagonalForm)
# The others hold a matrix for each subset or training set, or a mask.
FORMS: tuple[type[Form], ...] = (
    *FOR_ANY_SPLITS,
    GatheredForm,
    SubsetKernelForm,
    LearnedForm,
    GappyForm,
)

__all__ = [
    "FORMS",
    "CompactForm",
    "DiagonalForm",
    "FactorForm",
    "Form",
    "GappyForm",
    "GramForm",
    "KernelForm",
]
