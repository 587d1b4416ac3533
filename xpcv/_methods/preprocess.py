"""Row-wise preprocessing steps."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks, inputs
from .._ground.alerts import DataWarning, warn
from .._ground.inputs import Labels
from .._ground.labelled import as_rows, labels_of, like, order_of, positions_of
from .._ground.libraries import Array, Namespace, Place, to_host
from .._ground.moments import standard_deviation
from .._ground.runtime import Runtime
from .._ground.sparse_table import as_table
from .._ground.storage import public

_ROUNDING = 8.0  # A step's result is uncertain by this many eps of what it was made from.
_UNEVEN = 1.2  # The widest step of an axis over its narrowest, beyond its labels' rounding.


class Step(abc.ABC):
    @abc.abstractmethod
    def _apply(self, x: Array, runtime: Runtime, names: Any) -> tuple[Array, Array]:
        """The treated rows, and (n, 1) the size of the terms that each was summed from."""

    def __call__(self, X: Any) -> Array:
        """The treated copy of X (n, p), or of one labelled row."""
        rows = as_rows(X)
        out = self._on_columns(rows, labels_of(rows)[1])
        return like(X, out if rows is X else out[0, :])

    def _on_columns(self, X: Any, names: Any) -> Array:
        checked = inputs.predictors(X)
        if len(checked.shape) != 2:
            raise ValueError(
                f"X has shape {tuple(checked.shape)}; pass one spectrum per row, (n, p)."
            )
        runtime = Runtime.choose(checked, None)
        with runtime.active():
            table = as_table(checked, runtime, Labels.of(X))
            runtime.require(
                "Preprocessing X whole", 2.0 * table.n * table.p, "treat blocks of rows"
            )
            x = table.block()
            table.require_finite(runtime.xp.sum(x))
            out, size = self._apply(x, runtime, names)
            return _levelled(runtime.xp, out, _ROUNDING * runtime.eps * size)


def _levelled(xp: Namespace, x: Array, noise: Array) -> Array:
    """Make a row or column exactly constant if it is so but for its rounding error ``noise``
    (n, 1). Otherwise the next step, or scaling, would take that error for a signal."""
    first = x[:, :1]
    level = xp.where(xp.abs(first) <= noise, 0.0, first)
    x = xp.where(xp.all(xp.abs(x - first) <= 2 * noise, axis=1, keepdims=True), level, x)
    top, least = x[:1, :], xp.min(noise)
    is_flat = xp.all(xp.abs(x - top) <= noise + noise[:1, :], axis=0, keepdims=True)
    # A row of huge values has a large error, which is no reason to change the others.
    is_flat = is_flat & xp.all(xp.abs(x - top) <= 1e3 * least, axis=0, keepdims=True)
    return xp.where(is_flat, top, x)


def own_copy(X: Any) -> Any:
    return X.copy() if hasattr(X, "copy") else Place.of(X).xp.asarray(X, copy=True)


def _largest(xp: Namespace, x: Array) -> Array:
    return xp.max(xp.abs(x), axis=1, keepdims=True)


def _require_spread(runtime: Runtime, spread: Array, size: Array, problem: str) -> None:
    flat = to_host(runtime.xp.abs(spread) <= 4 * runtime.eps * size)[:, 0]
    if flat.any():
        raise ValueError(f"Row {int(np.argmax(flat))} of X {problem}; remove that row.")


@public("xpcv.preprocess")
@dataclass(frozen=True)
class SNV(Step):
    """Standard normal variate: each row less its mean, over its sd (ddof=1)."""

    def _apply(self, x: Array, runtime: Runtime, names: Any) -> tuple[Array, Array]:
        xp = runtime.xp
        mean, size = xp.mean(x, axis=1, keepdims=True), _largest(xp, x)
        x = x - mean
        sd = standard_deviation(xp.vecdot(x, x), x.shape[1], x.shape[1])[:, None]
        _require_spread(runtime, sd, xp.abs(mean), "is constant, so SNV has no sd to divide it by")
        return x / sd, size / sd


@public("xpcv.preprocess")
@dataclass(frozen=True)
class SavitzkyGolay(Step):
    """A smoothed spectrum or derivative, equal to ``scipy.signal.savgol_filter(mode="interp")``.

    Columns whose labels hold wavelengths are taken in rising order, however they are stored.

    Parameters
    ----------
    window : int
        An odd number of points.
    polyorder : int
    deriv : int, default 0
    delta : float, default 1
        The spacing of the variables.
    """

    window: int
    polyorder: int
    deriv: int = 0
    delta: float = 1.0

    def __post_init__(self) -> None:
        if checks.count("window", self.window) % 2 == 0:
            raise ValueError(f"window={self.window} has no middle point; pass an odd number.")
        checks.count("polyorder", self.polyorder, 0, self.window - 1)
        checks.count("deriv", self.deriv, 0, self.polyorder)
        if checks.non_negative("delta", self.delta) == 0:
            raise ValueError("delta=0 is no spacing; pass a positive number.")

    def _apply(self, x: Array, runtime: Runtime, names: Any) -> tuple[Array, Array]:
        xp, order = runtime.xp, _along_axis(names)
        if order is not None:
            x = xp.take(x, runtime.index(order), axis=1)
        p, window, half = x.shape[1], self.window, self.window // 2
        if window > p:
            raise ValueError(
                f"window={window} is wider than the {p} columns of X; use at most {p}."
            )
        taps = self._taps()
        middle = sum(float(tap) * x[:, i : p - window + 1 + i] for i, tap in enumerate(taps[half]))
        left = x[:, :window] @ runtime.array(taps[:half].T)
        right = x[:, p - window :] @ runtime.array(taps[half + 1 :].T)
        out = xp.concat([left, middle, right], axis=1)
        if order is not None:
            out = xp.take(out, runtime.index(np.argsort(order)), axis=1)
        return out, _largest(xp, x) * float(np.abs(taps).sum(axis=1).max())

    def _taps(self) -> np.ndarray:
        """Row i evaluates the window's polynomial at its point i; the ends use the outer rows.

        Powers of the position lose all digits in a long window, and Legendre polynomials none.
        """
        legendre, half = np.polynomial.legendre, max(self.window // 2, 1)
        points = (np.arange(self.window) - self.window // 2) / half
        derivatives = legendre.legder(
            np.eye(self.polyorder + 1), self.deriv, 1 / (half * self.delta)
        )
        fit = np.linalg.pinv(legendre.legvander(points, self.polyorder))
        return legendre.legval(points, derivatives).T @ fit


def _along_axis(names: Any) -> np.ndarray | None:
    """The order of columns that makes their wavelengths rise, or None to leave them as they are."""
    positions = positions_of(names)
    if positions is None or len(positions) < 3:
        return None
    order = np.argsort(positions, kind="stable")
    steps = np.diff(positions[order])
    # Labels that were rounded make steps differ by their last digit.
    digit = next(
        (
            d
            for d in 10.0 ** -np.arange(6)
            if np.allclose(positions / d, np.round(positions / d), 0, 1e-3)
        ),
        0,
    )
    allowed = _UNEVEN * steps.min() + (1.001 * digit if steps.min() > 1.5 * digit else 0)
    if steps.max() > allowed or not steps.all():
        warn(
            f"The columns of X are from {steps.min():g} to {steps.max():g} apart, but "
            "Savitzky-Golay takes them as evenly spaced. Interpolate X onto an even axis, or treat "
            "each range apart; X.to_numpy() goes by position.",
            DataWarning,
        )
        # Ranges of two detectors may overlap, and must not be shuffled together.
        order = np.arange(len(order))[:: 1 if np.median(np.diff(positions)) >= 0 else -1]
    return None if (np.diff(order) > 0).all() else order


@public("xpcv.preprocess")
@dataclass(frozen=True, eq=False)
class MSC(Step):
    """Multiplicative scatter correction: each row is regressed on a reference, and then loses
    the offset and the slope.

    Parameters
    ----------
    reference : array (p,), optional
        By default the mean of the rows given. That **leaks** held-out rows into training, and
        differs from one call to the next; to treat new rows, pass the training mean.
    """

    reference: Any = None

    def _apply(self, x: Array, runtime: Runtime, names: Any) -> tuple[Array, Array]:
        xp = runtime.xp
        if self.reference is None:
            reference = self._own_reference(x, xp)
        else:
            given = to_host(inputs.numeric("reference", self.reference))
            own = labels_of(self.reference)[0]
            order = order_of(own, names, "reference", "", "the columns of X")
            given = given if order is None else given[order]
            if given.shape != x.shape[1:] or not np.isfinite(given).all():
                raise ValueError(
                    f"reference has shape {given.shape}; pass {x.shape[1]} finite numbers, one for "
                    "each column of X."
                )
            reference = runtime.array(given)
        level = xp.mean(reference)
        shape = reference - level
        squares = xp.vecdot(shape, shape)
        if float(squares) <= x.shape[1] * (4 * runtime.eps * float(level)) ** 2:
            raise ValueError("The reference spectrum is constant; pass a reference with a shape.")
        size = xp.sqrt(xp.vecdot(x, x) / squares)[:, None]
        largest, x = _largest(xp, x), x - xp.mean(x, axis=1, keepdims=True)
        slope = (x @ shape)[:, None] / squares
        _require_spread(runtime, slope, size, "has no slope on the reference for MSC to divide by")
        return x / slope + level, largest / xp.abs(slope) + xp.abs(level)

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
        return xp.mean(x, axis=0)


@public("xpcv.preprocess")
class Chain:
    """Steps applied in turn: ``Chain(SavitzkyGolay(7, 2, deriv=2), SNV())``. Any callables do."""

    def __init__(self, *steps: Callable[[Any], Any]) -> None:
        for step in steps:
            if not callable(step) or isinstance(step, type):
                raise TypeError(f"Chain was given {step!r}; pass callables such as SNV().")
        self.steps = steps

    def __call__(self, X: Any) -> Array:
        """X after every step."""
        for step in self.steps:
            X = step(X)
        return X

    def _on_columns(self, X: Any, names: Any) -> Array:
        for step in self.steps:
            if isinstance(step, Step | Chain):
                X = step._on_columns(X, names)
            else:  # It may work in place, and may drop columns.
                X, names = step(own_copy(X)), None
        return X

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.steps))})"
