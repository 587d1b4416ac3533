"""Many recipes: all chains of some choices, and the standard ones for spectra."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from .._ground.spelling import ArgumentError
from .base import Step
from .chain import Chain, flattened, require_step
from .detrend import Detrend
from .emsc import EMSC
from .foreign import is_transformer
from .msc import MSC
from .registry import name_of, spelling_of
from .savitzky_golay import SavitzkyGolay
from .snv import SNV

AUTO = "auto"
MOST_RECIPES = 100_000
_WINDOWS = (5, 7, 11, 15, 21, 31, 41)
_COLUMNS_A_WINDOW = 3  # at least, for each of its points


def steps_in(recipe: Any) -> list[Any]:
    return [] if recipe is None else flattened(recipe)


def key_of(step: Any) -> Any:
    """Equal for steps that do the same."""
    if not isinstance(step, Step):
        return id(step)
    values = step.get_params().values()
    return type(step), *(value if isinstance(value, int | float) else id(value) for value in values)


def grid(*stages: Any) -> dict[str, Any]:
    """Every chain that takes one choice from each stage, named as the command line spells it.

    A stage is a list of steps, in which None stands for no step; or one step that all share.

    Examples
    --------
    >>> from xpcv.preprocess import SNV, SavitzkyGolay, grid
    >>> list(grid([None, SNV()], [None, SavitzkyGolay(7, 2, 1)]))
    ['none', 'sg:7,2,1', 'snv', 'snv+sg:7,2,1']
    """
    choices = []
    for stage in stages:
        is_list = isinstance(stage, Iterable) and not (
            is_transformer(stage) or isinstance(stage, str)
        )
        choices.append(list(stage) if is_list else [stage])
        for step in choices[-1]:
            if step is not None:
                require_step("grid", step)
    if not (stages and 0 < (size := math.prod(map(len, choices))) <= MOST_RECIPES):
        problem = (
            f"make {size if stages else 0:,} recipes; pass lists that make 1 to {MOST_RECIPES:,}."
        )
        raise ArgumentError("stages", [len(stage) for stage in choices], problem)
    chains = (
        [step for part in chain for step in steps_in(part)] for chain in itertools.product(*choices)
    )
    recipes: dict[str, Any] = {}
    for steps in {tuple(map(key_of, steps)): steps for steps in chains}.values():
        recipe = Chain(*steps) if len(steps) > 1 else next(iter(steps), None)
        spelling = spelling_of(recipe)
        numbered = itertools.chain([spelling], (f"{spelling} #{k}" for k in itertools.count(2)))
        recipes[next(name for name in numbered if name not in recipes)] = recipe
    return recipes


def standard_grid(columns: int) -> dict[str, Any]:
    """For ``preprocess="auto"``. Few columns get only the narrow windows."""
    windows = [window for window in _WINDOWS if _COLUMNS_A_WINDOW * window <= columns]
    filters = [None, *(SavitzkyGolay(w, 2, deriv) for deriv in range(3) for w in windows)]
    scatter = [SNV(), MSC(), EMSC(), Detrend(), Chain(SNV(), Detrend())] * (columns > 4)
    return grid([None, *scatter], filters) | grid(filters, [None, *scatter[:2]])


def parts_of(recipe: Any) -> dict[str, Any]:
    """Its choice for each role, such as the correction of scatter, or the window."""
    parts: dict[str, Any] = {}
    for step in steps_in(recipe):
        chosen = step._parts() if isinstance(step, Step) else {name_of(step): "yes"}
        parts |= {
            role: f"{parts[role]}+{part}" if role in parts else part
            for role, part in chosen.items()
        }
    return parts
