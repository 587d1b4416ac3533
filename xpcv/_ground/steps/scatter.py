"""Corrections of each row's offset and slope."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import inputs
from ..alerts import DataWarning, warn
from ..labelled import labels_of, order_of
from ..libraries import Array, Namespace, to_host
from ..moments import standard_deviation
from ..runtime import Runtime
from ..storage import public
from .base import Step, largest, spectra


def _require_spread(runtime: Runtime, spread: Array, size: Array, problem: str) -> None:
    flat = to_host(runtime.xp.abs(spread) <= 4 * runtime.eps * size)[..., 0]
    if flat.any():
        raise ValueError(f"Row {inputs.first_true(flat)[-1]} of X {problem}; remove that row.")


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class SNV(Step):
    """Standard normal variate: each row less its mean, over its sd (ddof=1)."""

    def _apply(self, x: Array, runtime: Runtime, names: Any, weights: Array) -> tuple[Array, Array]:
        xp = runtime.xp
        mean, size = xp.mean(x, axis=-1, keepdims=True), largest(xp, x)
        x = x - mean
        sd = standard_deviation(xp.vecdot(x, x), x.shape[-1], x.shape[-1])[..., None]
        _require_spread(runtime, sd, xp.abs(mean), "is constant, so SNV has no sd to divide it by")
        return x / sd, size / sd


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

    @property
    def _learns(self) -> bool:
        return self.reference is None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take the weighted mean of these rows as the reference, unless one was given."""
        if self._learns:
            rows, names = labels_of(X)
            with spectra(X) as (x, runtime):
                weights = inputs.sample_weights(sample_weight, x.shape[0], rows)
                shares = np.ones(x.shape[0]) if weights is None else weights
                mean = to_host(runtime.array(shares / shares.sum()) @ x)
            vars(self).update(reference_=mean, _names=names)
        return self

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
        elif "reference_" in vars(self):
            reference = _given(vars(self)["reference_"], vars(self)["_names"], names, p, runtime)
        else:
            reference = self._own_reference(x, xp)
        level = xp.mean(reference, axis=-1, keepdims=True)
        shape = reference - level  # (..., 1, p)
        squares = xp.vecdot(shape, shape)[..., None]
        if bool(xp.any(squares <= p * (4 * runtime.eps * level) ** 2)):
            raise ValueError("The reference spectrum is constant; pass a reference with a shape.")
        size = xp.sqrt(xp.vecdot(x, x)[..., None] / squares)
        peak, x = largest(xp, x), x - xp.mean(x, axis=-1, keepdims=True)
        slope = (x @ shape.mT) / squares
        _require_spread(runtime, slope, size, "has no slope on the reference for MSC to divide by")
        return x / slope + level, peak / xp.abs(slope) + xp.abs(level)

    def _own_reference(self, x: Array, xp: Namespace) -> Array:
        fix = "pass the mean of the training rows, as MSC(reference)."
        if x.shape[0] == 1:
            raise ValueError(f"X has 1 row, which MSC() would take as its own reference; {fix}")
        rows, columns = vars(self).setdefault("_first_shape", tuple(x.shape))
        if x.shape[0] < rows and x.shape[1] == columns:
            warn(
                f"MSC() takes the mean of these {x.shape[0]:,} rows as its reference, which is not "
                f"that of the {rows:,} that it treated before; {fix}",
                DataWarning,
            )
        return xp.mean(x, axis=0, keepdims=True)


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
