"""Rules that choose a number of components from error curves.

Each takes curves along the last axis, for any batch of them, and returns positions on it.
"""

from typing import Any, NamedTuple

import numpy as np

from .._ground import checks
from .._ground.spelling import ArgumentError, spelt

FOLD_RULES = ("one-se", "min", "diffnext", "relchange")
CURVE_RULES = ("min", "first-min", "plateau")
# Error rates are fractions, and one often lies exactly a standard error above another. The rules'
# inequalities are strict, and rounding must not decide such a tie.
_STRICTLY = 1 + 1e-13


def _first(mask: np.ndarray) -> np.ndarray:
    return np.argmax(mask, axis=-1)


def _slack(curve: np.ndarray, eps: float, baseline: np.ndarray | None = None) -> np.ndarray:
    """Mean squared errors this close to the lowest are the same but for rounding.

    ``baseline`` is the error with no components, if the curve does not start there.
    """
    lowest = curve.min(axis=-1, keepdims=True)
    return 64 * eps * lowest + (256 * eps) ** 2 * (curve[..., :1] if baseline is None else baseline)


def minimum(curve: np.ndarray, eps: float, baseline: np.ndarray | None = None) -> np.ndarray:
    """The lowest error; among equals, the fewest components."""
    return _first(curve <= curve.min(axis=-1, keepdims=True) + _slack(curve, eps, baseline))


def first_minimum(curve: np.ndarray, eps: float) -> np.ndarray:
    """The first count that beats the mean and after which the error does not fall, or 0."""
    slack = _slack(curve, eps)
    return _first((np.diff(curve, append=np.inf) >= -slack) & (curve < curve[..., :1] - slack))


def up_to_first_rise(curve: np.ndarray, eps: float, baseline: np.ndarray) -> np.ndarray:
    """The curve, made infinite from the first count whose error is above the one before."""
    rises = np.diff(curve, prepend=np.inf) > _slack(curve, eps, baseline)
    return np.where(np.logical_or.accumulate(rises, axis=-1), np.inf, curve)


def plateau(rmse: np.ndarray, rows: np.ndarray | float) -> np.ndarray:
    """Faber & Bro's section 2.5: the first count that neither of the next two steps improves on
    by the relative uncertainty of an RMSE from that many rows (their eq. 11).

    A curve may start flat and fall later, so a count must first beat the mean by as much.
    """
    within = 1 - 1 / np.sqrt(2 * rows)
    ahead = np.concatenate([rmse, rmse[..., -1:], rmse[..., -1:]], axis=-1)
    # A bump can flatten two steps, so the second step is measured from the lower of its starts.
    lower = np.minimum(rmse, ahead[..., 1:-1])
    flat = (ahead[..., 1:-1] >= rmse * within) & (ahead[..., 2:] >= lower * within)
    return _first(flat & (rmse < rmse[..., :1] * within))


