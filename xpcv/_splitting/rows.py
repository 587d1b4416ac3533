"""What a splitter may know of the rows: their groups, and what to balance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.spelling import spelt
from .._inputs import inputs
from .._inputs.weights import is_listed
from .._table.table import Table
from .replicates import Replicates, SampleIds, find_replicates


@dataclass(slots=True)
class Rows:
    """Rows of one group move as one unit."""

    n: int
    groups: np.ndarray | None = None  # (n,) codes 0..G-1
    target: np.ndarray | None = None  # (n,) the first response, or class codes
    classes: bool = False
    labels: Any = None  # The labels of X's rows, to align labels with.
    grouped_by: tuple[str, ...] = ()  # How the groups were found, unless the user gave them.

    @property
    def given_groups(self) -> np.ndarray | None:
        """Those that the user's own splits must keep whole too."""
        return None if self.grouped_by else self.groups

    @property
    def units(self) -> int:
        return self.n if self.groups is None else int(self.groups.max()) + 1

    def describe(self) -> str:
        if self.grouped_by:
            how = (
                f"told by {' and '.join(self.grouped_by)}; {spelt('groups', False)} turns that off"
            )
            return f"{checks.counted(self.units, 'sample')} ({how})"
        return checks.counted(self.units, "row" if self.groups is None else "group")

    def fewer_if_found(self, folds: int) -> int:
        """Folds that were asked for with the rows in mind fall to the samples found among them."""
        return min(folds, self.units) if self.grouped_by and folds <= self.n else folds

    def spread(self, by_unit: np.ndarray) -> np.ndarray:
        return by_unit if self.groups is None else by_unit[..., self.groups]

    def in_row_order(self) -> np.ndarray:
        """The units in the order in which they first appear, whatever their labels."""
        if self.groups is None:
            return np.arange(self.n)
        return np.argsort(np.unique(self.groups, return_index=True)[1])

    def unit_target(self) -> np.ndarray | None:
        """A group's mean response, or the class of its first row."""
        if self.target is None or self.groups is None:
            return self.target
        if self.classes:
            return self.target[np.unique(self.groups, return_index=True)[1]]
        return np.bincount(self.groups, self.target) / np.bincount(self.groups)

    def subset(self, rows: np.ndarray) -> "Rows":
        groups = (
            None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        )
        target = None if self.target is None else self.target[rows]
        return Rows(len(rows), groups, target, self.classes, None, self.grouped_by)

    def grouped(
        self, groups: Any, table: Table | None, y: np.ndarray | None, weights: Any = None
    ) -> tuple["Rows", Replicates | None]:
        """With the groups of a ``groups`` argument, given X and any responses (n, r); and the
        replicates that were found, if any."""
        if isinstance(groups, bool | np.bool_):
            if groups:
                raise ValueError(
                    f"{spelt('groups', True)} names no groups; pass a label for each row, None to "
                    "have replicates found, or False to take each row for a sample."
                )
            return self, None
        counted = np.ones(self.n, bool) if weights is None else is_listed(weights)
        known = table, y, self.target if self.classes else None, counted
        if groups is not None and not isinstance(groups, SampleIds):
            codes = inputs.row_labels("groups", groups, self.n, self.labels)[1]
            copies = find_replicates([], *known, only_copies=True)
            return replace(self, groups=codes), copies
        ids = [self.labels] if groups is None else groups.columns
        if (
            replicates := find_replicates([source for source in ids if source is not None], *known)
        ) is None:
            return self, None
        return replace(self, groups=replicates.codes, grouped_by=replicates.reasons), replicates

    def require_folds(self, name: str, folds: int) -> None:
        if folds > self.units:
            raise ValueError(
                f"{name} asks for {folds} folds, but there are only {self.describe()} to split; "
                f"use at most {self.units} folds."
            )
