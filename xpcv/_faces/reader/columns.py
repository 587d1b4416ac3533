"""Which columns of a sheet are X, and how to name them on the command line."""

import collections
import itertools
import re

import numpy as np

from ..._ground import checks
from ..._inputs.axis import on_same_axis
from .sheet import GridSheet, Sheet, fold
from .words import AXIS_WORDS, COVARIATES, FLAGS, GAPS, ID_WORDS, NO_VALUE, SAMPLE_IDS, counts_up

_MOST_SET_ASIDE = 20
_MOST_RUNS = 6  # of columns, in advice
_ALIKE = 0.8  # Neighbours in a spectrum correlate more than this.


def id_column(sheet: Sheet, taken: set[int]) -> int | None:
    """The first column, if it is free and is text or is headed like an id."""
    if 0 in taken or len(sheet.names) < 2:
        return None
    is_text = 0 not in sheet.numeric_columns()
    name = fold(sheet.names[0])
    if is_text and sheet.n > 2 and (FLAGS | GAPS).issuperset(map(str.lower, sheet.texts(0))):
        return None
    # A corner cell may name the axis that runs along the header instead.
    corner = AXIS_WORDS.search(name) and not re.search(r"\d\d", name)
    return 0 if is_text or (sheet.has_header and (ID_WORDS.search(name) or corner)) else None


def later_ids(sheet: Sheet, taken: set[int]) -> int | None:
    """A column of text that is headed like an id, and follows a running number or the like."""
    free = set(range(1, min(4, len(sheet.names)))) - taken - set(sheet.numeric_columns())
    return min((j for j in free if SAMPLE_IDS.search(fold(sheet.names[j]))), default=None)


def _runs(columns: list[int]) -> list[list[int]]:
    return [run.tolist() for run in np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)]


def spelt(sheet: Sheet, option: str, columns: list[int]) -> str:
    """The option as a shell takes it: by name if that gives these columns, else by position."""
    if len(_runs(columns)) > _MOST_RUNS:
        return f"{option} with their ranges"
    for name in (sheet.label, lambda j: f"@{j + 1}"):
        text = ",".join(":".join(map(name, sorted({run[0], run[-1]}))) for run in _runs(columns))
        try:
            works = (
                not re.search(r"^-|['\\\x00-\x1f]|  ", text)
                and len(text) < 200
                and sheet.select(option, [text]) == columns
            )
        except ValueError:
            works = False
        if works:
            break
    return f"{option} {text}" if re.fullmatch(r"\w+|@\d+", text, re.ASCII) else f"{option} '{text}'"


def _is_spectrum(sheet: Sheet, columns: list[int]) -> bool:
    """Whether they are headed by bare numbers, or neighbours rise and fall together."""
    if sheet.patterns[columns[0]] == "#":
        return True
    assert isinstance(sheet, GridSheet)
    values = sheet.grid.values[sheet.start : sheet.start + 200, columns[:500]]
    values = np.nan_to_num(values - np.nan_to_num(values).mean(axis=0))
    lengths = np.linalg.norm(values, axis=0)
    products = np.sum(values[:, 1:] * values[:, :-1], axis=0)
    return bool(np.mean(products >= _ALIKE * lengths[1:] * lengths[:-1]) > 0.5)


def _likeliest(sheet: Sheet, family: list[int], free: list[int]) -> list[int]:
    """For advice: a spectrum if there is one, and otherwise the longest run of numbers that are not
    named like something else."""
    if len(family) > 4 and len(_runs(family)) <= _MOST_RUNS and _is_spectrum(sheet, family):
        return family
    rest = [j for j in free if not COVARIATES.search(fold(sheet.names[j]))]
    return max(_runs(rest or free), key=len)


