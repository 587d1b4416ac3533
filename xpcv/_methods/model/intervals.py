"""Standard errors of prediction (Faber & Bro 2002), and the results that carry error bars."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.alerts import DataWarning, warn
from ..._ground.libraries import Array, to_host
from ..._ground.spelling import ArgumentError
from ..._ground.storage import public
from ..._inputs.inputs import Labels
from ..._inputs.labelled import aligned, index_of, labels_of, values_of
from ..new_rows import NewRows
from ..result import Columns, Result, by_response
from .widths import Trend

FLAGS = (
    "high_leverage",
    "high_residual",
    "outside",
    "many_gaps",
    "leverage_ratio",
    "residual_ratio",
)


def variances(name: str, value: Any, size: int, what: str, names: Any) -> np.ndarray:
    """One variance for all, or one for each of ``size`` things; (size,). None stands for 0."""
    axis = int(labels_of(value)[1] is not None and np.shape(value)[0] == 1)  # A frame of one row.
    if axis or getattr(value, "ndim", 0) == 1:
        value = aligned(name, value, names, axis, f"the model's {what}s")
    value = 0 if value is None else value
    try:
        values = np.asarray(to_host(values_of(value)), float).ravel()
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if len(values) not in (1, size) or not (np.isfinite(values) & (values >= 0)).all():
        shown = value if len(values) < 5 else f"<{len(values)} values>"
        raise ArgumentError(
            name,
            shown,
            f"is not a variance; pass a finite number, 0 or more, or one for each "
            f"of the {checks.counted(size, what)}.",
        )
    return np.broadcast_to(values, size)


@dataclass(frozen=True)
class Formula:
    """The variance of a prediction of the true value: ``slope * leverage + level``, each (r,)."""

    slope: np.ndarray
    level: np.ndarray
    reference: np.ndarray  # The variance of a reference measurement.
    freedom: Any  # (r,), or infinite
    trend: Trend | None = None  # by which the error against a reference follows the prediction

    @classmethod
    def from_calibration(
        cls,
        msec: np.ndarray,
        reference: np.ndarray,
        freedom: Any,
        per_sample: float,
        trend: Trend | None = None,
    ) -> "Formula":
        """Eq. 9. So many rows ``per_sample`` lower the leverage, but not the model's error."""
        return cls(msec * per_sample, msec - reference, reference, freedom, trend)

    @classmethod
    def from_variances(
        cls, from_x: np.ndarray, residual: np.ndarray, reference: np.ndarray, per_sample: float
    ) -> "Formula":
        """Eq. 8. The variances count as known."""
        return cls(
            (from_x + residual + reference) * per_sample, from_x + residual, reference, np.inf
        )


def warn_if_negative(values: np.ndarray, what: str) -> None:
    if count := int(np.isnan(values).sum()):
        warn(
            f"{count:,} of {values.size:,} {what} are NaN: reference_variance is larger than the "
            "whole error that the data show, so the variance came out negative. Check "
            "reference_variance, or use more samples.",
            DataWarning,
        )


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Interval(Result):
    """A prediction interval for each new row. It unpacks as ``low, high``.

    Plot kinds: ``"interval"``; pass ``y=`` to draw against measured values. For an image
    each array is a map, and the one kind is ``"map"``.

    Attributes
    ----------
    low, high, prediction : array (m[, r])
    level : float
    covers : {"true", "reference"}
        Whether it is meant to hold the true value, or a new reference measurement of it.
    high_leverage, high_residual, many_gaps, outside : bool array (m,)
        Rows whose leverage is past its 99.5% limit; rows whose X residual is; rows whose gaps more
        than double the variance; and rows that are any of those. For them the interval is not to
        be trusted.
    leverage_ratio, residual_ratio : array (m,)
        The first two over their limits, to rank rows by. Past 1 they are flagged.
    """

    low: Array
    high: Array
    prediction: Array
    level: float
    covers: str
    high_leverage: Array
    high_residual: Array
    outside: Array
    many_gaps: Array = None
    leverage_ratio: Array = None
    residual_ratio: Array = None
    _labels: Labels = field(kw_only=True)
    _map_shape: tuple[int, ...] = field(kw_only=True, default=())  # if the rows are an image's
    _BY_ROW = dict.fromkeys(("low", "high", "prediction", *FLAGS), 0)

    @classmethod
    def _of(
        cls, new: NewRows, parts: Sequence[np.ndarray], level: float, covers: str, labels: Labels
    ) -> "Interval":
        """``parts`` are the bounds and the prediction, the flag for gaps, and the two ratios."""
        low, high, centre = (new.export(x, by_response=True) for x in parts[:3])
        gaps, leverage, residual = parts[3:]
        flags = leverage > 1, residual > 1, gaps | (leverage > 1) | (residual > 1), gaps
        return cls(
            low,
            high,
            centre,
            level,
            covers,
            *map(new.export, (*flags, leverage, residual)),
            _labels=labels,
        )

    def __iter__(self) -> Iterator[Any]:
        return iter((self.low, self.high))

    def _title(self) -> str:
        target = "the true value" if self.covers == "true" else "a new reference measurement"
        return f"{100 * self.level:.4g}% intervals for {target}"

    def _columns(self) -> Columns:
        axes, size = len(self._map_shape) or 1, math.prod(self.outside.shape)
        columns: Columns = {"row": index_of(self._labels.rows, size)}
        for name in ("prediction", "low", "high", "outside"):
            values = to_host(getattr(self, name))
            columns |= by_response(name, values.reshape(size, *values.shape[axes:]), self._labels)
        return columns

    def _notes(self) -> list[str]:
        count = int(to_host(self.outside).sum())
        return [f"Outside the calibration: {checks.counted(count, 'row')}."] if count else []
