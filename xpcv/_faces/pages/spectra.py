"""The section of a report that shows the spectra."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._ground.alerts import DataWarning, muted
from ..._ground.libraries import to_host
from ..._preprocess.registry import spelling_of
from ..plots import checking
from ..plots.parts import MOST_LINES, is_spectrum
from .findings import Plot, Section


def spectra_section(model: Any, X: Any) -> list[Section]:
    """The rows X that it was fitted to, as they are and as treated, with its outliers marked."""
    schema, raw = model._schema, model._schema.raw or model._schema
    if X is None or len(raw.sample_shape) > 1:
        return []
    regression, marked, names = getattr(model, "_regression", model), {}, schema.labels.rows
    calibration = getattr(regression, "_calibration", None)
    is_own = calibration is not None and calibration.held_out is not None
    if is_own and np.shape(X)[0] == regression.scores.shape[0]:
        graded = regression.outliers()
        marked = dict(zip(graded.rows().tolist(), graded._described("outlier", names)))
    drawn = np.union1d(
        np.arange(0, np.shape(X)[0], -(-np.shape(X)[0] // MOST_LINES)), list(marked)[:MOST_LINES]
    ).astype(int)
    marked = {
        int(np.searchsorted(drawn, row)): text for row, text in list(marked.items())[:MOST_LINES]
    }
    plots, bare = (
        [],
        replace(raw, origin=np.zeros(raw.sample_shape), in_model=np.zeros(raw.sample_shape, bool)),
    )
    stages = [("As measured", bare)]
    if schema.step is not None:
        stages.append((f"After {spelling_of(schema.step)}", schema))
    for caption, stage in stages:
        with muted(DataWarning), stage.reading(X, to_impute=True) as new:
            rows = to_host(new.table.rows(drawn)) + stage.origin
        options = {"labels": stage.labels, "marked": marked, "what": "value"}
        plots.append(Plot(caption, rows, checking.spectra, options))
    mean = np.nanmean(np.nan_to_num(plots[0].result), axis=0)
    heading = "The spectra" if is_spectrum(raw.labels, mean) else "The samples' profiles"
    return [Section(f"{heading}, and their outliers" if marked else heading, plots=tuple(plots))]
