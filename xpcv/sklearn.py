"""scikit-learn estimators that choose their own number of components (extra ``sklearn``)."""

from ._ground.checks import optional_module as _require

_require("sklearn", "sklearn")

from ._faces.estimators import PCRegressionCV, PLSClassifierCV, PLSRegressionCV  # noqa: E402

__all__ = ["PCRegressionCV", "PLSClassifierCV", "PLSRegressionCV"]
