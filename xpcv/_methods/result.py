"""What all results share: a table for terminals, notebooks and pandas, and a plot."""

import abc
import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._batch.problem import Problem, twins_note
from .._ground import checks, storage
from .._ground.libraries import Array, Place, to_host
from .._ground.spelling import spelt
from .._inputs.inputs import Labels
from .._inputs.labelled import index_of
from .._splitting.splits import Splits

Columns = dict[str, Any]  # Name to values. The first column labels the rows.
_ROWS_SHOWN = 60
_RUN_SHOWN = 5


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)


def figure(value: Any, digits: int = 3) -> str:
    """Three digits are as many as an error has."""
    return f"{float(f'{float(value):.{digits}g}'):g}"


def by_response(name: str, values: Any, labels: Labels) -> Columns:
    """One column for a vector, or a column per response for a matrix."""
    values = to_host(values)
    if values.ndim == 1:
        return {name: values}
    names = [labels.response(j) for j in range(values.shape[1])]
    if len(set(names)) < len(names):
        names = [f"{label} [{j}]" for j, label in enumerate(names)]
    return {f"{name} {label}": values[:, j] for j, label in enumerate(names)}


def stacked(parts: Sequence[Array], count_axis: int | None = None, fill: str = "edge") -> Array:
    """The arrays of one response each, with a last axis of responses, where the first one lives.
    Those that are shorter along ``count_axis`` are padded with their edge, or with a constant 0."""
    arrays = [to_host(part) for part in parts]
    if count_axis is not None:
        most = max(array.shape[count_axis] for array in arrays)
        for j, array in enumerate(arrays):
            widths = [(0, 0)] * array.ndim
            widths[count_axis] = (0, most - array.shape[count_axis])
            arrays[j] = np.pad(array, widths, fill)  # type: ignore[call-overload]
    return Place.of(parts[0]).put(np.stack(arrays, axis=-1))


def stacked_fields(parts: Sequence[Any], names: Sequence[str], *padding: Any) -> dict[str, Any]:
    return {name: stacked([getattr(part, name) for part in parts], *padding) for name in names}


def chosen_labels(labels: Labels, support: np.ndarray) -> np.ndarray:
    """Those of the variables in ``support`` (p,), or their positions."""
    names, positions = labels.variables, np.flatnonzero(support)
    if names is None:
        return positions
    is_nested = isinstance(next(iter(names)), tuple)
    return (np.fromiter(names, object) if is_nested else np.asarray(names))[positions]


def variables_note(labels: Labels, support: np.ndarray) -> str:
    """Runs of neighbours are named by their ends."""
    names, edges = index_of(labels.variables, len(support)), np.diff(support, prepend=0, append=0)
    parts = []
    for start, stop in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)):
        run = [str(names[j]) for j in range(start, stop)]
        parts += run if len(run) <= _RUN_SHOWN else [f"{run[0]} to {run[-1]}"]
    listed = checks.listing(parts, _ROWS_SHOWN) or "none"
    return f"Variables: {support.sum():,} of {len(support):,} ({listed})."


def text_table(columns: Columns, chosen: int | None = None) -> str:
    rows = _shown_rows(columns, chosen)
    widths = [max(len(row[j]) for row in rows) for j in range(len(rows[0]))]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def html_table(columns: Columns, chosen: int | None = None, most: int = _ROWS_SHOWN) -> str:
    lines = []
    for i, row in enumerate(_shown_rows(columns, chosen, most)):
        tag = "td" if i else "th"
        start = '<tr class="chosen">' if chosen is not None and row[-1] else "<tr>"
        lines.append(start + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in row) + "</tr>")
    return f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table>"


def _shown_rows(columns: Columns, chosen: int | None, most: int = _ROWS_SHOWN) -> list[list[str]]:
    """The header and the rows, with a last column that marks the ``chosen`` one if there is one."""
    size = len(next(iter(columns.values())))
    shown: Any = range(size)
    if size > most:
        middle = [None, chosen, None] if chosen is not None and 10 <= chosen < size - 10 else [None]
        shown = [*range(10), *middle, *range(size - 10, size)]
    rows = [["..." if i is None else cell_text(v[i]) for v in columns.values()] for i in shown]
    if chosen is None:
        return [list(columns), *rows]
    return [[*columns, ""], *([*row, "<- chosen" * (i == chosen)] for i, row in zip(shown, rows))]


