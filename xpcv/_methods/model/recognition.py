"""Knowing a calibration row when it comes again, by its scores. A model holds no row of X."""

from collections.abc import Sequence

import numpy as np

from ..._ground import checks
from ..._inputs.weights import is_listed
from ..new_rows import NewRows
from .calibration import Calibration

_MOST_SCORES = 6  # The later ones are the first that rounding in a file changes.
_BY_CHANCE = 1e-5  # How often a new row may come as near to a calibration row as a copy does.
_NEAREST = 0.05  # A copy is at most this share as far from its row as any other row is.


def copy_distance(spacing: np.ndarray, dimensions: int) -> np.ndarray:
    """Within it a row is a copy of one whose nearest other lies at ``spacing``."""
    return min(_BY_CHANCE ** (1 / dimensions), _NEAREST) * spacing


def _place(calibration: Calibration, scores: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(rows, .) from the first scores and the distance from the centre, each near unit size."""
    first, unit = scores[:, 0, : _count(calibration)], calibration.q.mean[0, 0] or 1.0
    return np.column_stack([first * calibration.rows**0.5, np.sqrt(q / unit)])


def _count(calibration: Calibration) -> int:
    # A training row's scores are not those that it gets as a new row, if there were gaps.
    latent = calibration.latent
    return min(latent.count, _MOST_SCORES) if latent.gappy_lengths is None else 0


def places_of(calibration: Calibration, new: NewRows) -> np.ndarray:
    scores = calibration.scores(new, _count(calibration))
    return _place(calibration, scores, calibration.residuals_at(new, 0)[:, 0])


def calibration_rows(
    calibration: Calibration, new: NewRows, standards: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """(m,) the new rows that the model was fitted to, also if they have lost their last digits.
    ``standards`` are the places of any that it was adjusted by."""
    from scipy.spatial import KDTree

    if calibration.row_scores is None or calibration.row_q is None:
        return np.zeros(new.table.n, bool)
    assert calibration.row_weights is not None
    latent, listed, count = (
        calibration.latent,
        is_listed(calibration.row_weights),
        _count(calibration),
    )
    known = _place(calibration, calibration.row_scores[listed], calibration.row_q[listed, 0, 0])
    known, places = np.vstack([known, *standards]), places_of(calibration, new)
    rounding = 100 * max(calibration.eps, new.table.runtime.result_eps, 1e-12)
    known = known[np.unique(np.round(known / rounding), axis=0, return_index=True)[1]]
    tree = KDTree(known)
    distances, nearest = tree.query(np.nan_to_num(places, nan=1e30, posinf=1e30, neginf=-1e30))
    spacing = np.nan_to_num(tree.query(known[nearest], 2)[0][:, 1], posinf=0)
    dimensions = min(count + 1, int(np.count_nonzero(latent.x_factor)) or 1)
    return distances <= np.maximum(
        copy_distance(spacing, dimensions), rounding * (dimensions > 1 or rounding < 1e-9)
    )


def without_seen(weights: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """The weights (m,) of a test, how many rows it loses, and whether it is one. If every row was
    ``seen``, the fit to the calibration is what was asked for."""
    if not weights[~seen].any():
        return weights, 0, False
    return weights * ~seen, int(np.count_nonzero(weights[seen])), True


def title_of_errors(rows: int, seen: int, is_test: bool) -> str:
    if not is_test:
        return f"The fit to {checks.counted(rows, 'calibration row')}, which is no test"
    left_out = f", leaving out {seen:,} that the model was fitted to" * bool(seen)
    return f"Errors on {checks.counted(rows, 'test row')}{left_out}"
