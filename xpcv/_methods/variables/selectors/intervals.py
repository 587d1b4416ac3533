"""Interval PLS (Norgaard et al. 2000)."""

from dataclasses import dataclass, field

import numpy as np

from ...._ground import checks
from ...._ground.storage import public
from ..trials import Path, Scores, Trials


@public("xpcv.selectors")
@dataclass(frozen=True)
class Intervals:
    """Add, or remove, the interval of neighbouring variables that gives the lowest error.

    Each set of intervals is scored at the first local minimum of its error. The search stops
    before a step that would raise the error, and never removes the last interval.

    Parameters
    ----------
    n_intervals : int, default 20
        They are as even as can be, the longer ones first.
    direction : {"forward", "backward"}
    full : bool, default False
        Go on to the last step, whatever the error does.
    """

    n_intervals: int = 20
    direction: str = "forward"
    full: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("direction", self.direction, ("forward", "backward"))
        checks.count("n_intervals", self.n_intervals, 1 + (self.direction == "backward"))
        checks.flag("full", self.full)

    def bytes_for_each_set(self, n: int, p: int) -> int:
        """The memory that its own arrays take."""
        return 4 * self.n_intervals * p

    def _intervals(self, allowed: np.ndarray) -> np.ndarray:
        """(intervals, p)"""
        columns = np.flatnonzero(allowed)
        count = checks.count("n_intervals", self.n_intervals, 1, len(columns))
        lengths = len(columns) // count + (np.arange(count) < len(columns) % count)
        masks = np.zeros((count, len(allowed)), bool)
        masks[np.repeat(np.arange(count), lengths), columns] = True
        return masks

    def search(self, trials: Trials) -> Path:
        """One batch for each step, of every interval that each set has not yet taken."""
        intervals, sets = self._intervals(trials.allowed), np.arange(trials.n_sets)
        backward = self.direction == "backward"
        current = np.tile(trials.allowed & backward, (len(sets), 1))
        untaken, last = np.ones((len(sets), len(intervals)), bool), np.full(len(sets), np.inf)
        steps = []
        for _ in range(len(intervals) - backward):
            candidates = current[:, None, :] ^ intervals
            scores = trials.score(candidates, where=untaken, rule="first-min")
            best = np.argmin(scores.error, axis=1)
            error = scores.error[sets, best]
            goes_on = np.isfinite(error) & ((error <= last) | self.full)
            if not goes_on.any():
                break
            current, last = candidates[sets, best], error
            untaken[sets, best] = False
            untaken &= goes_on[:, None]
            steps.append((current, np.where(goes_on, error, np.inf), scores.counts[sets, best]))
        subsets, error, counts = (np.stack(field, axis=1) for field in zip(*steps))
        return Path(subsets, Scores(error, counts))
