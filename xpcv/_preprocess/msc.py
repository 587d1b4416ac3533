"""Multiplicative scatter correction."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._ground.alerts import DataWarning, warn
from .._ground.libraries import Array, to_host
from .._ground.runtime import Runtime
from .._ground.storage import public
from .._inputs import inputs
from .._inputs.labelled import AxisLabels, labels_of, order_of
from .._table.table import Table
from .base import Step, spectra
from .scatter import cell_sizes, require_spread


@public("xpcv.preprocess")
@dataclass(eq=False)
class MSC(Step):
    """Multiplicative scatter correction: each row is regressed on a reference, and then loses
    the offset and the slope.

    Parameters
    ----------
    reference : array (p,), optional
        By default the mean of the training rows: each fold's under ``preprocess=``, or those
        given to ``fit``. Called with neither, it takes the mean of the rows at hand, which
        **leaks** held-out rows into training and differs from one call to the next.

    Attributes
    ----------
    reference_ : NumPy array (p,)
        What ``fit`` learned.
    """

    reference: Any = None

    _tag = _spelling = "msc"

    def _saved(self) -> dict[str, Any]:
        given = self.reference is not None
        reference = to_host(self.reference if given else vars(self)["reference_"])
        names = labels_of(self.reference)[0] if given else vars(self)["_names"]
        return {"reference": reference.astype(float), "variables": AxisLabels(names)}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        step = cls()
        vars(step).update(reference_=saved["reference"], _names=saved["variables"])
        return step

    def _width(self, columns: int) -> int:
        if vars(self)["reference_"].shape != (columns,):
            raise ValueError("its reference does not fit the rest")
        return columns

    @property
    def _learns(self) -> bool:
        return self.reference is None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take the weighted mean of these rows as the reference, unless one was given."""
        if self._learns:
            rows, names = labels_of(X)
            with spectra(X) as (table, _):
                weights = inputs.sample_weights(sample_weight, table.n, rows)
                mean = table.mean(None if weights is None else table.runtime.array(weights))
                vars(self).update(reference_=to_host(mean), _names=names)
        return super().fit(X)

    def __sklearn_is_fitted__(self) -> bool:
        return not self._learns or "reference_" in vars(self)

    def transform(self, X: Any) -> Array:
        """The treated copy of X."""
        if not self.__sklearn_is_fitted__():
            raise ValueError("MSC() has no reference yet; call fit with the training rows first.")
        return self(X)

    def _apply(self, x: Array, runtime: Runtime, names: Any, weights: Array) -> tuple[Array, Array]:
        xp, p = runtime.xp, x.shape[-1]
        if not self._learns:
            reference = _given(self.reference, labels_of(self.reference)[0], names, p, runtime)
        elif weights is not None:
            reference = (weights @ x) / xp.sum(weights, axis=-1, keepdims=True)
        else:
            reference = _given(vars(self)["reference_"], vars(self)["_names"], names, p, runtime)
        level = xp.mean(reference, axis=-1, keepdims=True)
        shape = reference - level  # (..., 1, p)
        squares = xp.vecdot(shape, shape)[..., None]
        if bool(xp.any(squares <= p * (4 * runtime.eps * level) ** 2)):
            raise ValueError("The reference spectrum is constant; pass a reference with a shape.")
        size = xp.sqrt(xp.vecdot(x, x)[..., None] / squares)
        peak, x = cell_sizes(runtime, x), x - xp.mean(x, axis=-1, keepdims=True)
        slope = (x @ shape.mT) / squares
        require_spread(runtime, slope, size, "has no slope on the reference for MSC to divide by")
        return x / slope + level, peak / xp.abs(slope) + xp.abs(level)

    def _for_rows(self, table: Table) -> Step:
        if self.__sklearn_is_fitted__():
            return self
        fix = "pass the mean of the training rows, as MSC(reference)."
        if table.n == 1:
            raise ValueError(f"X has 1 row, which MSC() would take as its own reference; {fix}")
        rows, columns = vars(self).setdefault("_first_shape", (table.n, table.p))
        if table.n < rows and table.p == columns:
            warn(
                f"MSC() takes the mean of these {table.n:,} rows as its reference, which is not "
                f"that of the {rows:,} that it treated before; {fix}",
                DataWarning,
            )
        return MSC(to_host(table.mean()))


def _given(reference: Any, own_names: Any, names: Any, p: int, runtime: Runtime) -> Array:
    """(1, p) in the order of the columns ``names``."""
    given = to_host(inputs.numeric("reference", reference))
    order = order_of(own_names, names, "reference", "", "the columns of X")
    given = given if order is None else given[order]
    if given.shape != (p,) or not np.isfinite(given).all():
        raise ValueError(
            f"reference has shape {given.shape}; pass {p} finite numbers, one for each column of X."
        )
    return runtime.array(given[None, :])
