"""Steps that learn one value for each column from the training rows."""

import abc
from typing import Any, Self

import numpy as np

from .._ground.alerts import DataWarning, warn
from .._ground.libraries import Array, Namespace, to_host
from .._inputs import inputs
from .._inputs.labelled import AxisLabels, labels_of, order_of
from .._table.table import Table
from .axis import Axis
from .base import Given, Step, spectra


class Learning(Step):
    """It keeps them as ``reference_``, unless it takes a ``reference`` and was given one."""

    @abc.abstractmethod
    def _learn(self, x: Array, weights: Array, xp: Namespace) -> Array:
        """(S, 1, p) from rows ([S,] n, p) with weights (S, 1, n)."""

    @property
    def _given(self) -> Any:
        return vars(self).get("reference")

    @property
    def _learns(self) -> bool:
        return self._given is None

    def _reference(self, x: Array, given: Given) -> Array:
        """([S,] 1, p)"""
        if self._learns and given.weights is not None:
            return self._learn(x, given.weights, given.runtime.xp)
        values, names = self._kept()
        order = order_of(names, given.axis.names, "reference", "", "the columns of X")
        values, p = values if order is None else values[order], given.axis.size
        if values.shape != (p,) or not (self._learns or np.isfinite(values).all()):
            raise ValueError(
                f"reference has shape {values.shape}; pass {p} finite numbers, one for each "
                "column of X."
            )
        return given.runtime.array(values[None, :])

    def _kept(self) -> tuple[np.ndarray, Any]:
        """The values, and the labels of their columns."""
        if self._given is None:
            return vars(self)["reference_"], vars(self)["_names"]
        return to_host(inputs.numeric("reference", self._given)), labels_of(self._given)[0]

    def _saved(self) -> dict[str, Any]:
        values, names = self._kept()
        return super()._saved() | {
            "reference": values.astype(float),
            "variables": AxisLabels(names),
        }

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        step = cls(**{key: saved[key] for key in cls._keys})
        if step._learns:
            vars(step).update(reference_=saved["reference"], _names=saved["variables"])
        return step

    def _require_width(self, columns: int) -> None:
        if self._learns and vars(self)["reference_"].shape != (columns,):
            raise ValueError("its reference does not fit the rest")

    def _fit_to(self, table: Table, weights: np.ndarray | None, names: Any) -> Self:
        runtime, x = table.runtime, table.block()
        if not self._takes_gaps:
            table.require_finite(runtime.xp.sum(x))
        shares = runtime.array(np.ones(table.n) if weights is None else weights)
        learned = self._learn(x, shares[None, None, :], runtime.xp)
        vars(self).update(reference_=to_host(learned[0, 0, :]), _names=names)
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from these rows, unless a reference was given."""
        if self._learns:
            rows, names = labels_of(X)
            with spectra(X) as (table, _):
                self._fit_to(table, inputs.sample_weights(sample_weight, table.n, rows), names)
        return super().fit(X)

    def __sklearn_is_fitted__(self) -> bool:
        return not self._learns or "reference_" in vars(self)

    def transform(self, X: Any) -> Array:
        """The treated copy of X."""
        self._require_fitted()
        return self(X)

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise ValueError(
                f"{type(self).__name__}() has no reference yet; call fit with the training rows "
                "first."
            )

    def _for_rows(self, table: Table, axis: Axis) -> Step:
        if self.__sklearn_is_fitted__():
            return self
        name, fix = f"{type(self).__name__}()", "fit it to the training rows first."
        if "reference" in vars(self):
            fix = f"{fix[:-1]}, or pass theirs, as {name[:-1]}reference)."
        if table.n == 1:
            raise ValueError(f"X has 1 row, which {name} would take as its own reference; {fix}")
        rows, columns = vars(self).setdefault("_first_shape", (table.n, table.p))
        if table.n < rows and table.p == columns:
            warn(
                f"{name} takes its reference from these {table.n:,} rows, and so not that of the "
                f"{rows:,} that it treated before; {fix}",
                DataWarning,
            )
        return type(self)(**self.get_params())._fit_to(table, None, None)
