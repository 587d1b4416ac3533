"""The matrices of many small recipes, made together so that their models can be one batch."""

from typing import Any, NamedTuple

from .._engine.linalg import whitener
from .._engine.peeled import PeeledGram, PeeledKernel
from .._ground.libraries import Array
from .._ground.runtime import Runtime
from .._ground.sketching import random_mixing
from .._ground.threads import map_threads, spans
from .._preprocess import tree
from .._preprocess.refining import hides_digits

_COPIES = 6  # of each recipe's X, while it is made and squared


class RecipeStack(NamedTuple):
    """Of R recipes, of which all or none rescale rows. Wide ones have a kernel, and others rows."""

    rows: Array  # (R, n, p)
    kernel: PeeledKernel | None  # with a first axis R
    noise: Array  # (R, n) as ``Training.row_noise``; NaN for a recipe that must be made alone
    of_shapes: Array  # (R, n, n) the kernel that gives the rows' factors, if they have any

    @classmethod
    def of(
        cls, x: tree.Stack, recipes: list[list[Any]], components: int, runtime: Runtime
    ) -> "RecipeStack":
        """They are made a few at a time, in the cache."""
        xp, (_, n, p) = runtime.xp, x.rows.shape
        room = runtime.budget / (2 * _COPIES * (runtime.workers + 1))
        most = min(runtime.profile.score_bytes / 2, room) // (n * p * runtime.itemsize)
        groups = [recipes[span] for span in spans(len(recipes), int(most), runtime.workers)]
        parts = list(
            map_threads(lambda group: _part(x, group, components, runtime), groups, runtime.workers)
        )
        if len(parts) == 1:
            return parts[0]

        def joined(arrays: Any) -> Array:
            if arrays[0] is None:
                return None
            width = max(array.shape[-1] for array in arrays)
            return xp.concat([tree.padded(runtime, array, width) for array in arrays])

        rows, kernels, noise, of_shapes = zip(*parts)
        kernel = None if kernels[0] is None else PeeledKernel(*map(joined, zip(*kernels)))
        return cls(joined(rows), kernel, joined(noise), joined(of_shapes))


def _kernels(rows: Array, components: int, runtime: Runtime) -> PeeledKernel:
    """Of (R, n, p). All lose the same number of directions, which the audit then judges."""
    xp, peeled = runtime.xp, min(2 + components // 2, rows.shape[1] - 2)
    sketch = rows @ runtime.array(random_mixing(rows.shape[2], peeled, runtime.host_dtype))
    basis = sketch @ whitener(xp, sketch.mT @ sketch).mT
    leading = basis.mT @ rows
    rest = -basis @ leading
    rest += rows
    return PeeledKernel.of(xp, PeeledGram.of(leading.mT, rest.mT), basis)


def _part(
    x: tree.Stack, recipes: list[list[Any]], components: int, runtime: Runtime
) -> RecipeStack:
    xp, (_, n, p), paths = runtime.xp, x.rows.shape, tree.applied(x, recipes, runtime)
    ends, of_shapes = [path[-1] for path in paths], None
    rows, raw_norms = (tree.gathered(runtime, ends, field) for field in ("rows", "norms"))
    if tree.first_learner(recipes[0]) is None:
        needs_refining = hides_digits(xp, rows)[:, None]
        rows = rows - xp.mean(rows, axis=1, keepdims=True)
        noise = xp.vecdot(rows, rows) + raw_norms * (1 / n + 1 / p)
        noise = xp.where(needs_refining, xp.nan, noise)
    else:
        shapes = [path[1 + (tree.first_learner(steps) or 0)] for path, steps in zip(paths, recipes)]
        distinct = {(id(node.stack), node.at): node for node in shapes}
        matrices, places = tree.gathered(runtime, list(distinct.values())), list(distinct)
        index = [places.index((id(node.stack), node.at)) for node in shapes]
        of_shapes, noise = xp.take(matrices @ matrices.mT, runtime.index(index), axis=0), raw_norms  # type: ignore[arg-type]
    is_sound = xp.isfinite(xp.sum(noise, axis=1))
    if not bool(xp.all(is_sound)):  # No decomposition may meet a NaN.
        rows = xp.where(is_sound[:, None, None], rows, 0.0)
    if p < n:
        return RecipeStack(rows, None, noise, of_shapes)
    return RecipeStack(None, _kernels(rows, components, runtime), noise, of_shapes)
