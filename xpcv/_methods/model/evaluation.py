"""A model's errors on a test set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._batch.gaps import without_unlabelled
from ..._ground import checks
from ..._ground.libraries import Array, to_host
from ..._ground.storage import public
from ..._inputs import inputs
from ..._inputs.inputs import Labels
from ..._inputs.responses import response_weights
from .. import selection
from ..new_rows import NewRows
from ..result import Columns, Result, by_response
from .checking import Baseline, Check, has_passed, merits
from .intervals import Interval, variances, warn_if_negative
from .recognition import title_of_errors, without_seen

CURVES = ("rmsep", "uncertainty", "corrected_rmsep", "bias", "sep", "slope", "rpd")


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """A model's errors on a test set, and the verdict at its own count.

    The curves are for 0 to A components; choosing among those by them would spend the test set.
    Plot kinds: ``"predicted"``, ``"control"``, ``"error"``.

    Attributes
    ----------
    rmsep : array (A + 1[, r])
        Against the reference values as given.
    uncertainty : array (A + 1[, r])
        Its standard deviation, ``rmsep / sqrt(2 m)`` for m test rows.
    corrected_rmsep : array (A + 1[, r])
        Against the true values: ``sqrt(rmsep**2 - reference_variance)``.
    bias : array (A + 1[, r])
        The mean of measured less predicted.
    sep, slope, rpd : array (A + 1[, r])
        The sd (ddof=1) of those errors; the slope of measured on predicted; and the sd of the
        measured values over the SEP.
    coverage : array ([r])
        The share of the reference values within their 95% intervals.
    """

    rmsep: Array
    uncertainty: Array
    corrected_rmsep: Array
    bias: Array
    sep: Array = None
    slope: Array = None
    rpd: Array = None
    coverage: Array = None
    _checks: tuple[Check, ...] | None = field(kw_only=True, default=None)  # of each response
    _mse: np.ndarray = field(kw_only=True)  # (A + 1, r)
    _importance: np.ndarray = field(kw_only=True)
    _rows: int = field(kw_only=True)
    _eps: float = field(kw_only=True)
    _labels: Labels = field(kw_only=True)
    _seen: int = field(kw_only=True, default=0)  # calibration rows that were left out
    _is_test: bool = field(kw_only=True, default=True)

    @property
    def passed(self) -> bool | None:
        """Whether the calibration holds, for every response. None if there are under 5 new samples
        to tell by."""
        return has_passed(self._checks or ()) if self._is_test else None

    @property
    def findings(self) -> tuple[str, ...]:
        """A sentence for each bias, wrong slope or excess of scatter, with what to do about it."""
        parts = self._checks if self._checks and self._is_test else ()
        return tuple(finding for check in parts for finding in check.findings())

    def select(self, rule: str = "plateau", *, response: Any = None) -> int:
        """Choose a count by ``"plateau"``, ``"min"`` or ``"first-min"``, as in cross-validation."""
        checks.choice("rule", rule, selection.CURVE_RULES)
        mse = self._mse @ response_weights(response, self._importance, self._labels)
        curves = selection.Curves(mse[None], np.ones(1), self._eps, samples=self._rows)
        return selection.Rule(rule).count(curves)

    def _title(self) -> str:
        return title_of_errors(self._rows, self._seen, self._is_test)

    def _columns(self) -> Columns:
        columns: Columns = {"components": np.arange(len(self._mse))}
        for name in CURVES:
            if (values := getattr(self, name)) is not None:  # Earlier releases stored fewer.
                columns |= by_response(name, values, self._labels)
        return columns

    def _shown(self) -> Columns:
        return self._columns() if self._checks is None else table_of(self._checks)

    def _notes(self) -> list[str]:
        return [check.verdict() for check in self._checks or () if self._is_test]


def table_of(parts: Sequence[Check]) -> Columns:
    figures = [check.figures() for check in parts]
    names = {
        "rmsep": "RMSEP",
        "bias": "bias",
        "sep": "SEP",
        "slope": "slope",
        "rpd": "RPD, bias aside",
        "r2": "R²",
    }
    columns: Columns = {"response": [check.name for check in parts]}
    columns |= {name: [row[key] for row in figures] for key, name in names.items()}
    return columns | {"coverage, %": [100 * check.coverage for check in parts]}


class TestRun(NamedTuple):
    """What a model makes of a test set."""

    path: np.ndarray  # (A + 1, m, r) predictions
    final: list[np.ndarray]  # each (m, r): the model's own predictions, and their intervals' bounds
    seen: np.ndarray  # (m,) the rows to leave out, as it was fitted to them
    importance: np.ndarray  # (r,)
    takes_gaps: bool  # in y
    baselines: list[Baseline]
    responses: int  # that the verdict is on: more than r, if other models have the rest


def final_values(interval: Interval) -> list[np.ndarray]:
    parts = (interval.prediction, interval.low, interval.high)
    return [to_host(part).reshape(part.shape[0], -1) for part in parts]


def reference_values(y: Any, shape: tuple[int, int], labels: Labels, gaps: bool) -> np.ndarray:
    """(m, r), in the order of the model's responses."""
    y = inputs.aligned_responses(y, labels.responses)
    measured = inputs.row_values("y", y, shape[0], labels.rows, gaps=gaps).reshape(shape[0], -1)
    if measured.shape != shape:
        raise ValueError(
            f"y has {checks.counted(measured.shape[1], 'response')}, but the model has {shape[1]}; "
            "pass the same ones."
        )
    return measured


def response_name(labels: Labels, j: int, r: int) -> str:
    return "y" if labels.responses is None and r == 1 else labels.response(j)


def evaluation(
    tested: TestRun, new: NewRows, y: Any, labels: Labels, reference_variance: Any
) -> Evaluation:
    _, m, r = tested.path.shape
    measured = reference_values(y, (m, r), labels, tested.takes_gaps)
    reference = variances("reference_variance", reference_variance, r, "response", labels.responses)
    measured, _, lacking = without_unlabelled(measured, None, m, labels)
    counted = np.ones(m) if lacking is None else 1.0 - lacking
    counted, n_seen, is_test = without_seen(counted, tested.seen)
    m, figures = int(counted.sum()), merits(measured.T, tested.path.mT, counted)
    mse = figures["rmsep"] ** 2
    corrected = np.sqrt(np.where(mse >= reference, mse - reference, np.nan))
    warn_if_negative(corrected, "corrected RMSEPs")
    figures |= {"uncertainty": np.sqrt(mse / (2 * m)), "corrected_rmsep": corrected}
    parts = [
        Check.of(
            response_name(labels, j, r),
            labels.rows,
            tuple(values[:, j] for values in (measured, *tested.final)),
            counted > 0,
            baseline,
            tested.responses,
        )
        for j, baseline in enumerate(tested.baselines)
    ]
    figures["coverage"] = np.array([check.coverage for check in parts])
    return Evaluation(
        **{name: new.export(figures[name], by_response=True) for name in (*CURVES, "coverage")},
        _checks=tuple(parts),
        _mse=mse,
        _importance=tested.importance,
        _rows=m,
        _eps=new.table.runtime.result_eps,
        _labels=labels,
        _seen=n_seen,
        _is_test=is_test,
    )
