"""The model of all rows that ends a repeated double cross-validation."""

import dataclasses
from typing import Any

from ..._batch.problem import Problem
from ..classification import fit_classes
from ..model.fitting import fit_model


class FinalModel:
    def __init__(self, model: Any) -> None:
        self._model = model

    @classmethod
    def fitted(cls, problem: Problem, count: int) -> "FinalModel":
        """The table still holds the validation's kernel, so wide X is read just once more."""
        # One model gains nothing from workers.
        problem.runtime.backend = dataclasses.replace(problem.runtime.backend, executor=None)
        fit = fit_model if problem.classes is None else fit_classes
        return cls(fit(problem, count, quiet=True))

    def get(self) -> Any:
        return self._model
