"""Statistics of held-out residuals, on the host and in float64."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._batch.problem import Problem
from .._ground import checks
from .._ground.alerts import DataWarning, warn
from .._ground.caching import cached
from .._ground.libraries import Array, to_host
from .._ground.moments import mean_and_extent, standard_deviation
from .._ground.spelling import spelt
from .._ground.storage import stored_part
from .._ground.threads import map_on_host, spans
from .._ground.tuning import HOST_BLOCK, HOST_SHARE
from .._inputs.weights import effective_size, is_listed
from .selection import Curves


def importance(problem: Problem) -> np.ndarray:
    """What each response's squared error counts for when they are summed, (r,)."""
    if not problem.scale_y:
        return np.ones(problem.y.shape[1])
    sd = problem.y_moments()[1]
    return 1 / np.where(sd > 0, sd, np.inf) ** 2


def moments(
    measured: np.ndarray, predictions: np.ndarray, weights: np.ndarray, total: float
) -> tuple[np.ndarray, ...]:
    """Mean, sum of squares about it, and raw sum of squares of weighted residuals, each (..., r).

    ``predictions`` is (..., m, r), and is read a block at a time. The weights sum to ``total``.
    """
    if predictions.size > max(HOST_BLOCK, measured.size):
        flat, shape = predictions.reshape(-1, *measured.shape), predictions.shape[:-2]
        shares = spans(len(flat), HOST_SHARE // measured.size)
        if len(shares) > 1:
            parts = map_on_host(lambda own: moments(measured, flat[own], weights, total), shares)
        else:
            blocks = spans(len(flat), HOST_BLOCK // measured.size)
            parts = [moments(measured, flat[block], weights, total) for block in blocks]
        return tuple(np.concatenate(moment).reshape(*shape, -1) for moment in zip(*parts))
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
        total = float(weights.sum())
        bias, about_bias, press = moments(measured, predictions, weights, total)
        sep = standard_deviation(about_bias, total, total)
        squares = _squares_about_mean(problem, measured, weights)
        groups, eps = problem.rows.groups, problem.runtime.result_eps
        distinct = effective_size(weights, total, rows if groups is None else groups[rows])
        return cls(
            measured, weights, folds, press, bias, sep, squares, importance(problem), distinct, eps
        )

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

    @cached
    def total_weight(self) -> float:
        return float(self.weights.sum())

    @property
    def pooled_rmse(self) -> np.ndarray:
        """(A + 1,) over all responses."""
        return np.sqrt(self.press @ self.importance / (self.total_weight * len(self.importance)))

    @property
    def n_folds(self) -> int:
        return int(np.count_nonzero(np.bincount(self.folds, is_listed(self.weights))))

    def curves(self, predictions: Array, rows: Array, importance: np.ndarray) -> Curves:
        """Of the squared errors, each response's times its ``importance`` (r,)."""
        stack = to_host(predictions).reshape(-1, *self.measured.shape)
        made_up = importance if self.shares is None else importance / self.shares
        losses = (np.fmax((self.measured - count) ** 2, 0) @ made_up for count in stack)  # NaN is 0
        curves = Curves.of_tests(losses, to_host(rows), self.folds, self.weights, self.eps)
        return curves._replace(samples=self.distinct_rows, spread=self.sep**2 @ importance)


def _squares_about_mean(problem: Problem, measured: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(r,) about the mean of all rows; zero for a response that is constant but for rounding."""
    mean, extent = mean_and_extent(problem.y.astype(float, copy=False), problem.weights)
    return weights.dot(np.square(measured - mean)) * np.sign(extent)


def held_out_weights(problem: Problem, rows: np.ndarray) -> np.ndarray:
    if problem.weights is None:
        return np.ones(len(rows))
    weights = problem.weights[rows]
    if not weights.any():
        raise ValueError(
            f"{spelt('sample_weight')} is 0 for every test row; change the weights or the splits."
        )
    return weights
