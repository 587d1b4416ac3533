"""Grading the calibration rows by their distances and their held-out residuals."""

from dataclasses import dataclass, field

import numpy as np

from ..._ground import checks
from ..._ground.inputs import Labels
from ..._ground.libraries import Array, to_host
from ..._ground.moments import mean_and_sd
from ..._ground.storage import public
from ..._ground.weights import is_listed
from ..result import Columns, Result, by_response, index_of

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
        The parts of the total distance that come from q and h, and from the residual.
    extreme_limit, outlier_limit : float
        Of the sum of those two.
    grade : NumPy array (n,) of str
        ``"regular"``, ``"extreme"``, ``"outlier"``, or ``"left out"`` for a row with no weight.
    n_components : int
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
    _labels: Labels = field(kw_only=True)

    def rows(self, grade: str = "outlier") -> np.ndarray:
        """The numbers of the rows with that grade, as a NumPy array, the furthest first."""
        found = np.flatnonzero(self.grade == checks.choice("grade", grade, GRADES.tolist()))
        total = to_host(self.x_distance) + to_host(self.y_distance)
        return found[np.argsort(-total[found], kind="stable")]

    def _title(self) -> str:
        return f"Calibration rows at {checks.counted(self.n_components, 'component')}"

    def _columns(self) -> Columns:
        columns: Columns = {"row": index_of(self._labels.rows, len(self.grade))}
        for name in ("q", "h") if self.residual is None else ("q", "h", "residual"):
            columns |= by_response(name, getattr(self, name), self._labels)
        return columns | {"grade": self.grade}

    def _notes(self) -> list[str]:
        names = index_of(self._labels.rows, len(self.grade))
        return [
            f"{title}: {checks.listing([names[row] for row in self.rows(grade)]) or 'none'}."
            for title, grade in (("Outliers", "outlier"), ("Extreme", "extreme"))
        ]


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
        mean, sd = (float(own[0]) for own in mean_and_sd(values[:, None], weights))
        freedom = float(np.clip(np.round(2 * (mean / sd) ** 2), 1, 250)) if sd else 250.0
    return (values * (freedom / mean), freedom) if mean > 0 else (0 * values, 0.0)


def grade_rows(
    q: np.ndarray,
    h: np.ndarray,
    residual: np.ndarray | None,
    weights: np.ndarray,
    level: float,
    outlier_level: float,
    robust: bool,
) -> tuple[np.ndarray, np.ndarray, float, float, np.ndarray]:
    """The fields of ``Outliers`` from ``x_distance`` to ``grade``. q and h are (n, G)."""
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
    return of_q + of_h, of_y, extreme, outlier, GRADES[np.where(listed, codes, 3)]
