"""The fit of one chunk of models. It uploads nothing, and asks nothing about the device."""

from .._ground.libraries import Array
from .audit import Audit, judge, prune
from .kinds import Kind, Settings
from .recurrence import Rule, extract
from .space import Space


def fit(space: Space, kind: Kind, settings: Settings, ranks: Array) -> tuple[Rule, Audit]:
    """``ranks`` (S, 1, 1) bounds each split's number of components, or is None if that is moot."""
    rule = kind.rule(space, settings)
    # The check on a single pass needs a residual that only real components have deflated.
    passes = settings.passes if ranks is None and rule.supervised else 2
    extraction = extract(
        space,
        rule,
        settings.components,
        passes,
        settings.keeps_weights,
        settings.fixed_shapes,
        settings.keeps_mixing,
        settings.looks_ahead,
    )
    return rule, prune(space, rule, judge(space, rule, extraction, settings.provisional), ranks)
