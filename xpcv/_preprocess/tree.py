"""Applying many recipes at once. They share their common first steps, and at each depth all that
take the same kind of step take it as one stack.

Nothing is checked or rounded off here. A recipe that comes near to needing that is only marked.
"""

import collections
from typing import Any, NamedTuple

import numpy as np

from .._ground.libraries import Array
from .._ground.runtime import Runtime
from .axis import Axis
from .banded import Banded, products
from .base import Given, Step
from .grids import key_of
from .scatter import only_rescales

_MARGIN = 1e6  # rounding errors, within which a row counts as flat or as zero


def can_stack(steps: list[Any]) -> bool:
    if not all(isinstance(step, Step) for step in steps):
        return False
    first = first_learner(steps)
    return first is None or only_rescales(steps[first:])


def first_learner(steps: list[Any]) -> int | None:
    return next((depth for depth, step in enumerate(steps) if step._learns), None)


class Stack(NamedTuple):
    rows: Array  # (U, n, p)
    axis: Axis
    norms: Array  # (U, n) squared; NaN for a row that some step has all but cancelled


class Node(NamedTuple):
    """One matrix."""

    stack: Stack
    at: int


def padded(runtime: Runtime, array: Array, width: int) -> Array:
    if not (lacking := width - array.shape[-1]):
        return array
    return runtime.xp.concat([array, runtime.zeros(*array.shape[:-1], lacking)], axis=-1)


def gathered(runtime: Runtime, nodes: list[Node], field: str = "rows") -> Array:
    """That field of their stacks, in their order. Rows are padded to the widest."""
    xp, stacks = runtime.xp, {id(node.stack): getattr(node.stack, field) for node in nodes}
    starts = dict(zip(stacks, np.cumsum([0, *(array.shape[0] for array in stacks.values())])))
    width = max(array.shape[-1] for array in stacks.values())
    parts = [padded(runtime, array, width) for array in stacks.values()]
    whole = parts[0] if len(parts) == 1 else xp.concat(parts)
    index = np.array([starts[id(node.stack)] + node.at for node in nodes])
    if (np.diff(index) == 1).all():
        return whole[int(index[0]) : int(index[-1]) + 1, ...]
    return xp.take(whole, runtime.index(index), axis=0)


def _made(runtime: Runtime, steps: list[Any], nodes: list[Node]) -> Stack:
    """By one step for all ``nodes``, or by a filter for each."""
    xp, step, axis = runtime.xp, steps[0], nodes[0].stack.axis
    given, gain = Given(runtime, axis, margin=_MARGIN), 1.0
    if isinstance(step, Banded):
        is_one = len({(id(stack), at) for stack, at in nodes}) == 1
        bands = [filter._band(axis) for filter in steps]
        rows = products(gathered(runtime, nodes[:1] if is_one else nodes), bands, runtime)
        gain = max(float(abs(band.taps).sum(axis=1).max()) for band in bands)
    else:
        x = gathered(runtime, nodes)
        rows = step._shapes(x, given) if step._learns else step._apply(x, given).rows
    # A step that is not linear changes the units, and refuses rows by itself.
    floor = (_MARGIN * runtime.eps * gain) ** 2 * (step._is_linear or step._learns)
    norms = xp.vecdot(rows, rows)
    norms = xp.where(norms > floor * gathered(runtime, nodes, "norms"), norms, xp.nan)
    return Stack(rows, step._axis_after(axis), norms)


def applied(x: Stack, recipes: list[list[Any]], runtime: Runtime) -> list[list[Node]]:
    """For each recipe, X and then what each step makes. One that learns gives only its shapes."""
    paths = [[Node(x, 0)] for _ in recipes]
    for depth in range(max(map(len, recipes))):
        families: dict[Any, dict[Any, list[int]]] = collections.defaultdict(dict)
        for number, (steps, path) in enumerate(zip(recipes, paths)):
            if depth < len(steps):
                (stack, at), key = path[-1], key_of(steps[depth])
                keeps_axis = type(steps[depth])._axis_after is Step._axis_after
                kind = Banded if isinstance(steps[depth], Banded) and keeps_axis else key
                families[id(stack.axis), kind].setdefault((id(stack), at, key), []).append(number)
        for family in families.values():
            firsts = [numbers[0] for numbers in family.values()]
            made = _made(
                runtime, [recipes[r][depth] for r in firsts], [paths[r][-1] for r in firsts]
            )
            for at, numbers in enumerate(family.values()):
                for number in numbers:
                    paths[number].append(Node(made, at))
    return paths