class Result(abc.ABC):
    _BY_ROW: ClassVar[dict[str | None, int]] = {}  # For images: fields, and their axis of rows.

    @abc.abstractmethod
    def _title(self) -> str: ...

    @abc.abstractmethod
    def _columns(self) -> Columns: ...

    def _shown(self) -> Columns:
        """The table that is printed."""
        return self._columns()

    def _heading(self) -> str:
        return self._title()

    def _notes(self) -> list[str]:
        return []

    def _split_notes(self) -> list[str]:
        return []

    def _members(self) -> tuple[Any, ...]:
        """If it joins the separate results of several responses, those."""
        return ()

    def _remarks(self) -> list[str]:
        return self._notes() + self._split_notes()

    def __getstate__(self) -> dict[str, Any]:
        return {name: storage.packed(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: storage.unpacked(value) for name, value in state.items()})

    def __repr__(self) -> str:
        return "\n".join([self._heading(), text_table(self._shown()), *self._remarks()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._remarks())
        title = f"<p><strong>{html.escape(self._heading())}</strong></p>"
        return f"<div>{title}{html_table(self._shown())}{notes}</div>"

    def to_frame(self) -> Any:
        """The result's table as a pandas DataFrame, with the labels of pandas inputs."""
        pandas = checks.optional_module("pandas", "cli")
        (name, index), *columns = self._columns().items()
        if not isinstance(index, pandas.MultiIndex):
            index = pandas.Index(index, name=getattr(index, "name", None) or name)
        return pandas.DataFrame(dict(columns), index=index)

    def plot(self, kind: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw with Matplotlib, and return the axes.

        Parameters
        ----------
        kind : str, optional
            Which figure; the class's own description lists them, the default first.
        ax : matplotlib.axes.Axes, optional
            By default a new figure.
        **options
            ``n_components`` and ``response``, for the kinds that show one of either.
        """
        checks.optional_module("matplotlib", "plot")
        from .._faces.plots import draw

        return draw(self, kind, ax, **options)

    def report(self, path: str | os.PathLike[str], X: Any = None) -> None:
        """Write one self-contained HTML page: the answer, any warnings, tables and figures.

        A model holds no spectra; pass the X that it was fitted to, and the page shows them.
        """
        checks.optional_module("matplotlib", "plot")
        from .._faces.pages.results import write

        write(self, path, X)


@dataclass(frozen=True, repr=False, eq=False)
class Seeded(Result):
    """A result that rests on splits of the rows.

    Attributes
    ----------
    seed : int or None
        The ``rng`` that repeats it. None if that was a generator.
    groups : NumPy int array (n,), or None
        Equal for the rows that count as one sample, whether they were given or found.
    grouped_by : tuple of str
        How those were found; empty if they were given.
    """

    seed: int | None = field(default=None, kw_only=True)
    groups: np.ndarray | None = field(default=None, kw_only=True)
    grouped_by: tuple[str, ...] = field(default=(), kw_only=True)
    _twins: int = field(default=0, kw_only=True)  # tests of a row whose replicate was trained on

    def _heading(self) -> str:
        return self._title() + ("" if self.seed is None else f"; seed {self.seed}")

    def _split_notes(self) -> list[str]:
        if self._twins:
            return [twins_note(self._twins, self.grouped_by)]
        if not self.grouped_by or self.groups is None:
            return []
        return [
            f"Replicates were kept together: {len(self.groups):,} rows are "
            f"{self.groups.max() + 1:,} samples, told by {' and '.join(self.grouped_by)}. "
            f"{spelt('groups', False)} turns that off."
        ]


def provenance(problem: Problem, splits: Splits | None) -> dict[str, Any]:
    """The fields of ``Seeded``."""
    rows, twins = problem.rows, 0 if splits is None else problem.count_twins(splits)
    return {
        "seed": problem.seed.number,
        "groups": rows.groups,
        "grouped_by": rows.grouped_by,
        "_twins": twins,
    }
