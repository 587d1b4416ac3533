"""Rules that choose a number of components from error curves.

Each takes curves along the last axis, for any batch of them, and returns positions on it.
"""

import numpy as np

from .._ground import checks

FOLD_RULES = ("one-se", "min", "diffnext", "relchange")
CURVE_RULES = ("min", "first-min", "plateau")


def _first(mask: np.ndarray) -> np.ndarray:
    return np.argmax(mask, axis=-1)


def _slack(curve: np.ndarray, eps: float, baseline: np.ndarray | None = None) -> np.ndarray:
    """Mean squared errors this close to the lowest are the same but for rounding.

    ``baseline`` is the error with no components, if the curve does not start there.
    """
    lowest = curve.min(axis=-1, keepdims=True)
    return 64 * eps * lowest + (256 * eps) ** 2 * (curve[..., :1] if baseline is None else baseline)


def minimum(curve: np.ndarray, eps: float, baseline: np.ndarray | None = None) -> np.ndarray:
    """The lowest error; among equals, the fewest components."""
    return _first(curve <= curve.min(axis=-1, keepdims=True) + _slack(curve, eps, baseline))


def first_minimum(curve: np.ndarray, eps: float) -> np.ndarray:
    """The first count after which the error does not fall."""
    return _first(np.diff(curve, append=np.inf) >= -_slack(curve, eps))


def plateau(rmse: np.ndarray, rows: float) -> np.ndarray:
    """Faber & Bro's section 2.5: the first count that neither of the next two steps improves on
    by the relative uncertainty of an RMSE from that many rows (their eq. 11)."""
    ahead = np.concatenate([rmse, rmse[..., -1:], rmse[..., -1:]], axis=-1)
    flat = ahead[..., 1:] >= ahead[..., :-1] * (1 - 1 / np.sqrt(2 * rows))
    # A bump can flatten two steps, so the second step is measured from the lower of its starts.
    lower = np.minimum(ahead[..., :-2], ahead[..., 1:-1])
    return _first(flat[..., :-1] & (ahead[..., 2:] >= lower * (1 - 1 / np.sqrt(2 * rows))))


def by_curve(rule: str, mse: np.ndarray, rows: float, eps: float) -> np.ndarray:
    if rule == "plateau":
        return np.minimum(plateau(np.sqrt(mse), rows), minimum(mse, eps))
    return (minimum if rule == "min" else first_minimum)(mse, eps)


def fold_statistics(sums: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over folds of their mean errors, and its standard error. Each is (..., A).

    ``sums`` (..., K, A) are error sums and ``weights`` (..., K) their totals. Folds with no
    weight are left out.
    """
    used = (weights > 0)[..., None]
    folds = used.sum(axis=-2)
    errors = np.where(used, sums, 0) / np.where(used, weights[..., None], 1)
    mean = errors.sum(axis=-2) / np.maximum(folds, 1)
    squares = (used * (errors - mean[..., None, :]) ** 2).sum(axis=-2)
    return mean, np.sqrt(squares / np.maximum(folds * (folds - 1), 1))


def require_standard_error(rule: str, folds: int, name: str) -> None:
    if rule != "min" and folds < 2:
        raise ValueError(
            f"rule={rule!r} needs a standard error, but {name} gives "
            f"{checks.counted(folds, 'test set')}; use at least 2 (4 or more is advised), or "
            "rule='min'."
        )


def by_folds(
    rule: str,
    mean: np.ndarray,
    se: np.ndarray,
    parsimony: float,
    eps: float,
    baseline: np.ndarray | None = None,
) -> np.ndarray:
    """Filzmoser et al.'s eq. 7, and the other rules of R's ``mvr_dcv``."""
    position = np.arange(mean.shape[-1])
    best = minimum(mean, eps, baseline)
    if rule == "min":
        return best
    up_to_best = position <= best[..., None]
    if rule == "diffnext":  # The last step up to the minimum that gains more than its error.
        gains = (mean + parsimony * se)[..., 1:] < mean[..., :-1]
        return np.max(position[1:] * (gains & up_to_best[..., 1:]), axis=-1, initial=0)
    if rule == "relchange":  # Only as many counts as lie over 0.1% above the minimum compete.
        above = mean - np.take_along_axis(mean, best[..., None], axis=-1)
        largest = np.where(up_to_best, mean, 0).max(axis=-1, keepdims=True)
        competing = np.maximum((up_to_best & (above > 0.001 * largest)).sum(axis=-1), 1)
        best = np.argmin(np.where(position < competing[..., None], mean, np.inf), axis=-1)
    limit = np.take_along_axis(mean + parsimony * se, best[..., None], axis=-1)
    # Eq. 7 is strict, so with no margin the minimum itself must be let in.
    return _first((mean < limit) | (position == best[..., None]))


def choice_notes(rule: str, chosen: int, lowest: int, baseline: str) -> list[str]:
    notes = [f"Chosen by {rule}: {checks.counted(chosen, 'component')}; lowest error at {lowest}."]
    if lowest == 0:
        notes.append(f"No model beats {baseline}.")
    elif chosen == 0:
        notes.append(f"No model beats {baseline} by more than a standard error.")
    return notes
