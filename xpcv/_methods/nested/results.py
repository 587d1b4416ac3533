"""The results of repeated double cross-validation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._batch.twins import twins_note
from ..._ground import checks
from ..._ground.cv_argument import distinct_partitions
from ..._ground.inputs import Labels
from ..._ground.libraries import Array, Place, to_host
from ..._ground.storage import public
from ..classes.rates import classes_note, confusion_matrix
from ..errors import response_column
from ..result import Columns, Result, Seeded, by_response, cell_text

# A count that is no neighbour of the commonest, yet this share as common, spoils the peak.
_RIVAL_SHARE = 2 / 3


def rivals(frequencies: np.ndarray) -> np.ndarray:
    distance = np.abs(np.arange(len(frequencies)) - np.argmax(frequencies))
    return np.flatnonzero((distance > 1) & (frequencies >= _RIVAL_SHARE * frequencies.max()))


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Two models' errors over the repetitions. Plot kinds: ``"box"``.

    Repetitions re-split the same rows, so they are **not independent samples**. The p-value says
    whether the difference is more than the luck of the splits, and falls as repetitions are added.
    It does not say that one model is better on new data.

    Attributes
    ----------
    first, second : NumPy array (repeats,)
        Each repetition's SEP (or error rate) at that result's final count.
    difference : float
        The median of the first, less that of the second.
    share_lower : float
        How often the first is lower: within each repetition if ``paired``, else over all pairs.
    paired : bool
        Whether both used the same outer splits.
    statistic, pvalue : float
        The two-sided Mann-Whitney U test, over the repetitions with distinct test folds.
    """

    first: np.ndarray
    second: np.ndarray
    difference: float
    share_lower: float
    paired: bool
    statistic: float
    pvalue: float

    def _title(self) -> str:
        return "Errors of two repeated double cross-validations"

    def _columns(self) -> Columns:
        quantiles = np.array([0, 0.25, 0.5, 0.75, 1])
        first, second = np.quantile(self.first, quantiles), np.quantile(self.second, quantiles)
        return {"quantile": quantiles, "first": first, "second": second}

    def _notes(self) -> list[str]:
        return [
            f"The first is lower in {self.share_lower:.0%} of "
            f"{'repetitions' if self.paired else 'pairs'}; "
            f"Mann-Whitney p = {self.pvalue:.2g}.",
            "Repetitions are not independent samples: this speaks of these rows, not of new ones.",
        ]


@dataclass(frozen=True, repr=False, eq=False)
class _Nested(Seeded):
    predictions: Array
    n_optimal: Array
    n_final: int
    frequencies: Array
    has_clear_peak: bool
    nested_predictions: Array
    outer: Array
    inner: Array
    method: str
    variable_frequency: Array = field(kw_only=True, default=None)
    preprocess_frequency: dict[Any, float] | None = field(kw_only=True, default=None)
    preprocess_final: Any = field(kw_only=True, default=None)
    _mean: np.ndarray | None = field(kw_only=True, default=None)  # (p,) of the treated rows
    _labels: Labels = field(kw_only=True)
    _model: Any = field(kw_only=True)
    _listed: Any = field(kw_only=True, default=True)  # (n,) the rows with a weight that counts
    _twins: int = field(kw_only=True, default=0)

    @property
    def model(self) -> Any:
        """The ``Model`` (or ``Classifier``) of all rows, with ``n_final`` components.

        Its preprocessing and variables were chosen as in a calibration set. Its intervals are then
        as wide as the nested errors call for.
        """
        return self._model

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_final" in state:  # As release 0.1.0 stored it.
            state["_model"] = state.pop("_final")._model
        super().__setstate__(state)

    def _final_errors(self, response: Any) -> np.ndarray:
        raise NotImplementedError

    def compare(self, other: "_Nested", *, response: Any = None) -> Comparison:
        """Compare this result's errors with another's, each at its own final count.

        Repetitions are not independent samples; see ``Comparison``. With several responses,
        name one.
        """
        from scipy.stats import mannwhitneyu

        if type(other) is not type(self):
            raise TypeError(
                f"other is a {type(other).__name__}; pass another {type(self).__name__}."
            )
        first, second = self._final_errors(response), other._final_errors(response)
        paired = np.array_equal(to_host(self.outer), to_host(other.outer))
        signs = np.sign(second - (first if paired else first[:, None]))
        # A partition that comes again is no further evidence.
        test = mannwhitneyu(
            *(
                own[distinct_partitions(to_host(result.outer))]
                for own, result in ((first, self), (second, other))
            )
        )
        difference = float(np.median(first) - np.median(second))
        share = float(signs.mean() + 1) / 2
        return Comparison(
            first, second, difference, share, paired, float(test.statistic), float(test.pvalue)
        )

    def _title(self) -> str:
        repeats, folds = self.n_optimal.shape
        return (
            f"Repeated double cross-validation: {checks.counted(repeats, 'repetition')} of "
            f"{folds} outer folds, {self.method} form"
        )

    def _notes(self) -> list[str]:
        frequencies = to_host(self.frequencies)
        notes = [
            f"Final count: {self.n_final}, the optimum of "
            f"{frequencies[self.n_final] / frequencies.sum():.0%} of the calibration sets."
        ]
        if not self.has_clear_peak:
            others = checks.listing(rivals(frequencies))
            notes.append(f"The optima have no clear peak: {others} came up nearly as often.")
        if self.n_final == len(frequencies) - 1:
            notes.append("That is the most that were tried; a larger n_components may do better.")
        return notes + self._other_choices() + [twins_note(self._twins)] * (self._twins > 0)

    def _other_choices(self) -> list[str]:
        notes = []
        if self.preprocess_frequency is not None:
            ranked = sorted(self.preprocess_frequency.items(), key=lambda own: -own[1])
            listed = checks.listing([f"{name} {share:.0%}" for name, share in ranked if share])
            notes.append(
                f"Preprocessing chosen: {listed}; the final model has {self.preprocess_final}."
            )
        if self.variable_frequency is not None:
            shares = to_host(self.variable_frequency)
            notes.append(
                f"Variables chosen: {shares.sum():,.1f} of {len(shares):,} on average; "
                f"{np.count_nonzero(shares > 0.5):,} in most calibration sets."
            )
        return notes


