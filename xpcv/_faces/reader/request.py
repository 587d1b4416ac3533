"""What the user asks of the reader."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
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
    exclude: list[str] = field(default_factory=list)
    exact_labels: bool = False
    # For a fitted model: the labels of its variables. Its responses are read if they are there.
    variables: list[Any] | None = None
    y_is_optional: bool = False

    @property
    def gaps(self) -> bool | None:
        return None if self.missing is None else self.missing == "skip"

    @property
    def gaps_in_y(self) -> bool | None:
        return True if self.y_is_optional else self.gaps
