"""Row-wise preprocessing steps."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks, inputs
from .._ground.inputs import Labels
from .._ground.libraries import Array, is_pandas, to_host
from .._ground.moments import standard_deviation
from .._ground.runtime import Runtime
from .._ground.sparse_table import as_table
from .._ground.storage import public


class Step(abc.ABC):
    @abc.abstractmethod
    def _apply(self, x: Array, runtime: Runtime) -> Array: ...

    def __call__(self, X: Any) -> Array:
        """The treated copy of X (n, p)."""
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
            out = self._apply(x, runtime)
        return type(X)(out, X.index, X.columns) if is_pandas(X) else out


def _require_spread(runtime: Runtime, spread: Array, size: Array, problem: str) -> None:
    flat = to_host(runtime.xp.abs(spread) <= 4 * runtime.eps * size)[:, 0]
    if flat.any():
        raise ValueError(f"Row {int(np.argmax(flat))} of X {problem}; remove that row.")


@public("xpcv.preprocess")
@dataclass(frozen=True)
class SNV(Step):
    """Standard normal variate: each row less its mean, over its sd (ddof=1)."""

    def _apply(self, x: Array, runtime: Runtime) -> Array:
        xp = runtime.xp
        mean = xp.mean(x, axis=1, keepdims=True)
        x = x - mean
        sd = standard_deviation(xp.vecdot(x, x), x.shape[1], x.shape[1])[:, None]
        _require_spread(runtime, sd, xp.abs(mean), "is constant, so SNV has no sd to divide it by")
        return x / sd


@public("xpcv.preprocess")
@dataclass(frozen=True)
class SavitzkyGolay(Step):
    """A smoothed spectrum or derivative, equal to ``scipy.signal.savgol_filter(mode="interp")``.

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

    def _apply(self, x: Array, runtime: Runtime) -> Array:
        from scipy.signal import savgol_coeffs

        p, window, half = x.shape[1], self.window, self.window // 2
        if window > p:
            raise ValueError(
                f"window={window} is wider than the {p} columns of X; use at most {p}."
            )
        # Row i evaluates the window's polynomial at its point i; the ends use the outer rows.
        taps = np.array(
            [
                savgol_coeffs(window, self.polyorder, self.deriv, self.delta, i, "dot")
                for i in range(window)
            ]
        )
        middle = sum(float(tap) * x[:, i : p - window + 1 + i] for i, tap in enumerate(taps[half]))
        left = x[:, :window] @ runtime.array(taps[:half].T)
        right = x[:, p - window :] @ runtime.array(taps[half + 1 :].T)
        return runtime.xp.concat([left, middle, right], axis=1)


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

    def _apply(self, x: Array, runtime: Runtime) -> Array:
        xp = runtime.xp
        if self.reference is None:
            reference = xp.mean(x, axis=0)
        else:
            given = to_host(inputs.numeric("reference", self.reference))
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
        x = x - xp.mean(x, axis=1, keepdims=True)
        slope = (x @ shape)[:, None] / squares
        _require_spread(runtime, slope, size, "has no slope on the reference for MSC to divide by")
        return x / slope + level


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

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.steps))})"
