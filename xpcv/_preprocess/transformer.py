"""scikit-learn's protocol for a step."""

import abc
from typing import Any, Self

import numpy as np

from .._ground import checks
from .._ground.libraries import Array
from .._ground.plain_labels import plain, restored
from .._inputs.labelled import labels_of


class Transformer(abc.ABC):
    """What a scikit-learn Pipeline asks of a step, without importing scikit-learn."""

    @abc.abstractmethod
    def __call__(self, X: Any) -> Array: ...

    @abc.abstractmethod
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments that it was made with."""

    @abc.abstractmethod
    def _set_param(self, name: str, value: Any) -> None: ...

    def set_params(self, **values: Any) -> Self:
        """Change arguments in place, as a grid search does."""
        for name, value in values.items():
            checks.choice("parameter", name, self.get_params())
            self._set_param(name, value)
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from training rows, if there is anything to learn, and note their columns."""
        names, shape = labels_of(X)[1], np.shape(X)
        vars(self).pop("feature_names_in_", None)
        if names is not None and all(isinstance(name, str) for name in names):
            vars(self)["feature_names_in_"] = np.array(list(names), object)
        if len(shape) == 2:
            vars(self)["n_features_in_"] = shape[1]
        return self

    def transform(self, X: Any) -> Array:
        """The treated copy of X."""
        return self(X)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """``fit``, then ``transform``."""
        return self.fit(X, y, sample_weight).transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The columns keep their names."""
        if input_features is not None:
            return np.asarray(input_features, object)
        if "n_features_in_" not in vars(self):
            raise ValueError(f"{self!r} has seen no columns; call fit, or pass input_features.")
        numbered = [f"x{j}" for j in range(vars(self)["n_features_in_"])]
        return np.array(vars(self).get("feature_names_in_", numbered), object)

    def get_metadata_routing(self) -> Any:
        """A Pipeline with metadata routing gives it the ``sample_weight``."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        request.fit.add_request(param="sample_weight", alias=True)
        return request

    def set_output(self, *, transform: Any = None) -> Self:
        """It changes nothing: a frame gives a frame, and an array an array."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: restored(value) for name, value in state.items()})

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(False), TransformerTags(["float64", "float32"]))
