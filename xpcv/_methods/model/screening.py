"""Finding outliers among the calibration rows, by models that were fitted without the suspects.

Outliers hide each other by spoiling the folds that they train, and by widening the spread that
they are held against. So the folds are fitted again without them, and spreads ignore the tails.
"""

import statistics
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._batch.problem import Problem
from ..._ground.storage import stored_part
from ..._splitting.splits import Splits
from .held_out import Tested, hold_out, independent_rows
from .latent import safe_ratio

OUTLIER_LEVEL = 0.99
_CORE = 4.45  # median deviations, which are three sds of a normal distribution
# Spectra have long tails, so a q and an h must also be so many medians. Even among two or three
# normal scores, the furthest row's h passes ten now and then.
_FAR_Q, _FAR_H = 10, 15
_LOOSENING = 10  # times the chance of a false alarm, once the set is known to hold wrong references
_SUSPECT = 2.5  # sds of y's residual, past which a row does not train the next pass
_MOST_OUTLIERS = 1 / 3  # More rows than this are a second population.
_FEWEST_ROWS = 10
_REFITS, _MOST_SPLITS = 2, 20
_CLEARLY = 1.5  # times the lowest mean square
_WINSORISED = 3  # mean absolute errors


def _robust_z(values: np.ndarray, among: np.ndarray, floor: float) -> np.ndarray:
    """Of (n, k), by the mean and sd of the central values ``among`` (n,) them. An sd under
    ``floor`` is rounding error."""
    known = values[among]
    deviations = abs(known - np.median(known, axis=0))
    core = deviations <= _CORE * np.median(deviations, axis=0)
    mean, size = np.mean(known, axis=0, where=core), core.sum(axis=0)
    sd = np.sqrt(np.sum((known - mean) ** 2, axis=0, where=core) / np.maximum(size - 1, 1))
    # Where most values are the same, as for a y that is mostly zero, only all have a spread.
    sd = np.where(sd > floor, sd, np.maximum(known.std(axis=0), floor))
    return np.nan_to_num((values - mean) / np.where(sd > 0, sd, np.inf))


def _levelled(errors: np.ndarray, predictions: np.ndarray, among: np.ndarray) -> np.ndarray:
    """(n, r) over an sd that is exponential in the prediction, and that no few rows can tilt."""
    levels = predictions - predictions[among].mean(axis=0)
    levels = np.clip(safe_ratio(levels, levels[among].std(axis=0)), -3, 3)
    slope = np.zeros(errors.shape[1])
    for _ in range(3):  # Each step adds the trend that is left.
        sizes = abs(errors[among]) * np.exp(-slope * levels[among])
        sizes = np.minimum(safe_ratio(sizes, 1.2 * np.median(sizes, axis=0)), _WINSORISED)
        slope += safe_ratio(np.mean(levels[among] * sizes, axis=0), sizes.mean(axis=0))
    # Its standard error is about 0.75 / sqrt(n). To shrink by more would lose a real trend among
    # few rows, and name the largest errors at its wide end.
    slope *= np.maximum(1 - safe_ratio(0.75**2 / among.sum(), slope**2), 0)
    return errors * np.exp(-slope * levels)


