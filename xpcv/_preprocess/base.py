"""What every step does: reading rows, keeping their labels, and scikit-learn's protocol."""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np

from .._ground import checks
from .._ground.libraries import Array, library_of
from .._ground.plain_labels import plain, restored
from .._ground.runtime import Runtime
from .._inputs import inputs
from .._inputs.inputs import Labels
from .._inputs.labelled import as_rows, labels_of, like
from .._table.derived_table import DerivedTable
from .._table.sparse_table import as_table
from .._table.table import Table

_ROUNDING = 8.0  # A step's result is uncertain by this many eps of what it was made from.
_ROWS_FOR_NOISE = 8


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


class Step(Transformer):
    """One of xpcv's own. It is a dataclass of its arguments."""

    _tag: ClassVar[str]  # its type in a model file
    _keys: ClassVar[tuple[str, ...]] = ()  # the arguments that the file holds
    _spelling: ClassVar[str]  # for ``--preprocess``: a word, and after a colon any numbers

    def _saved(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self._keys}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        return cls(**saved)

    def _width(self, columns: int) -> int:
        """How many columns a restored step makes of so many. It refuses those it cannot take."""
        return columns

    @classmethod
    def _from_words(cls, words: list[str]) -> Self:
        """From those after the colon."""
        most = cls._spelling.count(",") + (":" in cls._spelling)
        required = cls._spelling.partition("[")[0]
        if not required.count(",") + (":" in required) <= len(words) <= most:
            raise ValueError(f"it is spelt {cls._spelling}")
        return cls(*(int(word) if word.isdecimal() else float(word) for word in words))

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
        """The treated rows (..., n, p), and the size of the terms that each cell was summed
        from. With ``weights`` (S, 1, n) it first learns from each of those training sets."""

    def __call__(self, X: Any) -> Array:
        """The treated copy of X (n, p), or of one labelled row."""
        rows = as_rows(X)
        out = self._on_columns(rows, labels_of(rows)[1])
        return like(X, out if rows is X else out[0, :])

    def _for_rows(self, table: Table) -> "Step":
        """The step that treats each of these rows by itself."""
        return self

    def _on_columns(self, X: Any, names: Any) -> Array:
        with spectra(X) as (table, dtype):
            step, runtime = self._for_rows(table), table.runtime

            def treat(x: Array) -> Array:
                table.require_finite(runtime.xp.sum(x))
                return _rounded_off(
                    runtime, *step._apply(x, runtime, names, None), runtime.result_eps
                )

            return DerivedTable(table, treat, table.sample_shape).whole(dtype)

    def _on_stack(self, x: Array, runtime: Runtime, names: Any, weights: Array) -> Array:
        """All rows, as treated by what each training set teaches."""
        out, size = self._apply(x, runtime, names, weights)
        return _level_columns(runtime, _rounded_off(runtime, out, size, runtime.eps), size)

    def _as_training(self, x: Array, out: Array, runtime: Runtime, names: Any) -> Array:
        """``out``, which it made of x, for a model to be fitted to."""
        size = self._apply(x[: min(_ROWS_FOR_NOISE, x.shape[0]), :], runtime, names, None)[1]
        return _level_columns(runtime, out, size)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments that it was made with."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def set_params(self, **values: Any) -> Self:
        """Change arguments in place, as a grid search does."""
        known = {name: value for name, value in values.items() if name in self.get_params()}
        dataclasses.replace(self, **known)  # type: ignore[type-var]  # It checks them together.
        return super().set_params(**values)

    def _set_param(self, name: str, value: Any) -> None:
        vars(self)[name] = value


@contextlib.contextmanager
def spectra(X: Any) -> Iterator[tuple[Table, Any]]:
    """X (n, p) where it lives, with that device entered, and the dtype of results.

    It is read in float64, as a derivative cancels most of float32's digits.
    """
    checked = inputs.predictors(X)
    if len(checked.shape) != 2:
        raise ValueError(f"X has shape {tuple(checked.shape)}; pass one spectrum per row, (n, p).")
    runtime = Runtime.choose(checked, "numpy" if library_of(checked) == "numpy" else None)
    with runtime.active():
        table = as_table(checked, runtime.widened(), Labels.of(X))
        table.advice_on_gaps = "SNV, MSC and Savitzky-Golay cannot take gaps: fill them first"
        runtime.require("Preprocessing X whole", 2.0 * table.n * table.p, "treat blocks of rows")
        yield table, runtime.dtype


def _rounded_off(runtime: Runtime, x: Array, size: Array, eps_of_x: float) -> Array:
    """Make a cell zero, and a row constant, if it is so but for its rounding error. Otherwise the
    next step, or scaling, would take that error for a signal."""
    xp, noise = runtime.xp, size * (_ROUNDING * runtime.eps)
    x = xp.where(xp.abs(x) <= noise, 0.0, x)
    noise = (size + size[..., :1]) * (_ROUNDING * eps_of_x)
    is_flat = xp.all(xp.abs(x - x[..., :1]) <= noise, axis=-1, keepdims=True)
    return xp.where(is_flat, x[..., :1], x)


def _level_columns(runtime: Runtime, x: Array, size: Array) -> Array:
    """The same for the columns of training rows, given the ``size`` of some. A model ignores a
    constant column, so new rows need none of this."""
    xp, top = runtime.xp, x[..., :1, :]
    allowed = xp.min(size, axis=-2, keepdims=True) * (4 * _ROUNDING * runtime.eps)
    spread = xp.max(x, axis=-2, keepdims=True) - xp.min(x, axis=-2, keepdims=True)
    return xp.where(spread <= allowed, top, x)
