"""Putting X, the responses, ids, groups and weights together from one or two sheets."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._ground import checks
from . import layout
from .files import Source, TextOptions
from .grid import Grid
from .sheet import ArraySheet, Sheet, fold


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


@dataclass(frozen=True)
class Dataset:
    X: Any  # A DataFrame, or an array that had no labels.
    y: Any  # A Series, a DataFrame or None.
    groups: Any
    weights: Any
    folds: Any
    layout: list[str]  # What was assumed, a line each.


def _open(request: Request, source: Source, part: str, of_x: bool) -> Sheet:
    content, title = source.read(part), source.title(part)
    if not isinstance(content, Grid):
        row_vector = not of_x and content.ndim == 2 and len(content) == 1
        return ArraySheet(title, content, bool(request.transpose) if of_x else row_vector)
    if of_x:
        return layout.as_sheet(title, content, request.transpose, request.header_rows, request.y)
    in_first_column = {fold(name) for name in request.y} & {
        fold(cell) for cell in content.cells[1:, 0]
    }
    return layout.as_sheet(title, content, None if in_first_column else False, None, request.y)


def _has_columns(sheet: Sheet, specifications: list[str]) -> bool:
    try:
        return bool(sheet.select("--y", specifications))
    except ValueError:
        return False


def _response_sheet(
    request: Request, source: Source, part: str, main: Sheet
) -> tuple[Sheet, list[str]]:
    """The sheet that holds the responses, and their names in it (none for a whole variable)."""
    names = request.y
    if request.y_file is not None:
        source = Source(request.y_file, source.options)
    elif request.y_sheet is None and (_has_columns(main, names) or not (names or request.needs_y)):
        return main, names
    if request.y_sheet is None and len(names) == 1 and (own := source.named(names[0])):
        sheet = _open(request, source, own, of_x=False)
        return sheet, names if _has_columns(sheet, names) else []
    if request.y_file is None and request.y_sheet is None and source.named("y") in (None, part):
        return main, names
    return _open(
        request, source, source.choose("--y-sheet", request.y_sheet, "y"), of_x=False
    ), names


def _key(label: str) -> str:
    """An id without its case, spacing or leading zeros."""
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", fold(label))


def _row_order(
    request: Request, main: Sheet, ids: list[str] | None, other: Sheet, other_ids: list[str] | None
) -> tuple[list[int], str]:
    """For each row of X, its row in the other sheet."""
    if ids is None or other_ids is None or request.match == "order":
        if request.match == "id":
            raise ValueError(
                f"--match id needs ids in both {main.source} and {other.source}; name "
                "them with --id."
            )
        if other.n != main.n:
            raise ValueError(
                f"{main.source} has {main.n} samples but {other.source} has {other.n}; make "
                "them the same."
            )
        return list(range(main.n)), "by their order"
    for key in (str, _key):
        ours, theirs = list(map(key, ids)), list(map(key, other_ids))
        place = {label: i for i, label in enumerate(theirs)}
        if ours == theirs:
            return list(range(main.n)), "by id"
        if (
            len(place) == len(theirs)
            and place.keys() >= set(ours)
            and (key is str or len(set(ours)) == len(set(ids)))
        ):
            spare = len(theirs) - len(set(ours))
            return [place[label] for label in ours], "by id" + (
                f"; {spare} with no spectrum left out" if spare else ""
            )
    missing = [label for label in ids if _key(label) not in place]
    cause = f"has no id {checks.listing(missing, 3)}" if missing else "repeats an id"
    raise ValueError(
        f"{other.source}: it {cause}, so its rows cannot be matched to those of X; correct the "
        "ids, or pass --match order."
    )


def _duplicates(X: np.ndarray) -> np.ndarray:
    """For each row, the first that is identical to it."""
    import hashlib

    first: dict[bytes, int] = {}
    digests = (hashlib.blake2b(np.ascontiguousarray(row + 0).tobytes()).digest() for row in X)
    return np.array([first.setdefault(digest, i) for i, digest in enumerate(digests)])


class _Assembly:
    """Keeps track of which columns have been given a meaning."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.source = Source(
            request.file, TextOptions(request.encoding, request.separator, request.decimal)
        )
        part = self.source.choose("--sheet", request.sheet, "x")
        self.main = _open(request, self.source, part, of_x=True)
        self.other, self.y_names = _response_sheet(request, self.source, part, self.main)
        self.taken: dict[Sheet, set[int]] = {self.main: set(), self.other: set()}

    def take(self, option: str, name: str | None) -> tuple[Sheet, int] | None:
        """A column of either sheet, or a variable of the file."""
        if name is None:
            return None
        sheet = self.main if self.main.matches(name) or not self.other.matches(name) else self.other
        if not sheet.matches(name) and (part := self.source.named(name)):
            own = _open(self.request, self.source, part, of_x=False)
            if own.n == self.main.n and len(own.names) == 1:
                return own, 0
        column = sheet.find(option, name)
        self.taken[sheet].add(column)
        return sheet, column

    def ids(self, sheet: Sheet, reserved: set[int]) -> tuple[list[str] | None, str]:
        name = self.request.id
        found = (sheet, sheet.find("--id", name)) if name and sheet.matches(name) else None
        if name and sheet is self.main:
            found = found or self.take("--id", name)
        elif found is None and (column := layout.id_column(sheet, reserved)) is not None:
            found = sheet, column
        if found is None:
            return None, ""
        self.taken.setdefault(found[0], set()).add(found[1])
        return found[0].texts(found[1]), found[0].label(found[1])

    def response_columns(self) -> list[int]:
        sheet = self.other
        if self.y_names:
            return sheet.select("--y", self.y_names)
        if sheet is self.main and not self.request.needs_y:
            return []
        free = [
            j
            for j in range(len(sheet.names))
            if j not in self.taken[sheet] | {layout.id_column(sheet, set())}
        ]
        if sheet is not self.main and (len(free) == 1 or not sheet.has_header):
            return free
        known = checks.listing([sheet.label(j) for j in free])
        raise ValueError(
            f"{sheet.source}: name the response with --y, or its file with --y-file; the columns "
            f"are {known}."
        )