def _listed(values: Any) -> str:
    return ", ".join(cell_text(value) for value in np.ravel(to_host(values)))


@public()
@dataclass(frozen=True, repr=False, eq=False)
class RepeatedDoubleCV(_Nested):
    """Test-set predictions of models whose size was chosen without those test sets.

    Plot kinds: ``"frequencies"``, ``"sep"``, ``"density"``, ``"rows"``, ``"predicted"``, and with
    ``select``, ``"variables"``.

    Attributes
    ----------
    predictions : array (A + 1, repeats, n[, r])
    n_optimal : int array (repeats, K)
        The count chosen by the inner loop of each calibration set, from 1 to A.
    n_final : int
        The commonest of those; the lowest among equals. With ``select`` or a dict of steps, it is
        the count that the same recipe chose with all rows.
    frequencies : int array (A + 1,)
        How often each count was the optimum.
    has_clear_peak : bool
        False if a count at least 2 away from ``n_final`` is at least two thirds as common.
    nested_predictions : array (repeats, n[, r])
        Each test set at its own optimum.
    outer : int array (repeats, n)
    inner : int array (repeats, K, n), or None if a splitter drew the inner splits
        With -1 on test rows. Passing both back repeats the run.
    method : str
    variable_frequency : array (p,), or None without ``select``
        The share of the calibration sets that chose each variable.
    preprocess_frequency : dict, or None without a dict of steps
        The share that chose each candidate. ``preprocess_final`` names that of the final model.
    sep : array (A + 1, repeats[, r])
        The sd (ddof=1) of the residuals.
    sep_final, bias : array ([r])
        The sd and the mean of all residuals at ``n_final``.
    tolerance_interval : array (2[, r])
        Their 2.5% and 97.5% quantiles.
    nested_sep, nested_q2 : array ([r])
        Of ``nested_predictions``. No test row had a say in these models, their size included.
    """

    sep: Array
    sep_final: Array
    bias: Array
    tolerance_interval: Array
    nested_sep: Array
    nested_q2: Array
    _measured: np.ndarray = field(kw_only=True)  # (n, r)

    @property
    def residuals(self) -> Array:
        """Measured less predicted, shaped as ``predictions``."""
        measured = self._measured.reshape(self.predictions.shape[2:])
        place = Place.of(self.predictions)
        with place.active():
            return place.put(measured, self.predictions.dtype) - self.predictions

    def _final_residuals(self) -> np.ndarray:
        """(repeats, n, r)"""
        final = to_host(self.predictions[self.n_final, ...])
        return self._measured - final.reshape(-1, *self._measured.shape)

    def hard_rows(self, share: float = 0.5) -> np.ndarray:
        """Rows whose residual at ``n_final`` is beyond 2 ``sep_final`` in more than ``share`` of
        the repetitions, for any response. Row numbers, as a NumPy array, the worst first."""
        share = checks.fraction("share", share)
        sep = np.ravel(to_host(self.sep_final))
        sizes = np.abs(self._final_residuals()) / np.where(sep > 0, sep, np.inf)
        rows = np.flatnonzero(((sizes > 2).mean(axis=0) > share).any(axis=1) & self._listed)
        return rows[np.argsort(-sizes.mean(axis=0).max(axis=1)[rows], kind="stable")]

    def _final_errors(self, response: Any) -> np.ndarray:
        r = self._measured.shape[1]
        column = response_column(response, r, self._labels)
        if column is None and r > 1:
            raise ValueError(f"There are {r} responses; name the one to compare with response=.")
        return to_host(self.sep)[self.n_final].reshape(-1, r)[:, column or 0]

    def _columns(self) -> Columns:
        frequencies = to_host(self.frequencies)
        columns: Columns = {"components": np.arange(len(frequencies)), "optimum": frequencies}
        return columns | by_response("mean sep", to_host(self.sep).mean(axis=1), self._labels)

    def _notes(self) -> list[str]:
        low, high = to_host(self.tolerance_interval)
        notes = [
            *super()._notes(),
            f"SEP {_listed(self.sep_final)}; bias {_listed(self.bias)}; 95% of residuals from "
            f"{_listed(low)} to {_listed(high)}.",
            f"Each test set at its own optimum: SEP {_listed(self.nested_sep)}; "
            f"Q2 {_listed(self.nested_q2)}.",
        ]
        if not (to_host(self.nested_q2) > 0).any():
            notes.append("No model beats the mean.")
        if len(hard := self.hard_rows()):
            names = hard if self._labels.rows is None else [self._labels.rows[row] for row in hard]
            notes.append(f"Hard to predict: row {checks.listing(names)}.")
        return notes