def fold_statistics(
    sums: np.ndarray, weights: np.ndarray, reuse: np.ndarray | float, weighted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over folds of their mean errors, and its standard error. Each is (..., A).

    ``sums`` (..., K, A) are error sums and ``weights`` (..., K) their totals. A fold counts by its
    weight; but with no ``weighted`` rows, folds that differ by one row count alike, as in R.
    ``reuse`` (...) is how often a row is tested. Testing it again tells nothing new, so the
    standard error is that of one pass over the rows.
    """
    used = weights > 0
    errors = sums / np.where(used, weights, 1)[..., None]
    np.copyto(errors, 0, where=~used[..., None])
    if not weighted:
        smallest = np.where(used, weights, np.inf).min(axis=-1, keepdims=True)
        weights = np.where(weights.max(axis=-1, keepdims=True) - smallest <= 1, used, weights)
    total = weights.sum(axis=-1, keepdims=True)
    shares = (weights / np.where(total > 0, total, 1))[..., None]  # (..., K, 1)
    mean = (shares.mT @ errors)[..., 0, :]
    errors -= mean[..., None, :]
    squares = (np.square(shares).mT @ np.square(errors, out=errors))[..., 0, :]
    reuse = np.maximum(reuse, 1)[..., None]
    left = 1 - reuse * np.square(shares).sum(axis=-2)  # (K - 1) / K for K equal folds
    return mean, np.sqrt(squares * reuse / np.where(left > 1e-9, left, np.inf))


def require_standard_error(rule: str, folds: int, name: str) -> None:
    if rule in FOLD_RULES and rule != "min" and folds < 2:
        raise ArgumentError(
            "rule",
            rule,
            f"needs a standard error, but {name} gives "
            f"{checks.counted(folds, 'test set')}; use at least 2 (4 or more is advised), or "
            f"{spelt('rule', 'min')}.",
        )


def by_folds(
    rule: str,
    mean: np.ndarray,
    se: np.ndarray,
    parsimony: float,
    eps: float,
    baseline: np.ndarray | None = None,
) -> np.ndarray:
    """Filzmoser et al.'s eq. 7, and the other rules of R's ``mvr_dcv``."""
    position = np.arange(mean.shape[-1])
    best = minimum(mean, eps, baseline)
    if rule == "min":
        return best
    up_to_best = position <= best[..., None]
    if rule == "diffnext":  # The last step up to the minimum that gains more than its error.
        gains = (mean + parsimony * se)[..., 1:] * _STRICTLY < mean[..., :-1]
        return np.max(position[1:] * (gains & up_to_best[..., 1:]), axis=-1, initial=0)
    if rule == "relchange":  # Only as many counts as lie over 0.1% above the minimum compete.
        above = mean - np.take_along_axis(mean, best[..., None], axis=-1)
        largest = np.where(up_to_best, mean, 0).max(axis=-1, keepdims=True)
        competing = np.maximum((up_to_best & (above > 0.001 * largest)).sum(axis=-1), 1)
        best = np.argmin(np.where(position < competing[..., None], mean, np.inf), axis=-1)
    limit = np.take_along_axis(mean + parsimony * se, best[..., None], axis=-1)
    # Eq. 7 is strict, so with no margin the minimum itself must be let in.
    return _first((mean * _STRICTLY < limit) | (position == best[..., None]))


def one_sigma(mse: np.ndarray, margin: np.ndarray, eps: float) -> np.ndarray:
    """The first count whose RMSE is within its own ``margin`` of the lowest, as in R's pls."""
    within = np.sqrt(mse) - margin < np.sqrt(mse.min(axis=-1, keepdims=True))
    return _first(within | (np.arange(mse.shape[-1]) == minimum(mse, eps)[..., None]))


def reuse_of(rows: np.ndarray, weights: np.ndarray) -> float:
    """How often, on average, each of the tested ``rows`` (m,) is tested."""
    return float(weights.sum() / (weights / np.bincount(rows)[rows]).sum())


class Curves(NamedTuple):
    """Held-out losses at 0 to A components, of any batch of cross-validations."""

    sums: np.ndarray  # (..., K, A + 1) weighted, of each fold
    weights: np.ndarray  # (..., K)
    eps: float
    reuse: Any = 1.0  # (...) as in ``fold_statistics``, like the next
    weighted: bool = False
    samples: Any = None  # independent ones, if they are fewer than the rows
    spread: Any = None  # (..., A + 1) the residuals' variance, if that is not their mean square

    @classmethod
    def of_tests(
        cls, losses: Any, rows: np.ndarray, folds: np.ndarray, weights: np.ndarray, eps: float
    ) -> "Curves":
        """From a loss (m,) for each count, of the tests of these ``rows`` (m,)."""
        sums = np.stack([np.bincount(folds, weights * loss) for loss in losses], axis=1)
        totals, weighted = np.bincount(folds, weights), bool((weights != 1).any())
        return cls(sums, totals, eps, reuse_of(rows, weights), weighted)

    def pooled(self) -> np.ndarray:
        """(..., A + 1) the mean loss of all tests."""
        return self.sums.sum(axis=-2) / self.weights.sum(axis=-1, keepdims=True)

    def by_fold(self) -> tuple[np.ndarray, np.ndarray]:
        return fold_statistics(self.sums, self.weights, self.reuse, self.weighted)

    def rows(self) -> Any:
        if self.samples is not None:
            return self.samples
        return (self.weights.sum(axis=-1) / np.maximum(self.reuse, 1))[..., None]


class Rule(NamedTuple):
    """How a count is chosen. Beside the names that users know there are "fixed", for the most that
    were tried, and "first-rise", for the lowest error before the first that is higher."""

    name: str
    parsimony: float = 1.0
    least: int = 0  # The papers on double cross-validation and on selecting variables pass over 0.
    pooled: bool = True  # Otherwise even a rule that needs no standard error goes by fold means.

    def choose(self, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
        """Counts (...), and the mean losses there."""
        name, least, eps = self.name, self.least, curves.eps
        by_fold = not self.pooled or (name in FOLD_RULES and name != "min")
        mean, se = curves.by_fold() if by_fold else (curves.pooled(),) * 2
        allowed, baseline = mean[..., least:], mean[..., :1]
        if name in FOLD_RULES:
            counts = least + by_folds(name, allowed, se[..., least:], self.parsimony, eps, baseline)
        elif name == "first-rise":
            counts = least + minimum(up_to_first_rise(allowed, eps, baseline), eps, baseline)
        elif name == "first-min":
            counts = first_minimum(mean, eps)
        elif name == "plateau":
            counts = np.minimum(plateau(np.sqrt(mean), curves.rows()), minimum(mean, eps))
        elif name == "one-sigma":
            spread = mean if curves.spread is None else curves.spread
            counts = one_sigma(mean, self.parsimony * np.sqrt(spread / curves.rows()), eps)
        else:
            counts = np.full(mean.shape[:-1], mean.shape[-1] - 1)
        counts = np.maximum(counts, least)
        return counts, np.take_along_axis(mean, counts[..., None], axis=-1)[..., 0]

    def count(self, curves: Curves) -> int:
        """For one cross-validation."""
        return int(self.choose(curves)[0])


def choice_notes(rule: str, chosen: int, lowest: int, most: int, baseline: str) -> list[str]:
    notes = [f"Chosen by {rule}: {checks.counted(chosen, 'component')}; lowest error at {lowest}."]
    if lowest == 0:
        notes.append(f"No model beats {baseline}.")
    elif chosen == 0:
        notes.append(f"No model beats {baseline} by more than a standard error.")
    return notes + last_count_notes(lowest, most)


def last_count_notes(lowest: int, most: int) -> list[str]:
    at_end = lowest == most > 0
    return ["The lowest error is at the last count tried; more components may do better."] * at_end
