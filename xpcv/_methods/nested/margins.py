"""Approximate 95% intervals about a nested error, and the test of a difference between two.

Every row helps to train the models that test the others, so the textbook formulas are too narrow.
Counting half the samples makes up for that.
"""

import numpy as np

from ..._batch.problem import Problem
from ..._inputs.weights import effective_size
from ..model.held_out import independent_rows, sample_codes
from ..model.widths import degrees_of_freedom

_TAIL = 0.975
_SHARED_TRAINING = 1.5  # The variance of a difference of losses is so many times the plain one.


def _mean_and_its_variance(
    values: np.ndarray, weights: np.ndarray, groups: np.ndarray | None
) -> tuple[float, float, float]:
    """Of ``values`` (n,), with each group as one sample; and the number of samples."""
    total = float(weights.sum())
    mean, samples = weights @ values / total, effective_size(weights, total, groups)
    parts = weights * (values - mean) / total
    parts = parts if groups is None else np.bincount(groups, parts)
    return mean, float(parts @ parts) * samples / max(samples - 1, 1e-9), samples


def rmse_interval(problem: Problem, residuals: np.ndarray) -> np.ndarray:
    """(2, r) from ``residuals`` (repeats, n, r)."""
    from scipy.special import stdtrit

    weights, groups, out = problem.row_weights(), sample_codes(problem), []
    most = np.full(residuals.shape[2], np.inf)
    if groups is None and problem.rows.groups is not None:  # A few batches, which may share errors.
        rows, means = np.arange(len(weights)), residuals.mean(axis=0, keepdims=True)
        most = 2 * degrees_of_freedom(means, rows, weights, problem.rows.groups)[0]
    for losses, at_most in zip(np.mean(residuals**2, axis=0).T, most):
        mse, variance, samples = _mean_and_its_variance(losses, weights, groups)
        # Normal errors give 2, and a sample of heavy tails often looks lighter than they are.
        spread = max(variance * samples / mse**2, 2) if mse else 0.0
        samples = max(min(samples, at_most), 2)
        reach = stdtrit(samples - 1, _TAIL) * np.sqrt(spread / (2 * samples))
        out.append(np.sqrt(mse) * np.exp([-reach, reach]))
    return np.transpose(out)


def share_interval(problem: Problem, share: float, balanced: bool = True) -> np.ndarray:
    """(2,) Wilson's, for a rate in which every class counts the same, or else every row."""
    from scipy.special import ndtri

    listed = problem.listed_rows()
    if balanced:
        present = np.unique(problem.goal.codes[listed])
        sizes = np.array(
            [independent_rows(problem, listed & (problem.goal.codes == c)) for c in present]
        )
        trials = len(sizes) ** 2 / np.sum(1 / sizes) / 2
    else:
        trials = independent_rows(problem, listed) / 2
    pull = ndtri(_TAIL) ** 2 / trials
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.clip((share + pull / 2 + np.array([-reach, reach])) / (1 + pull), 0, 1)


def _of_splits(losses: np.ndarray, weights: np.ndarray) -> float:
    """The variance that the luck of the splits leaves in the mean of ``losses`` (repeats, n)."""
    means = losses @ weights / weights.sum()
    return float(means.var(ddof=1) / len(means)) if len(means) > 1 else 0.0


def _t_test(difference: float, variance: float, samples: float) -> tuple[float, float, float]:
    from scipy.special import stdtr

    t = (
        difference / np.sqrt(variance)
        if variance > 0
        else np.inf * difference
        if difference
        else 0.0
    )
    return float(t), float(2 * stdtr(max(samples - 1, 1), -abs(t))), samples


def paired_test(
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray | None,
    same_splits: bool,
) -> tuple[float, float, float]:
    """t, p and the samples behind them, from the losses (repeats, n) of the same rows."""
    differences = first.mean(axis=0) - second.mean(axis=0)
    differences *= abs(differences) > 1e-9 * first.mean()  # The same model, but for rounding.
    mean, variance, samples = _mean_and_its_variance(differences, weights, groups)
    stacks = [first - second] if same_splits else [first, second]
    of_splits = sum(_of_splits(losses, weights) for losses in stacks)
    return _t_test(mean, _SHARED_TRAINING * variance + of_splits, samples)


def unpaired_test(
    *sides: tuple[np.ndarray, np.ndarray, np.ndarray | None],
) -> tuple[float, float, float]:
    """The same from two sets of losses, weights and groups, of other rows of one population."""
    means, variances, samples = zip(
        *(
            _mean_and_its_variance(losses.mean(axis=0), weights, groups)
            for losses, weights, groups in sides
        )
    )
    of_splits = sum(_of_splits(losses, weights) for losses, weights, _ in sides)
    return _t_test(means[0] - means[1], _SHARED_TRAINING * sum(variances) + of_splits, min(samples))
