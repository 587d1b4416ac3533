"""A classifier's errors on a test set."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._batch.gaps import without_unlabelled
from ..._ground import checks
from ..._ground.libraries import Array, Place, to_host
from ..._ground.storage import public
from ..._inputs import inputs
from ..model.recognition import title_of_errors, without_seen
from ..new_rows import NewRows
from ..result import Columns, Result, cell_text
from .rates import class_rates, confusion_matrix
from .roc import areas, evidence, shown_curves


@public()
@dataclass(frozen=True, repr=False, eq=False)
class ClassEvaluation(Result):
    """A classifier's errors on a test set. Plot kinds: ``"confusion"``, ``"roc"``.

    Attributes
    ----------
    classes : NumPy array (C,)
    predictions : int array (m,)
        Indices into ``classes``.
    decision_values : array (m, C)
    error_rate, balanced_error_rate, auc : float
        As in ``ClassValidation``. With only one class among the rows, ``auc`` is NaN.
    sensitivity, specificity : array (C,)
        NaN where the test set has no rows to tell by.
    """

    classes: np.ndarray
    predictions: Array
    decision_values: Array
    error_rate: float
    balanced_error_rate: float
    auc: float
    sensitivity: Array
    specificity: Array
    _truth: np.ndarray = field(kw_only=True)  # (m,)
    _weights: np.ndarray = field(kw_only=True)  # (m,) 0 for a row with no label
    _by_margin: bool = field(kw_only=True)
    _seen: int = field(kw_only=True, default=0)  # calibration rows that were left out
    _is_test: bool = field(kw_only=True, default=True)

    def confusion(self) -> Array:
        """Counts (C, C) with the true class in rows and the predicted class in columns."""
        counted = self._weights > 0
        predicted = to_host(self.predictions)[counted]
        counts = confusion_matrix(self._truth[counted], predicted, len(self.classes))
        return Place.of(self.predictions).put(counts)

    def _roc(self) -> list[Any]:
        ranking = evidence(to_host(self.decision_values), self._by_margin)
        return shown_curves(self.classes, ranking, self._truth, self._weights)

    def _title(self) -> str:
        return title_of_errors(int(self._weights.sum()), self._seen, self._is_test)

    def _columns(self) -> Columns:
        return {
            "class": self.classes,
            "rows": to_host(self.confusion()).sum(axis=1),
            "sensitivity": to_host(self.sensitivity),
            "specificity": to_host(self.specificity),
        }

    def _notes(self) -> list[str]:
        return [
            f"Error rate {cell_text(self.error_rate)}; balanced "
            f"{cell_text(self.balanced_error_rate)}; AUC {cell_text(self.auc)}."
        ]


def class_evaluation(
    classes: np.ndarray,
    values: np.ndarray,
    new: NewRows,
    labels: Any,
    gaps: bool,
    by_margin: bool,
    seen: np.ndarray,
) -> ClassEvaluation:
    """From the decision ``values`` (m, C) of the rows. With ``gaps`` some may have no label.
    Those that were ``seen`` (m,) in training are no test."""
    known, m = new.table.labels or inputs.Labels(), new.table.n
    names, codes = inputs.row_labels("labels", labels, m, known.rows, gaps)
    position = {name: i for i, name in enumerate(classes.tolist())}
    if unknown := [repr(name) for name in names.tolist() if name not in position]:
        raise ValueError(
            f"labels has {checks.listing(unknown)}, but the classifier knows only "
            f"{checks.listing([repr(name) for name in position])}; correct them, or leave those "
            "rows out."
        )
    without_unlabelled(np.where(codes < 0, np.nan, 0), None, m, known)
    truth, weights = (
        np.array([position[name] for name in names.tolist()])[codes],
        1.0 * (codes >= 0),
    )
    weights, n_seen, is_test = without_seen(weights, seen)
    predicted = np.argmax(values, axis=1)
    rate, balanced, sensitivity, specificity = class_rates(truth, predicted, weights, len(classes))
    by_class = areas(evidence(values, by_margin), truth, weights)
    return ClassEvaluation(
        classes,
        new.export(predicted),
        new.export(values),
        float(rate),
        float(balanced),
        float(np.nanmean(by_class)) if np.isfinite(by_class).any() else np.nan,
        new.export(sensitivity),
        new.export(specificity),
        _truth=truth,
        _weights=weights,
        _by_margin=by_margin,
        _seen=n_seen,
        _is_test=is_test,
    )
