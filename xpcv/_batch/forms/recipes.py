"""The form for a stack of recipes: each bundle of splits has the matrix of its own."""

from typing import Any

import numpy as np

from ..._engine.linalg import times
from ..._engine.peeled import PeeledKernel
from ..._engine.sample_space import FactorSpace, KernelSpace
from ..._engine.stacked import StackedMatrix, by_split
from ..._ground.libraries import Array
from ..batch import Batch
from ..job import Job
from .by_rows import SampleForm


class RecipeForm(SampleForm):
    method = "kernel"
    takes = "several recipes"
    table = None
    passes = 1

    @classmethod
    def supports(cls, job: Job) -> bool:
        return True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        assert job.problem.recipes is not None
        self.recipes, self.rank = job.problem.recipes, job.problem.table.n
        self.method = "factor" if self.recipes.kernel is None else "kernel"  # type: ignore[misc]

    def space(self, batch: Batch, responses: tuple[Array, ...]) -> Any:
        assert batch.recipe_of is not None
        xp, size, which = self.runtime.xp, len(batch), batch.recipe_of[:: batch.bundle()]

        def of_bundles(stack: Array) -> Array:
            if (np.diff(which) == 1).all():
                return stack[int(which[0]) : int(which[-1]) + 1, ...]
            return xp.take(stack, self.runtime.index(which), axis=0)

        rows, kernel, noise, of_shapes = self.recipes
        training = self._training(batch, responses, by_split(xp, of_bundles(noise), size))
        if kernel is None:
            space: Any = FactorSpace(xp, training, StackedMatrix(xp, of_bundles(rows).mT))
        else:
            rest, leading, squared, _, error = map(of_bundles, kernel)
            squared, error = by_split(xp, squared, size), by_split(xp, error, size)[:, 0, 0, 0]
            space = KernelSpace(xp, training, PeeledKernel(rest, leading, squared, None, error))
        if of_shapes is not None:
            space.multiply_rows(times(xp, space.W, of_bundles(of_shapes)))
        return space

    def to_variables(self, space: Any, w: Array) -> Array:
        raise NotImplementedError  # It serves only errors and predictions.
