"""ROC curves and their areas, for each class against the rest."""

from typing import Any

import numpy as np


def evidence(values: np.ndarray, by_margin: bool) -> np.ndarray:
    """What ranks the rows for each class, from decision values (..., m, C). Log posteriors lack a
    constant for each row, so they count by their lead over the best other class."""
    if not by_margin:
        return values
    second, best = np.moveaxis(np.sort(values, axis=-1)[..., -2:, None], -2, 0)
    return values - np.where(values == best, second, best)


def areas(ranking: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(..., C) the chance that a row of the class ranks above one of another; ties count half.
    It is NaN for a class that has no rows, or all of them."""
    out = np.empty((*ranking.shape[:-2], ranking.shape[-1]))
    for position in np.ndindex(ranking.shape[:-2]):
        keys = ranking[position].T  # (C, m)
        order = np.argsort(keys, axis=1)
        keys, ranked = np.take_along_axis(keys, order, axis=1), weights[order]
        members = ranked * (truth[order] == np.arange(len(keys))[:, None])
        up_to = np.cumsum(ranked - members, axis=1)  # The weight of the others.
        starts = np.diff(keys, axis=1, prepend=-np.inf) > 0
        below = np.maximum.accumulate((up_to - ranked + members) * starts, axis=1)
        ends = np.where(np.roll(starts, -1, axis=1), up_to, np.inf)
        not_above = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        pairs = members.sum(axis=1) * up_to[:, -1]
        out[position] = np.vecdot(members, below + not_above) / np.where(
            pairs > 0, 2 * pairs, np.nan
        )
    return out


def curve(keys: np.ndarray, is_member: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(2, thresholds + 1) the false and the true positive rates, from 0 to 1."""
    place = np.unique(-keys, return_inverse=True)[1]
    sums = [np.bincount(place, weights * among) for among in (~is_member, is_member)]
    rates = np.cumulative_sum(np.array(sums), axis=1, include_initial=True)
    return rates / np.where(rates[:, -1:] > 0, rates[:, -1:], np.nan)


def shown_curves(
    classes: np.ndarray, ranking: np.ndarray, truth: np.ndarray, weights: np.ndarray
) -> list[tuple[Any, float, np.ndarray]]:
    """The name, area and ``curve`` of as many classes as a figure can show."""
    by_class = areas(ranking, truth, weights)
    codes = [1] if len(classes) == 2 else np.flatnonzero(~np.isnan(by_class))[:10]
    return [(classes[c], by_class[c], curve(ranking[:, c], truth == c, weights)) for c in codes]
