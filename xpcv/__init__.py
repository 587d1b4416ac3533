"""Batched cross-validation of PLS, PCR and PCA models, on NumPy or CuPy.

The names here, and those in the ``__all__`` of ``xpcv.datasets``, ``xpcv.preprocess`` and
``xpcv.sklearn``, are the public API. Everything that starts with an underscore is private.
"""

import importlib as _importlib
import typing as _typing

from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import datasets, preprocess
    from ._ground.alerts import AccuracyWarning, DataWarning, RankWarning, XpcvWarning
    from ._ground.backend import Backend, BackendStatus, backends
    from ._ground.splitters import Bootstrap, KFold, MonteCarlo, Venetian
    from ._methods.classification import (
        Classifier,
        ClassValidation,
        cross_validate_classes,
        fit_classifier,
    )
    from ._methods.cross_validation import CrossValidation, cross_validate
    from ._methods.cv_plus import CVPlus, cv_plus
    from ._methods.jackknife import Jackknife, jackknife
    from ._methods.model.distances import Distances
    from ._methods.model.fitting import fit
    from ._methods.model.model import Model
    from ._methods.model.uncertainty import Evaluation, Interval
    from ._methods.nested.double_cv import repeated_double_cv
    from ._methods.nested.results import Comparison, RepeatedDoubleClassCV, RepeatedDoubleCV
    from ._methods.pca_rank.validation import PCACrossValidation, pca_cross_validate
    from ._methods.permutation import PermutationTest, permutation_test
    from ._methods.preprocessing_search import PreprocessingSearch, search_preprocessing
    from ._methods.procrustes import PVSet, pv_set, pv_sets

__all__ = [
    "AccuracyWarning",
    "Backend",
    "BackendStatus",
    "Bootstrap",
    "CVPlus",
    "ClassValidation",
    "Classifier",
    "Comparison",
    "CrossValidation",
    "DataWarning",
    "Distances",
    "Evaluation",
    "Interval",
    "Jackknife",
    "KFold",
    "Model",
    "MonteCarlo",
    "PCACrossValidation",
    "PVSet",
    "PermutationTest",
    "PreprocessingSearch",
    "RankWarning",
    "RepeatedDoubleCV",
    "RepeatedDoubleClassCV",
    "Venetian",
    "XpcvWarning",
    "__version__",
    "backends",
    "cross_validate",
    "cross_validate_classes",
    "cv_plus",
    "datasets",
    "fit",
    "fit_classifier",
    "jackknife",
    "pca_cross_validate",
    "permutation_test",
    "preprocess",
    "pv_set",
    "pv_sets",
    "repeated_double_cv",
    "search_preprocessing",
]


# Each name is imported when it is first used, so that a program pays only for what it calls.
_HOMES = {
    "_ground.alerts": "AccuracyWarning DataWarning RankWarning XpcvWarning",
    "_ground.backend": "Backend BackendStatus backends",
    "_ground.splitters": "Bootstrap KFold MonteCarlo Venetian",
    "_methods.classification": "Classifier ClassValidation cross_validate_classes fit_classifier",
    "_methods.cross_validation": "CrossValidation cross_validate",
    "_methods.cv_plus": "CVPlus cv_plus",
    "_methods.jackknife": "Jackknife jackknife",
    "_methods.model.distances": "Distances",
    "_methods.model.fitting": "fit",
    "_methods.model.model": "Model",
    "_methods.model.uncertainty": "Evaluation Interval",
    "_methods.nested.double_cv": "repeated_double_cv",
    "_methods.nested.results": "Comparison RepeatedDoubleClassCV RepeatedDoubleCV",
    "_methods.pca_rank.validation": "PCACrossValidation pca_cross_validate",
    "_methods.permutation": "PermutationTest permutation_test",
    "_methods.preprocessing_search": "PreprocessingSearch search_preprocessing",
    "_methods.procrustes": "PVSet pv_set pv_sets",
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "preprocess", "sklearn"):
        return _importlib.import_module(f"xpcv.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(_importlib.import_module(f"xpcv.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'xpcv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
