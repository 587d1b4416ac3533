"""Statistics of held-out residuals, on the host and in float64."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._batch.problem import Problem
from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.inputs import Labels
from .._ground.libraries import Array, to_host
from .._ground.moments import mean_and_extent, standard_deviation
from .._ground.storage import stored_part
from .._ground.threads import spans
from .._ground.weights import effective_size, is_listed, ones
from . import selection

_BLOCK = 1 << 15  # Residuals held at a time.


def response_column(response: Any, responses: int, labels: Labels) -> int | None:
    """The column of y that a ``response=`` argument names, by label or else by position."""
    if response is None:
        return None
    names = list(labels.responses or [])
    if response in names:
        return names.index(response)
    if checks.is_count(response) and 0 <= response < responses:
        return int(response)
    known = f"one of {checks.listing(names)} or " if names else ""
    raise ValueError(
        f"response={response!r} is not a response; pass {known}a position from 0 to "
        f"{responses - 1}."
    )


def response_weights(response: Any, importance: np.ndarray, labels: Labels) -> np.ndarray:
    """What each response counts for in a choice: only the one named, if any is."""
    column = response_column(response, len(importance), labels)
    return importance if column is None else np.eye(len(importance))[column]


def importance(problem: Problem) -> np.ndarray:
    """What each response's squared error counts for when they are summed, (r,)."""
    if not problem.scale_y:
        return ones(problem.y.shape[1])
    sd = problem.y_moments()[1]
    return 1 / np.where(sd > 0, sd, np.inf) ** 2


