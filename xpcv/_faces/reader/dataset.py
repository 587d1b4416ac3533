"""Putting X, the responses, ids, groups and weights together from one or two sheets."""

import collections
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._ground import checks
from ..._splitting.replicates import SampleIds
from . import columns, samples
from .assembly import Assembly
from .matching import row_order
from .request import TableRequest
from .sheet import ArraySheet, GridSheet, Sheet

_SPECTRUM = 8  # columns that are named alike but for a number
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,13})(\.\d*[1-9]|\.0)?")


@dataclass(frozen=True)
class Dataset:
    X: Any  # A DataFrame, or an array that had no labels. No two rows have the same label.
    y: Any  # A Series, a DataFrame or None.
    groups: Any
    weights: Any
    folds: Any
    ids: list[str]  # As in the file; if it has none, where each sample is in it.
    layout: list[str]  # What was assumed, a line each.
    # For a fitted model, the rows that it cannot be given, and why. Their X is NaN.
    problems: dict[int, str] = field(default_factory=dict)
    is_matched: bool = (
        False  # whether X's columns were picked as a model's, by label or by the user
    )
    others: dict[str, list[Any]] = field(default_factory=dict)  # the columns that have no use


def _row_names(ids: list[str], sheet: Sheet, rows: np.ndarray) -> list[str]:
    """An id that does not tell its row from the others gains the row's place."""
    if len({"", *ids}) > len(ids):
        return ids
    counts = collections.Counter(ids)
    return [
        text if text and counts[text] == 1 else f"{text} ({place})" if text else place
        for text, place in zip(ids, map(sheet.place, rows.tolist()))
    ]


def _labels(
    request: TableRequest,
    sheet: Sheet,
    column: int,
    rows: np.ndarray,
    gaps: bool | None,
    lines: list[str],
) -> np.ndarray:
    labels = sheet.labels_of(column, rows, gaps, request.exact_labels)
    if not request.exact_labels:
        labels = samples.one_spelling(labels, sheet.label(column), lines)
    return np.array(labels, object)


def _set_aside_references(
    sheet: Sheet, chosen: list[int], rows: np.ndarray, known: np.ndarray, lines: list[str]
) -> None:
    """Mark as not ``known`` the few that are no numbers, such as "<0.1"."""
    problems = sheet.problems(chosen, rows[known], True)
    if problems and len(problems) < known.sum():
        known[np.flatnonzero(known)[list(problems)]] = False
        lines.append(f"note: no reference value where {checks.listing(problems.values(), 3)}")


