"""The kinds of model, a file each. No other code asks for a model's name."""

from . import cpls, npls, opls, pca, pcr, pls, pls1, simpls, spls
from .base import Kind, Settings

_REGISTRY = (
    pls.PLS(),
    pls1.PLS1(),
    simpls.SIMPLS(),
    cpls.CanonicalPLS(),
    spls.SparsePLS(),
    opls.OPLS(),
    pcr.PCR(),
    npls.MultiwayPLS(),
    pca.PCA(),
)

KINDS: dict[str, Kind] = {kind.name: kind for kind in _REGISTRY}
REGRESSIONS = tuple(kind.name for kind in _REGISTRY if kind.supervised)
WITHOUT_OPTIONS = tuple(name for name in REGRESSIONS if not KINDS[name].needs_options)
WITH_PV_SETS = tuple(kind.name for kind in _REGISTRY if kind.has_pv_set)

__all__ = ["KINDS", "REGRESSIONS", "WITHOUT_OPTIONS", "WITH_PV_SETS", "Kind", "Settings"]
