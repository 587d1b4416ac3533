"""Is one workflow better than another on new samples?"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._ground import checks
from ..._ground.storage import public
from ..._splitting.replicates import joined
from ..result import Columns, Result
from .margins import paired_test, unpaired_test


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Two nested errors, and a test of their difference over the samples. Plot kinds: ``"box"``.

    Attributes
    ----------
    first, second : NumPy array (repeats,)
        Each repetition's nested RMSE, or balanced error rate, on the rows that were compared.
    difference : float
        The median of the first, less that of the second.
    share_lower : float
        How often the first is lower: within each repetition if ``paired``, else over all pairs.
    paired : bool
        Whether both used the same outer splits.
    statistic, pvalue : float
        Student's t of the samples' mean difference in loss, two-sided. It allows for the training
        rows that they share, and for the luck of the splits.
    samples : int
        The independent samples that the test rests on.
    """

    first: np.ndarray
    second: np.ndarray
    difference: float
    share_lower: float
    paired: bool
    statistic: float
    pvalue: float
    samples: int | None = None

    def _title(self) -> str:
        return "Errors of two repeated double cross-validations"

    def _columns(self) -> Columns:
        quantiles = np.array([0, 0.25, 0.5, 0.75, 1])
        first, second = np.quantile(self.first, quantiles), np.quantile(self.second, quantiles)
        return {"quantile": quantiles, "first": first, "second": second}

    def _notes(self) -> list[str]:
        if self.samples is None:
            return ["An earlier release tested this over repetitions; compare the results again."]
        verdict = f"The {'first' if self.statistic < 0 else 'second'} is better"
        if self.pvalue >= 0.05:
            verdict = "Neither is shown to be better"
        return [f"{verdict}: p = {self.pvalue:.2g}, over {checks.counted(self.samples, 'sample')}."]


class Side(NamedTuple):
    """One result."""

    losses: np.ndarray  # (repeats, n) squared residuals, or 1 for a wrong class
    truth: np.ndarray  # (n,) y, or the labels of classes
    weights: np.ndarray  # (n,)
    groups: np.ndarray | None
    outer: np.ndarray  # (repeats, n)
    ids: Any

    def part(self, rows: np.ndarray) -> "Side":
        groups = None if self.groups is None else self.groups[rows]
        by_row = self.losses[:, rows], self.truth[rows], self.weights[rows]
        return Side(*by_row, groups, self.outer[:, rows], None)

    def balanced(self) -> "Side":
        """With each class's losses scaled so that all count the same."""
        codes = np.unique(self.truth.astype(str), return_inverse=True)[1]
        shares = np.bincount(codes, self.weights) / self.weights.sum()
        return self._replace(losses=self.losses / (shares * len(shares))[codes])


def _shared(first: Side, second: Side) -> tuple[Side, Side] | None:
    """The rows that count in both: by their ids, or else by position. They must agree in y."""
    attempts = []
    if first.ids is not None and second.ids is not None:
        place = {label: row for row, label in enumerate(second.ids)}
        pairs = [(row, place[label]) for row, label in enumerate(first.ids) if label in place]
        if pairs and len(place) == len(second.ids):
            attempts.append(np.transpose(pairs))
    if len(first.truth) == len(second.truth) and not attempts:
        attempts.append(np.tile(np.arange(len(first.truth)), (2, 1)))
    for ours, theirs in attempts:
        counts = (first.weights[ours] > 0) & (second.weights[theirs] > 0)
        a, b = first.part(ours[counts]), second.part(theirs[counts])
        is_number = a.truth.dtype.kind == b.truth.dtype.kind == "f"
        agree = np.isclose(a.truth, b.truth, 1e-6, 0) if is_number else a.truth == b.truth
        if counts.sum() > 2 and agree.all():
            return a, b
    return None


def compare(first: Side, second: Side, of_classes: bool, independent: bool) -> Comparison:
    if independent:
        a, b = (side.part(np.flatnonzero(side.weights)) for side in (first, second))
    elif (shared := _shared(first, second)) is not None:
        a, b = shared[0], shared[1]._replace(weights=shared[0].weights)
    else:
        raise ValueError(
            "other was run on other rows, or another y, so the samples differ as well as the "
            "models; run both on the same rows, or pass independent=True if all are of one "
            "population."
        )
    if of_classes:
        a, b = a.balanced(), b.balanced()
    paired = not independent and np.array_equal(a.outer, b.outer)
    if independent:
        t, p, samples = unpaired_test(
            *((side.losses, side.weights, side.groups) for side in (a, b))
        )
    else:
        groups = [side.groups for side in (a, b) if side.groups is not None]
        both = joined(groups[0], groups[-1]) if groups else None
        t, p, samples = paired_test(a.losses, b.losses, a.weights, both, paired)
    ours, theirs = (
        (side.losses @ side.weights / side.weights.sum()) ** (1 if of_classes else 0.5)
        for side in (a, b)
    )
    signs = np.sign(theirs - (ours if paired else ours[:, None]))
    difference, share = float(np.median(ours) - np.median(theirs)), float(signs.mean() + 1) / 2
    return Comparison(ours, theirs, difference, share, paired, t, p, round(samples))
