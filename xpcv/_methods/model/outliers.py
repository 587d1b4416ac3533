"""Grading the calibration rows by their distances and their held-out residuals."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._ground import checks
from ..._ground.libraries import Array, to_host
from ..._ground.moments import mean_and_sd
from ..._ground.storage import public
from ..._inputs.inputs import Labels
from ..._inputs.labelled import index_of
from ..._inputs.weights import is_listed
from ..result import Columns, Result, by_response
from .screening import Screening

GRADES = np.array(["regular", "extreme", "outlier", "left out"])


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Outliers(Result):
    """The calibration rows of a model, graded at one count. Plot kinds: ``"distances"``.

    For ``"pls1"`` with 2-D y, q and h have a last axis r.

    Attributes
    ----------
    q, h : array (n,)
        As in ``Distances``.
    residual : array (n[, r]), or None for PCA
        Measured less predicted, by a model that did not see the row.
    x_distance, y_distance : array (n,)
        How far the row is from the others by q or h, and by its residual, in their sds. If
        ``robust`` was given, the parts of one chi-square instead.
    extreme_limit, outlier_limit : float
        Of the larger of those two; if ``robust`` was given, of their sum.
    grade : NumPy array (n,) of str
        ``"regular"``, ``"extreme"``, ``"outlier"``, or ``"left out"`` for a row with no weight.
    n_components : int
    reason : NumPy array (n,) of str
        For a row that is not regular, what sets it apart: its ``"X residual"``, its
        ``"leverage"``, its ``"reference value"`` or ``"class"``, or several of those.
    """

    q: Array
    h: Array
    residual: Array
    x_distance: Array
    y_distance: Array
    extreme_limit: float
    outlier_limit: float
    grade: np.ndarray
    n_components: int
    reason: np.ndarray | None = None
    _labels: Labels = field(kw_only=True)
    _by_sum: bool = field(kw_only=True, default=True)

    def rows(self, grade: str = "outlier") -> np.ndarray:
        """The numbers of the rows with that grade, as a NumPy array, the furthest first."""
        graded = np.flatnonzero(self.grade == checks.choice("grade", grade, GRADES.tolist()))
        total = to_host(self.x_distance) + to_host(self.y_distance)
        return graded[np.argsort(-total[graded], kind="stable")]

    def _title(self) -> str:
        return f"Calibration rows at {checks.counted(self.n_components, 'component')}"

    def _columns(self) -> Columns:
        columns: Columns = {"row": index_of(self._labels.rows, len(self.grade))}
        for name in ("q", "h") if self.residual is None else ("q", "h", "residual"):
            columns |= by_response(name, getattr(self, name), self._labels)
        return (
            columns
            | {"grade": self.grade}
            | ({} if self.reason is None else {"reason": self.reason})
        )

    def _described(self, grade: str, names: Any = None) -> list[str]:
        """The rows of a grade, each with its reason."""
        names = index_of(self._labels.rows, len(self.grade)) if names is None else names
        return [
            str(names[row]) + ("" if self.reason is None else f" ({self.reason[row]})")
            for row in self.rows(grade)
        ]

    def _notes(self) -> list[str]:
        return [
            f"{title}: {checks.listing(self._described(grade)) or 'none'}."
            for title, grade in (("Outliers", "outlier"), ("Extreme", "extreme"))
        ]


class Graded(NamedTuple):
    """The fields of ``Outliers``, on the host."""

    x_distance: np.ndarray
    y_distance: np.ndarray
    extreme_limit: float
    outlier_limit: float
    grade: np.ndarray
    reason: np.ndarray


def _reasons(is_past: np.ndarray, of_classes: bool) -> np.ndarray:
    """(n,) from (3, n) for q, h and y."""
    names = ("X residual", "leverage", "class" if of_classes else "reference value")
    texts = [
        " and ".join(name for bit, name in enumerate(names) if code >> bit & 1) for code in range(8)
    ]
    return np.array(texts)[np.array([1, 2, 4]) @ is_past]


def grade_screened(
    screening: Screening, count: int, weights: np.ndarray, level: float, outlier_level: float
) -> Graded:
    grades = screening.grades(count, outlier_level)
    tails = 2 + 2 * screening.measured.shape[1] * bool(screening.measured.any())
    extreme = min(screening.quantile((1 - level) / tails), grades.limit)
    distances = np.array([grades.of_q, grades.of_h, grades.of_y])
    codes = np.where(grades.outliers, 2, distances.max(axis=0) > extreme)
    is_past = distances > np.where(grades.outliers, grades.limit, extreme)
    return Graded(
        distances[:2].max(axis=0),
        grades.of_y,
        extreme,
        grades.limit,
        GRADES[np.where(is_listed(weights), codes, 3)],
        _reasons(is_past, screening.classes is not None),
    )


def _robust_moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and freedom of a scaled chi-square with this median and interquartile range.

    The fit of the freedom to their ratio is Pomerantsev and Rodionova's, as mdatools uses it.
    """
    from scipy.special import chdtri

    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    if median <= 0:
        return 0.0, 1.0
    ratio, freedom = (high - low) / median, 100.0
    if ratio > 2.685592117:
        freedom = 1.0
    elif ratio >= 0.194565995:
        freedom = float(np.round(np.exp((1.380948 * np.log(2.68631 / ratio)) ** 1.185785)))
    lower, middle, upper = chdtri(freedom, [0.75, 0.5, 0.25])
    return freedom / 2 * (median / middle + (high - low) / (upper - lower)), freedom