def x_columns(sheet: Sheet, taken: set[int]) -> list[int]:
    """The one run of columns that are named alike. Anything less clear is for the user to say."""
    free = [j for j in sheet.numeric_columns() if j not in taken]
    if not free:
        raise ValueError(
            f"{sheet.source}: no column of numbers is left for X; check --separator and --decimal."
        )
    if sheet.is_all_x:
        return free
    if not sheet.has_header:
        return _headless_columns(sheet, free, taken)
    best, second = (*sheet.families(taken), list[int](), list[int]())[:2]
    aside = [sheet.label(j) for j in sorted(set(free) - set(best))]
    is_unclear = len(best) < 2 or len(aside) > min(len(best), _MOST_SET_ASIDE) or len(second) > 4
    # In a panel of compounds, only some may happen to have a number in their name.
    if is_unclear or (len(aside) > len(best) // 10 and not _is_spectrum(sheet, best)):
        likely = _likeliest(sheet, best, free)
        may_run_down = not taken - {0} and not getattr(sheet, "is_transposed", True)
        down = " If each column is a sample, it needs --transpose." * may_run_down
        raise ValueError(
            f"{sheet.source}: the headers do not show which columns are X and which are ids or "
            f"other responses ({checks.listing(aside, 5)}); name them with --x, as in "
            f"{spelt(sheet, '--x', likely)} if those {len(likely):,} are all variables.{down}"
        )
    if gaps := sorted(set(range(best[0], best[-1])) - set(best) - taken):
        fix = f"to leave it out, pass {spelt(sheet, '--x', best)}"
        if set(gaps) <= set(free):
            fix += f"; if it is one, {spelt(sheet, '--x', sorted(best + gaps))}"
        raise ValueError(
            f"{sheet.source}: {sheet.label(gaps[0])!r} stands among the variables but is not named "
            f"like them; {fix}."
        )
    for edge, outer in ((best[0], best[0] - 1), (best[-1], best[-1] + 1)):
        if outer in free and _continues(sheet, edge, outer):
            raise ValueError(
                f"{sheet.source}: {sheet.label(outer)!r} looks like one of the variables but is "
                f"not named like them; correct its header, or pass "
                f"{spelt(sheet, '--x', sorted([*best, outer]))} if it is one, and "
                f"{spelt(sheet, '--x', best)} if not."
            )
    return best


def _continues(sheet: Sheet, edge: int, outer: int) -> bool:
    """Whether the column beside the last variable has a damaged header, not another meaning."""
    assert isinstance(sheet, GridSheet)
    inside, beside = sheet.grid.values[sheet.start :, [edge, outer]].T
    alike = np.abs(beside - inside).max() < 0.2 * np.ptp(inside)
    return fold(sheet.names[outer]) in NO_VALUE or bool(alike)


def _headless_columns(sheet: Sheet, free: list[int], taken: set[int]) -> list[int]:
    columns = [j for j in range(free[0], free[-1] + 1) if j not in taken]
    like_ids = []
    if isinstance(sheet, GridSheet) and len(columns) > 2:
        values = sheet.grid.values[sheet.start :, columns]
        whole = (values == values.round()).all(axis=0)
        like_ids = [
            columns[edge]
            for edge in (0, -1)
            if counts_up(values[:, edge]) or (whole[edge] and whole.mean() < 0.5)
        ]
    if not like_ids and not taken & set(sheet.numeric_columns()):
        return columns
    likely = max(_runs([j for j in free if j not in like_ids] or free), key=len)
    cause = "with no header, nothing says that all other columns are X"
    if like_ids:
        cause = f"it has no header, and {sheet.label(like_ids[0])} holds whole numbers, "
        cause += "like an id or a year"
    raise ValueError(
        f"{sheet.source}: {cause}; name the variables with --x, as in "
        f"{spelt(sheet, '--x', likely)} if those {len(likely):,} are all variables."
    )


def columns_labelled(
    sheet: Sheet, labels: list[str], needed: np.ndarray, notes: list[str]
) -> list[int | None]:
    """The column for each of a model's variables that is ``needed``."""
    counts, positions = collections.Counter(labels), list[int | None]()
    taken: set[int | None] = set()
    for label, is_needed in zip(labels, needed):
        with_commas = re.sub(r"^(\d{1,2})(\d{3}(\.\d+)?)$", r"\1,\2", label)  # as in 1,010
        matches = sheet.matches(label) or sheet.matches(with_commas)
        if is_needed and len(matches) > counts[label]:
            sheet.find("the model's variable", label)  # It refuses.
        positions.append(next((j for j in matches if j not in taken), None))
        taken.add(positions[-1])
    repeated = [
        label
        for label, is_needed in zip(labels, needed)
        if is_needed and len(sheet.matches(label)) > 1
    ]
    if repeated and (np.diff([j for j in positions if j is not None]) < 0).any():
        raise ValueError(
            f"{sheet.source}: several variables are named {repeated[0]!r}, and the columns are in "
            "another order than the model's, so they cannot be told apart; restore that order, or "
            "list them in it with --x."
        )
    lacks_some = None in itertools.compress(positions, needed)
    if lacks_some and (on_axis := on_same_axis(sheet.names, labels, needed)) is not None:
        positions = [None if j < 0 else j for j in on_axis[0].tolist()]
        at = int(np.argmax(on_axis[0] >= 0))
        notes.append(
            f"note: the variables are labelled like {sheet.names[on_axis[0][at]]!r}, and taken for "
            f"the model's, like {labels[at]!r}, from which they differ only by rounding or a prefix"
        )
    return list(itertools.compress(positions, needed))