@public()
@dataclass(frozen=True, repr=False, eq=False)
class RepeatedDoubleClassCV(_Nested):
    """``RepeatedDoubleCV`` for classes. Plot kinds: ``"frequencies"``, ``"error"``,
    ``"confusion"``, and with ``select``, ``"variables"``.

    Attributes
    ----------
    predictions : int array (A + 1, repeats, n)
        Indices into ``classes``, as are ``nested_predictions``.
    n_optimal, n_final, frequencies, has_clear_peak, nested_predictions, outer, inner, method
    variable_frequency, preprocess_frequency, preprocess_final
        As in ``RepeatedDoubleCV``.
    classes : NumPy array (C,)
    error_rate, balanced_error_rate : array (A + 1, repeats)
    error_rate_final : array ()
        The mean over the repetitions at ``n_final``.
    nested_error_rate, nested_balanced_error_rate : array ()
        Of ``nested_predictions``.
    """

    classes: np.ndarray
    error_rate: Array
    balanced_error_rate: Array
    error_rate_final: Array
    nested_error_rate: Array
    nested_balanced_error_rate: Array
    _truth: np.ndarray = field(kw_only=True)
    _sizes: np.ndarray | None = field(kw_only=True, default=None)  # (C,) rows of each class

    def confusion(self, n_components: int | None = None) -> Array:
        """Counts (C, C) over all repetitions, true by predicted; by default of the nested ones."""
        predicted = self.nested_predictions
        if n_components is not None:
            count = checks.count("n_components", n_components, 0, self.predictions.shape[0] - 1)
            predicted = self.predictions[count, ...]
        listed = np.broadcast_to(self._listed, len(self._truth))
        counts = confusion_matrix(
            self._truth[listed], to_host(predicted)[:, listed], len(self.classes)
        )
        return Place.of(self.predictions).put(counts)

    def _final_errors(self, response: Any) -> np.ndarray:
        return to_host(self.error_rate)[self.n_final]

    def _columns(self) -> Columns:
        frequencies = to_host(self.frequencies)
        return {
            "components": np.arange(len(frequencies)),
            "optimum": frequencies,
            "mean error_rate": to_host(self.error_rate).mean(axis=1),
        }

    def _notes(self) -> list[str]:
        return [
            *classes_note(self.classes, self._sizes),
            *super()._notes(),
            f"Each test set at its own optimum: error rate {_listed(self.nested_error_rate)}; "
            f"balanced {_listed(self.nested_balanced_error_rate)}.",
        ]