def read_dataset(request: Request) -> Dataset:
    pandas = checks.optional_module("pandas", "cli")
    parts = _Assembly(request)
    main, other, taken = parts.main, parts.other, parts.taken
    extras = {
        name: parts.take(f"--{name}", getattr(request, name))
        for name in ("groups", "weights", "folds")
    }
    y_columns = parts.response_columns()
    taken[other].update(y_columns)
    named_x = [] if request.x in ([], ["rest"]) else main.select("--x", request.x)
    reserved = {main: set(named_x), other: set(named_x if other is main else ()) | set(y_columns)}
    ids, id_name = parts.ids(main, reserved[main])
    if clash := taken[main].intersection(named_x):
        raise ValueError(
            f"{main.source}: --x includes {main.label(min(clash))!r}, which has another use; "
            "leave it out."
        )
    rest = [j for j in main.numeric_columns() if j not in taken[main]]
    x_columns = named_x or (rest if request.x and rest else layout.x_columns(main, taken[main]))
    values = main.numbers(x_columns)

    lines = [f"{main.source}: {'; '.join(main.notes)}"]
    order = list(range(main.n))
    if other is not main:
        order, how = _row_order(request, main, ids, other, parts.ids(other, reserved[other])[0])
        lines.append(f"{other.source}: {'; '.join(other.notes)}; rows matched {how}")
    span = f"{main.label(x_columns[0])} to {main.label(x_columns[-1])}"
    lines.append(
        f"X: {checks.counted(main.n, 'sample')} x "
        f"{checks.counted(len(x_columns), 'variable')}, {span}"
    )

    def in_order(sheet: Sheet, column: Any) -> np.ndarray:
        return np.asarray(column)[order] if sheet is other else np.asarray(column)

    index = (
        None
        if ids is None
        else pandas.Index(ids, name=id_name if main.names[0] or request.id else None)
    )
    y = None
    if y_columns:
        names = [other.names[j] or (f"y{j + 1}" if len(y_columns) > 1 else "y") for j in y_columns]
        if request.classes and len(y_columns) > 1:
            raise ValueError(f"--classes takes one column of labels, not {checks.listing(names)}.")
        cells = (
            np.array(other.labels_of(y_columns[0]), object)
            if request.classes
            else other.numbers(y_columns)
        )
        y = pandas.DataFrame(in_order(other, cells), index, names)
        y = y.iloc[:, 0] if len(names) == 1 else y
        lines.append(f"y: {checks.listing(names, 20)}")
    if ids is not None:
        lines.append(f"ids: {id_name}")
    found: dict[str, Any] = dict.fromkeys(extras)
    for name, place in extras.items():
        if place is not None:
            sheet, column = place
            own = sheet.numbers([column])[:, 0] if name == "weights" else sheet.labels_of(column)
            found[name] = in_order(sheet, own)
            lines.append(f"{name}: {sheet.names[column] or getattr(request, name)}")
    taken[main].update(x_columns)
    if unused := [
        s.label(j)
        for s in dict.fromkeys([main, other])
        for j in range(len(s.names))
        if j not in taken[s]
    ]:
        lines.append(f"not used: {checks.listing(unused, 20)}")
    found["groups"] = _check_duplicates(request, values, found["groups"], lines)

    X: Any = values
    if isinstance(main, ArraySheet):
        X = main.whole if main.whole.ndim > 2 and values is main.array else values
    else:
        X = pandas.DataFrame(values, index, [main.label(j) for j in x_columns])
    return Dataset(X, y, **found, layout=lines)


def _check_duplicates(request: Request, X: np.ndarray, groups: Any, lines: list[str]) -> Any:
    """Note identical spectra that a split could part, or group them if that was asked for."""
    first = _duplicates(X)
    repeats = first != np.arange(len(first))
    if request.group_duplicates:
        lines.append(f"groups: identical spectra ({int(repeats.sum())} repeat another)")
        return first
    if groups is not None:
        repeats &= groups != groups[first]
    if repeats.any():
        lines.append(
            f"note: {int(repeats.sum())} of the spectra repeat another exactly, which makes errors "
            "look too small; keep them together with --groups COLUMN or --group-duplicates"
        )
    return groups
