"""A model's errors on a test set."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._batch.gaps import without_unlabelled
from ..._ground import checks
from ..._ground.libraries import Array
from ..._ground.storage import public
from ..._inputs import inputs
from ..._inputs.inputs import Labels
from ..._inputs.responses import response_weights
from .. import selection
from ..errors import moments
from ..new_rows import NewRows
from ..result import Columns, Result, by_response
from .intervals import variances, warn_if_negative
from .recognition import title_of_errors, without_seen


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    """A model's errors on a test set, for 0 to A components. Plot kinds: ``"error"``.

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
    """

    rmsep: Array
    uncertainty: Array
    corrected_rmsep: Array
    bias: Array
    _mse: np.ndarray = field(kw_only=True)  # (A + 1, r)
    _importance: np.ndarray = field(kw_only=True)
    _rows: int = field(kw_only=True)
    _eps: float = field(kw_only=True)
    _labels: Labels = field(kw_only=True)
    _seen: int = field(kw_only=True, default=0)  # calibration rows that were left out
    _is_test: bool = field(kw_only=True, default=True)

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
        for name in ("rmsep", "uncertainty", "corrected_rmsep", "bias"):
            columns |= by_response(name, getattr(self, name), self._labels)
        return columns

    def _notes(self) -> list[str]:
        notes = [f"Chosen by plateau: {checks.counted(self.select(), 'component')}."]
        return notes + selection.last_count_notes(self.select("min"), len(self._mse) - 1)


class TestRun(NamedTuple):
    """What a model makes of a test set."""

    path: np.ndarray  # (A + 1, m, r) predictions
    seen: np.ndarray  # (m,) the rows to leave out, as it was fitted to them
    importance: np.ndarray  # (r,)
    takes_gaps: bool  # in y


def evaluation(
    tested: TestRun, new: NewRows, y: Any, labels: Labels, reference_variance: Any
) -> Evaluation:
    (_, m, r), seen, gaps = tested.path.shape, tested.seen, tested.takes_gaps
    y = inputs.aligned_responses(y, labels.responses)
    measured = inputs.row_values("y", y, m, labels.rows, gaps=gaps).reshape(m, -1)
    if measured.shape[1] != r:
        raise ValueError(
            f"y has {measured.shape[1]} responses, but the model has {r}; pass the same ones."
        )
    reference = variances("reference_variance", reference_variance, r, "response", labels.responses)
    measured, _, lacking = without_unlabelled(measured, None, m, labels)
    counted = np.ones(m) if lacking is None else 1.0 - lacking
    counted, n_seen, is_test = without_seen(counted, seen)
    m = int(counted.sum())
    bias, _, squares = moments(measured, tested.path, counted, m)
    mse = squares / m
    corrected = np.sqrt(np.where(mse >= reference, mse - reference, np.nan))
    warn_if_negative(corrected, "corrected RMSEPs")
    curves = (np.sqrt(mse), np.sqrt(mse / (2 * m)), corrected, bias)
    return Evaluation(
        *(new.export(curve, by_response=True) for curve in curves),
        _mse=mse,
        _importance=tested.importance,
        _rows=m,
        _eps=new.table.runtime.result_eps,
        _labels=labels,
        _seen=n_seen,
        _is_test=is_test,
    )