def _robust_count(residuals: np.ndarray) -> int:
    """The fewest components that no more clearly improve on, for the better four fifths of the
    rows. ``residuals`` are (A + 1, n, r)."""
    squares = residuals.astype(float) ** 2
    squares = (squares / np.maximum(np.median(squares[0], axis=0), 1e-300)).sum(axis=2)
    trimmed = np.sort(squares)[:, : 1 + 4 * squares.shape[1] // 5].mean(axis=1)
    return int(np.argmax(trimmed <= trimmed.min() * _CLEARLY))


class Grades(NamedTuple):
    """How far each row (n,) is from the others, in their sds."""

    of_q: np.ndarray
    of_h: np.ndarray
    of_y: np.ndarray
    unscaled_y: np.ndarray  # with no allowance for errors that grow with y
    limit: float  # past which it is an outlier
    suspect: float = _SUSPECT

    @property
    def in_x(self) -> np.ndarray:
        return np.maximum(self.of_q, self.of_h) > self.limit

    @property
    def outliers(self) -> np.ndarray:
        return self.in_x | (self.of_y > self.limit)

    @property
    def suspects(self) -> np.ndarray:
        return self.in_x | (self.unscaled_y > self.suspect)


@stored_part("screening")
@dataclass(frozen=True)
class Screening:
    """The last pass. Its arrays are NaN for a row that no split tests."""

    residuals: np.ndarray  # (A + 1, n, r) in sds of y
    q: np.ndarray  # (A + 1, n, G) over its median with no components
    leverage: np.ndarray  # (A + 1, n, G)
    measured: np.ndarray  # (n, r) centred, and in its sds
    counted: np.ndarray  # (n,) the rows that have a weight and a test
    classes: np.ndarray | None  # (n,)
    samples: float  # independent ones
    eps: float
    count: int  # that the suspects were found at

    @classmethod
    def of(cls, problem: Problem, tested: Tested, least: int) -> "Screening":
        """At ``least`` components, or more if those fit the better rows clearly better."""
        residuals, q, leverage = tested.by_row(problem.table.n)
        counted = problem.listed_rows() & ~np.isnan(q[0, :, 0])
        samples, count = max(independent_rows(problem, counted), 2.0), least
        if len(residuals) > least + 1:
            count = max(least, _robust_count(residuals[:, counted]))
        mean, sd = problem.y_moments()
        residuals, measured = safe_ratio(residuals, sd), safe_ratio(problem.y - mean, sd)
        q = safe_ratio(q, np.median(q[0, counted], axis=0))
        # A model keeps these, and grades need few digits.
        kept = [
            array.clip(-1e30, 1e30).astype(np.float32)
            for array in (residuals, q, leverage, measured)
        ]
        return cls(
            kept[0],
            kept[1],
            kept[2],
            kept[3],
            counted,
            problem.goal.codes,
            samples,
            problem.runtime.result_eps,
            count,
        )

    def quantile(self, tail: float) -> float:
        """Of a robust z, which is about half as efficient as a plain one."""
        from scipy.special import stdtrit

        return float(-stdtrit(self.samples / 2, tail))

    def _limit(self, level: float) -> float:
        """The chance is shared among the rows' q, h, and the two sides of each response."""
        return self.quantile((1 - level) / 4 / self.samples / self.residuals.shape[2])

    def _usual(self, values: np.ndarray) -> np.ndarray:
        """(n, k) the median for each row: that of its class, unless it is almost alone in it."""
        out = np.tile(np.median(values[self.counted], axis=0), (len(values), 1))
        if self.classes is not None:
            for code in np.flatnonzero(np.bincount(self.classes[self.counted]) >= 3):
                members = self.classes == code
                out[members] = np.median(values[members & self.counted], axis=0)
        return out

    def _in_x(self, distances: np.ndarray, floor: float, far: float, limit: float) -> np.ndarray:
        distances = distances.astype(float)
        usual = self._usual(distances)
        ratios = np.nan_to_num(distances / np.where(usual > floor, usual, np.inf))
        # A chi-square's cube root is near normal.
        z = _robust_z(np.cbrt(ratios), self.counted, max(self.eps**0.5, 1e-6))
        z = np.where(ratios > far, z, np.minimum(z, limit)).max(axis=1).clip(0) * self.counted
        is_population = np.count_nonzero(z > limit) > _MOST_OUTLIERS * self.counted.sum()
        return np.minimum(z, limit) if is_population else z

    def grades(self, count: int, outlier_level: float = OUTLIER_LEVEL) -> Grades:
        residuals, leverage = self.residuals[count].astype(float), self.leverage[count]
        counted = self.counted
        limit = self._limit(outlier_level)
        rounding = (1e3 * self.eps) ** 2
        of_q = self._in_x(self.q[count], rounding, _FAR_Q, limit)
        of_h = self._in_x(leverage, 0.0, _FAR_H, limit)
        if self.classes is not None:
            of_y = self._against_class(residuals, leverage, limit)
            return Grades(of_q, of_h, of_y, of_y, limit)
        errors = residuals / np.sqrt(1 + leverage)
        sizes = by_level = abs(_robust_z(errors, counted, self.eps**0.5))
        if count and (sound := counted & (np.maximum(of_q, of_h) <= limit)).any():
            levelled = _levelled(errors, self.measured - residuals, sound)
            by_level = np.minimum(sizes, abs(_robust_z(levelled, counted, self.eps**0.5)))
        of_y, unscaled = (distances.max(axis=1) * counted for distances in (by_level, sizes))
        if (of_y > limit).any():  # Then the set is not clean, and the others need less proof.
            strict, limit = limit, self._limit(outlier_level**_LOOSENING)
            of_q, of_h = (np.where(z > strict, z, np.minimum(z, limit)) for z in (of_q, of_h))
        # Among many responses, every row has one that lies some sds out.
        suspect = max(_SUSPECT, statistics.NormalDist().inv_cdf(1 - 0.02 / errors.shape[1]))
        return Grades(of_q, of_h, of_y, unscaled, limit, suspect)

    def suspicion(self) -> Grades:
        """The grades at its count. Wrong references may have chosen that count, as later
        components fit them, so a row is also a suspect if it is one with fewer."""
        grades, fewer = self.grades(self.count), _robust_count(self.residuals[:, self.counted])
        if not 0 < fewer < self.count:
            return grades
        with_fewer = self.grades(fewer).unscaled_y
        return grades._replace(unscaled_y=np.maximum(grades.unscaled_y, with_fewer))

    def _against_class(
        self, residuals: np.ndarray, leverage: np.ndarray, limit: float
    ) -> np.ndarray:
        """(n,) how far short of its class's usual prediction each row falls. Only one that is over
        half way to the other classes can be an outlier."""
        assert self.classes is not None
        true_class = np.arange(len(residuals)), self.classes
        lacks, predictions = self.measured.min(axis=0)[self.classes], self.measured - residuals
        usual = self._usual(predictions)[true_class]
        short = (usual - predictions[true_class]) / (self.measured[true_class] - lacks)
        errors = short / np.sqrt(1 + np.broadcast_to(leverage, residuals.shape)[true_class])
        z = _robust_z(errors[:, None], self.counted, self.eps**0.5)[:, 0].clip(0) * self.counted
        return np.where(2 * predictions[true_class] < usual + lacks, z, np.minimum(z, limit))


def screen(
    problem: Problem, splits: Splits, tested: Tested, count: int
) -> tuple[Screening, Tested, np.ndarray] | None:
    """The last pass, also as it was ``tested``, and the outliers (n,). None for too few rows.

    The first pass is given, and stands if it shows nothing that clean rows seldom do.
    """
    if np.count_nonzero(problem.listed_rows()[np.unique(tested.rows)]) < _FEWEST_ROWS:
        return None
    screening = Screening.of(problem, tested, count)
    grades = screening.suspicion()
    unusual = screening.quantile(0.1 / screening.samples / problem.y.shape[1])
    if not grades.in_x.any() and grades.unscaled_y.max() <= unusual:
        return screening, tested, grades.outliers
    if len(splits) > _MOST_SPLITS and splits.is_partition():  # Whole folds are merged.
        splits = Splits.from_folds(splits.held_out()[1] % _MOST_SPLITS, _MOST_SPLITS)
    for _ in range(_REFITS):
        if grades.suspects[screening.counted].mean() > 0.5:
            break
        without, before = problem.without(grades.suspects), grades
        if splits.training_range(without.weights)[0] < 2:
            break
        tested = hold_out(without, splits, len(tested.errors) - 1)
        screening = Screening.of(problem, tested, count)
        grades = screening.suspicion()
        if (grades.suspects == before.suspects).all():
            break
    return screening, tested, grades.outliers
