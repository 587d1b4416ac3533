"""The sections of a report on a local model."""

from typing import Any

from ..._methods.local.model import LocalModel
from ..._methods.result import Columns
from . import explaining
from .findings import Plot, Section


def sections(model: LocalModel, X: Any) -> list[Section]:
    from .spectra import spectra_section  # It needs Matplotlib.

    names = explaining.response_names(model, len(model._tuned))

    def plots(kind: str, caption: str) -> tuple[Plot, ...]:
        return tuple(
            Plot(caption.format(name), model, kind, {"response": response})
            for name, response in explaining.by_response(names)
        )

    error = "RMSEP" if model.classes is None else "error rate"
    table: Columns = {
        "response": names,
        f"local {error}": [tuned.error for tuned in model._tuned],
        f"global {error}": [tuned.global_error for tuned in model._tuned],
    }
    return [
        Section("How well it predicts", table, plots("predicted", "Test-set predictions of {}")),
        *spectra_section(model, X),
        Section("The settings", model._columns(), plots("grid", "Error of {} by setting")),
    ]
