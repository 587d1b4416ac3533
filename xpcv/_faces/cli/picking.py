"""``pick``: the samples that would add most."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._methods.picking import beyond_model, picked
from ..._methods.result import Columns
from ..._preprocess.registry import steps_of
from ..pages.findings import Findings, Section
from ..reader import Dataset
from .predicting import on_sound_rows, rows_for, with_others


def picks(model: Any, data: Dataset, options: Namespace) -> Findings:
    count, step = checks.count("--count", options.count), steps_of(options.preprocess or "none")

    def places(sound: Dataset) -> tuple[Any, Any]:
        if model is not None:
            return beyond_model(model, rows_for(model, sound))
        return sound.X if step is None else step(sound.X), None

    (X, known), is_sound, problems = on_sound_rows(places, data)
    if count > len(X):
        raise ValueError(
            f"--count {count} is more than the {checks.counted(len(X), 'sample')}; use fewer."
        )
    order, gaps = picked(X, count, np.zeros(0, int), known)
    rows = np.flatnonzero(is_sound)[order]
    ids = [data.ids[row] for row in rows]
    columns: Columns = {"id": ids, "rank": np.arange(1, count + 1), "distance": gaps}
    beyond = "span the file" if model is None else "add most to those that the model has"
    findings = Findings(
        f"Send these {checks.counted(count, 'sample')} to the lab, which {beyond}: "
        f"{checks.listing(ids, 20)}.",
        "The picks, each with its distance from all before it, over the largest",
        columns,
        ["A faulty scan is far from the others too, so look at the first picks."],
        {"ids": ids, "rows": rows, "distances": gaps},
    )
    if problems:
        listed = checks.listing([f"{data.ids[row]}, as {why}" for row, why in problems.items()], 3)
        findings.cautions.append(
            f"Passed over: {checks.counted(len(problems), 'sample')} ({listed})."
        )
    findings.output = lambda: with_others(columns, data, rows)
    findings.sections = lambda: [
        Section("The picks", with_others(columns, data, rows), digits=None)
    ]
    return findings
