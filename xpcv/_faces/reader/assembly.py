"""Opening the sheets of X and of the responses, and finding what the options name in them."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ..._ground import checks
from . import columns, layout, samples
from .files import Source
from .grid import Grid
from .matching import share_in
from .request import TableRequest
from .sheet import ArraySheet, GridSheet, Sheet
from .words import fold

_FEWEST_NUMBERS, _SPECTRUM = 3, 16  # columns of a worksheet that is a table, or surely X


def _open(request: TableRequest, source: Source, part: str, of_x: bool, ids: Any = ()) -> Sheet:
    content, title = source.read(part), source.title(part)
    if not isinstance(content, Grid):
        row_vector = not of_x and content.ndim == 2 and len(content) == 1
        return ArraySheet(title, content, bool(request.transpose) if of_x else row_vector)
    if of_x:
        wanted = [*request.y, *map(str, request.variables or ())]
        return layout.as_sheet(
            title, content, request.transpose, request.header_rows, wanted, list(ids)
        )
    in_first_column = {fold(name) for name in request.y} & {
        fold(cell) for cell in content.cells[1:, 0]
    }
    return layout.as_sheet(title, content, None if in_first_column else False, None, request.y, [])


def _main_part(request: TableRequest, source: Source) -> str:
    """Among worksheets, the only table that has the responses, or the only one at all."""
    if request.sheet is None and len(source.parts) > 1 and source.named("x") is None:
        names = [*request.y, *map(str, (request.variables or ())[:3])]
        candidates = source.sheets_with(names, _FEWEST_NUMBERS) or source.sheets_with(
            [], _FEWEST_NUMBERS
        )
        others = source.sheets_with([], _SPECTRUM) if len(candidates) == 1 else []
        if len(candidates) == 1 and (not others or candidates[0] in others):
            return candidates[0]
        if len(others) == 1:  # The responses have a sheet of their own.
            return others[0]
    return source.choose("--sheet", request.sheet, "x")


def _has_columns(sheet: Sheet, specifications: list[str]) -> bool:
    try:
        return bool(sheet.select("--y", specifications))
    except ValueError:
        return False


def _response_sheet(
    request: TableRequest, source: Source, part: str, main: Any
) -> tuple[Sheet, list[str]]:
    """The sheet that holds the responses, and their names in it (none for a whole variable)."""
    names = request.y
    if request.y_file is not None:
        source = Source(request.y_file, source.options)
    elif request.y_sheet is None and (_has_columns(main, names) or not (names or request.needs_y)):
        return main, names
    if request.y_sheet is None and len(names) == 1 and (named := source.named(names[0])):
        sheet = _open(request, source, named, of_x=False)
        return sheet, names if _has_columns(sheet, names) else []
    if request.y_sheet is None and source.named("y") in (None, part):
        if len(candidates := source.sheets_with(names, 0) if names else []) == 1 and (
            request.y_file or candidates != [part]
        ):
            return _open(request, source, candidates[0], of_x=False), names
        if request.y_file is None:
            return main, names
    return _open(
        request, source, source.choose("--y-sheet", request.y_sheet, "y"), of_x=False
    ), names


class Assembly:
    """Keeps track of which columns have been given a meaning."""

    def __init__(self, request: TableRequest) -> None:
        self.source = Source(request.file, request.text_options)
        part = _main_part(request, self.source)
        if request.y_file is None:
            self.main = _open(request, self.source, part, of_x=True)
            if (
                request.is_for_model
                and not request.y_sheet
                and not _has_columns(self.main, request.y)
            ):
                request = dataclasses.replace(request, y=[])
            self.other, self.y_names = _response_sheet(request, self.source, part, self.main)
        else:  # Its ids may show which way X runs.
            self.other, self.y_names = _response_sheet(request, self.source, part, None)
            of_x = dataclasses.replace(request, y=[])
            self.main = _open(
                of_x, self.source, part, True, self.other.texts(0) if self.other.has_header else ()
            )
        self.request = request
        self.notes: list[str] = []
        self.labels: list[Any] | None = None  # the model's for the columns of X
        for sheet in {self.main, self.other} - ({self.main} if request.is_for_model else set()):
            if isinstance(sheet, GridSheet):
                sheet.require_no_slipped_rows()
        self.taken: dict[Sheet, set[int]] = {self.main: set(), self.other: set()}

    def take(self, option: str, name: str | None) -> tuple[Sheet, int] | None:
        """A column of either sheet, or a variable of the file."""
        if name is None:
            return None
        sheet = self.main if self.main.matches(name) or not self.other.matches(name) else self.other
        if not sheet.matches(name) and (part := self.source.named(name)):
            opened = _open(self.request, self.source, part, of_x=False)
            if opened.n == self.main.n and len(opened.names) == 1:
                return opened, 0
        column = sheet.find(option, name)
        self.taken[sheet].add(column)
        return sheet, column

    def ids(self, sheet: Sheet, reserved: set[int]) -> tuple[Sheet, int] | None:
        name = self.request.id
        place = (sheet, sheet.find("--id", name)) if name and sheet.matches(name) else None
        if name and sheet is self.main:
            place = place or self.take("--id", name)
        elif place is None:
            column = columns.id_column(sheet, reserved)
            if column is None and self.other is self.main:
                column = columns.later_ids(sheet, reserved)
            place = None if column is None else (sheet, column)
        if place is not None:
            self.taken.setdefault(place[0], set()).add(place[1])
        return place

    def ids_like(self, ids: list[str] | None, reserved: set[int]) -> list[str] | None:
        """Those of the responses' sheet: its usual column, unless only another has those of X."""
        sheet, usual = self.other, self.ids(self.other, reserved)
        labels = None if usual is None else usual[0].texts(usual[1])
        is_named = self.request.id and sheet.matches(self.request.id)
        if ids is None or is_named or not sheet.has_header or share_in(ids, labels or []):
            return labels
        for column in sorted(set(range(len(sheet.names))) - reserved - {*sheet.numeric_columns()}):
            if share_in(ids, texts := sheet.texts(column)) > 0.5:
                self.taken[sheet].add(column)
                return texts
        return labels

    def response_columns(self) -> list[int]:
        sheet = self.other
        if self.y_names:
            return sheet.select("--y", self.y_names)
        if sheet is self.main and not self.request.needs_y:
            return []
        known = self.taken[sheet] | {columns.id_column(sheet, set())}
        free = [j for j in range(len(sheet.names)) if j not in known]
        if sheet is not self.main and (len(free) == 1 or not sheet.has_header):
            return free
        raise ValueError(
            f"{sheet.source}: name the response with --y, or its file with --y-file; the columns "
            f"are {checks.listing([sheet.label(j) for j in free])}."
        )

    def named_x(self) -> list[int]:
        """Those that the user or the model names."""
        request, main = self.request, self.main
        if request.x not in ([], ["rest"]):
            return main.select("--x", request.x)
        if request.variables is None or request.x or not main.has_header:
            return []
        needed = np.ones(len(request.variables), bool) if request.needed is None else request.needed
        labels = [str(name) for name in request.variables]
        positions = columns.columns_labelled(main, labels, needed, self.notes)
        self.labels = list(itertools.compress(request.variables, needed))
        if lacking := [label for label, j in zip(self.labels, positions) if j is None]:
            raise ValueError(
                f"{main.source}: it lacks {len(lacking):,} of the model's {len(positions):,} "
                f"variables ({checks.listing(lacking, 5)}); give the columns the labels that the "
                "model was fitted with, or name them in its order with --x."
            )
        return [j for j in positions if j is not None]

    def excluded(self, sheet: Sheet, ids: list[str] | None) -> np.ndarray:
        """(n,) by the ``--exclude`` values that speak of this sheet."""
        out = np.zeros(sheet.n, bool) if sheet.left_out is None else sheet.left_out.copy()
        is_main = sheet is self.main
        for whole in self.request.exclude:
            name, equals, values = whole.partition("=")
            is_id = not equals or (ids is not None and whole in ids)
            in_other = not is_id and not self.main.matches(name) and bool(self.other.matches(name))
            if in_other == is_main:
                continue
            if is_id and ids is None:
                raise ValueError(
                    f"{sheet.source}: --exclude {whole} names ids, but there are none; name their "
                    "column with --id, or pass COLUMN=VALUE."
                )
            texts = ids if is_id and ids is not None else sheet.texts(sheet.find("--exclude", name))
            values = whole if is_id else values
            for value in [values] if values in texts else values.split(","):
                value = value if is_id or value in texts else value.removeprefix(f"{name}=")
                if not (matched := samples.matching(texts, value)).any():
                    raise ValueError(
                        f"{sheet.source}: --exclude {whole} matches no sample, as none has "
                        f"{value!r}; there are {checks.listing(dict.fromkeys(texts))}."
                    )
                out |= matched
        return out
