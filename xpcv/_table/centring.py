"""A point near the centre of X, from a few of its rows, on the host."""

import math

import numpy as np

# A cell this many times further from its column's median than is usual there is extreme.
_EXTREME = 100.0


def typical_row(
    sample: np.ndarray, by_column: bool, kept: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """The middle of the two neighbouring rows (m, p) that lie closest, and a usual step.

    An extreme row does not drag it away, and a constant column gives its own value exactly. It
    must be a blend of rows: the columns' medians are not, and taking them off smooth spectra adds
    a large direction that X does not have, which every score then has to cancel.
    """
    later, earlier = (sample[1:], sample[:-1]) if len(sample) > 1 else (sample, sample)
    steps = later - earlier if kept is None else (later - earlier) * kept
    gaps = np.maximum.reduce(np.abs(steps, out=steps), 1).tolist()
    closest = gaps.index(min(gaps))
    middle = earlier[closest] + (later[closest] - earlier[closest]) * 0.5
    if by_column:  # In a column of small units an extreme cell adds nothing to the gaps.
        rising, half = np.sort(sample, axis=0), len(sample) // 2
        median = rising[half]
        usual = np.minimum.reduce(rising[half:] - rising[: len(sample) - half])  # The closest half.
        middle = np.where(np.abs(middle - median) > _EXTREME * usual, median, middle)
    return middle, usual_size(gaps)


def usual_size(sizes: list[float]) -> float:
    """The median of those that are not zero, or NaN if any is not finite."""
    listed = sorted(filter(None, sizes)) or [0.0]
    return listed[len(listed) // 2] if all(map(math.isfinite, listed)) else math.nan
