"""What the user asks of the reader."""

import collections
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .words import fold

_FIRST_COLUMNS = 2  # They may hold ids, or the axis of a table with a sample in each column.


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    labels: frozenset[str] = frozenset()  # the columns that the options take labels from, folded

    def names_labels(self, name: str) -> bool:
        return fold(name) in self.labels

    def spelt_columns(self, head: list[tuple[int, list[str]]], width: int) -> list[int]:
        """Those whose spelling may matter, as 26.20 is not 26.2 and 007 is not 7: all but the
        variables, which have a number in their name."""
        positions = {j for j in range(width) if j < _FIRST_COLUMNS or f"@{j + 1}" in self.labels}
        for _, cells in head:
            words = [j for j, cell in enumerate(cells) if cell and not re.search(r"\d", cell)]
            # A word that stands in many columns is a unit, or a gap.
            counts = collections.Counter(cells[j] for j in words)
            positions.update(j for j in words if counts[cells[j]] <= _FIRST_COLUMNS)
            if self.labels:
                positions.update(j for j, cell in enumerate(cells) if self.names_labels(cell))
        return sorted(positions)


@dataclass(frozen=True)
class TableRequest:
    """The command line's options for reading, under their own names."""

    file: Path
    x: list[str] = field(default_factory=list)
    y: list[str] = field(default_factory=list)
    y_file: Path | None = None
    sheet: str | None = None
    y_sheet: str | None = None
    id: str | None = None
    groups: str | None = None
    group_duplicates: bool = False
    no_groups: bool = False
    weights: str | None = None
    folds: str | None = None
    match: str | None = None
    transpose: bool | None = None
    header_rows: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    classes: bool = False
    needs_y: bool = False
    missing: str | None = None  # None for a command that has no such option
    fills_gaps: bool = False  # whether the preprocessing takes gaps in X
    exclude: list[str] = field(default_factory=list)
    exact_labels: bool = False
    # For a fitted model: the labels of its variables. Its responses are read if they are there.
    variables: list[Any] | None = None
    needed: Any = None  # a mask of those variables, if it does not use them all
    keeps_others: bool = False  # whether the columns that have no use are wanted
    is_for_model: bool = False  # Then a row with a bad cell is only set aside.

    @property
    def text_options(self) -> TextOptions:
        excluded = [rule.partition("=")[0] for rule in self.exclude if "=" in rule]
        labels = [self.id, self.groups, self.folds, *excluded, *self.y * self.classes]
        folded = frozenset(fold(label) for label in labels if label)
        return TextOptions(self.encoding, self.separator, self.decimal, folded)

    @property
    def gaps(self) -> bool | None:
        return None if self.missing is None else self.missing == "skip"

    @property
    def gaps_in_x(self) -> bool | None:
        return self.fills_gaps or self.gaps

    @property
    def gaps_in_y(self) -> bool | None:
        return True if self.is_for_model else self.gaps