def moments(
    measured: np.ndarray, predictions: np.ndarray, weights: np.ndarray, total: float
) -> tuple[np.ndarray, ...]:
    """Mean, sum of squares about it, and raw sum of squares of weighted residuals, each (..., r).

    ``predictions`` is (..., m, r), and is read a block at a time. The weights sum to ``total``.
    """
    if predictions.size > max(_BLOCK, measured.size):
        flat, shape = predictions.reshape(-1, *measured.shape), predictions.shape[:-2]
        blocks = spans(len(flat), _BLOCK // measured.size)
        parts = [moments(measured, flat[block], weights, total) for block in blocks]
        return tuple(np.concatenate(own).reshape(*shape, -1) for own in zip(*parts))
    by_row = np.subtract(measured.T, predictions.mT, order="C")
    sums = by_row.dot(weights)
    mean = sums / total
    by_row -= mean[..., None]
    by_row *= by_row
    squares = by_row.dot(weights)
    return mean, squares, squares + sums * mean


def q2_of(problem: Problem, press: np.ndarray, squares: np.ndarray) -> np.ndarray:
    if 0 in squares.tolist():
        constant = np.flatnonzero(squares == 0).tolist()
        names = ["y"] if problem.y_is_vector else [problem.labels.response(j) for j in constant]
        warn(f"{checks.listing(names)} is constant, so its Q2 is NaN.", DataWarning)
        squares = np.where(squares > 0, squares, np.nan)
    return 1.0 - press / squares


@stored_part("errors")
@dataclass
class Errors:
    measured: np.ndarray  # (m, r)
    weights: np.ndarray  # (m,)
    folds: np.ndarray  # (m,)
    press: np.ndarray  # (A + 1, r)
    bias: np.ndarray
    sep: np.ndarray
    squares: np.ndarray  # (r,) of the measured values about the mean of all rows
    importance: np.ndarray  # (r,)
    distinct_rows: float  # as many independent samples as the tested rows amount to
    eps: float
    # (r,) if the responses differ in their rows: each one's share of the weight. ``measured`` then
    # has NaN, and ``press`` is made up to the whole weight.
    shares: np.ndarray | None = None

    @classmethod
    def of(
        cls, problem: Problem, predictions: np.ndarray, rows: np.ndarray, folds: np.ndarray
    ) -> "Errors":
        measured, weights = problem.y.take(rows, axis=0), held_out_weights(problem, rows)
        total = float(len(rows) if problem.weights is None else np.add.reduce(weights))
        bias, about_bias, press = moments(measured, predictions, weights, total)
        sep = standard_deviation(about_bias, total, total)
        squares = _squares_about_mean(problem, measured, weights, total)
        groups, eps = problem.rows.groups, problem.runtime.result_eps
        distinct = effective_size(weights, total, rows if groups is None else groups[rows])
        errors = cls(
            measured, weights, folds, press, bias, sep, squares, importance(problem), distinct, eps
        )
        errors.total_weight = total
        return errors

    @classmethod
    def side_by_side(cls, parts: list["Errors"]) -> "Errors":
        """Of one response each, from the same splits."""
        by_part = np.stack([part.weights for part in parts], axis=1)
        measured = np.where(by_part > 0, np.hstack([part.measured for part in parts]), np.nan)
        weights = np.max(by_part, axis=1)
        shares = weights @ (by_part > 0) / weights.sum()
        mse = np.hstack([part.press / part.total_weight for part in parts])
        names = ("bias", "sep", "squares", "importance")
        joined: Any = {name: np.hstack([getattr(part, name) for part in parts]) for name in names}
        return replace(
            parts[0],
            measured=measured,
            weights=weights,
            press=mse * weights.sum(),
            shares=shares,
            **joined,
        )

    @property
    def default_rule(self) -> str:
        return "one-se" if self.n_folds > 1 else "min"

    @functools.cached_property
    def total_weight(self) -> float:
        return float(np.add.reduce(self.weights))

    @property
    def pooled_rmse(self) -> np.ndarray:
        """(A + 1,) over all responses."""
        return np.sqrt(self.press @ self.importance / (self.total_weight * len(self.importance)))

    @property
    def n_folds(self) -> int:
        return int(np.count_nonzero(np.bincount(self.folds, is_listed(self.weights))))

    def by_fold(
        self, predictions: Array, rows: Array, importance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the folds' mean squared errors, and its standard error. Each is (A + 1,)."""
        stack = to_host(predictions).reshape(-1, *self.measured.shape)
        if self.shares is not None:
            importance = importance / self.shares
        losses = [np.fmax((self.measured - own) ** 2, 0) @ importance for own in stack]  # NaN is 0.
        return fold_means(losses, to_host(rows), self.folds, self.weights)


def _squares_about_mean(
    problem: Problem, measured: np.ndarray, weights: np.ndarray, total: float
) -> np.ndarray:
    """(r,) about the mean of all rows; zero for a response that is constant but for rounding."""
    y = problem.y.astype(float, copy=False)
    if problem.weights is None:
        mean = ones(len(y)).dot(y) / float(len(y))
        deviations = measured - mean
        squares = weights.dot(deviations * deviations)
        if all(own > 1e-12 * total * m * m for own, m in zip(squares.tolist(), mean.tolist())):
            return squares  # No response is nearly constant.
    mean, extent = mean_and_extent(y, problem.weights)
    return weights.dot(np.square(measured - mean)) * np.sign(extent)


def held_out_weights(problem: Problem, rows: np.ndarray) -> np.ndarray:
    if problem.weights is None:
        return ones(len(rows))
    weights = problem.weights[rows]
    if not weights.any():
        raise ValueError("sample_weight is 0 for every test row; change the weights or the splits.")
    return weights


def reuse_of(rows: np.ndarray, weights: np.ndarray) -> float:
    """How often, on average, each of the tested ``rows`` (m,) is tested."""
    return float(weights.sum() / (weights / np.bincount(rows)[rows]).sum())


def fold_means(
    losses: Any, rows: np.ndarray, folds: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``selection.fold_statistics`` of a loss (m,) for each component count."""
    sums = np.stack([np.bincount(folds, weights * loss) for loss in losses], axis=1)
    totals, weighted = np.bincount(folds, weights), bool((weights != 1).any())
    return selection.fold_statistics(sums, totals, reuse_of(rows, weights), weighted)