def _chi_square(values: np.ndarray, weights: np.ndarray, robust: bool) -> tuple[np.ndarray, float]:
    """A distance (n,) rescaled to follow a chi-square distribution, and its degrees of freedom.

    A distance that is zero throughout has none, and a NaN counts as no evidence.
    """
    known = ~np.isnan(values)
    values, weights = np.where(known, values, 0), weights * known
    if robust:
        mean, freedom = _robust_moments(values[is_listed(weights)])
    else:
        mean, sd = (float(moment[0]) for moment in mean_and_sd(values[:, None], weights))
        freedom = float(np.clip(np.round(2 * (mean / sd) ** 2), 1, 250)) if sd else 250.0
    return (values * (freedom / mean), freedom) if mean > 0 else (0 * values, 0.0)


def grade_by_sum(
    q: np.ndarray,
    h: np.ndarray,
    residual: np.ndarray | None,
    weights: np.ndarray,
    level: float,
    outlier_level: float,
    robust: bool,
) -> Graded:
    """As mdatools does it. q and h are (n, G)."""
    from scipy.special import chdtri

    def pooled(distances: np.ndarray) -> tuple[np.ndarray, float]:
        """Of (n, k), with each column over its own mean."""
        means = weights @ np.nan_to_num(distances) / weights.sum()
        return _chi_square(distances @ (1 / np.where(means > 0, means, np.inf)), weights, robust)

    (of_q, q_freedom), (of_h, h_freedom) = pooled(q), pooled(h)
    of_y, y_freedom = (0 * of_q, 0.0) if residual is None else pooled(residual**2)
    freedom, total = max(q_freedom + h_freedom + y_freedom, 1), of_q + of_h + of_y
    listed = is_listed(weights)
    # The second limit is for the furthest of all rows.
    tails = 1 - level, -np.expm1(np.log(outlier_level) / np.count_nonzero(listed))
    extreme, outlier = (float(chdtri(freedom, tail)) for tail in tails)
    codes = np.where(total > outlier, 2, total > extreme)
    excess = np.array([of_q - q_freedom, of_h - h_freedom, of_y - y_freedom])
    reason = _reasons((excess == excess.max(axis=0)) & (codes > 0) & listed, False)
    return Graded(of_q + of_h, of_y, extreme, outlier, GRADES[np.where(listed, codes, 3)], reason)
