"""What every step does: reading rows, keeping their labels, and scikit-learn's protocol."""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from .. import checks, inputs
from ..inputs import Labels
from ..labelled import as_rows, labels_of, like
from ..libraries import Array, Namespace, library_of
from ..runtime import Runtime
from ..sparse_table import as_table

_ROUNDING = 8.0  # A step's result is uncertain by this many eps of what it was made from.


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
        """Learn from training rows, if there is anything to learn."""
        return self

    def transform(self, X: Any) -> Array:
        """The treated copy of X."""
        return self(X)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """``fit``, then ``transform``."""
        return self.fit(X, y, sample_weight).transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The columns keep their names."""
        return None if input_features is None else np.asarray(input_features, object)

    def set_output(self, *, transform: Any = None) -> Self:
        """It changes nothing: a frame gives a frame, and an array an array."""
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags

        return Tags(None, TargetTags(False), TransformerTags(["float64", "float32"]))


class Step(Transformer):
    def __setattr__(self, name: str, value: Any) -> None:
        """Its arguments are frozen, but a Pipeline must be free to leave notes on it."""
        if name in vars(self) and not name.startswith("_"):
            raise dataclasses.FrozenInstanceError(f"cannot assign to {name!r}; use set_params.")
        vars(self)[name] = value

    @property
    def _learns(self) -> bool:
        """Whether what it does to a row depends on the training rows."""
        return False

    @abc.abstractmethod
    def _apply(self, x: Array, runtime: Runtime, names: Any, weights: Array) -> tuple[Array, Array]:
        """The treated rows (..., n, p), and (..., n, 1) the size of the terms that each was summed
        from. With ``weights`` (S, 1, n) it first learns from each of those training sets."""

    def __call__(self, X: Any) -> Array:
        """The treated copy of X (n, p), or of one labelled row."""
        rows = as_rows(X)
        out = self._on_columns(rows, labels_of(rows)[1])
        return like(X, out if rows is X else out[0, :])

    def _on_columns(self, X: Any, names: Any) -> Array:
        with spectra(X) as (x, runtime):
            return self._on_stack(x, runtime, names)

    def _on_stack(self, x: Array, runtime: Runtime, names: Any, weights: Array = None) -> Array:
        out, size = self._apply(x, runtime, names, weights)
        return _levelled(runtime.xp, out, _ROUNDING * runtime.eps * size)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments that it was made with."""
        return {own.name: getattr(self, own.name) for own in dataclasses.fields(self)}  # type: ignore[arg-type]

    def set_params(self, **values: Any) -> Self:
        """Change arguments in place, as a grid search does."""
        known = {name: value for name, value in values.items() if name in self.get_params()}
        dataclasses.replace(self, **known)  # type: ignore[type-var]  # It checks them together.
        return super().set_params(**values)

    def _set_param(self, name: str, value: Any) -> None:
        vars(self)[name] = value


@contextlib.contextmanager
def spectra(X: Any) -> Iterator[tuple[Array, Runtime]]:
    """X as a dense, finite matrix (n, p) where it lives, with that device entered."""
    checked = inputs.predictors(X)
    if len(checked.shape) != 2:
        raise ValueError(f"X has shape {tuple(checked.shape)}; pass one spectrum per row, (n, p).")
    runtime = Runtime.choose(checked, "numpy" if library_of(checked) == "numpy" else None)
    with runtime.active():
        table = as_table(checked, runtime, Labels.of(X))
        table.advice_on_gaps = "SNV, MSC and Savitzky-Golay cannot take gaps: fill them first"
        runtime.require("Preprocessing X whole", 2.0 * table.n * table.p, "treat blocks of rows")
        x = table.block()
        table.require_finite(runtime.xp.sum(x))
        yield x, runtime


def _levelled(xp: Namespace, x: Array, noise: Array) -> Array:
    """Make a row or column exactly constant if it is so but for its rounding error ``noise``
    (..., n, 1). Otherwise the next step, or scaling, would take that error for a signal."""
    first = x[..., :1]
    level = xp.where(xp.abs(first) <= noise, 0.0, first)
    x = xp.where(xp.all(xp.abs(x - first) <= 2 * noise, axis=-1, keepdims=True), level, x)
    top = x[..., :1, :]
    # A row of huge values has a large error, which is no reason to change the others.
    allowed = xp.minimum(noise + noise[..., :1, :], 1e3 * xp.min(noise, axis=-2, keepdims=True))
    return xp.where(xp.all(xp.abs(x - top) <= allowed, axis=-2, keepdims=True), top, x)


def largest(xp: Namespace, x: Array) -> Array:
    return xp.max(xp.abs(x), axis=-1, keepdims=True)
