"""The private names in pickles of release 0.1.0, which must keep opening.

A module here that no longer exists is made up when a pickle asks for it. One that does exist must
still offer the names listed for it, and a test holds it to that.
"""

import importlib
import importlib.machinery
import sys
import types
from typing import Any

# The old module: the names that it held, and the module to look each up in now.
OLD_NAMES = {
    "_data.simulations": {"MultiwaySimulation": "datasets"},
    "_data.tecator": {"Tecator": "datasets"},
    "_faces.estimators": dict.fromkeys(
        ("PCRegressionCV", "PLSClassifierCV", "PLSRegressionCV"), "sklearn"
    ),
    "_ground.alerts": dict.fromkeys(
        ("AccuracyWarning", "DataWarning", "RankWarning", "XpcvWarning"), ""
    ),
    "_ground.backend": {"Backend": "", "BackendStatus": ""},
    "_ground.inputs": {"Labels": "_inputs.inputs"},
    "_ground.splitters": dict.fromkeys(("Bootstrap", "KFold", "MonteCarlo", "Venetian"), ""),
    "_methods.classification": {"ClassValidation": "", "Classifier": ""},
    "_methods.cross_validation": {"CrossValidation": ""},
    "_methods.cv_plus": {"CVPlus": ""},
    "_methods.errors": {"Errors": "_methods.errors"},
    "_methods.jackknife": {"Jackknife": ""},
    "_methods.model.calibration": {"Calibration": "_methods.model.calibration"},
    "_methods.model.distances": {"Distances": "", "Spread": "_methods.model.distances"},
    "_methods.model.impute": {"TrainingRows": "_methods.model.impute"},
    "_methods.model.latent": {"Latent": "_methods.model.latent"},
    "_methods.model.model": {"Model": ""},
    "_methods.model.uncertainty": {"Evaluation": "", "Interval": ""},
    "_methods.nested.final_model": {"FinalModel": "_old_names"},
    "_methods.nested.results": dict.fromkeys(
        ("Comparison", "RepeatedDoubleCV", "RepeatedDoubleClassCV"), ""
    ),
    "_methods.new_rows": {"Schema": "_methods.new_rows"},
    "_methods.pca_rank.validation": {"PCACrossValidation": ""},
    "_methods.permutation": {"PermutationTest": ""},
    "_methods.preprocess": dict.fromkeys(("Chain", "MSC", "SNV", "SavitzkyGolay"), "preprocess"),
    "_methods.preprocessing_search": {"PreprocessingSearch": ""},
    "_methods.procrustes": {"PVSet": ""},
}


class FinalModel:
    """It held the model of a repeated double CV, which is now a field of the result."""

    _model: Any


def current(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"xpcv.{OLD_NAMES[module][name]}".rstrip(".")), name)


class _Finder:
    """It comes last in ``sys.meta_path``, so it is asked only for modules that are gone."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name.startswith("xpcv.") and name.removeprefix("xpcv.") in OLD_NAMES:
            return importlib.machinery.ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        old = module.__name__.removeprefix("xpcv.")
        vars(module).update({name: current(old, name) for name in OLD_NAMES[old]})


def install() -> None:
    sys.meta_path.append(_Finder())
