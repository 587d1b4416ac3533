"""Whether a calibration still holds on new samples with reference values.

The textbook tests take the calibration for exact and its errors for normal, and so fail many sound
ones. These allow for its own sampling error, and for heavy tails.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._ground import checks
from ..._ground.storage import stored_part
from ..._ground.threads import spans
from ..._splitting.replicates import find_replicates
from ..result import figure
from .adjustment import Adjustment
from .latent import safe_ratio

FEWEST_SAMPLES = 5
_LEVEL = 0.05 / 3  # of each test, which the responses share
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_CELLS = 3999, 399, 20_000_000
_BLOCK = 1 << 20


def sample_numbers(ids: Any, y: np.ndarray | None, counted: np.ndarray) -> np.ndarray:
    """(m,) equal for replicates, as their ids or reference values (m, r) tell them."""
    found = find_replicates([] if ids is None else [ids], None, y, None, counted)
    return np.arange(len(counted)) if found is None else found.codes


class Baseline(NamedTuple):
    """What a model leads one to expect of one response."""

    residuals: np.ndarray | None  # held out, one for each sample; None in models of release 0.1.0
    samples: float  # that its level rests on
    eps: float

    @classmethod
    def of(
        cls, residuals: Any, groups: np.ndarray | None, samples: float, eps: float
    ) -> "Baseline":
        """From ``residuals`` (n,) that are NaN for rows that do not count."""
        if residuals is not None:
            rows = np.flatnonzero(~np.isnan(residuals))
            if (
                groups is not None
                and len(firsts := np.unique(groups[rows], return_index=True)[1]) >= 10
            ):
                rows = rows[firsts]
            residuals = residuals[rows]
        return cls(residuals, samples, eps)

    def after(self, adjustments: Sequence[Adjustment], count: int, response: int) -> "Baseline":
        """Its level then rests on their standards, and its errors are as much wider as its
        intervals are."""
        residuals, samples, eps = self
        for done in adjustments:
            samples = 1 / (1 / done.samples + (not done.is_by_references) / samples)
            if residuals is not None and (half := 1.96 * np.sqrt(np.mean(residuals**2))):
                wider = done.widened(half, done.span[0], count, 0.975, np.zeros(1))[response]
                residuals = residuals * (wider / half)
        return Baseline(residuals, samples, eps)


def _two_sided(t: float, freedom: int) -> float:
    from scipy.special import stdtr

    return float(2 * stdtr(freedom, -abs(t)))


def _slope_test(
    errors: np.ndarray, predicted: np.ndarray, floor: float
) -> tuple[float, np.ndarray]:
    """The t of the errors' slope on the predictions, by its HC3 error; and what the line leaves."""
    x = predicted - predicted.mean()
    if (squares := x @ x) <= len(x) * floor**2:
        return 0.0, errors - errors.mean()
    slope = x @ errors / squares
    left = errors - errors.mean() - slope * x
    alone = np.maximum(abs(left), floor) / np.maximum(1 - 1 / len(x) - x**2 / squares, 1e-9)
    return float(safe_ratio(slope * squares, np.sqrt(x**2 @ alone**2))), left


