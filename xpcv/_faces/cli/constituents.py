"""Several responses in one command. Each is analysed alone, and the findings are put together.

A joint model of unscaled responses serves the largest, and its one count suits few of them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._ground.libraries import to_host
from ..._methods.model.separate import SeparateModels
from ..._methods.result import Columns
from ..pages.findings import Findings, Section
from ..reader import Dataset
from .running import Run

_SEPARATE_MODELS = (None, "pls1", "pcr", "opls")  # No response gains from another in these.
# Fields and columns that stand once if all responses agree in them.
_SHARED = ("ids", "rows", "folds", "fold", "outer", "inner", "groups", "grouped_by", "seed")
_SHARED_WORDS = ("method", "metric")

Analysis = Callable[[Run, Dataset, dict[str, Any]], Findings]


def _agree(values: list[Any]) -> bool:
    return all(np.array_equal(to_host(value), to_host(values[0])) for value in values[1:])


def _field(name: str, values: list[Any]) -> Any:
    """Numbers gain a last axis of responses, and anything else becomes a list."""
    if all(value is None for value in values) or (
        name in _SHARED + _SHARED_WORDS and _agree(values)
    ):
        return values[0]
    if name == "model":
        return SeparateModels.of(values)
    if all(hasattr(value, "shape") and value.shape == values[0].shape for value in values):
        return values if name == "variables" else np.stack(list(map(to_host, values)), axis=-1)
    return values


def _side_by_side(tables: dict[str, Columns], dropped: tuple[str, ...] = ()) -> Columns:
    """Their first columns label the rows. A shorter table ends in gaps."""
    longest = max(tables.values(), key=lambda table: len(next(iter(table.values()))))
    (key, labels), *rest = longest.items()
    columns = {key: labels}
    for heading in (key for key, _ in rest if key not in dropped):
        values = [table[heading] for table in tables.values()]
        if heading in _SHARED and _agree(values):
            columns[heading] = values[0]
            continue
        for name, column in zip(tables, values):
            gaps = np.full(len(labels) - len(column), np.nan)
            columns[f"{heading} {name}"] = np.append(column, gaps) if len(gaps) else column
    return columns


def _lines(by_name: dict[str, list[str]]) -> list[str]:
    """What holds for all is said once."""
    common = set.intersection(*map(set, by_name.values()))
    distinct = [
        f"{name}: {line}" for name in by_name for line in by_name[name] if line not in common
    ]
    return distinct + [line for line in next(iter(by_name.values())) if line in common]


def _joined(parts: dict[str, Findings]) -> Findings:
    first = next(iter(parts.values()))
    keys = dict.fromkeys(key for part in parts.values() for key in part.json)
    answers = [
        part.answer if f"for {name}" in part.answer else f"{name}: {part.answer}"
        for name, part in parts.items()
    ]
    findings = Findings(
        "\n".join(answers),
        f"{first.heading}; each response alone",
        _side_by_side({name: part.columns for name, part in parts.items()}, ("bias", "sep")),
        _lines({name: part.notes for name, part in parts.items()}),
        {key: _field(key, [part.json.get(key) for part in parts.values()]) for key in keys},
        cautions=_lines({name: part.cautions for name, part in parts.items()}),
    )

    def sections() -> list[Section]:
        return [
            section._replace(heading=f"{name}: {section.heading}")
            for name, part in parts.items()
            for section in part.sections()
        ]

    findings.sections = sections
    findings.summary = lambda: [line for part in parts.values() for line in part.summary()]
    tables = {name: part.predictions for name, part in parts.items() if part.predictions}
    models = [part.model for part in parts.values() if part.model]
    if tables:
        findings.predictions = lambda: _side_by_side(
            {name: make() for name, make in tables.items()}
        )
    if models:
        findings.model = lambda: SeparateModels.of([make() for make in models])
    return findings


def of_each_response(
    analysis: Analysis, run: Run, data: Dataset, shared: dict[str, Any], named_model: str | None
) -> Findings:
    if data.y.ndim == 1 or named_model not in _SEPARATE_MODELS:
        return analysis(run, data, shared)
    parts, shared = {}, shared | ({"model": "pls"} if named_model == "pls1" else {})
    for j, name in enumerate(data.y.columns):
        name = f"{name} [{j}]" if data.y.columns.has_duplicates else name
        run.subject = name
        parts[name] = analysis(run, dataclasses.replace(data, y=data.y.iloc[:, j]), shared)
    run.subject = None
    return _joined(parts)
