"""``adjust``: a new model from a saved one, and a few samples."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._methods.loading import load
from ..._methods.model.model import Model
from ..pages import explaining
from ..pages.findings import Findings, Section
from ..pages.summary import summary_of
from ..reader import Dataset
from ..reader.samples import label_key
from .predicting import rows_for


def adjustable(options: Namespace) -> Model:
    if options.method is not None and options.master is None:
        raise ValueError("--method is that of a transfer; pass --master FILE too, or drop it.")
    if not isinstance(model := load(options.model_file), Model):
        raise ValueError(
            f"{options.model_file} is a {type(model).__name__}, which cannot be adjusted; fit it "
            "again with the new samples added."
        )
    if model.y_loadings is None and options.master is None:
        raise ValueError(f"{options.model_file} is a PCA, with nothing to correct; pass --master.")
    return model


def _pairs(data: Dataset, master: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the same samples in both: by id, or in order if either has no ids."""
    if not all(any(line.startswith("ids: ") for line in part.layout) for part in (data, master)):
        if len(data.ids) != len(master.ids):
            raise ValueError(
                f"The file has {len(data.ids):,} samples and --master {len(master.ids):,}; give "
                "both ids, or the same samples in the same order."
            )
        return np.arange(len(data.ids)), np.arange(len(data.ids))
    scans: dict[Any, list[int]] = {}
    for row, name in enumerate(master.ids):
        scans.setdefault(label_key(name), []).append(row)
    pairs = []
    for row, name in enumerate(data.ids):
        if theirs := scans.get(label_key(name)):  # Repeated scans pair off in turn.
            pairs.append((row, theirs[0]))
            theirs.append(theirs.pop(0))
    if not pairs:
        raise ValueError(
            f"No id of the file ({checks.listing(data.ids, 3)}) is in --master "
            f"({checks.listing(master.ids, 3)}); give each sample the same id in both."
        )
    return np.array(pairs)[:, 0], np.array(pairs)[:, 1]


def _rows(model: Model, data: Dataset, rows: np.ndarray, ids: list[str]) -> Any:
    """Under their ids, which tell the replicates."""
    X = rows_for(model, data) if data.is_matched else data.X
    return X.iloc[rows].set_axis(ids) if hasattr(X, "iloc") else X[rows]


def adjusted(model: Model, data: Dataset, master: Dataset | None, options: Namespace) -> Findings:
    rows = theirs = np.arange(len(data.ids))
    if master is not None:
        rows, theirs = _pairs(data, master)
        is_sound: Any = ~np.isin(theirs, list(master.problems))
    else:
        is_sound = np.asarray(data.y.notna()).reshape(len(rows), -1).any(axis=1)
    is_sound &= ~np.isin(rows, list(data.problems))
    rows, theirs = rows[is_sound], theirs[is_sound]
    if not len(rows):
        raise ValueError(
            "No sample has both a sound spectrum and a value to go by; check the file."
        )
    ids = [data.ids[row] for row in rows]
    X, columns = _rows(model, data, rows, ids), dict[str, Any](id=ids)
    if master is None:
        target: Any = np.asarray(data.y, float)[rows]
        new = model.corrected(X, target, options.slope)
    else:
        X_master = _rows(model, master, theirs, ids)
        new = model.transferred(X, X_master, options.method or "offset")
        target = None if model.y_loadings is None else to_host(model.predict(X_master))
    if target is not None:
        after = to_host(new.predict(X)).reshape(len(rows), -1)
        names = explaining.response_names(model, after.shape[1])
        for name, wanted, got in zip(names, target.reshape(after.shape).T, after.T):
            suffix = f" {name}" * (len(names) > 1)
            columns |= {
                f"{'master' if master else 'measured'}{suffix}": wanted,
                f"adjusted{suffix}": got,
            }
    done = [text for text in new.adjustments if text not in model.adjustments] or new.adjustments
    unused = [data.ids[row] for row in np.setdiff1d(np.arange(len(data.ids)), rows)]
    why = "have a bad cell, or " + ("no pair in --master" if master else "no reference value")
    findings = Findings(
        "\n".join(done),
        "The standards",
        columns,
        ["Check the new model on other samples, with xpcv predict."],
        {"ids": ids, "adjustments": new.adjustments},
        cautions=[f"Not used, as they {why}: {checks.listing(unused)}."] * bool(unused),
    )
    findings.model, findings.summary = (
        lambda: new,
        lambda: [line for line in summary_of(new) if line not in done],
    )
    findings.sections = lambda: [Section("The standards", columns, digits=None)]
    return findings