def _scatter_test(new: np.ndarray, held_out: np.ndarray, floor: float) -> float:
    """How often as many of all centred residuals scatter as much as the new ones."""
    parts = [
        (part - part.mean()) * (len(part) / (len(part) - 1)) ** 0.5 for part in (new, held_out)
    ]
    squares, rng = np.maximum(np.concatenate(parts) ** 2, floor**2), np.random.default_rng(0)
    draws = int(np.clip(_DRAWN_CELLS // len(squares), _FEWEST_DRAWS, _MOST_DRAWS))
    observed, larger = squares[: len(new)].sum() * (1 - 1e-9), 0
    for span in spans(draws, _BLOCK // len(squares)):
        drawn = rng.permuted(np.tile(squares, (span.stop - span.start, 1)), axis=1)
        larger += int(np.sum(drawn[:, : len(new)].sum(axis=1) >= observed))
    return float(larger / draws)


@stored_part("check")
@dataclass(frozen=True)
class Check:
    """Of one response, on its m tested rows in their order."""

    name: str
    ids: list[Any]
    measured: np.ndarray  # (m,)
    predicted: np.ndarray  # (m,)
    coverage: float  # of the intervals
    expected: float | None  # the sd of the calibration's held-out residuals
    faults: tuple[str, ...] | None  # among "slope", "bias" and "scatter"; None if rows are too few

    @classmethod
    def of(
        cls,
        name: str,
        ids: Any,
        values: tuple[np.ndarray, ...],
        tested: np.ndarray,
        baseline: Baseline,
        responses: int,
    ) -> "Check":
        """``values`` are measured, predicted, low and high, for all rows, as the ``ids`` are."""
        rows = np.flatnonzero(tested)
        measured, predicted, low, high = (part[rows].astype(float) for part in values)
        names = rows.tolist() if ids is None else [ids[row] for row in rows]
        samples = sample_numbers(
            None if ids is None else names, measured[:, None], np.ones(len(rows), bool)
        )
        held_out, coverage = (
            baseline.residuals,
            float(np.mean((low <= measured) & (measured <= high))),
        )
        expected = None if held_out is None or len(held_out) < 3 else float(held_out.std(ddof=1))
        faults = _faults(measured, predicted, samples, baseline, _LEVEL / responses)
        return cls(name, list(map(str, names)), measured, predicted, coverage, expected, faults)

    def figures(self) -> dict[str, float]:
        return {name: float(value) for name, value in merits(self.measured, self.predicted).items()}

    def findings(self) -> list[str]:
        """What is wrong, each with what to do."""
        figures, name, faults = self.figures(), self.name, self.faults or ()
        bias, sep, slope = (figure(figures[key]) for key in ("bias", "sep", "slope"))
        side = "low" if figures["bias"] > 0 else "high"
        mend = "Correct it from these samples{}, or transfer the model if the instrument changed."
        with_slope = "Correcting the slope takes it off too."
        texts = {
            "slope": f"The slope of {name} is {slope}, not 1. {mend.format(' (with a slope)')}",
            "bias": (
                f"The predictions of {name} have a bias: they are {bias.lstrip('-')} too {side}, "
                "which SEP and RPD leave out. "
                f"{with_slope if 'slope' in faults else mend.format('')}"
            ),
            "scatter": (
                f"The errors of {name} scatter too much: SEP {sep}, against "
                f"{figure(self.expected or 0)} in the calibration. No correction mends that; check "
                "the reference method and the instrument, or fit again with these samples added."
            ),
        }
        return [texts[fault] for fault in faults]

    def verdict(self) -> str:
        if self.faults is None:
            return f"No verdict on {self.name}: that takes {FEWEST_SAMPLES} new samples."
        if self.faults:
            return " ".join([f"The calibration of {self.name} does not hold.", *self.findings()])
        tests = "bias or slope" if self.expected is None else "bias, slope or extra scatter"
        rows = checks.counted(len(self.ids), "row")
        return f"The calibration of {self.name} holds: {rows} show no {tests} beyond chance."


def has_passed(parts: Sequence[Check]) -> bool | None:
    faults = [check.faults for check in parts]
    return False if any(faults) else None if None in faults or not faults else True


def merits(measured: np.ndarray, predicted: np.ndarray, weights: Any = None) -> dict[str, Any]:
    """Along the last axis. The slope is that of the measured values on the predictions."""
    shares = np.ones(measured.shape[-1]) if weights is None else weights
    size, shares = np.count_nonzero(shares), shares / shares.sum()
    errors, y, x = (
        part - (part @ shares)[..., None] for part in (measured - predicted, measured, predicted)
    )
    squares, of_y, of_errors = (part**2 @ shares for part in (measured - predicted, y, errors))
    varies = np.ptp(predicted[..., shares > 0], axis=-1) > 0
    with np.errstate(all="ignore"):
        return {
            "rmsep": np.sqrt(squares),
            "bias": (measured - predicted) @ shares,
            "sep": np.sqrt(of_errors * size / (size - 1)),
            "slope": np.where(varies, (x * y) @ shares / (x**2 @ shares), np.nan),
            "rpd": np.sqrt(of_y / of_errors),
            "r2": 1 - squares / of_y,
        }


def _faults(
    measured: np.ndarray,
    predicted: np.ndarray,
    samples: np.ndarray,
    baseline: Baseline,
    level: float,
) -> tuple[str, ...] | None:
    sizes = np.bincount(samples)
    if (m := len(sizes)) < FEWEST_SAMPLES:
        return None
    unit = float(np.abs([measured, predicted]).max()) or 1.0
    errors, predicted, floor = (
        (measured - predicted) / unit,
        predicted / unit,
        max(8 * baseline.eps, 1e-12),
    )
    means, levels = (np.bincount(samples, part) / sizes for part in (errors, predicted))
    allowance = (1 + m / baseline.samples) ** -0.5
    of_slope, left = _slope_test(means, levels, floor)
    of_bias = means.mean() * m**0.5 / max(means.std(ddof=1), floor * m**0.5)
    pvalues = {
        "slope": _two_sided(of_slope * allowance, m - 2),
        "bias": _two_sided(of_bias * allowance, m - 1),
    }
    if baseline.residuals is not None and len(baseline.residuals) >= 3:
        # One scan of each sample, as in the baseline; and not what a wrong slope adds.
        scans = errors[np.unique(samples, return_index=True)[1]]
        scans = scans - means + left if pvalues["slope"] < level else scans
        pvalues["scatter"] = _scatter_test(scans, baseline.residuals / unit, floor)
    return tuple(name for name, pvalue in pvalues.items() if pvalue < level)
