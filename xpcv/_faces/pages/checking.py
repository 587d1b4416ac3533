"""The sections of a report on a check with new samples."""

from collections.abc import Sequence

from ..._methods.model.checking import Check
from ..._methods.model.evaluation import table_of
from .explaining import MOST_RESPONSES
from .findings import Plot, Section


def check_section(checks: Sequence[Check]) -> Section:
    from ..plots.checking import against_reference, control_chart  # They need Matplotlib.

    plots = [
        Plot(caption.format(check.name), check, function)
        for check in checks[:MOST_RESPONSES]
        for caption, function in (
            ("Predicted against measured {}", against_reference),
            ("Control chart of {}", control_chart),
        )
    ]
    return Section("The test error", table_of(checks), tuple(plots))
