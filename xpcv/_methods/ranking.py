"""Recipes by their errors: which is the simplest good one, and which of their parts matter."""

import collections
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.storage import stored_part
from .._preprocess.grids import parts_of, steps_in

_FEWEST_FOR_PARTS = 6  # recipes


def complexity(recipe: Any) -> int:
    return len(steps_in(recipe))


def simplest_within_noise(errors: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(C,) from the mean ``errors`` (C, R, K) of R recipes in each set's folds, which have these
    ``shares`` (C, K) of its rows. Recipes that failed have infinite ones.

    A recipe is as good as the best if the folds' differences from it are within their standard
    error. Of those with the fewest steps (``sizes``), the one with the lowest error is taken.
    """
    means, folds = np.vecdot(errors, shares[:, None]), np.count_nonzero(shares, axis=1)[:, None]
    means = np.nan_to_num(means, nan=np.inf, posinf=np.inf)
    sets, best = np.arange(len(errors)), means.argmin(axis=1)
    excess = means - means[sets, best, None]
    spread = errors - errors[sets, best][:, None] - excess[..., None]
    is_as_good = excess <= np.sqrt(np.vecdot(spread**2, shares[:, None]) / np.maximum(folds - 1, 1))
    fewest = np.where(is_as_good, sizes, np.inf).min(axis=1, keepdims=True)
    return np.where(is_as_good & (sizes == fewest), means, np.inf).argmin(axis=1)


def failure_note(failed: dict[Any, str]) -> str:
    name, reason = next(iter(failed.items()))
    return (
        f"Passed over: {checks.counted(len(failed), 'candidate')} that failed "
        f"({checks.listing(list(failed))}). For {name}: {reason}"
    )


@stored_part("ranking")
@dataclass(frozen=True)
class Ranking:
    errors: dict[Any, float]  # by name, the lowest first
    parts: dict[Any, dict[str, Any]]  # of each, by role
    failed: dict[Any, str]

    @classmethod
    def of(
        cls, recipes: dict[Any, Any], errors: dict[Any, float], failed: dict[Any, str]
    ) -> "Ranking":
        names = sorted((name for name in recipes if name in errors), key=errors.__getitem__)
        parts = {name: parts_of(recipes[name]) for name in names}
        return cls({name: float(errors[name]) for name in names}, parts, failed)

    def by_part(self) -> dict[str, dict[Any, list[float]]]:
        """For each role that varies, the errors of the recipes with each choice, the best first."""
        roles = {}
        for role in dict.fromkeys(role for parts in self.parts.values() for role in parts):
            groups = collections.defaultdict(list)
            for name, parts in self.parts.items():
                if role in parts or role != "window":  # To have no filter is no kind of window.
                    groups[parts.get(role, "none")].append(self.errors[name])
            if len(groups) > 1:
                roles[role] = dict(sorted(groups.items(), key=lambda group: np.median(group[1])))
        return roles

    def effects(self) -> dict[str, dict[Any, float]]:
        """The median errors of ``by_part``. The role whose choices differ most comes first."""
        medians = {
            role: {choice: float(np.median(errors)) for choice, errors in groups.items()}
            for role, groups in self.by_part().items()
        }
        return dict(sorted(medians.items(), key=lambda role: -np.ptp(list(role[1].values()))))

    def notes(self) -> list[str]:
        lines = []
        for role, medians in (
            self.effects().items() if len(self.errors) >= _FEWEST_FOR_PARTS else ()
        ):
            (best, low), *_, (worst, high) = medians.items()
            lines.append(f"{role}, from {low:.3g} with {best} to {high:.3g} with {worst}")
        matter = [f"Median error by part, the weightiest first: {'; '.join(lines)}."] * bool(lines)
        return matter + ([failure_note(self.failed)] if self.failed else [])
