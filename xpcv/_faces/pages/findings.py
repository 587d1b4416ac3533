"""What a command has found, ready to be printed, written as JSON or laid out as a page."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..._methods.result import Columns

# Notes of a result that call its figures into question.
_CAUTION = re.compile(
    r"Left out of the error|No model beats|may do better"
    r"|(copy|replicate) of itself|no clear peak"
)


class Plot(NamedTuple):
    caption: str
    result: Any
    kind: Any  # one of the result's, or a function of it and the axes
    options: dict[str, Any] = {}  # noqa: RUF012


class Section(NamedTuple):
    heading: str
    columns: Columns | None = None
    plots: tuple[Plot, ...] = ()
    chosen: int | None = None  # the row to mark
    digits: int | None = 3  # of its figures; None where they are samples' own values


@dataclass
class Findings:
    answer: str  # One plain sentence; for several responses, a line each.
    heading: str  # Of the table.
    columns: Columns
    notes: list[str]
    json: dict[str, Any]
    chosen: int | None = None  # the row of the table
    cautions: list[str] = field(default_factory=list)
    # These take time or need the model of all rows, so each is made only if it is asked for.
    summary: Callable[[], list[str]] = list  # what the model is, for the head of a page
    sections: Callable[[], list[Section]] = list
    output: Callable[[], Columns] | None = None  # by default the table
    predictions: Callable[[], Columns] | None = None
    model: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        self.cautions = [*self.cautions, *filter(_CAUTION.search, self.notes)]
        self.notes = [note for note in self.notes if note not in self.cautions]


def heading_of(result: Any) -> str:
    """Without the form that fitted the models, which says nothing about the result."""
    return re.sub(r", \w+ form", "", result._heading())


def require_page(path: Path, option: str) -> None:
    """A slip of the name must not cost a table or a model."""
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        with open(path, "rb") as file:
            if file.read(9).lower() != b"<!doctype":
                raise ValueError(f"{option} {path} exists and is no page; choose another name.")
