"""The results of repeated double cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import Array, Place, to_host
from ..._ground.spelling import spelt
from ..._ground.storage import public
from ..._inputs.inputs import Labels
from ..._inputs.responses import response_column
from ..classes.rates import classes_note, confusion_matrix
from ..model.separate import SeparateModels
from ..ranking import Ranking
from ..result import Columns, Seeded, by_response, cell_text, stacked_fields, variables_note
from .comparison import Comparison, Side, compare

# A count that is no neighbour of the commonest, yet this share as common, spoils the peak.
_RIVAL_SHARE = 2 / 3


def rivals(frequencies: np.ndarray, final: int) -> np.ndarray:
    distance = np.abs(np.arange(len(frequencies)) - final)
    return np.flatnonzero((distance > 1) & (frequencies >= _RIVAL_SHARE * frequencies.max()))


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
    _ranking: Ranking | None = field(kw_only=True, default=None)
    _mean: np.ndarray | None = field(kw_only=True, default=None)  # (p,) of the treated rows
    _labels: Labels = field(kw_only=True)
    _model: Any = field(kw_only=True)
    _listed: Any = field(kw_only=True, default=True)  # (n,) the rows with a weight that counts
    _weights: np.ndarray | None = field(kw_only=True, default=None)  # (n,)

    @property
    def model(self) -> Any:
        """The ``Model`` (or ``Classifier``) of all rows, with ``n_final`` components.

        Its preprocessing and variables were chosen as in a calibration set. Its intervals and
        held-out scores then come from the outer folds.
        """
        return self._model

    def _of_ranking(self, read: Callable[[Ranking], Any]) -> Any:
        if members := self._members():
            return None if self._ranking is None else tuple(read(part._ranking) for part in members)
        return self._ranking and read(self._ranking)

    @property
    def preprocess_errors(self) -> Any:
        """Each candidate's mean error in the inner folds, the lowest first; they serve to rank.
        It is None with no dict of steps, or with ``select``, as are the next two."""
        return self._of_ranking(lambda ranking: ranking.errors)

    @property
    def preprocess_effects(self) -> Any:
        """As ``PreprocessingSearch.effects``."""
        return self._of_ranking(Ranking.effects)

    @property
    def preprocess_failed(self) -> Any:
        """The candidates that were passed over, each with its reason."""
        return self._of_ranking(lambda ranking: ranking.failed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_final" in state:  # As release 0.1.0 stored it.
            state["_model"] = state.pop("_final")._model
        super().__setstate__(state)

    def _side(self, losses: np.ndarray, truth: np.ndarray) -> Side:
        weights = self._listed * (np.ones(len(truth)) if self._weights is None else self._weights)
        return Side(losses, truth, weights, self.groups, to_host(self.outer), self._labels.rows)

    def _losses(self, response: Any) -> Side:
        raise NotImplementedError

    def compare(
        self, other: "_Nested", *, response: Any = None, independent: bool = False
    ) -> Comparison:
        """Test whether this result's nested error differs from another's, over the samples.

        Parameters
        ----------
        response : int or str, optional
            With several responses, name one.
        independent : bool, default False
            By default the rows that both results have are compared, and results with none in
            common are refused. True takes them for two draws from one population.
        """
        if type(other) is not type(self):
            raise TypeError(
                f"other is a {type(other).__name__}; pass another {type(self).__name__}."
            )
        sides, of_classes = (
            (self._losses(response), other._losses(response)),
            hasattr(self, "classes"),
        )
        return compare(*sides, of_classes, checks.flag("independent", independent))

    def _title(self) -> str:
        repeats, folds = self.n_optimal.shape[:2]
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
            others = checks.listing(rivals(frequencies, self.n_final))
            notes.append(f"The optima have no clear peak there: {others} came up often too.")
        if self.n_final == len(frequencies) - 1:
            notes.append(
                f"That is the most that were tried; a larger {spelt('n_components')} may do better."
            )
        return notes + self._other_choices()

    def _other_choices(self) -> list[str]:
        notes = []
        if self.preprocess_frequency is not None:
            ranked = sorted(self.preprocess_frequency.items(), key=lambda item: -item[1])
            listed = checks.listing([f"{name} {share:.0%}" for name, share in ranked if share])
            notes.append(
                f"Preprocessing chosen: {listed}; the final model has {self.preprocess_final}."
            )
        notes += self._ranking.notes() if self._ranking else []
        if self.variable_frequency is not None:
            shares = to_host(self.variable_frequency)
            notes.append(
                f"Variables chosen: {shares.sum():,.1f} of {len(shares):,} on average; "
                f"{np.count_nonzero(shares > 0.5):,} in most calibration sets."
            )
            model = getattr(self.model, "_regression", self.model)
            if model is not None and not model._members():
                named = variables_note(model._schema.labels, model._chosen)
                notes.append(named.replace("Variables", "The final model's variables", 1))
        return notes


def _listed(values: Any) -> str:
    return ", ".join(cell_text(value) for value in np.ravel(to_host(values)))


def _with_interval(name: str, value: Any, interval: Any, ending: str = "") -> str:
    """Results of earlier releases lack some figures, and all intervals."""
    if value is None:
        return ""
    if interval is None:
        return f"{name} {_listed(value)}{ending}"
    ends = to_host(interval).reshape(2, -1)
    listed = [
        f"{cell_text(figure)} (about {low:.3g} to {high:.3g})"
        for figure, low, high in zip(np.ravel(to_host(value)), *ends)
    ]
    return f"{name} {', '.join(listed)}{ending}"


@public()
@dataclass(frozen=True, repr=False, eq=False)
class RepeatedDoubleCV(_Nested):
    """Test-set predictions of models whose size was chosen without those test sets.

    Plot kinds: ``"frequencies"``, ``"sep"``, ``"density"``, ``"rows"``, ``"predicted"``; with
    ``select``, ``"variables"``; and with candidates for ``preprocess``, ``"recipes"`` and
    ``"parts"``.

    Attributes
    ----------
    predictions : array (A + 1, repeats, n[, r])
    n_optimal : int array (repeats, K)
        The count chosen by the inner loop of each calibration set, from 1 to A.
    n_final : int
        The commonest of those, and the lowest among equals; with a dict of steps, among the sets
        that chose the final one. If ``select`` drops variables, the count of the final subset.
    frequencies : int array (A + 1,)
        How often each count was the optimum.
    has_clear_peak : bool
        False if a count at least 2 away from ``n_final`` is at least two thirds as common as any.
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
    nested_rmse, nested_sep, nested_q2 : array ([r])
        Of ``nested_predictions``. No test row had a say in these models, their size included.
    nested_rmse_interval : array (2[, r])
        An approximate 95% interval for the RMSE of new samples.

    With ``"pls1"`` of several responses, all that is chosen has a last axis r too: ``n_final`` and
    ``has_clear_peak`` are NumPy arrays, and the two fields on preprocessing are tuples.
    """

    sep: Array
    sep_final: Array
    bias: Array
    tolerance_interval: Array
    nested_sep: Array
    nested_q2: Array
    nested_rmse: Array = None
    nested_rmse_interval: Array = None
    _measured: np.ndarray = field(kw_only=True)  # (n, r)
    _parts: tuple["RepeatedDoubleCV", ...] = field(kw_only=True, default=())  # of one response each

    @classmethod
    def _of(cls, parts: list["RepeatedDoubleCV"], labels: Labels) -> "RepeatedDoubleCV":
        names = ["n_optimal", "nested_predictions", "sep_final", "bias", "tolerance_interval"]
        names += ["nested_rmse", "nested_rmse_interval", "nested_sep", "nested_q2"]
        names += ["variable_frequency"] * (parts[0].variable_frequency is not None)
        fields = stacked_fields(parts, names) | stacked_fields(parts, ("predictions", "sep"), 0)
        fields |= stacked_fields(parts, ["frequencies"], 0, "constant")
        for name in ("n_final", "has_clear_peak"):
            fields[name] = np.array([getattr(part, name) for part in parts])
        for name in ("preprocess_frequency", "preprocess_final"):
            if parts[0].preprocess_frequency is not None:
                fields[name] = tuple(getattr(part, name) for part in parts)
        return replace(
            parts[0],
            **fields,
            _labels=labels,
            _model=SeparateModels.of([part.model for part in parts]),
            _measured=np.hstack([part._measured for part in parts]),
            _parts=tuple(parts),
        )

    def _members(self) -> tuple[Any, ...]:
        return self._parts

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
        if self._parts:
            rows = np.concatenate([part.hard_rows(share) for part in self._parts])
            return rows[np.sort(np.unique(rows, return_index=True)[1])]
        sep = np.ravel(to_host(self.sep_final))
        sizes = np.abs(self._final_residuals()) / np.where(sep > 0, sep, np.inf)
        rows = np.flatnonzero(((sizes > 2).mean(axis=0) > share).any(axis=1) & self._listed)
        return rows[np.argsort(-sizes.mean(axis=0).max(axis=1)[rows], kind="stable")]

    def _losses(self, response: Any) -> Side:
        r = self._measured.shape[1]
        column = response_column(response, r, self._labels)
        if column is None and r > 1:
            raise ValueError(f"There are {r} responses; name the one to compare with response=.")
        if self._parts:
            return self._parts[column or 0]._losses(None)
        measured = self._measured[:, column or 0]
        predicted = to_host(self.nested_predictions).reshape(-1, len(measured), r)[..., column or 0]
        return self._side(np.nan_to_num(measured - predicted) ** 2, measured)

    def _columns(self) -> Columns:
        frequencies = to_host(self.frequencies)
        columns: Columns = {"components": np.arange(len(frequencies))}
        columns |= by_response("optimum", frequencies, self._labels)
        return columns | by_response("mean sep", to_host(self.sep).mean(axis=1), self._labels)

    def _error(self) -> str:
        rmsep = _with_interval("RMSEP", self.nested_rmse, self.nested_rmse_interval, "; ")
        return f"{rmsep}SEP {_listed(self.nested_sep)}; Q2 {_listed(self.nested_q2)}"

    def _notes(self) -> list[str]:
        if self._parts:
            return [
                f"{self._labels.response(j)}: {note}"
                for j, part in enumerate(self._parts)
                for note in part._notes()
            ]
        low, high = to_host(self.tolerance_interval)
        notes = [
            *super()._notes(),
            f"SEP {_listed(self.sep_final)}; bias {_listed(self.bias)}; 95% of residuals from "
            f"{_listed(low)} to {_listed(high)}.",
            f"Each test set at its own optimum: {self._error()}.",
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
    ``"confusion"``, and as there ``"variables"``, ``"recipes"`` and ``"parts"``.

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
    nested_auc : array (), or None past 16 million decision values
        As ``ClassValidation.auc``, with each test set at its own optimum; the repetitions' mean.
    nested_error_interval, nested_balanced_error_interval, nested_auc_interval : array (2,)
        Approximate 95% intervals for those three on new samples.
    """

    classes: np.ndarray
    error_rate: Array
    balanced_error_rate: Array
    error_rate_final: Array
    nested_error_rate: Array
    nested_balanced_error_rate: Array
    nested_auc: Array = None
    nested_error_interval: Array = None
    nested_balanced_error_interval: Array = None
    nested_auc_interval: Array = None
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

    def _losses(self, response: Any) -> Side:
        wrong = to_host(self.nested_predictions) != self._truth
        return self._side(1.0 * wrong, self.classes[self._truth])

    def _columns(self) -> Columns:
        frequencies = to_host(self.frequencies)
        columns: Columns = {"components": np.arange(len(frequencies)), "optimum": frequencies}
        # Earlier releases chose by the plain rate alone, and their results keep their table.
        names = ["error_rate", "balanced_error_rate"][
            : 1 + (self.nested_error_interval is not None)
        ]
        return columns | {
            f"mean {name}": to_host(getattr(self, name)).mean(axis=1) for name in names
        }

    @property
    def _guessing(self) -> float:
        """The balanced error of any guess."""
        return 1 - 1 / (len(self.classes) if self._sizes is None else np.count_nonzero(self._sizes))

    def _error(self) -> str:
        balanced = self.nested_balanced_error_rate, self.nested_balanced_error_interval
        return (
            _with_interval("balanced error", *balanced, f", for {self._guessing:.3g} by guessing; ")
            + _with_interval("AUC", self.nested_auc, self.nested_auc_interval, "; ")
            + f"error rate {_listed(self.nested_error_rate)}"
        )

    def _notes(self) -> list[str]:
        is_futile = bool(to_host(self.nested_balanced_error_rate) >= self._guessing)
        return [
            *classes_note(self.classes, self._sizes),
            *super()._notes(),
            f"Each test set at its own optimum: {self._error()}.",
            *["No model beats guessing."] * is_futile,
        ]