def _predictors(
    request: TableRequest, sheet: Sheet, chosen: list[int], rows: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """X, and ``Dataset.problems``."""
    if not request.is_for_model:
        return sheet.numbers(chosen, rows, request.gaps_in_x), {}
    # Columns that were not picked by label may be those of all the model's variables.
    has_unused = request.needed is not None and len(request.needed) == len(chosen)
    is_read = request.needed if has_unused and isinstance(sheet, GridSheet) else slice(None)
    needed = np.array(chosen)[request.needed].tolist() if has_unused else chosen
    problems = sheet.problems(needed, rows, request.gaps_in_x)
    if isinstance(sheet, ArraySheet) or not (problems or has_unused):
        return sheet.numbers(chosen, rows, request.gaps_in_x), problems
    values, is_sound = np.full((len(rows), len(chosen)), np.nan), np.ones(len(rows), bool)
    is_sound[list(problems)] = len(problems) == len(rows)  # If all are bad, it is refused.
    where = np.ix_(is_sound, np.arange(len(chosen))[is_read])
    values[where] = sheet.numbers(needed, rows[is_sound], request.gaps_in_x)
    return values, problems


def _responses(
    request: TableRequest,
    sheet: Sheet,
    chosen: list[int],
    rows: np.ndarray,
    index: Any,
    lines: list[str],
) -> Any:
    """A row of -1 has none."""
    pandas, known = checks.optional_module("pandas", "cli"), rows >= 0
    names = [sheet.names[j] or (f"y{j + 1}" if len(chosen) > 1 else "y") for j in chosen]
    lines.append(f"y: {checks.listing(names, 20)}")
    gaps = request.gaps_in_y
    if not request.classes:
        values = np.full((len(rows), len(chosen)), np.nan)
        if request.is_for_model:
            _set_aside_references(sheet, chosen, rows, known, lines)
        values[known] = sheet.numbers(chosen, rows[known], gaps, "y")
        return (
            pandas.DataFrame(values, index, names)
            if len(names) > 1
            else pandas.Series(values[:, 0], index, name=names[0])
        )
    if len(chosen) > 1:
        raise ValueError(f"--classes takes one column of labels, not {checks.listing(names)}.")
    labels = np.full(len(rows), None)
    labels[known] = _labels(request, sheet, chosen[0], rows[known], gaps, lines)
    counts = sorted(collections.Counter(label for label in labels if label is not None).items())
    lines.append(
        f"classes: {checks.listing([f'{name} ({count:,})' for name, count in counts], 20)}"
    )
    return pandas.Series(labels, index, object, names[0])


def _others(sheet: Sheet, unused: list[int], rows: np.ndarray) -> dict[str, list[Any]]:
    """All but further runs of variables. A column is numbers only if that loses none of its
    text."""
    spectra = {j for family in sheet.families(set()) if len(family) >= _SPECTRUM for j in family}
    others: dict[str, list[Any]] = {}
    for j in unused if sheet.has_header else ():
        if j not in spectra:
            texts = sheet.texts(j)
            cells: list[Any] = [texts[row] or None if row >= 0 else None for row in rows.tolist()]
            if all(cell is None or _PLAIN_NUMBER.fullmatch(cell) for cell in cells):
                cells = [cell and (float(cell) if "." in cell else int(cell)) for cell in cells]
            others[
                f"{sheet.label(j)} (@{j + 1})" if sheet.label(j) in others else sheet.label(j)
            ] = cells
    return others


def read_dataset(request: TableRequest) -> Dataset:
    pandas, parts = checks.optional_module("pandas", "cli"), Assembly(request)
    request, main, other, taken = parts.request, parts.main, parts.other, parts.taken
    extras = {
        name: parts.take(f"--{name}", getattr(request, name))
        for name in ("groups", "weights", "folds")
    }
    y_columns = parts.response_columns()
    taken[other].update(y_columns)
    named_x = parts.named_x()
    reserved = {main: set(named_x), other: set(named_x if other is main else ()) | set(y_columns)}
    id_place = parts.ids(main, reserved[main])
    ids = None if id_place is None else id_place[0].texts(id_place[1])
    if clash := taken[main].intersection(named_x):
        rest = [j for j in sorted(named_x) if j not in clash]
        fix = f", as in {columns.spelt(main, '--x', rest)}" if rest else ""
        raise ValueError(
            f"{main.source}: --x includes {main.label(min(clash))!r}, which has another use; "
            f"leave it out{fix}."
        )

    lines = [f"{main.source}: {'; '.join(main.notes)}"]
    rows = order = np.flatnonzero(~parts.excluded(main, ids))
    if len(rows):
        samples.refuse_summaries(main, rows, id_place == (main, 0))
    if other is not main:
        their_ids = parts.ids_like(ids, reserved[other])
        order, how = row_order(main, rows, ids, other, their_ids, request.match, request.gaps_in_y)
        kept = ~parts.excluded(other, None)[order] | (order < 0)
        rows, order = rows[kept], order[kept]
        lines.append(f"{other.source}: {'; '.join(other.notes)}; rows matched {how}")
    if not len(rows):
        raise ValueError(f"{main.source}: --exclude leaves no sample; exclude fewer.")
    if len(rows) < main.n:
        lines.append(f"excluded: {checks.counted(main.n - len(rows), 'sample')}")
    own_ids = list(map(main.place if ids is None else ids.__getitem__, rows.tolist()))
    id_name = None if id_place is None else id_place[0].names[id_place[1]] or None
    index = pandas.Index(_row_names(own_ids, main, rows), dtype=object, name=id_name)

    # The responses come first, as text among them explains much of what else looks wrong.
    of_y: list[str] = []
    y = _responses(request, other, y_columns, order, index, of_y) if y_columns else None
    rest = [j for j in main.numeric_columns() if j not in taken[main]]
    x_columns = named_x or (rest if request.x and rest else columns.x_columns(main, taken[main]))
    values, problems = _predictors(request, main, x_columns, rows)
    lines.append(
        f"X: {checks.counted(len(rows), 'sample')} x {checks.counted(len(x_columns), 'variable')}, "
        f"{main.label(x_columns[0])} to {main.label(x_columns[-1])}"
    )
    if (
        request.gaps_in_x
        and not problems
        and isinstance(main, GridSheet)
        and (count := int(np.isnan(values).sum()))
    ):
        lines[-1] += f"; {checks.counted(count, 'cell')} missing"
    lines += (
        parts.notes
        + of_y
        + ([] if id_place is None else [f"ids: {id_place[0].label(id_place[1])}"])
    )
    by_role: dict[str, Any] = dict.fromkeys(extras)
    for name, place in extras.items():
        if place is not None:
            (sheet, column), row_numbers = place, order if place[0] is other else rows
            if (row_numbers < 0).any():
                raise ValueError(
                    f"{sheet.source}: it has no row for {own_ids[int(np.argmin(row_numbers))]!r}, "
                    f"so no --{name} for it; add one, or leave the sample out with --exclude."
                )
            lines.append(f"{name}: {sheet.names[column] or getattr(request, name)}")
            is_number = name == "weights"
            by_role[name] = (
                sheet.numbers([column], row_numbers, None)[:, 0]
                if is_number
                else _labels(request, sheet, column, row_numbers, None, lines)
            )
    taken[main].update(x_columns)
    unused = {s: [j for j in range(len(s.names)) if j not in taken[s]] for s in (main, other)}
    if names := [sheet.label(j) for sheet, positions in unused.items() for j in positions]:
        lines.append(f"not used: {checks.listing(names, 20)}")
    others: dict[str, list[Any]] = {}
    for sheet, positions in unused.items() if request.keeps_others else ():
        others |= _others(sheet, positions, rows if sheet is main else order)
    if request.group_duplicates:
        by_role["groups"] = samples.duplicates(values, lines)
    elif request.no_groups:
        by_role["groups"] = False
    elif by_role["groups"] is None:
        named = [(main, rows, j) for j in unused[main]]
        named += [(other, order, j) for j in unused[other] if other is not main]
        by_role["groups"] = SampleIds([own_ids] * (ids is not None) + samples.other_ids(named))

    X: Any = values
    if isinstance(main, ArraySheet):
        X = (
            values.reshape(-1, *main.whole.shape[1:])
            if main.whole.ndim > 2 and not named_x
            else values
        )
    else:
        names = parts.labels or [main.label(j) for j in x_columns]
        X = pandas.DataFrame(values, index, names, copy=False)
    return Dataset(
        X,
        y,
        **by_role,
        ids=own_ids,
        layout=lines,
        problems=problems,
        is_matched=bool(named_x),
        others=others,
    )
