"""Scores of rows from models that never saw them, on the axes of the model of all rows.

A supervised model's own scores part classes even on noise. A fold's axes differ from that model's
in sign, size and direction, so they are matched by a regression on the fold's *training* rows.
"""

import functools

import numpy as np

from ..._batch.fits import Fits
from ..._batch.problem import Problem
from ..._batch.tiles import Tile
from ..._ground.libraries import Array
from ..._ground.memory import allocate
from ..._splitting.splits import PAD, Splits
from .latent import safe_ratio

_MOST_ANCHORS = 256  # rows to match the axes on
_ROOM = 1 << 22  # scores of those rows, for all splits


def _scores(fits: Fits, anchors: np.ndarray) -> tuple[Array, ...]:
    return fits.scores_of(anchors), fits.held_out_scores()


def some_rows(problem: Problem, most: int) -> np.ndarray:
    """Rows with a weight. Evenly spaced ones could all be of one class."""
    rows = np.flatnonzero(problem.listed_rows())
    return (
        rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, False))
    )


def trained_on(splits: Splits, rows: np.ndarray) -> np.ndarray:
    """(S, k) which of the k ``rows`` each split is fitted to."""
    slots = np.full(splits.n + 1, len(rows))  # Other rows, and padding, go to a spare column.
    slots[rows] = np.arange(len(rows))
    out = np.ones((len(splits), len(rows) + 1), bool)
    np.put_along_axis(out, slots[splits.changed], splits.changed_weights() > 0, axis=1)
    return out[:, :-1]


def means_by_row(values: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """(n, ...) from (m, ...): the mean for a row that was tested often, and NaN for one never."""
    if np.array_equal(rows, np.arange(n)):
        return values
    times, out = np.bincount(rows, None, n), np.zeros((n, *values.shape[1:]))
    if times.max() == 1:
        out[rows] = values
    else:
        np.add.at(out, rows, values)
    return (out.T / np.where(times > 0, times, np.nan)).T


class FoldScores:
    """Gathers what its ``task`` makes of each chunk."""

    def __init__(self, problem: Problem, splits: Splits, count: int) -> None:
        self.splits, sets = splits, problem.y.shape[1] if problem.kind.separate else 1
        (self.rows, _, self.position), self.measured = splits.held_out(), problem.y
        size = max(min(_ROOM // (len(splits) * sets * count), _MOST_ANCHORS), 3 * count)
        self.anchors = some_rows(problem, size)
        shape, real = (len(splits), sets, count, len(self.anchors)), np.dtype(float)
        self.of_anchors = allocate("the folds' scores", shape, real)
        self.of_tests = allocate("the held-out scores", (len(self.rows), sets, count), real)
        self.task = functools.partial(_scores, anchors=self.anchors)

    def add(self, tile: Tile, values: tuple[np.ndarray, ...]) -> None:
        self.of_anchors[tile.splits, tile.sets], where = values[0], self.position[tile.splits]
        used = where != PAD
        by_slot = values[1].transpose(0, 3, 1, 2)[:, : used.shape[1]]  # A batch may pad further.
        self.of_tests[where[used], tile.sets] = by_slot[used]

    def aligned(self, scores: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """(n, G, a) in the place of the model's own ``scores`` (n, G, a).

        Component b is matched with the first ``reach[b]`` of each fold. With all of them, a test
        row's own y would come back through the weights that it helped to make.
        """
        count, mask = (
            min(scores.shape[2], self.of_tests.shape[2]),
            trained_on(self.splits, self.anchors)[:, None, None],
        )
        local = self.of_anchors[:, :, :count] * mask  # (S, G, a, k)
        local -= mask * safe_ratio(local.sum(3, keepdims=True), mask.sum(3, keepdims=True))
        gram = local @ local.mT
        gram += np.eye(count) * np.maximum(1e-10 * gram.max(axis=(2, 3), keepdims=True), 1e-200)
        # The triangle keeps the components in order, so one factor serves every reach.
        whitening = np.linalg.inv(np.linalg.cholesky(gram))
        slopes = whitening @ local @ scores[self.anchors].swapaxes(0, 1)
        mixing = whitening.mT @ (slopes * (np.arange(count)[:, None] < reach))  # (S, G, a, a)
        used = self.position != PAD
        by_split = self.of_tests[self.position, :, :count].swapaxes(1, 2) @ mixing  # (S, G, m, a)
        rows = self.rows[self.position[used]]
        return means_by_row(by_split.swapaxes(1, 2)[used], rows, self.splits.n)
