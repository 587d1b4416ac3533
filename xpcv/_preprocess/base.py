"""What every step does: reading rows, keeping their labels, and naming what it cannot take."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._ground import checks
from .._ground.libraries import Array, library_of, to_host
from .._ground.runtime import Runtime
from .._inputs import inputs
from .._inputs.inputs import BadRows, Labels
from .._inputs.labelled import as_rows, labels_of, like
from .._table.derived_table import DerivedTable
from .._table.sparse_table import as_table
from .._table.table import Table
from . import rounding
from .axis import Axis
from .transformer import Transformer

_ROWS_FOR_NOISE = 8
FILL_FIRST = "steps for spectra cannot take gaps: fill them first, or cut those ranges"


class Given(NamedTuple):
    """What a step is given beside its rows."""

    runtime: Runtime
    axis: Axis
    weights: Array = None  # (S, 1, n) of training sets, from each of which it first learns
    margin: float = 4.0  # A divisor must be so many times its rounding error.


class Made(NamedTuple):
    rows: Array  # (..., n, p), and not finite where the step cannot take them
    # The size of the terms that each cell was summed from, unless nothing cancels.
    sizes: Callable[[], Array] | None = None


def spelt_number(value: float) -> str:
    return f"{value:.12g}".replace("e+", "e")


class Step(Transformer):
    """One of xpcv's own. It is a dataclass of its arguments."""

    _tag: ClassVar[str]  # its type in a model file
    _keys: ClassVar[tuple[str, ...]] = ()  # the arguments that the file holds
    _spelling: ClassVar[str]  # for ``--preprocess``: a word, and after a colon any numbers
    _role: ClassVar[str]  # Steps with one role are alternatives in a recipe.
    _is_linear: ClassVar[bool] = False
    _takes_gaps: ClassVar[bool] = False
    _takes_pairs: ClassVar[bool] = False  # whether ``_apply`` keeps to what ``PairNamespace`` has
    _needs_wavelengths: ClassVar[bool] = False
    _fix: ClassVar[str] = "remove that row"  # for what it cannot take

    @abc.abstractmethod
    def _apply(self, x: Array, given: Given) -> Made:
        """Of rows (..., n, p). It reads no value on the host, unless it runs there."""

    def _axis_after(self, axis: Axis) -> Axis:
        return axis

    @property
    def _learns(self) -> bool:
        """Whether what it does to a row depends on the training rows."""
        return False

    # In a model file

    def _saved(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self._keys}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        return cls(**saved)

    def _require_width(self, columns: int) -> None:
        """A restored step refuses those that it was not fitted to."""

    # On the command line

    @classmethod
    def _from_words(cls, words: list[str]) -> Self:
        """From those after the colon."""
        most = cls._spelling.count(",") + (":" in cls._spelling)
        required = cls._spelling.partition("[")[0]
        if not required.count(",") + (":" in required) <= len(words) <= most:
            raise ValueError(f"it is spelt {cls._spelling}")
        if words and isinstance(getattr(cls, cls._keys[0], None), bool):  # A flag goes by its name.
            return cls(**{checks.choice("its option", words[0], cls._keys): True})
        return cls(*(int(word) if word.isdecimal() else float(word) for word in words))

    def _words(self) -> list[str]:
        """The inverse, less the defaults at the end."""
        fields = [field for field in dataclasses.fields(self) if field.name in self._keys]  # type: ignore[arg-type]
        while fields and getattr(self, fields[-1].name) == fields[-1].default:
            fields.pop()
        values = {field.name: getattr(self, field.name) for field in fields}
        return [name if value is True else spelt_number(value) for name, value in values.items()]

    def _spelt(self) -> str:
        word, words = self._spelling.replace("[", ":").partition(":")[0], self._words()
        return f"{word}:{','.join(words)}" if words else word

    def _parts(self) -> dict[str, Any]:
        """What it stands for in a recipe, by role."""
        return {self._role: self._spelt()}

    # Applying it

    def __call__(self, X: Any) -> Array:
        """The treated copy of X (n, p), or of one labelled row."""
        return in_turn([self], X)

    def _for_rows(self, table: Table, axis: Axis) -> "Step":
        """The step that treats each of these rows by itself."""
        return self

    def _on_columns(self, X: Any, names: Any) -> tuple[Array, Any]:
        """The treated array, and the labels of its columns."""
        with spectra(X) as (table, dtype):
            axis, runtime = Axis(names, table.p), table.runtime
            step, after = self._for_rows(table, axis), self._axis_after(axis)

            def treat(x: Array) -> Array:
                if not self._takes_gaps:
                    table.require_finite(runtime.xp.sum(x))
                rows, sizes = step._checked(x, Given(runtime, axis))
                return rounding.rounded_off(runtime, rows, sizes and sizes(), runtime.result_eps)

            return DerivedTable(table, treat, (after.size,)).whole(dtype), after.names

    def _on_stack(self, x: Array, given: Given) -> Array:
        """All rows, as treated by what each training set teaches."""
        (rows, sizes), runtime = self._checked(x, given), given.runtime
        sizes = sizes and sizes()
        return rounding.levelled(
            runtime, rounding.rounded_off(runtime, rows, sizes, runtime.eps), sizes
        )

    def _as_training(self, x: Array, out: Array, runtime: Runtime, names: Any) -> Array:
        """``out``, which it made of x, for a model to be fitted to."""
        given = Given(runtime, Axis(names, x.shape[1]))
        sizes = self._apply(x[: min(_ROWS_FOR_NOISE, x.shape[0]), :], given).sizes
        return rounding.levelled(runtime, out, sizes and sizes())

    def _checked(self, x: Array, given: Given) -> Made:
        made, xp = self._apply(x, given), given.runtime.xp
        if not math.isfinite(float(xp.sum(made.rows))):
            before, after = to_host(x), to_host(made.rows)
            if (is_bad := self._refused(before, after)).any():
                *stack, row, column = inputs.first_true(is_bad)
                cells = before[(*stack[: before.ndim - 2], row)]
                rows = np.unique(np.nonzero(is_bad.any(axis=-1))[-1])
                problem = self._problem(cells, column, given.axis)
                raise BadRows(np.append(row, rows[rows != row]), problem, self._fix)
        return made

    def _refused(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The cells of ``after`` that it has spoilt."""
        return ~np.isfinite(after) & (~np.isnan(before) if self._takes_gaps else True)

    def _problem(self, row: np.ndarray, column: int, axis: Axis) -> str:
        """Why it cannot take a row, whose first bad result is in that column."""
        column = column if self._takes_gaps else int(np.argmax(abs(row)))
        return f"has {row[column]:g} in {axis.column(column)}, which {self!r} cannot take"

    # For scikit-learn

    def __setattr__(self, name: str, value: Any) -> None:
        """Its arguments are frozen, but a Pipeline must be free to leave notes on it."""
        if name in vars(self) and not name.startswith("_"):
            raise dataclasses.FrozenInstanceError(f"cannot assign to {name!r}; use set_params.")
        vars(self)[name] = value

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The names of the columns that it gives."""
        names = super().get_feature_names_out(input_features)
        axis = self._axis_after(Axis(tuple(names), len(names)))
        return np.array(list(map(str, axis.names)), object)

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


def in_turn(steps: list[Step], X: Any) -> Any:
    """X after the steps, in its own kind of table."""
    rows = out = as_rows(X)
    names = given = labels_of(rows)[1]
    for step in steps:
        try:
            out, names = step._on_columns(out, names)
        except BadRows as error:
            raise error.among(np.arange(np.shape(rows)[0]), Labels.of(rows)) from None
    return like(X, out if rows is X else out[0, :], None if names is given else names)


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
        table.advice_on_gaps = FILL_FIRST
        runtime.require("Preprocessing X whole", 2.0 * table.n * table.p, "treat blocks of rows")
        yield table, runtime.dtype
